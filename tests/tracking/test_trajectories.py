"""Smoothed tracks, associations, named sensors, fields of view, and a tracker's live use."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scenes import PMB, STEPS, close_pair, drawn, intensity_at, linear, model_of, padded
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

import gmjax as gm
from gmjax.tracking import scans as tracker_scans

KEY = jax.random.key(0)
study = pytest.mark.study


def test_one_target_without_clutter_is_smoothed_as_by_run_smoother(dtype):
    model, n = drawn(0, dtype, clutter=0.0, rate=0.0)
    back = np.linalg.inv(n.f)
    prior = gm.gaussian(back @ n.mean, back @ (n.covariance - n.q) @ back.T)
    one = gm.StateSpaceModel(prior, model.dynamics, model.observation.observation)
    ys = np.array(gm.simulate(one, STEPS, key=KEY)[1])
    ys[[3, 6, 7, 10, 11]] = np.nan
    expected = gm.run_smoother(gm.EKF(), one, ys)
    # With so few expected, a later detection is no second target.
    model, _ = drawn(0, dtype, clutter=0.0, rate=0.0, first_rate=1e-13)
    result = gm.smooth_tracks(PMB, model, padded(ys).astype(dtype))
    tolerance = 1e-3 if dtype == np.float32 else 1e-7
    assert result.means.dtype == dtype
    assert_allclose(result.means[:10, 0], expected.means[:10], tolerance, tolerance)
    assert_allclose(result.covariances[:10, 0], expected.covariances[:10], tolerance, tolerance)
    assert_allclose(result.existence.sum(1), [1] * 10 + [0] * 2, atol=tolerance)
    assert_array_equal(result.labels[:, 0], [0] * 10 + [-1] * 2)
    assert_array_equal(result.associations[:, 0], np.where(np.isnan(ys[:, 0]), -1, 0))


def over_all_associations(n, scans):
    """The smoothed means and deviations of two targets that made the first scan's two detections.

    Both live throughout. Each trajectory is one Gaussian, conditioned on all its detections.
    """
    steps, d = len(scans), len(n.f)
    powers = [np.linalg.matrix_power(n.f, t) for t in range(steps)]
    transfer = np.block(
        [[powers[abs(t - s)] * (t >= s) for s in range(steps)] for t in range(steps)]
    )
    mean = transfer[:, :d] @ n.mean
    covariance = transfer @ block_diag(n.covariance, *[n.q] * (steps - 1)) @ transfer.T
    posteriors = {}
    for choice in itertools.product(range(2), *(range(-1, len(scan)) for scan in scans[1:])):
        seen = [t for t, j in enumerate(choice) if j >= 0]
        h, y = (
            np.kron(np.eye(steps)[seen], n.h),
            np.concatenate([scans[t][choice[t]] for t in seen]),
        )
        s = h @ covariance @ h.T + np.kron(np.eye(len(seen)), n.r)
        gain = covariance @ h.T @ np.linalg.inv(s)
        odds = (n.detection / n.clutter) ** len(seen) * (1 - n.detection) ** (steps - len(seen))
        weight = odds * multivariate_normal.pdf(y, h @ mean, s)
        variances = np.diag(covariance - gain @ h @ covariance)
        posteriors[choice] = weight, mean + gain @ (y - h @ mean), variances
    total, first, second = 0, 0, 0
    for a, b in itertools.product(posteriors, repeat=2):
        if (a[0], b[0]) == (0, 1) and all(i != j or i < 0 for i, j in zip(a, b, strict=True)):
            weights, means, variances = map(
                np.array, zip(posteriors[a], posteriors[b], strict=True)
            )
            total += weights.prod()
            first += weights.prod() * means
            second += weights.prod() * (variances + means**2)
    means = first / total
    return means.reshape(2, steps, d), np.sqrt(second / total - means**2).reshape(2, steps, d)


def two_targets(seed, distance, steps=4):
    rng = np.random.default_rng(seed)
    model, n = drawn(seed, survival=1.0, rate=0.0, clutter=1e-4, detection=0.9)
    offset = np.linalg.pinv(n.h) @ np.linalg.cholesky(n.r) @ [distance, 0]
    states, scans = n.mean + np.array([offset, -offset]) / 2, []
    for t in range(steps):
        seen = states @ n.h.T + rng.multivariate_normal(np.zeros(2), n.r, 2)
        scans.append(seen[(rng.random(2) < 0.9) | (t in (0, steps - 1))])
        states = states @ n.f.T + rng.multivariate_normal(np.zeros(3), n.q, 2)
    return model, n, scans


@study
def test_two_targets_against_the_sum_over_all_associations():
    """They begin 8 deviations of the sensor apart, and some wander into each other's gates."""
    for seed in range(20):
        model, n, scans = two_targets(seed, 8)
        means, stds = over_all_associations(n, scans)
        result = gm.smooth_tracks(PMB, model, padded(scans, 4))
        slots = [np.flatnonzero(result.associations[0] == j)[0] for j in range(2)]
        errors = (np.asarray(result.means)[:4, slots].swapaxes(0, 1) - means) / stds
        assert_allclose(errors, 0, atol=0.1)


