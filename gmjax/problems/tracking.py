"""Experiment A of Tsampourakis and Elvira: a manoeuvring target, seen in range and bearing."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..densities.gaussian_mixture import gaussian
from ..models.forms import Additive
from ..models.state_space import StateSpaceModel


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
