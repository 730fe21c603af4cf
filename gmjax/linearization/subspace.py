"""Finding the states that enter a model function linearly, from its traced program.

Many model functions are nonlinear in only a few linear combinations of the state:

    f(x) = g(A x) + B x,   with r rows in A, and r < n

Sigma points and splits then need only those r dimensions, and B x is handled exactly, as in a
marginalised (Rao-Blackwellised) filter. In the function's dataflow graph, x passes through linear
operations until it meets a nonlinear one. A x is the smallest set of intermediate values that all
such paths pass through, which is a minimum cut. Reading A off the program in this way is our own
method. It may miss a linearity that the program hides, which costs only speed.
"""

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


class Projection(NamedTuple):
    """Gaussians x = m + L ξ, as f(x) = g(A x) + B x sees them.

    With the standard normal ζ = basis · ξ,

        A x = means + factors · ζ
        B x = linear_means + linear_slopes · ζ + linear_residuals · ξ

    The last term is independent of ζ. The rows of `basis` are orthonormal, or zero where the
    covariance of A x is singular.
    """

    means: Float[Array, "r *b"]
    factors: Float[Array, "r r *b"]
    basis: Float[Array, "r n *b"]
    linear_means: Float[Array, "m *b"]
    linear_slopes: Float[Array, "m r *b"]
    linear_residuals: Float[Array, "m n *b"]


