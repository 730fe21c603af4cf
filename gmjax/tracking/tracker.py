"""What the trackers share: their settings, and what they are told of a scan.

One scan through any tracker.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._jax import checks
from .._jax.loops import scan_over_time, select
from .._jax.one_kernel import one_kernel
from .._jax.random import Seed
from .._jax.status import Fault, Status, first_fault, nan_if, record_fault, success
from .._jax.warnings import AccuracyWarning, warn_when
from .._numerics import linalg as la
from .._numerics.factors import take
from .._numerics.weights import logsumexp, safe_log
from ..densities.components import Components, concatenate_mixtures, slice_mixture
from ..linearization.rule import AbstractRule
from ..mixtures.moment_matching import moment_match
from ..models.binding import dynamics_at, observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import Measurement, expected_clutter, fill_missing_inputs, read_scan
from ..models.multi_target import FactoredTargetModel, MultiTargetModel
from .gating import gate
from .single_target import aged, detected, given, newborn, parked, through
from .state import TrackerState, Tracks, admit

T = TypeVar("T")

_LACKS_SLOTS = (
    "More tracks were needed than there are slots, so only the likeliest were kept, and targets "
    "may be missing. Raise `max_tracks`, or a PHD's `num_components`. The result's `crowded` and "
    "`dropped` say when, and how much."
)
_LACKS_CANDIDATES = (
    "Tracks had more likely detections than `max_candidates`, so some were left to begin tracks of "
    "their own. Raise it. The result's `crowded` says when."
)


class Evidence(NamedTuple):
    """The Gaussians under each hypothesis, weighed by all but their rivals.

    Attributes:
        detected: Each of n tracks, given each of its k `detections`.
        missed: Each track, given none.
        newborn: The target that each of j detections would be, if it is a first sighting.
        clutter: The log density of false detections there. Padding counts as certain clutter.
    """

    detected: Components
    detections: Int[Array, "k n"]
    missed: Components
    newborn: Components
    clutter: Float[Array, " j"]

    @property
    def untracked(self) -> Float[Array, " j"]:
        """The log density of detections that no track made."""
        return logsumexp(jnp.stack([self.clutter, self.newborn.log_weights]), 0)


class Verdict(NamedTuple):
    """What a tracker makes of that.

    Attributes:
        old: The tracks that were there, in their slots.
        new: Those that want a slot.
        pairs: The log chance that each track made each of its detections.
        is_unclaimed: For each detection, whether it is likelier than not that no track made it.
        log_likelihood: Of the scan, but for the chance that nothing untracked gave more.
        dropped: The weight that the tracker itself had no room for.
    """

    old: Components
    new: Components
    pairs: Float[Array, "k n"]
    is_unclaimed: Bool[Array, " j"]
    log_likelihood: Float[Array, ""]
    dropped: Float[Array, ""] | float = 0.0


class AbstractTracker(eqx.Module):
    rule: AbstractRule
    threshold: float = eqx.field(static=True)
    max_candidates: int = eqx.field(static=True)
    num_ages: int = eqx.field(static=True)

    def __init__(self, rule: AbstractRule, threshold: float, max_candidates: int, num_ages: int):
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Linearized()")
        if not 0 < threshold < 1:
            raise ValueError(f"`threshold` must lie strictly between 0 and 1; got {threshold}.")
        self.threshold = float(threshold)
        self.max_candidates = checks.count(max_candidates, "max_candidates")
        self.num_ages = checks.count(num_ages, "num_ages")

    def _num_undetected(self, model: MultiTargetModel) -> int:
        first = 0 if model.initial is None else len(model.initial.density.weights)
        return self.num_ages * len(model.birth.density.weights) + first

    @abc.abstractmethod
    def _num_tracks(self, model: MultiTargetModel) -> int: ...

    @abc.abstractmethod
    def _associate(self, predicted: Components, evidence: Evidence) -> Verdict: ...

    def _reported(self, tracks: Tracks, undetected: Components) -> tuple[Components, Array]:
        """The slots and labels of the result."""
        return tracks.slots, tracks.labels

    # The methods of `Estimator`.

    def _check_call(self, model: Any, key: PRNGKeyArray | None, name: str) -> None:
        self._num_tracks(checks.instance(model, MultiTargetModel, name, "a MultiTargetModel"))

    def _largest_arrays(self, model: MultiTargetModel, num_detections: int) -> dict[str, int]:
        d = model._single_target._dimension
        births = self._num_undetected(model)
        pairs = self._num_tracks(model) * min(self.max_candidates, num_detections)
        for_pairs = pairs * d * self.rule._num_points(d)
        for_births = num_detections * births * d * (d + 1)
        return {
            f"The {pairs:,} pairs of a track and a detection": for_pairs,
            f"Setting {num_detections:,} detections against {births:,} births": for_births,
        }

    def _step_log_likelihoods(
        self,
        model: MultiTargetModel,
        observations: Float[Array, "t j m"],
        inputs: PyTree,
        seed: Seed | None,
        is_first: Bool[Array, " t"] | None,
    ) -> tuple[Float[Array, " t"], Status, tuple]:
        def keep(state: TrackerState, report: "ScanReport", _: None) -> tuple:
            return state.status, report

        rows = observations, inputs, None
        statuses, reports = scan_tracker(self, model, None, rows, keep, is_first)[1]
        lacks = jnp.any(reports.lacks_slots), jnp.any(reports.lacks_candidates)
        return reports.log_likelihood, statuses, lacks

    def _warn_of_accuracy(self, report: tuple) -> None:
        warn_if_crowded(None, report, False)


_FORGOTTEN = -69.0
"""The log weight below which undetected targets are no longer moved."""


class ScanReport(NamedTuple):
    """What a scan came to. The last two say that a size of the tracker was too small for it."""

    log_likelihood: Float[Array, ""]
    dropped: Float[Array, ""]
    lacks_slots: Bool[Array, ""]
    lacks_candidates: Bool[Array, ""]


def initial_state(tracker: AbstractTracker, scene: FactoredTargetModel) -> TrackerState:
    def unused(count: int) -> Components:
        return scene.birth.components.take(jnp.zeros(count, jnp.int32)).where(
            jnp.zeros(count, bool)
        )

    size, zero = tracker._num_tracks(scene.model), jnp.zeros((), jnp.int32)
    tracks = Tracks(unused(size), jnp.full(size, -1, jnp.int32), zero)
    undetected = unused(tracker._num_undetected(scene.model))
    return TrackerState(tracks, undetected, success(), zero, type(tracker).__name__)


def _rule_fault(tracker: AbstractTracker, fn: AbstractBoundFunction, dimension: int) -> tuple:
    is_valid = tracker.rule.is_valid(fn.argument(dimension).shape[0])
    return ~jnp.asarray(is_valid), Fault.INVALID_RULE


def _predict(
    tracker: AbstractTracker, scene: FactoredTargetModel, state: TrackerState, u: PyTree
) -> tuple[Components, Components, Int[Array, ""]]:
    birth, size = scene.birth.components, len(state._tracks.labels)
    undetected = state._undetected.where(state._undetected.log_weights > _FORGOTTEN)
    everyone = parked(concatenate_mixtures(state._tracks.slots, undetected), birth)
    survivors, is_chance = given(everyone, scene.survival(u))
    fn, is_first = dynamics_at(scene.single, u, birth.dtype), state.step == 0
    moved = moment_match(through(tracker.rule, fn, survivors)).flatten()
    arrivals, valid = scene.birth_intensities(u, is_first)
    code = first_fault(
        (~(valid & is_chance), Fault.INVALID_POPULATION),
        _rule_fault(tracker, fn, birth.dimension),
        fn.dynamics_fault(moved.is_finite()),
    )
    undetected = aged(slice_mixture(moved, slice(size, None)), arrivals, is_first)
    return slice_mixture(moved, slice(size)), undetected, code


def tracker_step(
    tracker: AbstractTracker,
    scene: FactoredTargetModel,
    state: TrackerState,
    y: Float[Array, "j m"],
    u: PyTree,
) -> tuple[TrackerState, ScanReport]:
    predicted, undetected, code = one_kernel(lambda: _predict(tracker, scene, state, u))
    rule, chance, size = tracker.rule, scene.detection(u), len(predicted.log_weights)
    scan = read_scan(scene.clutter, y, u)
    ys, present = scan.y.T, scan.present
    fn = observation_at(scene.single, u, y.dtype, Measurement(None, scan.observed))

    expected = one_kernel(lambda: through(rule, fn, predicted))
    detections, is_used, runner_up = gate(expected, ys, present, tracker.max_candidates)

    def weigh() -> tuple[Evidence, Components, Array]:
        seen = detected(rule, fn, predicted.with_new_axis(), take(ys, detections))
        seen, for_seen = given(seen.where(is_used), chance)
        first, for_first = given(newborn(rule, fn, undetected, ys).where(present[None]), chance)
        missed, for_missed = given(
            concatenate_mixtures(predicted, undetected), chance, happens=False
        )
        missed, hidden = (
            slice_mixture(missed, slice(size)),
            slice_mixture(missed, slice(size, None)),
        )
        found = Evidence(
            seen, detections, missed, moment_match(first).flatten(), safe_log(scan.densities)
        )
        return found, hidden, for_seen & for_first & for_missed

    evidence, hidden, is_chance = one_kernel(weigh)
    verdict = tracker._associate(predicted, evidence)
    tracks, dropped = admit(state._tracks._replace(slots=verdict.old), verdict.new)

    arriving = jnp.sum(jnp.exp(undetected.log_weights) - jnp.exp(hidden.log_weights))
    false = expected_clutter(scene.clutter, fill_missing_inputs(u, scan.observed), scan.y)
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
    status = record_fault(state.status, code, state.step)
    # New targets begin as unlikely tracks, so a small weight may be the most of them.
    lacks_slots = dropped > jnp.clip(arriving / 2, tracker.threshold, 0.25)
    lacks_candidates = jnp.sum(jnp.exp(verdict.pairs[-1]) * runner_up) > 0.25
    report = ScanReport(log_likelihood, dropped, lacks_slots, lacks_candidates)
    state = TrackerState(tracks, hidden, status, state.step + 1, state._tracker)
    return state, nan_if(report, ~status.ok)


def warn_if_crowded(result: T, lacks: tuple, may_call_host: bool) -> T:
    """`lacks` says whether slots were too few, and candidates."""
    for is_lacking, message in zip(lacks, (_LACKS_SLOTS, _LACKS_CANDIDATES), strict=True):
        result = warn_when(result, is_lacking, message, AccuracyWarning, may_call_host)
    return result


def scan_tracker(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    state: TrackerState | None,
    rows: tuple[Float[Array, "t j m"], PyTree, Any],
    keep: Callable[[TrackerState, ScanReport, Any], Any],
    is_first: Bool[Array, " t"] | None = None,
) -> tuple[TrackerState, Any]:
    """The one `lax.scan` behind runs, fits and studies, as `drive` is for filters."""
    scene = FactoredTargetModel.of(model, rows[0].dtype)
    first = initial_state(tracker, scene) if state is None else state

    def one(state: TrackerState, row: tuple) -> tuple[TrackerState, Any]:
        y, u, extra, restarts = row
        state = state if restarts is None else select(restarts, first, state)
        state, report = tracker_step(tracker, scene, state, y, u)
        return state, keep(state, report, extra)

    return scan_over_time(one, first, (*rows, is_first), False)
