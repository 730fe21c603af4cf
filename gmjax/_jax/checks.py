"""Conversion and checks of user input, with errors that name the argument.

Shapes are always checked. Values are checked here if they are concrete. Traced values are checked
when the filter runs, and reported in its status. The last section refuses sizes that cannot fit in
memory, before any is allocated.
"""

import functools
import inspect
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

T = TypeVar("T")

_PROBABILITY_TOLERANCE = 1e-6
"""Room for the rounding error of a probability that was computed in float32."""

_COVARIANCE_TOLERANCE = 1e-5
"""The same for the correlations of a covariance."""


def is_traced(tree: Any) -> bool:
    """Whether any leaf of a pytree is a tracer, whose value is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _array_module(array: Any) -> Any:
    """NumPy for concrete values, so that they stay concrete under `jit`; otherwise `jax.numpy`."""
    return jnp if is_traced(array) else np


# Conversion to arrays


def is_missing(value: Any) -> bool:
    """Whether `value` is None, NumPy's masked constant or `pandas.NA`."""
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
        return _objects_to_floats(np.array(value))
    rows = [as_numpy(entry) for entry in value]
    row_shape = max((row.shape for row in rows), key=len)

    def fill_if_missing(row: np.ndarray) -> np.ndarray:
        is_lone_nan = row.ndim == 0 and row.dtype.kind == "f" and np.isnan(row)
        return np.full(row_shape, row) if is_lone_nan else row

    return _objects_to_floats(np.array([fill_if_missing(row) for row in rows]))


def _objects_to_floats(array: np.ndarray) -> np.ndarray:
    """Convert decimals, fractions and very long integers, which NumPy holds as objects."""
    return array.astype(float) if array.dtype == object else array


def numeric(value: Any, name: str) -> Any:
    """`value` as a floating-point array. Concrete values stay concrete, even under `jit`."""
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
    """The dtype of results: the widest among the floating-point arrays, and at least float32.

    Python numbers, lists and integers are ignored. If there is nothing else, it is JAX's default.
    """
    arrays = [x for x in values if hasattr(x, "dtype") and not getattr(x, "weak_type", False)]
    dtypes = [np.dtype(x.dtype) for x in arrays if isinstance(x.dtype, np.dtype)]
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    itemsize = max((dtype.itemsize for dtype in floats), default=8)
    return jax.dtypes.canonicalize_dtype(np.float64 if itemsize >= 8 else np.float32)


def square_matrix(array: Any, size: int) -> Any:
    """A variance or a vector of variances as a diagonal covariance, and anything else as it is."""
    if array.shape not in ((), (size,)):
        return array
    xp = _array_module(array)
    return xp.diag(xp.broadcast_to(array, (size,)))


# Settings


