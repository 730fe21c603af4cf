"""Whether a traced function can jump, as one does that wraps an angle."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from .jaxprs import CHANGED, inner_jaxprs
from .linearity import LINEAR

_CONTINUOUS = LINEAR | {
    *("abs", "acos", "asin", "asinh", "atan", "cbrt", "clamp", "cos", "cosh", "div", "dot_general"),
    *("erf", "exp", "expm1", "integer_pow", "log", "log1p", "logistic", "max", "min", "mul", "pow"),
    *("rsqrt", "sin", "sinh", "sqrt", "square", "stop_gradient", "tan", "tanh"),
    *("cond", "custom_jvp_call", "jit", "scan"),
}


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _jumps(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(inner_jaxprs(equation))
        stays_real = inner or all(map(_is_real, equation.outvars))
        if any(map(_is_real, equation.invars)) and not (name in _CONTINUOUS and stays_real):
            yield name
        for each in inner:
            yield from _jumps(each)


def jumps(fn: Callable, like: jax.ShapeDtypeStruct) -> set[str]:
    """The operations in `fn` that are not known to be continuous."""
    traced = jax.make_jaxpr(fn)(like)
    try:
        return set(_jumps(traced.jaxpr))
    except CHANGED:
        return {"unknown"}
