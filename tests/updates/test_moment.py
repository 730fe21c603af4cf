import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from support.accuracy import score

import gmjax as gm


@pytest.mark.study
def test_section_v_against_a_grid():
    prior, log_likelihood = gm.problems.cubic_measurement()
    x, step = np.linspace(-12, 12, 4801, retstep=True)
    product = np.asarray(prior.prob(x[:, None]) * jnp.exp(jax.vmap(log_likelihood)(x[:, None])))
    density, errors = product / (product.sum() * step), []
    for order, size in ((2, 1), (8, 4)):
        result = gm.moment_update(prior, log_likelihood, order, size)
        expected = step * density @ x[:, None] ** np.arange(1, order + 1)
        assert_allclose(result.posterior.moments(order), expected, rtol=1e-4)
        assert_allclose(result.log_evidence, np.log(product.sum() * step), atol=1e-5)
        errors.append(np.sqrt(step * np.sum((result.posterior.prob(x[:, None]) - density) ** 2)))
    assert errors[1] < 0.4 * errors[0]


def bumps(centres, width, x):
    return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x[0], centres, width))


@pytest.mark.study
def test_narrow_far_and_distant_problems_match_the_closed_form(dtype):
    cases = [
        (0, [1, 1], 1),
        (1e4, [1, 1], 1),
        (0, [0.3, 0.3], 1e-3),
        (0, [8, 8], 0.1),
        (0, [-1, 0.5], 1e-2),
    ]
    for mean, offsets, width in cases:
        offsets = np.array(offsets, float)
        prior = gm.gaussian(np.array([mean], dtype), np.ones((1, 1), dtype))
        result = gm.moment_update(
            prior,
            Partial(bumps, (mean + offsets).astype(dtype), dtype(width) + jnp.zeros((), dtype)),
        )
        gain = 1 / (1 + width**2)
        masses = np.exp(-gain * offsets**2 / 2) * np.sqrt(gain / (2 * np.pi))
        exact = gm.GaussianMixture(
            masses, gain * offsets[:, None], np.full((2, 1, 1), gain * width**2)
        )
        scales = float(exact.covariance()[0, 0]) ** (np.arange(1, 5) / 2)
        assert result.effective_size > 25 and result.log_evidence.dtype == dtype
        assert_allclose((result.posterior.mean() - mean - exact.mean()) / scales[0], 0, atol=5e-3)
        found, expected = (m.moments(4, central=True) / scales for m in (result.posterior, exact))
        assert_allclose(found, expected, atol=0.01)
        assert_allclose(result.log_evidence, np.log(masses.sum()), atol=0.01)


def test_a_likelihood_that_is_zero_everywhere_is_reported():
    with pytest.raises(gm.FilterError, match="zero likelihood"):
        gm.moment_update(gm.gaussian([0.0], [[1.0]]), lambda x: -jnp.inf, 2, 1)


@pytest.mark.study
def test_the_filter_on_a_linear_angle_across_the_cut_with_gaps_and_its_gradient(rng):
    steps = 12
    inputs = {
        "F": np.ones((steps, 1, 1)),
        "b": rng.normal(0.2, 0.1, (steps, 1)),
        "H": np.ones((steps, 1, 1)),
    }
    ys = 2 + np.cumsum(inputs["b"], 0) + 0.2 * rng.normal(size=(steps, 1))
    ys[[0, 5]] = np.nan

    def kalman(r):
        return reference.kalman_filter(
            np.array([2.0]), np.array([[0.1]]), 0.01, np.array([[r]]), ys, inputs
        )

    def run(r):
        model = gm.StateSpaceModel(
            gm.gaussian([2.0], [[0.1]]),
            gm.Additive(lambda x, u: x + u["b"], 0.01, angles=[0]),
            gm.Additive(lambda x, u: x, r, angles=[0]),
        )
        result = gm.run_filter(gm.MomentFilter(2, 1), model, reference.wrap(ys), inputs)
        return result.log_likelihood, result

    slope, result = jax.jit(jax.grad(run, has_aux=True))(0.04)
    means, covariances, scores = kalman(0.04)
    assert means.min() < np.pi < means.max()
    assert_allclose(result.means, reference.wrap(means), atol=2e-3)
    assert_allclose(result.covariances, covariances, rtol=0.01)
    assert_allclose(result.log_likelihoods, scores, atol=0.01)
    assert_allclose(slope, (kalman(0.0401)[2].sum() - kalman(0.0399)[2].sum()) / 2e-4, rtol=0.02)


@pytest.mark.optimized
@pytest.mark.study
def test_the_filter_beats_the_ukf_on_the_growth_model():
    with jax.enable_x64(False):
        model, inputs = gm.problems.growth_model()
        ours, ukf = (score(f, model, inputs, 100, 8, 1) for f in (gm.MomentFilter(), gm.UKF()))
    assert ours.mse.mean() < 0.8 * ukf.mse.mean() and ours.lpe.mean() < 0.8 * ukf.lpe.mean()
