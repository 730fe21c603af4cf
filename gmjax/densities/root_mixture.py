"""Gaussian root mixtures: sums of Gaussians whose square is a density."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import checks
from .gaussian_mixture import GaussianMixture
from .univariate import UnivariateMixture


class RootMixture(eqx.Module):
    """r(x) = Σᵢ vᵢ N(x; ρᵢ, Pᵢ) on the line. It stands for the density r² / ∫ r².

    Args:
        amplitudes: The paper's v, of shape (R,), not negative. Zero marks an unused slot.
        means: Its ρ, of shape (R,).
        variances: Its P, of shape (R,), above 0.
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
        means, variances = checks.numeric(means, "means"), checks.numeric(variances, "variances")
        for array, name in ((means, "means"), (variances, "variances")):
            checks.shape(array, amplitudes.shape, name, " to match `amplitudes`")
            checks.finite(array, name, used)
        if not checks.is_traced((variances, used)) and np.any(np.asarray(variances)[used] <= 0):
            raise ValueError("`variances` must be above 0.")
        self.amplitudes, self.means, self.variances = (
            jnp.asarray(x, dtype) for x in (amplitudes, means, variances)
        )

    def _pairs(self) -> tuple[UnivariateMixture, Float[Array, " k"], Float[Array, ""]]:
        """The square, the Fisher information for each unit of a pair's weight, and ∫ r²."""
        unused, strongest = self.amplitudes == 0, jnp.argmax(self.amplitudes)
        means, variances = (
            jnp.where(unused, x[strongest], x) for x in (self.means, self.variances)
        )
        return square(self.amplitudes, means, variances)

    def square(self) -> GaussianMixture:
        """The density, as a Gaussian mixture of R (R + 1) / 2 components."""
        weights, means, widths = self._pairs()[0]
        covariances = widths[:, None, None] ** 2
        return checks.unchecked(
            GaussianMixture,
            weights=weights,
            means=means[:, None],
            covariances=covariances,
            angles=(),
        )

    def normalize(self) -> "RootMixture":
        """The same density, with amplitudes for which ∫ r² = 1."""
        return eqx.tree_at(
            lambda r: r.amplitudes, self, self.amplitudes / jnp.sqrt(self._pairs()[2])
        )

    def fisher_information(self) -> Float[Array, ""]:
        """∫ f′² / f of the density f, in closed form."""
        line, roughness, _ = self._pairs()
        return jnp.sum(line.weights * roughness)

    def mean(self) -> Float[Array, "1"]:
        return self.square().mean()

    def covariance(self) -> Float[Array, "1 1"]:
        return self.square().covariance()


def square(
    amplitudes: Array, means: Array, variances: Array
) -> tuple[UnivariateMixture, Array, Array]:
    """`RootMixture._pairs`, for plain arrays."""
    i, j = np.triu_indices(len(means))
    gaps, sums = means[i] - means[j], variances[i] + variances[j]
    ratios, share = gaps**2 / sums, variances[i] / sums
    counts = jnp.asarray(np.where(i == j, 1, 2) / math.sqrt(2 * math.pi), means.dtype)
    weights = counts * amplitudes[i] * amplitudes[j] * jnp.exp(-ratios / 2) / jnp.sqrt(sums)
    norm = jnp.sum(weights)
    line = UnivariateMixture(
        weights / norm, means[i] - share * gaps, jnp.sqrt(share * variances[j])
    )
    # Equation 20, written in the gaps alone so that nothing cancels far from the origin.
    return line, 4 * (1 - ratios) / sums, norm
