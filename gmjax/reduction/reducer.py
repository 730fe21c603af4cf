"""The interface of everything that cuts a mixture down to fewer components."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float, Int

from .._xla.random import Seed
from ..densities.components import Components


class AbstractReducer(eqx.Module):
    is_random: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        """`size` components from a flat, normalised mixture that has at least as many."""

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
