"""A filter that is given one message at a time. This is the mutable shell around `replay.py`."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from ..._jax import checks
from ..._jax.status import Fault, FilterError, describe_fault, throw_if_failed
from ..._jax.warnings import AccuracyWarning, warn_of_run, warn_the_caller
from ...models.data import check_prior
from ...models.measurement import as_inputs
from ...models.sensors import (
    UNNAMED,
    check_name,
    given_readings,
    naming_errors,
    sensors_of,
)
from ...models.state_space import AbstractModel
from ..drivers.algorithm import check_call, check_state, sizes_of
from ..drivers.interface import AbstractFilter
from ..drivers.known_noise import with_known_noise
from ..drivers.passes import Backward, start_of_pass, with_origins
from ..drivers.smooth import smoothing_sizes
from ..drivers.state import FilterState, Messages
from ..drivers.steps import restore_size_step
from .replay import INPUT_NOT_FINITE, Replay
from .report import DUPLICATE, NOT_FINITE, OUT_OF_ORDER, Report
from .table import ReadingFormat, Table
from .timeline import EARLY, TOO_OLD, Timeline

_NO_READING: Any = object()


class Estimate(NamedTuple):
    """A state's mean, and its covariance in the tangent space there."""

    mean: Float[np.ndarray, " d"] | PyTree
    covariance: Float[np.ndarray, "d d"]


