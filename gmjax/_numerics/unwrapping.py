"""How many whole turns to add to the angles of a residual from a Gaussian.

An angle is known only up to a multiple of 2π. Wrapping its residual into [−π, π] is wrong if the
Gaussian is wide: a turn rate that is 0.1 above its mean has moved a heading by 4 radians in 40
steps. So each angle is wrapped about its conditional mean, given the other coordinates and the
angles before it. The angle with the least conditional variance goes first. In satellite navigation
this is called integer bootstrapping.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import loops
from . import linalg as la
from .factors import triangularize

_WIDE = 1.5
"""The standard deviation above which a wrapped normal density is taken from its Fourier series."""

_TURNS = np.arange(-5, 6)
"""The whole turns, about the likeliest, among which one is drawn."""


class AngleConditionals(NamedTuple):
    """The conditional densities of a Gaussian's a angles, in the order in which they are unwrapped.

    Attributes:
        selectors: For each, the unit vector of its coordinate.
        regressions: For each, the row that maps a residual to the angle's conditional residual.
        stds: The conditional standard deviations.
    """

    selectors: Float[Array, "a d *b"]
    regressions: Float[Array, "a d *b"]
    stds: Float[Array, "a *b"]

    @staticmethod
    def of(factor: Float[Array, "d k *b"], angles: tuple[int, ...]) -> "AngleConditionals":
        """Return those of N(0, A Aᵀ), for the `factor` A. There must be an angle."""
        d = len(factor)
        n = d - len(angles)
        order = np.r_[np.setdiff1d(np.arange(d), angles), angles]
        # With the angles last, the Cholesky factor's last block is theirs given the others.
        lower = triangularize(lax.stop_gradient(factor)[order])
        covariance = la.gram(lower[n:, n:])
        permutation = la.append_axes(jnp.asarray(np.eye(d)[order], factor.dtype), factor.ndim)
        units = permutation[n:]
        rows = jnp.broadcast_to(units, (len(angles), d, *factor.shape[2:]))
        if n:
            whitener = la.inverse_lower(la.without_zero_pivots(lower[:n, :n]))
            rows = rows - la.matmul(lower[n:, :n], la.matmul(whitener, permutation[:n]))

        def condition_on_next(carry: tuple, _: None) -> tuple[tuple, AngleConditionals]:
            rows, covariance, is_done = carry
            first = jnp.argmin(jnp.where(is_done, jnp.inf, la.diagonal(covariance)), 0)
            is_next = la.append_axes(jnp.arange(len(angles)), is_done.ndim) == first[None]

            def pick(x: Array) -> Array:
                return la.total(jnp.where(is_next[:, None], x, 0))

            row = pick(rows)
            column = pick(covariance)
            variance = la.total(jnp.where(is_next, column, 0))
            gains = column / jnp.where(variance > 0, variance, jnp.inf)[None]
            rows = rows - gains[:, None] * row[None]
            covariance = covariance - gains[:, None] * column[None]
            conditional = AngleConditionals(pick(units), row, la.safe_sqrt(variance))
            return (rows, covariance, is_done | is_next), conditional

        start = rows, covariance, jnp.zeros(covariance.shape[1:], bool)
        return loops.scan(condition_on_next, start, length=len(angles), unroll=la.SMALL)[1]

    def unwrap(
        self, residuals: Float[Array, "d *b"], uniforms: Float[Array, "a *b"] | None = None
    ) -> tuple[Float[Array, "d *b"], Float[Array, "*b"]]:
        """Return the residuals with the likeliest turns added or, given `uniforms`, random ones.

        The second result turns the Gaussian's log density at the likeliest residuals into that of
        the wrapped Gaussian, which is the sum over all turns.
        """

        def unwrap_one(residuals: Array, row: tuple) -> tuple[Array, Array]:
            (selector, regression, std), uniform = row
            std = la.append_axes(std, residuals.ndim - 1)
            regression = la.append_axes(regression, residuals.ndim)
            error = la.total(regression * lax.stop_gradient(residuals))
            turns = -jnp.floor(error / math.tau + 0.5)
            error = error + math.tau * turns
            if uniform is not None:
                turns = turns + _random_turns(error, std, uniform)
            shift = math.tau * turns[None] * la.append_axes(selector, residuals.ndim)
            return residuals + shift, _log_wrapped_ratio(error, std)

        residuals, log_ratios = loops.scan(unwrap_one, residuals, (self, uniforms), unroll=la.SMALL)
        return residuals, la.total(log_ratios)


def _log_wrapped_ratio(error: Array, std: Array) -> Array:
    """Return the log of the wrapped normal density over N(e; 0, σ²), for an error e in [−π, π].

        Σₖ N(e + 2π k; 0, σ²) ≈ (1 + 2 exp(−σ² / 2) cos e) / 2π

    Below `_WIDE`, the term k = 0 stands for the sum.
    """
    wide = jnp.maximum(std, _WIDE)
    log_wrapped = jnp.log1p(2 * jnp.exp(-(wide**2) / 2) * jnp.cos(error)) - math.log(math.tau)
    log_normal = -((error / wide) ** 2) / 2 - jnp.log(wide) - math.log(math.tau) / 2
    return jnp.where(std > _WIDE, log_wrapped - log_normal, 0)


def _random_turns(error: Array, std: Array, uniform: Array) -> Array:
    """Return a number k of turns, drawn with probability ∝ N(e + 2π k; 0, σ²).

    For σ beyond a turn, only every so many turns are tried, which keeps the mean and variance.
    """
    stride = jnp.maximum(jnp.round(std / math.tau), 1)
    turns = la.append_axes(jnp.asarray(_TURNS, error.dtype), error.ndim + 1) * stride[None]
    excess = (error[None] + math.tau * turns) ** 2 - error[None] ** 2
    weights = jnp.exp(-excess / (2 * jnp.maximum(std, 1e-3)[None] ** 2))
    cumulative = jnp.cumsum(weights, 0)
    index = jnp.sum(cumulative < uniform[None] * cumulative[-1:], 0, dtype=error.dtype)
    return (index + int(_TURNS[0])) * stride
