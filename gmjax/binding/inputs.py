"""The known inputs of a model: any pytree of arrays, with time first."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from .._checks.gaps import as_numpy, is_missing
from .._checks.precision import check_differences, narrowed

HARMLESS = 0.618034
"""Positive and unremarkable, so that it is no pole of a quotient, logarithm or distance."""


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(x, int | float | np.generic) or is_missing(x) or _is_list_of_numbers(x)
        for x in node
    )


def as_inputs(inputs: Any, name: str, dtype: DTypeLike, num_steps: int | None = None) -> PyTree:
    """Inputs as arrays, the real ones of type `dtype`. A list of numbers is one array."""

    def convert(path: Any, leaf: Any) -> Array:
        label = name + jax.tree_util.keystr(path)
        try:
            array = leaf if isinstance(leaf, jax.Array) else as_numpy(leaf)
            if isinstance(array, np.ndarray) and array.dtype.kind in "OSUMm":
                raise TypeError(f"its dtype is {array.dtype}")
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{label}` must be an array of numbers; got {leaf!r:.80}.") from error
        if num_steps is not None and array.shape[:1] != (num_steps,):
            raise ValueError(
                f"`{label}` must have one row for each of the {num_steps} steps; "
                f"got shape {array.shape}."
            )
        result = narrowed(array, dtype, label)
        if array.dtype != result.dtype:
            check_differences(array[None] if num_steps is None else array, dtype, label)
        return result

    return jax.tree.map_with_path(convert, inputs, is_leaf=_is_list_of_numbers)


def fill_gaps(u: PyTree, observed: Bool[Array, " m"]) -> PyTree:
    """On a step with missing entries, replace NaN in the inputs by a harmless number.

    Masking a NaN result afterwards would keep values finite, but not gradients.
    """
    gap = ~jnp.all(observed)
    return jax.tree.map(
        lambda x: jnp.where(gap & jnp.isnan(x), HARMLESS, x) if eqx.is_inexact_array(x) else x, u
    )
