"""The chaotic systems of Lorenz, which are the standard tests of ensemble filters.

Lorenz-63 is from Lorenz, "Deterministic Nonperiodic Flow", and Lorenz-96 from Lorenz,
"Predictability: A Problem Partly Solved".
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._jax import checks
from ..densities.base import check_dtype
from ..densities.gaussian_mixture import gaussian
from ..models.functions import Additive
from ..models.state_space import StateSpaceModel


def _runge_kutta_step(
    derivative: Callable[[Array], Array], x: Float[Array, " d"], h: float
) -> Float[Array, " d"]:
    """One step of length h of the classical fourth-order Runge-Kutta method (RK4)."""
    k1 = derivative(x)
    k2 = derivative(x + h / 2 * k1)
    k3 = derivative(x + h / 2 * k2)
    k4 = derivative(x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _integrate(
    derivative: Callable[[Array], Array], x: Float[Array, " d"], h: float, num_steps: int
) -> Float[Array, " d"]:
    """The state after `num_steps` RK4 steps of length h."""
    end, _ = lax.scan(lambda x, _: (_runge_kutta_step(derivative, x, h), None), x, length=num_steps)
    return end


def _full_state_sensor(x: Float[Array, " d"], _: None) -> Float[Array, " d"]:
    return x


# Lorenz-63


def _lorenz63_derivative(state: Float[Array, "3"]) -> Float[Array, "3"]:
    x, y, z = state
    return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def _lorenz63_dynamics(x: Float[Array, "3"], _: None) -> Float[Array, "3"]:
    return _integrate(_lorenz63_derivative, x, h=0.025, num_steps=20)


def _lorenz63_sensor(x: Float[Array, "3"], _: None) -> Float[Array, ""]:
    return jnp.sqrt((x[0] - 72**0.5) ** 2 + (x[1] - 72**0.5) ** 2 + (x[2] - 27) ** 2)


def lorenz63(dtype: DTypeLike = float) -> StateSpaceModel:
    """The Lorenz-63 system, measured by its range to one wing's centre. It takes no inputs.

    The function f integrates the system over 0.5 time units, in 20 Runge-Kutta steps:

        dx/dt = (10 (x₂ − x₁),  x₁ (28 − x₃) − x₂,  x₁ x₂ − 8 x₃ / 3)

        xₜ = f(xₜ₋₁) + qₜ,                 qₜ ~ N(0, 0.01 I)
        yₜ = |xₜ − (√72, √72, 27)| + rₜ,   rₜ ~ N(0, 1)
        x₀ ~ N((1.5, −1.5, 25), 2 I)

    Each step stretches the density along a curved ridge.
    """
    check_dtype(dtype)
    identity = jnp.eye(3, dtype=dtype)
    return StateSpaceModel(
        gaussian(jnp.array([1.5, -1.5, 25], dtype), 2 * identity),
        Additive(_lorenz63_dynamics, 0.01 * identity),
        Additive(_lorenz63_sensor, identity[:1, :1]),
    )


def _observed_lorenz63_dynamics(x: Float[Array, "3"], _: None) -> Float[Array, "3"]:
    return _integrate(_lorenz63_derivative, x, h=0.01, num_steps=25)


def observed_lorenz63(dtype: DTypeLike = float) -> StateSpaceModel:
    """The fully observed Lorenz-63 system, the usual small test of ensemble filters.

    It takes no inputs. The function f integrates the system of `lorenz63` over 0.25 time units, in
    25 Runge-Kutta steps, and there is no process noise:

        xₜ = f(xₜ₋₁)
        yₜ = xₜ + rₜ,   rₜ ~ N(0, 2 I)
        x₀ ~ N((1.509, −1.531, 25.46), 2 I)
    """
    check_dtype(dtype)
    return StateSpaceModel(
        gaussian(jnp.array([1.509, -1.531, 25.46], dtype), 2.0),
        Additive(_observed_lorenz63_dynamics, 0.0),
        Additive(_full_state_sensor, 2.0),
    )


# Lorenz-96

_LORENZ96_TIME_STEP = 0.05


def _lorenz96_derivative(x: Float[Array, " d"]) -> Float[Array, " d"]:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def _lorenz96_dynamics(x: Float[Array, " d"], _: None = None) -> Float[Array, " d"]:
    return _runge_kutta_step(_lorenz96_derivative, x, _LORENZ96_TIME_STEP)


def _lorenz96_sensor(x: Float[Array, " d"], _: None) -> Float[Array, " m"]:
    return x[::2] ** 2 / 10


def lorenz96(dimension: int = 20, dtype: DTypeLike = float) -> StateSpaceModel:
    """The Lorenz-96 system, measured by the squares of every other coordinate. It takes no inputs.

    The function f is one Runge-Kutta step of 0.05 time units. With cyclic indices and forcing 8,

        dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + 8

        xₜ = f(xₜ₋₁) + qₜ,          qₜ ~ N(0, 0.01 I)
        yₜ = xₜ[::2]² / 10 + rₜ,    rₜ ~ N(0, 0.25 I)

    The prior has covariance I around a point of the attractor.
    """
    check_dtype(dtype)
    equilibrium = jnp.full(checks.count(dimension, "dimension", 4), 8, dtype)
    perturbed = equilibrium.at[0].add(1)
    prior_mean = _integrate(_lorenz96_derivative, perturbed, _LORENZ96_TIME_STEP, num_steps=40)
    identity = jnp.eye(dimension, dtype=dtype)
    return StateSpaceModel(
        gaussian(prior_mean, identity),
        Additive(_lorenz96_dynamics, 0.01 * identity),
        Additive(_lorenz96_sensor, 0.25 * identity[::2, ::2]),
    )


def observed_lorenz96(dimension: int = 40, dtype: DTypeLike = float) -> StateSpaceModel:
    """The fully observed Lorenz-96 system, the usual test of ensemble filters, in any dimension.

    It takes no inputs. The function f is that of `lorenz96`, and there is no process noise:

        xₜ = f(xₜ₋₁)
        yₜ = xₜ + rₜ,   rₜ ~ N(0, I)

    The prior has covariance I around a point of the attractor.
    """
    check_dtype(dtype)
    indices = jnp.arange(checks.count(dimension, "dimension", 4), dtype=dtype)
    perturbed = 8 + jnp.sin(indices**1.5)
    prior_mean = _integrate(_lorenz96_derivative, perturbed, _LORENZ96_TIME_STEP, num_steps=200)
    return StateSpaceModel(
        gaussian(prior_mean, 1.0),
        Additive(_lorenz96_dynamics, 0.0),
        Additive(_full_state_sensor, 1.0),
    )
