"""Deterministic samples that need no optimisation for the mixture at hand.

- `standard_normal_points`: LCD samples of N(0, I), optimised once in each process and cached.
- `componentwise_sample`: those sets, mapped to each component of a Gaussian mixture.
- `quantile_sample`: the quantiles of a one-dimensional mixture.
"""

import functools
import math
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
from .base import check_dtype, check_single
from .components import Components
from .dirac_mixture import DiracMixture, Particles, particles
from .gaussian_mixture import GaussianMixture, to_components
from .lcd import MixtureArrays
from .lcd_sampling import LCDProblem, gradient_tolerance, minimize_distance, scaled_gradient
from .quadrature import normal_sequence

Allocation = Literal["proportional", "equal"]


def standard_normal_points(
    dimension: int, n: int, *, symmetric: bool = False, dtype: DTypeLike = float
) -> DiracMixture:
    """n equally weighted points that approximate N(0, I) in the LCD distance.

    Their mean is 0 and, if n > dimension, their covariance is I.

    Args:
        dimension: The dimension of the points.
        n: The number of points.
        symmetric: Whether the points come in mirrored pairs, so that all odd moments are zero.
            The covariance then needs n ≥ 2 · dimension.
        dtype: By default, JAX's float.
    """
    dimension = checks.count(dimension, "dimension")
    n = checks.count(n, "n")
    check_dtype(dtype)
    points = standard_set(dimension, n, checks.flag(symmetric, "symmetric"))
    return DiracMixture(jnp.asarray(points.T, dtype))


@functools.cache
def standard_set(dimension: int, n: int, symmetric: bool) -> Float[np.ndarray, "d n"]:
    """The points of `standard_normal_points`, as the columns of a cached, read-only array."""
    # A thread of its own is outside whatever trace or precision setting the caller is in.
    with ThreadPoolExecutor(1) as pool:
        points = pool.submit(_compute_standard_set, dimension, n, symmetric).result()
    points.setflags(write=False)
    return points


def _compute_standard_set(dimension: int, n: int, symmetric: bool) -> Float[np.ndarray, "d n"]:
    if n == 1:
        return np.zeros((dimension, 1))
    # Of a symmetric set, only one point of each pair is optimised.
    num_free = n // 2 if symmetric else n
    can_match_covariance = num_free >= dimension if symmetric else num_free > dimension
    padding = _padded_count(num_free) - num_free
    start = np.pad(normal_sequence(dimension, num_free), [(0, 0), (0, padding)])
    has_center = symmetric and n % 2 == 1
    with jax.enable_x64(False):
        optimized = _optimize_standard_set(
            start.astype(np.float32), num_free, has_center, symmetric, can_match_covariance
        )
    points = np.asarray(optimized, np.float64)[:, :num_free]
    if symmetric:
        points = np.hstack([points, -points, np.zeros((dimension, n % 2))])
    points = points - points.mean(1, keepdims=True)
    if not can_match_covariance:
        return points
    # Whitening makes the covariance exact in float64, where the optimisation was in float32.
    u, _, vt = np.linalg.svd(points, full_matrices=False)
    return np.sqrt(n) * u @ vt


