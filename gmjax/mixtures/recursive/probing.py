"""The points at which a function is evaluated to measure its nonlinearity across a Gaussian.

`stencil` gives finite differences around the mean. Unlike derivatives they see kinks and steps,
and they need no derivative of the model. `probe_scattered` adds quasi-random points. Both act on
`ProjectedComponents`: Gaussians reduced to the coordinates that enter the function nonlinearly.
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
from ..rho import probe_vectors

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
    """Return the finite-difference stencil for a standard normal in n dimensions."""
    near, bias, slopes, diagonal, products = (_complete if n <= _COMPLETE else _sketched)(n)
    count = near.shape[1]
    far = np.eye(n)

    def odd(rows: np.ndarray, outer: np.ndarray | float = 0.0, sign: int = -1) -> np.ndarray:
        outer = np.broadcast_to(outer, (len(rows), n))
        return np.hstack([rows, sign * rows, outer, sign * outer]) / 2

    def even(rows: np.ndarray, outer: np.ndarray | float = 0.0) -> np.ndarray:
        return odd(rows, outer, 1)

    # The last two are the quadratic model's residuals at the far points, as multiples of
    # normalised Hermite polynomials.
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
    """Probe the edges of a regular simplex: as many directions as the Hessian has entries."""
    corners = np.linalg.cholesky(np.eye(n) + 1).T
    corners = np.hstack([np.zeros((n, 1)), corners])
    edges = np.array([a - b for a, b in itertools.combinations(corners.T, 2)]).T
    near = edges * math.sqrt((n + 2) / 2)
    squares = np.einsum("ip,jp->pij", near, near).reshape(-1, n * n) / 2
    hessian = np.linalg.pinv(squares).reshape(n, n, -1)
    diagonal = np.einsum("iip->ip", hessian)
    return near, diagonal.sum(0) / 2, np.linalg.pinv(near.T), diagonal, hessian


def _sketched(n: int) -> tuple[np.ndarray, ...]:
    """Probe the axes, two probe vectors, and the sum of each axis with each probe vector."""
    sums = (np.eye(n)[:, :, None] + probe_vectors(n)[:, None]).reshape(n, -1)
    near = math.sqrt(3) * np.hstack([np.eye(n), probe_vectors(n), sums])
    at_axes, at_probes, at_sums = np.split(np.eye(near.shape[1]), [n, n + 2])
    products = (at_sums.reshape(n, 2, -1) - at_axes[:, None] - at_probes[None]) / 3
    diagonal = 2 / 3 * at_axes
    return near, diagonal.sum(0) / 2, at_axes / math.sqrt(3), diagonal, products * math.sqrt(n / 2)


class Descendants(NamedTuple):
    """Components relative to their roots w N(m, L Lᵀ).

    Each has the log weight log w + log_share, the mean m + L · offset and the factor L · shrink.
    """

    roots: Int[Array, " k"]
    log_fractions: Float[Array, " k"]
    offsets: Float[Array, "r k"]
    shrinks: Float[Array, "r r k"]


class ProjectedComponents(NamedTuple):
    """Components in the coordinates z = means + factors · ζ that enter the function nonlinearly.

    With standard normal ζ, the output is g(z) + linear_means + linear_slopes · ζ, plus independent
    terms. What all the components have in common has a last axis of length one.

    Attributes:
        linear_residuals: The factor of what the states that enter linearly add.
        noise: The factor of what the noise adds, other than through ζ.
        noise_basis: How ζ depends on a noise that is not additive.
    """

    means: Float[Array, "r k"]
    factors: Float[Array, "r r k"]
    linear_means: Float[Array, "m #k"]
    linear_slopes: Float[Array, "m r k"] | None
    linear_residuals: Float[Array, "m e #k"]
    noise: Float[Array, "m q #k"]
    noise_basis: Float[Array, "r q #k"] | None

    @staticmethod
    def of(
        roots: Components, projection: Projection | None, noise: Components | None, d: int
    ) -> "ProjectedComponents":
        """Project the roots. With no additive `noise`, they hold theirs beneath the d states."""
        means = roots.means
        factors = roots.factors
        linear_means = jnp.zeros((1, 1), roots.dtype)
        linear_slopes = None
        linear_residuals = jnp.zeros((1, len(means), 1), roots.dtype)
        basis = la.identity_like(factors)
        if projection is not None:
            means, factors, basis, linear_means, linear_slopes, linear_residuals = projection
        if noise is None:
            return ProjectedComponents(
                means,
                factors,
                linear_means,
                linear_slopes,
                linear_residuals[:, :d],
                linear_residuals[:, d:],
                basis[:, d:],
            )
        if projection is None:
            linear_residuals = linear_residuals[:, :0]
        elif len(linear_residuals) < linear_residuals.shape[1]:
            linear_residuals = triangularize(linear_residuals)
        return ProjectedComponents(
            means,
            factors,
            linear_means + noise.means,
            linear_slopes,
            linear_residuals,
            noise.factors,
            None,
        )

    def take(self, slots: Int[Array, " k"]) -> "ProjectedComponents":
        return jax.tree.map(lambda x: x if x.shape[-1] == 1 else take(x, slots), self)

    def narrowed(self, descendants: Descendants) -> "ProjectedComponents":
        """Return these descendants of the roots, in the same coordinates."""
        taken = self.take(descendants.roots)
        taken = taken._replace(
            means=taken.means + la.matvec(taken.factors, descendants.offsets),
            factors=la.matmul(taken.factors, descendants.shrinks),
        )
        if taken.linear_slopes is None:
            return taken
        return taken._replace(
            linear_means=taken.linear_means + la.matvec(taken.linear_slopes, descendants.offsets),
            linear_slopes=la.matmul(taken.linear_slopes, descendants.shrinks),
        )


MAX_POINTS = 2048
"""The most scattered points for one Gaussian."""

CHUNK = 16
"""They are evaluated so many at a time, which keeps the memory small."""


@functools.cache
def scattered(n: int) -> Float[np.ndarray, "chunks n points"]:
    """Return mirrored pairs of normal Sobol points, so that any number of chunks covers evenly."""
    from scipy.stats import norm, qmc

    # The shift moves the first points off the cube's corner and centre.
    cube = (qmc.Sobol(n, scramble=False).random(MAX_POINTS) + np.sqrt(np.arange(n) + 2.1)) % 1
    # Only half of the space is filled, or a point and another's mirror image could coincide.
    cube[:, 0] /= 2
    points = norm.ppf(cube) * (1.3 if n <= 3 else 1)
    points = points[np.linalg.norm(points, axis=1) < 3 + n**0.5][: MAX_POINTS // 2]
    return np.stack([points, -points], 1).reshape(-1, CHUNK, n).transpose(0, 2, 1)


def chunks_for(points: Array | int, log_weights: Float[Array, " k"]) -> Int[Array, ""]:
    """Return the chunks per Gaussian that give the heaviest its weight's fraction of `points`."""
    return jnp.round(points / CHUNK * jnp.exp(jnp.fmin(jnp.max(log_weights), 0))).astype(jnp.int32)


