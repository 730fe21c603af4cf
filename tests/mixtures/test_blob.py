import blob as benchmark
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import dense_covariance, mixture_arrays
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gmjax as gm
from gmjax.mixtures.blob_submixtures import narrow, narrow_pair

KEY = jax.random.key(0)
both_placements = pytest.mark.parametrize("key", [None, KEY], ids=["lattice", "random"])


def overlaps(a, b):
    """∫ Nᵢ Nⱼ for the components of two mixtures, in NumPy."""
    gaps = np.asarray(a.means, float)[:, None] - np.asarray(b.means, float)
    sums = np.asarray(a.covariances, float)[:, None] + np.asarray(b.covariances, float)
    squares = np.einsum("ija,ijab,ijb->ij", gaps, np.linalg.inv(sums), gaps)
    return np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * np.pi * sums))


def relative_error(old, new):
    def product(a, b):
        return np.asarray(a.weights, float) @ overlaps(a, b) @ np.asarray(b.weights, float)

    return np.sqrt(max(1 + (product(new, new) - 2 * product(old, new)) / product(old, old), 0))


@pytest.mark.parametrize("d", range(1, 7))
def test_the_matrix_inequalities_are_solved(d):
    two, three = jax.jit(narrow), jax.jit(narrow_pair)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        a, b, c = (dense_covariance(rng, d) for _ in range(3))
        found = two(*np.linalg.cholesky([a, c]))
        result = np.asarray(found.factor @ found.factor.T)
        for upper, increment in ((a, found.increment()), (c, found.bound_increment())):
            assert_allclose(increment @ increment.T, upper - result, atol=1e-9)
        spare = np.linalg.eigvalsh(np.linalg.inv(result) - np.linalg.inv([a, c]))
        assert spare.min() > -1e-7 and np.sum(spare < 1e-7) >= d
        factor, increments = map(np.asarray, three(*np.linalg.cholesky([a, b, c]), True))
        assert_allclose(increments @ increments.mT, np.array([a, b]) - factor @ factor.T, atol=1e-9)
        assert np.linalg.eigvalsh(c - factor @ factor.T).min() > -1e-9


@pytest.mark.study
@both_placements
@pytest.mark.parametrize(("d", "dtype"), [(1, "f8"), (2, "f4"), (3, "f8"), (6, "f4")])
def test_covariances_obey_the_bound_and_errors_their_bound(d, dtype, key):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        weights, means, covariances = mixture_arrays(rng, 6, d)
        means[1], covariances[1], weights[2] = (
            means[0] + 0.003,
            1.01 * covariances[0],
            1e-4 * (seed % 2),
        )
        bound = rng.uniform(0.3, 2) * (dense_covariance(rng, d) + 0.3 * np.eye(d))
        old = gm.GaussianMixture(*(a.astype(dtype) for a in (weights, means, covariances)))
        result = gm.blob_resample(old, bound, 30, 0.03, key)
        new = result.mixture
        assert new.means.dtype == dtype and np.count_nonzero(new.weights) == result.num_components
        assert_allclose(new.weights.sum(), 1, rtol=1e-5)
        assert np.linalg.eigvalsh(bound - np.asarray(new.covariances)).min() > -1e-4
        assert relative_error(old, new) <= result.error_bound
        assert result.status.code == (
            0 if result.error_bound <= 0.03 else gm.Fault.TOLERANCE_NOT_MET
        )


@pytest.mark.study
@both_placements
def test_a_mixture_within_the_bound_is_kept_and_near_duplicates_merge(rng, key):
    weights, means, covariances = mixture_arrays(rng, 6, 3)
    weights[3], covariances[4] = 1e-9, dense_covariance(rng, 3, rank=1)
    old = gm.GaussianMixture(weights, means, covariances)
    result = gm.blob_resample(old, 20 * np.eye(3), 30, 0.03, key)
    assert result.num_components == 6 and result.error_bound < 1e-12
    for ours, theirs in zip(jax.tree.leaves(result.mixture), jax.tree.leaves(old), strict=True):
        assert_allclose(ours[:6], theirs, atol=1e-12)
    weights, means, covariances = mixture_arrays(rng, 3, 3)
    twins = gm.GaussianMixture(
        np.r_[weights, weights / 2],
        np.r_[means, means + 0.002],
        np.r_[covariances, 1.002 * covariances],
    )
    result = gm.blob_resample(twins, 20 * np.eye(3), 30, 0.03, key)
    assert result.num_components == 3
    assert_allclose(result.mixture.weights[:3], weights)


