"""Targets that pass through one place at one time."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._checks import checks
from ..densities.gaussian_mixture import gaussian
from ..models.clutter import Cluttered
from ..models.forms import Additive
from ..models.multi_target import MultiTargetModel, Poisson
from .one_sensor import WHITE_ACCELERATION, coast

_SIDE, _DETECTION, _CLUTTER, _INTENSITY = 300, 0.9, 10, 0.02


def _position(state: Float[Array, "4"], _: None) -> Float[Array, "2"]:
    return state[:2]


def _paths(rng: np.random.Generator, num_steps: int) -> Float[np.ndarray, "t 4 4"]:
    middle, motion = num_steps // 2, np.eye(4) + np.eye(4, k=2)
    noises = (
        rng.normal(size=(num_steps, 4, 4)) @ np.linalg.cholesky(_INTENSITY * WHITE_ACCELERATION).T
    )
    states = np.zeros_like(noises)
    states[middle] = [_SIDE / 2, _SIDE / 2, 0, 0] + 0.1**0.5 * rng.normal(size=(4, 4))
    for t in range(middle + 1, num_steps):
        states[t] = states[t - 1] @ motion.T + noises[t]
    for t in reversed(range(middle)):
        states[t] = np.linalg.solve(motion, (states[t + 1] - noises[t]).T).T
    states[middle:, 0] = np.nan
    return states


def crossing_targets(
    seed: int = 0, num_steps: int = 81, dtype: DTypeLike = float
) -> tuple[MultiTargetModel, Float[Array, "t 4 4"], Float[Array, "t j 2"]]:
    """The model, the true states and the scans. Four targets meet halfway, where one vanishes.

    The state is (x, y, vx, vy), with white acceleration of intensity 0.02. At the meeting it is
    drawn around (150, 150, 0, 0) with variance 0.1. Positions are seen with unit noise and
    probability 0.9, among 10 false detections on a square of 300. The model does not know of the
    meeting: it expects 3 targets at first and 0.005 a step, around (100, 100, 0, 0) with standard
    deviations (150, 150, 1, 1), which survive with probability 0.99.
    """
    rng = np.random.default_rng(checks.count(seed, "seed", least=0))
    states = _paths(rng, checks.count(num_steps, "num_steps"))
    seen = states[..., :2] + rng.normal(size=(num_steps, 4, 2))
    seen[rng.random((num_steps, 4)) > _DETECTION] = np.nan
    false = _SIDE * rng.random((num_steps, 36, 2))
    false[np.arange(36) >= rng.poisson(_CLUTTER, (num_steps, 1))] = np.nan
    scans = np.concatenate([seen, false], 1)
    scans = np.take_along_axis(scans, np.argsort(scans[..., :1], 1), 1)

    births = gaussian(
        jnp.array([100, 100, 0, 0], dtype), jnp.diag(jnp.array([150, 150, 1, 1], dtype) ** 2)
    )
    sensor = Additive(_position, jnp.eye(2, dtype=dtype))
    model = MultiTargetModel(
        Additive(coast, jnp.asarray(_INTENSITY * WHITE_ACCELERATION, dtype)),
        Cluttered(sensor, _DETECTION, _CLUTTER / _SIDE**2, region=[(0, _SIDE)] * 2),
        Poisson(0.005, births),
        0.99,
        Poisson(3.0, births),
    )
    return model, jnp.asarray(states, dtype), jnp.asarray(scans, dtype)
