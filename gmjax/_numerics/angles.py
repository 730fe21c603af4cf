"""Coordinates that wrap at ±π. The coordinate axis comes first unless stated."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .linalg import append_axes


def angle_mask(angles: tuple[int, ...], x: Array) -> Array:
    return append_axes(jnp.asarray(np.isin(np.arange(x.shape[0]), angles)), x.ndim)


def wrap(x: Float[Array, "d *b"], angles: tuple[int, ...]) -> Float[Array, "d *b"]:
    """Bring the listed coordinates into [−π, π]. Values already there keep every bit."""
    if not angles:
        return x
    # Rounding with floor is several times faster than jnp.round on a CPU.
    turns = jnp.floor(lax.stop_gradient(x) * (0.5 / math.pi) + 0.5)
    return jnp.where(angle_mask(angles, x), x - 2 * math.pi * turns, x)


def mean_and_deviations(
    weights: Float[Array, " k"], points: Float[Array, "d k"], angles: tuple[int, ...]
) -> tuple[Float[Array, " d"], Float[Array, "d k"]]:
    """The weighted mean of points, and their deviations from it.

    Angles are cut opposite their circular mean, and then averaged like any other coordinate.
    """
    # Averaging deviations from one of the points keeps digits far from the origin.
    origin = lax.stop_gradient(points[:, jnp.argmax(weights)])
    if angles:
        index = np.array(angles)
        turned = lax.stop_gradient(points[index] - origin[index, None])
        shift = jnp.arctan2(
            jnp.sum(weights[None] * jnp.sin(turned), -1),
            jnp.sum(weights[None] * jnp.cos(turned), -1) + 1e-6,
        )
        origin = origin.at[index].add(lax.stop_gradient(shift))
    deviations = wrap(points - origin[:, None], angles)
    offset = jnp.sum(weights[None] * deviations, -1)
    return wrap(origin + offset, angles), deviations - offset[:, None]
