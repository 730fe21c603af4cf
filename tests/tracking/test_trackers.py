"""The trackers on linear scenes, against sums over all associations and other implementations."""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import (
    PHD,
    PLAIN,
    PMB,
    REGION,
    STEPS,
    close_pair,
    drawn,
    intensity,
    intensity_at,
    model_of,
    over_all_associations,
    padded,
)
from support import plain_pmb

import gmjax as gm

both = pytest.mark.parametrize("tracker", [PMB, PHD], ids=["PMB", "PHD"])


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.AccuracyWarning)
        return gm.run_tracker(*arguments, **options)


@pytest.mark.parametrize("sizes", [(1, 4), (4, 1), (0, 3), (3, 0)])
def test_without_a_cycle_it_is_the_sum_over_all_associations(sizes, dtype):
    for seed in range(5):
        (model, numbers), rng = drawn(seed, dtype), np.random.default_rng(seed)
        scans = [0.6 * rng.normal(size=(size, 2)) for size in sizes]
        score, moments = over_all_associations(numbers, *scans)
        result = gm.run_tracker(PMB, model, padded(scans).astype(dtype))
        assert result.means.dtype == result.existence.dtype == result.log_likelihood.dtype == dtype
        assert_allclose(
            result.log_likelihoods[:2].sum(), score, 1e-10 if dtype is np.float64 else 1e-5
        )
        assert_allclose(intensity_at(result, 1), moments, 1e-4, 1e-5)


def test_with_cycles_it_is_near_that_sum():
    errors = []
    for seed in range(20):
        (model, numbers), rng = drawn(seed), np.random.default_rng(seed)
        places = 2.5 * rng.normal(size=(3, 2))
        scans = [places + 0.5 * rng.normal(size=(3, 2)) for _ in range(2)]
        score, moments = over_all_associations(numbers, *scans)
        result = gm.run_tracker(PMB, model, padded(scans))
        errors.append(
            [result.log_likelihoods[:2].sum() - score, *(intensity_at(result, 1) - moments)[:3]]
        )
    # Bethe's evidence is a lower bound, here by at most the 3! orders that it may overlook.
    assert np.all((-np.log(6) < np.array(errors)[:, 0]) & (np.array(errors)[:, 0] < 1e-9))
    assert np.abs(errors)[:, 1:].max() < 0.2


@pytest.mark.study
def test_without_the_exchange_it_is_the_plain_numpy_filter():
    for seed in range(4):
        model, numbers = drawn(seed, rate=0.0)
        scans = close_pair(seed, numbers)
        result = gm.run_tracker(PLAIN, model, scans)
        for step, found in enumerate(plain_pmb.run(numbers, scans, 1e-12, 1e-9)):
            assert_allclose(intensity_at(result, step), intensity(*found), 2e-3, 2e-3)


@pytest.mark.study
def test_the_exchange_keeps_the_intensity_and_narrows_the_tracks():
    gains = []
    for seed in range(10):
        model, numbers = drawn(seed)
        scans = padded([[[0, 0], [1, 0.3], [0.5, 1]], [[0.3, 0.6], [0.7, -0.2], [0.5, 0.1]]])
        traded, plain = (gm.run_tracker(tracker, model, scans) for tracker in (PMB, PLAIN))
        assert_allclose(intensity_at(traded, 1), intensity_at(plain, 1), 1e-6, 1e-6)
        plain, traded = (
            x.existence[1] @ np.linalg.slogdet(x.covariances[1])[1] for x in (plain, traded)
        )
        gains.append(plain - traded)
    assert min(gains) > -1e-3 and np.mean(gains) > 0.1


def test_the_phd_is_stone_soups():
    from support import stone_soup

    for seed in range(3):
        model, numbers = drawn(seed, h=np.eye(2, 3))
        scans = close_pair(seed, numbers)
        result = quietly(PHD, model, scans)
        for step, found in enumerate(stone_soup.phd(numbers, scans[:3], 1e-9, None, 99, True)):
            assert_allclose(intensity_at(result, step), intensity(*found), 2e-3, 2e-3)


