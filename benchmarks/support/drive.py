"""A car's drive through Berlin, by satellite ranges. See docs/benchmarks.md for the source."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gmjax as gm
from support.robot_logs import DEFAULT_FOLDER, read_columns

MIXTURE_START = np.array([-0.5, -1, -1, -1, 2.7, 4, 1.6, 2.5, 3.5])
GAUSSIAN_START = np.array([0.0, 0, np.log(10), 0])
_EPOCHS = "time", "speed", "turn_rate", "true_east", "true_north"
_RANGES = "epoch", "is_glonass", "pseudorange", "east", "north", "up", "carrier_to_noise"


class Drive(NamedTuple):
    """A row for each epoch. Its ranges come first, and the rest of the row is NaN."""

    ranges: np.ndarray
    inputs: dict[str, np.ndarray]
    positions: np.ndarray

    def part(self, rows: slice) -> "Drive":
        return jax.tree.map(lambda x: x[rows], self)

    def errors(self, means: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.asarray(means)[:, :2] - self.positions, axis=1)


def load(folder: Path = DEFAULT_FOLDER) -> Drive:
    epochs = read_columns(folder / "berlin_drive.csv", _EPOCHS)
    found = read_columns(folder / "berlin_ranges.csv", _RANGES)
    count, rows = len(epochs["time"]), found["epoch"].astype(int)
    if not np.isin(found["epoch"], np.arange(count)).all():
        raise ValueError(
            f"{folder / 'berlin_ranges.csv'}: each epoch must be one of 0 to {count - 1}."
        )
    order = np.argsort(rows, kind="stable")
    places = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])

    def table(name: str) -> np.ndarray:
        wide = np.full((count, places.max() + 1), np.nan)
        wide[rows[order], places] = found[name][order]
        return wide

    inputs = {
        "dt": np.diff(epochs["time"], prepend=epochs["time"][0]),
        "speed": epochs["speed"],
        "turn_rate": epochs["turn_rate"],
        "satellites": np.stack([table(name) for name in ("east", "north", "up")], -1),
        "is_glonass": table("is_glonass"),
        "clarity": (table("carrier_to_noise") - 40) / 10,
    }
    positions = np.column_stack([epochs["true_east"], epochs["true_north"]])
    return Drive(table("pseudorange"), inputs, positions)


def _move(x, u):
    """The state is east, north, up, heading, the clock, its drift, and GLONASS's offset."""
    distance, turn = u["speed"] * u["dt"], u["turn_rate"] * u["dt"]
    course = x[3] + turn / 2
    steps = distance * jnp.cos(course), distance * jnp.sin(course), 0, turn, x[5] * u["dt"], 0, 0
    return x + jnp.array(steps)


def _wander(u):
    return np.array([0.1, 0.1, 0.05, 0.005, 0.2, 0.03, 0.01]) ** 2 * u["dt"]


def _ranges(x, u):
    return jnp.linalg.norm(u["satellites"] - x[None, :3], axis=1) + x[4] + x[6] * u["is_glonass"]


def _model(noise):
    prior = gm.gaussian([0, 0, 0, 1, -136_950, -50, 0], np.square([50, 50, 50, 0.5, 100, 5, 20]))
    return gm.StateSpaceModel(prior, gm.Additive(_move, _wander, [3]), gm.Additive(_ranges, noise))


def with_mixture(p):
    """A direct signal, and two kinds of reflection that are likelier where the signal is weak."""

    def noise(u):
        c = u["clarity"]
        weights = jax.nn.softmax(jnp.stack([0 * c, p[0] + p[1] * c, p[2] + p[3] * c], 1))
        return gm.IndependentNoise(weights, jnp.r_[0, jnp.exp(p[4:6])], jnp.exp(2 * p[6:]))

    return _model(noise)


def with_gaussian(p):
    """One Gaussian, whose bias and width depend on the signal. The clock takes a constant bias."""

    def noise(u):
        c = u["clarity"][:, None]
        return gm.IndependentNoise([1.0], p[0] * c + p[1] * c**2, jnp.exp(2 * (p[2] + p[3] * c)))

    return _model(noise)
