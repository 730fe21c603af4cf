"""LCD point sets for the standard normal density, computed once in each process."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._checks import checks
from ..densities.dirac_mixture import DiracMixture
from ..densities.lcd import Terms
from . import lcd_solver as solver
from .matched_points import normal_sequence


def standard_normal_points(
    dimension: int, n: int, *, symmetric: bool = False, dtype: DTypeLike = float
) -> DiracMixture:
    """n equal points that approximate N(0, I), with mean 0 and, if n > dimension, covariance I.

    Args:
        dimension: Any.
        n: Any.
        symmetric: Whether the points come in mirrored pairs, so that all odd moments are zero.
            The covariance then needs n ≥ 2 · dimension.
        dtype: By default, JAX's float.
    """
    points = standard_set(
        checks.count(dimension, "dimension"), checks.count(n, "n"), bool(symmetric)
    )
    return DiracMixture(jnp.asarray(points.T, dtype))


@functools.cache
def standard_set(dimension: int, n: int, symmetric: bool) -> Float[np.ndarray, "d n"]:
    # A thread of its own is outside whatever trace or precision setting the caller is in.
    with ThreadPoolExecutor(1) as pool:
        points = pool.submit(_compute, dimension, n, symmetric).result()
    points.setflags(write=False)
    return points


def _compute(dimension: int, n: int, symmetric: bool) -> Float[np.ndarray, "d n"]:
    free = n // 2 if symmetric else n
    if n == 1:
        return np.zeros((dimension, 1))
    spans = free >= dimension + (not symmetric)
    # A few padded sizes serve all counts, because compiling takes longer than solving.
    slots = 64 if free <= 64 else 256 if free <= 256 else 512 * -(-free // 512)
    start = np.pad(normal_sequence(dimension, free), [(0, 0), (0, slots - free)])
    with jax.enable_x64(False):
        found = _optimize(
            start.astype(np.float32), free, symmetric and n % 2 == 1, symmetric, spans
        )
    points = np.asarray(found, np.float64)[:, :free]
    if symmetric:
        points = np.hstack([points, -points, np.zeros((dimension, n % 2))])
    points = points - points.mean(1, keepdims=True)
    if not spans:
        return points
    # From float32's accuracy to float64's.
    left, _, right = np.linalg.svd(points, full_matrices=False)
    return np.sqrt(n) * left @ right


@functools.partial(jax.jit, static_argnums=(3, 4))
def _optimize(start: Array, count: int, has_centre: bool, symmetric: bool, spans: bool) -> Array:
    d, slots = start.shape
    used = jnp.arange(slots) < count
    used = jnp.concatenate([used, used, jnp.reshape(has_centre, 1)]) if symmetric else used
    normal = Terms(jnp.ones(1), jnp.zeros((d, 1)), jnp.eye(d)[..., None])
    problem = solver.Problem(normal, jnp.full((), 10.0, jnp.float32), used)
    force = solver.forces(problem, spans)

    def mirrored(half: Array) -> Array:
        return force(jnp.concatenate([half, -half, jnp.zeros((d, 1))], 1))[:, :slots]

    # Large sets stop early: nearly all of the gain comes first, and each step costs n² terms.
    max_steps = int(np.clip(2e8 // len(used) ** 2, 30, 1000))
    least = solver.least_force(problem, 3e-3)
    return solver.descend(mirrored if symmetric else force, start, least, max_steps)[0]
