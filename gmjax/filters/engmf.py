"""The ensemble Gaussian mixture filter."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax import checks, random
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._numerics import linalg as la
from .._numerics.factors import take, triangularize
from .._numerics.weights import normalize, silverman_bandwidth
from ..densities.components import Components
from ..linearization.propagate import propagate
from ..linearization.sigma_points import Cubature
from ..mixtures.resampling import resample_indices
from ..models.bound_function import AbstractBoundFunction
from ..updates.ensemble import Localization
from ..updates.kalman import kalman_update
from ..updates.sequential import sequential_update
from .drivers.state import Code
from .ensemble import AbstractEnsembleFilter, innovations
from .particle import at_mean_noise


class EnGMF(AbstractEnsembleFilter):
    """The ensemble Gaussian mixture filter: a kernel on each member, updated as a Gaussian sum.

    For N members xᵢ with mean m and sample covariance P, and the bandwidth β, the prediction is

        Σᵢ N(x; m + √(1 − β²) (xᵢ − m), β² P) / N

    whose means are shrunk so that it keeps the ensemble's covariance. New members are then drawn
    from its posterior. (Anderson and Anderson, "A Monte Carlo Implementation of the Nonlinear
    Filtering Problem to Produce Ensemble Assimilations and Forecasts", 1999.)

    Up to 8 states without localisation, the sensor is linearised around each kernel. Otherwise all
    share the ensemble's Kalman gain, and no d × d matrix is formed.

    Args:
        num_members: The size of the ensemble.
        bandwidth: From 0, a particle filter, to 1, an EnKF. By default Silverman's rule,
            (4 / ((d + 2) n))^(1 / (d + 4)), which is near 1 in many dimensions.
        localization: As for `EnKF`.
        inflation: As for `EnKF`.
    """

    bandwidth: Float[Array, ""] | None

    def __init__(
        self,
        num_members: int,
        bandwidth: ArrayLike | None = None,
        localization: Localization | float | None = None,
        inflation: ArrayLike = 1.0,
    ):
        super().__init__(num_members, inflation, localization)
        self.bandwidth = (
            None if bandwidth is None else checks.parameter(bandwidth, "bandwidth", 0, 1)
        )

    def _fault(self) -> Code:
        is_invalid = self.bandwidth is not None and ~checks.is_probability(self.bandwidth)
        return first_fault(super()._fault(), (is_invalid, Fault.INVALID_ENSEMBLE))

    def _bandwidth_and_centers(self, mean: Array, deviations: Array) -> tuple[Array, Array]:
        default = silverman_bandwidth(self.num_members, len(mean))
        bandwidth = jnp.asarray(default if self.bandwidth is None else self.bandwidth, mean.dtype)
        return bandwidth, mean[:, None] + la.safe_sqrt(1 - bandwidth**2) * deviations

    def _kernels(self, mean: Array, deviations: Array, angles: tuple[int, ...]) -> Components:
        bandwidth, centers = self._bandwidth_and_centers(mean, deviations)
        count = self.num_members
        lower = bandwidth * triangularize(deviations[..., None]) / (count - 1) ** 0.5
        return Components(jnp.full(count, -math.log(count), mean.dtype), centers, lower, angles)

    def _choose_kernels(self, log_weights: Array, seed: Seed) -> tuple[Array, Array]:
        """The kernel that each new member is drawn from, and the log of the weights' sum."""
        log_weights, log_likelihood = normalize(log_weights)
        weights = jnp.exp(log_weights)
        slots = resample_indices(weights, self.num_members, "systematic", random.derive(seed, 1))
        return slots, log_likelihood

    def _assimilate(
        self,
        sensor: AbstractBoundFunction,
        mean: Float[Array, " d"],
        deviations: Float[Array, "d n"],
        seed: Seed,
    ) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
        if len(mean) > la.SMALL or self.localization is not None:
            return self._assimilate_with_shared_gain(sensor, mean, deviations, seed)
        assert sensor.measurement is not None and sensor.measurement.y is not None
        kernels = self._kernels(mean, deviations, sensor.state_angles)
        joint = propagate(Cubature(), sensor.for_sequential_update(), kernels)
        if joint.sensor_mixtures is None:
            posterior = kalman_update(
                joint, sensor.measurement.y, sensor.measurement.observed
            ).flatten()
        else:
            posterior, log_likelihood = sequential_update(joint, sensor.measurement, None)
            posterior = posterior.replace(log_weights=posterior.log_weights + log_likelihood)
        slots, log_likelihood = self._choose_kernels(posterior.log_weights, seed)
        chosen = posterior.take(slots)
        noise = random.normal(seed, deviations.shape, mean.dtype)
        noise = noise - jnp.mean(noise, 1, keepdims=True)
        return chosen.means + la.matvec(chosen.factors, noise), log_likelihood

    def _assimilate_with_shared_gain(
        self, sensor: AbstractBoundFunction, mean: Array, deviations: Array, seed: Seed
    ) -> tuple[Array, Array]:
        bandwidth, centers = self._bandwidth_and_centers(mean, deviations)
        count = self.num_members
        predicted = self._observe_members(sensor, mean[:, None] + deviations, seed)
        states = bandwidth * deviations
        outputs = bandwidth * predicted.deviations

        def rotated(x: Array) -> Array:
            # Each member takes another's deviation as its draw from the kernel. This rotation among
            # the members keeps their covariance, and loses no rank.
            x = jnp.hstack([x[:, count // 2 :], -x[:, : count // 2]])
            return x - jnp.mean(x, 1, keepdims=True)

        # A draw from a kernel's posterior is a draw from the kernel, moved by the same gain.
        of_centers = innovations(sensor, at_mean_noise(sensor, centers))
        of_draws = -rotated(outputs) - predicted.perturbations
        columns = jnp.hstack([of_centers, of_draws])
        increments, log_densities = self._apply_gain(
            sensor, states, outputs, predicted.noise, columns
        )
        slots, log_likelihood = self._choose_kernels(log_densities[:count] - math.log(count), seed)
        posterior_centers = take(centers + increments[:, :count], slots)
        return posterior_centers + rotated(states) + increments[:, count:], log_likelihood
