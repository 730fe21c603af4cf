"""The deterministic placement of blobs: a lattice along each sub-mixture's narrowed axes.

This is a heuristic, and not in the paper. Along one axis, in units of a blob's standard deviation,

    N(x; 0, 1 + excess) ≈ Σⱼ wⱼ N(x; xⱼ, 1),   with Σⱼ wⱼ xⱼ² = excess

The xⱼ are evenly spaced and have Gaussian weights. The lattice is the Cartesian product of such
one-dimensional grids, so its inner products are products too, and its error has a closed form.
Grids grow greedily by one point at a time, wherever the error bound falls most for each new blob.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax import loops
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize
from .._numerics.weights import normalize, safe_log
from ..densities.components import Components
from .blob_submixtures import (
    InnerProducts,
    SubMixtures,
    error_bound,
    error_weights,
    narrow,
    pair_mismatch,
)
from .runnalls import merge_pairs

_MAX_GRID_POINTS = 256


def lattice_merge_candidate(a: Components, b: Components) -> Components:
    """Return the Gaussian that replaces a pair: the moment-matched one."""
    return merge_pairs(a, b)[0]


def place_on_lattice(
    submixtures: SubMixtures, max_factor: Array, capacity: int, tolerance: Array, keep_all: Array
) -> tuple[Components, Float[Array, ""]]:
    """Return the blobs, and the bound on their relative error.

    A pair is first merged by moment matching. `max_factor` is the Cholesky factor of the bound on
    the covariances. With `keep_all`, every sub-mixture that has weight gets a blob.
    """
    merged = lattice_merge_candidate(submixtures.first, submixtures.second)
    narrowed = jax.vmap(narrow, in_axes=(-1, None), out_axes=-1)(merged.factors, max_factor)

    # The error of merging is spent before any blob is placed.
    first, second, single = jax.tree.map(
        lambda x: lax.stop_gradient(x)[..., None], (submixtures.first, submixtures.second, merged)
    )
    mismatches, log_norms = jax.vmap(pair_mismatch, in_axes=-2)(first, second, single)
    mismatches = jnp.where(submixtures.is_pair, mismatches, 0)
    weights = lax.stop_gradient(jnp.exp(submixtures.log_weights))
    coefficients = error_weights(safe_log(weights), log_norms)
    merge_error = jnp.sum(coefficients * mismatches)
    # By the triangle inequality, a merged pair's norm is at most 1 + mismatch times the pair's.
    coefficients = coefficients * (1 + mismatches)
    excess = lax.stop_gradient(narrowed.excess).T
    lattices = _grow(weights, coefficients, excess, capacity, tolerance - merge_error, keep_all)

    # Each slot's sub-mixture, and its index along each axis of that sub-mixture's lattice.
    ends = jnp.cumsum(lattices.sizes)
    used = jnp.arange(capacity) < ends[-1]
    slots = jnp.where(used, jnp.arange(capacity), 0)
    owners = jnp.searchsorted(ends, slots, side="right")
    counts = lattices.counts[owners].T
    strides = jnp.cumprod(counts, 0) // counts
    indices = (slots - ends[owners])[None] // strides % counts

    def grid_point(count: Array, excess: Array, index: Array) -> tuple[Array, Array]:
        weights, positions = _grid(count, excess, min(capacity, _MAX_GRID_POINTS))
        return weights[index], positions[index]

    grid_points = jax.vmap(jax.vmap(grid_point))
    axis_weights, positions = grid_points(counts, narrowed.excess[:, owners], indices)
    log_weights = submixtures.log_weights[owners] + la.total(safe_log(axis_weights))
    means = merged.means[:, owners] + la.matvec(narrowed.axes[..., owners], positions)
    blobs = Components(
        log_weights=normalize(jnp.where(used, log_weights, -jnp.inf))[0],
        means=wrap(means, merged.angles),
        factors=triangularize(narrowed.factor[..., owners]),
        space=merged.space,
    )
    lattice_error = error_bound(weights, coefficients, lattices.products, lattices.sizes > 0)
    return blobs, merge_error + lattice_error


def _grid(count: Int[Array, ""], excess: Float[Array, ""], length: int) -> tuple[Array, Array]:
    """Return the weights wⱼ and positions xⱼ of a grid of `count` points, padded to `length`."""
    slots = jnp.arange(length, dtype=excess.dtype)
    intervals = jnp.maximum(count - 1, 1).astype(excess.dtype)
    # This half-width balances the ripple between blobs against the tails beyond the last ones. For
    # blobs nearly as wide as their parent, the cap makes the weights about binomial.
    per_interval = 2.8 * (intervals + 1) / (intervals + 2) / jnp.sqrt(1 + excess)
    half_width = jnp.sqrt(intervals * jnp.minimum(per_interval, 1.3))
    z = jnp.where((slots < count) & (count > 1), half_width * (2 * slots / intervals - 1), 0)

    # The end blobs also take the weight of those that would lie beyond them.
    z_tail = half_width * (1 + 2 * jnp.arange(32, dtype=excess.dtype) / intervals)
    tail_weight = jnp.sum(jnp.exp(-(z_tail**2) / 2))
    is_end = (slots == 0) | (slots == count - 1)
    weights = jnp.where(is_end, tail_weight, jnp.exp(-(z**2) / 2))
    weights = jnp.where(slots < count, weights, 0)
    weights = weights / jnp.sum(weights)
    variance = jnp.where(count > 1, jnp.sum(weights * z**2), 1)
    return weights, z * la.safe_sqrt(excess / variance)


def _grid_products(count: Array, excess: Array, length: int) -> InnerProducts:
    """Return the inner products of a = N(0, λ), where λ = 1 + excess, and its grid of blobs b.

    They are

        ⟨a, b⟩ / ⟨a, a⟩ = √(2λ / (1 + λ)) Σⱼ wⱼ exp(−xⱼ² / (2 + 2λ))
        ⟨b, b⟩ / ⟨a, a⟩ = √λ Σᵢⱼ wᵢ wⱼ exp(−(xᵢ − xⱼ)² / 4)
    """
    weights, x = _grid(count, excess, length)
    ratio = 1 + excess
    with_parent = jnp.exp(-(x**2) / (2 + 2 * ratio))
    with_each_other = jnp.exp(-((x[:, None] - x[None]) ** 2) / 4)
    return InnerProducts(
        ab=jnp.sqrt(2 * ratio / (1 + ratio)) * jnp.sum(weights * with_parent),
        bb=jnp.sqrt(ratio) * weights @ with_each_other @ weights,
    )


class _Lattices(NamedTuple):
    """The lattice of each of m sub-mixtures, and what one more point on each axis would do.

    Attributes:
        counts: The points on each axis.
        axis_products: The inner products of each axis's grid.
        next_products: The same with one more point.
        products: Those of the whole lattice.
        sizes: Its number of blobs; 0 if it has none yet.
        gains: How far one more point would lower the error bound, for each blob that it adds.
        costs: The blobs that it would add.
    """

    counts: Int[Array, "m d"]
    axis_products: InnerProducts
    next_products: InnerProducts
    products: InnerProducts
    sizes: Int[Array, " m"]
    gains: Float[Array, "m d"]
    costs: Int[Array, "m d"]


def _grow(
    weights: Float[Array, " m"],
    coefficients: Float[Array, " m"],
    excess: Float[Array, "m d"],
    capacity: int,
    tolerance: Array,
    keep_all: Array,
) -> _Lattices:
    """Grow the lattices greedily, until the error bound meets the tolerance or nothing fits."""
    length = min(capacity, _MAX_GRID_POINTS)

    def evaluate(
        m: Array,
        counts: Array,
        axis_products: InnerProducts,
        next_products: InnerProducts,
        has_blobs: Array,
    ) -> _Lattices:
        """Return the entry of sub-mixture m."""
        products = InnerProducts(jnp.prod(axis_products.ab), jnp.prod(axis_products.bb))
        grown = InnerProducts(
            ab=products.ab * next_products.ab / axis_products.ab,
            bb=products.bb * next_products.bb / axis_products.bb,
        )
        size = jnp.prod(counts) * has_blobs
        costs = jnp.where(has_blobs, size // counts, 1)
        # A first blob may raise the error, but it keeps the sub-mixture's weight.
        error = products.error()
        decrease = jnp.where(has_blobs, error - grown.error(), jnp.maximum(error, 1))
        may_grow = (weights[m] > 0) & (~has_blobs | ((excess[m] > 0) & (counts < length)))
        gains = coefficients[m] * decrease / costs.astype(decrease.dtype)
        gains = jnp.where(may_grow, gains, -jnp.inf)
        return _Lattices(counts, axis_products, next_products, products, size, gains, costs)

    def choose(lattices: _Lattices) -> tuple[_Lattices, Array, Array]:
        """Return the loop's carry: the lattices, the best one to grow, and whether to go on."""
        fits = lattices.costs <= capacity - jnp.sum(lattices.sizes)
        gains = jnp.max(jnp.where(fits, lattices.gains, -jnp.inf), 1)
        best = jnp.argmax(gains)
        has_blobs = lattices.sizes > 0
        is_inaccurate = error_bound(weights, coefficients, lattices.products, has_blobs) > tolerance
        return lattices, best, (is_inaccurate | ~jnp.any(has_blobs)) & (gains[best] > -jnp.inf)

    def add_point(carry: tuple[_Lattices, Array, Array]) -> tuple[_Lattices, Array, Array]:
        lattices, m, _ = carry
        lattice = jax.tree.map(lambda x: x[m], lattices)
        fits = lattice.costs <= capacity - jnp.sum(lattices.sizes)
        axis = jnp.argmax(jnp.where(fits, lattice.gains, -jnp.inf))
        # An empty lattice gets its first blob, and no axis grows.
        grows = (jnp.arange(len(lattice.counts)) == axis) & (lattice.sizes > 0)
        counts = lattice.counts + grows

        def where_grown(new: InnerProducts, old: InnerProducts) -> InnerProducts:
            return jax.tree.map(lambda x, y: jnp.where(grows, x, y), new, old)

        after_next = _grid_products(counts[axis] + 1, excess[m, axis], length + 1)
        axis_products = where_grown(lattice.next_products, lattice.axis_products)
        next_products = where_grown(after_next, lattice.next_products)
        lattice = evaluate(m, counts, axis_products, next_products, jnp.ones((), bool))
        return choose(jax.tree.map(lambda x, new: x.at[m].set(new), lattices, lattice))

    ones = jnp.ones(excess.shape, int)
    short_grid_products = jax.vmap(jax.vmap(lambda n, e: _grid_products(n, e, length=2)))
    one_point = short_grid_products(1 * ones, excess)
    two_points = short_grid_products(2 * ones, excess)
    has_blobs = keep_all & (weights > 0)
    start = jax.vmap(evaluate)(jnp.arange(len(weights)), ones, one_point, two_points, has_blobs)
    lattices, _, _ = loops.while_loop(lambda carry: carry[2], add_point, choose(start))
    return lattices