def _padded_count(count: int) -> int:
    """The number of slots for `count` points. There are few, as compiling outlasts solving."""
    if count <= 64:
        return 64
    if count <= 256:
        return 256
    return 512 * math.ceil(count / 512)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _optimize_standard_set(
    start: Array, num_free: int, has_center: bool, symmetric: bool, match_moments: bool
) -> Array:
    """Minimise the LCD distance from N(0, I) over the first `num_free` columns of `start`."""
    d, num_slots = start.shape
    used = jnp.arange(num_slots) < num_free
    if symmetric:
        used = jnp.concatenate([used, used, jnp.reshape(has_center, 1)])
    normal = MixtureArrays(jnp.ones(1), jnp.zeros((d, 1)), jnp.eye(d)[..., None])
    problem = LCDProblem(normal, b_max=jnp.full((), 10.0, jnp.float32), used=used)
    full_gradient = scaled_gradient(problem, match_moments)

    def half_gradient(half: Array) -> Array:
        return full_gradient(jnp.concatenate([half, -half, jnp.zeros((d, 1))], 1))[:, :num_slots]

    gradient = half_gradient if symmetric else full_gradient
    # Large sets stop early: nearly all of the gain comes first, and each step costs n² terms.
    max_steps = int(np.clip(2e8 // len(used) ** 2, 30, 1000))
    points, _ = minimize_distance(gradient, start, gradient_tolerance(problem, 3e-3), max_steps)
    return points


def componentwise_sample(
    mixture: GaussianMixture, n: int, allocation: Allocation = "proportional"
) -> DiracMixture:
    """n weighted points with exactly the mixture's mean and covariance. Nothing is optimised.

    Component k gets a set of nₖ ≥ d + 1 points ξᵢ from `standard_normal_points`, and maps them by
    its mean and Cholesky factor:

        xₖᵢ = mₖ + Lₖ ξᵢ,   with weight wₖ / nₖ

    This is Algorithm 1 of Frisch and Hanebeck, "Progressive Bayesian Filtering with Coupled
    Gaussian and Dirac Mixtures", with a static total. Slots that are left over have weight zero.

    Args:
        mixture: A Gaussian mixture of K components.
        n: The total number of points, at least K · (d + 1).
        allocation: "proportional" gives each component about wₖ n points. "equal" gives each
            n // K, which is smooth in the weights and resolves components of low weight better.
    """
    check_single(mixture, GaussianMixture, "mixture")
    count, dimension = mixture.means.shape[-2:]
    check_total(checks.count(n, "n"), count, dimension, "n")
    checks.choice(allocation, ("proportional", "equal"), "allocation")
    return _componentwise_sample(mixture, n, allocation)


def check_total(n: int, num_components: int, dimension: int, name: str) -> None:
    """Raise unless n allows the d + 1 points for each component that match its covariance."""
    if n < num_components * (dimension + 1):
        raise ValueError(
            f"`{name}` is {n}, but {num_components} components in {dimension} dimensions need at "
            f"least {num_components * (dimension + 1)} points to keep their covariances."
        )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _componentwise_sample(mixture: GaussianMixture, n: int, allocation: Allocation) -> DiracMixture:
    return sample_components(to_components(mixture).components, n, allocation).density()


def sample_components(components: Components, n: int, allocation: Allocation) -> Particles:
    """`componentwise_sample` for a flat mixture in factored form.

    The counts nₖ depend on the weights, but shapes must be static. So standard sets of a few sizes
    are laid end to end in one table, and each of the n slots looks up its point there.
    """
    (num_components,) = components.batch_shape
    d = components.dimension
    if allocation == "equal" or num_components == 1:
        sizes = [n // num_components]
    else:
        sizes = _available_sizes(n, num_components, d)
    standard_sets = [standard_set(d, size, False) for size in sizes]
    table = jnp.asarray(np.hstack(standard_sets), components.dtype)

    weights = jnp.exp(lax.stop_gradient(components.log_weights))
    size_indices = _apportion(weights, np.array(sizes), n)
    counts = jnp.asarray([0, *sizes])[size_indices]
    ends = jnp.cumsum(counts)
    slots = jnp.arange(n)
    owners = jnp.minimum(jnp.sum(slots[None] >= ends[:, None], 0), num_components - 1)
    # A slot counts back from the end of its component's set. Unused slots repeat the last point.
    table_ends = jnp.asarray(np.cumsum([0, *sizes]))[size_indices[owners]]
    columns = table_ends + jnp.minimum(slots - ends[owners], -1)

    chosen = components.take(owners)
    log_counts = jnp.log(jnp.maximum(counts, 1).astype(components.dtype))[owners]
    log_weights = jnp.where(slots < ends[-1], chosen.log_weights - log_counts, -jnp.inf)
    points = wrap(chosen.means + la.matvec(chosen.factors, table[:, columns]), components.angles)
    return particles(log_weights, points, components.space)


def _available_sizes(n: int, num_components: int, dimension: int) -> list[int]:
    """The set sizes that a component may get, in rising order.

    They grow by a quarter each, because optimising a set of every size up to n would take minutes.
    """
    sizes = {n // num_components, n}
    size = dimension + 1
    while size < n:
        sizes.add(size)
        size = max(size + 1, size * 5 // 4)
    return sorted(sizes)


def _apportion(
    weights: Float[Array, " k"], sizes: Int[np.ndarray, " r"], n: int
) -> Int[Array, " k"]:
    """For each component, the index of its number of points in [0, *sizes].

    This is the highest-averages (Sainte-Laguë) method of apportionment. Every component in use
    starts with the smallest size. Growing component k from size s to the next size s′ has the cost

        (s + s′) / (2 wₖ)

    and the cheapest growth that keeps the total within n is made, until none is left.
    """
    if len(sizes) == 1:
        return jnp.ones(len(weights), int)
    previous_sizes = np.r_[0, sizes[:-1]]
    is_used = weights > 0
    midpoints = jnp.asarray((previous_sizes + sizes) / 2, weights.dtype)
    costs = midpoints[None] / jnp.maximum(weights, 1e-12)[:, None]
    costs = jnp.where(is_used[:, None], costs, jnp.inf)
    # The increment beyond the largest size never fits.
    increments = jnp.asarray(np.r_[sizes - previous_sizes, n + 1])
    rows = jnp.arange(len(weights))

    def growth_costs(indices: Array) -> Array:
        num_left = n - jnp.sum(jnp.asarray(np.r_[0, sizes])[indices])
        next_costs = costs[rows, jnp.minimum(indices, len(sizes) - 1)]
        return jnp.where(increments[indices] <= num_left, next_costs, jnp.inf)

    return loops.while_loop(
        lambda indices: jnp.min(growth_costs(indices)) < jnp.inf,
        lambda indices: indices.at[jnp.argmin(growth_costs(indices))].add(1),
        is_used.astype(int),
    )


def quantile_sample(mixture: GaussianMixture, n: int) -> DiracMixture:
    """n equally weighted points at the quantiles of a one-dimensional mixture, in rising order.

    This is deterministic inverse transform sampling. With the distribution function F,

        xᵢ = F⁻¹((2i − 1) / 2n),   i = 1, …, n

    Averages over the points converge as 1 / n or faster. They are differentiable in the mixture.
    """
    check_single(mixture, GaussianMixture, "mixture")
    levels = (jnp.arange(checks.count(n, "n"), dtype=mixture.means.dtype) + 0.5) / n
    return DiracMixture(mixture.quantile(levels)[:, None], angles=mixture.angles)
