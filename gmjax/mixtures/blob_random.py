"""The published placement of blobs: random means, and weights that minimise the L2 error.

This is sections IV, VII and VIII of the paper cited in `blob`. A sub-mixture's blobs share one
covariance. Each sub-mixture is handled in local coordinates, in which that covariance is the
identity and the first old component's mean is the origin.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops, random
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize, with_positive_pivots
from .._numerics.weights import normalize, safe_log
from ..densities.components import Components
from .blob_submixtures import (
    InnerProducts,
    SubMixtures,
    error_bound,
    error_weights,
    narrow,
    narrow_pair,
)

_MAX_REJECTIONS = 50
"""After this many rejected means in a row, a sub-mixture gets no more blobs."""


class _LocalSubMixture(NamedTuple):
    """An old sub-mixture a = Σᵢ wᵢ N(μᵢ, I + Yᵢ Yᵢᵀ), in local coordinates.

    Inner products are in units of a blob's inner product with itself.

    Attributes:
        weights: wᵢ.
        means: μᵢ.
        increments: Yᵢ.
        inverse_factors: Wᵢ, with Wᵢᵀ Wᵢ = (2 I + Yᵢ Yᵢᵀ)⁻¹.
        log_peaks: The log inner product of component i with a blob at μᵢ.
        log_square_norm: log ⟨a, a⟩.
    """

    weights: Float[Array, "2"]
    means: Float[Array, "2 d"]
    increments: Float[Array, "2 d 2*d"]
    inverse_factors: Float[Array, "2 d d"]
    log_peaks: Float[Array, "2"]
    log_square_norm: Float[Array, ""]

    def inner_products(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """Return ⟨a, N(x, I)⟩ = Σᵢ wᵢ peakᵢ exp(−‖Wᵢ (x − μᵢ)‖² / 2) for each point x."""
        differences = points[None] - self.means[:, None]
        whitened = jnp.einsum("iab,inb->ina", self.inverse_factors, differences)
        return self.weights @ jnp.exp(self.log_peaks[:, None] - jnp.sum(whitened**2, -1) / 2)

    def is_a_blob(self) -> Bool[Array, ""]:
        """Return whether one blob matches it exactly."""
        return jnp.all(self.increments == 0) & jnp.all(self.means == 0)


class _Blobs(NamedTuple):
    """The state of the main loop.

    Attributes:
        owners: The sub-mixture of each slot's blob; −1 for a free slot.
        points: The blobs' means, in their sub-mixture's local coordinates.
        weights: Their weights within their sub-mixture.
        products: How well each sub-mixture is matched.
        counts: Its number of blobs.
        rejections: How many of its means in a row were rejected.
        attempts: The means tried so far, over all sub-mixtures.
    """

    owners: Int[Array, " capacity"]
    points: Float[Array, "capacity d"]
    weights: Float[Array, " capacity"]
    products: InnerProducts
    counts: Int[Array, " m"]
    rejections: Int[Array, " m"]
    attempts: Int[Array, ""]


def random_merge_candidate(a: Components, b: Components) -> Components:
    """Return the Gaussian of test (48): at the pair's mean (47), and no wider than either."""
    log_weights, _ = normalize(jnp.concatenate([a.log_weights, b.log_weights]))
    mean = a.means + jnp.exp(log_weights[1]) * wrap(b.means - a.means, a.angles)
    factor = narrow(a.factors[..., 0], with_positive_pivots(b.factors[..., 0])).factor
    return a.replace(means=mean, factors=factor[..., None])


