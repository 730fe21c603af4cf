"""What the drivers call on a filter, and the checks that it fits a model, a state and a key."""

import abc
from typing import Any, ClassVar, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._jax import checks
from ..._jax.checks import Sizes
from ..._jax.jit import FastBindingModule
from ..._jax.random import Seed, as_seed
from ..._jax.status import Fault, Status, first_fault
from ..._jax.warnings import HIGH_ERROR_ESTIMATE, AccuracyCheck
from ...densities.components import Components
from ...densities.dirac_mixture import Particles
from ...linearization.iterated import Iterated
from ...linearization.propagate import Joint, propagate
from ...linearization.rule import Linearized
from ...linearization.sigma_points import Cubature
from ...models.binding import observation_at, observation_space, reads_missing_input
from ...models.bound_function import AbstractBoundFunction
from ...models.functions import NonAdditive
from ...models.measurement import Measurement, read_measurement
from ...models.sensors import map_sensors, sensors_of
from ...models.state_space import AbstractModel, StateSpaceModel, check_model
from ...updates.exact_readings import find_exact_readings
from ...updates.likelihood import only_spread_depends_on_state
from ...updates.rts import BackwardKernel, backward_kernel_at
from .state import Code, FilterState, Outcome

_IGNORES_DATA = AccuracyCheck(
    0.5,
    "The update of step {step} ignores an entry of the observation. The state changes its spread "
    "but not its mean, and a filter with one Kalman gain learns only from the mean. Use "
    "gm.ProgressiveFilter(1), which takes the same model.",
)


@runtime_checkable
class Estimator(Protocol):
    """What parameter estimation and studies need of a filter or a tracker."""

    def _check_call(self, model: Any, key: PRNGKeyArray | None, name: str) -> Seed | None:
        """Refuse a model that it does not support, and return the seed of `key` if it needs one.

        `name` is what the messages call the model.
        """

    def _largest_arrays(self, model: Any, num_detections: int) -> dict[str, int]:
        """How many numbers the largest arrays of a step hold, by their descriptions."""

    def _step_log_likelihoods(
        self,
        model: Any,
        observations: Float[Array, "t *j m"],
        inputs: PyTree,
        seed: Seed | None,
        is_first: Bool[Array, " t"] | None,
    ) -> tuple[Float[Array, " t"], Status, PyTree]:
        """log p(yₜ | y₁ … yₜ₋₁) and the status of each step, and the run's accuracy report.

        A step that `is_first` begins a new sequence, from the prior.
        """

    def _warn_of_accuracy(self, report: PyTree) -> None:
        """Give the `AccuracyWarning` that an accuracy report calls for, if any."""


