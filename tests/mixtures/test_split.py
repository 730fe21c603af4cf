import equinox as eqx
import jax
import numpy as np
import pytest
import reference
from cases import mixture_arrays, tolerance
from numpy.testing import assert_allclose

import gmjax as gm


def stay(x, u):
    return x


@eqx.filter_jit
def children(filter, prior, fn=stay):
    """The prediction of a model without process noise."""
    d = prior.means.shape[1]
    model = gm.StateSpaceModel(
        prior, gm.Additive(fn, np.zeros((d, d))), gm.Additive(stay, np.eye(d))
    )
    return filter.predict(model, filter.init(model), key=jax.random.key(0)).density


@pytest.mark.study
@pytest.mark.parametrize(
    ("d", "n", "dtype"),
    [
        (1, 2, "f8"),
        (3, 1, "f8"),
        (4, 3, "f4"),
        (4, 4, "f8"),
        (2, 5, "f4"),
        (2, 12, "f8"),
        (10, 7, "f8"),
    ],
)
def test_matched_children_have_their_parents_moments(rng, d, n, dtype):
    weights, means, covariances = mixture_arrays(rng, 3, d)
    prior = gm.GaussianMixture(*(a.astype(dtype) for a in (weights, means, covariances)))
    for rho in (0, 0.4, 1):
        split = children(gm.AGSF(3, predict_splits=n, predict_rho=rho), prior)
        for k in range(3):
            family = [np.asarray(a[k * n : (k + 1) * n]) for a in jax.tree.leaves(split)]
            mean, covariance = reference.mixture_moments(*family)
            assert_allclose(family[0].sum(), weights[k], **tolerance(split.means.dtype))
            assert_allclose(mean, means[k], **tolerance(split.means.dtype))
            assert_allclose(covariance, covariances[k], **tolerance(split.means.dtype))
            kept = np.trace(np.linalg.solve(covariances[k], family[2][0]))
            assert_allclose(kept, d - (1 - rho) * min(n // 2, d), atol=1e-3)


def test_random_children_follow_equation_29(rng):
    _, (mean,), (covariance,) = mixture_arrays(rng, 1, 3)
    filter = gm.AGSF(1, 50_000, predict_rho=0.3, split=gm.RandomSplit())
    split = children(filter, gm.gaussian(mean, covariance))
    assert_allclose(split.weights, 1 / 50_000)
    assert_allclose(split.covariances[-1], 0.3 * covariance)
    assert_allclose(split.means.mean(0), mean, atol=0.02)
    assert_allclose(np.cov(split.means.T), 0.7 * covariance, atol=0.03)


def test_the_default_splits_across_a_ridge_and_only_when_it_is_nonlinear(rng):
    _, _, (covariance,) = mixture_arrays(rng, 1, 4)
    normal = np.array([1.0, -2.0, 0.5, 1.0])

    class Ridge(eqx.Module):
        height: jax.Array

        def __call__(self, x, u):
            return x.at[0].add(self.height * (normal @ x) ** 2)

    prior = gm.gaussian(np.zeros(4), covariance)
    offsets = np.asarray(
        children(gm.AGSF(1, rule=gm.Linearized()), prior, Ridge(np.array(1.0))).means
    )[:, 1:]
    across = (covariance @ normal)[1:] / np.sqrt(normal @ covariance @ normal)
    reach = np.sqrt(3 * (1 - gm.CurvatureRho().least))
    assert_allclose(
        np.sort(offsets / across[None], 0), np.outer([-reach, 0, reach], [1, 1, 1]), atol=0.01
    )
    assert_allclose(
        children(gm.AGSF(1, rule=gm.Linearized()), prior, Ridge(np.array(0.0))).means, 0, atol=1e-12
    )


def test_systematic_resampling_does_not_drift_a_matched_split():
    model = gm.StateSpaceModel(
        gm.gaussian([0.0], [[1.0]]), gm.Additive(stay, 0.0), gm.Additive(stay, 1.0)
    )
    filter = gm.AGSF(200, 2, 1, 0.5, reducer=gm.Resample("systematic"))
    result = gm.run_filter(filter, model, np.full(5, np.nan), key=jax.random.key(0))
    assert np.abs(result.means).max() < 0.15  # one common child would move it by 0.7 at once


def test_lcd_points_as_a_split(rng):
    _, (mean,), (covariance,) = mixture_arrays(rng, 1, 2)
    filter = gm.AGSF(1, 12, predict_rho=0.3, split=gm.LCDPoints())
    split = children(filter, gm.gaussian(mean, covariance))
    points = gm.standard_normal_points(2, 12, symmetric=True).points
    assert_allclose(split.means - mean[None], points @ np.linalg.cholesky(0.7 * covariance).T)
    assert_allclose(split.covariance(), covariance)
