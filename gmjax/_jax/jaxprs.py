"""Reading and replaying jaxprs, the programs that JAX traces from functions.

A replay can evaluate some equations in another way. Reading a jaxpr also tells in which mode a
user's function can be differentiated. All this relies on the layout of jaxprs, which a later JAX
may change, so a replay that is only there for speed must catch `JAXPR_ERRORS` and use plain JAX.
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
    """A jaxpr without the values of its constants, which may be tracers that must not be kept."""

    constvars: Sequence[Any]
    invars: Sequence[Any]
    eqns: Sequence[JaxprEqn]
    outvars: Sequence[Any]

    @staticmethod
    def of(traced: Any) -> "Program":
        """The program of an open jaxpr, or of a closed one as `jax.make_jaxpr` returns it."""
        jaxpr = getattr(traced, "jaxpr", traced)
        return Program(jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars)


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Any]:
    """The jaxprs among an equation's parameters, such as a loop's body or a `cond`'s branches."""
    for parameter in equation.params.values():
        candidates = parameter if isinstance(parameter, tuple) else (parameter,)
        for candidate in candidates:
            if hasattr(candidate, "eqns"):
                yield candidate


def all_equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, and of every jaxpr inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


def replay(
    jaxpr: Program,
    constants: Sequence[Any],
    arguments: Sequence[Any],
    apply: Callable[[JaxprEqn, list], Sequence[Any]],
) -> list:
    """The outputs of a program in which `apply(equation, operands)` evaluates each equation."""
    values = dict(zip(jaxpr.constvars, constants, strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list:
        # A literal carries its own value.
        return [atom.val if hasattr(atom, "val") else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results = apply(equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def as_traced(equation: JaxprEqn, operands: Sequence[Any]) -> list:
    """The results of an equation's own primitive, applied to these operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def is_reverse_only(jaxpr: Any) -> bool:
    """Whether the jaxpr of a forward-mode derivative goes through a `custom_vjp`, and cannot run.

    JAX traces that derivative as the placeholder `custom_lin`, and fails only when it is evaluated.
    """
    return any(equation.primitive.name == "custom_lin" for equation in all_equations(jaxpr))


def linearize(
    fn: Callable[[Array], Array], points: Float[Array, "n *b"]
) -> tuple[Array, Callable[[Array], Array]]:
    """fn(x), and the Jacobian-vector product v ↦ J(x) v, at each point x of a batch.

    `fn` must act on each point separately, and keep the batch axes last. This is `jax.linearize`,
    unless the function has only a reverse-mode derivative, as an ODE solver may. Its Jacobian is
    then computed row by row.
    """
    try:
        traced_jvp = jax.make_jaxpr(lambda x: jax.jvp(fn, (x,), (x,)))(points)
        if not is_reverse_only(traced_jvp.jaxpr):
            return jax.linearize(fn, points)
    except (NotImplementedError, TypeError, ValueError):
        jax.eval_shape(fn, points)  # an error of the function itself is passed on as it is
    try:
        value, vjp = jax.vjp(fn, points)
        batch_shape = points.shape[1:]
        m = math.prod(value.shape[: value.ndim - len(batch_shape)])
        identity = jnp.eye(m, dtype=value.dtype).reshape(m, m, *(1 for _ in batch_shape))
        cotangents = jnp.broadcast_to(identity, (m, m, *batch_shape)).reshape(m, *value.shape)
        (jacobian,) = jax.vmap(vjp)(cotangents)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise TypeError(
            "This filter linearises the model, but JAX cannot differentiate its `fn`. Use a rule "
            "that needs no derivative: gm.UKF(), gm.RecursiveAGSF(), or rule=gm.Unscented() with "
            "the default rho. Particle and progressive filters need no derivative of an Additive "
            "sensor."
        ) from error

    def jvp(tangent: Array) -> Array:
        return jnp.sum(jacobian * tangent[None], 1).reshape(value.shape)

    return value, jvp
