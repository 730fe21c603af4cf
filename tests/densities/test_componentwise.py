import jax
import numpy as np
import pytest
from cases import mixture_arrays, tolerance
from numpy.testing import assert_allclose

import gmjax as gm
from gmjax.densities.point_sets import standard_set


@pytest.mark.parametrize(("d", "symmetric"), [(1, False), (2, False), (2, True), (3, True)])
@pytest.mark.study
def test_standard_sets_are_white_and_near_the_optimum(d, symmetric):
    normal = gm.gaussian(np.zeros(d), np.eye(d))
    for n in (2 * d, 2 * d + 1, 30):
        dirac = gm.standard_normal_points(d, n, symmetric=symmetric)
        assert_allclose(dirac.mean(), 0, atol=1e-12)
        assert_allclose(dirac.covariance(), np.eye(d), atol=1e-12)
        assert not symmetric or np.abs(np.mean(dirac.points**3, 0)).max() < 1e-12
    best = gm.lcd_sample(normal, 30, match_moments=True)
    assert gm.lcd_distance(normal, dirac) < 1.1 * gm.lcd_distance(normal, best)


def test_a_standard_set_is_the_same_wherever_it_is_first_asked_for():
    inside = jax.jit(lambda: gm.standard_normal_points(2, 11).points)()
    assert standard_set(2, 11, False) is standard_set(2, 11, False)
    assert_allclose(standard_set.__wrapped__(2, 11, False).T, inside, rtol=0)


def test_too_few_points_for_a_covariance_still_have_the_mean():
    assert_allclose(gm.standard_normal_points(2, 1).points, 0)
    assert_allclose(*(gm.standard_normal_points(2, 2).points * np.array([[1], [-1]])), atol=1e-12)


@pytest.mark.study
@pytest.mark.parametrize("allocation", ["proportional", "equal"])
def test_every_component_keeps_its_mass_mean_and_covariance(allocation, dtype):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        weights, _, covariances = mixture_arrays(rng, 4, 2)
        weights[:2] *= [1e-6 if seed % 2 else 1, seed % 3]
        weights, means = weights / weights.sum(), 20 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        mixture = gm.GaussianMixture(*(a.astype(dtype) for a in (weights, means, covariances)))
        dirac = gm.componentwise_sample(mixture, 61, allocation)
        assert dirac.points.shape == (61, 2) and dirac.points.dtype == dtype
        for k in np.flatnonzero(weights):
            own = np.asarray(
                (np.linalg.norm(dirac.points - means[k, None], axis=1) < 9) & (dirac.weights > 0)
            )
            assert_allclose(dirac.weights[own].sum(), weights[k], rtol=1e-5)
            assert_allclose(dirac.points[own].mean(0), means[k], **tolerance(dtype))
            assert_allclose(
                np.cov(dirac.points[own].T, bias=True), covariances[k], **tolerance(dtype)
            )
            share = 15 if allocation == "equal" else max(61 * weights[k], 3)
            assert own.sum() >= 0.75 * share


@pytest.mark.study
def test_joint_beats_componentwise_which_beats_random():
    mixture = gm.problems.overlapping_mixture()
    random = [gm.DiracMixture(mixture.sample(30, key=jax.random.key(k))) for k in range(10)]
    sets = gm.lcd_sample(mixture, 30, 10), gm.componentwise_sample(mixture, 30), *random
    joint, componentwise, *rest = (gm.lcd_distance(mixture, s, 10) for s in sets)
    assert joint < componentwise < min(rest)
