"""Eigenvectors with derivatives that stay finite where eigenvalues meet."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._xla import loops
from . import linalg as la

_ITERATIONS = 3


def leading_axes(a: Float[Array, "d d *b"], count: int) -> Float[Array, "d count *b"]:
    """`count` orthonormal vectors that approximate the leading eigenvectors, largest first.

    The matrices are positive semi-definite, with batch axes last. These are a few power iterations
    from the heaviest column, which are inexact only where the choice matters least.
    """
    identity = la.identity_like(a)
    if count == 1:
        return _leading(a, identity)[:, None]

    def deflate(projector: Array, _: None) -> tuple[Array, Array]:
        axis = la.matvec(
            projector, _leading(la.matmul(projector, la.matmul(a, projector)), projector)
        )
        axis = axis / jnp.sqrt(la.total(axis**2))[None]
        return projector - axis[:, None] * axis[None], axis

    return la.transpose(loops.scan(deflate, jnp.broadcast_to(identity, a.shape), length=count)[1])


def _leading(a: Float[Array, "d d *b"], projector: Float[Array, "d d *#b"]) -> Float[Array, "d *b"]:
    # The shift picks a direction when `a` is zero, and the ramp breaks ties before rounding does.
    scale = jnp.abs(la.total(la.diagonal(a))) + 1e-12
    a = a / scale[None, None] + 1e-3 * projector
    position = la.lift(jnp.arange(len(a)), a.ndim - 1)
    ramp = 1 - position.astype(a.dtype) * (0.01 / len(a))
    axis = la.total(
        jnp.where((position == jnp.argmax(la.diagonal(a) * ramp, 0)[None])[None], a, 0), 1
    )
    for _ in range(_ITERATIONS):
        axis = la.matvec(a, axis)
    return axis / jnp.sqrt(la.total(axis**2))[None]


@jax.custom_jvp
def eigh(a: Float[Array, "d d"]) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """`jnp.linalg.eigh`, but eigenvectors of equal eigenvalues do not turn into one another."""
    values, vectors = jnp.linalg.eigh(a)
    return values, vectors


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values, vectors = eigh(primals[0])
    turned = jnp.einsum("ai,ab,bj->ij", vectors, tangents[0], vectors, precision="highest")
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > 100 * float(jnp.finfo(gaps.dtype).eps) * jnp.max(jnp.abs(values))
    rates = jnp.where(apart, (turned + turned.T) / (2 * jnp.where(apart, gaps, 1)), 0)
    return (values, vectors), (
        jnp.diagonal(turned),
        jnp.matmul(vectors, rates, precision="highest"),
    )
