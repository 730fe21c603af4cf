"""Every spelling of a missing value, as NaN.

Checks of user input, with errors that name the argument.

Shapes are always checked. Values are checked here when they are known; traced values are
checked when the filter runs, and reported in its status.

Refusing what cannot fit in memory, before any is taken.
"""

import math
import numbers
import os
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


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


T = TypeVar("T")

_DUST = 1e-6
"""Room for the rounding of a probability that was worked out in float32."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numeric(value: Any, name: str) -> Any:
    """`value` as a real array. Known values stay known, even under `jit`."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    if value is None:
        raise TypeError(f"`{name}` must hold real numbers; got None.")
    try:
        array = jnp.asarray(value) if is_traced(value) else as_numpy(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from error
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if array.dtype.kind not in "biu":
        raise TypeError(f"`{name}` must hold real numbers; got {value!r:.80}.")
    return array.astype(float)


def float_dtype(*values: Any) -> np.dtype:
    """The type that results take: the widest among the floating arrays, and at least float32.

    Python numbers, lists and integers have no say, unless there is nothing else.
    """
    arrays = [x for x in values if hasattr(x, "dtype") and not getattr(x, "weak_type", False)]
    dtypes = [np.dtype(x.dtype) for x in arrays if isinstance(x.dtype, np.dtype)]
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    widest = max((dtype.itemsize for dtype in floats), default=8)
    return jax.dtypes.canonicalize_dtype(np.float64 if widest >= 8 else np.float32)


def parameter(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> Array:
    """One finite number in [low, high], as a leaf whose type does not depend on its spelling."""
    number = numeric(value, name)
    if number.ndim:
        raise ValueError(f"`{name}` must be one number; got shape {number.shape}.")
    number = clip_probabilities(number) if (low, high) == (0, 1) else number
    if not is_traced(number):
        known = float(np.asarray(number))
        if not np.isfinite(known):
            raise ValueError(f"`{name}` must be finite; got {known}.")
        if not low <= known <= high:
            raise ValueError(f"`{name}` must lie in [{low:g}, {high:g}]; got {known:g}.")
    return jnp.asarray(number.astype(jnp.result_type(float)))


def clip_probabilities(shares: Any) -> Any:
    """Probabilities, with any that rounding took out of [0, 1], as 1 − 0.8 − 0.2, put back."""
    xp = jnp if is_traced(shares) else np
    shares = xp.asarray(shares)
    is_low, is_high = (shares < 0) & (shares > -_DUST), (shares > 1) & (shares < 1 + _DUST)
    return xp.where(is_low | is_high, xp.abs(xp.round(shares)), shares)


def clip_weights(array: Any) -> Any:
    """The same for weights of any sum."""
    xp = jnp if is_traced(array) else np
    array = xp.asarray(array)
    return xp.where((array < 0) & (array > -_DUST * xp.max(array)), xp.zeros_like(array), array)


def is_probability(x: Any) -> Any:
    """Whether a number, which may be traced, lies in [0, 1]."""
    return (x >= 0) & (x <= 1)


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` sets a size, so it must be a Python integer; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    return int(value)


def indices(value: Any, name: str, size: int | None = None) -> tuple[int, ...]:
    """Distinct coordinate numbers, each below `size`."""
    entries = list(value) if isinstance(value, Iterable) else [value]
    if any(isinstance(i, bool) or not isinstance(i, numbers.Integral) for i in entries):
        raise TypeError(f"`{name}` must list coordinates as integers; got {value!r}.")
    result = tuple(map(int, entries))
    if len(set(result)) < len(result) or any(i < 0 for i in result):
        raise ValueError(f"`{name}` must be distinct and not negative; got {result}.")
    if size is not None and any(i >= size for i in result):
        raise ValueError(f"`{name}` is {result}, but there are only {size} coordinates.")
    return result


def instance(value: T, kind: Any, name: str, example: str) -> T:
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"`{name}` must be {example}; got {got}.")
    return value


def shape(array: Any, expected: tuple[int | str, ...], name: str, why: str = "") -> None:
    """Check a shape. A string in `expected` stands for any length above zero."""
    if array.ndim != len(expected) or any(
        have == 0 if isinstance(want, str) else have != want
        for have, want in zip(array.shape, expected, strict=True)
    ):
        wanted = str(expected).replace("'", "")
        raise ValueError(f"`{name}` must have shape {wanted}{why}; got {array.shape}.")


def finite(array: Any, name: str, used: Any = True) -> None:
    """Check that the rows of `array` that are in use hold finite numbers."""
    if not is_traced((array, used)) and not np.isfinite(np.asarray(array)[used]).all():
        raise ValueError(f"`{name}` must be finite, but holds NaN or infinity.")


def weights(array: Any, name: str) -> Any:
    """Check weights, and return which slots are in use."""
    if is_traced(array):
        return array > 0
    known = np.asarray(array)
    finite(known, name)
    if (known < 0).any():
        raise ValueError(
            f"`{name}` must not be negative; entry {known.argmin()} is {known.min():g}."
        )
    if not known.any():
        raise ValueError(f"`{name}` are all zero; at least one must be positive.")
    return known > 0


def square_matrix(array: Any, size: int) -> Any:
    """A number or a vector of variances as a covariance; anything else as it is."""
    if array.shape not in ((), (size,)):
        return array
    xp = jnp if is_traced(array) else np
    return xp.diag(xp.broadcast_to(array, (size,)))


def variances(array: Any, name: str) -> None:
    finite(array, name)
    if not is_traced(array) and (np.asarray(array) < 0).any():
        raise ValueError(f"`{name}` is not positive semi-definite: a variance is negative.")


def covariances(array: Any, name: str, used: Any = True) -> None:
    """Check a covariance, or those of a stack that are in use, whatever the coordinates' units."""
    if is_traced((array, used)):
        return
    finite(array, name, used)
    known = np.asarray(array, np.float64)[used]
    scales = np.sqrt(np.abs(np.diagonal(known, axis1=-2, axis2=-1)))
    bounds = scales[:, :, None] * scales[:, None, :]
    correlations = known / np.where(bounds > 0, bounds, 1)
    tolerance = 1e-5  # room for a matrix that was computed in float32
    skew = (np.abs(correlations - correlations.mT) > tolerance).any((1, 2))
    indefinite = np.linalg.eigvalsh(correlations)[:, 0] < -tolerance
    indefinite |= ((bounds == 0) & (known != 0)).any((1, 2))
    for bad, fault in ((skew, "symmetric"), (indefinite, "positive semi-definite")):
        if bad.any():
            where = f"[{np.flatnonzero(used)[bad.argmax()]}]" if array.ndim == 3 else ""
            raise ValueError(f"`{name}{where}` is not {fault}, so it is not a covariance.")


def unchecked(cls: type[T], **fields: Any) -> T:
    """Build a module from values that the library computed, without its constructor's checks."""
    module = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def altered(module: T, **fields: Any) -> T:
    """A copy with some fields replaced, static ones too, and without the constructor's checks."""
    return unchecked(type(module), **{**vars(module), **fields})


def check_overrides(module: Any, base: type, public: Sequence[str], private: str) -> None:
    """A user writes the public methods of a base class, and gmjax the faster private ones."""
    cls = type(module)
    written = [name for name in public if getattr(cls, name) is not getattr(base, name)]
    if getattr(cls, private) is getattr(base, private):
        if missing := [name for name in public if name not in written]:
            raise TypeError(f"{cls.__name__} must define the methods {', '.join(missing)}.")
    elif written:
        raise TypeError(
            f"{cls.__name__} overrides `{written[0]}` of one of gmjax's own classes, which would "
            f"never call it. Subclass gm.{base.__name__}, and hold the other in a field."
        )


class Sizes(NamedTuple):
    """At least how many numbers one density holds, and a run's largest arrays by name."""

    density: int
    arrays: dict[str, int]

    @staticmethod
    def of_density(name: str, count: int) -> "Sizes":
        return Sizes(count, {name: count})

    def plus(self, name: str, count: int) -> "Sizes":
        return Sizes(self.density, self.arrays | {name: count})


def device_memory() -> float:
    """The default device's memory in bytes, or infinity if it is not known."""
    if (statistics := jax.local_devices()[0].memory_stats()) and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e11 else f"{int(size) // 10**9:,} GB"


def check_memory(counts: dict[str, int], itemsize: int, max_bytes: float | None) -> None:
    """`counts` says how many numbers each of some arrays would hold."""
    if max_bytes is not None and not (isinstance(max_bytes, numbers.Real) and max_bytes > 0):
        raise ValueError(f"`max_bytes` must be a positive number or None; got {max_bytes!r}.")
    name = max(counts, key=counts.__getitem__)
    size, limit = counts[name] * itemsize, device_memory() if max_bytes is None else max_bytes
    if size > limit:
        source = "the device's memory" if max_bytes is None else "`max_bytes`"
        raise ValueError(
            f"{name} would take at least {_gigabytes(size)}, but the limit is {source}, "
            f"{_gigabytes(limit)}. Choose smaller sizes, or pass a larger `max_bytes`."
        )
