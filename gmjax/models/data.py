"""Whether the working precision resolves a model's noises, at the size of its numbers.

Observations as users give them, as arrays that a filter can take.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._jax import checks
from .._jax.checks import is_traced
from .._jax.warnings import checked_cast, is_below_precision, warn_of_precision_if
from ..densities.components import Components
from ..densities.gaussian_mixture import Diagonal, GaussianMixture
from .binding import observation_at
from .clutter import in_order
from .functions import Additive, IndependentNoise
from .state_space import AbstractModel

T = TypeVar("T")


def _plain(x: Any) -> Any:
    """Known values go to NumPy, so that the checks compile nothing."""
    return lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else np.asarray(x)


def _diagonals(spread: Any) -> Any:
    """The variances of a mixture, a covariance or a vector: one row for each term."""
    if isinstance(spread, IndependentNoise):
        return _plain(spread.variances).reshape(-1, spread.variances.shape[-1]).T
    spread = spread.covariances if isinstance(spread, GaussianMixture) else _plain(spread)[None]
    if isinstance(spread, Diagonal):
        return _plain(spread.variances)
    return _plain(spread).diagonal(0, 1, 2) if spread.ndim == 3 else spread


def _variances(form: Any) -> Any:
    """Of a constant additive noise; otherwise None."""
    is_constant = isinstance(form, Additive) and not callable(form.noise)
    return _diagonals(form.noise) if is_constant else None


def _check_state(result: T, model: AbstractModel, means: Any, variances: Any, is_prior: bool) -> T:
    # A start that is known almost exactly is harmless if the process noise soon widens it.
    if (noise := _variances(model._modes[0].dynamics)) is not None:
        variances = variances + noise.max(0, keepdims=True)
    name, least = ("`prior`", 24) if is_prior else ("The state of `model`", 8)
    problem = (
        f"{name} is so far from the origin that {means.dtype} cannot resolve its spread, or the "
        "`noise` of `dynamics`."
    )
    return warn_of_precision_if(
        result, is_below_precision(means, variances, means.dtype, least), problem, not is_prior
    )


def check_prior(model: AbstractModel, dtype: DTypeLike) -> None:
    """Only if its values are known."""
    if not is_traced((model.prior, model._modes[0].dynamics.noise)):
        variances = _diagonals(model.prior)
        _check_state(None, model, np.asarray(model.prior.means, dtype), variances, True)


def check_posterior(result: T, model: AbstractModel, belief: Components) -> T:
    """For a state that has moved away from the origin, or a sensor of any form that narrows it."""
    if (noise := _variances(model._modes[0].dynamics)) is None:
        return result
    log_weights, means, factors = map(_plain, (belief.log_weights, belief.means, belief.factors))
    weights = (jnp if is_traced(belief) else np).exp(log_weights)[None]
    # Deviations from one of the means keep their digits.
    offsets = means - means[:, :1]
    offsets = offsets - (weights * offsets).sum(1, keepdims=True)
    variances = (weights * (offsets**2 + (factors**2).sum(1))).sum(1)[None]
    # Without process noise, a posterior may rightly shrink to nothing.
    variances = variances * (noise.max(0, keepdims=True) > 0)
    return _check_state(result, model, (weights * means).sum(1)[None], variances, False)


def check_observations(model: AbstractModel, ys: Any, name: str, throw: bool) -> Any:
    """`ys` is one row or many, in the working dtype, and is returned."""
    noise = _variances(model._modes[0]._sensor)
    if noise is None or noise.shape[1] not in (1, ys.shape[-1]):
        return ys
    problem = (
        f"The values of `{name}` are so far from the origin that {ys.dtype} cannot resolve the "
        "`noise` of `observation`."
    )
    rows = _plain(ys).reshape(-1, ys.shape[-1]) if ys.ndim != 2 else _plain(ys)
    return warn_of_precision_if(
        ys, is_below_precision(rows, noise.min(0, keepdims=True), ys.dtype), problem, throw
    )


def as_rows(observations: Any, model: AbstractModel, name: str = "observations") -> Any:
    """Shape (T, m) or, in clutter, (T, J, m); in the precision that they came in."""
    if model._has_clutter and isinstance(observations, list | tuple) and observations:
        observations = pad_scans(observations, name)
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


def pad_scans(scans: Sequence, name: str) -> Any:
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


def cast_observations(
    model: AbstractModel, ys: Any, inputs: PyTree, dtype: DTypeLike, name: str, throw: bool
) -> Float[Array, "*t m"]:
    """One step's observation or many, with their inputs, in the working precision."""
    is_scalar = ys.shape[-1] == 1 and not model._has_likelihood
    if is_scalar and not checks.is_traced(ys) and ys.size and np.isnan(ys).all():
        # A lone missing value stands for a whole row, and only the model knows its width.
        has_rows = ys.ndim - model._has_clutter == 2
        u = jax.tree.map(lambda x: x[0], inputs) if has_rows else inputs
        ys = np.full((*ys.shape[:-1], len(example_observation(model, u))), np.nan)
    return check_observations(model, checked_cast(ys, dtype, name), name, throw)


@eqx.filter_jit
def example_observation(model: AbstractModel, u: PyTree) -> Float[Array, " m"]:
    x = model.prior.means[0]
    step = observation_at(model._modes[0], u, x.dtype)
    return step.apply(x, step.stored_noise.means[:, 0])
