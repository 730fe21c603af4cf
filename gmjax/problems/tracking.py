"""Tracking problems in the plane: turning targets, incomplete measurements, and many targets.

The coordinated turn and the nearly constant velocity model are in Bar-Shalom, Li and Kirubarajan,
"Estimation with Applications to Tracking and Navigation".
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._jax import checks
from ..densities.base import check_dtype
from ..densities.gaussian_mixture import gaussian
from ..models.clutter import Cluttered
from ..models.functions import Additive
from ..models.multi_target import MultiTargetModel, Poisson
from ..models.state_space import StateSpaceModel
from ..models.switching import SwitchingModel
from .arguments import as_num_steps, as_numbers

# Turning targets. Their state is (x, vx, y, vy).


def _radar_sensor(state: Float[Array, "4"], _: Array) -> Float[Array, "2"]:
    """The range and bearing from the origin."""
    x = state[0]
    y = state[2]
    return jnp.stack([jnp.sqrt(x**2 + y**2), jnp.arctan2(y, x)])


def _maneuver_dynamics(state: Float[Array, "4"], acceleration: Array) -> Float[Array, "4"]:
    """A coordinated turn, written in half angles because (1 − cos ω) / ω cancels in float32."""
    x, vx, y, vy = state
    half_angle = acceleration / (2 * jnp.sqrt(vx**2 + vy**2))
    sine = jnp.sin(half_angle)
    cosine = jnp.cos(half_angle)
    sinc = jnp.where(half_angle == 0, 1, sine / jnp.where(half_angle == 0, 1, half_angle))
    midway_vx = cosine * vx - sine * vy
    midway_vy = sine * vx + cosine * vy
    next_vx = cosine * midway_vx - sine * midway_vy
    next_vy = sine * midway_vx + cosine * midway_vy
    return jnp.stack([x + sinc * midway_vx, next_vx, y + sinc * midway_vy, next_vy])


def maneuvering_target(
    acceleration: float = 0.5,
    noise_variance: float = 0.025,
    num_steps: int = 500,
    dtype: DTypeLike = float,
) -> tuple[StateSpaceModel, Float[Array, " t"]]:
    """A manoeuvring target, measured in range and bearing from the origin, and the model's inputs.

    The state is (x, vx, y, vy): the position p and the velocity v. The input uₜ is the lateral
    acceleration, and R(ω) rotates by the turn rate ω = uₜ / |vₜ₋₁|:

        pₜ = pₜ₋₁ + (sin(ω / 2) / (ω / 2)) R(ω / 2) vₜ₋₁ + qₜ / 2
        vₜ = R(ω) vₜ₋₁ + qₜ,                   qₜ ~ N(0, 1e-6 I)
        yₜ = (|pₜ|, bearing of pₜ) + rₜ,       rₜ ~ N(0, σ² I)
        x₀ ~ N((−0.05, 0.001, 0.7, −0.05), diag(0.1, 0.005, 0.1, 0.01))

    The target turns left (uₜ = a) for two fifths of the steps, flies straight for one fifth, and
    then turns right. This is Experiment A of Tsampourakis and Elvira, "A Gaussian Sum Filter for
    Unifying Gaussian and Particle Filters". The paper gives no prior; this one is from the authors'
    public script.

    Args:
        acceleration: The paper's a.
        noise_variance: The paper's σ², of both range and bearing.
        num_steps: The paper's T.
        dtype: By default, JAX's float.
    """
    check_dtype(dtype)
    num_steps = as_num_steps(num_steps)
    accelerations = as_numbers(acceleration, "acceleration", num_steps, dtype)
    variances = jnp.full(2, as_numbers(noise_variance, "noise_variance", 2, dtype), dtype)
    if not checks.is_traced(noise_variance):
        checks.variances(checks.numeric(noise_variance, "noise_variance"), "noise_variance")
    time = np.arange(1, num_steps + 1)
    directions = np.select([5 * time <= 2 * num_steps, 5 * time <= 3 * num_steps], [1, 0], -1)
    noise_gain = np.array([[0.5, 0], [1, 0], [0, 0.5], [0, 1]])
    model = StateSpaceModel(
        gaussian(
            jnp.array([-0.05, 0.001, 0.7, -0.05], dtype),
            jnp.diag(jnp.array([0.1, 0.005, 0.1, 0.01], dtype)),
        ),
        Additive(_maneuver_dynamics, jnp.asarray(1e-6 * noise_gain @ noise_gain.T, dtype)),
        Additive(_radar_sensor, jnp.diag(variances), angles=(1,)),
    )
    return model, accelerations * jnp.asarray(directions, dtype)


_AIRCRAFT_TIME_STEP = 5.0
"""The time between the radar's scans, in seconds."""


