"""What the pictures show, read back from their artists."""

import jax
import numpy as np
import pytest
from cases import dense_covariance, linear_case, mixture_arrays
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import gmjax as gm


@pytest.fixture
def ax():
    return Figure().subplots()


def squared_distances(points, mean, covariance):
    return np.sum((points - mean) @ np.linalg.inv(covariance) * (points - mean), -1)


def test_a_curve_is_the_marginal_density(ax, rng):
    weights, means, covariances = mixture_arrays(rng, 3, 3)
    x, y = gm.plot.density(ax, gm.GaussianMixture(weights, means, covariances), [2]).get_data()
    expected = stats.norm.pdf(x[:, None], means[:, 2], np.sqrt(covariances[:, 2, 2])) @ weights
    assert_allclose(y, expected)
    assert_allclose(np.trapezoid(y, x), 1, atol=1e-3)


def test_contours_enclose_the_stated_masses(ax, rng):
    mean, covariance = rng.normal(size=3), dense_covariance(rng, 3)
    contours = gm.plot.density(ax, gm.gaussian(mean, covariance), [2, 0], label="prior")
    block = covariance[np.ix_([2, 0], [2, 0])]
    for path, mass in zip(contours.get_paths(), (0.99, 0.9, 0.7, 0.5, 0.3, 0.1), strict=True):
        radii = squared_distances(path.vertices, mean[[2, 0]], block)
        assert_allclose(stats.chi2.cdf(radii, 2), mass, atol=0.005)
    assert ax.get_legend_handles_labels()[1] == ["prior"]


def test_points_are_drawn_by_weight(ax):
    dirac = gm.DiracMixture([[0, 1], [np.nan, 0], [2, 5]], [1, 0, 3])
    dots = gm.plot.density(ax, dirac)
    assert_allclose(dots.get_offsets(), [[0, 1], [2, 5]])
    assert_allclose(dots.get_sizes()[1], 3 * dots.get_sizes()[0])
    bars = gm.plot.density(ax, dirac, [1], limits=(0, 8), bins=2)
    assert_allclose(np.unique(bars.get_xy()[:, 1]), [0, 0.25 / 4, 0.75 / 4])


def test_ellipses_lie_at_their_radius_and_skip_unused_slots(ax, rng):
    weights, means, covariances = mixture_arrays(rng, 3, 2)
    weights[0], means[0] = 0, np.nan
    lines = gm.plot.ellipses(ax, gm.GaussianMixture(weights, means, covariances), deviations=3)
    for curve, i in zip(lines.get_segments(), (1, 2), strict=True):
        assert_allclose(squared_distances(curve, means[i], covariances[i]), 9)
    ax.figure.draw_without_rendering()


def test_a_track_in_one_and_two_coordinates(ax):
    model, ys, inputs, (means, covariances, _) = linear_case()
    result = gm.run_filter(gm.EKF(), model, ys, inputs)
    assert_allclose(gm.plot.track(ax, result, [1]).get_ydata(), means[:, 1])
    top = means[:, 1] + 2 * np.sqrt(covariances[:, 1, 1])
    assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 1].max(), top.max())
    line = gm.plot.track(ax, result, [2, 0], states=means + 1, every=5)
    assert_allclose(line.get_xydata(), means[:, [2, 0]])
    assert_allclose(ax.lines[-2].get_xydata(), means[:, [2, 0]] + 1)
    curves, block = ax.collections[1].get_segments(), covariances[10][np.ix_([2, 0], [2, 0])]
    assert len(curves) == 3
    assert_allclose(squared_distances(curves[2], means[10, [2, 0]], block), 4)


def test_a_track_breaks_where_an_angle_wraps(ax):
    turn = gm.Additive(lambda x, u: x + 1, 0.01, angles=[0])
    model = gm.StateSpaceModel(gm.gaussian([0.0], [[0.1]]), turn, turn)
    line = gm.plot.track(ax, gm.run_filter(gm.EKF(), model, np.full(4, np.nan)))
    assert_allclose(line.get_ydata(), [1, 2, 3, np.nan, 4 - 2 * np.pi])


def test_nees_averages_the_runs_that_are_left_and_narrows_its_band(ax, rng):
    model, ys, inputs, (means, covariances, _) = linear_case()
    result = gm.run_filter(gm.EKF(), model, ys, inputs)
    states = means + rng.normal(size=(5, *means.shape))
    states[4] = np.nan
    values = np.array([list(map(squared_distances, x, means, covariances)) for x in states[:4]])
    assert_allclose(gm.plot.nees(ax, result, states[0]).get_ydata(), values[0])
    batch = jax.tree.map(lambda x: np.stack([x] * 5), result)
    assert_allclose(gm.plot.nees(ax, batch, states, confidence=0.9).get_ydata(), values.mean(0))
    band = np.unique(ax.collections[1].get_paths()[0].vertices[:, 1])
    assert_allclose(band, [5.226 / 4, 21.026 / 4], rtol=1e-4)  # chi-squared tables, 12 degrees


def test_mistakes_are_named(ax):
    wide, (model, ys, inputs, _) = gm.gaussian(np.zeros(3), np.eye(3)), linear_case()
    with pytest.raises(ValueError, match="`indices` must list 1 or 2 of the 3"):
        gm.plot.density(ax, wide)
    with pytest.raises(ValueError, match=r"`limits` must have shape \(2, 2\)"):
        gm.plot.density(ax, wide, [0, 1], limits=(0, 1))
    with pytest.raises(ValueError, match="stack of mixtures"):
        gm.plot.ellipses(ax, jax.tree.map(lambda x: x[None], wide), [0, 1])
    with pytest.raises(ValueError, match='save="moments"'):
        gm.plot.track(ax, gm.run_filter(gm.EKF(), model, ys, inputs, save="last"), [0])
