"""What the traced program of a model function shows: where it is linear, and whether it can jump.

Both tests go by JAX's primitives and their parameters, and err on the safe side: an unknown
operation counts as nonlinear and discontinuous. `linearization/subspace.py` uses the dataflow graph
to find the states that enter linearly.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from .._jax.jaxprs import JAXPR_ERRORS, JaxprEqn, all_equations, inner_jaxprs
from .._jax.refs import uses_refs

_LINEAR_PRIMITIVES = {
    *("add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice"),
    *("dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev", "scatter"),
    *("scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "transpose"),
    *("unstack", "convert_element_type", "cond", "div", "dot_general", "mul"),
}
"""The primitives that can be affine. `_is_linear` says with which operands and parameters."""

_CONTINUOUS_PRIMITIVES = _LINEAR_PRIMITIVES | {
    *("abs", "acos", "asin", "asinh", "atan", "cbrt", "clamp", "cos", "cosh"),
    *("erf", "exp", "expm1", "integer_pow", "log", "log1p", "logistic", "max", "min", "pow"),
    *("rsqrt", "sin", "sinh", "sqrt", "square", "stop_gradient", "tan", "tanh"),
    *("custom_jvp_call", "jit", "scan"),
}
"""The primitives that are continuous between their poles, if the programs that they hold are."""


@dataclasses.dataclass(eq=False)
class Value:
    """An array in the dataflow graph. Values are compared by identity.

    Attributes:
        aval: Its shape and dtype.
        is_variable: Whether it depends on the function's argument.
        has_linear_path: Whether some path from the argument to it has only linear operations.
        constant: The array itself, if it is a literal or is closed over.
    """

    aval: Any
    is_variable: bool = False
    has_linear_path: bool = False
    constant: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.aval.shape)


class Operation(NamedTuple):
    """One equation of the program. It `is_nonlinear` unless it is plainly affine in variables."""

    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]
    is_nonlinear: bool
    is_inside_jit: bool


class DataflowGraph:
    """A traced program with its calls to `jit` inlined, and without repeated or unused operations.

    A program with refs or other effects raises `NotImplementedError`. Its operations also act on
    each other outside the graph, so none could be called repeated or unused.

    Args:
        traced: A closed jaxpr.
        is_variable: For each of its inputs, whether it depends on the argument.
        dtype: The argument's.
    """

    def __init__(self, traced: Any, is_variable: Sequence[bool], dtype: DTypeLike):
        if traced.effects or uses_refs(traced.jaxpr):
            raise NotImplementedError("A program with effects has no dataflow graph.")
        self._dtype = dtype
        self._seen: dict[Any, Any] = {}
        self.inputs = [
            Value(aval, is_variable=flag, has_linear_path=flag)
            for aval, flag in zip(traced.in_avals, is_variable, strict=True)
        ]
        self.operations: list[Operation] = []
        self.outputs = self._add_program(traced, self.inputs, is_inside_jit=False)
        self._drop_unused_operations()

    @property
    def is_affine(self) -> bool:
        return not any(operation.is_nonlinear for operation in self.operations)

    def evaluate(self, x: Array, apply: Callable, intercept: Callable[[Value, Any], Any]) -> Array:
        """Return the graph's one output for its one input.

        `apply(operation, operands)` does each operation, and `intercept(value, result)` may replace
        each of its results.
        """
        arrays = {self.inputs[0]: x}
        for operation in self.operations:
            operands = [arrays.get(value, value.constant) for value in operation.inputs]
            for value, result in zip(operation.outputs, apply(operation, operands), strict=True):
                arrays[value] = intercept(value, result)
        return arrays.get(self.outputs[0], self.outputs[0].constant)

    def _add_program(self, traced: Any, arguments: list[Value], is_inside_jit: bool) -> list[Value]:
        """Add the operations of a closed jaxpr, and return its outputs."""
        jaxpr = traced.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, traced.consts, strict=True):
            values[variable] = self._add_constant(variable.aval, constant)

        def look_up(atom: Any) -> Value:
            is_literal = hasattr(atom, "val")
            return self._add_constant(atom.aval, atom.val) if is_literal else values[atom]

        for equation in jaxpr.eqns:
            inputs = [look_up(atom) for atom in equation.invars]
            if equation.primitive.name == "jit" and any(value.has_linear_path for value in inputs):
                outputs = self._add_program(equation.params["jaxpr"], inputs, is_inside_jit=True)
            else:
                outputs = self._add_operation(equation, inputs, is_inside_jit)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [look_up(atom) for atom in jaxpr.outvars]

    def _add_constant(self, aval: Any, constant: Any) -> Value:
        is_number = not aval.shape and not isinstance(constant, jax.Array)
        key = (str(aval), np.asarray(constant).tobytes()) if is_number else id(constant)
        return self._seen.setdefault(key, Value(aval, constant=constant))

    def _add_operation(
        self, equation: JaxprEqn, inputs: list[Value], is_inside_jit: bool
    ) -> list[Value]:
        """Return an operation's outputs. One that repeats an earlier operation shares those."""
        key = (equation.primitive, tuple(equation.params.items()), *inputs)
        if key not in self._seen:
            is_variable = any(value.is_variable for value in inputs)
            is_nonlinear = is_variable and not _is_linear(equation, inputs, self._dtype)
            has_linear_path = not is_nonlinear and any(value.has_linear_path for value in inputs)
            outputs = [Value(out.aval, is_variable, has_linear_path) for out in equation.outvars]
            self._seen[key] = outputs
            self.operations.append(
                Operation(equation, inputs, outputs, is_nonlinear, is_inside_jit)
            )
        return self._seen[key]

    def _drop_unused_operations(self) -> None:
        needed = set(self.outputs)
        kept = []
        for operation in reversed(self.operations):
            if needed.intersection(operation.outputs):
                needed.update(operation.inputs)
                kept.append(operation)
        self.operations = kept[::-1]


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(value.aval.dtype, jnp.floating)


