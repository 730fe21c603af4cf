"""Random numbers for use inside a filter's loop.

On a CPU, JAX runs its Threefry generator as a loop that cannot vectorise well, and folds the
two words of each block into one. This is the same generator unrolled, keeping both words.
(Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3", 2011.)
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .fusion import materialize

Seed = UInt32[Array, "2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(seed: Seed, left: Array, right: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, on arrays of counters."""
    words = (seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA))
    left, right = left + words[0], right + words[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = left ^ ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits)))
        left = left + words[block % 3]
        right = right + words[(block + 1) % 3] + np.uint32(block)
    return left, right


def as_seed(key: PRNGKeyArray) -> Seed:
    """The seed that stands for a JAX key of either kind."""
    try:
        # Each call mixes in its own count, so a key may come again; jax_debug_key_reuse agrees.
        return jax.random.bits(jax.random.clone(key), (2,), jnp.uint32)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`key` must be one JAX random key, such as jax.random.key(0); got {key!r}."
        ) from error


def as_key(seed: Seed | None) -> PRNGKeyArray | None:
    """A JAX key, for a user's own method."""
    return None if seed is None else jax.random.wrap_key_data(seed, impl="threefry2x32")


def substream(seed: Seed | None, stream: int | Array) -> Seed | None:
    return None if seed is None else derive(seed, stream)


def seed_or_fixed(key: PRNGKeyArray | None) -> Seed:
    """For methods where any arbitrary choice will do, so that a key is optional."""
    return jnp.zeros(2, jnp.uint32) if key is None else as_seed(key)


def derive(seed: Seed, stream: int | Array) -> Seed:
    """An independent seed for each number `stream`."""
    left, right = threefry(seed, jnp.full(2, stream, jnp.uint32), jnp.arange(1, 3, dtype="uint32"))
    return left ^ right


def uniform(seed: Seed, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Numbers uniform on the open interval (0, 1). Use a seed for one draw only."""
    wide = jnp.dtype(dtype).itemsize == 8
    rows = shape[0] if wide else -(-shape[0] // 2)
    counters = lax.iota(jnp.uint32, rows * math.prod(shape[1:])).reshape(rows, *shape[1:])
    left, right = threefry(seed, counters, jnp.zeros_like(counters))
    if wide:
        whole = left.astype(dtype) * 2.0**20 + (right >> np.uint32(12)).astype(dtype)
        return (whole + 0.5) * 2.0**-52
    bits = jnp.concatenate([left, right])[: shape[0]] >> np.uint32(9)
    return (bits.astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def normal(seed: Seed, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal numbers. Use a seed for one draw only."""
    draws = math.sqrt(2) * lax.erf_inv(2 * uniform(seed, shape, dtype) - 1)
    return materialize(draws) if draws.size >= 1024 else draws


def categorical(weights: Float[Array, "k *n"], draws: Float[Array, " n"]) -> Int[Array, " n"]:
    """The slot that each number in [0, 1] falls in, when weights that sum to one are lined up.

    Each draw may have a column of weights of its own.
    """
    # Floating-point partial sums are added in a tree, so they can rise across a zero weight and
    # end below the last draw. Sums of whole tickets are exact: a slot with none is never drawn.
    tickets = jnp.floor(lax.stop_gradient(weights) * 2**30 + 0.5).astype(jnp.int32)
    ends = jnp.cumsum(materialize(tickets), 0, dtype=jnp.int32)
    drawn = jnp.minimum((draws * ends[-1].astype(draws.dtype)).astype(jnp.int32), ends[-1] - 1)
    return jnp.minimum(_count_at_most(ends, drawn), len(weights) - 1)


def _count_at_most(ends: Int[Array, "k *n"], drawn: Int[Array, " n"]) -> Int[Array, " n"]:
    """For each draw, how many of the sorted `ends` are no greater."""
    if ends.ndim > 1:
        return jnp.sum(ends <= drawn[None], 0, dtype=jnp.int32)
    width = math.isqrt(len(ends) - 1) + 1
    if width * len(drawn) > 2**14:
        return jnp.searchsorted(ends, drawn, side="right")
    # For few draws, two passes that compare everything beat a loop of bisections.
    rows = jnp.pad(ends, (0, width**2 - len(ends)), mode="edge").reshape(width, width)
    row = jnp.sum(rows[:-1, -1:] <= drawn[None], 0, dtype=jnp.int32)
    return row * width + jnp.sum(rows[row] <= drawn[:, None], 1, dtype=jnp.int32)
