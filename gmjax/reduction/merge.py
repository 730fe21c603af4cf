"""Reducing a mixture by merging groups of similar components."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._linalg import linalg as la
from .._linalg.angles import centre, wrap
from .._linalg.factors import group_sum, pooled_factor, take, triangularize
from .._linalg.weights import fits_into
from .._xla import loops
from .._xla.random import Seed
from ..densities.components import Components
from .grouping import choose_groups
from .reducer import AbstractReducer


class Merge(AbstractReducer):
    """A deterministic reducer that keeps the mixture's mean and covariance, and its modes.

    Leaders are chosen one at a time: first the heaviest component, then always the one with the
    largest √weight × distance to its nearest leader. The distance is the leader's squared
    Mahalanobis distance, plus a term for the difference in covariance. Each component joins its
    nearest leader, and each group becomes one Gaussian with its weight, mean and covariance.

    Copies merge first, so a mixture with no more distinct components than slots is kept exactly.
    With over 64 slots, only the first 32 leaders are chosen so. After that, the groups with the
    best candidates divide in rounds, and the work for n components grows as n log(slots).
    Gradients treat the groups as fixed.
    """

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        if components.batch_shape == (size,):
            return components
        if size == 1:
            return collapse(components)
        return merge_groups(components, *choose_groups(lax.stop_gradient(components), size))


class MergeIfFull(Merge):
    """`Merge`, unless the slots in use already fit. Spare slots are left unused."""

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        (count,), slots = components.batch_shape, jnp.arange(size)
        first = components.take(jnp.minimum(slots, count - 1))
        if count <= size:
            return first.replace(log_weights=jnp.where(slots < count, first.log_weights, -jnp.inf))
        fits = fits_into(components.log_weights, size)
        return loops.cond(fits, lambda: first, lambda: Merge()(components, size, None))


def collapse(components: Components) -> Components:
    """The one Gaussian with the mean and covariance of a flat mixture."""
    if components.batch_shape == (1,):
        return components
    mean, deviations = centre(jnp.exp(components.log_weights), components.means, components.angles)
    rows = la.join([components.factors, deviations[:, None]], 1)
    rows = rows * jnp.exp(components.log_weights / 2)[None, None]
    return components.replace(
        log_weights=jnp.zeros(1, components.dtype),
        means=mean[:, None],
        factors=triangularize(rows.reshape(components.dimension, -1, 1)),
    )


def merge_groups(
    components: Components, groups: Int[Array, " k"], leaders: Int[Array, " size"]
) -> Components:
    """Replace each group by one Gaussian with its weight, mean and covariance.

    Angles are averaged around the group's leader. A group without weight becomes an unused slot.
    """
    size, angles = len(leaders), components.angles
    lead = lax.stop_gradient(components.take(leaders))
    # Weights relative to the group's largest do not underflow, however light the group is.
    top = jnp.full(size, -jnp.inf, components.dtype)
    top = top.at[groups].max(lax.stop_gradient(components.log_weights), mode="promise_in_bounds")
    unused = top == -jnp.inf
    relative = components.log_weights - take(jnp.where(unused, 0, top), groups)
    offsets = wrap(components.means - take(lead.means, groups), angles)
    sums = group_sum(
        jnp.exp(relative)[None] * la.join([jnp.ones_like(offsets[:1]), offsets], 0), groups, size
    )
    masses = jnp.where(unused, 1, sums[0])
    shifts = sums[1:] / masses[None]
    rows = la.join([components.factors, (offsets - take(shifts, groups))[:, None]], 1)
    factors = pooled_factor(rows * jnp.exp(relative / 2)[None, None], groups, size)
    spare = lead.factors if lead.factors.shape == factors.shape else triangularize(lead.factors)
    return components.replace(
        log_weights=top + jnp.log(masses),
        means=wrap(lead.means + shifts, angles),
        factors=jnp.where(unused[None, None], spare, factors / jnp.sqrt(masses)[None, None]),
    )
