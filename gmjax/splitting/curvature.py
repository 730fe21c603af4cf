"""How much, and in which directions, a function bends across each component."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import triangularize
from .._xla.fusion import shared
from ..binding.step import AbstractStep
from ..binding.subspace import Frame, Subspace
from ..densities.components import Components
from ..reduction.merge import collapse
from .recursive.stencil import probes

_STEP = 0.3
"""The stencil's step, in standard deviations."""

_FAR = 3**0.5
"""Where each axis is probed for what the stencil cannot see: where three children would go."""


def curvature(fn: AbstractStep, parents: Components, is_update: bool) -> Float[Array, "d d k"]:
    """G = Σᵢ Hᵢ Hᵢᵀ, where Hᵢ is the Hessian of output i, with inputs and outputs whitened.

    For a unit vector a in a parent's whitened coordinates, aᵀ G a is about the variance that
    linearising along a overlooks, relative to the variance that the filter will believe in: that
    of the prediction, or in an update that of the noise. Second differences stand in for the
    Hessians, so kinks count and no derivative is needed. Noise that is not additive adds its
    own columns to Hᵢ, so a noise level that depends on the state counts as well.

    An odd function, or a kink away from the mean, has no Hessian there. So whatever the parabola
    misses at two far points of each axis is added to that axis's entry of G.

    Only the subspace in which `fn` bends is probed, where it shows one and its noise is additive.
    Above 8 dimensions, products of each Hᵢ with two probes stand for it, at 5d points and not d².
    """
    subspace = Subspace.of(fn, parents.dimension) if fn.additive else None
    if subspace is None:
        return _curvature(fn, parents, None, is_update)
    frame = subspace.frame(parents.means, parents.factors)
    inner = Components(parents.log_weights, frame.means, frame.factors)
    bending = _curvature(subspace.bent, inner, frame, is_update)
    return la.matmul(la.transpose(frame.basis), la.matmul(bending, frame.basis))


def _curvature(
    fn: AbstractStep, parents: Components, frame: Frame | None, is_update: bool
) -> Float[Array, "d d k"]:
    d, noise = parents.dimension, collapse(fn.noise)
    means, factors = parents.means, parents.factors
    if not fn.additive:
        means, factors = la.join([means, noise.means], 0), la.block_diagonal(factors, noise.factors)
    steps = jnp.pad(_STEP * factors, [(0, 0), (1, 0), (0, 0)])
    is_sketched, others = d > la.SMALL, steps
    if is_sketched:
        others = jnp.pad(
            _STEP * la.matmul(factors, jnp.asarray(probes(len(means))[..., None], means.dtype)),
            [(0, 0), (1, 0), (0, 0)],
        )
    grid = shared(fn(means[:, None, None] + steps[:, : d + 1, None] - others[:, None]))
    middle, ahead, behind = grid[:, :1, :1], grid[:, 1:, :1], grid[:, :1, 1:]
    bends = wrap((ahead - middle) + (behind - grid[:, 1:, 1:]), fn.angles)
    # What rounding could have made is no curvature: a linear model must not be split.
    rounding = 8 * float(jnp.finfo(grid.dtype).eps) * (jnp.abs(middle) + jnp.abs(ahead - behind))
    bends = (bends - jnp.clip(bends, -rounding, rounding)) / _STEP**2
    if is_sketched:
        bends, behind = bends * (len(means) / 2) ** 0.5, fn(means[:, None] - steps[:, 1:])[:, None]
    slopes = wrap(middle - behind, fn.angles)[:, 0] / _STEP
    far = _misses(fn, means, factors[:, :d], middle[:, 0], ahead[:, :, 0], behind[:, 0, :d])
    carried = slopes[:, :d] if frame is None else la.join([slopes + frame.tilts, frame.rests], 1)
    added = noise.factors if fn.additive else slopes[:, d:]
    spread = la.join([(0.01 if is_update else 1) * carried, added], 1)
    bends = la.join([bends, far], 2).reshape(len(bends), -1, *parents.batch_shape)
    lower = triangularize(spread, len(spread))
    floor = 1e-3 * lax.stop_gradient(jnp.max(jnp.abs(bends), 1))
    pivots = jnp.maximum(la.diagonal(lower), floor)
    whitened = la.solve_lower(la.with_diagonal(lower, jnp.where(pivots == 0, 1, pivots)), bends)
    whitened = whitened.reshape(len(bends), d, -1, *parents.batch_shape)
    whitened, along = whitened[:, :, :-2], la.total(la.total(whitened[:, :, -2:] ** 2, 2))
    if d > la.SMALL:
        bending = jnp.einsum("iabk,icbk->ack", whitened, whitened, precision="highest")
    else:
        bending = la.total(la.total(whitened[:, :, None] * whitened[:, None], 3))
    return bending + la.identity_like(bending) * along[None]


def _misses(
    fn: AbstractStep,
    means: Float[Array, "n k"],
    axes: Float[Array, "n d k"],
    middle: Float[Array, "m 1 k"],
    ahead: Float[Array, "m d k"],
    behind: Float[Array, "m d k"],
) -> Float[Array, "m d 2 k"]:
    """How far the outputs at the far points lie from the parabola through the near ones."""
    ahead, behind = wrap(ahead - middle, fn.angles), wrap(behind - middle, fn.angles)
    found = fn.deviations(means, _FAR * la.join([axes, -axes], 1))[1]
    odd, even = (ahead - behind) * (_FAR / _STEP / 2), (ahead + behind) * ((_FAR / _STEP) ** 2 / 2)
    misses = jnp.stack(jnp.split(found - la.join([even + odd, even - odd], 1), 2, 1), 2)
    # The parabola magnifies the rounding of the near points.
    rounding = (200 * float(jnp.finfo(found.dtype).eps) * (jnp.abs(middle) + jnp.abs(odd)))[
        :, :, None
    ]
    return jnp.where(jnp.isfinite(misses), misses - jnp.clip(misses, -rounding, rounding), 0) / 4
