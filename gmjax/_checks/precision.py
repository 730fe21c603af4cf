"""Saying so when the working precision cannot hold the data, or resolve the noise."""

import functools
import math
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .status import on_the_host_if_any, spoil

T = TypeVar("T")


class PrecisionWarning(UserWarning):
    """Rounding is large enough to spoil the results."""


_WAY_OUT = (
    'Call jax.config.update("jax_enable_x64", True) at the start and give the prior in float64, '
    "or move the origin and the units so that the numbers are small."
)

_TINY = float(np.finfo(np.float32).tiny)


def warn_the_caller(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside gmjax."""
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn(problem: str) -> None:
    warn_the_caller(f"{problem} {_WAY_OUT}", PrecisionWarning)


@functools.cache
def _warner(message: str, category: Any) -> Callable:
    def say(condition: np.ndarray) -> np.ndarray:
        warn_the_caller(message, category)
        return np.zeros((), bool)

    return on_the_host_if_any(say)


def warn_when(result: T, condition: Any, message: str, category: type, may_call_host: bool) -> T:
    """Warn at once or, if the condition is traced and that is allowed, as `result` is computed."""
    if not isinstance(condition, jax.core.Tracer):
        if condition:
            warn_the_caller(message, category)
    elif may_call_host:
        return spoil(result, _warner(message, category)(condition))
    return result


def warn_if(result: T, condition: Any, problem: str, may_call_host: bool) -> T:
    return warn_when(result, condition, f"{problem} {_WAY_OUT}", PrecisionWarning, may_call_host)


def narrowed(array: Any, dtype: DTypeLike, name: str) -> Any:
    """`array` in a type that JAX takes, real numbers in `dtype`. What would overflow is refused.

    A NumPy array stays one, because a compiled call takes that faster than `jnp.asarray` does.
    """
    is_real = jnp.issubdtype(array.dtype, jnp.floating)
    if isinstance(array, jax.Array):
        if not is_real or array.dtype == dtype:
            return array
        # NaN marks a gap here, and is not what jax_debug_nans is looking for.
        with jax.debug_nans(False):
            return array.astype(dtype)
    target = np.dtype(dtype if is_real else jax.dtypes.canonicalize_dtype(array.dtype))
    with np.errstate(over="ignore"):
        result = array.astype(target)
    if target.itemsize < array.dtype.itemsize and array.dtype.kind in "fiu":
        broken = np.isinf(result) != np.isinf(array) if is_real else result != array
        if broken.any():
            raise ValueError(
                f"`{name}` holds {array[broken][0]}, which does not fit in {target}. {_WAY_OUT}"
            )
        if is_real and array.size and 0 < abs(array).max() < _TINY:
            warn(f"`{name}` is so small that it is 0 in {target}.")
    return result


def check_differences(rows: Any, dtype: DTypeLike, name: str) -> None:
    """Warn if rounding to `dtype` would spoil the changes from one row to the next."""
    if isinstance(rows, jax.core.Tracer) or rows.dtype != np.float64 or dtype == np.float64:
        return
    if not (abs(np.asarray(rows)) > 16).any():
        return
    columns = np.asarray(rows).reshape(len(rows), math.prod(rows.shape[1:]))
    with np.errstate(all="ignore"):
        errors = np.fmax.reduce(np.abs(columns.astype(dtype) - columns), 0, initial=0)
    # Smaller errors belong to numbers near 1, whose tiny changes are jitter and not data.
    for column, error in zip(columns.T[errors > 1e-6], errors[errors > 1e-6], strict=True):
        column = column[np.isfinite(column)]
        changes = np.abs(np.diff(column))
        changes = changes[changes > 1e-14 * np.abs(column[1:])]
        # A lone time stamp, in seconds to nanoseconds since 1970, has nothing to compare with.
        is_stamp = len(columns) == 1 and error > 0.5 and np.log10(np.abs(column[0])) % 3 < 0.5
        if is_stamp or (changes.size and error > 0.01 * changes.mean()):
            warn(
                f"`{name}` holds numbers near {np.abs(column).max():.3g}, which {np.dtype(dtype)} "
                f"rounds by up to {error:.2g}, so their differences are lost."
            )
            return


def is_unresolved(values: Any, variances: Any, dtype: DTypeLike, least: float = 24) -> Any:
    """Whether some standard deviation, other than 0, is under `least` rounding errors."""
    steps = least * float(np.finfo(np.dtype(dtype)).eps) * abs(values)
    return ((variances > 0) & (steps > abs(variances) ** 0.5) & (steps < math.inf)).any()
