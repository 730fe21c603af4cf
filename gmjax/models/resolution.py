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
from ..densities.gaussian_mixture import GaussianMixture
from .forms import Additive
from .state_space import StateSpaceModel

T = TypeVar("T")


def _plain(x: Any) -> Any:
    """Known values go to NumPy, so that the checks compile nothing."""
    return lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else np.asarray(x)


def _variances(form: Any) -> Any:
    """Of a constant additive noise, one row for each term; otherwise None."""
    if not isinstance(form, Additive) or callable(form.noise):
        return None
    is_mixture = isinstance(form.noise, GaussianMixture)
    return (_plain(form.noise.covariances) if is_mixture else _plain(form.noise)[None]).diagonal(
        0, 1, 2
    )


def _check_state(
    result: T, model: StateSpaceModel, means: Any, variances: Any, is_prior: bool
) -> T:
    # A start that is known almost exactly is harmless if the process noise soon widens it.
    if (noise := _variances(model.dynamics)) is not None:
        variances = variances + noise.max(0, keepdims=True)
    name, least = ("`prior`", 24) if is_prior else ("The state of `model`", 8)
    problem = (
        f"{name} is so far from the origin that {means.dtype} cannot resolve its spread, or the "
        "`noise` of `dynamics`."
    )
    return warn_if(
        result, is_unresolved(means, variances, means.dtype, least), problem, not is_prior
    )


def check_prior(model: StateSpaceModel, dtype: DTypeLike) -> None:
    """Only if its values are known."""
    if not is_traced((model.prior, model.dynamics.noise)):
        variances = np.asarray(model.prior.covariances).diagonal(0, 1, 2)
        _check_state(None, model, np.asarray(model.prior.means, dtype), variances, True)


def check_posterior(result: T, model: StateSpaceModel, belief: Components) -> T:
    """For a state that has moved away from the origin, or a sensor of any form that narrows it."""
    if (noise := _variances(model.dynamics)) is None:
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


def check_observations(model: StateSpaceModel, ys: Any, name: str, throw: bool) -> Any:
    """`ys` is one row or many, in the working dtype, and is returned."""
    noise = _variances(model.observation)
    if noise is None or noise.shape[1] not in (1, ys.shape[-1]):
        return ys
    problem = (
        f"The values of `{name}` are so far from the origin that {ys.dtype} cannot resolve the "
        "`noise` of `observation`."
    )
    rows = _plain(ys if ys.ndim == 2 else ys[None])
    return warn_if(ys, is_unresolved(rows, noise.min(0, keepdims=True), ys.dtype), problem, throw)
