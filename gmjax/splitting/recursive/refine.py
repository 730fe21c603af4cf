"""A mixture through a model function, split first wherever a line would fit badly."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._checks import checks
from ..._linalg import linalg as la
from ..._linalg.angles import wrap
from ..._linalg.weights import normalize
from ..._xla.choices import remembered
from ...densities.components import Components
from ...models.step_function import StepFunction
from ...propagation.joint import Joint, propagate, propagate_pairs
from ...propagation.rule import AbstractRule
from .assess import Assessment, assess
from .pool import Descendants
from .rounds import Budget, pool_size, split_in_rounds

_STRAY = 0.01
"""The weight that may lie where the function is not defined. It is dropped, and counts as error."""


class Refined(NamedTuple):
    """The pieces with their lines, the error left, and whether the function was defined."""

    joint: Joint
    error_estimate: Float[Array, ""]
    defined: Bool[Array, ""]


def workspace(num_roots: int, n: int, budget: Budget) -> int:
    """At least how many numbers the largest array of `refine` holds."""
    return n * max(pool_size(num_roots, budget) * (n + 2), budget.batch * 4 * n)


def _place(roots: Components, leaves: Descendants) -> Components:
    parents = roots.take(leaves.roots)
    return parents.replace(
        log_weights=parents.log_weights + leaves.log_shares,
        means=wrap(parents.means + la.matvec(parents.factors, leaves.offsets), roots.angles),
        factors=la.matmul(parents.factors, leaves.shrinks),
    )


def _with_noise(parents: Components, fn: StepFunction) -> Components:
    """One root for each parent and term of the noise; it holds a noise that is not additive."""
    state, noise = parents.with_new_axis(), fn.noise
    state = state.replace(log_weights=state.log_weights + noise.log_weights[:, None])
    if not fn.additive:
        state = state.replace(
            means=la.join([state.means, noise.means[..., None]], 0),
            factors=la.block_diagonal(state.factors, noise.factors[..., None]),
        )
    return state.flatten()


def refine(
    rule: AbstractRule,
    fn: StepFunction,
    parents: Components,
    budget: Budget,
    tolerance: Float[Array, ""],
) -> Refined:
    """Like `propagate`, for a flat mixture. With a sighting, the effort goes where it points.

    The capacity is for each term of the noise, and is raised to the number of parents if need be.
    """
    d, (terms,) = parents.dimension, fn.noise.batch_shape
    roots = _with_noise(parents, fn)
    sighting = None if fn.sighting is None or fn.sighting.y is None else fn.sighting
    if fn.is_affine(d):
        return Refined(propagate(rule, fn, parents), jnp.zeros((), parents.dtype), jnp.array(True))
    capacity = terms * max(budget.capacity, *parents.batch_shape)
    budget = budget._replace(capacity=capacity, batch=terms * budget.batch)

    def noise_of(leaves: Descendants) -> Components:
        return fn.noise if terms == 1 else fn.noise.take(leaves.roots % terms)

    fixed, sighting, tolerance = lax.stop_gradient((roots, sighting, tolerance))

    def assess_leaves(leaves: Descendants) -> Assessment:
        noise = noise_of(leaves) if fn.additive else None
        return lax.stop_gradient(assess(fn, _place(fixed, leaves), noise, d, sighting))

    pool = split_in_rounds(assess_leaves, fixed.log_weights, roots.dimension, budget, tolerance)
    leaves, error, stray = remembered(pool.leaves(capacity, roots.dimension))
    children = _place(roots, leaves)
    if sighting is None:
        children = children.replace(log_weights=normalize(children.log_weights)[0])
    if fn.additive:
        joint = propagate_pairs(rule, fn, children, noise_of(leaves))
    else:
        nothing = jnp.zeros((1, 1, 1), parents.dtype)
        silent = Components(nothing[0, 0], nothing[0], nothing)
        whole = propagate_pairs(
            rule, dataclasses.replace(fn, additive=True, source=silent), children, silent
        )
        state = children.replace(means=children.means[:d], factors=children.factors[:d])
        joint = Joint(state, whole.output, whole.angles)
    return Refined(checks.altered(joint, parents=leaves.roots // terms), error, stray < _STRAY)
