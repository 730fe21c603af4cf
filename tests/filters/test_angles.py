"""Turning a whole problem, so that its angles cross ±π, only turns the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import published
from numpy.testing import assert_allclose

import gmjax as gm


def swing(x, u):
    heading = x[0] + 0.3 * x[1]
    # Wrapped here as well, as many users do; the filter must not mind.
    return jnp.stack(
        [jnp.arctan2(jnp.sin(heading), jnp.cos(heading)), 0.8 * x[1] - 0.3 * jnp.sin(x[0] - u)]
    )


def compass(x, u):
    return jnp.stack([x[0] + 0.5 * x[1] ** 2, x[1]])


def pendulum(rest, heading_variance=0.2):
    return gm.StateSpaceModel(
        gm.gaussian([rest + 0.2, 0.0], [[heading_variance, 0.02], [0.02, 0.1]]),
        gm.Additive(swing, np.array([[0.01, 0.004], [0.004, 0.01]]), angles=[0]),
        gm.Additive(compass, np.array([[0.1, 0.05], [0.05, 0.3]]), angles=[0]),
    )


@pytest.mark.parametrize(
    "filter",
    [
        gm.EKF,
        gm.UKF,
        lambda: gm.GSF(5, gm.GaussHermite()),
        lambda: gm.AGSF(6),
        lambda: published(20, rule=gm.Cubature()),
        lambda: gm.AuxiliaryFilter(200),
        pytest.param(lambda: gm.ProgressiveFilter(2), marks=pytest.mark.study),
        pytest.param(
            lambda: gm.AGSF(30, 1, 2, 1, 0.8, reducer=gm.Blob(0.05 * np.eye(2))),
            marks=pytest.mark.study,
        ),
    ],
    ids=["EKF", "UKF", "GSF", "AGSF", "published", "auxiliary", "progressive", "blob"],
)
def test_a_track_across_the_cut_is_as_accurate_as_one_away_from_it(filter):
    key, rests = jax.random.key(0), np.zeros(30)
    states, ys = map(np.array, gm.simulate(pendulum(0.0), 30, key=key, inputs=rests))
    away = gm.run_filter(filter(), pendulum(0.0), ys, rests, key)
    ys[:, 0] = reference.wrap(ys[:, 0] + np.pi)
    across = gm.run_filter(filter(), pendulum(np.pi), ys, rests + np.pi, key)
    assert np.sum(np.abs(np.diff(across.means[:, 0])) > np.pi) >= 2  # it does cross the cut
    assert np.abs(across.means[:, 0]).max() <= np.pi
    assert_allclose(
        reference.wrap(across.means - away.means - np.array([[np.pi, 0]])), 0, atol=1e-7
    )
    assert_allclose(across.covariances, away.covariances, atol=1e-7)
    assert_allclose(across.log_likelihood, away.log_likelihood, atol=1e-7)
    assert np.sqrt(np.mean(reference.wrap(away.means - states) ** 2)) < 0.3


@pytest.mark.parametrize("rule", [gm.Unscented, gm.GaussHermite])
def test_sigma_points_of_an_unknown_heading_do_not_alias(rule):
    model = gm.StateSpaceModel(
        gm.gaussian([0.0, 0.0], np.diag([np.pi**2, 1])),
        gm.Additive(lambda x, u: x, np.zeros((2, 2)), angles=[0]),
        gm.Additive(lambda x, u: x[0], 0.01, angles=[0]),
    )
    result = gm.run_filter(gm.GSF(1, rule()), model, [np.nan, 2.0])
    assert_allclose(result.covariances[0, 0, 0], np.pi**2)
    assert_allclose(result.means[1, 0], 2 * np.pi**2 / (np.pi**2 + 0.01))


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.parametrize(
    ("filter", "wrap"),
    [
        (gm.UKF(), lambda angle: angle),
        (gm.UKF(), wrapped),
        (gm.UKF(), lambda angle: jnp.arctan2(jnp.sin(angle), jnp.cos(angle))),
        (gm.RecursiveAGSF(16), lambda angle: angle),
        pytest.param(gm.RecursiveAGSF(16), wrapped, marks=pytest.mark.study),
    ],
)
def test_a_rate_that_may_turn_its_angle_by_more_than_half_a_turn(filter, wrap):
    model = gm.StateSpaceModel(
        gm.gaussian([0.0, 0.0], [0.01, 10.0]),
        gm.Additive(lambda x, u: jnp.stack([wrap(x[0] + x[1]), x[1]]), 1e-4, angles=[0]),
        gm.Additive(lambda x, u: x[0], 0.01, angles=[0]),
    )
    found = gm.run_filter(filter, model, [0.3]).final_state.density
    # Rates that differ by whole turns fit the reading alike.
    rates, variances = wrapped(found.means[:, 1]), found.covariances[:, 1, 1]
    mean = found.weights @ rates
    spread = (found.weights @ (variances + (rates - mean) ** 2)) ** 0.5
    assert_allclose([mean, spread], [0.2994, 0.142], atol=0.01)
