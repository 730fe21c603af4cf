"""Navigate by height over a real elevation map, or track one target or many."""

import argparse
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
from .filters.agsf import AGSF
from .filters.bootstrap import BootstrapFilter
from .filters.drivers.interface import AbstractFilter
from .filters.drivers.run import run_filter
from .filters.ekf import EKF
from .filters.recursive import RecursiveAGSF
from .filters.ukf import UKF
from .models.simulate import simulate
from .models.state_space import StateSpaceModel
from .plot import targets
from .problems.navigation import inertial_navigation, terrain_navigation
from .problems.tracking import crossing_targets, maneuvering_target
from .studies.gospa import gospa
from .tracking.phd import PHD
from .tracking.pmb import PMB
from .tracking.run import run_tracker


class Runs(NamedTuple):
    means: Float[np.ndarray, "runs t d"]
    squared_errors: Float[np.ndarray, "runs t"]
    log_likelihoods: Float[np.ndarray, " runs"]
    num_warnings: int
    first_seconds: float
    seconds: float

    def times(self) -> str:
        return time_columns(self.first_seconds, self.seconds)


TIME_HEADINGS = f"{'first run':>12}{'each later run':>16}"


def time_columns(first: float, later: float) -> str:
    return f"{first:10.1f} s{1e3 * later:13.1f} ms"


class Scenario:
    """Errors are over the first `scored` coordinates, by default all."""

    def __init__(
        self,
        model: StateSpaceModel,
        inputs: Array | None,
        runs: int,
        steps: int,
        seed: int,
        scored: int | None = None,
    ):
        self.model, self.inputs, self.scored = model, inputs, scored
        self.keys = jax.random.split(jax.random.key(seed), runs)
        drawn = [simulate(model, steps, key=key, inputs=inputs) for key in self.keys]
        self.states, self.observations = (np.array(x) for x in zip(*drawn, strict=True))

    def filter(self, filter: AbstractFilter) -> Runs:
        results, seconds = [], []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            for observations, key in zip(self.observations, self.keys, strict=True):
                start = time.perf_counter()
                results.append(run_filter(filter, self.model, observations, self.inputs, key))
                seconds.append(time.perf_counter() - start)
        means = np.array([result.means for result in results])
        return Runs(
            means,
            np.sum((means - self.states)[..., : self.scored] ** 2, -1),
            np.array([result.log_likelihood for result in results]),
            sum(warning.category is AccuracyWarning for warning in caught),
            seconds[0],
            float(np.median(seconds[1:])),
        )


_THRESHOLD = 0.4


