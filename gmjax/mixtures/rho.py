"""How much, and in which directions, a function bends across each component.

Choosing rho: how much of its parent's variance a child keeps, and along which axes.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax import checks
from .._jax.versions import Version, version_of
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize
from .._numerics.linalg import leading_axes
from ..densities.components import Components
from ..linearization.subspace import Projection, Subspace
from ..models.bound_function import AbstractBoundFunction
from ..models.functions import as_pytree
from .moment_matching import collapse
from .recursive.probing import probes
from .split import Narrowing

_STEP = 0.3
"""The stencil's step, in standard deviations."""

_FAR = 3**0.5
"""Where each axis is probed for what the stencil cannot see: where three children would go."""


def curvature(
    fn: AbstractBoundFunction, parents: Components, is_update: bool
) -> Float[Array, "d d k"]:
    """G = Σᵢ Hᵢ Hᵢᵀ, where Hᵢ is the Hessian of output i, with inputs and outputs whitened.

    For a unit vector a in a parent's whitened coordinates, aᵀ G a is about the variance that
    linearising along a overlooks, relative to the variance that the filter will believe in: that
    of the prediction, or in an update that of the noise. Second differences stand in for the
    Hessians, so kinks count and no derivative is needed. Noise that is not additive adds its
    own columns to Hᵢ, so a noise level that depends on the state counts as well.

    An odd function, or a kink away from the mean, has no Hessian there. So whatever the parabola
    misses at two far points of each axis is added to that axis's entry of G.

    Only the subspace in which `fn` bends is probed, where it shows one and its noise is additive.
    Above 8 dimensions, products of each Hᵢ with two probes stand for it, at 5d points and not d².
    """
    subspace = Subspace.of(fn, parents.dimension) if fn.additive else None
    if subspace is None:
        return _curvature(fn, parents, None, is_update)
    projection = subspace.project(parents.means, parents.factors)
    inner = Components(parents.log_weights, projection.means, projection.factors)
    bending = _curvature(subspace.nonlinear_fn, inner, projection, is_update)
    return la.matmul(la.transpose(projection.basis), la.matmul(bending, projection.basis))


def _curvature(
    fn: AbstractBoundFunction, parents: Components, projection: Projection | None, is_update: bool
) -> Float[Array, "d d k"]:
    d, noise = parents.dimension, collapse(fn.noise)
    means, factors = parents.means, parents.factors
    if not fn.additive:
        means, factors = (
            la.concatenate([means, noise.means], 0),
            la.block_diagonal(factors, noise.factors),
        )
    steps = jnp.pad(_STEP * factors, [(0, 0), (1, 0), (0, 0)])
    is_sketched, others = d > la.SMALL, steps
    if is_sketched:
        others = jnp.pad(
            _STEP * la.matmul(factors, jnp.asarray(probes(len(means))[..., None], means.dtype)),
            [(0, 0), (1, 0), (0, 0)],
        )
    grid = fn(means[:, None, None] + steps[:, : d + 1, None] - others[:, None])
    middle, ahead, behind = grid[:, :1, :1], grid[:, 1:, :1], grid[:, :1, 1:]
    bends = wrap((ahead - middle) + (behind - grid[:, 1:, 1:]), fn.angles)
    # What rounding could have made is no curvature: a linear model must not be split.
    rounding = 8 * float(jnp.finfo(grid.dtype).eps) * (jnp.abs(middle) + jnp.abs(ahead - behind))
    bends = (bends - jnp.clip(bends, -rounding, rounding)) / _STEP**2
    if is_sketched:
        bends, behind = bends * (len(means) / 2) ** 0.5, fn(means[:, None] - steps[:, 1:])[:, None]
    slopes = wrap(middle - behind, fn.angles)[:, 0] / _STEP
    far = _misses(fn, means, factors[:, :d], middle[:, 0], ahead[:, :, 0], behind[:, 0, :d])
    carried = (
        slopes[:, :d]
        if projection is None
        else la.concatenate([slopes + projection.linear_slopes, projection.linear_residuals], 1)
    )
    added = noise.factors if fn.additive else slopes[:, d:]
    spread = la.concatenate([(0.01 if is_update else 1) * carried, added], 1)
    bends = la.concatenate([bends, far], 2).reshape(len(bends), -1, *parents.batch_shape)
    lower = triangularize(spread, len(spread))
    floor = 1e-3 * lax.stop_gradient(jnp.max(jnp.abs(bends), 1))
    pivots = jnp.maximum(la.diagonal(lower), floor)
    whitened = la.solve_lower(la.with_diagonal(lower, jnp.where(pivots == 0, 1, pivots)), bends)
    whitened = whitened.reshape(len(bends), d, -1, *parents.batch_shape)
    whitened, along = whitened[:, :, :-2], la.total(la.total(whitened[:, :, -2:] ** 2, 2))
    if d > la.SMALL:
        bending = jnp.einsum("iabk,icbk->ack", whitened, whitened, precision="highest")
    else:
        bending = la.total(la.total(whitened[:, :, None] * whitened[:, None], 3))
    return bending + la.identity_like(bending) * along[None]


