"""One contract for every filter. Cases have the same shapes, so that they share compilations."""

import functools
import math

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from situations import FILTER_CASES, as_parameters, exact_answer, situation

import gmjax as gm

KEY = jax.random.key(0)
# A filter's tests share its compilations, so they are all quick or all studies.
STUDIES = "published", "auxiliary", "progressive", "moment", "EnKF", "EnGMF", "iterated", "blob"


@pytest.fixture(params=as_parameters(FILTER_CASES, STUDIES), scope="module")
def filter_case(request):
    return FILTER_CASES[request.param]


def run(filter_case, case, key=KEY, **options):
    filter = filter_case.build(case)
    return gm.run_filter(filter, case.model, case.observations, case.inputs, key, **options)


def assert_sound(result):
    """Everything is finite, and every covariance symmetric and positive semi-definite."""
    assert all(np.isfinite(x).all() for x in (result.means, result.log_likelihoods))
    covariances = np.asarray(result.covariances, float)
    scales = np.sqrt(np.diagonal(covariances, 0, 1, 2)) + 1e-30
    correlations = covariances / scales[:, None] / scales[:, :, None]
    assert_allclose(correlations, correlations.mT, atol=1e-6)
    assert np.linalg.eigvalsh(correlations).min() > -1e-5


def assert_near(result, answer, error, floor=0.0):
    """Compare in the answer's own standard deviations, or in `floor` where they are smaller."""
    assert_sound(result)
    means, covariances, scores = answer
    error += 1e-3 if result.means.dtype == np.float32 else 1e-7
    scales = np.sqrt(np.maximum(np.diagonal(covariances, 0, 1, 2), floor**2))
    assert_allclose((result.means - means) / scales, 0, atol=error)
    gaps = (result.covariances - covariances) / scales[:, None] / scales[:, :, None]
    assert_allclose(gaps, 0, atol=error)
    assert_allclose(result.log_likelihoods, scores, atol=1.5 * error)


@pytest.mark.parametrize(
    "options",
    [{}, {"q": 0}, {"p": 0}, {"p": 0, "q": 0}, {"units": (1e3, 1e-3)}],
    ids=["plain", "no process noise", "known start", "nothing unknown", "units differ by 1e6"],
)
def test_it_follows_the_kalman_filter(filter_case, dtype, options):
    case = situation(filter_case.dimension, dtype, **options)
    result = run(filter_case, case)
    assert result.means.dtype == result.covariances.dtype == result.log_likelihood.dtype == dtype
    assert_near(result, exact_answer(case), filter_case.error, 0.01 * (options.get("p") == 0))


def test_metre_sized_noise_at_the_earths_radius(filter_case):
    case = situation(filter_case.dimension, np.float64, origin=6.4e6)
    assert_near(run(filter_case, case), exact_answer(case), filter_case.error)


def test_a_perfect_sensor_is_supported_or_refused(filter_case, dtype):
    case = situation(filter_case.dimension, dtype, r=0)
    case.observations[:, filter_case.dimension :] = np.nan
    if filter_case.is_sampled:
        with pytest.raises(gm.FilterError, match="step 0.*needs some noise"):
            run(filter_case, case)
    else:
        assert_near(run(filter_case, case), exact_answer(case), filter_case.error, floor=0.01)


@pytest.mark.filterwarnings("ignore:The particles collapsed")
def test_a_vague_prior_meets_a_sharp_sensor(filter_case, dtype):
    case = situation(filter_case.dimension, dtype, p=1e10, r=1e-6)
    result = run(filter_case, case)
    assert_sound(result)
    if filter_case.can_jump:
        # The means of a split prior lie 1e5 apart, which float32 holds to ten posterior widths.
        is_split = filter_case.error > 0 and not filter_case.is_sampled
        skipped = int(is_split and dtype == np.float32)
        later = jax.tree.map(lambda x: x[skipped:] if np.ndim(x) else x, result)
        assert_near(later, [x[skipped:] for x in exact_answer(case)], filter_case.error)


