"""The driver: one scan over the observations, for every filter."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._checks import checks
from .._checks.limits import check_memory
from .._checks.status import Status, spoil, throw_if_failed
from .._xla import loops
from .._xla.choices import is_remembered
from .._xla.fusion import stored
from .._xla.lanes import batched_last
from .._xla.meshes import jit_on_mesh
from .._xla.random import Seed
from ..densities.dirac_mixture import DiracMixture
from ..densities.gaussian_mixture import GaussianMixture, cast
from ..models.forms import Likelihood
from ..models.inputs import as_inputs
from ..models.observations import as_rows, for_model
from ..models.resolution import check_posterior, check_prior
from ..models.state_space import StateSpaceModel
from ..models.step_function import prepare
from .base import (
    AbstractFilter,
    FilterState,
    check_call,
    init_step,
    innovation,
    predict_step,
    settle_step,
    update_step,
)

_SAVE_MODES = ("moments", "densities", "innovations", "last")


class FilterResult(eqx.Module):
    """What `run_filter` returns. What `save` did not ask for is None.

    Attributes:
        means: The filtered means, of shape (T, d).
        covariances: The filtered covariances, of shape (T, d, d).
        densities: The filtered densities, stacked over time.
        innovations: Each observation minus its predicted mean, of shape (T, m).
        innovation_covariances: The predicted covariances, of shape (T, m, m). In both, whatever
            belongs to a missing entry is 0.
        log_likelihoods: log p(yₜ | earlier observations), of shape (T,); 0 for a missing step.
        log_likelihood: Their sum.
        final_state: Pass it as `state` to carry on.
        error_estimates: The nonlinearity that each step left unresolved, of shape (T,); None for
            filters without an estimate. See `RecursiveAGSF`.
        status: The first fault, if any. From that step on, the results are NaN.
    """

    means: Float[Array, "t d"] | None
    covariances: Float[Array, "t d d"] | None
    densities: GaussianMixture | DiracMixture | None
    innovations: Float[Array, "t m"] | None
    innovation_covariances: Float[Array, "t m m"] | None
    log_likelihoods: Float[Array, " t"] | None
    log_likelihood: Float[Array, ""]
    final_state: FilterState
    error_estimates: Float[Array, " t"] | None = None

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
    save: Literal["moments", "densities", "innovations", "last"] = "moments",
    throw: bool = True,
    *,
    gradient: Literal["exact", "linearized"] = "exact",
    gradient_memory: ArrayLike = 1.0,
    max_bytes: float | None = None,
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
            and "innovations" keep those as well, and "last" keeps no history.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
        gradient: With "linearized", the derivative of the state passes through each component's
            fitted line, and the line stays where it is. That is exact for linear models, and
            stays bounded on long nonlinear runs where the "exact" one explodes. No value changes.
        gradient_memory: Each step scales the derivative of the state that it inherits by this
            number in [0, 1]. Below 1 gradients are biased, but grow less. No value changes.
        max_bytes: A run with a larger array than this is refused before it starts. By default
            the limit is the device's memory.
    """
    seed = check_call(filter, model, state, key)
    if save not in _SAVE_MODES:
        raise ValueError(f"`save` must be one of {_SAVE_MODES}; got {save!r}.")
    if gradient not in ("exact", "linearized"):
        raise ValueError(f'`gradient` must be "exact" or "linearized"; got {gradient!r}.')
    if save == "innovations" and isinstance(model.observation, Likelihood):
        raise ValueError('`save` cannot be "innovations": a Likelihood predicts no observation.')
    start = model.prior if state is None else state._belief
    dtype = checks.float_dtype(start.means, observations)
    ys = as_rows(observations)
    steps = ys.shape[0]
    if throw and not checks.is_traced(ys) and np.isinf(ys).any():
        raise ValueError(
            f"`observations` holds an infinite value at step {np.argwhere(np.isinf(ys))[0, 0]}. "
            "Use NaN for an entry that was not observed."
        )
    sizes, d = filter._sizes(model), model.prior.means.shape[-1]
    each = {"last": 0, "densities": next(iter(sizes.values()))}.get(save, d * d)
    # Under `jax.export` the number of steps may be a symbol.
    if isinstance(steps, int):
        sizes[f'The history of {steps:,} steps with save="{save}"'] = steps * each
    check_memory(sizes, dtype.itemsize, max_bytes)
    memory = checks.parameter(gradient_memory, "gradient_memory", 0, 1)
    inputs = as_inputs(inputs, "inputs", dtype, steps)
    ys, held = for_model(model, ys, inputs, dtype, "observations", throw), gradient == "linearized"
    if state is None:
        check_prior(model, dtype)
    result = _run(filter, model, ys, inputs, seed, cast(state, dtype), save, held, memory)
    if not throw:
        return result
    return check_posterior(
        throw_if_failed(result, result.status), model, result.final_state._belief
    )


@jax.custom_jvp
def _fade(x: Array, share: Float[Array, ""]) -> Array:
    return x


_fade.defjvps(lambda tangent, _, x, share: share.astype(x.dtype) * tangent, None)


@jit_on_mesh
def _run(
    filter: AbstractFilter,
    model: StateSpaceModel,
    observations: Float[Array, "t m"],
    inputs: PyTree,
    seed: Seed | None,
    state: FilterState | None,
    save: str,
    held: bool,
    memory: Float[Array, ""],
) -> FilterResult:
    dtype = observations.dtype
    model, prior = prepare(model, dtype, held)
    state = init_step(filter, prior, seed) if state is None else state

    def step(carry: tuple[FilterState, Array, Array], now: tuple[Array, PyTree]) -> tuple:
        (state, total, lost), (y, u) = carry, now
        state = jax.tree.map(lambda x: _fade(x, memory) if eqx.is_inexact_array(x) else x, state)
        predicted = predict_step(filter, model, state, u, seed)
        state, log_likelihood = update_step(filter, model, predicted, y, u, seed)
        # Kahan's sum: in float32 a plain one drifts over long runs.
        term = log_likelihood - lost
        new_total = total + term
        carry = state, new_total, lax.stop_gradient((new_total - total) - term)
        if save == "last":
            return carry, (None,) * 7
        mean, covariance = spoil(state._belief.moments(), ~state.status.ok)
        density = state.density if save == "densities" else None
        surprise: tuple = None, None
        if save == "innovations":
            surprise = spoil(innovation(filter, model, predicted, y, u, seed), ~state.status.ok)
        return carry, (mean, covariance, density, *surprise, log_likelihood, state.error_estimate)

    zero = jnp.zeros((), dtype)
    carry = settle_step(filter, state, seed), zero, zero

    def body(carry: tuple[FilterState, Array, Array], now: tuple[Array, PyTree]) -> tuple:
        if carry[0]._belief.batch_shape == (1,):
            return batched_last(step, carry, now)
        # A loop over components does not vectorise if it slices the sequence itself.
        return step(carry, stored(now))

    # Reverse mode keeps only each step's state and choices, and works the rest out again.
    (state, total, _), (*history, errors) = loops.scan(
        jax.checkpoint(body, prevent_cse=False, policy=is_remembered), carry, (observations, inputs)
    )
    return FilterResult(*history, log_likelihood=total, final_state=state, error_estimates=errors)  # type: ignore[misc]
