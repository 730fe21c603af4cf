"""Telling a plateau of f from a boundary, by its values far along each flat coordinate.

Where a variance is too small to matter, or a probability too near 1, the gradient vanishes or is
only rounding error. So it cannot show whether f falls further inside. The search here is a
heuristic: on each side of the point, it bisects for the distance at which f begins to change.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._jax.loops import select
from .evaluation import Coordinates, Evaluate, Evaluation, rounding_error

_RESOLUTION = 0.3
"""Of the bisection, in the logarithm of a parameter or of a distance."""

_CLEAR_RISE = 0.1
"""A side is closed if f rises by this much there. Otherwise the data allow its very end."""


class Plateaus(NamedTuple):
    """What the search found.

    Attributes:
        best: The lowest point.
        coordinates: With a larger scale for each free coordinate that was flat only at its own.
        has_changed: Whether either of these is new.
        is_on_boundary: Whether a constrained coordinate is closed on just one side.
    """

    best: Evaluation
    coordinates: Coordinates
    has_changed: Bool[Array, ""]
    is_on_boundary: Bool[Array, " p"]


def search_plateaus(
    objective: Evaluate,
    center: Evaluation,
    is_flat: Bool[Array, " p"],
    coordinates: Coordinates,
    least_change: Float[Array, ""],
    least_slope: Float[Array, ""],
) -> Plateaus:
    """Search both sides of each flat coordinate in turn.

    A change of f below `least_change` counts as none. But a constrained coordinate also moves to
    where f falls with `least_slope`, since the fall may be much larger once the others follow.
    """
    p = len(center.point)
    flat_indices = jnp.argsort(~is_flat)
    scales = coordinates.scales(center.point)
    noise = least_change + rounding_error(center.value)

    def search_next(carry: tuple) -> tuple:
        count, best, edges, is_closed = carry
        i = flat_indices[count // 2]
        side = count % 2
        direction = jnp.where(jnp.arange(p) == i, 1 - 2 * side, 0).astype(scales.dtype)

        def offset(t: Array) -> Array:
            length = jnp.where(coordinates.is_constrained[i], t, scales[i] * jnp.expm1(t))
            return jnp.where(direction == 0, 0, length * direction)

        def along(t: Array) -> tuple[Evaluation, Array]:
            trial = objective(best.point + offset(t))
            is_falling = trial.gradient @ direction < -least_slope
            return trial, is_falling & coordinates.is_constrained[i]

        found = _bisect(along, best, noise)
        edges = edges.at[i].max(jnp.abs(offset(found.far)[i]))
        return count + 1, found.lowest, edges, is_closed.at[i, side].set(found.is_closed)

    initial = (jnp.int32(0), center, jnp.zeros_like(scales), jnp.zeros((p, 2), bool))
    _, best, edges, is_closed = loops.while_loop(
        lambda carry: carry[0] < 2 * jnp.sum(is_flat), search_next, initial
    )
    is_too_small = ~coordinates.is_constrained & jnp.all(is_closed, 1) & (edges > scales)
    typical = jnp.where(is_too_small, 10 * edges, coordinates.typical)
    return Plateaus(
        best=best,
        coordinates=coordinates._replace(typical=typical),
        has_changed=jnp.any(best.point != center.point) | jnp.any(is_too_small),
        is_on_boundary=coordinates.is_constrained & (is_closed[:, 0] != is_closed[:, 1]),
    )


class _Bracket(NamedTuple):
    """f is unchanged at t = `near`. At `far` it has changed or failed, if it has anywhere."""

    near: Float[Array, ""]
    far: Float[Array, ""]
    lowest: Evaluation
    is_closed: Bool[Array, ""]
    num_trials: Int[Array, ""]


def _bisect(along: Callable, center: Evaluation, noise: Float[Array, ""]) -> _Bracket:
    """Where f first differs from the centre's, for t up to where exp(t) would overflow.

    `along(t)` returns the evaluation at t, and whether f is falling there.
    """
    dtype = center.value.dtype

    def halve(state: _Bracket) -> _Bracket:
        t = jnp.where(state.num_trials == 0, state.far, (state.near + state.far) / 2)
        trial, is_falling = along(t)
        change = trial.value - center.value
        is_unchanged = (jnp.abs(change) <= noise) & ~is_falling
        is_lowest = (change < -noise) & (trial.value < state.lowest.value)
        is_lowest |= is_falling & (change <= noise) & (state.lowest.value == center.value)
        is_lowest &= trial.is_finite()
        return _Bracket(
            near=jnp.where(is_unchanged, t, state.near),
            far=jnp.where(is_unchanged, state.far, t),
            lowest=select(is_lowest, trial, state.lowest),
            is_closed=state.is_closed | (change > _CLEAR_RISE + noise),
            num_trials=state.num_trials + 1,
        )

    reach = jnp.asarray(math.log(jnp.finfo(dtype).max) - 1, dtype)
    initial = _Bracket(jnp.zeros((), dtype), reach, center, jnp.bool(False), jnp.int32(0))
    return loops.while_loop(lambda state: state.far - state.near > _RESOLUTION, halve, initial)
