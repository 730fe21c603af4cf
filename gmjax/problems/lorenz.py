"""The chaotic Lorenz-96 system, half observed through a square."""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._numerics import checks
from ..densities.gaussian_mixture import gaussian
from ..models.forms import Additive
from ..models.state_space import StateSpaceModel


def _rate(x: Float[Array, " d"]) -> Float[Array, " d"]:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def _advance(x: Float[Array, " d"], _: None = None) -> Float[Array, " d"]:
    first = _rate(x)
    second = _rate(x + 0.025 * first)
    third = _rate(x + 0.025 * second)
    return x + 0.05 / 6 * (first + 2 * second + 2 * third + _rate(x + 0.05 * third))


def _squares(x: Float[Array, " d"], _: None) -> Float[Array, " m"]:
    return x[::2] ** 2 / 10


def lorenz96(dimension: int = 20, dtype: DTypeLike = float) -> StateSpaceModel:
    """The model, which takes no inputs.

    The forcing is 8, and each step is one Runge-Kutta step of 0.05 plus noise of variance 0.01.
    Every other coordinate is observed as x² / 10, with noise of variance 0.25. The prior has unit
    variances around a point of the attractor.
    """
    dimension = checks.count(dimension, "dimension", least=4)
    start = jnp.full(dimension, 8, dtype).at[0].add(1)
    start = lax.scan(lambda x, _: (_advance(x), None), start, length=40)[0]
    identity = jnp.eye(dimension, dtype=dtype)
    return StateSpaceModel(
        gaussian(start, identity),
        Additive(_advance, 0.01 * identity),
        Additive(_squares, 0.25 * identity[::2, ::2]),
    )
