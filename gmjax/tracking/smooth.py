"""Whole trajectories: a backward pass over each track of a tracker's run.

After the scans up to step t, a track has the existence probability rₜ and the Gaussian pₜ. These
already weigh the detections by their association probabilities. Its target survives the next step
with the probability rₜ⁻, and if it exists, was detected in step t with the probability qₜ. Going
backwards from the track's end,

    gₜ = (1 − sₜ₊₁) (rₜ − rₜ⁻) / (1 − rₜ⁻)       the target exists at t, and is gone at t + 1
    sₜ = sₜ₊₁ + gₜ                               it exists at t
    eₜ = eₜ₊₁ + (sₜ − eₜ₊₁) qₜ                   it exists at t, and is detected then or later

The first two are the Bernoulli smoother, for a track that cannot be born again. The smoothed
Gaussian matches the moments of the Rauch-Tung-Striebel step, with the weight sₜ₊₁, and of pₜ, with
the weight gₜ. The trajectory is the steps with eₜ > 1/2.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._jax import checks
from .._jax.loops import scan_over_time
from .._jax.status import Fault, first_fault, nan_if, record_fault
from .._numerics import linalg as la
from .._numerics.weights import safe_log
from ..densities.components import Components
from ..linearization.propagate import propagate
from ..linearization.rule import AbstractRule
from ..mixtures.moment_matching import matched_gaussian, moment_match
from ..models.binding import dynamics_at
from ..models.multi_target import FactoredTargetModel, MultiTargetModel
from ..models.scan_lengths import jit_without_scan_lengths
from ..updates.rts import backward_kernel_of
from .run import checked_run, finish, moments_of, tracker_result, tracker_row
from .scans import Bursts, Scans
from .single_target import reset_unused_slots, weight_by_probability
from .state import TrackerResult, TrackerState, Tracks
from .step import ScanReport, Shortcomings
from .tracker import AbstractTracker, scan_tracker


def smooth_tracks(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    scans: Any,
    inputs: Any = None,
    *,
    throw: bool = True,
    max_detections: int | None = None,
    max_bytes: float | None = None,
) -> TrackerResult:
    """Each target's trajectory in hindsight, from its first detection to its last.

    The tracker runs forwards, and each of its tracks is then smoothed backwards, through misses.
    The result has the slots and labels of `run_tracker`, whose arguments these are. `existence` is
    the probability that the target exists, and is detected in that step or a later one. Where that
    is under a half the slot is unused, so tracks that came to nothing are left out.

    The detections keep the association probabilities of the forward pass. So a track that was lost
    and begun anew stays two trajectories.
    """
    run = checked_run(tracker, model, scans, inputs, None, throw, max_detections, max_bytes)
    return finish(*_smooth(*run), throw)


class _Smoothed(NamedTuple):
    """The tracks of a step in hindsight: their Gaussians with the weights s, and e."""

    tracks: Tracks
    is_detected_later: Float[Array, " n"]


@jit_without_scan_lengths
def _smooth(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    state: TrackerState,
    scans: dict[str, Scans],
    bursts: dict[str, Bursts],
    inputs: PyTree,
) -> tuple[TrackerResult, Shortcomings]:
    factored = FactoredTargetModel.of(model, state._undetected.dtype)

    def keep(after: TrackerState, report: ScanReport, _: None) -> tuple:
        return tracker_row(tracker, model, after, report), after._tracks, report.detected

    last, ((rows, shortcomings), tracks, detected) = scan_tracker(
        tracker, factored, state, (scans, inputs, None), keep, None, bursts
    )
    if not len(detected):
        return tracker_result(last, rows, shortcomings)

    def step(later: _Smoothed, row: tuple) -> tuple[_Smoothed, dict[str, Array]]:
        earlier = _backward_step(tracker.rule, factored, later, *row)
        return earlier, as_row(earlier)

    def as_row(smoothed: _Smoothed) -> dict[str, Array]:
        return moments_of(smoothed.tracks.slots) | {"existence": smoothed.is_detected_later}

    slots = _as_bernoulli(last._tracks.slots)
    end = _Smoothed(last._tracks._replace(slots=slots), jnp.exp(slots.log_weights) * detected[-1])
    earlier = jax.tree.map(lambda x: x[:-1], (tracks, detected))
    later_inputs = jax.tree.map(lambda x: x[1:], inputs)
    _, smoothed = scan_over_time(step, end, (*earlier, later_inputs), False, reverse=True)
    smoothed = jax.tree.map(lambda x, last: jnp.concatenate([x, last[None]]), smoothed, as_row(end))

    code = first_fault((~la.all_finite(*smoothed.values()), Fault.DYNAMICS_NOT_FINITE))
    last = checks.altered(last, status=record_fault(last.status, code, -1))
    # A PHD's further slots, which hold births that were never detected, stay unused.
    padding = (0, rows["labels"].shape[1] - detected.shape[1])
    smoothed = jax.tree.map(
        lambda x: jnp.pad(x, [(0, 0), padding, *[(0, 0)] * (x.ndim - 2)]), smoothed
    )
    is_used = (smoothed["existence"] > 0.5) & last.status.ok
    smoothed["existence"] = jnp.where(is_used, smoothed["existence"], 0)
    indices = {name: rows[name] for name in ("labels", "associations")}
    rows |= nan_if(smoothed, ~last.status.ok) | jax.tree.map(
        lambda x: jnp.where(is_used, x, -1), indices
    )
    return tracker_result(last, rows, shortcomings)


def _as_bernoulli(slots: Components) -> Components:
    """A PHD's weight, the expected number of targets, stands in for an existence probability."""
    return slots.replace(log_weights=jnp.minimum(slots.log_weights, 0))


