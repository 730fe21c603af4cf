"""Running a filter that a user wrote in terms of the public densities."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._checks import checks
from .._checks.status import Fault, first_fault
from .._xla import loops
from .._xla.random import Seed, as_key
from ..binding.factoring import prior_of
from ..binding.sighting import Sighting
from ..densities.components import Components
from ..densities.dirac_mixture import Particles
from ..densities.either import check_mixture, locations, to_density, to_working_form
from ..densities.gaussian_mixture import cast
from ..models.state_space import StateSpaceModel
from ..reduction.merge import Merge
from .author_view import Step
from .method import AbstractMethod
from .state import Code, Outcome


def _call(filter: AbstractMethod, method: str, belief: Components, *others: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return getattr(filter, method)(to_density(belief), *others)


def _taken(density: Any, like: Components, name: str) -> tuple[Components, Code]:
    check_mixture(density, name)
    checks.shape(locations(density), ("K", like.dimension), name)
    belief, valid = to_working_form(checks.altered(cast(density, like.dtype), angles=like.angles))
    return belief, first_fault((~valid, Fault.INVALID_RESULT))


def start(filter: AbstractMethod, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
    density = _call(filter, "start", prior, as_key(seed))
    return _taken(density, prior, f"{type(filter).__name__}.start(...)")


def _kept(filter: AbstractMethod, model: StateSpaceModel, belief: Components) -> Components:
    """The shapes of what the filter keeps between steps."""
    seed = jnp.zeros(2, jnp.uint32) if filter.is_random else None
    return jax.eval_shape(lambda: start(filter, prior_of(model, belief.dtype)[0].dense(), seed)[0])


def settle(filter: AbstractMethod, model: StateSpaceModel, belief: Components) -> Components:
    kept = _kept(filter, model, belief)
    (size,), (count,) = kept.batch_shape, belief.batch_shape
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


def predict(
    filter: AbstractMethod,
    model: StateSpaceModel,
    belief: Components,
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    step = Step(model, u, belief.dtype)
    density = _call(filter, "propagate", belief, step, as_key(seed))
    moved, code = _taken(density, belief, f"{type(filter).__name__}.propagate(...)")
    return Outcome(moved, first_fault(step._fn.dynamics_fault(moved.is_finite()), code))


def update(
    filter: AbstractMethod,
    model: StateSpaceModel,
    belief: Components,
    sighting: Sighting,
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    step, name = Step(model, u, belief.dtype, sighting), f"{type(filter).__name__}.correct(...)"
    y = jnp.where(sighting.observed, sighting.y, 0) if step._has_function else sighting.y  # type: ignore[arg-type]

    def correct() -> Outcome:
        found = _call(filter, "correct", belief, step, y, as_key(seed))
        density, score = checks.instance(found, tuple, name, "a density and a log-likelihood")
        posterior, code = _taken(density, belief, name)
        score = jnp.asarray(score, belief.dtype).reshape(())
        code = first_fault(
            (step._has_function and ~step._fn.valid, Fault.INVALID_OBSERVATION_NOISE),
            (score == -jnp.inf, Fault.ZERO_LIKELIHOOD),
            (~(jnp.isfinite(score) & posterior.is_finite()), Fault.OBSERVATION_NOT_FINITE),
            code,
        )
        return Outcome(settle(filter, model, posterior), code, score + step._filler)

    def skip() -> Outcome:
        return Outcome(settle(filter, model, belief), first_fault(), jnp.zeros((), belief.dtype))

    return loops.cond(jnp.any(sighting.observed), correct, skip)
