"""Iterated updates and smoothers, against optimisers and plain NumPy iterations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import (
    assert_moments,
    curved_case,
    curved_move,
    curved_observe,
    linear_case,
    linear_posterior,
)
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import gmjax as gm

IEKF = gm.GSF(1, gm.Iterated(gm.Linearized()))


def stay(x, u):
    return x


def distance(x, u):
    return jnp.sqrt(x[0] ** 2 + x[1] ** 2)


def update(filter, sensor, mean, p, y):
    model = gm.StateSpaceModel(gm.gaussian(mean, p), gm.Additive(stay, 0.0), sensor)
    return gm.run_filter(filter, model, [y])


def mode(fn, mean, p, r, y, start):
    whitener = np.linalg.inv(np.linalg.cholesky(p))

    def misses(x):
        return np.r_[whitener @ (x - mean), (y - fn(x)) / r**0.5]

    return least_squares(misses, start, xtol=1e-14, ftol=1e-14, gtol=1e-14, max_nfev=5000).x


@pytest.mark.parametrize(("y", "r"), [(5.0, 1e-4), (1.0, 1e-4), (0.3, 1e-6), (0.5, 0.05)])
def test_the_iekf_reaches_the_mode_of_a_range_sensor(y, r):
    """Inside the prior's mean, undamped steps swing from side to side."""
    mean, p = np.array([2.0, 1.5]), np.array([[2.0, -0.7], [-0.7, 0.6]])
    found = update(IEKF, gm.Additive(distance, r), mean, p, y).means[0]
    turns = np.linspace(-np.pi, np.pi, 2000)
    ring = y * np.stack([np.cos(turns), np.sin(turns)], 1)
    start = ring[np.argmin(np.einsum("ni,ij,nj->n", ring - mean, np.linalg.inv(p), ring - mean))]
    assert_allclose(found, mode(np.linalg.norm, mean, p, r, y, start), atol=1e-3)


def test_a_saturating_sensor_on_which_newton_diverges(dtype):
    mean, p = np.array([4.0], dtype), np.array([[25.0]], dtype)
    found = update(IEKF, gm.Additive(lambda x, u: jnp.arctan(x), 1e-4), mean, p, 0.1).means[0]
    assert found.dtype == dtype
    assert_allclose(found, mode(np.arctan, mean, p, 1e-4, 0.1, [0.0]), atol=1e-4)


def test_a_bearing_whose_linearisation_runs_past_the_cut():
    sensor = gm.Additive(
        lambda x, u: jnp.stack([distance(x, u), jnp.arctan2(x[1], x[0])]), 1e-6, [1]
    )
    found = update(IEKF, sensor, np.array([-3.0, 4.0]), 9.0, [0.5, -3.0]).means[0]
    assert_allclose(found, 0.5 * np.array([np.cos(-3), np.sin(-3)]), atol=1e-3)


def test_posterior_linearisation_against_plain_numpy():
    model, ys, inputs = curved_case()
    mean, p, r = (
        np.asarray(x)
        for x in (model.prior.means[0], model.prior.covariances[0], model.observation.noise)
    )
    m, c = mean, p
    for _ in range(300):
        centre, spread, cross = reference.unscented(1, 2, 0)(
            lambda x: curved_observe(x, 0, np), m, c
        )
        a = cross.T @ np.linalg.inv(c)
        new = reference.correct(
            mean, p, ys[0], centre + a @ (mean - m), a @ (p - c) @ a.T + spread + r, p @ a.T
        )
        m, c = (m + new[0]) / 2, new[1]
    sensor = gm.Additive(lambda x, u: curved_observe(x, 0), r)
    result = update(gm.GSF(1, gm.Iterated(gm.Unscented())), sensor, mean, p, ys[0])
    assert_moments(result, m[None], c[None], 2e-3)


@pytest.mark.study
def test_linear_models_count_each_observation_once():
    *data, filtered = linear_case(additive=False)
    result = gm.run_smoother(gm.GSF(1, gm.Iterated(gm.Cubature())), *data)
    assert_moments(result.filtered, *filtered[:2], 1e-7)
    assert_moments(result, *linear_posterior(*data)[:2], 1e-7)


@pytest.mark.study
def test_the_iterated_smoother_reaches_the_most_probable_path():
    model, ys, inputs = curved_case()
    ys[3] = ys[5, 0] = np.nan
    spreads = model.prior.covariances[0], model.dynamics.noise, model.observation.noise
    p, q, r = (np.asarray(x) for x in spreads)

    def white(covariance, miss):
        seen = ~np.isnan(miss)
        return np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(seen, seen)]), miss[seen])

    def misses(flat):
        path = flat.reshape(-1, 2)
        rows = [white(p, path[0] - np.asarray(model.prior.means[0]))]
        for before, x, y, u in zip(path[:-1], path[1:], ys, inputs, strict=True):
            rows += [
                white(q, x - curved_move(before, u, np)),
                white(r, y - curved_observe(x, u, np)),
            ]
        return np.concatenate(rows)

    result = gm.run_smoother(IEKF, model, ys, inputs)
    start = np.vstack([model.prior.means, result.filtered.means]).ravel()
    assert_allclose(result.means, least_squares(misses, start).x.reshape(-1, 2)[1:], atol=1e-3)


@pytest.mark.study
def test_the_gradient_follows_the_mode():
    def first(y):
        return update(IEKF, gm.Additive(distance, 0.01), jnp.array([2.0, 1]), [2.0, 0.3], y).means[
            0, 1
        ]

    assert_allclose(jax.grad(first)(4.0), (first(4.01) - first(3.99)) / 0.02, rtol=0.01)
