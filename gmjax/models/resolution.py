"""Whether the working precision resolves a model's noises, at the size of its numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from .._numerics.checks import is_traced
from .._numerics.precision import is_unresolved, warn_if
from ..densities.components import Components
from ..densities.gaussian_mixture import GaussianMixture
from .forms import Additive
from .state_space import StateSpaceModel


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
    model: StateSpaceModel, means: Any, variances: Any, least: float, name: str, throw: bool
) -> None:
    # A start that is known almost exactly is harmless if the process noise soon widens it.
    if (noise := _variances(model.dynamics)) is not None:
        variances = variances + noise.max(0, keepdims=True)
    problem = (
        f"{name} is so far from the origin that {means.dtype} cannot resolve its spread, or the "
        "`noise` of `dynamics`."
    )
    warn_if(is_unresolved(means, variances, means.dtype, least), problem, throw)


def check_prior(model: StateSpaceModel, dtype: DTypeLike, throw: bool) -> None:
    variances = _plain(model.prior.covariances).diagonal(0, 1, 2)
    _check_state(model, _plain(model.prior.means).astype(dtype), variances, 24, "`prior`", throw)


def check_posterior(model: StateSpaceModel, belief: Components) -> None:
    """For a state that has moved away from the origin, or a sensor of any form that narrows it."""
    if (noise := _variances(model.dynamics)) is None:
        return
    log_weights, means, factors = map(_plain, (belief.log_weights, belief.means, belief.factors))
    weights = (jnp if is_traced(belief) else np).exp(log_weights)[None]
    # Deviations from one of the means keep their digits.
    offsets = means - means[:, :1]
    offsets = offsets - (weights * offsets).sum(1, keepdims=True)
    variances = (weights * (offsets**2 + (factors**2).sum(1))).sum(1)[None]
    # Without process noise, a posterior may rightly shrink to nothing.
    variances = variances * (noise.max(0, keepdims=True) > 0)
    _check_state(model, (weights * means).sum(1)[None], variances, 8, "The state of `model`", True)


def check_observations(model: StateSpaceModel, ys: Any, name: str, throw: bool) -> None:
    """`ys` has one row for each step, and the working dtype."""
    noise = _variances(model.observation)
    if noise is not None and noise.shape[1] in (1, ys.shape[1]):
        problem = (
            f"The values of `{name}` are so far from the origin that {ys.dtype} cannot resolve "
            "the `noise` of `observation`."
        )
        warn_if(is_unresolved(_plain(ys), noise.min(0, keepdims=True), ys.dtype), problem, throw)
