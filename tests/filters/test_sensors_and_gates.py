"""Named sensors, validation gates and fixed-lag smoothing, on whole sequences."""

import jax
import jax.numpy as jnp
import manifold_models as mm
import numpy as np
import pytest
import sensor_models as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import gmjax as gm

KEY = jax.random.key(0)
study = pytest.mark.study
long = [study, pytest.mark.long]


def test_sensors_and_gates_against_a_kalman_filter_in_numpy(dtype):
    tolerance = 3e-4 if dtype == np.float32 else 1e-9
    for seed in range(5):
        ys, inputs = sm.data(seed)
        expected = sm.reference(ys, inputs)
        assert expected.rejected.sum() >= 3 and expected.reopened.any()
        cast = {name: y.astype(dtype) for name, y in ys.items()}
        result = gm.run_filter(gm.EKF(), sm.model(dtype), cast, inputs, save="innovations")
        assert result.means.dtype == result.log_likelihood.dtype == dtype
        for name in ("means", "covariances", "log_likelihoods"):
            assert_allclose(getattr(result, name), getattr(expected, name), tolerance, tolerance)
        assert list(result.rejected) == ["fix"]
        assert_array_equal(result.rejected["fix"], expected.rejected)
        assert_array_equal(result.reopened["fix"], expected.reopened)
        for name, values in gm.nis(result, average=False).items():
            assert_allclose(values, expected.nis[name], 3 * tolerance, tolerance)
    used = np.array(expected.nis["fix"])[~expected.rejected]
    assert_allclose(gm.nis(result)["fix"], used[used > 0].mean(), tolerance)


def test_a_run_resumes_within_a_run_of_rejections_and_goes_step_by_step(tmp_path):
    (ys, inputs), model, filter = sm.data(), sm.model(), gm.EKF()
    expected = sm.reference(ys, inputs)
    state = filter.init(model)
    for t in range(17):
        gm.save(tmp_path / "state", state)
        u = sm.row(inputs, t)
        state = filter.predict(model, gm.load(tmp_path / "state"), u)
        state, log_likelihood = filter.update(model, state, sm.row(ys, t), u)
        assert_allclose(log_likelihood, expected.log_likelihoods[t], atol=1e-9)
    for silence in (None, {"fix": None}):
        state, log_likelihood = filter.update(model, state, silence, u)
        assert log_likelihood == 0
    assert_allclose(state.density.mean(), expected.means[16], atol=1e-9)


@pytest.mark.parametrize("lag", [3, *(pytest.param(x, marks=study) for x in (0, 22, 50))])
def test_a_fixed_lag_against_smoothing_each_beginning(lag):
    ys, inputs = sm.data()
    expected = sm.reference(ys, inputs)
    result = gm.run_smoother(gm.EKF(), sm.model(), ys, inputs, lag=lag)
    for t in range(24):
        means, covariances = expected.smoothed(inputs, min(t + lag, 23))
        assert_allclose(result.means[t], means[t], atol=1e-9)
        assert_allclose(result.covariances[t], covariances[t], atol=1e-9)
    assert_array_equal(result.filtered.rejected["fix"], expected.rejected)


@study
def test_the_memory_of_a_fixed_lag_does_not_grow_with_the_run():
    model, _ = gm.problems.growth_model()

    def working_memory(steps, lag):
        def smooth(ys, us):
            filter = gm.BootstrapFilter(1000)
            return gm.run_smoother(filter, model, ys, us, KEY, throw=False, lag=lag).means

        compiled = jax.jit(smooth).lower(np.zeros(steps), np.zeros(steps)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    # A step's particles take 20,000 bytes, and its rows of results under 100.
    assert working_memory(1100, 5) - working_memory(100, 5) < 100 * 1000


EXACT = {"UKF": gm.UKF(), "iterated": gm.GSF(1, gm.Iterated()), "recursive": gm.RecursiveAGSF(4)}
RANDOM = {
    "AGSF": gm.AGSF(300, 2, 2, 0.8, 0.8, split=gm.RandomSplit(), reducer=gm.Resample()),
    "bootstrap": gm.BootstrapFilter(20_000),
    "auxiliary": gm.AuxiliaryFilter(20_000),
    "EnKF": gm.EnKF(3000),
    "progressive": gm.ProgressiveFilter(1),
}


@study
@pytest.mark.optimized
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=() if x in ("iterated", "auxiliary", "EnKF") else long)
        for x in EXACT | RANDOM
    ],
)
def test_other_filters_and_their_smoothers(name):
    ys, inputs = sm.data(has_outliers=False)
    ys = ys | {"fix": ys["fix"] + 30 * (np.arange(24) == 4)[:, None]}
    expected, lag = sm.reference(ys, inputs), None if name in ("iterated", "AGSF") else 2
    filter = (EXACT | RANDOM)[name]
    result = gm.run_smoother(filter, sm.model(), ys, inputs, KEY, lag=lag)
    assert_array_equal(result.filtered.rejected["fix"], expected.rejected)
    stds = np.sqrt(np.diagonal(expected.covariances, 0, 1, 2))
    smoothed = [expected.smoothed(inputs, min(t + (lag or 24), 23))[0][t] for t in range(24)]
    tolerance = 1e-6 if name in EXACT else 0.25
    assert_allclose((result.filtered.means - expected.means) / stds, 0, atol=tolerance)
    assert_allclose((result.means - np.array(smoothed)) / stds, 0, atol=tolerance)


