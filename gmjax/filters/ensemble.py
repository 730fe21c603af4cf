"""The base of the ensemble Kalman filter and the ensemble Gaussian mixture filter."""

import abc
import numbers

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._jax import checks
from .._jax.checks import Sizes
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from ..densities.components import Components
from ..models.binding import observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import Measurement
from ..models.state_space import AbstractModel, StateSpaceModel
from ..updates.ensemble import EnsembleFactors, Localization, ensemble_analysis
from ..updates.ensemble_noise import EnsembleNoise, ensemble_noise
from ..updates.ensemble_smoothing import EnsembleRegression
from ..updates.rts import BackwardKernel
from .drivers.state import Code, Outcome
from .particle import AbstractMonteCarloFilter


class AbstractEnsembleFilter(AbstractMonteCarloFilter):
    """A filter of equally weighted members, whose covariance is their sample covariance."""

    num_members: int = eqx.field(static=True)
    inflation: Float[Array, ""]
    localization: Localization | float | None = eqx.field(static=True)
    parameter_kinds = {"inflation": "positive", "bandwidth": "share"}

    def __init__(
        self, num_members: int, inflation: ArrayLike, localization: Localization | float | None
    ):
        self.num_members = checks.count(num_members, "num_members", least=2)
        self.inflation = checks.parameter(inflation, "inflation", low=0)
        if isinstance(localization, numbers.Real):
            localization = Localization(localization).radius  # type: ignore[arg-type]
        elif localization is not None:
            checks.instance(
                localization, Localization, "localization", "a radius or a Localization"
            )
        self.localization = localization

    @property
    def _size(self) -> int:
        return self.num_members

    def _fault(self) -> Code:
        return first_fault((~(self.inflation > 0), Fault.INVALID_ENSEMBLE))

    def _check(self, model: AbstractModel) -> None:
        if not model._has_innovation:
            raise TypeError(
                f"`filter` is {type(self).__name__}, which does not support a Likelihood or a "
                "Cluttered observation. Use gm.ProgressiveFilter(1) for a Likelihood, or "
                "gm.RecursiveAGSF for clutter."
            )

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        members, code = super()._start(prior, seed)
        return checks.altered(members, _is_sample=True), code

    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
        return checks.altered(super()._restore_size(model, belief, seed), _is_sample=True)

    def _predict_observation(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Components:
        mean, deviations = mean_and_deviations(
            jnp.exp(belief.log_weights), belief.means, belief.angles
        )
        # As weighted points, these have the sample covariance, which divides by N − 1.
        widened = mean[:, None] + deviations * (self.num_members / (self.num_members - 1)) ** 0.5
        return super()._predict_observation(model, belief.replace(means=widened), observed, u, seed)

    @abc.abstractmethod
    def _bandwidth_and_centers(self, mean: Array, deviations: Array) -> tuple[Array, Array]:
        """The ensemble as a kernel density estimate: its bandwidth β, and the kernels' means.

        The kernels have equal weights, and β² times the ensemble's covariance.
        """

    def _smoothing_sizes(self, model: StateSpaceModel) -> Sizes:
        if self.num_members <= (d := model._dimension):
            raise ValueError(
                f"{self.num_members} members cannot be smoothed in {d} dimensions, since the "
                "backward pass needs a covariance of full rank. Raise `num_members`, or use gm.UKF."
            )
        return self._sizes(model)

    def _as_mixture(self, belief: Components) -> Components:
        return self._regression(belief.dimension).as_mixture(belief)

    def _backward_kernel(
        self,
        model: AbstractModel,
        belief: Components,
        smoothed_stds: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        was_updated: Bool[Array, ""],
    ) -> BackwardKernel:
        moved = self._predict(model._modes[0], belief, u, seed).belief
        inflation = jnp.where(was_updated, self.inflation, 1).astype(belief.dtype)
        return self._regression(belief.dimension).kernel(belief, moved, inflation, smoothed_stds)

    def _regression(self, dimension: int) -> EnsembleRegression:
        return EnsembleRegression(self._bandwidth_and_centers, self._localization(dimension))

    def _localization(self, dimension: int) -> Localization | None:
        if isinstance(self.localization, float):
            return Localization(self.localization, period=dimension)
        return self.localization

    @abc.abstractmethod
    def _assimilate(
        self,
        sensor: AbstractBoundFunction,
        mean: Float[Array, " d"],
        deviations: Float[Array, "d n"],
        noise: EnsembleNoise,
        seed: Seed,
    ) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
        """The analysis ensemble given `sensor.measurement`, and the log-likelihood."""

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        assert seed is not None
        sensor = observation_at(model, u, belief.dtype, measurement)
        mean, deviations = mean_and_deviations(
            jnp.exp(belief.log_weights), belief.means, belief.angles
        )
        inflated = self.inflation.astype(belief.dtype) * deviations
        is_localized = self.localization is not None
        noise = ensemble_noise(sensor, mean[:, None] + inflated, is_localized, seed)
        members, log_likelihood = self._assimilate(sensor, mean, inflated, noise, seed)
        members = jnp.where(
            jnp.any(measurement.observed), wrap(members, belief.angles), belief.means
        )
        code = first_fault(
            (~sensor.valid, Fault.INVALID_OBSERVATION_NOISE),
            (noise.ignores_correlations, Fault.CORRELATED_NOISE),
            (log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD),
            (~la.all_finite(members, log_likelihood), Fault.OBSERVATION_NOT_FINITE),
        )
        return Outcome(checks.altered(belief, means=members, _is_sample=True), code, log_likelihood)

    def _apply_gain(
        self,
        sensor: AbstractBoundFunction,
        states: Array,
        outputs: Array,
        noise: Array,
        innovations: Array,
    ) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
        """The Kalman gain times each column of `innovations`, and that column's log-likelihood.

        The gain is from the sample covariances of the deviations `states` and `outputs`.
        """
        assert sensor.measurement is not None
        scale = (self.num_members - 1) ** -0.5
        factors = EnsembleFactors(
            scale * states, scale * outputs, noise, sensor.measurement.observed
        )
        return ensemble_analysis(factors, innovations, self._localization(len(states)))


def innovations(sensor: AbstractBoundFunction, outputs: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """The measurement minus each column of `outputs`; 0 for missing entries."""
    measurement = sensor.measurement
    assert measurement is not None and measurement.y is not None
    y = jnp.where(measurement.observed, measurement.y, 0)
    return wrap(y[:, None] - outputs, sensor.angles)


def centered(outputs: Float[Array, "m n"], angles: tuple[int, ...]) -> tuple[Array, Array]:
    """The mean of the members' outputs, and their deviations from it."""
    weights = jnp.full(outputs.shape[1], 1 / outputs.shape[1], outputs.dtype)
    return mean_and_deviations(weights, outputs, angles)
