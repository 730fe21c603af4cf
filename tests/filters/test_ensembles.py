"""The ensemble filters, against the Kalman filter, a grid and plain NumPy gains."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_moments, linear_case
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm
from support import exact

import gmjax as gm
from gmjax.updates.ensemble import EnsembleFactors, ensemble_analysis, gaspari_cohn

KEY = jax.random.key(0)


@pytest.mark.study
@pytest.mark.parametrize(
    ("filter", "dtype", "options"),
    [
        (gm.EnKF(10_000), np.float32, {"additive": False}),
        (gm.EnGMF(10_000), np.float64, {}),
        (gm.EnGMF(10_000), np.float64, {"d": 9}),
    ],
    ids=["EnKF", "own gains", "one gain"],
)
def test_many_members_give_the_kalman_filter(filter, dtype, options):
    *data, (means, covariances, scores) = linear_case(dtype=dtype, **options)
    result = gm.run_filter(filter, *data, KEY)
    assert result.means.dtype == dtype
    assert_moments(result, means, covariances, 0.2)
    assert_allclose(result.log_likelihoods, scores, atol=0.2)


@pytest.mark.parametrize(
    ("members", "where"), [(20, None), (4, None), (4, gm.Localization(1e9, range(7)))]
)
def test_each_way_to_the_gain_gives_that_of_the_sample_covariance(rng, members, where):
    observed = np.arange(7) != 2
    states, outputs = (
        rng.normal(size=(5, members)),
        observed[:, None] * rng.normal(size=(7, members)),
    )
    scales, residuals = (
        observed * rng.uniform(0.5, 2, 7),
        observed[:, None] * rng.normal(size=(7, 3)),
    )
    moves, scores = jax.jit(ensemble_analysis, static_argnums=2)(
        EnsembleFactors(states, outputs, scales, observed), residuals, where
    )
    outputs, residuals = outputs[observed], residuals[observed]
    spread = outputs @ outputs.T + np.diag(scales[observed] ** 2)
    assert_allclose(moves, states @ outputs.T @ np.linalg.solve(spread, residuals), atol=1e-9)
    assert_allclose(scores, multivariate_normal(cov=spread).logpdf(residuals.T))


def test_one_sensor_is_tapered_around_a_ring(rng):
    states, where = rng.normal(size=(10, 4)), gm.Localization(2.0, [9], period=10)
    spread, residual = (
        EnsembleFactors(states, states[9:], np.ones(1), np.ones(1, bool)),
        np.ones((1, 1)),
    )
    ratios = (
        ensemble_analysis(spread, residual, where)[0] / ensemble_analysis(spread, residual, None)[0]
    )
    assert_allclose(
        ratios[:, 0], gaspari_cohn(np.array([1, 2, 3, 4, 5, 4, 3, 2, 1, 0]) / 2), atol=1e-12
    )
    assert_allclose(
        gaspari_cohn(np.array([0, 1, 1 + 1e-9, 2 - 1e-9])), [1, 5 / 24, 5 / 24, 0], atol=1e-8
    )


def test_the_mixture_keeps_two_modes_where_the_enkf_has_one():
    model = exact.sensor_model(lambda x, u: x**2, 1.0, 0.05)
    points = gm.run_filter(gm.EnGMF(2000), model, [2.0], key=KEY).final_state.density.points
    assert_allclose([np.mean(points > 0), np.mean(points**2)], [0.5, 1.96], atol=0.1)
    assert np.abs(points).min() > 0.8


@pytest.mark.study
@pytest.mark.parametrize("kind", [gm.EnKF, pytest.param(gm.EnGMF, marks=pytest.mark.study)])
def test_a_thousand_states_are_tracked_without_a_square_matrix(kind):
    model = gm.problems.observed_lorenz96(1000, np.float32)
    states, ys = gm.simulate(model, 60, key=KEY)
    filter = kind(20, inflation=1.05, localization=4)
    program = jax.jit(lambda m, ys: gm.run_filter(filter, m, ys, key=KEY, save="variances")).lower(
        model, ys
    )
    assert not re.search(r"\d{4}x\d{4}x", program.as_text())
    result = program.compile()(model, ys)
    error = jnp.mean((result.means - states)[30:] ** 2)
    assert result.covariances is None and error < 0.4**2
    assert 0.4 < result.variances[30:].mean() / error < 2.5


def test_localisation_refuses_what_it_cannot_support():
    model, ys, inputs, _ = linear_case()
    with pytest.raises(ValueError, match="where the 2 sensors are.*gm.Localization"):
        gm.run_filter(gm.EnKF(5, localization=1), model, ys, inputs, KEY)
    with pytest.raises(gm.FilterError, match="independent noise"):
        gm.run_filter(gm.EnKF(5, localization=gm.Localization(1, [0, 2])), model, ys, inputs, KEY)
    with pytest.raises(ValueError, match="3 members cannot be smoothed"):
        gm.run_smoother(gm.EnKF(3), model, ys, inputs, KEY)


@pytest.mark.study
def test_a_small_ensemble_reports_an_unbiased_variance(tmp_path):
    model = exact.sensor_model(lambda x, u: x, 1.0, 1.0)
    results = jax.vmap(lambda key: gm.run_filter(gm.EnKF(5), model, [np.nan], key=key))(
        jax.random.split(KEY, 4000)
    )
    assert_allclose(results.variances.mean(), 1, atol=0.04)
    gm.save(tmp_path / "state", jax.tree.map(lambda x: x[0], results.final_state))
    assert_allclose(gm.load(tmp_path / "state").density.covariance(), results.covariances[0, 0])


def test_the_mixture_takes_its_inflation_by_position():
    assert gm.EnGMF(40, None, 6, 1.25).inflation == 1.25


def still(x, u):
    return x


@pytest.mark.study
@pytest.mark.parametrize("d", [8, 9])
def test_the_mixture_rejects_an_outlier_with_own_and_with_shared_gains(d):
    weights, means, variances = np.array([[0.9, 0.1], [0.0, 1.0], [0.1, 30.0]])
    sensor = gm.Additive(lambda x, u: x[0], gm.GaussianMixture(weights, means, variances))
    model = gm.StateSpaceModel(gm.gaussian(np.ones(d), 1.0), gm.Additive(still, 0.0), sensor)
    result = gm.run_filter(gm.EnGMF(5000, 0.7), model, [6.0], key=KEY)
    weights = weights * norm.pdf(6, 1 + means, np.sqrt(1 + variances))
    expected = 1 + weights @ ((5 - means) / (1 + variances)) / weights.sum()
    assert_allclose(result.means[0, 0], expected, atol=0.06)
    assert_allclose(result.log_likelihood, np.log(weights.sum()), atol=0.03)


@pytest.mark.study
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("d", "filter"),
    [(40, gm.EnKF(40, 1.06)), (256, gm.EnKF(20, 1.06, 4)), (257, gm.EnKF(20, 1.06, 4))],
)
def test_many_sensors_whose_noise_grows_with_the_state(d, filter):
    plain = gm.problems.observed_lorenz96(d)
    sensor = gm.NonAdditive(lambda x, v, u: x + (0.3 + 0.2 * jnp.abs(x)) * v, np.ones(d))
    model = gm.StateSpaceModel(plain.prior, plain.dynamics, sensor)
    states, ys = gm.simulate(model, 100, key=KEY)
    result = gm.run_filter(filter, model, ys, key=KEY, save="variances")
    error = np.mean((result.means - states)[50:] ** 2)
    assert error < 0.3**2 and 0.4 < result.variances[50:].mean() / error < 2.5


def test_a_nonadditive_sensor_that_an_ensemble_cannot_use():
    def model(fn, noise):
        parts = gm.gaussian(np.zeros(2), 1.0), gm.Additive(still, 0.1), gm.NonAdditive(fn, noise)
        return gm.StateSpaceModel(*parts)

    correlated = model(lambda x, v, u: x + v, [[1, 0.5], [0.5, 1]])
    with pytest.raises(gm.FilterError, match="independent noise"):
        gm.run_filter(gm.EnKF(5, localization=1), correlated, np.ones((1, 2)), key=KEY)
    volatile = model(lambda x, v, u: jnp.exp(x / 2) * v, np.ones(2))
    with pytest.warns(gm.AccuracyWarning, match="ignores an entry"):
        gm.run_filter(gm.EnKF(5), volatile, np.ones((1, 2)), key=KEY)
