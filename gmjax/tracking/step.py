"""One scan through any tracker."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks.status import Fault, first_fault, record, spoil, success
from .._linalg import linalg as la
from .._linalg.factors import take
from .._linalg.weights import safe_log
from .._xla.one_kernel import one_kernel
from ..binding.backgrounds import expected_clutter
from ..binding.bind import dynamics_at, observation_at
from ..binding.inputs import fill_gaps
from ..binding.scene import Scene
from ..binding.sighting import Sighting, read_scan
from ..binding.step import AbstractStep
from ..densities.components import Components, joined, part
from ..reduction.pooling import pool
from .gating import gate
from .slots import admit
from .state import TrackerState, Tracks
from .targets import detected, given, parked, through
from .tracker import AbstractTracker, Evidence
from .undetected import aged, newborn

_FORGOTTEN = -69.0
"""The log weight below which undetected targets are no longer moved."""


class Report(NamedTuple):
    """What a scan came to. The last two say that a size of the tracker was too small for it."""

    log_likelihood: Float[Array, ""]
    dropped: Float[Array, ""]
    lacks_slots: Bool[Array, ""]
    lacks_candidates: Bool[Array, ""]


def start(tracker: AbstractTracker, scene: Scene) -> TrackerState:
    def unused(count: int) -> Components:
        return scene.birth.components.take(jnp.zeros(count, jnp.int32)).where(
            jnp.zeros(count, bool)
        )

    size, zero = tracker._num_tracks(scene.model), jnp.zeros((), jnp.int32)
    tracks = Tracks(unused(size), jnp.full(size, -1, jnp.int32), zero)
    undetected = unused(tracker._num_undetected(scene.model))
    return TrackerState(tracks, undetected, success(), zero, type(tracker).__name__)


def _rule_fault(tracker: AbstractTracker, fn: AbstractStep, dimension: int) -> tuple:
    is_valid = tracker.rule.is_valid(fn.argument(dimension).shape[0])
    return ~jnp.asarray(is_valid), Fault.INVALID_RULE


def _predict(
    tracker: AbstractTracker, scene: Scene, state: TrackerState, u: PyTree
) -> tuple[Components, Components, Int[Array, ""]]:
    birth, size = scene.birth.components, len(state._tracks.labels)
    undetected = state._undetected.where(state._undetected.log_weights > _FORGOTTEN)
    everyone = parked(joined(state._tracks.slots, undetected), birth)
    survivors, is_chance = given(everyone, scene.survival(u))
    fn, is_first = dynamics_at(scene.single, u, birth.dtype), state.step == 0
    moved = pool(through(tracker.rule, fn, survivors)).flatten()
    arrivals, valid = scene.arrivals(u, is_first)
    code = first_fault(
        (~(valid & is_chance), Fault.INVALID_POPULATION),
        _rule_fault(tracker, fn, birth.dimension),
        fn.dynamics_fault(moved.is_finite()),
    )
    undetected = aged(part(moved, slice(size, None)), arrivals, is_first)
    return part(moved, slice(size)), undetected, code


def step(
    tracker: AbstractTracker, scene: Scene, state: TrackerState, y: Float[Array, "j m"], u: PyTree
) -> tuple[TrackerState, Report]:
    predicted, undetected, code = one_kernel(lambda: _predict(tracker, scene, state, u))
    rule, chance, size = tracker.rule, scene.detection(u), len(predicted.log_weights)
    scan = read_scan(scene.clutter, y, u)
    ys, present = scan.y.T, scan.present
    fn = observation_at(scene.single, u, y.dtype, Sighting(None, scan.observed))

    expected = one_kernel(lambda: through(rule, fn, predicted))
    detections, is_used, runner_up = gate(expected, ys, present, tracker.max_candidates)

    def weigh() -> tuple[Evidence, Components, Array]:
        seen = detected(rule, fn, predicted.with_new_axis(), take(ys, detections))
        seen, for_seen = given(seen.where(is_used), chance)
        first, for_first = given(newborn(rule, fn, undetected, ys).where(present[None]), chance)
        missed, for_missed = given(joined(predicted, undetected), chance, happens=False)
        missed, hidden = part(missed, slice(size)), part(missed, slice(size, None))
        found = Evidence(seen, detections, missed, pool(first).flatten(), safe_log(scan.densities))
        return found, hidden, for_seen & for_first & for_missed

    evidence, hidden, is_chance = one_kernel(weigh)
    verdict = tracker._judge(predicted, evidence)
    tracks, dropped = admit(state._tracks._replace(slots=verdict.old), verdict.new)

    arriving = jnp.sum(jnp.exp(undetected.log_weights) - jnp.exp(hidden.log_weights))
    false = expected_clutter(scene.clutter, fill_gaps(u, scan.observed), scan.y)
    log_likelihood, dropped = verdict.log_likelihood - arriving - false, dropped + verdict.dropped
    is_finite = la.all_finite(log_likelihood, expected.means) & tracks.slots.is_finite()
    code = first_fault(
        code,
        scan.code,
        (~(is_chance & (false >= 0)), Fault.INVALID_CLUTTER),
        _rule_fault(tracker, fn, predicted.dimension),
        (~fn.valid, Fault.INVALID_OBSERVATION_NOISE),
        (jnp.any(verdict.is_unclaimed & (evidence.untracked == -jnp.inf)), Fault.NO_ORIGIN),
        (~is_finite, Fault.OBSERVATION_NOT_FINITE),
        (tracks.next_label > 2**31 - 2**24, Fault.LABELS_USED_UP),
    )
    status = record(state.status, code, state.step)
    # New targets begin as unlikely tracks, so a small weight may be the most of them.
    lacks_slots = dropped > jnp.clip(arriving / 2, tracker.threshold, 0.25)
    lacks_candidates = jnp.sum(jnp.exp(verdict.pairs[-1]) * runner_up) > 0.25
    report = Report(log_likelihood, dropped, lacks_slots, lacks_candidates)
    state = TrackerState(tracks, hidden, status, state.step + 1, state._tracker)
    return state, spoil(report, ~status.ok)
