"""Random numbers for use inside a filter's loop.

On a CPU, JAX runs its Threefry generator as a loop that vectorises badly, and folds the two words
of each block into one. This is the same counter-based generator, unrolled and keeping both words
(Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3"). It is used on every
platform.

A seed is the generator's key. As with a JAX key, use each for one draw only, and `derive` more.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .fusion import materialize

Seed = UInt32[Array, "2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def threefry(seed: Seed, left: Array, right: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds: two random words for each counter (left, right).

    A round is

        left ← left + right,   right ← left xor rotate_left(right, bits)

    and two words of the key schedule are added at the start and after every four rounds.
    """
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ _KEY_PARITY)
    left = left + schedule[0]
    right = right + schedule[1]
    for injection in range(1, 6):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            left = left + right
            right = left ^ ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits)))
        left = left + schedule[injection % 3]
        right = right + schedule[(injection + 1) % 3] + np.uint32(injection)
    return left, right


# Seeds


def as_seed(key: PRNGKeyArray) -> Seed:
    """The seed for a JAX key, which may be typed or raw. It is the same under `vmap`."""
    try:
        # Each call of a filter mixes in its own count, so a user may pass the same key again. The
        # clone says so to `jax_debug_key_reuse`.
        clone = jax.random.clone(key)
        generator = jax.random.key_impl(clone)
        if generator == "threefry2x32":
            return jax.random.bits(clone, (2,), jnp.uint32)
        return _seed_function(generator)(jax.random.key_data(clone))
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            f"`key` must be one JAX random key, such as jax.random.key(0); got {key!r}."
        ) from error


@functools.cache
def _seed_function(generator: Any) -> Callable[[Array], Seed]:
    """The map from a key's data to its seed, which takes the keys of a `vmap` one at a time.

    JAX would draw all the bits of a batch of "rbg" keys from the first of them.
    """

    @jax.custom_batching.custom_vmap
    def seed_of(data: Array) -> Seed:
        return jax.random.bits(jax.random.wrap_key_data(data, impl=generator), (2,), jnp.uint32)

    @seed_of.def_vmap
    def batching_rule(size: int, in_batched: list[bool], data: Array) -> tuple[Array, bool]:
        sharding = jax.typeof(data).sharding
        if not any(sharding.spec):
            return lax.map(seed_of, data), True
        # No loop can run over an explicitly sharded axis.
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            seeds = lax.map(seed_of, jax.sharding.reshard(data, PartitionSpec()))
            return jax.sharding.reshard(seeds, sharding.spec), True

    return jax.jit(seed_of)


def seed_or_fixed(key: PRNGKeyArray | None) -> Seed:
    """`as_seed`, or a fixed seed without a key: for methods where any arbitrary choice will do."""
    return jnp.zeros(2, jnp.uint32) if key is None else as_seed(key)


def as_key(seed: Seed | None) -> PRNGKeyArray | None:
    """The seed as a JAX key, to pass to a user's own method."""
    return None if seed is None else jax.random.wrap_key_data(seed, impl="threefry2x32")


def derive(seed: Seed, stream: int | Array) -> Seed:
    """An independent seed for each integer `stream`, like `jax.random.fold_in`."""
    left, right = threefry(seed, jnp.full(2, stream, jnp.uint32), jnp.arange(1, 3, dtype="uint32"))
    return left ^ right


def substream(seed: Seed | None, stream: int | Array) -> Seed | None:
    """`derive`, which passes on the None of a method that is not random."""
    return None if seed is None else derive(seed, stream)


# Distributions


def uniform(seed: Seed, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Samples that are uniform on the open interval (0, 1).

        u = (i + ½) / 2ᵇ,   for a random integer i of b bits

    In float64, b is 52 and a sample takes both words of a block. In float32, b is 23 and a block
    gives two samples.
    """
    is_float64 = jnp.dtype(dtype).itemsize == 8
    rows = shape[0] if is_float64 else (shape[0] + 1) // 2
    counters = lax.iota(jnp.uint32, rows * math.prod(shape[1:])).reshape(rows, *shape[1:])
    left, right = threefry(seed, counters, jnp.zeros_like(counters))
    if is_float64:
        integers = left.astype(dtype) * 2.0**20 + (right >> np.uint32(12)).astype(dtype)
        return (integers + 0.5) * 2.0**-52
    integers = jnp.concatenate([left, right])[: shape[0]] >> np.uint32(9)
    return (integers.astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def normal(seed: Seed, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal samples, by the inverse distribution function √2 erf⁻¹(2u − 1)."""
    samples = math.sqrt(2) * lax.erf_inv(2 * uniform(seed, shape, dtype) - 1)
    return materialize(samples) if samples.size >= 1024 else samples


def categorical(weights: Float[Array, "k *n"], draws: Float[Array, " n"]) -> Int[Array, " n"]:
    """Indices from a categorical distribution, by inverting its distribution function.

    For each u in `draws`, which lie in [0, 1], this is the index i with

        Σ_{j<i} wⱼ ≤ u < Σ_{j≤i} wⱼ

    The weights sum to one. Each draw may have a column of weights of its own.
    """
    # Floating-point partial sums are added in a tree, so they can rise across a zero weight and
    # end below the last draw. Integer sums are exact, so a slot of weight 0 is never drawn.
    counts = jnp.floor(lax.stop_gradient(weights) * 2**30 + 0.5).astype(jnp.int32)
    cumulative = jnp.cumsum(materialize(counts), 0, dtype=jnp.int32)
    total = cumulative[-1]
    targets = jnp.minimum((draws * total.astype(draws.dtype)).astype(jnp.int32), total - 1)
    return jnp.minimum(_search_sorted(cumulative, targets), len(weights) - 1)


def _search_sorted(cumulative: Int[Array, "k *n"], targets: Int[Array, " n"]) -> Int[Array, " n"]:
    """For each target, how many entries of the sorted `cumulative` are no greater than it."""
    if cumulative.ndim > 1:
        return jnp.sum(cumulative <= targets[None], 0, dtype=jnp.int32)
    side = math.isqrt(len(cumulative) - 1) + 1
    if side * len(targets) > 2**14:
        return jnp.searchsorted(cumulative, targets, side="right")
    # For few targets, two vectorised passes over a √k × √k table beat a loop of bisections.
    table = jnp.pad(cumulative, (0, side**2 - len(cumulative)), mode="edge").reshape(side, side)
    row = jnp.sum(table[:-1, -1:] <= targets[None], 0, dtype=jnp.int32)
    column = jnp.sum(table[row] <= targets[:, None], 1, dtype=jnp.int32)
    return row * side + column
