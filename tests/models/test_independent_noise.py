"""A mixture noise on every sensor, against the sum over all cases."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import dense_covariance, linear_case, linear_move, linear_observe, tolerance
from numpy.testing import assert_allclose
from scipy import stats

import gmjax as gm

KEY = jax.random.key(0)


def tables(rng, m, k=2):
    """A sharp term and wider, biased ones, different for each sensor."""
    wide = np.arange(k) > 0
    return (
        rng.dirichlet(np.where(wide, 3, 8), m),
        rng.normal(size=(m, k)) * np.where(wide, 2, 0.1),
        rng.uniform(0.1, 0.3, (m, k)) * np.where(wide, 30, 1),
    )


def all_cases(weights, means, variances):
    rows = np.arange(len(weights))
    return [
        (weights[rows, case].prod(), means[rows, case], np.diag(variances[rows, case]))
        for case in map(list, itertools.product(range(weights.shape[1]), repeat=len(rows)))
    ]


def written_out(*arrays):
    return gm.GaussianMixture(*map(np.array, zip(*all_cases(*arrays), strict=True)))


def own_noise(u):
    return gm.IndependentNoise(*u["noise"])


def linear(seed=0, dtype=np.float64, d=3, m=3):
    """Two steps and 32 cases, a gap whose inputs are NaN, and the exact posteriors."""
    plain, ys, inputs, _ = linear_case(seed, dtype, d, m, steps=2, gaps=False)
    arrays = tables(np.random.default_rng(seed), m)
    ys[1, 0] = np.nan
    prior = [(1, *(np.asarray(x[0], float) for x in (plain.prior.means, plain.prior.covariances)))]
    process = [(1, 0, np.asarray(plain.dynamics.noise, float))]
    history = reference.enumerated_filter(prior, process, all_cases(*arrays), ys, inputs)
    moments = [reference.mixture_moments(*zip(*mixture, strict=True)) for mixture, _ in history]
    inputs["noise"] = tuple(np.stack([x, x]) for x in arrays)
    for x in (inputs["H"], *inputs["noise"]):
        x[1, 0] = np.nan
    model = gm.StateSpaceModel(plain.prior, plain.dynamics, gm.Additive(linear_observe, own_noise))
    return model, ys, inputs, (*zip(*moments, strict=True), [score for _, score in history])


def assert_moments(result, expected, **limits):
    found = result.means, result.covariances, result.log_likelihoods
    for ours, exact in zip(found, expected, strict=True):
        assert_allclose(ours, np.array(exact), **limits)


@pytest.mark.parametrize(
    ("filter", "dtype", "d"),
    [
        (gm.GSF(32, prior_rho=1.0), np.float64, 3),
        (gm.RecursiveAGSF(32), np.float32, 3),
        pytest.param(gm.AGSF(32), np.float64, 3, marks=pytest.mark.study),
        pytest.param(gm.RecursiveAGSF(70), np.float64, 10, marks=pytest.mark.study),
    ],
)
def test_it_is_exact_while_the_cases_fit(filter, dtype, d):
    for seed in range(5):
        model, ys, inputs, expected = linear(seed, dtype, d)
        result = gm.run_filter(filter, model, ys, inputs)
        assert result.means.dtype == dtype
        assert_moments(result, expected, **tolerance(dtype))


@pytest.mark.parametrize(
    ("filter", "error"),
    [
        (gm.BootstrapFilter(100_000), 0.06),
        pytest.param(gm.AuxiliaryFilter(100_000), 0.06, marks=pytest.mark.study),
        pytest.param(gm.EnGMF(100_000), 0.1, marks=pytest.mark.study),
        pytest.param(gm.ProgressiveFilter(4, 2000), 0.15, marks=pytest.mark.study),
    ],
)
def test_samples_come_near_the_sum_over_all_cases(filter, error):
    model, ys, inputs, expected = linear()
    assert_moments(gm.run_filter(filter, model, ys, inputs, KEY), expected, atol=error)


def test_one_gaussian_has_the_exact_moments_of_one_sensor(dtype):
    for seed in range(5):
        model, ys, inputs, expected = linear(seed, dtype, m=1)
        result = gm.run_filter(gm.EKF(), model, ys, inputs)
        first = jax.tree.map(lambda x: x[:1] if np.ndim(x) else x, result)
        assert_moments(first, [x[:1] for x in expected], **tolerance(dtype))
        assert result.log_likelihoods[1] == 0


def bearings(x, u):
    return jnp.arctan2(x[1] - u[:, 1], x[0] - u[:, 0])


@pytest.mark.study
def test_nonlinearities_and_angles_are_supported_as_in_one_large_mixture(rng):
    """Each of three components has its own linearisation, and all bearings lie near ±π."""
    weights, means, variances = tables(rng, 3)
    arrays = weights, means / 20, variances / 400
    posts = np.array([[[6.0, 0.1], [4, -0.1], [9, 0]]])
    covariances = [0.2 * dense_covariance(rng, 2) for _ in range(3)]
    prior = gm.GaussianMixture([0.5, 0.3, 0.2], 0.4 * rng.normal(size=(3, 2)), covariances)
    found, expected = (
        gm.run_filter(
            gm.GSF(24, gm.Unscented()),
            gm.StateSpaceModel(
                prior, gm.Additive(lambda x, u: x, 0.01), gm.Additive(bearings, noise, (0, 1, 2))
            ),
            [[3.1, -3.05, 3.0]],
            posts,
            save="innovations",
        )
        for noise in (gm.IndependentNoise(*arrays), written_out(*arrays))
    )
    for name in ("means", "covariances", "log_likelihood", "innovations", "innovation_covariances"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-10)


def still(x, u):
    return x


def read(x, u):
    return u @ x


def many_sensors(seed, width, m=9):
    """One update of a prior that is `width` times as wide as the sharp noise, with its answer."""
    rng = np.random.default_rng(seed)
    h, arrays = rng.normal(size=(1, m, 2)), ([0.8, 0.2], [0.0, 5], [1.0, 100])
    prior, noise = gm.gaussian(np.zeros(2), width**2), gm.IndependentNoise(*arrays)
    model = gm.StateSpaceModel(prior, gm.Additive(still, 0.0), gm.Additive(read, noise))
    ys = np.asarray(gm.simulate(model, 1, key=jax.random.key(seed), inputs=h)[1])
    cases = all_cases(*(np.tile(x, (m, 1)) for x in arrays))
    steps = {"F": [np.eye(2)], "b": [0], "H": h}
    start = [(1, np.zeros(2), width**2 * np.eye(2))]
    ((mixture, _),) = reference.enumerated_filter(start, [(1, 0, 0)], cases, ys, steps)
    return model, ys, h, reference.mixture_moments(*zip(*mixture, strict=True))


@pytest.mark.parametrize(("filter", "width"), [(gm.EKF(), 0.3), (gm.GSF(16, prior_rho=1.0), 30.0)])
@pytest.mark.study
def test_the_order_of_the_sensors_matters_little(filter, width):
    errors = []
    for seed in range(5):
        model, ys, h, (mean, covariance) = many_sensors(seed, width)
        for order in (slice(None), slice(None, None, -1)):
            miss = gm.run_filter(filter, model, ys[:, order], h[:, order]).means[0] - mean
            errors.append(miss @ np.linalg.solve(covariance, miss) / 2)
    assert max(errors) < 0.05


@pytest.mark.study
def test_one_gaussian_matches_moments_after_each_sensor():
    model, ys, h, _ = many_sensors(0, 30.0)
    mean, covariance, total = np.zeros(2), 900 * np.eye(2), 0
    terms = [(0.8, 0, np.eye(1)), (0.2, 5, 100 * np.eye(1))]
    for y, row in zip(ys[0], h[0], strict=True):
        step = {"F": [np.eye(2)], "b": [0], "H": [row[None]]}
        ((mixture, score),) = reference.enumerated_filter(
            [(1, mean, covariance)], [(1, 0, 0)], terms, [y[None]], step
        )
        mean, covariance = reference.mixture_moments(*zip(*mixture, strict=True))
        total += score
    assert_moments(gm.run_filter(gm.EKF(), model, ys, h), ([mean], [covariance], [total]))


@pytest.mark.study
def test_equal_terms_are_a_plain_noise_however_many_sensors_and_sharp(dtype):
    rng = np.random.default_rng(0)
    h = rng.normal(size=(3, 40, 2))
    ys = (h @ [0.3, -0.2] + 1e-3 * rng.normal(size=(3, 40))).astype(dtype)
    ys[1, ::2] = np.nan
    prior, noise = gm.gaussian(np.zeros(2, dtype), 1e10), [[0.3, 0.7], [0.0, 0], [1e-6, 1e-6]]
    model = gm.StateSpaceModel(
        prior, gm.Additive(still, 1.0), gm.Additive(read, gm.IndependentNoise(*noise))
    )
    result = gm.run_filter(gm.EKF(), model, ys, h)
    for t, seen in enumerate(~np.isnan(ys)):
        covariance = 1e-6 * np.linalg.inv(h[t, seen].T @ h[t, seen])
        mean = np.linalg.lstsq(h[t, seen], ys[t, seen])[0]
        error = 0.1 if dtype == np.float32 and t == 0 else 2e-3
        assert_allclose((result.means[t] - mean) / covariance[0, 0] ** 0.5, 0, atol=error)
        assert_allclose(result.covariances[t], covariance, atol=error * covariance[0, 0])


@pytest.mark.study
def test_the_program_does_not_grow_with_the_sensors():
    def lines(m):
        noise = gm.IndependentNoise([0.8, 0.2], [0.0, 5], [1.0, 100])
        model = gm.StateSpaceModel(
            gm.gaussian(np.zeros(2), 1.0), gm.Additive(still, 0.1), gm.Additive(read, noise)
        )
        run = jax.jit(lambda ys, h: gm.run_filter(gm.UKF(), model, ys, h, throw=False).means)
        return run.lower(np.zeros((5, m)), np.zeros((5, m, 2))).as_text().count("\n")

    assert lines(1000) <= lines(50) * 1.02


@pytest.mark.parametrize(
    "filter", [gm.EKF(), pytest.param(gm.GSF(32, prior_rho=1.0), marks=pytest.mark.study)]
)
def test_a_gradient_is_a_finite_difference_despite_nan_inputs(filter):
    model, ys, inputs, _ = linear()

    @jax.jit
    @jax.value_and_grad
    def score(t):
        def noise(u):
            weights, means, variances = u["noise"]
            return gm.IndependentNoise(weights ** (1 + t), means + t, variances * jnp.exp(t))

        sensor = gm.Additive(linear_observe, noise)
        varied = gm.StateSpaceModel(model.prior, model.dynamics, sensor)
        return gm.run_filter(filter, varied, ys, inputs).log_likelihood

    assert_allclose(score(0.0)[1], (score(1e-6)[0] - score(-1e-6)[0]) / 2e-6, rtol=1e-5)


@pytest.mark.study
def test_simulate_draws_each_output_from_its_own_mixture(rng, dtype):
    weights, means, variances = arrays = tables(rng, 12, 3)
    noise = gm.IndependentNoise(*arrays)
    model = gm.StateSpaceModel(
        gm.gaussian(np.zeros(12, dtype), 0.0),
        gm.Additive(lambda x, u: 0 * x, noise),
        gm.Additive(lambda x, u: 0 * x, noise),
    )
    both = np.hstack(gm.simulate(model, 4000, key=KEY))
    assert both.dtype == dtype
    for draws in np.split(both, 2, 1):
        levels = stats.norm.cdf(draws[..., None], means, variances**0.5)
        assert stats.kstest((weights * levels).sum(-1).ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(np.abs(both).T) - np.eye(24)).max() < 0.07


def shifted(x, v, u):
    return linear_observe(x, u) + v


@pytest.mark.study
@pytest.mark.parametrize(
    "place", ["smoother", "modes", "dynamics", "nonadditive", "clutter", "iterated"]
)
def test_elsewhere_it_equals_the_mixture_of_its_cases(place, rng):
    plain, ys, inputs, _ = linear_case(d=2, steps=2, gaps=False)
    arrays = tables(rng, 2)

    def run(noise):
        dynamics, sensor, data = plain.dynamics, gm.Additive(linear_observe, noise), ys
        if place == "dynamics":
            dynamics, sensor = gm.Additive(linear_move, noise), plain.observation
        if place == "nonadditive":
            sensor = gm.NonAdditive(shifted, noise)
        if place == "clutter":
            sensor, data = gm.Cluttered(sensor, 0.8, 0.1), ys[:, None]
        model = gm.StateSpaceModel(plain.prior, dynamics, sensor)
        if place == "modes":
            sensors = [sensor, plain.observation]
            model = gm.SwitchingModel(plain.prior, dynamics, sensors, [[0.8, 0.2], [0.3, 0.7]])
        if place == "iterated":
            return gm.run_smoother(gm.GSF(1, gm.Iterated()), model, data, inputs)
        call = gm.run_smoother if place == "smoother" else gm.run_filter
        return call(gm.GSF(48, prior_rho=1.0), model, data, inputs)

    found, expected = run(gm.IndependentNoise(*arrays)), run(written_out(*arrays))
    for name in ("means", "covariances", "log_likelihood"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7)


def ranges(x, u):
    return jnp.linalg.norm(x[None] - u, axis=1)


@pytest.mark.study
def test_splitting_finds_the_posterior_among_outliers(rng):
    posts = 3 * rng.normal(size=(1, 10, 2))
    weights, means, variances = np.array([[0.8, 0.2], [0, 2], [0.01, 9]])
    model = gm.StateSpaceModel(
        gm.gaussian(np.zeros(2), 1.0),
        gm.Additive(still, 0.0),
        gm.Additive(ranges, gm.IndependentNoise(weights, means, variances)),
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 801)] * 2), -1).reshape(-1, 2)
    distances = np.linalg.norm(grid[:, None] - posts, axis=-1)
    for seed in range(4):
        ys = np.asarray(gm.simulate(model, 1, key=jax.random.key(seed), inputs=posts)[1])
        terms = stats.norm.pdf((ys - distances)[..., None], means, variances**0.5) @ weights
        masses = terms.prod(1) * stats.norm.pdf(grid).prod(1) / 80**2
        mean = masses @ grid / masses.sum()
        width = np.sqrt(masses @ (grid - mean) ** 2 / masses.sum())
        result = gm.run_filter(gm.RecursiveAGSF(32), model, ys, posts)
        assert_allclose((result.means[0] - mean) / width, 0, atol=0.2)
        assert_allclose(result.variances[0], width**2, rtol=0.2)
        assert_allclose(result.log_likelihood, np.log(masses.sum()), atol=0.2)


@pytest.mark.study
def test_ensembles_forecasts_and_checkpoints_take_any_number_of_sensors(rng, tmp_path):
    h = rng.normal(size=(4, 30, 2))

    def model(bias):
        noise = gm.IndependentNoise([0.5, 0.5], [1 - bias, 1 + bias], [1.0, 1])
        return gm.StateSpaceModel(
            gm.gaussian(np.zeros(2), 1.0), gm.Additive(still, 0.5), gm.Additive(read, noise)
        )

    ys = gm.simulate(model(2.0), 4, key=KEY, inputs=h)[1]
    steps = {"F": [np.eye(2)] * 4, "b": [0] * 4, "H": h}
    expected = reference.kalman_filter(
        np.zeros(2), np.eye(2), np.eye(2) / 2, 5 * np.eye(30), np.asarray(ys) - 1, steps
    )
    result = gm.run_filter(gm.EnKF(20_000), model(2.0), ys, h, KEY)
    assert_moments(result, expected, atol=0.08)
    ahead = gm.forecast(gm.EKF(), model(2.0), gm.EKF().init(model(2.0)), 1, h[:1])
    assert_allclose(ahead.observation_means[0], 1)
    assert_allclose(ahead.observation_covariances[0], 1.5 * h[0] @ h[0].T + 5 * np.eye(30))
    options = {"key": KEY, "inputs": h, "checkpoint": tmp_path, "progress": False}
    gm.monte_carlo(gm.EKF(), model(2.0), 2, 4, **options)
    assert gm.monte_carlo(gm.EKF(), model(2.0), 4, 4, **options).num_failed == 0


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (([0.5, 0.5], [0.0], [1.0, 1]), r"shape \(K,\) or \(m, K\)"),
        ((np.ones((2, 2)), np.ones((3, 2)), [1.0, 1]), r"got \(2, 2\), \(3, 2\)"),
        (([[1, 1], [0, 0]], [0.0, 0], [1.0, 1]), r"weights\[1\]` are all zero"),
        (([1, -1], [0.0, 0], [1.0, 1]), "must not be negative"),
        (([1, 1], [0.0, np.nan], [1.0, 1]), "`means` must be finite"),
        (([1, 1], [0.0, 0], [1.0, -1]), "a variance is negative"),
    ],
)
def test_bad_arguments_are_named(arrays, message):
    with pytest.raises(ValueError, match=message):
        gm.IndependentNoise(*arrays)


def test_what_is_not_supported_is_refused():
    noise, prior = gm.IndependentNoise([1, 1], [0, 1], [1, 2]), gm.gaussian(np.zeros(9), 1.0)
    plain = gm.Additive(still, 1.0)
    with pytest.raises(ValueError, match=r"2\^9 cases.*particles"):
        model = gm.StateSpaceModel(prior, gm.Additive(still, noise), plain)
        gm.run_filter(gm.EKF(), model, np.zeros((1, 9)))
    with pytest.raises(ValueError, match="`noise` has dimension 3"):
        sensor = gm.Additive(still, gm.IndependentNoise(np.ones((3, 2)), [0, 1], [1, 2]))
        gm.run_filter(gm.EKF(), gm.StateSpaceModel(prior, plain, sensor), np.zeros((1, 9)))
    for diffusion in (noise, lambda u: noise, lambda u: written_out(*np.ones((3, 1, 2)))):
        with pytest.raises(TypeError, match="cannot be a mixture"):
            flow = gm.Continuous(still, diffusion)
            gm.run_filter(gm.EKF(), gm.StateSpaceModel(gm.gaussian([0], 1), flow, plain), [0.0])


def test_faults_as_it_runs_are_reported():
    model, ys, inputs, _ = linear()

    def code(part, index, value):
        changed = jax.tree.map(np.copy, inputs)
        changed["noise"][part][index] = value
        return gm.run_filter(gm.EKF(), model, ys, changed, throw=False).status.code

    assert code(0, (0, 1), -1) == code(2, (0, 1, 0), -1) == gm.Fault.INVALID_OBSERVATION_NOISE
    assert code(1, (1, 2), np.nan) == gm.Fault.OBSERVATION_NOT_FINITE
    assert code(2, (1, 0), -1) == 0
    inputs["H"][0, 1] = 0
    assert code(2, (0, 1), 0) == gm.Fault.ZERO_LIKELIHOOD
