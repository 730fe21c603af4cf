"""A filter that is given one message at a time. This is the mutable shell around `replay.py`."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from ..._jax import checks
from ..._jax.status import Fault, FilterError, describe_fault, throw_if_failed
from ..._jax.warnings import AccuracyWarning, warn_the_caller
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
from ..drivers.state import FilterState
from ..drivers.steps import restore_size_step
from .buffer import StepBuffer
from .messages import messages_of, receive, start_time
from .replay import Replay
from .report import NOT_FINITE, Report
from .table import ReadingFormat, Table
from .timeline import Timeline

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
        seed = check_call(filter, model, None if state is None else check_state(state), key)
        messages = None if state is None else state._messages
        state = state if messages is None else messages.start
        timeline = Timeline(checks.count(history, "history", least=0), start_time(messages))
        dtype = np.dtype(model._dtype if state is None else state._belief.dtype)
        sizes = sizes_of(filter, model)
        sizes = sizes.plus(f"A `history` of {history:,} steps", timeline.num_slots * sizes.density)
        checks.check_memory(sizes.arrays, dtype.itemsize, None)
        if state is None:
            check_prior(model, dtype)
        u = jax.tree.map(np.asarray, as_inputs(example_input, "example_input", dtype))
        self._model = model
        self._formats = _reading_formats(model, u, example_reading)
        readings = {name: np.zeros(x.shape, dtype) for name, x in self._formats.items()}

        # `ReadingFormat` checks for itself that readings have the sensors' named parts.
        model = checks.altered(with_known_noise(model), _reads_parts=True)
        backward, state = _start(filter, model, state, seed, dtype)
        throw_if_failed(None, state.status)
        replay = Replay(backward, state, (u, readings), timeline.num_slots)
        table = Table(replay.row, u, timeline.num_slots)
        self._buffer = buffer = StepBuffer(replay, table, timeline, state)
        self._compiled_state = buffer.compile(replay.state)
        self._compiled_covariance = buffer.compile(replay.covariance)
        self._why_not_smoothed: str | None = None
        try:
            smoothing_sizes(filter, model, 1)
            self._compiled_smoothed = buffer.compile(replay.smoothed)
        except (TypeError, ValueError) as error:
            self._why_not_smoothed = str(error)
        if messages is not None:
            receive(buffer, messages)
        _ = self.state.density  # This compiles too.

    def predict(self, u: Any = None, *, time: float | None = None) -> Report:
        """Add the step that has the input u, and ends at `time`. Return a report.

        Times must increase. By default a step ends 1 after the last, and the first at 0. The model
        does not see them, so put a step's duration into u if it varies.
        """
        return self._buffer.add_step(u, _as_time(time))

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
        time = _as_time(time)
        if not (reading_format.is_usable(y) and (time is None or math.isfinite(time))):
            return Report(NOT_FINITE)
        return self._buffer.place(sensor, y, time)

    @property
    def mean(self) -> Float[np.ndarray, " d"] | PyTree:
        """The mean at the end of the current step. With named parts, a pytree like the state."""
        buffer = self._buffer
        buffer.finish_prediction()
        return buffer.replay.mean.views(buffer.output[buffer.replay.summary.size :].copy())

    @property
    def covariance(self) -> Float[np.ndarray, "d d"]:
        """Its covariance, in the tangent space at the mean."""
        return self._buffer.read(self._compiled_covariance, self._num_steps())

    @property
    def state(self) -> FilterState:
        """The state, for `forecast`, `run_filter` or `save`. It includes the history."""
        buffer = self._buffer
        state = buffer.read(self._compiled_state, self._num_steps())
        start = buffer.read(self._compiled_state, buffer.timeline.oldest)
        return checks.altered(jax.device_put(state), _messages=messages_of(buffer, start))

    def smoothed(self, lag: int) -> Estimate:
        """The `mean` and `covariance` of the state `lag` steps ago, given all readings so far."""
        if self._why_not_smoothed is not None:
            raise TypeError(self._why_not_smoothed)
        num_steps = self._num_steps()
        history = self._buffer.timeline.history
        if checks.count(lag, "lag", least=0) > min(history, num_steps):
            raise ValueError(
                f"`lag` is {lag}, but can be at most {min(history, num_steps)}: the `history` is "
                f"{history}, and {num_steps} steps have been taken."
            )
        mean, covariance, tests = self._buffer.read(self._compiled_smoothed, num_steps, lag)
        if tests.code:
            raise FilterError(f"Smoothing failed: {describe_fault(tests.code)}")
        if tests.is_degenerate[0]:
            problem = describe_fault(Fault.PATHS_COLLAPSED)
            warn_the_caller(f"At this lag, {problem}", AccuracyWarning)
        return Estimate(mean, covariance)

    def _num_steps(self) -> int:
        """How many steps there are, once it is known whether the newest succeeds."""
        self._buffer.finish_prediction()
        return self._buffer.timeline.newest + 1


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
        name: naming_errors(
            name, ReadingFormat, sensor.model, name != UNNAMED, u, examples.get(name)
        )
        for name, sensor in sensors_of(model).items()
    }


def _as_time(time: Any) -> float | None:
    if time is None or type(time) is float:
        return time
    is_number = not isinstance(time, str | bytes | np.datetime64 | np.timedelta64)
    if not (is_number and hasattr(time, "__float__") and np.ndim(time) == 0):
        raise TypeError(f"`time` must be a number, such as seconds since 1970; got {time!r:.80}.")
    return float(time)
