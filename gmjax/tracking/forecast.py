"""Prediction over several steps, for a filter or a tracker."""

from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._jax import checks
from ..filters.drivers.forecast import forecast_filter
from ..models.measurement import as_inputs
from .run import check_tracker_call, check_tracker_memory, finish, run_steps
from .state import TrackerState
from .tracker import AbstractTracker


def forecast(
    filter: Any,
    model: Any,
    state: Any,
    num_steps: int,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    save: Literal["moments", "densities", "variances"] = "moments",
    throw: bool = True,
    *,
    max_bytes: float | None = None,
) -> Any:
    """Predict `num_steps` steps on from `state`, usually a result's `final_state`.

    `inputs` has a row for each of those steps. The other arguments are those of `run_filter`. A
    reducer that drops components is replaced by `Merge`, so that modes and covariance are kept.

    It returns a `Forecast`. With a tracker in place of the filter it returns a `TrackerResult`, as
    for steps in which no sensor made a scan.
    """
    if not isinstance(filter, AbstractTracker):
        return forecast_filter(
            filter, model, state, num_steps, inputs, key, save, throw, max_bytes=max_bytes
        )
    checks.instance(state, TrackerState, "state", "the `final_state` of a tracker's result")
    check_tracker_call(filter, model, state, throw)
    checks.choice(save, ("moments",), "save")
    num_steps = checks.count(num_steps, "num_steps", least=0)
    dtype = jnp.dtype(state._undetected.dtype)
    check_tracker_memory(filter, model, num_steps, 0, dtype, max_bytes)
    inputs = as_inputs(inputs, "inputs", dtype, num_steps)
    return finish(*run_steps(filter, model, state, {}, {}, inputs, num_steps), throw)