def _backward_step(
    rule: AbstractRule,
    factored: FactoredTargetModel,
    later: _Smoothed,
    tracks: Tracks,
    q: Float[Array, " n"],
    u: PyTree,
) -> _Smoothed:
    """Return the smoothed `tracks`, from those of the next step, whose input is u."""
    filtered = _as_bernoulli(reset_unused_slots(tracks.slots, factored.birth.components))
    survivors, _ = weight_by_probability(filtered, factored.survival(u))
    goes_on = (tracks.labels == later.tracks.labels) & (tracks.labels >= 0)
    s_next = jnp.where(goes_on, jnp.exp(later.tracks.slots.log_weights), 0)
    e_next = jnp.where(goes_on, later.is_detected_later, 0)

    # 1 − r⁻ = (1 − r) + (r − r⁻), and each is found without cancellation.
    is_used = filtered.log_weights > -jnp.inf
    log_survival = survivors.log_weights - jnp.where(is_used, filtered.log_weights, 0)
    dies = jnp.exp(filtered.log_weights) * jnp.maximum(-jnp.expm1(log_survival), 0)
    is_gone = dies - jnp.expm1(filtered.log_weights)
    # A target that can neither be absent nor die was there until its track ended.
    g = (1 - s_next) * jnp.where(is_gone > 0, dies / jnp.where(is_gone > 0, is_gone, 1), 1)

    continued = _rts_step(rule, factored, survivors, later.tracks.slots, goes_on, u)
    slots = moment_match(
        continued.replace(log_weights=safe_log(s_next)).with_new_axis(),
        filtered.replace(log_weights=safe_log(g)).with_new_axis(),
    )
    return _Smoothed(
        tracks._replace(slots=_as_bernoulli(slots)), e_next + (s_next + g - e_next) * q
    )


def _rts_step(
    rule: AbstractRule,
    factored: FactoredTargetModel,
    survivors: Components,
    later: Components,
    goes_on: Array,
    u: PyTree,
) -> Components:
    """Return each Gaussian, conditioned on the `later` one in its slot if it `goes_on`."""
    dynamics = dynamics_at(factored.single_target, u, survivors.dtype)
    if dynamics.noise.batch_shape != (1,):
        dynamics = dataclasses.replace(dynamics, stored_noise=matched_gaussian(dynamics.noise))
    joint = propagate(rule, dynamics, survivors).flatten()
    predicted = joint.output.mean
    later = later.replace(
        means=jnp.where(goes_on[None], later.means, predicted),
        factors=jnp.where(goes_on[None, None], later.factors, 0),
    )
    slots = jnp.arange(len(goes_on), dtype=jnp.int32)
    stds = jnp.zeros(survivors.dimension, survivors.dtype)
    kernel = backward_kernel_of(joint.state, predicted, joint.output_factor, stds, slots)
    means, factors = kernel.rts_step(later)
    return survivors.replace(means=means, factors=factors)
