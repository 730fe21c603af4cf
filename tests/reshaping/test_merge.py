import equinox as eqx
import numpy as np
import pytest
import reference
from cases import mixture_arrays, tolerance
from numpy.testing import assert_allclose

import gmjax as gm
from gmjax.densities.gaussian_mixture import from_components, to_components


@eqx.filter_jit
def reduce(reducer, mixture, size):
    return from_components(reducer(to_components(mixture)[0], size, None))


@pytest.fixture(params=[gm.Merge()], ids=lambda r: type(r).__name__)
def merger(request):
    return request.param


@pytest.mark.parametrize(
    ("d", "size", "dtype"), [(3, 1, "f8"), (3, 4, "f8"), (3, 4, "f4"), (9, 4, "f8")]
)
def test_mean_and_covariance_are_kept(merger, d, size, dtype):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        weights, means, covariances = mixture_arrays(rng, 12, d)
        weights[rng.integers(12, size=seed // 2)] = 0
        covariances[rng.integers(12, size=seed)] = 0
        mixture = gm.GaussianMixture(*(a.astype(dtype) for a in (weights, means, covariances)))
        merged = reduce(merger, mixture, size)
        assert merged.means.shape == (size, d)
        assert_allclose(merged.weights.sum(), 1, rtol=1e-6)
        found = reference.mixture_moments(merged.weights, merged.means, merged.covariances)
        for ours, theirs in zip(
            found, reference.mixture_moments(weights, means, covariances), strict=True
        ):
            assert_allclose(ours, theirs, **tolerance(merged.means.dtype))


def test_separate_modes_survive_with_their_masses(merger, rng):
    weights, means, covariances = mixture_arrays(rng, 12, 3, spread=0.3)
    mode = np.array([0] * 8 + [1, 1, 2, 2])
    means += np.array([[0, 0, 0], [40, 0, 10], [0, -60, 0]])[mode]
    weights *= np.array([1, 0.1, 0.01])[mode]
    merged = reduce(merger, gm.GaussianMixture(weights, means, covariances), 4)
    for k in range(3):
        near = np.linalg.norm(merged.means - means[mode == k][:1], axis=1) < 5
        assert_allclose(merged.weights[near].sum(), weights[mode == k].sum() / weights.sum())


def test_copies_merge_first_even_beside_a_faint_or_concentric_component(merger, rng):
    _, means, covariances = mixture_arrays(rng, 4, 3)
    means[1] = means[0]
    slots = np.array([0, 1, 2, 0, 0, 2, 1, 3, 2, 0, 1, 1])
    weights = np.where(slots == 3, 1e-9, rng.random(12))
    merged = reduce(merger, gm.GaussianMixture(weights, means[slots], covariances[slots]), 4)
    masses = np.bincount(slots, weights) / weights.sum()
    ours, theirs = np.argsort(merged.weights), np.argsort(masses)
    assert_allclose(merged.weights[ours], masses[theirs])
    assert_allclose(merged.covariances[ours], covariances[theirs])


def test_groups_form_across_the_cut(merger):
    headings = np.array([3.1, -3.1, 3.0, 0.1, -0.1, 0.3])
    mixture = gm.GaussianMixture(
        np.ones(6), headings[:, None], np.full((6, 1, 1), 0.01), angles=[0]
    )
    merged = reduce(merger, mixture, 2)
    groups = np.array([headings[3:], headings[:3] % (2 * np.pi)])
    order = np.argsort(merged.means[:, 0])
    assert_allclose(merged.means[order, 0], groups.mean(1))
    assert_allclose(merged.covariances[order, 0, 0], groups.var(1) + 0.01)
