"""Sigma-point rules: the unscented transform, cubature and Gauss-Hermite quadrature.

They need no derivative. For x ~ N(m, L Lᵀ), each has unit sigma points ξᵢ, with weights Wᵢᵐ for the
mean and Wᵢᶜ for the covariances (Särkkä and Svensson, *Bayesian Filtering and Smoothing*):

    Yᵢ = f(m + L ξᵢ)
    μ = Σᵢ Wᵢᵐ Yᵢ
    S = Σᵢ Wᵢᶜ (Yᵢ − μ) (Yᵢ − μ)ᵀ
    C = Σᵢ Wᵢᶜ L ξᵢ (Yᵢ − μ)ᵀ

The code never forms S. It returns the same moments in square-root form, as a `Linearization`.
"""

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


class Unscented(AbstractRule):
    """The scaled unscented transform, with 2n + 1 sigma points in n dimensions. This makes the UKF.

    The sigma points are m and m ± √(n + λ) Lⱼ, for each column Lⱼ of the covariance's factor. The
    unscented weights are

        λ = α² (n + κ) − n
        W₀ᵐ = λ / (n + λ)                   the centre, in the mean
        W₀ᶜ = λ / (n + λ) + 1 − α² + β      the centre, in the covariance
        Wᵢ = 1 / (2 (n + λ))                each of the other 2n points, in both

    (Julier, "The scaled unscented transformation"; Wan and van der Merwe, "The unscented Kalman
    filter for nonlinear estimation".)

    n counts the state, and the noise if it is not additive. The covariance is positive
    semi-definite for every function only if α² κ + β n ≥ 0, so that is required.

    Args:
        alpha: α. The points lie α √(n + κ) standard deviations out. So that rounding does not pass
            for curvature, they come no closer than 0.2 in float32, or 0.0005 in float64; the
            results hardly depend on the distance there.
        beta: β, the centre's extra weight in the covariance; 2 suits Gaussians.
        kappa: κ; see `alpha`.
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
        """Return whether n + λ > 0 and α² κ + β n ≥ 0."""
        n_plus_lambda = self.alpha**2 * (dimension + self.kappa)
        return (n_plus_lambda > 0) & (self.alpha**2 * self.kappa + self.beta * dimension >= 0)

    def _in_subspace(self, rank: int, dimension: int) -> AbstractRule:
        # A negative κ was chosen for all the dimensions. Where it is invalid for fewer, n + κ is
        # kept, and with it the points' distance.
        kappa = jnp.where(self.is_valid(rank), self.kappa, self.kappa + dimension - rank)
        return checks.altered(self, kappa=kappa)

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        """The weights enter as r² = n + λ and c = W₀ᶜ − W₀ᵐ − 1 = β − α²: see `_symmetric_rule`."""
        n = len(means)
        alpha = jnp.asarray(self.alpha, means.dtype)
        beta = jnp.asarray(self.beta, means.dtype)
        kappa = jnp.asarray(self.kappa, means.dtype)
        n_plus_lambda = alpha**2 * (n + kappa)
        min_radius = 5e-4 if means.dtype == jnp.float64 else 0.2
        radius = jnp.sqrt(jnp.maximum(n_plus_lambda, min_radius**2))
        # Points that were moved out to `min_radius` would add to the covariance. The last term
        # takes that back, by keeping r² + n c = α² κ + β n.
        center_excess = beta - alpha**2 + jnp.minimum(n_plus_lambda - min_radius**2, 0) / n
        return _symmetric_rule(fn, means, factors, radius, center_excess)


class Cubature(AbstractRule):
    """The third-degree spherical-radial cubature rule. This makes the cubature Kalman filter (CKF).

    In n dimensions it has 2n sigma points, for the columns Lⱼ of the covariance's factor:

        m ± √n Lⱼ,   each with the weight 1 / (2n)

    It is the unscented transform with α = 1, β = 0 and κ = 0 (Arasaratnam and Haykin, "Cubature
    Kalman filters").
    """

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        # The centre has no weight, so c = W₀ᶜ − W₀ᵐ − 1 = −1.
        return _symmetric_rule(fn, means, factors, radius=len(means) ** 0.5, center_excess=-1.0)


def _symmetric_rule(
    fn: AbstractBoundFunction,
    means: Float[Array, "n *b"],
    factors: Float[Array, "n n *#b"],
    radius: Array | float,
    center_excess: Array | float,
) -> Linearization:
    """Return the linearisation from the sigma points m and m ± r Lⱼ, in square-root form.

    With r = `radius` and c = `center_excess`, the weights are

        Wᵢ = 1 / (2 r²),   W₀ᵐ = 1 − n / r²,   W₀ᶜ = W₀ᵐ + 1 + c

    Split the deviations of each pair of points into an odd and an even part, which are the j-th
    columns of the matrices D and E:

        dⱼ⁺ = f(m + r Lⱼ) − f(m),   Dⱼ = (dⱼ⁺ − dⱼ⁻) / 2
        dⱼ⁻ = f(m − r Lⱼ) − f(m),   Eⱼ = (dⱼ⁺ + dⱼ⁻) / 2

    Put Yᵢ = f(m) + dᵢ into the sums at the top of this file. The Wᵐ add up to 1 and the Wᶜ to
    2 + c, and d⁺ d⁺ᵀ + d⁻ d⁻ᵀ = 2 (Dⱼ Dⱼᵀ + Eⱼ Eⱼᵀ). With 1 for a vector of n ones,

        μ = f(m) + δ,   δ = Σᵢ Wᵢ dᵢ = E 1 / r²
        C = L Dᵀ / r
        S = Σᵢ Wᵢ dᵢ dᵢᵀ − 2 δ δᵀ + (2 + c) δ δᵀ = (D Dᵀ + E Eᵀ) / r² + c δ δᵀ

    So slope = D / r, and Ω = S − slope slopeᵀ = E (I + c 1 1ᵀ / r²) Eᵀ / r². The matrix in the
    middle is the square of I + s 1 1ᵀ / n, which gives

        residual = (E + s E 1 1ᵀ / n) / r,   s = √(1 + n c / r²) − 1

    A negative W₀ᶜ therefore needs no Cholesky downdate.
    """
    n = means.shape[0]
    if n > la.SMALL and fn.additive and fn.is_affine(n):
        # Every rule is exact for an affine function, and this one is the cheapest.
        return Linearized()._linearize(fn, means, factors)
    at_mean, deviations = fn.deviations(means, radius * la.concatenate([factors, -factors], 1))
    plus = deviations[:, :n]
    minus = deviations[:, n:]
    even = (plus + minus) / 2
    # Under a vague prior, mere rounding at the far points could pass for more noise than the
    # measurement noise R. Its value is removed, and its derivative kept.
    eps = float(jnp.finfo(even.dtype).eps)
    is_rounding = jnp.abs(even) < 4 * eps * (jnp.abs(plus) + jnp.abs(at_mean)[:, None] / 4)
    even = even - lax.stop_gradient(jnp.where(is_rounding, even, 0))
    even_sum = la.total(even, 1)
    s = la.safe_sqrt(jnp.asarray(1 + n * center_excess / radius**2, means.dtype)) - 1
    return Linearization(
        mean=at_mean + even_sum / radius**2,
        slope=(plus - minus) / (2 * radius),
        residual=(even + s / n * even_sum[:, None]) / radius,
    )


class AbstractPointRule(AbstractRule):
    """A sigma-point rule given by unit points ξᵢ with mean 0 and covariance I, and weights Wᵢ > 0.

    With Yᵢ = f(m + L ξᵢ), the statistical linear regression is weighted least squares on them:

        mean = Σᵢ Wᵢ Yᵢ
        slope = Σᵢ Wᵢ (Yᵢ − mean) ξᵢᵀ
        column i of residual = √Wᵢ (Yᵢ − mean − slope ξᵢ)
    """

    @abc.abstractmethod
    def nodes(self, dimension: int) -> Points:
        """Return the weights, of shape (p,), and the unit points, of shape (dimension, p)."""

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        node_weights, node_points = self.nodes(len(means))
        weights = la.append_axes(jnp.asarray(node_weights, means.dtype)[None], factors.ndim)
        points = la.append_axes(jnp.asarray(node_points, means.dtype), factors.ndim)
        at_mean, deviations = fn.deviations(means, la.matmul(factors, points))
        mean_deviation = la.total(weights * deviations, 1)
        centered = deviations - mean_deviation[:, None]
        slope = la.matmul(weights * centered, la.transpose(points))
        residual = jnp.sqrt(weights) * (centered - la.matmul(slope, points))
        return Linearization(at_mean + mean_deviation, slope, residual)


class GaussHermite(AbstractPointRule):
    """The Gauss-Hermite product rule, with pⁿ sigma points for the order p in n dimensions.

    In one dimension, the unit points are the roots of the probabilists' Hermite polynomial Heₚ:

        Heₚ(ξᵢ) = 0,   Wᵢ = p! / (p Heₚ₋₁(ξᵢ))²

    In n dimensions they form a grid, whose weights are the products of these. This makes the
    Gauss-Hermite Kalman filter (Ito and Xiong, "Gaussian filters for nonlinear filtering
    problems").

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
        num_points = self.order**dimension
        if num_points > self.max_points:
            raise ValueError(
                f"GaussHermite of order {self.order} in {dimension} dimensions takes "
                f"{num_points:,} points, more than `max_points` = {self.max_points:,}. "
                "Raise `max_points`, or use gm.Cubature()."
            )
        return num_points

    def nodes(self, dimension: int) -> Points:
        self._num_points(dimension)  # This raises if there are too many.
        return gauss_hermite(self.order, dimension)
