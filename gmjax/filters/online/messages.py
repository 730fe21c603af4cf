"""A live filter's history as the `Messages` of a state, and receiving those again."""

import math

import jax
import numpy as np
from jaxtyping import UInt32

from ..drivers.state import FilterState, Messages
from .buffer import StepBuffer


def messages_of(buffer: StepBuffer, start: FilterState) -> Messages:
    """The buffer's messages. `start` is the state before its oldest step."""
    timeline = buffer.timeline
    steps = range(timeline.oldest, timeline.newest + 1)
    slots = [step % timeline.num_slots for step in steps]
    times = {}
    readings = {}
    for name, column in buffer.table.readings.items():
        placed = [(buffer.times[name][slot], column[slot]) for slot in slots]
        kept = [reading for reading in placed if reading[0] is not None] + buffer.waiting[name]
        times[name] = _as_words([time for time, _ in kept], 2 * timeline.num_slots)
        readings[name] = _padded([y for _, y in kept], 2 * timeline.num_slots, column)
    ends = [timeline.end(step) for step in (steps.start - 1, *steps)]
    inputs = [_padded(list(x[slots]), timeline.history + 1, x) for x in buffer.table.inputs]
    return Messages(start, _as_words(ends, timeline.history + 2), inputs, times, readings)


def start_time(messages: Messages | None) -> float:
    """The time of the state before the oldest step; NaN if it is unknown."""
    return math.nan if messages is None else _as_times(messages.ends)[0]


def receive(buffer: StepBuffer, messages: Messages) -> None:
    """Give the messages, in the order of their times, to a buffer that begins at their `start`."""
    table = buffer.table
    saved = jax.tree.map(lambda x: x.shape[1:], (messages.inputs, messages.readings))
    own = jax.tree.map(lambda x: x.shape[1:], (table.inputs, table.readings))
    if saved != own:
        raise ValueError(
            f"The history in `state` has inputs and readings of the shapes {saved}, but this "
            f"filter takes {own}. To start without the history, pass gm.forecast(filter, model, "
            "state, 0, inputs).final_state, with inputs of no rows."
        )
    readings = [
        (name, y, time)
        for name, words in messages.times.items()
        for y, time in zip(np.asarray(messages.readings[name]), _as_times(words), strict=True)
        if not math.isnan(time)
    ]
    readings.sort(key=lambda reading: -reading[2])
    columns = [np.asarray(x) for x in messages.inputs]
    ends = [end for end in _as_times(messages.ends)[1:] if not math.isnan(end)]
    for i, end in enumerate(ends):
        buffer.add_step(table.input_structure.unflatten(x[i] for x in columns), end)
        while readings and readings[-1][2] <= end:
            buffer.place(*readings.pop())
    for reading in reversed(readings):
        buffer.place(*reading)


def _padded(rows: list, size: int, column: np.ndarray) -> np.ndarray:
    padded = np.zeros((size, *column.shape[1:]), column.dtype)
    if rows:
        padded[: len(rows)] = rows
    return padded


def _as_words(times: list[float], size: int) -> UInt32[np.ndarray, "size 2"]:
    return np.array(times + [math.nan] * (size - len(times)), "<f8").view("<u4").reshape(-1, 2)


def _as_times(words: UInt32[np.ndarray, "size 2"]) -> list[float]:
    return np.ascontiguousarray(words, "<u4").view("<f8").ravel().tolist()
