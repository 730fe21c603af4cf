"""What the ensemble filters share."""

import abc
import numbers
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._jax import checks, random
from .._jax.checks import Sizes
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from ..densities.components import Components, DiagonalGaussian
from ..mixtures.moment_matching import collapse
from ..models.binding import observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import Measurement
from ..models.state_space import AbstractModel, StateSpaceModel
from ..updates.ensemble import EnsembleFactors, Localization, ensemble_analysis
from ..updates.ensemble_smoothing import Regression
from ..updates.rts import BackwardKernel
from .drivers.state import Code, Outcome
from .particle import AbstractCloudFilter


class Readings(NamedTuple):
    """What the members would observe without noise, and a centred draw of that for each."""

    mean: Float[Array, " m"]
    deviations: Float[Array, "m n"]
    errors: Float[Array, "m n"]
    noise: Float[Array, "m *q"]


class AbstractEnsembleFilter(AbstractCloudFilter):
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
        if model._has_likelihood or model._has_clutter:
            raise TypeError(
                f"`filter` is an {type(self).__name__}, which cannot serve a Likelihood or a "
                "Cluttered observation. Use gm.BootstrapFilter, or gm.RecursiveAGSF for clutter."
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
        # As weighted points, these have the sample's covariance.
        widened = mean[:, None] + deviations * (self.num_members / (self.num_members - 1)) ** 0.5
        return super()._predict_observation(model, belief.replace(means=widened), observed, u, seed)

    @abc.abstractmethod
    def _width_and_centres(self, mean: Array, deviations: Array) -> tuple[Array, Array]:
        """The members stand for equal Gaussians at these centres, each this share as wide."""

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
        widths: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        is_seen: Bool[Array, ""],
    ) -> BackwardKernel:
        moved = self._predict(model._modes[0], belief, u, seed).belief
        growth = jnp.where(is_seen, self.inflation, 1).astype(belief.dtype)
        return self._regression(belief.dimension).kernel(belief, moved, growth, widths)

    def _regression(self, dimension: int) -> Regression:
        return Regression(self._width_and_centres, self._localization(dimension))

    def _localization(self, dimension: int) -> Localization | None:
        where = self.localization
        return Localization(where, period=dimension) if isinstance(where, float) else where

    @abc.abstractmethod
    def _assimilate(
        self,
        fn: AbstractBoundFunction,
        mean: Float[Array, " d"],
        deviations: Float[Array, "d n"],
        seed: Seed,
    ) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
        """The members after `fn.sighting`, and its log-likelihood."""

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        assert seed is not None
        fn = observation_at(model, u, belief.dtype, measurement)
        mean, deviations = mean_and_deviations(
            jnp.exp(belief.log_weights), belief.means, belief.angles
        )
        inflated = self.inflation.astype(belief.dtype) * deviations
        members, log_likelihood = self._assimilate(fn, mean, inflated, seed)
        members = jnp.where(
            jnp.any(measurement.observed), wrap(members, belief.angles), belief.means
        )
        code = first_fault(
            (~fn.valid, Fault.INVALID_OBSERVATION_NOISE),
            (self.localization is not None and _is_correlated(fn), Fault.CORRELATED_NOISE),
            (log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD),
            (~la.all_finite(members, log_likelihood), Fault.OBSERVATION_NOT_FINITE),
        )
        return Outcome(checks.altered(belief, means=members, _is_sample=True), code, log_likelihood)

    def _read(
        self, fn: AbstractBoundFunction, members: Float[Array, "d n"], seed: Seed
    ) -> Readings:
        count = self.num_members
        outputs = noiseless(fn, members)
        draws = fn.stored_noise.draw(count, random.derive(seed, 3))
        errors = draws if fn.additive else wrap(fn.apply(members, draws) - outputs, fn.angles)
        bias = jnp.mean(errors, 1, keepdims=True)
        if not fn.additive:
            outputs, noise = outputs + bias, (errors - bias) / (count - 1) ** 0.5
        elif isinstance(fn.stored_noise, DiagonalGaussian):
            noise = fn.stored_noise.scales
        else:
            noise = collapse(fn.stored_noise).factors[..., 0]
        if self.localization is not None and noise.ndim == 2:
            noise = la.safe_sqrt(jnp.sum(noise**2, 1))
        weights = jnp.full(count, 1 / count, members.dtype)
        return Readings(*mean_and_deviations(weights, outputs, fn.angles), errors - bias, noise)

    def _analyse(
        self,
        fn: AbstractBoundFunction,
        states: Array,
        outputs: Array,
        noise: Array,
        residuals: Array,
    ) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
        """`analyse`, for the sample covariance of these deviations."""
        assert fn.measurement is not None
        scale = (self.num_members - 1) ** -0.5
        spread = EnsembleFactors(scale * states, scale * outputs, noise, fn.measurement.observed)
        return ensemble_analysis(spread, residuals, self._localization(len(states)))


def noiseless(fn: AbstractBoundFunction, points: Float[Array, "d n"]) -> Float[Array, "m n"]:
    """The outputs with the noise at its mean."""
    return fn.apply(points, fn.stored_noise.variances()[0][:, None])


def residuals(fn: AbstractBoundFunction, outputs: Float[Array, "m n"]) -> Float[Array, "m n"]:
    assert fn.measurement is not None and fn.measurement.y is not None
    return wrap(
        jnp.where(fn.measurement.observed, fn.measurement.y, 0)[:, None] - outputs, fn.angles
    )


def _is_correlated(fn: AbstractBoundFunction) -> Bool[Array, ""] | bool:
    if not fn.additive or isinstance(fn.stored_noise, DiagonalGaussian):
        return False
    covariance = fn.stored_noise.moments()[1]
    return jnp.any((covariance != 0) & (la.identity_like(covariance) == 0))
