"""Observations as users give them, as arrays that a filter can take."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._checks import checks
from .._checks.precision import narrowed
from ..models.clutter import in_order
from ..models.state_space import AbstractModel
from .bind import observation_at
from .resolution import check_observations


def as_rows(observations: Any, model: AbstractModel, name: str = "observations") -> Any:
    """Shape (T, m) or, in clutter, (T, J, m); in the precision that they came in."""
    if model._has_clutter and isinstance(observations, list | tuple) and observations:
        observations = padded(observations, name)
    ys = checks.numeric(observations, name)
    ys = ys if checks.is_traced(ys) else np.asarray(ys)
    rows = ys.shape[0] if ys.ndim else "T"
    if model._has_clutter:
        if ys.ndim == 3 and ys.shape[1] == 0:
            ys = np.full((len(ys), 1, ys.shape[2]), np.nan, ys.dtype)
        checks.shape(ys, (rows, "J", "m"), name, ", since the observation is Cluttered")
        return in_order(ys)
    ys = ys[:, None] if ys.ndim == 1 else ys
    checks.shape(ys, (rows, "m"), name, ", or (T,) for scalar ones")
    return ys


def padded(scans: Sequence, name: str) -> Any:
    """Scans of any lengths, filled up with rows of NaN."""
    filled = [_as_scan(scan, f"{name}[{t}]") for t, scan in enumerate(scans)]
    length, width = np.max([scan.shape for scan in filled], 0)
    xp = jnp if checks.is_traced(filled) else np
    for t, scan in enumerate(filled):
        if scan.shape[1] != width and (checks.is_traced(scan) or not np.isnan(scan).all()):
            checks.shape(scan, ("J", int(width)), f"{name}[{t}]", ", like the other scans")
        room = (0, length - len(scan)), (0, width - scan.shape[1])
        filled[t] = xp.pad(scan, room, constant_values=np.nan)
    return xp.stack(filled)


def _as_scan(y: Any, name: str) -> Any:
    y = checks.numeric(np.nan if y is None else y, name)
    y = y if checks.is_traced(y) else np.asarray(y)
    if y.size == 0 or (y.ndim == 0 and not checks.is_traced(y) and np.isnan(y)):
        return np.full((1, 1), np.nan, np.float32)
    checks.shape(y, ("J", "m"), name, ", since the observation is Cluttered")
    return y


def as_row(y: Any, model: AbstractModel) -> Any:
    """Shape (m,) or, in clutter, (J, m); in the precision that it came in."""
    if model._has_clutter:
        return in_order(_as_scan(y, "y"))
    y = checks.numeric(np.nan if y is None else y, "y")
    y = y if checks.is_traced(y) else np.asarray(y)
    y = y[None] if y.ndim == 0 else y
    checks.shape(y, ("m",), "y")
    return y


def for_model(
    model: AbstractModel, ys: Any, inputs: PyTree, dtype: DTypeLike, name: str, throw: bool
) -> Float[Array, "*t m"]:
    """One step's observation or many, with their inputs, in the working precision."""
    is_scalar = ys.shape[-1] == 1 and not model._has_likelihood
    if is_scalar and not checks.is_traced(ys) and ys.size and np.isnan(ys).all():
        # A lone missing value stands for a whole row, and only the model knows its width.
        has_rows = ys.ndim - model._has_clutter == 2
        u = jax.tree.map(lambda x: x[0], inputs) if has_rows else inputs
        ys = np.full((*ys.shape[:-1], len(any_observation(model, u))), np.nan)
    return check_observations(model, narrowed(ys, dtype, name), name, throw)


@eqx.filter_jit
def any_observation(model: AbstractModel, u: PyTree) -> Float[Array, " m"]:
    x = model.prior.means[0]
    step = observation_at(model._modes[0], u, x.dtype)
    return step.apply(x, step.source.means[:, 0])
