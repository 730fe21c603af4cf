"""A target in clutter, against a plain NumPy PDA and the sum over all associations."""

import functools
import itertools

import jax
import numpy as np
import pytest
import reference
from cases import linear_case, linear_steps
from numpy.testing import assert_allclose, assert_array_equal

import gmjax as gm

KEY, DETECTION = jax.random.key(0), 0.8
study = functools.partial(pytest.param, marks=pytest.mark.study)


def density(y, u=None):
    return 0.05 + 0.02 * y[0] ** 2


def case(dtype=np.float64):
    """Four scans, with 3, 0, 1 and 2 detections."""
    plain, _, inputs, _ = linear_case(dtype=dtype, d=2, steps=4, gaps=False)
    scans = 1.5 * np.random.default_rng(2).normal(size=(4, 3, 2))
    scans[1] = scans[2, [0, 2]] = scans[3, 0] = np.nan
    sensor = gm.Cluttered(plain.observation, DETECTION, density)
    model = gm.StateSpaceModel(plain.prior, plain.dynamics, sensor)
    prior = np.asarray(plain.prior.means[0], float), np.asarray(plain.prior.covariances[0], float)
    return model, scans.astype(dtype), inputs, prior, linear_steps(plain, inputs)


def options(scan):
    """Each association's log odds and observation."""
    seen = [(np.log(DETECTION / density(y)), y) for y in scan if not np.isnan(y[0])]
    return [*seen, (np.log(1 - DETECTION), np.full(2, np.nan))]


def test_one_component_is_probabilistic_data_association(dtype):
    model, scans, inputs, (mean, p), steps = case(dtype)
    result, error = (
        gm.run_filter(gm.EKF(), model, scans, inputs),
        1e-9 if dtype == np.float64 else 1e-4,
    )
    for t, (f, b, q, h, _, r) in enumerate(steps):
        mean, p = f @ mean + b, f @ p @ f.T + q
        odds, ys = zip(*options(scans[t]), strict=True)
        found = [reference.correct(mean, p, y, h @ mean, h @ p @ h.T + r, p @ h.T) for y in ys]
        means, covariances, scores = map(np.array, zip(*found, strict=True))
        mean, p = reference.mixture_moments(np.exp(scores + odds), means, covariances)
        assert_allclose(result.means[t], mean, atol=error)
        assert_allclose(result.covariances[t], p, atol=error)
        assert_allclose(result.log_likelihoods[t], np.logaddexp.reduce(scores + odds), atol=error)


@pytest.mark.parametrize(
    ("filter", "error"),
    [
        (gm.RecursiveAGSF(32), 1e-8),
        study(gm.AuxiliaryFilter(50_000), 0.05),
        study(gm.ProgressiveFilter(4), 0.15),
    ],
    ids=["recursive", "particles", "progressive"],
)
def test_against_all_associations_in_any_order(filter, error):
    model, scans, inputs, prior, steps = case()
    histories = [
        (sum(odds for odds, _ in path), steps, [y for _, y in path])
        for path in itertools.product(*map(options, scans))
    ]
    means, covariances, _, evidence = reference.over_histories(*prior, histories)
    result = gm.run_filter(filter, model, scans, inputs, KEY)
    assert_allclose(result.means[-1], means[-1], atol=error)
    assert_allclose(result.covariances[-1], covariances[-1], atol=error)
    assert_allclose(result.log_likelihood, evidence, atol=error)
    assert_array_equal(
        gm.run_filter(filter, model, scans[:, [2, 0, 1]], inputs, KEY).means, result.means
    )


def circle(detection, clutter, **options):
    sensor = gm.Cluttered(gm.Additive(lambda x, u: x, 0.01, [0]), detection, clutter, **options)
    return gm.StateSpaceModel(gm.gaussian(3.1, 0.04), gm.Additive(lambda x, u: x, 0.0, [0]), sensor)


def test_online_scans_angles_certain_detections_and_empty_scans():
    model, filter = circle(1.0, 0.0), gm.EKF()
    state = filter.update(model, filter.init(model), [[np.nan], [-3.1]])[0]
    assert_allclose(reference.wrap(state.density.mean() - 3.1), 0.8 * (2 * np.pi - 6.2))
    for empty in (None, [], np.zeros((0, 1))):
        after, score = filter.update(circle(0.75, 1.0), state, empty)
        assert_allclose([score, after.density.mean()[0]], [np.log(0.25), state.density.mean()[0]])
    assert filter.update(model, state, None)[1] == 0


@pytest.mark.study
def test_a_new_clutter_density_compiles_nothing(compilations):
    """The density sets the default `max_detections`, which is static."""
    plain, scans, inputs, _ = linear_case(d=2, steps=4, gaps=False)
    filter, u = gm.EKF(), jax.tree.map(lambda x: x[0], inputs)
    lengths, log_likelihoods = set(), set()
    for clutter in (0.02, 0.2):
        sensor = gm.Cluttered(plain.observation, DETECTION, clutter, region=[(-9, 9)] * 2)
        model = gm.StateSpaceModel(plain.prior, plain.dynamics, sensor)
        compilations.clear()
        state = filter.predict(model, filter.init(model), u)
        state, log_likelihood = filter.update(model, state, scans, u)
        gm.forecast(filter, model, state, 4, inputs)
        lengths.add(sensor.max_detections)
        log_likelihoods.add(float(log_likelihood))
    assert len(lengths) == len(log_likelihoods) == 2
    assert not compilations