@pytest.mark.study
def test_the_weights_match_an_independent_solver(rng):
    weights, means, covariances = mixture_arrays(rng, 6, 3)
    old = gm.GaussianMixture(np.eye(6)[0], means, covariances)
    result = gm.blob_resample(old, 0.2 * np.eye(3), 30, 0.03, KEY)
    new = jax.tree.map(lambda x: x[: result.num_components], result.mixture)
    hessian, g = overlaps(new, new), overlaps(old, new)[0]
    solved = optimize.minimize(
        lambda w: (w @ hessian @ w / 2 - g @ w, hessian @ w - g),
        np.full(len(g), 1 / len(g)),
        jac=True,
        bounds=[(0, 1)] * len(g),
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-15,
    )
    assert len(g) == 30
    assert_allclose(new.weights, solved.x, atol=1e-5)


@pytest.mark.study
def test_tiny_blobs_behave_as_particles(rng):
    arrays = mixture_arrays(rng, 6, 3)
    old = gm.GaussianMixture(*arrays)
    keys = jax.random.split(KEY, 40)
    clouds = [gm.blob_resample(old, 1e-10 * np.eye(3), 30, 0.03, key) for key in keys]
    assert all(cloud.num_components == 30 and not cloud.status.ok for cloud in clouds)
    # Each sub-mixture's first blob sits on its mean; the others are draws from the mixture.
    points = np.concatenate([cloud.mixture.means for cloud in clouds])
    points = points[~np.isin(points[:, 0], arrays[1][:, 0])]
    assert stats.ks_2samp(points[:, 0], old.sample(5000, key=KEY)[:, 0]).pvalue > 0.001
    assert np.median([gm.ess(cloud.mixture) for cloud in clouds]) > 22


@pytest.mark.study
@pytest.mark.parametrize(
    ("problem", "capacity", "error", "key"),
    [
        (gm.problems.five_blobs, 40, 0.0056, KEY),
        (gm.problems.five_blobs, 25, 0.0056, None),
        (gm.problems.three_blobs, 100, 0.0034, KEY),
        (gm.problems.three_blobs, 60, 0.0034, None),
    ],
)
def test_the_papers_examples(problem, capacity, error, key):
    old, bound = problem()
    new = gm.blob_resample(old, bound, capacity, error, key).mixture
    assert relative_error(old, new) <= error
    clouds = [gm.DiracMixture(old.sample(8000, key=k)) for k in jax.random.split(KEY, 20)]
    typical = np.mean([benchmark.moment_errors(old, cloud) for cloud in clouds], 0)
    assert np.all(np.array(benchmark.moment_errors(old, new)) < typical)


def test_figures_4_and_5():
    old, bound = gm.problems.three_blobs()
    before, after = (
        benchmark.figure_errors(m) for m in (old, gm.blob_resample(old, bound, 60, 0.0034).mixture)
    )
    assert max(after) < 0.05 and min(before) > 0.2


@pytest.mark.study
def test_lattices_keep_the_moments_and_have_the_right_gradient_under_vmap(rng):
    arrays, nudges = mixture_arrays(rng, 3, 2), mixture_arrays(rng, 3, 2)

    def summary(step):
        old = gm.GaussianMixture(*(a + step * n for a, n in zip(arrays, nudges, strict=True)))
        new = gm.blob_resample(old, (0.4 + step) * jnp.eye(2), 60, 0.05).mixture
        return jnp.sum(new.weights * jnp.sin(new.means[:, 0] + new.covariances[:, 0, 1])), new

    (values, mixtures), slopes = jax.jit(jax.vmap(jax.value_and_grad(summary, has_aux=True)))(
        np.array([0, 1e-6, -1e-6])
    )
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-6, rtol=1e-5)
    assert_allclose(mixtures.covariance()[0], reference.mixture_moments(*arrays)[1])


@pytest.mark.study
def test_a_traced_bound_is_checked_under_vmap():
    old = gm.problems.three_blobs()[0]
    results = jax.vmap(lambda bound: gm.blob_resample(old, bound, 5, 1.0, KEY, throw=False))(
        jnp.array([1.0, -1.0])
    )
    assert results.status.code.tolist() == [0, gm.Fault.INVALID_BOUND]


def test_an_agsf_reports_the_invalid_bound_of_its_reducer():
    model = gm.StateSpaceModel(gm.gaussian([0.0], [[1.0]]), *[gm.Additive(lambda x, u: x, 1.0)] * 2)

    @jax.jit
    def code(bound):
        return gm.AGSF(4, reducer=gm.Blob(bound)).init(model, throw=False).status.code

    assert code(1.0) == 0 and code(-1.0) == gm.Fault.INVALID_BOUND