def still(x, u):
    return x


def scalar_model(prior, sensor, process=0.0):
    return gm.StateSpaceModel(prior, gm.Additive(still, process), sensor)


def test_a_light_mode_keeps_its_gate_and_a_negligible_one_does_not():
    prior = gm.GaussianMixture([0.998, 0.002, 1e-9], [[0], [20], [40]], [1, 1, 1])
    model = scalar_model(prior, gm.Gated(gm.Additive(still, 0.25), 0.99))

    def run(y):
        return gm.run_filter(gm.GSF(3), model, y[None], throw=False)

    edge = norm.ppf(0.995) * 1.25**0.5
    ys = np.array([20.5, 10, 40, 0.999 * edge, 1.001 * edge, np.finfo(float).max, np.inf])
    result = jax.vmap(run)(ys)
    assert_array_equal(result.rejected[:6, 0], [False, True, True, False, True, True])
    assert_allclose(result.means[:3, 0, 0], [20.4, 0.04, 0.04], atol=1e-6)
    assert_allclose(result.log_likelihood[3], result.log_likelihood[4], atol=0.01)
    assert np.isfinite(result.log_likelihood[5])
    assert_array_equal(result.status.code, [0] * 6 + [gm.Fault.INFINITE_OBSERVATION])


@study
def test_a_filter_that_has_drifted_recovers_unless_its_gate_never_reopens():
    ys = np.r_[np.zeros(10), np.full(50, 5.0)]
    for max_rejections, end in ((3, 5), (None, 0)):
        sensor = gm.Gated(gm.Additive(still, 0.01), 0.999, max_rejections)
        result = gm.run_filter(gm.EKF(), scalar_model(gm.gaussian([0], 1), sensor, 1e-3), ys)
        assert_allclose(result.means[-1], end, atol=1e-3)
        assert result.rejected.sum() == (max_rejections or 50)


@study
@pytest.mark.optimized
@pytest.mark.parametrize("scale", [1e-3, pytest.param(1e3, marks=pytest.mark.long)])
def test_a_fit_ignores_outliers_and_cannot_gain_by_rejecting(scale, rng):
    ys = scale * (rng.normal(size=2000) + 50 * (rng.uniform(size=2000) < 0.05))

    def build(variance):
        sensor = gm.Gated(gm.Additive(still, variance), 0.999, None)
        return scalar_model(gm.gaussian([0], 0.0), {"y": sensor})

    def score(variance):
        return gm.run_filter(gm.EKF(), build(variance), {"y": ys}, save="last").log_likelihood

    factors = 10.0 ** np.arange(-12, 7)
    assert factors[np.argmax(jax.vmap(score)(factors * scale**2))] == 1
    for start in (1e-4, 1e2):
        fit = gm.fit_model(gm.EKF(), build, start * scale**2, {"y": ys}, constraints="positive")
        assert_allclose(fit.value / scale**2, 1, atol=0.1)


@study
def test_gradients_through_gates_and_a_lag_agree_with_finite_differences():
    ys, inputs = sm.data()

    def score(p):
        sensor = gm.Gated(gm.Additive(sm.fix, p[0] * sm.R["fix"]), sm.PROBABILITY)
        model = sm.model(fix=sensor, speed=gm.Additive(sm.speed, p[1] * sm.R["speed"]))
        result = gm.run_smoother(gm.EKF(), model, ys, inputs, lag=2, throw=False)
        return result.log_likelihood + jnp.sum(result.means**2)

    values = jax.jit(jax.vmap(score))(1 + 1e-6 * np.r_[np.eye(2), -np.eye(2)])
    assert_allclose(jax.jit(jax.grad(score))(np.ones(2)), (values[:2] - values[2:]) / 2e-6, 1e-5)