def _plot_targets(path: Path, scene: tuple, result: Any, squares: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure, (_, states, scans) = Figure(figsize=(10, 4.4), layout="constrained"), scene
    plane, errors = figure.subplots(1, 2)
    targets(plane, result, (0, 1), scans=scans, states=states, threshold=_THRESHOLD)
    low, high = np.nanmin(states, (0, 1)) - 15, np.nanmax(states, (0, 1)) + 15
    plane.set(
        xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="x", ylabel="y"
    )
    plane.set_title("The PMB's tracks in its median run")
    for (name, values), colour in zip(squares.items(), ("C1", "C0"), strict=True):
        errors.plot(np.sqrt(values.mean(0)), color=colour, label=name)
    errors.set(
        title="GOSPA over all runs", xlabel="step", ylabel="root mean square", ylim=(0, None)
    )
    plane.legend()
    errors.legend()
    figure.savefig(path, dpi=110)


def run_targets(runs: int, steps: int, components: int, seed: int, picture: Path | None) -> None:
    scenes = [crossing_targets(abs(seed) * runs + i, steps) for i in range(runs)]
    print(f"Four targets that cross among 10 false detections a scan: {runs} runs of {steps} steps")
    print(f"{'':10}{'GOSPA':>8}{'localisation':>14}{'missed':>8}{'false':>8}{TIME_HEADINGS}")
    squares, size = {}, 3 * components + 4
    for name, tracker in {f"PHD({size})": PHD(size), f"PMB({components})": PMB(components)}.items():
        results, seconds, scores = [], [], []
        for model, states, scans in scenes:
            start = time.perf_counter()
            results.append(jax.block_until_ready(run_tracker(tracker, model, scans)))
            seconds.append(time.perf_counter() - start)
            estimates = results[-1].estimates(_THRESHOLD)
            scores.append(gospa(estimates[..., :2], states[..., :2], 10.0, parts=True)[1:])
        parts, squares[name] = np.mean(scores, (0, 2)), np.sum(scores, 1)
        figures = f"{parts.sum() ** 0.5:8.2f}{parts[0]:14.2f}{parts[1]:8.2f}{parts[2]:8.2f}"
        print(f"{name:10}{figures}{time_columns(seconds[0], float(np.median(seconds[1:])))}")
    print("The parts sum to the square of the GOSPA. The first run includes compilation.")
    if picture is not None:
        shown = int(np.argsort(squares[name].mean(1))[runs // 2])
        _plot_targets(picture, scenes[shown], results[shown], squares)


_LOST = 3.0
"""A run is lost if it ends this many cells from the truth, several standard deviations."""


def _report(name: str, found: Runs) -> Runs:
    lost = np.sum(found.squared_errors[:, -1] > _LOST**2)
    print(
        f"{name:24}{lost:6}{np.median(found.squared_errors.mean(1)):12.1f}"
        f"{np.median(found.log_likelihoods):16.1f}{found.times()}",
        flush=True,
    )
    return found


def _plot_terrain(path: Path, scenario: Scenario, filter: RecursiveAGSF, shown: int) -> None:
    from matplotlib.colors import LightSource
    from matplotlib.figure import Figure

    model: Any = scenario.model
    states = scenario.states[shown][:, :2]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result: Any = run_filter(filter, model, scenario.observations[shown], save="densities")
    mixtures, reach = result.densities, 3 * float(model.prior.covariances[0, 0, 0]) ** 0.5
    heights = np.asarray(model.observation.fn.heights)
    relief = LightSource().hillshade(heights, vert_exag=0.03)
    # One picture for each stage that the spread passes through.
    spreads = np.sqrt(np.asarray(result.variances)[:, :2].sum(1))
    found = int(np.argmax(np.append(spreads[:-1] < 1, True)))
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for ax, step in zip(figure.subplots(1, 4), (0, found // 4, found // 2, found), strict=True):
        centre = np.asarray(model.prior.means[0, :2]) + (step + 1) * np.array([0.6, 0.8])
        rows, columns = (np.linspace(middle - reach, middle + reach, 300) for middle in centre)
        grid = np.stack(np.meshgrid(rows, columns, indexing="ij"), -1).astype(states.dtype)
        parts = mixtures.weights[step], mixtures.means[step, :, :2]
        density = np.asarray(
            GaussianMixture(*parts, mixtures.covariances[step, :, :2, :2]).prob(grid)
        )
        layer = np.empty((*density.shape, 4))
        layer[..., :3], layer[..., 3] = (0.85, 0.05, 0.1), np.sqrt(density / (density.max() or 1))
        edges = columns[0], columns[-1], rows[-1], rows[0]
        ax.imshow(relief, cmap="gray", vmin=-0.8, vmax=1, interpolation="bilinear")
        ax.imshow(layer, extent=edges)
        ax.plot(*states[: step + 1, ::-1].T, color="C0", linewidth=1)
        ax.plot(*states[step, ::-1], "o", color="C0", markersize=13, fillstyle="none")
        title = f"after {step + 1} height{'s' * (step > 0)}"
        ax.set(xlim=edges[:2], ylim=edges[2:], xticks=[], yticks=[], title=title)
    figure.suptitle(
        f"Where am I? The posterior of RecursiveAGSF({filter.num_components}) in red, "
        "and the true place in blue"
    )
    figure.savefig(path, dpi=100)


class Flight(NamedTuple):
    """A problem on the map."""

    title: str
    make: Callable[[], StateSpaceModel]
    shows_agsf: bool

    def run(self, runs: int, steps: int, components: int, seed: int, picture: Path | None) -> None:
        scenario = Scenario(self.make(), None, runs, steps, seed, scored=2)
        print(f"{self.title} over the Jacksboro fault: {runs} runs of {steps} steps")
        print(f"{'':24}{'lost':>6}{'median MSE':>12}{'log-likelihood':>16}{TIME_HEADINGS}")
        filter = RecursiveAGSF(components)
        _report("UKF", scenario.filter(UKF()))
        if self.shows_agsf:
            _report(f"AGSF({components})", scenario.filter(AGSF(components)))
        ours = _report(f"RecursiveAGSF({components})", scenario.filter(filter))
        trial = 100 * max(components, 100)
        count = trial * ours.seconds / scenario.filter(BootstrapFilter(trial)).seconds
        count = max(int(round(count, -2)), 100)
        _report(f"BootstrapFilter({count})", scenario.filter(BootstrapFilter(count)))
        print(f"A run is lost if it ends over {_LOST:g} cells off. Likelihoods are medians too.")
        print("The particles get roughly the mixture's time. The first run includes compilation.")
        if ours.num_warnings:
            print(f"RecursiveAGSF gave an AccuracyWarning in {ours.num_warnings} of {runs} runs.")
        if picture is not None:
            shown = int(np.argsort(ours.squared_errors.mean(1))[runs // 2])
            _plot_terrain(picture, scenario, filter, shown)


INERTIAL = Flight("Seven-state inertial navigation by height", inertial_navigation, False)
TERRAIN = Flight("Navigating by height", terrain_navigation, True)


def _plot_tracking(
    path: Path, states: Float[np.ndarray, "t 4"], shown: int, runs: dict[str, Runs]
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    plane, errors = figure.subplots(1, 2)
    plane.plot(states[:, 0], states[:, 2], color="0.75", linewidth=5, label="truth")
    for (name, run), colour in zip(runs.items(), ("C1", "C0"), strict=True):
        plane.plot(*run.means[shown][:, [0, 2]].T, color=colour, linewidth=0.8, label=name)
        errors.semilogy(np.sqrt(run.squared_errors.mean(0)), color=colour, label=name)
    plane.plot(0, 0, "k^", label="sensor")
    plane.set(title="The run with the EKF's median error", xlabel="x", ylabel="y")
    plane.set_aspect("equal", adjustable="datalim")
    errors.set(title="State error over all runs", xlabel="step", ylabel="root mean square")
    plane.legend()
    errors.legend()
    figure.savefig(path, dpi=110)


def run_tracking(runs: int, steps: int, components: int, seed: int, picture: Path | None) -> None:
    scenario = Scenario(*maneuvering_target(num_steps=steps), runs, steps, seed)
    print(f"A manoeuvring target in range and bearing: {runs} runs of {steps} steps")
    print(f"{'':10}{'mean MSE':>10}{'median MSE':>12}{TIME_HEADINGS}")
    found = {}
    for name, filter in {"EKF": EKF(), f"AGSF({components})": AGSF(components)}.items():
        found[name] = scenario.filter(filter)
        mse = found[name].squared_errors.mean(1)
        print(f"{name:10}{mse.mean():10.3f}{np.median(mse):12.3f}{found[name].times()}")
    print("The first run includes compilation.")
    if picture is not None:
        shown = int(np.argsort(found["EKF"].squared_errors.mean(1))[runs // 2])
        _plot_tracking(picture, scenario.states[shown], shown, found)


class Demo(NamedTuple):
    """A demo, with its default numbers of steps and of components."""

    run: Callable[[int, int, int, int, Path | None], None]
    steps: int
    components: int


_DEMOS = {
    "inertial": Demo(INERTIAL.run, 80, 32),
    "targets": Demo(run_targets, 81, 32),
    "terrain": Demo(TERRAIN.run, 60, 128),
    "tracking": Demo(run_tracking, 500, 32),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m gmjax.demo", description=__doc__)
    parser.add_argument("problem", nargs="?", choices=_DEMOS, help="default: inertial")
    parser.add_argument("--output", type=Path, default=Path("gmjax-demo.png"), help="the picture")
    parser.add_argument("--runs", type=int, default=20, help="simulated runs (default: 20)")
    parser.add_argument(
        "--steps", type=int, help="default: 80; targets, 81; terrain, 60; tracking, 500"
    )
    parser.add_argument("--components", type=int, help="default: 32; for terrain, 128")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    for name, least in (("runs", 2), ("steps", 1), ("components", 1)):
        if (value := getattr(options, name)) is not None and value < least:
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
