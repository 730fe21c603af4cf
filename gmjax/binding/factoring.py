"""A model's prior and noises in working form, factored once wherever they are constant."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from .._checks import checks
from ..densities.diagonal import Diagonal
from ..densities.gaussian_mixture import Factored, GaussianMixture, cast, factor_together
from ..densities.separable import Separable
from ..models.forms import AbstractNoisyFunction, Additive, Mixed, NonAdditive, as_covariance
from ..models.independent_noise import IndependentNoise
from ..models.state_space import AbstractModel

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


def prepare(model: M, dtype: DTypeLike, held: bool = False) -> tuple[M, Factored]:
    """The model with its constant noises factored, so that no step does that; and `prior_of`."""
    nodes, structure = jax.tree.flatten(model, _is_form)
    constant = [i for i, node in enumerate(nodes) if _is_form(node) and not callable(node.noise)]
    prior, *noises = _factor([_prior(model), *(nodes[i].noise for i in constant)], dtype)
    for i, noise in zip(constant, noises, strict=True):
        nodes[i] = checks.altered(nodes[i], noise=_for_form(nodes[i], noise))
    return checks.altered(jax.tree.unflatten(structure, nodes), _held=held), prior.triangular()


def given_noise(form: AbstractNoisyFunction, u: PyTree, name: str) -> Any:
    """This step's noise: a covariance, variances, a mixture, or one that is factored already."""
    if not callable(form.noise):
        return form.noise
    with jax.default_matmul_precision("highest"):
        noise = form.noise(u)
    is_ready = isinstance(noise, Mixed | Factored)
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
