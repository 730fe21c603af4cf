"""The points at which a function is evaluated to measure its nonlinearity across a Gaussian.

`regression_points` are always used, and `probe_scattered` adds many more on demand. Unlike
derivatives they see kinks and steps, and they need no derivative of the model. Both act on
`ProjectedComponents`: Gaussians reduced to the coordinates that enter the function nonlinearly.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax import loops
from ..._jax.fusion import max_ignoring_nan
from ..._numerics import linalg as la
from ..._numerics.factors import take, triangularize
from ...densities.components import Components
from ...densities.quadrature import Points, low_discrepancy_points, normal_quantile
from ...densities.spaces.space import Space
from ...linearization.subspace import Projection
from ...models.bound_function import AbstractBoundFunction

_FAR = 4.0
"""How far out the tails are probed, in standard deviations. A split reaches about as far."""

_FAR_WEIGHT = 1e-3
"""The weight of each such point: about the probability beyond 3 standard deviations."""


@functools.cache
def regression_points(n: int) -> Points:
    """Return the weights and points of a regression under a standard normal in n dimensions.

    The first 2n + 4 points are drawn at random, and the last 2n lie far out on the axes. Together
    they have mean 0 and covariance I. They have no symmetry and no common spacing, either of which
    would hide some ripple altogether. Of many draws, the one is kept that best measures the
    linearisation errors of some products, cubes and ripples, for which they are known.
    """
    rng = np.random.default_rng(0)
    count = 2 * n + 4
    far_weights = np.full(2 * n, min(_FAR_WEIGHT, 0.01 / n))
    weights = np.concatenate([np.full(count, (1 - far_weights.sum()) / count), far_weights])

    def draw() -> np.ndarray:
        far = _FAR * np.hstack([np.eye(n), -np.eye(n)]) * rng.uniform(0.95, 1.05, 2 * n)
        far_sum = far @ far_weights
        near_mean = -far_sum / (1 - far_weights.sum())
        near_covariance = np.eye(n) - far * far_weights @ far.T + np.outer(far_sum, near_mean)
        normal = rng.normal(size=(count, n))
        orthonormal, _ = np.linalg.qr(normal - normal.mean(0))
        near = np.linalg.cholesky(near_covariance / weights[0]) @ orthonormal.T
        return np.hstack([near + near_mean[:, None], far])

    a, b = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in rng.normal(size=(2, 64, n)))
    frequencies = rng.uniform(2, 20, (64, 1))
    phases = rng.uniform(0, np.pi, (64, 1))
    exact = np.concatenate([1 + np.sum(a * b, 1) ** 2, np.full(64, 6), np.full(64, 0.5)])

    def misfit(points: np.ndarray) -> float:
        along = a @ points
        values = np.vstack([along * (b @ points), along**3, np.sin(frequencies * along + phases)])
        basis, error_weights = regression_basis(weights, points)
        residuals = values - values * weights @ basis.T @ basis
        return np.mean(np.log(residuals**2 @ error_weights / exact) ** 4)

    return weights, min((draw() for _ in range(128 if n <= la.SMALL else 8)), key=misfit)


def regression_basis(
    weights: Float[np.ndarray, " p"], points: Float[np.ndarray, "n p"]
) -> tuple[Float[np.ndarray, "n+1 p"], Float[np.ndarray, " p"]]:
    """Return the orthonormal regressors 1 and ζ, and the weights of the squared residuals.

    The fit absorbs a part of the error, its mean leverage, which those weights put back.
    """
    basis = np.vstack([np.ones(len(weights)), points])
    leverage = weights**2 @ np.sum(basis**2, 0)
    return basis, weights / (1 - leverage)


class Descendants(NamedTuple):
    """Components relative to their roots w N(m, L Lᵀ).

    Each has the log weight log w + log_fraction, the mean m + L · offset and the factor L · shrink.
    """

    roots: Int[Array, " k"]
    log_fractions: Float[Array, " k"]
    offsets: Float[Array, "r k"]
    shrinks: Float[Array, "r r k"]

    @staticmethod
    def unsplit(
        roots: Int[Array, " k"], log_fractions: Float[Array, " k"], r: int
    ) -> "Descendants":
        """Return the roots themselves."""
        offsets = jnp.zeros((r, len(roots)), log_fractions.dtype)
        shrinks = jnp.eye(r, dtype=offsets.dtype)[..., None] + offsets[None]
        return Descendants(roots, log_fractions, offsets, shrinks)

    def packed(self) -> Float[Array, "fields k"]:
        """Return one array, which takes one kernel to copy or gather where the fields take four."""
        heads = jnp.stack([self.roots.astype(self.offsets.dtype), self.log_fractions])
        return jnp.concatenate([heads, self.offsets, self.shrinks.reshape(-1, len(self.roots))])

    @staticmethod
    def unpacked(table: Float[Array, "fields k"]) -> "Descendants":
        """The inverse of `packed`, which has 2 + r + r² rows."""
        r = math.isqrt(len(table) - 2)
        shrinks = table[2 + r :].reshape(r, r, -1)
        return Descendants(table[0].astype(jnp.int32), table[1], table[2 : 2 + r], shrinks)


class ProjectedComponents(NamedTuple):
    """Components in the coordinates z = means + factors · ζ that enter the function nonlinearly.

    With standard normal ζ, the output is g(z) + linear_means + linear_slopes · ζ, plus independent
    terms. What all the components have in common has a last axis of length one.

    Attributes:
        linear_residuals: The factor of what the states that enter linearly add.
        noise: The factor of what the noise adds, other than through ζ.
        noise_basis: How ζ depends on a noise that is not additive.
        anchors: If the function is curved, the means themselves. `means` are then in their charts.
    """

    means: Float[Array, "r k"]
    factors: Float[Array, "r r k"]
    linear_means: Float[Array, "m #k"]
    linear_slopes: Float[Array, "m r k"] | None
    linear_residuals: Float[Array, "m e #k"]
    noise: Float[Array, "m q #k"]
    noise_basis: Float[Array, "r q #k"] | None
    anchors: Float[Array, "n k"] | None

    @staticmethod
    def of(
        fn: AbstractBoundFunction,
        roots: Components,
        projection: Projection | None,
        noise: Components | None,
        d: int,
    ) -> "ProjectedComponents":
        """Project the roots. With no additive `noise`, they hold theirs beneath the d states."""
        anchors = roots.means if fn.is_curved else None
        means = roots.space.center(roots.means)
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
                anchors,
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
            anchors,
        )

    def take(self, slots: Int[Array, " k"]) -> "ProjectedComponents":
        return jax.tree.map(lambda x: x if x.shape[-1] == 1 else take(x, slots), self)

    def local(self, fn: AbstractBoundFunction) -> AbstractBoundFunction:
        """Return the function in the coordinates of `means`."""
        return fn if self.anchors is None else fn.around(self.anchors)

    def with_linear_part(self, slopes: Float[Array, "m r k"]) -> Float[Array, "m r k"]:
        """Return the slopes of the whole function along ζ, given those of g."""
        return slopes if self.linear_slopes is None else slopes + self.linear_slopes

    def noise_factor(self, slopes: Float[Array, "m r k"]) -> Float[Array, "m q #k"]:
        """Return the factor of all that the noise adds, given the slopes of g."""
        if self.noise_basis is None:
            return self.noise
        return self.noise + la.matmul(self.with_linear_part(slopes), self.noise_basis)

    def narrowed(self, descendants: Descendants, space: Space) -> "ProjectedComponents":
        """Return these descendants of the roots, which lie in `space`."""
        taken = self.take(descendants.roots)
        offsets = la.matvec(taken.factors, descendants.offsets)
        factors = la.matmul(taken.factors, descendants.shrinks)
        if taken.anchors is not None:
            anchors, factors = space.unwrapped.moved(taken.anchors, offsets, factors)
            return taken._replace(means=space.center(anchors), factors=factors, anchors=anchors)
        taken = taken._replace(means=taken.means + offsets, factors=factors)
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
    """Return mirrored pairs of quasi-random points. Any number of chunks covers evenly."""
    cube = low_discrepancy_points(MAX_POINTS, n)
    # Only half of the space is filled, or a point and another's mirror image could coincide.
    cube[:, 0] /= 2
    points = normal_quantile(cube) * (1.3 if n <= 3 else 1)
    points = points[np.linalg.norm(points, axis=1) < 3 + n**0.5][: MAX_POINTS // 2]
    return np.stack([points, -points], 1).reshape(-1, CHUNK, n).transpose(0, 2, 1)


def chunks_for(points: Array | int, log_weights: Float[Array, " k"]) -> Int[Array, ""]:
    """Return the chunks per Gaussian that give the heaviest its weight's fraction of `points`."""
    return jnp.round(points / CHUNK * jnp.exp(jnp.fmin(jnp.max(log_weights), 0))).astype(jnp.int32)


class ScatteredResiduals(NamedTuple):
    """Each output's largest absolute error, and the slopes of a regression on the points."""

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
        worst = jnp.maximum(worst, max_ignoring_nan(la.transpose(jnp.abs(residuals))))
        moments = moments + la.matmul(residuals, la.transpose(points))
        return worst, moments, squares + jnp.mean(points**2) * CHUNK

    start = jnp.zeros_like(bias), jnp.zeros_like(slopes), jnp.full((), 1e-9, slopes.dtype)
    worst, moments, squares = loops.fori_loop(jnp.int32(0), chunks, add, start)
    return ScatteredResiduals(worst, slopes + moments / squares)
