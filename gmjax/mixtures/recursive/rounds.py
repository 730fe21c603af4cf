"""The loop of a recursive split: in each round, the worst active components get new children.

A component is split along one axis into a row of evenly spaced children (`split_table`). The
`Pool` holds every component so far, in arrays of fixed size. The loop only chooses descendants,
relative to their roots, and no derivative passes through it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, Int

from ..._jax import loops
from ..._jax.fusion import largest, sums_in_one_pass, top_k
from ..._jax.one_kernel import one_stage
from ..._numerics import linalg as la
from ..._numerics.factors import take
from ..._numerics.weights import fast_log
from .assess import Assessment
from .probing import Descendants

MAX_CHILDREN = 64
"""The most children in one row."""


@functools.cache
def split_table(overlap: float) -> Float[np.ndarray, "3 count slot"]:
    """Tabulate splits of N(0, 1) into a row of each length: means, log weights, deviations.

    Each row has mean 0 and variance 1. Its means are evenly spaced, and `overlap` is the standard
    deviation over the spacing in a row of seven. The density then ripples by 2 exp(−2 π² overlap²).
    Longer rows are smoother and reach further.
    """
    table = np.zeros((3, MAX_CHILDREN + 1, MAX_CHILDREN))
    table[2] = 1
    for count in range(3, MAX_CHILDREN + 1):
        means = np.linspace(-1, 1, count) * (2.8 + 1.15 * math.log((count - 1) / 6))
        std = min(overlap + 0.05 * math.log(count / 7), 0.65) * (means[1] - means[0])
        weights = np.exp(-(means**2) / 2)
        weights /= weights.sum()
        scale = math.sqrt(weights @ means**2 + std**2)
        table[:, count, :count] = means / scale, np.log(weights), np.full(count, std / scale)
    return table


class Budget(NamedTuple):
    """What a split may spend.

    Attributes:
        capacity: The most components that it returns.
        batch: The children of one round.
        rounds: The most rounds.
        overlaps: Of adjacent children (see `split_table`), where their parent's linearisation is
            good and where it is poor. Narrow children resolve more, but their density ripples.
        negligible: The log weight below which a component takes none of the capacity.
        points: The scattered points, where there is no measurement whose NIS could call for them.
    """

    capacity: int
    batch: int
    rounds: int
    overlaps: tuple[float, float]
    negligible: float = -math.inf
    points: int = 0


class Summary(NamedTuple):
    """Sums over the active components.

    Attributes:
        log_total: The logarithm of their weight.
        error: The weighted mean of log(1 + e).
        nis: The weighted mean of the normalised innovation squared.
        undefined_weight: The prior weight of those on which the function is not defined.
    """

    log_total: Float32[Array, ""]
    error: Float32[Array, ""]
    nis: Float32[Array, ""]
    undefined_weight: Float32[Array, ""]


class Pool(NamedTuple):
    """Every component so far, appended in batches. An entry is active if it has not been split.

    Attributes:
        table: A row of `Descendants.packed` for each entry.
        log_weights: An active entry's log weight, given the measurement; −inf for the others.
        measures: For each entry, log(1 + e), for the relative linearisation error e; the NIS; and
            its prior weight if the function is not defined on it, or else 0.
    """

    table: Float[Array, "size fields"]
    log_weights: Float32[Array, " size"]
    measures: Float32[Array, "3 size"]

    @staticmethod
    def of(entries: Descendants, log_weights: Float[Array, " k"], assessment: Assessment) -> "Pool":
        """Return the pool of these entries, which have these prior weights."""
        scores = jnp.where(assessment.defined, jnp.fmax(assessment.log_likelihood, -1e30), -1e30)
        # Where the function is not defined, nothing says that the measurement is unlikely.
        scores = jnp.where(assessment.defined, scores, largest(scores))
        scores = jnp.where(scores > -1e30, scores, 0)
        undefined_weights = jnp.where(assessment.defined, 0, jnp.exp(jnp.maximum(log_weights, -60)))
        measures = [jnp.log1p(assessment.error), jnp.fmin(assessment.nis, 1e9), undefined_weights]
        return Pool(
            entries.packed().T,
            (log_weights + scores).astype(jnp.float32),
            jnp.stack(measures).astype(jnp.float32),
        )

    def with_room(self, extra: int) -> "Pool":
        return Pool(
            jnp.pad(self.table, [(0, extra), (0, 0)]),
            jnp.pad(self.log_weights, (0, extra), constant_values=-jnp.inf),
            jnp.pad(self.measures, [(0, 0), (0, extra)]),
        )

    def replaced(self, slots: Int[Array, " k"], start: Int[Array, ""], new: "Pool") -> "Pool":
        """Deactivate these entries, and write `new` at `start`. Slots out of range are ignored."""
        log_weights = self.log_weights.at[slots].set(-jnp.inf, mode="drop")
        return Pool(
            lax.dynamic_update_slice_in_dim(self.table, new.table, start, 0),
            lax.dynamic_update_slice_in_dim(log_weights, new.log_weights, start, 0),
            lax.dynamic_update_slice_in_dim(self.measures, new.measures, start, 1),
        )

    def read(self, slots: Int[Array, " k"]) -> Descendants:
        return Descendants.unpacked(self.table.at[slots].get(mode="promise_in_bounds").T)

    def summary(self) -> Summary:
        errors, nis, undefined_weights = self.measures
        top = largest(self.log_weights)
        shifted = self.log_weights - top
        weights = jnp.where(shifted < -60, 0, jnp.exp(jnp.maximum(shifted, -60)))
        usable = jnp.where(undefined_weights == 0, weights, 0)
        undefined_weights = jnp.where(self.log_weights > -jnp.inf, undefined_weights, 0)
        total, *sums = sums_in_one_pass(weights, usable * errors, usable * nis, undefined_weights)
        return Summary(top + jnp.log(total), sums[0] / total, sums[1] / total, sums[2])

    def heaviest(self, count: int, log_total: Float32[Array, ""]) -> tuple[Descendants, Array]:
        """Return the heaviest active entries on which `fn` is defined, and the others' weight."""
        log_weights = jnp.where(self.measures[2] == 0, self.log_weights - log_total, -jnp.inf)
        levels, slots = top_k(_in_levels(log_weights), count)
        is_used = levels > -jnp.inf
        entries = self.read(jnp.where(is_used, slots, slots[0]))
        log_fractions = jnp.where(is_used, entries.log_fractions, -jnp.inf)
        dropped = jnp.where(_in_levels(log_weights) < levels[-1], jnp.exp(log_weights), 0)
        return entries._replace(log_fractions=log_fractions), sums_in_one_pass(dropped)[0]


