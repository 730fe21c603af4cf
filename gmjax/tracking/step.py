"""The recursion that the trackers share: one scan's prediction, gating, update and bookkeeping.

A tracker holds weighted Gaussians: the tracks wᵢ pᵢ(x), and the Poisson intensity D(x) of targets
that were never detected. With the survival probability P_S, the transition density f, the birth
intensity b, the detection probability P_D, the likelihood g and the clutter density λ:

    predict       wᵢ pᵢ(x) ← ∫ f(x | x′) P_S(x′) wᵢ pᵢ(x′) dx′
                  D(x) ← ∫ f(x | x′) P_S(x′) D(x′) dx′ + b(x)
    gate          each track keeps its likeliest detections yⱼ as candidates
    hypothesise   P_D(x) g(yⱼ | x) wᵢ pᵢ(x)         track i made detection j
                  (1 − P_D(x)) wᵢ pᵢ(x)             track i was missed
                  P_D(x) g(yⱼ | x) D(x)             detection j is a new target
                  λ(yⱼ)                             detection j is clutter
                  D(x) ← (1 − P_D(x)) D(x)
    associate     weight the hypotheses against one another, and reduce them to tracks
    assign slots  keep the heaviest tracks

Only the association differs between pmb.py and phd.py. With several sensors, all but the
prediction is repeated for each one that made a scan.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import loops
from .._jax.one_kernel import one_kernel
from .._jax.status import Fault, first_fault, nan_if, record_fault
from .._numerics import linalg as la
from .._numerics.factors import take
from .._numerics.weights import logsumexp, safe_log
from ..densities.components import Components, concatenate_mixtures, slice_mixture
from ..linearization.rule import AbstractRule
from ..mixtures.moment_matching import moment_match
from ..models.binding import dynamics_at, observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.clutter import unflag_scans
from ..models.measurement import Measurement, Scan, expected_clutter, fill_missing_inputs, read_scan
from ..models.multi_target import FactoredTargetModel, StateProbability
from ..models.sensors import UNNAMED, naming_errors
from .association import Assignments
from .gating import Candidates, gate, gate_births
from .scans import Bursts, Scans
from .single_target import (
    add_births,
    initiate_tracks,
    limit_shift,
    predict_output,
    predict_states,
    reset_unused_slots,
    update_with_detections,
    weight_by_probability,
)
from .state import TrackerState, Tracks, assign_slots

P = ParamSpec("P")
T = TypeVar("T")

_NEGLIGIBLE_LOG_WEIGHT = -69.0
"""Components of the undetected intensity are pruned below this, a weight of about 1e-30."""


class AssociationHypotheses(NamedTuple):
    """The Gaussian and the weight of each hypothesis, before they compete in data association.

    Attributes:
        detected: Each of n tracks, updated by each of its k candidates. The batch is (k, n).
        candidates: The indices of those detections in the scan.
        missed: Each track, if it was missed.
        new_targets: For each of j detections, the new target that it would be. Its weight is
            eⱼ = ∫ P_D(x) g(yⱼ | x) D(x) dx.
        log_clutter: log λ(yⱼ). The padding of a scan counts as certain clutter.
    """

    detected: Components
    candidates: Int[Array, "k n"]
    missed: Components
    new_targets: Components
    log_clutter: Float[Array, " j"]

    @property
    def log_no_track(self) -> Float[Array, " j"]:
        """log(λ(yⱼ) + eⱼ), the intensity of detections that no existing track made."""
        return logsumexp(jnp.stack([self.log_clutter, self.new_targets.log_weights]), 0)


class AssociationResult(NamedTuple):
    """The updated tracks after data association, before the new ones have slots.

    Attributes:
        existing: The tracks that were there, in their slots.
        new: The tracks that need a slot.
        assignments: Those of the existing tracks, and then of the new ones.
        log_probabilities: The log association probability of each track with each candidate.
        is_unassociated: For each detection, whether it is likelier than not that no track made it.
        log_likelihood: The scan's log-likelihood, without the Poisson terms for expected clutter
            and new targets.
        dropped: The weight that the association itself had no room for.
        is_unconverged: Whether the association probabilities had not converged.
    """

    existing: Components
    new: Components
    assignments: Assignments
    log_probabilities: Float[Array, "k n"]
    is_unassociated: Bool[Array, " j"]
    log_likelihood: Float[Array, ""]
    dropped: Float[Array, ""] | float = 0.0
    is_unconverged: Bool[Array, ""] | bool = False


class Associator(Protocol):
    """What a step needs of a tracker."""

    @property
    def rule(self) -> AbstractRule: ...

    @property
    def threshold(self) -> float: ...

    @property
    def max_candidates(self) -> int: ...

    def _associate(
        self, predicted: Components, hypotheses: AssociationHypotheses
    ) -> AssociationResult: ...


class Shortcomings(NamedTuple):
    """What may make a step inaccurate.

    Attributes:
        lacks_slots: The tracks that found no slot are enough to warn of.
        lacks_candidates: Gating left out detections that tracks are likely to have made.
        is_unconverged: Belief propagation had not converged.
    """

    lacks_slots: Bool[Array, "*t"]
    lacks_candidates: Bool[Array, "*t"]
    is_unconverged: Bool[Array, "*t"]

    @property
    def is_crowded(self) -> Bool[Array, "*t"]:
        return self.lacks_slots | self.lacks_candidates


class ScanReport(NamedTuple):
    """What one step reports, besides its tracks.

    Attributes:
        log_likelihood: The log-likelihood of the step's scans, given the earlier ones.
        dropped: The expected number of targets in the tracks that found no slot.
        associations: By sensor, each track's likeliest detection as the user numbered it, or −1.
        detected: The probability that some sensor detected each track's target, if it exists.
    """

    log_likelihood: Float[Array, ""]
    dropped: Float[Array, ""]
    shortcomings: Shortcomings
    associations: dict[str, Int[Array, " n"]]
    detected: Float[Array, " n"]


class _PartialStep(NamedTuple):
    """A step after its prediction, and after some of its sensors."""

    tracks: Tracks
    undetected: Components
    code: Int[Array, ""]
    report: ScanReport


def tracker_step(
    tracker: Associator,
    factored: FactoredTargetModel,
    state: TrackerState,
    scans: dict[str, Scans],
    bursts: dict[str, Bursts],
    u: PyTree,
) -> tuple[TrackerState, ScanReport]:
    """Predict, and then update with each scan, in the stages that the module's docstring lists."""
    predicted, undetected, displacements, code = _predict(tracker.rule, factored, state, u)
    zero = jnp.zeros((), predicted.dtype)
    no = jnp.zeros((), bool)
    labels = state._tracks.labels
    none = {name: jnp.full_like(labels, -1) for name in factored.sensors}
    report = ScanReport(
        zero, zero, Shortcomings(no, no, no), none, jnp.zeros(len(labels), zero.dtype)
    )
    progress = _PartialStep(state._tracks._replace(slots=predicted), undetected, code, report)
    for name in sorted(scans):
        update = functools.partial(_update, tracker, factored, name, u, displacements, progress)
        progress = naming_errors(
            name, _if_made, update, name, scans[name], bursts.get(name), progress
        )
    tracks, undetected, code, report = progress
    status = record_fault(state.status, code, state.step)
    state = TrackerState(tracks, undetected, status, state.step + 1, state._tracker)
    return state, nan_if(report, ~status.ok)


