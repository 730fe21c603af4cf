"""Reading a traced function, and replaying it with some operations done another way.

This leans on the layout of jaxprs, which a later JAX may change. Each use must then fall back.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

JaxprEqn = Any

CHANGED = (AttributeError, KeyError, NotImplementedError, TypeError, ValueError)
"""What reading or replaying a jaxpr raises, if its layout is not the one expected."""

_LINEAR = {
    *("add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice"),
    *("dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev", "scatter"),
    *("scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "transpose"),
    *("unstack", "convert_element_type"),
}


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


def is_affine(fn: Callable[[Any], Any], like: Any) -> bool:
    """Whether `fn` is plainly affine in its argument. False says nothing."""
    argument = jax.ShapeDtypeStruct(like.shape, like.dtype)
    traced = jax.make_jaxpr(fn)(argument)
    try:
        return _follow(traced.jaxpr, [True]) is not None
    except CHANGED:
        return False


def _follow(jaxpr: Any, moving: list[bool]) -> list[bool] | None:
    """Which outputs depend on the moving inputs; None if some operation on those may bend."""
    dependent = {id(v) for v, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for equation in jaxpr.eqns:
        name, flags = equation.primitive.name, [id(v) in dependent for v in equation.invars]
        if not any(flags):
            continue
        results: list[bool] | None = None
        if name == "jit":
            results = _follow(equation.params["jaxpr"].jaxpr, flags)
        elif name == "cond" and not flags[0]:
            found = [_follow(branch.jaxpr, flags[1:]) for branch in equation.params["branches"]]
            results = None if None in found else [True] * len(equation.outvars)
        elif (
            name in _LINEAR
            or (name in ("mul", "dot_general") and not all(flags))
            or (name == "div" and not flags[1])
        ) and all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars):
            # Only real numbers are followed, so no index or condition can depend on the argument.
            results = [True] * len(equation.outvars)
        if results is None:
            return None
        dependent |= {id(v) for v, moves in zip(equation.outvars, results, strict=True) if moves}
    return [id(v) in dependent for v in jaxpr.outvars]
