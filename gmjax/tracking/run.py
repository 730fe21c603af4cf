"""Running a tracker over a whole sequence of scans."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax import checks
from .._jax.checks import check_memory
from .._jax.jit import jit_on_mesh
from .._jax.status import nan_if, throw_if_failed
from .._numerics import linalg as la
from ..densities.gaussian_mixture import cast
from ..filters.drivers.run import checked_data
from ..models.data import as_rows
from ..models.multi_target import MultiTargetModel
from .state import TrackerResult, TrackerState
from .tracker import AbstractTracker, ScanReport, scan_tracker, warn_if_crowded


def run_tracker(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    scans: Any,
    inputs: Any = None,
    state: TrackerState | None = None,
    throw: bool = True,
    *,
    max_bytes: float | None = None,
) -> TrackerResult:
    """Track an unknown number of targets. Step t predicts, then updates with `scans[t]`.

    It gives an `AccuracyWarning` if the tracker has too few slots or too few candidates.

    Args:
        tracker: `PMB()` or `PHD()`.
        model: The targets' dynamics, births and survival, and the sensor with its clutter.
        scans: Shape (T, J, m), padded with rows of NaN; or a list of scans of any lengths.
        inputs: Any pytree of arrays with T rows.
        state: An earlier `final_state` to carry on from. By default there are no targets yet.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`. Under
            `jit` or `vmap`, False also leaves the warning to the result's `crowded`.
        max_bytes: As for `run_filter`.
    """
    checks.instance(tracker, AbstractTracker, "tracker", "a tracker, such as gm.PMB()")
    throw = checks.flag(throw, "throw")
    tracker._check_call(model, None, "model")
    if state is not None:
        _check_state(state, tracker, model)
    single = model._single_target
    start = single.prior if state is None else state._undetected
    dtype = checks.float_dtype(start.means, scans)
    ys = as_rows(scans, single, "scans")
    if isinstance(scans, list | tuple) and not checks.is_traced(ys):
        # Padding to a power of two leaves few lengths, so stepping through scans seldom compiles.
        length = max(2 ** (ys.shape[1] - 1).bit_length(), 32)
        ys = np.pad(ys, [(0, 0), (0, length - ys.shape[1]), (0, 0)], constant_values=np.nan)
    history = len(ys) * tracker._num_tracks(model) * single._dimension**2
    sizes = tracker._largest_arrays(model, ys.shape[1])
    check_memory(sizes | {f"The tracks of {len(ys):,} steps": history}, dtype.itemsize, max_bytes)
    ys, inputs = checked_data(single, ys, inputs, dtype, throw, "scans")
    result, shortages = _run(tracker, model, ys, inputs, cast(state, dtype))
    if throw:
        result = throw_if_failed(result, result.status)
    return warn_if_crowded(result, shortages, may_call_host=throw)


def _check_state(state: Any, tracker: AbstractTracker, model: MultiTargetModel) -> None:
    """Raise unless `state` is one state that this tracker and model could have produced."""
    checks.instance(state, TrackerState, "state", "the `final_state` of a tracker's result")
    if state.step.ndim:
        raise ValueError("`state` is a batch of states. Use jax.vmap to step it.")
    slots = state._tracks.slots
    single = model._single_target
    comparisons = {
        "the tracker": (state._tracker, type(tracker).__name__),
        "the dimension": (slots.dimension, single._dimension),
        "the angles": (slots.angles, single._angles),
        "the number of slots for tracks": (len(slots.log_weights), tracker._num_tracks(model)),
        "the number of undetected components": (
            len(state._undetected.log_weights),
            tracker._num_undetected(model),
        ),
    }
    for name, (actual, needed) in comparisons.items():
        if actual != needed:
            raise ValueError(
                f"In `state`, {name} is {actual}; `tracker` and `model` need {needed}."
            )


@jit_on_mesh
def _run(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    scans: Float[Array, "t j m"],
    inputs: PyTree,
    state: TrackerState | None,
) -> tuple[TrackerResult, tuple]:
    """Return the result, and whether any step had too few slots, and too few candidates."""

    def keep(state: TrackerState, report: ScanReport, _: None) -> tuple:
        slots, labels = tracker._reported(state._tracks, state._undetected)
        row = {
            "existence": jnp.exp(slots.log_weights),
            "labels": jnp.where(state.status.ok, labels, -1),
            "means": slots.means.T,
            "covariances": la.batch_first(la.gram(slots.factors)),
            "undetected": jnp.sum(jnp.exp(state._undetected.log_weights)),
            "dropped": report.dropped,
            "crowded": report.lacks_slots | report.lacks_candidates,
            "log_likelihoods": report.log_likelihood,
        }
        return nan_if(row, ~state.status.ok), (report.lacks_slots, report.lacks_candidates)

    state, (rows, shortages) = scan_tracker(tracker, model, state, (scans, inputs, None), keep)
    log_likelihood = jnp.sum(rows["log_likelihoods"])
    result = TrackerResult(**rows, log_likelihood=log_likelihood, final_state=state)
    return result, tuple(map(jnp.any, shortages))