class OnlineFilter:
    """Any filter on a live system, where readings come late, out of order or corrupted.

    `predict` adds a step, and `update` puts a reading into the step whose end is nearest in time.
    The steps from there on are then done again. So the belief is that of `run_filter` on the same
    data, in whatever order they came. A message that would spoil the belief is left out, and its
    report says why. A wrong name or shape raises an error, and also changes nothing.

    Everything is compiled here, and never later. Results are NumPy arrays. Unlike the rest of
    gmjax this object is mutable: it cannot be traced, and threads must share it behind a lock.

    Args:
        filter: Any filter, such as `EKF()`.
        model: The model. Its prior is on the state before the first step, and sets the dtype.
        example_input: An input of the structure and shapes that `predict` will be given. An entry
            that is NaN here may be missing in those too.
        history: How many steps are kept before the current one. So many steps a reading may be
            late, and `smoothed` may look back.
        key: Needed by random filters only.
        state: Where to start, if not from the prior. The `state` of an `OnlineFilter` brings its
            history along.
        example_reading: Needed only by a `Likelihood` without `sample`, to tell the size of its
            readings. For named sensors, a dict.
    """

    def __init__(
        self,
        filter: AbstractFilter,
        model: AbstractModel,
        example_input: Any = None,
        history: int = 100,
        key: PRNGKeyArray | None = None,
        state: FilterState | None = None,
        *,
        example_reading: Any = None,
    ):
        if checks.is_traced((filter, model, example_input, key, state)):
            raise TypeError(
                "An OnlineFilter cannot be traced. Under jit, vmap or grad use gm.run_filter, or "
                "the filter's own `predict` and `update`."
            )
        messages = None
        if state is not None:
            check_call(filter, model, check_state(state), key)
            messages = state._messages
            state = state if messages is None else messages.start
        seed = check_call(filter, model, None, key)
        start_time = math.nan if messages is None else _as_times(messages.ends)[0]
        self._timeline = Timeline(checks.count(history, "history", least=0), start_time)
        num_slots = self._timeline.num_slots

        dtype = np.dtype(model._dtype if state is None else state._belief.dtype)
        sizes = sizes_of(filter, model)
        sizes = sizes.plus(f"A `history` of {history:,} steps", num_slots * sizes.density)
        checks.check_memory(sizes.arrays, dtype.itemsize, None)
        if state is None:
            check_prior(model, dtype)
        u = jax.tree.map(np.asarray, as_inputs(example_input, "example_input", dtype))
        self._model = model
        self._formats = _reading_formats(model, u, example_reading)
        readings = {name: np.zeros(x.shape, dtype) for name, x in self._formats.items()}

        model = checks.altered(with_known_noise(model), _reads_parts=True)
        backward, state = _start(filter, model, state, seed, dtype)
        throw_if_failed(None, state.status)
        self._replay = replay = Replay(backward, state, (u, readings), num_slots)
        self._table = Table(replay.row, u, num_slots)
        self._checkpoints = jax.jit(replay.first_checkpoints)(state)
        self._compile(backward)

        # By sensor: the time of the reading in each slot, and (time, reading) of those that wait.
        self._times: dict[str, list] = {name: [None] * num_slots for name in readings}
        self._waiting: dict[str, list] = {name: [] for name in readings}
        # Whether the next step may be the nearest to a reading that has already come.
        self._may_move = False
        # A prediction is put off until it is needed, so that one call does it and its update.
        self._pending: Report | None = None
        self._has_warned = False
        self._redo(0)
        if messages is not None:
            self._resume(messages)
        _ = self.state.density  # This compiles too.

    def _compile(self, backward: Backward) -> None:
        replay = self._replay
        arguments = self._checkpoints, self._table.words
        self._compiled_redo = replay.compile(replay.redo, *arguments, donate=True)
        self._state_before = replay.compile(replay.state, self._checkpoints, np.int32(0))
        self._covariance_before = replay.compile(replay.covariance, self._checkpoints, np.int32(0))
        self._why_not_smoothed: str | None = None
        try:
            smoothing_sizes(backward.filter, backward.model, 1)
            self._compiled_smoothed = replay.compile(replay.smoothed, *arguments)
        except (TypeError, ValueError) as error:
            self._why_not_smoothed = str(error)

    # Messages.

    def predict(self, u: Any = None, *, time: float | None = None) -> Report:
        """Add the step that has the input u, and ends at `time`. Return a report.

        Times must increase. By default a step ends 1 after the last, and the first at 0. The model
        does not see them, so put a step's duration into u if it varies.
        """
        if self._pending is not None:
            self._finish_prediction()
        timeline = self._timeline
        last_end = timeline.end(timeline.newest)
        if time is None:
            time = 0.0 if math.isnan(last_end) else last_end + 1
        elif type(time) is not float:
            time = _as_time(time)
        slot = (timeline.newest + 1) % timeline.num_slots
        if not (self._table.begin_row(slot, u) and math.isfinite(time)):
            return Report(NOT_FINITE)
        if time <= last_end:
            return Report(OUT_OF_ORDER)
        timeline.append(time)
        for times in self._times.values():
            times[slot] = None
        self._pending = report = Report(None, self._finish_prediction)
        if self._may_move:
            self._move_readings()
        return report

    def update(self, sensor: Any, y: Any = _NO_READING, *, time: float | None = None) -> Report:
        """Apply the named sensor's reading y, which was taken at `time`. Return a report.

        With one sensor, call `update(y)`. By default the time is the end of the current step. NaN
        marks a missing entry, and the other entries are still used. A step takes one reading of
        each sensor: the nearest to its end.
        """
        if y is _NO_READING:
            y = sensor
            sensor = UNNAMED
            if UNNAMED not in self._formats:
                raise TypeError(f"Call update(name, y), with a name among {list(self._formats)}.")
        elif type(sensor) is not str or sensor not in self._formats or sensor == UNNAMED:
            check_name(self._model, sensor, "sensor")
        reading_format = self._formats[sensor]
        y = naming_errors(sensor, reading_format.convert, y)
        if time is None:
            if self._timeline.newest < 0:
                return Report(TOO_OLD)
        elif type(time) is not float:
            time = _as_time(time)
        if not (reading_format.is_usable(y) and (time is None or math.isfinite(time))):
            return Report(NOT_FINITE)
        return self._place(sensor, y, time)

    # Results.

    @property
    def mean(self) -> Float[np.ndarray, " d"] | PyTree:
        """The mean at the end of the current step. With named parts, a pytree like the state."""
        if self._pending is not None:
            self._finish_prediction()
        return self._replay.mean.views(self._output[self._replay.summary.size :])

    @property
    def covariance(self) -> Float[np.ndarray, "d d"]:
        """Its covariance, in the tangent space at the mean."""
        self._finish_prediction()
        slot = self._slot(self._timeline.newest + 1)
        return np.asarray(self._covariance_before(self._checkpoints, slot))

    @property
    def state(self) -> FilterState:
        """The state, for `forecast`, `run_filter` or `save`. It includes the history."""
        self._finish_prediction()
        state = self._state_before(self._checkpoints, self._slot(self._timeline.newest + 1))
        return checks.altered(state, _messages=self._messages())

    def smoothed(self, lag: int) -> Estimate:
        """The `mean` and `covariance` of the state `lag` steps ago, given all readings so far."""
        if self._why_not_smoothed is not None:
            raise TypeError(self._why_not_smoothed)
        self._finish_prediction()
        timeline = self._timeline
        most = min(timeline.history, timeline.newest + 1)
        if checks.count(lag, "lag", least=0) > most:
            raise ValueError(
                f"`lag` is {lag}, but can be at most {most}: the `history` is {timeline.history}, "
                f"and {timeline.newest + 1} steps have been taken."
            )
        self._table.words[:2] = self._slot(timeline.newest + 1), lag
        results = self._compiled_smoothed(self._checkpoints, self._table.words)
        mean, covariance, tests = jax.tree.map(np.asarray, results)
        if tests.code:
            raise FilterError(f"Smoothing failed: {describe_fault(tests.code)}")
        if tests.is_degenerate[0]:
            warn_the_caller(
                f"At this lag, {describe_fault(Fault.PATHS_COLLAPSED)}", AccuracyWarning
            )
        return Estimate(mean, covariance)

    # Doing steps.

    def _slot(self, step: int) -> np.int32:
        return np.int32(step % self._timeline.num_slots)

    def _redo(self, first: int) -> str | None:
        """Do the steps from `first` to the newest. If they fail, return why.

        The checkpoints are then spoilt, until the cause is removed and the steps are done again.
        """
        timeline = self._timeline
        words = self._table.words
        words[0] = first % timeline.num_slots
        words[1] = timeline.newest + 1 - first
        self._checkpoints, output = self._compiled_redo(self._checkpoints, words)
        output = np.asarray(output)
        summary = self._replay.summary.views(output) if output[0] else None
        if summary is not None and summary.code:
            is_not_finite = summary.code in (INPUT_NOT_FINITE, Fault.INFINITE_OBSERVATION)
            return NOT_FINITE if is_not_finite else describe_fault(summary.code)
        self._output = output
        if self._pending is not None:
            self._pending._resolve = None
            self._pending = None
        if summary is not None and not self._has_warned:
            # Python keeps the text of every warning, so one in each step would fill the memory.
            self._has_warned = True
            warn_of_run(summary.inaccurate_step)
        return None

    def _finish_prediction(self) -> None:
        """Do the newest step if it was put off, and remove it if it fails."""
        report = self._pending
        if report is None:
            return
        reason = self._redo(self._timeline.newest)
        if reason is not None:
            report._reason = reason
            report._resolve = self._pending = None
            self._timeline.newest -= 1
            self._may_move = True

    def _repair(self, first: int) -> None:
        """Do the steps from `first` on again, after a reading has been taken out of it."""
        report, self._pending = self._pending, None
        is_put_off = report is not None
        self._timeline.newest -= is_put_off
        reason = self._redo(first) if first <= self._timeline.newest else None
        self._timeline.newest += is_put_off
        self._pending = report
        self._finish_prediction()
        if reason is not None:
            raise FilterError(f"The steps fail once a reading is taken out of them: {reason}")

    # Placing readings.

    def _place(self, name: str, y: np.ndarray, time: float | None) -> Report:
        """Put a reading into its step, unless that makes the steps fail."""
        timeline = self._timeline
        newest = timeline.newest
        end = timeline.end(newest)
        step = newest if time is None or time == end else timeline.step_of(time)
        stamp = end if time is None else time
        if isinstance(step, str):
            if self._pending is not None:
                self._finish_prediction()
                return self._place(name, y, time)
            if step == EARLY:
                self._keep_waiting(name, y, stamp)
            return Report(step)

        slot = step % timeline.num_slots
        times = self._times[name]
        column = self._table.readings[name]
        rival_time = times[slot]
        rival: Any = np.nan
        if rival_time is not None:
            end = timeline.end(step)
            if (abs(stamp - end), stamp) >= (abs(rival_time - end), rival_time):
                if step == newest and stamp != rival_time:
                    self._keep_waiting(name, y, stamp)
                return Report(DUPLICATE)
            rival = column[slot].copy()

        column[slot] = y
        reason = self._redo(step)
        if reason is not None:
            column[slot] = rival
            self._repair(step)
            if timeline.newest == newest:
                return Report(reason)
            # The step that was put off was at fault, and not the reading.
            return self._place(name, y, time) if time is not None else Report(TOO_OLD)
        times[slot] = stamp
        if step == newest and stamp != end:
            self._may_move = True
        if step == newest and rival_time is not None:
            self._keep_waiting(name, rival, rival_time)
        return Report(None, functools.partial(_summary_of, self._replay, self._output, name))

    def _keep_waiting(self, name: str, y: np.ndarray, time: float) -> None:
        """Keep a reading until the next step shows where it belongs. The latest drop out."""
        waiting = self._waiting[name]
        waiting.append((time, np.array(y)))
        waiting.sort(key=lambda reading: reading[0])
        del waiting[self._timeline.num_slots :]
        self._may_move = True

    def _move_readings(self) -> None:
        """After a new step, place anew the readings that wait, or that are in the step before."""
        timeline = self._timeline
        step = timeline.newest - 1
        slot = step % timeline.num_slots

        def is_misplaced(name: str) -> bool:
            time = self._times[name][slot]
            return time is not None and timeline.step_of(time) != step

        misplaced = list(filter(is_misplaced, self._times)) if step >= 0 else []
        if misplaced or any(self._waiting.values()):
            self._finish_prediction()
        if timeline.newest == step:
            return
        self._may_move = False
        for name in misplaced:
            column = self._table.readings[name]
            self._waiting[name].append((self._times[name][slot], column[slot].copy()))
            self._times[name][slot] = None
            column[slot] = np.nan
        if misplaced:
            self._repair(step)
        for name, waiting in self._waiting.items():
            self._waiting[name] = []
            for time, y in waiting:
                self._place(name, y, time)

    # Saving and resuming.

    def _messages(self) -> Messages:
        timeline = self._timeline
        steps = range(timeline.oldest, timeline.newest + 1)
        slots = [step % timeline.num_slots for step in steps]
        times = {}
        readings = {}
        for name, column in self._table.readings.items():
            placed = [(self._times[name][i], column[i]) for i in slots]
            kept = [x for x in placed if x[0] is not None] + self._waiting[name]
            size = 2 * timeline.num_slots
            times[name] = _as_words([time for time, _ in kept], size)
            readings[name] = _padded([y for _, y in kept], size, column)
        return Messages(
            start=self._state_before(self._checkpoints, self._slot(timeline.oldest)),
            ends=_as_words(
                list(map(timeline.end, [steps.start - 1, *steps])), timeline.history + 2
            ),
            inputs=[_padded(x[slots], timeline.history + 1, x) for x in self._table.inputs],
            times=times,
            readings=readings,
        )

    def _resume(self, messages: Messages) -> None:
        """Receive the messages of a saved history again."""
        saved = jax.tree.map(lambda x: x.shape[1:], (messages.inputs, messages.readings))
        own = jax.tree.map(lambda x: x.shape[1:], (self._table.inputs, self._table.readings))
        if saved != own:
            raise ValueError(
                f"The history in `state` has inputs and readings of the shapes {saved}, but this "
                f"filter takes {own}. To start without the history, pass gm.forecast(filter, "
                "model, state, 0).final_state."
            )
        readings = [
            (time, name, np.asarray(y))
            for name, words in messages.times.items()
            for time, y in zip(_as_times(words), np.asarray(messages.readings[name]), strict=True)
            if not math.isnan(time)
        ]
        readings.sort(key=lambda reading: -reading[0])
        columns = [np.asarray(x) for x in messages.inputs]
        ends = [end for end in _as_times(messages.ends)[1:] if not math.isnan(end)]
        for i, end in enumerate(ends):
            self.predict(self._table.input_structure.unflatten(x[i] for x in columns), time=end)
            while readings and readings[-1][0] <= end:
                time, name, y = readings.pop()
                self._place(name, y, time)
        for time, name, y in reversed(readings):
            self._place(name, y, time)


