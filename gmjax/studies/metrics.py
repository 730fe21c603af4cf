"""Measures of a filter's accuracy and consistency. Lower is better, except for `ess`.

`estimates` is the result of a run, a smoother or a forecast; a stack of densities; or one density
with one state. Each measure is a mean over the steps, or with `average=False` one value for each.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import checks
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import cholesky, with_positive_pivots
from .._numerics.weights import effective_sample_size, safe_log, silverman_bandwidth
from ..densities.base import AbstractMixture
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture, locations
from ..densities.gaussian_mixture import GaussianMixture
from ..filters.drivers.run import FilterResult
from ..filters.drivers.state import History

Estimates = History | GaussianMixture | DiracMixture


def mse(estimates: Estimates, states: Any, *, average: bool = True) -> Float[Array, "*t"]:
    """The mean squared error ‖x − mean‖², summed over the coordinates. Angles wrap."""
    return _over_time(jnp.sum(_errors(estimates, states) ** 2, 0), average)


def nees(estimates: Estimates, states: Any, *, average: bool = True) -> Float[Array, "*t"]:
    """The normalised estimation error squared, eᵀ P⁻¹ e. A consistent filter averages d."""
    errors = _errors(estimates, states)
    if isinstance(estimates, AbstractMixture):
        return _over_time(_mahalanobis(errors, estimates.covariance()), average)
    return _over_time(_mahalanobis(errors, saved(estimates, "covariances", "moments")), average)


def nis(result: FilterResult, *, average: bool = True) -> Float[Array, "*t"]:
    """The normalised innovation squared, of a run with save="innovations". It needs no truth.

    A consistent filter averages the number of observed entries. A step with none gives 0, and is
    left out of the average.
    """
    checks.instance(result, FilterResult, "result", "the result of run_filter")
    covariances = saved(result, "innovation_covariances", "innovations")
    values = _mahalanobis(saved(result, "innovations", "innovations").T, covariances)
    return jnp.sum(values) / jnp.sum(jnp.any(covariances != 0, (1, 2))) if average else values


def lpe(estimates: Estimates, states: Any, *, average: bool = True) -> Float[Array, "*t"]:
    """The log-probability error, −log p(x), of the density at the true state.

    A result must come from save="densities". Particles have no density, so each is widened to a
    Gaussian of covariance h² C. C is the cloud's covariance, and h is Silverman's bandwidth for
    its effective sample size n: h = (4 / ((d + 2) n))^(1 / (d + 4)).
    """
    densities = _densities(estimates)
    states = _states(states, locations(densities)[..., 0, :])
    score = _log_density if states.ndim == 1 else jax.vmap(_log_density)
    return _over_time(-score(densities, states), average)


def ess(estimates: Estimates) -> Float[Array, "*t"]:
    """The effective sample size 1 / Σ w² of each density's weights. It is not averaged."""
    return effective_sample_size(_densities(estimates).weights)


def check_result(result: Any, name: str) -> Any:
    return checks.instance(result, History, name, "the result of run_filter or run_smoother")


def saved(result: Any, field: str, mode: str, name: str = "estimates") -> Any:
    """A part of one run's history, which `save=mode` keeps."""
    if check_result(result, name).status.code.ndim:
        raise ValueError("This result is a batch of runs. Use jax.vmap, or pick one run.")
    if getattr(result, field) is None:
        raise ValueError(f'This needs the result\'s `{field}`: run with save="{mode}".')
    return getattr(result, field)


def _densities(estimates: Estimates) -> GaussianMixture | DiracMixture:
    if isinstance(estimates, AbstractMixture):
        return estimates
    return saved(estimates, "densities", "densities")


def _states(states: Any, means: Array) -> Array:
    states = checks.numeric(states, "states")
    checks.shape(states, means.shape, "states", " to match `estimates`")
    return jnp.asarray(states, means.dtype)


def _errors(estimates: Estimates, states: Any) -> Float[Array, "d *t"]:
    """The states' deviations from the means."""
    if isinstance(estimates, AbstractMixture):
        means, angles = estimates.mean(), estimates.angles
    else:
        means, angles = saved(estimates, "means", "moments"), estimates._angles
    return wrap(jnp.moveaxis(_states(states, means) - means, -1, 0), angles)


def _over_time(values: Array, average: bool) -> Array:
    return jnp.mean(values) if average else values


@jax.jit
def _mahalanobis(errors: Float[Array, "d *t"], covariances: Float[Array, "*t d d"]) -> Array:
    lower = with_positive_pivots(cholesky(la.batch_last(covariances)))
    return la.total(la.solve_lower(lower, errors[:, None])[:, 0] ** 2)


@jax.jit
def _log_density(density: GaussianMixture | DiracMixture, x: Float[Array, " d"]) -> Array:
    if isinstance(density, GaussianMixture):
        return density.log_prob(x)
    density, d = density._normalized(), len(x)
    bandwidth = silverman_bandwidth(effective_sample_size(density.weights), d)
    kernel = bandwidth * cholesky(density.covariance()[..., None])
    kernels = Components(safe_log(density.weights), density.points.T, kernel, density.angles)
    return kernels.log_prob(x[:, None])[0]
