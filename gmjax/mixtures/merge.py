"""Sorting components into groups around leaders, for `Merge`.

Distances and weights are rounded to levels on a log scale, and a slot's number is packed beneath
its level. A plain minimum or maximum then does the work of a slow arg-reduction, and ties between
mirrored children are broken by number and not by rounding, which `jit` and `vmap` may change.

Reducing a mixture by merging groups of similar components.

Any reducer, applied to a mixture on its own.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._jax import checks, loops, random
from .._jax.loops import save_choice
from .._jax.random import Seed
from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from .._numerics.factors import take
from .._numerics.weights import fast_log, uses_only_first
from ..densities.components import Components
from ..densities.gaussian_mixture import GaussianMixture, from_components, to_components
from .moment_matching import collapse, merge_groups
from .reducer import AbstractReducer

_WEIGHT_POWER = 0.5
"""Below 1, so that light components far out become leaders: they are tomorrow's modes."""

_SHAPE_WEIGHT = 0.1
"""How much a difference in covariance counts, beside a difference in mean."""

_ONE_BY_ONE = 64
"""Up to this many leaders, each is compared with every component."""


def least_widths(components: Components) -> Float[Array, "d 1"]:
    """The width that a singular component counts as having: a little of the whole mixture's."""
    weights = jnp.exp(components.log_weights)
    deviations = mean_and_deviations(weights, components.means, components.angles)[1]
    squares = la.total(components.factors**2, 1) + deviations**2
    widths = jnp.sqrt(jnp.sum(weights[None] * squares, -1, keepdims=True))
    # Where all components agree, their rounding errors must not look like distances.
    sizes = jnp.sum(weights[None] * jnp.abs(components.means), -1, keepdims=True)
    widths = jnp.maximum(1e-4 * widths, 16 * float(jnp.finfo(widths.dtype).eps) * sizes)
    return jnp.where(widths > 0, widths, 1)


def whiteners(components: Components) -> Float[Array, "d d k"]:
    lower = components.factors
    lower = la.with_diagonal(lower, jnp.maximum(la.diagonal(lower), least_widths(components)))
    return la.inverse_lower(lower)


class _Field:
    """The components, as candidates for leader."""

    def __init__(self, components: Components, others: Float[Array, "e k"] | None):
        (count,), d = components.batch_shape, components.dimension
        self.components, self.slots = components, jnp.arange(count, dtype=jnp.int32)
        self.bits = (count - 1).bit_length()
        self.mask, self.top = 2**self.bits - 1, 2 ** min(14, 30 - self.bits) - 1
        # One generic combination of a factor's columns stands for the whole covariance.
        roots = np.sqrt(np.arange(2, d + 2))
        probe = math.sqrt(_SHAPE_WEIGHT) * roots / np.linalg.norm(roots)
        self.shapes = la.matvec(components.factors, jnp.asarray(probe[:, None], components.dtype))
        weights = self.level(_WEIGHT_POWER * components.log_weights + 50)
        self.priority = jnp.where(components.log_weights == -jnp.inf, -self.top, weights)
        inverses = whiteners(components).reshape(d * d, count)
        self.others = components.means[:0] if others is None else others
        self.table = jnp.concatenate([components.means, self.shapes, inverses, self.others])

    def level(self, logarithm: Array) -> Array:
        """From 1 to `top`, for logarithms from −50 to 50."""
        scaled = (logarithm + 50.01) * (self.top / 100)
        return jnp.fmax(jnp.fmin(scaled, self.top), 1).astype(jnp.int32)

    def distances(self, columns: Float[Array, "row *#k"]) -> Int[Array, " k"]:
        """Levels of distance from one leader's column of `table`, or each its own; 0 for a copy."""
        means, d = self.components.means, self.components.dimension
        mean, shape = la.append_axes(columns[:d], 2), la.append_axes(columns[d : 2 * d], 2)
        whitener = columns[2 * d : (d + 2) * d].reshape(d, d, *columns.shape[1:])
        squares = la.square_norms(whitener, wrap(means - mean, self.components.angles))
        squares += la.square_norms(whitener, self.shapes - shape)
        for own, leader in zip(self.others, columns[(d + 2) * d :], strict=True):
            squares += (own - leader) ** 2
        is_copy = squares < 16 * float(jnp.finfo(means.dtype).eps)
        return jnp.where(is_copy, 0, self.level(fast_log(squares)))

    def claims(self, distances: Int[Array, " k"]) -> Int[Array, " k"]:
        """How much each component needs to lead, above its slot's number."""
        return (jnp.where(distances == 0, 0, distances + self.priority) << self.bits) | self.slots


