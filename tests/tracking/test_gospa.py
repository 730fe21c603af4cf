"""GOSPA against Stone Soup, and against all pairings."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmjax as gm


def sets(rng, count):
    rows = rng.uniform(0, 6, (2, count, 4, 2))
    rows[rng.random((2, count, 4)) < 0.3] = np.nan
    return rows[0], rows[1, :, :3]


def used(rows):
    return rows[~np.isnan(rows[:, 0])]


@pytest.mark.parametrize("order", [1, 2])
def test_it_is_the_best_of_all_pairings(order, dtype, rng):
    estimates, truths = sets(rng, 40)
    found = gm.gospa(estimates.astype(dtype), truths.astype(dtype), 2.5, order, parts=True)
    assert found.distance.dtype == dtype
    assert_allclose(sum(found[1:]), found.distance**order, 1e-5)
    for distance, *pair in zip(found.distance, estimates, truths, strict=True):
        few, many = sorted(map(used, pair), key=len)
        costs = np.minimum(np.linalg.norm(few[:, None] - many, axis=2), 2.5) ** order
        ways = itertools.permutations(range(len(many)), len(few))
        best = min(costs[range(len(few)), way].sum() for way in ways)
        assert_allclose(distance**order, best + 2.5**order / 2 * (len(many) - len(few)), 1e-5)


def test_its_parts_are_stone_soups(rng):
    from support import stone_soup

    estimates, truths = sets(rng, 40)
    found = np.transpose(gm.gospa(estimates, truths, 2.5, parts=True))
    for parts, a, b in zip(found, estimates, truths, strict=True):
        assert_allclose(parts, stone_soup.gospa(used(a), used(b), 2.5, 2), 1e-9)


def test_empty_sets_angles_gradients_and_refusals():
    assert gm.gospa([], [], 1) == 0
    assert gm.gospa([], [[1, 2], [3, 4]], 3, parts=True) == (3, 0, 9, 0)
    assert_allclose(gm.gospa([[0, 3.1]], [[0, -3.1]], 1, angles=[1]), 2 * np.pi - 6.2)
    truths = np.array([[0, 0], [9, 9.0], [np.nan, np.nan]])
    slopes = jax.grad(gm.gospa)(truths + [[0.3, 0.4], [0, 0], [0, 0]], truths, 2.0)
    assert_allclose(slopes, [[0.6, 0.8], [0, 0], [0, 0]])
    for match, arguments in {
        "partly NaN": ([[1, np.nan]], truths, 1),
        "cutoff": (truths, truths, 0),
        "order": (truths, truths, 1, 0.5),
        "shape": ([[1.0]], truths, 1),
    }.items():
        with pytest.raises(ValueError, match=match):
            gm.gospa(*arguments)


def test_lists_of_sets_may_have_any_lengths():
    estimates, truths = [[[0, 0]], [], np.zeros((2, 2))], [np.zeros((2, 2)), [], [[0.3, 0.4]]]
    assert_allclose(gm.gospa(estimates, truths, 1.0) ** 2, [0.5, 0, 0.75])
    assert_allclose(gm.gospa([[], []], truths[::2], 1.0) ** 2, [1, 0.5])


def test_map_coordinates_keep_their_digits_in_float32(rng):
    truths = np.array([[[5.4e6, 4.1e5]]]) + 500 * rng.normal(size=(10, 5, 2))
    errors = 0.05 * rng.normal(size=truths.shape)
    with jax.enable_x64(False):
        found = gm.gospa(truths + errors, truths, 5.0)
        with pytest.warns(gm.PrecisionWarning, match="`cutoff`"):
            gm.gospa(truths * [[[1, 1e3]]], truths, 5.0)
    assert_allclose(found, np.sqrt(np.sum(errors**2, (1, 2))), 2e-3)
