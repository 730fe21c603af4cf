"""The recursive AGSF where one step shows too little: small steps, ripples, and a lost track."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Wrapper
from numpy.testing import assert_allclose, assert_array_equal
from support import exact

import gmjax as gm
from gmjax.filters.drivers.surprise import accumulate, surprise_of

STEPS = 2000


def drive(x, dt):
    return x + dt * jnp.stack([jnp.cos(x[2]), jnp.sin(x[2]), 0 * x[2]])


def position(x, dt):
    return x[:2]


def dead_reckoning(dtype=np.float64):
    prior = gm.gaussian(np.zeros(3, dtype), np.array([1, 1, 0.36], dtype))
    return gm.StateSpaceModel(prior, gm.Additive(drive, 0.0, [2]), gm.Additive(position, 0.25))


def assert_on_the_arc(mean, variances):
    """After 50 m with a heading of N(0, 0.36), by E[cos kθ] = exp(−k² σ² / 2)."""
    squares = (1 + np.array([1, -1]) * np.exp(-0.72)) / 2
    means = np.array([np.exp(-0.18), 0])
    sds = np.sqrt(1 + 2500 * (squares - means**2))
    assert_allclose((mean[:2] - 50 * means) / sds, 0, atol=0.05)
    assert_allclose(np.sqrt(variances[:2]), sds, rtol=0.05)


def test_dead_reckoning_does_not_depend_on_how_finely_time_is_cut(dtype):
    """The other steps have no duration. The moving ones are evenly spaced, and never step 0."""
    ys = np.full((STEPS, 2), np.nan, dtype)
    for stride in (1, 2, 10, 40, 1000):
        durations = np.zeros(STEPS, dtype)
        durations[stride - 1 :: stride] = 50 * stride / STEPS
        result = gm.run_filter(gm.RecursiveAGSF(16), dead_reckoning(dtype), ys, durations)
        assert_on_the_arc(result.means[-1], result.variances[-1])


@pytest.mark.study
def test_small_steps_add_up_in_a_forecast_with_modes_and_inside_a_users_filter():
    filter, model, durations = gm.RecursiveAGSF(16), dead_reckoning(), np.full(500, 0.1)
    modes = gm.SwitchingModel(
        model.prior, [model.dynamics] * 2, model.observation, [[0.99, 0.01], [0.01, 0.99]]
    )
    ys = np.full((500, 2), np.nan)
    for result in (
        gm.forecast(filter, model, filter.init(model), 500, durations),
        gm.run_filter(gm.RecursiveAGSF(32), modes, ys, durations),
        gm.run_filter(Wrapper(filter), model, ys, durations),
    ):
        assert_on_the_arc(result.means[-1], result.variances[-1])


def rippled(x, u):
    return u[0] * x + u[1] * jnp.sin(u[2] * x + u[3]) + u[4] * x**2


def test_rippled_sensors_drawn_at_random(rng):
    cases = [(1, 4, 0, 2, 0.02, 1.2)]
    for phase in [0] * 60 + list(rng.uniform(0, 7, 20)):
        a, k, p, sd = rng.uniform([0.3, 1, 0.5, 0.1], [1.5, 8, 6, 0.3])
        x = p**0.5 * rng.normal()
        cases.append((a, k, phase, p, sd**2, x + a * np.sin(k * x + phase) + sd * rng.normal()))
    for a, k, phase, p, r, y in cases:
        u = np.array([1, a, k, phase, 0])
        mean, sd, _ = exact.one_update(rippled, p, r, y, u)
        result = gm.run_filter(gm.RecursiveAGSF(), exact.sensor_model(rippled, p, r), [y], u[None])
        assert (result.means[0, 0] - mean) ** 2 < 0.05 * sd**2


@pytest.mark.study
def test_many_weak_measurements_equal_one_strong_one(rng):
    u, ys = np.array([0.1, 0, 0, 0, 0.5]), 200**0.5 * rng.normal(size=STEPS)
    ys += 1 - ys.mean()
    mean, sd, _ = exact.one_update(rippled, 1, 200 / STEPS, ys.mean(), u)
    model = exact.sensor_model(rippled, 1, 200)
    result = gm.run_filter(gm.RecursiveAGSF(), model, ys, np.tile(u, (STEPS, 1)))
    assert sd > 1.1
    assert_allclose([result.means[-1, 0], result.variances[-1, 0] ** 0.5], [mean, sd], atol=0.1)


def test_the_innovation_test_is_quiet_on_right_innovations_and_finds_doubled_ones(rng):
    @jax.jit
    def penalties(nis):
        def step(statistic, x):
            return accumulate(statistic, surprise_of(x, np.ones(2, bool)))

        return jax.lax.scan(step, 0.0, nis)[1]

    nis = rng.chisquare(2, 20_000)
    assert penalties(nis).max() < 1.5
    assert np.argmax(np.asarray(penalties(4 * nis)) > 1.5) in range(1, 30)


@pytest.mark.study
def test_innovations_that_stay_large_are_flagged_wherever_the_filter_runs(tmp_path):
    """Each reading is 3 standard deviations off, which alone would be no cause for alarm."""
    filter, model = gm.RecursiveAGSF(8), exact.sensor_model(rippled, 1e-4, 1)
    inputs = np.tile([1, 0, 0, 0, 0.1], (8, 1))
    ys = (-1.0) ** np.arange(8) * np.array([[1], [3]])
    batch = jax.jit(jax.vmap(lambda y: gm.run_filter(filter, model, y, inputs, save="last")))(ys)
    assert_array_equal(batch.inaccurate, [False, True])

    # Each adds (9 · 3/4 − log 4) / 2 = 2.7 to the statistic, so the fifth takes it past 12.
    first = gm.run_filter(filter, model, ys[1, :4], inputs[:4])
    assert not first.inaccurate and not gm.run_filter(gm.EKF(), model, ys[1], inputs).inaccurate
    gm.save(tmp_path / "state.npz", first.final_state)
    with pytest.warns(gm.AccuracyWarning, match="Step 4 "):
        gm.run_filter(filter, model, ys[1, 4:], inputs[4:], state=gm.load(tmp_path / "state.npz"))


@pytest.mark.study
def test_a_study_counts_its_flagged_runs_and_stores_them(tmp_path):
    model, truth = exact.sensor_model(rippled, 1, 0.1), exact.sensor_model(rippled, 1, 0.25)
    inputs, key = np.tile([1, 0, 0, 0, 0.1], (50, 1)), jax.random.key(0)
    filters = {"mixture": gm.RecursiveAGSF(8), "EKF": gm.EKF()}
    options = {"truth": truth, "checkpoint": tmp_path, "progress": False}
    study = gm.monte_carlo(filters, model, 12, 50, key=key, inputs=inputs, **options)
    count = study["mixture"].num_inaccurate
    assert 0 < count < 12 and study["EKF"].num_inaccurate == 0
    header, row, _ = (line.split() for line in repr(study).splitlines())
    assert header[:3] == ["runs", "failed", "warned"] and row[3] == str(count)
    assert_array_equal(gm.load_study(tmp_path)["mixture"].inaccurate, study["mixture"].inaccurate)