def place_at_random(
    submixtures: SubMixtures,
    max_factor: Array,
    capacity: int,
    tolerance: Array,
    keep_all: Array,
    seed: random.Seed,
    num_draws: int,
) -> tuple[Components, Float[Array, ""]]:
    """Return the blobs, and the bound on their relative error: the main loop of section VIII-C.

    Each iteration draws a sub-mixture m, and tries to add a blob to it. Its probability is

        πₘ ∝ wₘ min(1, ‖aₘ − bₘ‖ / ‖aₘ‖)          (equations 51 and 52)

    where bₘ are its blobs so far. `max_factor` is the Cholesky factor of the bound on the
    covariances. With `keep_all`, every sub-mixture that has weight gets a blob first.
    """
    localize_all = jax.vmap(_localize, in_axes=(-1, -1, None), out_axes=(-1, 0))
    factors, local = localize_all(submixtures.first, submixtures.second, max_factor)
    local = lax.stop_gradient(local)
    weights = lax.stop_gradient(jnp.exp(submixtures.log_weights))
    pivots = la.diagonal(with_positive_pivots(lax.stop_gradient(factors)))
    log_norms = (local.log_square_norm - la.total(jnp.log(pivots))) / 2
    coefficients = error_weights(safe_log(weights), log_norms)
    # Most sub-mixtures have few blobs, and should not pay for the whole capacity.
    sizes = [size for size in (8, 64) if size < capacity] + [capacity]
    branches = [functools.partial(_add_blob, size=size, num_draws=num_draws) for size in sizes]

    def selection_weights(blobs: _Blobs) -> Array:
        """Return the πₘ, not yet normalised."""
        is_empty = blobs.counts == 0
        errors = jnp.where(is_empty, 1, jnp.minimum(blobs.products.error(), 1))
        errors = errors * (blobs.rejections < _MAX_REJECTIONS)
        only_empty = keep_all & jnp.any(is_empty & (weights > 0))
        return weights * jnp.where(only_empty, is_empty, errors)

    def bound_of(blobs: _Blobs) -> Array:
        return error_bound(weights, coefficients, blobs.products, blobs.counts > 0)

    def unfinished(blobs: _Blobs) -> Array:
        any_empty = jnp.any((blobs.counts == 0) & (weights > 0))
        must_add = (blobs.attempts == 0) | (keep_all & any_empty)
        can_add = (
            jnp.any(blobs.owners < 0)
            & jnp.any(selection_weights(blobs) > 0)
            & (blobs.attempts < 100 * capacity)
        )
        return can_add & (must_add | (bound_of(blobs) > tolerance))

    def attempt(blobs: _Blobs) -> _Blobs:
        attempt_seed = random.derive(seed, blobs.attempts)
        odds = selection_weights(blobs)
        u = random.uniform(random.derive(attempt_seed, 1), (1,), weights.dtype)
        owner = random.categorical(odds / jnp.sum(odds), u)[0]
        old = jax.tree.map(lambda x: x[owner], local)
        branch = jnp.sum(blobs.counts[owner] >= jnp.array(sizes[:-1], int))
        return loops.switch(branch, branches, blobs, owner, old, attempt_seed)

    no_counts = jnp.zeros(len(weights), int)
    no_points = jnp.zeros((capacity, len(max_factor)), weights.dtype)
    empty = _Blobs(
        owners=jnp.full(capacity, -1, int),
        points=no_points,
        weights=no_points[:, 0],
        products=InnerProducts(0 * weights, 0 * weights),
        counts=no_counts,
        rejections=no_counts,
        attempts=no_counts[0],
    )
    blobs = loops.while_loop(unfinished, attempt, empty)

    # Sort the used slots to the front, and return from local coordinates.
    order = jnp.argsort(jnp.where(blobs.owners < 0, len(weights), blobs.owners))
    used = blobs.owners[order] >= 0
    order = jnp.where(used, order, order[0])
    owners = blobs.owners[order]
    blob_factors = factors[..., owners]
    means = submixtures.first.means[:, owners] + la.matvec(blob_factors, blobs.points[order].T)
    relative_weights = jnp.where(used, blobs.weights[order], 0)
    log_weights, _ = normalize(submixtures.log_weights[owners] + safe_log(relative_weights))
    space = submixtures.first.space
    return Components(log_weights, space.wrap(means), blob_factors, space), bound_of(blobs)