def _if_made(
    update: Callable[..., _PartialStep],
    name: str,
    row: Scans,
    bursts: Bursts | None,
    before: _PartialStep,
) -> _PartialStep:
    """Return `update(scan, order)` for the scan or its burst, or `before` if there was no scan."""
    y, was_made = (row.scans, True) if name == UNNAMED else unflag_scans(row.scans)
    branches = [lambda: before, lambda: update(y, row.order)]
    index = jnp.asarray(was_made, jnp.int32)
    if bursts is not None:
        assert row.burst is not None
        branches.append(lambda: update(*jax.tree.map(lambda x: x[row.burst], bursts)))
        index += row.burst >= 0
    elif name == UNNAMED:
        return update(y, row.order)
    return loops.switch(index, branches)


def _update(
    tracker: Associator,
    factored: FactoredTargetModel,
    name: str,
    u: PyTree,
    displacements: Float[Array, "d k n"],
    before: _PartialStep,
    y: Float[Array, "j m"],
    order: Int[Array, " j"] | None,
) -> _PartialStep:
    """Return the step's progress after the scan y of the named sensor."""
    rule = tracker.rule
    alone = factored.sensors[name]
    predicted = before.tracks.slots
    undetected = before.undetected
    cluttered = factored.clutter(alone)
    scan = read_scan(cluttered, y, u)
    sensor = observation_at(alone.model, u, y.dtype, Measurement(None, scan.observed))
    predicted_measurements = _predict_measurements(rule, sensor, predicted)
    candidates = gate(predicted_measurements, scan.y.T, scan.present, tracker.max_candidates)

    births = gate_births(sensor, undetected, scan.y.T)
    detection = factored.detection(alone, u)
    hypotheses, still_undetected, is_detection_valid = _hypothesize(
        rule, sensor, detection, predicted, undetected, births, scan, candidates
    )
    if detection.varies:
        missed = _limit_shift(predicted, hypotheses.missed, displacements)
        hypotheses = hypotheses._replace(missed=missed)
    updated = tracker._associate(predicted, hypotheses)
    existing = before.tracks._replace(slots=updated.existing)
    tracks, sources, dropped = assign_slots(existing, updated.new)
    dropped = dropped + updated.dropped

    # The Poisson terms: the expected numbers of first detections, ∫ P_D D dx, and of false ones.
    num_new = jnp.sum(jnp.exp(undetected.log_weights) - jnp.exp(still_undetected.log_weights))
    num_false = expected_clutter(cluttered, fill_missing_inputs(u, scan.observed), scan.y)
    log_likelihood = updated.log_likelihood - num_new - num_false

    has_no_origin = updated.is_unassociated & (hypotheses.log_no_track == -jnp.inf)
    is_finite = la.all_finite(log_likelihood, predicted_measurements.means)
    code = first_fault(
        before.code,
        scan.code,
        (~(is_detection_valid & (num_false >= 0)), Fault.INVALID_CLUTTER),
        _rule_fault(rule, sensor, predicted.dimension),
        (~sensor.valid, Fault.INVALID_OBSERVATION_NOISE),
        (jnp.any(has_no_origin), Fault.NO_ORIGIN),
        (~(is_finite & tracks.slots.is_finite()), Fault.OBSERVATION_NOT_FINITE),
        (tracks.next_label > 2**31 - 2**24, Fault.LABELS_USED_UP),
    )

    # About how many tracks made the best detection that their gate left out.
    num_gated_out = jnp.sum(jnp.exp(updated.log_probabilities[-1]) * candidates.next_best_ratios)
    shortcomings = Shortcomings(
        # New targets begin as unlikely tracks, so even a small weight may be most of them.
        lacks_slots=dropped > jnp.clip(num_new / 2, tracker.threshold, 0.25),
        lacks_candidates=num_gated_out > 0.25,
        is_unconverged=jnp.asarray(updated.is_unconverged),
    )

    detections, detected = jax.tree.map(lambda x: take(x, sources), updated.assignments)
    as_given = detections if order is None else take(order, detections.clip(0))
    # What the earlier sensors said of a slot holds only if its track is still there.
    earlier = before.report
    stays = (tracks.labels == before.tracks.labels) & (tracks.labels >= 0)
    associations = {key: jnp.where(stays, x, -1) for key, x in earlier.associations.items()}
    associations[name] = jnp.where((detections >= 0) & (tracks.labels >= 0), as_given, -1)
    report = ScanReport(
        log_likelihood=earlier.log_likelihood + log_likelihood,
        dropped=earlier.dropped + dropped,
        shortcomings=jax.tree.map(jnp.logical_or, earlier.shortcomings, shortcomings),
        associations=associations,
        detected=detected + (1 - detected) * jnp.where(stays, earlier.detected, 0),
    )
    return _PartialStep(tracks, still_undetected, code, report)


