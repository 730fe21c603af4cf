"""Every spelling of a missing value, as NaN."""

import sys
from typing import Any

import numpy as np


def is_missing(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def as_numpy(value: Any) -> np.ndarray:
    """`np.asarray`, but None, `pandas.NA` and masked entries become NaN.

    Among the rows of a list, one missing value stands for a whole row.
    """
    if is_missing(value):
        return np.array(np.nan)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return as_numpy(np.where(value.mask, np.nan, value.data))
    if not isinstance(value, list | tuple):
        array = np.asarray(value)
        if array.dtype != object or array.ndim == 0:
            return array
        value = array.tolist()
    if all(type(entry) in (int, float) for entry in value):
        return _numbers(np.array(value))
    rows = [as_numpy(entry) for entry in value]
    shape = max((row.shape for row in rows), key=len)
    is_gap = [row.ndim == 0 and row.dtype.kind == "f" and np.isnan(row) for row in rows]
    filled = (np.full(shape, row) if gap else row for row, gap in zip(rows, is_gap, strict=True))
    return _numbers(np.array(list(filled)))


def _numbers(array: np.ndarray) -> np.ndarray:
    """Decimals, fractions and very long integers as floats."""
    return array.astype(float) if array.dtype == object else array
