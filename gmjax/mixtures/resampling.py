"""Resampling: which slots survive, in proportion to their weights.

Fitting many weighted items into fewer slots, without bias and without random numbers.

The heavy ones all stay. The rest are thinned out evenly, and their survivors weigh more (Fearnhead
and Clifford, "On-line inference for hidden Markov models via particle filters", 2003).

Reducing a mixture by resampling its components.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, Int

from .._jax import loops, random
from .._jax.loops import save_choice
from .._jax.random import Seed
from .._numerics.factors import take
from .._numerics.weights import logsumexp
from .reducer import AbstractSelector

METHODS = ("multinomial", "stratified", "systematic")


def check_method(method: str, name: str) -> str:
    if method not in METHODS:
        raise ValueError(f"`{name}` must be one of {METHODS}; got {method!r}.")
    return method


def resample_indices(
    weights: Float[Array, " k"], n: int, method: str, seed: random.Seed
) -> Int[Array, " n"]:
    """Draw n slots, each as often on average as n times its weight. The weights sum to one."""
    draws = random.uniform(seed, (1 if method == "systematic" else n,), weights.dtype)
    if method != "multinomial":
        draws = (jnp.arange(n, dtype=weights.dtype) + draws) / n
    return random.categorical(weights, draws)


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
    slots, used, chances = save_choice((slots, used, take(chances, slots)))
    boosts = -jnp.log(jnp.where(used, chances, 1)).astype(log_weights.dtype)
    kept = jnp.where(used, take(log_weights, slots) + boosts, -jnp.inf)
    return slots, kept - logsumexp(kept)


class Resample(AbstractSelector):
    """The published reducer: draw components by weight, and weigh them equally. Needs a key.

    Attributes:
        method: "multinomial" (as published), "stratified" or "systematic".
    """

    method: str = eqx.field(static=True, default="multinomial")
    is_random: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_method(self.method, "method")

    def select(
        self, log_weights: Float[Array, " k"], size: int, seed: Seed | None
    ) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
        assert seed is not None
        slots = resample_indices(jnp.exp(log_weights), size, self.method, seed)
        chosen = take(log_weights, slots)
        # Zero in value, but it carries the gradient of the chance of each draw (Ścibior and
        # Wood, "Differentiable Particle Filtering without Modifying the Forward Pass", 2021).
        return slots, chosen - lax.stop_gradient(chosen) - math.log(size)
