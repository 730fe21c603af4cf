"""Equation 24: a bound on the relative L2 error of the whole, from the fits of the sub-mixtures."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Fits(NamedTuple):
    """For each old sub-mixture a and its blobs b: ⟨a, b⟩ and ⟨b, b⟩, both over ⟨a, a⟩."""

    cross: Float[Array, "*m"]
    own: Float[Array, "*m"]

    def error(self, scale: Array | float = 1.0) -> Float[Array, "*m"]:
        """‖a − scale · b‖ / ‖a‖, rounded up: the three terms cancel, unless b is exactly a."""
        square = jnp.maximum(1 - 2 * scale * self.cross + scale**2 * self.own, 0)
        exact = (self.cross == 1) & (self.own == 1)
        rounding = 8 * float(jnp.finfo(self.cross.dtype).eps)
        return jnp.where(exact, jnp.abs(scale - 1), jnp.sqrt(square + rounding))


def importances(
    log_weights: Float[Array, " m"], log_norms: Float[Array, " m"]
) -> Float[Array, " m"]:
    """What each sub-mixture's relative error counts for in the bound."""
    logs = log_weights + log_norms
    shares = jnp.exp(logs - jnp.max(logs))
    return shares / jnp.sqrt(jnp.sum(shares**2))


def error_bound(
    weights: Float[Array, " m"],
    importance: Float[Array, " m"],
    fits: Fits,
    present: Bool[Array, " m"],
) -> Float[Array, ""]:
    """Sub-mixtures without blobs count in full, and the others are scaled up to replace them."""
    kept = jnp.sum(jnp.where(present, weights, 0))
    scale = jnp.sum(weights) / jnp.where(kept > 0, kept, 1)
    return jnp.sum(importance * jnp.where(present, fits.error(scale), 1))
