"""The driver and the online interface."""

import chex
import jax
import numpy as np
import pytest
from cases import curved_case, linear_case, published
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)


@pytest.fixture(
    params=[lambda: gm.AGSF(3), lambda: published(3), lambda: gm.AuxiliaryFilter(9)],
    ids=["default", "published", "auxiliary"],
)
def filter(request):
    return request.param()


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The particles collapsed")
def test_online_steps_equal_the_batch_run(filter):
    model, ys, inputs = curved_case()
    ys[2] = ys[4, 0] = np.nan
    batch = gm.run_filter(filter, model, ys, inputs, KEY)
    state = filter.init(model, key=KEY)
    for t, (y, u) in enumerate(zip(ys, inputs, strict=True)):
        state = filter.predict(model, state, u, key=KEY)
        state, score = filter.update(model, state, y, u, key=KEY)
        assert_allclose(score, batch.log_likelihoods[t], atol=1e-9)
        assert_allclose(state.density.mean(), batch.means[t], atol=1e-9)
        assert_allclose(state.density.covariance(), batch.covariances[t], atol=1e-9)
    assert state.step == len(ys)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The particles collapsed")
def test_a_resumed_run_equals_the_whole_run(filter):
    model, ys, inputs = curved_case()
    whole = gm.run_filter(filter, model, ys, inputs, KEY)
    state, total = filter.init(model, key=KEY), 0
    for part in (slice(0, 4), slice(4, 8)):
        result = gm.run_filter(filter, model, ys[part], inputs[part], KEY, state=state)
        assert_allclose(result.means, whole.means[part], atol=1e-9)
        state, total = result.final_state, total + result.log_likelihood
    assert_allclose(total, whole.log_likelihood)


@pytest.mark.study
def test_predicting_again_without_an_update_keeps_the_size(filter):
    model, _, inputs = curved_case()
    once = filter.predict(model, filter.init(model, key=KEY), inputs[0], key=KEY)
    twice = filter.predict(model, once, inputs[1], key=KEY)
    assert once.density.weights.shape == twice.density.weights.shape == (9,)


def test_the_key_matters_to_a_random_filter():
    model, ys, inputs = curved_case()
    means = [
        gm.run_filter(published(3), model, ys, inputs, jax.random.key(k)).means for k in (0, 0, 1)
    ]
    assert np.array_equal(means[0], means[1]) and not np.allclose(means[0], means[2])


def test_save_modes():
    model, ys, inputs, (means, covariances, scores) = linear_case()
    assert gm.run_filter(gm.EKF(), model, ys, inputs).densities is None
    full = gm.run_filter(gm.EKF(), model, ys, inputs, save="densities")
    assert_allclose(full.densities.covariance(), covariances, atol=1e-9)
    last = gm.run_filter(gm.EKF(), model, ys, inputs, save="last")
    assert all(len(ys) not in leaf.shape for leaf in jax.tree.leaves(last))
    assert_allclose(last.log_likelihood, scores.sum())
    assert_allclose(last.final_state.density.mean(), means[-1])
    assert last.status.ok and last.status.message == "Success."


def drift(x, u):
    return x + u


def level(x, u):
    return x[0]


def walk(dtype=float):
    prior = gm.gaussian(np.zeros(1, dtype), np.ones((1, 1), dtype))
    return gm.StateSpaceModel(prior, gm.Additive(drift, 1), gm.Additive(level, 2))


def test_lists_integers_and_scalar_observations():
    ys, inputs = [1, 3, 2], [0.0, 1.0, -1.0]
    from_lists = gm.run_filter(gm.EKF(), walk(), ys, inputs)
    from_arrays = gm.run_filter(gm.EKF(), walk(), np.array(ys, float)[:, None], np.array(inputs))
    chex.assert_trees_all_equal(from_lists, from_arrays)
    assert_allclose(from_lists.means[:, 0], [0.5, 2.25, 1.625])


def test_no_steps():
    result = gm.run_filter(gm.EKF(), walk(), np.zeros(0), np.zeros(0))
    assert result.means.shape == (0, 1) and result.log_likelihood == 0


def test_a_long_float32_sum_does_not_drift(rng):
    ys = rng.normal(size=200_000).astype(np.float32)
    result = gm.run_filter(gm.EKF(), walk(np.float32), ys, np.zeros_like(ys))
    assert result.log_likelihood.dtype == np.float32
    assert_allclose(result.log_likelihood, np.sum(result.log_likelihoods, dtype=float), rtol=2e-7)


def test_float64_arrays_with_x64_off_give_float32_and_no_warning():
    with jax.enable_x64(False):
        result = gm.run_filter(gm.EKF(), walk(), np.ones(3), np.ones(3))
    assert result.means.dtype == np.float32
