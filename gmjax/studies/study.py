"""One run of a Monte-Carlo study: simulate the truth, run each estimator, and score it.

Studies of filters and of trackers differ only in their scoring, which says what is simulated and
which metrics are taken.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._jax import checks
from .._jax.random import as_seed
from .._jax.status import Fault, Status, first_fault
from .._jax.warnings import is_inaccurate
from .._numerics.angles import wrap
from ..densities.components import Components
from ..densities.dirac_mixture import to_density
from ..densities.gaussian_mixture import cast
from ..filters.drivers.interface import AbstractFilter
from ..filters.drivers.passes import backward_pass
from ..filters.drivers.scan import scan_filter
from ..filters.drivers.smooth import final_forward_pass, smoothing_sizes
from ..filters.drivers.steps import init_step
from ..models.binding import observation_at
from ..models.data import as_rows, check_prior
from ..models.factoring import factor_noises
from ..models.multi_target import FactoredTargetModel, MultiTargetModel
from ..models.sampler import check_can_simulate
from ..models.sensors import sensors_of
from ..models.simulate import simulate_coordinates, truth_seed
from ..models.simulate_scans import draw_targets, noise_stds_at, num_target_slots
from ..models.state_space import AbstractModel, check_model
from ..tracking.state import TrackerState, extract_estimates
from ..tracking.step import ScanReport
from ..tracking.tracker import AbstractTracker, as_tracker_scans, scan_tracker
from .gospa import Gospa, gospa_of_sets
from .metrics import lpe, mse, nees
from .results import StudyResult, TrackingResult


class Study(eqx.Module):
    """All that determines the runs. A checkpoint names its settings by these fields.

    Attributes:
        filters: The filters, or the trackers.
        model: What they assume.
        truth: The model that is simulated.
        key: The key's raw data, which NumPy can hold. `key_kind` names its generator.
    """

    filters: tuple
    model: Any
    truth: Any
    inputs: PyTree
    key: Array
    num_steps: int = eqx.field(static=True)
    key_kind: str = eqx.field(static=True)
    scoring: "FilterScoring | TrackerScoring"

    @property
    def dtype(self) -> Any:
        return self.model._single_target._dtype

    def keys(self, runs: Int[Array, " runs"]) -> PRNGKeyArray:
        """Each run's key. Under `vmap`, JAX's "unsafe_rbg" generator would give other ones."""
        key = jax.random.wrap_key_data(self.key, impl=self.key_kind)
        return jax.lax.map(lambda run: jax.random.fold_in(key, run), runs)

    def run(self, key: PRNGKeyArray) -> Float[Array, "filters columns"]:
        """A row for each estimator: its metrics averaged over time, its fault and that step.

        A filter's row ends with whether it warns of its accuracy.
        """
        simulated = self.scoring.simulate(self, key)
        rows = []
        for estimator in self.filters:
            metrics, status, *flags = self.scoring.score(self, estimator, simulated, key)
            averages = jnp.where(status.ok, jnp.mean(metrics, 0), jnp.nan)
            fault = jnp.stack([status.code, status.step, *flags]).astype(self.dtype)
            rows.append(jnp.concatenate([averages, fault]))
        return jnp.stack(rows)


class FilterScoring(eqx.Module):
    """The MSE, LPE and NEES of the filtering densities, or with `smooth` of the smoothed ones."""

    smooth: bool = eqx.field(static=True)
    result: ClassVar[type] = StudyResult

    @staticmethod
    def of(model: AbstractModel, truth: AbstractModel, smooth: bool) -> "FilterScoring":
        """Check that `truth` can be simulated and compared with `model`."""
        _check_same_sensors(check_model(truth, "truth"), model)
        pairs = zip(sensors_of(truth).values(), sensors_of(model).values(), strict=True)
        if any(a.model._has_clutter != b.model._has_clutter for a, b in pairs):
            raise ValueError(
                "Either both `truth` and `model` have a Cluttered observation, or neither."
            )
        check_can_simulate(truth, "model" if truth is model else "truth")
        means = model._space.checked_flatten(truth.prior.means, "`truth.prior.means`")
        size = model.prior._num_coordinates
        checks.shape(means, ("K", size), "truth.prior.means", " to match `model`")
        check_prior(model, model._dtype)
        return FilterScoring(bool(smooth))

    def largest_arrays(self, study: Study, filter: AbstractFilter) -> dict[str, int]:
        if self.smooth:
            return smoothing_sizes(filter, study.model, study.num_steps).arrays
        return filter._largest_arrays(study.model, num_detections=1)

    def simulate(self, study: Study, key: PRNGKeyArray) -> tuple[Array, PyTree]:
        """The true states and the observations."""
        states, observations = simulate_coordinates(study.truth, study.num_steps, key, study.inputs)
        return cast((states, as_rows(observations, study.model)), study.dtype)

    def score(
        self, study: Study, filter: AbstractFilter, simulated: tuple, key: PRNGKeyArray
    ) -> tuple[Float[Array, "t 3"], Status, Bool[Array, ""]]:
        """Each step's metrics, the first fault of the filter or the simulation, and its warning."""
        states, observations = simulated
        seed = as_seed(key) if filter.is_random else None
        model = checks.altered(study.model, _reads_parts=True)
        if self.smooth:
            run = final_forward_pass(filter, model, observations, study.inputs, seed, "last")
            metrics, _, status = backward_pass(run, _density_metrics, states)
            inaccurate = run.filtered.inaccurate
        else:
            model, prior = factor_noises(model, study.dtype)
            # Each density is scored and dropped, so that no history of particles is kept.
            totals, metrics = scan_filter(
                filter,
                model,
                init_step(filter, model, prior, seed),
                (observations, study.inputs, states),
                seed,
                lambda step: _density_metrics(step.after._belief, step.extra),
            )
            status = totals.state.status
            inaccurate = is_inaccurate(totals.inaccurate_step)

        has_diverged = ~jnp.all(jnp.isfinite(states), 1)
        diverged_at = jnp.argmax(has_diverged)
        is_earlier = status.ok | (status.step < 0) | (diverged_at <= status.step)
        blames_truth = jnp.any(has_diverged) & is_earlier
        code = jnp.where(blames_truth, Fault.TRUTH_NOT_FINITE, status.code)
        return metrics, Status(code, jnp.where(blames_truth, diverged_at, status.step)), inaccurate


