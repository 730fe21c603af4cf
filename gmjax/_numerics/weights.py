"""Weights of components and particles: logarithms, normalisation and the effective sample size.

An unused slot has weight 0, and so log weight −∞. Gradients stay finite there.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


def safe_log(weights: Array) -> Array:
    """The logarithm, with value −∞ and gradient 0 at a weight of 0."""
    is_zero = weights == 0
    return jnp.where(is_zero, -jnp.inf, jnp.log(jnp.where(is_zero, 1, weights)))


def fast_log(x: Array) -> Array:
    """log |x| to within about 0.03, in float32, at a fraction of the logarithm's cost.

    The bits of the float32 number 2ᵉ (1 + f), read as an integer, are 2²³ (e + 127 + f), and

        log(2ᵉ (1 + f)) ≈ (e + f) log 2 + 0.03

    The constant centres the error of log₂(1 + f) ≈ f.
    """
    bits = lax.bitcast_convert_type(jnp.abs(x).astype(jnp.float32), jnp.int32)
    return (bits - (127 << 23)).astype(jnp.float32) * (math.log(2) / 2**23) + 0.03


def logsumexp(log_weights: Array, axis: int | None = None) -> Array:
    """log Σ exp(log_weights), with a zero gradient where every term is −∞."""
    largest = lax.stop_gradient(jnp.max(log_weights, axis, keepdims=True))
    largest = jnp.where(jnp.isfinite(largest), largest, 0)
    return safe_log(jnp.sum(jnp.exp(log_weights - largest), axis)) + jnp.squeeze(largest, axis)


def normalize(log_weights: Array) -> tuple[Array, Float[Array, ""]]:
    """The normalised log weights log(wᵢ / Σ w), and log Σ w. The sum is over all axes."""
    if log_weights.size == 1:
        return jnp.zeros_like(log_weights), log_weights.reshape(())
    # Subtracting the largest first keeps the sum at one when an outlier makes the logs huge.
    largest = lax.stop_gradient(jnp.max(log_weights))
    largest = jnp.where(jnp.isfinite(largest), largest, 0)
    shifted = log_weights - largest
    log_shifted_sum = safe_log(jnp.sum(jnp.exp(shifted)))
    return shifted - log_shifted_sum, largest + log_shifted_sum


def normalize_or_uniform(log_weights: Float[Array, " k"]) -> tuple[Array, Float[Array, ""]]:
    """`normalize`, but if every weight is 0 it returns equal weights, and log Σ w = −∞.

    This is for a density that is conditioned on an event that may be impossible, such as a mode.
    """
    log_sum = logsumexp(log_weights)
    normalized, _ = normalize(jnp.where(log_sum == -jnp.inf, 0, log_weights))
    return normalized, log_sum


def uses_only_first(log_weights: Float[Array, " k"], count: int) -> Bool[Array, ""]:
    """Whether every slot after the first `count` has weight 0."""
    return jnp.all(log_weights[count:] == -jnp.inf)


def effective_sample_size(weights: Float[Array, "*stack k"]) -> Float[Array, "*stack"]:
    """The effective sample size (Σ w)² / Σ w², over the last axis."""
    return jnp.sum(weights, -1) ** 2 / jnp.sum(weights**2, -1)


def silverman_bandwidth(count: Any, dimension: int) -> Any:
    """Silverman's rule of thumb for the bandwidth h of a Gaussian kernel density estimate.

        h = (4 / ((d + 2) n))^(1 / (d + 4))        n = count, d = dimension

    For samples from a Gaussian of covariance P, kernels of covariance h² P minimise the asymptotic
    mean integrated squared error (Silverman, "Density Estimation for Statistics and Data
    Analysis").
    """
    return (4 / ((dimension + 2) * count)) ** (1 / (dimension + 4))
