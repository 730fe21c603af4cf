"""The ensemble Gaussian mixture filter."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks import checks
from .._checks.status import Fault, first_fault
from .._linalg import linalg as la
from .._linalg.factors import take, triangularize
from .._linalg.weights import normalize, silverman
from .._xla import random
from .._xla.random import Seed
from ..binding.step import AbstractStep
from ..densities.components import Components
from ..propagation.joint import propagate
from ..propagation.sigma_points import Cubature
from ..running.state import Code
from ..sampling.indices import resample_indices
from ..updates import kalman
from ..updates.localization import Localization
from ..updates.sequential import in_turn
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
        is_wrong = self.bandwidth is not None and ~checks.is_share(self.bandwidth)
        return first_fault(super()._fault(), (is_wrong, Fault.INVALID_ENSEMBLE))

    def _width_and_centres(self, mean: Array, deviations: Array) -> tuple[Array, Array]:
        d, given = len(mean), self.bandwidth
        rule = silverman(self.num_members, d)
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
        fn: AbstractStep,
        mean: Float[Array, " d"],
        deviations: Float[Array, "d n"],
        seed: Seed,
    ) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
        if len(mean) > la.SMALL or self.localization is not None:
            return self._with_one_gain(fn, mean, deviations, seed)
        assert fn.sighting is not None and fn.sighting.y is not None
        kernels = self._kernels(mean, deviations, fn.state_angles)
        joint = propagate(Cubature(), fn.in_turn(), kernels)
        if joint.terms is None:
            posterior = kalman.correct(joint, fn.sighting.y, fn.sighting.observed).flatten()
        else:
            posterior, score = in_turn(joint, fn.sighting, None)
            posterior = posterior.replace(log_weights=posterior.log_weights + score)
        slots, evidence = self._draw(posterior.log_weights, seed)
        chosen, noise = posterior.take(slots), random.normal(seed, deviations.shape, mean.dtype)
        noise = noise - jnp.mean(noise, 1, keepdims=True)
        return chosen.means + la.matvec(chosen.factors, noise), evidence

    def _with_one_gain(
        self, fn: AbstractStep, mean: Array, deviations: Array, seed: Seed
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
