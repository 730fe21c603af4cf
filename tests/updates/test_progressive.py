import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import dense_covariance, mixture_arrays
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support.grids import grid_posterior

import gmjax as gm

KEYS = jax.random.split(jax.random.key(0), 20)


@pytest.mark.study
def test_section_v_in_float32():
    prior, log_likelihood = gm.problems.distance_measurement(np.float32)
    grid = grid_posterior(prior, log_likelihood)
    assert_allclose(grid.log_evidence, -3.9666, atol=1e-3)

    def evaluate(key):
        result = gm.progressive_update(prior, log_likelihood, 5, 400, key=key)
        left = jnp.sum(result.posterior.prob(grid.points) * (grid.points[:, 0] < 0)) * grid.area
        return grid.l2_error(result.posterior), result.log_evidence, left

    errors, evidences, masses = jax.jit(jax.vmap(evaluate))(KEYS)
    assert evidences.dtype == np.float32
    assert np.median(errors) <= 0.025 and errors.max() <= 0.04
    assert_allclose(evidences, -3.9666, atol=0.05)
    assert_allclose(masses, 0.8817, atol=0.02)


@pytest.mark.study
def test_the_cubic_sensor_and_its_intermediate_densities():
    prior, log_likelihood = gm.problems.cubic_sensor()
    result = gm.progressive_update(prior, log_likelihood, 8, 1000, save_intermediates=True)
    steps = int(result.num_steps)
    assert np.all(result.exponents[:steps] > 0) and not result.exponents[steps:].any()
    assert_allclose(result.exponents.sum(), 1)
    for step, power in enumerate(np.cumsum(result.exponents)[: steps + 1]):
        grid = grid_posterior(prior, lambda x, power=power: power * log_likelihood(x), reach=5)
        mixture = jax.tree.map(lambda x, step=step: x[step], result.intermediates)
        assert grid.l2_error(mixture) < 0.15 * np.sqrt(np.sum(grid.density**2) * grid.area)
    assert_allclose(result.log_evidence, grid.log_evidence, atol=0.03)
    assert_allclose(mixture.means, result.posterior.means)


@pytest.mark.study
def test_figure_5_as_one_vmap():
    prior, log_likelihood = gm.problems.distance_measurement()
    grid = grid_posterior(prior, log_likelihood, size=80)
    pairs = [p for p in itertools.product([0.05, 0.3, 1], [0, 0.2, 0.6]) if sum(p) <= 1]
    exponents = np.array([[a, b, 1 - a - b] for a, b in pairs])

    def error(exponents):
        schedule = gm.FixedSchedule(exponents)
        result = gm.progressive_update(
            prior, log_likelihood, 5, 400, schedule, exact_target=False, revive=False
        )
        return grid.l2_error(result.posterior), result.exponents

    errors, applied = jax.jit(jax.vmap(error))(exponents)
    assert_allclose(applied, exponents, atol=1e-12)
    assert exponents[errors.argmin(), 0] < 1 and errors.min() < 0.5 * errors[-1]


@pytest.mark.study
@pytest.mark.parametrize("kind", [gm.EntropySchedule, gm.RatioSchedule])
def test_the_first_exponent_follows_equations_29_and_30(rng, kind):
    _, log_likelihood = gm.problems.distance_measurement()
    points = rng.normal(size=(300, 2))
    values = np.asarray(jax.vmap(log_likelihood)(points))
    if kind is gm.RatioSchedule:
        expected = np.log(0.1) / (values.min() - values.max())
    else:
        expected = optimize.brentq(
            lambda g: stats.entropy(np.exp(g * values)) / np.log(300) - 0.97, 0, 1
        )
    result = gm.progressive_update(gm.DiracMixture(points), log_likelihood, 1, 50, kind())
    assert_allclose(result.exponents[0], expected, rtol=1e-8)


def linear(y, h, r, x):
    return jax.scipy.stats.multivariate_normal.logpdf(y, h @ x, r)


