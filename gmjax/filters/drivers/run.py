"""Filtering a whole sequence."""

from typing import Any, Literal

import equinox as eqx
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from ..._jax import checks
from ..._jax.random import Seed
from ..._jax.status import Status, nan_if, throw_if_failed
from ..._jax.warnings import InaccurateStep, is_inaccurate, warn_of_run
from ...densities.gaussian_mixture import cast
from ...densities.spaces.parts import dtype_of
from ...models.data import (
    as_coordinates,
    as_rows,
    cast_observations,
    check_posterior,
    check_prior,
    num_rows,
    working_dtype,
)
from ...models.factoring import factor_noises
from ...models.measurement import as_inputs
from ...models.sensors import Sensor, like_observation, map_sensors
from ...models.state_space import AbstractModel
from .algorithm import check_call, check_state, sizes_of
from .interface import AbstractFilter
from .known_noise import jit_with_known_noise
from .scan import RunTotals, StepRecord, scan_filter
from .state import FilterState, History, check_history, history_fields, history_row
from .steps import init_step


class FilterResult(History):
    """What `run_filter` returns. What `save` did not ask for is None.

    For a state with named parts, `means` and `variances` are pytrees like it, stacked over the
    steps. Each covariance lies in the tangent space at its mean. With `s = tangent_slices["R"]`,
    the block of the part "R" is `covariances[:, s, s]`.

    For named sensors, the innovations, their covariances, `rejected` and `reopened` are dicts, of
    the sensors that have them. A sensor's innovation is taken after the step's earlier sensors.

    Attributes:
        means: The filtered means, of shape (T, d).
        covariances: The filtered covariances, of shape (T, d, d).
        variances: Their diagonals, of shape (T, d).
        densities: The filtered densities, stacked over time.
        mode_probabilities: Of shape (T, S) for a `SwitchingModel`, and otherwise None.
        innovations: Each observation minus its predicted mean, of shape (T, m).
        innovation_covariances: The predicted covariances, of shape (T, m, m). In both, whatever
            belongs to a missing entry is 0.
        rejected: Whether a `Gated` sensor's reading was rejected, of shape (T,); None without one.
        reopened: Whether it was outside the gate, but was used because the gate had reopened.
        log_likelihoods: log p(yₜ | earlier observations), of shape (T,); 0 for a missing step.
        log_likelihood: Their sum.
        final_state: Pass it as `state` to carry on.
        error_estimates: The estimated approximation error of each step, of shape (T,); None for
            filters without an estimate. See `RecursiveAGSF`.
        inaccurate: Whether some step gives an `AccuracyWarning`. Unlike the warning, this exists
            under `jit` and `vmap`. It is always false for a filter that does not check itself.
        status: The first fault, if any. From that step on, the results are NaN.
    """

    innovations: PyTree[Float[Array, "t m"]] | None
    innovation_covariances: PyTree[Float[Array, "t m m"]] | None
    log_likelihoods: Float[Array, " t"] | None
    log_likelihood: Float[Array, ""]
    final_state: FilterState
    error_estimates: Float[Array, " t"] | None = None
    rejected: PyTree[Bool[Array, " t"]] | None = eqx.field(kw_only=True, default=None)
    reopened: PyTree[Bool[Array, " t"]] | None = eqx.field(kw_only=True, default=None)
    _inaccurate_step: InaccurateStep | None = eqx.field(kw_only=True, default=None, repr=False)

    @property
    def status(self) -> Status:
        return self.final_state.status

    @property
    def inaccurate(self) -> Bool[Array, ""]:
        return is_inaccurate(self._inaccurate_step, self.log_likelihood.shape)


