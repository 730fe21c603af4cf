"""Sine, cosine and arctan2 in float32, as polynomials that vectorise on a CPU.

XLA's CPU backend calls the C library for these, one number at a time, and once more for each row
of a `jnp.stack` that uses them. In a tracking model that is most of a filter's time.
`with_polynomials` substitutes the polynomials into a user's function.

The coefficients are minimax fits. The results are within three units in the last place: for sine
and cosine, up to 2.5e7 radians, where neighbouring float32 numbers are 2 radians apart. In float64
the library is still called, but only once for each number.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float32

from .fusion import compute_once, on_cpu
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
"""π/2 as a sum. All parts but the last have 12 bits, so products with 12-bit integers are exact."""


def _polynomial(s: Array, coefficients: tuple[float, ...]) -> Array:
    """c₀ s + c₁ s² + …, by Horner's rule."""
    value = coefficients[-1] * s
    for coefficient in reversed(coefficients[:-1]):
        value = (value + coefficient) * s
    return value


@jax.custom_jvp
def sine_and_cosine(x: Float32[Array, "*b"]) -> tuple[Float32[Array, "*b"], Float32[Array, "*b"]]:
    """sin x and cos x: by polynomials in float32 on a CPU, and otherwise by the library."""
    if x.dtype != jnp.float32:
        return compute_once(lax.sin(x)), compute_once(lax.cos(x))
    return on_cpu(_sine_and_cosine, lambda x: (lax.sin(x), lax.cos(x)), x)


@sine_and_cosine.defjvp
def _sine_and_cosine_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (x,) = primals
    (dx,) = tangents
    sine, cosine = sine_and_cosine(x)
    return (sine, cosine), (dx * cosine, -dx * sine)


def _sine_and_cosine(x: Float32[Array, "*b"]) -> tuple[Float32[Array, "*b"], Float32[Array, "*b"]]:
    """sin x and cos x, by Cody-Waite range reduction and polynomials.

        x = n π/2 + r,   with n an integer and r within about π/4 of 0
        sin r ≈ r + r p(r²),   cos r ≈ 1 + q(r²)

    The quadrant n mod 4 then decides the signs, and whether the two are exchanged.
    """
    # n = high + low, of 12 bits each. The products with the parts of π/2 go largest first.
    p0, p1, p2, p3, p4, p5 = _HALF_PI
    high = 4096 * lax.floor(x * (2 / math.pi / 4096) + 0.5)
    r = x - high * p0
    low = lax.floor(r * (2 / math.pi) + (high * (2 / math.pi * p0 - 1) + 0.5))
    r = r - low * p0 - high * p1 - (low * p1 + high * p2) - (low * p2 + high * p3)
    r = r - (low * p3 + high * p4) - (low * (p4 + p5) + high * p5)
    r = jnp.clip(r, -1, 1)
    sin_r = r + r * _polynomial(r * r, _SINE)
    cos_r = 1 + _polynomial(r * r, _COSINE)
    # Adding 1.5 · 2²³ puts the integer in the last bits of the float. `high` is a multiple of 4.
    quadrant = lax.bitcast_convert_type(low + 1.5 * 2**23, jnp.int32)
    is_odd = (quadrant & 1) == 1
    sine = lax.select(is_odd, cos_r, sin_r)
    cosine = lax.select(is_odd, -sin_r, cos_r)
    is_opposite = (quadrant & 2) == 2
    return lax.select(is_opposite, -sine, sine), lax.select(is_opposite, -cosine, cosine)


@jax.custom_jvp
def arctan2(y: Float32[Array, "*b"], x: Float32[Array, "*b"]) -> Float32[Array, "*b"]:
    """The angle of (x, y): by a polynomial in float32 on a CPU, and otherwise by the library."""
    if x.dtype != jnp.float32:
        return compute_once(lax.atan2(y, x))
    return on_cpu(_arctan2, lax.atan2, y, x)


@arctan2.defjvp
def _arctan2_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    y, x = primals
    dy, dx = tangents
    squared_radius = x * x + y * y
    return arctan2(y, x), dy * (x / squared_radius) - dx * (y / squared_radius)


def _arctan2(y: Float32[Array, "*b"], x: Float32[Array, "*b"]) -> Float32[Array, "*b"]:
    """The angle of (x, y), by reduction to the first octant and a polynomial.

        t = min(|x|, |y|) / max(|x|, |y|),   arctan t ≈ t + t p(t²)

    That angle is then reflected into the octant of (x, y).
    """
    abs_y = jnp.abs(y)
    abs_x = jnp.abs(x)
    is_steep = abs_y > abs_x
    t = lax.select(is_steep, abs_x, abs_y) / lax.select(is_steep, abs_y, abs_x)
    # Equal magnitudes are a case of their own, since 0 / 0 and ∞ / ∞ have angles too.
    t = lax.select(abs_y == abs_x, (abs_x > 0).astype(x.dtype), t)
    angle = t + t * _polynomial(t * t, _ARCTANGENT)
    angle = lax.select(is_steep, math.pi / 2 - angle, angle)
    angle = lax.select(jnp.signbit(x), math.pi - angle, angle)
    return lax.select(jnp.signbit(y), -angle, angle)


_REPLACEMENTS: dict[str, Callable[..., Array]] = {
    "sin": lambda x: sine_and_cosine(x)[0],
    "cos": lambda x: sine_and_cosine(x)[1],
    "atan2": lambda y, x: arctan2(*jnp.broadcast_arrays(y, x)),
}


def with_polynomials(fn: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """`fn`, with this module's sine, cosine and arctan2, for arguments of the type of `like`.

    Only those that depend on the argument are replaced, and none inside a nested `jit` or loop,
    or with an `accuracy` of its own.
    """
    traced = jax.make_jaxpr(fn)(like)

    def call(x: Array) -> Array:
        try:
            replaced = _replaceable_equations(traced.jaxpr)

            def apply(equation: JaxprEqn, operands: list) -> list:
                if id(equation) in replaced:
                    return [_REPLACEMENTS[equation.primitive.name](*operands)]
                return as_traced(equation, operands)

            return replay(Program.of(traced), traced.consts, [x], apply)[0] if replaced else fn(x)
        except JAXPR_ERRORS:
            return fn(x)

    return call


def _replaceable_equations(jaxpr: Any) -> set[int]:
    """The `id` of each trigonometric equation that depends on the jaxpr's arguments."""
    dependent = set(map(id, jaxpr.invars))
    replaceable = set()
    for equation in jaxpr.eqns:
        if dependent.intersection(map(id, equation.invars)):
            dependent.update(map(id, equation.outvars))
            is_trigonometric = equation.primitive.name in _REPLACEMENTS
            if not is_trigonometric or equation.params.get("accuracy") is not None:
                continue
            if equation.outvars[0].aval.dtype in (jnp.float32, jnp.float64):
                replaceable.add(id(equation))
    return replaceable
