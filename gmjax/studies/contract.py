"""The contract of every filter, as a check that the author of a new one can run."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import checks
from .._jax.status import FilterError
from ..densities.gaussian_mixture import gaussian
from ..filters.drivers.interface import AbstractFilter
from ..filters.drivers.run import run_filter
from ..filters.ekf import EKF
from ..models.functions import Additive
from ..models.simulate import simulate
from ..models.state_space import StateSpaceModel

_STEPS = 10


class _Case(NamedTuple):
    model: StateSpaceModel
    observations: Any
    inputs: dict[str, Any]


def _dynamics(x: Array, u: dict[str, Array]) -> Array:
    return u["F"] @ x


def _measurement(x: Array, u: dict[str, Array]) -> Array:
    return u["H"] @ x


def _linear_case(
    d: int,
    prior_scale: float = 1,
    noise_scale: float = 1,
    unit_ratio: float = 1,
    has_missing: bool = False,
) -> _Case:
    """A linear-Gaussian model with dense covariances, two sensors, and time-varying matrices.

    The scales multiply the prior's covariance and the process noise's. `unit_ratio` is that of
    the first coordinate's unit to the last's.
    """
    rng = np.random.default_rng(0)
    units = unit_ratio ** np.linspace(0.5, -0.5, d)
    covariance = (0.7 * np.eye(d) + 0.3) * np.outer(units, units)
    f = 0.8 * np.eye(d) + 0.2 * rng.normal(size=(_STEPS, d, d)) / d**0.5
    h = rng.normal(size=(_STEPS, 2, d)) / d**0.5
    model = StateSpaceModel(
        gaussian(0.5 * units, prior_scale * covariance),
        Additive(_dynamics, 0.2 * noise_scale * covariance),
        Additive(_measurement, [[0.8, 0.2], [0.2, 0.5]]),
    )
    inputs = {"F": f * np.outer(units, 1 / units), "H": h / units}
    observations = np.array(simulate(model, _STEPS, key=jax.random.key(0), inputs=inputs)[1])
    if has_missing:
        observations[[0, 4, -1]] = np.nan
        observations[2, 0] = np.nan
        observations[6, 1] = np.nan
        inputs["H"][np.isnan(observations)] = np.nan
    return _Case(model, observations, inputs)


def _run(filter: AbstractFilter, case: _Case, throw: bool = True) -> Any:
    key = jax.random.key(1)
    return run_filter(filter, case.model, case.observations, case.inputs, key, throw=throw)


def _largest_error(result: Any, exact: Any) -> float:
    """The largest error of the moments, in standard deviations, or of a step's log-likelihood."""
    stds = np.sqrt(exact.variances)
    errors = (
        (result.means - exact.means) / stds,
        (result.covariances - exact.covariances) / stds[:, None] / stds[:, :, None],
        result.log_likelihoods - exact.log_likelihoods,
    )
    return float(np.max([np.abs(error).max() for error in errors]))


def _kalman_error(filter: AbstractFilter, case: _Case) -> float:
    """The error against the EKF, which is the Kalman filter on these models."""
    return _largest_error(_run(filter, case), _run(EKF(), case))


def _online_error(filter: AbstractFilter, case: _Case) -> float:
    """How far `predict` and `update` end from `run_filter`, in standard deviations."""
    result = _run(filter, case)
    key = jax.random.key(1)
    state = filter.init(case.model, key=key)
    for t, y in enumerate(case.observations):
        u = {name: x[t] for name, x in case.inputs.items()}
        state = filter.predict(case.model, state, u, key=key)
        state = filter.update(case.model, state, y, u, key=key)[0]
    errors = np.abs(state.density.mean() - result.means[-1]) / result.variances[-1] ** 0.5
    return float(np.max(errors))


def _vmap_error(filter: AbstractFilter, case: _Case) -> float:
    """The error of a run that shares its batch with a failing one, which must report its fault."""
    broken = jax.tree.map(np.copy, case.inputs)
    broken["F"][3] = np.nan
    both = jax.tree.map(lambda *x: np.stack(x), case.inputs, broken)
    results = jax.vmap(lambda inputs: _run(filter, case._replace(inputs=inputs), throw=False))(both)
    if results.status.step.tolist() != [-1, 3]:
        return np.inf
    return _largest_error(jax.tree.map(lambda x: x[0], results), _run(EKF(), case))


def _gradient_error(filter: AbstractFilter, case: _Case) -> float:
    """The error in the derivative of the log-likelihood per step by the log of R's scale."""

    def log_likelihood(log_scale: Array, filter: AbstractFilter) -> Array:
        noise = jnp.exp(log_scale) * case.model.observation.noise  # type: ignore[union-attr]
        model = eqx.tree_at(lambda m: m.observation.noise, case.model, noise)
        return _run(filter, case._replace(model=model), throw=False).log_likelihood / _STEPS

    derivative = jax.grad(log_likelihood)
    return float(abs(derivative(jnp.zeros(()), filter) - derivative(jnp.zeros(()), EKF())))


def check_filter(
    filter: AbstractFilter,
    tolerance: float = 0.01,
    *,
    dimension: int = 2,
    skip: Collection[str] = (),
) -> dict[str, float]:
    """Compare a filter with the Kalman filter on linear models, in JAX's default precision.

    It returns each case's error, and raises an `AssertionError` that lists the cases that fail.
    They are "plain", "gaps" (missing measurements), "no process noise", "known start", "units"
    (that differ by 1e6), "online", "vmap" (with a run that fails) and "gradient".

    Args:
        filter: Any filter.
        tolerance: The error allowed, in posterior standard deviations. Random filters need more.
        dimension: The dimension of the state.
        skip: The cases that the filter is not meant to support.
    """
    checks.instance(filter, AbstractFilter, "filter", "a filter, such as gm.EKF()")
    if checks.numeric(tolerance, "tolerance").ndim:
        raise ValueError(f"`tolerance` must be one number; got {tolerance!r:.80}.")
    d = checks.count(dimension, "dimension")
    cases: dict[str, tuple[Callable, dict]] = {
        "plain": (_kalman_error, {}),
        "gaps": (_kalman_error, {"has_missing": True}),
        "no process noise": (_kalman_error, {"noise_scale": 0}),
        "known start": (_kalman_error, {"prior_scale": 0}),
        "units": (_kalman_error, {"unit_ratio": 1e6}),
        "online": (_online_error, {"has_missing": True}),
        "vmap": (_vmap_error, {}),
        "gradient": (_gradient_error, {"has_missing": True}),
    }
    if isinstance(skip, str) or not isinstance(skip, Iterable):
        skip = [skip] if skip else []
    skip = list(skip)
    if not all(isinstance(name, str) and name in cases for name in skip):
        raise ValueError(f"`skip` must list some of {list(cases)}; got {skip!r}.")
    errors = {}
    failures = []
    for name, (error_of, options) in cases.items():
        if name in skip:
            continue
        try:
            errors[name] = error_of(filter, _linear_case(d, **options))
            if not errors[name] <= tolerance:
                failures.append(f"{name}: an error of {errors[name]:.3g}")
        except FilterError as error:
            failures.append(f"{name}: {error}")
    if failures:
        raise AssertionError("\n".join([f"{type(filter).__name__} fails these cases:", *failures]))
    return errors
