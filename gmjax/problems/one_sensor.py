"""A target at nearly constant velocity, seen by one range or one bearing at a time."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..densities.gaussian_mixture import gaussian
from ..models.forms import Additive
from ..models.state_space import StateSpaceModel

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
