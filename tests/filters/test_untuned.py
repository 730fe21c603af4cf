"""The recursive AGSF where nobody tuned it: linear states, hidden features, and its warning."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import dense_covariance
from numpy.testing import assert_allclose
from scipy.stats import norm, special_ortho_group
from support import drawn, exact, marginalized

import gmjax as gm


def stay(x, u):
    return x


def still(mean, covariance, sensor, variance, dtype=np.float64):
    mean, covariance, variance = (np.asarray(x, dtype) for x in (mean, covariance, [[variance]]))
    return gm.StateSpaceModel(
        gm.gaussian(mean, covariance),
        gm.Additive(stay, 0 * covariance),
        gm.Additive(sensor, variance),
    )


def wave(x, u):
    return jnp.sin(x[0] + 0.5)


def wave_on_the_host(x, u):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    call = lambda x: np.sin(np.asarray(x)[..., 0] + 0.5)  # noqa: E731
    return jax.pure_callback(call, shape, x, vmap_method="expand_dims")


@pytest.mark.study
@pytest.mark.parametrize("sensor", [wave, wave_on_the_host])
def test_states_that_nothing_reads_change_nothing(sensor):
    mean, sd, evidence = exact.one_update(lambda x, u: np.sin(x + 0.5), 9, 0.01, 0.3)
    result = gm.run_filter(
        gm.RecursiveAGSF(), still(np.zeros(3), 9 * np.eye(3), sensor, 0.01), [0.3]
    )
    assert_allclose(result.means[0], [mean, 0, 0], atol=0.02)
    assert_allclose(result.covariances[0], np.diag([sd**2, 9, 9]), atol=0.1)
    assert_allclose(result.log_likelihood, evidence, atol=0.03)


@pytest.mark.parametrize(
    ("d", "is_opaque", "dtype"),
    [(4, False, np.float64), (16, False, np.float32), (8, True, np.float64)],
)
@pytest.mark.study
def test_updates_drawn_at_random(d, is_opaque, dtype):
    filter, rows = gm.RecursiveAGSF(), []
    for case, truth in drawn.cases(d, each=2, seed=1, count=200_000):
        result = drawn.update(filter, case, is_opaque, dtype)
        assert result.means.dtype == result.error_estimates.dtype == dtype
        rows.append(drawn.errors(result, case, truth))
    errors, divergences = np.array(rows).T
    assert np.sum(~(errors < 0.05)) <= 1 and np.percentile(divergences, 75) < 0.05


@pytest.mark.study
def test_a_rotation_and_a_change_of_units_change_nothing(rng):
    for case, _ in drawn.cases(4, each=2, seed=1, count=200_000)[::3]:
        change = 10 ** rng.uniform(-4, 4, (4, 1)) * special_ortho_group.rvs(4, random_state=rng)
        back = np.linalg.inv(change)
        other = case._replace(
            matrix=case.matrix @ back,
            mean=change @ case.mean,
            covariance=change @ case.covariance @ change.T,
        )
        plain, changed = (drawn.update(gm.RecursiveAGSF(), c) for c in (case, other))
        sds = np.sqrt(plain.variances[0])
        assert_allclose((back @ changed.means[0] - plain.means[0]) / sds, 0, atol=0.01)
        assert_allclose(changed.log_likelihood, plain.log_likelihood, atol=0.01)


@pytest.mark.study
def test_a_step_through_the_priors_mean_gets_its_axis():
    case = drawn.cases(4, each=2, seed=1, count=200_000)[14][0]
    case = case._replace(mean=np.linalg.pinv(case.matrix) @ [0.5, 0], variance=0.01, y=1.0)
    error, divergence = drawn.errors(
        drawn.update(gm.RecursiveAGSF(), case), case, drawn.exact(case, 200_000)
    )
    assert list(drawn.SENSORS)[case.sensor] == "round" and error < 0.01 and divergence < 0.2


def partly_linear(kind):
    """Nine states with a dense prior, of which the first two enter nonlinearly."""
    rng = np.random.default_rng(3)
    d, m = 9, 12 if kind == "many sensors" else 2
    flow, reads = np.eye(d) + 0.1 * rng.normal(size=(d, d)), 0.3 * rng.normal(size=(m, d))
    gains, angles = rng.normal(size=(m, 2)), [0] if kind == "angles" else []
    flow[1:, 0] *= not angles
    reads[:, 0] *= not angles
    flow[0, 0] = 1

    def move(x, u):
        return flow @ x + u * jnp.sin(x[0]) * np.eye(d)[1]

    def observe(x, u):
        return reads @ x + gains @ jnp.stack([jnp.cos(x[0]), x[1] ** 2 / 4])

    noise = 0.2 * dense_covariance(rng, m) / m
    if kind == "mixture noise":
        noise = gm.GaussianMixture([0.8, 0.2], [[0, 0], [1, -1]], np.stack([noise, 4 * noise]))
    sensor = gm.Additive(observe, rng.uniform(0.5, 1, m) if kind == "many sensors" else noise)
    if kind == "not additive":
        sensor = gm.NonAdditive(
            lambda x, v, u: observe(x, u) + v.at[0].multiply(jnp.exp(x[1] / 4)), noise
        )
    if kind == "clutter":
        sensor = gm.Cluttered(sensor, 0.9, 0.02, max_detections=4)
    prior = gm.gaussian(3 * np.eye(d)[0], dense_covariance(rng, d) / d)
    return gm.StateSpaceModel(prior, gm.Additive(move, 0.05, angles), sensor)


@pytest.mark.study
@pytest.mark.parametrize(
    "kind", ["angles", "mixture noise", "not additive", "many sensors", "clutter"]
)
def test_linear_states_beside_each_feature_against_particles(kind):
    model, inputs, key = partly_linear(kind), np.array([0.5, -0.8]), jax.random.key(0)
    ys = np.array(gm.simulate(model, 2, key=key, inputs=inputs)[1])
    if kind != "clutter":
        ys[1, 1] = np.nan
    truth = gm.run_filter(gm.BootstrapFilter(400_000), model, ys, inputs, key)
    result = gm.run_filter(gm.RecursiveAGSF(16), model, ys, inputs)
    sds = np.sqrt(truth.variances)
    assert_allclose(np.angle(np.exp(1j * (result.means - truth.means))) / sds, 0, atol=0.08)
    assert_allclose(np.sqrt(result.variances), sds, rtol=0.06)
    assert_allclose(result.log_likelihoods, truth.log_likelihoods, atol=0.06)


@pytest.mark.study
def test_the_gradient_through_a_subspace_is_that_of_the_true_likelihood(rng):
    """y = sin(aᵀ x) + bᵀ x + noise, whose density is a sum over aᵀ x."""
    covariance, start, z = (
        dense_covariance(rng, 4) / 4,
        rng.normal(size=(3, 4)) / 2,
        np.linspace(-9, 9, 4001),
    )

    def sensor(rows, x, u):
        return jnp.sin(rows[0] @ x) + rows[1] @ x

    def found(rows):
        model = gm.StateSpaceModel(
            gm.gaussian(rows[2], covariance),
            gm.Additive(stay, 0.0),
            gm.Additive(jax.tree_util.Partial(sensor, rows), 0.05),
        )
        return gm.run_filter(gm.RecursiveAGSF(8, 1e-5), model, [0.4]).log_likelihood

    def truth(rows):
        (a, b), ((aa, ab), (_, bb)) = rows[:2] @ rows[2], rows[:2] @ covariance @ rows[:2].T
        given = norm.pdf(0.4, np.sin(z) + b + ab / aa * (z - a), (bb - ab**2 / aa + 0.05) ** 0.5)
        return np.log(norm.pdf(z, a, aa**0.5) @ given)

    steps = 1e-5 * np.eye(12).reshape(12, 3, 4)
    expected = [(truth(start + step) - truth(start - step)) / 2e-5 for step in steps]
    assert_allclose(jax.grad(found)(start).ravel(), expected, atol=0.01)


@pytest.mark.study
def test_the_plain_agsf_ignores_states_that_nothing_reads():
    models = (still(np.zeros(d), np.eye(d), wave, 0.1) for d in (1, 10))
    alone, among = (gm.run_filter(gm.AGSF(3, 1), model, [0.3]) for model in models)
    assert_allclose(among.means[0], np.pad(alone.means[0], (0, 9)), atol=1e-6)
    assert_allclose(among.log_likelihood, alone.log_likelihood, atol=1e-6)


@pytest.mark.study
def test_a_kappa_that_was_meant_for_every_dimension_stays_valid():
    model, rule = still(np.zeros(6), np.eye(6), wave, 0.1), gm.Unscented(kappa=-3)
    result = gm.run_filter(gm.RecursiveAGSF(8, rule=rule), model, [0.3])
    mean = exact.one_update(lambda x, u: np.sin(x + 0.5), 1, 0.1, 0.3)[0]
    assert_allclose(result.means[0, 0], mean, atol=0.02)


def doors(x, u):
    """The input holds each door's place and half its width, and then a slope."""
    return jnp.any(jnp.abs(x[0] - u[:2]) < u[2:4]) + u[4] * jnp.tanh(x[0] / 100) * 100


