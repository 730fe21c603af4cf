"""The loop that decides how to split: in each round, the worst leaves share a batch of children.

It only chooses descendants, as places relative to their roots. No derivative passes through it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._linalg import linalg as la
from ..._linalg.factors import take
from ..._linalg.weights import rough_log
from ..._xla import loops
from ..._xla.fusion import top_k
from .pool import Pool
from .rows import LONGEST, rows
from .sites import Descendants

_WEIGHT_POWER = 0.7
"""Below 1, because a light leaf far out can spoil the spread, or be tomorrow's mode."""

_ROUGH = 0.2
"""The log(1 + e) above which a line does not nearly fit."""

_FEWEST = 5
"""The shortest row that is worth its slots."""


class Budget(NamedTuple):
    """What a split may spend.

    Attributes:
        capacity: The most leaves that it returns.
        batch: The children of one round.
        rounds: The most rounds.
        overlaps: Of neighbouring children (see `rows`), where a line nearly fits their parent and
            where it does not. Narrow children resolve more, but their density ripples.
        negligible: The log weight below which a leaf claims none of the capacity.
        kept: The slots that the leaves are merged into straight away, if they are.
        points: For a closer look where there is no sighting, and so no surprise to call for one.
    """

    capacity: int
    batch: int
    rounds: int
    overlaps: tuple[float, float]
    negligible: float = -math.inf
    kept: int = 0
    points: int = 0


Aim = Callable[[Descendants, Array, Array], tuple[Float[Array, "n k"], Float[Array, " k"]]]
"""From entries as `Pool.read` gives them, to their axes and the share of the error along those."""


class _Plan(NamedTuple):
    """The leaves to split, worst first; their axes; their numbers of children; and its sum."""

    slots: Int[Array, " k"]
    parents: Descendants
    axes: Float[Array, "n k"]
    counts: Int[Array, " k"]
    ends: Int[Array, " k"]


def _room(log_weights: Float[Array, " size"], budget: Budget) -> Int[Array, ""]:
    return budget.capacity - jnp.sum(log_weights > budget.negligible, dtype=jnp.int32)


def _plan(pool: Pool, aim: Aim, n: int, budget: Budget, tolerance: Float[Array, ""]) -> _Plan:
    weights, log_weights = pool.weights()
    # Coarse levels, so that mirrored leaves tie whatever the rounding.
    scores = jnp.maximum(_WEIGHT_POWER * log_weights + rough_log(pool.errors), -200)
    scores = (8 * scores).astype(jnp.int32).astype(jnp.float32) / 8
    scores, slots = top_k(scores, budget.batch // _FEWEST)
    entries, room = pool.read(slots, n), _room(log_weights, budget)
    axes, shares = aim(*entries)
    # More children along one axis are of no use once the others hold most of the error, unless
    # there is room to split those as finely: one long row is far thriftier than rows of rows.
    shares = jnp.nan_to_num(shares).astype(jnp.float32)
    useful = 8 * lax.rsqrt(jnp.sqrt(jnp.maximum(1 - shares, 1e-9)))
    affordable = jnp.exp(shares * rough_log(room.astype(jnp.float32) * take(weights, slots)))
    most = jnp.minimum(jnp.maximum(useful, affordable), min(LONGEST, budget.batch))
    lowest = jnp.maximum(rough_log(tolerance) - 6, -60)

    def counts_at(level: Array) -> Array:
        # The error of a smooth function falls with the fourth power of the width.
        excess = la.lift(scores, level.ndim) - jnp.maximum(level, lowest)
        wanted = jnp.minimum(_FEWEST * jnp.exp(excess / 4), la.lift(most, level.ndim))
        return jnp.where(excess >= 0, jnp.minimum(wanted.astype(jnp.int32), longest), 0)

    longest = jnp.maximum(room + 1, _FEWEST)
    # The highest level at which the leaves above it fill the batch.
    levels = scores[0] - jnp.arange(32, dtype=jnp.float32) / 2
    is_short = jnp.sum(counts_at(levels[None]), 0) < jnp.minimum(budget.batch, room)
    counts = counts_at(scores[:1] - jnp.sum(is_short, dtype=jnp.float32) / 2)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    fits = (ends <= budget.batch) & (ends - 1 - jnp.arange(len(ends), dtype=jnp.int32) <= room)
    return _Plan(slots, entries[0], axes, jnp.where(fits, counts, 0), ends)


def _children(pool: Pool, plan: _Plan, budget: Budget) -> Descendants:
    starts = jnp.zeros(budget.batch, jnp.int32).at[plan.ends].add(1, mode="drop")
    owners = jnp.minimum(jnp.cumsum(starts, dtype=jnp.int32), len(plan.slots) - 1)
    kinds = (take(pool.errors, plan.slots) > _ROUGH).astype(jnp.int32)
    kinds, counts, ends = take(jnp.stack([kinds, plan.counts, plan.ends]), owners)
    places = jnp.arange(budget.batch, dtype=jnp.int32) - ends + counts
    used = (places >= 0) & (places < counts)
    table = np.stack([rows(overlap) for overlap in budget.overlaps], 1)
    entries = jnp.where(used, (kinds * (LONGEST + 1) + counts) * LONGEST + places, 0)
    shifts, log_shares, widths = take(jnp.asarray(table.reshape(3, -1), pool.table.dtype), entries)
    parent, axes = jax.tree.map(lambda x: take(x, owners), (plan.parents, plan.axes))
    reach = la.matvec(parent.shrinks, axes)
    return Descendants(
        parent.roots,
        jnp.where(used, parent.log_shares + log_shares, -jnp.inf),
        parent.offsets + reach * shifts[None],
        parent.shrinks - (reach * (1 - widths)[None])[:, None] * axes[None],
    )


def pool_size(num_roots: int, budget: Budget) -> int:
    return num_roots + budget.rounds * budget.batch


def split_in_rounds(
    enter: Callable[[Descendants], Pool],
    aim: Aim,
    roots: Pool,
    n: int,
    budget: Budget,
    tolerance: Float[Array, ""],
) -> Pool:
    """Split roots of dimension n until the error is within the tolerance or the budget is spent."""
    count, size = len(roots.ranks), pool_size(len(roots.ranks), budget)

    # The plan is made at the top of the loop, so that it is compiled once.
    def one_round(carry: tuple[Pool, Array, Array]) -> tuple[Pool, Array, Array]:
        pool, start, _ = carry
        plan = _plan(pool, aim, n, budget, tolerance)
        new = enter(_children(pool, plan, budget))
        pool = pool.without(jnp.where(plan.counts > 0, plan.slots, size)).append(start, new)
        weights, log_weights = pool.weights()
        goes_on = (plan.counts[0] > 0) & (_room(log_weights, budget) >= _FEWEST - 1)
        goes_on &= jnp.sum(weights * pool.errors) > tolerance
        return pool, start + budget.batch, goes_on

    start = roots.with_room(size - count), jnp.int32(count), jnp.ones((), bool)
    return loops.while_loop(lambda carry: carry[2] & (carry[1] < size), one_round, start)[0]
