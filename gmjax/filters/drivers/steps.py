"""A filter's half-steps on any model. With modes, each mode gets a smaller filter of its own.

That filter predicts from all modes' components, weighed by the chance of switching to its own. It
updates and reduces alone, and its evidence weighs its mode.

The half-steps of every filter: they count, give out seeds and record the first fault.

The one scan over the observations, behind runs, smoothers and studies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax import checks
from ..._jax.loops import scan_over_time, select
from ..._jax.random import Seed, substream
from ..._jax.status import Fault, first_fault, nan_if, record_fault, success
from ..._jax.warnings import InaccurateStep
from ..._numerics.angles import wrap
from ..._numerics.weights import normalize
from ...densities.components import Components
from ...densities.gaussian_mixture import Factored
from ...models.binding import reads_missing_input
from ...models.measurement import read_measurement
from ...models.modes import (
    clutter_log_likelihoods,
    condition_on_mode,
    confine_clutter,
    for_each_mode,
    join_modes,
    mixing_input,
    split_modes,
)
from ...models.state_space import AbstractModel, StateSpaceModel
from ...models.switching import SwitchingModel
from .algorithm import AbstractAlgorithm
from .state import Code, FilterState, Outcome


def _together(stack: Components, log_probabilities: Float[Array, " s"]) -> Components:
    return join_modes(stack.replace(log_weights=stack.log_weights + log_probabilities[:, None]))


def _first(codes: Array) -> Code:
    return codes[jnp.argmax(codes != 0)]


def _is_small(belief: Components, model: SwitchingModel) -> bool:
    return belief.batch_shape == (model._num_modes,)


def _start_belief(
    filter: AbstractAlgorithm, model: AbstractModel, prior: Components, seed: Seed | None
) -> tuple[Components, Code]:
    prior = prior if filter._holds_particles else prior.dense()
    if not isinstance(model, SwitchingModel):
        return filter._start(prior, seed)
    inner, modes = filter._per_mode(model._num_modes), jnp.arange(model._num_modes)
    stack, codes = jax.vmap(lambda mode: inner._start(prior, substream(seed, mode)))(modes)
    log_initial, valid = model._log_initial(prior.dtype)
    return _together(stack, log_initial), first_fault((~valid, Fault.INVALID_TRANSITION), codes[0])


def _restore_belief_size(
    filter: AbstractAlgorithm, model: AbstractModel, belief: Components, seed: Seed | None
) -> Components:
    if not isinstance(model, SwitchingModel):
        return filter._restore_size(model._modes[0], belief, seed)
    inner, stack = filter._per_mode(model._num_modes), split_modes(belief, model._num_modes)

    def of_mode(block: Components) -> tuple[Components, Array]:
        block, log_probability = condition_on_mode(block)
        return inner._restore_size(model._modes[0], block, seed), log_probability

    settled, log_probabilities = jax.vmap(of_mode)(stack)
    return (
        belief
        if settled.means.shape == stack.means.shape
        else _together(settled, log_probabilities)
    )


def _predict_belief(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    belief: Components,
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    if not isinstance(model, SwitchingModel):
        return filter._predict(model._modes[0], belief, u, seed)
    inner = filter._per_mode(model._num_modes)
    log_transition, valid = model._log_transition(u, belief.dtype)

    def of_mode(plain: StateSpaceModel, mode: Array, _: None) -> tuple[Outcome, Array]:
        before, log_probability = mixing_input(belief, log_transition, mode)
        own = substream(seed, mode)
        return inner._predict(plain, inner._mix(before, substream(own, 2)), u, own), log_probability

    (stack, codes, _, errors), log_probabilities = for_each_mode(
        model, "dynamics", of_mode, None, _is_small(belief, model)
    )
    code = first_fault((~valid, Fault.INVALID_TRANSITION), _first(codes))
    error = None if errors is None else jnp.sum(jnp.exp(log_probabilities) * errors)
    return Outcome(_together(stack, log_probabilities), code, None, error)


def _update_plain(
    filter: AbstractAlgorithm,
    model: StateSpaceModel,
    belief: Components,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    measurement, code = read_measurement(model, y, u)
    outcome = filter._update(model, belief, measurement, u, seed)
    assert outcome.log_likelihood is not None
    is_blind = reads_missing_input(model, u, measurement.observed, belief.means[:, 0])
    return outcome._replace(
        code=first_fault(code, outcome.code, (is_blind, Fault.OBSERVATION_NOT_FINITE)),
        log_likelihood=jnp.where(
            jnp.any(measurement.observed), outcome.log_likelihood, measurement.log_miss
        ),
    )


def _update_belief(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    belief: Components,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    if not isinstance(model, SwitchingModel):
        return _update_plain(filter, model._modes[0], belief, y, u, seed)
    inner, raised, fault = filter._per_mode(model._num_modes), jnp.zeros((), y.dtype), first_fault()
    if model._has_clutter and isinstance(model.observation, tuple):
        raised, fault = clutter_log_likelihoods(model := confine_clutter(model), y, u)

    def of_mode(plain: StateSpaceModel, mode: Array, block: Components) -> Outcome:
        before, log_probability = condition_on_mode(block)
        after, code, evidence, error = _update_plain(
            inner, plain, before, y, u, substream(seed, mode)
        )
        assert evidence is not None
        # A mode that the observation rules out is no fault. Its slots must stay finite.
        is_out = (code == Fault.ZERO_LIKELIHOOD) | (log_probability == -jnp.inf)
        stand_in = before.take(jnp.zeros(after.batch_shape, jnp.int32))
        stand_in = stand_in.replace(log_weights=jnp.zeros_like(after.log_weights))
        after = select(is_out, stand_in, after)
        code = jnp.where(is_out & (code != Fault.INFINITE_OBSERVATION), 0, code)
        return Outcome(after, code, jnp.where(is_out, -jnp.inf, log_probability + evidence), error)

    stack, codes, scores, errors = for_each_mode(
        model,
        "observation",
        of_mode,
        split_modes(belief, model._num_modes),
        _is_small(belief, model),
    )
    log_probabilities, evidence = normalize(scores + raised)
    code = first_fault(_first(codes), fault, (evidence == -jnp.inf, Fault.ZERO_LIKELIHOOD))
    if not model._has_clutter:
        evidence = jnp.where(jnp.all(jnp.isnan(y)), 0, evidence)
    error = None if errors is None else jnp.sum(jnp.exp(log_probabilities) * errors)
    return Outcome(_together(stack, log_probabilities), code, evidence, error)


def predict_observation(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    belief: Components,
    observed: Bool[Array, " m"],
    u: PyTree,
    seed: Seed | None,
) -> Components:
    """The flat mixture of the target's observation."""
    if not isinstance(model, SwitchingModel):
        return filter._predict_observation(model._modes[0], belief, observed, u, seed)
    inner = filter._per_mode(model._num_modes)

    def of_mode(plain: StateSpaceModel, mode: Array, block: Components) -> tuple:
        block, log_probability = condition_on_mode(block)
        return inner._predict_observation(
            plain, block, observed, u, substream(seed, mode)
        ), log_probability

    return _together(
        *for_each_mode(model, "observation", of_mode, split_modes(belief, model._num_modes))
    )


