"""Propagating a mixture through a model function, split first wherever linearising would be poor.

The roots are assessed, and split if need be. If the measurement is then improbable, the search is
repeated with scattered points.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float32

from ..._jax import checks, loops
from ..._jax.loops import save_choice
from ..._numerics import linalg as la
from ..._numerics.angles import wrap
from ..._numerics.factors import take
from ..._numerics.weights import normalize, uses_only_first
from ...densities.components import Components
from ...linearization.propagate import Joint, propagate, propagate_pairs
from ...linearization.rule import AbstractRule
from ...linearization.subspace import Projection, Subspace
from ...models.bound_function import AbstractBoundFunction
from ...models.measurement import Measurement
from .assess import Assessment, assess, choose_axes, guide_matrices
from .probing import MAX_POINTS, Descendants, ProjectedComponents, chunks_for
from .rounds import Budget, Pool, pool_size, split_in_rounds

_NIS_Z_THRESHOLD = 2.3
"""The z-score of the NIS that calls for scattered points. One measurement in 100 exceeds it."""

_NO_MERGE_FACTOR = 5
"""The multiple of the tolerance that is accepted to save a merge, which has its own error."""


class SplitChoice(NamedTuple):
    """The chosen components, their mean error and NIS, and the weight where `fn` is undefined."""

    components: Descendants
    error: Float32[Array, ""]
    nis: Float32[Array, ""]
    undefined_weight: Float32[Array, ""]


def _unsplit(slots: Array, log_fractions: Float[Array, " k"], n: int) -> Descendants:
    zeros = jnp.zeros((n, len(slots)), log_fractions.dtype)
    return Descendants(
        slots, log_fractions, zeros, jnp.eye(n, dtype=zeros.dtype)[..., None] + zeros[None]
    )


def _choose(
    fn: AbstractBoundFunction,
    projected: ProjectedComponents,
    log_weights: Float[Array, " k"],
    measurement: Measurement | None,
    tolerance: Float[Array, ""],
    budget: Budget,
    points: Array | int | None,
) -> SplitChoice:
    """Choose the components, with `points` scattered points over the whole mixture."""
    n, count = projected.means.shape
    dtype = projected.means.dtype

    def measure(components: ProjectedComponents, log_weights: Array) -> tuple[Assessment, Pool]:
        chunks = None if points is None else chunks_for(points, log_weights)
        assessment = assess(fn, components, measurement, chunks)
        return assessment, Pool.of(log_weights, assessment)

    at_roots, roots = measure(projected, log_weights)
    error, nis, undefined_weight = roots.summary()

    def keep_roots() -> SplitChoice:
        slots = jnp.arange(budget.capacity, dtype=jnp.int32)
        is_used = jnp.pad(log_weights > -jnp.inf, (0, budget.capacity - count))
        slots = jnp.where(is_used, slots, jnp.argmax(log_weights).astype(jnp.int32))
        log_fractions = jnp.where(is_used, jnp.zeros((), dtype), -jnp.inf)
        return SplitChoice(_unsplit(slots, log_fractions, n), error, nis, undefined_weight)

    def split() -> SplitChoice:
        guide = None
        if n > 1:
            guide = guide_matrices(fn, projected, at_roots, log_weights, points is not None)

        def axis_chooser(
            entries: Descendants, errors: Array, curvature: Array
        ) -> tuple[Array, Array]:
            if guide is None:
                return jnp.ones_like(entries.offsets), jnp.ones_like(errors)
            return choose_axes(entries, errors, curvature, guide, projected)

        def enter(entries: Descendants) -> Pool:
            entry_log_weights = take(log_weights, entries.roots) + entries.log_fractions
            assessment, new = measure(projected.narrowed(entries), entry_log_weights)
            return new.with_rows(entries, assessment)

        themselves = _unsplit(jnp.arange(count, dtype=jnp.int32), jnp.zeros(count, dtype), n)
        pool = split_in_rounds(
            enter, axis_chooser, roots.with_rows(themselves, at_roots), n, budget, tolerance
        )
        active, thinned = pool.active(budget.capacity, n)
        error, nis, undefined_weight = pool.summary()
        return SplitChoice(active, error + thinned, nis, undefined_weight)

    fits = budget.kept > 0 and uses_only_first(log_weights, budget.kept)
    allowed_error = jnp.where(fits, _NO_MERGE_FACTOR, 1) * tolerance
    is_accurate = (error <= allowed_error) & (undefined_weight == 0)
    return loops.cond(is_accurate, keep_roots, split)


def search(
    fn: AbstractBoundFunction,
    projected: ProjectedComponents,
    log_weights: Float[Array, " k"],
    measurement: Measurement | None,
    tolerance: Float[Array, ""],
    budget: Budget,
) -> SplitChoice:
    """Choose the components. With a measurement, the effort goes where the posterior is."""

    def choose(points: Array | int | None) -> SplitChoice:
        return _choose(fn, projected, log_weights, measurement, tolerance, budget, points)

    if measurement is None:
        return choose(budget.points or None)

    # A loop of one or two passes, so that the choice is compiled once.
    def unfinished(carry: tuple[Array, SplitChoice]) -> Array:
        num_passes, choice = carry
        is_improbable = measurement.nis_z_score(choice.nis) > _NIS_Z_THRESHOLD
        return (num_passes == 0) | ((num_passes == 1) & is_improbable)

    n = len(projected.means)
    zero = jnp.zeros((), jnp.float32)
    slots = jnp.zeros(budget.capacity, jnp.int32)
    blank = SplitChoice(_unsplit(slots, slots.astype(projected.means.dtype), n), zero, zero, zero)
    return loops.while_loop(
        unfinished,
        lambda carry: (carry[0] + 1, choose(carry[0] * MAX_POINTS)),
        (jnp.int32(0), blank),
    )[1]


_MAX_UNDEFINED_WEIGHT = 0.01
"""The weight that may lie where the function is not defined. It is dropped, and counts as error."""


def workspace(num_roots: int, n: int, budget: Budget) -> int:
    """Return a lower bound on the size of the largest array of `refine`."""
    return max(5 * pool_size(num_roots, budget), budget.capacity * n * n)


def _with_noise(parents: Components, fn: AbstractBoundFunction) -> Components:
    """Return a root for each parent and noise component, stacked on noise that is not additive."""
    state = parents.with_new_axis()
    noise = fn.noise
    state = state.replace(log_weights=state.log_weights + noise.log_weights[:, None])
    if not fn.additive:
        state = state.replace(
            means=la.concatenate([state.means, noise.means[..., None]], 0),
            factors=la.block_diagonal(state.factors, noise.factors[..., None]),
        )
    return state.flatten()


def _noise_of(fn: AbstractBoundFunction, roots: Array) -> Components:
    (num_noises,) = fn.noise.batch_shape
    return fn.noise if num_noises == 1 else fn.noise.take(roots % num_noises)


class Refinement(NamedTuple):
    """The components into which a mixture is to be split.

    Attributes:
        error_estimate: The linearisation error, plus the weight that was thinned out or dropped.
        nis: The normalised innovation squared, averaged with the posterior weights.
        defined: Whether the function is finite nearly everywhere.
    """

    fn: AbstractBoundFunction
    subspace: Subspace | None
    roots: Components
    projection: Projection | None
    components: Descendants
    error_estimate: Float[Array, ""]
    nis: Float[Array, ""]
    defined: Bool[Array, ""]

    def first(self, count: int) -> "Refinement":
        return self._replace(components=jax.tree.map(lambda x: x[..., :count], self.components))

    def _components(self) -> Components:
        """Return the components in the coordinates of the state."""
        descendants = self.components
        projection = self.projection
        parents = self.roots.take(descendants.roots)
        if projection is None:
            directions = parents.factors
            factors = la.matmul(parents.factors, descendants.shrinks)
        else:
            directions = take(
                la.matmul(self.roots.factors, la.transpose(projection.basis)), descendants.roots
            )
            changes = descendants.shrinks - la.identity_like(descendants.shrinks)
            changes = la.matmul(changes, take(projection.basis, descendants.roots))
            factors = parents.factors + la.matmul(directions, changes)
        return parents.replace(
            log_weights=parents.log_weights + descendants.log_fractions,
            means=wrap(parents.means + la.matvec(directions, descendants.offsets), parents.angles),
            factors=factors,
        )

    def linearized(self, rule: AbstractRule) -> Joint:
        """Return the components with their linearisations, as `propagate` does."""
        fn = self.fn
        children = self._components()
        (num_noises,) = fn.noise.batch_shape
        if fn.measurement is None or fn.measurement.y is None:
            children = children.replace(log_weights=normalize(children.log_weights)[0])
        if fn.additive:
            noise = _noise_of(fn, self.components.roots)
            joint = propagate_pairs(rule, fn, children, noise, self.subspace)
        else:
            d = children.dimension - fn.noise.dimension
            zeros = jnp.zeros((1, 1, 1), children.dtype)
            no_noise = Components(zeros[0, 0], zeros[0], zeros)
            stacked = dataclasses.replace(fn, additive=True, stored_noise=no_noise)
            stacked_joint = propagate_pairs(rule, stacked, children, no_noise, self.subspace)
            state = children.replace(means=children.means[:d], factors=children.factors[:d])
            joint = Joint(state, stacked_joint.output, stacked_joint.angles)
        return checks.altered(joint, parents=self.components.roots // num_noises)


def refine(
    fn: AbstractBoundFunction,
    parents: Components,
    budgets: Callable[[int], Budget],
    tolerance: Float[Array, ""],
) -> Refinement:
    """Choose how to split a flat mixture. With a measurement, effort goes where the posterior is.

    `budgets` is given the number of nonlinear directions. The capacity is for each component of
    the noise, and is raised to the number of parents if need be.
    """
    d = parents.dimension
    (num_noises,) = fn.noise.batch_shape
    roots = _with_noise(parents, fn)
    subspace = Subspace.of(fn, d)
    projection = None if subspace is None else subspace.project(roots.means, roots.factors)
    noise = _noise_of(fn, jnp.arange(len(roots.log_weights))) if fn.additive else None
    projected = ProjectedComponents.of(roots, projection, noise, d)
    budget = budgets(roots.dimension if projection is None else len(projection.means))
    capacity = num_noises * max(budget.capacity, *parents.batch_shape)
    budget = budget._replace(capacity=capacity, batch=num_noises * budget.batch)
    measurement = None if fn.measurement is None or fn.measurement.y is None else fn.measurement
    fixed = lax.stop_gradient((projected, roots.log_weights, measurement, tolerance))
    choice = search(fn if subspace is None else subspace.nonlinear_fn, *fixed, budget)
    chosen, error, nis, undefined_weight = save_choice(lax.stop_gradient(choice))
    error = (error + undefined_weight).astype(roots.dtype)
    nis = nis.astype(roots.dtype)
    return Refinement(
        fn,
        subspace,
        roots,
        projection,
        chosen,
        error,
        nis,
        undefined_weight < _MAX_UNDEFINED_WEIGHT,
    )


def refined_linearization(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    parents: Components,
    budgets: Callable[[int], Budget],
    tolerance: Float[Array, ""],
) -> tuple[Joint, Bool[Array, ""], Float[Array, ""]]:
    """Return the linearised components, whether `fn` is defined on them, and an error estimate."""
    if fn.is_affine(parents.dimension):
        return propagate(rule, fn, parents), jnp.ones((), bool), jnp.zeros((), parents.dtype)
    refinement = refine(fn, parents, budgets, tolerance)
    return refinement.linearized(rule), refinement.defined, refinement.error_estimate