def test_simulated_sensors_have_independent_noises_and_a_forecast_has_each():
    inputs = {"push": np.zeros((4000, 3)), "offset": np.zeros(4000)}
    states, ys = gm.simulate(sm.model(), 4000, key=KEY, inputs=inputs)
    errors = np.hstack([ys[name] - states @ sm.H[name].T for name in ("fix", "speed")])
    assert_allclose(np.cov(errors.T), jax.scipy.linalg.block_diag(*sm.R.values()), atol=0.006)
    first = sm.row(inputs, slice(1))
    ahead = gm.forecast(gm.EKF(), sm.model(), gm.EKF().init(sm.model()), 1, first)
    for name, h in sm.H.items():
        covariance = h @ (sm.F @ sm.PRIOR @ sm.F.T + sm.Q) @ h.T + sm.R[name]
        assert_allclose(ahead.observation_means[name][0], h @ sm.F @ sm.START)
        assert_allclose(ahead.observation_covariances[name][0], covariance)


@study
def test_a_study_is_consistent_and_resumes(tmp_path):
    options = {"key": KEY, "inputs": sm.data()[1], "checkpoint": tmp_path, "progress": False}
    for num_runs in (100, 200):
        result = gm.monte_carlo(
            gm.EKF(), sm.model(is_gated=False), num_runs, 24, batch_size=100, **options
        )
    assert_allclose(np.mean(result.nees), 3, atol=0.15)
    with pytest.raises(gm.StorageError, match="different study"):
        gm.monte_carlo(gm.EKF(), sm.model(), 200, 24, **options)


@study
def test_modes_with_sensors_of_their_own_equal_one_joint_sensor():
    (ys, inputs), base = sm.data(), sm.model(is_gated=False)

    def both(x, u):
        return jnp.concatenate([sm.fix(x, u), sm.speed(x, u)])

    def switching(sensors):
        return gm.SwitchingModel(base.prior, base.dynamics, sensors, [[0.9, 0.1], [0.4, 0.6]])

    def noisier(factor):
        fix = gm.Gated(gm.Additive(sm.fix, factor * sm.R["fix"]), 0.999)
        return base.observation | {"fix": fix}

    factors = 1, 300
    noises = [jax.scipy.linalg.block_diag(x * sm.R["fix"], sm.R["speed"]) for x in factors]
    joint = switching([gm.Additive(both, noise) for noise in noises])
    named = switching(list(map(noisier, factors)))
    expected = gm.run_filter(gm.IMM(), joint, np.hstack([ys["fix"], ys["speed"]]), inputs)
    found = gm.run_filter(gm.IMM(), named, ys, inputs)
    assert not found.rejected["fix"].any() and found.mode_probabilities[4, 1] > 0.99
    for name in ("means", "mode_probabilities", "log_likelihoods"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)
    _, drawn = gm.simulate(named, 24, key=KEY, inputs=inputs)
    assert jax.tree.map(np.shape, drawn) == jax.tree.map(np.shape, ys)


@study
def test_a_likelihood_and_a_sensor_in_clutter_beside_each_other():
    ys, inputs = sm.data(has_outliers=False)

    def log_prob(y, x, u):
        return jax.scipy.stats.norm.logpdf(y, sm.speed(x, u), sm.R["speed"][0] ** 0.5).sum()

    scans = gm.Cluttered(gm.Additive(sm.fix, sm.R["fix"]), 1.0, 0.0)
    model = sm.model(fix=scans, speed=gm.Likelihood(log_prob))
    whole = np.where(np.isnan(ys["fix"]).any(1, keepdims=True), np.nan, ys["fix"])
    expected = sm.reference(ys | {"fix": whole}, inputs, is_gated=False)
    data = ys | {"fix": whole[:, None]}
    result = gm.run_filter(gm.BootstrapFilter(20_000), model, data, inputs, KEY, save="innovations")
    stds = np.sqrt(np.diagonal(expected.covariances, 0, 1, 2))
    assert_allclose((result.means - expected.means) / stds, 0, atol=0.25)
    assert result.innovations is None