def linear_problem(rng, dtype, narrowing=1.0, distance=1.0, rank=None):
    """A prior, a log-likelihood, and the Kalman filter's mean, covariance and evidence."""
    mean, p, h = rng.normal(size=3), dense_covariance(rng, 3, rank), rng.normal(size=(2, 3))
    r = h @ p @ h.T / narrowing**2 * 0.5 + 0.01 * np.eye(2) / narrowing**2
    y = h @ mean + distance * np.linalg.cholesky(h @ p @ h.T + r) @ [0.6, -0.8]
    exact = reference.correct(mean, p, y, h @ mean, h @ p @ h.T + r, p @ h.T)
    prior = gm.gaussian(mean.astype(dtype), p.astype(dtype))
    return prior, Partial(linear, *(a.astype(dtype) for a in (y, h, r))), exact


@pytest.mark.study
@pytest.mark.parametrize(("size", "dtype"), [(1, np.float64), (3, np.float32)])
def test_linear_problems_give_the_kalman_update_even_narrow_far_out_or_singular(size, dtype):
    cases = {}, {"narrowing": 1000}, {"distance": 8}, {"narrowing": 30, "distance": 8}, {"rank": 2}
    for seed, options in itertools.product(range(3), cases):
        prior, log_likelihood, (mean, covariance, evidence) = linear_problem(
            np.random.default_rng(seed), dtype, **options
        )
        result = gm.progressive_update(prior, log_likelihood, size)
        values, vectors = np.linalg.eigh(covariance)
        white = (vectors / np.sqrt(np.abs(values)))[:, 3 - options.get("rank", 3) :]
        tolerance = 0.02 if size == 1 else 0.1
        found = result.posterior
        spread = reference.mixture_moments(*(np.asarray(x, float) for x in jax.tree.leaves(found)))[
            1
        ]
        assert_allclose((found.mean() - mean) @ white, 0, atol=tolerance)
        if (
            dtype == np.float64 or "narrowing" not in options
        ):  # float32 cannot store so thin a matrix
            assert_allclose(white.T @ spread @ white, np.eye(white.shape[1]), atol=2 * tolerance)
        assert_allclose(result.log_evidence, evidence, atol=tolerance)


@pytest.mark.study
def test_several_components_keep_up_with_a_far_narrow_likelihood():
    def log_likelihood(x):
        return jax.scipy.stats.norm.logpdf(8, x[0], 0.1)

    prior, schedule = gm.gaussian([0.0], [[1.0]]), gm.EntropySchedule(0.95)
    result = gm.progressive_update(prior, log_likelihood, 4, schedule=schedule, em_steps=10)
    assert_allclose(result.posterior.mean(), 8 / 1.01, atol=0.005)
    assert_allclose(result.log_evidence, stats.norm.logpdf(8, 0, 1.01**0.5), atol=0.02)
    # In one step a single sample takes all the weight. More refinements rescue that, if it is near.
    sudden = {"num_components": 1, "schedule": gm.FixedSchedule([1]), "refinements": 1}
    rescued = gm.progressive_update(prior, log_likelihood, **sudden)
    assert_allclose(rescued.posterior.mean(), 8 / 1.01, atol=0.01)
    assert_allclose(rescued.posterior.covariance(), 0.01 / 1.01, rtol=0.2)
    with pytest.raises(gm.FilterError, match="a few samples carried all the weight"):
        gm.progressive_update(gm.gaussian([-80.0], [[1.0]]), log_likelihood, **sudden)


@pytest.mark.study
def test_mixture_and_dirac_priors(rng):
    _, log_likelihood, _ = linear_problem(rng, np.float64)
    (y, h, r), arrays = log_likelihood.args, mixture_arrays(rng, 4, 3, spread=1)
    parts = [
        reference.correct(m, p, y, h @ m, h @ p @ h.T + r, p @ h.T)
        for m, p in zip(*arrays[1:], strict=True)
    ]
    means, covariances, scores = map(np.array, zip(*parts, strict=True))
    weights = arrays[0] * np.exp(scores)
    mean, covariance = reference.mixture_moments(weights, means, covariances)
    mixture = gm.GaussianMixture(*arrays)
    for prior in (mixture, gm.DiracMixture(mixture.sample(5000, key=KEYS[0]))):
        result = gm.progressive_update(prior, log_likelihood, 3, 600, em_steps=20)
        assert_allclose(result.posterior.mean(), mean, atol=0.08)
        assert_allclose(result.posterior.covariance(), covariance, atol=0.12)
        assert_allclose(result.log_evidence, np.log(weights.sum()), atol=0.05)


