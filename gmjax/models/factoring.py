"""Putting the prior and the noises into square-root form.

`factor_noises` does that before a run, for the prior and every constant noise. A noise that depends
on the input is factored in each step, by `binding.py`.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from .._jax import checks
from .._jax.one_kernel import one_kernel
from ..densities.components import IndependentMixture
from ..densities.gaussian_mixture import Diagonal, Factored, GaussianMixture, cast, factor_together
from ..densities.spaces.covariances import assemble_covariance
from ..densities.spaces.space import Space
from .functions import (
    AbstractNoisyFunction,
    Additive,
    IndependentNoise,
    MixtureNoise,
    NonAdditive,
    as_constant_noise,
    call_function,
    is_by_part,
)
from .state_space import AbstractModel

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
    dynamics = [mode.dynamics for mode in model._modes]
    constant = {}
    for i, node in enumerate(nodes):
        if not is_function(node) or callable(node.noise):
            continue
        if not is_by_part(node.noise):
            constant[i] = node.noise
        elif any(node is x for x in dynamics):
            # A sensor's parts are not known until it has an input.
            constant[i] = assembled_noise(node, node.noise, model._space, "dynamics")
    densities = [_prior_with_angles(model), *constant.values()]

    def factor() -> tuple[Factored, list[Factored]]:
        prior, *noises = _factor(densities, dtype)
        functions = (nodes[i] for i in constant)
        return prior.triangular(), list(map(_triangular_if_augmented, functions, noises))

    prior, noises = one_kernel(factor)
    for i, noise in zip(constant, noises, strict=True):
        had_mixture = isinstance(constant[i], MixtureNoise)
        nodes[i] = checks.altered(nodes[i], noise=noise, _had_mixture=had_mixture)
    model = checks.altered(jax.tree.unflatten(structure, nodes), _held=fixed_linearization)
    return model, prior


def prior_of(model: AbstractModel, dtype: DTypeLike) -> Factored:
    """Return the prior with triangular factors, and with the state's angles."""
    return _factor([_prior_with_angles(model)], dtype)[0].triangular()


def _prior_with_angles(model: AbstractModel) -> GaussianMixture:
    return checks.altered(model.prior, angles=model._space.listed_angles)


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
    return as_constant_noise(noise, f"{name}.noise")


def assembled_noise(
    function: AbstractNoisyFunction, noise: PyTree, space: Space, name: str
) -> Array:
    """Return a noise that is given part by part, as one covariance for outputs in `space`."""
    if isinstance(function, NonAdditive):
        if not isinstance(noise, tuple):
            raise TypeError(
                f"`{name}` is NonAdditive, so its noise v is one vector, and `noise` cannot be "
                "given part by part. Give one covariance, and slice v."
            )
        space = Space()
    return jnp.asarray(assemble_covariance(space, noise, f"{name}.noise"))


def factor_step_noise(
    function: AbstractNoisyFunction,
    noise: Any,
    dtype: DTypeLike,
    observed: Bool[Array, " m"] | None,
) -> Factored:
    """Return one step's covariance or mixture in square-root form."""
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
