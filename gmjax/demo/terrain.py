"""An aircraft that knows only the height of the ground beneath it."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._checks.accuracy import AccuracyWarning
from ..densities.gaussian_mixture import GaussianMixture
from ..filters.agsf import AGSF
from ..filters.bootstrap import BootstrapFilter
from ..filters.recursive import RecursiveAGSF
from ..filters.ukf import UKF
from ..models.state_space import StateSpaceModel
from ..problems import inertial_navigation, terrain_navigation
from ..running.run import run_filter
from .runs import TIME_HEADINGS, Runs, Scenario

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


def _draw(path: Path, scenario: Scenario, filter: RecursiveAGSF, shown: int) -> None:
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
    """A problem on the map, and the demo's defaults for it."""

    title: str
    make: Callable[[], StateSpaceModel]
    STEPS: int
    COMPONENTS: int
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
            _draw(picture, scenario, filter, shown)


INERTIAL = Flight("Seven-state inertial navigation by height", inertial_navigation, 80, 32, False)
TERRAIN = Flight("Navigating by height", terrain_navigation, 60, 128, True)
