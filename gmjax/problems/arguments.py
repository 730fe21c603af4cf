"""Checks of the arguments that the problems share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._jax import checks


def as_num_steps(value: Any) -> int:
    """The argument `num_steps`, which may be written as a float such as 1e3."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    is_scalar_array = isinstance(value, np.ndarray | Array) and value.ndim == 0
    number = int(value) if is_whole else value.item() if is_scalar_array else value
    return checks.count(number, "num_steps", least=0)


def as_numbers(value: Any, name: str, length: int, dtype: DTypeLike) -> Array:
    """A finite argument that is one number, or a vector of this length."""
    array = checks.numeric(value, name)
    if array.shape not in ((), (1,), (length,)):
        wanted = "one number" if length == 1 else f"one number, or {length} of them"
        raise ValueError(f"`{name}` must be {wanted}; got shape {array.shape}.")
    checks.finite(array, name)
    return jnp.asarray(array, dtype)