def _aircraft_dynamics(
    matrix: Float[Array, "4 4"], state: Float[Array, "4"], _: None
) -> Float[Array, "4"]:
    return matrix @ state


def _aircraft_turn_matrix(turn_rate: float) -> Float[np.ndarray, "4 4"]:
    """The transition matrix of a coordinated turn at a known rate."""
    angle = turn_rate * _AIRCRAFT_TIME_STEP
    sine = np.sin(angle)
    cosine = np.cos(angle)
    along = sine / turn_rate if turn_rate else _AIRCRAFT_TIME_STEP
    across = (1 - cosine) / turn_rate if turn_rate else 0
    return np.array(
        [
            [1, along, 0, -across],
            [0, cosine, 0, -sine],
            [0, across, 1, along],
            [0, sine, 0, cosine],
        ]
    )


def turning_aircraft(
    clutter_density: float | None = None, dtype: DTypeLike = float
) -> SwitchingModel:
    """An aircraft that switches between straight flight and turns, seen by a radar at the origin.

    The model takes no inputs. The state is (x, vx, y, vy) in metres and seconds, with position p,
    and a step is Δ = 5 s. F(ω) is the matrix of a coordinated turn, whose rate in the three modes
    is 0, 4° and −4° a second:

        xₜ = F(ω) xₜ₋₁ + qₜ,               qₜ ~ N(0, Q)
        yₜ = (|pₜ|, bearing of pₜ) + rₜ,   rₜ ~ N(0, diag(50 m, 1°)²)
        x₀ ~ N((20000, −150, 10000, 0), diag(200, 10, 200, 10)²)

    Q is that of white noise acceleration, 0.1 [[Δ³ / 3, Δ² / 2], [Δ² / 2, Δ]] on each axis. The
    aircraft starts straight. A straight leg lasts 10 scans on average, and a turn 5.

    Args:
        clutter_density: If given, the false detections per metre and radian; the aircraft is then
            detected in 90% of the scans. At 0.02, about one lies within two standard deviations of
            the predicted measurement, and if such clutter is everywhere, most tracks are lost.
        dtype: By default, JAX's float.
    """
    check_dtype(dtype)
    dt = _AIRCRAFT_TIME_STEP
    axis_noise = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    process_noise = jnp.asarray(0.1 * np.kron(np.eye(2), axis_noise), dtype)
    modes = []
    for turn_rate in np.radians([0, 4, -4]):
        matrix = jnp.asarray(_aircraft_turn_matrix(turn_rate), dtype)
        modes.append(Additive(jax.tree_util.Partial(_aircraft_dynamics, matrix), process_noise))
    radar = Additive(_radar_sensor, jnp.array([50, np.radians(1)], dtype) ** 2, angles=(1,))
    observation: Additive | Cluttered = radar
    if clutter_density is not None:
        observation = Cluttered(radar, 0.9, clutter_density, max_detections=64)
    prior = gaussian(
        jnp.array([20e3, -150, 10e3, 0], dtype), jnp.array([200, 10, 200, 10], dtype) ** 2
    )
    mode_transitions = jnp.array([[0.9, 0.05, 0.05], [0.2, 0.8, 0], [0.2, 0, 0.8]], dtype)
    initial_modes = jnp.array([1, 0, 0], dtype)
    return SwitchingModel(prior, modes, observation, mode_transitions, initial_modes)


# Targets at nearly constant velocity. Their state is (x, y, vx, vy).

_CONSTANT_VELOCITY_NOISE = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
"""The process noise covariance for white noise acceleration of intensity 1, over a step of 1."""


def _constant_velocity_dynamics(state: Float[Array, "4"], _: Array) -> Float[Array, "4"]:
    x, y, vx, vy = state
    return jnp.stack([x + vx, y + vy, vx, vy])


