"""Turning a user's model into the bound functions of one step.

Before a run, `factor_noises` puts the prior and every constant noise into square-root form. In each
step, `dynamics_at` and `observation_at` fill in the input, factor any noise that depends on it,
check the shapes, and mask the missing entries of the measurement.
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
from .._jax.one_kernel import one_kernel
from .._jax.refs import without_refs
from ..densities.components import DiagonalGaussian, IndependentMixture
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
    as_output,
    call_function,
)
from .measurement import Measurement, fill_missing_inputs
from .state_space import AbstractModel, StateSpaceModel

M = TypeVar("M", bound=AbstractModel)


def factor_noises(
    model: M, dtype: DTypeLike, fixed_linearization: bool = False
) -> tuple[M, Factored]:
    """Return the model with its constant noises factored, and its factored prior.

    No step then has to factor them. The model also records `fixed_linearization`.
    """

    def is_function(node: Any) -> bool:
        return isinstance(node, AbstractNoisyFunction)

    nodes, structure = jax.tree.flatten(model, is_function)
    constant = [i for i, node in enumerate(nodes) if is_function(node) and not callable(node.noise)]
    densities = [_prior_with_angles(model)] + [nodes[i].noise for i in constant]

    def factor() -> tuple[Factored, list[Factored]]:
        prior, *noises = _factor(densities, dtype)
        functions = (nodes[i] for i in constant)
        return prior.triangular(), list(map(_triangular_if_augmented, functions, noises))

    prior, noises = one_kernel(factor)
    for i, noise in zip(constant, noises, strict=True):
        nodes[i] = checks.altered(nodes[i], noise=noise)
    model = checks.altered(jax.tree.unflatten(structure, nodes), _held=fixed_linearization)
    return model, prior


def prior_of(model: AbstractModel, dtype: DTypeLike) -> Factored:
    """Return the prior with triangular factors, and with the state's angles."""
    return _factor([_prior_with_angles(model)], dtype)[0].triangular()


def _prior_with_angles(model: AbstractModel) -> GaussianMixture:
    return checks.altered(model.prior, angles=model._angles)


def _factor(noises: list, dtype: DTypeLike) -> list[Factored]:
    """Return each noise in square-root form. Those with full covariances are factored together."""
    densities = [_as_density(noise, dtype) for noise in noises]
    factored = iter(factor_together([x for x in densities if isinstance(x, GaussianMixture)]))
    return [x if isinstance(x, Factored) else next(factored) for x in densities]


def _as_density(noise: Any, dtype: DTypeLike) -> GaussianMixture | Factored:
    """Return a noise as a mixture to factor, or as `Factored` if its entries are independent."""
    noise = cast(noise, dtype)
    if isinstance(noise, IndependentNoise):
        return Factored(*IndependentMixture.of_components(*noise._tables()))
    if isinstance(noise, GaussianMixture):
        if isinstance(noise.covariances, Diagonal):
            variances = noise.covariances.variances[0]
            return Factored.of_variances(noise.means[0], variances, noise.angles)
        return noise
    zeros = jnp.zeros(len(noise), dtype)
    if noise.size == len(noise):
        return Factored.of_variances(zeros, noise.ravel())
    return checks.unchecked(
        GaussianMixture,
        weights=jnp.ones(1, dtype),
        means=zeros[None],
        covariances=noise[None],
        angles=(),
    )


def _triangular_if_augmented(function: AbstractNoisyFunction, noise: Factored) -> Factored:
    """Give a non-additive noise a triangular factor, like that of the state which it augments."""
    return noise.triangular() if isinstance(function, NonAdditive) else noise


def given_noise(function: AbstractNoisyFunction, u: PyTree, name: str) -> Any:
    """Return this step's noise: a covariance, variances, a mixture, or one that is factored."""
    if not callable(function.noise):
        return function.noise
    noise = call_function(function.noise, f"`{name}.noise`", u=u)
    if isinstance(noise, MixtureNoise | Factored):
        return noise
    return as_covariance(noise, f"{name}.noise")


def _factored_noise(
    function: AbstractNoisyFunction,
    u: PyTree,
    dtype: DTypeLike,
    name: str,
    observed: Bool[Array, " m"] | None = None,
) -> Factored:
    """Return this step's noise in square-root form."""
    noise = given_noise(function, u, name)
    if isinstance(noise, Factored):
        return noise
    if isinstance(function, Additive) and observed is not None and callable(function.noise):
        noise = _mask_missing(noise, observed)
    return _triangular_if_augmented(function, _factor([noise], dtype)[0])


def _mask_missing(noise: Any, observed: Bool[Array, " m"]) -> Any:
    """Return a noise with valid values for the missing entries, if it has one row for each entry.

    Those rows may have been computed from placeholder inputs, and need not make sense.
    """
    both_observed = observed[:, None] & observed[None]
    if isinstance(noise, IndependentNoise):
        if noise._size != len(observed):
            return noise
        weights, means, variances = [
            jnp.where(observed[:, None], table, 1 / table.shape[1]) for table in noise._tables()
        ]
        return checks.altered(noise, weights=weights, means=means, variances=variances)
    if isinstance(noise, GaussianMixture):
        if noise.means.shape[-1:] != observed.shape:
            return noise
        covariances = jnp.where(both_observed[None], noise._with_matrices().covariances, 0)
        return checks.altered(noise, covariances=covariances)
    if len(noise) != len(observed):
        return noise
    return jnp.where(observed if noise.ndim == 1 else both_observed, noise, 0)


