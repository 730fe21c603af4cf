"""One backward step for a Gaussian mixture: expectation correction, with a quadrature.

Barber ("Expectation Correction for Smoothed Inference in Switching Linear Dynamical Systems", 2006)
pairs each smoothed component with each predicted piece, and weighs the pair at the component's
mean. Here the component is first split into narrower children, so a piece gets only the part that
it could have made. The step works on densities alone, so they can be merged like any other.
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
"""The share of a smoothed component's variance that its children keep."""

_PAIRS = 8
"""The pairs that are merged, for each slot. If more have weight, the lightest are thinned out."""


@functools.cache
def quadrature_children(dimension: int) -> Points:
    if dimension <= 2:
        return gauss_hermite(5 if dimension == 1 else 3, dimension)
    return matched_points(2 * dimension + 1, dimension)


def _misfits(kernel: BackwardKernel, later: Components) -> Float[Array, "p k"]:
    """A child that is wider than a piece cannot have come from it, wherever its mean lies."""
    columns = later.factors.reshape(later.dimension, 1, -1)
    squares = la.square_norms(kernel.whiteners[..., None], columns)
    return _RHO * jnp.sum(squares.reshape(len(squares), -1, *later.batch_shape), 1)


def mixture_backward_step(
    kernel: BackwardKernel, later: Components, num_modes: int | None
) -> Components:
    """The smoothed density of xₜ₋₁, from that of xₜ and of the same size."""
    (count,), (size,) = kernel.log_weights.shape, later.batch_shape
    if count == 1:
        means, factors = kernel.rts_step(later)
        return later.replace(means=means, factors=triangularize(factors))
    weights, nodes = (jnp.asarray(x, later.dtype) for x in quadrature_children(later.dimension))
    nodes = (1 - _RHO) ** 0.5 * nodes[:, :, None]
    points = later.means[:, None] + la.matmul(later.factors, nodes)
    modes = None if num_modes is None else jnp.tile(slot_modes(later, num_modes), len(weights))
    penalties = jnp.tile(_misfits(kernel, later), (1, len(weights)))
    chances = kernel.responsibilities(
        points.reshape(len(points), -1), modes, later.angles, penalties
    )
    shares = chances.reshape(count, len(weights), size) * weights[None, :, None]
    # Lighter pairs cannot matter, and dividing by them would overflow.
    masses = la.total(shares, 1)
    masses = jnp.where(masses < 1e-15, 0, masses)
    log_pairs = safe_log(masses) + later.log_weights[None]

    def merged(log_pairs: Float[Array, "p k"], slots: int) -> Components:
        log_weights, total = normalize_or_uniform(log_pairs.ravel())
        kept, log_weights = thin(log_weights, max(_PAIRS * slots, 128))
        pieces, owners = kept // size, kept % size
        mass = take(masses.ravel(), kept)
        own = shares[pieces, :, owners].T / jnp.where(mass > 0, mass, 1)[None]
        centres = la.matvec(nodes, own)
        deviations = nodes - centres[:, None]
        spread = la.matmul(deviations * own[None], la.transpose(deviations))
        shapes = clamped_cholesky(spread + _RHO * la.identity_like(spread))
        parts = later.take(owners)
        parts = parts.replace(
            means=parts.means + la.matvec(parts.factors, centres),
            factors=la.matmul(parts.factors, shapes),
        )
        means, factors = kernel.take(pieces).rts_step(parts)
        # A pair without weight may lie anywhere, and would drift further with each step.
        is_used = (mass > 0) & (log_weights > -jnp.inf)
        means = jnp.where(is_used[None], means, take(kernel.means, pieces))
        factors = triangularize(jnp.where(is_used[None, None], factors, 0))
        found = Merge()(Components(log_weights, means, factors, later.angles), slots, None)
        return found.replace(log_weights=found.log_weights + total)

    if num_modes is None:
        found = merged(log_pairs, size)
    else:

        def of_mode(_: None, mode: Array) -> tuple[None, Components]:
            own = jnp.where(kernel.sources[:, None] == mode, log_pairs, -jnp.inf)
            return None, merged(own, size // num_modes)

        found = join_modes(loops.scan(of_mode, None, jnp.arange(num_modes, dtype=jnp.int32))[1])
    return found.replace(log_weights=normalize_or_uniform(found.log_weights)[0])