def _in_levels(logarithms: Float32[Array, " k"]) -> Float32[Array, " k"]:
    """Round to eighths, so that rounding errors seldom change an order."""
    return jnp.round(8 * logarithms) / 8


_MIN_CHILDREN = 5
"""The shortest row that is worth its slots."""

_WEIGHT_POWER = 0.7
"""Below 1, because a light component far out can distort the covariance, or grow into a mode."""

_POOR_ERROR = 0.2
"""The log(1 + e) above which a linearisation counts as poor."""

_SCORE_RANGE = 6
"""How far a component's log score may lie below the tolerance, or the top score, and be split."""

_ISOTROPIC_CHILDREN = 11
"""The longest row along an axis that has little of the error. The others need the slots too."""

AxisChooser = Callable[[Descendants, Array], tuple[Float[Array, "n k"], Float[Array, " k"]]]
"""Maps components and their errors to their axes, and the fraction of the error along those."""


def _child_counts(
    scores: Float32[Array, " k"],
    fractions: Float[Array, " k"],
    room: Int[Array, ""],
    budget: Budget,
    tolerance: Array,
) -> tuple[Int[Array, " k"], Int[Array, " k"]]:
    """Return how many children each component gets, and their running total.

    `scores` are the logarithms of s = w^0.7 log(1 + e), in falling order. The error of a smooth
    function falls with the fourth power of the standard deviation. So at a level λ, a component
    with s ≥ λ gets 5 (s / λ)^¼ children. The level is the highest that fills the batch.
    `fractions` say how much of each one's error lies along its axis.
    """
    lowest = jnp.maximum(jnp.minimum(fast_log(tolerance), scores[0]) - _SCORE_RANGE, -60)
    longest = jnp.clip(room + 1, _MIN_CHILDREN, min(MAX_CHILDREN, budget.batch))

    # More children along one axis are of no use once the others hold most of the error.
    fractions = fractions.astype(jnp.float32)
    useful = _ISOTROPIC_CHILDREN * lax.rsqrt(jnp.sqrt(jnp.fmax(1 - fractions, 1e-9)))
    # A fraction under a half means that several other axes need the slots.
    useful = jnp.clip(useful * jnp.fmin(2 * fractions, 1), _MIN_CHILDREN, MAX_CHILDREN)

    def counts_at(level: Array) -> Array:
        excess = la.append_axes(scores, level.ndim) - jnp.maximum(level, lowest)
        wanted = _MIN_CHILDREN * jnp.exp(excess / 4)
        wanted = jnp.minimum(wanted, la.append_axes(useful, level.ndim))
        return jnp.where(excess >= 0, jnp.minimum(wanted.astype(jnp.int32), longest), 0)

    levels = scores[0] - jnp.arange(32, dtype=jnp.float32) / 2
    is_short = jnp.sum(counts_at(levels[None]), 0) < jnp.minimum(budget.batch, room)
    counts = counts_at(scores[:1] - jnp.sum(is_short, dtype=jnp.float32) / 2)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    fits = (ends <= budget.batch) & (ends - 1 - jnp.arange(len(ends), dtype=jnp.int32) <= room)
    return jnp.where(fits, counts, 0), ends


