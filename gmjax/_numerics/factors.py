"""Covariance factors of any rank, with finite gradients. Batch axes come last."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._jax.fusion import materialize
from . import linalg as la


def negligible(square: Array, row_square: Array) -> Bool[Array, "..."]:
    """Whether what is left of a row, after removing earlier rows, is only rounding error."""
    info = jnp.finfo(square.dtype)
    eps, tiny = float(info.eps), float(info.tiny)
    # A strict comparison, so that an overflow or a NaN is passed on and not read as zero.
    return square < (4 * eps) ** 2 * row_square + tiny / eps


def _gram_schmidt(
    rows: Array,
    count: int,
    pool: Callable[[Array], Array] = lambda x: x,
    unpool: Callable[[Array], Array] = lambda x: x,
    twice: bool = False,
) -> tuple[Array, Array]:
    """The first `count` columns of the triangular factor, and what is left of the other rows.

    Modified Gram-Schmidt, whose triangular factor is as accurate as Householder's.
    """
    columns, squares, leading = [], [], []
    explained = jnp.zeros((len(rows),) + (1,) * (rows.ndim - 2), rows.dtype)
    for i in range(count):
        products = pool(la.total(rows * rows[:1], 1))
        zero = negligible(products[:1], products[:1] + explained[:1])
        ratios = la.divide(jnp.where(zero, 0, products), jnp.where(zero, 1, products[:1]))
        leading.append((rows[0], jnp.where(zero, jnp.inf, products[:1])[0]))
        rows = rows[1:] - unpool(ratios[1:])[:, None] * rows[:1]
        explained = explained[1:] + ratios[1:] * products[1:]
        columns.append(jnp.pad(ratios, [(i, 0)] + [(0, 0)] * (ratios.ndim - 1)))
        squares.append(products[0])
    if twice:
        # Rounding leaves a trace of the earlier rows, which under a vague prior and a sharp sensor
        # is larger than the true remainder. In exact arithmetic this pass would do nothing.
        basis, norms = lax.stop_gradient([jnp.stack(x) for x in zip(*leading, strict=True)])
        traces = la.matmul(lax.stop_gradient(rows), la.transpose(basis)) / norms[None]
        rows = rows - la.matmul(traces, basis)
    # All the roots are taken together at the end, which saves a kernel for each column.
    return jnp.stack(columns, 1) * la.safe_sqrt(jnp.stack(squares))[None], rows


def _lq(a: Float[Array, "*b n k"], with_q: bool) -> tuple[Array, Array | None]:
    q, r = jnp.linalg.qr(a.mT) if with_q else (None, jnp.linalg.qr(a.mT, mode="r"))
    signs = jnp.where(jnp.diagonal(r, axis1=-2, axis2=-1) < 0, -1, 1).astype(a.dtype)[..., None, :]
    return r.mT * signs, None if q is None else q * signs


def _plain_cholesky(covariance: Float[Array, "*b n n"]) -> tuple[Array, Bool[Array, ""]]:
    """The library's factor, and whether cancellation left each pivot nearly all of its digits."""
    lower = lax.linalg.cholesky(covariance, symmetrize_input=False)
    pivots, variances = (jnp.diagonal(x, axis1=-2, axis2=-1) for x in (lower, covariance))
    least = 1e-4 if covariance.dtype == jnp.float64 else 0.03
    return lower, jnp.all(pivots**2 > least * variances)


@jax.custom_jvp
def _householder(a: Float[Array, "*b n k"]) -> Float[Array, "*b n n"]:
    # Squaring is several times faster than reflecting, and is kept only where it lost nothing.
    lower, is_accurate = _plain_cholesky(jnp.matmul(a, a.mT, precision="highest"))
    return loops.cond_for_batch(is_accurate, lambda: lower, lambda: _lq(a, with_q=False)[0])


@_householder.defjvp
def _householder_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule is NaN at low rank. With A = L Qᵀ, any dL = dA Q + L Ω with a skew Ω moves
    # L Lᵀ correctly; Ω is chosen to keep dL triangular in every row that has a pivot.
    lower, q = _lq(primals[0], with_q=True)
    assert q is not None
    moved = jnp.matmul(tangents[0], q, precision="highest")
    zero = negligible(lower**2, jnp.sum(lower**2, -1, keepdims=True))
    invertible = jnp.where(jnp.triu(jnp.tril(zero)), 1, lower)
    upper = jnp.triu(jax.scipy.linalg.solve_triangular(invertible, moved, lower=True), 1)
    return lower, moved - jnp.matmul(lower, upper - upper.mT, precision="highest")


def triangularize(a: Float[Array, "n k *b"], optional: int = 0) -> Float[Array, "n n *b"]:
    """A lower-triangular L with L Lᵀ = A Aᵀ and no negative pivot.

    If one of the first `optional` rows is zero, so is its column of L.
    """
    n = a.shape[0]
    if n <= la.SMALL:
        return _gram_schmidt(a, n)[0]
    absent = jnp.all(a == 0, 1, keepdims=True) & la.append_axes(jnp.arange(n) < optional, a.ndim)
    # A column of its own keeps the reflections from mixing a zero row with the others.
    a = la.concatenate([a, jnp.where(absent, la.identity_like(a)[:, :optional], 0)], 1)
    a = jnp.pad(a, [(0, 0), (0, max(n - a.shape[1], 0))] + [(0, 0)] * (a.ndim - 2))
    return jnp.where(absent, 0, la.batch_last(_householder(la.batch_first(a))))


