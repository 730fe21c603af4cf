"""The few combinations of the state along which a model function bends."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.jaxprs import JAXPR_ERRORS, as_traced
from .._numerics import linalg as la
from .._numerics.factors import row_basis
from ..models.bound_function import AbstractBoundFunction, BoundFunction
from ..models.structure import DataflowGraph, Operation, Value


def _narrowest(graph: DataflowGraph) -> list[Value]:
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


def _as_written(operation: Operation, operands: list) -> list:
    apply = functools.partial(as_traced, operation.equation)
    # A user's `jit` keeps `with_polynomials` away from what it holds.
    return (jax.jit(apply) if operation.is_nested and operation.bends else apply)(operands)


def _linear_only(operation: Operation, operands: list) -> list:
    if operation.outputs[0].moves and not operation.outputs[0].flows:
        return [None] * len(operation.outputs)
    pairs = zip(operation.inputs, operands, strict=True)
    filled = [jnp.zeros(v.aval.shape, v.aval.dtype) if x is None else x for v, x in pairs]
    return as_traced(operation.equation, filled)


class Parts(NamedTuple):
    """g, A and B in f(x) = g(A x) + B x. Some rows of A may turn out to depend on others."""

    nonlinear_fn: Callable[[Float[Array, " r"]], Float[Array, " m"]]
    input_matrix: Float[Array, "r n"]
    linear_matrix: Float[Array, "m n"]


def _parts(graph: DataflowGraph, cut: list[Value], like: Any) -> Parts:
    ends, output = np.cumsum([value.size for value in cut]), graph.outputs[0]

    def nonlinear_fn(z: Array) -> Array:
        inlets = dict(zip(cut, jnp.split(z, ends[:-1]), strict=True))

        def feed(value: Value, rest: Any) -> Any:
            if value not in inlets:
                return rest
            return rest + inlets[value].reshape(rest.shape).astype(rest.dtype)

        return graph.run(jnp.zeros(like.shape, like.dtype), _as_written, feed)

    def affine(x: Array) -> tuple[Array, Array]:
        outlets = {}

        def drain(value: Value, result: Any) -> Any:
            if value not in cut:
                return result
            outlets[value] = result.ravel().astype(like.dtype)
            return jnp.zeros_like(result)

        passed = graph.run(x, _linear_only, drain)
        passed = passed if output.flows else jnp.zeros(output.aval.shape, like.dtype)
        return jnp.concatenate([outlets[value] for value in cut]), passed

    return Parts(nonlinear_fn, *jax.jacfwd(affine)(jnp.zeros(like.shape, like.dtype)))


def separate(fn: Callable[[Array], Array], like: Any) -> Parts | None:
    """For a map of vectors. None if it is affine, or if as many numbers bend as it takes."""
    argument = jax.ShapeDtypeStruct(like.shape, like.dtype)
    traced = jax.make_jaxpr(fn)(argument)
    try:
        graph = DataflowGraph(traced, [True])
        if graph.is_affine or (cut := _narrowest(graph)) in ([], graph.inputs):
            return None
        parts = _parts(graph, cut, argument)
        # If replaying fails, it must do so here.
        jax.eval_shape(
            parts.nonlinear_fn, jax.ShapeDtypeStruct(parts.input_matrix.shape[:1], like.dtype)
        )
    except JAXPR_ERRORS:
        return None
    return parts


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Bent(BoundFunction):
    """`turning` converts each argument that is made of angles alone to radians, the rest to 0."""

    turning: Float[Array, " r"] | None

    def _turns(self, offsets: Float[Array, "r p *b"]) -> Float[Array, "r p *b"]:
        assert self.turning is not None
        return la.append_axes(self.turning, offsets.ndim) * offsets


class Projection(NamedTuple):
    """Gaussians x = m + L ξ, as f(x) = g(A x) + B x sees them. With standard normal ζ = basis · ξ,

    A x = means + factors · ζ, and B x = shifts + tilts · ζ + rests · ξ, whose last term is
    independent of ζ. The rows of `basis` are orthonormal, or zero where A x has no more spread.
    """

    means: Float[Array, "r *b"]
    factors: Float[Array, "r r *b"]
    basis: Float[Array, "r n *b"]
    linear_means: Float[Array, "m *b"]
    linear_slopes: Float[Array, "m r *b"]
    linear_residuals: Float[Array, "m n *b"]


class Subspace(NamedTuple):
    """Of a step function f(x) = g(A x) + B x. `bent` is g, `reads` is A and `passes` is B."""

    nonlinear_fn: BoundFunction
    input_matrix: Float[Array, "r n"]
    linear_matrix: Float[Array, "m n"]

    @staticmethod
    def of(fn: AbstractBoundFunction, dimension: int) -> "Subspace | None":
        """None if the program shows no state, and no noise, that enters only linearly."""
        # A drift's linear states feed its bent ones on the way.
        if not isinstance(fn, BoundFunction):
            return None
        if (parts := separate(fn.fn, fn.argument(dimension))) is None:
            return None
        nonlinear_fn, input_matrix, linear_matrix = parts
        turning = None
        if fn.state_angles:
            is_angle = np.isin(np.arange(input_matrix.shape[1]), fn.state_angles)
            turns, others = (jnp.abs(input_matrix[:, own]).sum(1) for own in (is_angle, ~is_angle))
            turning = lax.stop_gradient(1 / jnp.where((turns > 0) & (others == 0), turns, jnp.inf))
        fields = {**vars(fn), "fn": nonlinear_fn, "additive": True}
        return Subspace(_Bent(**fields, turning=turning), input_matrix, linear_matrix)

    def project(self, means: Float[Array, "n *b"], factors: Float[Array, "n k *b"]) -> Projection:
        r, both = len(self.input_matrix), jnp.concatenate([self.input_matrix, self.linear_matrix])
        centres, (basis, along, linear_residuals) = (
            la.apply(both, means),
            row_basis(la.apply(both, factors), r),
        )
        return Projection(centres[:r], along[:r], basis, centres[r:], along[r:], linear_residuals)
