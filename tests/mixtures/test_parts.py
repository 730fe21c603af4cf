import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmjax.mixtures.recursive.probing import scattered, stencil
from gmjax.mixtures.recursive.rounds import MAX_CHILDREN, Pool, split_table


@pytest.mark.parametrize("overlap", [0.27, 0.5])
def test_every_row_has_the_moments_of_its_parent(overlap):
    for count in range(3, MAX_CHILDREN + 1):
        means, log_weights, widths = split_table(overlap)[:, count, :count]
        moments = np.array([means**0, means, means**2 + widths**2]) @ np.exp(log_weights)
        assert_allclose(moments, [1, 0, 1], atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9, 20])
def test_the_stencil_finds_a_ridge(n, rng):
    slope, normal = rng.normal(size=(2, n))
    points, weights, columns = stencil(n)
    terms = weights @ (slope @ points + (normal @ points) ** 2)
    assert_allclose(terms[: n + 1], [normal @ normal, *slope], atol=1e-9)
    bends = terms[n + 1 : n + 1 + n * columns].reshape(n, columns)
    axis = np.linalg.svd(bends)[0][:, 0]
    assert_allclose(abs(axis @ normal), np.linalg.norm(normal))
    if columns == n:
        assert_allclose(np.sum(terms[n + 1 :] ** 2), 2 * (normal @ normal) ** 2)
    assert (
        np.sum((weights @ (normal @ points) ** 3)[n + 1 :] ** 2) > 0.01 * (normal @ normal) ** 3 / n
    )


@pytest.mark.parametrize("n", [1, 2, 3, 4, 16])
def test_any_number_of_scattered_points_is_spread_evenly(n):
    for chunks, slack in ((16, 0.35), (128, 0.1)):
        points = np.hstack(scattered(n)[:chunks])
        assert points.shape == (n, 16 * chunks)
        assert_allclose(np.cov(points) / np.var(points), np.eye(n), atol=slack)


def test_thinning_keeps_the_heavy_components_and_the_weight_of_the_light(rng):
    weights = rng.exponential(size=300) ** 3
    weights /= weights.sum()
    table = np.zeros((300, 6))
    table[:, 0], table[:, 1] = np.arange(300), np.log(weights)
    zeros = jnp.zeros(300, jnp.float32)
    pool = Pool(jnp.asarray(table), jnp.log(weights).astype(jnp.float32), zeros, zeros, zeros)
    components, error = jax.jit(lambda pool: pool.active(100, 1))(pool)
    kept = np.bincount(components.roots, np.exp(components.log_fractions), 300)
    heavy = np.argsort(weights)[-30:]
    assert_allclose(kept[heavy], weights[heavy])
    assert_allclose(np.cumsum(kept), np.cumsum(weights), atol=0.003)
    assert 0 < error < 0.1
