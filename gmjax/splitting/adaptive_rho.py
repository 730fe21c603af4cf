"""The paper's choices of rho, which minimise the error of the predicted mean (its Theorem 1).

With N children of covariance Δ, that error is about

    Ψ(Δ) = tr((P − Δ) Jᵀ J) / N + Σᵢ tr(Δ Hᵢ)² / 4,

the variance of sampling plus the squared bias of linearising. Here J and Hᵢ are taken in each
parent's whitened coordinates, where P is the identity.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import linalg as la
from .._solvers.box_sdp import solve_box_sdp
from ..binding.derivatives import linearize
from ..reduction.merge import collapse
from .rho import AbstractRho, SplitTask
from .split import Narrowing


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
