"""Navigating by the height of the ground, over a real elevation map.

A wheeled robot that locates itself from odometry and one radio range at a time.

A satellite that is seen by one angle every few revolutions.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Real

from .._jax import checks
from .._numerics.factors import take
from ..densities.gaussian_mixture import gaussian
from ..models.functions import Additive
from ..models.state_space import StateSpaceModel


def _fly(position: Float[Array, "2"], _: None) -> Float[Array, "2"]:
    return position + jnp.array([0.6, 0.8], position.dtype)


class _Ground(eqx.Module):
    heights: Real[Array, "rows columns"]

    def __call__(self, position: Float[Array, "2"], _: None) -> Float[Array, ""]:
        def cell(axis: int) -> tuple[Array, Array]:
            last = self.heights.shape[axis] - 1
            place = jnp.clip(position[axis], 0, last)
            corner = jnp.fmin(jnp.floor(lax.stop_gradient(place)), last - 1)
            return corner.astype(jnp.int32), place - corner

        (row, down), (column, right) = cell(0), cell(1)

        def along(row: Array) -> Array:
            place = row * self.heights.shape[1] + column
            near, far = (take(self.heights.ravel(), place + i).astype(right.dtype) for i in (0, 1))
            return near + right * (far - near)

        upper = along(row)
        return upper + down * (along(row + 1) - upper)


class _Altimeter(_Ground):
    def __call__(self, state: Float[Array, "7"], _: None) -> Float[Array, ""]:
        return super().__call__(state[:2], None) + state[6]


def _drift(state: Float[Array, "7"], _: None) -> Float[Array, "7"]:
    position, error, bias = state[:2], state[2:4], state[4:6]
    return jnp.concatenate([_fly(position, None) + error, error + bias, state[4:]])


def _as_map(heights: Any) -> Real[Array, "rows columns"]:
    if heights is None:
        from matplotlib.cbook import get_sample_data

        # Whole metres, which `tune` leaves alone.
        return jnp.asarray(get_sample_data("jacksboro_fault_dem.npz")["elevation"], np.int32)  # type: ignore[index]
    heights = checks.numeric(heights, "heights")
    if heights.ndim != 2 or min(heights.shape) < 2:
        raise ValueError(f"`heights` must be a map of at least 2 × 2; got {heights.shape}.")
    checks.finite(heights, "heights")
    return jnp.asarray(heights)


def terrain_navigation(heights: Any = None, dtype: DTypeLike = float) -> StateSpaceModel:
    """The model, which takes no inputs. Its posterior lies along contour lines, and then in modes.

    The state is (row, column) on the map, and moves by (0.6, 0.8) in each step, with noise of
    standard deviation 0.1. The bilinear height is observed to 15 m. The prior is at (120, 100),
    with a standard deviation of 15. Beyond the map, the height is that of its edge.

    Args:
        heights: The map, in metres; it is kept as `observation.fn.heights`. By default
            matplotlib's sample of the Jacksboro fault, which needs the `plot` extra.
        dtype: By default, JAX's float.
    """
    identity = jnp.eye(2, dtype=dtype)
    return StateSpaceModel(
        gaussian(jnp.array([120, 100], dtype), 225 * identity),
        Additive(_fly, 0.01 * identity),
        Additive(_Ground(_as_map(heights)), 225 * identity[:1, :1]),
    )


def inertial_navigation(heights: Any = None, dtype: DTypeLike = float) -> StateSpaceModel:
    """Terrain navigation with an inertial unit that drifts. The model takes no inputs.

    The state is the position (2), the error in velocity (2), the bias in acceleration (2) and the
    altimeter's offset. A step adds (0.6, 0.8) and the error to the position, and the bias to the
    error. The height plus the offset is observed to 8 m. The prior is at (120, 100) and zeros. For
    the four parts its standard deviations are 8, 0.1, 0.002 and 15, and those of the process noise
    0.02, 0.003, 0.0001 and 0.1. The arguments are those of `terrain_navigation`.
    """

    def covariance(*stds: float) -> Array:
        return jnp.asarray(np.diag(np.repeat(stds, [2, 2, 2, 1]) ** 2), dtype)

    return StateSpaceModel(
        gaussian(jnp.array([120, 100, 0, 0, 0, 0, 0], dtype), covariance(8, 0.1, 0.002, 15)),
        Additive(_drift, covariance(0.02, 0.003, 0.0001, 0.1)),
        Additive(_Altimeter(_as_map(heights)), jnp.full((1, 1), 64, dtype)),
    )


def _drive(pose: Float[Array, "3"], u: dict[str, Array]) -> Float[Array, "3"]:
    course = pose[2] + u["turn"] / 2
    return pose + jnp.stack(
        [u["distance"] * jnp.cos(course), u["distance"] * jnp.sin(course), u["turn"]]
    )


class _Range(eqx.Module):
    scale: Float[Array, ""]
    bias: Float[Array, ""]

    def __call__(self, pose: Float[Array, "3"], u: dict[str, Array]) -> Float[Array, ""]:
        east, north = pose[0] - u["anchor"][0], pose[1] - u["anchor"][1]
        return self.scale * jnp.sqrt(east**2 + north**2) + self.bias


def range_localization(
    prior_mean: Sequence[float],
    prior_std: Sequence[float],
    process_std: Sequence[float],
    range_std: ArrayLike,
    scale: ArrayLike = 1.0,
    bias: ArrayLike = 0.0,
    dtype: DTypeLike = float,
) -> StateSpaceModel:
    """The model for a state (x, y, heading), with independent noise on each coordinate.

    Its inputs are a dict: "distance" and "turn" since the last step, each of shape (T,), and the
    "anchor" that was ranged, of shape (T, 2). The robot moves along heading + turn / 2, and
    observes scale · |position − anchor| + bias. `scale` and `bias` are leaves of `observation.fn`.
    """

    def covariance(std: ArrayLike | Sequence[float]) -> Array:
        return jnp.diag(jnp.atleast_1d(jnp.asarray(std, dtype)) ** 2)

    return StateSpaceModel(
        gaussian(jnp.asarray(prior_mean, dtype), covariance(prior_std)),
        Additive(_drive, covariance(process_std), angles=(2,)),
        Additive(
            _Range(jnp.asarray(scale, dtype), jnp.asarray(bias, dtype)), covariance(range_std)
        ),
    )


_GRAVITY = 398_600.4418
"""The Earth's gravitational parameter, in km³/s²."""

