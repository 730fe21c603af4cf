"""Forecasts, against the Kalman filter's predictions and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_moments, linear_case
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)


@pytest.mark.parametrize(("filter", "error"), [(gm.EKF(), 1e-9), (gm.BootstrapFilter(20_000), 0.1)])
def test_a_linear_model(filter, error):
    model, ys, inputs, _ = linear_case(gaps=False)
    arrays = model.prior.means[0], model.prior.covariances[0], model.dynamics.noise
    r, h = np.asarray(model.observation.noise), inputs["H"]
    means, covariances, _ = reference.kalman_filter(
        *map(np.asarray, arrays), r, ys * np.nan, inputs
    )
    ahead = gm.forecast(filter, model, filter.init(model, key=KEY), 12, inputs, KEY)
    assert_moments(ahead, means, covariances, error)
    assert_allclose(ahead.observation_means, np.einsum("tij,tj->ti", h, means), atol=error)
    assert_allclose(
        ahead.observation_covariances, h @ covariances @ h.mT + r, rtol=error / 2, atol=error
    )
    assert ahead.final_state.step == 12 and ahead.mode_probabilities is None


def test_a_mixture_keeps_its_size_and_modes_even_under_a_pruning_filter():
    prior = gm.GaussianMixture([0.9, 0.1], [-2.0, 2.0], [0.1, 0.1])
    wells = gm.Additive(lambda x, u: 2 * jnp.tanh(2 * x), 0.01)
    model, filter = (
        gm.StateSpaceModel(prior, wells, gm.Additive(lambda x, u: x, 1.0)),
        gm.AGSF(4, reducer=gm.Prune()),
    )
    last = gm.forecast(filter, model, filter.init(model), 50, save="densities").densities[-1]
    assert last.weights.shape == (4,)
    assert_allclose(last.cdf(np.array([-1.0, 1.0])), 0.9, atol=1e-3)


def test_particles_see_a_noise_that_enters_nonlinearly():
    sensor = gm.NonAdditive(lambda x, v, u: x + v**2, 0.5)
    model = gm.StateSpaceModel(gm.gaussian(1.0, 0.0), gm.Additive(lambda x, u: x, 0.0), sensor)
    filter = gm.BootstrapFilter(10)
    ahead = gm.forecast(filter, model, filter.init(model, key=KEY), 1, key=KEY)
    assert_allclose(ahead.observation_means, 1.5)


def test_a_failure_names_its_step():
    model, _, inputs, _ = linear_case(gaps=False)
    inputs["b"][7] = np.nan
    with pytest.raises(gm.FilterError, match="step 7.*dynamics"):
        gm.forecast(gm.EKF(), model, gm.EKF().init(model), 12, inputs)
