"""Differences and means of vectors in which some coordinates are angles.

`angles` lists the coordinates that wrap at ±π. The coordinate axis comes first.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .linalg import append_axes


def angle_mask(angles: tuple[int, ...], x: Array) -> Array:
    """A mask that is True at the angular coordinates, shaped to broadcast against `x`."""
    is_angle = np.isin(np.arange(x.shape[0]), angles)
    return append_axes(jnp.asarray(is_angle), x.ndim)


def wrap(x: Float[Array, "d *b"], angles: tuple[int, ...]) -> Float[Array, "d *b"]:
    """Wrap the angular coordinates into [−π, π].

        x ← x − 2π ⌊x / 2π + ½⌋

    A value that is already inside is returned bit for bit.
    """
    if not angles:
        return x
    # Rounding with floor is several times faster than jnp.round on a CPU.
    revolutions = jnp.floor(lax.stop_gradient(x) * (0.5 / math.pi) + 0.5)
    return jnp.where(angle_mask(angles, x), x - 2 * math.pi * revolutions, x)


def mean_and_deviations(
    weights: Float[Array, " k"], points: Float[Array, "d k"], angles: tuple[int, ...]
) -> tuple[Float[Array, " d"], Float[Array, "d k"]]:
    """The weighted mean m of the points xᵢ, and their deviations xᵢ − m from it.

        δᵢ = wrap(xᵢ − c),   δ = Σ wᵢ δᵢ
        m = wrap(c + δ),     xᵢ − m = δᵢ − δ

    The weights sum to one. The reference c is the point of largest weight, which avoids
    cancellation far from the origin. For an angle, c is the circular mean
    atan2(Σ wᵢ sin xᵢ, Σ wᵢ cos xᵢ): the circle is cut opposite that, and the angle is then
    averaged like any other coordinate.
    """
    reference = lax.stop_gradient(points[:, jnp.argmax(weights)])
    if angles:
        index = np.array(angles)
        relative = lax.stop_gradient(points[index] - reference[index, None])
        mean_sine = jnp.sum(weights[None] * jnp.sin(relative), -1)
        mean_cosine = jnp.sum(weights[None] * jnp.cos(relative), -1)
        # Evenly spaced angles have no circular mean. The small term then favours the reference.
        shift = jnp.arctan2(mean_sine, mean_cosine + 1e-6)
        reference = reference.at[index].add(lax.stop_gradient(shift))
    differences = wrap(points - reference[:, None], angles)
    offset = jnp.sum(weights[None] * differences, -1)
    return wrap(reference + offset, angles), differences - offset[:, None]
