"""One run of a study of filters.

One run of a study of trackers.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._jax import checks
from .._jax.random import as_seed
from .._jax.status import Fault, first_fault
from .._numerics.angles import wrap
from ..densities.components import Components
from ..densities.dirac_mixture import to_density
from ..filters.drivers.algorithm import check_call, sizes_of
from ..filters.drivers.interface import AbstractFilter
from ..filters.drivers.passes import backward_pass
from ..filters.drivers.smooth import final_forward_pass, smoothing_sizes
from ..filters.drivers.steps import init_step, scan_filter
from ..models.binding import factor_noises, observation_at
from ..models.clutter import in_order
from ..models.data import check_prior
from ..models.measurement import as_inputs
from ..models.multi_target import MultiTargetModel
from ..models.simulate import simulate, truth_seed
from ..models.simulate_scans import draw_targets, noise_widths, num_target_slots
from ..models.state_space import AbstractModel, check_model
from ..tracking.state import TrackerState, reported
from ..tracking.tracker import (
    AbstractTracker,
    ScanReport,
    scan_tracker,
)
from .checkpoint import Probes
from .gospa import between
from .metrics import lpe, mse, nees
from .results import StudyResult, TrackingResult


class FilterStudy(eqx.Module):
    """A checkpoint names its settings by these fields."""

    filters: tuple[AbstractFilter, ...]
    model: AbstractModel
    truth: AbstractModel
    inputs: PyTree
    key: Array
    num_steps: int = eqx.field(static=True)
    key_kind: str = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    result: ClassVar[type] = StudyResult

    @staticmethod
    def of(
        filters: tuple,
        model: AbstractModel,
        truth: AbstractModel,
        inputs: Any,
        key: PRNGKeyArray,
        num_steps: int,
        smooth: bool,
    ) -> "FilterStudy":
        for filter in filters:
            check_call(filter, model, None, key)
        if check_model(truth, "truth")._has_clutter != model._has_clutter:
            raise ValueError(
                "Either both `truth` and `model` have a Cluttered observation, or neither."
            )
        if truth._has_likelihood:
            raise TypeError(
                "A Likelihood cannot be simulated. Pass a `truth` whose observation can be."
            )
        dimension = model.prior.means.shape[-1]
        checks.shape(truth.prior.means, ("K", dimension), "truth.prior.means", " to match `model`")
        inputs = as_inputs(inputs, "inputs", model.prior.means.dtype, num_steps)
        check_prior(model, model.prior.means.dtype)
        return FilterStudy(
            filters,
            model,
            truth,
            inputs,
            jax.random.key_data(key),
            num_steps,
            str(jax.random.key_impl(key)),
            bool(smooth),
        )

    @property
    def dtype(self) -> Any:
        return self.model.prior.means.dtype

    def largest_arrays(self, filter: AbstractFilter) -> dict[str, int]:
        if self.smooth:
            return smoothing_sizes(filter, self.model, self.num_steps).arrays
        return sizes_of(filter, self.model).arrays

    def probes(self) -> Probes:
        return Probes(self.filters, self.model, self.truth, self.inputs, self.num_steps)

    def run(self, index: Int[Array, ""]) -> Float[Array, "filters 5"]:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl=self.key_kind), index)
        states, observations = simulate(self.truth, self.num_steps, key=key, inputs=self.inputs)
        dtype = self.model.prior.means.dtype
        observations = in_order(observations) if self.model._has_clutter else observations
        data = observations.astype(dtype), self.inputs, states.astype(dtype)
        return jnp.stack(
            [self._score(f, data, as_seed(key) if f.is_random else None) for f in self.filters]
        )

    def _score(self, filter: AbstractFilter, data: tuple, seed: Array | None) -> Float[Array, "5"]:
        observations, inputs, states = data
        if self.smooth:
            run = final_forward_pass(filter, self.model, observations, inputs, seed, "last")
            scores, _, status = backward_pass(run, _metrics, states)
        else:
            model, prior = factor_noises(self.model, states.dtype)
            # Each density is scored and dropped, so that no history of particles is kept.
            (state, *_), scores = scan_filter(
                filter,
                model,
                init_step(filter, model, prior, seed),
                data,
                seed,
                lambda now: _metrics(now.after._belief, now.extra),
            )
            status = state.status
        is_lost = ~jnp.all(jnp.isfinite(states), 1)
        step = jnp.argmax(is_lost)
        is_first = jnp.any(is_lost) & (status.ok | (status.step < 0) | (step <= status.step))
        code = jnp.where(is_first, Fault.TRUTH_NOT_FINITE, status.code)
        fault = jnp.stack([code, jnp.where(is_first, step, status.step)]).astype(states.dtype)
        return jnp.concatenate([jnp.where(code == 0, jnp.mean(scores, 0), jnp.nan), fault])


def _metrics(belief: Components, x: Float[Array, " d"]) -> Float[Array, "3"]:
    density = to_density(belief)
    return jnp.stack([metric(density, x) for metric in (mse, lpe, nees)])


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
            checks.instance(tracker, AbstractTracker, "tracker", "a tracker, such as gm.PMB()")
            tracker._check_call(model, key, "model")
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
            num_target_slots(truth, num_steps, max_targets),
            10.0 if cutoff is None else float(cutoff),
            None if indices is None else tuple(indices),
            float(threshold),
        )

    @property
    def dtype(self) -> Any:
        return self.model.birth.density.means.dtype

    def largest_arrays(self, tracker: AbstractTracker) -> dict[str, int]:
        count = self.max_targets + self.truth.observation.max_detections
        return tracker._largest_arrays(self.model, count)

    def probes(self) -> Probes:
        models = self.model._single_target, self.truth._single_target
        settings = self.model._settings, self.truth._settings
        return Probes((), *models, self.inputs, self.num_steps, settings)

    def run(self, index: Int[Array, ""]) -> Float[Array, "filters 6"]:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl=self.key_kind), index)
        seed = truth_seed(key)
        states, scans, lacks, valid = draw_targets(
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
        def keep(state: TrackerState, report: ScanReport, extra: tuple) -> Array:
            slots = tracker._reported(state._tracks, state._undetected)[0]
            estimates = reported(jnp.exp(slots.log_weights), slots.means.T, self.threshold)
            is_crowded = report.lacks_slots | report.lacks_candidates
            return jnp.stack([*self._costs(estimates, *extra), is_crowded])

        state, scores = scan_tracker(tracker, self.model, None, rows, keep)
        code, step = first_fault(lost, state.status.code), jnp.where(lost, -1, state.status.step)
        fault = jnp.stack([code, step]).astype(self.dtype)
        return jnp.concatenate([jnp.where(code == 0, jnp.mean(scores, 0), jnp.nan), fault])

    def _costs(self, estimates: Array, truths: Array, u: PyTree) -> tuple:
        if self.indices is not None:
            chosen = list(self.indices)
            angles = tuple(i for i, x in enumerate(chosen) if x in self.model.dynamics.angles)
            return between(estimates[:, chosen], truths[:, chosen], self.cutoff, 2, angles)[1:]
        sensor = observation_at(self.model._single_target, u, self.dtype)
        noise = sensor.stored_noise.variances()[0][:, None]
        seen = (
            jnp.where(jnp.isnan(x[:, :1]), jnp.nan, wrap(sensor.apply(x.T, noise), sensor.angles).T)
            for x in (estimates, truths)
        )
        units = jax.vmap(lambda x: noise_widths(sensor, x), 0, 1)(truths)
        return between(next(seen), next(seen), self.cutoff, 2, sensor.angles, units)[1:]