@pytest.mark.parametrize("gaps", [0, -1, slice(None), (slice(None), 1)], ids=str)
def test_gaps(filter_case, dtype, gaps):
    case = situation(filter_case.dimension, dtype)
    case.observations[gaps] = case.inputs["H"][gaps] = np.nan
    result = run(filter_case, case)
    assert_near(result, exact_answer(case), filter_case.error)
    assert not result.log_likelihoods[np.isnan(case.observations).all(1)].any()


@pytest.mark.filterwarnings("ignore:The particles collapsed", "ignore:The update .* unresolved")
def test_an_outlier_of_1000_deviations_is_survived_and_forgotten(filter_case, dtype):
    case = situation(filter_case.dimension, dtype)
    case.observations[1, 0] += 1000 * math.sqrt(0.8 + 1)
    result, (means, _, scores) = run(filter_case, case), exact_answer(case)
    assert_sound(result)
    # Forty plain steps later, it is as accurate as if nothing had happened.
    plain, later = situation(filter_case.dimension, dtype), result
    for _ in range(4):
        later = run(filter_case, plain, state=later.final_state)
    rows = [(case.observations, case.inputs), *[(plain.observations, plain.inputs)] * 4]
    ys, inputs = jax.tree.map(lambda *x: np.concatenate(x), *rows)
    answer = exact_answer(case._replace(observations=ys, inputs=inputs))
    assert_near(later, [x[-10:] for x in answer], filter_case.error or 1e-5)
    if filter_case.is_gaussian:
        # So far out, a mixture has the tails of its own components.
        slack = 1e-3 if filter_case.error == 0 else 0.25
        assert_allclose(result.log_likelihoods[1], scores[1], rtol=slack)
        assert np.linalg.norm(result.means[1] - means[1]) < slack * np.linalg.norm(means[1])
        return
    # Samples have no tails: they go to their cloud's edge, where the noise must explain the rest.
    h, y = case.inputs["H"][1], case.observations[1].copy()
    case.observations[1] = np.nan
    predicted, spread = (x[1] for x in exact_answer(case)[:2])
    assert h[0] @ (result.means[1] - predicted) > 1.5 * np.sqrt(h[0] @ spread @ h[0])
    at_the_edge = -y @ np.linalg.solve(case.model.observation.noise, y) / 2
    assert at_the_edge < result.log_likelihoods[1] < scores[1]


def test_zero_steps_then_one_at_a_time_then_online_equal_the_whole_run(filter_case):
    case = situation(filter_case.dimension, np.float64)
    case.observations[3] = case.observations[5, 0] = np.nan
    whole, filter, model = run(filter_case, case), filter_case.build(case), case.model

    def part(rows, state):
        data = jax.tree.map(lambda x: x[rows], (case.observations, case.inputs))
        return gm.run_filter(filter, model, *data, KEY, state)

    nothing = part(slice(0), filter.init(model, key=KEY))
    assert nothing.means.shape == (0, filter_case.dimension) and nothing.log_likelihood == 0
    state = nothing.final_state
    for t in range(4):
        one = part(slice(t, t + 1), state)
        assert_allclose(one.covariances[0], whole.covariances[t], atol=1e-7)
        state = one.final_state
    for t in range(4, len(case.observations)):
        u = {name: x[t] for name, x in case.inputs.items()}
        state = filter.predict(model, state, u, key=KEY)
        state, score = filter.update(model, state, case.observations[t].tolist(), u, key=KEY)
        assert_allclose(score, whole.log_likelihoods[t], atol=1e-7)
    assert_allclose(state.density.mean(), whole.means[-1], atol=1e-7)


