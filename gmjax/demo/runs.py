"""Simulated runs, and a filter timed on each."""

import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._checks.accuracy import AccuracyWarning
from ..models.state_space import StateSpaceModel
from ..running.interface import AbstractFilter
from ..running.run import run_filter
from ..simulation.simulate import simulate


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
