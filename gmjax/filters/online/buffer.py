"""The recent steps of a live filter: putting each message in its place, and redoing what follows.

A message is written into the table, and the steps from there on are done again. If they fail, it
is taken out again. A prediction is put off until something needs it, so that one call of compiled
code does it and its update.
"""

import bisect
import functools
import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._jax.jit import place_for_short_calls
from ..._jax.status import Fault, FilterError, describe_fault
from ..._jax.warnings import warn_of_run
from ..drivers.state import FilterState
from .replay import INPUT_NOT_FINITE, Replay
from .report import DUPLICATE, EARLY, NOT_FINITE, OUT_OF_ORDER, TOO_OLD, Report
from .table import Table
from .timeline import Timeline

Reading = Float[np.ndarray, "*j m"]


class StepBuffer:
    """The steps since `state`, or the last few of them.

    Attributes:
        checkpoints: As for `Replay`.
        output: The words of the last replay that succeeded.
        times: By sensor, the time of the reading in each slot, or None.
        waiting: By sensor, the (time, reading) of those that may belong to a step yet to come.
    """

    def __init__(self, replay: Replay, table: Table, timeline: Timeline, state: FilterState):
        self.replay = replay
        self.table = table
        self.timeline = timeline
        self.times: dict[str, list] = {name: [None] * timeline.num_slots for name in table.readings}
        self.waiting: dict[str, list] = {name: [] for name in table.readings}
        self.checkpoints = place_for_short_calls(jax.jit(replay.first_checkpoints)(state))
        self._compiled_redo = self.compile(replay.redo, donate=True)
        self._pending: Report | None = None
        self._may_move = False
        self._has_warned = False
        self._redo(0)

    def compile(self, method: Callable, donate: bool = False) -> Callable:
        """A method of `replay`, compiled ahead of time. It can never compile again."""
        fn = jax.jit(method, donate_argnums=(0,) * donate)
        return fn.lower(self.checkpoints, self.table.words).compile()

    def read(self, compiled: Callable, step: int, count: int = 0) -> Any:
        """What a compiled method gives, as NumPy arrays, for the checkpoint before a step."""
        self.table.words[:2] = step % self.timeline.num_slots, count
        return jax.tree.map(np.array, compiled(self.checkpoints, self.table.words))

    # Steps.

    def add_step(self, u: Any, time: float | None) -> Report:
        """Add a step, without doing it yet."""
        self.finish_prediction()
        timeline = self.timeline
        last_end = timeline.end(timeline.newest)
        if time is None:
            time = 0.0 if math.isnan(last_end) else last_end + 1
        slot = (timeline.newest + 1) % timeline.num_slots
        if not (self.table.begin_row(slot, u) and math.isfinite(time)):
            return Report(NOT_FINITE)
        if time <= last_end:
            return Report(OUT_OF_ORDER)
        timeline.append(time)
        for times in self.times.values():
            times[slot] = None
        self._pending = report = Report(None, self.finish_prediction)
        if self._may_move:
            self._move_readings()
        return report

    def finish_prediction(self) -> None:
        """Do the newest step if it was put off, and remove it if it fails."""
        report = self._pending
        if report is None:
            return
        reason = self._redo(self.timeline.newest)
        if reason is not None:
            report._settle(reason)
            self._pending = None
            self.timeline.newest -= 1
            self._may_move = True

    def _redo(self, first: int) -> str | None:
        """Do the steps from `first` to the newest. If they fail, return why.

        The checkpoints are then invalid, until the cause is removed and the steps are done again.
        """
        words = self.table.words
        words[0] = first % self.timeline.num_slots
        words[1] = self.timeline.newest + 1 - first
        self.checkpoints, output = self._compiled_redo(self.checkpoints, words)
        output = np.asarray(output)
        summary = self.replay.summary.views(output) if output.item(0) else None
        if summary is not None and summary.code:
            is_not_finite = summary.code in (INPUT_NOT_FINITE, Fault.INFINITE_OBSERVATION)
            return NOT_FINITE if is_not_finite else describe_fault(summary.code)
        self.output = output
        if self._pending is not None:
            self._pending._settle(None)
            self._pending = None
        if summary is not None and not self._has_warned:
            # Python keeps the text of every warning, so one in each step would fill the memory.
            self._has_warned = True
            warn_of_run(summary.inaccurate_step)
        return None

    def _repair(self, first: int) -> None:
        """Do the steps from `first` on again, after a reading has been taken out of that one."""
        # A step that was put off may fail by itself, so it is done apart from the others.
        pending = self._pending
        self._pending = None
        self.timeline.newest -= pending is not None
        reason = self._redo(first)
        self.timeline.newest += pending is not None
        self._pending = pending
        if reason is not None:
            raise FilterError(f"The steps fail once a reading is taken out of them: {reason}")
        self.finish_prediction()

    # Readings.

    def place(self, name: str, y: Reading, time: float | None) -> Report:
        """Put a reading into its step, unless that makes the steps fail."""
        timeline = self.timeline
        newest = timeline.newest
        if time is None and newest < 0:
            return Report(TOO_OLD)
        end = timeline.end(newest)
        stamp = end if time is None else time
        step = newest if stamp == end else timeline.step_of(stamp)
        if isinstance(step, str):
            if self._pending is not None:
                self.finish_prediction()
                return self.place(name, y, time)
            if step == EARLY:
                self._keep_waiting(name, y, stamp)
            return Report(step)

        slot = step % timeline.num_slots
        times = self.times[name]
        column = self.table.readings[name]
        rival_time = times[slot]
        rival: Any = np.nan
        if rival_time is not None:
            end = timeline.end(step)
            if (abs(stamp - end), stamp) >= (abs(rival_time - end), rival_time):
                if step == newest and stamp > rival_time:
                    self._keep_waiting(name, y, stamp)
                return Report(DUPLICATE)
            rival = column[slot].copy()

        column[slot] = y
        times[slot] = stamp
        self._may_move |= step == newest and stamp != end
        reason = self._redo(step)
        if reason is not None:
            column[slot] = rival
            times[slot] = rival_time
            self._repair(step)
            # If the newest step has gone, it was at fault, and not the reading.
            return Report(reason) if timeline.newest == newest else self.place(name, y, time)
        if step == newest and rival_time is not None:
            self._keep_waiting(name, rival, rival_time)
        return Report(None, functools.partial(self.replay.details, self.output, name))

    def _keep_waiting(self, name: str, y: Reading, time: float) -> None:
        """Keep a reading until a later step shows where it belongs. The latest ones drop out."""
        waiting = self.waiting[name]
        bisect.insort(waiting, (time, np.array(y)), key=itemgetter(0))
        del waiting[self.timeline.num_slots :]
        self._may_move = True

    def _move_readings(self) -> None:
        """After a new step, place anew the readings that wait, or that are now nearer to it."""
        timeline = self.timeline
        step = timeline.newest - 1
        slot = step % timeline.num_slots

        def is_misplaced(name: str) -> bool:
            time = self.times[name][slot]
            return step >= 0 and time is not None and timeline.step_of(time) != step

        def num_due(name: str) -> int:
            waiting = self.waiting[name]
            return bisect.bisect(waiting, False, key=lambda x: timeline.step_of(x[0]) == EARLY)

        misplaced = list(filter(is_misplaced, self.times))
        if misplaced or any(map(num_due, self.times)):
            self.finish_prediction()
            if timeline.newest == step:
                return
        moving = []
        for name, waiting in self.waiting.items():
            count = num_due(name)
            moving += [(name, y, time) for time, y in waiting[:count]]
            del waiting[:count]
        for name in misplaced:
            column = self.table.readings[name]
            moving.append((name, column[slot].copy(), self.times[name][slot]))
            self.times[name][slot] = None
            column[slot] = np.nan
        if misplaced:
            self._repair(step)
        self._may_move = any(self.waiting.values())
        for reading in moving:
            self.place(*reading)
