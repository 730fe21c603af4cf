"""Gaussian root mixtures: sums of Gaussians whose square is a density.

The square is again a Gaussian mixture, and its Fisher information has a closed form (Frisch and
Hanebeck, "Gaussian Mixture Particle Filter Step based on Method of Moments").
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import checks
from .gaussian_mixture import GaussianMixture
from .univariate import UnivariateMixture


class SquaredRoot(NamedTuple):
    """The density r² / ∫ r², the integral ∫ r², and each component's Fisher information Iᵢⱼ."""

    density: UnivariateMixture
    integral: Float[Array, ""]
    pair_information: Float[Array, " k"]

    def fisher_information(self) -> Float[Array, ""]:
        return jnp.sum(self.density.weights * self.pair_information)


def square_of_root(amplitudes: Array, means: Array, variances: Array) -> SquaredRoot:
    """The square of r(x) = Σᵢ vᵢ N(x; ρᵢ, Pᵢ), with a component for each pair i ≤ j.

    With δ = ρᵢ − ρⱼ and S = Pᵢ + Pⱼ, a pair's component has

        wᵢⱼ = vᵢ vⱼ N(δ; 0, S)      weight, doubled for i < j; their sum is ∫ r²
        μᵢⱼ = ρᵢ − δ Pᵢ / S         mean
        Σᵢⱼ = Pᵢ Pⱼ / S             variance
        Iᵢⱼ = 4 (1 − δ² / S) / S    Fisher information for each unit of weight

    These are equations 9 to 11 and 20 of Frisch and Hanebeck, written in δ so that nothing cancels
    far from the origin.
    """
    i, j = np.triu_indices(len(means))
    delta = means[i] - means[j]
    s = variances[i] + variances[j]
    squared_distances = delta**2 / s
    gains = variances[i] / s
    constants = jnp.asarray(np.where(i == j, 1, 2) / math.sqrt(2 * math.pi), means.dtype)
    weights = (
        constants * amplitudes[i] * amplitudes[j] * jnp.exp(-squared_distances / 2) / jnp.sqrt(s)
    )
    integral = jnp.sum(weights)
    density = UnivariateMixture(
        weights=weights / integral,
        means=means[i] - gains * delta,
        stds=jnp.sqrt(gains * variances[j]),
    )
    return SquaredRoot(density, integral, pair_information=4 * (1 - squared_distances) / s)


class RootMixture(eqx.Module):
    """The function r(x) = Σᵢ vᵢ N(x; ρᵢ, Pᵢ) of a scalar x. It stands for the density r² / ∫ r².

    Args:
        amplitudes: The vᵢ, of shape (R,), not negative. Zero marks an unused slot.
        means: The ρᵢ, of shape (R,).
        variances: The Pᵢ, of shape (R,), above 0.
    """

    amplitudes: Float[Array, " r"]
    means: Float[Array, " r"]
    variances: Float[Array, " r"]
    parameter_kinds = {"amplitudes": "positive", "variances": "positive"}
    _stored_as = "RootMixture"

    def __init__(self, amplitudes: Any, means: Any, variances: Any):
        dtype = checks.float_dtype(amplitudes, means, variances)
        amplitudes = checks.numeric(amplitudes, "amplitudes")
        checks.shape(amplitudes, ("R",), "amplitudes")
        used = checks.weights(amplitudes, "amplitudes")
        means = checks.numeric(means, "means")
        variances = checks.numeric(variances, "variances")
        for array, name in ((means, "means"), (variances, "variances")):
            checks.shape(array, amplitudes.shape, name, " to match `amplitudes`")
            checks.finite(array, name, used)
        if not checks.is_traced((variances, used)) and np.any(np.asarray(variances)[used] <= 0):
            raise ValueError("`variances` must be above 0.")
        self.amplitudes = jnp.asarray(amplitudes, dtype)
        self.means = jnp.asarray(means, dtype)
        self.variances = jnp.asarray(variances, dtype)

    def _squared(self) -> SquaredRoot:
        # Unused slots may hold anything, so they take the values of the largest component.
        is_unused = self.amplitudes == 0
        largest = jnp.argmax(self.amplitudes)
        means = jnp.where(is_unused, self.means[largest], self.means)
        variances = jnp.where(is_unused, self.variances[largest], self.variances)
        return square_of_root(self.amplitudes, means, variances)

    def square(self) -> GaussianMixture:
        """The density, as a Gaussian mixture of R (R + 1) / 2 components."""
        weights, means, stds = self._squared().density
        return checks.unchecked(
            GaussianMixture,
            weights=weights,
            means=means[:, None],
            covariances=stds[:, None, None] ** 2,
            angles=(),
        )

    def normalize(self) -> "RootMixture":
        """The same density, with amplitudes for which ∫ r² = 1."""
        amplitudes = self.amplitudes / jnp.sqrt(self._squared().integral)
        return eqx.tree_at(lambda root: root.amplitudes, self, amplitudes)

    def fisher_information(self) -> Float[Array, ""]:
        """The Fisher information of the density f, a measure of its roughness, in closed form.

        With δ = ρᵢ − ρⱼ, S = Pᵢ + Pⱼ and amplitudes for which ∫ r² = 1,

            I = ∫ f′² / f dx = 4 ∫ r′² dx = 4 Σᵢ Σⱼ vᵢ vⱼ N(δ; 0, S) (1 − δ² / S) / S
        """
        return self._squared().fisher_information()

    def mean(self) -> Float[Array, "1"]:
        """The mean of the density."""
        return self.square().mean()

    def covariance(self) -> Float[Array, "1 1"]:
        """The variance of the density, as a matrix."""
        return self.square().covariance()
