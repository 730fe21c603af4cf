"""Four targets that cross in clutter, tracked by the PHD and the PMB."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import plot
from ..problems import crossing_targets
from ..studies.gospa import gospa
from ..tracking.phd import PHD
from ..tracking.pmb import PMB
from ..tracking.run import run_tracker
from .runs import TIME_HEADINGS, time_columns

STEPS, COMPONENTS = 81, 32
_THRESHOLD = 0.4


def _draw(path: Path, scene: tuple, result: Any, squares: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure, (_, states, scans) = Figure(figsize=(10, 4.4), layout="constrained"), scene
    plane, errors = figure.subplots(1, 2)
    plot.targets(plane, result, (0, 1), scans=scans, states=states, threshold=_THRESHOLD)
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


def run(runs: int, steps: int, components: int, seed: int, picture: Path | None) -> None:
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
        _draw(picture, scenes[shown], results[shown], squares)
