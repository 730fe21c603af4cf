"""Every filter on a nonlinear model, against a grid. Here the filters that split must do so."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import published
from situations import as_parameters
from support import exact

import gmjax as gm

# Each filter, with the most excess error and the most mean error of a step's log-likelihood.
# The UKF's errors are 0.2 and 0.15, so a filter that failed to split would not pass.
LIMITS = {
    "EKF": (gm.EKF, 0.9, 0.4),
    "UKF": (gm.UKF, 0.3, 0.25),
    "GSF": (lambda: gm.GSF(16, gm.Cubature()), 0.1, 0.15),
    "AGSF": (lambda: gm.AGSF(8), 0.015, 0.05),
    "recursive": (lambda: gm.RecursiveAGSF(8), 0.006, 0.035),
    "published": (lambda: published(200, 4, 0.2), 0.03, 0.08),
    "bootstrap": (lambda: gm.BootstrapFilter(5000), 0.002, 0.03),
    "auxiliary": (lambda: gm.AuxiliaryFilter(5000), 0.002, 0.03),
    "progressive": (lambda: gm.ProgressiveFilter(4), 0.006, 0.025),
    "moment": (lambda: gm.MomentFilter(4, 2), 0.006, 0.025),
    "EnKF": (lambda: gm.EnKF(2000), 0.3, 0.25),
    "EnGMF": (lambda: gm.EnGMF(2000), 0.02, 0.05),
    "blob": (lambda: gm.BlobFilter([[0.03]], 40), 0.04, 0.1),
}


def sway(x, u):
    return 0.8 * x + 0.6 * jnp.sin(2 * x) + u


def skewed(x, u):
    return x + 0.3 * x**3


@functools.cache
def curved_run(seed):
    model = gm.StateSpaceModel(
        gm.gaussian([0.3], [[1.0]]), gm.Additive(sway, 0.05), gm.Additive(skewed, 0.5)
    )
    inputs = 0.8 * np.cos(np.arange(25.0))
    observations = gm.simulate(model, 25, key=jax.random.key(seed), inputs=inputs)[1]
    return model, observations, inputs, exact.on_a_line(model, observations, inputs, None, 7, 500)


@pytest.mark.parametrize("name", as_parameters(LIMITS))
def test_it_stays_near_the_grid(name):
    make, most_excess, most_miss = LIMITS[name]
    errors = []
    for seed in range(4):
        *data, truth = curved_run(seed)
        result = gm.run_filter(make(), *data, jax.random.key(seed))
        misses = np.abs(result.log_likelihoods - truth.log_likelihoods)
        errors.append((truth.excess_error(result.means, 1), misses.mean()))
        assert (result.error_estimates is None) == (name != "recursive")
    assert np.all(np.mean(errors, 0) < (most_excess, most_miss))
