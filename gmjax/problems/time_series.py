"""The univariate nonstationary growth model.

Experiment B of Tsampourakis and Elvira: a sensor that is by turns linear and volatile.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..densities.gaussian_mixture import gaussian
from ..models.functions import Additive, NonAdditive
from ..models.state_space import StateSpaceModel


def _grow(x: Float[Array, "1"], drive: Float[Array, ""]) -> Float[Array, "1"]:
    return x / 2 + 25 * x / (1 + x**2) + drive


def _square(x: Float[Array, "1"], _: Array) -> Float[Array, "1"]:
    return x**2 / 20


def growth_model(
    num_steps: int = 100, dtype: DTypeLike = float
) -> tuple[StateSpaceModel, Float[Array, " t"]]:
    """The model and its inputs. The observation hides the sign, so the posterior has two modes.

    xₜ = x / 2 + 25 x / (1 + x²) + 8 cos(1.2 t) + N(0, 10) and yₜ = xₜ² / 20 + N(0, 1). The prior
    is N(0, 5).
    """
    one = jnp.eye(1, dtype=dtype)
    model = StateSpaceModel(
        gaussian(jnp.zeros(1, dtype), 5 * one), Additive(_grow, 10 * one), Additive(_square, one)
    )
    return model, jnp.asarray(8 * np.cos(1.2 * np.arange(1, num_steps + 1)), dtype)


def _decay(x: Float[Array, "4"], _: Array) -> Float[Array, "4"]:
    return 0.8 * x


def _sense(x: Float[Array, "4"], v: Float[Array, "4"], volatile: Array) -> Float[Array, "4"]:
    return volatile * 0.5 * jnp.exp(x / 4) * v + (1 - volatile) * (x + v)


def switching_volatility(
    noise_mean: float = 1e-4, num_steps: int = 200, dtype: DTypeLike = float
) -> tuple[StateSpaceModel, Float[Array, " t"]]:
    """The model and its inputs, which switch between 0 (linear) and 1 (volatile) every 20 steps.

    While it is volatile, the four-dimensional state shows only in the size of the noise. The paper
    gives no prior or length; the prior here is N(0, I).

    Args:
        noise_mean: The mean of each entry of the observation noise. The paper's is not 0 only
            because its equation 47 would be 0/0.
        num_steps: T.
        dtype: By default, JAX's float.
    """
    identity = jnp.eye(4, dtype=dtype)
    model = StateSpaceModel(
        gaussian(jnp.zeros(4, dtype), identity),
        Additive(_decay, 10 * identity),
        NonAdditive(_sense, gaussian(jnp.full(4, noise_mean, dtype), 0.1 * identity)),
    )
    return model, jnp.asarray(np.arange(num_steps) // 20 % 2, dtype)
