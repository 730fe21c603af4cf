"""A live filter against the batch run on the same data, whatever its messages do."""

import copy
import functools
import gc
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import manifold_models as mm
import numpy as np
import pandas as pd
import pytest
import sensor_models as sm
from numpy.testing import assert_allclose, assert_array_equal

import gmjax as gm
from gmjax.filters.online.table import Table

KEY = jax.random.key(0)
EPOCH = 1.8e9
EXAMPLE = {"push": np.zeros(3), "offset": 0.0}
EXAMPLE_ARRAYS = jax.tree.map(np.asarray, EXAMPLE)
study = pytest.mark.study
long = [study, pytest.mark.long]


def fresh(make):
    """A function that gives the same filter each time, as it was made, without compiling again."""
    made = functools.cache(make)

    def again(*arguments):
        live = made(*arguments)
        old = live._buffer
        compiled = filter(callable, [*vars(live).values(), *vars(old).values()])
        shared = [live._model, live._formats, old.replay, old.checkpoints, old.table, *compiled]
        twin = copy.deepcopy(live, {id(x): x for x in shared})
        twin._buffer.table = Table(old.replay.row, EXAMPLE_ARRAYS, old.timeline.num_slots)
        twin._buffer.checkpoints = jax.device_put(np.array(old.checkpoints), old.checkpoints.device)
        return twin

    return again


@fresh
def linear(dtype=np.float64):
    return gm.OnlineFilter(gm.EKF(), sm.model(dtype), EXAMPLE, history=6)


def messages(ys, inputs, rng, most_late=6):
    """Steps of unequal lengths, and readings that are stamped off their ends, late or early."""
    steps = len(jax.tree.leaves(inputs)[0])
    ends = EPOCH + np.cumsum(rng.uniform(0.004, 0.02, steps + 2))
    queue = [
        (t, None, jax.tree.map(lambda x, t=t: x[t], inputs), ends[t + 1]) for t in range(steps)
    ]
    for name, rows in ys.items():
        for t in range(steps):
            gaps = np.diff(ends[t : t + 3]) * [t > 0, t < steps - 1]
            time = ends[t + 1] + 0.49 * rng.uniform(-gaps[0], gaps[1])
            queue.append((t + rng.uniform(-2, most_late + 1), name, rows[t], time))
    return [message[1:] for message in sorted(queue, key=lambda message: message[0])]


def send(live, queue):
    def one(name, value, time):
        if name is None:
            return live.predict(value, time=time)
        return live.update(*[name] * bool(name), value, time=time)

    return [one(*message) for message in queue]


def in_order(live, ys, inputs, steps):
    for t in steps:
        live.predict(sm.row(inputs, t), time=EPOCH + t)
        for name in sorted(ys):
            yield t, name, live.update(name, ys[name][t], time=EPOCH + t)


def test_the_order_of_arrival_does_not_matter(dtype):
    tolerance = 3e-4 if dtype == np.float32 else 1e-9
    for seed in range(20):
        ys, inputs = sm.data(seed % 4)
        expected, live = sm.reference(ys, inputs), linear(dtype)
        reports = send(live, messages(ys, inputs, np.random.default_rng(seed)))
        assert {"early", None} <= {report.reason for report in reports}
        assert live.mean.dtype == live.covariance.dtype == dtype
        assert_allclose(live.mean, expected.means[-1], tolerance, tolerance)
        assert_allclose(live.covariance, expected.covariances[-1], tolerance, tolerance)
        means, covariances = expected.smoothed(inputs, 23)
        for lag in (0, 1, 6):
            mean, covariance = live.smoothed(lag)
            assert_allclose(mean, means[23 - lag], tolerance, tolerance)
            assert_allclose(covariance, covariances[23 - lag], tolerance, tolerance)