def _localize(
    first: Components, second: Components, max_factor: Array
) -> tuple[Array, _LocalSubMixture]:
    """Return the blobs' factor, and one sub-mixture (without batch axes) in local coordinates."""
    is_pair = second.log_weights > -jnp.inf
    factor, increments = narrow_pair(first.factors, second.factors, max_factor, is_pair)
    d = len(factor)
    # A direction far thinner than the bound holds no increment, only its rounding error.
    extent = jnp.minimum(jnp.max(jnp.abs(increments), (0, 2)), la.diagonal(max_factor))
    basis = la.with_diagonal(factor, jnp.maximum(la.diagonal(factor), 1e-4 * extent + 1e-15))
    increments = jax.vmap(lambda y: la.solve_lower(basis, y))(increments)
    difference = wrap(second.means - first.means, first.angles)
    second_mean = la.solve_lower(basis, difference[:, None])[:, 0]
    means = jnp.stack([jnp.zeros_like(difference), second_mean])
    weights = jnp.exp(jnp.stack([first.log_weights, second.log_weights]))

    def kernel(y: Array) -> tuple[Array, Array]:
        """Return the inverse factor of 2 I + Y Yᵀ, and −½ log|I + Y Yᵀ / 2|."""
        identity = jnp.eye(d, dtype=y.dtype)
        lower = triangularize(jnp.hstack([identity, y / math.sqrt(2)]))
        inverse = la.inverse_lower(lower) / math.sqrt(2)
        return inverse, -jnp.sum(jnp.log(la.diagonal(lower)))

    # ⟨N(μ, P), N(μ′, P′)⟩ = N(μ − μ′; 0, P + P′). The first two kernels are for an old component
    # and a blob, and the other three for the old components i and j.
    i = jnp.array([0, 0, 1])
    j = jnp.array([0, 1, 1])
    with_blob = jnp.pad(increments, [(0, 0), (0, 0), (0, 2 * d)])
    with_each_other = jnp.concatenate([increments[i], increments[j]], 2)
    inverses, log_peaks = jax.vmap(kernel)(jnp.concatenate([with_blob, with_each_other]))
    whitened = jnp.einsum("iab,ib->ia", inverses[2:], means[i] - means[j])
    log_products = log_peaks[2:] - jnp.sum(whitened**2, 1) / 2
    log_square_norm = jax.nn.logsumexp(log_products, b=weights[i] * weights[j] * (1 + (i != j)))
    return factor, _LocalSubMixture(
        weights, means, increments, inverses[:2], log_peaks[:2], log_square_norm
    )


def _add_blob(
    blobs: _Blobs, owner: Array, old: _LocalSubMixture, seed: random.Seed, size: int, num_draws: int
) -> _Blobs:
    """Try one more mean for the sub-mixture `owner`, which has fewer than `size` blobs.

    The weights w of its blobs bⱼ are then chosen again, to minimise the ISD (section IV):

        ‖a − Σⱼ wⱼ bⱼ‖² = ⟨a, a⟩ − 2 gᵀ w + wᵀ H w,   gⱼ = ⟨a, bⱼ⟩,   Hᵢⱼ = ⟨bᵢ, bⱼ⟩
    """
    count = blobs.counts[owner]
    capacity = len(blobs.owners)
    slots = jnp.flatnonzero(blobs.owners == owner, size=size, fill_value=capacity)
    slots = slots.at[count].set(jnp.argmax(blobs.owners < 0))
    existing = jnp.arange(size) < count
    used = jnp.arange(size) <= count
    is_first = count == 0

    # The first blob lies at the sub-mixture's mean (section VII-F).
    points = blobs.points[slots]
    drawn = _draw_mean(old, points, existing, seed, num_draws)
    points = points.at[count].set(jnp.where(is_first, old.weights @ old.means, drawn))
    square_distances = jnp.sum((points[:, None] - points[None]) ** 2, -1)
    hessian = _restrict(jnp.exp(-square_distances / 4), used)
    g = jnp.where(used, old.inner_products(points), 0)
    previous = jnp.where(existing, blobs.weights[slots], used & is_first)

    # The two tests of section VII-E: H must stay positive definite, and the blob must get weight.
    last_pivot = jnp.linalg.cholesky(hessian)[count, count]
    is_distinct = last_pivot**2 > float(jnp.finfo(g.dtype).eps) ** 0.4
    accept = is_first | (is_distinct & (_descent_rates(hessian, g, previous)[count] > 0))
    weights = loops.cond(
        accept, lambda: _solve_simplex_qp(hessian, g, previous, used), lambda: previous
    )
    accept &= (weights[count] > 0) & la.all_finite(weights)
    weights = jnp.where(accept, weights / jnp.sum(weights), previous)

    is_exact = old.is_a_blob()
    normalizer = jnp.exp(-old.log_square_norm)
    ab = jnp.where(is_exact, 1, (weights @ g) * normalizer)
    bb = jnp.where(is_exact, 1, (weights @ hessian @ weights) * normalizer)
    products = InnerProducts(
        ab=blobs.products.ab.at[owner].set(ab), bb=blobs.products.bb.at[owner].set(bb)
    )
    rejections = jnp.where(accept, 0, blobs.rejections[owner] + 1)
    # A blob whose weight has fallen to zero gives its slot back.
    return _Blobs(
        owners=blobs.owners.at[slots].set(jnp.where(weights > 0, owner, -1), mode="drop"),
        points=blobs.points.at[slots].set(points, mode="drop"),
        weights=blobs.weights.at[slots].set(weights, mode="drop"),
        products=products,
        counts=blobs.counts.at[owner].set(jnp.sum(weights > 0)),
        rejections=blobs.rejections.at[owner].set(rejections),
        attempts=blobs.attempts + 1,
    )