class AbstractAlgorithm(FastBindingModule):
    """A filter's steps on `Components`, the square-root form of a mixture or of particles.

    Attributes:
        _holds_particles: Whether its belief is `Particles`; None for a user's own filter.
        _estimates_error: Whether its states and results hold an error estimate.
        _has_ancestors: Whether it is smoothed by backward simulation, and not by a backward kernel.
        _compiles_slowly: Whether XLA's older code generator compiles it sooner, and runs as fast.
        _takes_named_parts: Whether states and measurements may have them, and lie on manifolds.
    """

    _holds_particles: ClassVar[bool | None] = None
    _estimates_error: ClassVar[bool] = False
    _has_ancestors: ClassVar[bool] = False
    _compiles_slowly: ClassVar[bool] = False
    _takes_named_parts: ClassVar[bool] = False

    @property
    def is_random(self) -> bool:
        """Whether the filter needs a key."""
        return False

    def _check(self, model: AbstractModel) -> None:
        """Raise an error if the filter does not support the model."""

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        """The sizes of its largest arrays, so that a run that cannot fit is refused."""
        return Sizes.of_density("A covariance", model._dimension**2)

    @abc.abstractmethod
    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        """The first belief, and a fault code."""

    @abc.abstractmethod
    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
        """The belief, reduced to the shapes that `_start` and `_update` return."""

    @abc.abstractmethod
    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        """The prediction, which may have more components than `belief`."""

    @abc.abstractmethod
    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        """The update, at the filter's own size."""

    def _at_step(self, step: Int[Array, ""] | None) -> "AbstractAlgorithm":
        """The filter for this step, counted from 0 since `init`; None if nothing counts them."""
        return self

    def _accuracy_check(self, model: AbstractModel) -> AccuracyCheck | None:
        """When the filter warns of a step of this model, or None if it never does."""
        if any(self._may_ignore_data(sensor.model) for sensor in sensors_of(model).values()):
            return _IGNORES_DATA
        return HIGH_ERROR_ESTIMATE if self._estimates_error else None

    def _update_error(
        self, model: AbstractModel, state: FilterState, outcome: Outcome, y: Array, u: PyTree
    ) -> Float[Array, ""] | None:
        """What `_accuracy_check` tests of the update from `state` to `outcome`."""
        if not self._may_ignore_data(model):
            return outcome.error_estimate
        sensor = observation_at(model._modes[0], u, y.dtype, Measurement(y, ~jnp.isnan(y)))
        return only_spread_depends_on_state(sensor, state._belief).astype(y.dtype)

    def _has_one_gain(self, dimension: int) -> bool:
        """Whether one Kalman gain moves the whole belief, for a state of this dimension."""
        return False

    def _may_ignore_data(self, model: AbstractModel) -> bool:
        is_plain = isinstance(model, StateSpaceModel) and isinstance(model.observation, NonAdditive)
        return is_plain and self._has_one_gain(model._dimension)

    def _predict_observation(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Components:
        """The predictive density of the observation, as a flat mixture."""
        sensor = observation_at(model, u, belief.dtype, Measurement(None, observed))
        sensor = sensor.for_sequential_update()
        factors = belief.factors
        if not factors.size and not sensor.additive:
            # Particles have no covariance, but the sensor may be nonlinear in its noise.
            factors = jnp.zeros((len(factors), len(factors), 1), belief.dtype)
        rule = Cubature() if factors.size else Linearized()
        state = Components(belief.log_weights, belief.means, factors, belief.space)
        return propagate(rule, sensor, state).marginal().flatten()

    def _per_mode(self, num_modes: int) -> "AbstractAlgorithm":
        """The filter that each mode of a switching model gets."""
        raise TypeError(
            f"`filter` is {type(self).__name__}, which does not support a SwitchingModel. Use "
            "gm.IMM, gm.GSF, gm.AGSF, gm.RecursiveAGSF, gm.BootstrapFilter or gm.AuxiliaryFilter."
        )

    def _mix(self, belief: Components, seed: Seed | None) -> Components:
        """What one mode's filter predicts from, given the components of all modes."""
        return belief

    # The rest is for smoothing.

    def _smoothing_sizes(self, model: StateSpaceModel) -> Sizes:
        """`_sizes` for a smoother. It also refuses what cannot be smoothed."""
        return self._sizes(model)

    @property
    def _iterated_rule(self) -> Iterated | None:
        """The rule, if the whole smoother is to be iterated."""
        return None

    def _as_mixture(self, belief: Components) -> Components:
        """The belief as a Gaussian mixture."""
        if isinstance(belief, Particles):
            raise TypeError(
                f"`filter` is {type(self).__name__}, whose points have no known ancestors "
                "to smooth by. Use gm.BootstrapFilter, or a filter that keeps a GaussianMixture."
            )
        return belief

    def _backward_kernel(
        self,
        model: AbstractModel,
        belief: Components,
        smoothed_stds: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        was_updated: Bool[Array, ""],
    ) -> BackwardKernel:
        """The backward kernel p(xₜ₋₁ | xₜ, y₁ … yₜ₋₁), where `belief` is the density of xₜ₋₁.

        `smoothed_stds` are those of xₜ, and `was_updated` says that step t observed something.
        """

        def linearize(parents: Components, fn: AbstractBoundFunction, _: Seed | None) -> Joint:
            return propagate(Cubature(), fn, parents)

        return backward_kernel_at(linearize, model, belief, smoothed_stds, u, seed)


def update_belief(
    filter: AbstractAlgorithm,
    model: StateSpaceModel,
    belief: Components,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    """The filter's update for a model without modes, from an observation that may be missing."""
    if not filter._takes_named_parts:
        check_plain_model(model, u, f"`filter` is {type(filter).__name__}, which")
    measurement, code = read_measurement(model, y, u)
    exact = find_exact_readings(model, belief, measurement, u)
    informative = measurement if exact is None else exact.informative(measurement)
    outcome = filter._update(model, belief, informative, u, seed)
    if exact is not None:
        code = first_fault(code, (exact.is_contradictory, Fault.ZERO_LIKELIHOOD))
        outcome = outcome._replace(belief=exact.enforce(model, outcome.belief, measurement, u))
    assert outcome.log_likelihood is not None
    lacks_input = reads_missing_input(model, u, measurement.observed, belief.means[:, 0])
    is_observed = jnp.any(informative.observed)
    return outcome._replace(
        code=first_fault(code, outcome.code, (lacks_input, Fault.OBSERVATION_NOT_FINITE)),
        log_likelihood=jnp.where(is_observed, outcome.log_likelihood, measurement.log_miss),
    )


_NAMED_PARTS = (
    "{} does not support {} with named parts or on a manifold. Use gm.EKF, gm.UKF, gm.GSF, "
    "gm.AGSF, gm.RecursiveAGSF, gm.IMM, gm.BootstrapFilter or gm.AuxiliaryFilter."
)


def check_plain_model(model: StateSpaceModel, u: PyTree, subject: str) -> None:
    """Refuse a state or a measurement that is not a plain vector, on behalf of the `subject`."""
    if model._space.is_named:
        raise TypeError(_NAMED_PARTS.format(subject, "a state"))
    for alone, *_ in sensors_of(model).values():
        if not alone._has_likelihood and observation_space(alone, u).is_named:
            raise TypeError(_NAMED_PARTS.format(subject, "a measurement"))


def check_state(state: Any) -> FilterState:
    """The state, without any messages that an `OnlineFilter` has attached to it."""
    example = "the state that `init`, `predict` or `update` returned, or a result's `final_state`"
    return checks.instance(state, FilterState, "state", example)._without_messages()


def check_call(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState | None,
    key: PRNGKeyArray | None,
    draws: bool = True,
) -> Seed | None:
    """The seed of `key`, after checking that the arguments fit together.

    A random filter needs a key if this call `draws` random numbers.
    """
    checks.instance(filter, AbstractAlgorithm, "filter", "a filter, such as gm.EKF()")
    if check_model(model)._space.is_named and not filter._takes_named_parts:
        subject = f"`filter` is {type(filter).__name__}, which"
        raise TypeError(_NAMED_PARTS.format(subject, "a state"))
    map_sensors(lambda sensor: filter._check(sensor.model), model)
    if model._num_modes is not None:
        filter._per_mode(model._num_modes)
    if state is not None:
        _check_state_fits(check_state(state), filter, model)
    if not filter.is_random:
        return None
    if key is None and draws:
        raise ValueError(
            f"This {type(filter).__name__} draws random numbers, so it needs a `key`, such as "
            "key=jax.random.key(0)."
        )
    return None if key is None else as_seed(key)


def _check_state_fits(state: FilterState, filter: AbstractAlgorithm, model: AbstractModel) -> None:
    belief = state._belief
    if state.step.ndim:
        raise ValueError("`state` is a batch of states. Use jax.vmap to step it.")
    if filter._holds_particles not in (None, isinstance(belief, Particles)):
        raise ValueError(
            f"`state` was made by another kind of filter than {type(filter).__name__}."
        )
    space = model._space
    if (belief.space.is_named or space.is_named) and belief.space != space:
        raise ValueError(
            f"`state` has {belief.space.describe()}, but `model` has {space.describe()}."
        )
    if (belief.dimension, belief.angles) != (model._dimension, space.angles):
        raise ValueError(
            f"`state` has dimension {belief.dimension} and angles {belief.angles}, but "
            f"`model` has dimension {model._dimension} and angles {model._angles}."
        )
    if state._num_modes != model._num_modes:
        raise ValueError(
            f"`state` has {state._num_modes or 'no'} modes, but `model` has "
            f"{model._num_modes or 'none'}."
        )


def sizes_of(filter: AbstractAlgorithm, model: AbstractModel) -> Sizes:
    return filter._sizes(model._modes[0])
