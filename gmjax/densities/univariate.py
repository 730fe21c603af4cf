"""The distribution function, quantiles and moments of one-dimensional Gaussian mixtures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._numerics import linalg as la


class UnivariateMixture(NamedTuple):
    """The density Σₖ wₖ N(x; mₖ, σₖ²). The weights sum to one, and `stds` holds the σₖ."""

    weights: Float[Array, " k"]
    means: Float[Array, " k"]
    stds: Float[Array, " k"]

    def cdf(self, x: Float[Array, " n"], side: Array | int = 1) -> Float[Array, " n"]:
        """F(x) = Σₖ wₖ Φ((x − mₖ) / σₖ) or, where `side` is −1, the upper tail 1 − F(x)."""
        x = jnp.clip(x, -1e20, 1e20)
        z = (x[None] - self.means[:, None]) / jnp.maximum(self.stds, 1e-15)[:, None]
        return la.total(self.weights[:, None] * ndtr(z * jnp.atleast_1d(side)[None]))

    def quantile(self, p: Float[Array, " n"]) -> Float[Array, " n"]:
        """The x for which F(x) = p.

        Its derivative is that of the exact root, by implicit differentiation. With the density f
        and the mixture's parameters θ,

            dx = (dp − ∂F/∂θ dθ) / f(x)
        """
        is_interior = (p > 0) & (p < 1)
        # Above the median the upper tail is solved for, where a small probability keeps its digits.
        side = jnp.where(p > 0.5, -1, 1).astype(p.dtype)
        tail = jnp.where(is_interior, jnp.where(p > 0.5, 1 - p, p), 0.5)
        constant, constant_tail = lax.stop_gradient((self, tail))
        root = _invert_cdf(constant, constant_tail, side)

        _, density = jax.jvp(constant.cdf, (root,), (jnp.ones_like(root),))
        density = lax.stop_gradient(density)
        residual = side * (self.cdf(root, side) - tail)
        # This step is zero in value, and carries the derivative.
        root = root - (residual - lax.stop_gradient(residual)) / jnp.maximum(density, 1e-15)
        return jnp.where(is_interior, root, ndtri(lax.stop_gradient(p)))

    def moments(self, order: int) -> Float[Array, " order"]:
        """E[x], …, E[x^order], from the recurrence for each component's raw moments.

        Mₙ₊₁ = m Mₙ + n σ² Mₙ₋₁, with M₀ = 1 and M₁ = m.
        """
        raw = [jnp.ones_like(self.means), self.means]
        for n in range(1, order):
            raw.append(self.means * raw[-1] + n * self.stds**2 * raw[-2])
        return jnp.sum(jnp.stack(raw[1:]) * self.weights[None], 1)


class _QuantileSearch(NamedTuple):
    """The iterates x, and the brackets [low, high] that hold the roots."""

    low: Float[Array, " n"]
    high: Float[Array, " n"]
    x: Float[Array, " n"]
    converged: Bool[Array, " n"]
    num_steps: Int[Array, ""]


def _invert_cdf(
    mixture: UnivariateMixture, tail: Float[Array, " n"], side: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The x for which `mixture.cdf(x, side)` is `tail`, by Newton's method with bisection."""
    info = jnp.finfo(tail.dtype)
    min_std = jnp.min(mixture.stds)

    def residual_at(x: Array) -> Array:
        return side * (mixture.cdf(x, side) - tail)

    def step(search: _QuantileSearch) -> _QuantileSearch:
        x = search.x
        residual, slope = jax.jvp(residual_at, (x,), (1 + 0 * x,))
        low = jnp.where(residual >= 0, search.low, x)
        high = jnp.where(residual >= 0, x, search.high)
        newton_step = residual / jnp.maximum(slope, info.tiny)
        newton_x = x - newton_step
        magnitude = jnp.abs(x) + min_std
        is_step_tiny = jnp.abs(newton_step) <= 4 * info.eps * magnitude
        is_bracket_tiny = ~(high - low > 2 * info.eps * magnitude)
        # Every eighth step bisects, which bounds the work whatever Newton's steps do.
        accepts_newton = (newton_x > low) & (newton_x < high) & (search.num_steps % 8 < 7)
        next_x = jnp.where(accepts_newton | is_step_tiny, newton_x, (low + high) / 2)
        return _QuantileSearch(
            low=low,
            high=high,
            x=jnp.where(search.converged, x, next_x),
            converged=search.converged | is_step_tiny | is_bracket_tiny,
            num_steps=search.num_steps + 1,
        )

    def is_running(search: _QuantileSearch) -> Array:
        return ~jnp.all(search.converged) & (search.num_steps < 8 * info.nmant)

    # The mixture's quantile lies between the least and the greatest of its components' quantiles.
    quantiles = mixture.means[:, None] + mixture.stds[:, None] * (side * ndtri(tail))[None]
    start = _QuantileSearch(
        low=quantiles.min(0),
        high=quantiles.max(0),
        x=la.total(mixture.weights[:, None] * quantiles),
        converged=jnp.zeros(tail.shape, bool),
        num_steps=jnp.int32(0),
    )
    return loops.while_loop(is_running, step, start).x