@pytest.mark.study
@both
def test_labels_stay_in_their_slots_and_never_return(tracker):
    model, _ = drawn(1, rate=0.3, survival=0.8)
    scans = gm.simulate(model, STEPS, key=jax.random.key(0))[1][:, :8]
    result = quietly(tracker, model, scans)
    labels, existence = np.asarray(result.labels), np.asarray(result.existence)
    assert_array_equal(labels >= 0, existence > 0)
    assert len(np.unique(labels)) > 10 and (tracker is PHD or existence.max() <= 1)
    for label in np.unique(labels[labels >= 0]):
        steps, slots = np.nonzero(labels == label)
        assert len(set(slots)) == 1 and np.all(np.diff(steps) == 1)


def test_a_track_is_born_keeps_its_label_and_dies(dtype):
    model, _ = drawn(2, dtype, f=np.eye(3), detection=0.9, survival=0.95)
    result = gm.run_tracker(PMB, model, padded([[]] + [[3, -2]] * 4).astype(dtype))
    assert_array_equal(result.labels[2:5, 0], 0)
    assert np.all(result.existence[2:5, 0] > 0.95) and np.all(result.existence[:, 1:] < 0.05)
    assert np.all(result.labels[0] == -1) and result.labels[-1, 0] == -1
    assert_array_equal(np.isfinite(result.estimates()[..., 0]).sum(1)[[0, 4, -1]], [0, 1, 0])


@both
def test_hard_scans(tracker):
    for detection, survival, clutter in [(1, 1, 0), (1, 0.9, 1e-4), (0.9, 1, 0), (0, 0, 1e-4)]:
        model, _ = drawn(3, detection=detection, survival=survival, clutter=clutter)
        twice = [[1, 1], [1, 1]]
        result = quietly(tracker, model, padded([twice, twice, [[1, 1]], [], [[1e4, 0]], []]))
        assert all(np.isfinite(x).all() for x in (result.means, result.log_likelihoods))
        if (detection, clutter) == (1, 0):
            # Between twins, belief propagation is still creeping after its last round.
            assert_allclose(result.existence.sum(1)[:6], [2, 2, 1, 0, 1, 0], atol=1e-3)


@both
def test_empty_scans_cost_what_was_expected(tracker):
    model, n = drawn(4)
    result = gm.run_tracker(tracker, model, padded([]))
    expected = [n.first_rate]
    for _ in range(STEPS - 1):
        expected.append(expected[-1] * (1 - n.detection) * n.survival + n.rate)
    assert_allclose(result.log_likelihoods, -1 - n.detection * np.array(expected))
    assert_allclose(result.undetected, (1 - n.detection) * np.array(expected))


def test_twins_from_a_duplicate_detection_become_one_track():
    model, _ = drawn(5, f=np.eye(3), detection=0.9)
    result = gm.run_tracker(PMB, model, padded([[[1, 1], [1, 1]]] + [[[1, 1]]] * 11))
    assert_allclose(np.sort(result.existence[-1])[-2:], [0, 1], atol=0.02)


@both
def test_other_units_and_orders_change_nothing(tracker):
    (model, n), size = drawn(6), np.array([1e3, 1e-2, 10])
    scans, outer = close_pair(6, n), np.outer(size, size)
    other = n._replace(
        f=n.f * size[:, None] / size,
        q=n.q * outer,
        h=n.h * size[:2, None] / size,
        r=n.r * outer[:2, :2],
        clutter=n.clutter / size[:2].prod(),
        mean=n.mean * size,
        covariance=n.covariance * outer,
    )
    one, two = (
        quietly(tracker, model, scans),
        quietly(tracker, model_of(other), scans[:, ::-1] * size[:2]),
    )
    assert_array_equal(one.labels, two.labels)
    assert_allclose(one.existence, two.existence, atol=1e-7)
    is_used = np.asarray(one.existence) > 1e-3
    assert_allclose(one.means[is_used], two.means[is_used] / size[None], atol=1e-6)


