"""Moving a wasted component to where it may be of more use."""

import math

import jax.numpy as jnp
from jax import lax

from .._linalg import linalg as la
from .._linalg.eigen import leading_axes
from .._linalg.factors import triangularize
from ..densities.components import Components
from ..reduction.runnalls import merge_pairs, pair_costs
from .split import MatchedSplit, Narrowing


def revive(mixture: Components) -> Components:
    """Merge the pair that is cheapest to merge, and split the heaviest component that is left.

    An empty, faint or duplicate component is cheap to merge. The mean and covariance are kept.
    """
    (size,) = mixture.batch_shape
    slots = jnp.arange(size)
    spread = jnp.sqrt(jnp.diagonal(mixture.moments()[1]) + 1e-30)
    costs = jnp.where(slots[:, None] < slots[None], pair_costs(lax.stop_gradient(mixture)), jnp.inf)
    kept, freed = jnp.divmod(jnp.argmin(costs), size)
    pair = mixture.take(jnp.stack([kept, freed]))
    merged = merge_pairs(mixture.take(kept[None]), mixture.take(freed[None]))[0]
    mixture = mixture.put(kept[None], merged)
    # Splitting what was just merged would change little, unless one of the two was negligible.
    may_undo = (size == 2) | (jnp.min(pair.log_weights) < -math.log(20 * size))
    others = (slots != freed) & ((slots != kept) | may_undo)
    chosen = jnp.argmax(jnp.where(others, mixture.log_weights, -jnp.inf))
    parent = mixture.take(chosen[None])
    # Its longest axis, with each coordinate in units of the whole mixture's spread.
    scaled = parent.factors / spread[:, None, None]
    narrowing = Narrowing(
        jnp.full((1, 1), 0.4, mixture.dtype), leading_axes(la.gram(la.transpose(scaled)), 1)
    )
    halves = MatchedSplit()(parent, 2, narrowing, None).flatten()
    return mixture.put(
        jnp.stack([chosen, freed]), halves.replace(factors=triangularize(halves.factors))
    )
