"""Reducing a mixture by merging the cheapest pair, again and again."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax import loops
from .._jax.random import Seed
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize
from .._numerics.weights import logsumexp
from ..densities.components import Components
from .merge import least_widths
from .moment_matching import merge_groups
from .reducer import AbstractReducer


class Runnalls(AbstractReducer):
    """The reducer of Runnalls, "Kullback-Leibler Approach to Gaussian Mixture Reduction" (2007).

    It merges the pair with the least ½ [(wᵢ + wⱼ) log|Pᵢⱼ| − wᵢ log|Pᵢ| − wⱼ log|Pⱼ|], a bound on
    the divergence that the merge causes, until few enough are left. The mixture's mean and
    covariance are kept. For n components, memory grows as n² and time as n³.
    """

    def _workspace(self, count: int, dimension: int) -> int:
        return count**2 * dimension

    def __call__(self, components: Components, size: int, seed: Seed | None) -> Components:
        if components.batch_shape == (size,):
            return components
        return merge_groups(components, *_choose_groups(lax.stop_gradient(components), size))


def _log_volume(components: Components) -> Float[Array, "*b"]:
    return la.total(jnp.log(la.diagonal(components.factors)))


def merge_pairs(a: Components, b: Components) -> tuple[Components, Float[Array, "*b"]]:
    """Each pair merged, and what that costs. Batch axes broadcast."""
    total = logsumexp(jnp.stack(jnp.broadcast_arrays(a.log_weights, b.log_weights)), 0)
    share = jnp.exp(b.log_weights - jnp.where(total == -jnp.inf, 0, total))
    gap = wrap(b.means - a.means, a.angles)
    parts = (1 - share, a.factors), (share, b.factors), (share * (1 - share), gap[:, None])
    factors = triangularize(la.concatenate([la.safe_sqrt(s)[None, None] * x for s, x in parts], 1))
    merged = Components(total, a.means + share[None] * gap, factors, a.angles)
    growth = _log_volume(merged) - (1 - share) * _log_volume(a) - share * _log_volume(b)
    largest = float(jnp.finfo(a.dtype).max)
    return merged, jnp.fmin(jnp.exp(total) * jnp.maximum(growth, 0), largest)


def pair_costs(components: Components) -> Float[Array, "k k"]:
    """What merging each pair would cost; infinity on the diagonal."""
    columns = jax.tree.map(lambda x: x[..., None], components)
    costs = merge_pairs(columns, components.with_new_axis())[1]
    return jnp.where(jnp.eye(len(costs), dtype=bool), jnp.inf, costs)


def _choose_groups(components: Components, size: int) -> tuple[Array, Array]:
    """Each component's group, and each group's leader."""
    (count,) = components.batch_shape
    # A singular component would make every merge infinitely dear.
    floor = least_widths(components)[:, None] * la.identity_like(components.factors)
    components = components.replace(
        factors=triangularize(la.concatenate([components.factors, floor], 1))
    )
    slots = jnp.arange(count)

    def merge_cheapest(_: int, carry: tuple[Components, Array, Array]) -> tuple:
        mixture, costs, owners = carry
        first = jnp.argmin(jnp.min(costs, 1))
        second = jnp.argmin(costs[first])
        swap = mixture.log_weights[second] > mixture.log_weights[first]
        kept, gone = jnp.where(swap, second, first), jnp.where(swap, first, second)
        merged = merge_pairs(mixture.take(kept[None]), mixture.take(gone[None]))[0]
        mixture = mixture.put(kept[None], merged)
        owners = jnp.where(owners == gone, kept, owners)
        row = jnp.where(
            (owners == slots) & (slots != kept), merge_pairs(merged, mixture)[1], jnp.inf
        )
        costs = costs.at[kept].set(row).at[:, kept].set(row)
        return mixture, costs.at[gone].set(jnp.inf).at[:, gone].set(jnp.inf), owners

    start = components, pair_costs(components), slots
    owners = loops.fori_loop(0, count - size, merge_cheapest, start)[2]
    alive = owners == slots
    return jnp.minimum(jnp.cumsum(alive)[owners] - 1, size - 1), jnp.flatnonzero(alive, size=size)
