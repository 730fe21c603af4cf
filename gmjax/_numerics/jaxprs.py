"""Replaying a traced function, with some of its operations done another way."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal


def replay(
    traced: Any,
    arguments: Sequence[Any],
    apply: Callable[[JaxprEqn, list], Sequence[Any]],
    constants: Sequence[Any] | None = None,
) -> list:
    """The outputs of what `jax.make_jaxpr` returned, where `apply` gives each equation's."""
    jaxpr = traced.jaxpr
    constants = traced.consts if constants is None else constants
    values = dict(zip(jaxpr.constvars, constants, strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def as_traced(equation: JaxprEqn, operands: Sequence[Any]) -> list:
    """Do an equation's own operation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]
