"""A small semidefinite program: minimise −tr(A D) + Σᵢ tr(D Hᵢ)² / 4 over 0 ≼ D ≼ I.

The squares are dualised with one multiplier tᵢ each, and the constraints get the barrier
−μ log|D| − μ log|I − D|. For given t, the best D is then a function of the eigenvalues of
M = Σᵢ tᵢ Hᵢ − A. What is left is a concave, self-concordant problem in t, on which damped Newton
steps need no line search. μ shrinks whenever they have caught up.

The paper's choices of rho, which minimise the error of the predicted mean (its Theorem 1).

With N children of covariance Δ, that error is about

    Ψ(Δ) = tr((P − Δ) Jᵀ J) / N + Σᵢ tr(Δ Hᵢ)² / 4,

the variance of sampling plus the squared bias of linearising. Here J and Hᵢ are taken in each
parent's whitened coordinates, where P is the identity.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax import loops
from .._jax.jaxprs import linearize
from .._numerics import linalg as la
from .._numerics.linalg import eigh
from .moment_matching import collapse
from .rho import AbstractRho, SplitTask
from .split import Narrowing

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


class AdaptiveRho(AbstractRho):
    """Equation 47: the Δ = rho · P that minimises Ψ, for each component.

    rho = min(1, 2 tr(P Jᵀ J) / (N Σᵢ tr(P Hᵢ)²)), and 1 where the function does not bend. Noise
    that is not additive counts through its gains ∂f/∂v, as further outputs; so rho reacts to a
    noise level that depends on the state even when the noise has mean zero.
    """

    def narrowing(self, task: SplitTask) -> Narrowing:
        slopes, hessians = _derivatives(task)
        variance = 2 * jnp.sum(slopes**2, (0, 1)) / task.num_children
        bias = jnp.sum(jnp.trace(hessians, axis1=1, axis2=2) ** 2, 0)
        splits = variance < bias
        return task.evenly(jnp.where(splits, variance / jnp.where(splits, bias, 1), 1))


class DirectionalRho(AbstractRho):
    """Equation 45: the Δ between 0 and P that minimises Ψ, of any shape.

    Children are narrow where the function bends and keep their width elsewhere. Each component
    costs some tens of eigendecompositions, so this is far slower than the other choices. A split
    that spans fewer axes than the state has takes those that Δ narrows most.
    """

    def narrowing(self, task: SplitTask) -> Narrowing:
        slopes, hessians = _derivatives(task)
        gains = la.gram(la.transpose(slopes)) / task.num_children
        rho, axes = jax.vmap(solve_box_sdp, -1, -1)(gains, hessians)
        return Narrowing(rho[: task.num_axes], axes[:, : task.num_axes])


def _derivatives(task: SplitTask) -> tuple[Float[Array, "m d k"], Float[Array, "m d d k"]]:
    """Each output's whitened slope and Hessian, scaled alike, and 0 where they are not finite."""
    fn, parents = task.fn, task.parents
    noise = collapse(fn.noise)

    def noise_gains(x: Array) -> Array:
        means = jnp.broadcast_to(noise.means, (noise.dimension, x.shape[-1]))
        push = linearize(lambda v: fn.apply(x, v), means)[1]
        return jax.vmap(push, 1)(
            jnp.broadcast_to(noise.factors, (len(means), *means.shape))
        ).reshape(-1, x.shape[-1])

    def along_axes(g: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: jax.vmap(linearize(g, x)[1], 1, 1)(parents.factors)

    def both(g: Callable[[Array], Array]) -> tuple[Array, Array]:
        return along_axes(g)(parents.means), along_axes(along_axes(g))(parents.means)

    slopes, hessians = both(lambda x: fn(x) if fn.additive else fn.apply(x, noise.means))
    if not fn.additive:
        gains, (rates, bends) = noise_gains(parents.means), both(noise_gains)
        # A gain that changes sign within one standard deviation, like that of x · v, gives the
        # noise level a kink. This is the second difference of |gain| across it.
        rate = la.safe_sqrt(la.total(rates**2, 1))
        kink = jnp.where(gains < 0, -2, 2) * jnp.maximum(rate - jnp.abs(gains), 0)
        unit = rates / jnp.where(rate > 0, rate, 1)[:, None]
        bends = bends + kink[:, None, None] * unit[:, :, None] * unit[:, None]
        slopes, hessians = jnp.concatenate([slopes, rates]), jnp.concatenate([hessians, bends])
    slopes, hessians = (jnp.where(jnp.isfinite(x), x, 0) for x in (slopes, hessians))
    # Ψ's minimiser does not depend on this scale, and squares can then not overflow or underflow.
    scale = jax.lax.stop_gradient(jnp.abs(slopes).max((0, 1)) + jnp.abs(hessians).max((0, 1, 2)))
    scale = jnp.where(scale > 0, scale, 1)
    return slopes / scale[None, None], hessians / scale[None, None, None]
