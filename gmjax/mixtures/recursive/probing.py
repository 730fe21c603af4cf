"""Where to evaluate a function around a standard normal's mean, to see how it bends.

Differences see kinks and steps, which derivatives miss, and need no derivative of the model.

The Gaussians that a recursive split measures, reduced to the coordinates that bend.

A closer look at a function than the stencil's, at points scattered over each Gaussian.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax import loops
from ..._numerics import linalg as la
from ..._numerics.factors import take, triangularize
from ...densities.components import Components
from ...linearization.subspace import Projection
from ...models.bound_function import AbstractBoundFunction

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


class Descendants(NamedTuple):
    """Of a root N(m, L Lᵀ), the Gaussian with mean m + L · offset and factor L · shrink."""

    roots: Int[Array, " k"]
    log_shares: Float[Array, " k"]
    offsets: Float[Array, "r k"]
    shrinks: Float[Array, "r r k"]


class Sites(NamedTuple):
    """For z = means + factors · ζ, the output is g(z) + shifts + tilts · ζ, plus independent terms.

    What all the sites share has a last axis of length one.

    Attributes:
        rests: The factor of what the states that enter linearly add.
        noise: The factor of what the noise adds, other than through ζ.
        noisy: How ζ is made from a noise that is not additive.
    """

    means: Float[Array, "r k"]
    factors: Float[Array, "r r k"]
    linear_means: Float[Array, "m #k"]
    linear_slopes: Float[Array, "m r k"] | None
    linear_residuals: Float[Array, "m e #k"]
    noise: Float[Array, "m q #k"]
    noisy: Float[Array, "r q #k"] | None

    @staticmethod
    def of(
        roots: Components, frame: Projection | None, noise: Components | None, d: int
    ) -> "Sites":
        """Without an additive `noise`, the roots hold theirs beneath the d states."""
        means, factors, linear_slopes = roots.means, roots.factors, None
        linear_means, linear_residuals = (
            jnp.zeros((1, 1), roots.dtype),
            jnp.zeros((1, len(means), 1), roots.dtype),
        )
        basis = la.identity_like(factors)
        if frame is not None:
            means, factors, basis, linear_means, linear_slopes, linear_residuals = frame
        if noise is None:
            return Sites(
                means,
                factors,
                linear_means,
                linear_slopes,
                linear_residuals[:, :d],
                linear_residuals[:, d:],
                basis[:, d:],
            )
        if frame is None:
            linear_residuals = linear_residuals[:, :0]
        elif len(linear_residuals) < linear_residuals.shape[1]:
            linear_residuals = triangularize(linear_residuals)
        return Sites(
            means,
            factors,
            linear_means + noise.means,
            linear_slopes,
            linear_residuals,
            noise.factors,
            None,
        )

    def take(self, slots: Int[Array, " k"]) -> "Sites":
        return jax.tree.map(lambda x: x if x.shape[-1] == 1 else take(x, slots), self)

    def narrowed(self, leaves: Descendants) -> "Sites":
        own = self.take(leaves.roots)
        own = own._replace(
            means=own.means + la.matvec(own.factors, leaves.offsets),
            factors=la.matmul(own.factors, leaves.shrinks),
        )
        if own.linear_slopes is None:
            return own
        return own._replace(
            linear_means=own.linear_means + la.matvec(own.linear_slopes, leaves.offsets),
            linear_slopes=la.matmul(own.linear_slopes, leaves.shrinks),
        )


MOST = 2048
"""The points that one Gaussian can get."""

CHUNK = 16
"""They are taken so many at a time, which keeps the memory small."""


@functools.cache
def scattered(n: int) -> Float[np.ndarray, "chunks n points"]:
    """Mirrored pairs from Sobol's sequence, so that any number of chunks is spread evenly."""
    from scipy.stats import norm, qmc

    # The shift moves the first points off the cube's corner and centre.
    cube = (qmc.Sobol(n, scramble=False).random(MOST) + np.sqrt(np.arange(n) + 2.1)) % 1
    # Only half of the space is filled, or a point and another's mirror image could coincide.
    cube[:, 0] /= 2
    points = norm.ppf(cube) * (1.3 if n <= 3 else 1)
    points = points[np.linalg.norm(points, axis=1) < 3 + n**0.5][: MOST // 2]
    return np.stack([points, -points], 1).reshape(-1, CHUNK, n).transpose(0, 2, 1)


def chunks_for(points: Array | int, log_weights: Float[Array, " k"]) -> Int[Array, ""]:
    """How many each Gaussian takes, if the heaviest is to have its share of these points."""
    return jnp.round(points / CHUNK * jnp.exp(jnp.fmin(jnp.max(log_weights), 0))).astype(jnp.int32)


class Look(NamedTuple):
    """Each output's largest distance from the line, and the slopes of a line through the points."""

    misses: Float[Array, "m k"]
    slopes: Float[Array, "m n k"]


def look_closer(
    fn: AbstractBoundFunction,
    sites: Sites,
    bias: Float[Array, "m k"],
    slopes: Float[Array, "m n k"],
    chunks: Int[Array, ""],
) -> Look:
    """`bias` and `slopes` are the stencil's line. It costs nothing if `chunks` is 0."""
    table = jnp.asarray(scattered(len(sites.means)), slopes.dtype)

    def add(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        worst, moments, squares = carry
        points = lax.dynamic_index_in_dim(table, index, keepdims=False)[:, :, None]
        found = fn.deviations(sites.means, la.matmul(sites.factors, points))[1]
        misses = found - bias[:, None] - la.matmul(slopes, points)
        misses = jnp.where(jnp.isfinite(misses), misses, 0)
        high, low = jnp.maximum(worst, jnp.max(misses, 1)), jnp.minimum(worst, jnp.min(misses, 1))
        moments = moments + la.matmul(misses, la.transpose(points))
        return jnp.where(high > -low, high, low), moments, squares + jnp.mean(points**2) * CHUNK

    start = jnp.zeros_like(bias), jnp.zeros_like(slopes), jnp.full((), 1e-9, slopes.dtype)
    worst, moments, squares = loops.fori_loop(jnp.int32(0), chunks, add, start)
    return Look(worst, slopes + moments / squares)
