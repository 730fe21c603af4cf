"""Navigate by height or from an unknown heading, or track one target or many."""

import argparse
import functools
import importlib.util
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ._jax.warnings import AccuracyWarning
from .densities.gaussian_mixture import GaussianMixture
from .densities.unknown_heading import with_unknown_heading
from .filters.agsf import AGSF
from .filters.bootstrap import BootstrapFilter
from .filters.drivers.interface import AbstractFilter
from .filters.drivers.run import run_filter
from .filters.ekf import EKF
from .filters.gsf import GSF
from .filters.recursive import RecursiveAGSF
from .filters.ukf import UKF
from .models.simulate import simulate
from .models.state_space import StateSpaceModel
from .plot import targets
from .problems.driving import STEP_DURATION, SimulatedDrive, simulated_drive, strapdown_model
from .problems.navigation import inertial_navigation, terrain_navigation
from .problems.tracking import crossing_targets, maneuvering_target
from .studies.gospa import gospa
from .tracking.phd import PHD
from .tracking.pmb import PMB
from .tracking.run import run_tracker
from .tracking.state import TrackerResult

_TIME_HEADINGS = f"{'first run':>12}{'each later run':>16}"


def _time_columns(seconds: Sequence[float]) -> str:
    """The time of the first run, which compiles, and the median time of the others."""
    return f"{seconds[0]:10.1f} s{1e3 * _time_after_compiling(seconds):13.1f} ms"


def _time_after_compiling(seconds: Sequence[float]) -> float:
    return float(np.median(seconds[1:]))


