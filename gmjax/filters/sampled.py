"""The base of the filters that update a Gaussian mixture from the likelihood at sample points."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import loops
from .._jax.checks import Sizes
from .._jax.random import Seed
from .._jax.status import first_fault
from .._jax.warnings import AccuracyCheck
from .._numerics import linalg as la
from .._numerics.angles import wrap
from ..densities.components import Components
from ..densities.em import widen
from ..mixtures.split import resize
from ..models.binding import observation_at
from ..models.measurement import Measurement
from ..models.state_space import AbstractModel, StateSpaceModel
from ..updates.likelihood import log_likelihoods
from ..updates.progressive import LogLikelihoods, std_floor
from ..updates.rts import BackwardKernel
from .agsf import AGSF
from .drivers.interface import AbstractFilter
from .drivers.state import Code, FilterState, Outcome

_MAX_TAIL_DISTANCE = 3.5
"""Beyond this `_tail_distance`, the prediction's Gaussian tail is not trusted."""

_UNRESOLVED = AccuracyCheck(
    1.0,
    "The update of step {step} is unresolved, so the results from there on, and the "
    "log-likelihood, may be wrong. Either the observation moved the state far into the tail of the "
    "prediction, where that is a poor approximation: mark an outlier as NaN, or give the "
    "likelihood or the process noise heavier tails. Or few samples were effective, as when the "
    "posterior has several modes: raise `num_components`.",
)


class AbstractSampledFilter(AbstractFilter):
    """The progressive and moment filters. Their papers have no prediction, so an AGSF predicts."""

    predictor: eqx.AbstractVar[AGSF]
    _holds_particles = False

    @abc.abstractmethod
    def _bayes_update(
        self, belief: Components, merged: Components, log_likelihoods: LogLikelihoods
    ) -> Outcome:
        """The update, whose error estimate is the `sample_shortage` behind the posterior.

        `belief` is the prediction, and `merged` is the same reduced to the filter's size.
        """

    @abc.abstractmethod
    def _num_samples(self, dimension: int) -> int: ...

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        d = model._dimension
        n = self._num_samples(d)
        size = self.predictor.num_components
        return self.predictor._sizes(model).plus(f"{n:,} samples", n * max(d, size))

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        return resize(prior, self.predictor.num_components, 0.5), first_fault()

    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
        return self.predictor._restore_size(model, belief, seed)

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        return self.predictor._predict(model, belief, u, seed)

    def _predict_observation(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Components:
        return self.predictor._predict_observation(model, belief, observed, u, seed)

    def _backward_kernel(
        self,
        model: AbstractModel,
        belief: Components,
        smoothed_stds: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        was_updated: Bool[Array, ""],
    ) -> BackwardKernel:
        return self.predictor._backward_kernel(model, belief, smoothed_stds, u, seed, was_updated)

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        # Outside the branches, so that it is compiled once for a filter that needs it in both.
        merged = self._restore_size(model, belief, None)

        def update() -> Outcome:
            return self._bayes_update(
                belief, merged, lambda x: log_likelihoods(model, x, measurement, u)
            )

        def skip() -> Outcome:
            zero = jnp.zeros((), belief.dtype)
            return Outcome(merged, first_fault(), zero, zero)

        return loops.cond(jnp.any(measurement.observed), update, skip)

    def _accuracy_check(self, model: AbstractModel) -> AccuracyCheck:
        return _UNRESOLVED

    def _update_error(
        self, model: AbstractModel, state: FilterState, outcome: Outcome, y: Array, u: PyTree
    ) -> Float[Array, ""]:
        """The shortage of samples or the distance into the tail, each relative to its limit.

        An update can be exact for its prediction and still be wrong. The prediction's Gaussian
        tails were fitted to the bulk of earlier posteriors, whose own tails may be quite different.
        """
        shortage = lax.stop_gradient(outcome.error_estimate)
        assert shortage is not None
        is_single = self.predictor.num_components == 1
        if is_single and _is_linear_gaussian(model._modes[0], y, u):
            return shortage
        distance = _tail_distance(*lax.stop_gradient((state._belief, outcome.belief)))
        # Up to the first update, a single Gaussian has been fitted to nothing.
        is_prior = (state._calls <= 2) & (is_single and len(model.prior.weights) == 1)
        distance = jnp.where(is_prior, 0, distance)
        return jnp.maximum(shortage, distance / _MAX_TAIL_DISTANCE)


def _is_linear_gaussian(model: StateSpaceModel, y: Array, u: PyTree) -> bool:
    """Whether the sensor is plainly linear with a Gaussian noise, and so keeps tails Gaussian."""
    if not model._has_innovation:
        return False
    sensor = observation_at(model, u, y.dtype).for_sequential_update()
    is_gaussian = sensor.sensor_mixtures is None and len(sensor.stored_noise.log_weights) == 1
    return is_gaussian and sensor.is_affine(model._dimension)


def _tail_distance(prediction: Components, posterior: Components) -> Float[Array, ""]:
    """How many standard deviations the posterior lies out in the prediction's tail; a heuristic.

    For the prediction Σₖ wₖ N(mₖ, Pₖ) and the posterior Σⱼ vⱼ N(μⱼ, Sⱼ) in d dimensions, it is

        Σⱼ vⱼ minₖ (Dⱼₖ − √(d − tr Pₖ⁻¹ Sⱼ)),   Dⱼₖ² = (μⱼ − mₖ)ᵀ Pₖ⁻¹ (μⱼ − mₖ) + 2 log(max w / wₖ)

    The trace term is the mean of D² over the observations that one Gaussian predicts.
    """
    prediction = widen(prediction, std_floor(prediction))
    d, size = posterior.means.shape
    shifts = wrap(posterior.means[:, :, None] - prediction.means[:, None], prediction.angles)
    columns = jnp.broadcast_to(posterior.factors[..., None], (d, d, *shifts.shape[1:]))
    columns = la.concatenate([shifts[:, None], columns], 1).reshape(d, (d + 1) * size, -1)
    whitened = la.solve_lower(la.without_zero_pivots(prediction.factors), columns)
    squares = la.total(whitened**2).reshape(d + 1, size, -1)
    log_odds = jnp.max(prediction.log_weights) - prediction.log_weights
    expected = jnp.maximum(d - la.total(squares[1:]), 0)
    distances = jnp.sqrt(squares[0] + 2 * log_odds[None]) - jnp.sqrt(expected)
    return jnp.sum(jnp.exp(posterior.log_weights) * jnp.min(distances, 1))
