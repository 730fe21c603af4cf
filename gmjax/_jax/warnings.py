"""Warnings that a result may be wrong although its status is ok.

`PrecisionWarning` says that the working precision cannot hold the data, or resolve the noise.
`AccuracyWarning` is for other causes, such as a high error estimate of a filter's step.
"""

import functools
import math
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .checks import is_traced
from .status import host_call_if_any, nan_if

T = TypeVar("T")

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn_the_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning, attributed to the innermost line of the call stack outside gmjax."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_when(result: T, condition: Any, message: str, category: type, may_call_host: bool) -> T:
    """Warn if `condition` holds, and return `result`, which the caller must go on to use.

    A concrete condition warns at once. A traced one warns through a host callback when `result` is
    computed, or not at all if `may_call_host` is False.
    """
    if not isinstance(condition, jax.core.Tracer):
        if condition:
            warn_the_caller(message, category)
    elif may_call_host:
        # The callback returns False. `nan_if` only makes the result depend on it.
        return nan_if(result, _warning_callback(message, category)(condition))
    return result


@functools.cache
def _warning_callback(message: str, category: Any) -> Callable:
    def warn(condition: np.ndarray) -> np.ndarray:
        warn_the_caller(message, category)
        return np.zeros((), bool)

    return host_call_if_any(warn)


# Precision


class PrecisionWarning(UserWarning):
    """Rounding error in the working precision is large enough to make the results wrong."""


_PRECISION_ADVICE = (
    'Call jax.config.update("jax_enable_x64", True) at the start and give the prior in float64, '
    "or change the origin and the units so that the numbers are small."
)

_SMALLEST_FLOAT32 = float(np.finfo(np.float32).tiny)


def _warn_of_precision(problem: str) -> None:
    warn_the_caller(f"{problem} {_PRECISION_ADVICE}", PrecisionWarning)


def warn_of_precision_if(result: T, condition: Any, problem: str, may_call_host: bool) -> T:
    """`warn_when` for a `PrecisionWarning`, with advice added to the sentence `problem`."""
    message = f"{problem} {_PRECISION_ADVICE}"
    return warn_when(result, condition, message, PrecisionWarning, may_call_host)


def is_below_precision(values: Any, variances: Any, dtype: DTypeLike, least: float = 24) -> Any:
    """Whether some standard deviation σ is too small to resolve around its value x.

    That is so if 0 < σ < least · ε |x|, for a finite x and the machine epsilon ε of `dtype`.
    """
    resolution = least * float(np.finfo(np.dtype(dtype)).eps) * abs(values)
    return ((variances > 0) & (resolution > abs(variances) ** 0.5) & (resolution < math.inf)).any()


def checked_cast(array: Any, dtype: DTypeLike, name: str) -> Any:
    """`array` cast to `dtype` if it is floating-point, and otherwise to a dtype that JAX supports.

    For a NumPy array, overflow is an error, and underflow of every entry a warning. It also stays a
    NumPy array, because a compiled call accepts one faster than `jnp.asarray` converts it.
    """
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    if isinstance(array, jax.Array):
        if not is_float or array.dtype == dtype:
            return array
        # NaN marks a missing entry here, and is not what `jax_debug_nans` is looking for.
        with jax.debug_nans(False):
            return array.astype(dtype)
    target = np.dtype(dtype if is_float else jax.dtypes.canonicalize_dtype(array.dtype))
    with np.errstate(over="ignore"):
        result = array.astype(target)
    if target.itemsize < array.dtype.itemsize and array.dtype.kind in "fiu":
        overflowed = np.isinf(result) != np.isinf(array) if is_float else result != array
        if overflowed.any():
            raise ValueError(
                f"`{name}` holds {array[overflowed][0]}, which does not fit in {target}. "
                f"{_PRECISION_ADVICE}"
            )
        if is_float and array.size and 0 < abs(array).max() < _SMALLEST_FLOAT32:
            _warn_of_precision(f"`{name}` is so small that it is 0 in {target}.")
    return result


