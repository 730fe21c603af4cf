"""The loop of a recursive split: in each round, the worst active components get new children.

A component is split along one axis into a row of evenly spaced children (`split_table`). The
`Pool` holds every component so far, in arrays of fixed size. The loop only chooses descendants,
relative to their roots, and no derivative passes through it.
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
from ..resampling import select_by_thinning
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


class Pool(NamedTuple):
    """Every component so far, appended in batches. An entry is active if it has not been split.

    Attributes:
        table: A row for each entry, so that a gather reads neighbouring numbers.
        log_weights: An active entry's log weight, given the measurement; −inf for the others.
        errors: log(1 + e), for the relative linearisation error e.
        nis: The normalised innovation squared.
        undefined_weights: The prior weight of an entry on which the function is not defined, and
            otherwise 0.
    """

    table: Float[Array, "size fields"]
    log_weights: Float32[Array, " size"]
    errors: Float32[Array, " size"]
    nis: Float32[Array, " size"]
    undefined_weights: Float32[Array, " size"]

    @staticmethod
    def of(log_weights: Float[Array, " k"], assessment: Assessment) -> "Pool":
        """Return entries without their rows in `table`."""
        scores = jnp.where(assessment.defined, jnp.fmax(assessment.log_likelihood, -1e30), -1e30)
        # Where the function is not defined, nothing says that the measurement is unlikely.
        scores = jnp.where(assessment.defined, scores, jnp.max(scores))
        scores = jnp.where(scores > -1e30, scores, 0)
        undefined_weights = jnp.where(assessment.defined, 0, jnp.exp(jnp.maximum(log_weights, -60)))
        columns = (
            log_weights + scores,
            jnp.log1p(assessment.error),
            jnp.fmin(assessment.nis, 1e9),
            undefined_weights,
        )
        table = jnp.zeros((len(scores), 0), scores.dtype)
        return Pool(table, *(x.astype(jnp.float32) for x in columns))

    def with_rows(self, entries: Descendants, assessment: Assessment) -> "Pool":
        heads = jnp.stack(
            [entries.roots.astype(assessment.error.dtype), entries.log_fractions, assessment.error]
        )
        curvature = jnp.where(assessment.defined[None, None], assessment.curvature, 0)
        matrices = (x.reshape(-1, x.shape[-1]) for x in (entries.shrinks, curvature))
        return self._replace(table=jnp.concatenate([heads, entries.offsets, *matrices]).T)

    def with_room(self, extra: int) -> "Pool":
        padded = jax.tree.map(lambda x: jnp.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), self)
        return padded._replace(
            log_weights=jnp.pad(self.log_weights, (0, extra), constant_values=-jnp.inf)
        )

    def append(self, start: Array, new: "Pool") -> "Pool":
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), self, new)

    def without(self, slots: Int[Array, " k"]) -> "Pool":
        """Make these entries inactive. Slots past the end are ignored."""
        return self._replace(log_weights=self.log_weights.at[slots].set(-jnp.inf, mode="drop"))

    def read(
        self, slots: Int[Array, " k"], n: int
    ) -> tuple[Descendants, Float[Array, " k"], Float[Array, "n n k"]]:
        """Return some entries, their errors, and their curvature matrices."""
        fields = jnp.split(self.table[slots].T, [3, 3 + n, 3 + n + n * n])
        (roots, log_fractions, errors), offsets, shrinks, curvature = fields
        entries = Descendants(
            roots.astype(jnp.int32), log_fractions, offsets, shrinks.reshape(n, n, -1)
        )
        return entries, errors, curvature.reshape(n, n, -1)

    def weights(self) -> tuple[Float32[Array, " size"], Float32[Array, " size"]]:
        """Return the active entries' weights, and roughly their logarithms."""
        shifted = self.log_weights - jnp.max(self.log_weights)
        weights = jnp.where(shifted < -60, 0, jnp.exp(jnp.maximum(shifted, -60)))
        total = jnp.sum(weights)
        return la.divide(weights, total), shifted - fast_log(total)

    def summary(self) -> tuple[Float32[Array, ""], Float32[Array, ""], Float32[Array, ""]]:
        """Return the active entries' mean error, mean NIS, and weight where not defined."""
        weights = jnp.where(self.undefined_weights == 0, self.weights()[0], 0)
        undefined_weight = jnp.sum(
            jnp.where(self.log_weights > -jnp.inf, self.undefined_weights, 0)
        )
        return jnp.sum(weights * self.errors), jnp.sum(weights * self.nis), undefined_weight

    def active(self, capacity: int, n: int) -> tuple[Descendants, Float32[Array, ""]]:
        """Return the active entries on which the function is defined, used slots first.

        If there are too many, the lightest are thinned out. Their weight is returned too.
        """
        weights, _ = self.weights()
        usable = (self.log_weights > -jnp.inf) & (self.undefined_weights == 0)
        slots, used, inclusion = select_by_thinning(weights, usable, capacity, 256)
        active = self.read(slots, n)[0]
        log_corrections = -jnp.log(take(inclusion, slots).astype(self.table.dtype))
        log_fractions = jnp.where(used, active.log_fractions + log_corrections, -jnp.inf)
        active = active._replace(log_fractions=log_fractions)
        return active, jnp.sum(jnp.where(usable & (inclusion < 1), weights, 0))