class _Groups(NamedTuple):
    groups: Int[Array, " k"]
    leaders: Int[Array, " size"]
    distances: Int[Array, " k"]


def choose_groups(
    components: Components, size: int, others: Float[Array, "e k"] | None = None
) -> tuple[Array, Array]:
    """Each component's group, and each group's leader. `others` are more coordinates, whitened."""
    field = _Field(components, others)
    if size <= _ONE_BY_ONE:
        found = _one_by_one(field, size)
    else:
        found = _in_rounds(field, _one_by_one(field, _ONE_BY_ONE // 2), size)
    return save_choice((found.groups, found.leaders))


def _one_by_one(field: _Field, size: int) -> _Groups:
    # One row for each possible leader, so that the loop reads its leader in a single slice.
    rows, bits = field.table.T, field.bits

    def add_leader(carry: tuple[Array, Array], group: Array) -> tuple[tuple[Array, Array], Array]:
        leader, nearest = carry
        row = lax.dynamic_index_in_dim(rows, leader, keepdims=False, allow_negative_indices=False)
        nearest = jnp.minimum(nearest, (field.distances(row) << bits) | group)
        return (jnp.max(field.claims(nearest >> bits)) & field.mask, nearest), leader

    heaviest = jnp.max((field.priority << bits) | field.slots) & field.mask
    start = heaviest, jnp.full_like(field.slots, (field.top + 1) << bits)
    (_, nearest), leaders = loops.scan(add_leader, start, jnp.arange(size, dtype=jnp.int32))
    return _Groups(nearest & field.mask, leaders, nearest >> bits)


def _in_rounds(field: _Field, start: _Groups, size: int) -> _Groups:
    """In each round, the quarter of the groups with the strongest claims each divide in two."""
    ranks = jnp.arange(size // 4, dtype=jnp.int32)

    def divide(carry: tuple[_Groups, Array, Array]) -> tuple[_Groups, Array, Bool[Array, ""]]:
        (groups, leaders, distances), used, _ = carry
        best = jnp.zeros(size, jnp.int32).at[groups].max(field.claims(distances))
        claims, dividing = lax.top_k(best, len(ranks))
        taken = (ranks < jnp.minimum(used // 4, size - used)) & (claims > field.mask)
        new = jnp.where(taken, used + ranks, size)
        leaders = leaders.at[new].set(claims & field.mask, mode="drop")
        rivals = take(jnp.full(size, size, jnp.int32).at[dividing].set(new), groups)
        chosen = take(leaders, jnp.minimum(rivals, size - 1))
        shorter = field.distances(take(field.table, chosen))
        moves = (rivals < size) & (shorter < distances)
        groups, distances = jnp.where(moves, rivals, groups), jnp.where(moves, shorter, distances)
        used = used + jnp.sum(taken, dtype=jnp.int32)
        return _Groups(groups, leaders, distances), used, taken[0] & (used < size)

    used = len(start.leaders)
    start = start._replace(leaders=jnp.pad(start.leaders, (0, size - used)))
    return loops.while_loop(lambda c: c[2], divide, (start, jnp.int32(used), jnp.ones((), bool)))[0]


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
        fits = uses_only_first(components.log_weights, size)
        return loops.cond(fits, lambda: first, lambda: Merge()(components, size, None))


def reduce_mixture(
    mixture: GaussianMixture,
    num_components: int,
    reducer: AbstractReducer = Merge(),
    *,
    key: PRNGKeyArray | None = None,
) -> GaussianMixture:
    """A mixture of at most `num_components` components; the same one if it is small enough."""
    checks.instance(mixture, GaussianMixture, "mixture", "a GaussianMixture")
    checks.instance(reducer, AbstractReducer, "reducer", "a reducer, such as gm.Merge()")
    size = checks.count(num_components, "num_components")
    if reducer.is_random and key is None:
        raise ValueError(f"{type(reducer).__name__} draws random numbers, so it needs a `key`.")
    if mixture.weights.shape[-1] <= size:
        return mixture
    return _reduce(mixture, size, reducer, None if key is None else random.as_seed(key))


@eqx.filter_jit
def _reduce(
    mixture: GaussianMixture, size: int, reducer: AbstractReducer, seed: random.Seed | None
) -> GaussianMixture:
    return from_components(reducer(to_components(mixture)[0], size, seed))
