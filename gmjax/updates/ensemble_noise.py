"""The measurement noise as an ensemble filter needs it: a draw for each member, and a factor of R.

R is never just the sample covariance of the draws. With about as many sensors as members, that is
nearly singular, and the filter would take some combinations of the sensors to be exact.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import random
from .._jax.random import Seed
from .._numerics import linalg as la
from .._numerics.angles import wrap
from ..densities.components import MAX_JOINT_COMPONENTS, DiagonalGaussian, IndependentMixture
from ..mixtures.moment_matching import collapse, matched_gaussian
from ..models.bound_function import AbstractBoundFunction

_MIN_SLOPE_MEMBERS = 16
"""The fewest members over which the slope in the noise is averaged, if there are so many."""

_MAX_LOCALIZED_SLOPES = 256**2
"""The largest slope in the noise, in entries, that a localised filter forms."""


class EnsembleNoise(NamedTuple):
    """What the noise adds to the members' outputs, beyond their values at the noise's mean.

    Attributes:
        bias: Its mean.
        perturbations: A draw for each member, centred over the ensemble.
        factor: A factor of R or, for independent sensors, their standard deviations.
        ignores_correlations: Whether the sensors were taken to be independent, and are not.
    """

    bias: Float[Array, "m 1"]
    perturbations: Float[Array, "m n"]
    factor: Float[Array, "m *q"]
    ignores_correlations: Bool[Array, ""]


def without_mean(x: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """Return the columns, centred over the ensemble."""
    return x - jnp.mean(x, 1, keepdims=True)


def ensemble_noise(
    sensor: AbstractBoundFunction, members: Float[Array, "d n"], is_localized: bool, seed: Seed
) -> EnsembleNoise:
    """Return the noise of one update. Localisation takes the sensors to be independent."""
    density = sensor.stored_noise
    draws = density.draw(members.shape[1], random.derive(seed, 3))
    if not sensor.additive:
        return _nonadditive_noise(sensor, members, draws, is_localized, seed)
    bias = jnp.zeros_like(draws[:, :1])
    perturbations = without_mean(draws)
    if isinstance(density, DiagonalGaussian):
        return EnsembleNoise(bias, perturbations, density.stds, jnp.array(False))
    factor = collapse(density).factors[..., 0]
    if is_localized:
        stds = la.row_norms(factor)
        return EnsembleNoise(bias, perturbations, stds, _is_correlated(factor, stds))
    return EnsembleNoise(bias, perturbations, factor, jnp.array(False))


def _nonadditive_noise(
    sensor: AbstractBoundFunction,
    members: Float[Array, "d n"],
    draws: Float[Array, "q n"],
    is_localized: bool,
    seed: Seed,
) -> EnsembleNoise:
    """Return the noise of y = h(x, v), by statistical linear regression on v = μ + L z.

        h(xᵢ, vᵢ) − h(xᵢ, μ) = B zᵢ + eᵢ
        R = B Bᵀ + (1 − λ) Cov(e) + λ diag(Cov(e)),    λ = m / (m + N)

    Only the residuals e are left to a sample covariance, which is shrunk towards its diagonal. They
    are zero for h(x) + G v, so that such a sensor gives the results of an additive one.
    """
    count = members.shape[1]
    density = sensor.stored_noise
    noise_mean, _ = density.variances()
    at_draws = sensor.apply(members, draws)
    effects = wrap(at_draws - sensor.apply(members, noise_mean[:, None]), sensor.angles)
    perturbations = without_mean(effects)
    m = len(effects)
    if is_localized and m * len(draws) > _MAX_LOCALIZED_SLOPES:
        # B would be a matrix of the size that localisation is there to avoid.
        stds = la.row_norms(perturbations) / math.sqrt(count - 1)
        bias = jnp.mean(effects, 1, keepdims=True)
        return EnsembleNoise(bias, perturbations, stds, jnp.array(False))

    lower = matched_gaussian(density).factors[..., 0]
    whitened = la.solve_lower(la.without_zero_pivots(lower), draws - noise_mean[:, None])
    slope = _slope_in_noise(sensor, members, draws, whitened, lower, seed)
    residuals = effects - la.apply(slope, whitened)
    bias = jnp.mean(residuals, 1, keepdims=True)
    residuals = (residuals - bias) / math.sqrt(count - 1)
    if is_localized:
        stds = la.row_norms(jnp.hstack([slope, residuals]))
        return EnsembleNoise(bias, perturbations, stds, _is_correlated(slope, stds))
    shrinkage = m / (m + count)
    diagonal = jnp.diag(math.sqrt(shrinkage) * la.row_norms(residuals))
    factor = jnp.hstack([slope, math.sqrt(1 - shrinkage) * residuals, diagonal])
    return EnsembleNoise(bias, perturbations, factor, jnp.array(False))


def _slope_in_noise(
    sensor: AbstractBoundFunction,
    members: Float[Array, "d n"],
    draws: Float[Array, "q n"],
    whitened: Float[Array, "q n"],
    lower: Float[Array, "q q"],
    seed: Seed,
) -> Float[Array, "m q"]:
    """Return B = Cov(h, z), by drawing one coordinate zₖ of the whitened noise again at a time.

        Bₖ = Σᵢ Δhᵢ Δzᵢₖ / Σᵢ Δzᵢₖ²

    Unlike a regression on all coordinates at once, this is exact for a linear function however few
    the members are. It needs no derivative.
    """
    q, count = draws.shape
    used = min(count, max(_MIN_SLOPE_MEMBERS, count // q))
    changes = random.normal(random.derive(seed, 4), (q, used), draws.dtype) - whitened[:, :used]
    # The first of the q + 1 values of the noise is the draw itself.
    offsets = jnp.pad(lower[:, :, None] * changes[None], [(0, 0), (1, 0), (0, 0)])
    outputs = sensor.apply(members[:, None, :used], draws[:, None, :used] + offsets)
    differences = wrap(outputs[:, 1:] - outputs[:, :1], sensor.angles)
    return jnp.sum(differences * changes[None], 2) / jnp.sum(changes**2, 1)[None]


def noise_components(
    sensor: AbstractBoundFunction, matched: EnsembleNoise, is_localized: bool, seed: Seed
) -> tuple[Float[Array, " k"], EnsembleNoise]:
    """Return the log weights of an additive mixture noise, and the stack of its components.

    Any other noise is the one component `matched`. So is a mixture under localisation, or an
    `IndependentNoise` with too many combinations.
    """
    density = sensor.stored_noise
    if isinstance(density, IndependentMixture):
        m, k = density.sensor_mixtures.offsets.shape
        density = density.dense() if k**m <= MAX_JOINT_COMPONENTS else density.matched()
    if not sensor.additive or density.batch_shape == (1,) or is_localized:
        return jnp.zeros(1, density.dtype), jax.tree.map(lambda x: x[None], matched)
    draws = random.normal(random.derive(seed, 3), matched.perturbations.shape, density.dtype)
    draws = without_mean(draws)
    mean, _ = density.variances()

    def component(own_mean: Array, factor: Array) -> EnsembleNoise:
        bias = (own_mean - mean)[:, None]
        return EnsembleNoise(bias, la.apply(factor, draws), factor, jnp.array(False))

    return density.log_weights, jax.vmap(component, -1)(density.means, density.factors)


def _is_correlated(factor: Float[Array, "m k"], stds: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether the covariance of this factor gives sensors of these `stds` a correlation."""
    covariance = jnp.where(la.identity_like(factor) == 0, la.gram(factor), 0)
    return jnp.any(jnp.abs(covariance) > 1e-3 * stds[:, None] * stds[None])
