"""Exponential integrals that vectorise, which `jax.scipy.special.exp1` does not."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_SWITCH = 2.5
"""Below this a power series is used, and above it a continued fraction."""


@functools.cache
def _coefficients(wide: bool) -> tuple[list, list, list]:
    """Of the series in z, and of the fraction's numerator and denominator in 1 / z."""
    terms, depth = (26, 32) if wide else (14, 7)
    series = [(-1) ** (k + 1) / (k * math.factorial(k)) for k in range(1, terms + 1)]
    # z eᶻ E₁(z) = 1 / (1 + w − w² / (1 + 3w − 4w² / (1 + 5w − …))), multiplied out.
    w = np.polynomial.Polynomial([0, 1])
    top, bottom = 0 * w, 0 * w + 1
    for k in range(depth, 0, -1):
        top, bottom = bottom, (1 + (2 * k - 1) * w) * bottom - k**2 * w**2 * top
    return series, top.coef.tolist(), bottom.coef.tolist()


def _horner(coefficients: list[float], x: Array) -> Array:
    result = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


@jax.custom_jvp
def exp1(z: Array) -> Array:
    """E₁(z), the integral of e⁻ᵗ / t from z to ∞, for z > 0."""
    series, top, bottom = _coefficients(z.dtype == jnp.float64)
    near, w = jnp.minimum(z, _SWITCH), 1 / jnp.maximum(z, _SWITCH)
    below = near * _horner(series, near) - jnp.log(near) - float(np.euler_gamma)
    return jnp.where(z < _SWITCH, below, jnp.exp(-z) * w * _horner(top, w) / _horner(bottom, w))


exp1.defjvps(lambda tangent, _, z: -jnp.exp(-z) / z * tangent)


@jax.custom_jvp
def exp2m1(z: Array) -> Array:
    """E₂(z) − 1 for z ≥ 0, without cancellation. Its slope at 0, which is −∞, counts as finite."""
    return jnp.expm1(-z) - z * exp1(_off_zero(z))


exp2m1.defjvps(lambda tangent, _, z: -exp1(_off_zero(z)) * tangent)


def _off_zero(z: Array) -> Array:
    return jnp.maximum(z, float(jnp.finfo(z.dtype).eps) ** 3)
