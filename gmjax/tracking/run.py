"""Running a tracker over a whole sequence of scans."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax import checks
from .._jax.checks import check_memory
from .._jax.status import nan_if, throw_if_failed
from .._numerics import linalg as la
from ..densities.components import Components
from ..densities.gaussian_mixture import cast
from ..models.data import num_rows, working_dtype
from ..models.multi_target import FactoredTargetModel, MultiTargetModel
from ..models.scan_lengths import jit_without_scan_lengths
from ..models.sensors import like_observation
from .scans import Bursts, Scans, read_scans
from .state import TrackerResult, TrackerState
from .step import ScanReport, Shortcomings
from .tracker import AbstractTracker, initial_state, scan_tracker, warn_of_shortcomings


def run_tracker(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    scans: Any,
    inputs: Any = None,
    state: TrackerState | None = None,
    throw: bool = True,
    *,
    max_detections: int | None = None,
    max_bytes: float | None = None,
) -> TrackerResult:
    """Track an unknown number of targets. Step t predicts, then updates with `scans[t]`.

    It gives an `AccuracyWarning` if the tracker has too few slots or too few candidates, or if its
    association probabilities do not converge.

    Args:
        tracker: `PMB()` or `PHD()`.
        model: The targets' dynamics, births and survival, and the sensors with their clutter.
        scans: Shape (T, J, m), padded with rows of NaN; or a list of scans of any lengths. For
            named sensors, a dict of those, with None in a list where the sensor made no scan.
        inputs: Any pytree of arrays with T rows.
        state: An earlier `final_state` to carry on from. By default there are no targets yet.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`. Under
            `jit` or `vmap`, False also leaves the warning to the result's `crowded`.
        max_detections: The most rows that a scan may have. All are padded to that, so that calls
            with as many steps never compile again. By default, a list is padded to a power of two.
        max_bytes: As for `run_filter`.
    """
    run = checked_run(tracker, model, scans, inputs, state, throw, max_detections, max_bytes)
    return finish(*run_steps(*run), throw)


class TrackerRun(NamedTuple):
    """The arguments of a run, checked and in the working precision."""

    tracker: AbstractTracker
    model: MultiTargetModel
    state: TrackerState
    scans: dict[str, Scans]
    bursts: dict[str, Bursts]
    inputs: PyTree


def checked_run(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    scans: Any,
    inputs: Any,
    state: TrackerState | None,
    throw: bool,
    max_detections: int | None,
    max_bytes: float | None,
) -> TrackerRun:
    """Check the arguments of `run_tracker`."""
    check_tracker_call(tracker, model, state, throw)
    if max_detections is not None:
        max_detections = checks.count(max_detections, "max_detections")
    single = model._single_target
    dtype = working_dtype((single.prior if state is None else state._undetected).means, scans)
    rows, bursts, inputs = read_scans(single, scans, inputs, dtype, throw, max_detections)
    longest = max(x.shape[1] for x in jax.tree.leaves((rows, bursts)) if x.ndim == 3)
    check_tracker_memory(tracker, model, num_rows(rows), longest, dtype, max_bytes)
    # The first state is made apart, so that a run and its continuation share their program.
    state = _initial_state(tracker, model, dtype) if state is None else cast(state, dtype)
    return TrackerRun(tracker, model, state, rows, bursts, inputs)


def check_tracker_call(tracker: Any, model: Any, state: TrackerState | None, throw: Any) -> None:
    checks.instance(tracker, AbstractTracker, "tracker", "a tracker, such as gm.PMB()")
    checks.flag(throw, "throw")
    tracker._check_call(model, None, "model")
    if state is not None:
        _check_state(state, tracker, model)


def check_tracker_memory(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    num_steps: int,
    num_detections: int,
    dtype: np.dtype,
    max_bytes: float | None,
) -> None:
    history = num_steps * tracker._num_tracks(model) * model._single_target._dimension**2
    sizes = tracker._largest_arrays(model, num_detections)
    check_memory(sizes | {f"The tracks of {num_steps:,} steps": history}, dtype.itemsize, max_bytes)


def finish(result: TrackerResult, shortcomings: Shortcomings, throw: bool) -> TrackerResult:
    """Return the result, after raising its fault and warning of its shortcomings."""
    if throw:
        result = throw_if_failed(result, result.status)
    return warn_of_shortcomings(result, shortcomings, may_call_host=throw)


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


@jit_without_scan_lengths
def _initial_state(tracker: AbstractTracker, model: MultiTargetModel, dtype: Any) -> TrackerState:
    return initial_state(tracker, FactoredTargetModel.of(model, dtype))


def tracker_row(
    tracker: AbstractTracker, model: MultiTargetModel, state: TrackerState, report: ScanReport
) -> tuple[dict[str, Any], Shortcomings]:
    """Return one row of a `TrackerResult`, and the step's shortcomings."""
    slots, labels = tracker._reported(state._tracks, state._undetected)
    labels = jnp.where(state.status.ok, labels, -1)
    associations = {
        name: jnp.where(labels >= 0, jnp.pad(x, (0, len(labels) - len(x)), constant_values=-1), -1)
        for name, x in report.associations.items()
    }
    row = moments_of(slots) | {
        "labels": labels,
        "associations": like_observation(model._single_target, associations),
        "undetected": jnp.sum(jnp.exp(state._undetected.log_weights)),
        "dropped": report.dropped,
        "crowded": report.shortcomings.is_crowded,
        "unconverged": report.shortcomings.is_unconverged,
        "log_likelihoods": report.log_likelihood,
    }
    return nan_if(row, ~state.status.ok), report.shortcomings


def moments_of(slots: Components) -> dict[str, Array]:
    """Return the tracks as fields of a row."""
    return {
        "existence": jnp.exp(slots.log_weights),
        "means": slots.means.T,
        "covariances": la.batch_first(la.gram(slots.factors)),
    }


def tracker_result(
    state: TrackerState, rows: dict[str, Any], shortcomings: Shortcomings
) -> tuple[TrackerResult, Shortcomings]:
    """Return the result of the stacked `tracker_row`, and the shortcomings of any step."""
    log_likelihood = jnp.sum(rows["log_likelihoods"])
    result = TrackerResult(**rows, log_likelihood=log_likelihood, final_state=state)
    return result, jax.tree.map(jnp.any, shortcomings)


@jit_without_scan_lengths
def run_steps(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    state: TrackerState,
    scans: dict[str, Scans],
    bursts: dict[str, Bursts],
    inputs: PyTree,
    num_steps: int | None = None,
) -> tuple[TrackerResult, Shortcomings]:
    """Return the result of a `TrackerRun`, or of `num_steps` steps without scans."""

    def keep(state: TrackerState, report: ScanReport, _: None) -> tuple:
        return tracker_row(tracker, model, state, report)

    factored = FactoredTargetModel.of(model, state._undetected.dtype)
    state, kept = scan_tracker(
        tracker, factored, state, (scans, inputs, None), keep, None, bursts, num_steps
    )
    return tracker_result(state, *kept)