def _constant_velocity_model(
    prior_mean: Sequence[float],
    prior_stds: Sequence[float],
    intensity: float,
    sensor: Callable,
    sensor_std: float,
    dtype: DTypeLike,
    angles: tuple[int, ...] = (),
) -> StateSpaceModel:
    """A target at nearly constant velocity, with a scalar sensor."""
    process_noise = jnp.asarray(intensity * _CONSTANT_VELOCITY_NOISE, dtype)
    return StateSpaceModel(
        gaussian(jnp.array(prior_mean, dtype), jnp.diag(jnp.array(prior_stds, dtype) ** 2)),
        Additive(_constant_velocity_dynamics, process_noise),
        Additive(sensor, jnp.full((1, 1), sensor_std**2, dtype), angles),
    )


def _range_only_sensor(state: Float[Array, "4"], station: Float[Array, "2"]) -> Float[Array, ""]:
    squared = (state[0] - station[0]) ** 2 + (state[1] - station[1]) ** 2
    # The prior's mean is on the first station, where a plain square root has no derivative.
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def range_only(
    num_steps: int = 60, dtype: DTypeLike = float
) -> tuple[StateSpaceModel, Float[Array, "t 2"]]:
    """Range-only tracking: the model, and as its inputs the sensor's positions uₜ.

    The state is (x, y, vx, vy): the position p and the velocity v. The process noise is white noise
    acceleration, with covariance 1e-3 [[1/3, 1/2], [1/2, 1]] on each axis.

        (pₜ, vₜ) = (pₜ₋₁ + vₜ₋₁, vₜ₋₁) + qₜ
        yₜ = |pₜ − uₜ| + rₜ,   rₜ ~ N(0, 0.3²)
        x₀ ~ N(0, diag(15, 15, 0.3, 0.3)²)

    For 20 steps the sensor is at (0, 0). For 20 more it alternates with one at (20, 0), and then
    also with one at (0, 20). So the posterior is first a ring, then two modes, and then one.
    """
    check_dtype(dtype)
    num_steps = as_num_steps(num_steps)
    time = np.arange(num_steps)
    num_stations = np.minimum(time // 20 + 1, 3)
    stations = np.array([[0, 0], [20, 0], [0, 20]])[time % num_stations]
    model = _constant_velocity_model(
        prior_mean=(0, 0, 0, 0),
        prior_stds=(15, 15, 0.3, 0.3),
        intensity=1e-3,
        sensor=_range_only_sensor,
        sensor_std=0.3,
        dtype=dtype,
    )
    return model, jnp.asarray(stations, dtype)


def _bearings_only_sensor(
    state: Float[Array, "4"], observer: Float[Array, "2"]
) -> Float[Array, ""]:
    return jnp.arctan2(state[1] - observer[1], state[0] - observer[0])


def bearings_only(
    num_steps: int = 40, dtype: DTypeLike = float
) -> tuple[StateSpaceModel, Float[Array, "t 2"]]:
    """Bearings-only tracking: the model, and as its inputs the observer's positions uₜ.

    The state is (x, y, vx, vy): the position p and the velocity v. The process noise is white noise
    acceleration, with covariance 1e-6 [[1/3, 1/2], [1/2, 1]] on each axis.

        (pₜ, vₜ) = (pₜ₋₁ + vₜ₋₁, vₜ₋₁) + qₜ
        yₜ = bearing of (pₜ − uₜ) + rₜ,   rₜ ~ N(0, (1.5°)²)
        x₀ ~ N((5, 1, −0.08, −0.09), diag(2, 2, 0.06, 0.06)²)

    The observer leaves the origin with velocity (0.10, −0.12), and after 15 steps turns to
    (0.05, 0.145). The range is unobservable until that turn.
    """
    check_dtype(dtype)
    num_steps = as_num_steps(num_steps)
    velocities = np.where(np.arange(num_steps)[:, None] < 15, [0.10, -0.12], [0.05, 0.145])
    model = _constant_velocity_model(
        prior_mean=(5, 1, -0.08, -0.09),
        prior_stds=(2, 2, 0.06, 0.06),
        intensity=1e-6,
        sensor=_bearings_only_sensor,
        sensor_std=np.radians(1.5),
        dtype=dtype,
        angles=(0,),
    )
    return model, jnp.asarray(np.cumsum(velocities, 0), dtype)


_CROSSING_REGION_SIDE = 300
_CROSSING_DETECTION_PROBABILITY = 0.9
_CROSSING_CLUTTER_RATE = 10
_CROSSING_MAX_CLUTTER = 36
_CROSSING_PROCESS_NOISE = 0.02 * _CONSTANT_VELOCITY_NOISE


def _crossing_sensor(state: Float[Array, "4"], _: None) -> Float[Array, "2"]:
    return state[:2]


def _crossing_states(rng: np.random.Generator, num_steps: int) -> Float[np.ndarray, "t 4 4"]:
    """Four trajectories, simulated forwards and backwards from their meeting at the middle step."""
    middle = num_steps // 2
    transition = np.eye(4) + np.eye(4, k=2)
    noises = rng.normal(size=(num_steps, 4, 4)) @ np.linalg.cholesky(_CROSSING_PROCESS_NOISE).T
    center = _CROSSING_REGION_SIDE / 2
    states = np.zeros_like(noises)
    states[middle] = [center, center, 0, 0] + 0.1**0.5 * rng.normal(size=(4, 4))
    for t in range(middle + 1, num_steps):
        states[t] = states[t - 1] @ transition.T + noises[t]
    for t in reversed(range(middle)):
        states[t] = np.linalg.solve(transition, (states[t + 1] - noises[t]).T).T
    # The first target dies at the meeting.
    states[middle:, 0] = np.nan
    return states


def _crossing_scans(
    rng: np.random.Generator, states: Float[np.ndarray, "t 4 4"]
) -> Float[np.ndarray, "t j 2"]:
    """The detections and the clutter of each step, sorted by x and padded with NaN."""
    num_steps = len(states)
    detections = states[..., :2] + rng.normal(size=(num_steps, 4, 2))
    detections[rng.random((num_steps, 4)) > _CROSSING_DETECTION_PROBABILITY] = np.nan
    clutter = _CROSSING_REGION_SIDE * rng.random((num_steps, _CROSSING_MAX_CLUTTER, 2))
    clutter_counts = rng.poisson(_CROSSING_CLUTTER_RATE, (num_steps, 1))
    clutter[np.arange(_CROSSING_MAX_CLUTTER) >= clutter_counts] = np.nan
    scans = np.concatenate([detections, clutter], 1)
    return np.take_along_axis(scans, np.argsort(scans[..., :1], 1), 1)


def crossing_targets(
    seed: int = 0, num_steps: int = 81, dtype: DTypeLike = float
) -> tuple[MultiTargetModel, Float[Array, "t 4 4"], Float[Array, "t j 2"]]:
    """Four targets that meet halfway, where one dies: the model, the true states and the scans.

    A target's state is (x, y, vx, vy): the position p and the velocity v. The process noise is
    white noise acceleration, with covariance 0.02 [[1/3, 1/2], [1/2, 1]] on each axis.

        (pₜ, vₜ) = (pₜ₋₁ + vₜ₋₁, vₜ₋₁) + qₜ
        yₜ = pₜ + rₜ,   rₜ ~ N(0, I),   detected with probability 0.9

    A scan also holds on average 10 false detections, uniform on a square of side 300. At the
    meeting, the true states are drawn from N((150, 150, 0, 0), 0.1 I). The model does not know of
    the meeting. It expects 3 targets at first and 0.005 births a step, both from
    N((100, 100, 0, 0), diag(150, 150, 1, 1)²), and its survival probability is 0.99.
    """
    check_dtype(dtype)
    rng = np.random.default_rng(checks.count(seed, "seed", least=0))
    states = _crossing_states(rng, checks.count(num_steps, "num_steps"))
    scans = _crossing_scans(rng, states)

    birth_density = gaussian(
        jnp.array([100, 100, 0, 0], dtype), jnp.diag(jnp.array([150, 150, 1, 1], dtype) ** 2)
    )
    dynamics = Additive(_constant_velocity_dynamics, jnp.asarray(_CROSSING_PROCESS_NOISE, dtype))
    observation = Cluttered(
        Additive(_crossing_sensor, jnp.eye(2, dtype=dtype)),
        _CROSSING_DETECTION_PROBABILITY,
        _CROSSING_CLUTTER_RATE / _CROSSING_REGION_SIDE**2,
        region=[(0, _CROSSING_REGION_SIDE)] * 2,
    )
    birth = Poisson(0.005, birth_density)
    survival_probability = 0.99
    initial_targets = Poisson(3.0, birth_density)
    model = MultiTargetModel(dynamics, observation, birth, survival_probability, initial_targets)
    return model, jnp.asarray(states, dtype), jnp.asarray(scans, dtype)
