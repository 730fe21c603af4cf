"""The bootstrap particle filter."""

from jaxtyping import ArrayLike, PyTree

from .._jax.random import Seed
from ..densities.components import Components
from ..models.state_space import StateSpaceModel
from .drivers.state import Outcome
from .particle import AbstractParticleFilter


class BootstrapFilter(AbstractParticleFilter):
    """The bootstrap particle filter: sequential importance resampling from the dynamics.

        xᵢ ~ p(xₜ | xᵢ),   wᵢ ∝ wᵢ p(y | xᵢ)

    (Gordon, Salmond and Smith, "Novel Approach to Nonlinear/Non-Gaussian Bayesian State
    Estimation", 1993.)

    It resamples just before it predicts, so the density after an update keeps its weights. If
    their effective sample size is below 3, it gives an `AccuracyWarning`.

    Args:
        num_particles: How many.
        resampling: "systematic", "stratified" or "multinomial".
        ess_threshold: Resample when the effective sample size is below this fraction of
            `num_particles`. 0 means never, and 1 means every step.
    """

    def __init__(
        self, num_particles: int, resampling: str = "systematic", ess_threshold: ArrayLike = 0.5
    ):
        super().__init__(num_particles, resampling, ess_threshold)

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        assert seed is not None
        ancestors = self._resample_if_degenerate(belief, belief.log_weights, seed)
        return super()._predict(model, ancestors, u, seed)
