"""Dynamics in continuous time, against the matrix exponential and a stationary density."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_moments
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.special import exprel

import gmjax as gm

KEY = jax.random.key(0)
A, Q = np.array([[-0.2, 1.0], [-3.0, -0.4]]), np.array([[0.1, 0.05], [0.05, 0.4]])
H, R, P = np.array([[1.0, 0.3]]), np.array([[0.2]]), np.array([[1, 0.2], [0.2, 0.5]])
DURATIONS, YS = np.array([4.0, 0.05, 0, 1.3, 7, 0.4]), np.array([np.nan, 1, 0.7, -1, 0.3, 0.5])
study = functools.partial(pytest.param, marks=pytest.mark.study)


def drift(scale, x, u):
    return scale * A @ x


def elapsed(u):
    return u


def observe(x, u):
    return H @ x


def spring(dtype=np.float64, scale=1.0, **options):
    """It starts at the equilibrium, where a solver that watches only the mean takes one step."""
    dynamics = gm.Continuous(Partial(drift, jnp.asarray(scale)), Q, elapsed, **options)
    return gm.StateSpaceModel(
        gm.gaussian(np.zeros(2, dtype), P.astype(dtype)), dynamics, gm.Additive(observe, R)
    )


def exact(scale=1.0):
    """By Van Loan's block exponential."""
    steps, a = [], scale * A
    for duration in DURATIONS:
        blocks = expm(np.block([[-a, Q], [0 * a, a.T]]) * duration)
        f = blocks[2:, 2:].T
        steps.append((f, np.zeros(2), f @ blocks[:2, 2:], H, np.zeros(1), R))
    means, joint, evidence = reference.joint_posterior(np.zeros(2), P, steps, YS)
    return means, np.einsum("titj->tij", joint), evidence


@pytest.mark.parametrize(
    ("filter", "dtype", "options"),
    [
        (gm.EKF(), np.float64, {}),
        study(gm.UKF(), np.float32, {}),
        study(gm.RecursiveAGSF(4), np.float64, {}),
        study(gm.EKF(), np.float64, {"solver": diffrax.Kvaerno5()}),
    ],
    ids=["EKF", "UKF", "recursive", "implicit"],
)
def test_a_linear_equation_at_irregular_times(filter, dtype, options):
    result = gm.run_smoother(filter, spring(dtype, **options), YS.astype(dtype), DURATIONS)
    assert result.means.dtype == dtype
    assert_moments(result, *exact()[:2], 1e-4)
    assert_allclose(result.log_likelihood, exact()[2], rtol=1e-4)


@pytest.mark.study
@pytest.mark.parametrize(
    "filter",
    [pytest.param(gm.BootstrapFilter(20_000), marks=pytest.mark.optimized), gm.AGSF(3)],
    ids=["particles", "AGSF"],
)
def test_other_filters(filter):
    result = gm.run_filter(filter, spring(), YS, DURATIONS, KEY)
    assert_allclose(result.means[-1], exact()[0][-1], atol=0.03)
    assert_allclose(result.log_likelihood, exact()[2], atol=0.05)


def test_the_gradient_passes_a_duration_of_zero():
    slope = jax.grad(
        lambda s: gm.run_filter(gm.EKF(), spring(scale=s), YS, DURATIONS).log_likelihood
    )
    assert_allclose(slope(1.0), (exact(1.0001)[2] - exact(0.9999)[2]) / 0.0002, rtol=1e-3)


def test_a_negative_duration_and_a_failed_solver_name_their_cause():
    with pytest.raises(gm.FilterError, match="step 1.*`duration`"):
        gm.run_smoother(gm.EKF(), spring(), YS, DURATIONS * np.array([1, -1, 1, 1, 1, 1]))
    with pytest.raises(gm.FilterError, match="step 0.*solver.*`max_steps`"):
        gm.run_smoother(gm.EKF(), spring(scale=1e6), YS, DURATIONS)
    with pytest.raises(ValueError, match="`duration`"):
        gm.Continuous(observe, duration=-1)
    with pytest.raises(TypeError, match="`solver`"):
        gm.Continuous(observe, solver=diffrax.Euler())


