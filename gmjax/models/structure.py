"""Which part of a traced function is linear: f(x) = g(A x) + B x, with few rows in A.

The argument flows through sums, slices and products with constants, until it meets an operation
that may bend. A x is the narrowest set of intermediate values that all such flows pass through.

Whether a traced function can jump, as one does that wraps an angle.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.jaxprs import JAXPR_ERRORS, JaxprEqn, inner_jaxprs

LINEAR = {
    *("add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice"),
    *("dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev", "scatter"),
    *("scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "transpose"),
    *("unstack", "convert_element_type"),
}


class Value:
    """`moves` says that it depends on the argument, and `flows` that some of that is linear."""

    def __init__(self, aval: Any, moves: bool = False, flows: bool = False, constant: Any = None):
        self.aval, self.moves, self.flows, self.constant = aval, moves, flows, constant
        self.size = math.prod(aval.shape)


class Operation(NamedTuple):
    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]
    bends: bool
    is_nested: bool


class DataflowGraph:
    """A program with its calls to `jit` opened, and with each repeated operation listed once."""

    def __init__(self, traced: Any, moving: Sequence[bool]):
        self._known: dict[Any, Any] = {}
        self.inputs = [Value(a, m, m) for a, m in zip(traced.in_avals, moving, strict=True)]
        self.operations: list[Operation] = []
        self.outputs = self._read(traced, self.inputs, False)
        needed, kept = set(self.outputs), []
        for operation in reversed(self.operations):
            if needed.intersection(operation.outputs):
                needed.update(operation.inputs)
                kept.append(operation)
        self.operations = kept[::-1]

    @property
    def is_affine(self) -> bool:
        return not any(operation.bends for operation in self.operations)

    def _constant(self, aval: Any, value: Any) -> Value:
        is_number = not aval.shape and not isinstance(value, jax.Array)
        key = (str(aval), np.asarray(value).tobytes()) if is_number else id(value)
        return self._known.setdefault(key, Value(aval, constant=value))

    def _read(self, traced: Any, arguments: list[Value], is_nested: bool) -> list[Value]:
        jaxpr = traced.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for name, value in zip(jaxpr.constvars, traced.consts, strict=True):
            values[name] = self._constant(name.aval, value)

        def find(atoms: Sequence[Any]) -> list[Value]:
            return [
                self._constant(a.aval, a.val) if hasattr(a, "val") else values[a] for a in atoms
            ]

        for equation in jaxpr.eqns:
            inputs = find(equation.invars)
            if equation.primitive.name == "jit" and any(value.flows for value in inputs):
                outputs = self._read(equation.params["jaxpr"], inputs, True)
            else:
                outputs = self._add(equation, inputs, is_nested)
            values.update(zip(equation.outvars, outputs, strict=True))
        return find(jaxpr.outvars)

    def _add(self, equation: JaxprEqn, inputs: list[Value], is_nested: bool) -> list[Value]:
        moves = any(value.moves for value in inputs)
        bends = moves and not _is_linear(equation, inputs)
        flows = not bends and any(value.flows for value in inputs)
        key = equation.primitive, tuple(equation.params.items()), *inputs
        outputs = [Value(name.aval, moves, flows) for name in equation.outvars]
        known = self._known.setdefault(key, outputs)
        if known is outputs:
            self.operations.append(Operation(equation, inputs, outputs, bends, is_nested))
        return known

    def run(self, x: Array, apply: Callable, alter: Callable[[Value, Any], Any]) -> Array:
        """The one output. `apply` does each operation, and `alter` sees each of its results."""
        values = {self.inputs[0]: x}
        for operation in self.operations:
            results = apply(operation, [values.get(v, v.constant) for v in operation.inputs])
            for value, result in zip(operation.outputs, results, strict=True):
                values[value] = alter(value, result)
        return values.get(self.outputs[0], self.outputs[0].constant)


def _is_linear(equation: JaxprEqn, inputs: list[Value]) -> bool:
    name, moving = equation.primitive.name, [value.moves for value in inputs]
    # An index or a condition that depends on the argument is no real number.
    avals = [v.aval for v in inputs if v.moves] + [v.aval for v in equation.outvars]
    if not all(jnp.issubdtype(aval.dtype, jnp.floating) for aval in avals):
        return False
    if name == "cond":
        return all(
            DataflowGraph(branch, moving[1:]).is_affine for branch in equation.params["branches"]
        )
    is_scaling = name in ("mul", "dot_general") and not all(moving)
    return name in LINEAR or is_scaling or (name == "div" and not moving[1])


def is_affine(fn: Callable[[Any], Any], like: Any) -> bool:
    """Whether `fn` is plainly affine in its argument. False says nothing."""
    traced = jax.make_jaxpr(fn)(jax.ShapeDtypeStruct(like.shape, like.dtype))
    try:
        return DataflowGraph(traced, [True]).is_affine
    except JAXPR_ERRORS:
        return False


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


def discontinuous_operations(fn: Callable, like: jax.ShapeDtypeStruct) -> set[str]:
    """The operations in `fn` that are not known to be continuous."""
    traced = jax.make_jaxpr(fn)(like)
    try:
        return set(_jumps(traced.jaxpr))
    except JAXPR_ERRORS:
        return {"unknown"}
