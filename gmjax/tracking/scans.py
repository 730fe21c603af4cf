"""A tracker's scans, from the lists or arrays that users give to the arrays that it runs on.

Each scan is sorted, so that not even rounding depends on the order of its detections. A list is
padded to a power of two, which leaves few shapes to compile for. A few bursts that are far longer
than the other scans are set apart, so that the others do not pay for their padding.
"""

from collections.abc import Sized
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from .._jax import checks
from .._jax.warnings import checked_cast
from ..filters.drivers.run import checked_data
from ..models.clutter import detection_order, flag_scans
from ..models.data import as_scan, as_scans, check_lengths, were_scans_made
from ..models.sensors import UNNAMED, Sensor, given_readings, naming_errors, sensors_of
from ..models.state_space import StateSpaceModel

_LEAST_LENGTH = 32

_LEAST_SAVING = 2**19
"""The rows of padding that bursts must save, since their update is compiled a second time."""


class Bursts(NamedTuple):
    """A sensor's long scans, sorted, and the row in which the user gave each detection."""

    scans: Float[Array, "b j m"]
    order: Int[Array, "b j"]


class Scans(NamedTuple):
    """One sensor's scans.

    Attributes:
        scans: They are sorted, and for a named sensor carry the flag of `flag_scans`.
        order: The row in which the user gave each detection; None if nobody asks.
        burst: The index of the burst that takes the place of each scan, or −1.
    """

    scans: Float[Array, "*t j m"]
    order: Int[Array, "*t j"] | None = None
    burst: Int[Array, "*t"] | None = None


def read_scans(
    model: StateSpaceModel,
    scans: Any,
    inputs: Any,
    dtype: DTypeLike,
    throw: bool,
    max_detections: int | None,
) -> tuple[dict[str, Scans], dict[str, Bursts], PyTree]:
    """Return each sensor's scans, the bursts of those that have any, and the inputs."""
    sensors = sensors_of(model)
    given = {UNNAMED: scans}
    if model._sensor_names is not None:
        given = given_readings(model, scans, "scans")
        lengths = {name: len(x) if isinstance(x, Sized) else 0 for name, x in given.items()}
        num_steps = check_lengths(lengths, "scans")
        given = {name: given.get(name, [None] * num_steps) for name in sensors}
    rows = {}
    bursts = {}
    for name, sensor in sensors.items():
        arguments = name, sensor, given[name], inputs, dtype, throw, max_detections
        rows[name], long_scans, checked_inputs = naming_errors(name, _read_sensor, *arguments)
        if long_scans is not None:
            bursts[name] = long_scans
    return rows, bursts, checked_inputs


def _read_sensor(
    name: str,
    sensor: Sensor,
    scans: Any,
    inputs: Any,
    dtype: DTypeLike,
    throw: bool,
    max_detections: int | None,
) -> tuple[Scans, Bursts | None, PyTree]:
    length = max_detections
    long_scans = []
    indices: Any = None
    shortened = scans
    if length is None and isinstance(scans, list | tuple) and not checks.is_traced(scans):
        shortened = [as_scan(scan, f"scans[{t}]") for t, scan in enumerate(scans)]
        lengths = np.array([len(scan) for scan in shortened], int)
        length = _usual_length(lengths)
        is_burst = lengths > length
        if is_burst.any():
            indices = np.where(is_burst, np.cumsum(is_burst) - 1, -1).astype("int32")
        for t in np.flatnonzero(is_burst):
            # Its first detection stays, so that its width is checked against the others'.
            long_scans.append(shortened[t])
            shortened[t] = shortened[t][:1]

    ys = as_scans(shortened, "scans")
    if length is not None and ys.shape[1] > length:
        raise ValueError(f"A scan has {ys.shape[1]} rows, but `max_detections` is {length}.")
    ys, inputs = checked_data(sensor.model, ys, inputs, dtype, throw, "scans")
    ys, order = _padded_and_sorted(ys, length or ys.shape[1])
    bursts = None
    if long_scans:
        long_scans += [None] * (_power_of_two(len(long_scans)) - len(long_scans))
        long_ys = checked_cast(as_scans(long_scans, "scans"), dtype, "scans")
        bursts = Bursts(*_padded_and_sorted(long_ys, _power_of_two(long_ys.shape[1])))
    if name != UNNAMED:
        ys = flag_scans(ys, were_scans_made(scans))
    return Scans(ys, order, indices), bursts, inputs


def _padded_and_sorted(ys: Any, length: int) -> tuple[Float[Array, "t j m"], Int[Array, "t j"]]:
    xp = jnp if checks.is_traced(ys) else np
    if length != ys.shape[1]:
        ys = xp.pad(ys, [(0, 0), (0, length - ys.shape[1]), (0, 0)], constant_values=np.nan)
    order = detection_order(ys).astype("int32")
    return xp.take_along_axis(xp.asarray(ys), order[..., None], 1), order


def _power_of_two(least: int) -> int:
    return 2 ** (int(least) - 1).bit_length()


def _usual_length(lengths: Int[np.ndarray, " t"]) -> int:
    """Return the length to pad scans to. Any that are longer are bursts."""
    longest = max(_power_of_two(lengths.max(initial=1)), _LEAST_LENGTH)

    def num_rows(length: int) -> int:
        return int(np.sum(np.where(lengths > length, longest, length)))

    candidates = [2**i for i in range(_LEAST_LENGTH.bit_length() - 1, longest.bit_length())]
    best = min(candidates, key=num_rows)
    is_worthwhile = num_rows(longest) - num_rows(best) > max(_LEAST_SAVING, num_rows(best))
    return best if is_worthwhile else longest
