"""A model's prior and noises in working form, factored once wherever they are constant.

A model's dynamics or observation, bound to the input of one step.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import checks
from ..densities.components import DiagonalGaussian, Separable
from ..densities.gaussian_mixture import Diagonal, Factored, GaussianMixture, cast, factor_together
from .bound_function import AbstractBoundFunction, BoundFunction
from .continuous import Continuous, Flow
from .functions import (
    AbstractNoisyFunction,
    Additive,
    IndependentNoise,
    MixtureNoise,
    NonAdditive,
    as_covariance,
)
from .measurement import Measurement, fill_missing_inputs
from .state_space import AbstractModel, StateSpaceModel

M = TypeVar("M", bound=AbstractModel)


def _as_density(noise: Any, dtype: DTypeLike) -> GaussianMixture | Factored:
    """Independent outputs need no factoring. Anything else becomes a mixture."""
    noise = cast(noise, dtype)
    if isinstance(noise, IndependentNoise):
        return Factored(*Separable.of_terms(*noise._tables()))
    if isinstance(noise, GaussianMixture):
        if isinstance(noise.covariances, Diagonal):
            return Factored.of_variances(
                noise.means[0], noise.covariances.variances[0], noise.angles
            )
        return noise
    zeros = jnp.zeros(len(noise), dtype)
    if noise.size == len(noise):
        return Factored.of_variances(zeros, noise.ravel())
    fields = {"weights": jnp.ones(1, dtype), "means": zeros[None], "covariances": noise[None]}
    return checks.unchecked(GaussianMixture, **fields, angles=())


def _factor(noises: list, dtype: DTypeLike) -> list[Factored]:
    densities = [_as_density(noise, dtype) for noise in noises]
    done = iter(factor_together([x for x in densities if isinstance(x, GaussianMixture)]))
    return [x if isinstance(x, Factored) else next(done) for x in densities]


def _for_form(form: AbstractNoisyFunction, noise: Factored) -> Factored:
    return noise.triangular() if isinstance(form, NonAdditive) else noise


def _is_form(node: Any) -> bool:
    return isinstance(node, AbstractNoisyFunction)


def _prior(model: AbstractModel) -> GaussianMixture:
    return checks.altered(model.prior, angles=model._angles)


def prior_of(model: AbstractModel, dtype: DTypeLike) -> Factored:
    """The prior in working form, with the state's angles."""
    return _factor([_prior(model)], dtype)[0].triangular()


def factor_noises(
    model: M, dtype: DTypeLike, fixed_linearization: bool = False
) -> tuple[M, Factored]:
    """The model with its constant noises factored, so that no step does that; and `prior_of`."""
    nodes, structure = jax.tree.flatten(model, _is_form)
    constant = [i for i, node in enumerate(nodes) if _is_form(node) and not callable(node.noise)]
    prior, *noises = _factor([_prior(model), *(nodes[i].noise for i in constant)], dtype)
    for i, noise in zip(constant, noises, strict=True):
        nodes[i] = checks.altered(nodes[i], noise=_for_form(nodes[i], noise))
    return checks.altered(
        jax.tree.unflatten(structure, nodes), _held=fixed_linearization
    ), prior.triangular()


def given_noise(form: AbstractNoisyFunction, u: PyTree, name: str) -> Any:
    """This step's noise: a covariance, variances, a mixture, or one that is factored already."""
    if not callable(form.noise):
        return form.noise
    with jax.default_matmul_precision("highest"):
        noise = form.noise(u)
    is_ready = isinstance(noise, MixtureNoise | Factored)
    return noise if is_ready else as_covariance(noise, f"{name}.noise")


