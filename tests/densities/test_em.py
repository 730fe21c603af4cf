import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import mixture_arrays
from numpy.testing import assert_allclose
from sklearn.mixture import GaussianMixture as SklearnMixture

import gmjax as gm


@pytest.mark.study
@pytest.mark.parametrize(("d", "dtype"), [(3, np.float64), (3, np.float32), (9, np.float64)])
def test_integer_weights_agree_with_scikit_learn_on_repeated_points(rng, d, dtype):
    truth = gm.GaussianMixture(*mixture_arrays(rng, 3, d, spread=1))
    points, counts = np.asarray(truth.sample(400, key=jax.random.key(0))), rng.integers(0, 4, 400)
    weights, means, covariances = mixture_arrays(rng, 3, d, spread=1)
    covariances += np.eye(d)
    theirs = SklearnMixture(
        3,
        tol=1e-3,
        reg_covar=0,
        weights_init=weights,
        means_init=means,
        precisions_init=np.linalg.inv(covariances),
    ).fit(np.repeat(points, counts, 0))
    dirac = gm.DiracMixture(points.astype(dtype), counts)
    ours = gm.fit_em(dirac, 3, gm.GaussianMixture(weights, means, covariances), tolerance=1e-3)
    assert ours.num_steps == theirs.n_iter_ > 3 and ours.mixture.means.dtype == dtype
    found = *jax.tree.leaves(ours.mixture), ours.log_likelihood
    expected = theirs.weights_, theirs.means_, theirs.covariances_, theirs.lower_bound_
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, atol=1e-8 if dtype == np.float64 else 1e-3)


def clusters(rng):
    centres = np.array([[0, 0], [10, 0], [0, 7]])
    return centres, np.repeat(centres, [60, 30, 10], 0) + rng.normal(size=(100, 2)) * [0.5, 0.02]


@pytest.mark.study
def test_restarts_find_the_clusters_at_any_scale(rng, dtype):
    centres, points = clusters(rng)
    for scale, shift, key in ((1, 0, None), ([1e-6, 1e6], 0, None), (1, 1e3, jax.random.key(1))):
        fit = gm.fit_em(gm.DiracMixture((points * scale + shift).astype(dtype)), 3, key=key).mixture
        order = np.argsort(-fit.weights)
        assert_allclose(fit.weights[order], [0.6, 0.3, 0.1], atol=1e-4)
        assert_allclose((np.asarray(fit.means[order]) - shift) / scale, centres, atol=0.4)
        assert_allclose(
            fit.covariances[order[0], 1, 1], np.var((points * scale)[:60, 1]), rtol=0.01
        )


def test_empty_and_collapsing_components_do_no_harm(rng, dtype):
    points = clusters(rng)[1].astype(dtype)
    points[0] = 50
    start = gm.GaussianMixture(
        [1, 1, 1], [[3, 3], [50, 50], [-1e4, 0]], np.outer([30, 1, 1], np.eye(2)).reshape(3, 2, 2)
    )
    fit = gm.fit_em(gm.DiracMixture(points), 3, start).mixture
    assert_allclose(fit.weights, [0.99, 0.01, 0], atol=1e-6)
    assert_allclose(np.diagonal(fit.covariances[1]), 1e-8 * points.var(0), rtol=0.2)
    for flat in (np.ones_like(points), np.outer(points[:, 0], [1, -2]).astype(dtype), 0 * points):
        fit = gm.fit_em(gm.DiracMixture(flat), 3, tolerance=1e-3).mixture
        assert_allclose(fit.mean(), flat.mean(0), atol=1e-4)
        assert_allclose(fit.covariance(), np.cov(flat.T, bias=True), rtol=1e-4, atol=1e-6)


def test_a_cluster_across_the_cut(rng):
    points = np.array([np.pi, 0]) + 0.3 * rng.normal(size=(200, 2))
    fit = gm.fit_em(gm.DiracMixture(reference.wrap(points), angles=[0]), 1).mixture
    assert_allclose(reference.wrap(fit.mean() - points.mean(0)), 0, atol=1e-9)
    assert_allclose(fit.covariance(), np.cov(points.T, bias=True))


def test_gradients_agree_with_finite_differences(rng):
    points, nudge = rng.normal(size=(2, 40, 2))
    start = gm.GaussianMixture(*mixture_arrays(rng, 2, 2, spread=0.5))

    @jax.jit
    @jax.value_and_grad
    def summary(step):
        dirac = gm.DiracMixture(points + step * nudge, jnp.exp(step * nudge[:, 0]))
        return gm.fit_em(dirac, 2, start, tolerance=1e-3, max_steps=100).mixture.log_prob(
            np.ones(2)
        )

    assert_allclose(summary(0.0)[1], (summary(1e-6)[0] - summary(-1e-6)[0]) / 2e-6, rtol=1e-5)


def test_running_out_of_steps_is_reported(rng):
    with pytest.raises(gm.FilterError, match="did not converge"):
        gm.fit_em(gm.DiracMixture(rng.normal(size=(50, 2))), 1, max_steps=1)
