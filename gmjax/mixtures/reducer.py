"""The interface of Gaussian mixture reduction, and its simplest case: pruning."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._jax import checks
from .._jax.random import Seed, as_key, as_seed
from .._jax.status import nan_if
from .._numerics.weights import normalize
from ..densities.base import check_single
from ..densities.components import Components
from ..densities.gaussian_mixture import GaussianMixture, cast, from_components, to_components


class AbstractReducer(eqx.Module):
    """A method of Gaussian mixture reduction. A new reducer defines `reduce`.

    Attributes:
        is_random: Set it to True to be given a key.
    """

    is_random: ClassVar[bool] = False

    def __check_init__(self) -> None:
        checks.check_overrides(self, AbstractReducer, ["reduce"], "__call__")

    def reduce(
        self, mixture: GaussianMixture, num_components: int, key: PRNGKeyArray | None
    ) -> GaussianMixture:
        """Reduce a mixture of at least `num_components` components to exactly that many.

        Some of them may have weight 0.
        """
        check_single(mixture, GaussianMixture, "mixture", may_be_named=True)
        size = checks.count(num_components, "num_components")
        if size > len(mixture.weights):
            raise ValueError(
                f"`num_components` is {size}, but `mixture` has only {len(mixture.weights)}. Ask "
                "for fewer, or use gm.reduce_mixture."
            )
        seed = as_seed(key) if self.is_random or key is not None else None  # type: ignore[arg-type]
        components = to_components(mixture).components
        return from_components(self(components, size, seed))

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        """Reduce a flat, normalised mixture in square-root form to `size` components.

        The filters call this, and the built-in reducers override it. By default it calls a user's
        `reduce`, and returns NaN if the result is not a valid mixture.
        """
        key = as_key(seed) if self.is_random else None
        name = f"{type(self).__name__}.reduce(...)"
        with jax.default_matmul_precision("highest"):
            mixture = self.reduce(from_components(components), size, key)
        checks.instance(mixture, GaussianMixture, name, "a GaussianMixture")
        means = components.space.checked_flatten(mixture.means, f"`{name}.means`")
        checks.shape(means, (size, len(components.means)), f"{name}.means")
        angles = components.space.listed_angles
        mixture = checks.altered(cast(mixture, components.dtype), angles=angles)
        reduced, valid = to_components(mixture)
        return nan_if(reduced, ~valid)

    def _workspace(self, count: int, dimension: int) -> int:
        """Return a lower bound on the size of the largest array, for `count` components."""
        return count * dimension**2

    def _fault(self) -> Int[Array, ""] | int:
        """Return the fault code of invalid traced settings, or 0."""
        return 0


class AbstractSelector(AbstractReducer):
    """A reducer that selects components by their weights alone.

    A filter then needs to compute the posterior of the selected components only.
    """

    @abc.abstractmethod
    def select(
        self, log_weights: Float[Array, " k"], size: int, seed: Seed | None
    ) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
        """Return the slots of the selected components, and their new log weights."""

    def _workspace(self, count: int, dimension: int) -> int:
        return count

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        slots, log_weights = self.select(components.log_weights, size, seed)
        return components.take(slots).replace(log_weights=log_weights)


class Prune(AbstractSelector):
    """Pruning: keep the components of largest weight, and renormalise their weights.

    This suits hypotheses that die out, as under mixture noise. It does not preserve the mixture's
    moments, and after a split it discards the light outer children that carry the variance.

    Args:
        threshold: Components of smaller weight become unused slots. The heaviest always stays.
    """

    threshold: Float[Array, ""]
    parameter_kinds = {"threshold": "share"}

    def __init__(self, threshold: ArrayLike = 0.0):
        self.threshold = checks.parameter(threshold, "threshold", 0, 1)

    def select(
        self, log_weights: Float[Array, " k"], size: int, seed: Seed | None
    ) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
        largest, slots = lax.top_k(log_weights, size)
        is_pruned = (jnp.exp(largest) < self.threshold) & (jnp.arange(size) > 0)
        return slots, normalize(jnp.where(is_pruned, -jnp.inf, largest))[0]