def init_step(
    filter: AbstractAlgorithm, model: AbstractModel, prior: Factored, seed: Seed | None
) -> FilterState:
    belief, code = _start_belief(filter, model, prior.components, substream(seed, 0))
    status = record_fault(success(), first_fault((~prior.valid, Fault.INVALID_PRIOR), code), 0)
    error = jnp.zeros((), belief.dtype) if filter._estimates_error else None
    step, calls = jnp.zeros((), jnp.int32), jnp.ones((), jnp.int32)
    return FilterState(belief, status, step, calls, error, model._num_modes)


def restore_size_step(
    filter: AbstractAlgorithm, model: AbstractModel, state: FilterState, seed: Seed | None
) -> FilterState:
    """Undo the growth of a prediction that no update followed."""
    belief = _restore_belief_size(filter, model, state._belief, substream(seed, -state._calls))
    # A state may come from a filter that differs in whether it has an estimate.
    error = jnp.zeros((), belief.dtype) if state.error_estimate is None else state.error_estimate
    return checks.altered(
        state, _belief=belief, error_estimate=error if filter._estimates_error else None
    )


def predict_step(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState,
    u: PyTree,
    seed: Seed | None,
) -> FilterState:
    belief = restore_size_step(filter, model, state, seed)._belief
    if getattr(belief, "origins", None) is not None:
        belief = belief.replace(origins=jnp.arange(len(belief.log_weights), dtype=jnp.int32))
    belief, code, _, error = _predict_belief(
        filter, model, belief, u, substream(seed, state._calls)
    )
    status = record_fault(state.status, code, state.step)
    error = nan_if(error, ~status.ok)
    return FilterState(belief, status, state.step + 1, state._calls + 1, error, state._num_modes)


