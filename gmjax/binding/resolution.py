"""Whether the working precision resolves a model's noises, at the size of its numbers."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from .._checks.checks import is_traced
from .._checks.precision import is_unresolved, warn_if
from ..densities.components import Components
from ..densities.diagonal import Diagonal
from ..densities.gaussian_mixture import GaussianMixture
from ..models.forms import Additive
from ..models.independent_noise import IndependentNoise
from ..models.state_space import AbstractModel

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
    return warn_if(
        result, is_unresolved(means, variances, means.dtype, least), problem, not is_prior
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
    return warn_if(ys, is_unresolved(rows, noise.min(0, keepdims=True), ys.dtype), problem, throw)
