"""Weights in log space, where zero weights must give finite gradients."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


def safe_log(weights: Array) -> Array:
    zero = weights == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, weights)))


def fast_log(x: Array) -> Array:
    """Within 0.03 of the logarithm, from a float32's bits, at a fraction of the cost."""
    bits = lax.bitcast_convert_type(jnp.abs(x).astype(jnp.float32), jnp.int32)
    return (bits - (127 << 23)).astype(jnp.float32) * (math.log(2) / 2**23) + 0.03


def logsumexp(log_weights: Array, axis: int | None = None) -> Array:
    """log Σ exp, with a zero gradient where every term is −inf."""
    top = lax.stop_gradient(jnp.max(log_weights, axis, keepdims=True))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return safe_log(jnp.sum(jnp.exp(log_weights - top), axis)) + jnp.squeeze(top, axis)


def normalize(log_weights: Array) -> tuple[Array, Float[Array, ""]]:
    """Log weights that sum to one over all axes, and the log of their former sum."""
    if log_weights.size == 1:
        return jnp.zeros_like(log_weights), log_weights.reshape(())
    # Subtracting the largest first keeps the sum at one when an outlier makes the logs huge.
    top = lax.stop_gradient(jnp.max(log_weights))
    top = jnp.where(jnp.isfinite(top), top, 0)
    shifted = log_weights - top
    rest = safe_log(jnp.sum(jnp.exp(shifted)))
    return shifted - rest, top + rest


def normalize_or_uniform(log_weights: Float[Array, " k"]) -> tuple[Array, Float[Array, ""]]:
    """The same for what may be impossible, such as a mode. Its weights are then equal."""
    total = logsumexp(log_weights)
    return normalize(jnp.where(total == -jnp.inf, 0, log_weights))[0], total


def uses_only_first(log_weights: Float[Array, " k"], count: int) -> Bool[Array, ""]:
    """Whether only the first `count` slots are in use."""
    return jnp.all(log_weights[count:] == -jnp.inf)


def effective_sample_size(weights: Float[Array, "*stack k"]) -> Float[Array, "*stack"]:
    """(Σ w)² / Σ w²."""
    return jnp.sum(weights, -1) ** 2 / jnp.sum(weights**2, -1)


def silverman_bandwidth(count: Any, dimension: int) -> Any:
    """The width of a kernel, as a share of its cloud's, that suits a Gaussian best."""
    return (4 / ((dimension + 2) * count)) ** (1 / (dimension + 4))
