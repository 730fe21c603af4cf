"""Square-root (factored) covariances: triangularisation, conditioning and Cholesky factors.

A factor of a covariance P is any matrix A with A Aᵀ = P. A covariance that is held as a factor
stays positive semi-definite under rounding. Factors may have any rank, and gradients stay finite
at low rank. A pivot is a diagonal entry of a triangular factor. Batch axes come last, as in
`linalg`, except in the helpers that call `jnp.linalg`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._jax.fusion import compute_once, materialize
from . import linalg as la

# Conditioning


def condition_factors(
    y_factor: Float[Array, "m k *b"], x_factor: Float[Array, "n r *b"], square: bool = True
) -> tuple[Float[Array, "m m *b"], Float[Array, "n m *b"], Float[Array, "n #n *b"]]:
    """The blocks L₁₁, L₂₁ and L₂₂ that condition a Gaussian x on a jointly Gaussian y.

    This is the square-root (array) form of the Kalman update and of the Rauch-Tung-Striebel (RTS)
    step. The rows of the joint factor are `y_factor` for y, and `x_factor`, padded with zeros, for
    x. An orthogonal Θ makes them lower triangular:

        ⎡   y_factor  ⎤       ⎡ L₁₁   0    0 ⎤
        ⎣ x_factor  0 ⎦  Θ  = ⎣ L₂₁  L₂₂   0 ⎦

    Multiplying each side by its transpose gives

        L₁₁ L₁₁ᵀ = Cov(y),   L₂₁ L₁₁ᵀ = Cov(x, y),   L₂₂ L₂₂ᵀ = Cov(x | y)

    For the Kalman update, y = H x + r with P = L Lᵀ and R = L_R L_Rᵀ. Then `y_factor` is
    [H L, L_R], `x_factor` is L, and

        L₁₁ L₁₁ᵀ = S = H P Hᵀ + R          innovation covariance
        L₂₁ L₁₁⁻¹ = K = P Hᵀ S⁻¹           Kalman gain
        L₂₂ L₂₂ᵀ = P − K S Kᵀ              posterior covariance

    For the RTS step, y = F x + q is the next state, and `y_factor` is [F L, L_Q]:

        L₁₁ L₁₁ᵀ = P⁻ = F P Fᵀ + Q         predicted covariance
        L₂₁ L₁₁⁻¹ = G = P Fᵀ (P⁻)⁻¹        smoother gain
        L₂₂ L₂₂ᵀ = P − G P⁻ Gᵀ             covariance of the backward kernel

    See Kailath, Sayed and Hassibi, "Linear Estimation", on array algorithms.

    A zero row of `y_factor`, which is a missing measurement, gives a zero column of L₁₁ and L₂₁.
    With `square=False`, L₂₂ may be returned with all k columns and not triangular, which saves the
    work that is cubic in n.
    """
    m, k = y_factor.shape[:2]
    x_factor = _pad(x_factor, axis=1, after=k - x_factor.shape[1])
    joint = la.concatenate([y_factor, x_factor], 0)
    if m > la.SMALL or (square and x_factor.shape[0] > la.SMALL):
        lower = triangularize(joint, optional=m)
        return lower[:m, :m], lower[m:, :m], lower[m:, m:]
    columns, posterior = _gram_schmidt(joint, m, reorthogonalize=joint.dtype == jnp.float32)
    l11 = columns[:m]
    l21 = columns[m:]
    # A separate pass compares each pivot of L₂₂ with the posterior's scale, and not the prior's.
    l22 = triangularize(posterior) if square else posterior
    return l11, l21, l22


def compress_measurements(
    rows: Float[Array, "m k *b"], stds: Float[Array, " m"]
) -> tuple[Float[Array, "k k *b"], Float[Array, "*b"]]:
    """Compress m measurements with independent noise into k equivalent ones with unit noise.

    `rows` is [H, r]: the measurement matrix, with the residual as its last column. `stds` holds
    the noise's standard deviations σ. The rows are whitened, and a QR decomposition leaves k:

        diag(σ)⁻¹ [H, r] = Q [H′, r′]
        ‖diag(σ)⁻¹ (r − H x)‖² = ‖r′ − H′ x‖²        for every x

    So both give the same likelihood of x, up to a constant. This is the measurement step of the
    square-root information filter (Bierman, "Factorization Methods for Discrete Sequential
    Estimation"). The work is linear in m.

    Returns [H′, r′], and Σ log σᵢ for the constant.
    """
    stds = positive_stds(stds, rows[:, :-1])
    whitened = rows / stds[:, None]
    lower = triangularize(la.transpose(whitened))
    return la.transpose(lower), jnp.sum(jnp.log(stds), 0)


def positive_stds(stds: Float[Array, " m"], rows: Float[Array, "m k *b"]) -> Array:
    """The noise's standard deviations, made positive so that `rows` can be divided by them.

    A noise-free measurement gets √ε times the norm of its row, for the machine epsilon ε, or 1 if
    that row is zero too.
    """
    eps = float(jnp.finfo(rows.dtype).eps)
    floors = lax.stop_gradient(jnp.sqrt(eps * la.total(rows**2, 1)))
    stds = la.append_axes(stds, floors.ndim)
    return jnp.where(stds > 0, stds, jnp.where(floors > 0, floors, 1))


# Triangularisation


def triangularize(a: Float[Array, "n k *b"], optional: int = 0) -> Float[Array, "n n *b"]:
    """The lower-triangular L with L Lᵀ = A Aᵀ and no negative pivot.

    It is the L of the LQ decomposition A = L Qᵀ, which is the QR decomposition of Aᵀ. If one of
    the first `optional` rows of A is zero, so is the corresponding column of L.
    """
    n = a.shape[0]
    if n <= la.SMALL:
        lower, _ = _gram_schmidt(a, n)
        return lower
    is_zero_row = jnp.all(a == 0, 1, keepdims=True)
    is_absent = is_zero_row & la.append_axes(jnp.arange(n) < optional, a.ndim)
    # A 1 in a column of its own keeps the reflections from mixing a zero row with the others.
    placeholders = jnp.where(is_absent, la.identity_like(a)[:, :optional], 0)
    a = la.concatenate([a, placeholders], 1)
    a = _pad(a, axis=1, after=max(n - a.shape[1], 0))
    return jnp.where(is_absent, 0, la.batch_last(_lq_factor(la.batch_first(a))))


def negligible(square: Array, row_square: Array) -> Bool[Array, "..."]:
    """Whether what remains of a row after orthogonalisation is only rounding error.

    `square` is the squared norm of the remainder, and `row_square` that of the original row.
    """
    info = jnp.finfo(square.dtype)
    eps = float(info.eps)
    tiny = float(info.tiny)
    # A strict comparison, so that an overflow or a NaN is passed on and not read as zero.
    return square < (4 * eps) ** 2 * row_square + tiny / eps


def rounding_margin(dtype: DTypeLike) -> float:
    """The relative size below which a standard deviation is taken for a few steps' rounding."""
    eps = float(jnp.finfo(dtype).eps)
    return (16 if eps > 1e-10 else 4096) * eps


def _gram_schmidt(rows: Array, count: int, reorthogonalize: bool = False) -> tuple[Array, Array]:
    """The first `count` columns of L in A = L Qᵀ, and what remains of the later rows of A.

    Modified Gram-Schmidt on the rows aⱼ of A. For i = 1, …, count:

        pⱼ = aⱼ · aᵢ            for j ≥ i      `products`
        uⱼ = pⱼ / pᵢ            for j ≥ i      `coefficients`
        Lⱼᵢ = uⱼ √pᵢ            for j ≥ i
        aⱼ ← aⱼ − uⱼ aᵢ         for j > i

    If aᵢ has been reduced to rounding error, then u = 0. This L is as accurate as that of
    Householder reflections (Björck and Paige, "Loss and Recapture of Orthogonality in the Modified
    Gram-Schmidt Algorithm").
    """
    columns = []
    squared_pivots = []
    basis_rows = []
    basis_squares = []
    # For each row, the part of its squared norm that has been projected out.
    removed = jnp.zeros((len(rows),) + (1,) * (rows.ndim - 2), rows.dtype)
    is_large = rows.shape[0] * rows.shape[1] > 40
    for i in range(count):
        products = la.total(rows * rows[:1], 1)
        is_zero = negligible(products[:1], products[:1] + removed[:1])
        numerators = jnp.where(is_zero, 0, products)
        denominator = jnp.where(is_zero, 1, products[:1])
        coefficients = la.divide(numerators, denominator)
        basis_rows.append(rows[0])
        basis_squares.append(jnp.where(is_zero, jnp.inf, products[:1])[0])
        rows = rows[1:] - coefficients[1:, None] * rows[:1]
        if is_large:
            # XLA would otherwise repeat all the earlier steps inside each inner product.
            rows = compute_once(rows)
        removed = removed[1:] + coefficients[1:] * products[1:]
        columns.append(_pad(coefficients, axis=0, before=i))
        squared_pivots.append(products[0])
    if reorthogonalize:
        # Rounding leaves a little of the earlier rows, which under a diffuse prior and a precise
        # sensor is larger than the true remainder. In exact arithmetic this pass would do nothing.
        basis, squares = lax.stop_gradient([jnp.stack(basis_rows), jnp.stack(basis_squares)])
        corrections = la.matmul(lax.stop_gradient(rows), la.transpose(basis)) / squares[None]
        rows = compute_once(rows - la.matmul(corrections, basis))
    # All the square roots are taken together at the end, which saves a kernel for each column.
    return jnp.stack(columns, 1) * la.safe_sqrt(jnp.stack(squared_pivots))[None], rows


def row_basis(
    rows: Float[Array, "m n *b"], count: int
) -> tuple[Float[Array, "count n *b"], Float[Array, "m count *b"], Float[Array, "rest n *b"]]:
    """An orthonormal basis Q of the first `count` rows of A, by modified Gram-Schmidt.

        A = C Q + E,   E Qᵀ = 0

    Returns Q, whose rows are the basis vectors; the lower-triangular coordinates C of every row;
    and E without its first `count` rows, as those are zero. A row that depends linearly on
    earlier ones gets a zero row of Q.
    """
    original_squares = lax.stop_gradient(la.total(rows[:count] ** 2, 1))

    def project_out(rows: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        index, original_square = step
        row = lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
        square = la.total(row**2)
        # A remainder that is mostly rounding error would not be orthogonal to the earlier rows.
        is_zero = negligible(square, 256 * original_square)
        row = jnp.where(is_zero[None], 0, row)
        norm = jnp.sqrt(jnp.where(is_zero, 1, square))
        unit_row = la.divide(row, norm[None])
        coordinates = la.matvec(rows, unit_row)
        return rows - coordinates[:, None] * unit_row[None], (unit_row, coordinates)

    steps = (jnp.arange(count, dtype=jnp.int32), original_squares)
    remainders, (basis, coordinates) = loops.scan(
        project_out, rows, steps, unroll=count <= la.SMALL
    )
    is_lower = la.append_axes(jnp.tri(len(rows), count, dtype=bool), rows.ndim)
    return basis, jnp.where(is_lower, la.transpose(coordinates), 0), remainders[count:]


@jax.custom_jvp
def _lq_factor(a: Float[Array, "*b n k"]) -> Float[Array, "*b n n"]:
    """The L of the LQ decomposition of a large matrix, by library routines.

    The Cholesky factor of A Aᵀ is several times faster than Householder reflections, but squares
    the condition number. It is kept only if its pivots show that few digits were lost.
    """
    lower, is_accurate = _library_cholesky(jnp.matmul(a, a.mT, precision="highest"))

    def by_reflections() -> Array:
        r = jnp.linalg.qr(a.mT, mode="r")
        signs = _pivot_signs(r)
        return r.mT * signs

    return loops.cond_for_batch(is_accurate, lambda: lower, by_reflections)


@_lq_factor.defjvp
def _lq_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative of the LQ decomposition A = L Qᵀ. JAX's own rule is NaN at low rank.

        U = the strictly upper triangle of L⁻¹ dA Q
        dL = dA Q − L (U − Uᵀ)

    Any skew-symmetric matrix in place of U − Uᵀ gives the right d(L Lᵀ) = dA Aᵀ + A dAᵀ. This one
    keeps dL lower triangular in every row that has a pivot. For L⁻¹, zero pivots are taken as 1.
    """
    (a,) = primals
    (da,) = tangents
    q, r = jnp.linalg.qr(a.mT)
    signs = _pivot_signs(r)
    lower = r.mT * signs
    da_q = jnp.matmul(da, q * signs, precision="highest")
    is_zero = negligible(lower**2, jnp.sum(lower**2, -1, keepdims=True))
    is_zero_pivot = jnp.triu(jnp.tril(is_zero))
    invertible = jnp.where(is_zero_pivot, 1, lower)
    upper = jnp.triu(jax.scipy.linalg.solve_triangular(invertible, da_q, lower=True), 1)
    return lower, da_q - jnp.matmul(lower, upper - upper.mT, precision="highest")


def _pivot_signs(r: Float[Array, "*b n n"]) -> Float[Array, "*b 1 n"]:
    """The signs for the columns of Rᵀ and Q that leave no pivot of a QR decomposition negative."""
    pivots = jnp.diagonal(r, axis1=-2, axis2=-1)
    return jnp.where(pivots < 0, -1, 1).astype(r.dtype)[..., None, :]


# From a covariance to a factor


def cholesky(covariance: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """The lower Cholesky factor of a positive semi-definite matrix, which may be singular."""
    if len(covariance) <= la.SMALL:
        return triangularize(square_root(covariance))
    # A zero matrix is replaced by I, so that it does not send the whole batch down the slow branch.
    is_zero = jnp.all(covariance == 0, (0, 1), keepdims=True)
    filled = la.batch_first(jnp.where(is_zero, la.identity_like(covariance), covariance))
    filled = (filled + filled.mT) / 2
    _, is_accurate = _library_cholesky(lax.stop_gradient(filled))

    def by_library() -> Array:
        lower, _ = _library_cholesky(filled)
        return jnp.where(is_zero, 0, la.batch_last(lower))

    def by_pivoting() -> Array:
        return triangularize(square_root(covariance))

    return loops.cond_for_batch(is_accurate, by_library, by_pivoting)


def _library_cholesky(covariance: Float[Array, "*b n n"]) -> tuple[Array, Bool[Array, ""]]:
    """JAX's Cholesky factor, and whether every pivot kept nearly all of its digits.

    Lᵢᵢ² is Pᵢᵢ minus a sum of squares, so a small Lᵢᵢ² / Pᵢᵢ is a sign of cancellation.
    """
    lower = lax.linalg.cholesky(covariance, symmetrize_input=False)
    pivots = jnp.diagonal(lower, axis1=-2, axis2=-1)
    variances = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    min_fraction = 1e-4 if covariance.dtype == jnp.float64 else 0.03
    return lower, jnp.all(pivots**2 > min_fraction * variances)


def square_root(covariance: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """A factor A with A Aᵀ = P, for a positive semi-definite P. It need not be triangular."""
    n = covariance.shape[0]
    if n == 1:
        return la.safe_sqrt(covariance)
    if n <= la.SMALL:
        return _pivoted_cholesky(covariance)
    variances = la.diagonal(covariance)
    return loops.cond_for_batch(
        is_diagonal(covariance) & jnp.all(variances > 0),
        lambda: la.safe_sqrt(variances)[None] * la.identity_like(covariance),
        lambda: _pivoted_cholesky(covariance),
    )


def _pivoted_cholesky(covariance: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """A factor of P by the pivoted Cholesky decomposition, with its rows in their original order.

    From the Schur complement S = P, each column a of the factor in turn is

        p = argmaxᵢ Sᵢᵢ / Pᵢᵢ,   a = S[:, p] / √Sₚₚ,   S ← S − a aᵀ

    The pivot is the coordinate with the largest fraction of its variance left, which does not
    depend on units. Once that fraction is rounding error, the remaining columns are zero. Without
    pivoting the method is unstable for singular matrices (Higham, "Analysis of the Cholesky
    Decomposition of a Semi-definite Matrix").
    """
    n = len(covariance)
    eps = float(jnp.finfo(covariance.dtype).eps)
    variances = lax.stop_gradient(la.diagonal(covariance))
    variances = jnp.where(variances <= 0, jnp.inf, variances)
    index = la.append_axes(jnp.arange(n), variances.ndim)
    # All fractions start at 1. If rounding broke that tie, one key could draw different noise.
    tie_break = 1 - 1e-5 * index.astype(covariance.dtype)

    def eliminate(schur: Array, _: None) -> tuple[Array, Array]:
        fractions = la.diagonal(lax.stop_gradient(schur)) / variances
        is_pivot = index == jnp.argmax(fractions * tie_break, 0, keepdims=True)
        column = la.total(jnp.where(is_pivot[None], schur, 0), 1)
        is_zero = jnp.max(fractions, 0) <= 2 * n * eps
        squared_pivot = la.total(jnp.where(is_pivot, column, 0))
        pivot = jnp.sqrt(jnp.where(is_zero, 1, squared_pivot))
        column = jnp.where(is_zero, 0, column / pivot[None])
        return schur - column[:, None] * column[None], column

    symmetric = (covariance + la.transpose(covariance)) / 2
    _, columns = loops.scan(eliminate, symmetric, length=n)
    return la.transpose(columns)


@jax.custom_jvp
def is_diagonal(a: Float[Array, "n n *b"]) -> Bool[Array, ""]:
    """Whether every matrix of the batch is diagonal, so that a fast path may be taken.

    It is False while `a` is being differentiated, because the tangent need not be diagonal.
    """
    return jnp.all((a == 0) | (la.identity_like(a) > 0))


@is_diagonal.defjvp
def _is_diagonal_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jnp.zeros((), bool), np.zeros((), jax.dtypes.float0)


def clamped_cholesky(a: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """A fast Cholesky factor with positive pivots, for a matrix whose diagonal is of order 1.

    There is no pivoting. From S = A, each column in turn is

        l = S[:, 0] / √max(S₀₀, 16 ε),   S ← (S − l lᵀ)[1:, 1:]

    and a pivot below √(16 ε) is raised to that. Above `SMALL` dimensions, jitter is added to the
    diagonal instead.
    """
    floor = 16 * float(jnp.finfo(a.dtype).eps)
    if len(a) > la.SMALL:
        jitter = floor * len(a) * (1 + la.diagonal(a))[:, None] * la.identity_like(a)
        return la.batch_last(jnp.linalg.cholesky(la.batch_first(a + jitter)))
    schur = a
    columns = []
    for i in range(len(a)):
        column = schur[:, 0] * lax.rsqrt(jnp.maximum(schur[0, :1], floor))
        schur = schur[1:, 1:] - column[1:, None] * column[None, 1:]
        pivot = jnp.maximum(column[:1], floor**0.5)
        column = jnp.concatenate([pivot, column[1:]])
        columns.append(_pad(column, axis=0, before=i))
    return jnp.stack(columns, 1)


def with_positive_pivots(lower: Float[Array, "n n *b"]) -> Float[Array, "n n *b"]:
    """A Cholesky factor of P with each zero pivot raised to about √(ε Pᵢᵢ), so it is invertible."""
    info = jnp.finfo(lower.dtype)
    variances = la.total(lower**2, 1)
    floor = jnp.sqrt(float(info.eps) * variances + float(info.tiny / info.eps))
    pivots = la.diagonal(lower)
    return la.with_diagonal(lower, jnp.where(pivots <= 0, lax.stop_gradient(floor), pivots))


def is_factor_of(factor: Float[Array, "n k *b"], covariance: Float[Array, "n n *b"]) -> Array:
    """Whether A Aᵀ = P, for each member of the batch, to 10⁻⁴ √(Pᵢᵢ Pⱼⱼ) in each entry.

    It is False if P is asymmetric, indefinite or not finite, so this validates a traced covariance.
    """
    stds = jnp.sqrt(la.diagonal(covariance))
    errors = jnp.abs(la.gram(factor) - covariance)
    return jnp.all(errors <= 1e-4 * stds[:, None] * stds[None], (0, 1))


# Sums over groups of a batch


def grouped_factor(
    a: Float[Array, "n k count"], groups: Int[Array, " count"], num_groups: int
) -> Float[Array, "n n groups"]:
    """For each group g, the lower-triangular factor of the sum of its members' covariances.

        L_g L_gᵀ = Σ Aᵢ Aᵢᵀ        over the i with groups[i] = g

    Up to `SMALL` dimensions, this is `_gram_schmidt` on the members' factors placed side by side.
    Each of its steps takes many kernels here, so they are a loop and are compiled once.
    """

    def sum_groups(x: Array) -> Array:
        return group_sum(materialize(x), groups, num_groups)

    def project_out(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        rows, removed = carry
        row_at = functools.partial(lax.dynamic_index_in_dim, index=i, allow_negative_indices=False)
        products = sum_groups(la.total(rows * row_at(rows), 1))
        square = row_at(products)
        is_zero = negligible(square, square + row_at(removed))
        numerators = jnp.where(is_zero | (jnp.arange(n)[:, None] < i), 0, products)
        coefficients = la.divide(numerators, jnp.where(is_zero, 1, square))
        rows = rows - take(coefficients, groups)[:, None] * row_at(rows)
        return (rows, removed + coefficients * products), coefficients * la.safe_sqrt(square)

    n, k, _ = a.shape
    if n <= la.SMALL:
        start = a, jnp.zeros((n, num_groups), a.dtype)
        _, columns = loops.scan(project_out, start, jnp.arange(n, dtype=jnp.int32))
        return la.transpose(columns)
    if k > 24:
        return cholesky(sum_groups(la.gram(a)))
    # For a few columns, a sum of outer products is twice as fast as the library's product.
    covariances = sum(column[:, None] * column[None] for column in la.transpose(a))
    return cholesky(sum_groups(jnp.asarray(covariances)))


def group_sum(x: Float[Array, "*a count"], groups: Int[Array, " count"], num_groups: int) -> Array:
    """Sum over the last axis within each group. `groups` must lie in [0, num_groups)."""
    if num_groups == 1:
        return jnp.sum(x, -1, keepdims=True)
    sums = jnp.zeros((*x.shape[:-1], num_groups), x.dtype)
    return sums.at[..., groups].add(x, mode="promise_in_bounds", wrap_negative_indices=False)


def take(x: Array, indices: Int[Array, " n"]) -> Array:
    """`x[..., indices]`, for indices that are known to be in range and not negative."""
    return x.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _pad(a: Array, axis: int, before: int = 0, after: int = 0) -> Array:
    """Pad one axis with zeros."""
    padding = [(0, 0)] * a.ndim
    padding[axis] = (before, after)
    return jnp.pad(a, padding)
