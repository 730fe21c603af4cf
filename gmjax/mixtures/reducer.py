"""The interface of everything that cuts a mixture down to fewer components.

Reducing a mixture by dropping its lightest components.
"""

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
from ..densities.components import Components
from ..densities.gaussian_mixture import GaussianMixture, cast, from_components, to_components


class AbstractReducer(eqx.Module):
    """How a mixture is cut down. A new reducer defines `reduce`.

    Attributes:
        is_random: Set it to True to be given a key.
    """

    is_random: ClassVar[bool] = False

    def __check_init__(self) -> None:
        checks.check_overrides(self, AbstractReducer, ["reduce"], "__call__")

    def reduce(
        self, mixture: GaussianMixture, num_components: int, key: PRNGKeyArray | None
    ) -> GaussianMixture:
        """`num_components` components in place of at least as many, some perhaps of weight 0."""
        seed = None if key is None else as_seed(key)
        return from_components(self(to_components(mixture).components, num_components, seed))

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        """`size` components from a flat, normalised mixture that has at least as many."""
        key = as_key(seed) if self.is_random else None
        name = f"{type(self).__name__}.reduce(...)"
        with jax.default_matmul_precision("highest"):
            found = self.reduce(from_components(components), size, key)
        checks.instance(found, GaussianMixture, name, "a GaussianMixture")
        checks.shape(found.means, (size, components.dimension), f"{name}.means")
        found = checks.altered(cast(found, components.dtype), angles=components.angles)
        reduced, valid = to_components(found)
        return nan_if(reduced, ~valid)

    def _workspace(self, count: int, dimension: int) -> int:
        """At least how many numbers its largest array holds, for so many components."""
        return count * dimension**2

    def _fault(self) -> Int[Array, ""] | int:
        """The code of what is wrong with traced settings, or 0."""
        return 0


class AbstractSelector(AbstractReducer):
    """A reducer that reads only the weights, so that only survivors need a posterior."""

    @abc.abstractmethod
    def select(
        self, log_weights: Float[Array, " k"], size: int, seed: Seed | None
    ) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
        """The survivors' slots and their new log weights."""

    def _workspace(self, count: int, dimension: int) -> int:
        return count

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        slots, log_weights = self.select(components.log_weights, size, seed)
        return components.take(slots).replace(log_weights=log_weights)


class Prune(AbstractSelector):
    """Keep the heaviest components, and scale their weights to sum to one.

    This suits hypotheses that die out, as under mixture noise. It does not keep the mixture's
    moments, and after a split it discards the light outer children that carry the spread.

    Args:
        threshold: Components lighter than this become unused slots. The heaviest always stays.
    """

    threshold: Float[Array, ""]
    parameter_kinds = {"threshold": "share"}

    def __init__(self, threshold: ArrayLike = 0.0):
        self.threshold = checks.parameter(threshold, "threshold", 0, 1)

    def select(
        self, log_weights: Float[Array, " k"], size: int, seed: Seed | None
    ) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
        kept, slots = lax.top_k(log_weights, size)
        dropped = (jnp.exp(kept) < self.threshold) & (jnp.arange(size) > 0)
        return slots, normalize(jnp.where(dropped, -jnp.inf, kept))[0]
