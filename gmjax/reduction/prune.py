"""Reducing a mixture by dropping its lightest components."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._checks import checks
from .._linalg.weights import normalize
from .._xla.random import Seed
from .reducer import AbstractSelector


class Prune(AbstractSelector):
    """Keep the heaviest components, and scale their weights to sum to one.

    This suits hypotheses that die out, as under mixture noise. It does not keep the mixture's
    moments, and after a split it discards the light outer children that carry the spread.

    Args:
        threshold: Components lighter than this become unused slots. The heaviest always stays.
    """

    threshold: Float[Array, ""]
    parameter_kinds = {"threshold": "share"}

    def __init__(self, threshold: ArrayLike = 0.0):
        self.threshold = checks.parameter(threshold, "threshold", 0, 1)

    def select(
        self, log_weights: Float[Array, " k"], size: int, seed: Seed | None
    ) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
        kept, slots = lax.top_k(log_weights, size)
        dropped = (jnp.exp(kept) < self.threshold) & (jnp.arange(size) > 0)
        return slots, normalize(jnp.where(dropped, -jnp.inf, kept))[0]
