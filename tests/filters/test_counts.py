"""Counts and other likelihoods: accuracy against a grid, the warnings, and the sampler."""

import functools
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.likelihoods import drawn_problem, grid_filter

import gmjax as gm

KEY = jax.random.key(0)
GRID = np.arange(-6, 8, 0.02)
PROGRESSIVE = gm.ProgressiveFilter(1)


@functools.cache
def manual():
    """The names that the manual's first example defines."""
    page = (Path(__file__).parents[2] / "docs/counts.md").read_text("utf-8")
    names = {}
    with jax.numpy_rank_promotion("allow"):
        exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names


def exact_counts(counts):
    log_likelihoods = stats.poisson.logpmf(np.reshape(counts, (-1, 1)), np.exp(GRID))
    return grid_filter(
        GRID, stats.norm(1, 1), lambda x: stats.norm(0.1 + 0.9 * x, 0.1**0.5), log_likelihoods
    )


def counts_with(outlier, size=200):
    counts = np.random.default_rng(0).poisson(2, size).astype(float)
    counts[5] = outlier
    return counts


def test_the_manuals_example_agrees_with_a_grid():
    result = manual()["result"]
    exact = exact_counts(manual()["counts"])
    assert_allclose((result.means[:, 0] - exact.means) / exact.stds, 0, atol=0.1)
    assert_allclose(np.sqrt(result.variances[:, 0]), exact.stds, rtol=0.1)
    assert_allclose(result.log_likelihood, exact.log_likelihoods.sum(), atol=0.5)


@pytest.mark.parametrize("filter", [PROGRESSIVE, gm.BootstrapFilter(1000)], ids=["one", "many"])
def test_an_outlying_count_is_wrong_and_warns_but_an_ordinary_one_is_right(filter):
    def error(counts):
        result = gm.run_filter(filter, manual()["model"], counts, key=KEY)
        assert result.error_estimates is None and result.final_state.error_estimate is None
        return abs(result.log_likelihood - exact_counts(counts).log_likelihoods.sum())

    assert error(counts_with(8)) < 1
    with pytest.warns(gm.AccuracyWarning, match=r"step 5\b") as caught:
        assert error(counts_with(300)) > 3
    assert [warning.filename for warning in caught] == [__file__]


def step_by_step(filter, model, ys):
    state = filter.init(model, key=KEY)
    for y in ys:
        state, _ = filter.update(model, filter.predict(model, state, key=KEY), y, key=KEY)


def fit(filter, model, ys):
    def build(mean):
        return gm.StateSpaceModel(gm.gaussian(mean, 1.0), model.dynamics, model.observation)

    gm.fit_model(filter, build, 1.0, ys, key=KEY, max_steps=1)


WAYS = {
    "smoother": lambda *arguments: gm.run_smoother(*arguments, key=KEY, throw=False),
    "paths": lambda *arguments: gm.sample_paths(*arguments, 2, key=KEY, throw=False),
    "steps": step_by_step,
    "fit": fit,
}


