"""Point sets for the standard normal density that need no optimisation."""

import functools
import math
import statistics

import numpy as np
from jaxtyping import Float

Points = tuple[Float[np.ndarray, " n"], Float[np.ndarray, "r n"]]

_quantile = np.vectorize(statistics.NormalDist().inv_cdf)


def matched_dimension(n: int, dimension: int) -> int:
    """How many axes n symmetric points can span."""
    return min(n // 2, dimension)


@functools.cache
def matched_points(n: int, dimension: int) -> Points:
    """Weights and points for `dimension` ≤ n // 2 axes. All odd moments are zero."""
    if dimension == 1 and n <= 5:
        return gauss_hermite(n, 1)
    if n > 2 * dimension + 1:
        return np.full(n, 1 / n), _scattered(n, dimension)
    # A pair on each axis. A radius of √3 also matches the fourth moment along it, but the
    # centre must keep a positive weight.
    squared_radius = max(3, dimension + 0.5) if n % 2 else dimension
    axes = math.sqrt(squared_radius) * np.eye(dimension)
    points = np.hstack([axes, -axes, np.zeros((dimension, n % 2))])
    weights = np.full(n, 0.5 / squared_radius)
    weights[2 * dimension :] = 1 - dimension / squared_radius
    return weights, points


@functools.cache
def gauss_hermite(order: int, dimension: int) -> Points:
    """The product rule that is exact up to degree 2 · order − 1 in each coordinate."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.indices((order,) * dimension).reshape(dimension, -1)
    return np.prod(weights[grid] / weights.sum(), 0), nodes[grid]


def normal_sequence(dimension: int, n: int) -> Float[np.ndarray, "d n"]:
    """Roughly normal points, of which any consecutive run is evenly spread."""
    levels = (0.5 + _multiples(dimension, n)) % 1
    return _quantile(0.5 + (levels - 0.5) * n / (n + 1))


def _multiples(dimension: int, n: int) -> Float[np.ndarray, "d n"]:
    """The first n multiples of unrelated irrational numbers, modulo 1."""
    return np.outer(np.sqrt(_primes(dimension)), np.arange(1, n + 1)) % 1


def _scattered(n: int, dimension: int) -> Float[np.ndarray, "r n"]:
    """Mirrored pairs from a Latin lattice in half of the space, then made exactly white."""
    pairs = n // 2
    # The first axis takes the lower quantiles in turn. Each other axis takes all its quantiles,
    # in the order of the multiples of an irrational number.
    orders = _multiples(dimension - 1, pairs)
    levels = (orders.argsort(1).argsort(1) + 0.5) / pairs
    half = _quantile(np.vstack([(np.arange(pairs) + 0.5) / n, levels]))
    # The nearest matrix with orthonormal rows exists even if these rows are dependent.
    left, _, right = np.linalg.svd(half, full_matrices=False)
    half = math.sqrt(n / 2) * left @ right
    return np.hstack([half, -half, np.zeros((dimension, n % 2))])


def _primes(count: int) -> list[int]:
    primes: list[int] = []
    candidate = 2
    while len(primes) < count:
        if all(candidate % p for p in primes):
            primes.append(candidate)
        candidate += 1
    return primes
