"""The half-steps of every filter: they count, give out seeds and record the first fault."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._checks import checks
from .._checks.status import Fault, first_fault, record, spoil, success
from .._linalg.angles import wrap
from .._xla.random import Seed, substream
from ..densities.gaussian_mixture import Factored
from ..models.state_space import AbstractModel
from . import beliefs
from .method import AbstractMethod
from .state import FilterState


def init_step(
    filter: AbstractMethod, model: AbstractModel, prior: Factored, seed: Seed | None
) -> FilterState:
    belief, code = beliefs.start(filter, model, prior.components, substream(seed, 0))
    status = record(success(), first_fault((~prior.valid, Fault.INVALID_PRIOR), code), 0)
    error = jnp.zeros((), belief.dtype) if filter._estimates_error else None
    step, calls = jnp.zeros((), jnp.int32), jnp.ones((), jnp.int32)
    return FilterState(belief, status, step, calls, error, model._num_modes)


def settle_step(
    filter: AbstractMethod, model: AbstractModel, state: FilterState, seed: Seed | None
) -> FilterState:
    """Undo the growth of a prediction that no update followed."""
    belief = beliefs.settle(filter, model, state._belief, substream(seed, -state._calls))
    # A state may come from a filter that differs in whether it has an estimate.
    error = jnp.zeros((), belief.dtype) if state.error_estimate is None else state.error_estimate
    return checks.altered(
        state, _belief=belief, error_estimate=error if filter._estimates_error else None
    )


def predict_step(
    filter: AbstractMethod, model: AbstractModel, state: FilterState, u: PyTree, seed: Seed | None
) -> FilterState:
    belief = settle_step(filter, model, state, seed)._belief
    if getattr(belief, "origins", None) is not None:
        belief = belief.replace(origins=jnp.arange(len(belief.log_weights), dtype=jnp.int32))
    belief, code, _, error = beliefs.predict(
        filter, model, belief, u, substream(seed, state._calls)
    )
    status = record(state.status, code, state.step)
    error = spoil(error, ~status.ok)
    return FilterState(belief, status, state.step + 1, state._calls + 1, error, state._num_modes)


def update_step(
    filter: AbstractMethod,
    model: AbstractModel,
    state: FilterState,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
) -> tuple[FilterState, Float[Array, ""]]:
    belief, code, log_likelihood, error = beliefs.update(
        filter, model, state._belief, y, u, substream(seed, state._calls)
    )
    assert log_likelihood is not None
    status = record(state.status, code, jnp.maximum(state.step - 1, 0))
    if error is not None and state.error_estimate is not None:
        error = error + state.error_estimate
    error, log_likelihood = spoil((error, log_likelihood), ~status.ok)
    state = FilterState(belief, status, state.step, state._calls + 1, error, state._num_modes)
    return state, log_likelihood


def innovation(
    filter: AbstractMethod,
    model: AbstractModel,
    state: FilterState,
    y: Float[Array, " m"],
    u: PyTree,
    seed: Seed | None,
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """y minus its predicted mean, and its predicted covariance; zero for missing entries."""
    observed, seed = ~jnp.isnan(y), substream(seed, state._calls)
    expected = beliefs.expect(filter, model, state._belief, observed, u, seed)
    mean, covariance = expected.moments()
    return wrap(jnp.where(observed, y, 0) - mean, expected.angles), covariance
