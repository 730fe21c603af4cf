"""Propagating a mixture through a model function, split first where linearising would be poor."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax import checks
from ..._jax.loops import save_choice
from ..._jax.one_kernel import one_stage
from ..._numerics import linalg as la
from ..._numerics.factors import take
from ..._numerics.weights import normalize
from ...densities.components import Components
from ...linearization.propagate import Joint, propagate, propagate_pairs
from ...linearization.rule import AbstractRule
from ...linearization.subspace import Projection, Subspace
from ...models.bound_function import AbstractBoundFunction
from .probing import Descendants, ProjectedComponents
from .rounds import Budget, pool_size
from .search import SplitTolerance, search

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
        error_estimate: The linearisation error, plus the weight that was dropped.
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
        children = parents.moved(la.matvec(directions, descendants.offsets), factors)
        return children.replace(log_weights=parents.log_weights + descendants.log_fractions)

    def linearized(self, rule: AbstractRule) -> Joint:
        """Return the components with their linearisations, as `propagate` does."""
        fn = self.fn
        children = self._components()
        (num_noises,) = fn.noise.batch_shape
        if not fn.is_update:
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
            means = children.means[: d + children.space.codimension]
            state = children.replace(means=means, factors=children.factors[:d])
            joint = checks.altered(stacked_joint, state=state)
        return checks.altered(joint, parents=self.components.roots // num_noises)


def refine(
    fn: AbstractBoundFunction,
    parents: Components,
    budgets: Callable[[int], Budget],
    tolerance: SplitTolerance,
) -> Refinement:
    """Choose how to split a flat mixture. With a measurement, effort goes where the posterior is.

    `budgets` is given the number of nonlinear directions. The capacity is for each component of
    the noise, and is raised to the number of parents if need be.
    """
    d = parents.dimension
    (num_noises,) = fn.noise.batch_shape
    roots = _with_noise(parents, fn)
    subspace = Subspace.of(fn, d)
    projection = None
    if subspace is not None:
        projection = one_stage(lambda: subspace.project(roots.means, roots.factors))
    noise = _noise_of(fn, jnp.arange(len(roots.log_weights))) if fn.additive else None
    projected = ProjectedComponents.of(fn, roots, projection, noise, d)
    budget = budgets(roots.dimension if projection is None else len(projection.means))
    capacity = num_noises * max(budget.capacity, *parents.batch_shape)
    budget = budget._replace(capacity=capacity, batch=num_noises * budget.batch)
    measurement = fn.measurement if fn.is_update else None
    fixed = lax.stop_gradient((projected, roots.log_weights, measurement, tolerance))
    choice = search(fn if subspace is None else subspace.nonlinear_fn, *fixed, budget)
    chosen, summary = save_choice(lax.stop_gradient(choice))
    return Refinement(
        fn,
        subspace,
        roots,
        projection,
        components=Descendants.unpacked(chosen),
        error_estimate=(summary.error + summary.undefined_weight).astype(roots.dtype),
        nis=summary.nis.astype(roots.dtype),
        defined=summary.undefined_weight < _MAX_UNDEFINED_WEIGHT,
    )


def refined_linearization(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    parents: Components,
    budgets: Callable[[int], Budget],
    tolerance: SplitTolerance,
) -> tuple[Joint, Bool[Array, ""], Float[Array, ""]]:
    """Return the linearised components, whether `fn` is defined on them, and an error estimate."""
    if fn.is_affine(parents.dimension):
        return propagate(rule, fn, parents), jnp.ones((), bool), jnp.zeros((), parents.dtype)
    refinement = refine(fn, parents, budgets, tolerance)
    joint = one_stage(lambda: refinement.linearized(rule))
    return joint, refinement.defined, refinement.error_estimate