def run_filter(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Any,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    state: FilterState | None = None,
    save: Literal["moments", "densities", "innovations", "variances", "last"] = "moments",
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
        observations: Shape (T, m), or (T,) for scalar ones. NaN marks a missing entry. In
            clutter, scans of shape (T, J, m). For a sensor that returns named parts or a
            manifold's point, a stack of those. For named sensors, a dict of such arrays, with NaN
            where a sensor is silent.
        inputs: Any pytree of arrays with T rows. The prediction and update of step t get row t.
        key: Needed by random filters only.
        state: Where to start, if not from the prior; usually an earlier `final_state`.
        save: "moments" keeps means, covariances and log-likelihoods for every step, "densities"
            and "innovations" keep those as well, "variances" forms no covariance, and "last" keeps
            no history.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
        gradient: With "linearized", the derivative of the state passes through each component's
            linearisation, which is itself held fixed. That is exact for linear models, and stays
            bounded on long nonlinear runs where the "exact" one explodes. No value changes.
        gradient_memory: Each step scales the derivative of the state that it inherits by this
            number in [0, 1]. Below 1 gradients are biased, but grow less. No value changes.
        max_bytes: A run with a larger array than this is refused before it starts. By default
            the limit is the device's memory.
    """
    state = None if state is None else check_state(state)
    seed = check_call(filter, model, state, key)
    checks.choice(save, ("moments", "densities", "innovations", "variances", "last"), "save")
    checks.choice(gradient, ("exact", "linearized"), "gradient")
    if save == "innovations" and model._has_likelihood:
        raise ValueError('`save` cannot be "innovations": a Likelihood predicts no observation.')
    if save == "innovations" and model._has_clutter:
        raise ValueError('`save` cannot be "innovations": a Cluttered scan has no one innovation.')
    observations, model = as_coordinates(observations, model, inputs, "observations")
    start = model.prior if state is None else state._belief
    dtype = working_dtype(start.means, observations)
    ys = as_rows(observations, model)
    check_history(
        sizes_of(filter, model), save, num_rows(ys), model._dimension, dtype.itemsize, max_bytes
    )
    has_full_memory = isinstance(gradient_memory, float) and gradient_memory == 1
    memory = None if has_full_memory else checks.parameter(gradient_memory, "gradient_memory", 0, 1)
    ys, inputs = checked_data(model, ys, inputs, dtype, throw)
    if state is None:
        check_prior(model, dtype)
    fixed_linearization = gradient == "linearized"
    state = cast(state, dtype)
    result = _run(filter, model, ys, inputs, seed, state, save, fixed_linearization, memory)
    warn_of_run(result._inaccurate_step)
    if not throw:
        return result
    result = throw_if_failed(result, result.status)
    return check_posterior(result, model, result.final_state._belief)


def checked_data(
    model: AbstractModel,
    ys: Any,
    inputs: Any,
    dtype: DTypeLike,
    throw: bool,
    name: str = "observations",
) -> tuple[PyTree[Float[Array, "t *j m"]], PyTree]:
    """The rows of `as_rows` and their inputs, in the working precision."""

    def check_finite(_: Sensor, ys: Any) -> None:
        if not checks.is_traced(ys) and np.isinf(ys).any():
            raise ValueError(
                f"`{name}` holds an infinite value at step {np.argwhere(np.isinf(ys))[0, 0]}. "
                "Use NaN for an entry that was not observed."
            )

    if checks.flag(throw, "throw"):
        map_sensors(check_finite, model, ys)
    inputs = as_inputs(inputs, "inputs", dtype, num_rows(ys))
    return cast_observations(model, ys, inputs, dtype, name, throw), inputs


def row_of(model: AbstractModel, now: StepRecord, save: str) -> dict[str, Any]:
    """One row of a `FilterResult`."""
    state = now.after
    is_kept = save != "last"

    def of_sensors(field: str) -> Any:
        values = {name: getattr(outcome, field) for name, outcome in now.readings.items()}
        return like_observation(model, values) if is_kept else None

    row = history_row(state._belief, state._num_modes, save)
    row["innovations"] = of_sensors("innovation")
    row["innovation_covariances"] = of_sensors("innovation_covariance")
    return nan_if(row, ~state.status.ok) | {
        "rejected": of_sensors("rejected"),
        "reopened": of_sensors("reopened"),
        "log_likelihoods": now.log_likelihood if is_kept else None,
        "error_estimates": state.error_estimate if is_kept else None,
    }


def result_of(totals: RunTotals, rows: dict[str, Any]) -> FilterResult:
    """The result of a scan whose rows came from `row_of`."""
    return FilterResult(
        **history_fields(rows, totals.state._belief.space),
        log_likelihood=totals.log_likelihood,
        final_state=totals.state,
        _inaccurate_step=totals.inaccurate_step,
    )


@jit_with_known_noise
def _run(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: PyTree[Float[Array, "t *j m"]],
    inputs: PyTree,
    seed: Seed | None,
    state: FilterState | None,
    save: str,
    fixed_linearization: bool,
    memory: Float[Array, ""] | None,
) -> FilterResult:
    model, prior = factor_noises(model, dtype_of(observations), fixed_linearization)
    start = init_step(filter, model, prior, seed) if state is None else state
    rows = observations, inputs, None

    def keep(now: StepRecord) -> dict[str, Any]:
        return row_of(model, now, save)

    with_innovations = save == "innovations"
    return result_of(
        *scan_filter(filter, model, start, rows, seed, keep, memory, None, with_innovations)
    )