def test_reports_tell_what_the_batch_run_does():
    ys, inputs = sm.data()
    expected, totals = sm.reference(ys, inputs), np.zeros(24)
    for t, name, report in list(in_order(linear(np.float64), ys, inputs, range(24))):
        if np.isnan(ys[name][t]).all():
            assert (report.accepted, report.reason, report.nis) == (False, "not finite", None)
            continue
        flags = (expected.rejected[t], expected.reopened[t]) if name == "fix" else (False, False)
        assert report.reason == {(1, 0): "outside the gate", (0, 1): "reopened"}.get(flags)
        assert report.accepted == (not flags[0])
        assert_allclose(report.nis, expected.nis[name][t])
        assert_array_equal(report.innovation == 0, np.isnan(ys[name][t]))
        totals[t] += report.log_likelihood
    assert_allclose(totals, expected.log_likelihoods, atol=1e-9)


def test_bad_messages_change_nothing():
    (ys, inputs), live = sm.data(), linear(np.float64)
    list(in_order(live, ys, inputs, range(10)))
    u, now = sm.row(inputs, 10), EPOCH + 9
    refused = [
        ("not finite", lambda: live.predict(u | {"push": [0, np.nan, 0]}, time=now + 1)),
        ("not finite", lambda: live.predict(u | {"offset": np.inf}, time=now + 1)),
        ("not finite", lambda: live.predict(u | {"push": None}, time=now + 1)),
        ("not finite", lambda: live.predict(u, time=np.nan)),
        ("out of order", lambda: live.predict(u, time=now)),
        ("not finite", lambda: live.update("fix", [1, -np.inf])),
        ("not finite", lambda: live.update("fix", None)),
        ("not finite", lambda: live.update("speed", 1, time=np.inf)),
        ("zero likelihood", lambda: live.update("speed", 1e300, time=now - 3)),
        ("too old", lambda: live.update("fix", [0, 0], time=now - 6.6)),
        ("duplicate", lambda: live.update("fix", [0, 0], time=now - 1.2)),
    ]
    mistakes = [
        (r"\['fix', 'speed'\]", lambda: live.update("gps", [0, 0])),
        (r"\['fix', 'speed'\]", lambda: live.update([0, 0])),
        (r"'fix'.*shape \(2,\)", lambda: live.update("fix", np.zeros(3))),
        (r"'fix'.*shape \(2,\)", lambda: live.update("fix", 1.0)),
        ("real numbers", lambda: live.update("speed", "fast")),
        ("`time` must be a number", lambda: live.update("speed", 1, time="now")),
        (r"u\['push'\]` must have shape \(3,\)", lambda: live.predict(u | {"push": 1.0})),
        ("structure of `example_input`", lambda: live.predict({"push": np.zeros(3)})),
        ("at most 6", lambda: live.smoothed(7)),
    ]
    before = live.mean, live.covariance, *live.smoothed(6)
    for reason, call in refused:
        report = call()
        assert not report.accepted and reason in report.reason
    for message, call in mistakes:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    for old, new in zip(before, (live.mean, live.covariance, *live.smoothed(6)), strict=True):
        assert_array_equal(old, new)

    # A prediction that fails unseen, with a reading behind it that belongs to the next good one.
    unread = live.predict(u | {"push": np.full(3, np.nan)}, time=now + 1)
    assert live.update("fix", ys["fix"][10], time=now + 1).reason == "early"
    assert unread.reason == "not finite"
    list(in_order(live, ys | {"fix": np.full((24, 2), np.nan)}, inputs, [10]))
    assert_allclose(live.mean, sm.reference(ys, inputs).means[10], atol=1e-9)


def test_of_two_readings_in_a_step_the_nearer_counts():
    means = []
    for readings in ([(1, 0.1), (2, -0.3)], [(2, -0.3), (1, 0.1)], [(1, 0)]):
        live = linear(np.float64)
        for t in range(3):
            live.predict(EXAMPLE, time=t)
        assert live.update("speed", 9, time=-100).reason == "too old"
        for y, offset in readings:
            live.update("speed", y, time=2 + offset)
        live.predict(EXAMPLE)
        means.append(live.mean)
    assert_array_equal(means[:2], [means[2]] * 2)


