"""Smoothers where components differ widely in width, where nothing is added, and in float32."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)
optimized = functools.partial(pytest.param, marks=pytest.mark.optimized)


def stay(x, u):
    return x


@pytest.mark.parametrize(
    "filter",
    [gm.GSF(8, prior_rho=1), pytest.param(gm.RecursiveAGSF(32), marks=pytest.mark.study)],
    ids=["GSF", "recursive"],
)
def test_a_rare_wide_noise_does_not_widen_the_states_before_it(filter):
    terms, one = [(0.9, 0.01), (0.1, 100.0)], np.ones((1, 1))
    move = gm.Additive(stay, gm.GaussianMixture([0.9, 0.1], [0.0, 0.0], [0.01, 100.0]))
    model = gm.StateSpaceModel(gm.gaussian(0.0, 1.0), move, gm.Additive(stay, lambda r: r))
    for y, r in ((np.nan, 1.0), (0.0, 1e4), (0.5, 1.0), (3.0, 1.0), (0.2, 0.01)):
        ys, rs, histories = np.array([0.0, y]), np.array([0.01, r]), []
        for history in itertools.product(terms, repeat=2):
            weights, qs = np.array(history).T
            steps = [(one, [0], q * one, one, [0], r * one) for q, r in zip(qs, rs, strict=True)]
            histories.append((np.log(weights).sum(), steps, ys))
        means, covariances, *_ = reference.over_histories(np.zeros(1), one, histories)
        result = gm.run_smoother(filter, model, ys, rs)
        assert_allclose(result.covariances, covariances, rtol=0.03)
        assert_allclose(result.means, means, atol=0.003)


def test_a_constant_far_from_the_origin_in_float32(rng):
    prior = gm.gaussian(np.float32(1013), np.float32(1))
    model = gm.StateSpaceModel(prior, gm.Additive(stay, 0.0), gm.Additive(stay, 1.0))
    ys = (1013.5 + rng.normal(size=1000)).astype(np.float32)
    result = gm.run_smoother(gm.EKF(), model, ys)
    assert_allclose(result.variances, 1 / 1001, rtol=0.01)
    assert_allclose(result.means, (1013 + ys.sum(dtype=float)) / 1001, atol=0.003)


@pytest.mark.study
def test_an_iterated_smoother_adds_no_jitter_to_a_known_clock():
    def move(x, u):
        return jnp.stack([0.8 * x[0] + jnp.sin(x[1]), x[1] + 0.25])

    prior = gm.gaussian(np.float32([0, 200]), np.float32([1, 0]))
    sensor = gm.Additive(lambda x, u: x[0], 0.09)
    model = gm.StateSpaceModel(prior, gm.Additive(move, [0.001, 0]), sensor)
    ys = gm.simulate(model, 40, key=KEY)[1]
    found, expected = (
        gm.run_smoother(filter, model, ys)
        for filter in (gm.GSF(1, gm.Iterated(gm.Unscented())), gm.EKF())
    )
    assert_allclose(found.variances[:, 0], expected.variances[:, 0], rtol=0.01)
    assert_allclose(found.means, expected.means, atol=1e-3)


@pytest.mark.study
@pytest.mark.parametrize(
    ("filter", "make"),
    [
        optimized(gm.EnKF(60, 1.04, 6), lambda: gm.problems.observed_lorenz96(40)),
        optimized(gm.EnKF(60, 1.04), lambda: gm.problems.observed_lorenz96(40)),
        optimized(gm.EnGMF(30, None, 3, 1.04), lambda: gm.problems.observed_lorenz96(12)),
        optimized(gm.EnGMF(100), gm.problems.observed_lorenz63),
        (gm.EnKF(100, 1.01), gm.problems.observed_lorenz63),
        (gm.RecursiveAGSF(16), gm.problems.observed_lorenz63),
        (gm.AGSF(8), gm.problems.observed_lorenz63),
        (gm.UKF(), gm.problems.observed_lorenz63),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.filterwarnings("ignore::gmjax.AccuracyWarning")
def test_chaos_without_process_noise_is_smoothed_better_than_it_is_filtered(filter, make):
    model, errors = make(), []
    for key in jax.random.split(KEY, 4):
        states, ys = gm.simulate(model, 100, key=key)
        result = gm.run_smoother(filter, model, ys, key=key)
        errors.append([gm.mse(result, states), gm.mse(result.filtered, states)])
    assert all(after < before for after, before in errors)


@pytest.mark.study
def test_particles_pass_a_step_that_lasts_no_time():
    dynamics = gm.Continuous(lambda x, u: -x, 1.0, lambda u: u)
    model = gm.StateSpaceModel(gm.gaussian(0.0, 1.0), dynamics, gm.Additive(stay, 0.5))
    data = [1.0, -0.5, 0.3, 0.8], np.array([0, 0.5, 0, 0.5])
    found, expected = (
        gm.run_smoother(filter, model, *data, KEY)
        for filter in (gm.BootstrapFilter(20_000), gm.EKF())
    )
    assert_allclose(found.means, expected.means, atol=0.02)
    assert_allclose(found.variances, expected.variances, rtol=0.06)