def through_doors(inputs, ys, dtype=np.float64, **options):
    model = still([0], [[100]], doors, 0.01, dtype)
    return gm.run_filter(
        gm.RecursiveAGSF(), model, np.array(ys, dtype), np.array(inputs), **options
    )


@pytest.mark.study
@pytest.mark.parametrize("u", [(5, 0, 1, 0, 0), (5, -12, 0.15, 0.3, 0)], ids=str)
def test_doors_between_the_regression_points_are_found(u, dtype):
    def sensor(x, _):
        return (np.abs(x - u[0]) < u[2]) | (np.abs(x - u[1]) < u[3])

    result, (mean, sd, evidence) = (
        through_doors([u], [1], dtype),
        exact.one_update(sensor, 100, 0.01, 1),
    )
    assert abs(result.means[0, 0] - mean) < 0.1 * sd
    assert_allclose(result.variances[0, 0] ** 0.5, sd, rtol=0.05)
    assert_allclose(result.log_likelihood, evidence, atol=0.1)


@pytest.mark.study
def test_a_door_too_narrow_to_find_is_flagged():
    with pytest.warns(gm.AccuracyWarning, match="Step 0 .*`num_components`") as caught:
        assert through_doors([(5, 0, 1e-6, 0, 0)], [1]).status.ok
    assert caught[0].filename == __file__