def gate(low, height, x):
    return jnp.where(x[0] > low, height * x[1], -jnp.inf)


def gated(low, height=0.0, **options):
    prior = gm.gaussian(np.zeros(2), np.eye(2))
    return gm.progressive_update(prior, Partial(gate, np.array(low), np.array(height)), **options)


@pytest.mark.parametrize("low", [-1.0, 0.0, 1.5])
def test_a_likelihood_that_is_zero_on_part_of_the_space(low):
    result = gated(low, 2.0)
    assert_allclose(result.log_evidence, stats.norm.logsf(low) + 2, atol=0.05)
    assert_allclose(result.posterior.mean(), [stats.truncnorm.mean(low, np.inf), 2], atol=0.08)


def test_failures_are_never_a_success():
    with pytest.raises(gm.FilterError, match="zero likelihood"):
        gated(50.0)
    with pytest.raises(gm.FilterError, match="`log_likelihood` returned NaN"):
        gated(0.0, np.nan)
    result = gated(
        -50.0, 20.0, schedule=gm.EntropySchedule(max_steps=3), num_components=1, throw=False
    )
    assert result.status.code == gm.Fault.STEP_LIMIT and "`max_steps`" in result.status.message
    assert 0 < result.exponents.sum() < 1 and np.isnan(result.posterior.means).all()


@pytest.mark.study
def test_reviving_puts_a_wasted_component_to_work():
    prior, log_likelihood = gm.problems.distance_measurement()
    twins = gm.GaussianMixture(
        [1, 1, 0], np.repeat(prior.means, 3, 0), np.repeat(prior.covariances, 3, 0)
    )
    grid = grid_posterior(prior, log_likelihood, size=80)
    plain, revived = (
        gm.progressive_update(twins, log_likelihood, 3, revive=r).posterior for r in (False, True)
    )
    assert plain.weights.min() == 0 < revived.weights.min()
    assert grid.l2_error(revived) < 0.7 * grid.l2_error(plain)


@pytest.mark.parametrize(
    ("schedule", "size"),
    [
        (lambda s: gm.EntropySchedule(0.95 + 0.1 * s, 20), 2),
        (lambda s: gm.RatioSchedule(0.01 + 0.1 * s, 20), 1),
        (lambda s: gm.FixedSchedule(jnp.array([0.2 + s, 0.3, 0.5 - s])), 1),
    ],
    ids=["entropy", "ratio", "fixed"],
)
@pytest.mark.study
def test_gradients_agree_with_finite_differences(schedule, size):
    @jax.jit
    @jax.value_and_grad
    def summary(steps):
        def log_likelihood(x):
            near = -2 * (x[0] + 0.3 * x[1] ** 2 - 1 - steps[0]) ** 2
            return jnp.where(x[1] > -2, near, -jnp.inf)

        prior = gm.gaussian(
            jnp.array([steps[1], 0.2]), jnp.array([[1, 0.3], [0.3, 1]]) * (1 + steps[2])
        )
        result = gm.progressive_update(
            prior, log_likelihood, size, 60, schedule(steps[3]), em_steps=5
        )
        return result.log_evidence + result.posterior.log_prob(np.ones(2))

    differences = [(summary(h)[0] - summary(-h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert np.abs(differences).min() > 1e-4
    assert_allclose(summary(np.zeros(4))[1], differences, rtol=1e-4)


@pytest.mark.study
def test_an_outlier_is_followed_in_leaps():
    covariance, y = np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([1000.0, -300.0])
    prior = gm.gaussian([0.0, 0.0], covariance)
    result = gm.progressive_update(prior, lambda x: -jnp.sum((x - y) ** 2) / 2, 1, 120)
    gain = covariance @ np.linalg.inv(covariance + np.eye(2))
    assert_allclose(result.posterior.mean(), gain @ y, atol=0.01)
    assert_allclose(result.posterior.covariance(), gain, atol=0.02)
    assert_allclose(np.sum(result.exponents), 1)
    assert np.count_nonzero(result.exponents) < 50
