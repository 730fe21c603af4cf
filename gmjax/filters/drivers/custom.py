"""Filters that users write: the `Step` that they are given, and how the drivers call them."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._jax import checks, loops
from ..._jax.random import Seed, as_key, as_seed
from ..._jax.status import Fault, first_fault
from ..._numerics import linalg as la
from ..._numerics.angles import wrap
from ...densities.components import Components
from ...densities.dirac_mixture import (
    Particles,
    check_mixture,
    to_density,
    to_factored,
)
from ...densities.gaussian_mixture import GaussianMixture, cast, from_components, gaussian
from ...mixtures.merge import Merge
from ...models.binding import dynamics_at, observation_at
from ...models.bound_function import AbstractBoundFunction
from ...models.continuous import Flow
from ...models.factoring import prior_of
from ...models.functions import as_scalar
from ...models.measurement import Measurement
from ...models.state_space import StateSpaceModel
from ...updates.likelihood import log_likelihoods
from .algorithm import AbstractAlgorithm
from .state import Code, Outcome


@dataclasses.dataclass(frozen=True)
class Step:
    """The dynamics or the observation of one step, with its input filled in.

    A missing entry of an observation reads 0, does not depend on the state, and has an independent
    noise of variance 1. So a filter needs no code for missing data, and its log-likelihood is
    corrected afterwards. A `Likelihood` or a `Cluttered` observation has only `log_prob`.

    Attributes:
        noise: The density of v, a `GaussianMixture`.
        is_additive: Whether `step(x, v)` is `step(x, 0) + v`.
        angles: The outputs that wrap at ±π.
    """

    _model: StateSpaceModel
    _u: PyTree
    _dtype: DTypeLike
    _measurement: Measurement | None = None

    def __call__(self, x: Float[Array, " d"], v: Float[Array, " q"] | None = None) -> Array:
        """The output for one state and one value of the noise, by default its mean."""
        fn = self._fn
        x = self._as_state(x)
        v = self.noise.mean() if v is None else jnp.asarray(checks.numeric(v, "v"))
        if isinstance(fn, Flow):
            ends, _, factors = fn.integrate(x[:, None])
            return ends[:, 0] + la.matvec(factors[..., 0], v)
        if self._measurement is None or fn.additive:
            return fn.apply(x, v)
        size = fn.noise.dimension
        return fn.apply(x, v[:size]) + jnp.where(self._measurement.observed, 0, v[size:])

    def sample(self, x: Float[Array, " d"], key: PRNGKeyArray) -> Array:
        """A random output for one state."""
        x = self._as_state(x)
        if self._measurement is None:
            return self._fn.draw(x[:, None], as_seed(key))[:, 0]
        return wrap(self(x, self.noise.sample(1, key=key)[0]), self.angles)

    def log_prob(self, y: Float[Array, " m"], x: Float[Array, " d"]) -> Float[Array, ""]:
        """For an observation, log p(y | x) at one state."""
        if self._measurement is None:
            raise TypeError("Only an observation has `log_prob`; these are the dynamics.")
        x = self._as_state(x)
        measurement = self._measurement._replace(y=jnp.asarray(checks.numeric(y, "y")))
        log_densities, _ = log_likelihoods(self._model, x[:, None], measurement, self._u)
        return log_densities[0] - self._missing_correction

    def _as_state(self, x: Any) -> Float[Array, "d *b"]:
        x = jnp.asarray(checks.numeric(x, "x"))
        if x.shape[:1] != (self._model._dimension,):
            raise ValueError(
                f"`x` must be one state, of shape ({self._model._dimension},); got {x.shape}. "
                "For many, use jax.vmap."
            )
        return x

    @property
    def noise(self) -> GaussianMixture:
        fn = self._fn
        noise = fn.noise
        if isinstance(fn, Flow):
            return gaussian(noise.means[:, 0], 1.0)
        if self._measurement is None:
            return from_components(noise)
        unit_noise = jnp.diag(~self._measurement.observed).astype(self._dtype)[..., None]
        if fn.additive:
            return from_components(
                noise.replace(factors=la.concatenate([noise.factors, unit_noise], 1))
            )
        means = jnp.pad(noise.means, [(0, len(unit_noise)), (0, 0)])
        factors = la.block_diagonal(noise.factors, la.identity_like(unit_noise))
        return from_components(Components(noise.log_weights, means, factors))

    @property
    def is_additive(self) -> bool:
        return self._fn.additive and not isinstance(self._fn, Flow)

    @property
    def angles(self) -> tuple[int, ...]:
        return self._fn.angles

    @property
    def _has_function(self) -> bool:
        return self._measurement is None or self._model._has_innovation

    @property
    def _missing_correction(self) -> Array | float:
        """−log N(0; 0, 1) for each missing entry, which its unit noise takes off a likelihood."""
        if self._measurement is None or not self._has_function:
            return 0.0
        return jnp.sum(~self._measurement.observed, dtype=self._dtype) * math.log(math.tau) / 2

    @property
    def _fn(self) -> AbstractBoundFunction:
        if not self._has_function:
            raise TypeError(
                "This filter needs the observation as a function of the state, and does not "
                "support a Likelihood or a Cluttered one. Use gm.ProgressiveFilter(1) or "
                "gm.BootstrapFilter, or only `log_prob`."
            )
        if self._measurement is None:
            return dynamics_at(self._model, self._u, self._dtype)
        return observation_at(self._model, self._u, self._dtype, self._measurement)


_METHOD_ARGUMENTS = {
    "start": "prior, key",
    "propagate": "density, dynamics, key",
    "correct": "density, observation, y, key",
}


def _call_user_method(
    filter: AbstractAlgorithm, method: str, belief: Components, *others: Any
) -> Any:
    name = f"{type(filter).__name__}.{method}"
    fn = checks.function(getattr(filter, method), name, _METHOD_ARGUMENTS[method])
    with jax.default_matmul_precision("highest"):
        return fn(to_density(belief), *others)


def _checked_belief(density: Any, like: Components, name: str) -> tuple[Components, Code]:
    """The density that the user's method `name` returned, in square-root form; and a fault code."""
    check_mixture(density, name)
    checks.shape(density._coordinates, ("K", like.dimension), name)
    belief, valid = to_factored(checks.altered(cast(density, like.dtype), angles=like.angles))
    return belief, first_fault((~valid, Fault.INVALID_RESULT))


