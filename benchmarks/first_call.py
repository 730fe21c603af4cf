"""The time of a first call, each in a new process, in float64.

With `--against FOLDER`, the gmjax of another checkout takes turns with this one.
"""

import os
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from support.command import run_parts

import gmjax as gm

ROOT = Path(__file__).resolve().parents[1]


def filtering(filter, problem):
    """The function from observations to a result, and some observations."""
    model, inputs = problem if isinstance(problem, tuple) else (problem, None)
    steps = 60 if inputs is None else len(inputs)
    key = jax.random.key(0)
    _, ys = gm.simulate(model, steps, key=key, inputs=inputs)
    return lambda ys: gm.run_filter(filter, model, ys, inputs, key, throw=False), ys


def ranges(filter):
    return filtering(filter, gm.problems.range_only())


def recursive(problem):
    return filtering(gm.RecursiveAGSF(32), problem)


def tracking(tracker):
    model, _, scans = gm.problems.crossing_targets()
    return lambda scans: gm.run_tracker(tracker, model, scans, throw=False), scans


def gradient(run, ys):
    return jax.jit(jax.grad(lambda ys: run(ys).log_likelihood)), ys


CASES = {
    "EKF": lambda: ranges(gm.EKF()),
    "UKF": lambda: ranges(gm.UKF()),
    "GSF": lambda: ranges(gm.GSF(32)),
    "particles": lambda: ranges(gm.BootstrapFilter(10_000)),
    "AGSF": lambda: ranges(gm.AGSF(32)),
    "progressive": lambda: ranges(gm.ProgressiveFilter(4)),
    "blob": lambda: ranges(gm.BlobFilter(np.diag([4, 4, 0.1, 0.1]), 64)),
    "recursive": lambda: ranges(gm.RecursiveAGSF(32)),
    "inertial": lambda: recursive(gm.problems.inertial_navigation()),
    "Lorenz-63": lambda: recursive(gm.problems.lorenz63()),
    "gradient": lambda: gradient(*ranges(gm.RecursiveAGSF(32))),
    "IMM": lambda: filtering(gm.IMM(), gm.problems.turning_aircraft()),
    "PMB": lambda: tracking(gm.PMB()),
    "PHD": lambda: tracking(gm.PHD()),
}


def print_seconds(case: str, is_inside_jit: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gm.AccuracyWarning)
    run, data = CASES[case]()
    run = jax.jit(run) if is_inside_jit else run
    start = time.perf_counter()
    jax.block_until_ready(run(data))
    print(time.perf_counter() - start)


def seconds_in_new_process(checkout: Path, case: str, is_inside_jit: bool) -> float:
    program = f"import first_call; first_call.print_seconds({case!r}, {is_inside_jit})"
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-c", program]
    return float(subprocess.check_output(command, cwd=ROOT / "benchmarks", env=environment))


def first_calls(options):
    columns = {"from Python": (ROOT, False), "inside jit": (ROOT, True)}
    if options.against:
        columns["the other, from Python"] = Path(options.against).resolve(), False
    for case in options.cases.split(","):
        rounds = [
            [seconds_in_new_process(checkout, case, jit) for checkout, jit in columns.values()]
            for _ in range(options.repeats)
        ]
        medians = map(statistics.median, zip(*rounds, strict=True))
        cells = (f"{name} {seconds:.1f} s" for name, seconds in zip(columns, medians, strict=True))
        print(f"{case:12}", "; ".join(cells), flush=True)


if __name__ == "__main__":
    run_parts(__doc__, first_calls, cases=",".join(CASES), repeats=3, against="")