def test_any_spelling_of_the_data_gives_one_result_and_compiles_nothing(filter_case, compilations):
    case = situation(filter_case.dimension, np.float64)
    whole = np.round(case.observations).astype(int)
    case = case._replace(observations=whole.astype(float))
    expected, old_key = run(filter_case, case).means, jax.random.PRNGKey(0)
    assert_array_equal(run(filter_case, case, old_key).means, expected)
    other = situation(filter_case.dimension, np.float64, p=3, r=0.5, seed=1)
    compilations.clear()
    assert not np.allclose(run(filter_case, other, jax.random.key(1)).means, expected)
    assert not compilations
    inputs = {"F": case.inputs["F"].tolist(), "origin": pd.DataFrame(case.inputs["origin"])}
    case = case._replace(inputs=case.inputs | inputs)
    for ys in (whole, whole.tolist(), pd.DataFrame(whole), pd.DataFrame(whole, dtype="Int64")):
        assert_array_equal(run(filter_case, case._replace(observations=ys)).means, expected)


def test_pandas_own_missing_values_are_gaps(filter_case):
    case = situation(filter_case.dimension, np.float64)
    case.observations[2, 1] = np.nan
    table = pd.DataFrame(case.observations).convert_dtypes()
    assert table.iloc[2, 1] is pd.NA
    found = run(filter_case, case._replace(observations=table))
    assert_array_equal(found.means, run(filter_case, case).means)


def test_what_passes_the_limit_is_refused_before_anything_compiles(filter_case, compilations):
    case = situation(filter_case.dimension, np.float64)
    filter = filter_case.build(case)
    compilations.clear()
    message = r"at least \S+ GB, but the limit is `max_bytes`, 1e-08 GB.*larger `max_bytes`"
    with pytest.raises(ValueError, match=message):
        gm.run_filter(filter, case.model, case.observations, case.inputs, KEY, max_bytes=10)
    assert not compilations
    with pytest.raises(ValueError, match=message):
        filter.init(case.model, key=KEY, max_bytes=10)
    with pytest.raises(ValueError, match=message):
        gm.monte_carlo(filter, case.model, 2, 10, key=KEY, inputs=case.inputs, max_bytes=10)


@functools.cache
def long_run(d):
    """100,000 steps, and the Kalman filter's answer in float64."""
    case, rows = situation(d, np.float32, 100_000), []
    model = case.model
    given = (
        model.prior.means[0],
        model.prior.covariances[0],
        model.dynamics.noise,
        model.observation.noise,
    )
    mean, p, q, r = (np.asarray(x, float) for x in given)
    for y, f, h in zip(case.observations, case.inputs["F"], case.inputs["H"], strict=True):
        mean, p = f @ mean, f @ p @ f.T + q
        miss, inverse = y - h @ mean, np.linalg.inv(h @ p @ h.T + r)
        gain = p @ h.T @ inverse
        mean, p = mean + gain @ miss, p - gain @ h @ p
        rows.append(
            (mean, p, math.log(np.linalg.det(inverse / math.tau)) / 2 - miss @ inverse @ miss / 2)
        )
    return case, tuple(map(np.array, zip(*rows, strict=True)))


@pytest.mark.optimized
@pytest.mark.study
def test_a_long_run_in_float32_stays_definite_and_does_not_drift(filter_case, request):
    case, (means, covariances, scores) = long_run(filter_case.dimension)
    steps = 100_000 if request.config.getoption("--long") else filter_case.long_steps
    ys, inputs = jax.tree.map(lambda x: x[:steps], (case.observations, case.inputs))
    result = run(filter_case, case._replace(observations=ys, inputs=inputs))
    assert (
        np.linalg.eigvalsh(result.covariances).min() > 0.01 * np.linalg.eigvalsh(covariances).min()
    )
    assert_allclose(result.log_likelihood, math.fsum(result.log_likelihoods.tolist()), rtol=2e-7)
    last = slice(steps // 2, steps)
    assert abs(np.mean(result.log_likelihoods[last] - scores[last])) < 1e-6 + filter_case.error / 50
    gaps = (result.means[last] - means[last]) / np.sqrt(np.diagonal(covariances[last], 0, 1, 2))
    assert np.sqrt(np.mean(gaps**2)) < 1e-5 + filter_case.error / 2
