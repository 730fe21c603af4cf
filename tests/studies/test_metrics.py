import jax
import numpy as np
import pytest
from cases import linear_case
from numpy.testing import assert_allclose
from scipy import stats

import gmjax as gm


def test_errors_against_their_formulas(rng):
    model, ys, inputs, (means, covariances, _) = linear_case()
    result = gm.run_filter(gm.EKF(), model, ys, inputs, save="densities")
    states = means + rng.normal(size=means.shape)
    errors = states - means
    distances = [e @ np.linalg.solve(p, e) for e, p in zip(errors, covariances, strict=True)]
    scores = [
        stats.multivariate_normal(cov=p).logpdf(e) for e, p in zip(errors, covariances, strict=True)
    ]
    for estimates in (result, result.densities):
        assert_allclose(gm.mse(estimates, states), np.mean(np.sum(errors**2, 1)))
        assert_allclose(gm.nees(estimates, states, average=False), distances)
        assert_allclose(gm.lpe(estimates, states), -np.mean(scores))
    assert_allclose(gm.lpe(result.final_state.density, states[-1]), -scores[-1])


@pytest.mark.study
@pytest.mark.parametrize(
    ("filter", "rtol"), [(gm.EKF, 1e-8), (lambda: gm.BootstrapFilter(100_000), 0.1)]
)
def test_nis_with_gaps(filter, rtol):
    model, ys, inputs, (means, covariances, _) = linear_case()
    result = gm.run_filter(filter(), model, ys, inputs, jax.random.key(0), save="innovations")
    expected = np.zeros(len(ys))
    for t in np.flatnonzero(~np.isnan(ys).all(1)):
        seen, f = ~np.isnan(ys[t]), inputs["F"][t]
        h, r = inputs["H"][t][seen], np.asarray(model.observation.noise)[np.ix_(seen, seen)]
        spread = h @ (f @ covariances[t - 1] @ f.T + np.asarray(model.dynamics.noise)) @ h.T + r
        residual = ys[t][seen] - h @ (f @ means[t - 1] + inputs["b"][t])
        expected[t] = residual @ np.linalg.solve(spread, residual)
    assert_allclose(gm.nis(result, average=False), expected, rtol=rtol, atol=rtol)
    assert_allclose(gm.nis(result), expected[expected > 0].mean(), rtol=rtol)


def test_particles_are_scored_by_silvermans_kernel_estimate(rng):
    points, weights = rng.normal(size=(500, 2)) @ rng.normal(size=(2, 2)), rng.random(500)
    cloud, x = gm.DiracMixture(points, weights), np.array([0.2, -0.1])
    kernel = stats.gaussian_kde(points.T, "silverman", weights)
    assert_allclose(gm.ess(cloud), kernel.neff)
    assert_allclose(gm.lpe(cloud, x), -kernel.logpdf(x), atol=0.005)  # SciPy's C is unbiased


def test_angle_errors_wrap():
    density = gm.gaussian([3.1, 3.1], 0.01 * np.eye(2), angles=[0])
    assert_allclose(gm.mse(density, [-3.1, 3.0]), (2 * np.pi - 6.2) ** 2 + 0.01)


def test_a_metric_says_what_to_save():
    model, ys, inputs, (means, _, _) = linear_case()
    result = gm.run_filter(gm.EKF(), model, ys, inputs)
    with pytest.raises(ValueError, match='save="densities"'):
        gm.lpe(result, means)
    with pytest.raises(ValueError, match=r"`states` must have shape \(12, 3\)"):
        gm.mse(result, means[1:])
