"""What the filters share whose density is a cloud of random points."""

import abc
import math

import jax.numpy as jnp
from jaxtyping import PyTree

from .._checks.limits import Sizes
from .._xla import random
from .._xla.random import Seed
from ..binding.bind import dynamics_at
from ..binding.step import AbstractStep
from ..densities.components import Components
from ..densities.dirac_mixture import Particles, particles
from ..models.state_space import StateSpaceModel
from ..running.interface import AbstractFilter
from ..running.state import Code, Outcome


class AbstractCloudFilter(AbstractFilter):
    _holds_particles = True

    @property
    @abc.abstractmethod
    def _size(self) -> int: ...

    @abc.abstractmethod
    def _fault(self) -> Code:
        """What is wrong with traced settings."""

    @property
    def is_random(self) -> bool:
        return True

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        return Sizes.of_density(f"{self._size:,} particles", self._size * (model._dimension + 1))

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        assert seed is not None
        log_weights = jnp.full(self._size, -math.log(self._size), prior.dtype)
        return particles(log_weights, prior.draw(self._size, seed), prior.angles), self._fault()

    def _settle(self, model: StateSpaceModel, belief: Components, seed: Seed | None) -> Components:
        if belief.batch_shape != (self._size,):
            raise ValueError(
                f"`state` has {belief.batch_shape[0]} particles, but `filter` keeps "
                f"{self._size}. A state belongs to the filter that made it."
            )
        return plain(belief)

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        assert seed is not None
        return Outcome(*self._move(dynamics_at(model, u, belief.dtype), belief, seed))

    def _move(self, fn: AbstractStep, cloud: Components, seed: Seed) -> tuple[Components, Code]:
        moved = cloud.replace(means=fn.draw(cloud.means, random.derive(seed, 0)))
        return moved, fn.dynamics_fault(moved.is_finite())


def plain(cloud: Components) -> Particles:
    """The points alone, without what a filter has attached to them."""
    names = ("log_weights", "means", "factors", "angles", "origins")
    return Particles(**{name: getattr(cloud, name) for name in names})
