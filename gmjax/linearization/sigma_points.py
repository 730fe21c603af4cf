"""Rules that evaluate the function at chosen points, and need no derivative."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax import checks
from .._numerics import linalg as la
from ..densities.quadrature import Points, gauss_hermite
from ..models.bound_function import AbstractBoundFunction
from .rule import AbstractRule, Linearization, Linearized


def _fit_pairs(
    fn: AbstractBoundFunction,
    means: Array,
    factors: Array,
    radius: Array | float,
    excess: Array | float,
) -> Linearization:
    """The fit from the points m ± radius · Lⱼ, and the mean.

    With bⱼ the mean deviation of pair j and r the radius, the textbook sums give the residual
    covariance B (I + excess · 1 1ᵀ / r²) Bᵀ / r². Its square root is taken in closed form, so a
    negative centre weight needs no downdate.
    """
    n = means.shape[0]
    if n > la.SMALL and fn.additive and fn.is_affine(n):
        return Linearized()._linearize(fn, means, factors)
    middle, deviations = fn.deviations(means, radius * la.concatenate([factors, -factors], 1))
    ahead, behind = deviations[:, :n], deviations[:, n:]
    bends = (ahead + behind) / 2
    # Under a vague prior, mere rounding at the far points could pass for more noise than R.
    is_rounding = jnp.abs(bends) < 4 * float(jnp.finfo(bends.dtype).eps) * (
        jnp.abs(ahead) + jnp.abs(middle)[:, None] / 4
    )
    bends = bends - lax.stop_gradient(jnp.where(is_rounding, bends, 0))
    bend = la.total(bends, 1)
    stretch = la.safe_sqrt(jnp.asarray(1 + n * excess / radius**2, means.dtype)) - 1
    residual = (bends + stretch / n * bend[:, None]) / radius
    return Linearization(middle + bend / radius**2, (ahead - behind) / (2 * radius), residual)


class Unscented(AbstractRule):
    """The scaled unscented transform, with 2n + 1 points for n dimensions. This makes the UKF.

    n counts the state, and the noise if it is not additive. The covariance is positive
    semi-definite for every function only if alpha² · kappa + beta · n ≥ 0, so that is required.

    Args:
        alpha: The points lie alpha · √(n + kappa) standard deviations out. So that rounding
            does not pass for curvature, they come no closer than 0.2 in float32, or 0.0005 in
            float64; the results hardly depend on the distance there.
        beta: The centre's extra weight in the covariance; 2 suits Gaussians.
        kappa: See `alpha`.
    """

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    kappa: Float[Array, ""]
    parameter_kinds = dict.fromkeys(("alpha", "beta", "kappa"), "positive")

    def __init__(self, alpha: ArrayLike = 1.0, beta: ArrayLike = 2.0, kappa: ArrayLike = 0.0):
        self.alpha = checks.parameter(alpha, "alpha", low=0)
        self.beta = checks.parameter(beta, "beta")
        self.kappa = checks.parameter(kappa, "kappa")

    def is_valid(self, dimension: int) -> Bool[Array, ""]:
        spread = self.alpha**2 * (dimension + self.kappa)
        return (spread > 0) & (self.alpha**2 * self.kappa + self.beta * dimension >= 0)

    def _in_subspace(self, rank: int, dimension: int) -> AbstractRule:
        # A negative kappa was meant for all the dimensions, so its points keep their distance.
        kappa = jnp.where(self.is_valid(rank), self.kappa, self.kappa + dimension - rank)
        return checks.altered(self, kappa=kappa)

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        alpha, beta, kappa = (
            jnp.asarray(x, means.dtype) for x in (self.alpha, self.beta, self.kappa)
        )
        n, closest = len(means), 5e-4 if means.dtype == jnp.float64 else 0.2
        square = alpha**2 * (n + kappa)
        radius = jnp.sqrt(jnp.maximum(square, closest**2))
        # Points that were moved out would add to the covariance; the centre's weight takes it back.
        excess = beta - alpha**2 + jnp.minimum(square - closest**2, 0) / n
        return _fit_pairs(fn, means, factors, radius, excess)


class Cubature(AbstractRule):
    """The third-degree spherical-radial rule: 2n equal points, √n standard deviations out."""

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        return _fit_pairs(fn, means, factors, len(means) ** 0.5, -1.0)


class AbstractPointRule(AbstractRule):
    """A rule given by positively weighted points with mean 0 and covariance I."""

    @abc.abstractmethod
    def nodes(self, dimension: int) -> Points: ...

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        weights, points = (jnp.asarray(x, means.dtype) for x in self.nodes(len(means)))
        weights, points = (
            la.append_axes(weights[None], factors.ndim),
            la.append_axes(points, factors.ndim),
        )
        middle, deviations = fn.deviations(means, la.matmul(factors, points))
        bias = la.total(weights * deviations, 1)
        deviations = deviations - bias[:, None]
        slope = la.matmul(weights * deviations, la.transpose(points))
        return Linearization(
            middle + bias, slope, jnp.sqrt(weights) * (deviations - la.matmul(slope, points))
        )


class GaussHermite(AbstractPointRule):
    """The Gauss-Hermite product rule, with orderⁿ points for n dimensions.

    Args:
        order: Points per dimension. Polynomials up to degree 2 · order − 1 are integrated exactly.
        max_points: More points than this are refused, before any memory is taken.
    """

    order: int = eqx.field(static=True)
    max_points: int = eqx.field(static=True)

    def __init__(self, order: int = 3, max_points: int = 100_000):
        self.order = checks.count(order, "order", least=2)
        self.max_points = checks.count(max_points, "max_points")

    def _num_points(self, dimension: int) -> int:
        if self.order**dimension > self.max_points:
            raise ValueError(
                f"GaussHermite of order {self.order} in {dimension} dimensions takes "
                f"{self.order**dimension:,} points, more than `max_points` = {self.max_points:,}. "
                "Raise `max_points`, or use gm.Cubature()."
            )
        return self.order**dimension

    def nodes(self, dimension: int) -> Points:
        self._num_points(dimension)
        return gauss_hermite(self.order, dimension)