@pytest.mark.study
@pytest.mark.parametrize(
    ("filter", "way"),
    [
        *((gm.AuxiliaryFilter(200), way) for way in WAYS),
        (PROGRESSIVE, "steps"),
        (PROGRESSIVE, "smoother"),
        (gm.MomentFilter(2, 1), "steps"),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_every_way_to_run_warns(filter, way):
    with pytest.warns(gm.AccuracyWarning) as caught:
        WAYS[way](filter, manual()["model"], counts_with(300, 7))
    assert re.search(r"step 5\b", str(caught[0].message))


@pytest.mark.study
@pytest.mark.parametrize("filter", [PROGRESSIVE, gm.BootstrapFilter(1000)], ids=["one", "many"])
def test_on_drawn_problems_gross_errors_warn_and_few_others_do(filter):
    rows = []
    for seed in range(2001, 2101, 2):  # those with an outlier
        _, model, ys, exact = drawn_problem(seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = gm.run_filter(filter, model, ys, key=KEY)
        rows.append((np.abs(result.log_likelihoods - exact.log_likelihoods).max(), len(caught)))
    errors, warned = np.transpose(rows)
    assert (errors > 3).any() and warned[errors > 3].all()
    assert warned[errors < 0.3].mean() < 0.2


def square_log_likelihood(x):
    return -((x[0] ** 2 - 4) ** 2) / 0.5


@pytest.mark.study
def test_one_gaussian_warns_of_two_narrow_modes():
    with pytest.warns(gm.AccuracyWarning, match="unresolved: only"):
        gm.progressive_update(gm.gaussian(0, 4), square_log_likelihood, 1)
    sensor = gm.Likelihood(lambda y, x, u: square_log_likelihood(x))
    model = gm.StateSpaceModel(gm.gaussian(0, 4), gm.Additive(lambda x, u: x, 0), sensor)
    with pytest.warns(gm.AccuracyWarning, match="step 0 is unresolved"):
        gm.run_filter(PROGRESSIVE, model, [0.0])


@pytest.mark.study
def test_large_moves_that_the_model_expects_do_not_warn():
    model = manual()["model"]
    # A prior that is far off is still exact.
    counts = np.full(200, np.nan)
    counts[0] = 1000
    result = gm.run_filter(PROGRESSIVE, model, counts)
    assert_allclose(result.log_likelihood, exact_counts([1000]).log_likelihoods[0], atol=0.01)
    # So is a jump that the process noise allows for.
    jumps = gm.GaussianMixture([0.99, 0.01], [[0], [0]], [[[0.1]], [[9]]])
    model = gm.StateSpaceModel(
        model.prior, gm.Additive(model.dynamics.fn, jumps), model.observation
    )
    result = gm.run_filter(PROGRESSIVE, model, counts_with(300, 6))
    assert_allclose(result.means[5], np.log(300), atol=0.05)


def volatility(x, v, u):
    return jnp.stack([x[0] + v[0], u * x[1] + jnp.exp(x[1] / 2) * v[1]])


@pytest.mark.parametrize(
    ("filter", "dtype"),
    [(gm.EKF(), np.float32), pytest.param(gm.UKF(), np.float64, marks=pytest.mark.study)],
)
def test_a_kalman_update_that_ignores_an_entry_warns(filter, dtype):
    dense = np.array([[1, 0.3], [0.3, 2]], dtype)
    model = gm.StateSpaceModel(
        gm.gaussian(np.ones(2, dtype), dense),
        gm.Additive(lambda x, u: 0.9 * x, dense),
        gm.NonAdditive(volatility, dense),
    )
    ys = np.ones((3, 2), dtype)
    gains = np.array([1, 0, 1], dtype)
    with pytest.warns(gm.AccuracyWarning, match=r"step 1 ignores.*ProgressiveFilter\(1\)"):
        gm.run_filter(filter, model, ys, gains)
    ys[1, 1] = np.nan
    gm.run_filter(filter, model, ys, gains)


# The sampler

MEAN, COVARIANCE = np.array([0.5, 1.5]), np.array([[0.3, 0.2], [0.2, 0.4]])


def count_log_prob(y, x, u):
    return jax.scipy.stats.poisson.logpmf(y, u * jnp.exp(x)).sum()


def count_sample(key, x, u):
    return jax.random.poisson(key, u * jnp.exp(x))


COUNTS = gm.Likelihood(count_log_prob, count_sample)
INDEPENDENT = gm.Additive(lambda x, u: MEAN, COVARIANCE)


def assert_count_moments(mean, covariance, exposure):
    """Those of the Poisson-lognormal density. The covariance of 16,384 draws errs by about 4%."""
    rates = exposure * np.exp(MEAN + COVARIANCE.diagonal() / 2)
    assert_allclose(mean, rates, rtol=0.03)
    assert_allclose(
        covariance, np.diag(rates) + np.outer(rates, rates) * np.expm1(COVARIANCE), 0.15
    )


def test_simulated_counts_have_the_models_moments():
    model = gm.StateSpaceModel(gm.gaussian(np.float32(MEAN), 1), INDEPENDENT, COUNTS)
    exposures = np.r_[np.nan, np.full(20_000, 2)]
    states, counts = gm.simulate(model, len(exposures), key=KEY, inputs=exposures)
    assert counts.dtype == np.float32 and np.isnan(counts[0]).all()
    assert_count_moments(np.mean(counts[1:], 0), np.cov(counts[1:].T), 2)
    rates = 2 * np.exp(states[1:])
    assert_allclose(np.cov(((counts[1:] - rates) / np.sqrt(rates)).T), np.eye(2), atol=0.04)


@pytest.mark.parametrize(
    "filter", [PROGRESSIVE, pytest.param(gm.AuxiliaryFilter(20_000), marks=pytest.mark.study)]
)
def test_forecast_counts_have_the_models_moments(filter):
    model = gm.StateSpaceModel(gm.gaussian(MEAN, 1), INDEPENDENT, COUNTS)
    ahead = gm.forecast(filter, model, filter.init(model, key=KEY), 2, [1.0, 3.0], KEY)
    for step, exposure in enumerate([1, 3]):
        assert_count_moments(
            ahead.observation_means[step], ahead.observation_covariances[step], exposure
        )


@pytest.mark.study
def test_a_sampler_in_one_mode_and_in_clutter():
    prior = gm.gaussian(MEAN, 1)
    stuck = gm.Additive(lambda x, u: jnp.full(2, -10.0), 1e-6)
    model = gm.SwitchingModel(prior, INDEPENDENT, [COUNTS, stuck], [[0.8, 0.2], [0.8, 0.2]])
    _, ys, modes = gm.simulate(model, 50, key=KEY, inputs=np.ones(50), return_modes=True)
    assert_array_equal(ys[:, 0] < 0, modes == 1)
    filter = gm.BootstrapFilter(20_000)
    ahead = gm.forecast(filter, model, filter.init(model, key=KEY), 1, [1.0], KEY)
    rates = np.exp(MEAN + COVARIANCE.diagonal() / 2)
    assert_allclose(ahead.observation_means[0], 0.8 * rates - 2, atol=0.1)

    cluttered = gm.Cluttered(COUNTS, 0.7, 2.0, region=[(-2, -1), (-2, -1)])
    model = gm.StateSpaceModel(prior, INDEPENDENT, cluttered)
    _, scans = gm.simulate(model, 4000, key=KEY, inputs=np.ones(4000))
    assert_allclose(np.sum(scans[..., 0] >= 0) / 4000, 0.7, atol=0.03)
    assert_allclose(np.sum(scans[..., 0] < 0) / 4000, 2, atol=0.1)


@pytest.mark.study
def test_a_study_of_counts_is_consistent_and_resumes(tmp_path):
    def study(model):
        return gm.monte_carlo(PROGRESSIVE, model, 20, 50, key=KEY, checkpoint=tmp_path / "study")

    model = manual()["model"]
    first = study(model)
    assert_allclose(np.mean(first.nees), 1, atol=0.2)
    assert_array_equal(study(model).nees, first.nees)
    sensor = gm.Likelihood(model.observation.log_prob)
    with pytest.raises(TypeError, match="`model` has a Likelihood without `sample`"):
        study(gm.StateSpaceModel(model.prior, model.dynamics, sensor))
