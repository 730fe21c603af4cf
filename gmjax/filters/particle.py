"""What the particle filters share."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._checks import checks
from .._checks.status import Fault, first_fault
from .._linalg.angles import wrap
from .._linalg.factors import take
from .._linalg.weights import effective_size, normalize
from .._xla import loops, random
from .._xla.random import Seed
from ..densities.components import Components
from ..densities.dirac_mixture import Particles, particles
from ..models.state_space import StateSpaceModel
from ..models.step_function import StepFunction, observation_at
from ..propagation.linearized import Linearized
from ..propagation.rule import Joint, propagate
from ..reduction.resample import Resample
from ..sampling.indices import check_method
from ..updates.likelihood import log_likelihoods
from .base import AbstractFilter, Code, Outcome


class AbstractParticleFilter(AbstractFilter):
    num_particles: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    ess_threshold: Float[Array, ""]
    _holds_particles: ClassVar[bool] = True

    def __init__(self, num_particles: int, resampling: str, ess_threshold: ArrayLike):
        self.num_particles = checks.count(num_particles, "num_particles")
        self.resampling = check_method(resampling, "resampling")
        self.ess_threshold = checks.parameter(ess_threshold, "ess_threshold", 0, 1)

    @property
    def is_random(self) -> bool:
        return True

    def _check(self, model: StateSpaceModel) -> None:
        pass

    def _sizes(self, model: StateSpaceModel) -> dict[str, int]:
        numbers = self.num_particles * (model.prior.means.shape[-1] + 1)
        return {f"{self.num_particles:,} particles": numbers}

    def _has_valid_shares(self) -> Bool[Array, ""]:
        return checks.is_share(self.ess_threshold)

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        assert seed is not None
        n = self.num_particles
        cloud = particles(jnp.full(n, -math.log(n), prior.dtype), prior.draw(n, seed), prior.angles)
        return cloud, first_fault((~self._has_valid_shares(), Fault.INVALID_SHARE))

    def _settle(self, belief: Components, seed: Seed | None) -> Components:
        if belief.batch_shape != (self.num_particles,):
            raise ValueError(
                f"`state` has {belief.batch_shape[0]} particles, but `filter` keeps "
                f"{self.num_particles}. A state belongs to the filter that made it."
            )
        return particles(belief.log_weights, belief.means, belief.angles)

    def _resample(
        self, cloud: Components, log_chances: Float[Array, " n"], seed: Seed
    ) -> Particles:
        """If the chances are too uneven, draw particles by them and reweigh to undo the choice."""

        def draw() -> tuple[Array, Array]:
            slots, log_weights = Resample(self.resampling).select(
                log_chances, self.num_particles, random.derive(seed, 1)
            )
            undo = take(cloud.log_weights, slots) - take(log_chances, slots)
            return log_weights + undo, take(cloud.means, slots)

        size = effective_size(jnp.exp(log_chances))
        due = (size < self.ess_threshold * self.num_particles) | (self.ess_threshold == 1)
        log_weights, points = loops.cond(due, draw, lambda: (cloud.log_weights, cloud.means))
        return particles(log_weights, points, cloud.angles)

    def _move(self, fn: StepFunction, cloud: Components, seed: Seed) -> tuple[Particles, Code]:
        noise = fn.noise.draw(self.num_particles, random.derive(seed, 0))
        moved = particles(
            cloud.log_weights, wrap(fn.apply(cloud.means, noise), fn.angles), fn.angles
        )
        return moved, first_fault(
            (~fn.valid, Fault.INVALID_DYNAMICS_NOISE),
            (~moved.is_finite(), Fault.DYNAMICS_NOT_FINITE),
        )

    def _forecast(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Joint:
        fn = observation_at(model, u, belief.dtype, observed)
        return propagate(Linearized(), fn, self._settle(belief, None))

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        y: Float[Array, " m"],
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        scores, code = log_likelihoods(model, belief.means, y, observed, u)
        # The weights from before count, so this is right whether or not the step resampled.
        log_weights, log_likelihood = normalize(belief.log_weights + scores)
        code = first_fault(code, (log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD))
        return Outcome(particles(log_weights, belief.means, belief.angles), code, log_likelihood)
