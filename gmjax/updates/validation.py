"""The validation gate of a mixture, and the likelihood of a reading that lies outside it.

For a reading y of k entries and its predicted density Σᵢ wᵢ N(ŷᵢ, Sᵢ), the normalised innovation
squared of component i is qᵢ = (y − ŷᵢ)ᵀ Sᵢ⁻¹ (y − ŷᵢ). Its gate is qᵢ ≤ γ, for a χ² quantile γ.

A reading outside is scored by continuing each Gaussian with the tail of a Cauchy density:

    fᵢ(y) = exp(−γ / 2) (γ / qᵢ)^((k + 1) / 2) / √|2π Sᵢ|        for qᵢ > γ

The integral of fᵢ over all y depends on γ and k alone. So Σᵢ wᵢ fᵢ is a density up to a constant
factor, and no choice of ŷᵢ or Sᵢ raises the expected log-likelihood by rejecting readings. A fixed
score, or the density at the gate's edge, would not have that property.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics import linalg as la
from .._numerics.factors import triangularize
from .._numerics.weights import logsumexp
from ..densities.components import Components
from .kalman import score_innovation

_NEGLIGIBLE = 0.01
"""The most weight that components without a gate may have in all, as a fraction of 1 − P."""


def validate(
    predicted: Components, y: Float[Array, " n"], probability: float
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Return whether y is outside the gates of all components that matter, and log Σᵢ wᵢ fᵢ(y).

    A reading that cannot be scored, such as an infinite one, is left for the update to refuse.
    """
    space = predicted.space
    observed = space.observed_tangents(~jnp.isnan(y))
    k = jnp.sum(observed)
    innovations = space.reading_minus(y, observed, predicted.means)
    lower = triangularize(jnp.where(observed[:, None, None], predicted.factors, 0), len(observed))

    # Scaled, and in logarithms, so that not even the largest number of the dtype overflows.
    scales = lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(innovations), 0) * 2.0**-10, 1))
    whitened, _ = score_innovation(lower, innovations / scales[None], observed)
    log_nis = jnp.log(la.total(whitened**2) + jnp.finfo(y.dtype).eps ** 2) + 2 * jnp.log(scales)
    log_edge = jnp.asarray(_log_quantiles(probability, len(observed)), y.dtype)[k]
    _, log_peaks = score_innovation(lower, jnp.zeros_like(innovations), observed)
    inside = jnp.exp(jnp.minimum(log_nis, log_edge))
    beyond = (k + 1).astype(y.dtype) * jnp.maximum(log_nis - log_edge, 0)
    log_likelihood = logsumexp(predicted.log_weights + log_peaks - (inside + beyond) / 2)

    (count,) = predicted.batch_shape
    matters = predicted.log_weights >= float(np.log(_NEGLIGIBLE * (1 - probability) / count))
    is_inside = jnp.any(matters & (log_nis <= log_edge) & (log_peaks > -jnp.inf))
    return ~is_inside & jnp.isfinite(log_likelihood), log_likelihood


@functools.cache
def _log_quantiles(probability: float, size: int) -> Float[np.ndarray, " size+1"]:
    """Return log γ for each number of observed entries. None is treated like one."""
    from scipy.special import gammaincinv

    return np.log(2 * gammaincinv(np.maximum(np.arange(size + 1), 1) / 2, probability))
