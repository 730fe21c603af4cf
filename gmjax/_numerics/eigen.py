"""Leading eigenvectors of many small positive semi-definite matrices. Batch axes come last."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from . import linalg as la

_ITERATIONS = 3


def leading_axes(a: Float[Array, "d d *b"], count: int) -> Float[Array, "d count *b"]:
    """`count` orthonormal vectors that approximate the leading eigenvectors, largest first.

    A few power iterations from the heaviest column. Unlike an exact eigenvector, the result has
    a bounded derivative where eigenvalues meet, and that is where the choice matters least.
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

    return la.transpose(lax.scan(deflate, jnp.broadcast_to(identity, a.shape), length=count)[1])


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
