"""Measures of a filter's accuracy and consistency. Lower is better, except for `ess`.

`estimates` is the result of a run, a smoother or a forecast; a stack of densities; or one density
with one state. Each measure is a mean over the steps, or with `average=False` one value for each.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._jax import checks
from .._numerics import linalg as la
from .._numerics.factors import cholesky, with_positive_pivots
from .._numerics.weights import effective_sample_size, safe_log, silverman_bandwidth
from ..densities.base import AbstractMixture
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture
from ..densities.gaussian_mixture import GaussianMixture
from ..densities.spaces.space import Space
from ..filters.drivers.run import FilterResult
from ..filters.drivers.state import History

Estimates = History | GaussianMixture | DiracMixture


def mse(estimates: Estimates, states: Any, *, average: bool = True) -> Float[Array, "*t"]:
    """The mean squared error (MSE) ‖x − m‖², for the true state x and the mean m.

    Angles wrap, and on a manifold the error is x ⊖ m. The parts of a state are summed.
    """
    return _over_time(jnp.sum(_errors(estimates, states) ** 2, 0), average)


def nees(estimates: Estimates, states: Any, *, average: bool = True) -> Float[Array, "*t"]:
    """The normalised estimation error squared (NEES), for the true state x.

        NEES = (x − m)ᵀ P⁻¹ (x − m)

    m and P are the estimate's mean and covariance. A consistent filter averages the dimension of
    the state (Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and
    Navigation").
    """
    errors = _errors(estimates, states)
    if isinstance(estimates, AbstractMixture):
        covariances = estimates.covariance()
    else:
        covariances = saved(estimates, "covariances", "moments")
    return _over_time(_squared_mahalanobis(errors, covariances), average)


def nis(result: FilterResult, *, average: bool = True) -> PyTree[Float[Array, "*t"]]:
    """The normalised innovation squared (NIS), of a run with save="innovations".

        NIS = νᵀ S⁻¹ ν

    ν is the innovation and S the innovation covariance, so it needs no ground truth. A consistent
    filter averages the number of observed entries. A step with none gives 0, and is left out of
    the average, as is a reading that a gate rejected. For named sensors it returns a dict.
    """
    checks.instance(result, FilterResult, "result", "the result of run_filter")
    covariances = saved(result, "innovation_covariances", "innovations", "result")
    innovations = saved(result, "innovations", "innovations", "result")
    average = checks.flag(average, "average")

    def of_sensor(innovations: Array, covariances: Array, rejected: Array | None) -> Array:
        values = _squared_mahalanobis(innovations.T, covariances)
        if not average:
            return values
        is_used = jnp.any(covariances != 0, (1, 2))
        if rejected is not None:
            is_used &= ~rejected
        return jnp.sum(values, where=is_used) / jnp.sum(is_used)

    if not isinstance(innovations, dict):
        return of_sensor(innovations, covariances, result.rejected)
    rejected = result.rejected or {}
    return {k: of_sensor(x, covariances[k], rejected.get(k)) for k, x in innovations.items()}


def lpe(estimates: Estimates, states: Any, *, average: bool = True) -> Float[Array, "*t"]:
    """The log-probability error (LPE) −log p(x): the negative log-density at the true state.

    A result must come from save="densities". Particles have no density, so they are scored by
    their kernel density estimate, with Silverman's bandwidth h:

        p(x) = Σᵢ wᵢ N(x; xᵢ, h² C),   h = (4 / ((d + 2) n))^(1 / (d + 4))

    C is the particles' covariance, and n their effective sample size.
    """
    densities = _densities(estimates)
    states = _states(states, densities._coordinates[..., 0, :], densities._space)
    log_density = _log_density if states.ndim == 1 else jax.vmap(_log_density)
    return _over_time(-log_density(densities, states), average)


def ess(estimates: Estimates) -> Float[Array, "*t"]:
    """The effective sample size (ESS) 1 / Σ w² of each density's weights. It is not averaged."""
    return effective_sample_size(_densities(estimates).weights)


def check_result(result: Any, name: str) -> Any:
    return checks.instance(result, History, name, "the result of run_filter or run_smoother")


def saved(result: Any, field: str, mode: str, name: str = "estimates") -> Any:
    """A field of one run's result. If it is absent, the error asks for `save=mode`."""
    if check_result(result, name).status.code.ndim:
        raise ValueError(f"`{name}` is a batch of runs. Use jax.vmap, or pick one run.")
    if getattr(result, field) is None:
        raise ValueError(f'This needs the `{field}` of `{name}`: run with save="{mode}".')
    return getattr(result, field)


def _densities(estimates: Estimates) -> GaussianMixture | DiracMixture:
    if isinstance(estimates, AbstractMixture):
        return estimates
    return saved(estimates, "densities", "densities")


def _states(states: Any, means: Array, space: Space) -> Array:
    if space.is_named:
        states = space.checked_flatten(states, "`states`")
    states = checks.numeric(states, "states")
    if means.shape[-1] == 1 and states.shape == means.shape[:-1]:
        states = states[..., None]
    checks.shape(states, means.shape, "states", " to match `estimates`")
    return jnp.asarray(states, means.dtype)


def _errors(estimates: Estimates, states: Any) -> Float[Array, "d *t"]:
    """The estimation errors x ⊖ m."""
    if isinstance(estimates, AbstractMixture):
        means = estimates.mean()
    else:
        means = saved(estimates, "means", "moments")
    space = estimates._space
    means = space.flatten(means)
    states = _states(states, means, space)
    return space.minus(jnp.moveaxis(states, -1, 0), jnp.moveaxis(means, -1, 0))


def _over_time(values: Array, average: bool) -> Array:
    return jnp.mean(values) if checks.flag(average, "average") else values


@jax.jit
def _squared_mahalanobis(
    errors: Float[Array, "d *t"], covariances: Float[Array, "*t d d"]
) -> Array:
    """eᵀ P⁻¹ e = ‖L⁻¹ e‖², where P = L Lᵀ."""
    lower = with_positive_pivots(cholesky(la.batch_last(covariances)))
    return la.total(la.solve_lower(lower, errors[:, None])[:, 0] ** 2)


@jax.jit
def _log_density(density: GaussianMixture | DiracMixture, x: Float[Array, " d"]) -> Array:
    if isinstance(density, GaussianMixture):
        return density.log_prob(density._space.unflatten(x))
    density = density._normalized()
    bandwidth = silverman_bandwidth(effective_sample_size(density.weights), density._dimension)
    kernel_factor = bandwidth * cholesky(density.covariance()[..., None])
    kernels = Components(
        safe_log(density.weights), density._coordinates.T, kernel_factor, density._space
    )
    return kernels.log_prob(x[:, None])[0]
