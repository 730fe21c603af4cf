"""A quadratic program on the simplex: the least wᵀ H w / 2 − gᵀ w, for w ≥ 0 with a sum of 1.

The published placement (sections IV, VII and VIII): random means, and optimal weights.

A sub-mixture's blobs share one covariance. Each is handled in local coordinates, in which that
covariance is the identity and the first old component's mean is the origin.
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
from .blob_submixtures import Fits, SubMixtures, error_bound, importances, narrow, narrow_pair


def restricted(hessian: Float[Array, "n n"], used: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix with the identity in place of unused rows and columns."""
    return jnp.where(used[:, None] & used[None], hessian, jnp.eye(len(used), dtype=hessian.dtype))


def gains(
    hessian: Float[Array, "n n"], g: Float[Array, " n"], w: Float[Array, " n"]
) -> Float[Array, " n"]:
    """How fast the objective falls as weight moves to each entry; at the optimum, not at all."""
    slopes = g - hessian @ w
    return slopes - w @ slopes


def resolve(
    hessian: Float[Array, "n n"],
    g: Float[Array, " n"],
    start: Float[Array, " n"],
    used: Bool[Array, " n"],
) -> Float[Array, " n"]:
    """The optimum over the `used` entries, by an active-set method from feasible weights."""
    rounding = 16 * float(jnp.finfo(g.dtype).eps) * jnp.max(jnp.abs(g))

    def step(carry: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        w, free, _, count = carry
        # Solving for the change, not the weights, keeps the digits that they already have.
        sides = jnp.where(free[:, None], jnp.stack([gains(hessian, g, w), jnp.ones_like(w)], 1), 0)
        pull, even = cho_solve(cho_factor(restricted(hessian, free)), sides).T
        move = pull - even * jnp.sum(pull) / jnp.sum(even)
        limits = jnp.where(free & (move < 0), -w / jnp.where(move < 0, move, -1), jnp.inf)
        blocked, slots = jnp.min(limits) < 1, jnp.arange(len(w))
        hit = blocked & (slots == jnp.argmin(limits))
        w = jnp.where(hit, 0, jnp.maximum(w + jnp.minimum(jnp.min(limits), 1) * move, 0))
        waiting = jnp.where(used & ~free, gains(hessian, g, w), 0)
        enters = ~blocked & (slots == jnp.argmax(waiting)) & (waiting > rounding)
        return w, (free & ~hit) | enters, blocked | jnp.any(enters), count + 1

    first = start, used, jnp.ones((), bool), 0
    return loops.while_loop(lambda c: c[2] & (c[3] < 4 * len(g)), step, first)[0]


_PATIENCE = 50
"""After this many refused means in a row, a sub-mixture gets no more."""


class _Local(NamedTuple):
    """An old sub-mixture. Overlaps are in units of a blob's overlap with itself."""

    shares: Float[Array, "2"]
    means: Float[Array, "2 d"]
    increments: Float[Array, "2 d 2*d"]
    whiteners: Float[Array, "2 d d"]
    peaks: Float[Array, "2"]
    log_square: Float[Array, ""]

    def overlaps(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """With a blob at each point."""
        white = jnp.einsum("iab,inb->ina", self.whiteners, points[None] - self.means[:, None])
        return self.shares @ jnp.exp(self.peaks[:, None] - jnp.sum(white**2, -1) / 2)

    def is_a_blob(self) -> Bool[Array, ""]:
        return jnp.all(self.increments == 0) & jnp.all(self.means == 0)


class _Blobs(NamedTuple):
    owners: Int[Array, " capacity"]
    points: Float[Array, "capacity d"]
    shares: Float[Array, " capacity"]
    fits: Fits
    counts: Int[Array, " m"]
    refusals: Int[Array, " m"]
    attempts: Int[Array, ""]


def random_merge_candidate(a: Components, b: Components) -> Components:
    """The Gaussian of test (48): on the pair's mean, and no wider than either."""
    share = jnp.exp(normalize(jnp.concatenate([a.log_weights, b.log_weights]))[0][1])
    factor = narrow(a.factors[..., 0], with_positive_pivots(b.factors[..., 0])).factor
    return a.replace(
        means=a.means + share * wrap(b.means - a.means, a.angles), factors=factor[..., None]
    )


def _localize(first: Components, second: Components, bound: Array) -> tuple[Array, _Local]:
    """For one sub-mixture, without batch axes: the blobs' factor, and the local description."""
    factor, increments = narrow_pair(
        first.factors, second.factors, bound, second.log_weights > -jnp.inf
    )
    d, gap = len(factor), wrap(second.means - first.means, first.angles)
    # A direction far thinner than the bound holds no increment, only its rounding error.
    reach = jnp.minimum(jnp.max(jnp.abs(increments), (0, 2)), la.diagonal(bound))
    frame = la.with_diagonal(factor, jnp.maximum(la.diagonal(factor), 1e-4 * reach + 1e-15))
    increments = jax.vmap(lambda y: la.solve_lower(frame, y))(increments)
    means = jnp.stack([jnp.zeros_like(gap), la.solve_lower(frame, gap[:, None])[:, 0]])

    def kernel(spread: Array) -> tuple[Array, Array]:
        """The whitener and log peak of a Gaussian of covariance 2 I + Y Yᵀ."""
        identity = jnp.eye(d, dtype=spread.dtype)
        lower = triangularize(jnp.hstack([identity, spread / math.sqrt(2)]))
        return la.solve_lower(lower, identity) / math.sqrt(2), -jnp.sum(jnp.log(la.diagonal(lower)))

    i, j = jnp.array([0, 0, 1]), jnp.array([0, 1, 1])
    spreads = jnp.concatenate(
        [
            jnp.pad(increments, [(0, 0), (0, 0), (0, 2 * d)]),
            jnp.concatenate([increments[i], increments[j]], 2),
        ]
    )
    whiteners, peaks = jax.vmap(kernel)(spreads)
    shares = jnp.exp(jnp.stack([first.log_weights, second.log_weights]))
    among = (
        peaks[2:]
        - jnp.sum(jnp.einsum("iab,ib->ia", whiteners[2:], means[i] - means[j]) ** 2, 1) / 2
    )
    log_square = jax.nn.logsumexp(among, b=shares[i] * shares[j] * (1 + (i != j)))
    return factor, _Local(shares, means, increments, whiteners[:2], peaks[:2], log_square)


def _draw_mean(old: _Local, points: Array, used: Array, seed: random.Seed, num_draws: int) -> Array:
    """Section VII-D: a mean from equation 50, by accept/reject and then Metropolis-Hastings."""
    dtype = points.dtype
    picks, alphas, betas = random.uniform(random.derive(seed, 0), (3, num_draws + 1), dtype)
    noise = random.normal(seed, (num_draws + 1, old.increments.shape[-1]), dtype)
    which = (picks > old.shares[0]).astype(jnp.int32)
    draws = old.means[which] + jnp.einsum("lab,lb->la", old.increments[which], noise)
    squares = jnp.sum((draws[:, None] - points[None]) ** 2, -1)
    rooms = jnp.prod(jnp.where(used[None], -jnp.expm1(-squares / 2), 1), 1)

    def chain(n: int, current: Array) -> Array:
        return jnp.where(betas[n] * rooms[current] > rooms[n], current, n)

    last = loops.fori_loop(1, num_draws + 1, chain, jnp.zeros((), int))
    return draws[jnp.where(jnp.any(rooms >= alphas), jnp.argmax(rooms >= alphas), last)]


def _add_blob(
    blobs: _Blobs, owner: Array, old: _Local, seed: random.Seed, size: int, num_draws: int
) -> _Blobs:
    """Try one more mean for a sub-mixture that has fewer than `size`."""
    count, capacity = blobs.counts[owner], len(blobs.owners)
    slots = jnp.flatnonzero(blobs.owners == owner, size=size, fill_value=capacity)
    slots = slots.at[count].set(jnp.argmax(blobs.owners < 0))
    had, used = jnp.arange(size) < count, jnp.arange(size) <= count
    points = blobs.points[slots]
    drawn = _draw_mean(old, points, had, seed, num_draws)
    points = points.at[count].set(jnp.where(count == 0, old.shares @ old.means, drawn))
    hessian = restricted(jnp.exp(-jnp.sum((points[:, None] - points[None]) ** 2, -1) / 4), used)
    g = jnp.where(used, old.overlaps(points), 0)
    before = jnp.where(had, blobs.shares[slots], used & (count == 0))
    # The two tests of section VII-E: the blob must be distinct, and must earn some weight.
    distinct = (
        jnp.linalg.cholesky(hessian)[count, count] ** 2 > float(jnp.finfo(g.dtype).eps) ** 0.4
    )
    accept = (count == 0) | (distinct & (gains(hessian, g, before)[count] > 0))
    shares = loops.cond(accept, lambda: resolve(hessian, g, before, used), lambda: before)
    accept &= (shares[count] > 0) & la.all_finite(shares)
    shares = jnp.where(accept, shares / jnp.sum(shares), before)
    cross, own = (
        jnp.where(old.is_a_blob(), 1, x * jnp.exp(-old.log_square))
        for x in (shares @ g, shares @ hessian @ shares)
    )
    # A blob whose weight has fallen to zero gives its slot back.
    return _Blobs(
        blobs.owners.at[slots].set(jnp.where(shares > 0, owner, -1), mode="drop"),
        blobs.points.at[slots].set(points, mode="drop"),
        blobs.shares.at[slots].set(shares, mode="drop"),
        Fits(blobs.fits.cross.at[owner].set(cross), blobs.fits.own.at[owner].set(own)),
        blobs.counts.at[owner].set(jnp.sum(shares > 0)),
        blobs.refusals.at[owner].set(jnp.where(accept, 0, blobs.refusals[owner] + 1)),
        blobs.attempts + 1,
    )


def place_at_random(
    parts: SubMixtures,
    bound: Array,
    capacity: int,
    tolerance: Array,
    keep_all: Array,
    seed: random.Seed,
    num_draws: int,
) -> tuple[Components, Float[Array, ""]]:
    """The main loop of section VIII-C, and the bound on its error."""
    factors, local = jax.vmap(_localize, (-1, -1, None), (-1, 0))(parts.first, parts.second, bound)
    local, weights = lax.stop_gradient((local, jnp.exp(parts.log_weights)))
    log_volumes = la.total(jnp.log(la.diagonal(with_positive_pivots(lax.stop_gradient(factors)))))
    importance = importances(safe_log(weights), (local.log_square - log_volumes) / 2)
    # Most sub-mixtures have few blobs, and should not pay for the whole capacity.
    sizes = [size for size in (8, 64) if size < capacity] + [capacity]
    branches = [functools.partial(_add_blob, size=size, num_draws=num_draws) for size in sizes]

    def chances(blobs: _Blobs) -> Array:
        """Equation 52, not yet normalised."""
        absent = blobs.counts == 0
        needs = jnp.where(absent, 1, jnp.minimum(blobs.fits.error(), 1)) * (
            blobs.refusals < _PATIENCE
        )
        return weights * jnp.where(keep_all & jnp.any(absent & (weights > 0)), absent, needs)

    def bound_of(blobs: _Blobs) -> Array:
        return error_bound(weights, importance, blobs.fits, blobs.counts > 0)

    def unfinished(blobs: _Blobs) -> Array:
        owed = (blobs.attempts == 0) | (keep_all & jnp.any((blobs.counts == 0) & (weights > 0)))
        can = (
            jnp.any(blobs.owners < 0)
            & jnp.any(chances(blobs) > 0)
            & (blobs.attempts < 100 * capacity)
        )
        return can & (owed | (bound_of(blobs) > tolerance))

    def step(blobs: _Blobs) -> _Blobs:
        own_seed, odds = random.derive(seed, blobs.attempts), chances(blobs)
        draw = random.uniform(random.derive(own_seed, 1), (1,), weights.dtype)
        owner = random.categorical(odds / jnp.sum(odds), draw)[0]
        branch = jnp.sum(blobs.counts[owner] >= jnp.array(sizes[:-1], int))
        return loops.switch(
            branch, branches, blobs, owner, jax.tree.map(lambda x: x[owner], local), own_seed
        )

    none, zeros = jnp.zeros(len(weights), int), jnp.zeros((capacity, len(bound)), weights.dtype)
    empty = _Blobs(
        jnp.full(capacity, -1, int),
        zeros,
        zeros[:, 0],
        Fits(0 * weights, 0 * weights),
        none,
        none,
        none[0],
    )
    blobs = loops.while_loop(unfinished, step, empty)
    order = jnp.argsort(jnp.where(blobs.owners < 0, len(weights), blobs.owners))
    used = blobs.owners[order] >= 0
    order = jnp.where(used, order, order[0])
    owners = blobs.owners[order]
    means = parts.first.means[:, owners] + la.matvec(factors[..., owners], blobs.points[order].T)
    log_weights = parts.log_weights[owners] + safe_log(jnp.where(used, blobs.shares[order], 0))
    angles = parts.first.angles
    return Components(
        normalize(log_weights)[0], wrap(means, angles), factors[..., owners], angles
    ), bound_of(blobs)
