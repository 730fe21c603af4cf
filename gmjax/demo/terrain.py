"""An aircraft that knows only the height of the ground beneath it."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..filters.agsf import AGSF
from ..filters.bootstrap import BootstrapFilter
from ..filters.recursive import RecursiveAGSF
from ..filters.run import run_filter
from ..filters.ukf import UKF
from ..problems import terrain_navigation
from .runs import TIME_HEADINGS, Runs, Scenario

STEPS, COMPONENTS = 60, 128

_LOST = 3.0
"""A run is lost if it ends this many cells from the truth, about ten standard deviations."""


def _draw(path: Path, scenario: Scenario, filter: RecursiveAGSF, shown: int) -> None:
    from matplotlib.colors import LightSource
    from matplotlib.figure import Figure

    model: Any = scenario.model
    states = scenario.states[shown]
    result = run_filter(filter, model, scenario.observations[shown], save="densities")
    heights = np.asarray(model.observation.fn.heights)
    relief = LightSource().hillshade(heights, vert_exag=0.03)
    # One picture for each stage that the spread passes through.
    spreads = np.sqrt(np.trace(np.asarray(result.covariances), 0, 1, 2))
    found = int(np.argmax(np.append(spreads[:-1] < 1, True)))
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for ax, step in zip(figure.subplots(1, 4), (0, found // 4, found // 2, found), strict=True):
        centre = np.asarray(model.prior.means[0]) + (step + 1) * np.array([0.6, 0.8])
        rows, columns = (np.linspace(middle - 45, middle + 45, 300) for middle in centre)
        grid = np.stack(np.meshgrid(rows, columns, indexing="ij"), -1).astype(states.dtype)
        density = np.asarray(jax.tree.map(lambda x, t=step: x[t], result.densities).prob(grid))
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


def run(runs: int, steps: int, components: int, seed: int, picture: Path | None) -> None:
    scenario = Scenario(terrain_navigation(), None, runs, steps, seed)
    print(f"Navigating by height over the Jacksboro fault: {runs} runs of {steps} steps")
    print(f"{'':24}{'lost':>6}{'median MSE':>12}{'log-likelihood':>16}{TIME_HEADINGS}")

    def report(name: str, found: Runs) -> Runs:
        lost = np.sum(found.squared_errors[:, -1] > _LOST**2)
        print(
            f"{name:24}{lost:6}{np.median(found.squared_errors.mean(1)):12.1f}"
            f"{np.median(found.log_likelihoods):16.1f}{found.times()}",
            flush=True,
        )
        return found

    filter = RecursiveAGSF(components)
    report("UKF", scenario.filter(UKF()))
    report(f"AGSF({components})", scenario.filter(AGSF(components)))
    ours = report(f"RecursiveAGSF({components})", scenario.filter(filter))
    trial = 100 * components
    count = trial * ours.seconds / scenario.filter(BootstrapFilter(trial)).seconds
    count = max(int(round(count, -2)), 100)
    report(f"BootstrapFilter({count})", scenario.filter(BootstrapFilter(count)))
    print(f"A run is lost if it ends over {_LOST:g} cells off. Likelihoods are medians too.")
    print("The particles get the mixture's time. The first run includes compilation.")
    if picture is not None:
        _draw(picture, scenario, filter, int(np.argsort(ours.squared_errors.mean(1))[runs // 2]))