def test_no_type_of_message_compiles_anything_or_takes_memory(compilations):
    live = linear(np.float64)
    forms = [list, tuple, np.array, np.float32, np.int16, jax.device_put, pd.Series, np.ma.array]
    pushes, fixes = ([form(np.ones(n)) for form in forms] for n in (3, 2))
    live.predict(EXAMPLE)
    compilations.clear()

    def run(repeats):
        for push, fix, number in (
            list(zip(pushes, fixes, [1, 1.0, np.int8(1), True] * 2, strict=True)) * repeats
        ):
            assert live.predict({"push": push, "offset": number}).accepted
            assert live.update("fix", fix).nis > 0 and live.update("speed", number).accepted
            assert live.update("speed", number, time=1e12).reason == "early"
        assert np.isfinite([live.covariance, live.smoothed(3).covariance]).all()
        assert live.state.density.weights.shape == (1,)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    before = run(5)
    growth = run(30) - before
    tracemalloc.stop()
    assert not compilations and growth < 5000


def saved_live():
    ys, inputs = sm.data()
    queue = messages(ys, inputs, np.random.default_rng(0))
    live = linear(np.float64)
    send(live, queue[:42])
    return live, queue[42:]


def test_a_saved_state_carries_on_with_its_history_and_format_5_still_opens(tmp_path):
    live, rest = saved_live()
    gm.save(tmp_path / "live", live.state)
    stored = gm.load(Path(__file__).parents[1] / "studies" / "format_5" / "live.npz")
    for ours, theirs in zip(
        *map(jax.tree.leaves, (gm.load(tmp_path / "live"), stored)), strict=True
    ):
        assert_allclose(ours, theirs, 1e-12)
    resumed = gm.OnlineFilter(gm.EKF(), sm.model(), EXAMPLE, history=9, state=stored)
    assert_allclose(resumed.mean, stored.density.mean(), 1e-12)
    send(resumed, rest)
    assert_allclose(resumed.mean, sm.reference(*sm.data()).means[-1], atol=1e-9)

    arrays = dict(np.load(tmp_path / "live"))
    for name in ("ends", "times_0", "start_means", "rejections"):
        np.savez(tmp_path / "x.npz", **arrays | {name: arrays[name][1:]})
        with pytest.raises(gm.StorageError, match="damaged"):
            gm.load(tmp_path / "x.npz")


@study
def test_a_batch_run_and_a_live_one_carry_on_from_each_other():
    (ys, inputs), model = sm.data(), sm.model()

    def run(rows, state=None):
        return gm.run_filter(gm.EKF(), model, sm.row(ys, rows), sm.row(inputs, rows), state=state)

    live = gm.OnlineFilter(gm.EKF(), model, EXAMPLE, 0, state=run(slice(10)).final_state)
    list(in_order(live, ys, inputs, range(10, 14)))
    assert_allclose(run(slice(14, 24), live.state).means, sm.reference(ys, inputs).means[14:])
    with pytest.raises(ValueError, match="history in `state`"):
        gm.OnlineFilter(gm.EKF(), model, EXAMPLE | {"more": 0.0}, state=live.state)


def squared(x, u):
    return jnp.sin(sm.speed(x, u))


def nonlinear():
    return sm.model(speed=gm.NonAdditive(lambda x, v, u: squared(x + v, u), [0.3] * 3))


def with_modes():
    model = nonlinear()
    dynamics = model.dynamics, gm.Additive(sm.move, 9 * sm.Q)
    return gm.SwitchingModel(model.prior, dynamics, model.observation, [[0.9, 0.1], [0.3, 0.7]])


