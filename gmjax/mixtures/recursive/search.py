"""Choosing the components into which a mixture is split. No derivative passes through this.

The roots are assessed, and split if need be. If the measurement is then improbable, the search is
repeated with scattered points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax import loops
from ..._jax.one_kernel import one_stage
from ..._numerics.factors import take
from ...models.bound_function import AbstractBoundFunction
from ...models.measurement import Measurement
from .assess import Assessment, assess
from .axes import choose_axes, curvature_matrices
from .probing import MAX_POINTS, Descendants, ProjectedComponents, chunks_for
from .rounds import Budget, Pool, Summary, split_in_rounds

_NIS_Z_THRESHOLD = 2.3
"""The z-score of the NIS that calls for scattered points. One measurement in 100 exceeds it."""


class SplitTolerance(NamedTuple):
    """The mean error above which a split begins, and that at which it may stop."""

    begin: Float[Array, ""]
    stop: Float[Array, ""]


def _choose(
    fn: AbstractBoundFunction,
    projected: ProjectedComponents,
    log_weights: Float[Array, " k"],
    measurement: Measurement | None,
    tolerance: SplitTolerance,
    budget: Budget,
    points: Array | int | None,
) -> tuple[Float[Array, "fields capacity"], Summary]:
    """Choose the components, with `points` scattered points over the whole mixture."""
    n, count = projected.means.shape
    dtype = projected.means.dtype

    def assessed(components: ProjectedComponents, log_weights: Array) -> Assessment:
        chunks = None if points is None else chunks_for(points, log_weights)
        return assess(components.local(fn), components, measurement, chunks)

    def assess_roots() -> tuple[Assessment, Pool, Summary]:
        slots = jnp.arange(count, dtype=jnp.int32)
        assessment = assessed(projected, log_weights)
        themselves = Descendants.unsplit(slots, jnp.zeros(count, dtype), n)
        pool = Pool.of(themselves, log_weights, assessment)
        return assessment, pool, pool.summary()

    at_roots, roots, summary = one_stage(assess_roots)

    def keep_roots() -> tuple[Array, Summary]:
        slots = jnp.arange(budget.capacity, dtype=jnp.int32)
        is_used = jnp.pad(log_weights > -jnp.inf, (0, budget.capacity - count))
        slots = jnp.where(is_used, slots, jnp.argmax(log_weights).astype(jnp.int32))
        log_fractions = jnp.where(is_used, jnp.zeros((), dtype), -jnp.inf)
        return Descendants.unsplit(slots, log_fractions, n).packed(), summary

    def enter(entries: Descendants) -> Pool:
        prior = take(log_weights, entries.roots) + entries.log_fractions
        return Pool.of(entries, prior, assessed(projected.narrowed(entries, fn.state_space), prior))

    def split() -> tuple[Array, Summary]:
        curvatures = None
        if n > 1:
            is_update = measurement is not None
            arguments = projected, at_roots, log_weights, is_update, points is not None
            curvatures = one_stage(lambda: curvature_matrices(projected.local(fn), *arguments))

        def axis_chooser(entries: Descendants, errors: Array) -> tuple[Array, Array]:
            if curvatures is None:
                return jnp.ones_like(entries.offsets), jnp.ones_like(errors)
            return choose_axes(entries, errors, curvatures, projected)

        pool, after = split_in_rounds(enter, axis_chooser, roots, summary, budget, tolerance.stop)
        chosen, dropped = pool.heaviest(budget.capacity, after.log_total)
        return chosen.packed(), after._replace(error=after.error + dropped)

    is_accurate = (summary.error <= tolerance.begin) & (summary.undefined_weight == 0)
    return loops.cond(is_accurate, keep_roots, split)


def search(
    fn: AbstractBoundFunction,
    projected: ProjectedComponents,
    log_weights: Float[Array, " k"],
    measurement: Measurement | None,
    tolerance: SplitTolerance,
    budget: Budget,
) -> tuple[Float[Array, "fields capacity"], Summary]:
    """Return the components, `packed`. A measurement directs the effort to the posterior."""

    def choose(points: Array | int | None) -> tuple[Array, Summary]:
        return _choose(fn, projected, log_weights, measurement, tolerance, budget, points)

    if measurement is None:
        return choose(budget.points or None)

    # A loop of one or two passes, so that the choice is compiled once.
    def is_unfinished(carry: tuple[Array, tuple[Array, Summary]]) -> Array:
        num_passes, (_, summary) = carry
        is_improbable = measurement.nis_z_score(summary.nis) > _NIS_Z_THRESHOLD
        return (num_passes == 0) | ((num_passes == 1) & is_improbable)

    n = len(projected.means)
    no_components = jnp.zeros((2 + n + n * n, budget.capacity), projected.means.dtype)
    blank = no_components, Summary(*jnp.zeros(4, jnp.float32))
    return loops.while_loop(
        is_unfinished,
        lambda carry: (carry[0] + 1, choose(carry[0] * MAX_POINTS)),
        (jnp.int32(0), blank),
    )[1]
