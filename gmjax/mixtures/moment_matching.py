"""Merging Gaussians by moment matching: the one Gaussian with their weight, mean and covariance.

`_match_moments` holds the equations. The other functions say which components are merged, and about
which reference their angles are averaged:

    moment_match   along a batch axis       about the heaviest member
    merge_groups   within labelled groups   about the group's leader
    merge_two      in pairs                 about the first of the pair
    collapse       a whole flat mixture     about the circular mean
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._numerics import linalg as la
from .._numerics.factors import group_sum, grouped_factor, take, triangularize
from .._numerics.weights import logsumexp
from ..densities.components import Components, IndependentMixture
from ..densities.spaces.parts import slices
from ..densities.spaces.space import Space


class _Members(NamedTuple):
    """The Gaussians to be merged, along the first batch axis.

    The factors stay in blocks, each with its number of members. Blocks may differ in their number
    of columns, and a block's members may share one factor.
    """

    log_weights: Float[Array, "k *b"]
    means: Float[Array, "d k *b"]
    factor_blocks: list[tuple[int, Float[Array, "d r #count *#b"]]]
    space: Space

    @staticmethod
    def of(blocks: Sequence[Components]) -> "_Members":
        """Join blocks of components along their first batch axis."""
        log_weights = [jnp.broadcast_to(x.log_weights, x.batch_shape) for x in blocks]
        means = [jnp.broadcast_to(x.means, (len(x.means), *x.batch_shape)) for x in blocks]
        return _Members(
            log_weights=la.concatenate(log_weights, 0),
            means=la.concatenate(means, 1),
            factor_blocks=[(x.batch_shape[0], x.factors) for x in blocks],
            space=blocks[0].space,
        )

    def in_chart(self, origins: Float[Array, "n #k *#b"]) -> "_Members":
        """Return the members in local coordinates. Origins that differ need a single block."""
        blocks = []
        ranges = slices(count for count, _ in self.factor_blocks)
        for (count, factors), slots in zip(self.factor_blocks, ranges, strict=True):
            factors = self.space.factors_to_chart(self.means[:, slots], origins, factors)
            blocks.append((count, factors))
        means = self.space.to_chart(self.means, origins)
        return _Members(self.log_weights, means, blocks, self.space.chart)


class _OverAxis:
    """Sums over the first batch axis. It has the methods of `_OverGroups`."""

    def max(self, log_weights: Array) -> Array:
        return jnp.max(log_weights, 0)

    def sum(self, vectors: Array) -> Array:
        return la.total(vectors, 1)

    def to_members(self, x: Array, axis: int) -> Array:
        return jnp.expand_dims(x, axis)

    def triangularize(self, blocks: list[Array]) -> Array:
        columns = [x.reshape(len(x), math.prod(x.shape[1:3]), *x.shape[3:]) for x in blocks]
        return triangularize(la.concatenate(columns, 1))


class _OverGroups(NamedTuple):
    """Sums within the labelled groups of a flat mixture."""

    groups: Int[Array, " k"]
    size: int

    def max(self, log_weights: Array) -> Array:
        """Return each group's largest log weight."""
        lowest = jnp.full(self.size, -jnp.inf, log_weights.dtype)
        return lowest.at[self.groups].max(log_weights, mode="promise_in_bounds")

    def sum(self, vectors: Array) -> Array:
        """Return each group's sum."""
        return group_sum(vectors, self.groups, self.size)

    def to_members(self, x: Array, axis: int) -> Array:
        """Give each member its group's value. `axis` is where the members' axis goes."""
        return take(x, self.groups)

    def triangularize(self, blocks: list[Array]) -> Array:
        """Return each group's Cholesky factor of Σ A Aᵀ, over the blocks' matrices A."""
        return grouped_factor(la.concatenate(blocks, 1), self.groups, self.size)


def _match_moments(
    members: _Members,
    over: _OverAxis | _OverGroups,
    reference: Float[Array, "d *#b"],
    log_weights_if_empty: ArrayLike,
) -> Components:
    """Merge the Gaussians wᵢ N(mᵢ, Pᵢ) into one, w N(m, P), by moment matching.

        w = Σ wᵢ
        m = Σ wᵢ mᵢ / w                         computed as r + Σ wᵢ (mᵢ − r) / w
        P = Σ wᵢ (Pᵢ + (mᵢ − m)(mᵢ − m)ᵀ) / w   computed in square-root form

    The reference r keeps digits far from the origin, and angles are wrapped about it; m itself is
    not wrapped. Where all weights are zero, w is zero too, and m and P are those of the weights
    that `log_weights_if_empty` gives. Gradients are finite at zero weights.

    In a curved space, the members are merged in the chart at r.
    """
    space = members.space
    if space.is_curved:
        local = members.in_chart(over.to_members(reference, 1))
        merged = _match_moments(local, over, space.center(reference), log_weights_if_empty)
        return merged.from_chart(space, reference)

    # Weights relative to the largest neither underflow nor overflow, however extreme the logs.
    log_scale = over.max(lax.stop_gradient(members.log_weights))
    member_log_scale = over.to_members(log_scale, 0)
    log_weights = jnp.where(
        member_log_scale == -jnp.inf, log_weights_if_empty, members.log_weights - member_log_scale
    )

    differences = space.minus(members.means, over.to_members(reference, 1))
    # A leading row of ones gives w in the same pass as m.
    rows = jnp.pad(differences, [(1, 0)] + [(0, 0)] * (differences.ndim - 1), constant_values=1)
    w, weighted_sum = jnp.split(over.sum(jnp.exp(log_weights)[None] * rows), [1])
    is_grouped = isinstance(over, _OverGroups)
    if is_grouped:
        w = jnp.where(w == 0, 1, w)  # A group may have no members to take weight.
    shift = weighted_sum / w

    deviations = differences - over.to_members(shift, 1)
    columns = _scatter_columns(members, log_weights, deviations, pool_shared=not is_grouped)
    factors = over.triangularize(columns) / jnp.sqrt(w)[None]
    return Components(log_scale + jnp.log(w[0]), reference + shift, factors, space)


