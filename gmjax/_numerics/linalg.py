"""Products, triangular solves and eigenvectors of many small matrices at once.

Matrix axes come first and batch axes (`*b`) last, so the innermost loop runs over the components
of a mixture and vectorises. Batch axes broadcast, and both operands must have the same number of
them. Up to `SMALL` dimensions, each operation is written out as elementwise arithmetic.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import loops
from .._jax.fusion import divide_once, total

SMALL = 8
"""The largest dimension that is unrolled. Above it, library routines are faster."""

_POWER_ITERATIONS = 3


# Shapes, diagonals and blocks


def append_axes(x: Array, ndim: int) -> Array:
    """Append axes of length one, so that `x` broadcasts against arrays with `ndim` axes."""
    return x.reshape(x.shape + (1,) * (ndim - x.ndim))


def batch_first(a: Float[Array, "n m *b"]) -> Float[Array, "*b n m"]:
    """Move the batch axes to the front, where `jnp.linalg` expects them."""
    return jnp.moveaxis(a, (0, 1), (-2, -1))


def batch_last(a: Float[Array, "*b n m"]) -> Float[Array, "n m *b"]:
    """The inverse of `batch_first`."""
    return jnp.moveaxis(a, (-2, -1), (0, 1))


def transpose(a: Float[Array, "n m *b"]) -> Float[Array, "m n *b"]:
    return jnp.swapaxes(a, 0, 1)


def identity_like(a: Float[Array, "n m *b"]) -> Float[Array, "n n *#b"]:
    """The identity matrix with as many rows as `a`, shaped to broadcast over its batch."""
    return append_axes(jnp.eye(a.shape[0], dtype=a.dtype), a.ndim)


def diagonal(a: Float[Array, "n n *b"]) -> Float[Array, "n *b"]:
    if a.shape[0] > SMALL:
        return jnp.moveaxis(jnp.diagonal(a), -1, 0)
    return jnp.stack([a[i, i] for i in range(a.shape[0])])


def with_diagonal(a: Float[Array, "n n *b"], values: Float[Array, "n *b"]) -> Array:
    """`a` with its diagonal replaced by `values`."""
    return jnp.where(identity_like(a) > 0, values[:, None], a)


def concatenate(blocks: list[Array], axis: int) -> Array:
    """Concatenate along a matrix axis, and broadcast the other axes. Empty blocks are ignored."""
    blocks = [block for block in blocks if block.shape[axis]] or blocks[:1]

    def with_length(shape: tuple[int, ...], length: int) -> tuple[int, ...]:
        return (*shape[:axis], length, *shape[axis + 1 :])

    common = jnp.broadcast_shapes(*(with_length(block.shape, 1) for block in blocks))
    blocks = [jnp.broadcast_to(block, with_length(common, block.shape[axis])) for block in blocks]
    return jnp.concatenate(blocks, axis)


def block_diagonal(a: Float[Array, "n k *b"], b: Float[Array, "m l *b"]) -> Array:
    """The block matrix [[A, 0], [0, B]]."""
    batch_padding = [(0, 0)] * (a.ndim - 2)
    top = jnp.pad(a, [(0, 0), (0, b.shape[1]), *batch_padding])
    bottom = jnp.pad(b, [(0, 0), (a.shape[1], 0), *batch_padding])
    return concatenate([top, bottom], 0)


# Elementwise operations


@jax.custom_jvp
def divide(a: Array, b: Array) -> Array:
    """a / b, with the derivative (da − (a / b) db) / b.

    JAX's own rule squares the divisor, which underflows if that is itself a square.
    """
    return divide_once(a, b)


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    a, b = primals
    da, db = tangents
    ratio = divide(a, b)
    return ratio, (da - ratio * db) / b


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and gradient 0 where x ≤ 0. NaN stays NaN."""
    is_zero = x <= 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))


