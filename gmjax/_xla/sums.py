"""Sums and maxima, written so that XLA fuses and vectorises them."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .platforms import on_cpu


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


def largest(x: Array) -> Array:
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


def in_lanes(x: Float[Array, "*a n"]) -> Float[Array, "*a rows lanes"]:
    """Fold a long last axis into rows, because a sum vectorises only across what it keeps."""
    n = x.shape[-1]
    rows = max(r for r in range(1, 33) if n % r == 0 and (r == 1 or n // r >= 64))
    return x.reshape(*x.shape[:-1], rows, n // rows)
