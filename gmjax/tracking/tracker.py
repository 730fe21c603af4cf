"""What the trackers share: their settings, and the one scan over time."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._jax import checks
from .._jax.loops import scan_over_time, select
from .._jax.random import Seed
from .._jax.status import Status, success
from .._jax.warnings import AccuracyWarning, warn_when
from ..densities.components import Components
from ..densities.spaces.parts import dtype_of
from ..linearization.rule import AbstractRule
from ..models.multi_target import FactoredTargetModel, MultiTargetModel
from ..models.sensors import by_name
from .gating import MAX_BIRTH_CANDIDATES
from .scans import Bursts, Scans
from .state import TrackerState, Tracks
from .step import AssociationHypotheses, AssociationResult, ScanReport, Shortcomings, tracker_step

T = TypeVar("T")

_WARNINGS = (
    "More tracks were needed than there are slots, so only the likeliest were kept, and targets "
    "may be missing. Raise `max_tracks`, or a PHD's `num_components`. The result's `crowded` and "
    "`dropped` say when, and how much.",
    "Tracks had more likely detections than `max_candidates`, so some were left to begin tracks of "
    "their own. Raise it. The result's `crowded` says when.",
    "Belief propagation stopped before it had converged, so the association probabilities of "
    "tracks that share detections may be off. That happens where misses and clutter are all but "
    "ruled out: lower `detection_probability`, or raise `clutter_density`. The result's "
    "`unconverged` says when.",
)
"""One for each field of `Shortcomings`."""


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
        births = min(births, MAX_BIRTH_CANDIDATES)
        for_births = num_detections * births * d * (d + 1)
        return {
            f"The {pairs:,} pairs of a track and a detection": for_pairs,
            f"Setting {num_detections:,} detections against {births:,} births": for_births,
        }

    def _step_log_likelihoods(
        self,
        model: MultiTargetModel,
        observations: PyTree[Float[Array, "t j m"]],
        inputs: PyTree,
        seed: Seed | None,
        is_first: Bool[Array, " t"] | None,
    ) -> tuple[Float[Array, " t"], Status, tuple]:
        def keep(state: TrackerState, report: ScanReport, _: None) -> tuple[Status, ScanReport]:
            return state.status, report

        rows = (as_tracker_scans(model, observations), inputs, None)
        factored = FactoredTargetModel.of(model, dtype_of(observations))
        _, (statuses, reports) = scan_tracker(self, factored, None, rows, keep, is_first)
        return reports.log_likelihood, statuses, jax.tree.map(jnp.any, reports.shortcomings)

    def _warn_of_accuracy(self, report: Shortcomings) -> None:
        warn_of_shortcomings(None, report, may_call_host=False)


def warn_of_shortcomings(result: T, shortcomings: Shortcomings, may_call_host: bool) -> T:
    """Return `result`, and warn of each shortcoming that the run had."""
    for occurred, message in zip(shortcomings, _WARNINGS, strict=True):
        result = warn_when(result, occurred, message, AccuracyWarning, may_call_host)
    return result


def scan_tracker(
    tracker: AbstractTracker,
    factored: FactoredTargetModel,
    state: TrackerState | None,
    rows: tuple[dict[str, Scans], PyTree, Any],
    keep: Callable[[TrackerState, ScanReport, Any], Any],
    is_first: Bool[Array, " t"] | None = None,
    bursts: dict[str, Bursts] | None = None,
    length: int | None = None,
) -> tuple[TrackerState, Any]:
    """Run `tracker_step` over the scans, and return the last state and the stacked outputs.

    This is the one `lax.scan` behind runs, forecasts, fits and studies. `rows` holds the scans by
    name, the inputs, and any extra data for `keep`, which maps a step's state, report and extra
    data to its output. Where `is_first` is True, a new sequence begins, from the state that the run
    began with.
    """
    start = initial_state(tracker, factored) if state is None else state

    def step(state: TrackerState, row: tuple) -> tuple[TrackerState, Any]:
        scans, u, extra, restarts = row
        if restarts is not None:
            state = select(restarts, start, state)
        state, report = tracker_step(tracker, factored, state, scans, bursts or {}, u)
        return state, keep(state, report, extra)

    return scan_over_time(step, start, (*rows, is_first), False, length=length)


def as_tracker_scans(model: MultiTargetModel, observations: PyTree) -> dict[str, Scans]:
    """Return the result of `as_rows` in the form that `scan_tracker` takes."""
    return {name: Scans(ys) for name, ys in by_name(model._single_target, observations).items()}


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
