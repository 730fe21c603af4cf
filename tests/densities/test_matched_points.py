import numpy as np
import pytest
from scipy.stats import qmc

from gmjax.densities.quadrature import low_discrepancy_points, matched_dimension, matched_points


def test_every_count_and_dimension_is_exactly_white():
    for n in [*range(2, 46), 100, 1000]:
        for dimension in range(1, 22):
            axes = matched_dimension(n, dimension)
            weights, points = matched_points(n, axes)
            assert points.shape == (axes, n) and np.all(weights > 0)
            np.testing.assert_allclose(weights.sum(), 1)
            np.testing.assert_allclose(points @ weights, 0, atol=1e-12)
            np.testing.assert_allclose(points * weights @ points.T, np.eye(axes), atol=1e-12)


def test_many_points_look_normal():
    weights, points = matched_points(400, 3)
    np.testing.assert_allclose(points**4 @ weights, 3, atol=0.35)
    np.testing.assert_allclose((points[0] * points[1:]) ** 2 @ weights, 1, atol=0.25)


@pytest.mark.parametrize("dimension", [1, 2, 3, 6])
def test_the_first_low_discrepancy_points_are_more_even_than_random_ones(dimension, rng):
    points = low_discrepancy_points(2048, dimension)
    assert points.shape == (2048, dimension) and points.min() > 0 and points.max() < 1
    random = np.median([qmc.discrepancy(rng.uniform(size=(256, dimension))) for _ in range(9)])
    assert qmc.discrepancy(points[:256]) < random / 3