def fused_stage(stage: Callable[P, T]) -> Callable[P, T]:
    """Compile a stage of many small operations as one CPU kernel. Its results do not change."""

    @functools.wraps(stage)
    def fused(*args: P.args, **kwargs: P.kwargs) -> T:
        return one_kernel(lambda: stage(*args, **kwargs))

    return fused


@fused_stage
def _predict(
    rule: AbstractRule, factored: FactoredTargetModel, state: TrackerState, u: PyTree
) -> tuple[Components, Components, Float[Array, "d k n"], Int[Array, ""]]:
    """Return the predicted tracks and undetected intensity, the tracks' displacements, a code."""
    birth = factored.birth.components
    is_first = state.step == 0
    undetected = state._undetected.where(state._undetected.log_weights > _NEGLIGIBLE_LOG_WEIGHT)
    targets = reset_unused_slots(concatenate_mixtures(state._tracks.slots, undetected), birth)
    survivors, is_survival_valid = weight_by_probability(targets, factored.survival(u))
    dynamics = dynamics_at(factored.single_target, u, birth.dtype)
    predicted, displacements = predict_states(rule, dynamics, survivors)
    births, are_births_valid = factored.birth_intensities(u, is_first)
    code = first_fault(
        (~(are_births_valid & is_survival_valid), Fault.INVALID_POPULATION),
        _rule_fault(rule, dynamics, birth.dimension),
        dynamics.dynamics_fault(predicted.is_finite()),
    )
    size = len(state._tracks.labels)
    tracks, undetected = _split_at(predicted, size)
    return tracks, add_births(undetected, births, is_first), displacements[..., :size], code


