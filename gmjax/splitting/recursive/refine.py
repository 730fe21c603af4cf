"""A mixture through a model function, split first wherever a line would fit badly."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._checks import checks
from ..._linalg import linalg as la
from ..._linalg.angles import wrap
from ..._linalg.factors import take
from ..._linalg.weights import normalize
from ..._xla.choices import remembered
from ...binding.step import AbstractStep
from ...binding.subspace import Frame, Subspace
from ...densities.components import Components
from ...propagation.joint import Joint, propagate, propagate_pairs
from ...propagation.rule import AbstractRule
from .rounds import Budget, pool_size
from .search import search
from .sites import Descendants, Sites

_STRAY = 0.01
"""The weight that may lie where the function is not defined. It is dropped, and counts as error."""


def workspace(num_roots: int, n: int, budget: Budget) -> int:
    """At least how many numbers the largest array of `refine` holds."""
    return max(5 * pool_size(num_roots, budget), budget.capacity * n * n)


def _with_noise(parents: Components, fn: AbstractStep) -> Components:
    """One root for each parent and term of the noise; it holds a noise that is not additive."""
    state, noise = parents.with_new_axis(), fn.noise
    state = state.replace(log_weights=state.log_weights + noise.log_weights[:, None])
    if not fn.additive:
        state = state.replace(
            means=la.join([state.means, noise.means[..., None]], 0),
            factors=la.block_diagonal(state.factors, noise.factors[..., None]),
        )
    return state.flatten()


def _noise_of(fn: AbstractStep, roots: Array) -> Components:
    (terms,) = fn.noise.batch_shape
    return fn.noise if terms == 1 else fn.noise.take(roots % terms)


class Pieces(NamedTuple):
    """What a mixture is to be split into.

    Attributes:
        error_estimate: What the lines overlook, and the weight that was thinned out or dropped.
        misfit: The squared Mahalanobis distance of the sighting, by posterior weights.
        defined: Whether the function is finite nearly everywhere.
    """

    fn: AbstractStep
    subspace: Subspace | None
    roots: Components
    frame: Frame | None
    leaves: Descendants
    error_estimate: Float[Array, ""]
    misfit: Float[Array, ""]
    defined: Bool[Array, ""]

    def first(self, count: int) -> "Pieces":
        return self._replace(leaves=jax.tree.map(lambda x: x[..., :count], self.leaves))

    def _placed(self) -> Components:
        leaves, frame, parents = self.leaves, self.frame, self.roots.take(self.leaves.roots)
        if frame is None:
            reach, factors = parents.factors, la.matmul(parents.factors, leaves.shrinks)
        else:
            reach = take(la.matmul(self.roots.factors, la.transpose(frame.basis)), leaves.roots)
            changes = leaves.shrinks - la.identity_like(leaves.shrinks)
            changes = la.matmul(changes, take(frame.basis, leaves.roots))
            factors = parents.factors + la.matmul(reach, changes)
        return parents.replace(
            log_weights=parents.log_weights + leaves.log_shares,
            means=wrap(parents.means + la.matvec(reach, leaves.offsets), parents.angles),
            factors=factors,
        )

    def fitted(self, rule: AbstractRule) -> Joint:
        """The pieces with their lines, as from `propagate`."""
        fn, children, (terms,) = self.fn, self._placed(), self.fn.noise.batch_shape
        if fn.sighting is None or fn.sighting.y is None:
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
            stacked = dataclasses.replace(fn, additive=True, source=silent)
            whole = propagate_pairs(rule, stacked, children, silent, self.subspace)
            state = children.replace(means=children.means[:d], factors=children.factors[:d])
            joint = Joint(state, whole.output, whole.angles)
        return checks.altered(joint, parents=self.leaves.roots // terms)


def refine(
    fn: AbstractStep,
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
    frame = None if subspace is None else subspace.frame(roots.means, roots.factors)
    noise = _noise_of(fn, jnp.arange(len(roots.log_weights))) if fn.additive else None
    sites, budget = (
        Sites.of(roots, frame, noise, d),
        budgets(roots.dimension if frame is None else len(frame.means)),
    )
    capacity = terms * max(budget.capacity, *parents.batch_shape)
    budget = budget._replace(capacity=capacity, batch=terms * budget.batch)
    sighting = None if fn.sighting is None or fn.sighting.y is None else fn.sighting
    fixed = lax.stop_gradient((sites, roots.log_weights, sighting, tolerance))
    found = search(fn if subspace is None else subspace.bent, *fixed, budget)
    leaves, error, misfit, stray = remembered(lax.stop_gradient(found))
    error, misfit = (error + stray).astype(roots.dtype), misfit.astype(roots.dtype)
    return Pieces(fn, subspace, roots, frame, leaves, error, misfit, stray < _STRAY)


def refined_fit(
    rule: AbstractRule,
    fn: AbstractStep,
    parents: Components,
    budgets: Callable[[int], Budget],
    tolerance: Float[Array, ""],
) -> tuple[Joint, Bool[Array, ""], Float[Array, ""]]:
    """The pieces with their lines, whether `fn` is defined on them, and the error estimate."""
    if fn.is_affine(parents.dimension):
        return propagate(rule, fn, parents), jnp.ones((), bool), jnp.zeros((), parents.dtype)
    pieces = refine(fn, parents, budgets, tolerance)
    return pieces.fitted(rule), pieces.defined, pieces.error_estimate
