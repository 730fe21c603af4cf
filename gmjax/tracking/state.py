"""What a tracker carries from one scan to the next, and what a run returns."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._checks.status import Status
from .._xla.calls import Lean
from ..densities.components import Components


class Tracks(NamedTuple):
    """Slots whose weights are existences. An unused one has no weight, and the label −1."""

    slots: Components
    labels: Int[Array, " n"]
    next_label: Int[Array, ""]


class TrackerState(Lean):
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
