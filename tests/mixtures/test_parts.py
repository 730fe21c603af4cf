import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmjax.mixtures.recursive.probing import Descendants, regression_points, scattered
from gmjax.mixtures.recursive.rounds import MAX_CHILDREN, Pool, split_table


@pytest.mark.parametrize("overlap", [0.27, 0.5])
def test_every_row_has_the_moments_of_its_parent(overlap):
    for count in range(3, MAX_CHILDREN + 1):
        means, log_weights, widths = split_table(overlap)[:, count, :count]
        moments = np.array([means**0, means, means**2 + widths**2]) @ np.exp(log_weights)
        assert_allclose(moments, [1, 0, 1], atol=1e-12)


def residual_variances(n, values):
    """Of a weighted least-squares plane through the regression points, for each row of values."""
    weights, points = regression_points(n)
    design = np.vstack([np.ones(len(weights)), points]).T * np.sqrt(weights)[:, None]
    return np.linalg.lstsq(design, (values * np.sqrt(weights)).T, rcond=None)[1]


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9, 40])
def test_the_regression_points_are_standardised_and_see_a_ridge_in_any_direction(n, rng):
    weights, points = regression_points(n)
    assert_allclose([weights.sum(), *points @ weights], [1] + [0] * n, atol=1e-12)
    assert_allclose(points * weights @ points.T, np.eye(n), atol=1e-12)
    normals = rng.normal(size=(200, n))
    along = normals / np.linalg.norm(normals, axis=1, keepdims=True) @ points
    # The exact residual variances are 2 and 6.
    assert residual_variances(n, along**2).min() > 0.2
    assert residual_variances(n, along**3).min() > 0.2


def test_no_ripple_hides_between_the_regression_points():
    frequencies, phases = np.meshgrid(np.linspace(1, 100, 5000), np.linspace(0, np.pi, 20))
    ripples = np.sin(frequencies.reshape(-1, 1) * regression_points(1)[1] + phases.reshape(-1, 1))
    # The exact residual variance is up to a half.
    variances = residual_variances(1, ripples)
    assert variances.min() > 1e-4 and np.mean(variances < 0.005) < 0.002


@pytest.mark.parametrize("n", [1, 2, 3, 4, 16])
def test_any_number_of_scattered_points_is_spread_evenly(n):
    for chunks, slack in ((16, 0.35), (128, 0.1)):
        points = np.hstack(scattered(n)[:chunks])
        assert points.shape == (n, 16 * chunks)
        assert_allclose(np.cov(points) / np.var(points), np.eye(n), atol=slack)


def test_a_full_pool_keeps_the_heavy_components_and_reports_the_weight_of_the_rest(rng):
    weights = rng.exponential(size=300) ** 3
    weights /= weights.sum()
    entries = Descendants.unsplit(jnp.arange(300), jnp.log(weights), 1)
    pool = Pool(entries.packed().T, jnp.log(weights).astype("float32"), jnp.zeros((3, 300), "f"))
    kept, dropped = jax.jit(lambda pool: pool.heaviest(100, pool.summary().log_total))(pool)
    assert set(np.argsort(weights)[-90:]) <= set(np.asarray(kept.roots))
    assert_allclose(np.exp(kept.log_fractions), weights[kept.roots])
    assert_allclose(dropped, 1 - weights[kept.roots].sum(), rtol=0.2)
