"""Nonlinear time series: the growth model, and a stochastic volatility model that switches."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..densities.base import check_dtype
from ..densities.gaussian_mixture import gaussian
from ..models.functions import Additive, NonAdditive
from ..models.state_space import StateSpaceModel
from .arguments import as_num_steps, as_numbers


def _growth_dynamics(x: Float[Array, "1"], forcing: Float[Array, ""]) -> Float[Array, "1"]:
    return x / 2 + 25 * x / (1 + x**2) + forcing


def _growth_sensor(x: Float[Array, "1"], _: Array) -> Float[Array, "1"]:
    return x**2 / 20


def growth_model(
    num_steps: int = 100, dtype: DTypeLike = float
) -> tuple[StateSpaceModel, Float[Array, " t"]]:
    """The univariate nonstationary growth model, and its inputs uₜ = 8 cos(1.2 t).

        xₜ = xₜ₋₁ / 2 + 25 xₜ₋₁ / (1 + xₜ₋₁²) + uₜ + qₜ,   qₜ ~ N(0, 10)
        yₜ = xₜ² / 20 + rₜ,                                rₜ ~ N(0, 1)
        x₀ ~ N(0, 5)

    The measurement hides the sign, so the posterior has two modes.
    """
    check_dtype(dtype)
    num_steps = as_num_steps(num_steps)
    one = jnp.eye(1, dtype=dtype)
    model = StateSpaceModel(
        gaussian(jnp.zeros(1, dtype), 5 * one),
        Additive(_growth_dynamics, 10 * one),
        Additive(_growth_sensor, one),
    )
    return model, jnp.asarray(8 * np.cos(1.2 * np.arange(1, num_steps + 1)), dtype)


def _volatility_dynamics(x: Float[Array, "4"], _: Array) -> Float[Array, "4"]:
    return 0.8 * x


def _volatility_sensor(x: Float[Array, "4"], r: Float[Array, "4"], u: Array) -> Float[Array, "4"]:
    return u * 0.5 * jnp.exp(x / 4) * r + (1 - u) * (x + r)


def switching_volatility(
    noise_mean: float = 1e-4, num_steps: int = 200, dtype: DTypeLike = float
) -> tuple[StateSpaceModel, Float[Array, " t"]]:
    """A sensor that alternates between linear and stochastic volatility, and the model's inputs.

    The state has four dimensions. The input uₜ switches between 0 (linear) and 1 (volatile) every
    20 steps. Entry by entry,

        xₜ = 0.8 xₜ₋₁ + qₜ,                                qₜ ~ N(0, 10 I)
        yₜ = uₜ 0.5 exp(xₜ / 4) rₜ + (1 − uₜ) (xₜ + rₜ),   rₜ ~ N(noise_mean, 0.1 I)
        x₀ ~ N(0, I)

    While the sensor is volatile, the state shows only in the size of the noise. This is Experiment
    B of Tsampourakis and Elvira, "A Gaussian Sum Filter for Unifying Gaussian and Particle
    Filters", which gives no prior or length.

    Args:
        noise_mean: The mean of each entry of the measurement noise. The paper's is not 0 only
            because its equation 47 would be 0/0.
        num_steps: The number of steps, T.
        dtype: By default, JAX's float.
    """
    check_dtype(dtype)
    num_steps = as_num_steps(num_steps)
    means = jnp.full(4, as_numbers(noise_mean, "noise_mean", 4, dtype), dtype)
    identity = jnp.eye(4, dtype=dtype)
    model = StateSpaceModel(
        gaussian(jnp.zeros(4, dtype), identity),
        Additive(_volatility_dynamics, 10 * identity),
        NonAdditive(_volatility_sensor, gaussian(means, 0.1 * identity)),
    )
    return model, jnp.asarray(np.arange(num_steps) // 20 % 2, dtype)
