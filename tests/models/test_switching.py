"""Switching models, against the sum over all histories, filterpy and statsmodels."""

import functools
import itertools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_moments, dense_covariance
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import gmjax as gm

KEY = jax.random.key(0)
TRANSITION, INITIAL = np.array([[0.8, 0.2], [0.35, 0.65]]), np.array([0.3, 0.7])
study = functools.partial(pytest.param, marks=pytest.mark.study)


def affine(matrix, shift, x, u):
    return matrix @ x + shift


@functools.cache
def case(dtype=np.float64):
    """A model with its modes' matrices, and five observations with gaps."""
    rng = np.random.default_rng(3)
    modes = [
        (0.6 * rng.normal(size=(2, 2)), rng.normal(size=2), scale * dense_covariance(rng, 2))
        + (rng.normal(size=(2, 2)), 0.3 * rng.normal(size=2), dense_covariance(rng, 2))
        for scale in (0.2, 1)
    ]
    model = gm.SwitchingModel(
        gm.gaussian(np.array([0.5, -1], dtype), dense_covariance(rng, 2).astype(dtype)),
        [gm.Additive(Partial(affine, f, b), q) for f, b, q, *_ in modes],
        [gm.Additive(lambda x, u, h=h, c=c: h @ x + c, r) for *_, h, c, r in modes],
        TRANSITION,
        INITIAL,
    )
    ys = 1.5 * rng.normal(size=(5, 2))
    ys[1] = ys[3, 0] = np.nan
    return model, modes, ys.astype(dtype)


@functools.cache
def enumerated(steps):
    """The smoothed means, covariances and mode probabilities, and the evidence."""
    model, modes, ys = case()
    paths = np.array(list(itertools.product(range(2), repeat=steps)))
    switches = TRANSITION[paths[:, :-1], paths[:, 1:]].prod(1)
    probabilities = (INITIAL @ TRANSITION)[paths[:, 0]] * switches
    histories = [
        (np.log(p), [modes[i] for i in path], ys[:steps])
        for p, path in zip(probabilities, paths, strict=True)
    ]
    prior = np.asarray(model.prior.means[0]), np.asarray(model.prior.covariances[0])
    means, covariances, weights, evidence = reference.over_histories(*prior, histories)
    return means, covariances, np.einsum("h,hts->ts", weights, np.eye(2)[paths]), evidence


@pytest.mark.parametrize(
    ("filter", "dtype", "error"),
    [
        (gm.RecursiveAGSF(64), np.float64, 1e-7),
        study(gm.BootstrapFilter(50_000), np.float64, 0.05),
        study(gm.AGSF(32), np.float32, 1e-3),
    ],
    ids=["recursive", "particles", "AGSF"],
)
def test_against_all_histories(filter, dtype, error):
    model, _, ys = case(dtype)
    result = gm.run_smoother(filter, model, ys, key=KEY)
    assert result.means.dtype == result.mode_probabilities.dtype == dtype
    filtered = [np.array([enumerated(t + 1)[i][-1] for t in range(5)]) for i in range(3)]
    assert_moments(result.filtered, *filtered[:2], error)
    assert_allclose(result.filtered.mode_probabilities, filtered[2], atol=error / 2)
    means, covariances, probabilities, evidence = enumerated(5)
    assert_allclose(result.log_likelihood, evidence, atol=error)
    assert_allclose(result.mode_probabilities, probabilities, atol=0.02)
    assert_moments(result, means, covariances, 0.07)


@pytest.mark.study
def test_sampled_modes_against_all_histories():
    model, _, ys = case()
    paths, modes = gm.sample_paths(
        gm.RecursiveAGSF(64), model, ys, 20_000, key=KEY, return_modes=True
    )
    assert_allclose(modes.mean(0), enumerated(5)[2][:, 1], atol=0.015)
    assert_allclose(paths.mean(0), enumerated(5)[0], atol=0.03)


def test_the_imm_against_filterpy():
    from filterpy.kalman import IMMEstimator, KalmanFilter

    model, modes, _ = case()
    model = eqx.tree_at(
        lambda m: m.observation, model, gm.Additive(Partial(affine, modes[0][3], 0.0), modes[0][5])
    )
    ys, bank = np.random.default_rng(0).normal(size=(30, 2)), []
    for f, b, q, *_ in modes:
        bank.append(one := KalmanFilter(2, 2))
        one.x, one.P = np.array(model.prior.means[0]), np.array(model.prior.covariances[0])
        one.F, one.B, one.Q, one.H, one.R = f, b[:, None], q, modes[0][3], modes[0][5]
    peer, result = (
        IMMEstimator(bank, INITIAL.copy(), TRANSITION),
        gm.run_filter(gm.IMM(), model, ys),
    )
    for t, y in enumerate(ys):
        peer.predict(np.ones(1))
        peer.update(y)
        assert_allclose(result.means[t], peer.x, atol=1e-10)
        assert_allclose(result.covariances[t], peer.P, atol=1e-10)
        assert_allclose(result.mode_probabilities[t], peer.mu, atol=1e-10)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore")
