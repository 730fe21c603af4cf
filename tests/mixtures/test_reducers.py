import itertools

import jax
import numpy as np
import pytest
import reference
from cases import mixture_arrays, tolerance
from numpy.testing import assert_allclose

import gmjax as gm


@pytest.fixture(params=[gm.Merge(), gm.Runnalls()], ids=lambda r: type(r).__name__)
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
        merged = gm.reduce_mixture(mixture, size, merger)
        assert merged.means.shape == (size, d)
        assert_allclose(merged.weights.sum(), 1, rtol=1e-6)
        found = reference.mixture_moments(merged.weights, merged.means, merged.covariances)
        for ours, theirs in zip(
            found, reference.mixture_moments(weights, means, covariances), strict=True
        ):
            assert_allclose(ours, theirs, **tolerance(merged.means.dtype))


def test_separate_modes_survive_with_their_masses(rng):
    weights, means, covariances = mixture_arrays(rng, 12, 3, spread=0.3)
    mode = np.array([0] * 8 + [1, 1, 2, 2])
    means += np.array([[0, 0, 0], [40, 0, 10], [0, -60, 0]])[mode]
    weights *= np.array([1, 0.1, 0.01])[mode]
    merged = gm.reduce_mixture(gm.GaussianMixture(weights, means, covariances), 4)
    for k in range(3):
        near = np.linalg.norm(merged.means - means[mode == k][:1], axis=1) < 5
        assert_allclose(merged.weights[near].sum(), weights[mode == k].sum() / weights.sum())


def test_copies_merge_first_even_beside_a_faint_or_concentric_component(merger, rng):
    _, means, covariances = mixture_arrays(rng, 4, 3)
    means[1] = means[0]
    slots = np.array([0, 1, 2, 0, 0, 2, 1, 3, 2, 0, 1, 1])
    weights = np.where(slots == 3, 1e-9, rng.random(12))
    merged = gm.reduce_mixture(
        gm.GaussianMixture(weights, means[slots], covariances[slots]), 4, merger
    )
    masses = np.bincount(slots, weights) / weights.sum()
    ours, theirs = np.argsort(merged.weights), np.argsort(masses)
    assert_allclose(merged.weights[ours], masses[theirs])
    assert_allclose(merged.covariances[ours], covariances[theirs])


def test_groups_form_across_the_cut(merger):
    headings = np.array([3.1, -3.1, 3.0, 0.1, -0.1, 0.3])
    mixture = gm.GaussianMixture(
        np.ones(6), headings[:, None], np.full((6, 1, 1), 0.01), angles=[0]
    )
    merged = gm.reduce_mixture(mixture, 2, merger)
    groups = np.array([headings[3:], headings[:3] % (2 * np.pi)])
    order = np.argsort(merged.means[:, 0])
    assert_allclose(merged.means[order, 0], groups.mean(1))
    assert_allclose(merged.covariances[order, 0, 0], groups.var(1) + 0.01)


def test_runnalls_against_a_plain_version():
    def joined(a, b):
        arrays = tuple(map(np.array, zip(a, b, strict=True)))
        return a[0] + b[0], *reference.mixture_moments(*arrays)

    def cost(pair):
        volumes = [w * np.linalg.slogdet(p)[1] for w, _, p in (joined(*pair), *pair)]
        return volumes[0] - volumes[1] - volumes[2]

    for seed in range(5):
        arrays = mixture_arrays(np.random.default_rng(seed), 12, 3)
        parts = list(zip(*arrays, strict=True))
        while len(parts) > 4:
            a, b = min(itertools.combinations(parts, 2), key=cost)
            parts = [p for p in parts if p is not a and p is not b] + [joined(a, b)]
        merged = gm.reduce_mixture(gm.GaussianMixture(*arrays), 4, gm.Runnalls())
        expected = zip(*sorted(parts, key=lambda p: p[0]), strict=True)
        for ours, theirs in zip(jax.tree.leaves(merged), expected, strict=True):
            assert_allclose(ours[np.argsort(merged.weights)], theirs)


@pytest.mark.parametrize(
    ("threshold", "weights"), [(0, [5, 3, 1.5]), (0.2, [5, 3, 0]), (0.9, [1, 0, 0])]
)
def test_prune(rng, threshold, weights):
    _, means, covariances = mixture_arrays(rng, 4, 2)
    mixture = gm.GaussianMixture([0.15, 0.5, 0.05, 0.3], means, covariances)
    pruned = gm.reduce_mixture(mixture, 3, gm.Prune(threshold))
    assert_allclose(pruned.weights, weights / np.sum(weights))
    assert_allclose(pruned.means, means[[1, 3, 0]])


@pytest.mark.study
@pytest.mark.parametrize("d", [3, 9])
def test_merging_in_rounds_keeps_the_moments_and_fits_as_well_as_one_by_one(rng, d):
    mixture = gm.GaussianMixture(*mixture_arrays(rng, 400, d, spread=3))
    many, fewer = (gm.reduce_mixture(mixture, size) for size in (100, 64))
    assert_allclose(many.mean(), mixture.mean(), atol=1e-10)
    assert_allclose(many.covariance(), mixture.covariance(), atol=1e-10)
    assert np.all(many.weights > 0) and gm.isd(many, mixture) < gm.isd(fewer, mixture)


def test_merging_in_rounds_keeps_distinct_components_even_in_one_tight_cluster(rng):
    weights, means, covariances = mixture_arrays(rng, 90, 3, spread=100)
    means[40:] = means[0] + 0.02 * means[40:]
    picks = np.r_[:90, rng.integers(90, size=310)]
    copies = gm.GaussianMixture(weights[picks], means[picks], covariances[picks])
    reduced = gm.reduce_mixture(copies, 100)
    assert np.sum(reduced.weights > 0) == 90
    assert_allclose(reduced.log_prob(means), copies.log_prob(means), atol=1e-8)
