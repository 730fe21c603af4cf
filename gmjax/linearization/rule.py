"""The interface of every rule: a line fitted to a function under a Gaussian.

The first-order Taylor rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import checks
from .._jax.jaxprs import linearize
from .._jax.loops import varying_like
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import cholesky, square_root, triangularize
from ..densities.components import DiagonalGaussian
from ..models.bound_function import AbstractBoundFunction, BoundFunction


class Linearization(NamedTuple):
    """f(m + L ξ) ≈ mean + slope · ξ + residual · η, for independent standard normal ξ and η."""

    mean: Float[Array, "m *b"]
    slope: Float[Array, "m n *b"]
    residual: Float[Array, "m e *b"]


class _OnBatches(BoundFunction):
    def __call__(self, points: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
        return self.fn(points)


def _plain(like: Array, state_angles: tuple[int, ...] = (), angles: tuple[int, ...] = ()) -> tuple:
    """The other fields of a `StepFunction` that has no noise and no input."""
    zero = jnp.zeros(1, like.dtype)
    return (
        DiagonalGaussian.of(zero, zero, ()),
        True,
        state_angles,
        angles,
        jnp.array(True),
        None,
        False,
    )


class AbstractRule(eqx.Module):
    """How a Gaussian goes through a function. A new rule defines `moments`."""

    def __check_init__(self) -> None:
        checks.check_overrides(self, AbstractRule, ["moments"], "_linearize")

    def moments(
        self,
        fn: Callable[[Array], Array],
        mean: Float[Array, " n"],
        covariance: Float[Array, "n n"],
    ) -> tuple[Float[Array, " m"], Float[Array, "m m"], Float[Array, "n m"]]:
        """For x ~ N(mean, covariance): the mean and covariance of fn(x), and Cov(x, fn(x)).

        Additive noise is added afterwards, and any other is a part of x. Angles come unwrapped.
        """
        lower = cholesky(covariance[..., None])
        fit = self._linearize(BoundFunction(*_plain(mean), fn=fn), mean[:, None], lower)
        spread, cross = (
            la.gram(la.concatenate([*fit[1:]], 1)),
            la.matmul(lower, la.transpose(fit.slope)),
        )
        return fit.mean[:, 0], spread[..., 0], cross[..., 0]

    def fit(
        self, fn: Callable, means: Float[Array, "n *b"], factors: Float[Array, "n n *#b"]
    ) -> Linearization:
        """The same for many Gaussians N(m, L Lᵀ), with the batch axes last, in `fn` as well.

        It gives `mean`, `slope` and `residual`: fn(m + L ξ) ≈ mean + slope · ξ + residual · η.
        """
        means, factors = jnp.asarray(means), jnp.asarray(factors)
        if not isinstance(fn, AbstractBoundFunction):
            angles = (getattr(fn, name, ()) for name in ("state_angles", "angles"))
            fn = _OnBatches(*_plain(means, *angles), fn=fn)
        return self._linearize(fn, means, factors)

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        def of_one(mean: Array, factor: Array) -> Linearization:
            return _from_moments(self, fn, mean, factor)

        batch = jnp.broadcast_shapes(means.shape[1:], factors.shape[2:])
        fit: Callable = of_one
        for _ in batch:
            fit = jax.vmap(fit, -1, -1)
        means = jnp.broadcast_to(means, means.shape[:1] + batch)
        return fit(means, jnp.broadcast_to(factors, factors.shape[:2] + batch))

    def _linearize_posterior(
        self,
        fn: AbstractBoundFunction,
        means: Array,
        factors: Array,
        noise_means: Array,
        noise_factors: Array,
    ) -> Linearization | None:
        """The line for an update, if the rule fits one to `fn.sighting`; its angles unwrapped."""
        return None

    def _in_subspace(self, rank: int, dimension: int) -> "AbstractRule":
        """The rule for `rank` of the dimensions. It is valid if this one is for all of them."""
        return self

    @property
    def _is_taylor(self) -> bool:
        """Whether the line is the tangent at the mean."""
        return False

    def _num_points(self, dimension: int) -> int:
        """At least how many points `_fit` evaluates the function at, for each component."""
        return 1

    def is_valid(self, dimension: int) -> Bool[Array, ""] | bool:
        """Whether the rule's parameters make sense in this many dimensions."""
        return True


def _from_moments(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    mean: Float[Array, " n"],
    factor: Float[Array, "n n"],
) -> Linearization:
    middle = jax.lax.stop_gradient(fn(mean))

    def unwrapped(x: Array) -> Array:
        return middle + wrap(fn(x) - middle, fn.angles) if fn.angles else fn(x)

    with jax.default_matmul_precision("highest"):
        found = rule.moments(unwrapped, mean, la.gram(factor))
    centre, spread, cross = (jnp.asarray(x, mean.dtype) for x in found)
    (n,), (m,), name = mean.shape, middle.shape, f"{type(rule).__name__}.moments(...)"
    for i, (x, shape) in enumerate(((centre, (m,)), (spread, (m, m)), (cross, (n, m)))):
        checks.shape(x, shape, f"{name}[{i}]")
    lower = la.without_zero_pivots(triangularize(factor))
    slope = la.matmul(la.transpose(la.solve_lower(lower, cross)), la.solve_lower(lower, factor))
    left = spread - la.gram(slope)
    # What the line explains up to rounding is explained.
    bends = la.diagonal(left) > 64 * float(jnp.finfo(mean.dtype).eps) * la.diagonal(spread)
    left = jnp.where((bends[:, None] & bends[None]) | jnp.isnan(left), left, 0)
    return Linearization(centre, slope, square_root(left))


class Linearized(AbstractRule):
    """Linearise at each component's mean, by automatic differentiation. This makes the EKF."""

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
            # Points have no slope, so the function needs no derivative.
            mean = fn(means)
            return Linearization(mean, mean[:, None][:, :0], mean[:, None][:, :0])
        # The factor's columns go through the derivative directly; no Jacobian is formed.
        mean, push = linearize(fn, means)
        columns = jnp.broadcast_to(factors, factors.shape[:2] + means.shape[1:])
        slope = jax.vmap(push, 1, 1)(varying_like(columns, means))
        return Linearization(mean, slope, slope[:, :0])
