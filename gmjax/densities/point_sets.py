"""LCD point sets for the standard normal density, computed once in each process.

Points for a Gaussian mixture, component by component, from standard-normal LCD sets.

This is Algorithm 1 of Frisch and Hanebeck, "Progressive Bayesian Filtering with Coupled Gaussian
and Dirac Mixtures" (2020), with a total that is static.

Equally weighted points at the quantiles of a one-dimensional mixture.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._jax import checks, loops
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .components import Components
from .dirac_mixture import DiracMixture, Particles, particles
from .gaussian_mixture import GaussianMixture, to_components
from .lcd import MixtureArrays
from .lcd_sampling import Problem, gradient_tolerance, minimize_distance, scaled_gradient
from .quadrature import normal_sequence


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
    normal = MixtureArrays(jnp.ones(1), jnp.zeros((d, 1)), jnp.eye(d)[..., None])
    problem = Problem(normal, jnp.full((), 10.0, jnp.float32), used)
    force = scaled_gradient(problem, spans)

    def mirrored(half: Array) -> Array:
        return force(jnp.concatenate([half, -half, jnp.zeros((d, 1))], 1))[:, :slots]

    # Large sets stop early: nearly all of the gain comes first, and each step costs n² terms.
    max_steps = int(np.clip(2e8 // len(used) ** 2, 30, 1000))
    least = gradient_tolerance(problem, 3e-3)
    return minimize_distance(mirrored if symmetric else force, start, least, max_steps)[0]


Allocation = Literal["proportional", "equal"]


def componentwise_sample(
    mixture: GaussianMixture, n: int, allocation: Allocation = "proportional"
) -> DiracMixture:
    """n weighted points with exactly the mixture's mean and covariance. Nothing is optimised.

    Each component gets a standard-normal set of at least d + 1 points, moved to its mean and
    covariance, which share its weight equally. Slots that are left over have weight zero.

    Args:
        mixture: A Gaussian mixture of K components.
        n: The total, at least K · (d + 1).
        allocation: "proportional" gives each component about its share of the points. "equal"
            gives each n // K, which is smooth in the weights and resolves light components better.
    """
    checks.instance(mixture, GaussianMixture, "mixture", "a GaussianMixture")
    count, dimension = mixture.means.shape[-2:]
    check_total(checks.count(n, "n"), count, dimension, "n")
    if allocation not in ("proportional", "equal"):
        raise ValueError(f'`allocation` must be "proportional" or "equal"; got {allocation!r}.')
    return _sample(mixture, n, allocation)


def check_total(n: int, num_components: int, dimension: int, name: str) -> None:
    if n < num_components * (dimension + 1):
        raise ValueError(
            f"`{name}` is {n}, but {num_components} components in {dimension} dimensions need at "
            f"least {num_components * (dimension + 1)} points to keep their covariances."
        )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _sample(mixture: GaussianMixture, n: int, allocation: Allocation) -> DiracMixture:
    return sample_components(to_components(mixture)[0], n, allocation).density()


def sample_components(components: Components, n: int, allocation: Allocation) -> Particles:
    (count,), d = components.batch_shape, components.dimension
    sizes = [n // count] if allocation == "equal" or count == 1 else _ladder(n, count, d)
    table = jnp.asarray(
        np.hstack([standard_set(d, size, False) for size in sizes]), components.dtype
    )
    rungs = _allocate(jnp.exp(lax.stop_gradient(components.log_weights)), np.array(sizes), n)
    counts = jnp.asarray([0, *sizes])[rungs]
    ends, slots = jnp.cumsum(counts), jnp.arange(n)
    owners = jnp.minimum(jnp.sum(slots[None] >= ends[:, None], 0), count - 1)
    # Each set ends where the table's running total does. Spare slots repeat the last point.
    rows = jnp.asarray(np.cumsum([0, *sizes]))[rungs[owners]] + jnp.minimum(
        slots - ends[owners], -1
    )
    chosen = components.take(owners)
    shares = jnp.log(jnp.maximum(counts, 1).astype(components.dtype))[owners]
    return particles(
        jnp.where(slots < ends[-1], chosen.log_weights - shares, -jnp.inf),
        wrap(chosen.means + la.matvec(chosen.factors, table[:, rows]), components.angles),
        components.angles,
    )


def _ladder(n: int, count: int, dimension: int) -> list[int]:
    """The set sizes on offer. They rise by a quarter, as every size up to n would take minutes."""
    sizes, size = {n // count, n}, dimension + 1
    while size < n:
        sizes.add(size)
        size = max(size + 1, size * 5 // 4)
    return sorted(sizes)


def _allocate(
    weights: Float[Array, " k"], sizes: Int[np.ndarray, " r"], n: int
) -> Int[Array, " k"]:
    """For each component, how many rungs of the ladder it climbs; 0 for an unused one."""
    if len(sizes) == 1:
        return jnp.ones(len(weights), int)
    # The highest-averages method: each rung has a price, and the cheapest that fit are bought.
    below = np.r_[0, sizes[:-1]]
    live = weights > 0
    prices = (
        jnp.asarray((below + sizes) / 2, weights.dtype)[None] / jnp.maximum(weights, 1e-12)[:, None]
    )
    prices = jnp.where(live[:, None], prices, jnp.inf)
    steps, rows = jnp.asarray(np.r_[sizes - below, n + 1]), jnp.arange(len(weights))

    def next_prices(rungs: Array) -> Array:
        fits = steps[rungs] <= n - jnp.sum(jnp.asarray(np.r_[0, sizes])[rungs])
        return jnp.where(fits, prices[rows, jnp.minimum(rungs, len(sizes) - 1)], jnp.inf)

    return loops.while_loop(
        lambda rungs: jnp.min(next_prices(rungs)) < jnp.inf,
        lambda rungs: rungs.at[jnp.argmin(next_prices(rungs))].add(1),
        live.astype(int),
    )


def quantile_sample(mixture: GaussianMixture, n: int) -> DiracMixture:
    """The n points at which the distribution function is (2i − 1) / 2n, in rising order.

    Sums over them converge as 1 / n or faster. They are differentiable in the mixture.
    """
    checks.instance(mixture, GaussianMixture, "mixture", "a GaussianMixture")
    levels = (jnp.arange(checks.count(n, "n"), dtype=mixture.means.dtype) + 0.5) / n
    return DiracMixture(mixture.quantile(levels)[:, None], angles=mixture.angles)
