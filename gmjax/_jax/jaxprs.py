"""Reading a traced function, and replaying it with some operations done another way.

This leans on the layout of jaxprs, which a later JAX may change. Each use must then fall back.

Derivatives of a user's function, in whichever mode it has them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

JaxprEqn = Any

JAXPR_ERRORS = (AttributeError, KeyError, NotImplementedError, TypeError, ValueError)
"""What reading or replaying a jaxpr raises, if its layout is not the one expected."""


class Program(NamedTuple):
    """A traced function without its constants, which may be tracers that must not be kept."""

    constvars: Sequence[Any]
    invars: Sequence[Any]
    eqns: Sequence[JaxprEqn]
    outvars: Sequence[Any]

    @staticmethod
    def of(traced: Any) -> "Program":
        return Program(*(getattr(traced.jaxpr, name) for name in Program._fields))


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Any]:
    for option in equation.params.values():
        for part in option if isinstance(option, tuple) else (option,):
            if hasattr(part, "eqns"):
                yield part


def replay(
    jaxpr: Program,
    constants: Sequence[Any],
    arguments: Sequence[Any],
    apply: Callable[[JaxprEqn, list], Sequence[Any]],
) -> list:
    """The program's outputs, where `apply` gives each equation's."""
    values = dict(zip(jaxpr.constvars, constants, strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list:
        return [atom.val if hasattr(atom, "val") else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def as_traced(equation: JaxprEqn, operands: Sequence[Any]) -> list:
    """Do an equation's own operation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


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
