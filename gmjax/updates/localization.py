"""Which states and sensors an ensemble lets each sensor move, and how much."""

import functools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._checks import checks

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
