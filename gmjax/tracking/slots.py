"""Which tracks keep their slots, and which new ones get a slot and a label."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg.factors import take
from .._xla.choices import remembered
from .._xla.fusion import top_k
from ..densities.components import Components, joined
from .state import Tracks


def likeliest(log_weights: Float[Array, " k"], count: int) -> tuple[Array, Array]:
    """The places of the `count` largest weights, and which weights above 0 are among them."""
    places = remembered(top_k(lax.stop_gradient(log_weights).astype(jnp.float32), count)[1])
    is_kept = jnp.zeros(len(log_weights), bool).at[places].set(True, unique_indices=True)
    return places, is_kept & (log_weights > -jnp.inf)


def admit(old: Tracks, new: Components) -> tuple[Tracks, Float[Array, ""]]:
    """The likeliest of both, and the weight of the others."""
    everyone, size, (count,) = joined(old.slots, new), len(old.labels), new.batch_shape
    is_kept = likeliest(everyone.log_weights, size)[1]
    stays, enters = is_kept[:size], is_kept[size:]
    turns, num_entering = jnp.cumsum(~stays, dtype=jnp.int32) - 1, jnp.sum(enters, dtype=jnp.int32)
    queue = jnp.where(enters, jnp.cumsum(enters, dtype=jnp.int32) - 1, size)
    entrants = jnp.zeros(size, jnp.int32).at[queue].set(jnp.arange(count, dtype="i4"), mode="drop")
    is_filled = ~stays & (turns < num_entering)
    sources = jnp.where(is_filled, size + take(entrants, turns.clip(0)), jnp.arange(size))
    labels = jnp.where(stays, old.labels, jnp.where(is_filled, old.next_label + turns, -1))
    tracks = Tracks(
        everyone.take(sources).where(stays | is_filled), labels, old.next_label + num_entering
    )
    return tracks, jnp.sum(jnp.where(is_kept, 0, jnp.exp(everyone.log_weights)))
