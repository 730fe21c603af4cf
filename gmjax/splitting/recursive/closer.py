"""A closer look at a function than the stencil's, at points scattered over each Gaussian."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._linalg import linalg as la
from ..._xla import loops
from ...binding.step import AbstractStep
from .sites import Sites

MOST = 2048
"""The points that one Gaussian can get."""

CHUNK = 16
"""They are taken so many at a time, which keeps the memory small."""


@functools.cache
def scattered(n: int) -> Float[np.ndarray, "chunks n points"]:
    """Mirrored pairs from Sobol's sequence, so that any number of chunks is spread evenly."""
    from scipy.stats import norm, qmc

    # The shift moves the first points off the cube's corner and centre.
    cube = (qmc.Sobol(n, scramble=False).random(MOST) + np.sqrt(np.arange(n) + 2.1)) % 1
    # Only half of the space is filled, or a point and another's mirror image could coincide.
    cube[:, 0] /= 2
    points = norm.ppf(cube) * (1.3 if n <= 3 else 1)
    points = points[np.linalg.norm(points, axis=1) < 3 + n**0.5][: MOST // 2]
    return np.stack([points, -points], 1).reshape(-1, CHUNK, n).transpose(0, 2, 1)


def chunks_for(points: Array | int, log_weights: Float[Array, " k"]) -> Int[Array, ""]:
    """How many each Gaussian takes, if the heaviest is to have its share of these points."""
    return jnp.round(points / CHUNK * jnp.exp(jnp.fmin(jnp.max(log_weights), 0))).astype(jnp.int32)


class Look(NamedTuple):
    """Each output's largest distance from the line, and the slopes of a line through the points."""

    misses: Float[Array, "m k"]
    slopes: Float[Array, "m n k"]


def look_closer(
    fn: AbstractStep,
    sites: Sites,
    bias: Float[Array, "m k"],
    slopes: Float[Array, "m n k"],
    chunks: Int[Array, ""],
) -> Look:
    """`bias` and `slopes` are the stencil's line. It costs nothing if `chunks` is 0."""
    table = jnp.asarray(scattered(len(sites.means)), slopes.dtype)

    def add(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        worst, moments, squares = carry
        points = lax.dynamic_index_in_dim(table, index, keepdims=False)[:, :, None]
        found = fn.deviations(sites.means, la.matmul(sites.factors, points))[1]
        misses = found - bias[:, None] - la.matmul(slopes, points)
        misses = jnp.where(jnp.isfinite(misses), misses, 0)
        high, low = jnp.maximum(worst, jnp.max(misses, 1)), jnp.minimum(worst, jnp.min(misses, 1))
        moments = moments + la.matmul(misses, la.transpose(points))
        return jnp.where(high > -low, high, low), moments, squares + jnp.mean(points**2) * CHUNK

    start = jnp.zeros_like(bias), jnp.zeros_like(slopes), jnp.full((), 1e-9, slopes.dtype)
    worst, moments, squares = loops.fori_loop(jnp.int32(0), chunks, add, start)
    return Look(worst, slopes + moments / squares)