def check_differences(rows: Any, dtype: DTypeLike, name: str) -> None:
    """Warn if rounding float64 `rows` to `dtype` would lose the differences between them.

    That is so if a column's rounding error exceeds 1% of its mean change from row to row.
    """
    if isinstance(rows, jax.core.Tracer) or rows.dtype != np.float64 or dtype == np.float64:
        return
    if not (abs(np.asarray(rows)) > 16).any():
        return
    table = np.asarray(rows).reshape(len(rows), math.prod(rows.shape[1:]))
    with np.errstate(all="ignore"):
        errors = np.fmax.reduce(np.abs(table.astype(dtype) - table), 0, initial=0)
    # Smaller errors belong to numbers near 1, whose tiny changes are noise and not data.
    is_suspect = errors > 1e-6
    for column, error in zip(table.T[is_suspect], errors[is_suspect], strict=True):
        column = column[np.isfinite(column)]
        changes = np.abs(np.diff(column))
        changes = changes[changes > 1e-14 * np.abs(column[1:])]
        # A single row has no changes. A Unix time, in seconds to nanoseconds, is known by its size.
        is_timestamp = len(table) == 1 and error > 0.5 and np.log10(np.abs(column[0])) % 3 < 0.5
        if is_timestamp or (changes.size and error > 0.01 * changes.mean()):
            _warn_of_precision(
                f"`{name}` holds numbers near {np.abs(column).max():.3g}, which {np.dtype(dtype)} "
                f"rounds by up to {error:.2g}, so their differences are lost."
            )
            return


# Accuracy


class AccuracyWarning(UserWarning):
    """The result may be wrong, although its status is ok.

    For example, a step's error estimate is high, a tracker has too few slots, or a fit did not
    converge.
    """


ERROR_LIMIT = 1.5
"""The error estimate above which a step counts as inaccurate."""


class AccuracyCheck(NamedTuple):
    """When a filter warns of a step, and in which words.

    Attributes:
        limit: The step's error estimate above which it does.
        message: The warning, with the fields `{step}` and `{estimate}` to fill in.
    """

    limit: float
    message: str


HIGH_ERROR_ESTIMATE = AccuracyCheck(
    ERROR_LIMIT,
    "Step {step} has an error estimate of {estimate:.2g}, "
    f"above the limit of {ERROR_LIMIT}, so the results from there on may be wrong. Run "
    "again with four times the `num_components`, and compare. If the estimate stays high, "
    "no state explains the observations up to that step: raise the noises, or give the sensor a "
    "mixture noise for its outliers.",
)


class InaccurateStep(eqx.Module):
    """The first step of a run that fails an `AccuracyCheck`, or else the latest step.

    Attributes:
        estimate: That step's error estimate.
        num_steps: The number of steps since `init`, up to and including that one.
    """

    estimate: Float[Array, ""]
    num_steps: Int[Array, ""]
    check: AccuracyCheck = eqx.field(static=True)

    @staticmethod
    def none(check: AccuracyCheck | None, dtype: DTypeLike) -> "InaccurateStep | None":
        """The record before the first step, if there is a check."""
        if check is None:
            return None
        return InaccurateStep(jnp.zeros((), dtype), jnp.zeros((), jnp.int32), check)

    def after(self, estimate: Array | None, num_steps: Int[Array, ""]) -> "InaccurateStep":
        """The record after one more step, which may have an error estimate."""
        if estimate is None:
            return self
        is_recorded = is_inaccurate(self)
        return InaccurateStep(
            estimate=jnp.where(is_recorded, self.estimate, estimate),
            num_steps=jnp.where(is_recorded, self.num_steps, num_steps),
            check=self.check,
        )


def is_inaccurate(record: InaccurateStep | None, shape: tuple[int, ...] = ()) -> Bool[Array, "*b"]:
    """Whether the run with this record gives a warning. `shape` is that of a batch of runs."""
    return jnp.zeros(shape, bool) if record is None else record.estimate > record.check.limit


def _exceeds(estimate: Any, limit: float) -> bool:
    """Whether an error estimate is concrete and too high. A traced one would need a callback."""
    return estimate is not None and not is_traced(estimate) and float(estimate) > limit


def warn_of_step(check: AccuracyCheck | None, estimate: Any, num_steps: Any) -> None:
    """Warn if `estimate`, the error estimate of the last of `num_steps` steps, is too high."""
    if check is not None and _exceeds(estimate, check.limit):
        message = check.message.format(step=max(int(num_steps) - 1, 0), estimate=float(estimate))
        warn_the_caller(message, AccuracyWarning)


def warn_of_run(first: InaccurateStep | None) -> None:
    """Warn of a run's first inaccurate step, if it has one."""
    if first is not None:
        warn_of_step(first.check, first.estimate, first.num_steps)


def warn_of_transform(estimate: Any) -> None:
    """Warn if the error estimate of `gm.transform` is too high."""
    if _exceeds(estimate, ERROR_LIMIT):
        warn_the_caller(
            f"The transform through `fn` has an error estimate of {float(estimate):.2g}, above the "
            f"limit of {ERROR_LIMIT}, so the density may be wrong. Raise `num_components`, or add "
            "some `noise`.",
            AccuracyWarning,
        )