@pytest.mark.study
def test_a_surprise_that_hides_nothing_is_still_followed():
    u = 0, 0, 0, 0, 0.01
    mean, sd, _ = exact.one_update(lambda x, _: np.tanh(x / 100), 100, 0.01, 0.5)
    # The prior's linearisation is within the tolerance, and is 0.06 deviations off out there.
    assert abs(through_doors([u], [0.5]).means[0, 0] - mean) < 0.1 * sd


@pytest.mark.study
def test_transform_sees_a_window():
    result = gm.transform(gm.gaussian([0.0], [[1.0]]), lambda x: (x > 0.3) & (x < 0.9))
    assert_allclose(result.mixture.mean(), norm.cdf(0.9) - norm.cdf(0.3), atol=0.005)


@pytest.mark.study
def test_every_way_to_run_names_the_first_inaccurate_step():
    filter, model = gm.RecursiveAGSF(8), still([0], [[100]], doors, 0.01)
    inputs, ys, key = np.tile([5, 0, 1e-6, 0, 0], (4, 1)), [0.0, 0, 1, 1], jax.random.key(0)
    state = gm.run_filter(filter, model, ys[:2], inputs[:2]).final_state
    for call in (
        lambda: gm.run_filter(filter, model, ys, inputs, save="last", throw=False),
        lambda: gm.run_filter(filter, model, ys[2:], inputs[2:], state=state),
        lambda: filter.update(model, filter.predict(model, state, inputs[2]), 1.0, inputs[2]),
        lambda: gm.run_smoother(filter, model, ys, inputs),
        lambda: gm.sample_paths(filter, model, ys, 2, inputs, key=key),
    ):
        with pytest.warns(gm.AccuracyWarning, match="Step 2 "):
            call()


@pytest.mark.study
def test_a_forecast_and_a_transform_warn_too():
    def fold(x, u=None):
        return jnp.cos(x)

    filter, prior = gm.RecursiveAGSF(1, tolerance=100), gm.gaussian([0.0], [[1.0]])
    model = gm.StateSpaceModel(prior, gm.Additive(fold, 1e-4), gm.Additive(stay, 1.0))
    with pytest.warns(gm.AccuracyWarning, match="Step 0 "):
        gm.forecast(filter, model, filter.init(model), 2)
    with pytest.warns(gm.AccuracyWarning, match="through `fn` has an error estimate"):
        gm.transform(prior, fold, 1, tolerance=100)