_WEIGHT_POWER = 0.7
"""Below 1, because a light component far out can distort the covariance, or grow into a mode."""

_POOR_ERROR = 0.2
"""The log(1 + e) above which a linearisation counts as poor."""

_MIN_CHILDREN = 5
"""The shortest row that is worth its slots."""


class Budget(NamedTuple):
    """What a split may spend.

    Attributes:
        capacity: The most components that it returns.
        batch: The children of one round.
        rounds: The most rounds.
        overlaps: Of adjacent children (see `split_table`), where their parent's linearisation is
            good and where it is poor. Narrow children resolve more, but their density ripples.
        negligible: The log weight below which a component takes none of the capacity.
        kept: The slots that the components are merged into straight away, if they are.
        points: The scattered points, where there is no measurement whose NIS could call for them.
    """

    capacity: int
    batch: int
    rounds: int
    overlaps: tuple[float, float]
    negligible: float = -math.inf
    kept: int = 0
    points: int = 0


AxisChooser = Callable[[Descendants, Array, Array], tuple[Float[Array, "n k"], Float[Array, " k"]]]
"""Maps entries from `Pool.read` to their axes, and the fraction of the error along those."""


class _RoundPlan(NamedTuple):
    """The components to split, worst first, with their axes, child counts and running total."""

    slots: Int[Array, " k"]
    parents: Descendants
    axes: Float[Array, "n k"]
    counts: Int[Array, " k"]
    ends: Int[Array, " k"]


def _room(log_weights: Float[Array, " size"], budget: Budget) -> Int[Array, ""]:
    """Return the capacity that is still free."""
    return budget.capacity - jnp.sum(log_weights > budget.negligible, dtype=jnp.int32)