def all_finite(*arrays: Array) -> Bool[Array, ""]:
    """Whether every entry of every array is finite."""
    return functools.reduce(operator.and_, (jnp.all(jnp.isfinite(x)) for x in arrays))


# Products


def matmul(a: Float[Array, "n k *b"], b: Float[Array, "k m *b"]) -> Float[Array, "n m *b"]:
    """The product A B, for each member of the batch."""
    if min(a.shape[0], a.shape[1], b.shape[1]) > SMALL:
        return jnp.einsum("ik...,kj...->ij...", a, b, precision="highest")
    return total(a[:, :, None] * b[None], 1)


def matvec(a: Float[Array, "n k *b"], x: Float[Array, "k *b"]) -> Float[Array, "n *b"]:
    """The product A x, for each member of the batch."""
    return total(a * x[None], 1)


def apply(matrix: Float[Array, "m n"], x: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
    """The product of one matrix with each vector of a batch."""
    if min(matrix.shape) > SMALL or len(x) > 32:
        return jnp.tensordot(matrix, x, 1, precision="highest")
    return total(append_axes(matrix, x.ndim + 1) * x[None], 1)


def gram(a: Float[Array, "n k *b"]) -> Float[Array, "n n *b"]:
    """The Gram matrix A Aᵀ, which is the covariance that has the factor A."""
    return matmul(a, transpose(a))


def row_norms(a: Float[Array, "n k *b"]) -> Float[Array, "n *b"]:
    """The length of each row. For a factor of a covariance, these are the standard deviations."""
    return safe_sqrt(total(a**2, 1))


def square_norms(lower: Float[Array, "d d *#b"], x: Float[Array, "d *b"]) -> Float[Array, "*b"]:
    """‖L x‖² for a lower-triangular L.

    If L is the inverse Cholesky factor of P, this is the squared Mahalanobis distance xᵀ P⁻¹ x.
    """
    if len(x) > SMALL:
        return jnp.sum(jnp.einsum("ij...,j...->i...", lower, x, precision="highest") ** 2, 0)
    entries = (sum(lower[i, j] * x[j] for j in range(i + 1)) for i in range(len(x)))
    return jnp.asarray(sum(entry**2 for entry in entries))


# Triangular systems


def solve_lower(lower: Float[Array, "n n *b"], rhs: Float[Array, "n m *b"]) -> Array:
    """X = L⁻¹ B for a lower-triangular L, by forward substitution.

    Row by row, with B = `rhs`:

        Xᵢ = (Bᵢ − Σ_{j<i} Lᵢⱼ Xⱼ) / Lᵢᵢ
    """
    n = lower.shape[0]
    if n > SMALL and lower.ndim > 2 and lower.size == n * n:
        # The whole batch shares one L, so this is one system with many right-hand sides.
        columns = solve_lower(lower.reshape(n, n), rhs.reshape(n, -1))
        return columns.reshape(rhs.shape)
    if n > SMALL:
        solve = functools.partial(jax.scipy.linalg.solve_triangular, lower=True)
        solve_batch = jnp.vectorize(solve, signature="(n,n),(n,m)->(n,m)")
        return batch_last(solve_batch(batch_first(lower), batch_first(rhs)))
    rows: list[Array] = []
    for i in range(n):
        remainder = rhs[i]
        for j in range(i):
            remainder = remainder - lower[i, j][None] * rows[j]
        rows.append(remainder / lower[i, i][None])
    return jnp.stack(rows)


def inverse_lower(lower: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """L⁻¹ for a lower-triangular L. For P = L Lᵀ, it is the matrix that whitens N(0, P)."""
    return solve_lower(lower, identity_like(lower))


def without_zero_pivots(lower: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """A triangular factor with each zero pivot replaced by 1, so that a solve skips zero rows."""
    pivots = diagonal(lower)
    return with_diagonal(lower, jnp.where(pivots == 0, 1, pivots))


def log_normal(lower: Float[Array, "n n *b"], whitened: Float[Array, "n *b"]) -> Float[Array, "*b"]:
    """The Gaussian log-density of a residual r, given a Cholesky factor L and z = L⁻¹ r.

    With z = `whitened`, in n dimensions:

        log N(r; 0, L Lᵀ) = −Σ (zᵢ² / 2 + log Lᵢᵢ) − (n / 2) log 2π
    """
    terms = 0.5 * whitened**2 + jnp.log(diagonal(lower))
    return -total(terms) - 0.5 * lower.shape[0] * float(np.log(2 * np.pi))


# Eigenvectors


def leading_axes(a: Float[Array, "d d *b"], count: int) -> Float[Array, "d count *b"]:
    """Approximately the `count` leading eigenvectors of a positive semi-definite A, largest first.

    This is power iteration with deflation. From Π = I, each eigenvector v in turn is

        v = the leading eigenvector of Π A Π,   Π ← Π − v vᵀ

    The vectors are orthonormal. With so few iterations they are inexact where eigenvalues are
    close, which is where the choice of direction matters least.
    """
    identity = identity_like(a)
    if count == 1:
        return _power_iteration(a, identity)[:, None]

    def deflate(projector: Array, _: None) -> tuple[Array, Array]:
        deflated = matmul(projector, matmul(a, projector))
        vector = _unit_vector(matvec(projector, _power_iteration(deflated, projector)))
        return projector - vector[:, None] * vector[None], vector

    _, vectors = loops.scan(deflate, jnp.broadcast_to(identity, a.shape), length=count)
    return transpose(vectors)


def _power_iteration(
    a: Float[Array, "d d *b"], projector: Float[Array, "d d *#b"]
) -> Float[Array, "d *b"]:
    """The leading eigenvector, iterating v ← A v from the column of the largest diagonal entry."""
    trace = jnp.abs(total(diagonal(a))) + 1e-12
    # The shift gives a direction in the projector's range even when `a` is zero.
    a = a / trace[None, None] + 1e-3 * projector
    index = append_axes(jnp.arange(len(a)), a.ndim - 1)
    # Ties go to the earlier column, so that rounding does not decide them.
    tie_break = 1 - index.astype(a.dtype) * (0.01 / len(a))
    is_start = index == jnp.argmax(diagonal(a) * tie_break, 0)[None]
    vector = total(jnp.where(is_start[None], a, 0), 1)
    for _ in range(_POWER_ITERATIONS):
        vector = matvec(a, vector)
    return _unit_vector(vector)


def _unit_vector(x: Float[Array, "d *b"]) -> Float[Array, "d *b"]:
    return x / jnp.sqrt(total(x**2))[None]


@jax.custom_jvp
def eigh(a: Float[Array, "d d"]) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """`jnp.linalg.eigh`, with a derivative that stays finite at repeated eigenvalues.

    For A = V diag(λ) Vᵀ, and M the symmetric part of Vᵀ dA V:

        dλᵢ = Mᵢᵢ,   dV = V Ω,   Ωᵢⱼ = Mᵢⱼ / (λⱼ − λᵢ)

    Ωᵢⱼ is set to 0 where λᵢ and λⱼ are equal to rounding, so eigenvectors do not rotate within an
    eigenspace.
    """
    values, vectors = jnp.linalg.eigh(a)
    return values, vectors


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values, vectors = eigh(primals[0])
    m = jnp.einsum("ai,ab,bj->ij", vectors, tangents[0], vectors, precision="highest")
    differences = values[None] - values[:, None]
    eps = float(jnp.finfo(differences.dtype).eps)
    is_distinct = jnp.abs(differences) > 100 * eps * jnp.max(jnp.abs(values))
    omega = jnp.where(is_distinct, (m + m.T) / (2 * jnp.where(is_distinct, differences, 1)), 0)
    d_values = jnp.diagonal(m)
    d_vectors = jnp.matmul(vectors, omega, precision="highest")
    return (values, vectors), (d_values, d_vectors)
