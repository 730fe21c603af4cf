"""What Gaussian and Dirac mixtures have in common."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class AbstractMixture(eqx.Module):
    """A weighted sum of densities. Zero weights mark unused slots, whose values are never read."""

    weights: eqx.AbstractVar[Float[Array, " k"]]

    @abc.abstractmethod
    def _moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]: ...

    def mean(self) -> Float[Array, "*stack d"]:
        """The mean. Angles are averaged on the circle. A stack of mixtures gives a stack."""
        return _stacked_moments(self)[0]

    def covariance(self) -> Float[Array, "*stack d d"]:
        """The covariance. Angles deviate from their mean by the shorter way round."""
        return _stacked_moments(self)[1]

    def _tidy(self) -> Self:
        """This mixture, with weights that sum to one and its heaviest slot in the unused ones."""
        if self.weights.ndim != 1:
            raise ValueError(
                f"This is a stack of mixtures, with weights of shape {self.weights.shape}. Use "
                "jax.vmap over it, or pick one with jax.tree.map(lambda x: x[t], mixtures)."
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


@jax.jit
def _stacked_moments(mixture: AbstractMixture) -> tuple[Array, Array]:
    if mixture.weights.ndim > 1:
        return jax.vmap(_stacked_moments)(mixture)
    return mixture._tidy()._moments()
