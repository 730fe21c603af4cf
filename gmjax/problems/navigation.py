"""Navigation problems: terrain-aided navigation, localisation from ranges, orbit determination.

Checkpoints record the names of the sensor classes here, and of their fields.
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
from ..densities.base import check_dtype
from ..densities.gaussian_mixture import gaussian
from ..models.functions import Additive
from ..models.state_space import StateSpaceModel
from .arguments import as_numbers

# Terrain-aided navigation


def _terrain_dynamics(position: Float[Array, "2"], _: None) -> Float[Array, "2"]:
    return position + jnp.array([0.6, 0.8], position.dtype)


class _Ground(eqx.Module):
    """The terrain's height at (row, column), by bilinear interpolation in an elevation map."""

    heights: Real[Array, "rows columns"]

    def __call__(self, position: Float[Array, "2"], _: None) -> Float[Array, ""]:
        def index_and_fraction(axis: int) -> tuple[Array, Array]:
            last = self.heights.shape[axis] - 1
            coordinate = jnp.clip(position[axis], 0, last)
            index = jnp.fmin(jnp.floor(lax.stop_gradient(coordinate)), last - 1)
            return index.astype(jnp.int32), coordinate - index

        row, row_fraction = index_and_fraction(0)
        column, column_fraction = index_and_fraction(1)

        def height_at(flat_index: Array) -> Array:
            return take(self.heights.ravel(), flat_index).astype(column_fraction.dtype)

        def interpolate_in_row(row: Array) -> Array:
            flat_index = row * self.heights.shape[1] + column
            left, right = (height_at(flat_index + i) for i in (0, 1))
            return left + column_fraction * (right - left)

        upper = interpolate_in_row(row)
        lower = interpolate_in_row(row + 1)
        return upper + row_fraction * (lower - upper)


def _elevation_map(heights: Any) -> Real[Array, "rows columns"]:
    """The user's map after checks, or the default one."""
    if heights is None:
        from matplotlib.cbook import get_sample_data

        # The heights are integers, so that `tune` does not take them for parameters.
        return jnp.asarray(get_sample_data("jacksboro_fault_dem.npz")["elevation"], np.int32)  # type: ignore[index]
    heights = checks.numeric(heights, "heights")
    if heights.ndim != 2 or min(heights.shape) < 2:
        raise ValueError(f"`heights` must be a map of at least 2 × 2; got {heights.shape}.")
    checks.finite(heights, "heights")
    return jnp.asarray(heights)


def terrain_navigation(heights: Any = None, dtype: DTypeLike = float) -> StateSpaceModel:
    """Terrain-aided navigation over a real elevation map. The model takes no inputs.

    The state is the position (row, column) on the map, and h is the map's height in metres, by
    bilinear interpolation. Beyond the map, the height is that of its edge.

        xₜ = xₜ₋₁ + (0.6, 0.8) + qₜ,   qₜ ~ N(0, 0.1² I)
        yₜ = h(xₜ) + rₜ,               rₜ ~ N(0, 15²)
        x₀ ~ N((120, 100), 15² I)

    The posterior first lies along contour lines, and then in separate modes.

    Args:
        heights: The map, in metres; it is kept as `observation.fn.heights`. By default
            matplotlib's sample of the Jacksboro fault, which needs the `plot` extra.
        dtype: By default, JAX's float.
    """
    check_dtype(dtype)
    identity = jnp.eye(2, dtype=dtype)
    return StateSpaceModel(
        gaussian(jnp.array([120, 100], dtype), 225 * identity),
        Additive(_terrain_dynamics, 0.01 * identity),
        Additive(_Ground(_elevation_map(heights)), 225 * identity[:1, :1]),
    )


# Terrain-aided inertial navigation


def _inertial_dynamics(state: Float[Array, "7"], _: None) -> Float[Array, "7"]:
    position = state[:2]
    velocity_error = state[2:4]
    acceleration_bias = state[4:6]
    next_position = _terrain_dynamics(position, None) + velocity_error
    return jnp.concatenate([next_position, velocity_error + acceleration_bias, state[4:]])


