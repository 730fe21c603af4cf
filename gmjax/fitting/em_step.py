"""One iteration of expectation-maximisation (EM) for weighted points."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import clamped_cholesky
from .._linalg.weights import safe_log
from .._xla.sums import in_lanes, largest, sums_together
from ..densities.components import Components

_UNROLLED = 5
"""Up to this dimension, the sums over the points are taken in one fused pass."""


def least_width(mixture: Components, share: Array | float) -> Float[Array, "d 1"]:
    """For each coordinate, a share of the mixture's spread, and no less than its rounding error."""
    mean, covariance = mixture.moments()
    rounding = 8 * float(jnp.finfo(mean.dtype).eps) * jnp.abs(mean)
    return jnp.maximum(share * la.safe_sqrt(jnp.diagonal(covariance)) + rounding, 1e-15)[:, None]


def widen(mixture: Components, width: Float[Array, "d 1"]) -> Components:
    """Raise every pivot to at least `width`, so that the mixture has a density."""
    pivots = jnp.maximum(la.diagonal(mixture.factors), width)
    return mixture.replace(factors=la.with_diagonal(mixture.factors, pivots))


def _expect(
    mixture: Components,
    whiteners: Float[Array, "d d k"],
    weights: Float[Array, "rows lanes"],
    points: Float[Array, "d rows lanes"],
) -> tuple[Float[Array, "d+1 d+1 k"], Float[Array, ""]]:
    """Each component's sum of r rᵀ over its share of the points, and their mean log density.

    r is 1 followed by the point in the component's whitened coordinates.
    """
    d, means, whiteners = mixture.dimension, la.lift(mixture.means, 4), la.lift(whiteners, 5)
    angles = [(0,) * (i in mixture.angles) for i in range(d)]
    gaps = [wrap(points[i][None, None] - means[i][None], angles[i])[0] for i in range(d)]
    if d <= _UNROLLED:
        z = [sum(whiteners[i, j] * gaps[j] for j in range(i + 1)) for i in range(d)]
    else:
        z = list(
            jnp.einsum("ijk,jkrl->ikrl", whiteners[..., 0, 0], jnp.stack(gaps), precision="highest")
        )
    rows = [jnp.ones_like(gaps[0]), *z]
    peaks = mixture.log_weights + la.log_normal(mixture.factors, jnp.zeros_like(mixture.means))
    scores = la.lift(peaks, 3) - 0.5 * sum(row**2 for row in rows[1:])
    top = largest(scores)
    shares = jnp.exp(scores - top[None])
    density = la.total(shares)
    shares = shares * (weights / density)[None]
    if d <= _UNROLLED:
        pairs = [(i, j) for i in range(d + 1) for j in range(i + 1)]
        found = sums_together(tuple(shares * rows[i] * rows[j] for i, j in pairs))
        order = [pairs.index((max(i, j), min(i, j))) for i in range(d + 1) for j in range(d + 1)]
        sums = found[np.array(order)].reshape(d + 1, d + 1, -1)
    else:
        stacked = jnp.stack(rows)
        sums = jnp.einsum("akrl,bkrl->abk", stacked * shares[None], stacked, precision="highest")
    return sums, jnp.sum(weights * (top + jnp.log(density)))


def em_step(
    mixture: Components,
    weights: Float[Array, " n"],
    points: Float[Array, "d n"],
    width: Float[Array, "d 1"],
    anchor: tuple[Float[Array, "d d k"], Float[Array, ""]] | None = None,
) -> tuple[Components, Float[Array, ""]]:
    """The next mixture, and the mean log density of the points under this one.

    Each component's sums are taken in its own whitened coordinates, so they lose no digits however
    narrow it is or however far out it lies. No component gets narrower than `width`. An `anchor`
    is a factor for each component and a mass: that much of its covariance joins the points'.
    """
    lower = mixture.factors
    whiteners = la.solve_lower(lower, la.identity_like(lower))
    sums, score = _expect(mixture, whiteners, in_lanes(weights), in_lanes(points))
    empty = sums[0, 0] < float(jnp.finfo(sums.dtype).tiny) ** 0.25
    masses = jnp.where(empty, 1, sums[0, 0])
    shifts = sums[1:, 0] / masses[None]
    scatter = sums[1:, 1:] - shifts[:, None] * sums[None, 0, 1:]
    if anchor is not None:
        scatter = scatter + anchor[1] * la.gram(la.matmul(whiteners, anchor[0]))
    spread = scatter / (masses + (0 if anchor is None else anchor[1]))[None, None]
    spread = jnp.where(empty[None, None], la.identity_like(lower), spread)
    fitted = Components(
        safe_log(jnp.where(empty, 0, masses)),
        wrap(mixture.means + la.matvec(lower, shifts), mixture.angles),
        la.matmul(lower, clamped_cholesky(spread)),
        mixture.angles,
    )
    return widen(fitted, width), score