_SECONDS = 21_600.0


def _kepler(state: Float[Array, "4"], _: None = None) -> Float[Array, "4"]:
    """Lagrange's f and g, from the change in the eccentric anomaly."""
    x, y, vx, vy = state
    radius = jnp.sqrt(x**2 + y**2)
    axis = 1 / (2 / radius - (vx**2 + vy**2) / _GRAVITY)
    rate = jnp.sqrt(_GRAVITY / axis) / axis
    e_cos, e_sin = 1 - radius / axis, (x * vx + y * vy) / (rate * axis**2)

    def newton(turn: Array, _: None) -> tuple[Array, None]:
        sine, cosine = jnp.sin(turn), jnp.cos(turn)
        miss = turn - e_cos * sine + e_sin * (1 - cosine) - rate * _SECONDS
        return turn - miss / (1 - e_cos * cosine + e_sin * sine), None

    turn = lax.scan(newton, rate * _SECONDS, length=4)[0]
    sine, versine = jnp.sin(turn), 1 - jnp.cos(turn)
    later = radius + axis * (e_cos * versine + e_sin * sine)
    f, g = 1 - axis / radius * versine, (radius / axis * sine + e_sin * versine) / rate
    df, dg = -rate * axis**2 / (radius * later) * sine, 1 - axis / later * versine
    return jnp.stack([f * x + g * vx, f * y + g * vy, df * x + dg * vx, df * y + dg * vy])


def _longitude(state: Float[Array, "4"], _: None) -> Float[Array, ""]:
    return jnp.arctan2(state[1], state[0])


def satellite(dtype: DTypeLike = float) -> StateSpaceModel:
    """The model, which takes no inputs. Between sightings the density bends around the orbit.

    The state is (x, y, vx, vy) in km and km/s, on a Kepler orbit in the plane. A step is six
    hours, or 3.4 revolutions, and adds noise of 0.1 km and 1e-4 km/s. The angle from the Earth's
    centre is observed to 1e-3 rad. The prior is at (7000, 0, 0, 7.75), to 20 km and 0.05 km/s.
    """

    def covariance(place: float, speed: float) -> Array:
        return jnp.diag(jnp.array([place, place, speed, speed], dtype) ** 2)

    return StateSpaceModel(
        gaussian(jnp.array([7000, 0, 0, 7.75], dtype), covariance(20, 0.05)),
        Additive(_kepler, covariance(0.1, 1e-4)),
        Additive(_longitude, jnp.full((1, 1), 1e-6, dtype), angles=(0,)),
    )