class _Altimeter(_Ground):
    """The terrain's height plus the altimeter's offset, which is the last entry of the state."""

    def __call__(self, state: Float[Array, "7"], _: None) -> Float[Array, ""]:
        return super().__call__(state[:2], None) + state[6]


def inertial_navigation(heights: Any = None, dtype: DTypeLike = float) -> StateSpaceModel:
    """Terrain-aided navigation with an inertial unit that drifts. The model takes no inputs.

    The state is the position p (2), the velocity error e (2), the acceleration bias b (2) and the
    altimeter's offset c (1). The height h and the arguments are those of `terrain_navigation`.

        pₜ = pₜ₋₁ + (0.6, 0.8) + eₜ₋₁ + N(0, 0.02² I),   p₀ ~ N((120, 100), 8² I)
        eₜ = eₜ₋₁ + bₜ₋₁ + N(0, 0.003² I),               e₀ ~ N(0, 0.1² I)
        bₜ = bₜ₋₁ + N(0, 0.0001² I),                     b₀ ~ N(0, 0.002² I)
        cₜ = cₜ₋₁ + N(0, 0.1²),                          c₀ ~ N(0, 15²)
        yₜ = h(pₜ) + cₜ + N(0, 8²)
    """
    check_dtype(dtype)

    def covariance(*stds: float) -> Array:
        return jnp.asarray(np.diag(np.repeat(stds, [2, 2, 2, 1]) ** 2), dtype)

    return StateSpaceModel(
        gaussian(jnp.array([120, 100, 0, 0, 0, 0, 0], dtype), covariance(8, 0.1, 0.002, 15)),
        Additive(_inertial_dynamics, covariance(0.02, 0.003, 0.0001, 0.1)),
        Additive(_Altimeter(_elevation_map(heights)), jnp.full((1, 1), 64, dtype)),
    )


# Localisation from odometry and ranges


def _odometry_dynamics(pose: Float[Array, "3"], u: dict[str, Array]) -> Float[Array, "3"]:
    course = pose[2] + u["turn"] / 2
    dx = u["distance"] * jnp.cos(course)
    dy = u["distance"] * jnp.sin(course)
    return pose + jnp.stack([dx, dy, u["turn"]])


class _Range(eqx.Module):
    """The range to the step's anchor, with a scale error and a bias."""

    scale: Float[Array, ""]
    bias: Float[Array, ""]

    def __call__(self, pose: Float[Array, "3"], u: dict[str, Array]) -> Float[Array, ""]:
        dx = pose[0] - u["anchor"][0]
        dy = pose[1] - u["anchor"][1]
        return self.scale * jnp.sqrt(dx**2 + dy**2) + self.bias


def range_localization(
    prior_mean: Sequence[float],
    prior_std: Sequence[float],
    process_std: Sequence[float],
    range_std: ArrayLike,
    scale: ArrayLike = 1.0,
    bias: ArrayLike = 0.0,
    dtype: DTypeLike = float,
) -> StateSpaceModel:
    """A wheeled robot that locates itself from odometry and one radio range at a time.

    The state is (x, y, heading): the position p and the angle θ. The inputs are a dict of the
    "distance" s and the "turn" φ since the last step, each of shape (T,), and the position a of the
    "anchor" that was ranged, of shape (T, 2).

        pₜ = pₜ₋₁ + sₜ (cos(θₜ₋₁ + φₜ / 2), sin(θₜ₋₁ + φₜ / 2)) + noise
        θₜ = θₜ₋₁ + φₜ + noise
        yₜ = scale · |pₜ − aₜ| + bias + N(0, range_std²)

    The prior and the process noise are independent across the three coordinates, with standard
    deviations `prior_std` and `process_std`. `scale` and `bias` are leaves of `observation.fn`.
    """
    check_dtype(dtype)

    def covariance(std: ArrayLike | Sequence[float], name: str, length: int) -> Array:
        return jnp.diag(jnp.full(length, as_numbers(std, name, length, dtype), dtype) ** 2)

    sensor = _Range(as_numbers(scale, "scale", 1, dtype), as_numbers(bias, "bias", 1, dtype))
    mean = jnp.full(3, as_numbers(prior_mean, "prior_mean", 3, dtype), dtype)
    return StateSpaceModel(
        gaussian(mean, covariance(prior_std, "prior_std", 3)),
        Additive(_odometry_dynamics, covariance(process_std, "process_std", 3), angles=(2,)),
        Additive(sensor, covariance(range_std, "range_std", 1)),
    )


