"""The interface of every filter: `init`, `predict` and `update`."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks import checks
from .._checks.limits import check_memory
from .._checks.status import Fault, Status, first_fault, record, spoil, success, throw_if_failed
from .._linalg.angles import wrap
from .._xla import random
from .._xla.meshes import jit_on_mesh
from .._xla.random import Seed
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture, Particles
from ..densities.gaussian_mixture import Factored, GaussianMixture, from_components
from ..models.inputs import as_inputs
from ..models.observations import as_row, for_model
from ..models.resolution import check_prior
from ..models.state_space import StateSpaceModel
from ..models.step_function import prior_of, reads_a_gap
from ..propagation.rule import Joint

Code = Int[Array, ""]


class Outcome(NamedTuple):
    """What a half-step gives. Only an update has a log-likelihood."""

    belief: Components
    code: Code
    log_likelihood: Float[Array, ""] | None = None
    error_estimate: Float[Array, ""] | None = None


class FilterState(eqx.Module):
    """All that a filter carries from one call to the next.

    Attributes:
        density: The current estimate: a `DiracMixture` for particle filters, and otherwise a
            `GaussianMixture`. It is NaN once the status has failed.
        status: The first fault since `init`, if any.
        step: The number of predictions since `init`.
        error_estimate: The nonlinearity left unresolved by the last prediction and the updates
            since; None for filters without an estimate.
    """

    _belief: Components
    status: Status
    step: Int[Array, ""]
    _calls: Int[Array, ""]
    error_estimate: Float[Array, ""] | None = None

    @property
    def density(self) -> GaussianMixture | DiracMixture:
        return _density(self)


@jit_on_mesh
def _density(state: FilterState) -> GaussianMixture | DiracMixture:
    if state.step.ndim:
        return eqx.filter_vmap(_density)(state)
    belief = state._belief
    density = belief.density() if isinstance(belief, Particles) else from_components(belief)
    return spoil(density, ~state.status.ok)


class AbstractFilter(eqx.Module):
    """A filter. Run it over a sequence with `run_filter`, or step by step with these methods.

    A random filter combines `key` with a count of the calls made so far. Passing the same key to
    every call is therefore safe, and gives the same result as `run_filter` with that key.
    With `throw=False` a failure is left in `state.status` and not raised.
    """

    @property
    @abc.abstractmethod
    def is_random(self) -> bool:
        """Whether the filter needs a key."""

    _holds_particles: ClassVar[bool] = False
    _estimates_error: ClassVar[bool] = False

    @abc.abstractmethod
    def _check(self, model: StateSpaceModel) -> None:
        """Raise an error if the filter cannot serve the model."""

    @abc.abstractmethod
    def _sizes(self, model: StateSpaceModel) -> dict[str, int]:
        """At least how many numbers its largest arrays hold, by name. The first is the density."""

    @abc.abstractmethod
    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]: ...

    @abc.abstractmethod
    def _settle(self, belief: Components, seed: Seed | None) -> Components:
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
        y: Float[Array, " m"],
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome: ...

    @abc.abstractmethod
    def _forecast(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Joint:
        """The state with the observation that `_update` expects of it."""

    def init(
        self,
        model: StateSpaceModel,
        *,
        key: PRNGKeyArray | None = None,
        throw: bool = True,
        max_bytes: float | None = None,
    ) -> FilterState:
        """The state for the model's prior, in its dtype. `max_bytes` is as for `run_filter`."""
        seed = check_call(self, model, None, key, draws=self._holds_particles)
        check_memory(self._sizes(model), model.prior.means.dtype.itemsize, max_bytes)
        check_prior(model, model.prior.means.dtype)
        state = _init(self, model, seed)
        return throw_if_failed(state, state.status) if throw else state

    def predict(
        self,
        model: StateSpaceModel,
        state: FilterState,
        u: Any = None,
        *,
        key: PRNGKeyArray | None = None,
        throw: bool = True,
    ) -> FilterState:
        """Move the state one step on, with this step's input u."""
        seed = check_call(self, model, checks.instance(state, FilterState, "state", _STATE), key)
        state = _predict(self, model, state, as_inputs(u, "u", state._belief.dtype), seed)
        return throw_if_failed(state, state.status) if throw else state

    def update(
        self,
        model: StateSpaceModel,
        state: FilterState,
        y: Any,
        u: Any = None,
        *,
        key: PRNGKeyArray | None = None,
        throw: bool = True,
    ) -> tuple[FilterState, Float[Array, ""]]:
        """Take in an observation y of shape (m,), and return its log-likelihood too.

        NaN, None, `pandas.NA` or a mask marks a missing entry, or the whole of y as missing.
        """
        seed = check_call(self, model, checks.instance(state, FilterState, "state", _STATE), key)
        dtype = state._belief.dtype
        u = as_inputs(u, "u", dtype)
        result = _update(
            self, model, state, for_model(model, as_row(y), u, dtype, "y", throw), u, seed
        )
        return throw_if_failed(result, result[0].status) if throw else result


_STATE = "the state that `init`, `predict` or `update` returned, or a result's `final_state`"