def first(x, u):
    return x[0]


def decay(rates, x, u):
    return -rates * x


def decaying(rates, mean, variances, diffusion=None, duration=1.0, **options):
    dynamics = gm.Continuous(Partial(decay, jnp.asarray(rates)), diffusion, duration, **options)
    return gm.StateSpaceModel(gm.gaussian(mean, variances), dynamics, gm.Additive(first, 1.0))


def opaque_decay(rates, x, u):
    return -rates * jnp.where(x > 0, x, x)


@pytest.mark.study
@pytest.mark.parametrize("drift", [decay, opaque_decay])
@pytest.mark.parametrize(
    ("rates", "mean", "variances", "diffusion", "duration"),
    [
        ([5.0] * 9, [0.0] * 9, [1.0] * 9, [0.1] * 9, 1.0),
        ([0.0, 5.0], [0.0, 0.0], [1.0, 1e-9], [1.0, 1e-8], 1.0),
        ([1.0, 1.0], [5e-12, 0.0], [1e-26, 0.0], [0.0, 0.0], 5.0),
        ([0.1, 20.0], [0.0, 0.0], [1e10, 1e10], [1e-18, 1.0], 0.5),
    ],
    ids=["nine states", "small noise", "small state", "vague prior"],
)
def test_a_prediction_at_any_size_and_in_any_units(
    drift, rates, mean, variances, diffusion, duration
):
    rates, mean, variances, diffusion = map(np.array, (rates, mean, variances, diffusion))
    dynamics = gm.Continuous(Partial(drift, rates), diffusion, duration)
    model = gm.StateSpaceModel(gm.gaussian(mean, variances), dynamics, gm.Additive(first, 1.0))
    result, kept = gm.run_filter(gm.UKF(), model, [np.nan]), np.exp(-rates * duration)
    added = diffusion * duration * exprel(-2 * rates * duration)
    assert_allclose(result.variances[0], variances * kept**2 + added, rtol=1e-4)
    assert_allclose(result.means[0, 0], mean[0] * kept[0], rtol=1e-4, atol=1e-6 * added[0] ** 0.5)


def test_a_small_state_is_simulated():
    states = gm.simulate(decaying([1.0], 5e-12, 0.0, duration=5.0), 1, key=KEY)[0]
    assert_allclose(states, 5e-12 * np.exp(-5), rtol=1e-4)


def gompertz(rate, mean, variance, duration):
    drift = Partial(lambda rate, x, u: -rate * x * jnp.log(x), jnp.asarray(rate))
    dynamics = gm.Continuous(drift, 0.01, duration)
    return gm.StateSpaceModel(gm.gaussian(mean, variance), dynamics, gm.Additive(first, 0.1))


@pytest.mark.study
@pytest.mark.parametrize("filter", [gm.EKF(), gm.UKF()], ids=["EKF", "UKF"])
def test_a_trial_step_that_leaves_the_domain_leaves_the_gradient_alone(filter):
    @jax.jit
    @jax.value_and_grad
    def score(rate):
        return gm.run_filter(filter, gompertz(rate, 5.0, 0.01, 3.0), [1.5]).log_likelihood

    slope = score(1.0)[1]
    difference = (score(1.001)[0] - score(0.999)[0]) / 0.002
    assert_allclose(slope, difference, rtol=1e-3)
    assert_allclose(slope, -1.049, rtol=0.02)


@pytest.mark.study
def test_a_stray_point_does_not_fail_the_others():
    result = gm.run_filter(gm.RecursiveAGSF(8), gompertz(1.0, 1.0, 0.28**2, 0.5), [np.nan])
    x = np.linspace(1e-6, 3, 3001)
    mass = np.exp(-((x - 1) ** 2) / 2 / 0.28**2)
    assert_allclose(result.means[0], mass @ x ** np.exp(-0.5) / mass.sum(), atol=0.01)


