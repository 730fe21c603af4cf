"""The few detections that each track may have made.

A long scan is sorted along one coordinate, and each track reads only the stretch around it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._jax.fusion import top_k
from .._jax.loops import save_choice
from .._numerics import linalg as la
from .._numerics.angles import angle_mask, wrap
from .._numerics.factors import take
from ..densities.components import Components

_REACH = 8.0
"""Half a stretch, in standard deviations."""

_AT_ONCE = 32
"""A scan of up to twice this length is read whole."""


class Candidates(NamedTuple):
    """For each of n tracks, its k likeliest detections.

    Attributes:
        runner_up: The likelihood of the best one left out, over that of the last one kept.
    """

    detections: Int[Array, "k n"]
    is_used: Bool[Array, "k n"]
    runner_up: Float[Array, " n"]


def _scores(expected: Components, ys: Float[Array, "m c #n"], is_used: Array) -> Array:
    """The log-likelihood under the best term of the noise, with a row for each track."""
    lower = la.without_zero_pivots(expected.factors)[:, :, :, None]
    misses = wrap(ys[:, None] - expected.means[:, :, None], expected.angles)
    scores = la.log_normal(lower, la.solve_lower(lower, misses[:, None])[:, 0])
    scores = jnp.max(expected.log_weights[:, None] + scores, 0).astype(jnp.float32)
    return jnp.where(is_used, jnp.maximum(scores, -1e30), -jnp.inf).T


def _stretches(
    expected: Components, ys: Float[Array, "m j"], present: Bool[Array, " j"], is_live: Array
) -> tuple[Int[Array, " j"], Int[Array, " n"], Int[Array, " n"]]:
    """The detections in order, and where each track's stretch begins and how long it is."""
    middles, count = expected.means[:, 0], jnp.sum(present, dtype=jnp.int32)
    aside = jnp.abs(wrap(expected.means - middles[:, None], expected.angles))
    reach = jnp.max(aside + _REACH * jnp.sqrt(la.total(expected.factors**2, 1)), 1)
    ys = wrap(ys, expected.angles)
    spread = jnp.std(ys, 1, where=present[None] | (count == 0))
    axis = jnp.argmax(spread / jnp.sum(jnp.where(is_live[None], reach, 0), 1).clip(1e-30))
    keys = jnp.where(present, ys[axis], jnp.inf)
    keys, order = lax.sort_key_val(keys, jnp.arange(len(keys), dtype=jnp.int32))
    low, high = (wrap(middles + side * reach, expected.angles)[axis] for side in (-1, 1))
    first, last = jnp.searchsorted(keys, low), jnp.searchsorted(keys, high, side="right")
    # A stretch of angles may run over the end, and go on from the beginning.
    lengths = last - first + jnp.where(high < low, count, 0)
    is_whole = angle_mask(expected.angles, spread)[axis] & (reach[axis] >= math.pi)
    return order, first, jnp.where(is_live, jnp.where(is_whole, count, lengths), 0)


def _swept(
    expected: Components, ys: Array, present: Array, is_live: Array, size: int
) -> tuple[Float[Array, "n size"], Int[Array, "n size"]]:
    order, first, lengths = _stretches(expected, ys, present, is_live)
    count = jnp.maximum(jnp.sum(present, dtype=jnp.int32), 1)

    def read_on(carry: tuple) -> tuple:
        done, scores, chosen = carry
        places = done + jnp.arange(_AT_ONCE, dtype=jnp.int32)[:, None]
        new = take(order, (first[None] + places) % count)
        found = _scores(expected, take(ys, new), places < lengths[None])
        scores, best = top_k(jnp.concatenate([scores, found], 1), size)
        chosen = jnp.take_along_axis(jnp.concatenate([chosen, new.T], 1), best, 1, mode="clip")
        return done + _AT_ONCE, scores, chosen

    shape = len(first), size
    start = jnp.int32(0), jnp.full(shape, -jnp.inf, jnp.float32), jnp.zeros(shape, jnp.int32)
    return loops.while_loop(lambda carry: carry[0] < jnp.max(lengths), read_on, start)[1:]


def gate(
    expected: Components, ys: Float[Array, "m j"], present: Bool[Array, " j"], size: int
) -> Candidates:
    """`expected` is each track's detection under each term of the noise, with its weight."""
    expected, ys = lax.stop_gradient((expected, ys))
    is_live, count = jnp.any(expected.log_weights > -jnp.inf, 0), len(present)
    is_used = present[:, None] & is_live[None]
    if count <= size:
        everyone = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32)[:, None], is_used.shape)
        return Candidates(everyone, is_used, jnp.zeros(len(is_live), ys.dtype))
    if count <= 2 * _AT_ONCE:
        scores, chosen = top_k(_scores(expected, ys[:, :, None], is_used), size + 1)
    else:
        scores, chosen = _swept(expected, ys, present, is_live, size + 1)
    is_used = -jnp.inf < scores.T
    ratios = jnp.exp(scores[:, -1] - jnp.where(is_used[-2], scores[:, -2], 0))
    return save_choice(Candidates(chosen.T[:-1], is_used[:-1], ratios.astype(ys.dtype)))