@pytest.mark.study
def test_it_says_when_it_needs_more_tracks():
    model, _ = drawn(7, first_rate=30.0)
    scans = 12 * np.random.default_rng(0).normal(size=(STEPS, 8, 2))
    crowd = eqx.tree_at(lambda m: m.observation.detection_probability, model, jnp.array(0.05))
    with pytest.warns(gm.AccuracyWarning, match="max_tracks"):
        result = gm.run_tracker(PMB, crowd, scans)
    assert not result.crowded[:3].any() and result.crowded[3:].any() and result.status.ok
    roomy = plain_pmb.run(plain_pmb.Linear.of(crowd), scans[:4])[3][0]
    assert_allclose(result.dropped[3], np.sort(roomy)[:-24].sum(), 0.05)


def test_faults_name_their_cause():
    model, numbers = drawn(8)
    scans = close_pair(8, numbers)
    for fault, where, value in [
        (gm.Fault.INVALID_POPULATION, lambda m: m.survival_probability, 1.5),
        (gm.Fault.INVALID_POPULATION, lambda m: m.initial.rate, -1.0),
        (gm.Fault.INVALID_CLUTTER, lambda m: m.observation.detection_probability, 1.5),
        (gm.Fault.INVALID_CLUTTER, lambda m: m.observation.clutter_density, -1.0),
        (gm.Fault.INVALID_DYNAMICS_NOISE, lambda m: m.dynamics.noise, -np.eye(3)),
        (gm.Fault.INVALID_OBSERVATION_NOISE, lambda m: m.observation.observation.noise, -np.eye(2)),
    ]:
        broken = eqx.tree_at(where, model, jnp.asarray(np.array(value)))
        result = gm.run_tracker(PMB, broken, scans, throw=False)
        assert result.status.code == fault and np.isnan(result.existence).all()
    for tracker in (PMB, PHD):
        with pytest.raises(gm.FilterError, match="step 0: a detection can come neither"):
            gm.run_tracker(tracker, drawn(8, clutter=0.0, first_rate=0.0)[0], scans)
    scans[5, 0, 1] = np.nan
    with pytest.raises(gm.FilterError, match="step 5.*partly NaN"):
        gm.run_tracker(PMB, model, scans)


def test_what_cannot_be_supported_is_refused():
    model, _ = drawn(0)
    scans, sensor = padded([]), model.observation.observation
    state = gm.run_tracker(PMB, model, scans).final_state
    varying = gm.Cluttered(sensor, lambda x, u: 0.5, 0.1)
    unbounded = gm.MultiTargetModel(model.dynamics, varying, model.birth)
    for match, call in {
        "run_tracker": lambda: gm.run_filter(gm.EKF(), model, scans),
        "a tracker": lambda: gm.run_tracker(gm.EKF(), model, scans),
        "`scans` must have shape": lambda: gm.run_tracker(PMB, model, scans[:, 0]),
        "the tracker is PMB": lambda: gm.run_tracker(PHD, model, scans, state=state),
        "slots for tracks is 24": lambda: gm.run_tracker(gm.PMB(), model, scans, state=state),
        "births alone": lambda: gm.run_tracker(gm.PHD(4), model, scans),
        "max_bytes": lambda: gm.run_tracker(PMB, model, scans, max_bytes=100),
        "Cluttered": lambda: gm.MultiTargetModel(model.dynamics, sensor, model.birth),
        "With one target": lambda: gm.StateSpaceModel(model.birth.density, model.dynamics, varying),
        "region": lambda: gm.simulate(unbounded, 3, key=jax.random.key(0)),
        "`rate` must lie": lambda: gm.Poisson(-1, model.birth.density),
    }.items():
        with pytest.raises((TypeError, ValueError), match=match):
            call()


