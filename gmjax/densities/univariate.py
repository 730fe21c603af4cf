"""The distribution function, quantiles and moments of Gaussian mixtures on the line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from .._jax import loops
from .._numerics import linalg as la


class UnivariateMixture(NamedTuple):
    """A one-dimensional Gaussian mixture. The weights sum to one."""

    weights: Float[Array, " k"]
    means: Float[Array, " k"]
    widths: Float[Array, " k"]

    def _scores(self, x: Float[Array, " n"]) -> Float[Array, "k n"]:
        return (x[None] - self.means[:, None]) / jnp.maximum(self.widths, 1e-15)[:, None]

    def cdf(self, x: Float[Array, " n"], side: Array | int = 1) -> Float[Array, " n"]:
        """The mass below x or, where `side` is −1, above it."""
        scores = self._scores(jnp.clip(x, -1e20, 1e20)) * jnp.atleast_1d(side)[None]
        return la.total(self.weights[:, None] * ndtr(scores))

    def quantile(self, p: Float[Array, " n"]) -> Float[Array, " n"]:
        """By Newton's method within a bracket, with the derivative of the exact root."""
        # Each half is solved from its own end, where small masses keep their digits.
        inside, side = (p > 0) & (p < 1), jnp.where(p > 0.5, -1, 1).astype(p.dtype)
        mass = jnp.where(inside, jnp.where(p > 0.5, 1 - p, p), 0.5)
        fixed, goal = lax.stop_gradient((self, mass))

        info, least = jnp.finfo(p.dtype), jnp.min(fixed.widths)

        def improve(carry: tuple) -> tuple:
            low, high, x, done, count = carry
            miss, slope = jax.jvp(lambda x: side * (fixed.cdf(x, side) - goal), (x,), (1 + 0 * x,))
            low, high = jnp.where(miss >= 0, low, x), jnp.where(miss >= 0, x, high)
            step = miss / jnp.maximum(slope, info.tiny)
            is_near = jnp.abs(step) <= 4 * info.eps * (jnp.abs(x) + least)
            # A halving now and then bounds the work, whatever Newton's steps do.
            is_safe = (x - step > low) & (x - step < high) & (count % 8 < 7)
            onward = jnp.where(is_safe | is_near, x - step, (low + high) / 2)
            is_closed = ~(high - low > 2 * info.eps * (jnp.abs(x) + least))
            return low, high, jnp.where(done, x, onward), done | is_near | is_closed, count + 1

        # The mixture's quantile lies among those of its components.
        own = fixed.means[:, None] + fixed.widths[:, None] * (side * ndtri(goal))[None]
        guess = la.total(fixed.weights[:, None] * own)
        start = own.min(0), own.max(0), guess, jnp.zeros(p.shape, bool), jnp.int32(0)
        root = loops.while_loop(lambda c: ~jnp.all(c[3]) & (c[4] < 8 * info.nmant), improve, start)[
            2
        ]
        density = lax.stop_gradient(jax.jvp(fixed.cdf, (root,), (jnp.ones_like(root),))[1])
        miss = side * (self.cdf(root, side) - mass)
        root = root - (miss - lax.stop_gradient(miss)) / jnp.maximum(density, 1e-15)
        return jnp.where(inside, root, ndtri(lax.stop_gradient(p)))

    def moments(self, order: int) -> Float[Array, " order"]:
        """E[x], …, E[x^order]."""
        rows = [jnp.ones_like(self.means), self.means]
        for n in range(1, order):
            rows.append(self.means * rows[-1] + n * self.widths**2 * rows[-2])
        return jnp.sum(jnp.stack(rows[1:]) * self.weights[None], 1)
