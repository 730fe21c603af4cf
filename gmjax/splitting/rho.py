"""Choosing rho: how much of its parent's variance a child keeps, and along which axes."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks import checks
from .._linalg import linalg as la
from .._linalg.eigen import leading_axes
from .._xla.versions import Version, version_of
from ..binding.step import AbstractStep
from ..densities.components import Components
from ..models.forms import as_pytree
from .curvature import curvature
from .split import Narrowing


class SplitTask(NamedTuple):
    """A split that is about to happen, before the children go through `fn`."""

    fn: AbstractStep
    parents: Components
    num_children: int
    num_axes: int
    is_update: bool

    def curvature(self) -> Float[Array, "d d k"]:
        bending = curvature(self.fn, self.parents, self.is_update)
        return jax.lax.stop_gradient(bending) if self.fn.held else bending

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
        return checks.is_share(self.least) & (self.threshold >= 0)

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
