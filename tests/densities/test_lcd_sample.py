import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import dense_covariance, mixture_arrays
from numpy.testing import assert_allclose

import gmjax as gm


def normal(d):
    return lambda dtype: gm.gaussian(np.zeros(d, dtype), np.eye(d, dtype=dtype))


@pytest.mark.study
@pytest.mark.parametrize(
    ("make", "n", "best_known", "dtype"),
    [
        (gm.problems.overlapping_mixture, 30, 0.00442, np.float64),
        (gm.problems.overlapping_mixture, 30, 0.00442, np.float32),
        (gm.problems.overlapping_mixture, 90, 0.000575, np.float32),
        (normal(2), 100, 0.000253, np.float32),
        (normal(4), 100, 0.00784, np.float32),
    ],
)
def test_optimised_distances_match_an_independent_prototype(make, n, best_known, dtype):
    points = gm.lcd_sample(make(dtype), n, 10)
    assert points.points.dtype == dtype and points.status.ok
    assert gm.lcd_distance(make(np.float64), points, 10) < 1.02 * best_known


@pytest.mark.study
def test_scaling_or_moving_a_mixture_moves_its_points(dtype):
    mixture = gm.problems.overlapping_mixture(dtype)
    points = gm.lcd_sample(mixture, 30).points
    for scale, shift in ((1e-3, 0), (1e3, 0), (1, 1e3)):
        moved = gm.GaussianMixture(
            mixture.weights, scale * mixture.means + shift, scale**2 * mixture.covariances
        )
        found = (gm.lcd_sample(moved, 30).points - shift) / scale
        assert_allclose(found, points, atol=1e-6 if dtype == np.float64 else 0.02)


@pytest.mark.study
def test_vmap_over_keys_gives_other_good_minima():
    mixture = gm.problems.overlapping_mixture()
    keys = jax.random.split(jax.random.key(0), 4)
    sets = jax.jit(jax.vmap(lambda key: gm.lcd_sample(mixture, 30, 10, key)))(keys)
    distances = jax.vmap(lambda points: gm.lcd_distance(mixture, points, 10))(sets)
    assert np.all(distances < 1.05 * 0.00442) and np.ptp(distances) > 1e-7


@pytest.mark.study
def test_narrow_unused_and_singular_components_get_their_share(rng):
    means = np.array([[0, 0], [30, 0], [0, 30]])
    covariances = [
        1e-4 * dense_covariance(rng, 2),
        dense_covariance(rng, 2, rank=1),
        np.full((2, 2), np.nan),
    ]
    points = gm.lcd_sample(gm.GaussianMixture([1, 2, 0], means, covariances), 30, 10).points
    near = np.linalg.norm(points, axis=1) < 0.05
    assert near.sum() == 10
    assert_allclose(np.cov(points[near].T, bias=True), covariances[0], rtol=0.3, atol=2e-5)


@pytest.mark.parametrize("match_moments", [False, True])
@pytest.mark.study
def test_implicit_gradients_agree_with_finite_differences(rng, match_moments):
    arrays, probe = mixture_arrays(rng, 2, 2, spread=1), rng.normal(size=(7, 2))
    tangents = [rng.normal(size=a.shape) for a in arrays]
    tangents[2] += tangents[2].mT

    @jax.jit
    @jax.value_and_grad
    def summary(step):
        mixture = gm.GaussianMixture(*(a + step * t for a, t in zip(arrays, tangents, strict=True)))
        points = gm.lcd_sample(mixture, 7, match_moments=match_moments, tolerance=1e-10)
        return jnp.sum(probe * points.points)

    assert_allclose(summary(0.0)[1], (summary(1e-6)[0] - summary(-1e-6)[0]) / 2e-6, rtol=1e-3)


@pytest.mark.study
def test_rotations_of_an_isotropic_gaussian_stay_out_of_the_derivative(rng):
    def points(covariance):
        return gm.lcd_sample(gm.gaussian(np.ones(3), covariance), 12, tolerance=1e-8).points

    push = jax.jit(lambda tangent: jax.jvp(points, (np.eye(3),), (tangent,)))
    found, growth = push(2 * np.eye(3))
    assert_allclose(growth, found - 1, atol=1e-5)
    shear = push(dense_covariance(rng, 3))[1]
    turning = (found - 1).T @ shear
    assert_allclose(turning, turning.T, atol=1e-6)
    assert np.abs(shear).max() < 50


@pytest.mark.study
def test_moments_can_be_matched_exactly(dtype):
    mixture = gm.problems.overlapping_mixture(dtype)
    points = gm.lcd_sample(mixture, 30, 10, match_moments=True)
    assert_allclose(points.mean(), mixture.mean(), atol=100 * np.finfo(dtype).eps)
    assert_allclose(points.covariance(), mixture.covariance(), atol=100 * np.finfo(dtype).eps)
    assert gm.lcd_distance(mixture, points, 10) < gm.lcd_distance(
        mixture, gm.componentwise_sample(mixture, 30), 10
    )


@pytest.mark.optimized
@pytest.mark.study
def test_weighted_points_are_reduced(rng):
    cloud = rng.uniform(-4, 4, (1500, 2))
    dirac = gm.DiracMixture(cloud, np.exp(-0.5 * np.sum(cloud**2, 1)))
    reduced = gm.lcd_sample(dirac, 20)
    resampled = [gm.DiracMixture(rng.choice(cloud, 20, p=dirac.weights)) for _ in range(10)]
    assert gm.lcd_distance(dirac, reduced) < 0.2 * min(gm.lcd_distance(dirac, r) for r in resampled)
    assert_allclose(reduced.mean(), dirac.mean(), atol=0.005)
    assert_allclose(reduced.covariance(), dirac.covariance(), atol=0.1)


@pytest.mark.study
def test_failures_are_reported():
    mixture = gm.problems.overlapping_mixture()
    unfinished = gm.lcd_sample(mixture, 30, 10, max_steps=2, throw=False)
    assert unfinished.status.code == gm.Fault.NOT_CONVERGED and np.isfinite(unfinished.points).all()
    with pytest.raises(gm.FilterError, match="did not converge.*`max_steps`"):
        gm.lcd_sample(mixture, 30, 10, max_steps=2)
    with pytest.raises(Exception, match="`b_max` must be above 0"):
        jax.jit(gm.lcd_distance)(mixture, unfinished, -1.0).block_until_ready()
