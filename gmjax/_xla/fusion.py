"""Stopping XLA's CPU backend from fusing where that makes a loop slower."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .platforms import on_cpu

T = TypeVar("T")


def _through_a_branch(arrays: T) -> T:
    # The CPU backend drops `optimization_barrier` before it fuses, but too late to see through it.
    always = lax.optimization_barrier(jnp.ones((), bool))
    return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), arrays)


def _itself(x: Any) -> Any:
    return x


@jax.custom_jvp
def stored(arrays: T) -> T:
    """A pytree of arrays, computed into memory once and not again inside each consumer."""
    return on_cpu(_through_a_branch, _itself, arrays)


stored.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def _divide_once(a: Array, b: Array) -> Array:
    # A divisor that is only broadcast would be turned into a factor, which XLA does repeat.
    return a / jnp.where(a == a, b, 1)


@jax.custom_jvp
def quotient(a: Array, b: Array) -> Array:
    """a / b, computed once however many consumers it has, since XLA repeats no division."""
    return on_cpu(_divide_once, jnp.divide, a, b)


@quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    # JAX's own rule squares the divisor, which underflows if that is itself a square.
    ratio = quotient(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]


def _divide_by_one(x: Array) -> Array:
    return x / jnp.where(x == x, jnp.ones_like(x), 2)


@jax.custom_jvp
def shared(x: Array) -> Array:
    """A lighter `stored`, for a real array with several consumers."""
    return on_cpu(_divide_by_one, _itself, x)


shared.defjvp(lambda primals, tangents: (shared(primals[0]), tangents[0]))


def top_k(x: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k`. If XLA folded a later slice into it, it would sort everything."""
    # One barrier for both results aborts XLA when the batch is sharded.
    values, places = (on_cpu(lax.optimization_barrier, _itself, y) for y in lax.top_k(x, count))
    return values, places