def _draw_mean(
    old: _LocalSubMixture, points: Array, used: Array, seed: random.Seed, num_draws: int
) -> Array:
    """Draw a new blob's mean, away from the means xⱼ of the `used` blobs (section VII-D).

        p(x) ∝ π(x) Σᵢ wᵢ N(x; μᵢ, Yᵢ Yᵢᵀ),   π(x) = Πⱼ (1 − exp(−‖x − xⱼ‖² / 2))    (equation 50)

    The result is the first proposal that rejection sampling accepts. If there is none, it is the
    last state of a Metropolis-Hastings chain over the same proposals.
    """
    dtype = points.dtype
    u, alphas, betas = random.uniform(random.derive(seed, 0), (3, num_draws + 1), dtype)
    noise = random.normal(seed, (num_draws + 1, old.increments.shape[-1]), dtype)
    component = (u > old.weights[0]).astype(jnp.int32)
    proposals = old.means[component] + jnp.einsum("lab,lb->la", old.increments[component], noise)
    square_distances = jnp.sum((proposals[:, None] - points[None]) ** 2, -1)
    pi = jnp.prod(jnp.where(used[None], -jnp.expm1(-square_distances / 2), 1), 1)

    def metropolis_step(n: int, current: Array) -> Array:
        return jnp.where(betas[n] * pi[current] > pi[n], current, n)

    last = loops.fori_loop(1, num_draws + 1, metropolis_step, jnp.zeros((), int))
    accepted = pi >= alphas
    return proposals[jnp.where(jnp.any(accepted), jnp.argmax(accepted), last)]


def _solve_simplex_qp(
    hessian: Float[Array, "n n"],
    g: Float[Array, " n"],
    start: Float[Array, " n"],
    used: Bool[Array, " n"],
) -> Float[Array, " n"]:
    """Solve a quadratic program over the `used` entries, by an active-set method.

        minimise wᵀ H w / 2 − gᵀ w   subject to w ≥ 0 and Σ w = 1

    `start` must be feasible.
    """
    rounding = 16 * float(jnp.finfo(g.dtype).eps) * jnp.max(jnp.abs(g))

    def unfinished(carry: tuple[Array, Array, Array, int]) -> Array:
        _, _, active_set_changed, iteration = carry
        return active_set_changed & (iteration < 4 * len(g))

    def iterate(carry: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        w, free, _, iteration = carry
        indices = jnp.arange(len(w))
        # The Newton step over the free entries that keeps their sum. Solving for the change, not
        # the weights, keeps the digits that they already have.
        right_sides = jnp.stack([_descent_rates(hessian, g, w), jnp.ones_like(w)], 1)
        right_sides = jnp.where(free[:, None], right_sides, 0)
        unconstrained, correction = cho_solve(cho_factor(_restrict(hessian, free)), right_sides).T
        step = unconstrained - correction * jnp.sum(unconstrained) / jnp.sum(correction)

        # Stop where the first weight reaches zero, and fix it there.
        max_lengths = jnp.where(free & (step < 0), -w / jnp.where(step < 0, step, -1), jnp.inf)
        max_length = jnp.min(max_lengths)
        is_blocked = max_length < 1
        exits = is_blocked & (indices == jnp.argmin(max_lengths))
        w = jnp.where(exits, 0, jnp.maximum(w + jnp.minimum(max_length, 1) * step, 0))

        # After a full step, free the fixed entry that would lower the objective fastest.
        rates = jnp.where(used & ~free, _descent_rates(hessian, g, w), 0)
        enters = ~is_blocked & (indices == jnp.argmax(rates)) & (rates > rounding)
        return w, (free & ~exits) | enters, is_blocked | jnp.any(enters), iteration + 1

    w, _, _, _ = loops.while_loop(unfinished, iterate, (start, used, jnp.ones((), bool), 0))
    return w


def _descent_rates(
    hessian: Float[Array, "n n"], g: Float[Array, " n"], w: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Return how fast the objective falls as weight moves to each entry; ≤ 0 at the optimum."""
    negative_gradient = g - hessian @ w
    return negative_gradient - w @ negative_gradient


def _restrict(hessian: Float[Array, "n n"], used: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """Return the matrix with the identity in place of unused rows and columns."""
    return jnp.where(used[:, None] & used[None], hessian, jnp.eye(len(used), dtype=hessian.dtype))
