"""The inputs and readings of the recent steps, and their conversion from what users send.

All of this is NumPy, so that no type of message can make JAX compile anything.
"""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..._jax import checks
from ..._jax.packing import Packing
from ...densities.spaces.parts import as_parts, is_named
from ...densities.spaces.space import Space
from ...models.binding import observation_space, refuse_array_for_parts
from ...models.clutter import flag_scans
from ...models.data import as_row
from ...models.sampler import has_sampler, sampler_at
from ...models.state_space import AbstractModel
from .replay import HEADER


class ReadingFormat:
    """The shape of one sensor's readings. `model` has that sensor alone.

    `example` is a reading, or None if the model is to tell its size.
    """

    def __init__(self, model: AbstractModel, is_named: bool, u: PyTree, example: Any):
        self._is_flagged = is_named and model._has_clutter
        self._model = model
        mode = model._modes[0]
        self._space = Space() if model._has_likelihood else observation_space(mode, u)
        if model._has_likelihood and example is not None:
            self.shape = as_row(example, model).shape[-1:]
        elif has_sampler(model):
            self.shape = jax.eval_shape(lambda: _draw_reading(mode, u)).shape
        else:
            raise ValueError(
                "A Likelihood without `sample` does not tell the size of its readings. Give "
                "`example_reading`; for named sensors, as a dict."
            )
        if model._has_clutter:
            length = max(x.observation.max_detections for x in model._modes)
            self.shape = (length + self._is_flagged, *self.shape)
        self._is_vector = not (model._has_clutter or self._space.is_named)

    def convert(self, y: Any) -> Float[np.ndarray, "*j m"]:
        """A user's reading, as an array of `shape`."""
        is_array = self._is_vector and type(y) is np.ndarray
        if is_array and y.shape == self.shape and y.dtype.kind == "f":
            return y
        if self._model._has_clutter:
            return self._as_scan(y)
        if is_named(y) and (self._space.is_named or not isinstance(y, tuple)):
            y = self._space.checked_flatten(jax.tree.map(np.asarray, as_parts(y, "y")), "`y`")
        elif _is_lone_nan(y):
            return np.full(self.shape, np.nan)
        else:
            refuse_array_for_parts(self._space)
        y = as_row(y, self._model)
        checks.shape(y, self.shape, "y")
        return y

    def is_usable(self, y: Float[np.ndarray, "*j m"]) -> bool:
        """Whether a converted reading has no infinite entry, and is not wholly missing."""
        if math.isfinite(sum(y.ravel().tolist())):
            return True
        if np.isinf(y).any():
            return False
        is_known = ~np.isnan(y)
        is_empty_scan = self._model._has_clutter and not self._is_flagged
        return is_empty_scan or self._space.has_whole_part(is_known)

    def _as_scan(self, y: Any) -> Float[np.ndarray, "j m"]:
        detections = as_row(y, self._model)
        detections = detections[~np.isnan(detections).all(1)]
        scan = np.full((self.shape[0] - self._is_flagged, self.shape[1]), np.nan)
        if len(detections) > len(scan):
            raise ValueError(
                f"`y` has {len(detections)} detections, but its Cluttered has `max_detections` = "
                f"{len(scan)}. Raise that."
            )
        if len(detections):
            checks.shape(detections, ("J", self.shape[1]), "y")
            scan[: len(detections)] = detections
        return flag_scans(scan, not checks.is_missing(y)) if self._is_flagged else scan


def _draw_reading(mode: Any, u: PyTree) -> Any:
    sensor = sampler_at(mode, u, mode._dtype)
    return sensor.at_mean_noise(mode.prior._coordinates[0])


def _is_lone_nan(value: Any) -> bool:
    is_number = isinstance(value, float | np.floating)
    return checks.is_missing(value) or (is_number and math.isnan(value))


class Table:
    """The table that `Replay` reads, with a view of each of its columns.

    Attributes:
        words: The whole table.
        inputs: A column for each leaf of the input.
        readings: By name, a column for each sensor.
    """

    def __init__(self, row: Packing, example_input: PyTree, num_slots: int):
        self.words = np.zeros(HEADER + num_slots * row.size, row.word)
        self._rows = self.words[HEADER:].reshape(num_slots, row.size)
        inputs, self.readings = row.views(self._rows)
        self.inputs = jax.tree.leaves(inputs)
        self.input_structure: Any = jax.tree.structure(inputs)
        self._leaves = [
            (f"u{jax.tree_util.keystr(path)}", x.shape, x.dtype)
            for path, x in jax.tree.leaves_with_path(example_input)
        ]
        for column in self.readings.values():
            column[:] = np.nan
        self._silence = self._rows[0].copy()

    def begin_row(self, slot: int, u: Any) -> bool:
        """Write a step's input and no reading. Return False if an integer in it is not finite."""
        self._rows[slot] = self._silence
        if u is None and not self.inputs:
            return True
        try:
            leaves = self.input_structure.flatten_up_to(u)
        except ValueError as error:
            raise ValueError(
                f"`u` must have the structure of `example_input`, {self.input_structure}: {error}"
            ) from error
        for x, column, (name, shape, dtype) in zip(leaves, self.inputs, self._leaves, strict=True):
            is_array = type(x) in _NUMPY_TYPES and x.shape == shape
            if not (is_array and x.dtype.kind == dtype.kind == "f"):
                x = _as_input(x, name, shape, dtype, column.dtype)
                if x is None:
                    return False
            column[slot] = x
        return True


_NUMPY_TYPES = frozenset([np.ndarray, np.float64, np.float32])


def _as_input(x: Any, name: str, shape: tuple, dtype: np.dtype, stored: np.dtype) -> Any:
    """One leaf of an input, for a column of the dtype `stored`; None if that cannot hold a NaN."""
    if type(x) is float and not shape and dtype.kind == "f":
        return x
    if _is_lone_nan(x):
        x = np.full(shape, np.nan)
    values = np.asarray(checks.numeric(x, name))
    checks.shape(values, shape, name, " like `example_input`")
    if dtype.kind == "f":
        return values
    if not np.isfinite(values).all():
        return None
    integers = checks.as_numpy(x).astype(dtype).astype(stored)
    if not np.array_equal(integers.astype(float), values):
        raise ValueError(
            f"`{name}` is {x!r:.80}, but `example_input` has {dtype} there, which is held as "
            f"{stored}. For real numbers, write the example with a decimal point."
        )
    return integers
