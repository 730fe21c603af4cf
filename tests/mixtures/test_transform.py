import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import dense_covariance, mixture_arrays, tolerance
from numpy.testing import assert_allclose
from scipy.stats import lognorm

import gmjax as gm


def to_cartesian(x):
    return jnp.stack([x[0] * jnp.cos(x[1]), x[0] * jnp.sin(x[1])])


def test_a_linear_function_is_exact(rng, dtype):
    weights, means, covariances = (x.astype(dtype) for x in mixture_arrays(rng, 3, 3))
    matrix, noise = rng.normal(size=(2, 3)).astype(dtype), dense_covariance(rng, 2)
    mixture = gm.GaussianMixture(weights, means, covariances)
    result = gm.transform(mixture, lambda x: matrix @ x + 1, 5, noise)
    assert result.mixture.means.dtype == dtype and result.error_estimate == 0
    assert_allclose(result.mixture.weights, [*weights, 0, 0], **tolerance(dtype))
    assert_allclose(result.mixture.means[:3], means @ matrix.T + 1, **tolerance(dtype))
    expected = matrix @ covariances @ matrix.T + noise
    assert_allclose(result.mixture.covariances[:3], expected, **tolerance(dtype))


@pytest.mark.study
def test_the_exponential_of_a_gaussian_is_lognormal(dtype):
    result = gm.transform(gm.gaussian(np.zeros(1, dtype), np.eye(1, dtype=dtype)), jnp.exp)
    x = np.geomspace(0.05, 20, 30)
    assert_allclose(result.mixture.cdf(x), lognorm.cdf(x, 1), atol=0.01)
    assert_allclose(result.mixture.moments(2), np.exp([0.5, 2]), rtol=0.02)


@pytest.mark.study
def test_polar_to_cartesian_approaches_the_true_density():
    prior = gm.gaussian([10.0, 0.5], [[0.04, 0.03], [0.03, 0.16]])
    points = prior.sample(20_000, key=jax.random.key(0))
    truth, outputs = prior.log_prob(points) - np.log(points[:, 0]), jax.vmap(to_cartesian)(points)
    results = [gm.transform(prior, to_cartesian, size) for size in (6, 48)]
    coarse, fine = (np.mean(truth - result.mixture.log_prob(outputs)) for result in results)
    assert fine < min(0.02, coarse / 5)
    assert results[1].error_estimate < results[0].error_estimate


def test_it_is_batched_and_differentiated():
    """E[sin x] = sin(m) · exp(−v / 2)."""

    def mean(m, v):
        return gm.transform(gm.gaussian(m[None], v[None, None]), jnp.sin, 8).mixture.mean()[0]

    m, v = np.array([0.3, -1.0, 2.0]), np.array([0.5, 1.0, 2.0])
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean, (0, 1))))(m, v)
    expected = np.sin(m) * np.exp(-v / 2)
    assert_allclose([value, *slopes], [expected, expected / np.tan(m), -expected / 2], atol=5e-3)


@pytest.mark.study
def test_an_output_angle_wraps():
    prior = gm.gaussian([-5.0, 0.0], np.eye(2))
    mixture = gm.transform(prior, lambda x: jnp.arctan2(x[1], x[0]), 8, angles=[0]).mixture
    points = np.asarray(prior.sample(100_000, key=jax.random.key(0)))
    assert abs(abs(mixture.mean()[0]) - np.pi) < 0.01
    spread = np.var(np.arctan2(points[:, 1], -points[:, 0]))
    assert_allclose(mixture.covariance()[0, 0], spread, rtol=0.03)


def test_faults_name_their_cause():
    prior = gm.gaussian([0.0], [[1.0]])
    with pytest.raises(gm.FilterError, match="`fn` returned NaN"):
        gm.transform(prior, jnp.log, 4)
    assert np.isnan(gm.transform(prior, jnp.log, 4, throw=False).mixture.weights).all()
    with pytest.raises(ValueError, match="`noise` has dimension 2"):
        gm.transform(prior, jnp.sin, noise=np.eye(2))
    with pytest.raises(ValueError, match="must return a vector"):
        gm.transform(prior, lambda x: jnp.outer(x, x))
    with pytest.raises(ValueError, match="would take at least"):
        gm.transform(prior, jnp.sin, 10**12)
