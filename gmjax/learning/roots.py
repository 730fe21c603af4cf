"""The coordinates of fitted covariances, which the optimiser chooses anew as it goes.

A covariance is L A S² Aᵀ Lᵀ, where L Lᵀ is its start, the symmetric root S holds its coordinates,
and the frame A is held fixed. Every singular matrix has a finite S at which f is smooth, so that
Newton's method and the standard errors hold there too. With a triangular factor they fail if a
small pivot comes before a large one.

f changes slowly with an eigenvalue of S that is near 0, and fast with the eigenvectors. Finite
differences resolve both only if each has its own coordinate. So A is chosen to make S diagonal,
and of order 1 however far off the start was.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.jit import unoptimized_jit
from .._numerics import linalg as la
from .._numerics.factors import cholesky
from .evaluation import Coordinates, Evaluate, Evaluation


@unoptimized_jit
def first_frame(start: Float[Array, "*n d d"]) -> Float[Array, "*n d d"]:
    """The identity, but with a 0 for each zero column of L, if the start is singular."""
    lower = cholesky(la.batch_last(start))
    return la.batch_first(la.identity_like(lower) * jnp.any(lower != 0, 0, keepdims=True))


def relative_factor(frame: Float[Array, "*n d d"], root: Float[Array, "*n d d"]) -> Array:
    """A S, without the columns that the frame leaves unused."""
    is_used = jnp.any(frame != 0, -1, keepdims=True)
    return jnp.matmul(frame, jnp.where(is_used & is_used.mT, root, 0), precision="highest")


def in_frames(objective: Evaluate, frames: Float[Array, " f"]) -> Evaluate:
    """f of the coordinates alone, from one whose point ends with the entries of the frames."""
    return lambda point: objective(jnp.concatenate([point, frames]))._replace(point=point)


def diagonalize_roots(
    best: Evaluation, variances: Float[Array, " p"], frames: Float[Array, " f"], roots: tuple
) -> tuple[Float[Array, " p"], Float[Array, " f"], Float[Array, " p"]]:
    """The same parameters with diagonal roots: their coordinates, frames, and `variances`.

        A S = D U Λ Wᵀ,   A ← D U,   S ← Λ

    The diagonal D holds the norms of the rows of A S, and U Λ Wᵀ is a singular value decomposition.
    A row that is too small to matter sets no scale, so its D is at least about thirty of its
    standard errors, as the `variances` of the coordinates estimate them.
    """
    point = best.point
    new_frames = []
    parts = jnp.split(frames, np.cumsum([indices.size for indices in roots])[:-1])
    for indices, part in zip(roots, parts, strict=True):
        frame = part.reshape(indices.shape)
        is_used = jnp.any(frame != 0, 2)
        identity = np.eye(indices.shape[1], dtype=bool)[None]
        factor = relative_factor(frame, point[indices])
        diagonal = jnp.diagonal(variances[indices], axis1=1, axis2=2)[:, None]
        uncertainty = frame**2 * 1e3 * jnp.clip(jnp.nan_to_num(diagonal), 1e-12, 1e8)
        norms = jnp.sqrt(jnp.sum(factor**2 + uncertainty, 2, keepdims=True))
        # An unused row gets the largest singular value, by which it is put back in its place.
        scaled = factor / jnp.where(norms > 0, norms, 1)
        scaled = jnp.where(identity & ~is_used[:, None], 2 * indices.shape[1], scaled)
        vectors, values, _ = jnp.linalg.svd(scaled)
        places = jnp.argsort(jnp.argsort(is_used, 1), 1)
        vectors = jnp.take_along_axis(vectors, places[:, None], 2) * is_used[:, None]
        values = jnp.take_along_axis(values, places, 1) * is_used
        point = point.at[indices].set(jnp.where(identity, values[:, None], 0))
        variances = variances.at[indices].set(1)
        new_frames.append(jnp.ravel(norms * vectors))
    return point, jnp.concatenate(new_frames), variances


def is_near_singular(
    point: Float[Array, " p"], errors: Float[Array, " p"], coordinates: Coordinates
) -> Bool[Array, ""]:
    """Whether a diagonal root has an eigenvalue within three standard errors of 0."""
    is_near = jnp.abs(point) < 3 * errors
    flags = [is_near[jnp.diagonal(x, axis1=1, axis2=2)].any() for x in coordinates.roots]
    return jnp.any(jnp.array(flags, bool))
