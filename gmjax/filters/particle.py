"""What the filters share whose density is a cloud of random points.

What the particle filters share.
"""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax import checks, loops, random
from .._jax.checks import Sizes
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._numerics.factors import take
from .._numerics.weights import effective_sample_size, normalize
from ..densities.components import Components
from ..densities.dirac_mixture import Particles, particles
from ..mixtures.resampling import Resample, check_method
from ..models.binding import dynamics_at
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import Measurement
from ..models.state_space import StateSpaceModel
from ..updates.likelihood import log_likelihoods
from .drivers.interface import AbstractFilter
from .drivers.state import Code, Outcome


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

    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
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

    def _move(
        self, fn: AbstractBoundFunction, cloud: Components, seed: Seed
    ) -> tuple[Components, Code]:
        moved = cloud.replace(means=fn.draw(cloud.means, random.derive(seed, 0)))
        return moved, fn.dynamics_fault(moved.is_finite())


def plain(cloud: Components) -> Particles:
    """The points alone, without what a filter has attached to them."""
    names = ("log_weights", "means", "factors", "angles", "origins")
    return Particles(**{name: getattr(cloud, name) for name in names})


class AbstractParticleFilter(AbstractCloudFilter):
    num_particles: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    ess_threshold: Float[Array, ""]
    _has_ancestors = True
    parameter_kinds = {"ess_threshold": "share", "defensive_share": "share"}

    def __init__(self, num_particles: int, resampling: str, ess_threshold: ArrayLike):
        self.num_particles = checks.count(num_particles, "num_particles")
        self.resampling = check_method(resampling, "resampling")
        self.ess_threshold = checks.parameter(ess_threshold, "ess_threshold", 0, 1)

    @property
    def _size(self) -> int:
        return self.num_particles

    def _fault(self) -> Code:
        return first_fault((~checks.is_probability(self.ess_threshold), Fault.INVALID_SHARE))

    def _per_mode(self, num_modes: int) -> AbstractFilter:
        return _InOneMode(-(-self.num_particles // num_modes), self.resampling)

    def _draw(
        self, cloud: Components, log_probabilities: Float[Array, " n"], seed: Seed
    ) -> Components:
        """Draw particles by their chances, and reweigh to undo the choice."""
        slots, log_weights = Resample(self.resampling).select(
            log_probabilities, self.num_particles, random.derive(seed, 1)
        )
        drawn = cloud.take(slots)
        return drawn.replace(
            log_weights=log_weights + (drawn.log_weights - take(log_probabilities, slots))
        )

    def _resample(
        self, cloud: Components, log_probabilities: Float[Array, " n"], seed: Seed
    ) -> Components:
        """`_draw`, if the chances are too uneven."""
        size = effective_sample_size(jnp.exp(log_probabilities))
        due = (size < self.ess_threshold * self.num_particles) | (self.ess_threshold == 1)
        return loops.cond(due, lambda: self._draw(cloud, log_probabilities, seed), lambda: cloud)

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        scores, code = log_likelihoods(model, belief.means, measurement, u)
        # The weights from before count, so this is right whether or not the step resampled.
        log_weights, log_likelihood = normalize(belief.log_weights + scores)
        code = first_fault(code, (log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD))
        return Outcome(plain(belief).replace(log_weights=log_weights), code, log_likelihood)


class _InOneMode(AbstractParticleFilter):
    """In every step a mode draws its own share of particles from all modes, so none dies out."""

    def __init__(self, num_particles: int, resampling: str):
        super().__init__(num_particles, resampling, 0)

    def _mix(self, belief: Components, seed: Seed | None) -> Components:
        assert seed is not None
        return self._draw(belief, belief.log_weights, seed)
