"""What the particle filters share."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks import checks
from .._checks.status import Fault, first_fault
from .._linalg.factors import take
from .._linalg.weights import effective_size, normalize
from .._xla import loops, random
from .._xla.random import Seed
from ..binding.sighting import Sighting
from ..densities.components import Components
from ..models.state_space import StateSpaceModel
from ..reduction.resample import Resample
from ..running.interface import AbstractFilter
from ..running.state import Code, Outcome
from ..sampling.indices import check_method
from ..updates.likelihood import log_likelihoods
from .cloud import AbstractCloudFilter, plain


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
        return first_fault((~checks.is_share(self.ess_threshold), Fault.INVALID_SHARE))

    def _per_mode(self, num_modes: int) -> AbstractFilter:
        return _InOneMode(-(-self.num_particles // num_modes), self.resampling)

    def _draw(self, cloud: Components, log_chances: Float[Array, " n"], seed: Seed) -> Components:
        """Draw particles by their chances, and reweigh to undo the choice."""
        slots, log_weights = Resample(self.resampling).select(
            log_chances, self.num_particles, random.derive(seed, 1)
        )
        drawn = cloud.take(slots)
        return drawn.replace(
            log_weights=log_weights + (drawn.log_weights - take(log_chances, slots))
        )

    def _resample(
        self, cloud: Components, log_chances: Float[Array, " n"], seed: Seed
    ) -> Components:
        """`_draw`, if the chances are too uneven."""
        size = effective_size(jnp.exp(log_chances))
        due = (size < self.ess_threshold * self.num_particles) | (self.ess_threshold == 1)
        return loops.cond(due, lambda: self._draw(cloud, log_chances, seed), lambda: cloud)

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        sighting: Sighting,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        scores, code = log_likelihoods(model, belief.means, sighting, u)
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
