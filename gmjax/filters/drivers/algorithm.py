"""A filter in working form: what the half-steps, the driver and the smoothers call.

Whether a filter, a model, a state and a key fit together.
"""

import abc
from typing import Any, ClassVar, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._jax import checks
from ..._jax.checks import Sizes
from ..._jax.jit import FastBindingModule
from ..._jax.random import Seed, as_seed
from ..._jax.status import Status
from ...densities.components import Components
from ...densities.dirac_mixture import Particles
from ...linearization.iterated import Iterated
from ...linearization.propagate import propagate
from ...linearization.rule import Linearized
from ...linearization.sigma_points import Cubature
from ...models.binding import observation_at
from ...models.measurement import Measurement
from ...models.state_space import AbstractModel, StateSpaceModel, check_model
from ...updates.rts import BackwardKernel, backward_kernel_at
from .state import Code, FilterState, Outcome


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
    """`_has_ancestors` says that its points are smoothed along paths, and not by a kernel."""

    _holds_particles: ClassVar[bool | None] = None
    _estimates_error: ClassVar[bool] = False
    _has_ancestors: ClassVar[bool] = False

    @property
    def is_random(self) -> bool:
        """Whether the filter needs a key."""
        return False

    def _check(self, model: AbstractModel) -> None:
        """Raise an error if the filter cannot serve the model."""

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        return Sizes.of_density("A covariance", model._dimension**2)

    @abc.abstractmethod
    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]: ...

    @abc.abstractmethod
    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
        """A belief with the shapes that `_start` and `_update` return."""

    @abc.abstractmethod
    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome: ...

    @abc.abstractmethod
    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome: ...

    def _predict_observation(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Components:
        """The flat mixture of the observation that `_update` expects."""
        fn, factors = (
            observation_at(
                model, u, belief.dtype, Measurement(None, observed)
            ).for_sequential_update(),
            belief.factors,
        )
        if not factors.size and not fn.additive:
            # Points are exact, but their noise may bend.
            factors = jnp.zeros((len(factors), len(factors), 1), belief.dtype)
        rule = Cubature() if factors.size else Linearized()
        state = Components(belief.log_weights, belief.means, factors, belief.angles)
        return propagate(rule, fn, state).marginal().flatten()

    def _per_mode(self, num_modes: int) -> "AbstractAlgorithm":
        """The filter that each mode of a switching model gets."""
        raise TypeError(
            f"`filter` is a {type(self).__name__}, which cannot serve a SwitchingModel. Use "
            "gm.IMM, gm.GSF, gm.AGSF, gm.RecursiveAGSF, gm.BootstrapFilter or gm.AuxiliaryFilter."
        )

    def _mix(self, belief: Components, seed: Seed | None) -> Components:
        """What one mode's filter predicts from, given the components of all modes."""
        return belief

    # The rest serves the backward pass.

    def _smoothing_sizes(self, model: StateSpaceModel) -> Sizes:
        """It also refuses what cannot be smoothed."""
        return self._sizes(model)

    @property
    def _iterated_rule(self) -> Iterated | None:
        """The rule, if the whole pass is to be iterated."""
        return None

    def _as_mixture(self, belief: Components) -> Components:
        """The Gaussians that a belief stands for."""
        if isinstance(belief, Particles):
            raise TypeError(
                f"`filter` is a {type(self).__name__}, whose points have no known ancestors "
                "to smooth by. Use gm.BootstrapFilter, or a filter that keeps a GaussianMixture."
            )
        return belief

    def _backward_kernel(
        self,
        model: AbstractModel,
        belief: Components,
        widths: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        is_seen: Bool[Array, ""],
    ) -> BackwardKernel:
        """The way back from the prediction of `belief`. `is_seen` says that an update followed."""
        return backward_kernel_at(
            lambda parents, fn, _: propagate(Cubature(), fn, parents),
            model,
            belief,
            widths,
            u,
            seed,
        )


def check_state(state: Any) -> FilterState:
    example = "the state that `init`, `predict` or `update` returned, or a result's `final_state`"
    return checks.instance(state, FilterState, "state", example)


def check_call(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState | None,
    key: PRNGKeyArray | None,
    draws: bool = True,
) -> Seed | None:
    """Check that all fit together, and return the key's seed."""
    checks.instance(filter, AbstractAlgorithm, "filter", "a filter, such as gm.EKF()")
    filter._check(check_model(model))
    if model._num_modes is not None:
        filter._per_mode(model._num_modes)
    if state is not None:
        _check_origin(check_state(state), filter, model)
    if not filter.is_random:
        return None
    if key is None and draws:
        raise ValueError(
            f"This {type(filter).__name__} draws random numbers, so it needs a `key`, such as "
            "key=jax.random.key(0)."
        )
    return None if key is None else as_seed(key)


def _check_origin(state: FilterState, filter: AbstractAlgorithm, model: AbstractModel) -> None:
    belief = state._belief
    if state.step.ndim:
        raise ValueError("`state` is a batch of states. Use jax.vmap to step it.")
    if filter._holds_particles not in (None, isinstance(belief, Particles)):
        raise ValueError(
            f"`state` was made by another kind of filter than {type(filter).__name__}."
        )
    expected = model._dimension, model._angles
    if (belief.dimension, belief.angles) != expected:
        raise ValueError(
            f"`state` has dimension {belief.dimension} and angles {belief.angles}, but "
            f"`model` has dimension {expected[0]} and angles {expected[1]}."
        )
    if state._num_modes != model._num_modes:
        raise ValueError(
            f"`state` has {state._num_modes or 'no'} modes, but `model` has "
            f"{model._num_modes or 'none'}."
        )


def sizes_of(filter: AbstractAlgorithm, model: AbstractModel) -> Sizes:
    return filter._sizes(model._modes[0])
