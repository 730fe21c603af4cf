"""One backward step of the Gaussian-sum smoother: expectation correction, with a quadrature.

Barber ("Expectation Correction for Smoothed Inference in Switching Linear Dynamical Systems", 2006)
pairs each smoothed component of xₜ with each predicted one, and weights the pair at the smoothed
component's mean. Here the smoothed component is first split into narrower children, so a predicted
component gets only the part of it that it could have produced. That split is a heuristic.

For the smoothed wₖ N(mₖ, Pₖ) with Pₖ = Lₖ Lₖᵀ, the predicted wᵢ N(mᵢ⁻, Pᵢ⁻), and a quadrature for
N(0, I) with weights ωⱼ and nodes ξⱼ:

    xⱼₖ = mₖ + √(1 − ρ) Lₖ ξⱼ                               the child N(xⱼₖ, ρ Pₖ)
    rᵢⱼₖ ∝ wᵢ N(xⱼₖ; mᵢ⁻, Pᵢ⁻) exp(−ρ tr((Pᵢ⁻)⁻¹ Pₖ) / 2)   responsibilities, with Σᵢ rᵢⱼₖ = 1
    wᵢₖ = wₖ Σⱼ ωⱼ rᵢⱼₖ                                     the weight of the pair (i, k)

The pair's Gaussian matches the moments of the children under the weights ωⱼ rᵢⱼₖ, and takes the
RTS step of component i. The step works on densities alone, and on no backward likelihood, so the
pairs can be merged like any other mixture.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import loops
from .._numerics import linalg as la
from .._numerics.factors import clamped_cholesky, take, triangularize
from .._numerics.weights import normalize_or_uniform, safe_log
from ..densities.components import Components
from ..densities.quadrature import Points, gauss_hermite, matched_points
from ..mixtures.merge import Merge
from ..mixtures.resampling import thin
from ..models.modes import join_modes, slot_modes
from .rts import BackwardKernel

_RHO = 0.1
"""ρ, the fraction of a smoothed component's covariance that each of its children keeps."""

_PAIRS_PER_SLOT = 8
"""How many pairs are merged for each slot. If more have weight, the lightest are thinned out."""


@functools.cache
def quadrature_children(dimension: int) -> Points:
    """Return the weights ωⱼ and the nodes ξⱼ by which a smoothed component is split."""
    if dimension <= 2:
        return gauss_hermite(5 if dimension == 1 else 3, dimension)
    return matched_points(2 * dimension + 1, dimension)


def mixture_backward_step(
    kernel: BackwardKernel, later: Components, num_modes: int | None
) -> Components:
    """Return the smoothed density of xₜ₋₁, with as many slots as `later`, that of xₜ."""
    (num_predicted,) = kernel.log_weights.shape
    (size,) = later.batch_shape
    if num_predicted == 1:
        means, factors = kernel.rts_step(later)
        return later.replace(means=means, factors=triangularize(factors))

    quadrature = quadrature_children(later.dimension)
    node_weights = jnp.asarray(quadrature[0], later.dtype)
    nodes = (1 - _RHO) ** 0.5 * jnp.asarray(quadrature[1], later.dtype)[:, :, None]
    num_nodes = len(node_weights)
    child_means = later.space.unwrapped.plus(later.means[:, None], la.matmul(later.factors, nodes))
    modes = None if num_modes is None else jnp.tile(slot_modes(later, num_modes), num_nodes)
    penalties = jnp.tile(_trace_terms(kernel, later), (1, num_nodes))
    responsibilities = kernel.responsibilities(
        later.space, child_means.reshape(len(child_means), -1), modes, penalties
    )
    responsibilities = responsibilities.reshape(num_predicted, num_nodes, size)
    child_weights = responsibilities * node_weights[None, :, None]  # ωⱼ rᵢⱼₖ
    # Lighter pairs cannot matter, and dividing by them would overflow.
    pair_masses = la.total(child_weights, 1)
    pair_masses = jnp.where(pair_masses < 1e-15, 0, pair_masses)
    pair_log_weights = safe_log(pair_masses) + later.log_weights[None]

    def smooth_and_merge(pair_log_weights: Float[Array, "p k"], num_slots: int) -> Components:
        log_weights, log_total = normalize_or_uniform(pair_log_weights.ravel())
        pairs, log_weights = thin(log_weights, max(_PAIRS_PER_SLOT * num_slots, 128))
        i = pairs // size
        k = pairs % size
        masses = take(pair_masses.ravel(), pairs)
        weights = child_weights[i, :, k].T / jnp.where(masses > 0, masses, 1)[None]
        means, factors = kernel.take(i).rts_step(_match_children(later.take(k), nodes, weights))
        # A pair without weight may lie anywhere, and would drift further with each step.
        is_used = (masses > 0) & (log_weights > -jnp.inf)
        means = jnp.where(is_used[None], means, take(kernel.filtered_means, i))
        factors = triangularize(jnp.where(is_used[None, None], factors, 0))
        merged = Merge()(Components(log_weights, means, factors, later.space), num_slots, None)
        return merged.replace(log_weights=merged.log_weights + log_total)

    if num_modes is None:
        smoothed = smooth_and_merge(pair_log_weights, size)
    else:

        def smooth_mode(_: None, mode: Array) -> tuple[None, Components]:
            from_mode = jnp.where(kernel.earlier_modes[:, None] == mode, pair_log_weights, -jnp.inf)
            return None, smooth_and_merge(from_mode, size // num_modes)

        _, by_mode = loops.scan(smooth_mode, None, jnp.arange(num_modes, dtype=jnp.int32))
        smoothed = join_modes(by_mode)
    return smoothed.replace(log_weights=normalize_or_uniform(smoothed.log_weights)[0])


def _trace_terms(kernel: BackwardKernel, later: Components) -> Float[Array, "p k"]:
    """Return ρ tr((Pᵢ⁻)⁻¹ Pₖ), which a child's covariance adds to its mean squared distance.

    A child that is wider than a predicted component cannot have come from it, wherever it lies.
    """
    columns = later.factors.reshape(later.dimension, 1, -1)
    squares = la.square_norms(kernel.whiteners[..., None], columns)
    return _RHO * jnp.sum(squares.reshape(len(squares), -1, *later.batch_shape), 1)


def _match_children(
    parents: Components, nodes: Float[Array, "d j 1"], weights: Float[Array, "j n"]
) -> Components:
    """Return the Gaussian with the moments of each parent's reweighted children.

    In their parent's whitened coordinates, the children are N(node, ρ I).
    """
    means = la.matvec(nodes, weights)
    deviations = nodes - means[:, None]
    scatter = la.matmul(deviations * weights[None], la.transpose(deviations))
    factors = clamped_cholesky(scatter + _RHO * la.identity_like(scatter))
    return parents.moved(la.matvec(parents.factors, means), la.matmul(parents.factors, factors))
