"""Reading a traced function, and replaying it with some operations done another way.

This leans on the layout of jaxprs, which a later JAX may change. Each use must then fall back.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

JaxprEqn = Any

CHANGED = (AttributeError, KeyError, NotImplementedError, TypeError, ValueError)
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
