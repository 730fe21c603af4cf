"""The problems on which filters are compared with the exact posterior, and their runs."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import gmjax as gm
from support import exact, marginalized

CACHE = Path(__file__).resolve().parents[2] / ".references"


class Problem(NamedTuple):
    """`scored` counts the leading coordinates that are judged; `blob` bounds a blob's variances."""

    make: Callable
    steps: int
    scored: int
    runs: int
    reference: Callable | None = None
    blob: tuple[float, ...] = ()


def _without_inputs(make):
    return lambda: (make(), None)


_problems = gm.problems
PROBLEMS = {
    "growth": Problem(_problems.growth_model, 100, 1, 16, exact.on_a_line, (0.1,)),
    "elevation": Problem(
        _without_inputs(_problems.terrain_navigation), 60, 2, 32, exact.over_terrain, (2, 2)
    ),
    "ranges": Problem(_problems.range_only, 60, 2, 16, exact.by_particles, (4, 4, 0.1, 0.1)),
    "Lorenz-63": Problem(
        _without_inputs(_problems.lorenz63), 60, 3, 8, exact.by_particles, (0.1, 0.1, 0.1)
    ),
    "inertial": Problem(
        _without_inputs(_problems.inertial_navigation), 80, 2, 32, marginalized.reference
    ),
    "inertial, 15 states": Problem(
        _without_inputs(marginalized.with_more_states), 80, 2, 16, marginalized.reference
    ),
    "bearings": Problem(_problems.bearings_only, 40, 2, 32),
    "orbit": Problem(_without_inputs(_problems.satellite), 20, 2, 32),
}
WITH_REFERENCE = [name for name, problem in PROBLEMS.items() if problem.reference]


@functools.cache
def model_and_inputs(name: str):
    return PROBLEMS[name].make()


@functools.cache
def simulated(name: str, run: int):
    """The states and observations of one run. The defaults were chosen on other seeds."""
    model, inputs = model_and_inputs(name)
    return gm.simulate(model, PROBLEMS[name].steps, key=jax.random.key(run), inputs=inputs)


def reference(name: str, run: int) -> exact.Reference:
    """It takes up to a minute, so it is kept, with the observations that it belongs to."""
    path, observations = CACHE / f"{name}-{run}.npz", simulated(name, run)[1]
    if path.exists():
        stored = dict(np.load(path))
        if np.allclose(stored.pop("observations"), observations):
            return exact.Reference(**stored)
    model, inputs = model_and_inputs(name)
    found = PROBLEMS[name].reference(model, observations, inputs, jax.random.key(10_000 + run))
    CACHE.mkdir(exist_ok=True)
    np.savez(path, observations=observations, **found._asdict())
    return found
