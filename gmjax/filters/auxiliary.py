"""The auxiliary particle filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax import checks
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._numerics.weights import logsumexp, normalize, safe_log
from ..densities.components import Components
from ..densities.dirac_mixture import Particles
from ..models.binding import dynamics_at
from ..models.measurement import Measurement
from ..models.state_space import StateSpaceModel
from ..updates.likelihood import log_likelihoods
from .drivers.state import Code, Outcome
from .particle import AbstractParticleFilter


class _Prediction(Particles):
    """Predicted particles, with what it takes to predict again once the observation is known."""

    ancestors: Components = eqx.field(kw_only=True)
    predicted_means: Float[Array, "d n"] = eqx.field(kw_only=True)
    u: PyTree = eqx.field(kw_only=True)


class AuxiliaryFilter(AbstractParticleFilter):
    """The auxiliary particle filter of Pitt and Shephard.

    Before particles move, they are resampled by a look-ahead. With μᵢ the state that the dynamics
    would give particle i with the noise at its mean, and δ the `defensive_share`:

        qᵢ = (1 − δ) wᵢ p(y | μᵢ) / Σⱼ wⱼ p(y | μⱼ) + δ wᵢ
        a ~ q,   x ~ p(xₜ | xₐ),   w ∝ p(y | x) wₐ / qₐ

    ("Filtering via Simulation: Auxiliary Particle Filters", 1999.) That needs the observation, so
    `update` does the prediction again, with the dynamics of its own `model` and the input that
    `predict` was given. It warns if the weights collapse, as `BootstrapFilter` does.

    Args:
        num_particles: How many.
        resampling: "systematic", "stratified" or "multinomial".
        ess_threshold: Resample when the effective sample size of those look-ahead weights is below
            this fraction of `num_particles`. 0 means never, and 1 means every step.
        defensive_share: The fraction of draws that ignore the look-ahead. It bounds the weights
            when the look-ahead misleads. 0 gives the classic filter.
    """

    defensive_share: Float[Array, ""]

    def __init__(
        self,
        num_particles: int,
        resampling: str = "systematic",
        ess_threshold: ArrayLike = 0.5,
        defensive_share: ArrayLike = 0.1,
    ):
        super().__init__(num_particles, resampling, ess_threshold)
        self.defensive_share = checks.parameter(defensive_share, "defensive_share", 0, 1)

    def _fault(self) -> Code:
        is_valid = checks.is_probability(self.defensive_share)
        return first_fault(super()._fault(), (~is_valid, Fault.INVALID_SHARE))

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        assert seed is not None
        fn = dynamics_at(model, u, belief.dtype)
        predicted_means = fn.space.wrap(fn.at_mean_noise(belief.means))
        # If an update follows in the same compiled step, these are never computed.
        moved, _ = self._sample_dynamics(fn, belief, seed)
        code = fn.dynamics_fault(jnp.all(jnp.isfinite(predicted_means)))
        # The dynamics read no NaN input, or they have failed; jax_debug_nans must not find one.
        u = jax.tree.map(lambda x: jnp.where(x == x, x, 0) if eqx.is_inexact_array(x) else x, u)
        return Outcome(
            _Prediction(**vars(moved), ancestors=belief, predicted_means=predicted_means, u=u), code
        )

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        if not isinstance(belief, _Prediction):
            return super()._update(model, belief, measurement, u, seed)
        assert seed is not None
        log_weights = belief.ancestors.log_weights
        log_densities, _ = log_likelihoods(model, belief.predicted_means, measurement, u)
        look_ahead, log_total = normalize(log_weights + log_densities)
        delta = jnp.asarray(self.defensive_share, belief.dtype)
        terms = jnp.stack([look_ahead + safe_log(1 - delta), log_weights + safe_log(delta)])
        log_q = jnp.where(jnp.isfinite(log_total), logsumexp(terms, 0), log_weights)
        # Any q gives a valid filter, so it needs no gradient.
        ancestors = self._resample_if_degenerate(belief.ancestors, lax.stop_gradient(log_q), seed)
        dynamics = dynamics_at(model, belief.u, belief.dtype)
        moved, code = self._sample_dynamics(dynamics, ancestors, seed)
        outcome = super()._update(model, moved, measurement, u, seed)
        return outcome._replace(code=first_fault(code, outcome.code))