# Orbit determination

_EARTH_MU = 398_600.4418
"""The Earth's gravitational parameter μ, in km³/s²."""

_SATELLITE_TIME_STEP = 21_600.0
"""Six hours, in seconds."""


def _satellite_dynamics(state: Float[Array, "4"], _: None = None) -> Float[Array, "4"]:
    """The state on a Kepler orbit after a time Δt, by the Lagrange coefficients f and g.

    For the position p at radius r and the velocity v, the orbit has the semi-major axis
    a = 1 / (2 / r − |v|² / μ) and the mean motion n = √(μ / a³). Its eccentricity e and eccentric
    anomaly E have e cos E = 1 − r / a and e sin E = p · v / (n a²). Four Newton steps solve
    Kepler's equation for the change ΔE:

        n Δt = ΔE − e cos E sin ΔE + e sin E (1 − cos ΔE)
        p⁺ = f p + g v,   v⁺ = ḟ p + ġ v

    (Battin, "An Introduction to the Mathematics and Methods of Astrodynamics").
    """
    x, y, vx, vy = state
    r = jnp.sqrt(x**2 + y**2)
    a = 1 / (2 / r - (vx**2 + vy**2) / _EARTH_MU)
    n = jnp.sqrt(_EARTH_MU / a) / a
    e_cos = 1 - r / a
    e_sin = (x * vx + y * vy) / (n * a**2)

    def newton_step(delta_e: Array, _: None) -> tuple[Array, None]:
        sine = jnp.sin(delta_e)
        cosine = jnp.cos(delta_e)
        residual = delta_e - e_cos * sine + e_sin * (1 - cosine) - n * _SATELLITE_TIME_STEP
        slope = 1 - e_cos * cosine + e_sin * sine
        return delta_e - residual / slope, None

    delta_e = lax.scan(newton_step, n * _SATELLITE_TIME_STEP, length=4)[0]
    sine = jnp.sin(delta_e)
    versine = 1 - jnp.cos(delta_e)
    next_r = r + a * (e_cos * versine + e_sin * sine)
    f = 1 - a / r * versine
    g = (r / a * sine + e_sin * versine) / n
    f_dot = -n * a**2 / (r * next_r) * sine
    g_dot = 1 - a / next_r * versine
    return jnp.stack(
        [f * x + g * vx, f * y + g * vy, f_dot * x + g_dot * vx, f_dot * y + g_dot * vy]
    )


def _satellite_sensor(state: Float[Array, "4"], _: None) -> Float[Array, ""]:
    return jnp.arctan2(state[1], state[0])


def satellite(dtype: DTypeLike = float) -> StateSpaceModel:
    """A satellite whose angle is measured once every few revolutions. The model takes no inputs.

    The state is (x, y, vx, vy): the position p in km, and the velocity in km/s. The function f
    follows the plane Kepler orbit d²p/dt² = −μ p / |p|³ for six hours, or 3.4 revolutions.

        xₜ = f(xₜ₋₁) + qₜ,            qₜ ~ N(0, diag(0.1, 0.1, 1e-4, 1e-4)²)
        yₜ = atan2(p₂, p₁) + rₜ,      rₜ ~ N(0, 0.001²)
        x₀ ~ N((7000, 0, 0, 7.75), diag(20, 20, 0.05, 0.05)²)

    Between measurements, the density stretches into an arc along the orbit.
    """
    check_dtype(dtype)

    def covariance(position_std: float, velocity_std: float) -> Array:
        stds = jnp.array([position_std, position_std, velocity_std, velocity_std], dtype)
        return jnp.diag(stds**2)

    return StateSpaceModel(
        gaussian(jnp.array([7000, 0, 0, 7.75], dtype), covariance(20, 0.05)),
        Additive(_satellite_dynamics, covariance(0.1, 1e-4)),
        Additive(_satellite_sensor, jnp.full((1, 1), 1e-6, dtype), angles=(0,)),
    )
