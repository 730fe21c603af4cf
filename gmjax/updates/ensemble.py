"""Which states and sensors an ensemble lets each sensor move, and how much.

The Kalman gain of an ensemble, applied without forming a covariance of the state.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax import checks, loops
from .._numerics import linalg as la
from .._numerics.factors import positive_scales, triangularize
from .kalman import score_innovation

Places = tuple[tuple[float, ...], ...]


class Localization(eqx.Module):
    """An ensemble's correlations, tapered with distance by the function of Gaspari and Cohn.

    Args:
        radius: Its half-width. The taper is 0.21 at this distance, and 0 from twice as far.
        sensors: Where each sensor is, of shape (m,) or (m, axes). It may be left out if sensor i
            is at state i.
        states: Where each coordinate of the state is; by default 0, 1, 2 and so on.
        period: The length after which distances wrap, as on a ring; one number, or one for each
            axis, with 0 for an axis that does not wrap.
    """

    radius: float = eqx.field(static=True)
    sensors: Places | None = eqx.field(static=True)
    states: Places | None = eqx.field(static=True)
    period: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, radius: float, sensors: Any = None, states: Any = None, period: Any = 0):
        periods = np.atleast_1d(checks.numeric(period, "period"))
        if np.ndim(radius) or not 0 < radius < np.inf:
            raise ValueError(f"`radius` must be a positive number; got {radius}.")
        if periods.ndim > 1 or not np.all((periods >= 0) & (periods < np.inf)):
            raise ValueError(f"`period` must be finite and not negative; got {period}.")
        self.radius, self.period = float(radius), tuple(periods.tolist())
        self.sensors, self.states = _places(sensors, "sensors"), _places(states, "states")


def _places(value: Any, name: str) -> Places | None:
    if value is None:
        return None
    array = np.asarray(checks.numeric(value, name), float)
    array = array[:, None] if array.ndim == 1 else array
    checks.shape(array, ("n", "axes"), name)
    checks.finite(array, name)
    return tuple(map(tuple, array.tolist()))


def gaspari_cohn(z: np.ndarray) -> np.ndarray:
    z = np.minimum(z, 2)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def _states(localization: Localization, d: int) -> Float[np.ndarray, "d axes"]:
    states = np.arange(d)[:, None] if localization.states is None else np.array(localization.states)
    checks.shape(states, (d, "axes"), "localization.states", ", a row for each coordinate")
    if len(localization.period) not in (1, states.shape[1]):
        raise ValueError("`localization.period` must be one number, or one for each axis.")
    return states


def tapers_among_states(localization: Localization, d: int) -> Float[np.ndarray, "d d"]:
    """On a short ring they are not quite a correlation matrix, and are made into one."""
    states, period = _states(localization, d), np.array(localization.period)
    gaps = np.abs(states[:, None] - states[None]) % np.where(period > 0, period, np.inf)
    gaps = np.where(period > 0, np.minimum(gaps, period - gaps), gaps)
    values, vectors = np.linalg.eigh(
        gaspari_cohn(np.linalg.norm(gaps, axis=2) / localization.radius)
    )
    tapers = vectors * np.maximum(values, 0) @ vectors.T
    return tapers / np.sqrt(np.outer(np.diag(tapers), np.diag(tapers)))


@functools.lru_cache(maxsize=4)
def neighbours(
    localization: Localization, d: int, m: int
) -> tuple[Int[np.ndarray, "m p"], Float[np.ndarray, "m p"]]:
    """For each sensor, the rows of (states, sensors) within its reach, and their tapers."""
    from scipy.spatial import KDTree

    states = _states(localization, d)
    if localization.sensors is None and m != d:
        raise ValueError(
            f"`localization` must say where the {m} sensors are among the {d} states: use "
            "gm.Localization(radius, sensors=places)."
        )
    sensors = states if localization.sensors is None else np.array(localization.sensors)
    checks.shape(sensors, (m, states.shape[1]), "localization.sensors", ", a row for each sensor")
    period = np.broadcast_to(localization.period, states.shape[1])
    places = np.vstack([states, sensors]).astype(float)
    places = np.where(
        period > 0, (places - places.min(0)) % np.where(period > 0, period, 1), places
    )
    tree, reach = KDTree(places, boxsize=period if period.any() else None), 2 * localization.radius
    count = tree.query_ball_point(places[d:], reach * (1 - 1e-9), return_length=True).max()
    distances, rows = tree.query(places[d:], list(range(1, count + 1)))
    return rows.astype(np.int32), gaspari_cohn(distances / localization.radius)


class EnsembleFactors(NamedTuple):
    """Factors of the joint covariance of state and sensors. Missing sensors have zero rows.

    Attributes:
        noise: A factor of the sensors' noise or, if it is independent, its standard deviations.
    """

    states: Float[Array, "d n"]
    outputs: Float[Array, "m n"]
    noise: Float[Array, "m *q"]
    observed: Bool[Array, " m"]


def ensemble_analysis(
    spread: EnsembleFactors, residuals: Float[Array, "m k"], localization: Localization | None
) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
    """For each column of residuals, the gain times it, and its log-likelihood."""
    if localization is not None:
        return _serially(spread, residuals, localization)
    if spread.noise.ndim == 1 and len(residuals) > spread.states.shape[1]:
        return _among_members(spread, residuals)
    return _among_sensors(spread, residuals)


def _among_sensors(spread: EnsembleFactors, residuals: Array) -> tuple[Array, Array]:
    states, outputs, noise, observed = spread
    rows = la.concatenate([outputs, jnp.diag(noise) if noise.ndim == 1 else noise], 1)
    lower = triangularize(rows[..., None], len(rows))
    whitened, scores = score_innovation(lower, residuals, observed)
    basis = la.solve_lower(la.without_zero_pivots(lower)[..., 0], outputs)
    if len(outputs) > states.shape[1] and len(outputs) >= len(states):
        return _dot(states, _dot(basis.T, whitened)), scores
    return _dot(_dot(states, basis.T), whitened), scores


def _among_members(spread: EnsembleFactors, residuals: Array) -> tuple[Array, Array]:
    """With more sensors than members, the work is linear in the sensors."""
    states, outputs, noise, observed = spread
    scales, identity = positive_scales(noise, outputs), jnp.eye(states.shape[1], dtype=states.dtype)
    outputs, residuals = outputs / scales[:, None], residuals / scales[:, None]
    lower = triangularize(la.concatenate([outputs.T, identity], 1))
    inverse = la.solve_lower(lower, identity)
    amounts = _dot(inverse.T, _dot(_dot(inverse, outputs.T), residuals))
    squares = jnp.sum((residuals - _dot(outputs, amounts)) ** 2, 0) + jnp.sum(amounts**2, 0)
    log_volume = jnp.sum(jnp.log(scales)) + jnp.sum(jnp.log(la.diagonal(lower)))
    return _dot(states, amounts), _log_normal(squares, log_volume, observed)


def _serially(
    spread: EnsembleFactors, residuals: Array, localization: Localization
) -> tuple[Array, Array]:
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