@eqx.filter_jit
def _start(
    filter: AbstractFilter, model: AbstractModel, state: FilterState | None, seed: Any, dtype: Any
) -> tuple[Backward, FilterState]:
    """The backward step with its factored model, and the first state at the filter's own size."""
    backward, first = start_of_pass(filter, model, dtype, seed)
    first = first if state is None else state
    return backward, with_origins(filter, restore_size_step(filter, backward.model, first, seed))


def _reading_formats(model: AbstractModel, u: PyTree, examples: Any) -> dict[str, ReadingFormat]:
    if model._sensor_names is None:
        examples = {UNNAMED: examples}
    else:
        examples = given_readings(model, {} if examples is None else examples, "example_reading")
    return {
        name: naming_errors(name, ReadingFormat, sensor.model, u, examples.get(name))
        for name, sensor in sensors_of(model).items()
    }


def _summary_of(replay: Replay, output: np.ndarray, name: str) -> Any:
    return replay.summary.views(output).readings[name]


def _as_time(time: Any) -> float:
    is_number = not isinstance(time, str | bytes | np.datetime64 | np.timedelta64)
    if not (is_number and hasattr(time, "__float__") and np.ndim(time) == 0):
        raise TypeError(f"`time` must be a number, such as seconds since 1970; got {time!r:.80}.")
    return float(time)


def _padded(rows: Any, size: int, column: np.ndarray) -> np.ndarray:
    padded = np.zeros((size, *column.shape[1:]), column.dtype)
    if len(rows):
        padded[: len(rows)] = rows
    return padded


def _as_words(times: list[float], size: int) -> np.ndarray:
    return np.array(times + [math.nan] * (size - len(times)), "<f8").view("<u4").reshape(-1, 2)


def _as_times(words: Any) -> list[float]:
    return np.ascontiguousarray(words, "<u4").view("<f8").ravel().tolist()
