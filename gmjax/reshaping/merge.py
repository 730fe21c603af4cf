"""Reducing a mixture by merging groups of similar components."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics import linalg as la
from .._numerics.angles import centre, wrap
from .._numerics.factors import group_sum, pooled_factor, take, triangularize
from .._numerics.random import Seed
from ..densities.components import Components
from .reducer import AbstractReducer

_WEIGHT_POWER = 0.5
"""Below 1, so that light components far out become leaders: they are tomorrow's modes."""

_SHAPE_WEIGHT = 0.1
"""How much a difference in covariance counts, beside a difference in mean."""


class Merge(AbstractReducer):
    """A deterministic reducer that keeps the mixture's mean and covariance, and its modes.

    Leaders are chosen one at a time: first the heaviest component, then always the one with the
    largest √weight × distance to its nearest leader. The distance is the leader's squared
    Mahalanobis distance, plus a term for the difference in covariance. Each component joins its
    nearest leader, and each group becomes one Gaussian with its weight, mean and covariance.

    Copies merge first, so a mixture with no more distinct components than slots is kept exactly.
    The work grows as the number of components times the number of slots. Gradients treat the
    groups as fixed.
    """

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        if components.batch_shape == (size,):
            return components
        if size == 1:
            return collapse(components)
        return merge_groups(components, *_choose_groups(lax.stop_gradient(components), size))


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
    return components.replace(
        log_weights=top + jnp.log(masses),
        means=wrap(lead.means + shifts, angles),
        factors=jnp.where(unused[None, None], lead.factors, factors / jnp.sqrt(masses)[None, None]),
    )


def least_widths(components: Components) -> Float[Array, "d 1"]:
    """The width that a singular component counts as having: a little of the whole mixture's."""
    weights = jnp.exp(components.log_weights)
    deviations = centre(weights, components.means, components.angles)[1]
    squares = la.total(components.factors**2, 1) + deviations**2
    widths = jnp.sqrt(jnp.sum(weights[None] * squares, -1, keepdims=True))
    return jnp.where(widths > 0, 1e-4 * widths, 1)


def _whiteners(components: Components) -> Float[Array, "d d k"]:
    lower = components.factors
    lower = la.with_diagonal(lower, jnp.maximum(la.diagonal(lower), least_widths(components)))
    return la.solve_lower(lower, la.identity_like(lower))


def _choose_groups(components: Components, size: int) -> tuple[Array, Array]:
    """Each component's group, and each group's leader.

    Distances and weights are rounded to levels on a log scale, and a slot's number is packed
    beneath its level. A plain minimum or maximum then does the work of a slow arg-reduction, and
    ties between mirrored children are broken by number and not by rounding, which `jit` and
    `vmap` may change.
    """
    (count,), d, dtype = components.batch_shape, components.dimension, components.dtype
    bits = (count - 1).bit_length()
    mask, top = 2**bits - 1, 2 ** min(14, 30 - bits) - 1

    def level(logarithm: Array) -> Array:
        """From 1 to `top`, for logarithms from −50 to 50."""
        return jnp.fmax(jnp.fmin((logarithm + 50.01) * (top / 100), top), 1).astype(jnp.int32)

    whiteners, slots = _whiteners(components), jnp.arange(count, dtype=jnp.int32)
    # One generic combination of a factor's columns stands for the whole covariance.
    roots = np.sqrt(np.arange(2, d + 2))
    probe = jnp.asarray(math.sqrt(_SHAPE_WEIGHT) * roots / np.linalg.norm(roots), dtype)
    shapes = la.matvec(components.factors, probe[:, None])
    log_weights = components.log_weights
    priority = jnp.where(log_weights == -jnp.inf, -top, level(_WEIGHT_POWER * log_weights + 50))

    # One row for each possible leader, so that the loop reads its leader in a single slice.
    table = jnp.concatenate([components.means, shapes, whiteners.reshape(d * d, count)]).T

    def best(levels: Array) -> Array:
        return jnp.max((levels << bits) | slots) & mask

    def add_leader(carry: tuple[Array, Array], group: Array) -> tuple[tuple[Array, Array], Array]:
        leader, nearest = carry
        row = lax.dynamic_index_in_dim(table, leader, keepdims=False, allow_negative_indices=False)
        mean, shape, whitener = row[:d, None], row[d : 2 * d, None], row[2 * d :].reshape(d, d)
        distances = _square_norms(whitener, wrap(components.means - mean, components.angles))
        distances += _square_norms(whitener, shapes - shape)
        is_copy = distances < 16 * float(jnp.finfo(dtype).eps)
        levels = jnp.where(is_copy, 0, level(jnp.log(distances)))
        nearest = jnp.minimum(nearest, (levels << bits) | group)
        levels = nearest >> bits
        return (best(jnp.where(levels == 0, 0, levels + priority)), nearest), leader

    start = best(priority), jnp.full(count, (top + 1) << bits, jnp.int32)
    (_, nearest), leaders = lax.scan(add_leader, start, jnp.arange(size, dtype=jnp.int32))
    return nearest & mask, leaders


def _square_norms(lower: Float[Array, "d d"], x: Float[Array, "d k"]) -> Float[Array, " k"]:
    """‖L x‖² for each column."""
    if len(x) > la.SMALL:
        return jnp.sum(jnp.matmul(lower, x, precision="highest") ** 2, 0)
    rows = (sum(lower[i, j] * x[j] for j in range(i + 1)) for i in range(len(x)))
    return jnp.asarray(sum(row**2 for row in rows))
