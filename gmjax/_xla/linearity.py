"""Which part of a traced function is linear: f(x) = g(A x) + B x, with few rows in A.

The argument flows through sums, slices and products with constants, until it meets an operation
that may bend. A x is the narrowest set of intermediate values that all such flows pass through.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .jaxprs import CHANGED, JaxprEqn, as_traced

LINEAR = {
    *("add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice"),
    *("dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev", "scatter"),
    *("scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "transpose"),
    *("unstack", "convert_element_type"),
}


class _Value:
    """`moves` says that it depends on the argument, and `flows` that some of that is linear."""

    def __init__(self, aval: Any, moves: bool = False, flows: bool = False, constant: Any = None):
        self.aval, self.moves, self.flows, self.constant = aval, moves, flows, constant
        self.size = math.prod(aval.shape)


class _Operation(NamedTuple):
    equation: JaxprEqn
    inputs: list[_Value]
    outputs: list[_Value]
    bends: bool
    is_nested: bool


class _Graph:
    """A program with its calls to `jit` opened, and with each repeated operation listed once."""

    def __init__(self, traced: Any, moving: Sequence[bool]):
        self._known: dict[Any, Any] = {}
        self.inputs = [_Value(a, m, m) for a, m in zip(traced.in_avals, moving, strict=True)]
        self.operations: list[_Operation] = []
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

    def _constant(self, aval: Any, value: Any) -> _Value:
        is_number = not aval.shape and not isinstance(value, jax.Array)
        key = (str(aval), np.asarray(value).tobytes()) if is_number else id(value)
        return self._known.setdefault(key, _Value(aval, constant=value))

    def _read(self, traced: Any, arguments: list[_Value], is_nested: bool) -> list[_Value]:
        jaxpr = traced.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for name, value in zip(jaxpr.constvars, traced.consts, strict=True):
            values[name] = self._constant(name.aval, value)

        def find(atoms: Sequence[Any]) -> list[_Value]:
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

    def _add(self, equation: JaxprEqn, inputs: list[_Value], is_nested: bool) -> list[_Value]:
        moves = any(value.moves for value in inputs)
        bends = moves and not _is_linear(equation, inputs)
        flows = not bends and any(value.flows for value in inputs)
        key = equation.primitive, tuple(equation.params.items()), *inputs
        outputs = [_Value(name.aval, moves, flows) for name in equation.outvars]
        known = self._known.setdefault(key, outputs)
        if known is outputs:
            self.operations.append(_Operation(equation, inputs, outputs, bends, is_nested))
        return known

    def run(self, x: Array, apply: Callable, alter: Callable[[_Value, Any], Any]) -> Array:
        """The one output. `apply` does each operation, and `alter` sees each of its results."""
        values = {self.inputs[0]: x}
        for operation in self.operations:
            results = apply(operation, [values.get(v, v.constant) for v in operation.inputs])
            for value, result in zip(operation.outputs, results, strict=True):
                values[value] = alter(value, result)
        return values.get(self.outputs[0], self.outputs[0].constant)


def _is_linear(equation: JaxprEqn, inputs: list[_Value]) -> bool:
    name, moving = equation.primitive.name, [value.moves for value in inputs]
    # An index or a condition that depends on the argument is no real number.
    avals = [v.aval for v in inputs if v.moves] + [v.aval for v in equation.outvars]
    if not all(jnp.issubdtype(aval.dtype, jnp.floating) for aval in avals):
        return False
    if name == "cond":
        return all(_Graph(branch, moving[1:]).is_affine for branch in equation.params["branches"])
    is_scaling = name in ("mul", "dot_general") and not all(moving)
    return name in LINEAR or is_scaling or (name == "div" and not moving[1])


def _narrowest(graph: _Graph) -> list[_Value]:
    """The fewest numbers that part the argument from every bend: a minimum cut, near the source."""
    from scipy.sparse import csgraph, csr_array

    values = graph.inputs + [v for op in graph.operations for v in op.outputs if v.flows]
    # Each value is an edge of its own size, from an even node to the next. The last is the sink.
    nodes, sink = {value: 2 * i for i, value in enumerate(values)}, 2 * len(values)
    endless = values[0].size + 1
    edges = {(node, node + 1): min(value.size, endless) for value, node in nodes.items()}
    for operation in graph.operations:
        ends = [sink] if operation.bends else [nodes[v] for v in operation.outputs if v.flows]
        edges |= {(nodes[v] + 1, end): endless for v in operation.inputs if v.flows for end in ends}
    places = tuple(np.array(list(edges), np.int32).T)
    capacity = csr_array((np.array([*edges.values()], np.int32), places), (sink + 1, sink + 1))
    spare = capacity - csgraph.maximum_flow(capacity, 0, sink).flow
    reached = set(csgraph.breadth_first_order(spare > 0, 0, return_predecessors=False))
    return [
        v for v, node in nodes.items() if v.size and node in reached and node + 1 not in reached
    ]


def _as_written(operation: _Operation, operands: list) -> list:
    apply = functools.partial(as_traced, operation.equation)
    # A user's `jit` keeps `with_polynomials` away from what it holds.
    return (jax.jit(apply) if operation.is_nested and operation.bends else apply)(operands)


def _linear_only(operation: _Operation, operands: list) -> list:
    if operation.outputs[0].moves and not operation.outputs[0].flows:
        return [None] * len(operation.outputs)
    pairs = zip(operation.inputs, operands, strict=True)
    filled = [jnp.zeros(v.aval.shape, v.aval.dtype) if x is None else x for v, x in pairs]
    return as_traced(operation.equation, filled)


class Parts(NamedTuple):
    """g, A and B in f(x) = g(A x) + B x. Some rows of A may turn out to depend on others."""

    bent: Callable[[Float[Array, " r"]], Float[Array, " m"]]
    reads: Float[Array, "r n"]
    passes: Float[Array, "m n"]


def _parts(graph: _Graph, cut: list[_Value], like: Any) -> Parts:
    ends, output = np.cumsum([value.size for value in cut]), graph.outputs[0]

    def bent(z: Array) -> Array:
        inlets = dict(zip(cut, jnp.split(z, ends[:-1]), strict=True))

        def feed(value: _Value, rest: Any) -> Any:
            if value not in inlets:
                return rest
            return rest + inlets[value].reshape(rest.shape).astype(rest.dtype)

        return graph.run(jnp.zeros(like.shape, like.dtype), _as_written, feed)

    def affine(x: Array) -> tuple[Array, Array]:
        outlets = {}

        def drain(value: _Value, result: Any) -> Any:
            if value not in cut:
                return result
            outlets[value] = result.ravel().astype(like.dtype)
            return jnp.zeros_like(result)

        passed = graph.run(x, _linear_only, drain)
        passed = passed if output.flows else jnp.zeros(output.aval.shape, like.dtype)
        return jnp.concatenate([outlets[value] for value in cut]), passed

    return Parts(bent, *jax.jacfwd(affine)(jnp.zeros(like.shape, like.dtype)))


def is_affine(fn: Callable[[Any], Any], like: Any) -> bool:
    """Whether `fn` is plainly affine in its argument. False says nothing."""
    traced = jax.make_jaxpr(fn)(jax.ShapeDtypeStruct(like.shape, like.dtype))
    try:
        return _Graph(traced, [True]).is_affine
    except CHANGED:
        return False


def separate(fn: Callable[[Array], Array], like: Any) -> Parts | None:
    """For a map of vectors. None if it is affine, or if as many numbers bend as it takes."""
    argument = jax.ShapeDtypeStruct(like.shape, like.dtype)
    traced = jax.make_jaxpr(fn)(argument)
    try:
        graph = _Graph(traced, [True])
        if graph.is_affine or (cut := _narrowest(graph)) in ([], graph.inputs):
            return None
        parts = _parts(graph, cut, argument)
        # If replaying fails, it must do so here.
        jax.eval_shape(parts.bent, jax.ShapeDtypeStruct(parts.reads.shape[:1], like.dtype))
    except CHANGED:
        return None
    return parts