def test_hamiltons_model_of_gnp():
    """The state is the last four deviations from the regime's mean, and the sensor is perfect."""
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

    values = np.r_[0.754673, 0.095915, -0.358811, 1.163516, np.exp(-0.262658) ** 2]
    values = np.r_[values, 0.013486, -0.057521, -0.246983, -0.212923]
    peer = MarkovAutoregression(rgnp, 2, order=4, switching_ar=False).smooth(values)
    transition = np.array([[values[0], 1 - values[0]], [values[1], 1 - values[1]]])
    # The likelihood is conditional on four quarters, which a very wide noise leaves unexplained.
    is_early, wide = np.arange(len(rgnp)) < 4, 1e10
    model = gm.SwitchingModel(
        gm.gaussian(np.zeros(4), 0.0),
        gm.Additive(
            lambda x, u: jnp.r_[values[5:] @ x, x[:3]],
            lambda early: jnp.where(early, wide, values[4]) * jnp.array([1.0, 0, 0, 0]),
        ),
        [gm.Additive(Partial(affine, np.eye(1, 4), mean), 0.0) for mean in values[2:4]],
        transition,
        np.array([values[1], 1 - values[0]]) / (values[1] + 1 - values[0]),
    )
    result = gm.run_smoother(gm.RecursiveAGSF(32), model, rgnp, is_early)
    assert_allclose(result.filtered.log_likelihoods[4:].sum(), -181.26339, atol=1e-4)
    assert_allclose(
        result.filtered.mode_probabilities[4:], peer.filtered_marginal_probabilities, atol=1e-5
    )
    assert_allclose(result.mode_probabilities[4:], peer.smoothed_marginal_probabilities, atol=1e-3)


def levels(transition, initial=None, dtype=np.float64):
    """Two levels, 0 and 1, in small noise. One of the forms is not additive."""
    return gm.SwitchingModel(
        gm.gaussian(np.zeros(1, dtype), 0.0),
        [
            gm.Additive(lambda x, u: 0 * x, 0.0),
            gm.NonAdditive(lambda x, v, u: 1 + 0 * v[:1], [1.0, 1]),
        ],
        gm.Additive(lambda x, u: x, 0.01),
        transition,
        initial,
    )


def test_a_mode_comes_back_from_a_probability_that_underflows():
    ys = np.r_[np.zeros(20), np.ones(22)].astype(np.float32)
    found = gm.run_filter(gm.IMM(), levels(np.eye(2), dtype=np.float32), ys).mode_probabilities[
        :, 1
    ]
    assert found[19] == 0 and found[-1] > 0.999
    never = gm.run_filter(gm.IMM(), levels(np.eye(2), [1.0, 0], np.float32), ys)
    assert not never.mode_probabilities[:, 1].any() and np.isfinite(never.log_likelihood)


@pytest.mark.study
def test_simulate_and_tune_agree_on_the_transition_matrix():
    states, ys, modes = gm.simulate(levels(TRANSITION), 2000, key=KEY, return_modes=True)
    assert_array_equal(states[:, 0], modes)
    counts = np.histogram2d(modes[:-1], modes[1:], 2)[0]
    seen = counts / counts.sum(1, keepdims=True)
    assert_allclose(seen, TRANSITION, atol=0.04)
    tuned = gm.tune(
        lambda m, _: -gm.run_filter(gm.IMM(), m, ys).log_likelihood,
        levels(np.full((2, 2), 0.5)),
        key=KEY,
        where=lambda m: m.transition,
        num_steps=80,
        progress=False,
    ).value.transition
    assert_allclose(tuned, seen, atol=0.01)
    assert_allclose(tuned.sum(1), 1)


