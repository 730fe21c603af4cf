"""Selecting components or particles by weight: random resampling, and deterministic thinning."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, Int

from .._jax import checks, loops, random
from .._jax.loops import save_choice
from .._jax.random import Seed
from .._numerics.factors import take
from .._numerics.weights import logsumexp
from .reducer import AbstractSelector

METHODS = ("multinomial", "stratified", "systematic")


def check_method(method: str, name: str) -> str:
    """Return `method` if it names a resampling scheme, and otherwise raise a `ValueError`."""
    checks.choice(method, METHODS, name)
    return method


def resample_indices(
    weights: Float[Array, " k"], n: int, method: str, seed: Seed
) -> Int[Array, " n"]:
    """Draw n indices, so that index i appears n wᵢ times on average. The weights sum to one.

    Draw j = 0, ..., n − 1 is the index i with w₁ + ... + wᵢ₋₁ ≤ uⱼ < w₁ + ... + wᵢ. With
    independent Uⱼ, uniform on [0, 1):

        uⱼ = Uⱼ              multinomial resampling
        uⱼ = (j + Uⱼ) / n    stratified resampling
        uⱼ = (j + U₀) / n    systematic resampling

    See Douc, Cappé and Moulines, "Comparison of Resampling Schemes for Particle Filtering" (2005).
    """
    num_uniforms = 1 if method == "systematic" else n
    u = random.uniform(seed, (num_uniforms,), weights.dtype)
    if method != "multinomial":
        u = (jnp.arange(n, dtype=weights.dtype) + u) / n
    return random.categorical(weights, u)


class Resample(AbstractSelector):
    """Reduction by resampling: draw n components by weight, and give each the weight 1 / n.

    This is the reducer of the published AGSF. It needs a key.

    Attributes:
        method: "multinomial" (as published), "stratified" or "systematic" resampling.
    """

    method: str = eqx.field(static=True, default="multinomial")
    is_random: ClassVar[bool] = True

    def __init__(self, method: str = "multinomial"):
        self.method = check_method(method, "method")

    def select(
        self, log_weights: Float[Array, " k"], size: int, seed: Seed | None
    ) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
        assert seed is not None
        slots = resample_indices(jnp.exp(log_weights), size, self.method, seed)
        log_probabilities = take(log_weights, slots)
        # Zero in value, but it carries the gradient of the probability of each draw (Ścibior and
        # Wood, "Differentiable Particle Filtering without Modifying the Forward Pass", 2021).
        score = log_probabilities - lax.stop_gradient(log_probabilities)
        return slots, score - math.log(size)


def thin(
    log_weights: Float[Array, " n"], capacity: int
) -> tuple[Int[Array, " capacity"], Float[Array, " capacity"]]:
    """Select at most `capacity` distinct items; return their slots and normalised log weights.

    The weights sum to one. This is the optimal resampling of Fearnhead and Clifford, "On-line
    inference for hidden Markov models via particle filters" (2003), made deterministic:

        pᵢ = min(c wᵢ, 1)    inclusion probability, with c such that the pᵢ fill the capacity
        wᵢ⁺ ∝ wᵢ / pᵢ        weight of a selected item

    So all heavy items stay, and the light ones are thinned evenly and gain weight.
    """
    if len(log_weights) <= capacity:
        return jnp.arange(len(log_weights), dtype=jnp.int32), log_weights
    weights = jnp.exp(lax.stop_gradient(log_weights).astype(jnp.float32))
    resolution = 2 ** min(16, 30 - capacity.bit_length())
    slots, used, inclusion = _select_by_thinning(
        weights, log_weights > -jnp.inf, capacity, resolution
    )
    slots, used, inclusion = save_choice((slots, used, take(inclusion, slots)))
    log_corrections = -jnp.log(jnp.where(used, inclusion, 1)).astype(log_weights.dtype)
    corrected = jnp.where(used, take(log_weights, slots) + log_corrections, -jnp.inf)
    return slots, corrected - logsumexp(corrected)


def _select_by_thinning(
    weights: Float32[Array, " n"], usable: Bool[Array, " n"], capacity: int, resolution: int
) -> tuple[Int[Array, " capacity"], Bool[Array, " capacity"], Float32[Array, " n"]]:
    """Return the items that `thin` selects, in order; which slots are used; and every item's pᵢ.

    Item i is selected if p₁ + ... + pᵢ + ½ reaches a new integer: systematic sampling with a fixed
    offset. The pᵢ are rounded down to multiples of 1 / `resolution`, so that this sum is exact.
    """
    weights = jnp.where(usable, weights, 0)
    all_fit = jnp.sum(usable, dtype=jnp.int32) <= capacity

    # A fixed-point iteration, in which c rises towards the solution of Σ pᵢ = capacity − 1.
    def raise_c(_: Array, c: Array) -> Array:
        is_certain = weights * c >= 1
        free_slots = capacity - 1 - jnp.sum(is_certain, dtype=jnp.float32)
        return free_slots / jnp.maximum(jnp.sum(jnp.where(is_certain, 0, weights)), 1e-30)

    c = loops.fori_loop(0, jnp.where(all_fit, 0, 6), raise_c, jnp.float32(1))
    inclusion = jnp.where(all_fit, usable, jnp.minimum(weights * c, 1))

    units = (inclusion * resolution).astype(jnp.int32)
    cumulative = jnp.cumsum(units, dtype=jnp.int32) + resolution // 2
    num_selected = lax.div(cumulative, jnp.int32(resolution))
    is_selected = cumulative - units < num_selected * resolution
    destinations = jnp.where(is_selected, num_selected - 1, capacity)
    items = jnp.arange(len(weights), dtype=jnp.int32)
    slots = jnp.full(capacity, -1, jnp.int32).at[destinations].set(items, mode="drop")
    used = slots >= 0
    slots = jnp.where(used, slots, jnp.maximum(slots[0], 0))
    return slots, used, units.astype("float32") / resolution
