"""The Bayes filter's recursion: a prediction, and the update by one sensor.

    prediction   p(xₜ | y₁ … yₜ₋₁) = ∫ p(xₜ | xₜ₋₁) p(xₜ₋₁ | y₁ … yₜ₋₁) dxₜ₋₁
    update       p(xₜ | y₁ … yₜ) ∝ p(yₜ | xₜ) p(xₜ | y₁ … yₜ₋₁)

The filter approximates these. What is common to all filters is here: counting the calls, giving
each a seed, and recording the first fault.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax import checks
from ..._jax.random import Seed, substream
from ..._jax.status import Fault, first_fault, nan_if, record_fault, success
from ...densities.components import Components
from ...densities.gaussian_mixture import Factored
from ...models.sensors import sensors_of
from ...models.state_space import AbstractModel
from ...models.switching import SwitchingModel
from .algorithm import AbstractAlgorithm, update_belief
from .state import FilterState
from .surprise import accumulate
from .switching import (
    predict_mode_observations,
    predict_modes,
    restore_mode_sizes,
    start_modes,
    update_modes,
)


def init_step(
    filter: AbstractAlgorithm, model: AbstractModel, prior: Factored, seed: Seed | None
) -> FilterState:
    """The state before the first step."""
    # Particles are drawn from a diagonal prior as it is, without forming a d × d factor.
    components = prior.components if filter._holds_particles else prior.components.dense()
    if isinstance(model, SwitchingModel):
        belief, code = start_modes(filter, model, components, substream(seed, 0))
    else:
        belief, code = filter._start(components, substream(seed, 0))
    code = first_fault((~prior.valid, Fault.INVALID_PRIOR), code)
    zero = jnp.zeros((), belief.dtype) if filter._estimates_error else None
    return FilterState(
        _belief=belief,
        status=record_fault(success(), code, 0),
        step=jnp.zeros((), jnp.int32),
        _calls=jnp.ones((), jnp.int32),
        error_estimate=zero,
        _num_modes=model._num_modes,
        _surprise=zero,
        _rejections=rejection_counts(model, None),
    )


def predict_step(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState,
    u: PyTree,
    seed: Seed | None,
) -> FilterState:
    """The state after a prediction."""
    state = restore_size_step(filter, model, state, seed)
    belief = state._belief
    if getattr(belief, "origins", None) is not None:
        # A particle smoother needs each particle's ancestor in this step.
        belief = belief.replace(origins=jnp.arange(len(belief.log_weights), dtype=jnp.int32))
    seed = substream(seed, state._calls)
    filter = filter._at_step(state.step)
    if isinstance(model, SwitchingModel):
        outcome = predict_modes(filter, model, belief, u, seed)
    else:
        outcome = filter._predict(model._modes[0], belief, u, seed)
    status = record_fault(state.status, outcome.code, state.step)
    return FilterState(
        _belief=outcome.belief,
        status=status,
        step=state.step + 1,
        _calls=state._calls + 1,
        error_estimate=nan_if(outcome.error_estimate, ~status.ok),
        _num_modes=state._num_modes,
        _surprise=state._surprise,
        _rejections=state._rejections,
    )


def update_step(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
) -> tuple[FilterState, Float[Array, ""], Float[Array, ""] | None]:
    """The state after an update, log p(y | earlier observations), and the step's error estimate."""
    seed = substream(seed, state._calls)
    filter = filter._at_step(jnp.maximum(state.step - 1, 0))
    if isinstance(model, SwitchingModel):
        outcome = update_modes(filter, model, state._belief, y, u, seed)
    else:
        outcome = update_belief(filter, model._modes[0], state._belief, y, u, seed)
    assert outcome.log_likelihood is not None
    status = record_fault(state.status, outcome.code, jnp.maximum(state.step - 1, 0))
    error_estimate = filter._update_error(model, state, outcome, y, u)
    if filter._estimates_error and state.error_estimate is not None:
        assert error_estimate is not None
        error_estimate = state.error_estimate + error_estimate
    surprise = None
    if outcome.surprise is not None:
        assert error_estimate is not None
        surprise, penalty = accumulate(state._surprise, outcome.surprise)
        error_estimate = penalty + error_estimate
    error_estimate = nan_if(error_estimate, ~status.ok)
    state = FilterState(
        _belief=outcome.belief,
        status=status,
        step=state.step,
        _calls=state._calls + 1,
        error_estimate=error_estimate if filter._estimates_error else None,
        _num_modes=state._num_modes,
        _surprise=surprise,
        _rejections=state._rejections,
    )
    return state, nan_if(outcome.log_likelihood, ~status.ok), error_estimate


def restore_size_step(
    filter: AbstractAlgorithm, model: AbstractModel, state: FilterState, seed: Seed | None
) -> FilterState:
    """The state at the filter's own size, which a prediction without an update may exceed."""
    seed = substream(seed, -state._calls)
    if isinstance(model, SwitchingModel):
        belief = restore_mode_sizes(filter, model, state._belief, seed)
    else:
        belief = filter._restore_size(model._modes[0], state._belief, seed)

    def if_estimated(value: Array | None) -> Array | None:
        # The state may come from a filter that differs in whether it has an error estimate.
        if not filter._estimates_error:
            return None
        return jnp.zeros((), belief.dtype) if value is None else value

    return checks.altered(
        state,
        _belief=belief,
        error_estimate=if_estimated(state.error_estimate),
        _surprise=if_estimated(state._surprise),
        _rejections=rejection_counts(model, state._rejections),
    )


def rejection_counts(
    model: AbstractModel, earlier: dict[str, Array] | None
) -> dict[str, Array] | None:
    """A state's `_rejections`, with 0 for each of the model's gates that `earlier` lacks."""
    gated = [name for name, sensor in sensors_of(model).items() if sensor.gate is not None]
    return {name: jnp.zeros((), jnp.int32) for name in gated} | (earlier or {}) or None


def predict_observation(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    belief: Components,
    observed: Bool[Array, " m"],
    u: PyTree,
    seed: Seed | None,
) -> Components:
    """The predictive density of the observation, as a flat mixture; in clutter, the target's."""
    if isinstance(model, SwitchingModel):
        return predict_mode_observations(filter, model, belief, observed, u, seed)
    return filter._predict_observation(model._modes[0], belief, observed, u, seed)
