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
from .ensemble import AbstractEnsembleFilter, noiseless, residuals


class EnGMF(AbstractEnsembleFilter):
    """The ensemble Gaussian mixture filter: a kernel on each member, updated as a Gaussian sum.

    The kernels' covariance is bandwidth² times the ensemble's, and their centres are drawn towards
    the mean so that the mixture keeps the ensemble's covariance. New members are then drawn from
    the posterior. Up to 8 states without localisation, each kernel has its own line through the
    sensor. Otherwise all share the ensemble's gain, and no d × d matrix is formed.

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
        is_wrong = self.bandwidth is not None and ~checks.is_probability(self.bandwidth)
        return first_fault(super()._fault(), (is_wrong, Fault.INVALID_ENSEMBLE))

    def _width_and_centres(self, mean: Array, deviations: Array) -> tuple[Array, Array]:
        d, given = len(mean), self.bandwidth
        rule = silverman_bandwidth(self.num_members, d)
        width = jnp.asarray(rule if given is None else given, mean.dtype)
        return width, mean[:, None] + la.safe_sqrt(1 - width**2) * deviations

    def _kernels(self, mean: Array, deviations: Array, angles: tuple[int, ...]) -> Components:
        (width, centres), count = self._width_and_centres(mean, deviations), self.num_members
        lower = width * triangularize(deviations[..., None]) / (count - 1) ** 0.5
        return Components(jnp.full(count, -math.log(count), mean.dtype), centres, lower, angles)

    def _draw(self, log_weights: Array, seed: Seed) -> tuple[Array, Array]:
        log_weights, evidence = normalize(log_weights)
        own = random.derive(seed, 1)
        return resample_indices(jnp.exp(log_weights), self.num_members, "systematic", own), evidence

    def _assimilate(
        self,
        fn: AbstractBoundFunction,
        mean: Float[Array, " d"],
        deviations: Float[Array, "d n"],
        seed: Seed,
    ) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
        if len(mean) > la.SMALL or self.localization is not None:
            return self._with_one_gain(fn, mean, deviations, seed)
        assert fn.measurement is not None and fn.measurement.y is not None
        kernels = self._kernels(mean, deviations, fn.state_angles)
        joint = propagate(Cubature(), fn.for_sequential_update(), kernels)
        if joint.sensor_mixtures is None:
            posterior = kalman_update(joint, fn.measurement.y, fn.measurement.observed).flatten()
        else:
            posterior, score = sequential_update(joint, fn.measurement, None)
            posterior = posterior.replace(log_weights=posterior.log_weights + score)
        slots, evidence = self._draw(posterior.log_weights, seed)
        chosen, noise = posterior.take(slots), random.normal(seed, deviations.shape, mean.dtype)
        noise = noise - jnp.mean(noise, 1, keepdims=True)
        return chosen.means + la.matvec(chosen.factors, noise), evidence

    def _with_one_gain(
        self, fn: AbstractBoundFunction, mean: Array, deviations: Array, seed: Seed
    ) -> tuple[Array, Array]:
        (width, centres), count = self._width_and_centres(mean, deviations), self.num_members
        readings = self._read(fn, mean[:, None] + deviations, seed)
        states, outputs = width * deviations, width * readings.deviations

        def partners(x: Array) -> Array:
            # A quarter turn among the members: it keeps their covariance, and loses no rank.
            x = jnp.hstack([x[:, count // 2 :], -x[:, : count // 2]])
            return x - jnp.mean(x, 1, keepdims=True)

        # A draw from a kernel's posterior is a draw from the kernel, moved by the same gain.
        columns = residuals(fn, noiseless(fn, centres)), -partners(outputs) - readings.errors
        moves, scores = self._analyse(fn, states, outputs, readings.noise, jnp.hstack(columns))
        slots, evidence = self._draw(scores[:count] - math.log(count), seed)
        return take(centres + moves[:, :count], slots) + partners(states) + moves[
            :, count:
        ], evidence
