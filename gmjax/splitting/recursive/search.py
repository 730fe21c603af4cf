"""Choosing the pieces: measure the roots, split them if need be, and look again on a surprise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Float32

from ..._linalg.factors import take
from ..._linalg.weights import fits_into
from ..._xla import loops
from ...binding.sighting import Sighting
from ...binding.step import AbstractStep
from .assess import Assessment, assess
from .axes import choose_axes, guides
from .closer import MOST, chunks_for
from .pool import Pool
from .rounds import Budget, split_in_rounds
from .sites import Descendants, Sites

_SURPRISING = 2.3
"""The surprise that calls for a closer look. One sighting in a hundred has it by chance."""

_RELUCTANCE = 5
"""The multiple of the tolerance that is borne to save a merge, which has its own error."""


class Choice(NamedTuple):
    """The leaves; their mean error and misfit; and the weight where the function is not defined."""

    leaves: Descendants
    error: Float32[Array, ""]
    misfit: Float32[Array, ""]
    stray: Float32[Array, ""]


def _unsplit(slots: Array, log_shares: Float[Array, " k"], n: int) -> Descendants:
    zeros = jnp.zeros((n, len(slots)), log_shares.dtype)
    return Descendants(
        slots, log_shares, zeros, jnp.eye(n, dtype=zeros.dtype)[..., None] + zeros[None]
    )


def _choose(
    fn: AbstractStep,
    sites: Sites,
    log_weights: Float[Array, " k"],
    sighting: Sighting | None,
    tolerance: Float[Array, ""],
    budget: Budget,
    points: Array | int | None,
) -> Choice:
    """`points` are for a closer look, over the whole mixture."""
    (n, count), dtype = sites.means.shape, sites.means.dtype

    def measure(own: Sites, log_weights: Array) -> tuple[Assessment, Pool]:
        chunks = None if points is None else chunks_for(points, log_weights)
        found = assess(fn, own, sighting, chunks)
        return found, Pool.of(log_weights, found)

    at_roots, roots = measure(sites, log_weights)
    error, misfit, stray = roots.summary()

    def as_they_are() -> Choice:
        slots = jnp.arange(budget.capacity, dtype=jnp.int32)
        is_used = jnp.pad(log_weights > -jnp.inf, (0, budget.capacity - count))
        slots = jnp.where(is_used, slots, jnp.argmax(log_weights).astype(jnp.int32))
        log_shares = jnp.where(is_used, jnp.zeros((), dtype), -jnp.inf)
        return Choice(_unsplit(slots, log_shares, n), error, misfit, stray)

    def split() -> Choice:
        guide = guides(fn, sites, at_roots, log_weights, points is not None) if n > 1 else None

        def aim(entries: Descendants, errors: Array, bending: Array) -> tuple[Array, Array]:
            if guide is None:
                return jnp.ones_like(entries.offsets), jnp.ones_like(errors)
            return choose_axes(entries, errors, bending, guide, sites)

        def enter(entries: Descendants) -> Pool:
            shares = take(log_weights, entries.roots) + entries.log_shares
            found, new = measure(sites.narrowed(entries), shares)
            return new.with_rows(entries, found)

        themselves = _unsplit(jnp.arange(count, dtype=jnp.int32), jnp.zeros(count, dtype), n)
        pool = split_in_rounds(
            enter, aim, roots.with_rows(themselves, at_roots), n, budget, tolerance
        )
        (leaves, thinned), (error, misfit, stray) = pool.leaves(budget.capacity, n), pool.summary()
        return Choice(leaves, error + thinned, misfit, stray)

    fits = budget.kept > 0 and fits_into(log_weights, budget.kept)
    return loops.cond(
        (error <= jnp.where(fits, _RELUCTANCE, 1) * tolerance) & (stray == 0), as_they_are, split
    )


def search(
    fn: AbstractStep,
    sites: Sites,
    log_weights: Float[Array, " k"],
    sighting: Sighting | None,
    tolerance: Float[Array, ""],
    budget: Budget,
) -> Choice:
    """With a sighting, the effort goes where it points."""

    def choose(points: Array | int | None) -> Choice:
        return _choose(fn, sites, log_weights, sighting, tolerance, budget, points)

    if sighting is None:
        return choose(budget.points or None)

    # A loop of one or two turns, so that the choice is compiled once.
    def goes_on(carry: tuple[Array, Choice]) -> Array:
        turn, found = carry
        return (turn == 0) | ((turn == 1) & (sighting.surprise(found.misfit) > _SURPRISING))

    (n, _), zero = sites.means.shape, jnp.zeros((), jnp.float32)
    slots = jnp.zeros(budget.capacity, jnp.int32)
    blank = Choice(_unsplit(slots, slots.astype(sites.means.dtype), n), zero, zero, zero)
    return loops.while_loop(
        goes_on, lambda carry: (carry[0] + 1, choose(carry[0] * MOST)), (jnp.int32(0), blank)
    )[1]