_predict_measurements = fused_stage(predict_output)
_limit_shift = fused_stage(limit_shift)


@fused_stage
def _hypothesize(
    rule: AbstractRule,
    sensor: AbstractBoundFunction,
    detection_probability: StateProbability,
    tracks: Components,
    undetected: Components,
    births: Components,
    scan: Scan,
    candidates: Candidates,
) -> tuple[AssociationHypotheses, Components, Bool[Array, ""]]:
    """Return the hypotheses, the intensity that stays undetected, and whether P_D is in [0, 1]."""
    ys = scan.y.T
    candidate_ys = take(ys, candidates.detections)
    detected = update_with_detections(rule, sensor, tracks.with_new_axis(), candidate_ys)
    detected = detected.where(candidates.is_used)
    detected, valid_at_detected = weight_by_probability(detected, detection_probability)

    new_targets = initiate_tracks(rule, sensor, births, ys).where(scan.present[None])
    new_targets, valid_at_new = weight_by_probability(new_targets, detection_probability)

    targets = concatenate_mixtures(tracks, undetected)
    missed, valid_at_missed = weight_by_probability(targets, detection_probability, complement=True)
    missed, still_undetected = _split_at(missed, len(tracks.log_weights))

    hypotheses = AssociationHypotheses(
        detected=detected,
        candidates=candidates.detections,
        missed=missed,
        new_targets=moment_match(new_targets).flatten(),
        log_clutter=safe_log(scan.densities),
    )
    return hypotheses, still_undetected, valid_at_detected & valid_at_new & valid_at_missed


def _split_at(mixture: Components, count: int) -> tuple[Components, Components]:
    return slice_mixture(mixture, slice(count)), slice_mixture(mixture, slice(count, None))


def _rule_fault(
    rule: AbstractRule, fn: AbstractBoundFunction, dimension: int
) -> tuple[Bool[Array, ""], Fault]:
    is_valid = rule.is_valid(fn.argument(dimension).shape[0])
    return ~jnp.asarray(is_valid), Fault.INVALID_RULE