@pytest.mark.parametrize("tracker", [PMB, pytest.param(gm.PHD(32), marks=study)])
def test_associations_are_rows_of_the_scan_as_it_was_given(tracker, rng):
    model, n = drawn(0, f=np.eye(3), detection=0.9)
    places = np.array([[-8.0, 0], [0, 6], [9, -5]])
    orders = [rng.permutation(8) for _ in range(STEPS)]
    rows = np.vstack([places, np.full((5, 2), np.nan)])
    scans = np.array([rows[order] for order in orders]) + 0.1 * rng.normal(size=(STEPS, 8, 2))
    scans[5, orders[5] == 1] = np.nan
    table = pd.DataFrame(gm.run_tracker(tracker, model, scans).table(0.01))
    assert list(table)[:4] == ["step", "label", "existence", "mean_0"] and table.shape[1] == 10
    table = table[table.existence > 0.5]
    seen = table[["mean_0", "mean_1", "mean_2"]].to_numpy() @ n.h.T
    targets = np.linalg.norm(seen[:, None] - places[None], axis=-1).argmin(1)
    expected = np.array(
        [list(orders[t]).index(i) for t, i in zip(table.step, targets, strict=True)]
    )
    assert len(table) >= 30
    assert_array_equal(table.detection, np.where((table.step == 5) & (targets == 1), -1, expected))


@study
@pytest.mark.optimized
@pytest.mark.parametrize("tracker", [gm.PMB(), pytest.param(gm.PHD(), marks=pytest.mark.long)])
def test_crossing_targets_are_smoothed_and_not_pulled_together(tracker):
    def spread(sets):
        """The mean distance to the nearest other, while the targets are closest."""
        places = np.asarray(sets)[45:55, :, :2]
        distances = np.linalg.norm(places[:, None] - places[:, :, None], axis=-1)
        distances = np.where(distances > 0, distances, np.inf).min(1)
        return distances[np.isfinite(distances)].mean()

    rows = []
    for seed in range(10):
        model, states, scans = gm.problems.crossing_targets(seed)
        results = [run(tracker, model, scans) for run in (gm.run_tracker, gm.smooth_tracks)]
        errors = [gm.gospa(x.estimates()[..., :2], states[..., :2], 10).mean() for x in results]
        rows.append([*errors, spread(results[1].estimates()), spread(states)])
    filtered, smoothed, ours, true = np.mean(rows, 0)
    # A PHD's labels break often, and the smoother does not join them.
    assert smoothed < (0.6 if type(tracker) is gm.PMB else 0.85) * filtered and ours > 0.8 * true

    labels = np.asarray(results[1].labels)
    assert_array_equal(labels[labels >= 0], np.asarray(results[0].labels)[labels >= 0])
    ax = Figure().subplots()
    lines = gm.plot.targets(ax, results[1], [0, 1])
    assert len(lines) == len(np.unique(labels[labels >= 0]))
    for label in np.unique(labels[labels >= 0]):
        steps, _ = np.nonzero(labels == label)
        assert np.all(np.diff(steps) == 1)


@study
def test_smoothing_under_jit_vmap_and_grad():
    model, n = drawn(1)
    scans = np.stack([close_pair(seed, n) for seed in range(2)])

    def score(scale, scans):
        scaled = gm.Additive(model.dynamics.fn, scale * n.q)
        parts = model.observation, model.birth, model.survival_probability, model.initial
        tracker = gm.PMB(8, exchange=False)
        result = gm.smooth_tracks(tracker, gm.MultiTargetModel(scaled, *parts), scans, throw=False)
        return jnp.sum(result.existence[..., None] * result.means**2)

    at = 1 + np.array([0, 1e-6, -1e-6, 0])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(score)))(at, scans[[0, 0, 0, 1]])
    assert_allclose(gradients[0], (values[1] - values[2]) / 2e-6, 1e-3)
    assert np.isfinite(gradients[3]) and values[3] != values[0]


