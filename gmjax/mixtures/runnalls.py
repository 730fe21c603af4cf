"""Runnalls' mixture reduction: greedy pairwise merging under a Kullback-Leibler bound."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax import loops
from .._jax.random import Seed
from .._numerics import linalg as la
from .._numerics.factors import triangularize
from ..densities.components import Components
from .merge import min_component_std
from .moment_matching import merge_groups, merge_two
from .reducer import AbstractReducer


class Runnalls(AbstractReducer):
    """Runnalls' reduction: repeatedly merge the pair of components that costs least to merge.

    The cost is an upper bound on the Kullback-Leibler divergence between the mixtures before and
    after the merge,

        B(i, j) = ½ [(wᵢ + wⱼ) log|Pᵢⱼ| − wᵢ log|Pᵢ| − wⱼ log|Pⱼ|]

    where Pᵢⱼ is the covariance of the moment-matched pair (Runnalls, "Kullback-Leibler Approach to
    Gaussian Mixture Reduction", 2007). The mixture's mean and covariance are preserved. For n
    components, memory grows as n² and time as n³.
    """

    def _workspace(self, count: int, dimension: int) -> int:
        return count**2 * dimension

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        if components.batch_shape == (size,):
            return components
        groups, leaders = _greedy_groups(lax.stop_gradient(components), size)
        return merge_groups(components, groups, leaders)


def merge_pairs(a: Components, b: Components) -> tuple[Components, Float[Array, "*b"]]:
    """Return each pair merged by moment matching, and Runnalls' bound. Batch axes broadcast.

    With w = w_a + w_b and f = w_b / w, the bound is computed as

        B = w [½ log|P| − (1 − f) ½ log|P_a| − f ½ log|P_b|]
    """
    merged = merge_two(a, b)
    log_total = merged.log_weights
    f = jnp.exp(b.log_weights - jnp.where(log_total == -jnp.inf, 0, log_total))
    growth = _half_log_det(merged) - (1 - f) * _half_log_det(a) - f * _half_log_det(b)
    # The bound stays finite, since infinity marks the pairs that must not be merged.
    largest = float(jnp.finfo(a.dtype).max)
    return merged, jnp.fmin(jnp.exp(log_total) * jnp.maximum(growth, 0), largest)


def _half_log_det(components: Components) -> Float[Array, "*b"]:
    """Return ½ log|P| from the Cholesky factors."""
    return la.total(jnp.log(la.diagonal(components.factors)))


def pair_costs(components: Components) -> Float[Array, "k k"]:
    """Return Runnalls' bound B(i, j) for all pairs, with infinity on the diagonal."""
    along_rows = jax.tree.map(lambda x: x[..., None], components)
    along_columns = components.with_new_axis()
    _, costs = merge_pairs(along_rows, along_columns)
    return jnp.where(jnp.eye(len(costs), dtype=bool), jnp.inf, costs)


def _greedy_groups(components: Components, size: int) -> tuple[Array, Array]:
    """Run the greedy merges; return each component's group, and the slot that leads each group."""
    (count,) = components.batch_shape
    slots = jnp.arange(count)
    # A singular covariance would give every merge an infinite cost.
    jitter = min_component_std(components)[:, None] * la.identity_like(components.factors)
    factors = triangularize(la.concatenate([components.factors, jitter], 1))
    components = components.replace(factors=factors)

    def merge_cheapest(step: int, carry: tuple[Components, Array, Array]) -> tuple:
        mixture, costs, leader_of = carry
        i = jnp.argmin(jnp.min(costs, 1))
        j = jnp.argmin(costs[i])
        # The merged component takes the slot of the heavier one.
        j_is_heavier = mixture.log_weights[j] > mixture.log_weights[i]
        kept = jnp.where(j_is_heavier, j, i)
        removed = jnp.where(j_is_heavier, i, j)
        merged, _ = merge_pairs(mixture.take(kept[None]), mixture.take(removed[None]))
        mixture = mixture.put(kept[None], merged)
        leader_of = jnp.where(leader_of == removed, kept, leader_of)

        is_other_leader = (leader_of == slots) & (slots != kept)
        new_costs = jnp.where(is_other_leader, merge_pairs(merged, mixture)[1], jnp.inf)
        costs = costs.at[kept].set(new_costs).at[:, kept].set(new_costs)
        costs = costs.at[removed].set(jnp.inf).at[:, removed].set(jnp.inf)
        return mixture, costs, leader_of

    start = (components, pair_costs(components), slots)
    _, _, leader_of = loops.fori_loop(0, count - size, merge_cheapest, start)
    is_leader = leader_of == slots
    groups = jnp.minimum(jnp.cumsum(is_leader)[leader_of] - 1, size - 1)
    return groups, jnp.flatnonzero(is_leader, size=size)
