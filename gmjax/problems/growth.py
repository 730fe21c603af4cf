"""The univariate nonstationary growth model."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..densities.gaussian_mixture import gaussian
from ..models.forms import Additive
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