def condition_factors(
    given: Float[Array, "m k *b"], rest: Float[Array, "n r *b"], square: bool = True
) -> tuple[Float[Array, "m m *b"], Float[Array, "n m *b"], Float[Array, "n #n *b"]]:
    """The blocks L₁₁, L₂₁ and L₂₂ of the triangular factor of `given` stacked on `rest`.

    For jointly Gaussian (y, x) with these rows as their factor, L₁₁ is the factor of y,
    L₂₁ L₁₁⁻¹ is the gain, and L₂₂ is the factor of x given y. `rest` is padded with zeros.
    Unless it must be `square`, L₂₂ may keep all k columns, which saves the cubic work in n.
    """
    m = given.shape[0]
    rest = jnp.pad(rest, [(0, 0), (0, given.shape[1] - rest.shape[1])] + [(0, 0)] * (rest.ndim - 2))
    joint = la.concatenate([given, rest], 0)
    if m > la.SMALL or (square and rest.shape[0] > la.SMALL):
        lower = triangularize(joint, optional=m)
        return lower[:m, :m], lower[m:, :m], lower[m:, m:]
    # Starting afresh judges each pivot of L₂₂ against the posterior's scale, not the prior's.
    columns, remainder = _gram_schmidt(joint, m, twice=joint.dtype == jnp.float32)
    return columns[:m], columns[m:], triangularize(remainder) if square else remainder


