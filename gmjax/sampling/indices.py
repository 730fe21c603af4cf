"""Resampling: which slots survive, in proportion to their weights."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics import random

METHODS = ("multinomial", "stratified", "systematic")

_TICKETS = 2**30


def check_method(method: str, name: str) -> str:
    if method not in METHODS:
        raise ValueError(f"`{name}` must be one of {METHODS}; got {method!r}.")
    return method


def resample_indices(
    weights: Float[Array, " k"], n: int, method: str, seed: random.Seed
) -> Int[Array, " n"]:
    """Draw n slots, each as often on average as n times its weight. The weights sum to one."""
    # Floating-point partial sums are added in a tree, so they can rise across a zero weight and
    # end below the last draw. Sums of whole tickets are exact: a slot with none is never drawn.
    tickets = jnp.floor(lax.stop_gradient(weights) * _TICKETS + 0.5).astype(jnp.int32)
    ends = jnp.cumsum(tickets, dtype=jnp.int32)
    draws = random.uniform(seed, (1 if method == "systematic" else n,), weights.dtype)
    if method != "multinomial":
        draws = (jnp.arange(n, dtype=weights.dtype) + draws) / n
    drawn = jnp.minimum((draws * ends[-1].astype(weights.dtype)).astype(jnp.int32), ends[-1] - 1)
    return jnp.minimum(jnp.searchsorted(ends, drawn, side="right"), len(weights) - 1)