@both
def test_a_saved_state_carries_on(tracker, tmp_path):
    model, numbers = drawn(9)
    scans = close_pair(9, numbers)
    state = quietly(tracker, model, scans).final_state
    gm.save(tmp_path / "state.npz", state)
    assert eqx.tree_equal(gm.load(tmp_path / "state.npz"), state, typematch=True)
    arrays = dict(np.load(tmp_path / "state.npz"))
    np.savez(tmp_path / "short.npz", **arrays | {"labels": arrays["labels"][1:]})
    with pytest.raises(gm.StorageError, match="`labels` has shape"):
        gm.load(tmp_path / "short.npz")


def test_a_state_of_format_3_opens():
    state = gm.load(Path(__file__).parents[1] / "studies/format_3/tracker.npz")
    model, _ = drawn(2, f=np.eye(3), detection=0.9, survival=0.95)
    result = gm.run_tracker(PMB, model, padded([[3, -2]] * STEPS), state=state)
    assert state.step == STEPS and np.all(result.existence[:, 0] > 0.99)
    assert_array_equal(result.labels[:, 0], 0)


@pytest.mark.study
@both
def test_step_by_step_in_lists_and_in_a_batch_it_is_one_run(tracker, compilations):
    (model, numbers), rows, state = drawn(10), [], None
    scans = np.stack([close_pair(seed, numbers) for seed in range(3)])
    whole = quietly(tracker, model, scans[0])
    for step, scan in enumerate(scans[0]):
        if step == 2:
            compilations.clear()
        rows.append(quietly(tracker, model, [scan[~np.isnan(scan[:, 0])]], state=state))
        state = rows[-1].final_state
    assert not compilations
    batch = jax.jit(jax.vmap(lambda y: gm.run_tracker(tracker, model, y, throw=False)))(scans)
    for field in ("existence", "labels", "log_likelihoods"):
        stepped = np.concatenate([getattr(row, field) for row in rows])
        assert_allclose(stepped, getattr(whole, field), 1e-5, 1e-7)
        assert_allclose(getattr(batch, field)[0], getattr(whole, field), 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("tracker", "dtype"),
    [
        (PMB, np.float64),
        pytest.param(PMB, np.float32, marks=pytest.mark.study),
        pytest.param(gm.PHD(40), np.float64, marks=pytest.mark.study),
    ],
)
def test_a_gradient_is_a_finite_difference(tracker, dtype):
    n = drawn(11)[1]
    scans = close_pair(11, n)

    def score(p, scans):
        scaled = {name: getattr(n, name) * x for name, x in zip(n._fields, p, strict=True)}
        model = model_of(n._replace(**scaled), p.dtype)
        result = gm.run_tracker(tracker, model, scans.astype(p.dtype), throw=False)
        return result.log_likelihood + jnp.sum(result.existence * result.means[..., 0])

    start = np.ones(len(n))
    value_and_slope = jax.jit(jax.value_and_grad(score))

    def slope(p, scans):
        return value_and_slope(p, scans)[1]

    def value_of_that(p, scans):
        return value_and_slope(p, scans)[0]

    # Differences need float64, and so a program of their own beside a gradient in float32.
    value = value_of_that if dtype == np.float64 else jax.jit(score)
    differences = [
        (value(start + move, scans) - value(start - move, scans)) / 2e-6
        for move in 1e-6 * np.eye(len(n))
    ]
    assert_allclose(slope(start.astype(dtype), scans), differences, 2e-3, 2e-3)
    certain = start.copy()
    certain[4:7] = 1 / n.detection, 1 / n.survival, 0
    for p in (start, certain):
        assert np.isfinite(
            slope(p.astype(dtype), padded([[1, 1], [], [[1, 1], [1, 1], [90, 9]]]))
        ).all()


