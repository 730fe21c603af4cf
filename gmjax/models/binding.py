"""Turning a user's model into the bound functions of one step.

`dynamics_at` and `observation_at` fill in the input, factor any noise that depends on it, check the
outputs, and mask the missing entries of the measurement. The user's functions take and return named
parts; the bound ones take and return vectors.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import checks
from .._jax.refs import without_refs
from .._numerics import linalg as la
from .._numerics.factors import triangularize
from ..densities.components import DiagonalGaussian
from ..densities.gaussian_mixture import Factored, GaussianMixture
from ..densities.spaces.parts import is_named
from ..densities.spaces.space import Space
from .bound_function import AbstractBoundFunction, BoundFunction
from .continuous import Continuous, Flow
from .factoring import assembled_noise, factor_step_noise, given_noise
from .functions import (
    AbstractNoisyFunction,
    Additive,
    IndependentNoise,
    MixtureNoise,
    NonAdditive,
    as_point,
    call_function,
    is_by_part,
)
from .measurement import Measurement, fill_missing_inputs
from .state_space import StateSpaceModel


def _factored_noise(
    model: StateSpaceModel,
    function: AbstractNoisyFunction,
    name: str,
    u: PyTree,
    dtype: DTypeLike,
    observed: Bool[Array, " m"] | None = None,
) -> tuple[Factored, bool]:
    """Return this step's noise in square-root form, and whether it was given as a mixture."""
    noise = given_noise(function, u, name)
    if isinstance(noise, Factored):
        return noise, function._had_mixture
    if is_by_part(noise):
        space = model._space
        if name == "observation" and isinstance(function, Additive):
            state = jax.ShapeDtypeStruct((model.prior._num_coordinates,), dtype)
            output = jax.eval_shape(lambda x: _call(function, name, space.unflatten(x), u), state)
            space = Space.of(output, 0, f"{name}.fn(...)")
        noise = assembled_noise(function, noise, space, name)
    return factor_step_noise(function, noise, dtype, observed), isinstance(noise, MixtureNoise)


def dynamics_at(model: StateSpaceModel, u: PyTree, dtype: DTypeLike) -> AbstractBoundFunction:
    """Return the dynamics of the step whose input is `u`."""
    dynamics = model._watched(model.dynamics)
    bound = _bind(model, dynamics, "dynamics", u, dtype)
    return Flow.of(dynamics, bound) if isinstance(dynamics, Continuous) else bound


def observation_at(
    model: StateSpaceModel, u: PyTree, dtype: DTypeLike, measurement: Measurement | None = None
) -> BoundFunction:
    """Return the measurement function of the step whose input is `u`.

    Where `measurement` has missing entries its outputs are exactly zero; those of a curved part
    are so in local coordinates. The function's own `measurement` marks them in the tangent space.
    """
    sensor = model._watched(model._sensor)
    assert isinstance(sensor, AbstractNoisyFunction)
    if measurement is None:
        return _bind(model, sensor, "observation", u, dtype)
    u = fill_missing_inputs(u, measurement.observed)
    bound = _bind(model, sensor, "observation", u, dtype, measurement.observed)
    if measurement.y is not None and not model._reads_parts:
        refuse_array_for_parts(bound.space)
    observed = bound.space.observed_tangents(measurement.observed)
    valid = bound.valid
    if bound.space.is_curved and bound.additive:
        # Redundant exact readings are found only in a flat space.
        valid &= jnp.all(la.diagonal(triangularize(bound.noise.factors))[:, 0] > 0, where=observed)
    return dataclasses.replace(
        bound,
        fn=bound.fn if bound.space.is_curved else lambda x: jnp.where(observed, bound.fn(x), 0),
        stored_noise=bound.stored_noise.only(observed) if bound.additive else bound.stored_noise,
        valid=valid | ~jnp.any(observed),
        measurement=measurement._replace(observed=observed),
    )


def refuse_array_for_parts(space: Space) -> None:
    """Raise if a sensor whose readings came as one array returns named parts, those of `space`."""
    if space.is_named:
        raise TypeError(
            f"The `fn` of `observation` returns {space.describe()}. So the `observations` "
            "must have that form too, and not be one array. Or join the parts with jnp.hstack."
        )


def observation_space(model: StateSpaceModel, u: PyTree) -> Space:
    """Return the space of the sensor's outputs. Nothing is computed."""
    return eqx.filter_eval_shape(lambda: observation_at(model, u, model._dtype).space)


def _label(function: AbstractNoisyFunction, name: str) -> str:
    return f"The `{'drift' if isinstance(function, Continuous) else 'fn'}` of `{name}`"


def _call(function: AbstractNoisyFunction, name: str, x: PyTree, u: PyTree, *v: Array) -> PyTree:
    """Return the output of a user's function, in the dtype of the state x."""
    label = _label(function, name)
    noise = {"v": v[0]} if v else {}
    output = call_function(function.fn, label, x=x, **noise, u=u)
    return as_point(output, x, label)


