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
from scipy.linalg import expm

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


def look(x, u):
    return H @ x


def spring(dtype=np.float64, scale=1.0, **options):
    """It starts at the equilibrium, where a solver that watches only the mean takes one step."""
    dynamics = gm.Continuous(Partial(drift, jnp.asarray(scale)), Q, elapsed, **options)
    return gm.StateSpaceModel(
        gm.gaussian(np.zeros(2, dtype), P.astype(dtype)), dynamics, gm.Additive(look, R)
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
    "filter", [gm.BootstrapFilter(20_000), gm.AGSF(3)], ids=["particles", "AGSF"]
)
def test_other_filters(filter):
    result = gm.run_filter(filter, spring(), YS, DURATIONS, KEY)
    assert_allclose(result.means[-1], exact()[0][-1], atol=0.03)
    assert_allclose(result.log_likelihood, exact()[2], atol=0.05)


@pytest.mark.study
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
        gm.Continuous(look, duration=-1)
    with pytest.raises(TypeError, match="`solver`"):
        gm.Continuous(look, solver=diffrax.Euler())


def test_simulated_paths_of_a_double_well_have_its_stationary_density():
    dynamics = gm.Continuous(lambda x, u: x - x**3, 0.5)
    model = gm.StateSpaceModel(gm.gaussian(1.0, 0.0), dynamics, gm.Additive(lambda x, u: x, 1.0))
    states = np.asarray(gm.simulate(model, 4000, key=KEY)[0])
    x = np.linspace(-3, 3, 601)
    mass = np.exp(2 * x**2 - x**4)
    assert_allclose(np.mean(states**2), mass @ x**2 / mass.sum(), rtol=0.04)
    assert abs(states.mean()) < 0.2
