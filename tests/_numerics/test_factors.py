import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import dense_covariance, tolerance

from gmjax._numerics import factors
from gmjax._numerics import linalg as la
from gmjax._numerics.linalg import leading_axes


def gram(a):
    return np.einsum("ik...,jk...->ij...", a, a)


@pytest.mark.parametrize("n", [1, 4, 11])
def test_triangularize_is_the_cholesky_factor(rng, dtype, n):
    a = rng.normal(size=(n, n + 3, 5))
    lower = jax.jit(factors.triangularize)(a.astype(dtype))
    assert lower.dtype == dtype
    expected = np.linalg.cholesky(np.moveaxis(gram(a), -1, 0))
    np.testing.assert_allclose(np.moveaxis(lower, -1, 0), expected, **tolerance(dtype))


@pytest.mark.parametrize("n", [4, 11])
@pytest.mark.parametrize("rank", [2, 20])
def test_the_covariance_has_the_right_gradient_at_any_rank(rng, n, rank):
    left, right, probe = (
        rng.normal(size=(n, rank)),
        rng.normal(size=(rank, 6 + n)),
        rng.random((n, n)),
    )

    def through_factor(left):
        return jnp.sum(probe * la.gram(factors.triangularize(left @ right)))

    expected = (probe + probe.T) @ left @ right @ right.T
    np.testing.assert_allclose(jax.jit(jax.grad(through_factor))(left), expected, atol=1e-8)


def test_the_large_factor_itself_has_the_right_derivative(rng):
    a, tangent = rng.normal(size=(2, 10, 13))
    ours = jax.jvp(factors.triangularize, (a,), (tangent,))[1]
    theirs = jax.jvp(lambda a: jnp.linalg.cholesky(a @ a.T), (a,), (tangent,))[1]
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.study
@pytest.mark.parametrize("n", [5, 12])
def test_singular_covariances_in_mixed_units_are_factored(rng, dtype, n):
    covariances = np.stack([dense_covariance(rng, n, 1 + k % n) for k in range(300)], -1)
    units = 10 ** rng.uniform(-3, 3, (n, 1, 300)) * (rng.random((n, 1, 300)) > 0.1)
    covariances = (covariances * units * units.swapaxes(0, 1)).astype(dtype)
    lower = jax.jit(factors.cholesky)(covariances)
    scale = np.sqrt(np.einsum("iik->ik", covariances))
    assert np.all(
        np.abs(gram(lower) - covariances) <= 200 * np.finfo(dtype).eps * scale * scale[:, None]
    )
    assert not np.triu(np.moveaxis(lower, -1, 0), 1).any()


@pytest.mark.parametrize("n", [3, 10])
def test_solves_and_products_broadcast(rng, n):
    lower = np.moveaxis(np.tril(rng.normal(size=(1, 4, n, n))) + 4 * np.eye(n), (2, 3), (0, 1))
    rhs = rng.normal(size=(n, n, 2, 4))
    solution = jax.jit(la.solve_lower)(lower, rhs)
    np.testing.assert_allclose(np.einsum("ik...,kj...->ij...", lower, solution), rhs, atol=1e-10)
    np.testing.assert_allclose(la.matmul(lower, solution), rhs, atol=1e-10)


def test_leading_axes_are_orthonormal_eigenvectors(rng, dtype):
    basis = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    spectra = [[1, 0.1, 0.01, 0], [1, 0, 0, 0], [0, 0, 0, 0], [2, 2, 2, 2]]
    matrices = np.stack([basis * s @ basis.T for s in spectra], -1).astype(dtype)
    axes = np.asarray(jax.jit(leading_axes, static_argnums=1)(matrices, 4))
    for k in range(4):
        np.testing.assert_allclose(axes[..., k].T @ axes[..., k], np.eye(4), atol=1e-5)
    np.testing.assert_allclose(np.abs(basis.T @ axes[..., 0]), np.eye(4), atol=0.01)
