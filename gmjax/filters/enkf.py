"""The ensemble Kalman filter."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax.random import Seed
from ..models.bound_function import AbstractBoundFunction
from ..updates.ensemble import Localization
from ..updates.ensemble_noise import EnsembleNoise
from .ensemble import AbstractEnsembleFilter, centered, innovations


class EnKF(AbstractEnsembleFilter):
    """The ensemble Kalman filter with perturbed observations. It forms no d × d matrix.

    With Pxy and Pyy the sample covariances of the members xᵢ and their outputs h(xᵢ):

        K = Pxy (Pyy + R)⁻¹                          the Kalman gain
        xᵢ ← xᵢ + K (y − h(xᵢ) − rᵢ),   rᵢ ~ N(0, R)

    (Burgers, van Leeuwen and Evensen, "Analysis Scheme in the Ensemble Kalman Filter", 1998.)

    Args:
        num_members: The size of the ensemble.
        inflation: Before each update, the members' deviations from their mean are scaled by this.
            Small ensembles on chaotic models need 1.02 to 1.1.
        localization: A `Localization`. A number is its radius, for states on a ring with one
            sensor each.
    """

    def __init__(
        self,
        num_members: int,
        inflation: ArrayLike = 1.0,
        localization: Localization | float | None = None,
    ):
        super().__init__(num_members, inflation, localization)

    def _bandwidth_and_centers(self, mean: Array, deviations: Array) -> tuple[Array, Array]:
        return jnp.ones((), mean.dtype), mean[:, None]

    def _has_one_gain(self, dimension: int) -> bool:
        return True

    def _assimilate(
        self,
        sensor: AbstractBoundFunction,
        mean: Float[Array, " d"],
        deviations: Float[Array, "d n"],
        noise: EnsembleNoise,
        seed: Seed,
    ) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
        members = mean[:, None] + deviations
        predicted, outputs = centered(sensor.at_mean_noise(members), sensor.angles)
        innovation = innovations(sensor, predicted[:, None] + noise.bias)
        perturbed = innovation - outputs - noise.perturbations
        # The first column gives the log-likelihood, and the others move the members.
        columns = jnp.hstack([innovation, perturbed])
        increments, log_densities = self._apply_gain(
            sensor, deviations, outputs, noise.factor, columns
        )
        return members + increments[:, 1:], log_densities[0]