def _bind(
    model: StateSpaceModel,
    function: AbstractNoisyFunction,
    name: str,
    u: PyTree,
    dtype: DTypeLike,
    observed: Bool[Array, " m"] | None = None,
) -> BoundFunction:
    """Return a model function with its input filled in, after checking its output's shape."""
    noise, is_mixture = _factored_noise(model, function, name, u, dtype, observed)
    stored_noise, valid = noise
    state_space = model._space
    n = model.prior._num_coordinates
    takes_noise = isinstance(function, NonAdditive)
    label = _label(function, name)

    def call(x: Array, function: AbstractNoisyFunction = function) -> PyTree:
        if takes_noise:
            return _call(function, name, state_space.unflatten(x[:n]), u, x[n:])
        return _call(function, name, state_space.unflatten(x), u)

    argument = jax.ShapeDtypeStruct((n + takes_noise * stored_noise.dimension,), dtype)
    watched = checks.altered(function, fn=model._watch(function.fn))
    output = jax.eval_shape(lambda x: call(x, watched), argument)
    space, flatten = _output_space(model, function, name, output)
    is_plain = not (space.is_named or is_named(output))
    shape = output.shape if is_plain else jax.eval_shape(flatten, output).shape
    if len(shape) != 1:
        raise ValueError(f"{label} must return a vector; got shape {shape}.")
    size = shape[0] - space.codimension
    if name == "dynamics" and size != model._dimension:
        raise ValueError(
            f"{label} returns shape {shape}, but `prior` has dimension {model._dimension}."
        )
    if observed is not None and shape != observed.shape:
        raise ValueError(
            f"{label} returns shape {shape}, but the `observations` have {len(observed)} entries a "
            "step (in `update`, that is `y`)."
        )
    noise_size = stored_noise.dimension
    if not takes_noise and isinstance(stored_noise, DiagonalGaussian) and noise_size == 1:
        stored_noise = stored_noise.repeated(size)
    elif not takes_noise and size != noise_size:
        returned = f"a point of dimension {size}" if space.is_named else f"shape {shape}"
        raise ValueError(f"{label} returns {returned}, but its `noise` has dimension {noise_size}.")
    checks.indices(function.angles, f"{name}.angles", size)

    def as_vector(x: Array) -> Array:
        return flatten(call(x))

    fn = without_refs(as_vector, argument)
    ignores_curved_parts = not state_space.is_curved
    if state_space.is_curved and not (space.is_curved or takes_noise):
        state = jax.eval_shape(state_space.unflatten, argument)
        program = jax.make_jaxpr(lambda x: _call(function, name, x, u))(state).jaxpr
        ignores_curved_parts = not _reads_curved_parts(program, state_space)
    bound = BoundFunction(
        fn=fn,
        stored_noise=stored_noise,
        additive=not takes_noise,
        state_space=state_space,
        space=space,
        valid=valid,
        u=u,
        fixed_linearization=model._held,
        ignores_curved_parts=ignores_curved_parts,
    )
    if not (is_mixture and space.is_curved and bound.additive):
        return bound
    # In a curved space, a noise's mean also moves the tangent space. So the noise becomes an input.
    return dataclasses.replace(
        bound,
        fn=lambda x: space.unwrapped.plus(fn(x[:n]), x[n:]),
        stored_noise=Factored(stored_noise.dense(), valid).triangular().components,
        additive=False,
    )


def _output_space(
    model: StateSpaceModel, function: AbstractNoisyFunction, name: str, output: PyTree
) -> tuple[Space, Callable[[PyTree], Array]]:
    """Return the space of a function's outputs, and what checks one and makes it a vector."""
    label = f"The result of t{_label(function, name)[1:]}"
    if name == "observation":
        space = Space.of(output, 0, f"{name}.fn(...)", function.angles)
        if space.is_named and model._has_clutter:
            raise TypeError(f"{label} must be a vector, since the observation is Cluttered.")
        return space, space.flatten
    space = model._space
    if isinstance(function, Continuous):
        return space.chart, functools.partial(space.checked_tangent, name=label)
    return space, functools.partial(space.checked_flatten, name=label)


def _reads_curved_parts(program: Jaxpr, space: Space) -> bool:
    """Return whether a program of the state's arrays uses one that belongs to a curved part."""
    atoms = [*program.outvars, *(x for equation in program.eqns for x in equation.invars)]
    is_curved = [part.is_curved for part in space.parts for _ in part.shapes]
    curved = itertools.compress(program.invars, is_curved)
    return not set(map(id, curved)).isdisjoint(map(id, atoms))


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
    elif is_by_part(noise):
        noise = assembled_noise(sensor, noise, bound.space, "observation")
    if isinstance(noise, jax.Array):
        probe += noise if noise.ndim == 1 else jnp.diagonal(noise)
    output = bound.apply(state, probe.astype(state.dtype))
    return jnp.any(observed & jnp.isnan(lax.stop_gradient(output)))
