"""Features that must work together: modes, clutter, flows, iterations, smoothers and gradients."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)
study = functools.partial(pytest.param, marks=pytest.mark.study)


def stay(x, u):
    return x


def sink(x, u):
    return 0.5 * x - 1


def left_to_right(dynamics=None, observation=None):
    """Its second mode is impossible at first, and the last one never ends."""
    dynamics = dynamics or [gm.Additive(stay, 0.1), gm.Additive(sink, 0.3)]
    observation = observation or gm.Additive(stay, 0.2)
    return gm.SwitchingModel(
        gm.gaussian(0.0, 1.0), dynamics, observation, [[0.8, 0.2], [0, 1]], [1, 0]
    )


@pytest.mark.parametrize("filter", [gm.IMM(), study(gm.GSF(4))], ids=["IMM", "GSF"])
def test_gradients_through_modes_clutter_and_the_smoother(filter):
    model = left_to_right(observation=gm.Cluttered(gm.Additive(stay, 0.2), 0.9, 0.1))
    scans = np.array([[0.3, 2], [np.nan, np.nan], [-1.2, np.nan]])[..., None]

    @jax.jit
    @jax.value_and_grad
    def loss(step):
        moved = eqx.tree_at(
            lambda m: (m.transition, m.observation.detection_probability),
            model,
            (model.transition + step * np.array([[1, -1], [0, 0]]), 0.9 + step),
        )
        result = gm.run_smoother(filter, moved, scans)
        return result.log_likelihood + result.mode_probabilities[0, 1] + result.means[1, 0]

    assert_allclose(loss(0.0)[1], (loss(1e-6)[0] - loss(-1e-6)[0]) / 2e-6, rtol=1e-3)


@pytest.mark.study
def test_modes_of_unlike_forms_agree_between_mixtures_and_particles():
    jumps = gm.GaussianMixture([0.8, 0.2], [0.0, 2.0], [0.1, 0.5])
    model = left_to_right([gm.Additive(stay, jumps), gm.Continuous(lambda x, u: -x - 1, 0.4)])
    ys = [0.2, 2.0, np.nan, -0.5]
    ours, theirs = (
        gm.run_smoother(f, model, ys, key=KEY)
        for f in (gm.RecursiveAGSF(64), gm.BootstrapFilter(40_000))
    )
    assert_allclose(ours.mode_probabilities, theirs.mode_probabilities, atol=0.03)
    assert_allclose(ours.means, theirs.means, atol=0.05)


@pytest.mark.parametrize(
    "filter", [gm.AGSF(4), gm.BootstrapFilter(20_000)], ids=["AGSF", "particles"]
)
def test_predicting_twice_with_modes_and_forecasting_from_there(filter):
    model = left_to_right()
    state = filter.predict(
        model, filter.predict(model, filter.init(model, key=KEY), key=KEY), key=KEY
    )
    ahead = gm.forecast(filter, model, state, 1, key=KEY)
    assert_allclose(ahead.mode_probabilities[0, 0], 0.8**3)
    assert_allclose(ahead.means[0], -0.2 * 1.75 - 0.16 * 1.5 - 0.128, atol=0.03)


@pytest.mark.parametrize("kind", [study(gm.RecursiveAGSF), gm.AGSF])
@pytest.mark.filterwarnings("ignore::gmjax.AccuracyWarning")
def test_iterated_rules_inside_splitting_filters_with_mixture_noise(kind):
    """The posterior lies beyond the last component, where only iterating can reach it."""

    def observe(x, u):
        return jnp.stack([jnp.exp(x[0]), x[0] + x[1]])

    r, y = np.array([[1, 0.2], [0.2, 0.5]]), np.array([np.exp(9), 10])
    noise = gm.GaussianMixture([0.7, 0.3], [[0, 0], [2, 0.5]], [r, 4 * r])
    prior = gm.gaussian([0.0, 0.0], [[1, 0.3], [0.3, 1]])
    model = gm.StateSpaceModel(prior, gm.Additive(stay, 0.0), gm.Additive(observe, noise))
    axes = np.linspace(8.998, 9.002, 400), np.linspace(-5, 8, 400)
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    masses = np.asarray(prior.prob(grid) * noise.prob(y[None] - jax.vmap(observe)(grid, None)))
    mean, scales = masses @ grid / masses.sum(), np.diag(np.cov(grid.T, aweights=masses)) ** 0.5
    iterated, plain = (
        np.abs((gm.run_filter(kind(8, rule=rule), model, y[None]).means[0] - mean) / scales).max()
        for rule in (gm.Iterated(gm.Cubature()), gm.Cubature())
    )
    # So far out, the tails of a row of components misweigh the noise's two terms.
    assert iterated < (0.3 if kind is gm.AGSF else 1.2) and plain > 100


def test_a_likelihood_forecasts_no_observation_and_its_paths_follow_the_smoother():
    sensor = gm.Likelihood(lambda y, x, u: -jnp.abs(y[0] - x[0]))
    model = gm.StateSpaceModel(gm.gaussian(0.0, 1.0), gm.Additive(sink, 0.3), sensor)
    filter, ys = gm.BootstrapFilter(5000), [1.0, -2.0, 0.5]
    result = gm.run_smoother(filter, model, ys, key=KEY)
    assert_allclose(
        gm.sample_paths(filter, model, ys, 4000, key=KEY).mean(0), result.means, atol=0.05
    )
    assert (
        gm.forecast(filter, model, result.filtered.final_state, 2, key=KEY).observation_means
        is None
    )
    assert gm.run_smoother(filter, model, np.zeros(0), key=KEY).means.shape == (0, 1)


def test_no_false_alarm_from_jax_debug_nans():
    model = left_to_right(observation=gm.Cluttered(gm.Additive(stay, 0.2), 0.9, 0.1))
    scans = np.array([[0.3, 2], [np.nan, np.nan]])[..., None]
    with jax.debug_nans(True):
        assert gm.run_smoother(gm.IMM(), model, scans).status.ok
        assert np.isnan(gm.simulate(model, 3, key=KEY)[1]).any()
