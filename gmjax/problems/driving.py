"""A simulated car with an inertial unit and satellite fixes, for the demo."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from ..densities.gaussian_mixture import gaussian
from ..densities.spaces.groups import SO3
from ..models.functions import Additive
from ..models.state_space import StateSpaceModel

STEP_DURATION = 0.1
_STEPS_PER_FIX = 10
_GRAVITY = 9.81
_GYRO_STD = 0.01
_ACCELEROMETER_STD = 0.06
_FIX_STD = 0.1
_GYRO_BIAS_STD = 0.005
_ACCELEROMETER_BIAS_STD = 0.2


def _strapdown(x: PyTree, u: PyTree) -> PyTree:
    acceleration = (x["R"] @ (u["force"] - x["force_bias"])).at[2].add(-_GRAVITY)
    return x | {
        "R": x["R"] @ SO3.exp((u["rate"] - x["rate_bias"]) * STEP_DURATION),
        "p": x["p"] + (x["v"] + acceleration * STEP_DURATION / 2) * STEP_DURATION,
        "v": x["v"] + acceleration * STEP_DURATION,
    }


def _position(x: PyTree, u: PyTree) -> Float[Array, "3"]:
    return x["p"]


def strapdown_model() -> StateSpaceModel:
    """Inertial navigation with 15 states. The heading's variance is that of an even circle."""
    mean = dict.fromkeys(("p", "v", "force_bias", "rate_bias"), np.zeros(3)) | {"R": SO3.identity()}
    variances = {
        "R": [0.1**2, 0.1**2, math.pi**2 / 3],
        "p": _FIX_STD**2,
        "v": 0.1**2,
        "force_bias": _ACCELEROMETER_BIAS_STD**2,
        "rate_bias": _GYRO_BIAS_STD**2,
    }
    noise = dict.fromkeys(mean, 0.0)
    noise["R"] = (_GYRO_STD * STEP_DURATION) ** 2
    noise["v"] = (_ACCELEROMETER_STD * STEP_DURATION) ** 2
    return StateSpaceModel(
        gaussian(mean, variances), Additive(_strapdown, noise), Additive(_position, _FIX_STD**2)
    )


class SimulatedDrive(NamedTuple):
    """The true headings, the fixes with NaN between them, and the inertial unit's readings."""

    headings: Float[np.ndarray, " t"]
    fixes: Float[np.ndarray, "t 3"]
    inputs: dict[str, Float[np.ndarray, "t 3"]]


def simulated_drive(num_steps: int, seed: int) -> SimulatedDrive:
    """On level ground the car waits for 3 s at any heading, speeds up to 10 m/s, and weaves."""
    rng = np.random.default_rng(seed)
    times = STEP_DURATION * np.arange(num_steps + 1)
    speeds = 10 * np.tanh(np.maximum(times - 3, 0) / 8)
    turn_rates = 0.01 * speeds * np.sin(times / 4 + rng.uniform(0, math.tau))
    headings = rng.uniform(-math.pi, math.pi) + STEP_DURATION * np.cumsum(turn_rates)
    # Points of the ground are complex numbers here.
    velocities = speeds * np.exp(1j * headings)
    places = STEP_DURATION * np.cumsum((velocities[1:] + velocities[:-1]) / 2)
    forces = np.diff(velocities) / STEP_DURATION * np.exp(-1j * headings[:-1])
    zeros = np.zeros(num_steps)

    def read(columns: list, std: float, bias_std: float) -> np.ndarray:
        return rng.normal(np.stack(columns, 1) + rng.normal(0, bias_std, (1, 3)), std)

    force = [forces.real, forces.imag, zeros + _GRAVITY]
    inputs = {
        "force": read(force, _ACCELEROMETER_STD, _ACCELEROMETER_BIAS_STD),
        "rate": read([zeros, zeros, turn_rates[1:]], _GYRO_STD, _GYRO_BIAS_STD),
    }
    fixes = read([places.real, places.imag, zeros], _FIX_STD, 0)
    fixes[np.arange(1, num_steps + 1) % _STEPS_PER_FIX > 0] = np.nan
    return SimulatedDrive(headings[1:], fixes, inputs)
