"""Experiment A of Tsampourakis and Elvira: a manoeuvring target, seen in range and bearing.

An aircraft that flies straight and turns, seen by a radar.

A target at nearly constant velocity, seen by one range or one bearing at a time.

Targets that pass through one place at one time.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._jax import checks
from ..densities.gaussian_mixture import gaussian
from ..models.clutter import Cluttered
from ..models.functions import Additive
from ..models.multi_target import MultiTargetModel, Poisson
from ..models.state_space import StateSpaceModel
from ..models.switching import SwitchingModel


def _turn(state: Float[Array, "4"], acceleration: Float[Array, ""]) -> Float[Array, "4"]:
    x, vx, y, vy = state
    half = acceleration / (2 * jnp.sqrt(vx**2 + vy**2))
    sine, cosine = jnp.sin(half), jnp.cos(half)
    # Half angles, because (1 − cos ω) / ω cancels in float32.
    chord = jnp.where(half == 0, 1, sine / jnp.where(half == 0, 1, half))
    mid_x, mid_y = cosine * vx - sine * vy, sine * vx + cosine * vy
    return jnp.stack(
        [
            x + chord * mid_x,
            cosine * mid_x - sine * mid_y,
            y + chord * mid_y,
            sine * mid_x + cosine * mid_y,
        ]
    )


def _range_and_bearing(state: Float[Array, "4"], _: Array) -> Float[Array, "2"]:
    x, y = state[0], state[2]
    return jnp.stack([jnp.sqrt(x**2 + y**2), jnp.arctan2(y, x)])


def maneuvering_target(
    acceleration: float = 0.5,
    noise_variance: float = 0.025,
    num_steps: int = 500,
    dtype: DTypeLike = float,
) -> tuple[StateSpaceModel, Float[Array, " t"]]:
    """The model and its inputs. The state is (x, vx, y, vy); the sensor is at the origin.

    The target turns left for two fifths of the steps, flies straight for one, and turns right.
    The paper gives no prior; this one is from the authors' public script.

    Args:
        acceleration: The paper's a. The turn rate is a divided by the speed.
        noise_variance: The paper's σ², of both range and bearing.
        num_steps: The paper's T.
        dtype: By default, JAX's float.
    """
    time = np.arange(1, num_steps + 1)
    turns = np.select([5 * time <= 2 * num_steps, 5 * time <= 3 * num_steps], [1, 0], -1)
    gain = np.array([[0.5, 0], [1, 0], [0, 0.5], [0, 1]])
    model = StateSpaceModel(
        gaussian(
            jnp.array([-0.05, 0.001, 0.7, -0.05], dtype),
            jnp.diag(jnp.array([0.1, 0.005, 0.1, 0.01], dtype)),
        ),
        Additive(_turn, jnp.asarray(1e-6 * gain @ gain.T, dtype)),
        Additive(_range_and_bearing, noise_variance * jnp.eye(2, dtype=dtype), angles=(1,)),
    )
    return model, acceleration * jnp.asarray(turns, dtype)


_PERIOD = 5.0


def _fly(matrix: Float[Array, "4 4"], state: Float[Array, "4"], _: None) -> Float[Array, "4"]:
    return matrix @ state


def _turn_matrix(rate: float) -> Float[np.ndarray, "4 4"]:
    angle = rate * _PERIOD
    sine, cosine = np.sin(angle), np.cos(angle)
    ahead, aside = (sine / rate, (1 - cosine) / rate) if rate else (_PERIOD, 0)
    return np.array(
        [[1, ahead, 0, -aside], [0, cosine, 0, -sine], [0, aside, 1, ahead], [0, sine, 0, cosine]]
    )


def turning_aircraft(
    clutter_density: float | None = None, dtype: DTypeLike = float
) -> SwitchingModel:
    """The model, which takes no inputs. The state is (x, vx, y, vy), in metres and seconds.

    Its modes fly straight, or turn left or right at 4° a second, with white acceleration of
    intensity 0.1. A straight leg lasts 10 scans on average, and a turn 5. Every 5 s, a radar at the
    origin measures range to 50 m and bearing to 1°. The aircraft starts near (20, 10) km, heading
    west at 150 m/s.

    Args:
        clutter_density: If given, the false detections per metre and radian; the aircraft is then
            detected in 90% of the scans. At 0.02 about one lies within two predicted deviations,
            and if it fills the sky, most tracks are lost.
        dtype: By default, JAX's float.
    """
    white = np.array([[_PERIOD**3 / 3, _PERIOD**2 / 2], [_PERIOD**2 / 2, _PERIOD]])
    noise = jnp.asarray(0.1 * np.kron(np.eye(2), white), dtype)
    matrices = (jnp.asarray(_turn_matrix(rate), dtype) for rate in np.radians([0, 4, -4]))
    radar = Additive(_range_and_bearing, jnp.array([50, np.radians(1)], dtype) ** 2, angles=(1,))
    return SwitchingModel(
        gaussian(
            jnp.array([20e3, -150, 10e3, 0], dtype), jnp.array([200, 10, 200, 10], dtype) ** 2
        ),
        [Additive(jax.tree_util.Partial(_fly, matrix), noise) for matrix in matrices],
        radar
        if clutter_density is None
        else Cluttered(radar, 0.9, clutter_density, max_detections=64),
        jnp.array([[0.9, 0.05, 0.05], [0.2, 0.8, 0], [0.2, 0, 0.8]], dtype),
        jnp.array([1, 0, 0], dtype),
    )


WHITE_ACCELERATION = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))


def coast(state: Float[Array, "4"], _: Array) -> Float[Array, "4"]:
    x, y, vx, vy = state
    return jnp.stack([x + vx, y + vy, vx, vy])


def _range(state: Float[Array, "4"], sensor: Float[Array, "2"]) -> Float[Array, ""]:
    square = (state[0] - sensor[0]) ** 2 + (state[1] - sensor[1]) ** 2
    # The prior's mean is on the first sensor, where a plain root has no derivative.
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def _bearing(state: Float[Array, "4"], sensor: Float[Array, "2"]) -> Float[Array, ""]:
    return jnp.arctan2(state[1] - sensor[1], state[0] - sensor[0])


def _model(
    mean: Sequence[float],
    stds: Sequence[float],
    intensity: float,
    sensor: Callable,
    sensor_std: float,
    dtype: DTypeLike,
    angles: tuple[int, ...] = (),
) -> StateSpaceModel:
    return StateSpaceModel(
        gaussian(jnp.array(mean, dtype), jnp.diag(jnp.array(stds, dtype) ** 2)),
        Additive(coast, jnp.asarray(intensity * WHITE_ACCELERATION, dtype)),
        Additive(sensor, jnp.full((1, 1), sensor_std**2, dtype), angles),
    )


def range_only(
    num_steps: int = 60, dtype: DTypeLike = float
) -> tuple[StateSpaceModel, Float[Array, "t 2"]]:
    """The model, and as its inputs the sensor's places. The posterior is a ring, two modes, one.

    The state is (x, y, vx, vy), with white acceleration of intensity 1e-3. The prior is at zero,
    with standard deviations (15, 15, 0.3, 0.3). Ranges have a standard deviation of 0.3. For 20
    steps they are to (0, 0); for 20 more to it and (20, 0) in turn; and then also to (0, 20).
    """
    time = np.arange(num_steps)
    sensors = np.array([[0, 0], [20, 0], [0, 20]])[time % np.minimum(time // 20 + 1, 3)]
    model = _model((0, 0, 0, 0), (15, 15, 0.3, 0.3), 1e-3, _range, 0.3, dtype)
    return model, jnp.asarray(sensors, dtype)


def bearings_only(
    num_steps: int = 40, dtype: DTypeLike = float
) -> tuple[StateSpaceModel, Float[Array, "t 2"]]:
    """The model, and as its inputs the observer's places. The range is unknown until that turns.

    The state is (x, y, vx, vy), with white acceleration of intensity 1e-6. The prior is at
    (5, 1, −0.08, −0.09), with standard deviations (2, 2, 0.06, 0.06). Bearings are good to 1.5°.
    The observer leaves the origin by (0.10, −0.12) for 15 steps, and then by (0.05, 0.145).
    """
    moves = np.where(np.arange(num_steps)[:, None] < 15, [0.10, -0.12], [0.05, 0.145])
    model = _model(
        (5, 1, -0.08, -0.09), (2, 2, 0.06, 0.06), 1e-6, _bearing, np.radians(1.5), dtype, (0,)
    )
    return model, jnp.asarray(np.cumsum(moves, 0), dtype)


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