def parameter(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> Array:
    """Check one finite number in [low, high], and return it as an array.

    Its dtype is JAX's default float, however the number was written.
    """
    number = numeric(value, name)
    if number.ndim:
        raise ValueError(f"`{name}` must be one number; got shape {number.shape}.")
    if (low, high) == (0, 1):
        number = clip_probabilities(number)
    if not is_traced(number):
        concrete = float(np.asarray(number))
        if not np.isfinite(concrete):
            raise ValueError(f"`{name}` must be finite; got {concrete}.")
        if not low <= concrete <= high:
            raise ValueError(f"`{name}` must lie in [{low:g}, {high:g}]; got {concrete:g}.")
    return jnp.asarray(number.astype(jnp.result_type(float)))


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def count(value: Any, name: str, least: int = 1) -> int:
    """Check an integer that sets the size of an array, and return it as an `int`."""
    if not _is_integer(value):
        raise TypeError(f"`{name}` sets a size, so it must be a Python integer; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """Check a setting that is true or false, and return it as a `bool`."""
    try:
        return bool(value)
    except (TypeError, ValueError) as error:
        got = "a traced value; make it static" if is_traced(value) else type(value).__name__
        raise TypeError(f"`{name}` must be True or False; got {got}.") from error


def choice(value: Any, options: tuple[str, ...], name: str) -> None:
    """Check that `value` is one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {options}; got {value!r:.80}.")


def indices(value: Any, name: str, size: int | None = None) -> tuple[int, ...]:
    """Check distinct indices of coordinates, each below `size`, and return them as a tuple."""
    is_array = isinstance(value, np.ndarray | jax.Array) and isinstance(value.dtype, np.dtype)
    entries = np.atleast_1d(value).tolist() if is_array and not is_traced(value) else value
    is_list = isinstance(entries, Iterable) and not isinstance(entries, jax.Array)
    entries = list(entries) if is_list else [entries]
    if not all(map(_is_integer, entries)):
        raise TypeError(f"`{name}` must list coordinates as integers; got {value!r}.")
    result = tuple(map(int, entries))
    if len(set(result)) < len(result) or any(i < 0 for i in result):
        raise ValueError(f"`{name}` must be distinct and not negative; got {result}.")
    if size is not None and any(i >= size for i in result):
        raise ValueError(f"`{name}` is {result}, but there are only {size} coordinates.")
    return result


def instance(value: T, kind: Any, name: str, example: str) -> T:
    """Check that `value` is an instance of `kind`, which `example` describes, and return it."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"`{name}` must be {example}; got {got}.")
    return value


# Functions


def signature_mismatch(fn: Any, num_arguments: int) -> str | None:
    """Why `fn` cannot take this many positional arguments, or None if it can or does not tell.

    Only wrappers that are known to pass their arguments on are looked into: partials and `jit`.
    """
    keywords: dict[str, Any] = {}
    while True:
        if isinstance(fn, functools.partial) and type(fn).__call__ is functools.partial.__call__:
            num_arguments += len(fn.args)
            keywords = fn.keywords | keywords
            # JAX's `Partial` hides a `functools.partial` in a wrapper that has no signature.
            is_hidden = type(fn.func).__name__ == "_HashableCallableShim"
            fn = getattr(fn.func, "fun", None) if is_hidden else fn.func
        elif type(fn).__name__ == "PjitFunction":
            fn = getattr(fn, "__wrapped__", None)
        else:
            break
    # Before Python 3.13, an object's signature is wrong if its `__call__` is a static method.
    if callable(fn) and not inspect.isroutine(fn) and not inspect.isclass(fn):
        fn = fn.__call__
    # `functools.wraps` copies a declared signature, which need not be the wrapper's.
    if "__signature__" in getattr(fn, "__dict__", ()):
        return None
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(*[None] * num_arguments, **keywords)
    except TypeError as error:
        return f"it takes ({', '.join(signature.parameters)}): {error}"
    return None


def function(fn: T, name: str, arguments: str) -> T:
    """Check that `fn` can be called with the positional `arguments`, such as "x, u"; return it."""
    wanted = f"`{name}` must be a function of ({arguments})"
    if not callable(fn):
        raise TypeError(f"{wanted}; got {type(fn).__name__}.")
    mismatch = signature_mismatch(fn, len(arguments.split(",")) if arguments else 0)
    if mismatch is not None and inspect.isclass(fn):
        raise TypeError(f"{wanted}; got the class {fn.__name__}. Pass an instance of it.")
    if mismatch is not None:
        raise TypeError(
            f"{wanted}, but {mismatch}. Write it as `lambda {arguments}: ...`, even if it does "
            "not use every argument."
        )
    return fn


# Arrays


def shape(array: Any, expected: tuple[int | str, ...], name: str, why: str = "") -> None:
    """Check a shape. A string in `expected` stands for any length above zero."""

    def matches(length: int, wanted: int | str) -> bool:
        return length != 0 if isinstance(wanted, str) else length == wanted

    if array.ndim != len(expected) or not all(map(matches, array.shape, expected)):
        description = str(expected).replace("'", "")
        raise ValueError(f"`{name}` must have shape {description}{why}; got {array.shape}.")


def unstacked(batch_shape: tuple[int, ...], name: str) -> None:
    """Check that the mixture `name` has no leading axes."""
    if batch_shape:
        raise ValueError(
            f"`{name}` is a stack of mixtures, of shape {batch_shape}. Use jax.vmap over it, or "
            "pick one with mixtures[t]."
        )


def index_stack(tree: T, stack_shape: tuple[int, ...], index: Any) -> T:
    """Index the leading axes that all the arrays of a pytree share."""
    # NumPy refuses a known index that is out of range, where JAX would clamp it.
    try:
        flat_indices = _array_module(index).arange(math.prod(stack_shape))
        flat_indices = flat_indices.reshape(stack_shape)[index]
    except IndexError as error:
        raise IndexError(
            f"`index` must pick from a stack of shape {stack_shape}: {error}"
        ) from error

    def select(x: Array) -> Array:
        return jnp.reshape(x, (-1, *x.shape[len(stack_shape) :]))[flat_indices]

    return jax.tree.map(select, tree)


def finite(array: Any, name: str, used: Any = True) -> None:
    """Check that the rows of `array` that the mask `used` selects hold finite numbers."""
    if not is_traced((array, used)) and not np.isfinite(np.asarray(array)[used]).all():
        raise ValueError(f"`{name}` must be finite, but holds NaN or infinity.")


def is_probability(x: Any) -> Any:
    """Whether a number, which may be traced, lies in [0, 1]."""
    return (x >= 0) & (x <= 1)


def clip_probabilities(probabilities: Any) -> Any:
    """Clip probabilities that rounding has put just outside [0, 1], such as 1 − 0.8 − 0.2.

    Values further outside are left for the checks to refuse.
    """
    xp = _array_module(probabilities)
    p = xp.asarray(probabilities)
    is_just_below = (p < 0) & (p > -_PROBABILITY_TOLERANCE)
    is_just_above = (p > 1) & (p < 1 + _PROBABILITY_TOLERANCE)
    return xp.where(is_just_below | is_just_above, xp.abs(xp.round(p)), p)


def clip_weights(array: Any) -> Any:
    """Set to 0 the weights that are negative only by rounding, relative to the largest weight."""
    xp = _array_module(array)
    array = xp.asarray(array)
    is_just_below = (array < 0) & (array > -_PROBABILITY_TOLERANCE * xp.max(array))
    return xp.where(is_just_below, xp.zeros_like(array), array)


def weights(array: Any, name: str) -> Any:
    """Check weights, which need not sum to one, and return a mask of the positive ones."""
    if is_traced(array):
        return array > 0
    concrete = np.asarray(array)
    finite(concrete, name)
    if (concrete < 0).any():
        raise ValueError(
            f"`{name}` must not be negative; entry {concrete.argmin()} is {concrete.min():g}."
        )
    if not concrete.any():
        raise ValueError(f"`{name}` are all zero; at least one must be positive.")
    return concrete > 0


def variances(array: Any, name: str) -> None:
    """Check that variances are finite and not negative."""
    finite(array, name)
    if not is_traced(array) and (np.asarray(array) < 0).any():
        raise ValueError(f"`{name}` is not positive semi-definite: a variance is negative.")


def covariances(array: Any, name: str, used: Any = True) -> None:
    """Check that a matrix, or each `used` one of a stack, is symmetric and positive semi-definite.

    The test is on the correlations Pᵢⱼ / √(Pᵢᵢ Pⱼⱼ), so it does not depend on units.
    """
    if is_traced((array, used)):
        return
    finite(array, name, used)
    # Indexing a single matrix with True makes a stack of one.
    stack = np.asarray(array, np.float64)[used]
    stds = np.sqrt(np.abs(np.diagonal(stack, axis1=-2, axis2=-1)))
    bounds = stds[:, :, None] * stds[:, None, :]
    correlations = stack / np.where(bounds > 0, bounds, 1)
    is_asymmetric = (np.abs(correlations - correlations.mT) > _COVARIANCE_TOLERANCE).any((1, 2))
    is_indefinite = np.linalg.eigvalsh(correlations)[:, 0] < -_COVARIANCE_TOLERANCE
    # A coordinate of zero variance can have no covariance with another.
    is_indefinite |= ((bounds == 0) & (stack != 0)).any((1, 2))
    for fails, quality in ((is_asymmetric, "symmetric"), (is_indefinite, "positive semi-definite")):
        if fails.any():
            index = f"[{np.flatnonzero(used)[fails.argmax()]}]" if array.ndim == 3 else ""
            raise ValueError(f"`{name}{index}` is not {quality}, so it is not a covariance.")


# Modules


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
    """Check that a subclass of `base` defines all of the `public` methods, or the `private` one.

    A user's class defines the public methods. gmjax's own classes define the faster private one
    instead, and so would never call a public method that a subclass of theirs overrides.
    """
    cls = type(module)
    overridden = [name for name in public if getattr(cls, name) is not getattr(base, name)]
    missing = [name for name in public if name not in overridden]
    overrides_private = getattr(cls, private) is not getattr(base, private)
    if missing and not overrides_private:
        raise TypeError(f"{cls.__name__} must define the methods {', '.join(missing)}.")
    if overridden and overrides_private:
        raise TypeError(
            f"{cls.__name__} overrides `{overridden[0]}` of one of gmjax's own classes, which "
            f"would never call it. Subclass gm.{base.__name__}, and hold the other in a field."
        )


# Memory


class Sizes(NamedTuple):
    """Lower bounds on how many numbers a filter's arrays hold.

    Attributes:
        density: The count for one density.
        arrays: The count for each of a run's largest arrays, by the name that an error gives it.
    """

    density: int
    arrays: dict[str, int]

    @staticmethod
    def of_density(name: str, count: int) -> "Sizes":
        """The sizes of a filter whose largest array is its density."""
        return Sizes(count, {name: count})

    def plus(self, name: str, count: int) -> "Sizes":
        """These sizes, with one more array."""
        return Sizes(self.density, self.arrays | {name: count})


def check_memory(counts: dict[str, int], itemsize: int, max_bytes: float | None) -> None:
    """Refuse to run if an array would exceed `max_bytes`, or by default the device's memory.

    `counts` says how many numbers each array would hold, and `itemsize` how many bytes each takes.
    """
    if max_bytes is not None and not (isinstance(max_bytes, numbers.Real) and max_bytes > 0):
        raise ValueError(f"`max_bytes` must be a positive number or None; got {max_bytes!r}.")
    largest = max(counts, key=counts.__getitem__)
    size = counts[largest] * itemsize
    limit = _device_memory() if max_bytes is None else max_bytes
    if size > limit:
        source = "the device's memory" if max_bytes is None else "`max_bytes`"
        raise ValueError(
            f"{largest} would take at least {_gigabytes(size)}, but the limit is {source}, "
            f"{_gigabytes(limit)}. Choose smaller sizes, or pass a larger `max_bytes`."
        )


def _device_memory() -> float:
    """The default device's memory in bytes, or infinity if it is not known."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e11 else f"{int(size) // 10**9:,} GB"