def dynamics_at(model: StateSpaceModel, u: PyTree, dtype: DTypeLike) -> AbstractBoundFunction:
    """Return the dynamics of the step whose input is `u`."""
    dynamics = model._watched(model.dynamics)
    size = model._dimension
    noise = _factored_noise(dynamics, u, dtype, "dynamics")
    bound = _bind(model, dynamics, "dynamics", u, noise, size, f"`prior` has dimension {size}")
    return Flow.of(dynamics, bound) if isinstance(dynamics, Continuous) else bound


def observation_at(
    model: StateSpaceModel, u: PyTree, dtype: DTypeLike, measurement: Measurement | None = None
) -> BoundFunction:
    """Return the measurement function of the step whose input is `u`.

    Its outputs are exactly zero where `measurement` has missing entries.
    """
    sensor = model._watched(model._sensor)
    assert isinstance(sensor, AbstractNoisyFunction)
    name = "observation"
    if measurement is None:
        return _bind(model, sensor, name, u, _factored_noise(sensor, u, dtype, name))
    observed = measurement.observed
    size = len(observed)
    u = fill_missing_inputs(u, observed)
    noise = _factored_noise(sensor, u, dtype, name, observed)
    reason = f"the `observations` have {size} entries a step (in `update`, that is `y`)"
    bound = _bind(model, sensor, name, u, noise, size, reason)
    return dataclasses.replace(
        bound,
        fn=lambda x: jnp.where(observed, bound.fn(x), 0),
        stored_noise=bound.stored_noise.only(observed) if bound.additive else bound.stored_noise,
        valid=bound.valid | ~jnp.any(observed),
        measurement=measurement,
    )


def _bind(
    model: StateSpaceModel,
    function: AbstractNoisyFunction,
    name: str,
    u: PyTree,
    noise: Factored,
    size: int | None = None,
    reason: str = "",
) -> BoundFunction:
    """Return a model function with its input filled in, after checking the shape of its output.

    If `size` is given, the output must have that many entries, and the error gives the `reason`.
    """
    dimension = model._dimension
    stored_noise, valid = noise
    noise_size = stored_noise.dimension
    additive = not isinstance(function, NonAdditive)
    label = f"The `{'drift' if isinstance(function, Continuous) else 'fn'}` of `{name}`"

    def fn(x: Array, user_fn: Callable = function.fn) -> Array:
        arguments = {"x": x} if additive else {"x": x[:dimension], "v": x[dimension:]}
        y = call_function(user_fn, label, **arguments, u=u)
        return jnp.atleast_1d(as_output(y, x.dtype, label))

    argument_size = dimension if additive else dimension + noise_size
    argument = jax.ShapeDtypeStruct((argument_size,), stored_noise.dtype)
    shape = jax.eval_shape(lambda x: fn(x, model._watch(function.fn)), argument).shape
    if len(shape) != 1:
        raise ValueError(f"{label} must return a vector; got shape {shape}.")
    if size is not None and shape != (size,):
        raise ValueError(f"{label} returns shape {shape}, but {reason}.")
    if additive and isinstance(stored_noise, DiagonalGaussian) and noise_size == 1:
        stored_noise = stored_noise.repeated(shape[0])
    elif additive and shape != (noise_size,):
        raise ValueError(
            f"{label} returns shape {shape}, but its `noise` has dimension {noise_size}."
        )
    checks.indices(function.angles, f"{name}.angles", shape[0])
    return BoundFunction(
        fn=without_refs(fn, argument),
        stored_noise=stored_noise,
        additive=additive,
        state_angles=model._angles,
        angles=function.angles,
        valid=valid,
        u=u,
        fixed_linearization=model._held,
    )


def reads_missing_input(
    model: StateSpaceModel, u: PyTree, observed: Bool[Array, " m"], state: Float[Array, " d"]
) -> Bool[Array, ""]:
    """Return whether an observed entry depends on a NaN input, which `fill_missing_inputs` hides.

    It evaluates the measurement function at `state` with the input as it came, and looks for NaN.
    """
    sensor = model.observation
    has_real_inputs = any(map(eqx.is_inexact_array, jax.tree.leaves(u)))
    if len(observed) == 1 or not has_real_inputs or not isinstance(sensor, AbstractNoisyFunction):
        return jnp.zeros((), bool)
    bound = observation_at(model, u, state.dtype)
    # A value of the noise that is NaN wherever one of the noise's parameters is.
    probe = jnp.zeros(bound.stored_noise.dimension, state.dtype)
    noise = given_noise(sensor, u, "observation") if callable(sensor.noise) else None
    if isinstance(noise, GaussianMixture):
        variances = jnp.diagonal(noise._with_matrices().covariances, 0, 1, 2)
        probe += jnp.sum(noise.means + variances, 0)
    elif isinstance(noise, IndependentNoise):
        probe += jnp.sum(sum(noise._tables()), 1)
    elif isinstance(noise, jax.Array):
        probe += noise if noise.ndim == 1 else jnp.diagonal(noise)
    output = bound.apply(state, probe.astype(state.dtype))
    return jnp.any(observed & jnp.isnan(lax.stop_gradient(output)))
