"""Where to evaluate a function around a standard normal's mean, to see how it bends.

Differences see kinks and steps, which derivatives miss, and need no derivative of the model.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_FAR = 4.0
"""The outer points, which see odd functions and the tails, in standard deviations."""

_COMPLETE = 8
"""Up to this many dimensions the whole Hessian is found, and above it two products with it."""


class Stencil(NamedTuple):
    """Points, and rows that turn the outputs' deviations from the centre's into coefficients.

    The rows are, in order: the bias of the mean; n slopes; n × `columns` for a matrix B whose
    B Bᵀ is the variance that the Hessian adds, by direction; and groups of n for the variance
    that each axis adds beyond that. The last 2n points are the far ones.
    """

    points: Float[np.ndarray, "n p"]
    rows: Float[np.ndarray, "coefficients p"]
    columns: int


@functools.cache
def stencil(n: int) -> Stencil:
    near, bias, slopes, diagonal, products = (_complete if n <= _COMPLETE else _sketched)(n)
    count, far = near.shape[1], np.eye(n)

    def odd(rows: np.ndarray, outer: np.ndarray | float = 0.0, sign: int = -1) -> np.ndarray:
        outer = np.broadcast_to(outer, (len(rows), n))
        return np.hstack([rows, sign * rows, outer, sign * outer]) / 2

    def even(rows: np.ndarray, outer: np.ndarray | float = 0.0) -> np.ndarray:
        return odd(rows, outer, 1)

    # What the parabola misses at the far points, as multiples of normalised Hermite polynomials.
    rows = [
        even(bias[None]),
        odd(slopes),
        even(products.reshape(-1, count)) / math.sqrt(2),
        odd(-_FAR * slopes, far) * math.sqrt(6) / (_FAR**3 - 3 * _FAR),
        even(-(_FAR**2) / 2 * diagonal, far) * math.sqrt(24) / (_FAR**4 - 3 * _FAR**2),
    ]
    if n > _COMPLETE:
        rows.append(even(diagonal) / math.sqrt(2))
    points = np.hstack([near, -near, _FAR * far, -_FAR * far])
    return Stencil(points, np.vstack(rows), products.shape[1])


def _complete(n: int) -> tuple[np.ndarray, ...]:
    """The edges of a regular simplex: as many directions as the Hessian has entries."""
    corners = np.linalg.cholesky(np.eye(n) + 1).T
    corners = np.hstack([np.zeros((n, 1)), corners])
    edges = np.array([a - b for a, b in itertools.combinations(corners.T, 2)]).T
    near = edges * math.sqrt((n + 2) / 2)
    squares = np.einsum("ip,jp->pij", near, near).reshape(-1, n * n) / 2
    hessian = np.linalg.pinv(squares).reshape(n, n, -1)
    diagonal = np.einsum("iip->ip", hessian)
    return near, diagonal.sum(0) / 2, np.linalg.pinv(near.T), diagonal, hessian


def probes(n: int) -> Float[np.ndarray, "n 2"]:
    """Two unit vectors of unrelated signs."""
    phases = np.outer(np.arange(1, n + 1) ** 2, [math.sqrt(2), math.sqrt(3)]) % 1
    return np.where(phases < 0.5, 1, -1) / math.sqrt(n)


def _sketched(n: int) -> tuple[np.ndarray, ...]:
    """The axes, two probes, and the sum of each axis with each probe."""
    sums = (np.eye(n)[:, :, None] + probes(n)[:, None]).reshape(n, -1)
    near = math.sqrt(3) * np.hstack([np.eye(n), probes(n), sums])
    at_axes, at_probes, at_sums = np.split(np.eye(near.shape[1]), [n, n + 2])
    products = (at_sums.reshape(n, 2, -1) - at_axes[:, None] - at_probes[None]) / 3
    diagonal = 2 / 3 * at_axes
    return near, diagonal.sum(0) / 2, at_axes / math.sqrt(3), diagonal, products * math.sqrt(n / 2)