def two_sensors():
    """The second sensor reads one number, and has a probability, clutter and region of its own."""
    model, n = drawn(2, survival=1.0)
    height = gm.Additive(jax.tree_util.Partial(linear, np.array([[0.5, -0.3, 1.0]])), 0.2)
    sensors = {
        "plan": model.observation,
        "tall": gm.Cluttered(height, 0.7, 0.02, region=[(-25, 25)]),
    }
    named = gm.MultiTargetModel(model.dynamics, sensors, model.birth, 0.97, model.initial)
    return named, n


@study
def test_named_sensors_are_single_ones_in_turn_and_no_scan_is_no_miss():
    named, n = two_sensors()
    _, drawn_scans = gm.simulate(named, 6, key=KEY)
    assert [x.shape[2] for x in drawn_scans.values()] == [2, 1]
    scans = {
        name: [y[~np.isnan(y[:, 0])] for y in np.asarray(ys)] for name, ys in drawn_scans.items()
    }
    scans["plan"][2] = scans["tall"][2] = scans["tall"][0] = None
    scans["tall"][4] = []
    tracker = gm.PMB(24, num_ages=1, exchange=False)
    result = gm.run_tracker(tracker, named, scans)
    assert result.log_likelihoods[2] == 0 and np.all(result.associations["tall"][2] == -1)
    assert_allclose(result.existence[2], 0.97 * result.existence[1])
    assert {"detection_plan", "detection_tall"} < set(result.table())

    # The second sensor alone, in a step in which nothing moves, dies or is born.
    first = gm.MultiTargetModel(
        named.dynamics, named.observation["plan"], named.birth, 0.97, named.initial
    )
    still, none = gm.Additive(lambda x, u: x, 0.0), gm.Poisson(0, named.birth.density)
    second = gm.MultiTargetModel(still, named.observation["tall"], none, 1.0, named.initial)
    state = None
    for t in range(6):
        if scans["plan"][t] is None:
            steps = [gm.forecast(tracker, first, state, 1)]
        else:
            steps = [gm.run_tracker(tracker, first, [scans["plan"][t]], state=state)]
        if scans["tall"][t] is not None:
            steps.append(
                gm.run_tracker(tracker, second, [scans["tall"][t]], state=steps[0].final_state)
            )
            assert_array_equal(result.associations["tall"][t], steps[1].associations[0])
        state = steps[-1].final_state
        assert_allclose(result.log_likelihoods[t], sum(x.log_likelihood for x in steps), atol=1e-9)
        assert_allclose(intensity_at(result, t), intensity_at(steps[-1], 0), 1e-8)


@study
@pytest.mark.long
def test_named_sensors_in_a_study_and_a_fit(tmp_path):
    named, _ = two_sensors()
    for runs in (2, 4):
        found = gm.monte_carlo(
            PMB, named, runs, 20, key=KEY, cutoff=5, checkpoint=tmp_path, batch_size=2
        )
    assert np.all(found.gospa < 5)

    def build(probability):
        tall = named.observation["tall"]
        tall = gm.Cluttered(tall.observation, probability, 0.02, region=tall.region)
        sensors = named.observation | {"tall": tall}
        return gm.MultiTargetModel(named.dynamics, sensors, named.birth, 0.97, named.initial)

    _, scans = gm.simulate(named, 300, key=KEY)
    scans["tall"] = [None if t % 2 else scan for t, scan in enumerate(np.asarray(scans["tall"]))]
    fit = gm.fit_model(gm.PMB(32, exchange=False), build, 0.4, scans, constraints="share")
    assert_allclose(fit.value, 0.7, atol=0.1)


def in_view(x, u):
    return jnp.where(x[0] < 0, 0.9, 0.0)


