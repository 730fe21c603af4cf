"""Control over which operations XLA's CPU backend fuses into one loop.

Some fusions slow a filter down, because a value is recomputed in each of its consumers. Some sums
are slow because they are not fused, or do not vectorise. `benchmarks/workarounds.py` measures what
the workarounds for both gain.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

T = TypeVar("T")


# Choosing by platform


def on_cpu(workaround: Callable[..., T], plain: Callable[..., T], *arguments: Any) -> T:
    """`workaround(*arguments)` on a CPU, and `plain(*arguments)` on any other platform.

    Both are traced, but only one is compiled.
    """
    return lax.platform_dependent(*arguments, cpu=workaround, default=plain)


def cpu_branch(equation: Any) -> Any:
    """The jaxpr of the CPU's branch, if `equation` comes from `on_cpu`, and otherwise None."""
    platforms = equation.params.get("branches_platforms") or ()
    branches = equation.params.get("branches", ())
    for names, branch in zip(platforms, branches, strict=False):
        if names and "cpu" in names:
            return branch
    return None


# Preventing a fusion


@jax.custom_jvp
def materialize(arrays: T) -> T:
    """The same pytree of arrays, computed into memory once and not again in each consumer."""
    return on_cpu(_fusion_barrier, _identity, arrays)


@materialize.defjvp
def _materialize_jvp(primals: tuple, tangents: tuple) -> tuple:
    return primals[0], tangents[0]


def _fusion_barrier(arrays: T) -> T:
    """Pass the arrays through a branch that is always taken, since XLA does not fuse across one."""
    # A barrier on the arrays is not enough: the CPU backend removes `optimization_barrier` before
    # it fuses. By then, however, it is too late for it to see that this predicate is constant.
    always = lax.optimization_barrier(jnp.ones((), bool))
    return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), arrays)


def divide_once(a: Array, b: Array) -> Array:
    """a / b, computed once however many consumers it has, since XLA repeats no division."""
    return on_cpu(_opaque_division, jnp.divide, a, b)


def _opaque_division(a: Array, b: Array) -> Array:
    # XLA would turn a constant or broadcast divisor into a factor, and it does repeat products.
    # This divisor differs from b only where a is NaN.
    return a / jnp.where(a == a, b, 2)


@jax.custom_jvp
def compute_once(x: Array) -> Array:
    """x, computed once however many consumers it has. It is lighter than `materialize`."""
    return divide_once(x, jnp.ones_like(x))


@compute_once.defjvp
def _compute_once_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return compute_once(primals[0]), tangents[0]


def _identity(x: Any) -> Any:
    return x


def top_k(x: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k` behind a barrier. If XLA folded a later slice into it, it would sort all of x."""
    values, indices = lax.top_k(x, count)
    # One barrier for both results aborts XLA when the batch is sharded.
    values = on_cpu(lax.optimization_barrier, _identity, values)
    indices = on_cpu(lax.optimization_barrier, _identity, indices)
    return values, indices


# Sums and maxima that fuse and vectorise


def total(x: Array, axis: int = 0) -> Array:
    """The sum over a matrix axis. If that is short, it is fused with what computes the terms."""
    if x.shape[axis] <= 1 or x.shape[axis] > 32:
        return jnp.sum(x, axis)
    return _short_sum(x, axis)


def long_total(x: Array) -> Array:
    """The sum over a first axis of any length, fused with what computes the terms."""
    return _short_sum(x, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _short_sum(x: Array, axis: int) -> Array:
    """`jnp.sum`, written so that it stays in XLA's own loop.

    The CPU backend hands a sum that it recognises to a library routine. That cannot fuse with the
    product that feeds it, and is over ten times slower on short axes.
    """
    disguised_sum, plain_sum = _sum_functions(axis)
    return on_cpu(disguised_sum, plain_sum, x)


@_short_sum.defjvp
def _short_sum_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _short_sum(primals[0], axis), jnp.sum(tangents[0], axis)


@functools.cache
def _sum_functions(axis: int) -> tuple[Callable, Callable]:
    """The two branches of `_short_sum`. JAX caches traces by function, so they are made once."""

    def disguised_sum(x: Array) -> Array:
        return lax.reduce(x, np.zeros((), x.dtype), _disguised_add, (axis,))

    def plain_sum(x: Array) -> Array:
        return lax.reduce_sum(x, (axis,))

    return disguised_sum, plain_sum


def _disguised_add(a: Array, b: Array) -> Array:
    """−(−a − b) rounds exactly as a + b does, but XLA does not recognise it as an addition."""
    return -(-a - b)


def is_disguised_sum(reduce_parameters: dict[str, Any]) -> bool:
    """Whether a `reduce` equation with these parameters comes from `total`."""
    return reduce_parameters["computation"] is _disguised_add


def fold_into_rows(x: Float[Array, "*a n"]) -> Float[Array, "*a rows columns"]:
    """Reshape a long last axis into up to 32 rows of at least 64 entries, for `sums_together`.

    A sum vectorises only across the axes that it keeps, so the rows are summed first. If n has no
    such divisor, there is one row.
    """
    n = x.shape[-1]
    rows = max(r for r in range(1, 33) if n % r == 0 and (r == 1 or n // r >= 64))
    return x.reshape(*x.shape[:-1], rows, n // rows)


@jax.custom_jvp
def sums_together(terms: tuple[Float[Array, "k rows columns"], ...]) -> Float[Array, "terms k"]:
    """The sum of each array over its last two axes, in one pass that shares their common work."""
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    column_sums = lax.reduce(terms, zeros, lambda a, b: tuple(map(operator.add, a, b)), (1,))
    return jnp.sum(jnp.stack(column_sums), -1)


@sums_together.defjvp
def _sums_together_jvp(primals: tuple[tuple], tangents: tuple[tuple]) -> tuple[Array, Array]:
    return sums_together(primals[0]), jnp.stack([jnp.sum(t, (1, 2)) for t in tangents[0]])


def sums_in_one_pass(*terms: Array) -> tuple[Array, ...]:
    """The sums of arrays of one shape over their last axis, without a gradient.

    XLA turns a plain sum of over 32 entries into a tree of several kernels, each of which takes
    long to compile. It leaves a joint sum of several arrays as one kernel.
    """
    if len(terms) == 1:
        return sums_in_one_pass(*terms, *terms)[:1]
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    axes = (terms[0].ndim - 1,)
    terms = lax.stop_gradient(terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(operator.add, a, b)), axes)


def largest(x: Float[Array, " n"]) -> Float[Array, ""]:
    """The maximum of a long vector, in one kernel like `sums_in_one_pass`."""
    return x[jnp.argmax(x)]


def max_ignoring_nan(x: Array) -> Array:
    """The maximum over the first axis, without a gradient. It ignores NaN, and so vectorises."""
    lowest = np.array(-np.inf, x.dtype)
    return lax.reduce(lax.stop_gradient(x), lowest, lambda a, b: lax.select(b > a, b, a), (0,))
