"""Statistical linear regression: the interface of every rule, and the first-order Taylor rule.

For x ~ N(m, P), a rule approximates the moments of f(x), and with them the best affine
approximation f(x) ≈ A x + b + e, whose linearisation error e ~ N(0, Ω) is independent of x:

    μ = E[f(x)],   S = Cov(f(x)),   C = Cov(x, f(x))
    A = Cᵀ P⁻¹,    b = μ − A m,     Ω = S − A P Aᵀ

The Gaussian filters are the Kalman filter on (A, b, Ω), and differ only in their rule (Särkkä and
Svensson, *Bayesian Filtering and Smoothing*). `Linearization` holds the three in square-root form.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._jax import checks
from .._jax.jaxprs import linearize
from .._jax.loops import varying_like
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import cholesky, square_root, triangularize
from ..densities.components import DiagonalGaussian
from ..densities.spaces.space import Space
from ..models.bound_function import AbstractBoundFunction, BoundFunction, LocalFunction


class Linearization(NamedTuple):
    """The statistical linear regression f(x) ≈ A x + b + e, in whitened, square-root form.

    With P = L Lᵀ, x = m + L ξ and independent standard normal ξ and η,

        f(m + L ξ) ≈ mean + slope · ξ + residual · η

    The moments are C = L slopeᵀ and S = slope slopeᵀ + residual residualᵀ. P is never inverted, so
    it may be singular, and Ω is positive semi-definite by construction.

    Attributes:
        mean: μ = A m + b.
        slope: A L.
        residual: A square root of the covariance Ω of the linearisation error e:
            Ω = residual residualᵀ. It has any number of columns, and none if Ω = 0.
    """

    mean: Float[Array, "m *b"]
    slope: Float[Array, "m n *b"]
    residual: Float[Array, "m e *b"]


class AbstractRule(eqx.Module):
    """A way to approximate the moments of a function of a Gaussian. A new rule defines `moments`.

    The moments give the statistical linear regression that the Gaussian filters use: see `fit`.
    """

    def __check_init__(self) -> None:
        checks.check_overrides(self, AbstractRule, ["moments"], "_linearize")

    def moments(
        self,
        fn: Callable[[Array], Array],
        mean: Float[Array, " n"],
        covariance: Float[Array, "n n"],
    ) -> tuple[Float[Array, " m"], Float[Array, "m m"], Float[Array, "n m"]]:
        """Return the mean and covariance of fn(x), and Cov(x, fn(x)), for x ~ N(mean, covariance).

        Additive noise is added afterwards, and any other is a part of x. Angles come unwrapped.
        """
        factor = cholesky(covariance[..., None])
        bound = _without_noise(BoundFunction, fn, mean.dtype)
        output_mean, slope, residual = self._linearize(bound, mean[:, None], factor)
        output_covariance = la.gram(la.concatenate([slope, residual], 1))
        cross_covariance = la.matmul(factor, la.transpose(slope))
        return output_mean[:, 0], output_covariance[..., 0], cross_covariance[..., 0]

    def fit(
        self, fn: Callable, means: Float[Array, "n *b"], factors: Float[Array, "n n *#b"]
    ) -> Linearization:
        """Return the statistical linear regression of `fn` under each of many Gaussians N(m, L Lᵀ).

        The batch axes come last, in the argument and the result of `fn` as well. The result has the
        fields `mean`, `slope` and `residual`. For independent standard normal ξ and η,

            fn(m + L ξ) ≈ mean + slope · ξ + residual · η

        In terms of the usual fn(x) ≈ A x + b + e, with e ~ N(0, Ω),

            mean = A m + b,   slope = A L,   residual residualᵀ = Ω
        """
        means = jnp.asarray(means)
        factors = jnp.asarray(factors)
        if not isinstance(fn, AbstractBoundFunction):
            state_angles = getattr(fn, "state_angles", ())
            angles = getattr(fn, "angles", ())
            fn = _without_noise(_BatchedFunction, fn, means.dtype, state_angles, angles)
        return self._linearize(fn, means, factors)

    def is_valid(self, dimension: int) -> Bool[Array, ""] | bool:
        """Return whether the rule's parameters make sense in this many dimensions."""
        return True

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        """Linearise under each Gaussian. The library's rules override this, and not `moments`."""
        if isinstance(fn, LocalFunction):
            raise TypeError(
                f"`rule` is {type(self).__name__}, and a rule of your own does not support "
                "manifolds. Use gm.Linearized, gm.Unscented, gm.Cubature or gm.GaussHermite."
            )

        def linearize_one(mean: Array, factor: Array) -> Linearization:
            return _regression_from_moments(self, fn, mean, factor)

        batch = jnp.broadcast_shapes(means.shape[1:], factors.shape[2:])
        linearize_all: Callable = linearize_one
        for _ in batch:
            linearize_all = jax.vmap(linearize_all, -1, -1)
        means = jnp.broadcast_to(means, means.shape[:1] + batch)
        factors = jnp.broadcast_to(factors, factors.shape[:2] + batch)
        return linearize_all(means, factors)

    def _linearize_posterior(
        self,
        fn: AbstractBoundFunction,
        means: Array,
        factors: Array,
        noise_means: Array,
        noise_factors: Array,
    ) -> Linearization | None:
        """Linearise about the posterior given `fn.measurement`; None if the rule does not.

        The result's angles are unwrapped, so the innovation must not be wrapped again.
        """
        return None

    def _in_subspace(self, rank: int, dimension: int) -> "AbstractRule":
        """Return the rule for `rank` of the dimensions. It is valid if this one is for all."""
        return self

    @property
    def _is_taylor(self) -> bool:
        """Whether A is the Jacobian at the mean."""
        return False

    def _num_points(self, dimension: int) -> int:
        """Return a lower bound on the function evaluations of `_linearize`, for each component."""
        return 1


