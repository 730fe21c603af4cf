"""Track a manoeuvring target with the EKF and the AGSF: `python -m gmjax.demo`."""

import argparse
import importlib.util
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .filters.agsf import AGSF
from .filters.base import AbstractFilter
from .filters.ekf import EKF
from .filters.run import run_filter
from .models.simulate import simulate
from .models.state_space import StateSpaceModel
from .problems import maneuvering_target


class _Runs(NamedTuple):
    means: Float[np.ndarray, "runs t 4"]
    squared_errors: Float[np.ndarray, "runs t"]
    first_seconds: float
    seconds: float


def _track(
    filter: AbstractFilter, model: StateSpaceModel, inputs: Array, tracks: list[tuple[Array, Array]]
) -> _Runs:
    means, seconds = [], []
    for _, observations in tracks:
        start = time.perf_counter()
        means.append(np.asarray(run_filter(filter, model, observations, inputs).means))
        seconds.append(time.perf_counter() - start)
    errors = np.sum((np.array(means) - np.array([states for states, _ in tracks])) ** 2, -1)
    return _Runs(np.array(means), errors, seconds[0], float(np.median(seconds[1:])))


def _draw(path: Path, states: Float[np.ndarray, "t 4"], shown: int, runs: dict[str, _Runs]) -> None:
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


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m gmjax.demo", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("gmjax-demo.png"), help="the picture")
    parser.add_argument("--runs", type=int, default=20, help="simulated tracks (default: 20)")
    parser.add_argument("--steps", type=int, default=500, help="steps in each (default: 500)")
    parser.add_argument("--components", type=int, default=32, help="of the AGSF (default: 32)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    for name, least in (("runs", 2), ("steps", 1), ("components", 1)):
        if getattr(options, name) < least:
            parser.error(f"--{name} must be at least {least}")
    if not options.output.parent.is_dir():
        parser.error(f"--output: the folder {options.output.parent} does not exist")

    model, inputs = maneuvering_target(num_steps=options.steps)
    keys = jax.random.split(jax.random.key(options.seed), options.runs)
    tracks = [simulate(model, options.steps, key=key, inputs=inputs) for key in keys]
    print(
        f"A manoeuvring target in range and bearing: {options.runs} runs of {options.steps} steps"
    )
    print(f"{'':10}{'mean MSE':>10}{'median MSE':>12}{'first run':>12}{'each later run':>16}")
    filters = {"EKF": EKF(), f"AGSF({options.components})": AGSF(options.components)}
    runs = {}
    for name, filter in filters.items():
        run = runs[name] = _track(filter, model, inputs, tracks)
        mse = run.squared_errors.mean(1)
        print(
            f"{name:10}{mse.mean():10.3f}{np.median(mse):12.3f}"
            f"{run.first_seconds:10.1f} s{1e3 * run.seconds:13.1f} ms"
        )
    print("The first run includes compilation.")

    if importlib.util.find_spec("matplotlib") is None:
        print("No picture: it needs matplotlib, which the `plot` extra installs.")
        return
    shown = int(np.argsort(runs["EKF"].squared_errors.mean(1))[options.runs // 2])
    _draw(options.output, np.asarray(tracks[shown][0]), shown, runs)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
