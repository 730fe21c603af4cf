"""One run of a study of trackers."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._checks import checks
from .._checks.status import Fault, first_fault
from .._linalg.angles import wrap
from ..binding.bind import observation_at
from ..binding.inputs import as_inputs
from ..models.clutter import in_order
from ..models.multi_target import MultiTargetModel
from ..simulation.scans import noise_widths
from ..simulation.scenes import draw_scene, places_for
from ..simulation.simulate import truth_seed
from ..tracking.run import check_tracker, largest_arrays, track
from ..tracking.state import TrackerState, reported
from ..tracking.step import Report
from ..tracking.tracker import AbstractTracker
from .gospa import between
from .probes import Probes
from .results import TrackingResult


class SceneStudy(eqx.Module):
    """Without `indices`, targets are compared as the sensor sees them, in units of its noise."""

    filters: tuple[AbstractTracker, ...]
    model: MultiTargetModel
    truth: MultiTargetModel
    inputs: PyTree
    key: Array
    num_steps: int = eqx.field(static=True)
    key_kind: str = eqx.field(static=True)
    max_targets: int = eqx.field(static=True)
    cutoff: float = eqx.field(static=True)
    indices: tuple[int, ...] | None = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    result: ClassVar[type] = TrackingResult

    @staticmethod
    def of(
        trackers: tuple,
        model: MultiTargetModel,
        truth: MultiTargetModel,
        inputs: Any,
        key: PRNGKeyArray,
        num_steps: int,
        cutoff: float | None = None,
        indices: Sequence[int] | None = None,
        threshold: float = 0.5,
        max_targets: int | None = None,
    ) -> "SceneStudy":
        for tracker in trackers:
            check_tracker(tracker, model)
        checks.instance(truth, MultiTargetModel, "truth", "a MultiTargetModel, like `model`")
        means = model.birth.density.means
        size = means.shape[-1]
        checks.shape(truth.birth.density.means, ("K", size), "truth.birth.density.means")
        if cutoff is None and indices is not None:
            raise ValueError("With `indices`, give a `cutoff` in the units of those coordinates.")
        if cutoff is not None:
            indices = checks.indices(range(size) if indices is None else indices, "indices", size)
            if not (cutoff > 0 and indices):
                raise ValueError("`cutoff` must be above 0, and `indices` must not be empty.")
        return SceneStudy(
            trackers,
            model,
            truth,
            as_inputs(inputs, "inputs", means.dtype, num_steps),
            jax.random.key_data(key),
            num_steps,
            str(jax.random.key_impl(key)),
            places_for(truth, num_steps, max_targets),
            10.0 if cutoff is None else float(cutoff),
            None if indices is None else tuple(indices),
            float(threshold),
        )

    @property
    def dtype(self) -> Any:
        return self.model.birth.density.means.dtype

    def largest_arrays(self, tracker: AbstractTracker) -> dict[str, int]:
        count = self.max_targets + self.truth.observation.max_detections
        return largest_arrays(tracker, self.model, count)

    def probes(self) -> Probes:
        models = self.model._single, self.truth._single
        settings = self.model._settings, self.truth._settings
        return Probes((), *models, self.inputs, self.num_steps, settings)

    def run(self, index: Int[Array, ""]) -> Float[Array, "filters 6"]:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl=self.key_kind), index)
        seed = truth_seed(key)
        states, scans, lacks, valid = draw_scene(
            self.truth, self.num_steps, self.max_targets, seed, self.inputs
        )
        rows = (
            in_order(scans).astype(self.dtype),
            self.inputs,
            (states.astype(self.dtype), self.inputs),
        )
        lost = first_fault((~valid, Fault.TRUTH_NOT_FINITE), (lacks, Fault.SCENE_TOO_LARGE))
        return jnp.stack([self._score(tracker, rows, lost) for tracker in self.filters])

    def _score(self, tracker: AbstractTracker, rows: tuple, lost: Array) -> Float[Array, "6"]:
        def keep(state: TrackerState, report: Report, extra: tuple) -> Array:
            slots = tracker._shown(state._tracks, state._undetected)[0]
            estimates = reported(jnp.exp(slots.log_weights), slots.means.T, self.threshold)
            is_crowded = report.lacks_slots | report.lacks_candidates
            return jnp.stack([*self._costs(estimates, *extra), is_crowded])

        state, scores = track(tracker, self.model, None, rows, keep)
        code, step = first_fault(lost, state.status.code), jnp.where(lost, -1, state.status.step)
        fault = jnp.stack([code, step]).astype(self.dtype)
        return jnp.concatenate([jnp.where(code == 0, jnp.mean(scores, 0), jnp.nan), fault])

    def _costs(self, estimates: Array, truths: Array, u: PyTree) -> tuple:
        if self.indices is not None:
            chosen = list(self.indices)
            angles = tuple(i for i, x in enumerate(chosen) if x in self.model.dynamics.angles)
            return between(estimates[:, chosen], truths[:, chosen], self.cutoff, 2, angles)[1:]
        sensor = observation_at(self.model._single, u, self.dtype)
        noise = sensor.source.variances()[0][:, None]
        seen = (
            jnp.where(jnp.isnan(x[:, :1]), jnp.nan, wrap(sensor.apply(x.T, noise), sensor.angles).T)
            for x in (estimates, truths)
        )
        units = jax.vmap(lambda x: noise_widths(sensor, x), 0, 1)(truths)
        return between(next(seen), next(seen), self.cutoff, 2, sensor.angles, units)[1:]
