"""A scan over time, laid out for the compiler."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from . import loops
from .choices import is_remembered
from .fusion import stored
from .lanes import batched_last
from .one_kernel import one_kernel

T = TypeVar("T")


def over_time(
    step: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any, is_single: bool, **options: Any
) -> tuple[T, Any]:
    """`lax.scan`. `is_single` says that a step holds one Gaussian, and so nothing to vectorise."""

    def body(carry: T, row: Any) -> tuple[T, Any]:
        if is_single:
            return batched_last(step, carry, row)
        # A loop over components does not vectorise if it slices the sequence itself.
        return step(carry, stored(row))

    # Reverse mode keeps only each step's carry and choices, and works the rest out again.
    body = jax.checkpoint(body, prevent_cse=False, policy=is_remembered)
    return one_kernel(lambda: loops.scan(body, carry, rows, **options))
