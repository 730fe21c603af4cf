"""Quadrature rules for the standard normal density that need no optimisation.

A rule is a set of weights wᵢ and points ξᵢ, for which E[g(x)] ≈ Σᵢ wᵢ g(ξᵢ) when x ~ N(0, I). All
are computed with NumPy, so they are constants of a compiled program.
"""

import functools
import math
import statistics

import numpy as np
from jaxtyping import Float

Points = tuple[Float[np.ndarray, " n"], Float[np.ndarray, "r n"]]
"""The weights of a rule, and its points as columns."""

normal_quantile = np.vectorize(statistics.NormalDist().inv_cdf)


@functools.cache
def gauss_hermite(order: int, dimension: int) -> Points:
    """The Gauss-Hermite product rule, exact up to degree 2p − 1 in each coordinate (p = `order`).

    In one dimension, with the probabilists' Hermite polynomials Heₚ,

        Heₚ(ξᵢ) = 0,   wᵢ = p! / (p Heₚ₋₁(ξᵢ))²

    In d dimensions the points are all pᵈ combinations of these, and the weights multiply (Särkkä
    and Svensson, "Bayesian Filtering and Smoothing").
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.indices((order,) * dimension).reshape(dimension, -1)
    return np.prod(weights[grid] / weights.sum(), 0), nodes[grid]


def low_discrepancy_points(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """Points of the open unit cube, of which any first few fill it evenly.

    In the plane they are a Kronecker sequence. Beyond it Halton's is more even: coordinate j of
    point i has the digits of i in the jth prime base, reversed, and with a random permutation for
    each digit (Owen, "A randomized Halton algorithm in R"). SciPy has that too, but importing it
    would add a second to a filter's first call.
    """
    if dimension <= 2:
        return _kronecker_sequence(dimension, count).T
    rng = np.random.default_rng(0)
    columns = []
    for base in _primes(dimension):
        places = base ** np.arange(math.ceil(math.log(count, base)))
        digits = [rng.permutation(base)[np.arange(count) // place % base] for place in places]
        reversed_index = places[::-1] @ np.array(digits)
        columns.append((reversed_index + 0.5) / (base * places[-1]))
    return np.stack(columns, 1)


def matched_dimension(n: int, dimension: int) -> int:
    """How many of the axes n points in mirrored pairs can span."""
    return min(n // 2, dimension)


@functools.cache
def matched_points(n: int, dimension: int) -> Points:
    """n symmetric points that match the mean and covariance of N(0, I), in d ≤ n // 2 dimensions.

    Σᵢ wᵢ ξᵢ ξᵢᵀ = I, all odd moments are zero, and all weights are positive. The rule is

        d = 1 and n ≤ 5    Gauss-Hermite
        n = 2d             ±√d eⱼ, with equal weights: the spherical cubature rule
        n = 2d + 1         ±r eⱼ with weight 1 / (2r²), and 0 with weight 1 − d / r²: the unscented
                           transform's sigma points, with r² = max(3, d + ½)
        n > 2d + 1         equally weighted pairs from a lattice, which is a heuristic
    """
    if dimension == 1 and n <= 5:
        return gauss_hermite(n, 1)
    if n > 2 * dimension + 1:
        return np.full(n, 1 / n), _mirrored_lattice(n, dimension)
    # r² = 3 also matches the fourth moment along each axis, but the centre's weight must stay
    # positive.
    squared_radius = max(3, dimension + 0.5) if n % 2 else dimension
    axes = math.sqrt(squared_radius) * np.eye(dimension)
    points = np.hstack([axes, -axes, np.zeros((dimension, n % 2))])
    weights = np.full(n, 0.5 / squared_radius)
    weights[2 * dimension :] = 1 - dimension / squared_radius
    return weights, points


def _mirrored_lattice(n: int, dimension: int) -> Float[np.ndarray, "r n"]:
    """A Latin hypercube in half of the space and its mirror image, whitened to covariance I."""
    num_pairs = n // 2
    # The first axis takes the quantiles below the median, in rising order. Each other axis takes
    # quantiles from the whole range, in the order of a Kronecker sequence.
    first_levels = (np.arange(num_pairs) + 0.5) / n
    ranks = _kronecker_sequence(dimension - 1, num_pairs).argsort(1).argsort(1)
    other_levels = (ranks + 0.5) / num_pairs
    half = normal_quantile(np.vstack([first_levels, other_levels]))
    # U Vᵀ is the nearest matrix with orthonormal rows, and exists even if the rows are dependent.
    u, _, vt = np.linalg.svd(half, full_matrices=False)
    half = math.sqrt(n / 2) * u @ vt
    return np.hstack([half, -half, np.zeros((dimension, n % 2))])


def normal_sequence(dimension: int, n: int) -> Float[np.ndarray, "d n"]:
    """A low-discrepancy sequence of roughly normal points: any consecutive run is evenly spread."""
    levels = (0.5 + _kronecker_sequence(dimension, n)) % 1
    # Shrinking the levels towards ½ keeps the quantiles finite.
    return normal_quantile(0.5 + (levels - 0.5) * n / (n + 1))


def _kronecker_sequence(dimension: int, n: int) -> Float[np.ndarray, "d n"]:
    """The points i √pⱼ modulo 1 of the unit cube, for i = 1, …, n and the first primes pⱼ."""
    return np.outer(np.sqrt(_primes(dimension)), np.arange(1, n + 1)) % 1


def _primes(count: int) -> list[int]:
    primes: list[int] = []
    candidate = 2
    while len(primes) < count:
        if all(candidate % p for p in primes):
            primes.append(candidate)
        candidate += 1
    return primes
