"""The whole turns of a Gaussian's angles, against sums over the turns."""

import itertools

import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from gmjax._numerics.unwrapping import AngleConditionals


@jax.jit(static_argnums=1)
def unwrap(factor, angles, residuals, uniforms=None):
    return AngleConditionals.of(factor[..., None], angles).unwrap(residuals, uniforms)


def test_a_geared_angle_is_unwrapped_after_the_one_that_drives_it(rng, dtype):
    # A rate turns the last angle, which turns the first one ten times as far.
    factor = np.array([[40, 4, 0.3], [1, 0, 0], [4, 0.4, 0]], dtype)
    residuals = factor @ rng.normal(size=(3, 200)).astype(dtype)
    wrapped = np.where([[True], [False], [True]], reference.wrap(residuals), residuals)
    found, _ = unwrap(factor, (0, 2), wrapped)
    assert found.dtype == dtype
    assert_allclose(found, residuals, atol=1e-4)


@pytest.mark.parametrize("std", [0.5, 1.7, 4.0, 30.0])
def test_the_wrapped_density_and_the_drawn_turns(rng, std):
    factor = np.array([[1, 0], [5, std]])
    residuals = factor @ rng.normal(size=(2, 20_000))
    residuals[1] = reference.wrap(residuals[1])
    density = multivariate_normal(cov=factor @ factor.T).pdf
    likeliest, log_ratios = unwrap(factor, (1,), residuals)
    turns = itertools.product([0], 2 * np.pi * np.arange(-40, 41))
    summed = sum(density(residuals.T[:50] + turn) for turn in turns)
    assert_allclose(density(likeliest.T[:50]) * np.exp(log_ratios[:50]), summed, rtol=0.02)
    drawn, _ = unwrap(factor, (1,), residuals, rng.uniform(size=(1, 20_000)))
    assert_allclose(np.cov(np.linalg.solve(factor, drawn)), np.eye(2), atol=0.04)
