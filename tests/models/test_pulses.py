"""A drift with a pulse, against the closed form: an infusion into a compartment that decays."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)
DECAY, DIFFUSION = 0.05, 1e-4
MINUTE = 1 / 60
NOTHING = np.full(3, np.nan)


def drift(x, u):
    """The last coordinate is the clock. The others decay three times as fast during the pulse."""
    hour = x[-1] - u["day"]
    is_on = (hour >= u["on"]) & (hour < u["on"] + u["width"])
    rates = jnp.where(is_on, u["dose"] / u["width"] - 3 * DECAY * x[:-1], -DECAY * x[:-1])
    return jnp.append(rates, 1)


def jumps(u):
    return [u["on"] + u["width"], np.nan, -3.0, u["on"], 99.0]


def width(u):
    return u["width"]


def first(x, u):
    return x[0]


def model_of(dtype=np.float64, size=1, noise=1.0, **options):
    diffusion = np.append(np.full(size, noise * DIFFUSION), 0)
    prior = gm.gaussian(np.zeros(size + 1, dtype), (100 * diffusion).astype(dtype))
    dynamics = gm.Continuous(drift, diffusion, 24.0, **options)
    return gm.StateSpaceModel(prior, dynamics, gm.Additive(first, 0.01))


def days(width=1.0, dose=1.0, on=(16.0, 0.0, 22.3)):
    ones = np.ones(3)
    return {"day": 24.0 * np.arange(3), "on": on * ones, "width": width * ones, "dose": dose * ones}


def exact(inputs, noise=1.0):
    """The mean and variance at the end of each day, and each day's transition."""
    mean, variance, rows = 0.0, 100 * noise * DIFFUSION, []
    for on, width, dose in zip(inputs["on"], inputs["width"], inputs["dose"], strict=True):
        parts = (on, DECAY, 0), (width, 3 * DECAY, dose / width), (24 - on - width, DECAY, 0)
        for time, decay, rate in parts:
            kept = np.exp(-decay * time)
            mean = kept * mean + rate * (1 - kept) / decay
            variance = kept**2 * variance + noise * DIFFUSION * (1 - kept**2) / (2 * decay)
        rows.append((mean, variance, np.exp(-DECAY * (24 + 2 * width))))
    return np.transpose(rows)


def assert_predicted(filter, model, inputs, rtol, noise=1.0):
    ys = NOTHING.astype(model.prior.means.dtype)
    result = gm.run_filter(filter, model, ys, inputs)
    found = result.means[:, 0], result.variances[:, 0]
    assert_allclose(found, exact(inputs, noise)[:2], rtol)


study = pytest.mark.study


def test_the_times_of_jumps_give_a_pulse_of_any_width_and_in_any_units():
    for inputs in (days(), days(MINUTE), days(MINUTE / 60)):
        assert_predicted(gm.EKF(), model_of(jump_times=jumps), inputs, 1e-5)
    assert_predicted(gm.EKF(), model_of(noise=0, jump_times=jumps), days(dose=1e-12), 1e-5, 0)


def test_an_hour_in_a_day_is_found_without_help():
    for on in np.linspace(0, 23, 12).reshape(4, 3):
        assert_predicted(gm.EKF(), model_of(np.float32), days(on=on), 1e-3)
    assert_predicted(gm.EKF(), model_of(np.float32), days(24 / 64), 1e-3)


@study
@pytest.mark.parametrize(
    ("filter", "dtype", "options"),
    [
        (gm.UKF, np.float32, {"max_step_size": width}),
        (gm.EKF, np.float32, {"jump_times": jumps, "solver": diffrax.Kvaerno5()}),
    ],
    ids=["longest step", "implicit"],
)
def test_two_minutes_in_a_day(filter, dtype, options):
    with jax.enable_x64(False):
        assert_predicted(filter(), model_of(dtype, **options), days(2 * MINUTE), 2e-3)


@study
def test_a_smoother():
    inputs, ys = days(MINUTE), np.array([np.nan, np.nan, 1.3])
    means, variances, transitions = exact(inputs)
    covariances = variances * np.array([transitions[1] * transitions[2], transitions[2], 1])
    expected = means + covariances / (variances[2] + 0.01) * (ys[2] - means[2])
    result = gm.run_smoother(gm.UKF(), model_of(jump_times=jumps), ys, inputs)
    assert_allclose(result.means[:, 0], expected, 1e-5)


@study
@pytest.mark.parametrize("size", [1, 33])
def test_paths_are_drawn_through_the_pulse_by_both_methods(size):
    inputs, count = days(MINUTE), 2000 // size
    model = model_of(size=size, jump_times=jumps)
    states = jax.vmap(lambda key: gm.simulate(model, 3, key=key, inputs=inputs)[0])(
        jax.random.split(KEY, count)
    )
    means, variances, _ = exact(inputs)
    assert_allclose(states[..., :-1].mean((0, 2)), means, atol=4 * (variances[0] / 2000) ** 0.5)
    assert_allclose(states[..., :-1].var((0, 2)), variances, 4 * (2 / 2000) ** 0.5)


@study
def test_the_gradient_in_the_time_and_the_width_of_a_pulse():
    def from_start(on, width, x, u):
        return drift(x, {"day": 0.0, "on": on, "width": width, "dose": 1.0})

    def moments(times):
        on, width = times
        model = model_of()
        flow = Partial(from_start, on, width)
        dynamics = gm.Continuous(flow, [DIFFUSION, 0], 24.0, jump_times=[on, on + width])
        result = gm.run_filter(
            gm.EKF(), gm.StateSpaceModel(model.prior, dynamics, model.observation), [np.nan]
        )
        return result.means[0, 0] + 1e3 * result.variances[0, 0]

    def expected(times):
        mean, variance, _ = exact(days(times[1], on=times[0]))[:, 0]
        return mean + 1e3 * variance

    times = np.array([16.0, 0.5])
    slopes = [(expected(times + h) - expected(times - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(moments))(times), slopes, 1e-4)


def test_fixed_times_have_no_gradient_for_tune_to_follow():
    dynamics = gm.Continuous(drift, jump_times=[0.2, 0.7])
    slopes = jax.grad(lambda dynamics: dynamics.jump_times(None).sum())(dynamics)
    assert not any(leaf.any() for leaf in jax.tree.leaves(slopes))


@study
def test_a_longest_step_that_is_not_positive_is_a_fault():
    inputs = days(2 * MINUTE) | {"width": np.array([1.0, -1.0, 1.0])}
    with jax.enable_x64(False):
        model = model_of(np.float32, max_step_size=width)
        status = gm.run_filter(gm.UKF(), model, np.float32(NOTHING), inputs, throw=False).status
    assert status.code == gm.Fault.INVALID_DURATION and status.step == 1
