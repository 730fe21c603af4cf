"""The ensemble Gaussian mixture filter."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax import checks, random
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import negligible, take, triangularize
from .._numerics.weights import normalize, silverman_bandwidth
from ..densities.components import Components
from ..densities.spaces.space import Space
from ..linearization.propagate import propagate
from ..linearization.sigma_points import Cubature
from ..mixtures.resampling import resample_indices
from ..models.bound_function import AbstractBoundFunction
from ..updates.ensemble import Localization
from ..updates.ensemble_noise import EnsembleNoise, noise_components, without_mean
from ..updates.kalman import kalman_update
from ..updates.sequential import sequential_update
from .drivers.state import Code
from .ensemble import AbstractEnsembleFilter, centered, innovations


class EnGMF(AbstractEnsembleFilter):
    """The ensemble Gaussian mixture filter: a kernel on each member, updated as a Gaussian sum.

    For N members xᵢ with mean m and sample covariance P, and the bandwidth β, the prediction is

        Σᵢ N(x; m + √(1 − β²) (xᵢ − m), β² P) / N

    whose means are shrunk so that it keeps the ensemble's covariance. New members are then drawn
    from its posterior. (Anderson and Anderson, "A Monte Carlo Implementation of the Nonlinear
    Filtering Problem to Produce Ensemble Assimilations and Forecasts", 1999.)

    Up to 8 states without localisation, the sensor is linearised around each kernel. Otherwise each
    kernel has its own predicted measurement, but all share one Kalman gain, and no d × d matrix is
    formed.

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

    def _kernels(self, mean: Array, deviations: Array, space: Space) -> Components:
        bandwidth, centers = self._bandwidth_and_centers(mean, deviations)
        count = self.num_members
        lower = bandwidth * triangularize(deviations[..., None]) / (count - 1) ** 0.5
        return Components(jnp.full(count, -math.log(count), mean.dtype), centers, lower, space)

    def _choose_kernels(self, log_weights: Array, seed: Seed) -> tuple[Array, Array]:
        """The kernel that each new member is drawn from, and the log of the weights' sum."""
        log_weights, log_likelihood = normalize(log_weights)
        weights = jnp.exp(log_weights)
        slots = resample_indices(weights, self.num_members, "systematic", random.derive(seed, 1))
        return slots, log_likelihood

    def _has_one_gain(self, dimension: int) -> bool:
        return dimension > la.SMALL or self.localization is not None

    def _assimilate(
        self,
        sensor: AbstractBoundFunction,
        mean: Float[Array, " d"],
        deviations: Float[Array, "d n"],
        noise: EnsembleNoise,
        seed: Seed,
    ) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
        if self._has_one_gain(len(mean)):
            return self._assimilate_with_shared_gain(sensor, mean, deviations, noise, seed)
        assert sensor.measurement is not None and sensor.measurement.y is not None
        kernels = self._kernels(mean, deviations, sensor.state_space)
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
        draws = without_mean(random.normal(seed, deviations.shape, mean.dtype))
        return chosen.means + la.matvec(chosen.factors, draws), log_likelihood

    def _assimilate_with_shared_gain(
        self,
        sensor: AbstractBoundFunction,
        mean: Float[Array, " d"],
        deviations: Float[Array, "d n"],
        noise: EnsembleNoise,
        seed: Seed,
    ) -> tuple[Array, Array]:
        """The update with one Kalman gain for each component of the noise, which all kernels share.

        A draw from a kernel's posterior is a draw from the kernel, moved by the same gain.
        """
        count = self.num_members
        bandwidth, centers = self._bandwidth_and_centers(mean, deviations)
        states = bandwidth * deviations
        predicted, outputs = _kernel_outputs(sensor, centers, states)

        def update(noise: EnsembleNoise) -> tuple[Array, Array, Array]:
            of_centers = innovations(sensor, predicted + noise.bias)
            of_draws = -_rotated(outputs) - noise.perturbations
            columns = jnp.hstack([of_centers, of_draws])
            increments, log_densities = self._apply_gain(
                sensor, states, outputs, noise.factor, columns
            )
            return increments[:, :count], increments[:, count:], log_densities[:count]

        log_weights, noises = noise_components(sensor, noise, self.localization is not None, seed)
        center_increments, draw_increments, log_densities = jax.vmap(update)(noises)
        log_weights = log_weights[:, None] + log_densities - math.log(count)
        slots, log_likelihood = self._choose_kernels(log_weights.ravel(), seed)
        components, kernels = jnp.divmod(slots, count)
        posterior_centers = take(centers, kernels) + center_increments[components, :, kernels].T
        draws = _rotated(states) + draw_increments[components, :, jnp.arange(count)].T
        return posterior_centers + draws, log_likelihood


def _kernel_outputs(
    sensor: AbstractBoundFunction, centers: Float[Array, "d n"], offsets: Float[Array, "d n"]
) -> tuple[Float[Array, "m n"], Float[Array, "m n"]]:
    """The mean of h under each kernel, and the deviation of h from that mean at each offset.

    The offsets δᵢ are a sample of N(0, β² P). Each is tried at the centre c of another member, and
    the change of h is split into an odd and an even part:

        oᵢ = (h(c + δᵢ) − h(c − δᵢ)) / 2,    eᵢ = (h(c + δᵢ) + h(c − δᵢ)) / 2 − h(c)

    The mean of e is what the curvature of h adds to h(c). One pair of points is too few to estimate
    it, so for each sensor e is regressed on h(c) over all kernels, as e ≈ a + b h(c). Then

        E[h] = h(c) + a + b h(c),    deviation = oᵢ + eᵢ − a − b h(c)

    This heuristic is exact for a quadratic, an exponential or a sinusoid. At β = 1 it is the EnKF.
    """
    shift = centers.shape[1] // 2
    others = jnp.roll(centers, shift, 1)
    points = jnp.hstack([others, others + offsets, others - offsets])
    at_centers, ahead, behind = jnp.split(sensor.at_mean_noise(points), 3, 1)
    ahead = wrap(ahead - at_centers, sensor.angles)
    behind = wrap(behind - at_centers, sensor.angles)
    even = (ahead + behind) / 2
    _, regressor = centered(at_centers, sensor.angles)
    squares = jnp.sum(regressor**2, 1, keepdims=True)
    products = jnp.sum(regressor * without_mean(even), 1, keepdims=True)
    # Where the centres' outputs differ by rounding alone, there is nothing to regress on.
    is_constant = negligible(squares, jnp.sum(at_centers**2, 1, keepdims=True))
    slopes = jnp.where(is_constant, 0, products / jnp.where(is_constant, 1, squares))
    fitted = jnp.mean(even, 1, keepdims=True) + slopes * regressor
    return jnp.roll(at_centers + fitted, -shift, 1), without_mean(ahead - fitted)


def _rotated(deviations: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """For each member, another's deviation as its draw from the kernel.

    This rotation among the members keeps their covariance, and loses no rank.
    """
    half = deviations.shape[1] // 2
    return without_mean(jnp.hstack([deviations[:, half:], -deviations[:, :half]]))
