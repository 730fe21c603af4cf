"""The deterministic placement: a lattice of blobs along each sub-mixture's narrowed axes.

Along one axis the blobs are evenly spaced, with Gaussian weights and exactly the right variance.
The lattice is the product of such rows, so its overlaps are products too, and its error is known
in closed form. Rows are lengthened one at a time, wherever the bound falls most for each new blob.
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
from .blob_submixtures import Fits, SubMixtures, error_bound, importances, mismatch, narrow
from .runnalls import merge_pairs

_LONGEST_ROW = 256


def lattice_merge_candidate(a: Components, b: Components) -> Components:
    return merge_pairs(a, b)[0]


def _row(count: Int[Array, ""], excess: Float[Array, ""], length: int) -> tuple[Array, Array]:
    """`count` weights and positions of variance `excess`, in blob widths, padded to `length`."""
    slots, gaps = (
        jnp.arange(length, dtype=excess.dtype),
        jnp.maximum(count - 1, 1).astype(excess.dtype),
    )
    # This reach balances the ripple between blobs against the tails beyond the last ones. For
    # blobs nearly as wide as their parent, the cap makes the weights about binomial.
    reach = jnp.sqrt(gaps * jnp.minimum(2.8 * (gaps + 1) / (gaps + 2) / jnp.sqrt(1 + excess), 1.3))
    scores = jnp.where((slots < count) & (count > 1), reach * (2 * slots / gaps - 1), 0)
    # The end blobs also take the weight of those that would lie beyond them.
    beyond = jnp.sum(
        jnp.exp(-((reach * (1 + 2 * jnp.arange(32, dtype=excess.dtype) / gaps)) ** 2) / 2)
    )
    weights = jnp.where((slots == 0) | (slots == count - 1), beyond, jnp.exp(-(scores**2) / 2))
    weights = jnp.where(slots < count, weights, 0)
    weights = weights / jnp.sum(weights)
    return weights, scores * la.safe_sqrt(
        excess / jnp.where(count > 1, jnp.sum(weights * scores**2), 1)
    )


def _row_fit(count: Array, excess: Array, length: int) -> Fits:
    weights, x = _row(count, excess, length)
    ratio = 1 + excess
    cross = jnp.sqrt(2 * ratio / (1 + ratio)) * jnp.sum(
        weights * jnp.exp(-(x**2) / (2 + 2 * ratio))
    )
    return Fits(
        cross, jnp.sqrt(ratio) * weights @ jnp.exp(-((x[:, None] - x[None]) ** 2) / 4) @ weights
    )


class _Plan(NamedTuple):
    """The lattices so far, and for each row what lengthening it would gain and cost in blobs."""

    counts: Int[Array, "m d"]
    now: Fits
    longer: Fits
    fits: Fits
    sizes: Int[Array, " m"]
    gains: Float[Array, "m d"]
    costs: Int[Array, "m d"]


def _plan(
    weights: Array,
    importance: Array,
    excess: Array,
    capacity: int,
    tolerance: Array,
    keep_all: Array,
) -> _Plan:
    length = min(capacity, _LONGEST_ROW)

    def appraise(m: Array, counts: Array, now: Fits, longer: Fits, present: Array) -> _Plan:
        """One sub-mixture's part of the plan."""
        fits, size = Fits(jnp.prod(now.cross), jnp.prod(now.own)), jnp.prod(counts) * present
        better = Fits(fits.cross * longer.cross / now.cross, fits.own * longer.own / now.own)
        costs = jnp.where(present, size // counts, 1)
        # A first blob may raise the error, but it keeps the sub-mixture's mass.
        falls = jnp.where(present, fits.error() - better.error(), jnp.maximum(fits.error(), 1))
        may = (weights[m] > 0) & (~present | ((excess[m] > 0) & (counts < length)))
        gains = jnp.where(may, importance[m] * falls / costs.astype(falls.dtype), -jnp.inf)
        return _Plan(counts, now, longer, fits, size, gains, costs)

    def choose(plan: _Plan) -> tuple[_Plan, Array, Array]:
        """The plan, the sub-mixture with the best step that fits, and whether to take it."""
        gains = jnp.max(
            jnp.where(plan.costs <= capacity - jnp.sum(plan.sizes), plan.gains, -jnp.inf), 1
        )
        present, best = plan.sizes > 0, jnp.argmax(gains)
        too_far = error_bound(weights, importance, plan.fits, present) > tolerance
        return plan, best, (too_far | ~jnp.any(present)) & (gains[best] > -jnp.inf)

    def step(carry: tuple[_Plan, Array, Array]) -> tuple[_Plan, Array, Array]:
        plan, m, _ = carry
        own = jax.tree.map(lambda x: x[m], plan)
        axis = jnp.argmax(
            jnp.where(own.costs <= capacity - jnp.sum(plan.sizes), own.gains, -jnp.inf)
        )
        grows = (jnp.arange(len(own.counts)) == axis) & (own.sizes > 0)
        counts = own.counts + grows
        further = _row_fit(counts[axis] + 1, excess[m, axis], length + 1)
        now, longer = jax.tree.map(
            lambda new, old: jnp.where(grows, new, old),
            (own.longer, further),
            (own.now, own.longer),
        )
        own = appraise(m, counts, now, longer, jnp.ones((), bool))
        return choose(jax.tree.map(lambda x, new: x.at[m].set(new), plan, own))

    ones = jnp.ones(excess.shape, int)
    first, second = (
        jax.vmap(jax.vmap(lambda n, e: _row_fit(n, e, 2)))(n * ones, excess) for n in (1, 2)
    )
    start = jax.vmap(appraise)(
        jnp.arange(len(weights)), ones, first, second, keep_all & (weights > 0)
    )
    return loops.while_loop(lambda carry: carry[2], step, choose(start))[0]


def place_on_lattice(
    parts: SubMixtures, bound: Array, capacity: int, tolerance: Array, keep_all: Array
) -> tuple[Components, Float[Array, ""]]:
    """The blobs, and the bound on their error. A pair is first merged by its moments."""
    merged = lattice_merge_candidate(parts.first, parts.second)
    narrowed = jax.vmap(narrow, (-1, None), -1)(merged.factors, bound)
    singles = jax.tree.map(
        lambda x: lax.stop_gradient(x)[..., None], (parts.first, parts.second, merged)
    )
    mismatches, log_norms = jax.vmap(mismatch, -2)(*singles)
    mismatches = jnp.where(parts.is_pair, mismatches, 0)
    weights, excess = lax.stop_gradient((jnp.exp(parts.log_weights), narrowed.excess))
    # By the triangle inequality, a merged pair's norm is at most 1 + mismatch times the pair's.
    importance = importances(safe_log(weights), log_norms)
    spent, importance = jnp.sum(importance * mismatches), importance * (1 + mismatches)
    plan = _plan(weights, importance, excess.T, capacity, tolerance - spent, keep_all)

    ends = jnp.cumsum(plan.sizes)
    used = jnp.arange(capacity) < ends[-1]
    slots = jnp.where(used, jnp.arange(capacity), 0)
    owners = jnp.searchsorted(ends, slots, side="right")
    counts = plan.counts[owners].T
    places = (slots - ends[owners])[None] // (jnp.cumprod(counts, 0) // counts) % counts

    def pick(count: Array, excess: Array, place: Array) -> tuple[Array, Array]:
        shares, positions = _row(count, excess, min(capacity, _LONGEST_ROW))
        return shares[place], positions[place]

    shares, positions = jax.vmap(jax.vmap(pick))(counts, narrowed.excess[:, owners], places)
    log_weights = jnp.where(used, parts.log_weights[owners] + la.total(safe_log(shares)), -jnp.inf)
    means = wrap(
        merged.means[:, owners] + la.matvec(narrowed.axes[..., owners], positions), merged.angles
    )
    blobs = Components(
        normalize(log_weights)[0], means, triangularize(narrowed.factor[..., owners]), merged.angles
    )
    return blobs, spent + error_bound(weights, importance, plan.fits, plan.sizes > 0)
