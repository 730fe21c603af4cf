"""A standard normal density in one dimension, as a row of narrower ones.

Every component that a recursive split has looked at, in arrays of fixed size.

The loop that decides how to split: in each round, the worst leaves share a batch of children.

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
from jaxtyping import Array, Float, Float32, Int

from ..._jax import loops
from ..._jax.fusion import top_k
from ..._numerics import linalg as la
from ..._numerics.factors import take
from ..._numerics.weights import fast_log
from ..resampling import survivors
from .assess import Assessment
from .probing import Descendants

LONGEST = 64


@functools.cache
def rows(overlap: float) -> Float[np.ndarray, "3 count slot"]:
    """The means, log weights and widths of a row of each length, with mean 0 and variance 1.

    The means are evenly spaced, and `overlap` is the width over the spacing in a row of seven. The
    density then ripples by 2 exp(−2 π² overlap²). Longer rows are smoother and reach further.
    """
    table = np.zeros((3, LONGEST + 1, LONGEST))
    table[2] = 1
    for count in range(3, LONGEST + 1):
        means = np.linspace(-1, 1, count) * (2.8 + 1.15 * math.log((count - 1) / 6))
        width = min(overlap + 0.05 * math.log(count / 7), 0.65) * (means[1] - means[0])
        weights = np.exp(-(means**2) / 2)
        weights /= weights.sum()
        scale = math.sqrt(weights @ means**2 + width**2)
        table[:, count, :count] = means / scale, np.log(weights), np.full(count, width / scale)
    return table


class Pool(NamedTuple):
    """Entries are appended in batches. A leaf is an entry that has not been split.

    Attributes:
        table: A row for each entry, so that a gather reads neighbouring numbers.
        ranks: A leaf's log weight, given the sighting; −inf for every other entry.
        errors: log(1 + e).
        misfits: See `Assessment`.
        strays: The prior weight of an entry on which the function is not defined, and otherwise 0.
    """

    table: Float[Array, "size fields"]
    ranks: Float32[Array, " size"]
    errors: Float32[Array, " size"]
    misfits: Float32[Array, " size"]
    strays: Float32[Array, " size"]

    @staticmethod
    def of(log_weights: Float[Array, " k"], found: Assessment) -> "Pool":
        """Entries without their rows in `table`."""
        scores = jnp.where(found.defined, jnp.fmax(found.log_likelihood, -1e30), -1e30)
        # Where the function is not defined, nothing says that the sighting is unlikely.
        scores = jnp.where(found.defined, scores, jnp.max(scores))
        scores = jnp.where(scores > -1e30, scores, 0)
        strays = jnp.where(found.defined, 0, jnp.exp(jnp.maximum(log_weights, -60)))
        columns = log_weights + scores, jnp.log1p(found.error), jnp.fmin(found.misfit, 1e9), strays
        table = jnp.zeros((len(scores), 0), scores.dtype)
        return Pool(table, *(x.astype(jnp.float32) for x in columns))

    def with_rows(self, entries: Descendants, found: Assessment) -> "Pool":
        heads = jnp.stack(
            [entries.roots.astype(found.error.dtype), entries.log_shares, found.error]
        )
        bending = jnp.where(found.defined[None, None], found.bending, 0)
        matrices = (x.reshape(-1, x.shape[-1]) for x in (entries.shrinks, bending))
        return self._replace(table=jnp.concatenate([heads, entries.offsets, *matrices]).T)

    def with_room(self, extra: int) -> "Pool":
        padded = jax.tree.map(lambda x: jnp.pad(x, [(0, extra), (0, 0)][: x.ndim]), self)
        return padded._replace(ranks=jnp.pad(self.ranks, (0, extra), constant_values=-jnp.inf))

    def append(self, start: Array, new: "Pool") -> "Pool":
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), self, new)

    def without(self, slots: Int[Array, " k"]) -> "Pool":
        """These entries are leaves no more. Slots past the end are ignored."""
        return self._replace(ranks=self.ranks.at[slots].set(-jnp.inf, mode="drop"))

    def read(
        self, slots: Int[Array, " k"], n: int
    ) -> tuple[Descendants, Float[Array, " k"], Float[Array, "n n k"]]:
        """Some entries, their errors, and their matrices of bending."""
        fields = jnp.split(self.table[slots].T, [3, 3 + n, 3 + n + n * n])
        (roots, log_shares, errors), offsets, shrinks, bending = fields
        entries = Descendants(
            roots.astype(jnp.int32), log_shares, offsets, shrinks.reshape(n, n, -1)
        )
        return entries, errors, bending.reshape(n, n, -1)

    def weights(self) -> tuple[Float32[Array, " size"], Float32[Array, " size"]]:
        """The leaves' weights, and roughly their logarithms."""
        shifted = self.ranks - jnp.max(self.ranks)
        weights = jnp.where(shifted < -60, 0, jnp.exp(jnp.maximum(shifted, -60)))
        total = jnp.sum(weights)
        return la.divide(weights, total), shifted - fast_log(total)

    def summary(self) -> tuple[Float32[Array, ""], Float32[Array, ""], Float32[Array, ""]]:
        """The leaves' mean error and misfit, and their stray weight."""
        weights = jnp.where(self.strays == 0, self.weights()[0], 0)
        stray = jnp.sum(jnp.where(self.ranks > -jnp.inf, self.strays, 0))
        return jnp.sum(weights * self.errors), jnp.sum(weights * self.misfits), stray

    def leaves(self, capacity: int, n: int) -> tuple[Descendants, Float32[Array, ""]]:
        """The leaves but for the strays, used slots first.

        If there are too many, the lightest are thinned out. Their weight is returned too.
        """
        weights, usable = self.weights()[0], (self.ranks > -jnp.inf) & (self.strays == 0)
        slots, used, chances = survivors(weights, usable, capacity, 256)
        leaves = self.read(slots, n)[0]
        boosts = -jnp.log(take(chances, slots).astype(self.table.dtype))
        leaves = leaves._replace(log_shares=jnp.where(used, leaves.log_shares + boosts, -jnp.inf))
        return leaves, jnp.sum(jnp.where(usable & (chances < 1), weights, 0))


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
    scores = jnp.maximum(_WEIGHT_POWER * log_weights + fast_log(pool.errors), -200)
    scores = (8 * scores).astype(jnp.int32).astype(jnp.float32) / 8
    scores, slots = top_k(scores, budget.batch // _FEWEST)
    entries, room = pool.read(slots, n), _room(log_weights, budget)
    axes, shares = aim(*entries)
    # More children along one axis are of no use once the others hold most of the error, unless
    # there is room to split those as finely: one long row is far thriftier than rows of rows.
    shares = jnp.nan_to_num(shares).astype(jnp.float32)
    useful = 8 * lax.rsqrt(jnp.sqrt(jnp.maximum(1 - shares, 1e-9)))
    affordable = jnp.exp(shares * fast_log(room.astype(jnp.float32) * take(weights, slots)))
    most = jnp.minimum(jnp.maximum(useful, affordable), min(LONGEST, budget.batch))
    lowest = jnp.maximum(fast_log(tolerance) - 6, -60)

    def counts_at(level: Array) -> Array:
        # The error of a smooth function falls with the fourth power of the width.
        excess = la.append_axes(scores, level.ndim) - jnp.maximum(level, lowest)
        wanted = jnp.minimum(_FEWEST * jnp.exp(excess / 4), la.append_axes(most, level.ndim))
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