def _children(
    parents: Descendants,
    axes: Float[Array, "n k"],
    is_poor: Bool[Array, " k"],
    counts: Int[Array, " k"],
    ends: Int[Array, " k"],
    budget: Budget,
) -> Descendants:
    """Return one batch of children. Those of parent i end at the slot `ends[i]`."""
    slots = jnp.arange(budget.batch, dtype=jnp.int32)
    owners = jnp.minimum(jnp.searchsorted(ends, slots, side="right"), len(ends) - 1)
    counts = take(counts, owners)
    positions = slots - take(ends, owners) + counts
    is_used = (positions >= 0) & (positions < counts)
    table = np.stack([split_table(overlap) for overlap in budget.overlaps], 1)
    rows = take(is_poor, owners).astype(jnp.int32) * (MAX_CHILDREN + 1) + counts
    entries = jnp.where(is_used, rows * MAX_CHILDREN + positions, 0)
    shifts, log_fractions, stds = take(jnp.asarray(table.reshape(3, -1), axes.dtype), entries)
    parent = Descendants.unpacked(take(parents.packed(), owners))
    axes = take(axes, owners)
    directions = la.matvec(parent.shrinks, axes)
    return Descendants(
        parent.roots,
        jnp.where(is_used, parent.log_fractions + log_fractions, -jnp.inf),
        parent.offsets + directions * shifts[None],
        parent.shrinks - (directions * (1 - stds)[None])[:, None] * axes[None],
    )


def pool_size(num_roots: int, budget: Budget) -> int:
    return num_roots + budget.rounds * budget.batch


class _Progress(NamedTuple):
    """The pool, its first free slot, the capacity that is left, and whether to go on."""

    pool: Pool
    summary: Summary
    end: Int[Array, ""]
    room: Int[Array, ""]
    is_unfinished: Bool[Array, ""]


def split_in_rounds(
    enter: Callable[[Descendants], Pool],
    axis_chooser: AxisChooser,
    roots: Pool,
    summary: Summary,
    budget: Budget,
    tolerance: Float[Array, ""],
) -> tuple[Pool, Summary]:
    """Split at least once, and then until the error is within the tolerance or the budget spent."""
    count = len(roots.log_weights)
    size = pool_size(count, budget)

    def room_in(pool: Pool, summary: Summary) -> Int[Array, ""]:
        counts = (pool.log_weights - summary.log_total > budget.negligible).astype(jnp.int32)
        return budget.capacity - sums_in_one_pass(counts)[0]

    def next_batch(now: _Progress, scores: Array, slots: Array) -> tuple[Pool, Int[Array, " k"]]:
        parents = now.pool.read(slots)
        errors, _, undefined_weights = take(now.pool.measures, slots)
        # Nothing says in which direction the edge of the function's domain lies.
        raw_errors = jnp.where(undefined_weights == 0, jnp.expm1(errors), jnp.inf)
        axes, fractions = axis_chooser(parents, raw_errors)
        counts, ends = _child_counts(scores, fractions, now.room, budget, tolerance)
        children = _children(parents, axes, errors > _POOR_ERROR, counts, ends, budget)
        return enter(children), counts

    def progress(pool: Pool, end: Int[Array, ""], has_split: Bool[Array, ""]) -> _Progress:
        summary = pool.summary()
        room = room_in(pool, summary)
        can_go_on = has_split & (room >= _MIN_CHILDREN - 1) & (end < size)
        is_poor = (summary.error > tolerance) | (summary.undefined_weight > tolerance)
        return _Progress(pool, summary, end, room, can_go_on & is_poor)

    def one_round(now: _Progress) -> _Progress:
        log_weights = now.pool.log_weights - now.summary.log_total
        scores = _WEIGHT_POWER * log_weights + fast_log(now.pool.measures[0])
        scores, slots = top_k(_in_levels(jnp.maximum(scores, -200)), budget.batch // _MIN_CHILDREN)
        children, counts = one_stage(lambda: next_batch(now, scores, slots))
        pool = now.pool.replaced(jnp.where(counts > 0, slots, size), now.end, children)
        return progress(pool, now.end + budget.batch, counts[0] > 0)

    start = _Progress(
        roots.with_room(size - count),
        summary,
        jnp.int32(count),
        room_in(roots, summary),
        jnp.ones((), bool),
    )
    last = loops.while_loop(lambda now: now.is_unfinished, one_round, start)
    return last.pool, last.summary
