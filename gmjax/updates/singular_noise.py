"""Whether a measurement's noise is singular, so that some combination of its readings is exact.

These tests are cheap, and err towards yes. They spare nearly every model the work of
`exact_readings.py`: at run time, or before compiling if the noise's values are at hand.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import checks
from .._numerics import linalg as la
from .._numerics.factors import rounding_margin, triangularize
from ..densities.components import Components, DiagonalGaussian
from ..densities.gaussian_mixture import GaussianMixture
from ..mixtures.moment_matching import matched_gaussian
from ..models.binding import observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.functions import Additive, is_by_part
from ..models.state_space import StateSpaceModel


class NoisyAdditive(Additive):
    """An additive sensor whose noise is known to be far from singular. Nothing need examine it."""


def marked_if_noisy(sensor: Any) -> Any:
    """Return the sensor as a `NoisyAdditive`, if its noise is at hand and shows that it is one."""
    if type(sensor) is not Additive or callable(sensor.noise):
        return sensor
    if any(map(checks.is_traced, jax.tree.leaves(sensor.noise))):
        return sensor
    blocks = jax.tree.leaves(sensor.noise) if is_by_part(sensor.noise) else [sensor.noise]
    return (
        checks.unchecked(NoisyAdditive, **vars(sensor)) if all(map(_is_noisy, blocks)) else sensor
    )


def _is_noisy(noise: Any) -> bool:
    """Whether a covariance or a mixture, whose values are known, is far from singular."""
    if isinstance(noise, GaussianMixture):
        covariances = np.asarray(noise._with_matrices().covariances)
    elif eqx.is_array(noise) and noise.ndim == 2:
        covariances = np.asarray(noise)[None]
    else:
        variances = noise if eqx.is_array(noise) else noise.variances
        covariances = np.reshape(np.asarray(variances), (-1, 1, 1))
    return _are_far_from_singular(covariances.tobytes(), covariances.dtype, covariances.shape)


@functools.lru_cache(maxsize=16)
def _are_far_from_singular(data: bytes, dtype: np.dtype, shape: tuple[int, ...]) -> bool:
    """The test of a stack of covariances. It is cached, since each call of `update` repeats it."""
    covariances = np.frombuffer(data, dtype).reshape(shape)
    variances = np.diagonal(covariances, 0, 1, 2)
    # The working precision is not yet known, so the limits are those of float32.
    if not variances.min() > _least_noise(np.float32) ** 2:
        return False
    m = variances.shape[1]
    if m == 1:
        return True
    scales = variances**-0.5
    correlations = covariances * scales[:, None] * scales[:, :, None]
    return np.linalg.eigvalsh(correlations).min() > rank_tolerance(m, np.float32) ** 2


def may_be_singular(
    model: StateSpaceModel, sensor: AbstractBoundFunction, state: Float[Array, " d"], u: PyTree
) -> Bool[Array, ""]:
    """Return the test at run time. `sensor` is the model's observation, bound to a measurement."""
    assert sensor.measurement is not None
    if not sensor.additive:
        return _is_singular_at(sensor, state)
    if callable(getattr(model.observation, "noise", None)):
        return _is_singular(sensor.stored_noise, sensor.measurement.observed)
    # A constant noise is factored whole, so its rank is that of all the sensors.
    noise = observation_at(model, u, state.dtype).stored_noise
    return _is_singular(noise, jnp.ones(noise.dimension, bool))


def noise_effects(sensor: AbstractBoundFunction, points: Float[Array, "d p"]) -> Array:
    """Return a factor of the covariance that a non-additive noise gives y, over the points."""
    count = points.shape[1]
    matched = matched_gaussian(sensor.stored_noise)
    factor = matched.factors[..., 0]
    offsets = la.apply(factor, general_position(len(factor), count, points.dtype, seed=1))
    noises = matched.means + jnp.hstack([offsets, jnp.zeros_like(offsets)])
    with_noise, without = jnp.split(sensor.apply(jnp.hstack([points, points]), noises), 2, 1)
    return sensor.space.minus(with_noise, without) / math.sqrt(count)


def _is_singular_at(sensor: AbstractBoundFunction, state: Float[Array, " d"]) -> Bool[Array, ""]:
    """Whether a non-additive noise may leave some combination of the readings exact."""
    assert sensor.measurement is not None
    points = jnp.tile(state[:, None], (1, sensor.stored_noise.dimension + 1))
    effects = lax.stop_gradient(noise_effects(sensor, points))
    pivots = la.diagonal(triangularize(effects, len(effects)))
    fraction = 4 * rank_tolerance(len(pivots), state.dtype)
    floors = _least_noise(state.dtype) + fraction * la.row_norms(effects)
    return jnp.any(sensor.measurement.observed & (pivots <= floors))


def _is_singular(noise: Components, observed: Bool[Array, " m"]) -> Bool[Array, ""]:
    """Whether an additive noise may leave some combination of the observed readings exact."""
    factors = lax.stop_gradient(noise.factors)
    stds = la.row_norms(factors)
    is_tiny = jnp.any(observed[:, None] & (stds <= _least_noise(noise.dtype)))
    if isinstance(noise, DiagonalGaussian):
        return is_tiny
    # The factors come from a pivoted decomposition, so their columns show the rank.
    floors = rank_tolerance(len(factors), noise.dtype) * stds[:, None]
    ranks = jnp.sum(jnp.any(jnp.abs(factors) > floors, 0), 0)
    return is_tiny | jnp.any(ranks < jnp.sum(observed))


def _least_noise(dtype: Any) -> float:
    """The standard deviation below which a noise may be lost in the rounding of ordinary sizes."""
    return 8 * rounding_margin(dtype)


def rank_tolerance(m: int, dtype: Any) -> float:
    """The fraction of a reading's noise that the rounding of the matrix R can leave unexplained."""
    return math.sqrt(16 * m * float(jnp.finfo(dtype).eps))


def general_position(dimension: int, count: int, dtype: Any, seed: int = 0) -> Array:
    """Return fixed standard normal points, which lie on no axis and have no symmetry."""
    return jnp.asarray(np.random.default_rng(seed).normal(size=(dimension, count)), dtype)
