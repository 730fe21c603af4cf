"""Derivatives of a user's function, in whichever mode it has them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._xla.jaxprs import inner_jaxprs


def is_reverse_only(jaxpr: Any) -> bool:
    """JAX traces the forward derivative of a `custom_vjp` as this stub, and fails only later."""
    return any(
        equation.primitive.name == "custom_lin" or any(map(is_reverse_only, inner_jaxprs(equation)))
        for equation in jaxpr.eqns
    )


def linearize(
    fn: Callable[[Array], Array], points: Float[Array, "n *b"]
) -> tuple[Array, Callable[[Array], Array]]:
    """`jax.linearize`, for a function that acts on each point alone and keeps the batch axes last.

    A function with only a reverse derivative, such as an ODE solver, gets its Jacobian by rows.
    """
    try:
        if not is_reverse_only(jax.make_jaxpr(lambda x: jax.jvp(fn, (x,), (x,)))(points).jaxpr):
            return jax.linearize(fn, points)
    except (NotImplementedError, TypeError, ValueError):
        jax.eval_shape(fn, points)  # an error of the function itself is passed on as it is
    try:
        value, pull = jax.vjp(fn, points)
        batch = points.shape[1:]
        size = math.prod(value.shape[: value.ndim - len(batch)])
        rows = jnp.eye(size, dtype=value.dtype).reshape(size, size, *[1] * len(batch))
        rows = jnp.broadcast_to(rows, (size, size, *batch)).reshape(size, *value.shape)
        (jacobian,) = jax.vmap(pull)(rows)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise TypeError(
            "This filter linearises the model, but JAX cannot differentiate its `fn`. Use a rule "
            "that needs no derivative: gm.UKF(), gm.RecursiveAGSF(), or rule=gm.Unscented() with "
            "the default rho. Particle and progressive filters need none of an Additive sensor."
        ) from error
    return value, lambda move: jnp.sum(jacobian * move[None], 1).reshape(value.shape)
