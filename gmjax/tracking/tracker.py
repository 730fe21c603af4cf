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

Only the association differs between pmb.py and phd.py.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, ParamSpec, TypeVar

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
from ..models.measurement import Measurement, Scan, expected_clutter, fill_missing_inputs, read_scan
from ..models.multi_target import FactoredTargetModel, MultiTargetModel, StateProbability
from .gating import Candidates, gate
from .single_target import (
    add_births,
    initiate_tracks,
    predict_output,
    reset_unused_slots,
    update_with_detections,
    weight_by_probability,
)
from .state import TrackerState, Tracks, assign_slots

P = ParamSpec("P")
T = TypeVar("T")

_NEGLIGIBLE_LOG_WEIGHT = -69.0
"""Components of the undetected intensity are pruned below this, a weight of about 1e-30."""

_LACKS_SLOTS = (
    "More tracks were needed than there are slots, so only the likeliest were kept, and targets "
    "may be missing. Raise `max_tracks`, or a PHD's `num_components`. The result's `crowded` and "
    "`dropped` say when, and how much."
)
_LACKS_CANDIDATES = (
    "Tracks had more likely detections than `max_candidates`, so some were left to begin tracks of "
    "their own. Raise it. The result's `crowded` says when."
)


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
        log_probabilities: The log association probability of each track with each candidate.
        is_unassociated: For each detection, whether it is likelier than not that no track made it.
        log_likelihood: The scan's log-likelihood, without the Poisson terms for expected clutter
            and new targets.
        dropped: The weight that the association itself had no room for.
    """

    existing: Components
    new: Components
    log_probabilities: Float[Array, "k n"]
    is_unassociated: Bool[Array, " j"]
    log_likelihood: Float[Array, ""]
    dropped: Float[Array, ""] | float = 0.0


class ScanReport(NamedTuple):
    """What one step reports, besides its tracks.

    Attributes:
        log_likelihood: The log-likelihood of the scan, given the earlier ones.
        dropped: The expected number of targets in the tracks that found no slot.
        lacks_slots: Whether that is enough to warn of.
        lacks_candidates: Whether gating left out detections that tracks are likely to have made.
    """

    log_likelihood: Float[Array, ""]
    dropped: Float[Array, ""]
    lacks_slots: Bool[Array, ""]
    lacks_candidates: Bool[Array, ""]


class AbstractTracker(eqx.Module):
    """The settings that `PMB` and `PHD` share. A tracker defines its size and its association."""

    rule: AbstractRule
    threshold: float = eqx.field(static=True)
    max_candidates: int = eqx.field(static=True)
    num_ages: int = eqx.field(static=True)
    _compiles_slowly: ClassVar[bool] = True

    def __init__(self, rule: AbstractRule, threshold: float, max_candidates: int, num_ages: int):
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Linearized()")
        checks.parameter(threshold, "threshold")
        if not 0 < threshold < 1:
            raise ValueError(f"`threshold` must lie strictly between 0 and 1; got {threshold}.")
        self.threshold = float(threshold)
        self.max_candidates = checks.count(max_candidates, "max_candidates")
        self.num_ages = checks.count(num_ages, "num_ages")

    def _num_undetected(self, model: MultiTargetModel) -> int:
        """Return how many components the intensity of undetected targets has."""
        num_initial = 0 if model.initial is None else len(model.initial.density.weights)
        return self.num_ages * len(model.birth.density.weights) + num_initial

    @abc.abstractmethod
    def _num_tracks(self, model: MultiTargetModel) -> int:
        """Return how many slots there are for tracks."""

    @abc.abstractmethod
    def _associate(
        self, predicted: Components, hypotheses: AssociationHypotheses
    ) -> AssociationResult:
        """Weight the hypotheses of the `predicted` tracks, and reduce them to updated tracks."""

    def _reported(self, tracks: Tracks, undetected: Components) -> tuple[Components, Array]:
        """Return the Gaussians and the labels that a result shows."""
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
        def keep(state: TrackerState, report: ScanReport, _: None) -> tuple[Status, ScanReport]:
            return state.status, report

        rows = (observations, inputs, None)
        _, (statuses, reports) = scan_tracker(self, model, None, rows, keep, is_first)
        shortages = (jnp.any(reports.lacks_slots), jnp.any(reports.lacks_candidates))
        return reports.log_likelihood, statuses, shortages

    def _warn_of_accuracy(self, report: tuple) -> None:
        warn_if_crowded(None, report, may_call_host=False)


def warn_if_crowded(result: T, shortages: tuple, may_call_host: bool) -> T:
    """Return `result`, and warn for each of `shortages`: too few slots, and too few candidates."""
    for is_short, message in zip(shortages, (_LACKS_SLOTS, _LACKS_CANDIDATES), strict=True):
        result = warn_when(result, is_short, message, AccuracyWarning, may_call_host)
    return result


def scan_tracker(
    tracker: AbstractTracker,
    model: MultiTargetModel,
    state: TrackerState | None,
    rows: tuple[Float[Array, "t j m"], PyTree, Any],
    keep: Callable[[TrackerState, ScanReport, Any], Any],
    is_first: Bool[Array, " t"] | None = None,
) -> tuple[TrackerState, Any]:
    """Run `tracker_step` over the scans, and return the last state and the stacked outputs.

    This is the one `lax.scan` behind runs, fits and studies. `rows` holds the scans, the inputs,
    and any extra data for `keep`, which maps a step's state, report and extra data to its output.
    Where `is_first` is True, a new sequence begins, from the state that the run began with.
    """
    factored = FactoredTargetModel.of(model, rows[0].dtype)
    start = initial_state(tracker, factored) if state is None else state

    def step(state: TrackerState, row: tuple) -> tuple[TrackerState, Any]:
        y, u, extra, restarts = row
        if restarts is not None:
            state = select(restarts, start, state)
        state, report = tracker_step(tracker, factored, state, y, u)
        return state, keep(state, report, extra)

    return scan_over_time(step, start, (*rows, is_first), False)


def initial_state(tracker: AbstractTracker, factored: FactoredTargetModel) -> TrackerState:
    """Return the state before the first scan, which has no tracks and no undetected targets."""

    def unused_slots(count: int) -> Components:
        copies = factored.birth.components.take(jnp.zeros(count, jnp.int32))
        return copies.where(jnp.zeros(count, bool))

    size = tracker._num_tracks(factored.model)
    zero = jnp.zeros((), jnp.int32)
    tracks = Tracks(unused_slots(size), labels=jnp.full(size, -1, jnp.int32), next_label=zero)
    undetected = unused_slots(tracker._num_undetected(factored.model))
    return TrackerState(tracks, undetected, success(), zero, type(tracker).__name__)


def tracker_step(
    tracker: AbstractTracker,
    factored: FactoredTargetModel,
    state: TrackerState,
    y: Float[Array, "j m"],
    u: PyTree,
) -> tuple[TrackerState, ScanReport]:
    """Predict, and then update with the scan y, in the stages that the module's docstring lists."""
    rule = tracker.rule
    predicted, undetected, prediction_fault = _predict(rule, factored, state, u)

    detection_probability = factored.detection(u)
    scan = read_scan(factored.clutter, y, u)
    sensor = observation_at(factored.single_target, u, y.dtype, Measurement(None, scan.observed))
    predicted_measurements = _predict_measurements(rule, sensor, predicted)
    candidates = gate(predicted_measurements, scan.y.T, scan.present, tracker.max_candidates)

    hypotheses, still_undetected, is_detection_valid = _hypothesize(
        rule, sensor, detection_probability, predicted, undetected, scan, candidates
    )
    updated = tracker._associate(predicted, hypotheses)
    tracks, dropped = assign_slots(state._tracks._replace(slots=updated.existing), updated.new)
    dropped = dropped + updated.dropped

    # The Poisson terms: the expected numbers of first detections, ∫ P_D D dx, and of false ones.
    num_new = jnp.sum(jnp.exp(undetected.log_weights) - jnp.exp(still_undetected.log_weights))
    num_false = expected_clutter(factored.clutter, fill_missing_inputs(u, scan.observed), scan.y)
    log_likelihood = updated.log_likelihood - num_new - num_false

    has_no_origin = updated.is_unassociated & (hypotheses.log_no_track == -jnp.inf)
    is_finite = la.all_finite(log_likelihood, predicted_measurements.means)
    code = first_fault(
        prediction_fault,
        scan.code,
        (~(is_detection_valid & (num_false >= 0)), Fault.INVALID_CLUTTER),
        _rule_fault(rule, sensor, predicted.dimension),
        (~sensor.valid, Fault.INVALID_OBSERVATION_NOISE),
        (jnp.any(has_no_origin), Fault.NO_ORIGIN),
        (~(is_finite & tracks.slots.is_finite()), Fault.OBSERVATION_NOT_FINITE),
        (tracks.next_label > 2**31 - 2**24, Fault.LABELS_USED_UP),
    )
    status = record_fault(state.status, code, state.step)

    # About how many tracks made the best detection that their gate left out.
    num_gated_out = jnp.sum(jnp.exp(updated.log_probabilities[-1]) * candidates.next_best_ratios)
    report = ScanReport(
        log_likelihood=log_likelihood,
        dropped=dropped,
        # New targets begin as unlikely tracks, so even a small weight may be most of them.
        lacks_slots=dropped > jnp.clip(num_new / 2, tracker.threshold, 0.25),
        lacks_candidates=num_gated_out > 0.25,
    )
    state = TrackerState(tracks, still_undetected, status, state.step + 1, state._tracker)
    return state, nan_if(report, ~status.ok)


