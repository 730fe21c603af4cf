"""A satellite that is seen by one angle every few revolutions."""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..densities.gaussian_mixture import gaussian
from ..models.forms import Additive
from ..models.state_space import StateSpaceModel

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
