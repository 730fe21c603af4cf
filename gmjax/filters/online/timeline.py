"""The time stamps of a live filter's steps, and the step to which a reading belongs."""

import bisect
import math

from .report import EARLY, TOO_OLD


class Timeline:
    """The ends of the recent steps, as Python floats. Steps are counted from 0.

    Attributes:
        num_slots: The size of the ring buffer. It has room for the current step, `history` earlier
            ones, the state after them all, and a new step that may yet fail.
        newest: The current step; −1 before the first.
    """

    def __init__(self, history: int, start: float = math.nan):
        self.history = history
        self.num_slots = history + 3
        self.newest = -1
        self._ends = [start] * self.num_slots

    @property
    def oldest(self) -> int:
        return max(self.newest - self.history, 0)

    def end(self, step: int) -> float:
        """The time at which a step ends. That of step −1 is the start, or NaN if it is unknown."""
        return self._ends[step % self.num_slots]

    def append(self, end: float) -> None:
        self.newest += 1
        self._ends[self.newest % self.num_slots] = end

    def step_of(self, time: float) -> int | str:
        """The step whose end is nearest, the earlier of two; or `TOO_OLD` or `EARLY`.

        A time is early if the next step would be nearer, were it as long as the current one. Until
        a step's length is known, nothing is early or too old. Comparisons with NaN see to that.
        """
        end = self.end
        newest = self.newest
        if newest < 0:
            return EARLY
        if time >= end(newest):
            return EARLY if time - end(newest) > (end(newest) - end(newest - 1)) / 2 else newest
        oldest = self.oldest
        step = oldest + bisect.bisect_left(range(oldest, newest), time, key=end)
        if time - end(step - 1) <= end(step) - time:
            step -= 1
        if step == 0 < newest and end(0) - time > 1.5 * (end(1) - end(0)) and math.isnan(end(-1)):
            # The start is unknown, so the first step is taken to be as long as the second.
            return TOO_OLD
        return TOO_OLD if step < oldest else step