def _median_run(squared_errors: Float[np.ndarray, "runs t"]) -> int:
    """The index of the run with the median mean squared error."""
    return int(np.argsort(squared_errors.mean(1))[len(squared_errors) // 2])


class _FilterRuns(NamedTuple):
    """One filter's results on all the runs of a `_Simulation`."""

    means: Float[np.ndarray, "runs t d"]
    squared_errors: Float[np.ndarray, "runs t"]
    log_likelihoods: Float[np.ndarray, " runs"]
    num_warnings: int
    seconds: list[float]


class _Simulation:
    """Simulated runs of a model. Errors count the first `num_scored` coordinates, or all."""

    def __init__(
        self,
        model: StateSpaceModel,
        inputs: Array | None,
        runs: int,
        steps: int,
        seed: int,
        num_scored: int | None = None,
    ):
        self.model = model
        self.inputs = inputs
        self.num_scored = num_scored
        self.keys = jax.random.split(jax.random.key(seed), runs)
        simulated = [simulate(model, steps, key=key, inputs=inputs) for key in self.keys]
        self.states = np.array([states for states, _ in simulated])
        self.observations = np.array([observations for _, observations in simulated])

    def evaluate(self, filter: AbstractFilter) -> _FilterRuns:
        """Run and time the filter on each run's observations."""
        results = []
        seconds = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            for observations, key in zip(self.observations, self.keys, strict=True):
                start = time.perf_counter()
                results.append(run_filter(filter, self.model, observations, self.inputs, key))
                seconds.append(time.perf_counter() - start)
        means = np.array([result.means for result in results])
        return _FilterRuns(
            means=means,
            squared_errors=np.sum((means - self.states)[..., : self.num_scored] ** 2, -1),
            log_likelihoods=np.array([result.log_likelihood for result in results]),
            num_warnings=sum(warning.category is AccuracyWarning for warning in caught),
            seconds=seconds,
        )


# The demos "inertial" and "terrain": navigation over an elevation map.

_LOST_DISTANCE = 3.0
"""A run is lost if it ends this many cells from the truth, which is several standard deviations."""


def _navigation_demo(
    runs: int,
    steps: int,
    components: int,
    seed: int,
    picture: Path | None,
    *,
    title: str,
    make_model: Callable[[], StateSpaceModel],
    includes_agsf: bool,
) -> None:
    """Compare the recursive AGSF with the UKF, and with a particle filter that takes as long."""
    simulation = _Simulation(make_model(), None, runs, steps, seed, num_scored=2)
    print(f"{title} over the Jacksboro fault: {runs} runs of {steps} steps")
    print(f"{'':24}{'lost':>6}{'median MSE':>12}{'log-likelihood':>16}{_TIME_HEADINGS}")
    _print_navigation_row("UKF", simulation.evaluate(UKF()))
    if includes_agsf:
        _print_navigation_row(f"AGSF({components})", simulation.evaluate(AGSF(components)))
    recursive = RecursiveAGSF(components)
    recursive_runs = simulation.evaluate(recursive)
    _print_navigation_row(f"RecursiveAGSF({components})", recursive_runs)

    # A trial gives the time per particle, and so the number that matches the mixture's time.
    trial_size = 100 * max(components, 100)
    trial_seconds = _time_after_compiling(simulation.evaluate(BootstrapFilter(trial_size)).seconds)
    matched_size = trial_size * _time_after_compiling(recursive_runs.seconds) / trial_seconds
    num_particles = max(int(round(matched_size, -2)), 100)
    particle_runs = simulation.evaluate(BootstrapFilter(num_particles))
    _print_navigation_row(f"BootstrapFilter({num_particles})", particle_runs)

    print(
        f"A run is lost if it ends over {_LOST_DISTANCE:g} cells off. Likelihoods are medians too."
    )
    print("The particles get roughly the mixture's time. The first run includes compilation.")
    num_warnings = recursive_runs.num_warnings
    if num_warnings:
        print(f"RecursiveAGSF gave an AccuracyWarning in {num_warnings} of {runs} runs.")
    if picture is not None:
        _plot_navigation(picture, simulation, recursive, _median_run(recursive_runs.squared_errors))


def _print_navigation_row(name: str, runs: _FilterRuns) -> None:
    num_lost = np.sum(runs.squared_errors[:, -1] > _LOST_DISTANCE**2)
    print(
        f"{name:24}{num_lost:6}{np.median(runs.squared_errors.mean(1)):12.1f}"
        f"{np.median(runs.log_likelihoods):16.1f}{_time_columns(runs.seconds)}",
        flush=True,
    )


def _plot_navigation(path: Path, simulation: _Simulation, filter: RecursiveAGSF, run: int) -> None:
    """Save the posterior of the position over the map, at four steps of one run."""
    from matplotlib.colors import LightSource
    from matplotlib.figure import Figure

    model: Any = simulation.model
    positions = simulation.states[run][:, :2]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result: Any = run_filter(filter, model, simulation.observations[run], save="densities")
    mixtures = result.densities
    half_width = 3 * float(model.prior.covariances[0, 0, 0]) ** 0.5
    relief = LightSource().hillshade(np.asarray(model.observation.fn.heights), vert_exag=0.03)
    # The panels lead up to the first step at which the position is known to one cell, or the last.
    position_stds = np.sqrt(np.asarray(result.variances)[:, :2].sum(1))
    last_step = int(np.argmax(np.append(position_stds[:-1] < 1, True)))
    panel_steps = (0, last_step // 4, last_step // 2, last_step)

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for ax, step in zip(figure.subplots(1, 4), panel_steps, strict=True):
        # Each panel is centred on the dead-reckoning position.
        center = np.asarray(model.prior.means[0, :2]) + (step + 1) * np.array([0.6, 0.8])
        rows = np.linspace(center[0] - half_width, center[0] + half_width, 300)
        columns = np.linspace(center[1] - half_width, center[1] + half_width, 300)
        grid = np.stack(np.meshgrid(rows, columns, indexing="ij"), -1).astype(positions.dtype)
        marginal = GaussianMixture(
            mixtures.weights[step],
            mixtures.means[step, :, :2],
            mixtures.covariances[step, :, :2, :2],
        )
        density = np.asarray(marginal.prob(grid))
        rgba = np.empty((*density.shape, 4))
        rgba[..., :3] = (0.85, 0.05, 0.1)
        rgba[..., 3] = np.sqrt(density / (density.max() or 1))
        extent = (columns[0], columns[-1], rows[-1], rows[0])
        ax.imshow(relief, cmap="gray", vmin=-0.8, vmax=1, interpolation="bilinear")
        ax.imshow(rgba, extent=extent)
        ax.plot(*positions[: step + 1, ::-1].T, color="C0", linewidth=1)
        ax.plot(*positions[step, ::-1], "o", color="C0", markersize=13, fillstyle="none")
        title = "after 1 height" if step == 0 else f"after {step + 1} heights"
        ax.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[], title=title)
    figure.suptitle(
        f"Where am I? The posterior of RecursiveAGSF({filter.num_components}) in red, "
        "and the true place in blue"
    )
    figure.savefig(path, dpi=100)


# The demo "tracking": one manoeuvring target.


def _tracking_demo(runs: int, steps: int, components: int, seed: int, picture: Path | None) -> None:
    """Compare the AGSF with the EKF."""
    model, inputs = maneuvering_target(num_steps=steps)
    simulation = _Simulation(model, inputs, runs, steps, seed)
    print(f"A manoeuvring target in range and bearing: {runs} runs of {steps} steps")
    print(f"{'':10}{'mean MSE':>10}{'median MSE':>12}{_TIME_HEADINGS}")
    results = {}
    for name, filter in {"EKF": EKF(), f"AGSF({components})": AGSF(components)}.items():
        results[name] = simulation.evaluate(filter)
        mse = results[name].squared_errors.mean(1)
        times = _time_columns(results[name].seconds)
        print(f"{name:10}{mse.mean():10.3f}{np.median(mse):12.3f}{times}")
    print("The first run includes compilation.")
    if picture is not None:
        run = _median_run(results["EKF"].squared_errors)
        _plot_tracking(picture, simulation.states[run], run, results)


def _plot_tracking(
    path: Path, states: Float[np.ndarray, "t 4"], run: int, results: dict[str, _FilterRuns]
) -> None:
    """Save the filters' paths in one run, beside their errors over all runs."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    plane, errors = figure.subplots(1, 2)
    plane.plot(states[:, 0], states[:, 2], color="0.75", linewidth=5, label="truth")
    for (name, runs), color in zip(results.items(), ("C1", "C0"), strict=True):
        plane.plot(*runs.means[run][:, [0, 2]].T, color=color, linewidth=0.8, label=name)
        errors.semilogy(np.sqrt(runs.squared_errors.mean(0)), color=color, label=name)
    plane.plot(0, 0, "k^", label="sensor")
    plane.set(title="The run with the EKF's median error", xlabel="x", ylabel="y")
    plane.set_aspect("equal", adjustable="datalim")
    errors.set(title="State error over all runs", xlabel="step", ylabel="root mean square")
    plane.legend()
    errors.legend()
    figure.savefig(path, dpi=110)


# The demo "targets": many targets in clutter.

_EXISTENCE_THRESHOLD = 0.4
"""A track is reported where its existence probability is above this."""


def _targets_demo(runs: int, steps: int, components: int, seed: int, picture: Path | None) -> None:
    """Compare the PMB tracker with the PHD filter, by the GOSPA metric and its parts."""
    scenarios = [crossing_targets(abs(seed) * runs + i, steps) for i in range(runs)]
    print(f"Four targets that cross among 10 false detections a scan: {runs} runs of {steps} steps")
    print(f"{'':10}{'GOSPA':>8}{'localisation':>14}{'missed':>8}{'false':>8}{_TIME_HEADINGS}")
    phd_size = 3 * components + 4
    pmb_name = f"PMB({components})"
    results: dict[str, list[TrackerResult]] = {}
    squared_gospa = {}
    for name, tracker in {f"PHD({phd_size})": PHD(phd_size), pmb_name: PMB(components)}.items():
        results[name] = []
        seconds = []
        parts = []  # Indexed by run, part and step.
        for model, states, scans in scenarios:
            start = time.perf_counter()
            result = jax.block_until_ready(run_tracker(tracker, model, scans))
            seconds.append(time.perf_counter() - start)
            results[name].append(result)
            estimates = result.estimates(_EXISTENCE_THRESHOLD)
            parts.append(gospa(estimates[..., :2], states[..., :2], 10.0, parts=True)[1:])
        squared_gospa[name] = np.sum(parts, 1)
        mean_parts = np.mean(parts, (0, 2))
        localization, missed, false = mean_parts
        figures = f"{mean_parts.sum() ** 0.5:8.2f}{localization:14.2f}{missed:8.2f}{false:8.2f}"
        print(f"{name:10}{figures}{_time_columns(seconds)}")
    print("The parts sum to the square of the GOSPA. The first run includes compilation.")
    if picture is not None:
        run = _median_run(squared_gospa[pmb_name])
        _, states, scans = scenarios[run]
        _plot_targets(picture, states, scans, results[pmb_name][run], squared_gospa)


def _plot_targets(
    path: Path,
    states: Float[Array, "t targets 4"],
    scans: Float[Array, "t j 2"],
    result: TrackerResult,
    squared_gospa: dict[str, Float[np.ndarray, "runs t"]],
) -> None:
    """Save the tracks of one run, beside each tracker's GOSPA over all runs."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    plane, errors = figure.subplots(1, 2)
    targets(plane, result, (0, 1), scans=scans, states=states, threshold=_EXISTENCE_THRESHOLD)
    low = np.nanmin(states, (0, 1)) - 15
    high = np.nanmax(states, (0, 1)) + 15
    plane.set(
        xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="x", ylabel="y"
    )
    plane.set_title("The PMB's tracks in its median run")
    for (name, values), color in zip(squared_gospa.items(), ("C1", "C0"), strict=True):
        errors.plot(np.sqrt(values.mean(0)), color=color, label=name)
    errors.set(
        title="GOSPA over all runs", xlabel="step", ylabel="root mean square", ylim=(0, None)
    )
    plane.legend()
    errors.legend()
    figure.savefig(path, dpi=110)


# The demo "heading": inertial navigation from an unknown heading.

_WRONG_HEADING = 10
"""A run fails if its last heading is off by more than this many degrees."""


def _heading_errors(rotations: Any, truth: np.ndarray) -> np.ndarray:
    """In degrees. The rotations' first axis is time, and they may have one for components."""
    errors = np.asarray(rotations.as_euler("ZYX"))[..., 0].T - truth
    return np.degrees(np.angle(np.exp(1j * errors))).T


def _heading_demo(runs: int, steps: int, components: int, seed: int, picture: Path | None) -> None:
    """Compare a bank of EKFs, spread around the circle, with one EKF that is as uncertain."""
    drives = [simulated_drive(steps, abs(seed) * runs + i) for i in range(runs)]
    model = strapdown_model()
    size = max(components, 2)
    prior = with_unknown_heading(model.prior, "R", size)
    bank = StateSpaceModel(prior, model.dynamics, model.observation)
    print(f"A drive from an unknown heading, with a fix each second: {runs} runs of {steps} steps")
    print(f"{'':10}{'failed':>8}{'median error':>14}{'worst':>8}{_TIME_HEADINGS}")
    outcomes = []
    for name, filter, each in (("EKF", EKF(), model), (f"GSF({size})", GSF(size), bank)):
        results: list = []
        seconds = []
        errors = []
        for headings, fixes, inputs in drives:
            start = time.perf_counter()
            results.append(run_filter(filter, each, fixes, inputs, save="densities"))
            seconds.append(time.perf_counter() - start)
            errors.append(abs(_heading_errors(results[-1].means["R"], headings)[-1]))
        outcomes.append((results, errors))
        num_failed = np.sum(np.array(errors) > _WRONG_HEADING)
        figures = f"{num_failed:8}{np.median(errors):13.1f}°{max(errors):7.1f}°"
        print(f"{name:10}{figures}{_time_columns(seconds)}", flush=True)
    print(f"A run fails if it ends over {_WRONG_HEADING}° off. The first run includes compilation.")
    if picture is not None:
        (single, single_errors), (mixture, _) = outcomes
        run = int(np.argmax(single_errors))
        _plot_heading(picture, drives[run], single[run], mixture[run])


def _plot_heading(path: Path, drive: SimulatedDrive, single: Any, mixture: Any) -> None:
    """Save each hypothesis's heading error, beside that of the one EKF."""
    from matplotlib.figure import Figure

    times = STEP_DURATION * np.arange(1, len(drive.headings) + 1)
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    errors = _heading_errors(mixture.densities.means["R"], drive.headings)
    weights = np.asarray(mixture.densities.weights)
    for error, weight in zip(errors.T, weights.T, strict=True):
        left.scatter(times, error, s=40 * weight**0.5 * (weight > 1e-4), color="C0", linewidths=0)
    left.set(title=f"GSF({weights.shape[1]}): a heavier hypothesis is thicker")
    left.set(ylabel="heading error (degrees)", ylim=(-180, 180), yticks=range(-180, 181, 90))
    error = _heading_errors(single.means["R"], drive.headings)
    band = 2 * np.degrees(np.sqrt(single.variances["R"][:, 2]))
    right.fill_between(times, error - band, error + band, color="C1", alpha=0.25, linewidth=0)
    right.scatter(times, error, s=6, color="C1", linewidths=0)
    right.set(title="One EKF, with two standard deviations")
    for ax in (left, right):
        ax.axhline(0, color="0.5", linewidth=0.8, zorder=0)
        ax.set(xlabel="time (s)")
    figure.suptitle("The EKF's worst run. The car drives off after 3 s")
    figure.savefig(path, dpi=100)


# The command line.


class _Demo(NamedTuple):
    """A function of (runs, steps, components, seed, picture), and its default sizes."""

    run: Callable[[int, int, int, int, Path | None], None]
    steps: int
    components: int


_inertial_demo = functools.partial(
    _navigation_demo,
    title="Seven-state inertial navigation by height",
    make_model=inertial_navigation,
    includes_agsf=False,
)
_terrain_demo = functools.partial(
    _navigation_demo,
    title="Navigating by height",
    make_model=terrain_navigation,
    includes_agsf=True,
)
_DEMOS = {
    "heading": _Demo(_heading_demo, steps=400, components=8),
    "inertial": _Demo(_inertial_demo, steps=80, components=32),
    "targets": _Demo(_targets_demo, steps=81, components=32),
    "terrain": _Demo(_terrain_demo, steps=60, components=128),
    "tracking": _Demo(_tracking_demo, steps=500, components=32),
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demo that the command-line arguments ask for."""
    parser = argparse.ArgumentParser(prog="python -m gmjax.demo", description=__doc__)
    parser.add_argument("problem", nargs="?", choices=_DEMOS, help="default: inertial")
    parser.add_argument("--output", type=Path, default=Path("gmjax-demo.png"), help="the picture")
    parser.add_argument("--runs", type=int, default=20, help="simulated runs (default: 20)")
    parser.add_argument(
        "--steps",
        type=int,
        help="default: 80; heading, 400; targets, 81; terrain, 60; tracking, 500",
    )
    parser.add_argument("--components", type=int, help="default: 32; heading, 8; terrain, 128")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    for name, least in (("runs", 2), ("steps", 1), ("components", 1)):
        value = getattr(options, name)
        if value is not None and value < least:
            parser.error(f"--{name} must be at least {least}")
    if not options.output.parent.is_dir():
        parser.error(f"--output: the folder {options.output.parent} does not exist")

    can_plot = importlib.util.find_spec("matplotlib") is not None
    if not can_plot:
        missing = "The map and the picture need matplotlib, which the `plot` extra installs."
        if options.problem in ("inertial", "terrain"):
            parser.error(missing)
        print(missing)
    demo = _DEMOS[options.problem or ("inertial" if can_plot else "tracking")]
    demo.run(
        options.runs,
        options.steps or demo.steps,
        options.components or demo.components,
        options.seed,
        options.output if can_plot else None,
    )
    if can_plot:
        print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
