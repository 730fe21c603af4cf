"""Navigating by the height of the ground, over a real elevation map."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Real

from .._checks import checks
from .._linalg.factors import take
from ..densities.gaussian_mixture import gaussian
from ..models.forms import Additive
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