class ScatteredResiduals(NamedTuple):
    """Each output's largest linearisation error, and the slopes of a regression on the points."""

    residuals: Float[Array, "m k"]
    slopes: Float[Array, "m n k"]


def probe_scattered(
    fn: AbstractBoundFunction,
    projected: ProjectedComponents,
    bias: Float[Array, "m k"],
    slopes: Float[Array, "m n k"],
    chunks: Int[Array, ""],
) -> ScatteredResiduals:
    """Evaluate the error of the linearisation `bias` + `slopes` · ζ at scattered points ζ.

    It costs nothing if `chunks` is 0.
    """
    table = jnp.asarray(scattered(len(projected.means)), slopes.dtype)

    def add(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        worst, moments, squares = carry
        points = lax.dynamic_index_in_dim(table, index, keepdims=False)[:, :, None]
        outputs = fn.deviations(projected.means, la.matmul(projected.factors, points))[1]
        residuals = outputs - bias[:, None] - la.matmul(slopes, points)
        residuals = jnp.where(jnp.isfinite(residuals), residuals, 0)
        high = jnp.maximum(worst, jnp.max(residuals, 1))
        low = jnp.minimum(worst, jnp.min(residuals, 1))
        moments = moments + la.matmul(residuals, la.transpose(points))
        return jnp.where(high > -low, high, low), moments, squares + jnp.mean(points**2) * CHUNK

    start = jnp.zeros_like(bias), jnp.zeros_like(slopes), jnp.full((), 1e-9, slopes.dtype)
    worst, moments, squares = loops.fori_loop(jnp.int32(0), chunks, add, start)
    return ScatteredResiduals(worst, slopes + moments / squares)
