"""Keeping a `Cluttered`'s `max_detections` out of the compiled filters and trackers.

They take a scan's length from its shape, and never read that field. But it is static, and its
default depends on the clutter density, so a new density would compile them again.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._jax import checks
from .._jax.jit import jit_on_mesh
from .clutter import Cluttered
from .sensors import for_each_function

F = TypeVar("F", bound=Callable)


def without_scan_lengths(model: Any) -> Any:
    """Return the model with a `max_detections` of 0 in each of its `Cluttered` sensors."""

    def cleared(sensor: Any) -> Any:
        return checks.altered(sensor, max_detections=0) if isinstance(sensor, Cluttered) else sensor

    observation = for_each_function(cleared, model.observation)
    if observation is model.observation:
        return model
    return checks.altered(model, observation=observation)


def jit_without_scan_lengths(fn: F) -> F:
    """Compile `fn(filter or tracker, model, ...)`, and give it the model `without_scan_lengths`."""
    compiled = jit_on_mesh(fn)

    @functools.wraps(fn)
    def call(estimator: Any, model: Any, *rest: Any) -> Any:
        return compiled(estimator, without_scan_lengths(model), *rest)

    return cast(F, call)