def check_call(
    filter: AbstractFilter,
    model: StateSpaceModel,
    state: FilterState | None,
    key: PRNGKeyArray | None,
    draws: bool = True,
) -> Seed | None:
    """Check that filter, model, state and key fit together, and return the key's seed."""
    checks.instance(filter, AbstractFilter, "filter", "a filter, such as gm.EKF()")
    filter._check(checks.instance(model, StateSpaceModel, "model", "a StateSpaceModel"))
    if state is not None:
        belief = checks.instance(state, FilterState, "state", _STATE)._belief
        if state.step.ndim:
            raise ValueError("`state` is a batch of states. Use jax.vmap to step it.")
        if isinstance(belief, Particles) != filter._holds_particles:
            raise ValueError(
                f"`state` was made by another kind of filter than {type(filter).__name__}."
            )
        expected = model.prior.means.shape[-1], model.dynamics.angles
        if (belief.dimension, belief.angles) != expected:
            raise ValueError(
                f"`state` has dimension {belief.dimension} and angles {belief.angles}, but "
                f"`model` has dimension {expected[0]} and angles {expected[1]}."
            )
    if not filter.is_random:
        return None
    if key is None and draws:
        raise ValueError(
            f"This {type(filter).__name__} draws random numbers, so it needs a `key`, such as "
            "key=jax.random.key(0)."
        )
    return None if key is None else random.as_seed(key)


def substream(seed: Seed | None, stream: int | Array) -> Seed | None:
    return None if seed is None else random.derive(seed, stream)


def init_step(filter: AbstractFilter, prior: Factored, seed: Seed | None) -> FilterState:
    belief, code = filter._start(prior.components, substream(seed, 0))
    status = record(success(), first_fault((~prior.valid, Fault.INVALID_PRIOR), code), 0)
    state = FilterState(belief, status, jnp.zeros((), jnp.int32), jnp.ones((), jnp.int32))
    return dataclasses.replace(state, error_estimate=_estimate_so_far(filter, state))


def _estimate_so_far(filter: AbstractFilter, state: FilterState) -> Float[Array, ""] | None:
    """A state may come from a filter that differs in whether it has an estimate."""
    if not filter._estimates_error:
        return None
    known = state.error_estimate
    return jnp.zeros((), state._belief.dtype) if known is None else known


def settle_step(filter: AbstractFilter, state: FilterState, seed: Seed | None) -> FilterState:
    """Undo the growth of a prediction that no update followed."""
    belief = filter._settle(state._belief, substream(seed, -state._calls))
    return FilterState(
        belief, state.status, state.step, state._calls, _estimate_so_far(filter, state)
    )


def predict_step(
    filter: AbstractFilter, model: StateSpaceModel, state: FilterState, u: PyTree, seed: Seed | None
) -> FilterState:
    belief = settle_step(filter, state, seed)._belief
    belief, code, _, error = filter._predict(model, belief, u, substream(seed, state._calls))
    status = record(state.status, code, state.step)
    return FilterState(belief, status, state.step + 1, state._calls + 1, spoil(error, ~status.ok))


def update_step(
    filter: AbstractFilter,
    model: StateSpaceModel,
    state: FilterState,
    y: Float[Array, " m"],
    u: PyTree,
    seed: Seed | None,
) -> tuple[FilterState, Float[Array, ""]]:
    observed, before = ~jnp.isnan(y), state._belief
    belief, code, log_likelihood, error = filter._update(
        model, before, y, observed, u, substream(seed, state._calls)
    )
    code = first_fault(
        (jnp.any(jnp.isinf(y)), Fault.INFINITE_OBSERVATION),
        code,
        (reads_a_gap(model, u, observed, before.means[:, 0]), Fault.OBSERVATION_NOT_FINITE),
    )
    status = record(state.status, code, jnp.maximum(state.step - 1, 0))
    assert log_likelihood is not None
    log_likelihood = spoil(jnp.where(jnp.any(observed), log_likelihood, 0), ~status.ok)
    if error is not None and state.error_estimate is not None:
        error = error + state.error_estimate
    error = spoil(error, ~status.ok)
    return FilterState(belief, status, state.step, state._calls + 1, error), log_likelihood


def innovation(
    filter: AbstractFilter,
    model: StateSpaceModel,
    state: FilterState,
    y: Float[Array, " m"],
    u: PyTree,
    seed: Seed | None,
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """y minus its predicted mean, and its predicted covariance; zero for missing entries."""
    observed = ~jnp.isnan(y)
    joint = filter._forecast(model, state._belief, observed, u, substream(seed, state._calls))
    mean, covariance = joint.marginal().flatten().moments()
    return wrap(jnp.where(observed, y, 0) - mean, joint.angles), covariance


@jit_on_mesh
def _init(filter: AbstractFilter, model: StateSpaceModel, seed: Seed | None) -> FilterState:
    return init_step(filter, prior_of(model, model.prior.means.dtype), seed)


_predict = jit_on_mesh(predict_step)
_update = jit_on_mesh(update_step)