@pytest.mark.study
def test_one_certain_target_is_probabilistic_data_association():
    model, n = drawn(12)
    scans, is_first = close_pair(12, n), np.arange(STEPS) == 0
    scans[0, 1:] = np.nan
    sensor = gm.Cluttered(
        model.observation.observation,
        lambda u: jnp.where(u, 1, n.detection),
        lambda y, u: jnp.where(u, 0, 0.02 + 1e-4 * y[0] ** 2),
    )
    moved = gm.gaussian(n.f @ n.mean, n.f @ n.covariance @ n.f.T + n.q)
    many = gm.MultiTargetModel(
        model.dynamics, sensor, gm.Poisson(0, moved), 1, gm.Poisson(1, moved)
    )
    one = gm.StateSpaceModel(model.birth.density, model.dynamics, sensor)
    tracked = gm.run_tracker(gm.PMB(2), many, scans, is_first)
    filtered = gm.run_filter(gm.EKF(), one, scans, is_first)
    assert_allclose(tracked.existence[:, 0], 1)
    assert_allclose(tracked.means[:, 0], filtered.means, 1e-8)
    assert_allclose(tracked.covariances[:, 0], filtered.covariances, 1e-8)
    clutter = np.nansum(np.log(0.02 + 1e-4 * scans[1:, :, 0] ** 2), 1)
    assert_allclose(tracked.log_likelihoods[1:] - clutter, filtered.log_likelihoods[1:], 1e-8)


@pytest.mark.study
def test_the_clutter_and_the_detection_probability_are_learnt_without_truth():
    n = drawn(13, f=0.98 * np.eye(3), detection=0.8, survival=0.98, clutter=4 / 2400)[1]
    scans = np.asarray(gm.simulate(model_of(n), 500, key=jax.random.key(0))[1])

    def build(p):
        return model_of(n._replace(clutter=p["false"] / 2400, detection=p["detection"]))

    start, kinds = {"false": 1.0, "detection": 0.5}, {"false": "positive", "detection": "share"}
    fit = gm.fit_model(gm.PMB(), build, start, [scans[:300], scans[300:]], constraints=kinds)
    assert fit.converged and 0 < fit.standard_errors["false"] < 0.2
    assert_allclose([fit.value["false"], fit.value["detection"]], [4, 0.8], 0.1)


@pytest.mark.study
def test_without_a_region_the_clutter_cannot_be_learnt():
    n = drawn(0)[1]

    def score(density):
        model = model_of(n._replace(clutter=density), region=None)
        return gm.run_tracker(gm.PHD(8), model, padded([]), throw=False).log_likelihood

    with pytest.warns(gm.AccuracyWarning, match="region"):
        jax.eval_shape(jax.grad(score), 0.1)


@pytest.mark.study
def test_simulated_scenes_follow_the_model():
    model, n = drawn(14, f=0.9 * np.eye(3), rate=0.5, survival=0.8)
    states, scans = map(np.asarray, gm.simulate(model, 4000, key=jax.random.key(0)))
    is_alive = ~np.isnan(states[..., 0])
    stays, is_born = is_alive[1:] & is_alive[:-1], is_alive[1:] & ~is_alive[:-1]
    assert_allclose([stays.sum() / is_alive[:-1].sum(), is_born.sum(1).mean()], [0.8, 0.5], 0.05)
    for found, covariance in [
        ((states[1:] - states[:-1] @ n.f.T)[stays], n.q),
        (states[1:][is_born] - n.mean, n.covariance),
    ]:
        white = np.linalg.solve(np.linalg.cholesky(covariance), found.T)
        assert_allclose(white @ white.T / len(found), np.eye(3), atol=0.12)
    slope, level = np.polyfit(is_alive.sum(1), np.sum(~np.isnan(scans[..., 0]), 1), 1)
    assert_allclose([slope, level], [n.detection, n.clutter * np.diff(REGION).prod()], 0.1)
    with pytest.warns(gm.AccuracyWarning, match="max_targets"):
        gm.simulate(model, 50, key=jax.random.key(0), max_targets=1)