def custom_start(
    filter: AbstractAlgorithm, prior: Components, seed: Seed | None
) -> tuple[Components, Code]:
    """The first belief, by the user's `start`."""
    density = _call_user_method(filter, "start", prior, as_key(seed))
    return _checked_belief(density, prior, f"{type(filter).__name__}.start(...)")


def _start_shapes(
    filter: AbstractAlgorithm, model: StateSpaceModel, belief: Components
) -> Components:
    """The shapes of what the filter keeps between steps."""
    seed = jnp.zeros(2, jnp.uint32) if filter.is_random else None
    return jax.eval_shape(
        lambda: custom_start(filter, prior_of(model, belief.dtype)[0].dense(), seed)[0]
    )


def custom_restore_size(
    filter: AbstractAlgorithm, model: StateSpaceModel, belief: Components
) -> Components:
    """The belief, merged down to the size of the density that `start` returns."""
    kept = _start_shapes(filter, model, belief)
    (size,) = kept.batch_shape
    (count,) = belief.batch_shape
    if (
        type(kept) is not type(belief)
        or count < size
        or (count > size and isinstance(kept, Particles))
    ):
        raise ValueError(
            f"{type(filter).__name__} must keep the kind and the size ({size}) of the density that "
            f"`start` returns; got {count}. Only a predicted GaussianMixture may be larger."
        )
    return belief if count == size else Merge()(belief, size, None)


def custom_predict(
    filter: AbstractAlgorithm,
    model: StateSpaceModel,
    belief: Components,
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    """The prediction by the user's `propagate`."""
    step = Step(model, u, belief.dtype)
    density = _call_user_method(filter, "propagate", belief, step, as_key(seed))
    moved, code = _checked_belief(density, belief, f"{type(filter).__name__}.propagate(...)")
    return Outcome(moved, first_fault(step._fn.dynamics_fault(moved.is_finite()), code))


def custom_update(
    filter: AbstractAlgorithm,
    model: StateSpaceModel,
    belief: Components,
    measurement: Measurement,
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    """The update by the user's `correct`, which is skipped if nothing is observed."""
    assert measurement.y is not None
    step = Step(model, u, belief.dtype, measurement)
    name = f"{type(filter).__name__}.correct(...)"
    y = jnp.where(measurement.observed, measurement.y, 0) if step._has_function else measurement.y

    def correct() -> Outcome:
        returned = _call_user_method(filter, "correct", belief, step, y, as_key(seed))
        if len(checks.instance(returned, tuple, name, "a density and a log-likelihood")) != 2:
            raise TypeError(f"`{name}` must be a pair: a density and a log-likelihood.")
        density, log_likelihood = returned
        posterior, code = _checked_belief(density, belief, name)
        log_likelihood = as_scalar(log_likelihood, belief.dtype, f"`{name}`, after its density,")
        code = first_fault(
            (step._has_function and ~step._fn.valid, Fault.INVALID_OBSERVATION_NOISE),
            (log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD),
            (~(jnp.isfinite(log_likelihood) & posterior.is_finite()), Fault.OBSERVATION_NOT_FINITE),
            code,
        )
        posterior = custom_restore_size(filter, model, posterior)
        return Outcome(posterior, code, log_likelihood + step._missing_correction)

    def skip() -> Outcome:
        reduced = custom_restore_size(filter, model, belief)
        return Outcome(reduced, first_fault(), jnp.zeros((), belief.dtype))

    return loops.cond(jnp.any(measurement.observed), correct, skip)