@study
def test_at_the_edge_of_the_view_a_standing_target_ends_and_one_that_leaves_lives_on():
    where = gm.gaussian([-3.0], 4.0)
    model = gm.MultiTargetModel(
        gm.Additive(lambda x, speed: x + speed, 0.0),
        gm.Cluttered(gm.Additive(lambda x, u: x, 0.25), in_view, 1e-4),
        gm.Poisson(0, where),
        1.0,
        gm.Poisson(0.1, where),
    )
    x, cell = np.linspace(-6, 0, 6000, endpoint=False, retstep=True)
    for z, speed in itertools.product((-1.5, -0.8, -0.3), (0.0, 0.5)):
        result = gm.run_tracker(gm.PMB(4), model, [[[z]]] + [[]] * 63, np.full(64, speed))
        misses = np.sum(x[:, None] + speed * np.arange(1, 64)[None] < 0, 1)
        odds = 0.09 * cell * np.sum(norm.pdf(x, -3, 2) * norm.pdf(z, x, 0.5) * 0.1**misses) / 1e-4
        assert_allclose(result.existence[-1].sum(), odds / (1 + odds), atol=0.1 if speed else 1e-6)


@study
def test_many_births_against_their_closed_form(rng):
    model, n = drawn(0)
    means = np.column_stack([rng.uniform(-25, 25, (33, 2)), np.zeros(33)])
    covariance = np.diag([25.0, 25, 1])
    births = gm.GaussianMixture(rng.uniform(1, 3, 33), means, [covariance] * 33)
    model = gm.MultiTargetModel(model.dynamics, model.observation, gm.Poisson(2, births))
    scan = rng.uniform(-20, 20, (8, 2))
    result = gm.run_tracker(gm.PMB(8), model, scan[None])
    s = n.h @ covariance @ n.h.T + n.r
    for existence, mean, row in zip(
        result.existence[0], result.means[0], result.associations[0], strict=True
    ):
        innovations = scan[row] - means @ n.h.T
        weights = 2 * n.detection * births.weights * multivariate_normal.pdf(innovations, cov=s)
        assert_allclose(existence, weights.sum() / (weights.sum() + n.clutter))
        updated = means + innovations @ np.linalg.solve(s, n.h @ covariance)
        assert_allclose(mean, np.average(updated, 0, weights), atol=0.01)


def test_live_use_compiles_once(compilations, rng):
    state = None
    for t, count in enumerate([3, 0, 40, 7]):
        model, _ = drawn(0)
        sensor = gm.Cluttered(
            model.observation.observation, 0.9, 0.02 * (1 + t), region=[(0, 9)] * 2
        )
        model = gm.MultiTargetModel(model.dynamics, sensor, model.birth)
        scan = rng.uniform(-20, 20, (count, 2))
        compilations.clear()
        state = gm.run_tracker(PMB, model, [scan], state=state, max_detections=40).final_state
        gm.forecast(PMB, model, state, 2)
        assert t == 0 or not compilations
    with pytest.raises(ValueError, match="41 rows, but `max_detections` is 40"):
        gm.run_tracker(PMB, model, [np.zeros((41, 2))], max_detections=40)


@study
def test_bursts_that_are_set_apart_change_nothing(monkeypatch, rng):
    _, n = drawn(0)
    model = model_of(n._replace(clutter=0.05), region=None)
    scans = [scan[~np.isnan(scan[:, 0])] for scan in close_pair(0, n)]
    for t, count in ((4, 200), (7, 70), (8, 40)):
        scans[t] = np.vstack([rng.uniform(-30, 30, (count, 2)), scans[t]])
    whole = gm.run_tracker(gm.PMB(300), model, scans)
    monkeypatch.setattr(tracker_scans, "_LEAST_SAVING", 0)
    assert tracker_scans._usual_length(np.array([len(x) for x in scans])) == 32
    apart = gm.run_tracker(gm.PMB(300), model, scans)
    assert_allclose(apart.log_likelihoods, whole.log_likelihoods, 1e-6)
    assert_array_equal(apart.table()["detection"], whole.table()["detection"])


@study
def test_no_scans_give_no_rows():
    result = gm.smooth_tracks(PMB, drawn(0)[0], [])
    assert result.means.shape == (0, 24, 3) and result.log_likelihood == 0
    assert pd.DataFrame(result.table()).shape == (0, 10)


def test_belief_propagation_that_stops_too_soon_warns():
    """Twins that can neither die nor be missed make the messages converge very slowly."""
    model, _ = drawn(0, detection=1.0, survival=1.0, clutter=0.0, rate=0.0)
    scans = padded([[[0, 0], [0.05, 0]]] * STEPS)
    with pytest.warns(gm.AccuracyWarning, match="Belief propagation"):
        assert gm.run_tracker(PMB, model, scans).unconverged.any()
