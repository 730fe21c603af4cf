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

from .._jax import checks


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
        xp = jnp if checks.is_traced(index) else np
        try:
            flat_indices = xp.arange(math.prod(stack_shape)).reshape(stack_shape)[index]
        except IndexError as error:
            raise IndexError(
                f"`index` must pick from a stack of shape {stack_shape}: {error}"
            ) from error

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


def check_single(mixture: Any, kind: type, name: str) -> None:
    """Check that an argument is one mixture of this `kind`, and not a stack of them."""
    wanted = "GaussianMixture or a DiracMixture" if kind is AbstractMixture else kind.__name__
    checks.instance(mixture, kind, name, f"a {wanted}")
    checks.unstacked(mixture.weights.shape[:-1], name)


def check_dtype(dtype: Any) -> None:
    """Check that the argument `dtype` is a floating-point type, or None for JAX's default."""
    try:
        is_float = jnp.issubdtype(np.dtype(dtype), jnp.floating)
    except (TypeError, ValueError):
        is_float = False
    if not is_float:
        raise TypeError(f"`dtype` must be a float type, such as jnp.float32; got {dtype!r:.80}.")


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
