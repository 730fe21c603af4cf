"""A manoeuvring target, tracked by the EKF and the AGSF."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..filters.agsf import AGSF
from ..filters.ekf import EKF
from ..problems import maneuvering_target
from .runs import TIME_HEADINGS, Runs, Scenario

STEPS, COMPONENTS = 500, 32


def _draw(path: Path, states: Float[np.ndarray, "t 4"], shown: int, runs: dict[str, Runs]) -> None:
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


def run(runs: int, steps: int, components: int, seed: int, picture: Path | None) -> None:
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
        _draw(picture, scenario.states[shown], shown, found)
