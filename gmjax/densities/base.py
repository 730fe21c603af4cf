"""The base class of Gaussian mixtures and Dirac mixtures."""

import abc
import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax import checks
from .._jax.jit import FastBindingModule
from .._jax.warnings import checked_cast
from .spaces.parts import as_parts, check_points, is_named
from .spaces.space import Space


class AbstractMixture(FastBindingModule):
    """A weighted sum of densities. Zero weights mark unused slots, whose values are never read.

    A stack of mixtures, such as a result's `densities`, has leading axes. `stack[t]` picks from it.
    """

    weights: eqx.AbstractVar[Float[Array, " k"]]
    angles: eqx.AbstractVar[tuple[int, ...]]
    parameter_kinds: ClassVar[dict[str, str]] = {"weights": "simplex", "covariances": "covariance"}

    @property
    @abc.abstractmethod
    def _locations(self) -> PyTree:
        """The means or the points, as users hold them."""

    @property
    def _space(self) -> Space:
        return Space.of(self._locations, self.weights.ndim, "mixture", self.angles)

    @property
    def _coordinates(self) -> Float[Array, "*stack k n"]:
        """`_locations` as one array."""
        return self._space.flatten(self._locations)

    @property
    def _dimension(self) -> int:
        """That of the tangent space."""
        if not is_named(self._locations):
            return self._locations.shape[-1]
        return sum(part.dimension for part in self._space.parts)

    @property
    def _num_coordinates(self) -> int:
        """Those of a point, which on a manifold may exceed the dimension."""
        return self._dimension + self._space.codimension

    @property
    def _dtype(self) -> Any:
        return jax.tree.leaves(self._locations)[0].dtype

    @property
    def tangent_slices(self) -> PyTree:
        """A pytree like the state, with each part's slice of a covariance's rows and columns."""
        return self._space.tangent_slices()

    @abc.abstractmethod
    def _moments(self) -> tuple[Float[Array, " n"], Float[Array, "d d"]]:
        """The mean and covariance of one mixture whose weights sum to one."""

    def mean(self) -> Float[Array, "*stack d"] | PyTree:
        """The mean, like a state. A stack of mixtures gives a stack.

        For an angle it is the circular mean. On a manifold, the differences from it average 0.
        """
        return _stacked_moment(self, 0)

    def covariance(self) -> Float[Array, "*stack d d"]:
        """The covariance, in the tangent space at the mean. Angles' differences wrap at ±π."""
        return _stacked_moment(self, 1)

    def __getitem__(self, index: Any) -> Self:
        """Part of a stack, indexed like an array of the stack's shape."""
        stack_shape = self.weights.shape[:-1]
        if not stack_shape:
            raise TypeError("This is one mixture and not a stack, so it cannot be indexed.")
        return checks.index_stack(self, stack_shape, index)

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


def check_single(mixture: Any, kind: type, name: str, may_be_named: bool = False) -> None:
    """Check that an argument is one mixture of this `kind`, and not a stack of them."""
    wanted = "GaussianMixture or a DiracMixture" if kind is AbstractMixture else kind.__name__
    checks.instance(mixture, kind, name, f"a {wanted}")
    checks.unstacked(mixture.weights.shape[:-1], name)
    if not may_be_named:
        check_plain(mixture, name)


def check_plain(mixture: AbstractMixture, name: str) -> None:
    """Check that a mixture is of plain vectors."""
    if is_named(mixture._locations):
        raise TypeError(
            f"`{name}` has named parts or lies on a manifold, but here it must be a density of "
            "plain vectors. A mixture's `marginal` gives one."
        )


def checked_locations(
    locations: Any, angles: Any, used: Any, dtype: Any, name: str
) -> tuple[PyTree, tuple[int, ...]]:
    """Return a mixture's means or points, with a row for each entry of `used`, and its angles."""
    locations = as_parts(locations, name)
    reason = ", one row for each of the `weights`"
    if is_named(locations):
        angles = Space.of(locations, 1, name, checks.indices(angles, "angles")).listed_angles
        first = jax.tree.leaves(locations)[0]
        checks.shape(first, (len(used), *first.shape[1:]), name, reason)
    else:
        checks.shape(locations, (len(used), "d"), name, reason)
        angles = checks.indices(angles, "angles", locations.shape[1])
    check_points(locations, name, used)
    return jax.tree.map(lambda x: jnp.asarray(checked_cast(x, dtype, name)), locations), angles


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
def _stacked_moment(mixture: AbstractMixture, index: int) -> PyTree:
    """The mean (index 0) or the covariance (index 1) of each mixture in a stack."""
    if mixture.weights.ndim > 1:
        return jax.vmap(lambda one: _stacked_moment(one, index))(mixture)
    mean, covariance = mixture._normalized()._moments()
    return (mixture._space.unflatten(mean), covariance)[index]
