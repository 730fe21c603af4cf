"""Sine, cosine and arctan2 in float32, as polynomials.

XLA's CPU backend calls the C library for these, one number at a time, and once more for each row
of a `jnp.stack` that uses them. In a tracking model that is most of a filter's time. These
vectorise, and are within three units in the last place; sine and cosine up to 2.5e7 radians, where
neighbouring float32 numbers are 2 radians apart. The coefficients are minimax fits.
In float64 the library is still called, but only once for each number.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float32

from .fusion import on_cpu
from .jaxprs import JAXPR_ERRORS, JaxprEqn, Program, as_traced, replay

_SINE = (-0.166666536, 0.00833209031, -0.000195052395)
_COSINE = (-0.499999997, 0.0416666183, -0.00138866022, 2.4375144e-05)
_ARCTANGENT = (
    *(-0.33333167, 0.199941372, -0.142142089, 0.106789394),
    *(-0.0758057612, 0.0435535151, -0.0165811688, 0.00297458655),
)
_HALF_PI = (
    3217 / 2**11,
    -37 / 2**23,
    -1502 / 2**35,
    361 / 2**47,
    -989 / 2**59,
    5.170182981794105e-19,
)
"""Parts of 12 bits, whose products with a count of 12 bits are exact."""


def _series(square: Array, coefficients: tuple[float, ...]) -> Array:
    """c₀ s + c₁ s² + …"""
    total = coefficients[-1] * square
    for coefficient in coefficients[-2::-1]:
        total = (total + coefficient) * square
    return total


def _sine_and_cosine(x: Float32[Array, "*b"]) -> tuple[Float32[Array, "*b"], Float32[Array, "*b"]]:
    # The quarter turns are counted in two parts, and the products are taken off largest first.
    p0, p1, p2, p3, p4, p5 = _HALF_PI
    many = 4096 * lax.floor(x * (2 / math.pi / 4096) + 0.5)
    x = x - many * p0
    quarters = lax.floor(x * (2 / math.pi) + (many * (2 / math.pi * p0 - 1) + 0.5))
    x = x - quarters * p0 - many * p1 - (quarters * p1 + many * p2) - (quarters * p2 + many * p3)
    x = x - (quarters * p3 + many * p4) - (quarters * (p4 + p5) + many * p5)
    x = jnp.clip(x, -1, 1)
    sine, cosine = x + x * _series(x * x, _SINE), 1 + _series(x * x, _COSINE)
    quadrant = lax.bitcast_convert_type(quarters + 1.5 * 2**23, jnp.int32)
    is_odd = (quadrant & 1) == 1
    sine, cosine = lax.select(is_odd, cosine, sine), lax.select(is_odd, -sine, cosine)
    is_opposite = (quadrant & 2) == 2
    return lax.select(is_opposite, -sine, sine), lax.select(is_opposite, -cosine, cosine)


@jax.custom_jvp
def sine_and_cosine(x: Float32[Array, "*b"]) -> tuple[Float32[Array, "*b"], Float32[Array, "*b"]]:
    if x.dtype != jnp.float32:
        return lax.sin(x), lax.cos(x)
    return on_cpu(_sine_and_cosine, lambda x: (lax.sin(x), lax.cos(x)), x)


@sine_and_cosine.defjvp
def _sine_and_cosine_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    sine, cosine = sine_and_cosine(*primals)
    return (sine, cosine), (tangents[0] * cosine, -tangents[0] * sine)


def _arctan2(y: Float32[Array, "*b"], x: Float32[Array, "*b"]) -> Float32[Array, "*b"]:
    rise, run = jnp.abs(y), jnp.abs(x)
    is_steep = rise > run
    # Equal sides are set apart, since 0 / 0 and ∞ / ∞ have angles too.
    ratio = lax.select(is_steep, run, rise) / lax.select(is_steep, rise, run)
    ratio = lax.select(rise == run, (run > 0).astype(x.dtype), ratio)
    angle = ratio + ratio * _series(ratio * ratio, _ARCTANGENT)
    angle = lax.select(is_steep, math.pi / 2 - angle, angle)
    angle = lax.select(jnp.signbit(x), math.pi - angle, angle)
    return lax.select(jnp.signbit(y), -angle, angle)


@jax.custom_jvp
def arctan2(y: Float32[Array, "*b"], x: Float32[Array, "*b"]) -> Float32[Array, "*b"]:
    if x.dtype != jnp.float32:
        return lax.atan2(y, x)
    return on_cpu(_arctan2, lax.atan2, y, x)


@arctan2.defjvp
def _arctan2_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (y, x), (dy, dx) = primals, tangents
    square = x * x + y * y
    return arctan2(y, x), dy * (x / square) - dx * (y / square)


_POLYNOMIALS: dict[str, Callable[..., Array]] = {
    "sin": lambda x: sine_and_cosine(x)[0],
    "cos": lambda x: sine_and_cosine(x)[1],
    "atan2": lambda y, x: arctan2(*jnp.broadcast_arrays(y, x)),
}


def with_polynomials(fn: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """`fn`, for arguments like this one, with its trigonometry in float32 done by polynomials.

    Only angles that depend on the argument are touched, and none inside a nested `jit` or loop.
    """
    traced = jax.make_jaxpr(fn)(like)

    def call(x: Array) -> Array:
        try:
            replaced = _replaceable(traced.jaxpr)

            def apply(equation: JaxprEqn, operands: list) -> list:
                if id(equation) in replaced:
                    return [_POLYNOMIALS[equation.primitive.name](*operands)]
                return as_traced(equation, operands)

            return replay(Program.of(traced), traced.consts, [x], apply)[0] if replaced else fn(x)
        except JAXPR_ERRORS:
            return fn(x)

    return call


def _replaceable(jaxpr: Any) -> set[int]:
    dependent, replaced = set(map(id, jaxpr.invars)), set()
    for equation in jaxpr.eqns:
        if dependent.intersection(map(id, equation.invars)):
            dependent.update(map(id, equation.outvars))
            is_known = equation.primitive.name in _POLYNOMIALS
            if is_known and equation.outvars[0].aval.dtype in (jnp.float32, jnp.float64):
                replaced.add(id(equation))
    return replaced
