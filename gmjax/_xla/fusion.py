"""Stopping XLA from fusing where that makes a loop slower."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")


@jax.custom_jvp
def _through_a_branch(arrays: T) -> T:
    # The CPU backend drops `optimization_barrier` before it fuses, but too late to see through it.
    always = lax.optimization_barrier(jnp.ones((), bool))
    return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), arrays)


@_through_a_branch.defjvp
def _through_a_branch_jvp(primals: tuple, tangents: tuple) -> tuple:
    return primals[0], tangents[0]


def stored(arrays: T) -> T:
    """A pytree of arrays, computed into memory once and not again inside each consumer."""
    return _through_a_branch(arrays) if jax.default_backend() == "cpu" else arrays


@jax.custom_jvp
def quotient(a: Array, b: Array) -> Array:
    """a / b, computed once however many consumers it has, since XLA repeats no division."""
    # A divisor that is only broadcast would be turned into a factor, which XLA does repeat.
    return a / jnp.where(a == a, b, 1)


@quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    # JAX's own rule squares the divisor, which underflows if that is itself a square.
    ratio = quotient(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]


@jax.custom_jvp
def shared(x: Array) -> Array:
    """A lighter `stored`, for a real array with several consumers."""
    return x / jnp.where(x == x, jnp.ones_like(x), 2)


shared.defjvp(lambda primals, tangents: (shared(primals[0]), tangents[0]))


def top_k(x: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k`. If XLA folded a later slice into it, it would sort everything."""
    return lax.optimization_barrier(lax.top_k(x, count))
