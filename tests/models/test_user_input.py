"""Data and densities as people type them: the right value, or a word that says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import assert_result, linear_case
from numpy.testing import assert_allclose, assert_array_equal

import gmjax as gm


def stay(x, u):
    return x


def push(x, u):
    return x + 1e-9 * u


def walk(mean=0.0, p=1.0, q=1.0, r=1.0, move=stay):
    return gm.StateSpaceModel(gm.gaussian(mean, p), gm.Additive(move, q), gm.Additive(stay, r))


def means(observations, inputs=None, model=None):
    return gm.run_filter(gm.EKF(), model or walk(), observations, inputs).means


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield


MASKED = np.ma.masked_equal([3.0, -999.0], -999.0)


@pytest.mark.parametrize(
    "ys",
    [
        MASKED,
        MASKED.astype(int),
        list(MASKED),
        list(MASKED[:, None]),
        [3, None],
        (3.0, pd.NA),
        [[3], None],
        pd.Series([3, None], dtype="Int64").to_numpy(object),
    ],
    ids=lambda ys: repr(ys)[:30],
)
def test_every_spelling_of_a_gap(ys):
    assert_allclose(means(ys), [[2], [2]])


@pytest.mark.study
@pytest.mark.parametrize(
    "ys",
    [
        [[1, 1], None, [pd.NA, 5]],
        [np.ones(2), np.nan, np.ma.masked_equal([0, 5], 0)],
        pd.DataFrame([[1, 1], [None, None], [None, 5]], dtype="Int64").to_numpy(),
    ],
    ids=["list", "arrays", "table"],
)
def test_gaps_in_rows_batch_and_online(ys):
    model, filter = walk(np.full(2, 4.0)), gm.EKF()
    expected = [[2, 2], [2, 2], [2, 2 + 8 / 11 * 3]]
    assert_allclose(means(ys, model=model), expected)
    state = filter.init(model)
    for y, mean in zip(ys, expected, strict=True):
        state = filter.update(model, filter.predict(model, state), y)[0]
        assert_allclose(state.density.mean(), mean)
    assert_array_equal(means([None, None], model=model), np.full((2, 2), 4))


@pytest.mark.parametrize("inputs", [MASKED, MASKED.astype(int), [3.0, pd.NA], [3, None]], ids=repr)
def test_a_missing_input_is_not_read_as_a_number(inputs):
    with pytest.raises(gm.FilterError, match="step 1: `dynamics`"):
        means([1.0, 1.0], inputs, walk(move=push))


def test_what_float32_cannot_hold_is_refused_or_named(single_precision):
    model, filter, gaps = walk(move=push), gm.EKF(), [np.nan] * 3
    nanoseconds = np.array([1, 3, 5]) * 10**9
    with pytest.raises(ValueError, match="`inputs` holds 3000000000.*int32.*jax_enable_x64"):
        means(gaps, nanoseconds, model)
    with pytest.raises(ValueError, match="`u` holds 3000000000.*jax_enable_x64"):
        filter.predict(model, filter.init(model), 3 * 10**9)
    with pytest.raises(ValueError, match="`observations` holds 1e.39.*jax_enable_x64"):
        means([1e39])
    with pytest.warns(gm.PrecisionWarning, match="`inputs`.*differences.*jax_enable_x64"):
        means(gaps, 1.7e9 + np.array([0.5, 1.5, 3]), model)
    with pytest.warns(gm.PrecisionWarning, match="`u`.*differences"):
        filter.predict(model, filter.init(model), 1.7e9 + 30.5)
    with pytest.warns(gm.PrecisionWarning, match="`noise` is so small"):
        gm.Additive(stay, 1e-50)
    assert_allclose(means(gaps, nanoseconds.astype(float), model), [[1], [4], [9]], rtol=1e-6)


def test_int64_is_supported_with_x64():
    assert_allclose(
        means([np.nan] * 3, np.array([1, 3, 5]) * 10**9, walk(move=push)), [[1], [4], [9]]
    )


@pytest.mark.study
def test_noise_that_float32_cannot_resolve_is_named(single_precision):
    model, ys = walk(48.1234567, 1e-8, 1e-12, 9e-10), np.full(50, 48.1234567)
    calls = [
        lambda: gm.run_filter(gm.UKF(), model, ys),
        lambda: gm.UKF().init(model),
        lambda: gm.simulate(model, 3, key=jax.random.key(0)),
        lambda: jax.jit(lambda m, y: gm.run_filter(gm.UKF(), m, y).means)(model, ys),
    ]
    for call in calls:
        with pytest.warns(gm.PrecisionWarning, match="`prior`|`observations`|`model`") as found:
            jax.block_until_ready(call())
        assert "jax_enable_x64" in str(found[0].message)
    vague = walk(0, 1e4, 1e-12, 9e-10)
    with pytest.warns(gm.PrecisionWarning, match="`y`.*`noise` of `observation`"):
        gm.UKF().update(vague, gm.UKF().init(vague), ys[0])
    with pytest.warns(gm.PrecisionWarning, match="The state of `model`"):
        means([np.nan] * 3, [1e16, 0.0, 0.0], walk(move=push))


def test_ordinary_float64_data_are_quiet(single_precision, rng):
    """Any warning is an error in this suite."""
    inputs = {
        "time": np.arange(2000) * 0.01 + 100,
        "step": np.diff(1.7e9 + 0.1 * np.arange(2001)),
        "gravity": np.full(2000, 3.986004418e14),
        "settling": 293.15 - np.exp(-np.arange(2000.0)),
        "count": np.arange(2000),
    }
    found = means(1000 + rng.normal(size=2000), inputs, walk(1000, 1e-12, 1e-4, 0.01))
    assert abs(found[-1, 0] - 1000) < 1


def test_a_tiny_alpha_in_float32():
    model, ys, inputs, (found, *rest) = linear_case(dtype=np.float32)
    shift = np.full(3, 100, np.float32)
    inputs["b"] += shift[None] - inputs["F"] @ shift
    moved = gm.gaussian(model.prior.means[0] + shift, model.prior.covariances[0])
    model = gm.StateSpaceModel(moved, model.dynamics, model.observation)
    result = gm.run_filter(gm.UKF(1e-3), model, ys + np.float32(inputs["H"] @ shift), inputs)
    assert_allclose(result.means - 100, found, atol=5e-3)
    assert_allclose(result.covariances, rest[0], atol=5e-3)


def test_a_tiny_alpha_keeps_the_curvature(dtype):
    """For x² the rule gives m² + p and 4 m² p + 2 p², which are exact."""
    model = gm.StateSpaceModel(
        gm.gaussian(dtype(3), dtype(0.5)), gm.Additive(lambda x, u: x**2, 0), gm.Additive(stay, 1)
    )
    result = gm.run_filter(gm.UKF(1e-3), model, np.full(1, np.nan, dtype))
    assert_allclose([result.means[0, 0], result.covariances[0, 0, 0]], [9.5, 18.5], rtol=1e-4)


@pytest.mark.study
def test_numbers_and_variances_as_covariances():
    assert_array_equal(gm.gaussian(0.0, 2.0).covariances, [[[2]]])
    assert_array_equal(gm.gaussian([0, 0], 2).covariances, [2 * np.eye(2)])
    assert_array_equal(gm.gaussian(1, [2, 3]).means, [[1, 1]])
    assert_array_equal(jax.jit(gm.gaussian)(jnp.zeros(2), jnp.ones(2)).covariances, [np.eye(2)])
    assert_array_equal(gm.GaussianMixture([1, 1], [0, 5], [2, 3]).covariances, [[[2]], [[3]]])
    rows = gm.GaussianMixture([1, 1, 1], np.zeros((3, 2)), [[1, 2]] * 3)
    assert_array_equal(rows.covariances[2], np.diag([1, 2]))
    assert_allclose(gm.transform(rows, lambda x: x, 3, 2.0).mixture.covariance(), np.diag([3, 4]))
    assert gm.blob_resample(rows, 4.0).mixture.covariances.shape[1:] == (2, 2)


@pytest.mark.study
@pytest.mark.parametrize("wrap", [lambda noise: noise, lambda noise: lambda u: noise])
def test_numbers_and_variances_as_noises(wrap):
    model, ys, inputs, _ = linear_case()

    def with_noises(q, r):
        forms = gm.Additive(model.dynamics.fn, q), gm.Additive(model.observation.fn, r)
        return gm.StateSpaceModel(model.prior, *forms)

    full = with_noises(np.diag([0.1, 0.2, 0.3]), 0.5 * np.eye(2))
    expected = gm.run_filter(gm.EKF(), full, ys, inputs)
    short = with_noises(wrap([0.1, 0.2, 0.3]), wrap(0.5))
    found = gm.run_filter(gm.EKF(), short, ys, inputs)
    assert_result(found, (expected.means, expected.covariances, expected.log_likelihoods))
    draws = (gm.simulate(m, 12, key=jax.random.key(0), inputs=inputs)[1] for m in (full, short))
    assert_allclose(*draws)
