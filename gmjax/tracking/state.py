"""What a tracker carries from one scan to the next, and what a run returns.

Which tracks keep their slots, and which new ones get a slot and a label.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.fusion import top_k
from .._jax.jit import FastModule
from .._jax.loops import save_choice
from .._jax.status import Status
from .._numerics.factors import take
from ..densities.components import Components, concatenate_mixtures


class Tracks(NamedTuple):
    """Slots whose weights are existences. An unused one has no weight, and the label −1."""

    slots: Components
    labels: Int[Array, " n"]
    next_label: Int[Array, ""]


class TrackerState(FastModule):
    """All that a tracker carries from one scan to the next.

    Attributes:
        status: The first fault, if any.
        step: The number of scans so far.
    """

    _tracks: Tracks
    _undetected: Components
    status: Status
    step: Int[Array, ""]
    _tracker: str = eqx.field(static=True)


class TrackerResult(eqx.Module):
    """What `run_tracker` returns. A track stays in one of the N slots for all its life.

    Attributes:
        existence: The probability that each track's target exists, of shape (T, N). For `PHD` it is
            the component's expected number of targets, which can exceed 1.
        labels: Of shape (T, N). None is ever used again. An unused slot has −1, an existence of 0,
            and moments that mean nothing.
        means: Of shape (T, N, d).
        covariances: Of shape (T, N, d, d).
        undetected: How many targets are expected that were never detected, of shape (T,).
        dropped: How many are expected in the tracks that found no slot, of shape (T,).
        crowded: Whether the tracker's sizes were too small for a scan, of shape (T,).
        log_likelihoods: Of each scan given the earlier ones, of shape (T,).
        log_likelihood: Their sum.
        final_state: Pass it as `state` to carry on.
        status: The first fault, if any. From that step on, the real results are NaN.
    """

    existence: Float[Array, "t n"]
    labels: Int[Array, "t n"]
    means: Float[Array, "t n d"]
    covariances: Float[Array, "t n d d"]
    undetected: Float[Array, " t"]
    dropped: Float[Array, " t"]
    crowded: Bool[Array, " t"]
    log_likelihoods: Float[Array, " t"]
    log_likelihood: Float[Array, ""]
    final_state: TrackerState

    @property
    def status(self) -> Status:
        return self.final_state.status

    def estimates(self, threshold: float = 0.5) -> Float[Array, "t n d"]:
        """The means of the tracks with an existence above `threshold`, and then rows of NaN.

        A component of `PHD` that stands for several targets is repeated.
        """
        each = jnp.vectorize(reported, excluded=[2], signature="(n),(n,d)->(n,d)")
        with jax.debug_nans(False):
            return each(self.existence, self.means, threshold)


def reported(
    existence: Float[Array, " n"], means: Float[Array, "n d"], threshold: float
) -> Float[Array, "n d"]:
    counts = jnp.where(existence > threshold, jnp.maximum(jnp.round(existence), 1), 0).astype(int)
    rows = jnp.repeat(means, counts, 0, total_repeat_length=len(means))
    return jnp.where(jnp.arange(len(means))[:, None] < jnp.sum(counts), rows, jnp.nan)


def likeliest(log_weights: Float[Array, " k"], count: int) -> tuple[Array, Array]:
    """The places of the `count` largest weights, and which weights above 0 are among them."""
    places = save_choice(top_k(lax.stop_gradient(log_weights).astype(jnp.float32), count)[1])
    is_kept = jnp.zeros(len(log_weights), bool).at[places].set(True, unique_indices=True)
    return places, is_kept & (log_weights > -jnp.inf)


def admit(old: Tracks, new: Components) -> tuple[Tracks, Float[Array, ""]]:
    """The likeliest of both, and the weight of the others."""
    everyone, size, (count,) = (
        concatenate_mixtures(old.slots, new),
        len(old.labels),
        new.batch_shape,
    )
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