def test_the_warning_puts_no_callback_into_a_program():
    def run(ys):
        model = still([0], [[100]], doors, 0.01)
        return gm.run_filter(
            gm.RecursiveAGSF(), model, ys, np.array([[5, 0, 1e-6, 0, 0]]), throw=False
        )

    assert "callback" not in str(jax.make_jaxpr(run)(np.ones(1)))


@pytest.mark.study
def test_the_estimate_counts_what_merging_loses():
    """A linear model, whose noise parts the state into eight modes that are far apart."""
    noise = gm.GaussianMixture(np.ones(8), 10.0 * np.arange(8)[:, None], np.full((8, 1, 1), 0.01))
    model = gm.StateSpaceModel(
        gm.gaussian([0.0], [[0.01]]), gm.Additive(stay, noise), gm.Additive(stay, 1e6)
    )
    assert gm.run_filter(gm.RecursiveAGSF(8), model, [35.0]).error_estimates[0] == 0
    with pytest.warns(gm.AccuracyWarning):
        result = gm.run_filter(gm.RecursiveAGSF(2), model, [35.0])
    points = noise.sample(20_000, key=jax.random.key(0)) + 0.1 * np.random.default_rng(0).normal(
        size=(20_000, 1)
    )
    true = np.log(norm.pdf(points, 10 * np.arange(8)[None], 0.02**0.5).mean(1))
    assert_allclose(
        result.error_estimates[0],
        np.mean(true - result.final_state.density.log_prob(points)),
        rtol=0.2,
    )


@pytest.mark.study
@pytest.mark.optimized
def test_the_hand_derived_particle_filter_is_the_kalman_filter_over_a_plane():
    rows, columns = np.mgrid[:400, :400]
    model = gm.problems.inertial_navigation(1.5 * rows - 0.7 * columns)
    ys = gm.simulate(model, 40, key=jax.random.key(0))[1]
    found, expected = (
        marginalized.run(100_000, model, ys, jax.random.key(1)),
        gm.run_filter(gm.EKF(), model, ys),
    )
    assert found.excess_error(expected.means, 2) < 1e-3
    assert_allclose(found.variances, expected.variances[:, :2], rtol=0.05)
    assert_allclose(found.log_likelihoods, expected.log_likelihoods, atol=0.02)


@functools.cache
def inertial_run(seed):
    """The observations of one flight, and that filter's posterior."""
    model = gm.problems.inertial_navigation()
    ys = gm.simulate(model, 80, key=jax.random.key(seed))[1]
    return ys, marginalized.run(200_000, model, ys, jax.random.key(seed))


@pytest.mark.study
@pytest.mark.optimized
def test_inertial_navigation_against_that_filter(dtype):
    errors = []
    for seed in range(3):
        ys, truth = inertial_run(seed)
        result = gm.run_filter(
            gm.RecursiveAGSF(), gm.problems.inertial_navigation(None, dtype), ys.astype(dtype)
        )
        errors.append(truth.excess_error(result.means, 2))
    assert np.median(errors) < 0.05 and max(errors) < 0.3


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::gmjax.AccuracyWarning")
def test_a_noise_that_grows_with_the_state_is_resolved_by_splitting_the_state(rng):
    sensor = gm.NonAdditive(lambda x, v, u: jnp.exp(1.3 * x) * v, np.eye(4))
    model = gm.StateSpaceModel(gm.gaussian(np.zeros(4), 1.0), gm.Additive(stay, 0.0), sensor)
    grid, errors = np.linspace(-7, 7, 2001), []
    for y in np.exp(1.3 * rng.normal(size=(20, 4))) * rng.normal(size=(20, 4)):
        masses = np.exp(-(grid**2) / 2 - 1.3 * grid - (y[:, None] / np.exp(1.3 * grid)) ** 2 / 2)
        found = gm.run_filter(gm.RecursiveAGSF(32), model, y[None]).means[0]
        errors.append(np.mean((found - masses @ grid / masses.sum(1)) ** 2))
    assert np.mean(errors) < 0.01
