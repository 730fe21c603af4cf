"""A model's dynamics or observation, bound to the input of one step."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._checks import checks
from ..densities.components import Independent
from ..densities.gaussian_mixture import Factored, GaussianMixture
from ..models.continuous import Continuous
from ..models.forms import AbstractNoisyFunction, NonAdditive
from ..models.independent_noise import IndependentNoise
from ..models.state_space import StateSpaceModel
from .factoring import given_noise, noise_at
from .flow import Flow
from .inputs import fill_gaps
from .sighting import Sighting
from .step import AbstractStep
from .step_function import StepFunction


def dynamics_at(model: StateSpaceModel, u: PyTree, dtype: DTypeLike) -> AbstractStep:
    form, size = model._watched(model.dynamics), model._dimension
    noise = noise_at(form, u, dtype, "dynamics")
    step = _bind(model, form, "dynamics", u, noise, size, f"`prior` has dimension {size}")
    return Flow.of(form, step) if isinstance(form, Continuous) else step


def observation_at(
    model: StateSpaceModel, u: PyTree, dtype: DTypeLike, sighting: Sighting | None = None
) -> StepFunction:
    """The observation of one step. Outputs that the sighting lacks are exactly zero."""
    form, name = model._watched(model._sensor), "observation"
    assert isinstance(form, AbstractNoisyFunction)
    if sighting is None:
        return _bind(model, form, name, u, noise_at(form, u, dtype, name), None, "")
    observed = sighting.observed
    size, filled = len(observed), fill_gaps(u, observed)
    because = f"the `observations` have {size} entries a step"
    noise = noise_at(form, filled, dtype, name, observed)
    step = _bind(model, form, name, filled, noise, size, because)
    return dataclasses.replace(
        step,
        fn=lambda x: jnp.where(observed, step.fn(x), 0),
        source=step.source.only(observed) if step.additive else step.source,
        valid=step.valid | ~jnp.any(observed),
        sighting=sighting,
    )


def reads_a_gap(
    model: StateSpaceModel, u: PyTree, observed: Bool[Array, " m"], state: Float[Array, " d"]
) -> Bool[Array, ""]:
    """Whether an entry that was observed depends on a NaN input, which `fill_gaps` would hide."""
    form = model.observation
    has_reals = any(map(eqx.is_inexact_array, jax.tree.leaves(u)))
    if len(observed) == 1 or not has_reals or not isinstance(form, AbstractNoisyFunction):
        return jnp.zeros((), bool)
    step = observation_at(model, u, state.dtype)
    spread = jnp.zeros(step.source.dimension, state.dtype)
    noise = given_noise(form, u, "observation") if callable(form.noise) else None
    if isinstance(noise, GaussianMixture):
        spread += jnp.sum(
            noise.means + jnp.diagonal(noise._with_matrices().covariances, 0, 1, 2), 0
        )
    elif isinstance(noise, IndependentNoise):
        spread += jnp.sum(sum(noise._tables()), 1)
    elif isinstance(noise, jax.Array):
        spread += noise if noise.ndim == 1 else jnp.diagonal(noise)
    output = step.apply(state, spread.astype(state.dtype))
    return jnp.any(observed & jnp.isnan(lax.stop_gradient(output)))


def _bind(
    model: StateSpaceModel,
    form: AbstractNoisyFunction,
    name: str,
    u: PyTree,
    noise: Factored,
    size: int | None,
    why: str,
) -> StepFunction:
    dimension, (source, valid) = model._dimension, noise
    additive, noise_size = not isinstance(form, NonAdditive), source.dimension
    label = f"The `{'drift' if isinstance(form, Continuous) else 'fn'}` of `{name}`"

    def fn(x: Array, given: Callable = form.fn) -> Array:
        with jax.default_matmul_precision("highest"):
            y = given(x, u) if additive else given(x[:dimension], x[dimension:], u)
        return jnp.atleast_1d(jnp.asarray(y, x.dtype))

    argument = jax.ShapeDtypeStruct((dimension + noise_size * (not additive),), source.dtype)
    try:
        shape = jax.eval_shape(lambda x: fn(x, model._watch(form.fn)), argument).shape
    except Exception as error:
        call = "fn(x, u)" if additive else f"fn(x, v, u) with v of shape ({noise_size},),"
        inputs = "None, as no `inputs` were given" if u is None else "one step of `inputs`"
        error.add_note(
            f"{label} was called as {call} with x of shape ({dimension},) and u {inputs}."
        )
        raise
    if len(shape) != 1:
        raise ValueError(f"{label} must return a vector; got shape {shape}.")
    if size is not None and shape != (size,):
        raise ValueError(f"{label} returns shape {shape}, but {why}.")
    if additive and isinstance(source, Independent) and noise_size == 1:
        source = source.repeated(shape[0])
    elif additive and shape != (noise_size,):
        raise ValueError(
            f"{label} returns shape {shape}, but its `noise` has dimension {noise_size}."
        )
    checks.indices(form.angles, f"{name}.angles", shape[0])
    return StepFunction(source, additive, model._angles, form.angles, valid, u, model._held, fn=fn)
