"""An aircraft that flies straight and turns, seen by a radar."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..densities.gaussian_mixture import gaussian
from ..models.clutter import Cluttered
from ..models.forms import Additive
from ..models.switching import SwitchingModel
from .tracking import _range_and_bearing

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
