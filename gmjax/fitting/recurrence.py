"""Moments in better coordinates: the recurrence of a density's orthonormal polynomials.

With x pₖ = bₖ₊₁ pₖ₊₁ + aₖ pₖ + bₖ pₖ₋₁, the m numbers a₀, log b₁, a₁, log b₂, … say the same as the
first m moments. a₀ is the mean and b₁ the standard deviation; at variance 1, a₁ is the skewness and
b₂² is kurtosis − skewness² − 1. Unlike moments, any values of them belong to some density, and they
lose no digits for a density that is nearly a few points.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..densities.univariate import Line
from ..sampling.matched_points import gauss_hermite


def of_points(weights: Float[Array, " n"], x: Float[Array, " n"], order: int) -> Float[Array, " m"]:
    """Stieltjes' procedure, for weights that sum to one."""
    previous, current, found = jnp.zeros_like(x), jnp.ones_like(x), []
    for _ in range(0, order, 2):
        a = jnp.sum(weights * x * current**2)
        following = (x - a) * current - previous
        b = jnp.sqrt(jnp.sum(weights * following**2))
        previous, current = b * current, following / b
        found += [a, jnp.log(b)]
    return jnp.stack(found[:order])


def of_line(line: Line, order: int) -> Float[Array, " m"]:
    weights, (nodes,) = (jnp.asarray(x, line.means.dtype) for x in gauss_hermite(order // 2 + 1, 1))
    points = line.means[None] + nodes[:, None] * line.widths[None]
    return of_points(jnp.outer(weights, line.weights).ravel(), points.ravel(), order)


def of_moments(moments: Float[Array, " m"]) -> Float[Array, " m"]:
    """Chebyshev's algorithm. The result is not finite if no density has these moments."""
    current = jnp.append(jnp.ones((), moments.dtype), moments)
    previous, found = jnp.zeros_like(current), []
    while len(current) > 1:
        found.append(current[1] - previous[0])
        if len(current) == 2:
            break
        # Entry l of `current` is the mean of xᵏ⁺ˡ times the k-th polynomial, scaled to start at 1.
        following = current[2:] - found[-1] * current[1:-1] - previous[1 : len(current) - 1]
        found.append(jnp.log(following[0]) / 2)
        previous, current = current[1:], following / following[0]
    return jnp.stack(found)


def to_moments(recurrence: Float[Array, " m"]) -> Float[Array, " m"]:
    matrix = jacobi_matrix(jnp.pad(recurrence, (0, 1 - len(recurrence) % 2)))
    column, found = matrix[0], []
    for _ in range(len(recurrence)):
        found.append(column[0])
        column = matrix @ column
    return jnp.stack(found)


def jacobi_matrix(recurrence: Float[Array, " odd"]) -> Float[Array, "n n"]:
    """Its eigenvalues, weighted by their vectors' squared first entries, have the same moments."""
    b = jnp.exp(recurrence[1::2])
    return jnp.diag(recurrence[::2]) + jnp.diag(b, 1) + jnp.diag(b, -1)


def blurred(
    moments: Float[Array, " m"], mean: Array | float, variance: Array | float
) -> Float[Array, " m"]:
    """The moments after adding independent N(mean, variance). The variance may be negative."""
    order = len(moments)
    normal = [jnp.ones((), moments.dtype), jnp.asarray(mean, moments.dtype)]
    for power in range(1, order):
        normal.append(mean * normal[-1] + power * variance * normal[-2])
    n, k = np.indices((order + 1, order + 1))
    binomials = jnp.asarray(np.vectorize(math.comb)(n, k), moments.dtype)
    powers = jnp.append(jnp.ones((), moments.dtype), moments)
    return jnp.sum(binomials * jnp.stack(normal)[np.abs(n - k)] * powers[None], 1)[1:]