def noise_at(
    form: AbstractNoisyFunction,
    u: PyTree,
    dtype: DTypeLike,
    name: str,
    observed: Bool[Array, " m"] | None = None,
) -> Factored:
    noise = given_noise(form, u, name)
    if isinstance(noise, Factored):
        return noise
    if isinstance(form, Additive) and observed is not None and callable(form.noise):
        # The rows of missing entries may come from filled inputs, and need not make sense.
        both = observed[:, None] & observed[None]
        if isinstance(noise, IndependentNoise):
            if noise._size == len(observed):
                weights, means, variances = (
                    jnp.where(observed[:, None], x, 1 / x.shape[1]) for x in noise._tables()
                )
                noise = checks.altered(noise, weights=weights, means=means, variances=variances)
        elif not isinstance(noise, GaussianMixture):
            if len(noise) == len(observed):
                noise = jnp.where(observed if noise.ndim == 1 else both, noise, 0)
        elif noise.means.shape[-1:] == observed.shape:
            kept = jnp.where(both[None], noise._with_matrices().covariances, 0)
            noise = checks.altered(noise, covariances=kept)
    return _for_form(form, _factor([noise], dtype)[0])


def dynamics_at(model: StateSpaceModel, u: PyTree, dtype: DTypeLike) -> AbstractBoundFunction:
    form, size = model._watched(model.dynamics), model._dimension
    noise = noise_at(form, u, dtype, "dynamics")
    step = _bind(model, form, "dynamics", u, noise, size, f"`prior` has dimension {size}")
    return Flow.of(form, step) if isinstance(form, Continuous) else step


def observation_at(
    model: StateSpaceModel, u: PyTree, dtype: DTypeLike, measurement: Measurement | None = None
) -> BoundFunction:
    """The observation of one step. Outputs that the sighting lacks are exactly zero."""
    form, name = model._watched(model._sensor), "observation"
    assert isinstance(form, AbstractNoisyFunction)
    if measurement is None:
        return _bind(model, form, name, u, noise_at(form, u, dtype, name), None, "")
    observed = measurement.observed
    size, filled = len(observed), fill_missing_inputs(u, observed)
    because = f"the `observations` have {size} entries a step"
    noise = noise_at(form, filled, dtype, name, observed)
    step = _bind(model, form, name, filled, noise, size, because)
    return dataclasses.replace(
        step,
        fn=lambda x: jnp.where(observed, step.fn(x), 0),
        stored_noise=step.stored_noise.only(observed) if step.additive else step.stored_noise,
        valid=step.valid | ~jnp.any(observed),
        measurement=measurement,
    )


def reads_missing_input(
    model: StateSpaceModel, u: PyTree, observed: Bool[Array, " m"], state: Float[Array, " d"]
) -> Bool[Array, ""]:
    """Whether an entry that was observed depends on a NaN input, which `fill_gaps` would hide."""
    form = model.observation
    has_reals = any(map(eqx.is_inexact_array, jax.tree.leaves(u)))
    if len(observed) == 1 or not has_reals or not isinstance(form, AbstractNoisyFunction):
        return jnp.zeros((), bool)
    step = observation_at(model, u, state.dtype)
    spread = jnp.zeros(step.stored_noise.dimension, state.dtype)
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
) -> BoundFunction:
    dimension, (stored_noise, valid) = model._dimension, noise
    additive, noise_size = not isinstance(form, NonAdditive), stored_noise.dimension
    label = f"The `{'drift' if isinstance(form, Continuous) else 'fn'}` of `{name}`"

    def fn(x: Array, given: Callable = form.fn) -> Array:
        with jax.default_matmul_precision("highest"):
            y = given(x, u) if additive else given(x[:dimension], x[dimension:], u)
        return jnp.atleast_1d(jnp.asarray(y, x.dtype))

    argument = jax.ShapeDtypeStruct((dimension + noise_size * (not additive),), stored_noise.dtype)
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
    if additive and isinstance(stored_noise, DiagonalGaussian) and noise_size == 1:
        stored_noise = stored_noise.repeated(shape[0])
    elif additive and shape != (noise_size,):
        raise ValueError(
            f"{label} returns shape {shape}, but its `noise` has dimension {noise_size}."
        )
    checks.indices(form.angles, f"{name}.angles", shape[0])
    return BoundFunction(
        stored_noise,
        additive,
        model._angles,
        form.angles,
        valid,
        u,
        model._held,
        fn=fn,
    )
