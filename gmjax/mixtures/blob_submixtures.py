"""Section VI: a mixture as sub-mixtures of one component, or of two that might merge.

The widest covariance below two or three others: the paper's linear matrix inequalities.

Equation 24: a bound on the relative L2 error of the whole, from the fits of the sub-mixtures.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._jax import loops
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize, with_positive_pivots
from .._numerics.linalg import eigh
from .._numerics.weights import logsumexp, normalize
from ..densities.components import Components
from ..densities.isd import log_overlaps


class SubMixtures(NamedTuple):
    """One for each slot. A pair stands in the slot of its heavier member; the other is unused.

    Attributes:
        log_weights: The sub-mixtures' weights.
        first: The component in each slot, with its log share of the sub-mixture.
        second: Its partner, likewise; if it has none, itself with a share of zero.
    """

    log_weights: Float[Array, " m"]
    first: Components
    second: Components

    @property
    def is_pair(self) -> Bool[Array, " m"]:
        return self.second.log_weights > -jnp.inf


def mismatch(a: Components, b: Components, single: Components) -> tuple[Array, Array]:
    """‖pair − single‖ / ‖pair‖, and log ‖pair‖. Each argument holds one component."""
    three = jax.tree.map(lambda *x: jnp.concatenate(x, -1), a, b, single)
    logs, shares = log_overlaps(three), jnp.exp(normalize(three.log_weights[:2])[0])
    overlaps, signed = jnp.exp(logs - logs[0, 0]), jnp.append(shares, -1).astype(shares.dtype)
    square = shares @ overlaps[:2, :2] @ shares
    error = jnp.maximum(signed @ overlaps @ signed, 0) / square + 8 * float(
        jnp.finfo(shares.dtype).eps
    )
    return jnp.sqrt(error), (logs[0, 0] + jnp.log(square)) / 2


def pair_up(
    mixture: Components,
    candidate: Callable[[Components, Components], Components],
    max_mismatch: Array,
    min_weight: Array,
    closeness: Array,
) -> SubMixtures:
    """Heaviest first, each component takes the heaviest partner that passes tests (46) and (48)."""
    fixed, (count,) = lax.stop_gradient(mixture), mixture.batch_shape
    lower, slots = with_positive_pivots(fixed.factors), jnp.arange(count)
    whiteners = la.inverse_lower(lower)
    eligible = (jnp.exp(fixed.log_weights) >= min_weight) & (fixed.log_weights > -jnp.inf)
    order, reach = jnp.argsort(-fixed.log_weights), closeness * math.sqrt(mixture.dimension)

    def find_partner(rank: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        partners, free = carry
        own = order[rank]
        gaps = wrap(fixed.means - fixed.means[:, own, None], fixed.angles)
        distances = (
            la.total(la.matvec(w, gaps) ** 2) for w in (whiteners, whiteners[..., own, None])
        )
        near = free & free[own] & (slots != own) & (jnp.maximum(*distances) <= reach**2)

        def try_heaviest(search: tuple[Array, Array]) -> tuple[Array, Array]:
            other = jnp.argmax(jnp.where(search[0], fixed.log_weights, -jnp.inf))
            a, b = fixed.take(own[None]), fixed.take(other[None])
            fits = mismatch(a, b, candidate(a, b))[0] <= max_mismatch
            return search[0] & (slots != other) & ~fits, jnp.where(fits, other, own)

        other = loops.while_loop(lambda search: jnp.any(search[0]), try_heaviest, (near, own))[1]
        return partners.at[own].set(other), free & (slots != own) & (slots != other)

    partners = slots
    if count > 1:
        partners = loops.fori_loop(0, jnp.sum(eligible), find_partner, (slots, eligible))[0]
    is_pair = partners != slots
    taken = jnp.zeros(count, bool).at[partners].max(is_pair)
    other = jnp.where(is_pair, mixture.log_weights[partners], -jnp.inf)
    total = logsumexp(jnp.stack([mixture.log_weights, other]), 0)
    safe = jnp.where(is_pair, total, 0)
    return SubMixtures(
        jnp.where(taken, -jnp.inf, total),
        mixture.replace(log_weights=jnp.where(is_pair, mixture.log_weights - safe, 0)),
        mixture.take(partners).replace(log_weights=other - safe),
    )


class Narrowed(NamedTuple):
    """A covariance P = A Aᵀ cut down to lie below a bound B Bᵀ.

    Attributes:
        factor: A factor of the result. It is A itself if P obeys the bound.
        axes: Directions along which both are uncorrelated, each as long as the bound's width.
        excess: Along each, P's variance over the bound's, less 1; or 0 if that is not positive.
        slack: Along each, 1 less that ratio; or 0.
    """

    factor: Float[Array, "d d"]
    axes: Float[Array, "d d"]
    excess: Float[Array, " d"]
    slack: Float[Array, " d"]

    def increment(self) -> Float[Array, "d d"]:
        """A factor of P minus the result: equation 39."""
        return self.axes * la.safe_sqrt(self.excess)[None]

    def bound_increment(self) -> Float[Array, "d d"]:
        """A factor of the bound minus the result: equation 42."""
        return self.axes * la.safe_sqrt(self.slack)[None]


def narrow(factor: Float[Array, "d d"], bound: Float[Array, "d d"]) -> Narrowed:
    """Section V-B, in covariance form, so that P may be singular. `bound` is lower-triangular."""
    white = solve_triangular(bound, factor, lower=True)
    ratios, turn = eigh(white @ white.T)
    # A covariance that was cut to the bound must count as obeying it, despite rounding.
    excess = jnp.where(ratios > 1 + 32 * float(jnp.finfo(ratios.dtype).eps), ratios - 1, 0)
    axes, cut = bound @ turn, 1 - 1 / jnp.sqrt(1 + excess)
    return Narrowed(
        factor - axes * cut[None] @ (turn.T @ white), axes, excess, jnp.maximum(1 - ratios, 0)
    )


def narrow_pair(
    first: Float[Array, "d d"],
    second: Float[Array, "d d"],
    bound: Float[Array, "d d"],
    is_pair: Array,
) -> tuple[Float[Array, "d d"], Float[Array, "2 d 2*d"]]:
    """Section V-D: a triangular factor below all three, and its increments to the first two."""
    below = narrow(first, with_positive_pivots(second))
    final = narrow(jnp.where(is_pair, below.factor, first), bound)
    increments = (
        jnp.hstack([jnp.where(is_pair, part, 0), final.increment()])
        for part in (below.increment(), below.bound_increment())
    )
    return triangularize(final.factor), jnp.stack(list(increments))


class Fits(NamedTuple):
    """For each old sub-mixture a and its blobs b: ⟨a, b⟩ and ⟨b, b⟩, both over ⟨a, a⟩."""

    cross: Float[Array, "*m"]
    own: Float[Array, "*m"]

    def error(self, scale: Array | float = 1.0) -> Float[Array, "*m"]:
        """‖a − scale · b‖ / ‖a‖, rounded up: the three terms cancel, unless b is exactly a."""
        square = jnp.maximum(1 - 2 * scale * self.cross + scale**2 * self.own, 0)
        exact = (self.cross == 1) & (self.own == 1)
        rounding = 8 * float(jnp.finfo(self.cross.dtype).eps)
        return jnp.where(exact, jnp.abs(scale - 1), jnp.sqrt(square + rounding))


def importances(
    log_weights: Float[Array, " m"], log_norms: Float[Array, " m"]
) -> Float[Array, " m"]:
    """What each sub-mixture's relative error counts for in the bound."""
    logs = log_weights + log_norms
    shares = jnp.exp(logs - jnp.max(logs))
    return shares / jnp.sqrt(jnp.sum(shares**2))


def error_bound(
    weights: Float[Array, " m"],
    importance: Float[Array, " m"],
    fits: Fits,
    present: Bool[Array, " m"],
) -> Float[Array, ""]:
    """Sub-mixtures without blobs count in full, and the others are scaled up to replace them."""
    kept = jnp.sum(jnp.where(present, weights, 0))
    scale = jnp.sum(weights) / jnp.where(kept > 0, kept, 1)
    return jnp.sum(importance * jnp.where(present, fits.error(scale), 1))
