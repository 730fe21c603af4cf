"""Fitting many weighted items into fewer slots, without bias and without random numbers.

The heavy ones all stay. The rest are thinned out evenly, and their survivors weigh more (Fearnhead
and Clifford, "On-line inference for hidden Markov models via particle filters", 2003).
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, Int

from .._linalg.factors import take
from .._linalg.weights import log_sum
from .._xla import loops
from .._xla.choices import remembered


def survivors(
    weights: Float32[Array, " n"], usable: Bool[Array, " n"], capacity: int, parts: int
) -> tuple[Int[Array, " capacity"], Bool[Array, " capacity"], Float32[Array, " n"]]:
    """The survivors in order, which slots they use, and each item's chance to be one.

    Chances are counted in whole `parts`, so that their running sum is exact.
    """
    weights = jnp.where(usable, weights, 0)
    all_fit = jnp.sum(usable, dtype=jnp.int32) <= capacity

    # The scale rises towards the one at which the chances fill the capacity.
    def raise_scale(_: Array, scale: Array) -> Array:
        certain = weights * scale >= 1
        left = capacity - 1 - jnp.sum(certain, dtype=jnp.float32)
        return left / jnp.maximum(jnp.sum(jnp.where(certain, 0, weights)), 1e-30)

    scale = loops.fori_loop(0, jnp.where(all_fit, 0, 6), raise_scale, jnp.float32(1))
    chances = jnp.where(all_fit, usable, jnp.minimum(weights * scale, 1))
    chances = (chances * parts).astype(jnp.int32)
    passed = jnp.cumsum(chances, dtype=jnp.int32) + parts // 2
    places = lax.div(passed, jnp.int32(parts))
    places = jnp.where(passed - chances < places * parts, places - 1, capacity)
    slots = jnp.full(capacity, -1, jnp.int32)
    slots = slots.at[places].set(jnp.arange(len(weights), dtype=jnp.int32), mode="drop")
    used = slots >= 0
    return jnp.where(used, slots, jnp.maximum(slots[0], 0)), used, chances.astype("float32") / parts


def thin(
    log_weights: Float[Array, " n"], capacity: int
) -> tuple[Int[Array, " capacity"], Float[Array, " capacity"]]:
    """Slots and their normalised log weights, for log weights that sum to one."""
    if len(log_weights) <= capacity:
        return jnp.arange(len(log_weights), dtype=jnp.int32), log_weights
    weights = jnp.exp(lax.stop_gradient(log_weights).astype(jnp.float32))
    parts = 2 ** min(16, 30 - capacity.bit_length())
    slots, used, chances = survivors(weights, log_weights > -jnp.inf, capacity, parts)
    slots, used, chances = remembered((slots, used, take(chances, slots)))
    boosts = -jnp.log(jnp.where(used, chances, 1)).astype(log_weights.dtype)
    kept = jnp.where(used, take(log_weights, slots) + boosts, -jnp.inf)
    return slots, kept - log_sum(kept)
