import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import linear_case, mixture_case
from numpy.testing import assert_allclose
from scipy import stats

import gmjax as gm
from gmjax.models.measurement import Measurement
from gmjax.updates.likelihood import log_likelihoods


@pytest.mark.study
@pytest.mark.parametrize(
    ("size", "additive", "dtype"), [(1, False, np.float64), (3, True, np.float32)]
)
def test_linear_models_with_gaps_give_the_kalman_filter(size, additive, dtype):
    for seed in range(3):
        model, ys, inputs, (means, covariances, scores) = linear_case(
            seed, dtype, additive=additive
        )
        result = gm.run_filter(gm.ProgressiveFilter(size), model, ys, inputs)
        scales, tolerance = np.sqrt(covariances.diagonal(0, 1, 2)), 0.04 if size == 1 else 0.12
        assert result.means.dtype == dtype
        assert_allclose((result.means - means) / scales, 0, atol=tolerance)
        assert_allclose(
            (result.covariances - covariances) / scales[:, None] / scales[..., None],
            0,
            atol=2 * tolerance,
        )
        assert_allclose(result.log_likelihoods, scores, atol=tolerance)


@pytest.mark.study
def test_mixture_noise():
    model, ys, inputs, history = mixture_case(3)
    result = gm.run_filter(gm.ProgressiveFilter(4), model, ys, inputs)
    assert_allclose(result.log_likelihoods, [score for _, score in history], atol=0.1)
    assert_allclose(
        result.means, [sum(w * m for w, m, _ in mixture) for mixture, _ in history], atol=0.1
    )


@pytest.mark.study
def test_counts_through_a_likelihood_with_a_gradient():
    counts = np.array([3, np.nan, 8, 5, 0, 1, np.nan, 2.0])

    def total(filter, rate):
        def log_prob(y, x, u):
            return y[0] * (x[0] + jnp.log(rate)) - rate * jnp.exp(x[0]) - jax.lax.lgamma(y[0] + 1)

        model = gm.StateSpaceModel(
            gm.gaussian([0.0], [[1.0]]),
            gm.Additive(lambda x, u: 0.8 * x, 0.3),
            gm.Likelihood(log_prob),
        )
        return gm.run_filter(filter, model, counts).log_likelihood

    def on_a_grid(rate):
        x = np.linspace(-7, 7, 701)
        density, result = stats.norm.pdf(x), 0
        for y in counts:
            density = 0.02 * stats.norm.pdf(x[:, None], 0.8 * x, 0.3**0.5) @ density
            density *= 1 if np.isnan(y) else stats.poisson.pmf(y, rate * np.exp(x))
            result += np.log(0.02 * density.sum())
            density /= 0.02 * density.sum()
        return result

    value, slope = jax.value_and_grad(total, 1)(gm.ProgressiveFilter(1), 2.0)
    assert_allclose(value, on_a_grid(2.0), atol=0.1)
    assert_allclose(slope, (on_a_grid(2.001) - on_a_grid(1.999)) / 0.002, atol=0.05)


@pytest.mark.study
def test_noise_that_is_not_affine_is_inverted_exactly(rng, dtype):
    r, y = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([2.0, 0.1])
    points = np.c_[rng.uniform(0.2, 5, (2, 20)), [-1, 1]].astype(dtype)
    still = gm.Additive(lambda x, u: x, np.eye(2))
    model = gm.StateSpaceModel(
        gm.gaussian(np.zeros(2), np.eye(2)),
        still,
        gm.NonAdditive(lambda x, v, u: x * jnp.exp(v), r),
    )

    @jax.jit
    def values_and_slopes(observed):
        def values(x):
            return log_likelihoods(model, x, Measurement(y.astype(dtype), observed), None)[0]

        return values(points), jax.grad(lambda x: values(x)[:-1].sum())(points)

    noise = np.log(y / points.T[:-1])
    values, slopes = values_and_slopes(np.array([True, True]))
    assert_allclose(
        values[:-1], stats.multivariate_normal(cov=r).logpdf(noise) - np.log(y).sum(), rtol=1e-4
    )
    assert_allclose(slopes.T[:-1], noise @ np.linalg.inv(r) / points.T[:-1], rtol=2e-3, atol=1e-3)
    assert values[-1] == -np.inf  # no noise makes a positive y of a negative x
    values, _ = values_and_slopes(np.array([True, False]))
    assert_allclose(
        values[:-1], stats.lognorm.logpdf(y[0], 0.3**0.5, scale=points[0, :-1]), rtol=1e-4
    )