def _scatter_columns(
    members: _Members,
    log_weights: Float[Array, "k *b"],
    deviations: Float[Array, "d k *b"],
    pool_shared: bool,
) -> list[Float[Array, "d _ _ *b"]]:
    """Return w P in square-root form: blocks of matrices Aᵢ whose Σ Aᵢ Aᵢᵀ is w P.

        Aᵢ = √wᵢ [Lᵢ, mᵢ − m],   where Pᵢ = Lᵢ Lᵢᵀ

    With `pool_shared`, a factor that members share enters once, with their total weight.
    """
    # Unlike the square root of a weight, this has a finite derivative at zero.
    sqrt_weights = jnp.exp(log_weights / 2)[None, None]
    count, factors = members.factor_blocks[0]
    if len(members.factor_blocks) == 1 and not (pool_shared and factors.shape[2] < count):
        return [la.concatenate([factors, deviations[:, None]], 1) * sqrt_weights]

    # The factors do not form one array, so each block is weighted separately.
    blocks = [deviations[:, None] * sqrt_weights]
    start = 0
    for count, factors in members.factor_blocks:
        block = slice(start, start + count)
        if pool_shared and factors.shape[2] < count:
            blocks.append(factors * jnp.exp(logsumexp(log_weights[block], 0) / 2)[None, None, None])
        else:
            blocks.append(factors * sqrt_weights[:, :, block])
        start += count
    return blocks


def _as_reference(means: Array, space: Space) -> Array:
    """In a flat space the result does not depend on the reference, which needs no derivative."""
    return means if space.is_curved else lax.stop_gradient(means)


def moment_match(*blocks: Components) -> Components:
    """Merge over the first batch axis, along which the blocks are joined.

    A block's members may share one factor. Members that all lack weight count equally.
    """
    space = blocks[0].space
    if len(blocks) == 1 and blocks[0].batch_shape[0] == 1:
        (only,) = blocks
        return Components(only.log_weights[0], only.means[:, 0], only.factors[:, :, 0], space)
    members = _Members.of(blocks)
    heaviest = jnp.argmax(members.log_weights, 0)[None, None]
    reference = _as_reference(jnp.take_along_axis(members.means, heaviest, 1, mode="clip"), space)
    merged = _match_moments(members, _OverAxis(), reference[:, 0], log_weights_if_empty=0)
    return merged.replace(means=space.wrap(merged.means))


def merge_groups(
    components: Components, groups: Int[Array, " k"], leaders: Int[Array, " size"]
) -> Components:
    """Merge each group of a flat mixture. `leaders` holds the slot of each group's leader.

    A group without weight becomes an unused slot, with its leader's mean and covariance. If the
    factors are not square, it gets the first group's covariance.
    """
    over = _OverGroups(groups, len(leaders))
    leader = components.take(leaders)
    reference = _as_reference(leader.means, components.space)
    members = _Members.of([components])
    merged = _match_moments(members, over, reference, log_weights_if_empty=-jnp.inf)
    is_square = leader.factors.shape == merged.factors.shape
    spare_factors = lax.stop_gradient(leader.factors) if is_square else merged.factors[..., :1]
    is_unused = merged.log_weights == -jnp.inf
    return components.replace(
        log_weights=merged.log_weights,
        means=components.space.wrap(merged.means),
        factors=jnp.where(is_unused[None, None], spare_factors, merged.factors),
    )


def merge_two(a: Components, b: Components) -> Components:
    """Merge each component of `a` with that of `b`. Batch axes broadcast.

    The mean's angles lie within π of a's, and are not wrapped. A pair without weight gives a.
    """
    members = _Members.of([a.with_new_axis(), b.with_new_axis()])
    only_a = np.array([0, -np.inf], a.dtype).reshape((2,) + (1,) * len(a.batch_shape))
    return _match_moments(members, _OverAxis(), a.means, log_weights_if_empty=only_a)


def matched_gaussian(noise: Components) -> Components:
    """`collapse` for a noise in any of its stored forms. The factor is a full matrix."""
    matched = noise.matched() if isinstance(noise, IndependentMixture) else collapse(noise)
    return matched.dense()


def collapse(components: Components) -> Components:
    """Merge a whole flat mixture, whose weights sum to one, into a mixture of one component."""
    if components.batch_shape == (1,):
        return components
    # Here w = 1, and m is the mean that the mixture itself reports. So only P is left to compute.
    weights = jnp.exp(components.log_weights)
    mean, deviations = components.space.mean_and_deviations(weights, components.means)
    members = _Members.of([components.in_chart(mean[:, None])])
    (columns,) = _scatter_columns(members, members.log_weights, deviations, pool_shared=False)
    factors = triangularize(columns.reshape(components.dimension, -1, 1))
    return components.replace(
        log_weights=jnp.zeros(1, components.dtype), means=mean[:, None], factors=factors
    )
