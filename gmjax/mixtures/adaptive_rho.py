"""The AGSF paper's choices of the children's covariance Δ, which minimise an error of the mean.

Split N(m, P) at random into N children of covariance Δ, and linearise f in each. By Theorem 1 of
Tsampourakis and Elvira, "A Gaussian Sum Filter for Unifying Gaussian and Particle Filters", the
mean squared error of the estimate of E[f(x)] is about

    Ψ(Δ) = tr((P − Δ) Jᵀ J) / N + Σᵢ tr(Δ Hᵢ)² / 4          (their equation 46)

This is the Monte Carlo variance plus the squared bias of linearisation. J is the Jacobian of f at
m, and Hᵢ the Hessian of output i. Both are taken in each parent's whitened coordinates, where P
is the identity.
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


class AdaptiveRho(AbstractRho):
    """The AGSF paper's adaptive rho: the best children's covariance of the form Δ = rho · P.

    For each component it minimises the mean squared error of the predicted mean:

        rho = min(1, 2 tr(P Jᵀ J) / (N Σᵢ tr(P Hᵢ)²))

    with N children, the Jacobian J, and the Hessian Hᵢ of output i (Tsampourakis and Elvira, "A
    Gaussian Sum Filter for Unifying Gaussian and Particle Filters", equation 47). It is 1 where
    the function is linear. Noise that is not additive counts through its gains ∂f/∂v, as further
    outputs; so rho reacts to a noise level that depends on the state even when the noise has mean
    zero.
    """

    def narrowing(self, task: SplitTask) -> Narrowing:
        jacobian, hessians = _whitened_derivatives(task)
        numerator = 2 * jnp.sum(jacobian**2, (0, 1)) / task.num_children
        denominator = jnp.sum(jnp.trace(hessians, axis1=1, axis2=2) ** 2, 0)
        is_split = numerator < denominator
        rho = jnp.where(is_split, numerator / jnp.where(is_split, denominator, 1), 1)
        return task.with_single_rho(rho)


class DirectionalRho(AbstractRho):
    """The best children's covariance Δ of any shape, from the AGSF paper's semidefinite program.

        minimise tr((P − Δ) Jᵀ J) / N + Σᵢ tr(Δ Hᵢ)² / 4   over 0 ≼ Δ ≼ P

    This is its equation 45, with the symbols of `AdaptiveRho`. Children are narrow where the
    function is nonlinear, and keep their variance elsewhere. Each component costs some tens of
    eigendecompositions, so this is far slower than the other choices. A split that spans fewer
    axes than the state has takes those that Δ narrows most.
    """

    def narrowing(self, task: SplitTask) -> Narrowing:
        jacobian, hessians = _whitened_derivatives(task)
        a = la.gram(la.transpose(jacobian)) / task.num_children  # Jᵀ J / N
        rho, axes = jax.vmap(solve_box_sdp, in_axes=-1, out_axes=-1)(a, hessians)
        return Narrowing(rho[: task.num_axes], axes[:, : task.num_axes])


def _whitened_derivatives(task: SplitTask) -> tuple[Float[Array, "m d k"], Float[Array, "m d d k"]]:
    """Return J and the Hᵢ of each parent, scaled alike, with 0 for entries that are not finite."""
    fn, parents = task.fn.localized(task.parents)
    noise = collapse(fn.noise)

    def at_mean_noise(x: Array) -> Array:
        return fn(x) if fn.additive else fn.apply(x, noise.means)

    def noise_gains(x: Array) -> Array:
        """Return the entries of ∂f/∂v times the noise's factor, as a vector for each x."""
        noise_means = jnp.broadcast_to(noise.means, (noise.dimension, x.shape[-1]))
        noise_factors = jnp.broadcast_to(noise.factors, (noise.dimension, *noise_means.shape))
        _, jvp = linearize(lambda v: fn.apply(x, v), noise_means)
        return jax.vmap(jvp, in_axes=1)(noise_factors).reshape(-1, x.shape[-1])

    def differentiate(g: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Return the derivative of g along the columns of each parent's factor."""
        return lambda x: jax.vmap(linearize(g, x)[1], in_axes=1, out_axes=1)(parents.factors)

    jacobian = differentiate(at_mean_noise)(parents.means)
    hessians = differentiate(differentiate(at_mean_noise))(parents.means)
    if not fn.additive:
        gains = noise_gains(parents.means)
        gain_jacobian = differentiate(noise_gains)(parents.means)
        gain_hessians = differentiate(differentiate(noise_gains))(parents.means)
        # A gain that changes sign within one standard deviation, like that of x · v, gives the
        # noise level a kink. This is the second difference of |gain| across it.
        slope = la.safe_sqrt(la.total(gain_jacobian**2, 1))
        kink = jnp.where(gains < 0, -2, 2) * jnp.maximum(slope - jnp.abs(gains), 0)
        normal = gain_jacobian / jnp.where(slope > 0, slope, 1)[:, None]
        gain_hessians = gain_hessians + kink[:, None, None] * normal[:, :, None] * normal[:, None]
        jacobian = jnp.concatenate([jacobian, gain_jacobian])
        hessians = jnp.concatenate([hessians, gain_hessians])
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    hessians = jnp.where(jnp.isfinite(hessians), hessians, 0)
    # Ψ's minimiser does not depend on this scale, and squares can then not overflow or underflow.
    scale = lax.stop_gradient(jnp.abs(jacobian).max((0, 1)) + jnp.abs(hessians).max((0, 1, 2)))
    scale = jnp.where(scale > 0, scale, 1)
    return jacobian / scale[None, None], hessians / scale[None, None, None]


def solve_box_sdp(
    a: Float[Array, "d d"], h: Float[Array, "m d d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Return the eigenvalues, smallest first, and the eigenvectors of the D that solves

        minimise −tr(A D) + Σᵢ tr(D Hᵢ)² / 4   over 0 ≼ D ≼ I

    A is positive semi-definite, and the entries of A and H are at most about 1. Where the
    objective leaves D open, D is 1. The result is feasible even if the iterations run out.

    This is a barrier method on the dual. Each square gets a multiplier tᵢ, and the constraints get
    the barrier −μ log|D| − μ log|I − D|, which gives

        maximise over t:   min_D [tr(M D) − μ log|D| − μ log|I − D|] − ‖t‖²,   M = Σᵢ tᵢ Hᵢ − A

    The inner minimiser is a function of the eigenvalues of M. The outer problem is concave and
    self-concordant, so damped Newton steps need no line search. μ shrinks whenever the Newton
    decrement is below 1.
    """
    tie_break = 5e-3 if a.dtype == jnp.float32 else 1e-5
    scale = jnp.trace(a) + tie_break * jnp.sum(h**2) + 1e-12
    a = a / scale + tie_break * jnp.eye(len(a), dtype=a.dtype)
    h = h / jnp.sqrt(scale)
    final_mu = jnp.asarray(2e-3 * tie_break, a.dtype)
    fixed_a, fixed_h = lax.stop_gradient((a, h))

    def unfinished(carry: tuple[Array, Array, Array, int]) -> Array:
        _, _, converged, iteration = carry
        return ~converged & (iteration < _MAX_ITERATIONS)

    def iterate(carry: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        t, mu, _, iteration = carry
        newton = _dual_newton_step(fixed_a, fixed_h, t, mu)
        converged = (mu <= final_mu) & (newton.decrement < 10 * tie_break)
        mu = jnp.where(newton.decrement < 1, jnp.maximum(0.2 * mu, final_mu), mu)
        return t + newton.step / (1 + newton.decrement), mu, converged, iteration + 1

    with jax.default_matmul_precision("highest"):
        start = (jnp.zeros(len(h), a.dtype), jnp.ones((), a.dtype), jnp.zeros((), bool), 0)
        t, mu, _, _ = loops.while_loop(unfinished, iterate, start)
        # At the solution, the derivative of a Newton step is the solution's derivative.
        step = _dual_newton_step(a, h, t, mu).step
        solution = _dual_newton_step(a, h, t + (step - lax.stop_gradient(step)), mu)
    # The barrier keeps an axis that needs no split just short of 1.
    eigenvalues = jnp.where(solution.eigenvalues > 0.995, 1, jnp.maximum(solution.eigenvalues, 0))
    return eigenvalues[::-1], solution.eigenvectors[:, ::-1]


class _DualNewtonStep(NamedTuple):
    """A Newton step in t, its Newton decrement, and the D that it predicts."""

    step: Float[Array, " m"]
    decrement: Float[Array, ""]
    eigenvalues: Float[Array, " d"]
    eigenvectors: Float[Array, "d d"]


def _dual_newton_step(a: Array, h: Array, t: Array, mu: Array) -> _DualNewtonStep:
    """Return the Newton step from t for the dual problem of `solve_box_sdp`.

    D has the eigenvectors of M, and for each eigenvalue λ of M the eigenvalue δ that solves

        λ = μ / δ − μ / (1 − δ)

    The dual's gradient is tr(D Hᵢ) − 2 tᵢ.
    """
    lambdas, eigenvectors = eigh(jnp.einsum("i,iab->ab", t, h) - a)
    # The smaller of δ and 1 − δ, in a form that does not cancel.
    smaller = 2 * mu / (2 * mu + jnp.abs(lambdas) + jnp.sqrt(lambdas**2 + 4 * mu**2))
    deltas = jnp.where(lambdas > 0, smaller, 1 - smaller)
    complements = jnp.where(lambdas > 0, 1 - smaller, smaller)

    # −∂D/∂M, entry by entry, in the basis of the eigenvectors.
    delta_products = jnp.outer(deltas, deltas)
    complement_products = jnp.outer(complements, complements)
    sensitivity = (
        delta_products * complement_products / (mu * (delta_products + complement_products))
    )
    rotated_h = jnp.einsum("aj,iab,bk->ijk", eigenvectors, h, eigenvectors)
    gradient = jnp.einsum("ijj,j->i", rotated_h, deltas) - 2 * t
    # The dual's Hessian is −(curvature + 2 I).
    curvature = jnp.einsum("ijk,jk,ljk->il", rotated_h, sensitivity, rotated_h)
    # With dependent Hᵢ, rounding in the large first term could swamp the exact 2 I.
    ridge = 2 + 8 * float(jnp.finfo(t.dtype).eps) * jnp.trace(curvature)
    step = jnp.linalg.solve(curvature + ridge * jnp.eye(len(t), dtype=t.dtype), gradient)

    decrement = jnp.sqrt(jnp.abs(lax.stop_gradient(gradient @ step / mu)))
    deltas = deltas - jnp.diagonal(sensitivity) * jnp.einsum("i,ijj->j", step, rotated_h)
    return _DualNewtonStep(step, decrement, deltas, eigenvectors)
