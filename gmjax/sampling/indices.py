"""Resampling: which slots survive, in proportion to their weights."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._xla import random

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
    return random.choose(weights, draws)
