"""How large each coordinate of a differential equation gets, so that no tolerance has units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._xla import loops
from .derivatives import linearize

_POWERS = 6
"""How many links of the drift a scale is passed along, as from a jerk to a position."""


class Scales(NamedTuple):
    """Rough sizes over one step.

    Attributes:
        sizes: Of each coordinate, or of what it is worked out from. They say what is rounding.
        units: What the noise adds to each coordinate; without any, a small share of its size.
        stiffness: The drift's fastest rate times the duration, or 1 if that is less.
    """

    sizes: Float[Array, " d"]
    units: Float[Array, " d"]
    stiffness: Float[Array, ""]


def scales_of(
    change: Callable[[Array], Array], points: Float[Array, "d n"], noise: Float[Array, " d"]
) -> Scales:
    """`change` is the drift times the duration, and `noise` the deviations that no drift leaves."""

    def finite(x: Array) -> Array:
        return lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0))

    def pushed(moves: Array, _: None) -> tuple[Array, Array]:
        return finite(jax.vmap(push, 1, 1)(moves[..., None])[..., 0]), jnp.abs(moves)

    rate, push = linearize(change, lax.stop_gradient(points[:, :1]))
    seeds = finite(jnp.stack([noise, jnp.max(jnp.abs(finite(points)), 1), rate[:, 0]], 1))
    # Uneven, or the drift of a difference would not notice them.
    uneven = jnp.asarray(1 + np.sin(np.arange(len(points)) ** 2 + 1.0) / 3, points.dtype)
    moves = loops.scan(pushed, seeds * uneven[:, None], length=_POWERS + 1)[1]
    powers = jnp.arange(_POWERS + 1, dtype=points.dtype)[:, None, None]
    early = jnp.where(moves[:-2] > 0, moves[:-2], jnp.nan)
    growth = jnp.nanmin((moves[-1:] / early) ** (1 / (_POWERS - powers[:-2])), 0)
    stiffness = jnp.maximum(jnp.max(finite(growth)), 1)
    spread, size, pace = jnp.max(moves / stiffness**powers, 0).T
    sizes = jnp.maximum(size, pace / jnp.sqrt(stiffness))
    units = jnp.where(spread > 0, spread / jnp.sqrt(stiffness), 1e-4 * sizes)
    return Scales(sizes, jnp.where(units > 0, units, 1), stiffness)
