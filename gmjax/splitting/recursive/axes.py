"""Along which axis a piece is split.

A parabola through a function's values invents cross terms where it fits badly, and they tilt its
axis into directions that the function does not read. Slopes have no such fault: if the function
reads only A x, each of them lies in the rows of A. So the changes of slope across each root guide
the axes of all its descendants.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._linalg import linalg as la
from ..._linalg.angles import wrap
from ..._linalg.eigen import leading_axes
from ..._linalg.factors import take
from ..._xla import loops
from ..._xla.fusion import shared
from ...binding.step import AbstractStep
from .assess import Assessment
from .closer import chunks_for, look_closer, scattered
from .sites import Descendants, Sites

_TERRACED = 0.01
"""If slopes account for less than this share of a root's error, the function has steps."""


def _trace(a: Float[Array, "n n k"]) -> Float[Array, " k"]:
    return la.total(la.diagonal(a))


def _by_slopes(fn: AbstractStep, roots: Sites, found: Assessment) -> Float[Array, "n n k"]:
    """Differences stand in for derivatives, which the function need not have."""
    (n, count), dtype = roots.means.shape, roots.means.dtype
    step = float(jnp.finfo(dtype).eps) ** 0.25
    places = np.pad(math.sqrt(3) * np.hstack([np.eye(n), -np.eye(n)]), [(0, 0), (1, 0)])
    if n > la.SMALL:
        places = np.pad(scattered(n)[0, :, :8], [(0, 0), (1, 0)])
    points = roots.means[:, None] + la.matmul(roots.factors, jnp.asarray(places[..., None], dtype))
    moves = jnp.pad(step * la.join([roots.factors, -roots.factors], 1), [(0, 0), (1, 0), (0, 0)])
    outputs = fn(points[:, :, None] + moves[:, None])
    ahead, behind = jnp.split(wrap(outputs[:, :, 1:] - outputs[:, :, :1], fn.angles), 2, 2)
    # The gentler side, since a step on the other is no slope.
    rises = jnp.where(jnp.abs(ahead) <= jnp.abs(behind), ahead, -behind)
    changes = (rises[:, 1:] - rises[:, :1]) / (step * found.scales)[:, None, None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0).reshape(-1, n, count)
    return la.gram(la.transpose(shared(changes))) / 12


def _by_steps(
    fn: AbstractStep, roots: Sites, found: Assessment, log_weights: Float[Array, " k"]
) -> Float[Array, "n n k"]:
    """Mostly along the mean slope, and across it as far as the function changes that way."""
    chunks = jnp.maximum(chunks_for(1024, log_weights), 2)
    slopes = look_closer(fn, roots, found.bias, found.slopes, chunks).slopes
    axis = leading_axes(la.gram(la.transpose(slopes / found.scales[:, None])), 1)
    along = la.gram(axis)
    points = jnp.asarray(scattered(len(axis))[0, :, :, None], axis.dtype)
    pairs = (
        roots.means[:, None] + la.matmul(roots.factors, p)
        for p in (points, la.matmul(along, points))
    )
    outputs = fn(jnp.stack(list(pairs), 1))
    changes = wrap(outputs[:, 0] - outputs[:, 1], fn.angles) / found.scales[:, None]
    # The chance of crossing a step grows with the distance, where a bend's error has its square.
    across = jnp.fmin(jnp.mean(la.total(changes**2), 0) / found.error / 2, 1) ** 2
    guide = along + across[None, None] * (la.identity_like(along) - along)
    return 10 * found.error[None, None] * guide


def guides(
    fn: AbstractStep,
    roots: Sites,
    found: Assessment,
    log_weights: Float[Array, " k"],
    looks_closer: bool,
) -> Float[Array, "n n k"]:
    """For each root, a matrix C for which aᵀ C a is about the error that arises along a."""
    guide = _by_slopes(fn, roots, found)
    if not looks_closer:
        return guide
    seen = la.total(la.total(found.bends**2, 1) / found.scales**2)
    has_steps = found.defined & (_trace(guide) < _TERRACED * seen) & (seen > 0.01)

    def with_steps() -> Array:
        steps = _by_steps(fn, roots, found, log_weights)
        return guide + jnp.where(has_steps[None, None] & jnp.isfinite(steps), steps, 0)

    return loops.unless_all(~jnp.any(has_steps), lambda: guide, with_steps)


def choose_axes(
    pieces: Descendants,
    errors: Float[Array, " k"],
    seen: Float[Array, "n n k"],
    guides: Float[Array, "n n roots"],
    roots: Sites,
) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
    """A unit vector in each piece's whitened coordinates, and the share of the error along it."""
    shrinks = pieces.shrinks
    guide = la.matmul(la.transpose(shrinks), la.matmul(take(guides, pieces.roots), shrinks))
    # An error that the root's slopes do not account for has come to light since.
    bending = jnp.where((_trace(guide) > 1e-3 * errors)[None, None], guide, seen)
    # Where the stencil saw nothing, or left the function's domain, the widest axis will do.
    is_blind = 2 * _trace(seen) <= errors
    bending = jnp.where(is_blind[None, None], la.gram(la.transpose(shrinks)), bending)
    if (noisy := roots.take(pieces.roots).noisy) is not None:
        # A product of state and noise bends along both, but only splitting the state resolves it.
        # The slopes alone would favour the noise, where its size grows steeply with the state.
        preference = la.identity_like(bending) - 0.8 * la.gram(noisy)
        bending = la.matmul(preference, la.matmul(bending, preference))
    bending = shared(bending / jnp.where(_trace(bending) > 0, _trace(bending), 1)[None, None])
    axis = shared(leading_axes(bending, 1)[:, 0])
    return axis, la.total(axis * la.matvec(bending, axis))
