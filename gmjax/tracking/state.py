"""What a tracker carries from one scan to the next, how its slots are filled, and its result."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import checks
from .._jax.fusion import top_k
from .._jax.jit import FastModule
from .._jax.loops import save_choice
from .._jax.status import Status
from .._numerics.factors import take
from ..densities.components import Components, concatenate_mixtures


class Tracks(NamedTuple):
    """The tracks, in a fixed number of slots.

    Attributes:
        slots: Each track's Gaussian. Its weight is the existence probability or, in the PHD filter,
            the expected number of targets. An unused slot has no weight.
        labels: Each track's label, or −1 for an unused slot.
        next_label: The label that the next new track gets.
    """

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
    _undetected: Components  # The Poisson intensity of the targets that were never detected.
    status: Status
    step: Int[Array, ""]
    _tracker: str = eqx.field(static=True)  # The name of the tracker's class.


class TrackerResult(eqx.Module):
    """What `run_tracker`, `smooth_tracks` and a tracker's `forecast` return.

    A track stays in one of the N slots for all its life.

    Attributes:
        existence: Each track's existence probability, of shape (T, N). For `PHD` it is the
            component's expected number of targets, which can exceed 1.
        labels: Each track's label, of shape (T, N). No label is ever used again. An unused slot
            has −1, an existence of 0, and moments that mean nothing.
        means: Each track's mean, of shape (T, N, d).
        covariances: Each track's covariance, of shape (T, N, d, d).
        associations: Each track's likeliest detection if its target exists, as a row of that step's
            scan as you gave it; or −1 if it was likelier missed. Of shape (T, N). For named
            sensors, a dict of those.
        undetected: The expected number of targets that were never detected, of shape (T,).
        dropped: The expected number of targets in the tracks that found no slot, of shape (T,).
        crowded: Whether the tracker had too few slots or too few candidates for a scan, of shape
            (T,).
        unconverged: Whether belief propagation stopped before it had converged, of shape (T,).
        log_likelihoods: The log-likelihood of each scan given the earlier ones, of shape (T,).
        log_likelihood: Their sum.
        final_state: Pass it as `state` to carry on.
        status: The first fault, if any. From that step on, the real-valued results are NaN.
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
    associations: PyTree[Int[Array, "t n"]] = eqx.field(kw_only=True, default=None)
    unconverged: Bool[Array, " t"] | None = eqx.field(kw_only=True, default=None)

    @property
    def status(self) -> Status:
        return self.final_state.status

    def estimates(self, threshold: float = 0.5) -> Float[Array, "t n d"]:
        """Return the means of the tracks with an existence above `threshold`, then rows of NaN.

        A component of `PHD` that stands for several targets is repeated.
        """
        checks.parameter(threshold, "threshold")
        for_each_step = jnp.vectorize(extract_estimates, excluded=[2], signature="(n),(n,d)->(n,d)")
        with jax.debug_nans(False):
            return for_each_step(self.existence, self.means, threshold)

    def table(self, threshold: float = 0.5) -> dict[str, np.ndarray]:
        """Return columns for `pandas.DataFrame`, with a row for each step and reported track.

        A track is reported where its existence is above `threshold`. The columns are `step`,
        `label`, `existence`, `mean_0`, `mean_1` and so on, `variance_0` and so on, and `detection`,
        which is its association. Named sensors each have a `detection_<name>`.
        """
        checks.parameter(threshold, "threshold")
        if checks.is_traced(self) or self.status.code.ndim:
            raise ValueError("A table needs the result of one run, outside jit and vmap.")
        existence = np.asarray(self.existence)
        labels = np.asarray(self.labels)
        steps, slots = np.nonzero((existence > threshold) & (labels >= 0))
        order = np.lexsort((labels[steps, slots], steps))
        rows = steps[order], slots[order]
        columns = {"step": rows[0], "label": labels[rows], "existence": existence[rows]}
        variances = np.diagonal(np.asarray(self.covariances)[rows], 0, 1, 2)
        for name, values in (("mean", np.asarray(self.means)[rows]), ("variance", variances)):
            columns |= {f"{name}_{i}": column for i, column in enumerate(values.T)}
        for path, detections in jax.tree.leaves_with_path(self.associations):
            name = "_".join(["detection", *(entry.key for entry in path)])
            columns[name] = np.asarray(detections)[rows]
        return columns


def extract_estimates(
    existence: Float[Array, " n"], means: Float[Array, "n d"], threshold: float
) -> Float[Array, "n d"]:
    """Extract one step's state estimates, padded with rows of NaN.

    A mean whose weight is above `threshold` appears round(weight) times, and at least once.
    """
    counts = jnp.where(existence > threshold, jnp.maximum(jnp.round(existence), 1), 0).astype(int)
    rows = jnp.repeat(means, counts, 0, total_repeat_length=len(means))
    return jnp.where(jnp.arange(len(means))[:, None] < jnp.sum(counts), rows, jnp.nan)


def select_heaviest(
    log_weights: Float[Array, " k"], count: int
) -> tuple[Int[Array, " count"], Bool[Array, " k"], Float[Array, ""]]:
    """Return the indices of the `count` largest weights, their mask, and the weight left out.

    The indices are in descending order of weight. The mask is False for every weight of zero.
    """
    indices = save_choice(top_k(lax.stop_gradient(log_weights).astype(jnp.float32), count)[1])
    is_kept = jnp.zeros(len(log_weights), bool).at[indices].set(True, unique_indices=True)
    is_kept &= log_weights > -jnp.inf
    return indices, is_kept, jnp.sum(jnp.where(is_kept, 0, jnp.exp(log_weights)))


def assign_slots(
    existing: Tracks, new: Components
) -> tuple[Tracks, Int[Array, " n"], Float[Array, ""]]:
    """Return the heaviest of the existing and new tracks, their indices, and the others' weight.

    An existing track that is kept has its slot and label as before. The r-th new track that is
    kept takes the r-th free slot, and the next label.
    """
    size = len(existing.labels)
    (num_new,) = new.batch_shape
    combined = concatenate_mixtures(existing.slots, new)
    _, is_kept, dropped = select_heaviest(combined.log_weights, size)
    stays = is_kept[:size]
    enters = is_kept[size:]

    # List the new tracks that enter, in order. The others are written out of bounds.
    num_entering = jnp.sum(enters, dtype=jnp.int32)
    entry_ranks = jnp.where(enters, jnp.cumsum(enters, dtype=jnp.int32) - 1, size)
    new_indices = jnp.arange(num_new, dtype=jnp.int32)
    entering = jnp.zeros(size, jnp.int32).at[entry_ranks].set(new_indices, mode="drop")

    free_ranks = jnp.cumsum(~stays, dtype=jnp.int32) - 1
    is_filled = ~stays & (free_ranks < num_entering)
    sources = jnp.where(is_filled, size + take(entering, free_ranks.clip(0)), jnp.arange(size))
    new_labels = jnp.where(is_filled, existing.next_label + free_ranks, -1)
    tracks = Tracks(
        slots=combined.take(sources).where(stays | is_filled),
        labels=jnp.where(stays, existing.labels, new_labels),
        next_label=existing.next_label + num_entering,
    )
    return tracks, sources, dropped
