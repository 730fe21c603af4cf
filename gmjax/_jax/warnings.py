"""Saying so when the working precision cannot hold the data, or resolve the noise.

Saying so when a step was left unresolved.
"""

import functools
import math
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .checks import is_traced
from .status import nan_if, on_the_host_if_any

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


def warn_of_precision(problem: str) -> None:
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
        return nan_if(result, _warner(message, category)(condition))
    return result


def warn_of_precision_if(result: T, condition: Any, problem: str, may_call_host: bool) -> T:
    return warn_when(result, condition, f"{problem} {_WAY_OUT}", PrecisionWarning, may_call_host)


def checked_cast(array: Any, dtype: DTypeLike, name: str) -> Any:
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
            warn_of_precision(f"`{name}` is so small that it is 0 in {target}.")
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
            warn_of_precision(
                f"`{name}` holds numbers near {np.abs(column).max():.3g}, which {np.dtype(dtype)} "
                f"rounds by up to {error:.2g}, so their differences are lost."
            )
            return


def is_below_precision(values: Any, variances: Any, dtype: DTypeLike, least: float = 24) -> Any:
    """Whether some standard deviation, other than 0, is under `least` rounding errors."""
    steps = least * float(np.finfo(np.dtype(dtype)).eps) * abs(values)
    return ((variances > 0) & (steps > abs(variances) ** 0.5) & (steps < math.inf)).any()


ERROR_LIMIT = 1.5
"""The error estimate above which a step counts as unresolved."""


class AccuracyWarning(UserWarning):
    """A step's error estimate is so high that the result may be wrong, though its status is ok."""


class InaccurateStep(NamedTuple):
    """The first step of a run whose error estimate is above the limit, if `estimate` is.

    `num_steps` counts the steps since `init`, up to and with that one.
    """

    estimate: Float[Array, ""]
    num_steps: Int[Array, ""]

    @staticmethod
    def none(dtype: DTypeLike) -> "InaccurateStep":
        return InaccurateStep(jnp.zeros((), dtype), jnp.zeros((), jnp.int32))

    def after(self, estimate: Float[Array, ""], num_steps: Int[Array, ""]) -> "InaccurateStep":
        pairs = zip(self, (estimate, num_steps), strict=True)
        return InaccurateStep(
            *(jnp.where(self.estimate > ERROR_LIMIT, old, new) for old, new in pairs)
        )


def _is_high(estimate: Any) -> bool:
    """A traced estimate is not read, since that would put a callback into the program."""
    return estimate is not None and not is_traced(estimate) and float(estimate) > ERROR_LIMIT


def warn_of_step(estimate: Any, num_steps: Any) -> None:
    """For the last of so many steps."""
    if _is_high(estimate):
        warn_the_caller(
            f"Step {max(int(num_steps) - 1, 0)} was left unresolved: its error estimate is "
            f"{float(estimate):.2g}, over {ERROR_LIMIT}, so the results from there on may be "
            "wrong. Run again with four times the `num_components`, and compare. If the estimate "
            "stays, no state explains that observation: give the sensor a mixture noise for its "
            "outliers.",
            AccuracyWarning,
        )


def warn_of_run(first: InaccurateStep | None) -> None:
    if first is not None:
        warn_of_step(*first)


def warn_of_transform(estimate: Any) -> None:
    if _is_high(estimate):
        warn_the_caller(
            f"`fn` was left unresolved: the error estimate is {float(estimate):.2g}, over "
            f"{ERROR_LIMIT}, so the density may be wrong. Raise `num_components`, or add some "
            "`noise`.",
            AccuracyWarning,
        )