def fused_stage(stage: Callable[P, T]) -> Callable[P, T]:
    """Compile a stage of many small operations as one CPU kernel. Its results do not change."""

    @functools.wraps(stage)
    def fused(*args: P.args, **kwargs: P.kwargs) -> T:
        return one_kernel(lambda: stage(*args, **kwargs))

    return fused


@fused_stage
def _predict(
    rule: AbstractRule, factored: FactoredTargetModel, state: TrackerState, u: PyTree
) -> tuple[Components, Components, Int[Array, ""]]:
    """Return the predicted tracks, the predicted undetected intensity, and any fault's code."""
    birth = factored.birth.components
    is_first = state.step == 0
    undetected = state._undetected.where(state._undetected.log_weights > _NEGLIGIBLE_LOG_WEIGHT)
    targets = reset_unused_slots(concatenate_mixtures(state._tracks.slots, undetected), birth)
    survivors, is_survival_valid = weight_by_probability(targets, factored.survival(u))
    dynamics = dynamics_at(factored.single_target, u, birth.dtype)
    predicted = moment_match(predict_output(rule, dynamics, survivors)).flatten()
    births, are_births_valid = factored.birth_intensities(u, is_first)
    code = first_fault(
        (~(are_births_valid & is_survival_valid), Fault.INVALID_POPULATION),
        _rule_fault(rule, dynamics, birth.dimension),
        dynamics.dynamics_fault(predicted.is_finite()),
    )
    tracks, undetected = _split_at(predicted, len(state._tracks.labels))
    return tracks, add_births(undetected, births, is_first), code


_predict_measurements = fused_stage(predict_output)


@fused_stage
def _hypothesize(
    rule: AbstractRule,
    sensor: AbstractBoundFunction,
    detection_probability: StateProbability,
    tracks: Components,
    undetected: Components,
    scan: Scan,
    candidates: Candidates,
) -> tuple[AssociationHypotheses, Components, Bool[Array, ""]]:
    """Return the hypotheses, the intensity that stays undetected, and whether P_D is in [0, 1]."""
    ys = scan.y.T
    candidate_ys = take(ys, candidates.detections)
    detected = update_with_detections(rule, sensor, tracks.with_new_axis(), candidate_ys)
    detected = detected.where(candidates.is_used)
    detected, valid_at_detected = weight_by_probability(detected, detection_probability)

    new_targets = initiate_tracks(rule, sensor, undetected, ys).where(scan.present[None])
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
