"""Mixture reduction by clustering (`Merge`), and `reduce_mixture`, which applies any reducer.

`Merge` clusters the components around leaders, and replaces each group by its moment-matched
Gaussian. The clustering is a heuristic: a weighted form of farthest-point clustering.

Distances and weights are quantised to integer levels on a log scale, and an index is packed into
the bits beneath the level. A plain minimum or maximum then does the work of a slow argmin or
argmax. Ties between mirrored children are broken by index and not by rounding, which `jit` and
`vmap` may change.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._jax import checks, loops, random
from .._jax.fusion import sums_in_one_pass
from .._jax.loops import save_choice
from .._jax.random import Seed
from .._numerics import linalg as la
from .._numerics.factors import take
from .._numerics.weights import fast_log, uses_only_first
from ..densities.base import check_single
from ..densities.components import Components
from ..densities.gaussian_mixture import GaussianMixture, from_components, to_components
from .moment_matching import collapse, merge_groups
from .reducer import AbstractReducer

_WEIGHT_POWER = 0.5
"""Below 1, so that light components far out become leaders: they may grow into modes."""

_COVARIANCE_WEIGHT = 0.1
"""How much a difference in covariance counts in the distance, beside a difference in mean."""

_MAX_SEQUENTIAL_LEADERS = 64
"""Up to this many leaders, each is compared with every component."""


class Merge(AbstractReducer):
    """Deterministic reduction by clustering and moment matching.

    It preserves the mixture's mean and covariance, and its modes. Leaders (cluster centres) are
    chosen one at a time, by a heuristic: first the heaviest component, then always the component i
    with the largest √wᵢ minₗ D(i, l), over the leaders l so far. With P = L Lᵀ,

        D(i, l) = ‖Lₗ⁻¹ (mᵢ − mₗ)‖² + 0.1 ‖Lₗ⁻¹ (Lᵢ − Lₗ) v‖²

    is the squared Mahalanobis distance, plus a term for the difference in covariance along a fixed
    unit vector v. Each component joins its nearest leader, and each group becomes one Gaussian
    with the group's weight, mean and covariance.

    Duplicates merge first, so a mixture with no more distinct components than slots is unchanged.
    With over 64 slots, only the first 32 leaders are chosen so. After that, the groups with the
    best candidates divide in rounds, and the work for n components grows as n log(slots).
    Gradients treat the groups as fixed.
    """

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        if components.batch_shape == (size,):
            return components
        if size == 1:
            return collapse(components)
        groups, leaders = choose_groups(lax.stop_gradient(components), size)
        return merge_groups(components, groups, leaders)


class MergeIfFull(Merge):
    """`Merge`, unless only the first `size` slots are in use. A shorter mixture is padded."""

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        (count,) = components.batch_shape
        slots = jnp.arange(size)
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
    """Reduce a Gaussian mixture to at most `num_components` components.

    A mixture that is small enough is returned as it is. A random reducer needs a `key`.
    """
    check_single(mixture, GaussianMixture, "mixture", may_be_named=True)
    checks.instance(reducer, AbstractReducer, "reducer", "a reducer, such as gm.Merge()")
    size = checks.count(num_components, "num_components")
    if reducer.is_random and key is None:
        raise ValueError(f"{type(reducer).__name__} draws random numbers, so it needs a `key`.")
    if mixture.weights.shape[-1] <= size:
        return mixture
    seed = None if key is None else random.as_seed(key)
    return _reduce(mixture, size, reducer, seed)


@eqx.filter_jit
def _reduce(
    mixture: GaussianMixture, size: int, reducer: AbstractReducer, seed: Seed | None
) -> GaussianMixture:
    return from_components(reducer(to_components(mixture).components, size, seed))


def min_component_std(components: Components) -> Float[Array, "d 1"]:
    """Return the least standard deviation that a component counts as having, by coordinate.

    It is 10⁻⁴ of the whole mixture's spread about its heaviest component, so that distances from a
    singular component are finite.
    """
    weights = jnp.exp(components.log_weights)[None]
    heaviest = take(components.means, jnp.argmax(components.log_weights)[None])
    deviations = components.space.minus(components.means, heaviest)
    second_moments = la.total(components.factors**2, 1) + deviations**2
    # Where all components agree, their rounding errors must not look like distances.
    magnitudes = jnp.broadcast_to(
        components.space.magnitudes(components.means), second_moments.shape
    )
    variance, magnitude = sums_in_one_pass(weights * second_moments, weights * magnitudes)
    eps = float(jnp.finfo(variance.dtype).eps)
    floor = jnp.maximum(1e-4 * jnp.sqrt(variance), 16 * eps * magnitude)[:, None]
    return jnp.where(floor > 0, floor, 1)


def floored_inverse_factors(components: Components) -> Float[Array, "d d k"]:
    """Return each component's L⁻¹, after raising the diagonal of L to `min_component_std`."""
    pivots = jnp.maximum(la.diagonal(components.factors), min_component_std(components))
    return la.inverse_lower(la.with_diagonal(components.factors, pivots))