class Linearized(AbstractRule):
    """First-order Taylor linearisation at each component's mean. This makes the EKF.

        A = ∂f/∂x at m,   b = f(m) − A m,   Ω = 0

    The Jacobian A comes from automatic differentiation.
    """

    @property
    def _is_taylor(self) -> bool:
        return True

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        if factors.shape[1] == 0:
            # Point masses have no slope, so the function needs no derivative.
            mean = fn(means)
            no_columns = mean[:, None][:, :0]
            return Linearization(mean, slope=no_columns, residual=no_columns)
        # A L is one Jacobian-vector product for each column of L. A itself is never formed.
        mean, jvp = linearize(fn, means)
        columns = jnp.broadcast_to(factors, factors.shape[:2] + means.shape[1:])
        slope = jax.vmap(jvp, 1, 1)(varying_like(columns, means))
        return Linearization(mean, slope, residual=slope[:, :0])


def _regression_from_moments(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    mean: Float[Array, " n"],
    factor: Float[Array, "n n"],
) -> Linearization:
    """Return the linearisation that follows from the moments μ, S and C of a user's rule.

    With a triangular T for which T Tᵀ = L Lᵀ = P,

        slope = Cᵀ P⁻¹ L = (T⁻¹ C)ᵀ (T⁻¹ L)
        Ω = S − slope slopeᵀ
    """
    at_mean = jax.lax.stop_gradient(fn(mean))

    def unwrapped(x: Array) -> Array:
        return at_mean + wrap(fn(x) - at_mean, fn.angles) if fn.angles else fn(x)

    with jax.default_matmul_precision("highest"):
        moments = rule.moments(unwrapped, mean, la.gram(factor))
    output_mean, covariance, cross_covariance = [jnp.asarray(x, mean.dtype) for x in moments]
    (n,) = mean.shape
    (m,) = at_mean.shape
    name = f"{type(rule).__name__}.moments(...)"
    checks.shape(output_mean, (m,), f"{name}[0]")
    checks.shape(covariance, (m, m), f"{name}[1]")
    checks.shape(cross_covariance, (n, m), f"{name}[2]")

    lower = la.without_zero_pivots(triangularize(factor))
    whitened_cross = la.solve_lower(lower, cross_covariance)
    slope = la.matmul(la.transpose(whitened_cross), la.solve_lower(lower, factor))
    omega = covariance - la.gram(slope)
    # An output that the regression explains up to rounding has no linearisation error.
    eps = float(jnp.finfo(mean.dtype).eps)
    is_nonlinear = la.diagonal(omega) > 64 * eps * la.diagonal(covariance)
    omega = jnp.where((is_nonlinear[:, None] & is_nonlinear[None]) | jnp.isnan(omega), omega, 0)
    return Linearization(output_mean, slope, residual=square_root(omega))


class _BatchedFunction(BoundFunction):
    """A function that handles the batch axes itself."""

    def __call__(self, points: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
        return self.fn(points)


def _without_noise(
    cls: type[BoundFunction],
    fn: Callable,
    dtype: DTypeLike,
    state_angles: tuple[int, ...] = (),
    angles: tuple[int, ...] = (),
) -> BoundFunction:
    """Return a plain function as a bound one that has no noise and no input."""
    zero = jnp.zeros(1, dtype)
    return cls(
        fn=fn,
        stored_noise=DiagonalGaussian.of(zero, zero),
        additive=True,
        state_space=Space(tuple(state_angles)),
        space=Space(tuple(angles)),
        valid=jnp.array(True),
        u=None,
        fixed_linearization=False,
    )