def _plan(
    pool: Pool, axis_chooser: AxisChooser, n: int, budget: Budget, tolerance: Float[Array, ""]
) -> _RoundPlan:
    """Choose which components to split in this round, and into how many children."""
    weights, log_weights = pool.weights()
    # Coarse levels, so that mirrored components tie whatever the rounding.
    scores = jnp.maximum(_WEIGHT_POWER * log_weights + fast_log(pool.errors), -200)
    scores = (8 * scores).astype(jnp.int32).astype(jnp.float32) / 8
    scores, slots = top_k(scores, budget.batch // _MIN_CHILDREN)
    entries = pool.read(slots, n)
    room = _room(log_weights, budget)
    axes, fractions = axis_chooser(*entries)
    # More children along one axis are of no use once the others hold most of the error, unless
    # there is room to split those as finely. Splitting once into many components needs fewer than
    # splitting repeatedly along the same axis.
    fractions = jnp.nan_to_num(fractions).astype(jnp.float32)
    useful = 8 * lax.rsqrt(jnp.sqrt(jnp.maximum(1 - fractions, 1e-9)))
    affordable = jnp.exp(fractions * fast_log(room.astype(jnp.float32) * take(weights, slots)))
    most = jnp.minimum(jnp.maximum(useful, affordable), min(MAX_CHILDREN, budget.batch))
    lowest = jnp.maximum(fast_log(tolerance) - 6, -60)

    def counts_at(level: Array) -> Array:
        # The error of a smooth function falls with the fourth power of the standard deviation.
        excess = la.append_axes(scores, level.ndim) - jnp.maximum(level, lowest)
        wanted = jnp.minimum(_MIN_CHILDREN * jnp.exp(excess / 4), la.append_axes(most, level.ndim))
        return jnp.where(excess >= 0, jnp.minimum(wanted.astype(jnp.int32), longest), 0)

    longest = jnp.maximum(room + 1, _MIN_CHILDREN)
    # The highest level at which the components above it fill the batch.
    levels = scores[0] - jnp.arange(32, dtype=jnp.float32) / 2
    is_short = jnp.sum(counts_at(levels[None]), 0) < jnp.minimum(budget.batch, room)
    counts = counts_at(scores[:1] - jnp.sum(is_short, dtype=jnp.float32) / 2)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    fits = (ends <= budget.batch) & (ends - 1 - jnp.arange(len(ends), dtype=jnp.int32) <= room)
    return _RoundPlan(slots, entries[0], axes, jnp.where(fits, counts, 0), ends)


def _children(pool: Pool, plan: _RoundPlan, budget: Budget) -> Descendants:
    """Return one batch of children, as planned."""
    starts = jnp.zeros(budget.batch, jnp.int32).at[plan.ends].add(1, mode="drop")
    owners = jnp.minimum(jnp.cumsum(starts, dtype=jnp.int32), len(plan.slots) - 1)
    kinds = (take(pool.errors, plan.slots) > _POOR_ERROR).astype(jnp.int32)
    kinds, counts, ends = take(jnp.stack([kinds, plan.counts, plan.ends]), owners)
    positions = jnp.arange(budget.batch, dtype=jnp.int32) - ends + counts
    used = (positions >= 0) & (positions < counts)
    table = np.stack([split_table(overlap) for overlap in budget.overlaps], 1)
    entries = jnp.where(used, (kinds * (MAX_CHILDREN + 1) + counts) * MAX_CHILDREN + positions, 0)
    shifts, log_fractions, stds = take(jnp.asarray(table.reshape(3, -1), pool.table.dtype), entries)
    parent, axes = jax.tree.map(lambda x: take(x, owners), (plan.parents, plan.axes))
    directions = la.matvec(parent.shrinks, axes)
    return Descendants(
        parent.roots,
        jnp.where(used, parent.log_fractions + log_fractions, -jnp.inf),
        parent.offsets + directions * shifts[None],
        parent.shrinks - (directions * (1 - stds)[None])[:, None] * axes[None],
    )


def pool_size(num_roots: int, budget: Budget) -> int:
    return num_roots + budget.rounds * budget.batch


def split_in_rounds(
    enter: Callable[[Descendants], Pool],
    axis_chooser: AxisChooser,
    roots: Pool,
    n: int,
    budget: Budget,
    tolerance: Float[Array, ""],
) -> Pool:
    """Split roots of dimension n until the error is within the tolerance or the budget is spent."""
    count = len(roots.log_weights)
    size = pool_size(count, budget)

    # The plan is made at the top of the loop, so that it is compiled once.
    def one_round(carry: tuple[Pool, Array, Array]) -> tuple[Pool, Array, Array]:
        pool, start, _ = carry
        plan = _plan(pool, axis_chooser, n, budget, tolerance)
        new = enter(_children(pool, plan, budget))
        pool = pool.without(jnp.where(plan.counts > 0, plan.slots, size)).append(start, new)
        weights, log_weights = pool.weights()
        unfinished = (plan.counts[0] > 0) & (_room(log_weights, budget) >= _MIN_CHILDREN - 1)
        unfinished &= jnp.sum(weights * pool.errors) > tolerance
        return pool, start + budget.batch, unfinished

    start = roots.with_room(size - count), jnp.int32(count), jnp.ones((), bool)
    return loops.while_loop(lambda carry: carry[2] & (carry[1] < size), one_round, start)[0]
