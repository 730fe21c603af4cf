"""The bases of the filters whose belief is a set of random points: particles or an ensemble."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax import checks, loops, random
from .._jax.checks import Sizes
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._jax.warnings import AccuracyCheck
from .._numerics.factors import take
from .._numerics.weights import effective_sample_size, normalize
from ..densities.components import Components
from ..densities.dirac_mixture import Particles, particles
from ..mixtures.resampling import Resample, check_method
from ..models.binding import dynamics_at
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import Measurement
from ..models.state_space import AbstractModel, StateSpaceModel
from ..updates.likelihood import log_likelihoods
from .drivers.interface import AbstractFilter
from .drivers.state import Code, FilterState, Outcome

_MIN_EFFECTIVE_SIZE = 3
"""With a smaller effective sample size after an update, the particles count as collapsed."""

_COLLAPSED = (
    "The particles collapsed at step {step}: one or two carry nearly all the weight, so the "
    "results from there on, and the log-likelihood, may be far off. Run again with ten times the "
    "`num_particles`, and compare. If the sensor is precise or the observation is surprising, use "
    "gm.RecursiveAGSF(), or gm.ProgressiveFilter(1) for a Likelihood."
)


class AbstractMonteCarloFilter(AbstractFilter):
    """A filter that draws its points from the prior, and moves each by the random dynamics."""

    _holds_particles = True

    @property
    @abc.abstractmethod
    def _size(self) -> int:
        """The number of points."""

    @abc.abstractmethod
    def _fault(self) -> Code:
        """The fault code of settings that may be traced, and so cannot be checked earlier."""

    @property
    def is_random(self) -> bool:
        return True

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        return Sizes.of_density(f"{self._size:,} particles", self._size * (model._dimension + 1))

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        assert seed is not None
        log_weights = jnp.full(self._size, -math.log(self._size), prior.dtype)
        return particles(log_weights, prior.draw(self._size, seed), prior.space), self._fault()

    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
        if belief.batch_shape != (self._size,):
            raise ValueError(
                f"`state` has {belief.batch_shape[0]} particles, but `filter` keeps "
                f"{self._size}. A state belongs to the filter that made it."
            )
        return bare_particles(belief)

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        assert seed is not None
        return Outcome(*self._sample_dynamics(dynamics_at(model, u, belief.dtype), belief, seed))

    def _sample_dynamics(
        self, fn: AbstractBoundFunction, belief: Components, seed: Seed
    ) -> tuple[Components, Code]:
        """Each point replaced by a draw from p(xₜ | xₜ₋₁), and a fault code."""
        moved = belief.replace(means=fn.draw(belief.means, random.derive(seed, 0)))
        return moved, fn.dynamics_fault(moved.is_finite())


def bare_particles(belief: Components) -> Particles:
    """The points alone, without what a filter has attached to them."""
    names = ("log_weights", "means", "factors", "space", "origins")
    return Particles(**{name: getattr(belief, name) for name in names})


class AbstractParticleFilter(AbstractMonteCarloFilter):
    """Sequential importance resampling. The update is wᵢ ∝ wᵢ p(y | xᵢ)."""

    num_particles: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    ess_threshold: Float[Array, ""]
    _has_ancestors = True
    _takes_named_parts = True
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
        return _ModeParticleFilter(math.ceil(self.num_particles / num_modes), self.resampling)

    def _accuracy_check(self, model: AbstractModel) -> AccuracyCheck:
        # A handful of particles with even weights have not collapsed.
        return AccuracyCheck(1 / min(_MIN_EFFECTIVE_SIZE, self.num_particles / 5), _COLLAPSED)

    def _update_error(
        self, model: AbstractModel, state: FilterState, outcome: Outcome, y: Array, u: PyTree
    ) -> Float[Array, ""]:
        """Σ wᵢ², the reciprocal of the effective sample size."""
        return jnp.sum(jnp.exp(lax.stop_gradient(outcome.belief.log_weights)) ** 2)

    def _resample(
        self, belief: Components, log_probabilities: Float[Array, " n"], seed: Seed
    ) -> Components:
        """Particles drawn with the probabilities qᵢ, with the importance weights wᵢ / (N qᵢ)."""
        slots, log_weights = Resample(self.resampling).select(
            log_probabilities, self.num_particles, random.derive(seed, 1)
        )
        drawn = belief.take(slots)
        log_ratios = drawn.log_weights - take(log_probabilities, slots)
        return drawn.replace(log_weights=log_weights + log_ratios)

    def _resample_if_degenerate(
        self, belief: Components, log_probabilities: Float[Array, " n"], seed: Seed
    ) -> Components:
        """`_resample`, if the effective sample size 1 / Σ qᵢ² is below the threshold."""
        size = effective_sample_size(jnp.exp(log_probabilities))
        is_due = (size < self.ess_threshold * self.num_particles) | (self.ess_threshold == 1)
        return loops.cond(
            is_due, lambda: self._resample(belief, log_probabilities, seed), lambda: belief
        )

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        log_densities, code = log_likelihoods(model, belief.means, measurement, u)
        # The weights from before count, so this is right whether or not the step resampled.
        log_weights, log_likelihood = normalize(belief.log_weights + log_densities)
        code = first_fault(code, (log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD))
        return Outcome(
            bare_particles(belief).replace(log_weights=log_weights), code, log_likelihood
        )


class _ModeParticleFilter(AbstractParticleFilter):
    """The filter of one mode. It resamples from all modes in every step, so no mode dies out."""

    def __init__(self, num_particles: int, resampling: str):
        super().__init__(num_particles, resampling, 0)

    def _mix(self, belief: Components, seed: Seed | None) -> Components:
        assert seed is not None
        return self._resample(belief, belief.log_weights, seed)
