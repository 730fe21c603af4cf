"""A small semidefinite program: minimise −tr(A D) + Σᵢ tr(D Hᵢ)² / 4 over 0 ≼ D ≼ I.

The squares are dualised with one multiplier tᵢ each, and the constraints get the barrier
−μ log|D| − μ log|I − D|. For given t, the best D is then a function of the eigenvalues of
M = Σᵢ tᵢ Hᵢ − A. What is left is a concave, self-concordant problem in t, on which damped Newton
steps need no line search. μ shrinks whenever they have caught up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg.eigen import eigh
from .._xla import loops

_MAX_ITERATIONS = 100


class _Newton(NamedTuple):
    step: Float[Array, " m"]
    decrement: Float[Array, ""]
    shares: Float[Array, " d"]
    axes: Float[Array, "d d"]


def _newton(a: Array, h: Array, t: Array, mu: Array) -> _Newton:
    """The Newton step from t, and the eigenvalues of D that it predicts."""
    values, axes = eigh(jnp.einsum("i,iab->ab", t, h) - a)
    # The smaller of D and 1 − D, in a form that does not cancel.
    small = 2 * mu / (2 * mu + jnp.abs(values) + jnp.sqrt(values**2 + 4 * mu**2))
    shares, rest = jnp.where(values > 0, small, 1 - small), jnp.where(values > 0, 1 - small, small)
    both, neither = jnp.outer(shares, shares), jnp.outer(rest, rest)
    give = both * neither / (mu * (both + neither))  # −∂D/∂M, entry by entry, along `axes`
    turned = jnp.einsum("aj,iab,bk->ijk", axes, h, axes)
    gradient = jnp.einsum("ijj,j->i", turned, shares) - 2 * t
    curvature = jnp.einsum("ijk,jk,ljk->il", turned, give, turned)
    # With dependent Hᵢ, rounding in the large first term could swamp the exact 2 I.
    ridge = 2 + 8 * float(jnp.finfo(t.dtype).eps) * jnp.trace(curvature)
    step = jnp.linalg.solve(curvature + ridge * jnp.eye(len(t), dtype=t.dtype), gradient)
    shares = shares - jnp.diagonal(give) * jnp.einsum("i,ijj->j", step, turned)
    return _Newton(step, jnp.sqrt(jnp.abs(lax.stop_gradient(gradient @ step / mu))), shares, axes)


def solve_box_sdp(
    a: Float[Array, "d d"], h: Float[Array, "m d d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The eigenvalues of the best D, smallest first, and its eigenvectors.

    A is positive semi-definite, and the entries of A and H are at most about 1. Where the
    objective leaves D open, D is 1. The result is feasible even if the steps run out.
    """
    tie_break = 5e-3 if a.dtype == jnp.float32 else 1e-5
    scale = jnp.trace(a) + tie_break * jnp.sum(h**2) + 1e-12
    a, h = a / scale + tie_break * jnp.eye(len(a), dtype=a.dtype), h / jnp.sqrt(scale)
    last_mu = jnp.asarray(2e-3 * tie_break, a.dtype)
    fixed = lax.stop_gradient((a, h))

    def advance(carry: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        t, mu, _, iteration = carry
        step, decrement, _, _ = _newton(*fixed, t, mu)
        done = (mu <= last_mu) & (decrement < 10 * tie_break)
        mu = jnp.where(decrement < 1, jnp.maximum(0.2 * mu, last_mu), mu)
        return t + step / (1 + decrement), mu, done, iteration + 1

    with jax.default_matmul_precision("highest"):
        start = jnp.zeros(len(h), a.dtype), jnp.ones((), a.dtype), jnp.zeros((), bool), 0
        t, mu, _, _ = loops.while_loop(lambda c: ~c[2] & (c[3] < _MAX_ITERATIONS), advance, start)
        # At the solution, the derivative of a Newton step is the solution's derivative.
        step = _newton(a, h, t, mu).step
        _, _, shares, axes = _newton(a, h, t + (step - lax.stop_gradient(step)), mu)
    # The barrier keeps an axis that needs no split just short of 1.
    return jnp.where(shares > 0.995, 1, jnp.maximum(shares, 0))[::-1], axes[:, ::-1]
