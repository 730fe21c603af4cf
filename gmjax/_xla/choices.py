"""Discrete choices that reverse mode must keep, and not make again.

They are slow to find, and another rounding in the second pass could change them.
"""

from typing import Any, TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name

T = TypeVar("T")

_NAME = "gmjax choice"


def remembered(choices: T) -> T:
    return jax.tree.map(lambda x: checkpoint_name(x, _NAME), choices)


def is_remembered(primitive: Any, /, *_: Any, **options: Any) -> bool:
    """A `jax.checkpoint` policy."""
    # JAX's own policy by names fails on Equinox's primitives, which have an option called `prim`.
    return primitive.name == "name" and options["name"] == _NAME
