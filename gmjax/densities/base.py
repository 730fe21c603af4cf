"""The base class of Gaussian mixtures and Dirac mixtures."""

import abc
import functools
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.checks import is_traced


class AbstractMixture(eqx.Module):
    """A weighted sum of densities. Zero weights mark unused slots, whose values are never read.

    A stack of mixtures, such as a result's `densities`, has leading axes. `stack[t]` picks from it.
    """

    weights: eqx.AbstractVar[Float[Array, " k"]]
    parameter_kinds: ClassVar[dict[str, str]] = {"weights": "simplex", "covariances": "covariance"}

    @abc.abstractmethod
    def _moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The mean and covariance of one mixture whose weights sum to one."""

    def mean(self) -> Float[Array, "*stack d"]:
        """The mean, which for an angle is the circular mean. A stack of mixtures gives a stack."""
        return _stacked_moment(self, 0)

    def covariance(self) -> Float[Array, "*stack d d"]:
        """The covariance. An angle's difference from its mean is wrapped to ±π."""
        return _stacked_moment(self, 1)

    def __getitem__(self, index: Any) -> Self:
        """Part of a stack, indexed like an array of the stack's shape."""
        stack_shape = self.weights.shape[:-1]
        if not stack_shape:
            raise TypeError("This is one mixture and not a stack, so it cannot be indexed.")
        # NumPy refuses a known index that is out of range, where JAX would clamp it.
        xp = jnp if is_traced(index) else np
        flat_indices = xp.arange(math.prod(stack_shape)).reshape(stack_shape)[index]

        def select(x: Array) -> Array:
            return jnp.reshape(x, (-1, *x.shape[len(stack_shape) :]))[flat_indices]

        return jax.tree.map(select, self)

    def _normalized(self) -> Self:
        """This mixture with weights that sum to one, and safe values in its unused slots.

        They get a copy of the heaviest component, so that a NaN in one cannot reach a result.
        """
        if self.weights.ndim != 1:
            raise ValueError(
                f"This is a stack of mixtures, with weights of shape {self.weights.shape}. Use "
                "jax.vmap over it, or pick one with mixtures[t]."
            )
        weights = jnp.asarray(self.weights)
        is_unused = weights == 0
        heaviest = jnp.argmax(weights)

        def fill_unused(x: Array) -> Array:
            if len(weights) == 1 or x.ndim == 0:
                return jnp.asarray(x)
            mask = is_unused.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.where(mask, jnp.asarray(x)[heaviest], x)

        filled = jax.tree.map(fill_unused, self)
        return eqx.tree_at(lambda mixture: mixture.weights, filled, normalized(weights))


def normalized(weights: Float[Array, " k"]) -> Float[Array, " k"]:
    """The weights, scaled to sum to one."""
    # The absolute value keeps negative weights negative, so that a later check still sees them.
    return weights / jnp.sum(jnp.abs(weights))


@functools.partial(jax.jit, static_argnums=1)
def _stacked_moment(mixture: AbstractMixture, index: int) -> Array:
    """The mean (index 0) or the covariance (index 1) of each mixture in a stack."""
    if mixture.weights.ndim > 1:
        return jax.vmap(lambda one: _stacked_moment(one, index))(mixture)
    return mixture._normalized()._moments()[index]