def test_forecasts_follow_a_transition_that_reads_the_input():
    model = levels(lambda u: jnp.array([[1 - u, u], [0.5, 0.5]]), [1.0, 0])
    ahead = gm.forecast(gm.IMM(), model, gm.IMM().init(model), 2, [0.2, 0.1])
    assert_allclose(ahead.mode_probabilities[:, 1], [0.2, 0.18])
    assert_allclose(ahead.observation_covariances[0], 0.16 + 0.01)
    with pytest.raises(gm.FilterError, match="step 1.*`transition`"):
        gm.forecast(gm.IMM(), model, gm.IMM().init(model), 2, [0.2, 1.1])


def test_online_steps_carry_on_from_a_stored_state(tmp_path):
    model, _, ys = case()
    whole, filter = gm.run_filter(gm.IMM(), model, ys), gm.IMM()
    state = filter.init(model)
    for y in ys[:3]:
        state = filter.update(model, filter.predict(model, state), y)[0]
    gm.save(tmp_path / "state.npz", state)
    for path in (tmp_path / "state.npz", Path(__file__).parents[1] / "studies/format_2/modes.npz"):
        state = gm.load(path)
        for y in ys[3:]:
            state = filter.update(model, filter.predict(model, state), y)[0]
        assert_allclose(state.mode_probabilities, whole.mode_probabilities[-1])


@pytest.mark.study
def test_a_checkpointed_study_in_clutter(tmp_path):
    plain = case()[0]
    sensor = gm.Cluttered(plain.observation[0], 0.9, 0.05, max_detections=6)

    def run(probability, num_runs, **options):
        model = gm.SwitchingModel(
            plain.prior,
            plain.dynamics,
            sensor,
            lambda u: np.array([[probability, 1 - probability]] * 2),
        )
        return gm.monte_carlo(
            gm.IMM(), model, num_runs, 8, key=KEY, checkpoint=tmp_path, progress=False, **options
        )

    first = run(0.6, 2)
    assert_array_equal(run(0.6, 4).mse[:2], first.mse)
    assert first.num_failed == 0
    for probability, options in ((0.61, {}), (0.6, {"smooth": True})):
        with pytest.raises(gm.StorageError, match="different study"):
            run(probability, 4, **options)


def test_wrong_input_names_the_argument():
    model, _, ys = case()
    wide = gm.Additive(lambda x, u: x, np.eye(3))
    parts = {"prior": model.prior, "dynamics": model.dynamics, "observation": model.observation}
    for change, message in (
        ({"transition": [[0.8, 0.3], [0.5, 0.5]]}, "Row 0 of `transition` must sum to 1"),
        ({"transition": [[1.2, -0.2], [0.5, 0.5]]}, r"`transition`.*\[0, 1\]"),
        ({"transition": np.eye(3)}, "`dynamics` has 2.*`transition` has 3"),
        ({"initial": [0.5, 0.6]}, "`initial` must sum to 1"),
        ({"dynamics": [model.dynamics[0], wide]}, r"`dynamics\[1\]` has dimension 3"),
        (
            {"observation": [model.observation[0], wide]},
            "`observation` must agree in their dimension",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            gm.SwitchingModel(**{**parts, "transition": TRANSITION, **change})
    uneven = [gm.Additive(lambda x, u: x, 1.0), gm.Additive(lambda x, u: x[:1], 1.0)]
    with pytest.raises(ValueError, match="`dynamics` return unequal shapes"):
        gm.run_filter(
            gm.IMM(), gm.SwitchingModel(model.prior, uneven, model.observation, TRANSITION), ys
        )
    for filter in (gm.EKF(), gm.ProgressiveFilter(2), gm.EnKF(10), gm.BlobFilter(np.eye(2), 4)):
        with pytest.raises(TypeError, match="SwitchingModel. Use gm.IMM"):
            gm.run_filter(filter, model, ys, key=KEY)


def test_probabilities_that_rounding_made_negative_are_zero():
    form = gm.Additive(lambda x, u: x, 1.0)

    def probabilities(rest):
        row = [0.8, 0.2, rest]
        model = gm.SwitchingModel(gm.gaussian(0.0, 1.0), form, form, [row] * 3, row)
        return gm.run_filter(gm.IMM(), model, [0.5], throw=False).mode_probabilities[0]

    assert 1 - 0.8 - 0.2 < 0
    assert_allclose(
        [run(1 - 0.8 - 0.2) for run in (probabilities, jax.jit(probabilities))], [[0.8, 0.2, 0]] * 2
    )
    assert gm.GaussianMixture([0.8, 0.2, 1 - 0.8 - 0.2], [0.0, 1, 2], [1.0, 1, 1]).weights[2] == 0
    with pytest.raises(ValueError, match="`transition`"):
        probabilities(-1e-4)
