"""Observations as users give them, as arrays that a filter can take."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._checks import checks
from .._checks.precision import narrowed
from .forms import AbstractNoisyFunction
from .resolution import check_observations
from .state_space import StateSpaceModel
from .step_function import observation_at


def as_rows(observations: Any) -> Any:
    """Shape (T, m), in the precision that they came in."""
    ys = checks.numeric(observations, "observations")
    ys = ys if checks.is_traced(ys) else np.asarray(ys)
    ys = ys[:, None] if ys.ndim == 1 else ys
    rows = ys.shape[0] if ys.ndim else "T"
    checks.shape(ys, (rows, "m"), "observations", ", or (T,) for scalar ones")
    return ys


def as_row(y: Any) -> Any:
    """Shape (m,), in the precision that it came in."""
    y = checks.numeric(np.nan if y is None else y, "y")
    y = y if checks.is_traced(y) else np.asarray(y)
    y = y[None] if y.ndim == 0 else y
    checks.shape(y, ("m",), "y")
    return y


def for_model(
    model: StateSpaceModel, ys: Any, inputs: PyTree, dtype: DTypeLike, name: str, throw: bool
) -> Float[Array, "*t m"]:
    """One row or many, with their inputs, in the working precision."""
    is_scalar = ys.shape[-1] == 1 and isinstance(model.observation, AbstractNoisyFunction)
    if is_scalar and not checks.is_traced(ys) and ys.size and np.isnan(ys).all():
        # A lone missing value stands for a whole row, and only the model knows its width.
        width = len(_any_observation(model, inputs, ys.ndim == 2))
        ys = np.full((*ys.shape[:-1], width), np.nan)
    return check_observations(model, narrowed(ys, dtype, name), name, throw)


@eqx.filter_jit
def _any_observation(model: StateSpaceModel, inputs: PyTree, has_rows: bool) -> Array:
    u, x = jax.tree.map(lambda x: x[0], inputs) if has_rows else inputs, model.prior.means[0]
    step = observation_at(model, u, x.dtype)
    return step.apply(x, step.noise.means[:, 0])
