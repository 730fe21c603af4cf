"""Many sensors whose noise matrix is diagonal are served as independent ones, in linear time."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax import checks, loops
from ..._jax.jit import jit_on_mesh
from ..._numerics import linalg as la
from ..._numerics.factors import is_diagonal
from ...models.functions import Additive
from ...models.state_space import AbstractModel, StateSpaceModel

F = TypeVar("F", bound=Callable)


def _many_sensors(model: AbstractModel) -> Array | None:
    """The covariance of a constant additive noise, if it is too large to unroll."""
    if not isinstance(model, StateSpaceModel) or not isinstance(model.observation, Additive):
        return None
    noise = model.observation.noise
    return noise if eqx.is_array(noise) and noise.ndim == 2 and len(noise) > la.SMALL else None


def _with_variances(model: Any, variances: Any) -> Any:
    return checks.altered(model, observation=checks.altered(model.observation, noise=variances))


def with_diagonal_noise(model: AbstractModel) -> AbstractModel:
    """With such a noise as variances, if its values are known."""
    noise = _many_sensors(model)
    if noise is None or checks.is_traced(noise):
        return model
    variances = np.diagonal(known := np.asarray(noise))
    is_plain = np.count_nonzero(known) == np.count_nonzero(variances)
    return _with_variances(model, variances) if is_plain else model


def jit_with_diagonal_noise(fn: F) -> F:
    """Compile `fn(filter, model, ...)`, and give it such a noise as variances."""
    compiled = jit_on_mesh(fn)

    @jit_on_mesh
    def either(filter: Any, model: Any, *rest: Any) -> Any:
        noise = model.observation.noise
        independent = _with_variances(model, jnp.diagonal(noise))
        return loops.cond(
            is_diagonal(noise),
            lambda: fn(filter, independent, *rest),
            lambda: fn(filter, model, *rest),
        )

    @functools.wraps(fn)
    def call(filter: Any, model: Any, *rest: Any) -> Any:
        noise, least = _many_sensors(model), 2 * model._dimension + 2 * la.SMALL
        if noise is not None and checks.is_traced(noise) and len(noise) >= least:
            # It is only found diagonal as it runs, and at this size that repays compiling twice.
            return either(filter, model, *rest)
        return compiled(filter, with_diagonal_noise(model), *rest)

    return cast(F, call)