@pytest.mark.study
def test_a_study_scores_the_runs_and_resumes(tmp_path):
    model, key = drawn(15)[0], jax.random.key(0)
    settings = {"key": key, "cutoff": 3.0, "indices": [0, 2], "progress": False, "batch_size": 2}
    gm.monte_carlo({"PMB": PMB}, model, 2, STEPS, checkpoint=tmp_path, **settings)
    found = gm.monte_carlo({"PMB": PMB}, model, 4, STEPS, checkpoint=tmp_path, **settings)
    assert "GOSPA" in repr(found) and repr(gm.load_study(tmp_path)) == repr(found)
    for run in range(4):
        states, scans = gm.simulate(model, STEPS, key=jax.random.fold_in(key, run))
        estimates = gm.run_tracker(PMB, model, scans).estimates()
        distances = gm.gospa(estimates[..., ::2], states[..., ::2], 3.0)
        assert_allclose(found["PMB"].gospa[run], np.sqrt(np.mean(distances**2)), 1e-6)
    with pytest.raises(gm.StorageError, match="cutoff"):
        gm.monte_carlo(
            {"PMB": PMB}, model, 4, STEPS, checkpoint=tmp_path, **settings | {"cutoff": 2}
        )


def test_a_study_of_format_3_opens():
    found = gm.load_study(Path(__file__).parents[1] / "studies/format_3/trackers")["PMB"]
    assert found.gospa.shape == (2,) and np.all(found.gospa > 0) and found.num_failed == 0


@pytest.mark.study
def test_a_study_of_format_3_resumes(tmp_path):
    copy = shutil.copytree(Path(__file__).parents[1] / "studies/format_3/trackers", tmp_path / "c")
    stored = gm.load_study(copy)["PMB"]
    model = drawn(2, f=np.eye(3), detection=0.9, survival=0.95)[0]
    found = gm.monte_carlo(
        {"PMB": gm.PMB(24)}, model, 3, 12, key=jax.random.key(0), checkpoint=copy
    )
    assert found["PMB"].gospa.shape == (3,) and found["PMB"].num_failed == 0
    assert_allclose(found["PMB"].gospa[:2], stored.gospa, 0)


def test_the_plot_has_a_line_for_each_reported_label():
    from matplotlib.figure import Figure

    scans = padded([[[3, -2], [-9, 5]]] * 6)
    result, ax = gm.run_tracker(PMB, drawn(2, f=np.eye(3))[0], scans), Figure().subplots()
    lines = gm.plot.targets(ax, result, (0, 2), scans=scans, states=np.zeros((STEPS, 1, 3)))
    assert len(lines) == 2 and len(ax.lines) == 3
    assert_allclose(lines[1].get_xydata()[1:6], result.means[1:6, 1, ::2])
    assert len(np.ma.compress_rows(ax.collections[0].get_offsets())) == 12


SHARDED = """
import gc, jax, numpy as np, gmjax as gm

gc.set_threshold(200_000)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
model, _, scans = gm.problems.crossing_targets(num_steps=9)
score = jax.vmap(lambda y: gm.run_tracker(gm.PMB(8), model, y, throw=False).log_likelihood)
mesh, split = jax.sharding.Mesh(jax.devices(), ("runs",)), jax.sharding.PartitionSpec("runs")
scans = np.stack([scans, scans + 1])
sharded = jax.jit(jax.shard_map(score, mesh=mesh, in_specs=split, out_specs=split))(scans)
np.testing.assert_allclose(sharded, score(scans), 1e-5)
for platform in ("cuda", "tpu"):
    text = jax.jit(score).trace(scans).lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and "xla_cpu" not in text
"""


@pytest.mark.study
def test_it_is_sharded_and_lowers_for_accelerators():
    subprocess.run([sys.executable, "-c", SHARDED], check=True)
