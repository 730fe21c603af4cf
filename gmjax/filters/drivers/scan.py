"""The one scan over time, which predicts and then updates in each step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax.loops import scan_over_time, select
from ..._jax.random import Seed
from ..._jax.warnings import InaccurateStep
from ...models.state_space import AbstractModel
from .algorithm import AbstractAlgorithm
from .readings import ReadingOutcome, apply_readings
from .state import FilterState
from .steps import predict_step, restore_size_step


class StepRecord(NamedTuple):
    """One step of the scan: its states, what became of each sensor's reading, and its data."""

    before: FilterState
    after: FilterState
    log_likelihood: Float[Array, ""]
    readings: dict[str, ReadingOutcome]
    u: PyTree
    extra: Any


class RunTotals(NamedTuple):
    """The state and the log-likelihood so far, and the first step with a high error estimate."""

    state: FilterState
    log_likelihood: Float[Array, ""]
    inaccurate_step: InaccurateStep | None
    window: Any = None


def scan_filter(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState,
    rows: tuple[PyTree[Float[Array, "t *j m"]], PyTree, Any],
    seed: Seed | None,
    keep: Callable[..., Any],
    memory: Float[Array, ""] | None = None,
    is_first: Bool[Array, " t"] | None = None,
    with_innovations: bool = False,
    window: Any = None,
) -> tuple[RunTotals, Any]:
    """The totals of a run, and the stack of what `keep` returns for each step.

    This is the one `lax.scan` behind runs, smoothers, fits and studies. `rows` holds the
    observations, the inputs, and anything that `keep` needs. Each step scales the derivative of the
    state that it inherits by `memory`. A step that `is_first` begins again from `state`.

    A `window` is carried from step to step: `keep(record, window)` returns the next one, and then
    what to keep. The totals hold the last.
    """
    state = restore_size_step(filter, model, state, seed)

    def step(carry: tuple[RunTotals, Array], row: tuple) -> tuple:
        (before, total, inaccurate_step, window), compensation = carry
        y, u, extra, restarts = row
        if restarts is not None:
            before = select(restarts, state, before)
        if memory is not None:
            before = jax.tree.map(
                lambda x: _scale_derivative(x, memory) if eqx.is_inexact_array(x) else x, before
            )
        predicted = predict_step(filter, model, before, u, seed)
        after, log_likelihood, error_estimate, readings = apply_readings(
            filter, model, predicted, y, u, seed, with_innovations
        )
        # Kahan summation: in float32 a plain sum drifts over long runs.
        term = log_likelihood - compensation
        new_total = total + term
        compensation = lax.stop_gradient((new_total - total) - term)
        if inaccurate_step is not None:
            inaccurate_step = inaccurate_step.after(error_estimate, after.step)
        record = StepRecord(before, after, log_likelihood, readings, u, extra)
        window, kept = (None, keep(record)) if window is None else keep(record, window)
        return (RunTotals(after, new_total, inaccurate_step, window), compensation), kept

    zero = jnp.zeros((), state._belief.dtype)
    inaccurate_step = InaccurateStep.none(filter._accuracy_check(model), zero.dtype)
    start = RunTotals(state, zero, inaccurate_step, window)
    is_single = state._belief.batch_shape == (1,)
    (totals, _), kept = scan_over_time(step, (start, zero), (*rows, is_first), is_single)
    return totals, kept


@jax.custom_jvp
def _scale_derivative(x: Array, factor: Float[Array, ""]) -> Array:
    """`x`, with its derivative multiplied by `factor`."""
    return x


_scale_derivative.defjvps(lambda tangent, _, x, factor: factor.astype(x.dtype) * tangent, None)
