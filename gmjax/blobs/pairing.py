"""Section VI: a mixture as sub-mixtures of one component, or of two that might merge."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import invertible
from .._linalg.weights import log_sum, normalize
from .._xla import loops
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
    lower, slots = invertible(fixed.factors), jnp.arange(count)
    whiteners = la.solve_lower(lower, la.identity_like(lower))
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
    total = log_sum(jnp.stack([mixture.log_weights, other]), 0)
    safe = jnp.where(is_pair, total, 0)
    return SubMixtures(
        jnp.where(taken, -jnp.inf, total),
        mixture.replace(log_weights=jnp.where(is_pair, mixture.log_weights - safe, 0)),
        mixture.take(partners).replace(log_weights=other - safe),
    )
