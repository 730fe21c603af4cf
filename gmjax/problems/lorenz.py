"""The chaotic systems of Lorenz, seen through nonlinear sensors."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._jax import checks
from ..densities.gaussian_mixture import gaussian
from ..models.functions import Additive
from ..models.state_space import StateSpaceModel


def _rate(x: Float[Array, " d"]) -> Float[Array, " d"]:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def _runge_kutta(
    rate: Callable[[Array], Array], x: Float[Array, " d"], step: float
) -> Float[Array, " d"]:
    first = rate(x)
    second = rate(x + step / 2 * first)
    third = rate(x + step / 2 * second)
    return x + step / 6 * (first + 2 * second + 2 * third + rate(x + step * third))


def _advance(x: Float[Array, " d"], _: None = None) -> Float[Array, " d"]:
    return _runge_kutta(_rate, x, 0.05)


def _squares(x: Float[Array, " d"], _: None) -> Float[Array, " m"]:
    return x[::2] ** 2 / 10


def _spun_up(start: Float[Array, " d"], steps: int) -> Float[Array, " d"]:
    return lax.scan(lambda x, _: (_advance(x), None), start, length=steps)[0]


def _itself(x: Float[Array, " d"], _: None) -> Float[Array, " d"]:
    return x


def observed_lorenz96(dimension: int = 40, dtype: DTypeLike = float) -> StateSpaceModel:
    """The usual test of ensemble filters, in any dimension. It takes no inputs.

    The dynamics are those of `lorenz96` without noise. Every coordinate is observed in each step,
    with variance 1. The prior has unit variances around a point of the attractor.
    """
    places = jnp.arange(checks.count(dimension, "dimension", 4), dtype=dtype)
    start = _spun_up(8 + jnp.sin(places**1.5), 200)
    return StateSpaceModel(gaussian(start, 1.0), Additive(_advance, 0.0), Additive(_itself, 1.0))


def lorenz96(dimension: int = 20, dtype: DTypeLike = float) -> StateSpaceModel:
    """The model, which takes no inputs.

    The forcing is 8, and each step is one Runge-Kutta step of 0.05 plus noise of variance 0.01.
    Every other coordinate is observed as x² / 10, with noise of variance 0.25. The prior has unit
    variances around a point of the attractor.
    """
    start = _spun_up(jnp.full(checks.count(dimension, "dimension", 4), 8, dtype).at[0].add(1), 40)
    identity = jnp.eye(dimension, dtype=dtype)
    return StateSpaceModel(
        gaussian(start, identity),
        Additive(_advance, 0.01 * identity),
        Additive(_squares, 0.25 * identity[::2, ::2]),
    )


def _convection(state: Float[Array, "3"]) -> Float[Array, "3"]:
    x, y, z = state
    return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def _convect(x: Float[Array, "3"], _: None) -> Float[Array, "3"]:
    return lax.scan(lambda x, _: (_runge_kutta(_convection, x, 0.025), None), x, length=20)[0]


def _range_to_wing(x: Float[Array, "3"], _: None) -> Float[Array, ""]:
    return jnp.sqrt((x[0] - 72**0.5) ** 2 + (x[1] - 72**0.5) ** 2 + (x[2] - 27) ** 2)


def lorenz63(dtype: DTypeLike = float) -> StateSpaceModel:
    """The model, which takes no inputs. Each step stretches the density along a curved ridge.

    The parameters are (10, 28, 8/3), and a step is 0.5 in 20 Runge-Kutta steps, plus noise of
    variance 0.01. The range to one wing's centre, (√72, √72, 27), is observed with variance 1.
    The prior is at (1.5, −1.5, 25), with variance 2.
    """
    identity = jnp.eye(3, dtype=dtype)
    return StateSpaceModel(
        gaussian(jnp.array([1.5, -1.5, 25], dtype), 2 * identity),
        Additive(_convect, 0.01 * identity),
        Additive(_range_to_wing, identity[:1, :1]),
    )


def _convect_briefly(x: Float[Array, "3"], _: None) -> Float[Array, "3"]:
    return lax.scan(lambda x, _: (_runge_kutta(_convection, x, 0.01), None), x, length=25)[0]


def observed_lorenz63(dtype: DTypeLike = float) -> StateSpaceModel:
    """The usual small test of ensemble filters. It takes no inputs.

    A step is 0.25 in 25 Runge-Kutta steps, without noise. Every coordinate is observed with
    variance 2. The prior is at (1.509, −1.531, 25.46), with variance 2.
    """
    prior = gaussian(jnp.array([1.509, -1.531, 25.46], dtype), 2.0)
    return StateSpaceModel(prior, Additive(_convect_briefly, 0.0), Additive(_itself, 2.0))
