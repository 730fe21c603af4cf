"""Products and solves for many small matrices at once.

Matrix axes come first and batch axes last, so the innermost loop runs over components and
vectorises. Batch axes broadcast, and both operands must have the same number of them.

Eigenvectors with derivatives that stay finite where eigenvalues meet.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import loops
from .._jax.fusion import total
from . import linalg as la

SMALL = 8
"""The largest dimension that is unrolled. Above it, library routines are faster."""


def matmul(a: Float[Array, "n k *b"], b: Float[Array, "k m *b"]) -> Float[Array, "n m *b"]:
    if min(a.shape[0], a.shape[1], b.shape[1]) > SMALL:
        return jnp.einsum("ik...,kj...->ij...", a, b, precision="highest")
    return total(a[:, :, None] * b[None], 1)


def matvec(a: Float[Array, "n k *b"], x: Float[Array, "k *b"]) -> Float[Array, "n *b"]:
    return total(a * x[None], 1)


def apply(matrix: Float[Array, "m n"], x: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
    """One matrix times every column."""
    if min(matrix.shape) > SMALL or len(x) > 32:
        return jnp.tensordot(matrix, x, 1, precision="highest")
    return total(append_axes(matrix, x.ndim + 1) * x[None], 1)


def transpose(a: Float[Array, "n m *b"]) -> Float[Array, "m n *b"]:
    return jnp.swapaxes(a, 0, 1)


def gram(a: Float[Array, "n k *b"]) -> Float[Array, "n n *b"]:
    """The covariance A Aᵀ of a factor A."""
    return matmul(a, transpose(a))


def append_axes(x: Array, ndim: int) -> Array:
    """Append axes of length one, so that `x` broadcasts against arrays with `ndim` axes."""
    return x.reshape(x.shape + (1,) * (ndim - x.ndim))


def identity_like(a: Float[Array, "n m *b"]) -> Float[Array, "n n *#b"]:
    return append_axes(jnp.eye(a.shape[0], dtype=a.dtype), a.ndim)


def diagonal(a: Float[Array, "n n *b"]) -> Float[Array, "n *b"]:
    if a.shape[0] > SMALL:
        return jnp.moveaxis(jnp.diagonal(a), -1, 0)
    return jnp.stack([a[i, i] for i in range(a.shape[0])])


def with_diagonal(a: Float[Array, "n n *b"], values: Float[Array, "n *b"]) -> Array:
    return jnp.where(identity_like(a) > 0, values[:, None], a)


def without_zero_pivots(lower: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """A triangular factor with 1 for each zero pivot, so that a solve passes over absent rows."""
    pivots = diagonal(lower)
    return with_diagonal(lower, jnp.where(pivots == 0, 1, pivots))


def concatenate(blocks: list[Array], axis: int) -> Array:
    """Concatenate along a matrix axis, broadcasting the others. Empty blocks have no say."""
    blocks = [block for block in blocks if block.shape[axis]] or blocks[:1]
    common = jnp.broadcast_shapes(*(b.shape[:axis] + (1,) + b.shape[axis + 1 :] for b in blocks))
    shapes = [(*common[:axis], b.shape[axis], *common[axis + 1 :]) for b in blocks]
    return jnp.concatenate(list(map(jnp.broadcast_to, blocks, shapes)), axis)


def block_diagonal(a: Float[Array, "n k *b"], b: Float[Array, "m l *b"]) -> Array:
    batch = [(0, 0)] * (a.ndim - 2)
    upper = jnp.pad(a, [(0, 0), (0, b.shape[1]), *batch])
    lower = jnp.pad(b, [(0, 0), (a.shape[1], 0), *batch])
    return concatenate([upper, lower], 0)


def solve_lower(lower: Float[Array, "n n *b"], rhs: Float[Array, "n m *b"]) -> Array:
    """L⁻¹ B for a lower-triangular L."""
    n = lower.shape[0]
    if n > SMALL and lower.ndim > 2 and lower.size == n * n:
        columns = solve_lower(lower.reshape(n, n), rhs.reshape(n, -1))
        return columns.reshape(rhs.shape)
    if n > SMALL:
        solve = functools.partial(jax.scipy.linalg.solve_triangular, lower=True)
        return batch_last(
            jnp.vectorize(solve, signature="(n,n),(n,m)->(n,m)")(
                batch_first(lower), batch_first(rhs)
            )
        )
    rows: list[Array] = []
    for i in range(n):
        known = (lower[i, j][None] * row for j, row in enumerate(rows))
        rows.append(functools.reduce(operator.sub, known, rhs[i]) / lower[i, i][None])
    return jnp.stack(rows)


def inverse_lower(lower: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """L⁻¹ for a lower-triangular L. For P = L Lᵀ, it is the matrix that whitens N(0, P)."""
    return solve_lower(lower, identity_like(lower))


def batch_first(a: Float[Array, "n m *b"]) -> Float[Array, "*b n m"]:
    return jnp.moveaxis(a, (0, 1), (-2, -1))


def batch_last(a: Float[Array, "*b n m"]) -> Float[Array, "n m *b"]:
    return jnp.moveaxis(a, (-2, -1), (0, 1))


def log_normal(lower: Float[Array, "n n *b"], whitened: Float[Array, "n *b"]) -> Float[Array, "*b"]:
    """log N(r; 0, L Lᵀ), given L and L⁻¹ r."""
    terms = 0.5 * whitened**2 + jnp.log(diagonal(lower))
    return -total(terms) - 0.5 * lower.shape[0] * float(np.log(2 * np.pi))


@jax.custom_jvp
def divide(a: Array, b: Array) -> Array:
    """a / b, with the derivative (da − (a / b) db) / b.

    JAX's own rule squares the divisor, which underflows if that is itself a square.
    """
    return a / b


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    ratio = divide(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and gradient 0 where x ≤ 0. NaN stays NaN."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def all_finite(*arrays: Array) -> Bool[Array, ""]:
    return functools.reduce(operator.and_, (jnp.all(jnp.isfinite(x)) for x in arrays))


def square_norms(lower: Float[Array, "d d *#b"], x: Float[Array, "d *b"]) -> Float[Array, "*b"]:
    """‖L x‖² for each column."""
    if len(x) > SMALL:
        return jnp.sum(jnp.einsum("ij...,j...->i...", lower, x, precision="highest") ** 2, 0)
    rows = (sum(lower[i, j] * x[j] for j in range(i + 1)) for i in range(len(x)))
    return jnp.asarray(sum(row**2 for row in rows))


_ITERATIONS = 3


def leading_axes(a: Float[Array, "d d *b"], count: int) -> Float[Array, "d count *b"]:
    """`count` orthonormal vectors that approximate the leading eigenvectors, largest first.

    The matrices are positive semi-definite, with batch axes last. These are a few power iterations
    from the heaviest column, which are inexact only where the choice matters least.
    """
    identity = identity_like(a)
    if count == 1:
        return _leading(a, identity)[:, None]

    def deflate(projector: Array, _: None) -> tuple[Array, Array]:
        axis = matvec(projector, _leading(matmul(projector, matmul(a, projector)), projector))
        axis = axis / jnp.sqrt(la.total(axis**2))[None]
        return projector - axis[:, None] * axis[None], axis

    return transpose(loops.scan(deflate, jnp.broadcast_to(identity, a.shape), length=count)[1])


def _leading(a: Float[Array, "d d *b"], projector: Float[Array, "d d *#b"]) -> Float[Array, "d *b"]:
    # The shift picks a direction when `a` is zero, and the ramp breaks ties before rounding does.
    scale = jnp.abs(la.total(diagonal(a))) + 1e-12
    a = a / scale[None, None] + 1e-3 * projector
    position = append_axes(jnp.arange(len(a)), a.ndim - 1)
    ramp = 1 - position.astype(a.dtype) * (0.01 / len(a))
    axis = la.total(jnp.where((position == jnp.argmax(diagonal(a) * ramp, 0)[None])[None], a, 0), 1)
    for _ in range(_ITERATIONS):
        axis = matvec(a, axis)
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
