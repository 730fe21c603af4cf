"""A wheeled robot that locates itself from odometry and one radio range at a time."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ..densities.gaussian_mixture import gaussian
from ..models.forms import Additive
from ..models.state_space import StateSpaceModel


def _drive(pose: Float[Array, "3"], u: dict[str, Array]) -> Float[Array, "3"]:
    course = pose[2] + u["turn"] / 2
    return pose + jnp.stack(
        [u["distance"] * jnp.cos(course), u["distance"] * jnp.sin(course), u["turn"]]
    )


class _Range(eqx.Module):
    scale: Float[Array, ""]
    bias: Float[Array, ""]

    def __call__(self, pose: Float[Array, "3"], u: dict[str, Array]) -> Float[Array, ""]:
        east, north = pose[0] - u["anchor"][0], pose[1] - u["anchor"][1]
        return self.scale * jnp.sqrt(east**2 + north**2) + self.bias


def range_localization(
    prior_mean: Sequence[float],
    prior_std: Sequence[float],
    process_std: Sequence[float],
    range_std: ArrayLike,
    scale: ArrayLike = 1.0,
    bias: ArrayLike = 0.0,
    dtype: DTypeLike = float,
) -> StateSpaceModel:
    """The model for a state (x, y, heading), with independent noise on each coordinate.

    Its inputs are a dict: "distance" and "turn" since the last step, each of shape (T,), and the
    "anchor" that was ranged, of shape (T, 2). The robot moves along heading + turn / 2, and
    observes scale · |position − anchor| + bias. `scale` and `bias` are leaves of `observation.fn`.
    """

    def covariance(std: ArrayLike | Sequence[float]) -> Array:
        return jnp.diag(jnp.atleast_1d(jnp.asarray(std, dtype)) ** 2)

    return StateSpaceModel(
        gaussian(jnp.asarray(prior_mean, dtype), covariance(prior_std)),
        Additive(_drive, covariance(process_std), angles=(2,)),
        Additive(
            _Range(jnp.asarray(scale, dtype), jnp.asarray(bias, dtype)), covariance(range_std)
        ),
    )
