"""Choosing the pieces: measure the roots, split them if need be, and look again on a surprise.

A mixture through a model function, split first wherever a line would fit badly.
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
from .assess import Assessment, assess, choose_axes, guides
from .probing import MOST, Descendants, Sites, chunks_for
from .rounds import Budget, Pool, pool_size, split_in_rounds

_SURPRISING = 2.3
"""The surprise that calls for a closer look. One sighting in a hundred has it by chance."""

_RELUCTANCE = 5
"""The multiple of the tolerance that is borne to save a merge, which has its own error."""


class Choice(NamedTuple):
    """The leaves; their mean error and misfit; and the weight where the function is not defined."""

    leaves: Descendants
    error: Float32[Array, ""]
    misfit: Float32[Array, ""]
    stray: Float32[Array, ""]


def _unsplit(slots: Array, log_shares: Float[Array, " k"], n: int) -> Descendants:
    zeros = jnp.zeros((n, len(slots)), log_shares.dtype)
    return Descendants(
        slots, log_shares, zeros, jnp.eye(n, dtype=zeros.dtype)[..., None] + zeros[None]
    )


def _choose(
    fn: AbstractBoundFunction,
    sites: Sites,
    log_weights: Float[Array, " k"],
    measurement: Measurement | None,
    tolerance: Float[Array, ""],
    budget: Budget,
    points: Array | int | None,
) -> Choice:
    """`points` are for a closer look, over the whole mixture."""
    (n, count), dtype = sites.means.shape, sites.means.dtype

    def measure(own: Sites, log_weights: Array) -> tuple[Assessment, Pool]:
        chunks = None if points is None else chunks_for(points, log_weights)
        found = assess(fn, own, measurement, chunks)
        return found, Pool.of(log_weights, found)

    at_roots, roots = measure(sites, log_weights)
    error, misfit, stray = roots.summary()

    def as_they_are() -> Choice:
        slots = jnp.arange(budget.capacity, dtype=jnp.int32)
        is_used = jnp.pad(log_weights > -jnp.inf, (0, budget.capacity - count))
        slots = jnp.where(is_used, slots, jnp.argmax(log_weights).astype(jnp.int32))
        log_shares = jnp.where(is_used, jnp.zeros((), dtype), -jnp.inf)
        return Choice(_unsplit(slots, log_shares, n), error, misfit, stray)

    def split() -> Choice:
        guide = guides(fn, sites, at_roots, log_weights, points is not None) if n > 1 else None

        def aim(entries: Descendants, errors: Array, bending: Array) -> tuple[Array, Array]:
            if guide is None:
                return jnp.ones_like(entries.offsets), jnp.ones_like(errors)
            return choose_axes(entries, errors, bending, guide, sites)

        def enter(entries: Descendants) -> Pool:
            shares = take(log_weights, entries.roots) + entries.log_shares
            found, new = measure(sites.narrowed(entries), shares)
            return new.with_rows(entries, found)

        themselves = _unsplit(jnp.arange(count, dtype=jnp.int32), jnp.zeros(count, dtype), n)
        pool = split_in_rounds(
            enter, aim, roots.with_rows(themselves, at_roots), n, budget, tolerance
        )
        (leaves, thinned), (error, misfit, stray) = pool.leaves(budget.capacity, n), pool.summary()
        return Choice(leaves, error + thinned, misfit, stray)

    fits = budget.kept > 0 and uses_only_first(log_weights, budget.kept)
    return loops.cond(
        (error <= jnp.where(fits, _RELUCTANCE, 1) * tolerance) & (stray == 0), as_they_are, split
    )


def search(
    fn: AbstractBoundFunction,
    sites: Sites,
    log_weights: Float[Array, " k"],
    measurement: Measurement | None,
    tolerance: Float[Array, ""],
    budget: Budget,
) -> Choice:
    """With a sighting, the effort goes where it points."""

    def choose(points: Array | int | None) -> Choice:
        return _choose(fn, sites, log_weights, measurement, tolerance, budget, points)

    if measurement is None:
        return choose(budget.points or None)

    # A loop of one or two turns, so that the choice is compiled once.
    def goes_on(carry: tuple[Array, Choice]) -> Array:
        turn, found = carry
        return (turn == 0) | ((turn == 1) & (measurement.nis_z_score(found.misfit) > _SURPRISING))

    (n, _), zero = sites.means.shape, jnp.zeros((), jnp.float32)
    slots = jnp.zeros(budget.capacity, jnp.int32)
    blank = Choice(_unsplit(slots, slots.astype(sites.means.dtype), n), zero, zero, zero)
    return loops.while_loop(
        goes_on, lambda carry: (carry[0] + 1, choose(carry[0] * MOST)), (jnp.int32(0), blank)
    )[1]


_STRAY = 0.01
"""The weight that may lie where the function is not defined. It is dropped, and counts as error."""


def workspace(num_roots: int, n: int, budget: Budget) -> int:
    """At least how many numbers the largest array of `refine` holds."""
    return max(5 * pool_size(num_roots, budget), budget.capacity * n * n)


def _with_noise(parents: Components, fn: AbstractBoundFunction) -> Components:
    """One root for each parent and term of the noise; it holds a noise that is not additive."""
    state, noise = parents.with_new_axis(), fn.noise
    state = state.replace(log_weights=state.log_weights + noise.log_weights[:, None])
    if not fn.additive:
        state = state.replace(
            means=la.concatenate([state.means, noise.means[..., None]], 0),
            factors=la.block_diagonal(state.factors, noise.factors[..., None]),
        )
    return state.flatten()


def _noise_of(fn: AbstractBoundFunction, roots: Array) -> Components:
    (terms,) = fn.noise.batch_shape
    return fn.noise if terms == 1 else fn.noise.take(roots % terms)


class Pieces(NamedTuple):
    """What a mixture is to be split into.

    Attributes:
        error_estimate: What the lines overlook, and the weight that was thinned out or dropped.
        misfit: The squared Mahalanobis distance of the sighting, by posterior weights.
        defined: Whether the function is finite nearly everywhere.
    """

    fn: AbstractBoundFunction
    subspace: Subspace | None
    roots: Components
    project: Projection | None
    leaves: Descendants
    error_estimate: Float[Array, ""]
    misfit: Float[Array, ""]
    defined: Bool[Array, ""]

    def first(self, count: int) -> "Pieces":
        return self._replace(leaves=jax.tree.map(lambda x: x[..., :count], self.leaves))

    def _placed(self) -> Components:
        leaves, projection, parents = self.leaves, self.project, self.roots.take(self.leaves.roots)
        if projection is None:
            reach, factors = parents.factors, la.matmul(parents.factors, leaves.shrinks)
        else:
            reach = take(
                la.matmul(self.roots.factors, la.transpose(projection.basis)), leaves.roots
            )
            changes = leaves.shrinks - la.identity_like(leaves.shrinks)
            changes = la.matmul(changes, take(projection.basis, leaves.roots))
            factors = parents.factors + la.matmul(reach, changes)
        return parents.replace(
            log_weights=parents.log_weights + leaves.log_shares,
            means=wrap(parents.means + la.matvec(reach, leaves.offsets), parents.angles),
            factors=factors,
        )

    def fitted(self, rule: AbstractRule) -> Joint:
        """The pieces with their lines, as from `propagate`."""
        fn, children, (terms,) = self.fn, self._placed(), self.fn.noise.batch_shape
        if fn.measurement is None or fn.measurement.y is None:
            children = children.replace(log_weights=normalize(children.log_weights)[0])
        if fn.additive:
            noise = _noise_of(fn, self.leaves.roots)
            joint = propagate_pairs(rule, fn, children, noise, self.subspace)
        else:
            d, nothing = (
                children.dimension - fn.noise.dimension,
                jnp.zeros((1, 1, 1), children.dtype),
            )
            silent = Components(nothing[0, 0], nothing[0], nothing)
            stacked = dataclasses.replace(fn, additive=True, stored_noise=silent)
            whole = propagate_pairs(rule, stacked, children, silent, self.subspace)
            state = children.replace(means=children.means[:d], factors=children.factors[:d])
            joint = Joint(state, whole.output, whole.angles)
        return checks.altered(joint, parents=self.leaves.roots // terms)


def refine(
    fn: AbstractBoundFunction,
    parents: Components,
    budgets: Callable[[int], Budget],
    tolerance: Float[Array, ""],
) -> Pieces:
    """For a flat mixture. With a sighting, the effort goes where it points.

    `budgets` is given the number of directions that bend. The capacity is for each term of the
    noise, and is raised to the number of parents if need be.
    """
    d, (terms,) = parents.dimension, fn.noise.batch_shape
    roots, subspace = _with_noise(parents, fn), Subspace.of(fn, d)
    projection = None if subspace is None else subspace.project(roots.means, roots.factors)
    noise = _noise_of(fn, jnp.arange(len(roots.log_weights))) if fn.additive else None
    sites, budget = (
        Sites.of(roots, projection, noise, d),
        budgets(roots.dimension if projection is None else len(projection.means)),
    )
    capacity = terms * max(budget.capacity, *parents.batch_shape)
    budget = budget._replace(capacity=capacity, batch=terms * budget.batch)
    measurement = None if fn.measurement is None or fn.measurement.y is None else fn.measurement
    fixed = lax.stop_gradient((sites, roots.log_weights, measurement, tolerance))
    found = search(fn if subspace is None else subspace.nonlinear_fn, *fixed, budget)
    leaves, error, misfit, stray = save_choice(lax.stop_gradient(found))
    error, misfit = (error + stray).astype(roots.dtype), misfit.astype(roots.dtype)
    return Pieces(fn, subspace, roots, projection, leaves, error, misfit, stray < _STRAY)


def refined_linearization(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    parents: Components,
    budgets: Callable[[int], Budget],
    tolerance: Float[Array, ""],
) -> tuple[Joint, Bool[Array, ""], Float[Array, ""]]:
    """The pieces with their lines, whether `fn` is defined on them, and the error estimate."""
    if fn.is_affine(parents.dimension):
        return propagate(rule, fn, parents), jnp.ones((), bool), jnp.zeros((), parents.dtype)
    pieces = refine(fn, parents, budgets, tolerance)
    return pieces.fitted(rule), pieces.defined, pieces.error_estimate
