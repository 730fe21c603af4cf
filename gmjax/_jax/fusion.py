"""Workarounds that apply only where a program is lowered for a CPU.

Stopping XLA's CPU backend from fusing where that makes a loop slower.

Sums and maxima, written so that XLA fuses and vectorises them.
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


def on_cpu(workaround: Callable[..., T], plain: Callable[..., T], *arguments: Any) -> T:
    """Both are traced, and only the one for the platform being lowered for is compiled."""
    return lax.platform_dependent(*arguments, cpu=workaround, default=plain)


def cpu_branch(equation: Any) -> Any:
    """The CPU's traced function, if the equation is the choice that `on_cpu` made."""
    platforms = equation.params.get("branches_platforms") or ()
    branches = zip(platforms, equation.params.get("branches", ()), strict=False)
    return next((branch for names, branch in branches if names and "cpu" in names), None)


def _through_a_branch(arrays: T) -> T:
    # The CPU backend drops `optimization_barrier` before it fuses, but too late to see through it.
    always = lax.optimization_barrier(jnp.ones((), bool))
    return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), arrays)


def _itself(x: Any) -> Any:
    return x


@jax.custom_jvp
def materialize(arrays: T) -> T:
    """A pytree of arrays, computed into memory once and not again inside each consumer."""
    return on_cpu(_through_a_branch, _itself, arrays)


materialize.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def top_k(x: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k`. If XLA folded a later slice into it, it would sort everything."""
    # One barrier for both results aborts XLA when the batch is sharded.
    values, places = (on_cpu(lax.optimization_barrier, _itself, y) for y in lax.top_k(x, count))
    return values, places


@functools.cache
def _ways_to_sum(axis: int) -> tuple[Callable, Callable]:
    # XLA's CPU backend hands a sum that it recognises to a library routine, which cannot fuse
    # with the product that feeds it and is over ten times slower on short axes. This reducer
    # is the same addition, bit for bit, and stays in XLA's own loop.
    return (
        lambda x: lax.reduce(x, np.zeros((), x.dtype), lambda a, b: -(-a - b), (axis,)),
        lambda x: lax.reduce_sum(x, (axis,)),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _short_sum(x: Array, axis: int) -> Array:
    return on_cpu(*_ways_to_sum(axis), x)


@_short_sum.defjvp
def _short_sum_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _short_sum(primals[0], axis), jnp.sum(tangents[0], axis)


def total(x: Array, axis: int = 0) -> Array:
    """Sum over a matrix axis."""
    if x.shape[axis] <= 1 or x.shape[axis] > 32:
        return jnp.sum(x, axis)
    return _short_sum(x, axis)


def long_total(x: Array) -> Array:
    """Sum over a first axis of any length, fused with what computes the terms."""
    return _short_sum(x, 0)


def max_ignoring_nan(x: Array) -> Array:
    """The maximum over the first axis, as a constant. It ignores NaN, and so vectorises."""
    lowest = np.array(-np.inf, x.dtype)
    return lax.reduce(lax.stop_gradient(x), lowest, lambda a, b: lax.select(b > a, b, a), (0,))


@jax.custom_jvp
def sums_together(terms: tuple[Float[Array, "k rows lanes"], ...]) -> Float[Array, "terms k"]:
    """Sum several arrays in one pass, which shares whatever their terms have in common."""
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    lanes = lax.reduce(terms, zeros, lambda a, b: tuple(map(operator.add, a, b)), (1,))
    return jnp.sum(jnp.stack(lanes), -1)


@sums_together.defjvp
def _sums_together_jvp(primals: tuple[tuple], tangents: tuple[tuple]) -> tuple[Array, Array]:
    return sums_together(primals[0]), jnp.stack([jnp.sum(t, (1, 2)) for t in tangents[0]])


def fold_into_rows(x: Float[Array, "*a n"]) -> Float[Array, "*a rows lanes"]:
    """Fold a long last axis into rows, because a sum vectorises only across what it keeps."""
    n = x.shape[-1]
    rows = max(r for r in range(1, 33) if n % r == 0 and (r == 1 or n // r >= 64))
    return x.reshape(*x.shape[:-1], rows, n // rows)
