import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import mixture_arrays, tolerance
from numpy.testing import assert_allclose

import gmjax as gm


def test_density_and_moments(rng, dtype):
    arrays = mixture_arrays(rng, 4, 3)
    mixture = gm.GaussianMixture(*(a.astype(dtype) for a in arrays))
    x = rng.normal(size=(2, 5, 3))
    found = mixture.log_prob(x.astype(dtype)), mixture.mean(), mixture.covariance()
    expected = np.log(reference.mixture_pdf(*arrays, x)), *reference.mixture_moments(*arrays)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == dtype
        assert_allclose(ours, theirs, **tolerance(dtype))


def test_unused_slots_are_never_read(rng):
    weights, means, covariances = mixture_arrays(rng, 4, 3)
    weights[1], means[1], covariances[1] = 0, np.nan, -np.inf
    padded = gm.GaussianMixture(weights, means, covariances)
    plain = gm.GaussianMixture(*(np.delete(a, 1, 0) for a in (weights, means, covariances)))

    def summary(m):
        return m.log_prob(np.ones(3)) + m.mean().sum() + m.covariance().sum() + gm.isd(m, plain)

    value, gradient = jax.jit(jax.value_and_grad(summary))(padded)
    assert_allclose(value, summary(plain))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert np.isfinite(padded.sample(100, key=jax.random.key(0))).all()


def test_samples_have_the_mixtures_moments(rng):
    arrays = mixture_arrays(rng, 3, 2)
    points = gm.GaussianMixture(*arrays).sample(100_000, key=jax.random.key(1))
    mean, covariance = reference.mixture_moments(*arrays)
    assert_allclose(points.mean(0), mean, atol=0.03)
    assert_allclose(np.cov(points.T), covariance, atol=0.08)


def test_marginal_times_conditional_is_the_joint(rng, dtype):
    weights, means, covariances = mixture_arrays(rng, 3, 4, spread=1)
    mixture = gm.GaussianMixture(*(a.astype(dtype) for a in (weights, means, covariances)))
    x, given = rng.normal(size=4).astype(dtype), [3, 1]
    marginal = reference.mixture_pdf(
        weights, means[:, given], covariances[:, given][..., given], x[given]
    )
    joint = reference.mixture_pdf(weights, means, covariances, x)
    assert_allclose(
        mixture.marginal(given).log_prob(x[given]), np.log(marginal), **tolerance(dtype)
    )
    conditional = mixture.conditional(given, x[given])
    assert_allclose(conditional.log_prob(x[[0, 2]]), np.log(joint / marginal), **tolerance(dtype))


def test_isd_against_a_grid(rng, dtype):
    first, second = mixture_arrays(rng, 3, 2, spread=1), mixture_arrays(rng, 2, 2, spread=1)
    axis = np.linspace(-10, 10, 401)
    grid = np.stack(np.meshgrid(axis, axis), -1)
    gap = reference.mixture_pdf(*first, grid) - reference.mixture_pdf(*second, grid)
    a, b = (gm.GaussianMixture(*(x.astype(dtype) for x in arrays)) for arrays in (first, second))
    assert_allclose(gm.isd(a, b), np.sum(gap**2) * 0.05**2, rtol=1e-5)
    assert 0 <= gm.isd(a, a) < 10 * np.finfo(dtype).eps


def test_dirac_moments(rng):
    points, weights = rng.normal(size=(7, 3)), rng.random(7)
    dirac = gm.DiracMixture(points, weights)
    assert_allclose(dirac.mean(), np.average(points, 0, weights))
    assert_allclose(dirac.covariance(), np.cov(points.T, aweights=weights, bias=True))
    assert_allclose(gm.DiracMixture(points).weights, 1 / 7)


def test_moments_far_from_the_origin_in_float32(rng):
    points = (1e4 + rng.normal(size=(1000, 2))).astype(np.float32)
    expected = np.cov(points.T.astype(float), bias=True)
    assert_allclose(gm.DiracMixture(points).covariance(), expected, atol=1e-5)


def test_a_mixture_across_the_cut_is_the_same_mixture_turned(rng):
    weights, means, covariances = mixture_arrays(rng, 4, 2, spread=0.3)
    covariances, turn = 0.05 * covariances, np.array([0, np.pi])
    turned = means + turn
    turned[:, 1] = reference.wrap(turned[:, 1])
    assert np.ptp(turned[:, 1]) > np.pi
    mixture = gm.GaussianMixture(weights, turned, covariances, angles=[1])
    mean, covariance = reference.mixture_moments(weights, means, covariances)
    assert_allclose(reference.wrap(mixture.mean() - mean - turn), 0, atol=1e-12)
    assert_allclose(mixture.covariance(), covariance)
    assert_allclose(
        mixture.prob(mean - turn), reference.mixture_pdf(weights, means, covariances, mean)
    )
    assert mixture.marginal([1]).angles == mixture.conditional([0], [0.0]).angles == (0,)


def test_a_singular_gaussian_has_no_nan():
    line = gm.gaussian([0, 0], [[1, 1], [1, 1]])
    on, off = line.log_prob([[0.5, 0.5], [0.5, 0.6]])
    assert on > 10 and off < -1e6
    assert_allclose(*line.sample(5, key=jax.random.key(0)).T)


def test_a_stack_of_mixtures(rng):
    mixtures = [gm.GaussianMixture(*mixture_arrays(rng, 4, 3)) for _ in range(2)]
    stack = jax.tree.map(lambda *x: jnp.stack(x), *mixtures)
    assert_allclose(stack.covariance(), [m.covariance() for m in mixtures])
    with pytest.raises(ValueError, match="stack of mixtures.*vmap"):
        stack.sample(3, key=jax.random.key(0))


@pytest.mark.study
def test_square_root_information_form(rng):
    weights, means, covariances = mixture_arrays(rng, 3, 4)
    matrices = np.asarray(gm.GaussianMixture(weights, means, covariances).sqrt_information())
    assert_allclose(matrices, np.linalg.cholesky(np.linalg.inv(covariances)).mT)
    turned = np.linalg.qr(rng.normal(size=(3, 4, 4)))[0] @ matrices
    assert_allclose(
        gm.GaussianMixture.from_sqrt_information(weights, means, turned).covariances, covariances
    )