def _is_linear(equation: JaxprEqn, inputs: list[Value], dtype: DTypeLike) -> bool:
    """Return whether an operation is affine in its variable inputs, to the precision of `dtype`."""
    name = equation.primitive.name
    params = equation.params
    is_variable = [value.is_variable for value in inputs]
    # An index or a condition that depends on the argument is not a real number.
    variables = [value for value in inputs if value.is_variable]
    if not all(map(_is_real, [*variables, *equation.outvars])):
        return False
    # Rounding to a narrower type is a quantiser. A product's algorithm may round its operands so.
    if any(jnp.finfo(out.aval.dtype).eps > jnp.finfo(dtype).eps for out in equation.outvars):
        return False
    if isinstance(params.get("precision"), lax.DotAlgorithm | lax.DotAlgorithmPreset):
        return False
    if name == "cond":
        graphs = (DataflowGraph(branch, is_variable[1:], dtype) for branch in params["branches"])
        return all(graph.is_affine for graph in graphs)
    if name == "scatter":
        # With a function of its own, it is `x.at[i].apply(fn)`.
        return params["update_jaxpr"] is None
    if name in ("mul", "dot_general"):
        return not all(is_variable)
    if name == "div":
        return not is_variable[1]
    return name in _LINEAR_PRIMITIVES


def is_affine(fn: Callable[[Any], Any], like: Any) -> bool:
    """Return whether the program of `fn` shows it to be affine. False proves nothing."""
    traced = jax.make_jaxpr(fn)(jax.ShapeDtypeStruct(like.shape, like.dtype))
    try:
        return DataflowGraph(traced, [True], like.dtype).is_affine
    except JAXPR_ERRORS:
        return False


def discontinuous_operations(fn: Callable, like: jax.ShapeDtypeStruct) -> set[str]:
    """Return the operations in `fn` that may jump, as one that wraps an angle does.

    An inverse trigonometric function turns a pole into a jump, as in 2 arctan(tan(θ / 2)) and
    arctan(y / x). A program that has both counts as one with an "atan2".
    """
    traced = jax.make_jaxpr(fn)(like)
    try:
        equations = list(all_equations(traced.jaxpr))
        jumps = {equation.primitive.name for equation in equations if _may_jump(equation)}
        has_inverse = any(each.primitive.name in ("acos", "asin", "atan") for each in equations)
        return jumps | {"atan2"} if has_inverse and any(map(_has_pole, equations)) else jumps
    except JAXPR_ERRORS:
        return {"unknown"}


def _may_jump(equation: JaxprEqn) -> bool:
    stays_real = list(inner_jaxprs(equation)) or all(map(_is_real, equation.outvars))
    is_continuous = equation.primitive.name in _CONTINUOUS_PRIMITIVES and stays_real
    return any(map(_is_real, equation.invars)) and not is_continuous


def _has_pole(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "div":
        is_literal = hasattr(equation.invars[1], "val")
        return not is_literal
    return name in ("pow", "rsqrt", "tan") or (name == "integer_pow" and equation.params["y"] < 0)