def update_step(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
) -> tuple[FilterState, Float[Array, ""]]:
    belief, code, log_likelihood, error = _update_belief(
        filter, model, state._belief, y, u, substream(seed, state._calls)
    )
    assert log_likelihood is not None
    status = record_fault(state.status, code, jnp.maximum(state.step - 1, 0))
    if error is not None and state.error_estimate is not None:
        error = error + state.error_estimate
    error, log_likelihood = nan_if((error, log_likelihood), ~status.ok)
    state = FilterState(belief, status, state.step, state._calls + 1, error, state._num_modes)
    return state, log_likelihood


def innovation(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState,
    y: Float[Array, " m"],
    u: PyTree,
    seed: Seed | None,
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """y minus its predicted mean, and its predicted covariance; zero for missing entries."""
    observed, seed = ~jnp.isnan(y), substream(seed, state._calls)
    expected = predict_observation(filter, model, state._belief, observed, u, seed)
    mean, covariance = expected.moments()
    return wrap(jnp.where(observed, y, 0) - mean, expected.angles), covariance


class StepRecord(NamedTuple):
    """All that one step saw and made."""

    before: FilterState
    predicted: FilterState
    after: FilterState
    log_likelihood: Float[Array, ""]
    y: Float[Array, "*j m"]
    u: PyTree
    extra: Any


class RunTotals(NamedTuple):
    """What a run has come to. Only a filter with an error estimate leaves a step unresolved."""

    state: FilterState
    log_likelihood: Float[Array, ""]
    inaccurate_step: InaccurateStep | None


@jax.custom_jvp
def _fade(x: Array, share: Float[Array, ""]) -> Array:
    return x


_fade.defjvps(lambda tangent, _, x, share: share.astype(x.dtype) * tangent, None)


def scan_filter(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState,
    rows: tuple[Float[Array, "t *j m"], PyTree, Any],
    seed: Seed | None,
    keep: Callable[[StepRecord], Any],
    memory: Float[Array, ""] | None = None,
    is_first: Bool[Array, " t"] | None = None,
) -> tuple[RunTotals, Any]:
    """The totals, and the stack of what `keep` makes of each step.

    `rows` holds the observations, the inputs, and anything that `keep` needs. Each step scales the
    derivative of the state that it inherits by `memory`. A step that `is_first` begins again from
    `state`.
    """

    def step(carry: tuple[RunTotals, Array], row: tuple) -> tuple:
        ((before, total, inaccurate_step), lost), (y, u, extra, restarts) = carry, row
        if restarts is not None:
            before = select(restarts, state, before)
        if memory is not None:
            before = jax.tree.map(
                lambda x: _fade(x, memory) if eqx.is_inexact_array(x) else x, before
            )
        predicted = predict_step(filter, model, before, u, seed)
        after, log_likelihood = update_step(filter, model, predicted, y, u, seed)
        # Kahan's sum: in float32 a plain one drifts over long runs.
        term = log_likelihood - lost
        new_total = total + term
        if inaccurate_step is not None and after.error_estimate is not None:
            inaccurate_step = inaccurate_step.after(after.error_estimate, after.step)
        carry = (
            RunTotals(after, new_total, inaccurate_step),
            lax.stop_gradient((new_total - total) - term),
        )
        return carry, keep(StepRecord(before, predicted, after, log_likelihood, y, u, extra))

    state, zero = restore_size_step(filter, model, state, seed), jnp.zeros((), rows[0].dtype)
    is_single = state._belief.batch_shape == (1,)
    start = RunTotals(
        state, zero, InaccurateStep.none(zero.dtype) if filter._estimates_error else None
    )
    (totals, _), kept = scan_over_time(step, (start, zero), (*rows, is_first), is_single)
    return totals, kept
