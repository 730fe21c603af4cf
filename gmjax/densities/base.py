"""What Gaussian and Dirac mixtures have in common."""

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
    def _moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]: ...

    def mean(self) -> Float[Array, "*stack d"]:
        """The mean. Angles are averaged on the circle. A stack of mixtures gives a stack."""
        return _stacked_moment(self, 0)

    def covariance(self) -> Float[Array, "*stack d d"]:
        """The covariance. Angles deviate from their mean by the shorter way round."""
        return _stacked_moment(self, 1)

    def __getitem__(self, index: Any) -> Self:
        """Part of a stack, picked as from an array of the stack's shape."""
        stack = self.weights.shape[:-1]
        if not stack:
            raise TypeError("This is one mixture and not a stack, so it cannot be indexed.")
        # NumPy refuses a known index that is out of range, where JAX would clamp it.
        xp = jnp if is_traced(index) else np
        places = xp.arange(math.prod(stack)).reshape(stack)[index]
        return jax.tree.map(lambda x: jnp.reshape(x, (-1, *x.shape[len(stack) :]))[places], self)

    def _normalized(self) -> Self:
        """This mixture, with weights that sum to one and its heaviest slot in the unused ones."""
        if self.weights.ndim != 1:
            raise ValueError(
                f"This is a stack of mixtures, with weights of shape {self.weights.shape}. Use "
                "jax.vmap over it, or pick one with mixtures[t]."
            )
        weights = jnp.asarray(self.weights)
        unused, heaviest = weights == 0, jnp.argmax(weights)

        def fill(x: Array) -> Array:
            if len(weights) == 1 or x.ndim == 0:
                return jnp.asarray(x)
            return jnp.where(unused.reshape(-1, *[1] * (x.ndim - 1)), jnp.asarray(x)[heaviest], x)

        return eqx.tree_at(lambda m: m.weights, jax.tree.map(fill, self), normalized(weights))


def normalized(weights: Float[Array, " k"]) -> Float[Array, " k"]:
    # The absolute value keeps negative weights negative, so that a later check still sees them.
    return weights / jnp.sum(jnp.abs(weights))


@functools.partial(jax.jit, static_argnums=1)
def _stacked_moment(mixture: AbstractMixture, which: int) -> Array:
    if mixture.weights.ndim > 1:
        return jax.vmap(lambda one: _stacked_moment(one, which))(mixture)
    return mixture._normalized()._moments()[which]
