import jax
import numpy as np
import pytest
from cases import mixture_arrays
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.integrate import quad, quad_vec
from scipy.stats import multivariate_normal

import gmjax as gm

POINTS = np.array([[0, 0], [1, 1], [2, -1], [-1, 2.0]])


def parts(density):
    if isinstance(density, gm.DiracMixture):
        n, d = density.points.shape
        return np.asarray(density.weights), np.asarray(density.points), np.zeros((n, d, d))
    return tuple(np.asarray(x, float) for x in jax.tree.leaves(density))


def by_definition_2(first, second, b_max):
    """The LCDs of Lemma 1 on a grid of kernel positions, squared and integrated over widths."""

    def at_width(b):
        axis = np.arange(-7 - 5 * b, 7 + 5 * b, min(b / 1.5, 0.25))
        grid = np.stack(np.meshgrid(axis, axis), -1)
        lcds = [
            sum(
                w * multivariate_normal(m, c + b**2 * np.eye(2)).pdf(grid)
                for w, m, c in zip(*p, strict=True)
            )
            for p in (parts(first), parts(second))
        ]
        return np.sum((2 * np.pi * b**2 * (lcds[0] - lcds[1])) ** 2) * (axis[1] - axis[0]) ** 2 / b

    nodes, weights = np.polynomial.legendre.leggauss(10)
    return (
        b_max
        / 2
        * sum(w * at_width(b_max * (x + 1) / 2) for x, w in zip(nodes, weights, strict=True))
    )


def by_lemma_2(first, second, b_max):
    """The integrand of (3), by adaptive quadrature in log b."""
    (wa, ma, ca), (wb, mb, cb) = parts(first), parts(second)
    signed, means, covariances = np.r_[wa, -wb], np.r_[ma, mb], np.r_[ca, cb]
    gaps, d = means[:, None] - means, means.shape[1]

    def integrand(log_b):
        b = np.exp(log_b)
        sums = covariances[:, None] + covariances + 2 * b**2 * np.eye(d)
        squares = np.einsum("ija,ijab,ijb->ij", gaps, np.linalg.inv(sums), gaps)
        normals = np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * np.pi * sums))
        return (2 * np.pi) ** d * b ** (d + 2) * signed @ normals @ signed

    return quad(integrand, -22, np.log(b_max), epsabs=1e-10, epsrel=1e-10, limit=200)[0]


def test_against_definition_2(rng):
    mixture = gm.GaussianMixture(*mixture_arrays(rng, 2, 2, spread=1))
    dirac, other = gm.DiracMixture(POINTS, rng.random(4)), gm.DiracMixture(rng.normal(size=(3, 2)))
    for first in (mixture, other):
        assert_allclose(
            gm.lcd_distance(first, dirac, 2), by_definition_2(first, dirac, 2), rtol=1e-3
        )


def test_the_reference_value_and_lemma_3(dtype):
    mixture, rtol = gm.problems.overlapping_mixture(dtype), 1e-8 if dtype == np.float64 else 2e-5
    value, gradient = jax.value_and_grad(
        lambda x: gm.lcd_distance(mixture, gm.DiracMixture(x), 10)
    )(POINTS.astype(dtype))
    assert value.dtype == dtype
    assert_allclose(value, 1.11647009309, rtol=rtol)

    def lemma_3(b):
        result = np.zeros((4, 2))
        for w, m, c in zip(*parts(mixture), strict=True):
            wide = c + 2 * b**2 * np.eye(2)
            density = multivariate_normal(m, wide).pdf(POINTS)[:, None]
            result -= (
                2 * (2 * np.pi) ** 2 * w / 4 * b**3 * density * (m - POINTS) @ np.linalg.inv(wide)
            )
        gaps = POINTS[:, None] - POINTS
        kernel = np.exp(-np.sum(gaps**2, -1, keepdims=True) / (4 * b**2))
        return result - np.pi / 16 / b * np.sum(gaps * kernel, 1)

    assert_allclose(gradient, quad_vec(lemma_3, 1e-6, 10, epsrel=1e-11)[0], atol=rtol)


@pytest.mark.study
@pytest.mark.parametrize("d", [1, 3, 9])
def test_any_dimension_and_components_far_narrower_than_b_max(rng, d):
    weights, means, covariances = mixture_arrays(rng, 3, d, spread=1)
    covariances *= np.array([1, 1e-4, 0])[:, None, None]
    mixture = gm.GaussianMixture(weights, means, covariances)
    dirac = gm.DiracMixture(mixture.sample(6, key=jax.random.key(0)), rng.random(6))
    assert_allclose(gm.lcd_distance(mixture, dirac, 10), by_lemma_2(mixture, dirac, 10), rtol=1e-8)


def test_float32_with_b_max_a_thousand_widths(rng):
    mixture = gm.gaussian(np.ones(2, "f4"), 1e-4 * np.array([[1, 0.5], [0.5, 2]], "f4"))
    dirac = gm.DiracMixture(mixture.sample(6, key=jax.random.key(0)))
    wide = jax.tree.map(lambda x: x.astype(float), (mixture, dirac))
    expected = by_lemma_2(*jax.tree.map(lambda x: x / x.sum() if x.ndim == 1 else x, wide), 10)
    assert_allclose(gm.lcd_distance(mixture, dirac, 10), expected, rtol=1e-3)


def test_gradients_reach_everything_at_repeated_eigenvalues_and_coincident_points(rng):
    weights, means, covariances = mixture_arrays(rng, 2, 2)
    covariances[0] = np.eye(2)
    arguments = weights, means, covariances, POINTS[[0, 0, 1, 2]], rng.random(4), np.array(3.0)
    point, unravel = ravel_pytree(arguments)

    @jax.jit
    @jax.value_and_grad
    def distance(flat):
        weights, means, covariances, points, shares, b_max = unravel(flat)
        mixture = gm.GaussianMixture(weights, means, covariances)
        return gm.lcd_distance(mixture, gm.DiracMixture(points, shares), b_max)

    steps = 1e-6 * np.eye(len(point))
    differences = [(distance(point + h)[0] - distance(point - h)[0]) / 2e-6 for h in steps]
    assert_allclose(distance(point)[1], differences, atol=1e-6)


@pytest.mark.study
def test_many_points_are_summed_in_blocks_with_the_same_result(rng):
    mixture, few = gm.problems.overlapping_mixture(), gm.DiracMixture(POINTS)
    copies = gm.DiracMixture(np.tile(POINTS, (701, 1)))
    assert_allclose(gm.lcd_distance(mixture, copies), gm.lcd_distance(mixture, few), rtol=1e-10)