@study
@pytest.mark.parametrize("filter", [gm.EKF(), pytest.param(gm.AGSF(2), marks=pytest.mark.long)])
def test_no_scan_is_not_an_empty_one(filter):
    model = scalar_model(gm.gaussian([0], 1), {"radar": gm.Cluttered(PLAIN, 0.8, 0.1)}, 1.0)
    result = gm.run_filter(filter, model, {"radar": [None, [], None]})
    assert_allclose(result.log_likelihoods, [0, np.log(0.2), 0])
    assert_allclose(result.variances[:, 0], [2, 3, 4])


@study
def test_a_fit_keeps_the_scans_of_sequences_that_differ_in_length():
    def build(probability):
        sensors = {"radar": gm.Cluttered(PLAIN, probability, 0.1)}
        return scalar_model(gm.gaussian([0], 1), sensors, 0.1)

    sequences = [{"radar": [[[0.2]], [], None, [[0.5]]]}, {"radar": [[[0.1], [4], [-5]], []]}]
    fit = gm.fit_model(gm.EKF(), build, 0.5, sequences, constraints="share")
    apart = [gm.run_filter(gm.EKF(), fit.model, ys).log_likelihood for ys in sequences]
    assert_allclose(fit.log_likelihood, sum(apart))


def read_attitude(x, u):
    return x["R"]


@study
def test_a_gate_on_a_rotation():
    (states, ys, inputs), base = mm.attitude_data(), mm.attitude_model()
    offsets = np.where(np.arange(12)[:, None] == 6, [0, 3, 0], 0.03 * inputs["direction"])
    readings = {"compass": states["R"].plus(offsets), "sun": ys}
    sensors = {
        "compass": gm.Gated(gm.Additive(read_attitude, 0.01), 0.999),
        "sun": base.observation,
    }
    model = gm.StateSpaceModel(base.prior, base.dynamics, sensors)
    result = gm.run_filter(gm.EKF(), model, readings, inputs, save="innovations")
    assert_array_equal(np.flatnonzero(result.rejected["compass"]), [6])
    assert_allclose(np.linalg.norm(result.innovations["compass"][6]), 3, atol=0.15)
    with pytest.raises(TypeError, match="'compass'.*not be one array"):
        gm.run_filter(gm.EKF(), model, {"compass": readings["compass"].quaternion}, inputs)


def run_on(model=None, filter=None, **changed):
    ys, inputs = sm.data()
    gm.run_filter(filter or gm.EKF(), model or sm.model(), ys | changed, inputs)


def modes(*sensors):
    return gm.SwitchingModel(sm.model().prior, sm.model().dynamics, sensors, np.eye(2))


PLAIN = gm.Additive(still, 1.0)
COUNTS = gm.Likelihood(lambda y, x, u: -x[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run_on(gps=np.zeros(24)), r"sensor 'gps', but the model has \['fix', 'speed'\]"),
        (lambda: run_on(speed=np.zeros(5)), "one row for each step.*'speed': 5"),
        (lambda: run_on(fix=np.zeros((24, 3))), r"sensor 'fix'.*shape \(2,\).*3 entries"),
        (lambda: run_on(speed=np.full(24, np.inf)), "sensor 'speed'.*infinite"),
        (lambda: run_on(fix=None, speed=None), "at least one sensor"),
        (lambda: run_on(sm.model(speed=COUNTS)), "sensor 'speed'.*does not support a Likelihood"),
        (lambda: gm.run_filter(gm.EKF(), sm.model(), np.zeros((3, 3))), "must be a dict"),
        (lambda: sm.model(speed=still), r"`observation\['speed'\]` must be"),
        (lambda: scalar_model(sm.model().prior, {1: PLAIN}), "strings as their names"),
        (lambda: gm.Gated(COUNTS, 0.9), "gm.Additive or gm.NonAdditive"),
        (lambda: gm.Gated(PLAIN, 1), "strictly between 0 and 1"),
        (lambda: gm.Gated(PLAIN, 0.9, 0), "`max_rejections`"),
        (lambda: modes({"a": PLAIN}, {"b": PLAIN}), "names of sensors"),
        (lambda: modes(PLAIN, gm.Gated(PLAIN, 0.9)), "settings of Gated"),
        (lambda: gm.run_smoother(gm.EKF(), sm.model(), *sm.data(), lag=-1), "`lag`"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
