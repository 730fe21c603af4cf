"""Many sensors and many states, against the Kalman filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_result, linear_case
from numpy.testing import assert_allclose

import gmjax as gm


def kalman(model, r, ys, inputs):
    arrays = model.prior.means[0], model.prior.covariances[0], model.dynamics.noise, r, ys
    return reference.kalman_filter(*(np.asarray(x, float) for x in arrays), inputs)


def with_noise(model, noise):
    return eqx.tree_at(lambda m: m.observation.noise, model, jnp.asarray(noise))


@pytest.mark.parametrize(("filter", "dtype"), [(gm.EKF(), np.float32), (gm.UKF(), np.float64)])
def test_many_independent_sensors_with_gaps(rng, filter, dtype):
    model, ys, inputs, _ = linear_case(dtype=dtype, m=40)
    variances = rng.uniform(0.2, 3, 40)
    for noise in (variances, np.diag(variances)):
        result = gm.run_filter(filter, with_noise(model, noise), ys, inputs)
        assert_result(result, kalman(model, np.diag(variances), ys, inputs), dtype)


def test_their_work_grows_linearly():
    def work(m):
        model, ys, inputs, _ = linear_case(m=m, steps=1, gaps=False)
        model = with_noise(model, np.ones(m))
        run = jax.jit(lambda ys, inputs: gm.run_filter(gm.EKF(), model, ys, inputs, throw=False))
        return run.lower(ys, inputs).compile().cost_analysis()["bytes accessed"]

    assert work(800) < 5 * work(200)


@pytest.mark.study
def test_a_traced_noise_is_supported_whether_diagonal_or_not_and_has_every_derivative():
    model, ys, inputs, expected = linear_case(m=24)
    run = jax.jit(lambda r: gm.run_filter(gm.EKF(), with_noise(model, r), ys, inputs))
    assert_result(run(model.observation.noise), expected)
    assert_result(run(np.eye(24)), kalman(model, np.eye(24), ys, inputs))
    move = np.ones((24, 24)) - np.eye(24)
    ahead, behind = (
        kalman(model, np.eye(24) + h * move, ys, inputs)[2].sum() for h in (1e-6, -1e-6)
    )
    slope = jax.grad(lambda r: run(r).log_likelihood)(np.eye(24))
    assert_allclose(np.sum(slope * move), (ahead - behind) / 2e-6, rtol=1e-5)


@pytest.mark.study
def test_a_traced_noise_is_smoothed_as_a_known_one():
    model, ys, inputs, _ = linear_case(m=24)

    def smooth(noise):
        return gm.run_smoother(gm.EKF(), with_noise(model, noise), ys, inputs).means

    traced = jax.jit(smooth)
    for noise in (np.asarray(model.observation.noise), np.diag(np.arange(1.0, 25))):
        assert_allclose(traced(noise), smooth(noise), atol=1e-10)


def test_a_large_prior_of_variances_is_a_mixture_like_any_other(tmp_path):
    variances = np.arange(1.0, 301)
    prior = gm.gaussian(np.zeros(300), variances)
    assert sum(x.size for x in jax.tree.leaves(prior)) == 601
    assert_allclose(prior.covariance(), np.diag(variances))
    assert_allclose(prior.marginal([4, 1]).covariances[0], np.diag([5, 2]))
    gm.save(tmp_path / "prior.npz", prior)
    assert_allclose(gm.load(tmp_path / "prior.npz").covariances[0], np.diag(variances))
    same = gm.Additive(lambda x, u: x, 1.0)
    result = gm.run_filter(
        gm.EKF(), gm.StateSpaceModel(prior, same, same), np.ones((1, 300)), save="variances"
    )
    assert_allclose(result.variances[0], (variances + 1) / (variances + 2))