def choose_groups(
    components: Components, size: int, others: Float[Array, "e k"] | None = None
) -> tuple[Int[Array, " k"], Int[Array, " size"]]:
    """Cluster as `Merge` does; return each component's group, and the slot of each group's leader.

    `others` are further coordinates, already whitened, whose squared distance is added to D.
    """
    candidates = _LeaderCandidates(components, others)
    if size <= _MAX_SEQUENTIAL_LEADERS:
        clustering = _cluster_sequentially(candidates, size)
    else:
        clustering = _cluster_sequentially(candidates, _MAX_SEQUENTIAL_LEADERS // 2)
        clustering = _divide_in_rounds(candidates, clustering, size)
    return save_choice((clustering.groups, clustering.leaders))


class _LeaderCandidates:
    """The components, prepared for computing quantised distances between them.

    Attributes:
        index_bits: The low bits of a packed integer, which hold an index.
        index_mask: Extracts that index.
        max_level: The largest quantised logarithm.
        probed_factors: √0.1 L v of each component.
        weight_levels: The quantised log √w; negative for an unused slot.
        table: A column for each component: m, √0.1 L v, L⁻¹ and the further coordinates.
    """

    def __init__(self, components: Components, others: Float[Array, "e k"] | None):
        (count,) = components.batch_shape
        d = components.dimension
        self.components = components
        self.others = components.means[:0] if others is None else others
        self.slots = jnp.arange(count, dtype=jnp.int32)
        self.index_bits = (count - 1).bit_length()
        self.index_mask = 2**self.index_bits - 1
        self.max_level = 2 ** min(14, 30 - self.index_bits) - 1

        # One generic combination of a factor's columns stands for the whole covariance.
        direction = np.sqrt(np.arange(2, d + 2))
        probe = math.sqrt(_COVARIANCE_WEIGHT) * direction / np.linalg.norm(direction)
        self.probed_factors = la.matvec(
            components.factors, jnp.asarray(probe[:, None], components.dtype)
        )
        levels = self.quantize(_WEIGHT_POWER * components.log_weights + 50)
        self.weight_levels = jnp.where(components.log_weights == -jnp.inf, -self.max_level, levels)
        inverses = floored_inverse_factors(components).reshape(d * d, count)
        self.table = jnp.concatenate([components.means, self.probed_factors, inverses, self.others])

    def quantize(self, logarithm: Array) -> Array:
        """Map logarithms from −50 to 50 onto the levels from 1 to `max_level`."""
        scaled = (logarithm + 50.01) * (self.max_level / 100)
        return jnp.fmax(jnp.fmin(scaled, self.max_level), 1).astype(jnp.int32)

    def distances(self, leader: Float[Array, "row *#k"]) -> Int[Array, " k"]:
        """Return the quantised log D(i, l) of every component i; 0 for a duplicate of l.

        `leader` is one column of `table`, or one column for each component.
        """
        means = self.components.means
        d = self.components.dimension
        n = len(means)
        leader_mean = la.append_axes(leader[:n], 2)
        leader_probed = la.append_axes(leader[n : n + d], 2)
        leader_inverse = leader[n + d : n + d + d * d].reshape(d, d, *leader.shape[1:])
        leader_others = leader[n + d + d * d :]

        squares = la.square_norms(leader_inverse, self.components.space.minus(means, leader_mean))
        squares += la.square_norms(leader_inverse, self.probed_factors - leader_probed)
        for coordinate, leader_coordinate in zip(self.others, leader_others, strict=True):
            squares += (coordinate - leader_coordinate) ** 2
        is_duplicate = squares < 16 * float(jnp.finfo(means.dtype).eps)
        return jnp.where(is_duplicate, 0, self.quantize(fast_log(squares)))

    def scores(self, distances: Int[Array, " k"]) -> Int[Array, " k"]:
        """Return each component's quantised log(√w D), packed above its slot's index."""
        levels = jnp.where(distances == 0, 0, distances + self.weight_levels)
        return (levels << self.index_bits) | self.slots


class _Clustering(NamedTuple):
    """Each component's group, each group's leader, and each component's distance from its own."""

    groups: Int[Array, " k"]
    leaders: Int[Array, " size"]
    distances: Int[Array, " k"]


def _cluster_sequentially(candidates: _LeaderCandidates, size: int) -> _Clustering:
    """Choose `size` leaders one at a time, each with the best score given those before it."""
    bits = candidates.index_bits
    mask = candidates.index_mask
    # One row for each possible leader, so that the loop reads its leader in a single slice.
    rows = candidates.table.T

    def add_leader(carry: tuple[Array, Array], group: Array) -> tuple[tuple[Array, Array], Array]:
        # `nearest` packs the distance from the nearest leader above that leader's group.
        leader, nearest = carry
        row = lax.dynamic_index_in_dim(rows, leader, keepdims=False, allow_negative_indices=False)
        nearest = jnp.minimum(nearest, (candidates.distances(row) << bits) | group)
        next_leader = jnp.max(candidates.scores(nearest >> bits)) & mask
        return (next_leader, nearest), leader

    heaviest = jnp.max((candidates.weight_levels << bits) | candidates.slots) & mask
    unassigned = jnp.full_like(candidates.slots, (candidates.max_level + 1) << bits)
    groups = jnp.arange(size, dtype=jnp.int32)
    (_, nearest), leaders = loops.scan(add_leader, (heaviest, unassigned), groups)
    return _Clustering(groups=nearest & mask, leaders=leaders, distances=nearest >> bits)


def _divide_in_rounds(candidates: _LeaderCandidates, start: _Clustering, size: int) -> _Clustering:
    """Grow a clustering to `size` groups.

    In each round, the quarter of the groups with the best-scoring members divide in two. That
    member becomes a leader, and is compared only with the members of its own group.
    """
    mask = candidates.index_mask
    ranks = jnp.arange(size // 4, dtype=jnp.int32)

    def divide(
        carry: tuple[_Clustering, Array, Array],
    ) -> tuple[_Clustering, Array, Bool[Array, ""]]:
        (groups, leaders, distances), num_groups, _ = carry
        group_scores = jnp.zeros(size, jnp.int32).at[groups].max(candidates.scores(distances))
        best_scores, best_groups = lax.top_k(group_scores, len(ranks))
        quota = jnp.minimum(num_groups // 4, size - num_groups)
        divides = (ranks < quota) & (best_scores > mask)
        # The index `size` stands for no new group.
        new_groups = jnp.where(divides, num_groups + ranks, size)
        leaders = leaders.at[new_groups].set(best_scores & mask, mode="drop")

        # Each component may move to the new group that branches off its present one.
        branches = take(jnp.full(size, size, jnp.int32).at[best_groups].set(new_groups), groups)
        branch_leaders = take(leaders, jnp.minimum(branches, size - 1))
        branch_distances = candidates.distances(take(candidates.table, branch_leaders))
        moves = (branches < size) & (branch_distances < distances)
        groups = jnp.where(moves, branches, groups)
        distances = jnp.where(moves, branch_distances, distances)

        num_groups = num_groups + jnp.sum(divides, dtype=jnp.int32)
        unfinished = divides[0] & (num_groups < size)
        return _Clustering(groups, leaders, distances), num_groups, unfinished

    num_groups = len(start.leaders)
    padded = start._replace(leaders=jnp.pad(start.leaders, (0, size - num_groups)))
    carry = (padded, jnp.int32(num_groups), jnp.ones((), bool))
    clustering, _, _ = loops.while_loop(lambda carry: carry[2], divide, carry)
    return clustering
