"""The loop that decides how to split: in each round, the worst leaves share a batch of children.

It only chooses descendants, as places relative to their roots. No derivative passes through it.
"""

import functools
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
from .assess import Assessment
from .pool import Descendants, Pool
from .rows import LONGEST, rows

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
    """

    capacity: int
    batch: int
    rounds: int
    overlaps: tuple[float, float]
    negligible: float = -math.inf


class _Plan(NamedTuple):
    """The leaves to split, worst first; their numbers of children; and the running sum of those."""

    parents: Int[Array, " k"]
    counts: Int[Array, " k"]
    ends: Int[Array, " k"]


def _plan(pool: Pool, budget: Budget, tolerance: Float[Array, ""]) -> _Plan:
    weights, log_weights = pool.weights()
    # Coarse levels, so that mirrored leaves tie whatever the rounding.
    scores = jnp.maximum(_WEIGHT_POWER * log_weights + rough_log(pool.errors), -200)
    scores = (8 * scores).astype(jnp.int32).astype(jnp.float32) / 8
    scores, parents = top_k(scores, budget.batch // _FEWEST)
    room = budget.capacity - jnp.sum(log_weights > budget.negligible, dtype=jnp.int32)
    # More children along one axis are of no use once the others hold most of the error, unless
    # there is room to split those as finely: one long row is far thriftier than rows of rows.
    shares = jnp.nan_to_num(pool.axis_shares(parents)).astype(jnp.float32)
    useful = 8 * lax.rsqrt(jnp.sqrt(jnp.maximum(1 - shares, 1e-9)))
    affordable = jnp.exp(shares * rough_log(room.astype(jnp.float32) * take(weights, parents)))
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
    is_needed = jnp.sum(weights * pool.errors) > tolerance
    return _Plan(parents, jnp.where(fits & is_needed, counts, 0), ends)


def _children(pool: Pool, plan: _Plan, n: int, budget: Budget) -> Descendants:
    starts = jnp.zeros(budget.batch, jnp.int32).at[plan.ends].add(1, mode="drop")
    owners = jnp.minimum(jnp.cumsum(starts, dtype=jnp.int32), len(plan.parents) - 1)
    parents, counts, ends = take(jnp.stack(plan), owners)
    places = jnp.arange(budget.batch, dtype=jnp.int32) - ends + counts
    used = (places >= 0) & (places < counts)
    table = np.stack([rows(overlap) for overlap in budget.overlaps], 1)
    kinds = (take(pool.errors, parents) > _ROUGH).astype(jnp.int32)
    entries = jnp.where(used, (kinds * (LONGEST + 1) + counts) * LONGEST + places, 0)
    shifts, log_shares, widths = take(jnp.asarray(table.reshape(3, -1), pool.table.dtype), entries)
    parent, axes = pool.read(parents, n)
    reach = la.matvec(parent.shrinks, axes)
    return Descendants(
        parent.roots,
        jnp.where(used, parent.log_shares + log_shares, -jnp.inf),
        parent.offsets + reach * shifts[None],
        parent.shrinks - (reach * (1 - widths)[None])[:, None] * axes[None],
    )


def pool_size(num_roots: int, budget: Budget) -> int:
    return (-(-num_roots // budget.batch) + budget.rounds) * budget.batch


def split_in_rounds(
    assess: Callable[[Descendants], Assessment],
    log_weights: Float[Array, " roots"],
    n: int,
    budget: Budget,
    tolerance: Float[Array, ""],
) -> Pool:
    """Split roots of dimension n until the error is within the tolerance or the budget is spent."""
    (count,), dtype, batch = log_weights.shape, log_weights.dtype, budget.batch
    size, slots = pool_size(count, budget), jnp.arange(batch, dtype=jnp.int32)
    last_root = jnp.max(jnp.where(log_weights > -jnp.inf, jnp.arange(count, dtype=jnp.int32), 0))

    # The roots pass through the same loop as their children, so that `assess` is compiled once.
    def one_round(carry: tuple[Pool, Array, _Plan]) -> tuple[Pool, Array, _Plan]:
        pool, start, plan = carry
        roots = Descendants(
            jnp.minimum(start + slots, count - 1),
            jnp.where(start + slots < count, jnp.zeros((), dtype), -jnp.inf),
            jnp.zeros((n, 1), dtype),
            jnp.eye(n, dtype=dtype)[:, :, None],
        )
        are_roots, children = start <= last_root, _children(pool, plan, n, budget)
        new = jax.tree.map(functools.partial(jnp.where, are_roots), roots, children)
        pool = pool.without(jnp.where((plan.counts > 0) & ~are_roots, plan.parents, size))
        pool = pool.append(start, new, take(log_weights, new.roots) + new.log_shares, assess(new))
        return pool, start + batch, _plan(pool, budget, tolerance)

    def goes_on(carry: tuple[Pool, Array, _Plan]) -> Array:
        _, start, plan = carry
        return (start <= last_root) | ((plan.counts[0] > 0) & (start < size))

    nothing = _Plan(*[jnp.zeros(batch // _FEWEST, jnp.int32)] * 3)
    return loops.while_loop(
        goes_on, one_round, (Pool.empty(size, n, dtype), jnp.int32(0), nothing)
    )[0]