@study
@pytest.mark.filterwarnings("ignore::gmjax.AccuracyWarning")
@pytest.mark.parametrize(
    ("filter", "make_model"),
    [
        pytest.param(gm.AuxiliaryFilter(3000), sm.model, id="auxiliary"),
        pytest.param(gm.IMM(), with_modes, id="IMM", marks=long),
        pytest.param(gm.AGSF(3), nonlinear, id="AGSF", marks=long),
        pytest.param(gm.RecursiveAGSF(4), nonlinear, id="recursive", marks=long),
        pytest.param(gm.EnKF(20), nonlinear, id="EnKF", marks=long),
        pytest.param(gm.EnGMF(20), sm.model, id="EnGMF", marks=long),
        pytest.param(gm.ProgressiveFilter(1), sm.model, id="progressive", marks=long),
    ],
)
def test_any_filter_gives_its_batch_run(filter, make_model, rng):
    (ys, inputs), model = sm.data(has_outliers=False), make_model()
    if make_model is not sm.model:
        ys = ys | {"speed": np.sin(ys["speed"])}
    live = gm.OnlineFilter(filter, model, EXAMPLE, 6, KEY)
    send(live, messages(ys, inputs, rng))
    expected = gm.run_smoother(filter, model, ys, inputs, KEY, lag=3, throw=False)
    assert_allclose(live.mean, expected.filtered.means[-1], atol=1e-6)
    assert_allclose(live.covariance, expected.filtered.covariances[-1], atol=1e-6)
    assert_allclose(live.smoothed(3).mean, expected.means[-4], atol=1e-6)


@study
def test_one_sensor_that_reads_a_rotation(rng, compilations):
    (states, _, inputs), base = mm.attitude_data(), mm.attitude_model()
    readings = states["R"].plus(0.1 * inputs["direction"])
    model = gm.StateSpaceModel(base.prior, base.dynamics, gm.Additive(lambda x, u: x["R"], 0.01))
    expected = gm.run_smoother(gm.EKF(), model, readings, inputs)
    live = gm.OnlineFilter(gm.EKF(), model, sm.row(inputs, 0), 6)
    queue = messages({"": readings}, inputs, rng)
    broken = jax.tree.map(lambda q: np.r_[np.nan, q[1:]], readings[0])
    compilations.clear()
    send(live, queue)
    assert live.update(broken).reason == "not finite"
    means = live.mean, live.smoothed(4).mean
    assert not compilations
    for mean, t in zip(means, (-1, -5), strict=True):
        assert_allclose(mean["R"].minus(expected.means["R"][t]), 0, atol=1e-9)
    with pytest.raises(TypeError, match="not be one array"):
        live.update(np.ones(4))


@study
def test_counts_scans_and_inputs_that_are_integers_or_may_be_missing():
    def log_prob(y, x, u):
        return jnp.sum(y * (x[u["cell"]] + u["shift"]) - jnp.exp(x[u["cell"]] + u["shift"]))

    scans = gm.Cluttered(gm.Additive(lambda x, u: x, 0.3), 0.8, 0.1, max_detections=3)
    sensors = {"count": gm.Likelihood(log_prob), "radar": scans}
    model = gm.StateSpaceModel(gm.gaussian([0, 0], 1), gm.Additive(lambda x, u: x, 0.1), sensors)
    filter, example = gm.BootstrapFilter(500), {"cell": 0, "shift": np.nan}
    with pytest.raises(ValueError, match="'count'.*example_reading"):
        gm.OnlineFilter(filter, model, example, key=KEY)
    live = gm.OnlineFilter(filter, model, example, key=KEY, example_reading={"count": 0})
    ys = {"count": [2, None, 0], "radar": [[[1, 0], [0, 2]], [], None]}
    inputs = {"cell": [1, 0, 0], "shift": [0.5, np.nan, 0.0]}
    for t in range(3):
        assert live.predict(sm.row(inputs, t)).accepted
        assert live.update("radar", ys["radar"][t]).accepted == (t < 2)
        live.update("count", ys["count"][t])
    assert not live.update("count", 1, time=1).accepted
    assert_allclose(live.mean, gm.run_filter(filter, model, ys, inputs, KEY).means[-1], atol=1e-9)
    assert live.predict({"cell": np.nan, "shift": 0}).reason == "not finite"
    with pytest.raises(ValueError, match="decimal point"):
        live.predict({"cell": 0.5, "shift": 0})
    with pytest.raises(ValueError, match="max_detections"):
        live.update("radar", np.zeros((4, 2)))