def row_basis(
    rows: Float[Array, "m n *b"], count: int
) -> tuple[Float[Array, "count n *b"], Float[Array, "m count *b"], Float[Array, "rest n *b"]]:
    """Orthonormal rows Q that span the first `count`, all rows' coordinates, and the others' rest.

    A row that depends on earlier ones gets a zero row of Q.
    """
    squares = lax.stop_gradient(la.total(rows[:count] ** 2, 1))

    def remove(rows: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        row = lax.dynamic_index_in_dim(rows, now[0], keepdims=False, allow_negative_indices=False)
        square = la.total(row**2)
        # A remainder that is mostly rounding would not be orthogonal to the earlier rows.
        zero = negligible(square, 256 * now[1])
        axis = la.divide(jnp.where(zero[None], 0, row), jnp.sqrt(jnp.where(zero, 1, square))[None])
        along = la.matvec(rows, axis)
        return rows - along[:, None] * axis[None], (axis, along)

    places = jnp.arange(count, dtype=jnp.int32)
    rows, (basis, along) = loops.scan(remove, rows, (places, squares), unroll=count <= la.SMALL)
    is_lower = la.append_axes(jnp.tri(len(rows), count, dtype=bool), rows.ndim)
    return basis, jnp.where(is_lower, la.transpose(along), 0), rows[count:]


def grouped_factor(
    a: Float[Array, "n k count"], groups: Int[Array, " count"], num_groups: int
) -> Float[Array, "n n groups"]:
    """For each group, the triangular factor of the sum of its members' A Aᵀ."""
    if a.shape[0] > la.SMALL:
        is_short = a.shape[1] <= 24
        # On a few columns, whole-array products are twice as fast as the library's.
        squares = sum(x[:, None] * x[None] for x in la.transpose(a)) if is_short else la.gram(a)
        return cholesky(group_sum(materialize(squares), groups, num_groups))
    return _gram_schmidt(
        a,
        a.shape[0],
        lambda x: group_sum(materialize(x), groups, num_groups),
        lambda x: take(x, groups),
    )[0]


def group_sum(x: Float[Array, "*a count"], groups: Int[Array, " count"], num_groups: int) -> Array:
    """Sum over the last axis within each group."""
    if num_groups == 1:
        return jnp.sum(x, -1, keepdims=True)
    sums = jnp.zeros((*x.shape[:-1], num_groups), x.dtype)
    return sums.at[..., groups].add(x, mode="promise_in_bounds", wrap_negative_indices=False)


def take(x: Array, indices: Int[Array, " n"]) -> Array:
    """Index the last axis."""
    return x.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def is_diagonal(a: Float[Array, "n n *b"]) -> Bool[Array, ""]:
    """Whether a short cut may ignore all but the diagonal: never for a derivative in `a`."""
    return jnp.all((a == 0) | (la.identity_like(a) > 0))


@is_diagonal.defjvp
def _is_diagonal_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jnp.zeros((), bool), np.zeros((), jax.dtypes.float0)


def square_root(covariance: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """A factor A with A Aᵀ = P, for a positive semi-definite P. It is not triangular.

    Cholesky's method, pivoting on the largest share of a variance that is still unexplained.
    Without pivoting it is unstable for singular matrices.
    """
    n = covariance.shape[0]
    if n == 1:
        return la.safe_sqrt(covariance)
    if n <= la.SMALL:
        return _pivoted(covariance)
    variances = la.diagonal(covariance)
    return loops.cond_for_batch(
        is_diagonal(covariance) & jnp.all(variances > 0),
        lambda: la.safe_sqrt(variances)[None] * la.identity_like(covariance),
        lambda: _pivoted(covariance),
    )


def _pivoted(covariance: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    n, variances = len(covariance), lax.stop_gradient(la.diagonal(covariance))
    variances = jnp.where(variances <= 0, jnp.inf, variances)
    eps = float(jnp.finfo(covariance.dtype).eps)
    position = la.append_axes(jnp.arange(n), variances.ndim)
    # All shares start at 1. If rounding chose among them, one key could draw different noise.
    preference = 1 - 1e-5 * position.astype(covariance.dtype)

    def eliminate(left: Array, _: None) -> tuple[Array, Array]:
        shares = la.diagonal(lax.stop_gradient(left)) / variances
        pivot = position == jnp.argmax(shares * preference, 0, keepdims=True)
        column = la.total(jnp.where(pivot[None], left, 0), 1)
        zero = jnp.max(shares, 0) <= 2 * n * eps
        norm = jnp.sqrt(jnp.where(zero, 1, la.total(jnp.where(pivot, column, 0))))
        column = jnp.where(zero, 0, column / norm[None])
        return left - column[:, None] * column[None], column

    symmetric = (covariance + la.transpose(covariance)) / 2
    return la.transpose(loops.scan(eliminate, symmetric, length=n)[1])


def cholesky(covariance: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """The Cholesky factor of a positive semi-definite matrix."""
    if len(covariance) <= la.SMALL:
        return triangularize(square_root(covariance))
    is_zero = jnp.all(covariance == 0, (0, 1), keepdims=True)
    filled = la.batch_first(jnp.where(is_zero, la.identity_like(covariance), covariance))
    filled = (filled + filled.mT) / 2
    return loops.cond_for_batch(
        _plain_cholesky(lax.stop_gradient(filled))[1],
        lambda: jnp.where(is_zero, 0, la.batch_last(_plain_cholesky(filled)[0])),
        lambda: triangularize(square_root(covariance)),
    )


def clamped_cholesky(a: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """A quick Cholesky factor of a well-scaled matrix. Lost pivots are raised to rounding error."""
    least = 16 * float(jnp.finfo(a.dtype).eps)
    if len(a) > la.SMALL:
        ridge = least * len(a) * (1 + la.diagonal(a))[:, None] * la.identity_like(a)
        return la.batch_last(jnp.linalg.cholesky(la.batch_first(a + ridge)))
    columns = []
    for i in range(len(a)):
        column = a[:, 0] * lax.rsqrt(jnp.maximum(a[0, :1], least))
        a = a[1:, 1:] - column[1:, None] * column[None, 1:]
        column = jnp.concatenate([jnp.maximum(column[:1], least**0.5), column[1:]])
        columns.append(jnp.pad(column, [(i, 0)] + [(0, 0)] * (column.ndim - 1)))
    return jnp.stack(columns, 1)


def is_factor_of(factor: Float[Array, "n k *b"], covariance: Float[Array, "n n *b"]) -> Array:
    """Whether each A Aᵀ is its P. It is not if P is asymmetric, indefinite or not finite."""
    scale = jnp.sqrt(la.diagonal(covariance))
    errors = jnp.abs(la.gram(factor) - covariance)
    return jnp.all(errors <= 1e-4 * scale[:, None] * scale[None], (0, 1))


def with_positive_pivots(lower: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """A Cholesky factor with each zero pivot raised to the rounding error of its variance."""
    info = jnp.finfo(lower.dtype)
    floor = jnp.sqrt(float(info.eps) * la.total(lower**2, 1) + float(info.tiny / info.eps))
    pivots = la.diagonal(lower)
    return la.with_diagonal(lower, jnp.where(pivots <= 0, lax.stop_gradient(floor), pivots))


def positive_scales(scales: Float[Array, " m"], rows: Float[Array, "m k *b"]) -> Array:
    """Noises to divide rows by. A perfect sensor gets a trace of its row's norm, or 1 if none."""
    norms = lax.stop_gradient(jnp.sqrt(float(jnp.finfo(rows.dtype).eps) * la.total(rows**2, 1)))
    scales = la.append_axes(scales, norms.ndim)
    return jnp.where(scales > 0, scales, jnp.where(norms > 0, norms, 1))


def compress_measurements(
    rows: Float[Array, "m k *b"], scales: Float[Array, " m"]
) -> tuple[Float[Array, "k k *b"], Float[Array, "*b"]]:
    """k sensors of unit noise that tell as much as these m, and the log of the noise's volume.

    The last column holds the residuals. The work is linear in m.
    """
    scales = positive_scales(scales, rows[:, :-1])
    lower = triangularize(la.transpose(rows / scales[:, None]))
    return la.transpose(lower), jnp.sum(jnp.log(scales), 0)