@pytest.mark.study
def test_splitting_goes_where_the_detections_point():
    x, ys = np.linspace(-6, 6, 100_001), np.array([0.4, 3.0])
    mass = (
        0.1 + 0.9 / 0.2 * np.exp(-((ys[:, None] - x**3) ** 2) / 0.04).sum(0) / (0.04 * np.pi) ** 0.5
    )
    mass *= np.exp(-(x**2) / 2) / (2 * np.pi) ** 0.5 * (x[1] - x[0])
    sensor = gm.Cluttered(gm.Additive(lambda x, u: x**3, 0.02), 0.9, 0.2)
    model = gm.StateSpaceModel(gm.gaussian(0.0, 1.0), gm.Additive(lambda x, u: x, 0.0), sensor)
    result = gm.run_smoother(gm.RecursiveAGSF(16), model, ys[None, :, None])
    assert_allclose(result.means[0], mass @ x / mass.sum(), atol=0.01)
    assert_allclose(result.log_likelihood, np.log(mass.sum()), atol=0.02)


@pytest.mark.study
def test_simulated_scans_have_the_rates_of_the_model():
    model = circle(0.7, lambda y, u: 4 * y[0], region=[0, 1], max_detections=14)
    states, scans = map(np.asarray, gm.simulate(model, 3000, key=KEY))
    assert scans.shape == (3000, 14, 1)
    is_false = (scans[..., 0] > 0) & (scans[..., 0] < 1)
    is_true = np.abs(reference.wrap(scans[..., 0] - states)) < 0.6
    assert_allclose([is_false.sum(1).mean(), is_false.sum(1).var()], 2, atol=0.15)
    assert_allclose([scans[is_false].mean(), is_true.sum(1).mean()], [2 / 3, 0.7], atol=0.03)
    assert 0.1 < is_true[:, 0].mean() < 0.5
    scans = np.asarray(gm.simulate(circle(0.0, 20.0), 1000, key=KEY)[1])
    assert_allclose(np.sum(np.abs(reference.wrap(scans - states[0])) < 0.1) / 1000, 4, atol=0.3)


def test_wrong_input_names_the_argument():
    model, scans, inputs, *_ = case()
    with pytest.raises(ValueError, match="`detection_probability`"):
        circle(1.1, 1.0)
    with pytest.raises(ValueError, match="`clutter_density`"):
        circle(0.5, -1.0)
    with pytest.raises(ValueError, match="`max_detections` is 5"):
        circle(0.5, 10.0, region=[0, 1], max_detections=5)
    with pytest.raises(ValueError, match=r"`observations` must have shape \(4, J, m\)"):
        gm.run_filter(gm.EKF(), model, scans[:, 0], inputs)
    with pytest.raises(TypeError, match="Cluttered"):
        gm.run_filter(gm.EnKF(10), model, scans, inputs, KEY)
    scans[3, 1, 0] = np.nan
    with pytest.raises(gm.FilterError, match="step 3.*partly NaN"):
        gm.run_filter(gm.EKF(), model, scans, inputs)


def test_a_list_of_scans_of_any_lengths_is_as_if_padded():
    model, scans, inputs, *_ = case()
    ragged = [scan[~np.isnan(scan[:, 0])].tolist() for scan in scans]
    assert [len(scan) for scan in ragged] == [3, 0, 1, 2]
    found, expected = (gm.run_filter(gm.EKF(), model, ys, inputs) for ys in (ragged, scans))
    assert_array_equal(found.means, expected.means)
    with pytest.raises(ValueError, match=r"observations\[2\].*like the other scans"):
        gm.run_filter(gm.EKF(), model, [*ragged[:2], [[1.0]], ragged[3]], inputs)


@pytest.mark.study
def test_the_size_of_a_scan_tells_modes_whose_clutter_differs():
    def model(**options):
        form = gm.Additive(lambda x, u: x, 1.0)
        sensors = [gm.Cluttered(form, 0.9, rate, **options) for rate in (0.05, 1.0)]
        return gm.SwitchingModel(gm.gaussian(0.0, 1.0), form, sensors, np.full((2, 2), 0.5))

    rates = np.array([0.05, 1.0])
    for count in (21, 7, 1):
        scan = np.linspace(-9, 9, count)
        targets = np.sum(np.exp(-(scan**2) / 6)) / (6 * np.pi) ** 0.5
        odds = np.exp(-20 * rates) * rates**count * (0.1 + 0.9 * targets / rates)
        result = gm.run_filter(gm.IMM(), model(region=[-10, 10]), [scan[:, None]])
        assert_allclose(result.mode_probabilities[0], odds / odds.sum(), rtol=1e-6)
    with pytest.raises(gm.FilterError, match="differ in `clutter_density`.*`region`"):
        gm.run_filter(gm.IMM(), model(), [scan[:, None]])
