"""The Kalman gain of an ensemble, applied without forming a covariance of the state."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import linalg as la
from .._linalg.factors import positive_scales, triangularize
from .._xla import loops
from .kalman import score_residual
from .localization import Localization, neighbours


class Spread(NamedTuple):
    """Factors of the joint covariance of state and sensors. Missing sensors have zero rows.

    Attributes:
        noise: A factor of the sensors' noise or, if it is independent, its standard deviations.
    """

    states: Float[Array, "d n"]
    outputs: Float[Array, "m n"]
    noise: Float[Array, "m *q"]
    observed: Bool[Array, " m"]


def analyse(
    spread: Spread, residuals: Float[Array, "m k"], localization: Localization | None
) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
    """For each column of residuals, the gain times it, and its log-likelihood."""
    if localization is not None:
        return _serially(spread, residuals, localization)
    if spread.noise.ndim == 1 and len(residuals) > spread.states.shape[1]:
        return _among_members(spread, residuals)
    return _among_sensors(spread, residuals)


def _among_sensors(spread: Spread, residuals: Array) -> tuple[Array, Array]:
    states, outputs, noise, observed = spread
    rows = la.join([outputs, jnp.diag(noise) if noise.ndim == 1 else noise], 1)
    lower = triangularize(rows[..., None], len(rows))
    whitened, scores = score_residual(lower, residuals, observed)
    basis = la.solve_lower(la.without_zero_pivots(lower)[..., 0], outputs)
    if len(outputs) > states.shape[1] and len(outputs) >= len(states):
        return _dot(states, _dot(basis.T, whitened)), scores
    return _dot(_dot(states, basis.T), whitened), scores


def _among_members(spread: Spread, residuals: Array) -> tuple[Array, Array]:
    """With more sensors than members, the work is linear in the sensors."""
    states, outputs, noise, observed = spread
    scales, identity = positive_scales(noise, outputs), jnp.eye(states.shape[1], dtype=states.dtype)
    outputs, residuals = outputs / scales[:, None], residuals / scales[:, None]
    lower = triangularize(la.join([outputs.T, identity], 1))
    inverse = la.solve_lower(lower, identity)
    amounts = _dot(inverse.T, _dot(_dot(inverse, outputs.T), residuals))
    squares = jnp.sum((residuals - _dot(outputs, amounts)) ** 2, 0) + jnp.sum(amounts**2, 0)
    log_volume = jnp.sum(jnp.log(scales)) + jnp.sum(jnp.log(la.diagonal(lower)))
    return _dot(states, amounts), _log_normal(squares, log_volume, observed)


def _serially(spread: Spread, residuals: Array, localization: Localization) -> tuple[Array, Array]:
    """One sensor at a time, each moving only its neighbours: states and other sensors alike."""
    (d, n), noise = spread.states.shape, spread.noise
    rows, tapers = neighbours(localization, d, len(residuals))
    # Beside each row's factor stands how far each column of residuals has moved it so far.
    table = jnp.pad(jnp.concatenate(spread[:2]), [(0, 0), (0, residuals.shape[1])])

    def take_in(table: Array, sensor: tuple) -> tuple[Array, tuple]:
        own, near, taper, scale, residual = sensor
        found = table[jnp.concatenate([own[None], near])]
        factor, left = found[0, :n], residual - found[0, n:]
        variance = jnp.sum(factor**2) + scale**2
        root = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        gains = taper * jnp.sum(found[1:, :n] * factor[None], 1) / root**2
        # The factor shrinks as in Potter's square-root update.
        move = jnp.concatenate([-factor / (1 + scale / root), left])
        table = table.at[near].add(gains[:, None] * move[None], unique_indices=True)
        return table, (left / root, root)

    own = d + jnp.arange(len(residuals), dtype=jnp.int32)
    sensors = own, jnp.asarray(rows), jnp.asarray(tapers, noise.dtype), noise, residuals
    table, (whitened, roots) = loops.scan(take_in, table, sensors)
    scores = _log_normal(jnp.sum(whitened**2, 0), jnp.sum(jnp.log(roots)), spread.observed)
    return table[:d, n:], scores


def _log_normal(squares: Array, log_volume: Array, observed: Array) -> Array:
    count = jnp.sum(observed, dtype=squares.dtype)
    return -squares / 2 - log_volume - count * math.log(math.tau) / 2


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
