"""The auxiliary particle filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax import checks
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._numerics.angles import wrap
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
    guesses: Float[Array, "d n"] = eqx.field(kw_only=True)
    u: PyTree = eqx.field(kw_only=True)


class AuxiliaryFilter(AbstractParticleFilter):
    """The auxiliary particle filter of Pitt and Shephard.

    Before particles move, they are resampled by the likelihood of where the dynamics would take
    them with the noise at its mean. That needs the observation, so `update` does the prediction
    again, with the dynamics of its own `model` and the input that `predict` was given.

    Args:
        num_particles: How many.
        resampling: "systematic", "stratified" or "multinomial".
        ess_threshold: Resample when the effective sample size of those look-ahead weights is below
            this share of `num_particles`. 0 means never, and 1 means every step.
        defensive_share: The share of draws that ignore the look-ahead. It bounds the weights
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
        is_share = checks.is_probability(self.defensive_share)
        return first_fault(super()._fault(), (~is_share, Fault.INVALID_SHARE))

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        assert seed is not None
        fn = dynamics_at(model, u, belief.dtype)
        guesses = wrap(fn.apply(belief.means, fn.stored_noise.variances()[0][:, None]), fn.angles)
        # If an update follows in the same compiled step, these are never computed.
        moved = self._move(fn, belief, seed)[0]
        code = fn.dynamics_fault(jnp.all(jnp.isfinite(guesses)))
        # The dynamics read no NaN input, or they have failed; jax_debug_nans must not find one.
        u = jax.tree.map(lambda x: jnp.where(x == x, x, 0) if eqx.is_inexact_array(x) else x, u)
        return Outcome(_Prediction(**vars(moved), ancestors=belief, guesses=guesses, u=u), code)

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
        before = belief.ancestors.log_weights
        ahead, evidence = normalize(
            before + log_likelihoods(model, belief.guesses, measurement, u)[0]
        )
        share = jnp.asarray(self.defensive_share, belief.dtype)
        chances = logsumexp(jnp.stack([ahead + safe_log(1 - share), before + safe_log(share)]), 0)
        # Any chances give a valid filter, so they need no gradient.
        chances = lax.stop_gradient(jnp.where(jnp.isfinite(evidence), chances, before))
        cloud = self._resample(belief.ancestors, chances, seed)
        cloud, moved = self._move(dynamics_at(model, belief.u, belief.dtype), cloud, seed)
        weighed = super()._update(model, cloud, measurement, u, seed)
        return weighed._replace(code=first_fault(moved, weighed.code))
