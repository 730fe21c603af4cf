"""The contract of every filter, as a check that the author of a new one can run."""

from collections.abc import Callable, Collection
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


def _move(x: Array, u: dict[str, Array]) -> Array:
    return u["F"] @ x


def _look(x: Array, u: dict[str, Array]) -> Array:
    return u["H"] @ x


def _case(d: int, p: float = 1, q: float = 1, ratio: float = 1, has_gaps: bool = False) -> _Case:
    """A linear model with dense covariances, two sensors, and matrices that change in each step."""
    rng, units = np.random.default_rng(0), ratio ** np.linspace(0.5, -0.5, d)
    dense = (0.7 * np.eye(d) + 0.3) * np.outer(units, units)
    f = 0.8 * np.eye(d) + 0.2 * rng.normal(size=(_STEPS, d, d)) / d**0.5
    h = rng.normal(size=(_STEPS, 2, d)) / d**0.5
    model = StateSpaceModel(
        gaussian(0.5 * units, p * dense),
        Additive(_move, 0.2 * q * dense),
        Additive(_look, [[0.8, 0.2], [0.2, 0.5]]),
    )
    inputs = {"F": f * np.outer(units, 1 / units), "H": h / units}
    observations = np.array(simulate(model, _STEPS, key=jax.random.key(0), inputs=inputs)[1])
    if has_gaps:
        observations[[0, 4, -1]] = observations[2, 0] = observations[6, 1] = np.nan
        inputs["H"][np.isnan(observations)] = np.nan
    return _Case(model, observations, inputs)


def _run(filter: AbstractFilter, case: _Case, throw: bool = True) -> Any:
    return run_filter(filter, *case, jax.random.key(1), throw=throw)


def _gap(found: Any, exact: Any) -> float:
    """The largest error: of moments in standard deviations, and of a step's log-likelihood."""
    scales = np.sqrt(exact.variances)
    errors = (
        (found.means - exact.means) / scales,
        (found.covariances - exact.covariances) / scales[:, None] / scales[:, :, None],
        found.log_likelihoods - exact.log_likelihoods,
    )
    return float(np.max([np.abs(error).max() for error in errors]))


def _online(filter: AbstractFilter, case: _Case) -> float:
    whole, key = _run(filter, case), jax.random.key(1)
    state = filter.init(case.model, key=key)
    for t, y in enumerate(case.observations):
        u = {name: x[t] for name, x in case.inputs.items()}
        state = filter.predict(case.model, state, u, key=key)
        state = filter.update(case.model, state, y, u, key=key)[0]
    return float(
        np.max(np.abs(state.density.mean() - whole.means[-1]) / whole.variances[-1] ** 0.5)
    )


def _batched(filter: AbstractFilter, case: _Case) -> float:
    """A run that fails must say so, and leave the others of its batch alone."""
    broken = jax.tree.map(np.copy, case.inputs)
    broken["F"][3] = np.nan
    both = jax.tree.map(lambda *x: np.stack(x), case.inputs, broken)
    results = jax.vmap(lambda inputs: _run(filter, case._replace(inputs=inputs), False))(both)
    if results.status.step.tolist() != [-1, 3]:
        return np.inf
    return _gap(jax.tree.map(lambda x: x[0], results), _run(EKF(), case))


def _gradient(filter: AbstractFilter, case: _Case) -> float:
    """That of the log-likelihood for each step, in the logarithm of the sensors' noise."""

    def score(log_scale: Array, filter: AbstractFilter) -> Array:
        noise = jnp.exp(log_scale) * case.model.observation.noise  # type: ignore[union-attr]
        model = eqx.tree_at(lambda m: m.observation.noise, case.model, noise)
        return _run(filter, case._replace(model=model), False).log_likelihood / _STEPS

    found, exact = (jax.grad(score)(jnp.zeros(()), each) for each in (filter, EKF()))
    return float(abs(found - exact))


def check_filter(
    filter: AbstractFilter,
    tolerance: float = 0.01,
    *,
    dimension: int = 2,
    skip: Collection[str] = (),
) -> dict[str, float]:
    """Hold a filter to the Kalman filter on linear models, in JAX's default precision.

    It returns each case's error, and raises an `AssertionError` that lists the cases that fail.
    They are "plain", "gaps", "no process noise", "known start", "units" (that differ by 1e6),
    "online", "vmap" (with a run that fails) and "gradient".

    Args:
        filter: Any filter.
        tolerance: The error allowed, in posterior standard deviations. Random filters need more.
        dimension: Of the state.
        skip: The cases that the filter is not meant to serve.
    """
    d = checks.count(dimension, "dimension")

    def follows(filter: AbstractFilter, case: _Case) -> float:
        return _gap(_run(filter, case), _run(EKF(), case))

    cases: dict[str, tuple[Callable, dict]] = {
        "plain": (follows, {}),
        "gaps": (follows, {"has_gaps": True}),
        "no process noise": (follows, {"q": 0}),
        "known start": (follows, {"p": 0}),
        "units": (follows, {"ratio": 1e6}),
        "online": (_online, {"has_gaps": True}),
        "vmap": (_batched, {}),
        "gradient": (_gradient, {"has_gaps": True}),
    }
    if not set(skip) <= set(cases):
        raise ValueError(f"`skip` must list some of {list(cases)}; got {skip!r}.")
    errors, failures = {}, []
    for name, (measure, options) in cases.items():
        if name not in skip:
            try:
                errors[name] = measure(filter, _case(d, **options))
                if not errors[name] <= tolerance:
                    failures.append(f"{name}: an error of {errors[name]:.3g}")
            except FilterError as error:
                failures.append(f"{name}: {error}")
    if failures:
        raise AssertionError("\n".join([f"{type(filter).__name__} fails these cases:", *failures]))
    return errors