def _check_same_sensors(truth: AbstractModel, model: AbstractModel) -> None:
    if truth._sensor_names != model._sensor_names:
        raise ValueError(
            f"`truth` and `model` must have the same names of sensors; got {truth._sensor_names} "
            f"and {model._sensor_names}."
        )


def _density_metrics(belief: Components, state: Float[Array, " d"]) -> Float[Array, "3"]:
    density = to_density(belief)
    return jnp.stack(
        [metric(density, belief.space.unflatten(state)) for metric in (mse, lpe, nees)]
    )


class TrackerScoring(eqx.Module):
    """The three parts of the squared GOSPA metric, and whether the tracker ran out of room.

    Without `indices`, targets are compared in measurement space, in standard deviations of the
    measurement noise. A checkpoint names its settings by these fields.
    """

    max_targets: int = eqx.field(static=True)
    cutoff: float = eqx.field(static=True)
    indices: tuple[int, ...] | None = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    result: ClassVar[type] = TrackingResult

    @staticmethod
    def of(
        model: MultiTargetModel,
        truth: Any,
        num_steps: int,
        cutoff: float | None,
        indices: Sequence[int] | None,
        threshold: float | None,
        max_targets: int | None,
    ) -> "TrackerScoring":
        """Check `truth` and the arguments of `monte_carlo`, and fill in their defaults."""
        checks.instance(truth, MultiTargetModel, "truth", "a MultiTargetModel, like `model`")
        dimension = model.birth.density.means.shape[-1]
        checks.shape(truth.birth.density.means, ("K", dimension), "truth.birth.density.means")
        _check_same_sensors(truth._single_target, model._single_target)
        if cutoff is None and model._single_target._sensor_names is not None:
            raise ValueError("With named sensors, give a `cutoff` in the units of the state.")
        if cutoff is None and indices is not None:
            raise ValueError("With `indices`, give a `cutoff` in the units of those coordinates.")
        if cutoff is not None:
            indices = range(dimension) if indices is None else indices
            indices = checks.indices(indices, "indices", dimension)
            if not (checks.parameter(cutoff, "cutoff") > 0 and indices):
                raise ValueError("`cutoff` must be above 0, and `indices` must not be empty.")
        if threshold is not None:
            checks.parameter(threshold, "threshold")
        return TrackerScoring(
            max_targets=num_target_slots(truth, num_steps, max_targets),
            cutoff=10.0 if cutoff is None else float(cutoff),
            indices=None if indices is None else tuple(indices),
            threshold=0.5 if threshold is None else float(threshold),
        )

    def largest_arrays(self, study: Study, tracker: AbstractTracker) -> dict[str, int]:
        sensors = sensors_of(study.truth._single_target).values()
        num_detections = self.max_targets + max(x.model.observation.max_detections for x in sensors)
        return tracker._largest_arrays(study.model, num_detections)

    def simulate(self, study: Study, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        """The true targets, the scans, and the simulation's fault code."""
        targets, scans, has_overflowed, is_valid = draw_targets(
            study.truth, study.num_steps, self.max_targets, truth_seed(key), study.inputs
        )
        fault = first_fault(
            (~is_valid, Fault.TRUTH_NOT_FINITE), (has_overflowed, Fault.SCENE_TOO_LARGE)
        )
        return cast((targets, as_rows(scans, study.model._single_target), fault), study.dtype)

    def score(
        self, study: Study, tracker: AbstractTracker, simulated: tuple, key: PRNGKeyArray
    ) -> tuple[Float[Array, "t 4"], Status]:
        """Each step's metrics, and the fault of the simulation or else of the tracker."""
        targets, scans, simulation_fault = simulated

        def step_metrics(state: TrackerState, report: ScanReport, row: tuple) -> Array:
            truths, u = row
            tracks = tracker._reported(state._tracks, state._undetected)[0]
            estimates = extract_estimates(
                jnp.exp(tracks.log_weights), tracks.means.T, self.threshold
            )
            costs = self._gospa(study, estimates, truths, u)
            is_crowded = report.shortcomings.is_crowded
            return jnp.stack([costs.localisation, costs.missed, costs.false, is_crowded])

        rows = (as_tracker_scans(study.model, scans), study.inputs, (targets, study.inputs))
        factored = FactoredTargetModel.of(study.model, study.dtype)
        state, metrics = scan_tracker(tracker, factored, None, rows, step_metrics)
        code = first_fault(simulation_fault, state.status.code)
        return metrics, Status(code, jnp.where(simulation_fault, -1, state.status.step))

    def _gospa(
        self, study: Study, estimates: Float[Array, "n d"], truths: Float[Array, "k d"], u: PyTree
    ) -> Gospa:
        if self.indices is not None:
            indices = list(self.indices)
            state_angles = study.model.dynamics.angles
            angles = tuple(i for i, index in enumerate(indices) if index in state_angles)
            return gospa_of_sets(estimates[:, indices], truths[:, indices], self.cutoff, 2, angles)

        sensor = observation_at(study.model._single_target, u, study.dtype)

        def measure(states: Float[Array, "n d"]) -> Float[Array, "n m"]:
            measurements = wrap(sensor.at_mean_noise(states.T), sensor.angles).T
            return jnp.where(jnp.isnan(states[:, :1]), jnp.nan, measurements)

        units = jax.vmap(lambda x: noise_stds_at(sensor, x), out_axes=1)(truths)
        return gospa_of_sets(
            measure(estimates), measure(truths), self.cutoff, 2, sensor.angles, units
        )
