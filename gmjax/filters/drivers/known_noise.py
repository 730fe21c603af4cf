"""Looking at the values of the observation noise R before compiling, to compile less.

A large R that is diagonal, though it was given as a matrix, is held as a vector of variances. That
makes the update's cost linear in the number of sensors. An R that is far from singular is marked,
so that the search for exact readings is left out.
"""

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
from ...models.scan_lengths import without_scan_lengths
from ...models.sensors import for_each_function
from ...models.state_space import AbstractModel, StateSpaceModel
from ...models.switching import SwitchingModel
from ...updates.singular_noise import NoisyAdditive, marked_if_noisy

F = TypeVar("F", bound=Callable)


def _large_noise(sensor: Any) -> Array | None:
    """R, if it is a constant additive noise whose matrix is too large to unroll."""
    if not isinstance(sensor, Additive):
        return None
    noise = sensor.noise
    return noise if eqx.is_array(noise) and noise.ndim == 2 and len(noise) > la.SMALL else None


def _with_diagonal_noise(sensor: Any) -> Any:
    """The sensor with a large diagonal R as variances, if its values are known."""
    noise = _large_noise(sensor)
    if noise is None or checks.is_traced(noise):
        return sensor
    matrix = np.asarray(noise)
    variances = np.diagonal(matrix)
    is_uncorrelated = np.count_nonzero(matrix) == np.count_nonzero(variances)
    return checks.altered(sensor, noise=variances) if is_uncorrelated else sensor


def with_known_noise(model: AbstractModel) -> AbstractModel:
    """The model with all that the values of R show, if they are known: see the top of this file."""
    if not isinstance(model, StateSpaceModel | SwitchingModel):
        return model
    observation = without_scan_lengths(model).observation
    if isinstance(model, StateSpaceModel):
        observation = for_each_function(_with_diagonal_noise, observation)
    if not isinstance(observation, tuple):
        return checks.altered(model, observation=for_each_function(marked_if_noisy, observation))
    # Modes whose sensors have the same type are batched, so all are marked or none.
    sensors = tuple(map(marked_if_noisy, observation))
    are_noisy = all(isinstance(sensor, NoisyAdditive) for sensor in sensors)
    return checks.altered(model, observation=sensors if are_noisy else observation)


def jit_with_known_noise(fn: F) -> F:
    """Compile `fn(filter, model, ...)`, and give it the model `with_known_noise`."""
    compiled = jit_on_mesh(fn)

    @jit_on_mesh
    def decide_at_run_time(filter: Any, model: Any, *rest: Any) -> Any:
        noise = model.observation.noise
        sensor = checks.altered(model.observation, noise=jnp.diagonal(noise))
        independent = checks.altered(model, observation=sensor)
        return loops.cond(
            is_diagonal(noise),
            lambda: fn(filter, independent, *rest),
            lambda: fn(filter, model, *rest),
        )

    @functools.wraps(fn)
    def call(filter: Any, model: Any, *rest: Any) -> Any:
        noise = _large_noise(model.observation) if isinstance(model, StateSpaceModel) else None
        min_size = 2 * model._dimension + 2 * la.SMALL
        if noise is not None and checks.is_traced(noise) and len(noise) >= min_size:
            # A traced R is known only at run time. From this size, compiling both cases pays.
            return decide_at_run_time(filter, model, *rest)
        return compiled(filter, with_known_noise(model), *rest)

    return cast(F, call)