def _misses(
    fn: AbstractBoundFunction,
    means: Float[Array, "n k"],
    axes: Float[Array, "n d k"],
    middle: Float[Array, "m 1 k"],
    ahead: Float[Array, "m d k"],
    behind: Float[Array, "m d k"],
) -> Float[Array, "m d 2 k"]:
    """How far the outputs at the far points lie from the parabola through the near ones."""
    ahead, behind = wrap(ahead - middle, fn.angles), wrap(behind - middle, fn.angles)
    found = fn.deviations(means, _FAR * la.concatenate([axes, -axes], 1))[1]
    odd, even = (ahead - behind) * (_FAR / _STEP / 2), (ahead + behind) * ((_FAR / _STEP) ** 2 / 2)
    misses = jnp.stack(jnp.split(found - la.concatenate([even + odd, even - odd], 1), 2, 1), 2)
    # The parabola magnifies the rounding of the near points.
    rounding = (200 * float(jnp.finfo(found.dtype).eps) * (jnp.abs(middle) + jnp.abs(odd)))[
        :, :, None
    ]
    return jnp.where(jnp.isfinite(misses), misses - jnp.clip(misses, -rounding, rounding), 0) / 4


class SplitTask(NamedTuple):
    """A split that is about to happen, before the children go through `fn`."""

    fn: AbstractBoundFunction
    parents: Components
    num_children: int
    num_axes: int
    is_update: bool

    def curvature(self) -> Float[Array, "d d k"]:
        bending = curvature(self.fn, self.parents, self.is_update)
        return jax.lax.stop_gradient(bending) if self.fn.fixed_linearization else bending

    def evenly(self, rho: Float[Array, "*#k"]) -> Narrowing:
        """One rho for all the axes that the split can span: those that bend most."""
        rho = jnp.asarray(rho, self.parents.dtype).reshape(1, -1)
        if self.num_axes == self.parents.dimension:
            return Narrowing(rho)
        return Narrowing(rho, leading_axes(self.curvature(), self.num_axes))


class AbstractRho(eqx.Module):
    """A rho that is worked out for each component in each step."""

    @abc.abstractmethod
    def narrowing(self, task: SplitTask) -> Narrowing: ...

    def is_valid(self) -> Bool[Array, ""] | bool:
        return True


class CurvatureRho(AbstractRho):
    """The default rho: split only where, and only along axes where, the model bends.

    Along each axis of the split, rho = 1 − (1 − least) · c / (c + threshold), where c is the
    variance that linearising along it would overlook, relative to the predicted variance or, in
    an update, to the noise's. On a linear model rho is 1, and the filter is exact.

    Args:
        least: The rho of an axis that bends strongly.
        threshold: The c at which rho is halfway there. Larger values split less often.
    """

    least: Float[Array, ""]
    threshold: Float[Array, ""]
    parameter_kinds = {"least": "share", "threshold": "positive"}

    def __init__(self, least: ArrayLike = 0.2, threshold: ArrayLike = 0.02):
        self.least = checks.parameter(least, "least", 0, 1)
        self.threshold = checks.parameter(threshold, "threshold", 0)

    def is_valid(self) -> Bool[Array, ""]:
        return checks.is_probability(self.least) & (self.threshold >= 0)

    def narrowing(self, task: SplitTask) -> Narrowing:
        bending = task.curvature()
        least, threshold = (jnp.asarray(x, bending.dtype) for x in (self.least, self.threshold))
        axes = leading_axes(bending, task.num_axes)
        overlooked = jnp.maximum(la.total(axes * la.matmul(bending, axes)), 0)
        need = overlooked / jnp.where(overlooked == 0, 1, overlooked + threshold)
        return Narrowing(1 - (1 - least) * need, axes)


class FunctionRho(AbstractRho):
    """A user's `fn(u, mean, covariance)`, which gives the rho of one component."""

    fn: Callable
    _version: Version = eqx.field(static=True, repr=False)

    def narrowing(self, task: SplitTask) -> Narrowing:
        def of(mean: Array, covariance: Array) -> Array:
            rho = jnp.asarray(self._version.watch(self.fn)(task.fn.u, mean, covariance))
            if rho.size != 1:
                raise ValueError(f"A rho's function must return one number; got shape {rho.shape}.")
            return rho.reshape(())

        return task.evenly(jax.vmap(of, -1)(task.parents.means, la.gram(task.parents.factors)))


Rho = Float[Array, ""] | AbstractRho


def as_rho(rho: ArrayLike | AbstractRho | Callable | None, name: str) -> Rho:
    # Not a default argument: making its arrays would start JAX's backend on import.
    if rho is None:
        return CurvatureRho()
    if callable(rho):
        fn = as_pytree(rho, name)
        return FunctionRho(fn, version_of(fn))
    return rho if isinstance(rho, AbstractRho) else checks.parameter(rho, name, 0, 1)
