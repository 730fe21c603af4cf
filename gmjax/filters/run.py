"""The driver: one scan over the observations, for every filter."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._numerics import checks
from .._numerics.random import Seed
from .._numerics.status import Status, spoil, throw_if_failed
from ..densities.gaussian_mixture import GaussianMixture, cast
from ..models.inputs import as_inputs
from ..models.state_space import StateSpaceModel
from ..models.step_function import prepare
from .base import (
    AbstractFilter,
    FilterState,
    check_call,
    init_step,
    predict_step,
    settle_step,
    update_step,
)

_SAVE_MODES = ("moments", "densities", "last")


class FilterResult(eqx.Module):
    """What `run_filter` returns. What `save` did not ask for is None.

    Attributes:
        means: The filtered means, of shape (T, d).
        covariances: The filtered covariances, of shape (T, d, d).
        densities: The filtered densities, stacked over time.
        log_likelihoods: log p(yₜ | earlier observations), of shape (T,); 0 for a missing step.
        log_likelihood: Their sum.
        final_state: Pass it as `state` to carry on.
        status: The first fault, if any. From that step on, the results are NaN.
    """

    means: Float[Array, "t d"] | None
    covariances: Float[Array, "t d d"] | None
    densities: GaussianMixture | None
    log_likelihoods: Float[Array, " t"] | None
    log_likelihood: Float[Array, ""]
    final_state: FilterState

    @property
    def status(self) -> Status:
        return self.final_state.status


def run_filter(
    filter: AbstractFilter,
    model: StateSpaceModel,
    observations: Any,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    state: FilterState | None = None,
    save: Literal["moments", "densities", "last"] = "moments",
    throw: bool = True,
) -> FilterResult:
    """Filter a sequence. Step t predicts, then updates with `observations[t]`.

    Args:
        filter: Any filter, such as `AGSF(32)`.
        model: The model. Its prior is on the state before the first step.
        observations: Shape (T, m), or (T,) for scalar ones. NaN marks a missing entry.
        inputs: Any pytree of arrays with T rows. Both halves of step t get row t.
        key: Needed by random filters only.
        state: Where to start, if not from the prior; usually an earlier `final_state`.
        save: "moments" keeps means, covariances and log-likelihoods for every step, "densities"
            keeps the densities as well, and "last" keeps no history.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    seed = check_call(filter, model, state, key)
    if save not in _SAVE_MODES:
        raise ValueError(f"`save` must be one of {_SAVE_MODES}; got {save!r}.")
    start = model.prior if state is None else state._belief
    dtype = checks.float_dtype(start.means, observations)
    ys = checks.numeric(observations, "observations")
    ys = ys[:, None] if ys.ndim == 1 else ys
    checks.shape(
        ys, (len(ys) if ys.ndim else "T", "m"), "observations", ", or (T,) for scalar ones"
    )
    if throw and not checks.is_traced(ys) and np.isinf(ys).any():
        raise ValueError(
            f"`observations` holds an infinite value at step {np.argwhere(np.isinf(ys))[0, 0]}. "
            "Use NaN for an entry that was not observed."
        )
    inputs = as_inputs(inputs, "inputs", dtype, len(ys))
    result = _run(filter, model, jnp.asarray(ys, dtype), inputs, seed, cast(state, dtype), save)
    return throw_if_failed(result, result.status) if throw else result


@eqx.filter_jit
def _run(
    filter: AbstractFilter,
    model: StateSpaceModel,
    observations: Float[Array, "t m"],
    inputs: PyTree,
    seed: Seed | None,
    state: FilterState | None,
    save: str,
) -> FilterResult:
    dtype = observations.dtype
    state = init_step(filter, model, dtype, seed) if state is None else state
    model = prepare(model, dtype)

    def step(carry: tuple[FilterState, Array, Array], now: tuple[Array, PyTree]) -> tuple:
        (state, total, lost), (y, u) = carry, now
        state = predict_step(filter, model, state, u, seed)
        state, log_likelihood = update_step(filter, model, state, y, u, seed)
        # Kahan's sum: in float32 a plain one drifts over long runs.
        term = log_likelihood - lost
        new_total = total + term
        carry = state, new_total, lax.stop_gradient((new_total - total) - term)
        if save == "last":
            return carry, (None,) * 4
        mean, covariance = spoil(state._belief.moments(), ~state.status.ok)
        density = state.density if save == "densities" else None
        return carry, (mean, covariance, density, log_likelihood)

    zero = jnp.zeros((), dtype)
    carry = settle_step(filter, state, seed), zero, zero
    history: tuple
    (state, total, _), history = lax.scan(step, carry, (observations, inputs))
    return FilterResult(*history, log_likelihood=total, final_state=state)  # type: ignore[misc]