class Subspace(NamedTuple):
    """A bound function as f(x) = g(A x) + B x.

    Attributes:
        nonlinear_fn: g.
        input_matrix: A, whose rows span the subspace in which f is nonlinear.
        linear_matrix: B.
    """

    nonlinear_fn: BoundFunction
    input_matrix: Float[Array, "r n"]
    linear_matrix: Float[Array, "m n"]

    @staticmethod
    def of(fn: AbstractBoundFunction, dimension: int) -> "Subspace | None":
        """Decompose `fn`. Return None for a flow, a curved space, or no `separate_linear_part`."""
        # Within one step of a flow, the drift's linear states feed its nonlinear ones.
        if not isinstance(fn, BoundFunction) or fn.is_curved:
            return None
        decomposition = separate_linear_part(fn.fn, fn.argument(dimension))
        if decomposition is None:
            return None
        nonlinear_fn, input_matrix, linear_matrix = decomposition
        to_radians = _to_radians(input_matrix, fn.state_angles) if fn.state_angles else None
        fields = {**vars(fn), "fn": nonlinear_fn, "additive": True}
        bound = _NonlinearPart(**fields, to_radians=to_radians)
        return Subspace(bound, input_matrix, linear_matrix)

    def project(self, means: Float[Array, "n *b"], factors: Float[Array, "n k *b"]) -> Projection:
        """Return the joint Gaussian of A x and B x, by Gram-Schmidt on the rows of A L."""
        r = len(self.input_matrix)
        stacked = jnp.concatenate([self.input_matrix, self.linear_matrix])
        stacked_means = la.apply(stacked, means)
        basis, coordinates, remainders = row_basis(la.apply(stacked, factors), r)
        return Projection(
            means=stacked_means[:r],
            factors=coordinates[:r],
            basis=basis,
            linear_means=stacked_means[r:],
            linear_slopes=coordinates[r:],
            linear_residuals=remainders,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _NonlinearPart(BoundFunction):
    """The function g, whose argument is A x and not the state. See `_to_radians`."""

    to_radians: Float[Array, " r"] | None

    def _angle_offsets(self, offsets: Float[Array, "r p *b"]) -> Float[Array, "r p *b"] | None:
        if self.to_radians is None:
            return None
        return la.append_axes(self.to_radians, offsets.ndim) * offsets


def _to_radians(input_matrix: Float[Array, "r n"], angles: tuple[int, ...]) -> Float[Array, " r"]:
    """Return what converts each entry of A x to radians; 0 unless it is made of angles alone."""
    is_angle = np.isin(np.arange(input_matrix.shape[1]), angles)
    from_angles = jnp.abs(input_matrix[:, is_angle]).sum(1)
    from_others = jnp.abs(input_matrix[:, ~is_angle]).sum(1)
    is_angular = (from_angles > 0) & (from_others == 0)
    return lax.stop_gradient(1 / jnp.where(is_angular, from_angles, jnp.inf))


class LinearDecomposition(NamedTuple):
    """g, A and B in f(x) = g(A x) + B x. Some rows of A may turn out to depend on others."""

    nonlinear_fn: Callable[[Float[Array, " r"]], Float[Array, " m"]]
    input_matrix: Float[Array, "r n"]
    linear_matrix: Float[Array, "m n"]


def separate_linear_part(fn: Callable[[Array], Array], like: Any) -> LinearDecomposition | None:
    """Write a function of a vector with the shape and dtype of `like` as g(A x) + B x.

    Returns None if it is affine, if A would have no fewer rows than x, or if its program cannot be
    read.
    """
    argument = jax.ShapeDtypeStruct(like.shape, like.dtype)
    traced = jax.make_jaxpr(fn)(argument)
    try:
        graph = DataflowGraph(traced, [True], like.dtype)
        if graph.is_affine:
            return None
        cut = _minimum_cut(graph)
        if cut in ([], graph.inputs):
            return None
        decomposition = _decompose(graph, cut, argument)
        # If evaluating the graph fails, it must do so here.
        reduced_argument = jax.ShapeDtypeStruct(decomposition.input_matrix.shape[:1], like.dtype)
        jax.eval_shape(decomposition.nonlinear_fn, reduced_argument)
    except JAXPR_ERRORS:
        return None
    return decomposition


def _minimum_cut(graph: DataflowGraph) -> list[Value]:
    """Return the values, with the fewest entries in all, that part x from the nonlinear operations.

    This is a minimum vertex cut, found from a maximum flow. In the network,

        each value with a linear path from x is an edge, whose capacity is its number of entries;
        a linear operation joins its inputs to its outputs, with unlimited capacity;
        a nonlinear operation joins its inputs to the sink, with unlimited capacity.

    The source is the start of x's edge. The cut is made of the edges that leave the set of nodes
    which the source reaches in the residual network. Of all minimum cuts, that is the nearest to x.
    """
    from scipy.sparse import csgraph, csr_array

    values = list(graph.inputs)
    for operation in graph.operations:
        values += [value for value in operation.outputs if value.has_linear_path]
    # A value's edge runs from an even node to the next one.
    nodes = {value: 2 * i for i, value in enumerate(values)}
    source = 0
    sink = 2 * len(values)
    unlimited = values[0].size + 1  # No flow can exceed the size of x.
    edges = {(node, node + 1): min(value.size, unlimited) for value, node in nodes.items()}
    for operation in graph.operations:
        tails = [nodes[value] + 1 for value in operation.inputs if value.has_linear_path]
        if operation.is_nonlinear:
            heads = [sink]
        else:
            heads = [nodes[value] for value in operation.outputs if value.has_linear_path]
        edges |= {(tail, head): unlimited for tail in tails for head in heads}

    indices = tuple(np.array(list(edges), np.int32).T)
    capacity = csr_array((np.array(list(edges.values()), np.int32), indices), (sink + 1, sink + 1))
    residual = capacity - csgraph.maximum_flow(capacity, source, sink).flow
    reached = set(csgraph.breadth_first_order(residual > 0, source, return_predecessors=False))
    return [
        value
        for value, node in nodes.items()
        if value.size and node in reached and node + 1 not in reached
    ]


def _decompose(graph: DataflowGraph, cut: list[Value], like: Any) -> LinearDecomposition:
    """Return g, A and B, by evaluating the graph in two ways.

    g(z) is the whole graph at x = 0, with z added to the values of the cut. A and B are Jacobians
    of the linear operations alone, with the cut's values read out and set to zero: what arrives at
    the cut gives A, and what still reaches the output gives B.
    """
    boundaries = np.cumsum([value.size for value in cut])[:-1]
    output = graph.outputs[0]

    def nonlinear_fn(z: Array) -> Array:
        injected = dict(zip(cut, jnp.split(z, boundaries), strict=True))

        def inject(value: Value, result: Any) -> Any:
            if value not in injected:
                return result
            return result + injected[value].reshape(result.shape).astype(result.dtype)

        return graph.evaluate(jnp.zeros(like.shape, like.dtype), _apply_any, inject)

    def affine_parts(x: Array) -> tuple[Array, Array]:
        extracted = {}

        def extract(value: Value, result: Any) -> Any:
            if value not in cut:
                return result
            extracted[value] = result.ravel().astype(like.dtype)
            return jnp.zeros_like(result)

        at_output = graph.evaluate(x, _apply_if_linear, extract)
        if not output.has_linear_path:
            at_output = jnp.zeros(output.aval.shape, like.dtype)
        return jnp.concatenate([extracted[value] for value in cut]), at_output

    input_matrix, linear_matrix = jax.jacfwd(affine_parts)(jnp.zeros(like.shape, like.dtype))
    return LinearDecomposition(nonlinear_fn, input_matrix, linear_matrix)


def _apply_any(operation: Operation, operands: list) -> list:
    """Apply an operation as the user wrote it."""
    apply = functools.partial(as_traced, operation.equation)
    if operation.is_inside_jit and operation.is_nonlinear:
        # A user's `jit` keeps `with_polynomials` away from what it holds, so it is put back.
        return jax.jit(apply)(operands)
    return apply(operands)


def _apply_if_linear(operation: Operation, operands: list) -> list:
    """Apply an operation, unless x reaches it only nonlinearly. That gives None, read as zero."""
    first_output = operation.outputs[0]
    if first_output.is_variable and not first_output.has_linear_path:
        return [None] * len(operation.outputs)
    filled = [
        jnp.zeros(value.aval.shape, value.aval.dtype) if operand is None else operand
        for value, operand in zip(operation.inputs, operands, strict=True)
    ]
    return as_traced(operation.equation, filled)