@pytest.mark.study
@pytest.mark.parametrize("duration", [1.0, 100.0])
def test_a_stiff_equation_in_float32(duration):
    a, mean = np.array([[-100, 100], [0, -0.1]], np.float32), np.array([3, 1], np.float32)
    dynamics = gm.Continuous(lambda x, u: a @ x, 0.01, duration, solver=diffrax.Kvaerno5())
    model = gm.StateSpaceModel(gm.gaussian(mean, 0.1), dynamics, gm.Additive(first, 1.0))
    result, f = (
        gm.run_filter(gm.EKF(), model, np.float32([np.nan])),
        expm(duration * a.astype(float)),
    )
    rest = solve_continuous_lyapunov(a.astype(float), -0.01 * np.eye(2))
    assert_moments(
        result, (f @ mean)[None], np.array([rest + f @ (0.1 * np.eye(2) - rest) @ f.T]), 1e-3
    )


@pytest.mark.study
def test_the_noise_of_a_long_chain_from_a_known_start():
    """Its variances grow from 0 as powers of the time up to the seventh."""
    dynamics = gm.Continuous(lambda x, u: jnp.append(x[1:], 0), [0, 0, 0, 1e-12], 2.0, max_steps=64)
    model = gm.StateSpaceModel(gm.gaussian(np.zeros(4), 0.0), dynamics, gm.Additive(first, 1.0))
    found = gm.run_filter(gm.EKF(), model, [np.nan]).variances[0]
    assert_allclose(found, 1e-12 * np.array([128 / 252, 32 / 20, 8 / 3, 2]), rtol=1e-4)


@pytest.mark.study
@pytest.mark.parametrize("d", [32, 33])
def test_members_are_drawn_alike_on_both_sides_of_the_size_that_changes_the_method(d):
    rates, count = np.geomspace(0.1, 200, d), 1000 if d > 32 else 200
    model = decaying(rates, np.ones(d), 0.0, 2 * rates)
    result = gm.run_filter(gm.EnKF(count), model, [np.nan], key=KEY)
    variances = 1 - np.exp(-2 * rates)
    assert np.abs((result.means[0] - np.exp(-rates)) / np.sqrt(variances / count)).max() < 4
    for part in np.array_split(result.variances[0] / variances, 3):
        assert abs(part.mean() - 1) < 3 * np.sqrt(2 / count / len(part))


@pytest.mark.study
@pytest.mark.parametrize("diffusion", [None, 0.1])
def test_an_ensemble_of_many_states_forms_no_matrix(diffusion):
    dynamics = gm.Continuous(lambda x, u: jnp.roll(x, 1) - x**3, diffusion)
    model = gm.StateSpaceModel(gm.gaussian(np.zeros(1000), 1.0), dynamics, gm.Additive(first, 1.0))
    run = jax.jit(lambda ys: gm.run_filter(gm.EnKF(40), model, ys, None, KEY, save="variances"))
    assert run.lower(np.zeros(3)).compile().memory_analysis().temp_size_in_bytes < 8e6


@pytest.mark.study
def test_a_simulated_mode_is_independent_of_its_steps_noise():
    form = gm.Continuous(lambda x, u: 1e-9 * jnp.sin(x), 1.0, num_substeps=16)
    sensor, prior = gm.Additive(first, 1.0), gm.gaussian(0.0, 1.0)
    model = gm.SwitchingModel(prior, form, sensor, np.full((2, 2), 0.5))
    states, _, modes = gm.simulate(model, 2000, key=KEY, return_modes=True)
    assert abs(np.corrcoef(np.diff(states[:, 0]), modes[1:])[0, 1]) < 0.07


@pytest.mark.study
def test_simulated_paths_of_a_double_well_have_its_stationary_density():
    dynamics = gm.Continuous(lambda x, u: x - x**3, 0.5)
    model = gm.StateSpaceModel(gm.gaussian(1.0, 0.0), dynamics, gm.Additive(lambda x, u: x, 1.0))
    states = np.asarray(gm.simulate(model, 4000, key=KEY)[0])
    x = np.linspace(-3, 3, 601)
    mass = np.exp(2 * x**2 - x**4)
    assert_allclose(np.mean(states**2), mass @ x**2 / mass.sum(), rtol=0.04)
    assert abs(states.mean()) < 0.2
