"""The functions of an angle θ that a rotation's exponential and logarithm are made of.

Each takes θ², so that a rotation vector needs no square root at 0. Near 0 the closed forms lose
their digits, and their derivatives lose more, so a Taylor series takes over.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

_NUM_TERMS = 6


def _alternating_series(square: Array, denominators: Sequence[int]) -> Array:
    """Σⱼ (−θ²)ʲ / denominators[j], by Horner's rule."""
    total = jnp.full_like(square, 1 / denominators[-1])
    for denominator in denominators[-2::-1]:
        total = 1 / denominator - square * total
    return total


def stumpff(k: int, square: Float[Array, "*b"]) -> Float[Array, "*b"]:
    """The Stumpff function cₖ(θ²) = Σⱼ (−θ²)ʲ / (2j + k)!, for k from 0 to 3.

    c₀ = cos θ,   c₁ = sin θ / θ,   c₂ = (1 − cos θ) / θ²,   c₃ = (θ − sin θ) / θ³
    """
    # Below this, the series is exact to rounding.
    is_small = square < (0.04 if square.dtype == jnp.float64 else 1)
    factorials = [math.factorial(2 * j + k) for j in range(_NUM_TERMS)]
    series = _alternating_series(jnp.where(is_small, square, 0), factorials)
    square = jnp.where(is_small, 1, square)
    angle = jnp.sqrt(square)
    closed_form = jnp.sin(angle) / angle if k % 2 else jnp.cos(angle)
    if k >= 2:
        closed_form = (1 - closed_form) / square
    return jnp.where(is_small, series, closed_form)


def angle_over_sine(sine_square: Float[Array, "*b"], cosine: Float[Array, "*b"]) -> Array:
    """atan2(s, c) / s, from s² and c. Near s = 0 it is Σⱼ (−s² / c²)ʲ / ((2j + 1) c)."""
    limit = 0.002 if cosine.dtype == jnp.float64 else 0.05
    is_small = (sine_square < limit * cosine**2) & (cosine > 0)
    inverse = 1 / jnp.where(is_small, cosine, 1)
    tangent_square = jnp.where(is_small, sine_square, 0) * inverse**2
    series = inverse * _alternating_series(tangent_square, range(1, 2 * _NUM_TERMS, 2))
    sine = jnp.sqrt(jnp.where(is_small, 1, sine_square))
    return jnp.where(is_small, series, jnp.arctan2(sine, cosine) / sine)
