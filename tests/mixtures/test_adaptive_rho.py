"""The paper's Theorems 1 and 2, and its program (45)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import dense_covariance
from numpy.testing import assert_allclose

import gmjax as gm
from gmjax.mixtures.adaptive_rho import solve_box_sdp


class Quadratic(eqx.Module):
    slope: jax.Array
    hessians: jax.Array

    def __call__(self, x, u):
        return self.slope @ x + 0.5 * jnp.einsum("iab,a,b->i", self.hessians, x, x)


def symmetric(rng, *shape):
    matrices = rng.normal(size=shape)
    return (matrices + matrices.mT) / 2


def quadratic_model(fn, covariance):
    d = len(covariance)
    form = gm.Additive(fn, np.zeros((d, d)))
    return gm.StateSpaceModel(gm.gaussian(np.zeros(d), covariance), form, form)


def psi(fn, covariance, delta, n):
    """Equation 46."""
    variance = np.trace((covariance - delta) @ fn.slope.T @ fn.slope) / n
    return variance + np.sum(np.einsum("ab,iab->i", delta, fn.hessians) ** 2) / 4


@pytest.mark.study
@pytest.mark.optimized
def test_theorems_1_and_2_against_simulation(rng):
    covariance, n = dense_covariance(rng, 3), 400
    fn = Quadratic(rng.normal(size=(3, 3)), 0.025 * (np.eye(3) + symmetric(rng, 3, 3, 3)))
    model = quadratic_model(fn, covariance)
    truth = 0.5 * np.einsum("ab,iab->i", covariance, fn.hessians)

    @jax.jit
    def simulated_error(rho):
        filter = gm.AGSF(1, n, predict_rho=rho, split=gm.RandomSplit())

        def error(key):
            mean = filter.predict(model, filter.init(model), key=key).density.mean()
            return jnp.sum((mean - truth) ** 2)

        return jax.vmap(error)(jax.random.split(jax.random.key(0), 2000)).mean()

    rhos = np.linspace(0, 1, 11)
    errors = np.array([simulated_error(rho) for rho in rhos])
    assert_allclose(errors, [psi(fn, covariance, rho * covariance, n) for rho in rhos], rtol=0.06)

    filter = gm.AGSF(1, n, n, gm.AdaptiveRho(), gm.AdaptiveRho(), split=gm.RandomSplit())
    chosen = [filter.chosen_rho(model, filter.init(model), update=u) for u in (False, True)]
    equation_47 = 2 / n * np.trace(covariance @ fn.slope.T @ fn.slope) / np.sum(4 * truth**2)
    assert_allclose(chosen, equation_47)
    assert 0.2 < equation_47 < 0.8 and abs(rhos[errors.argmin()] - equation_47) < 0.1


def update_rho(model, u=None, policy=gm.AdaptiveRho):
    filter = gm.AGSF(1, 5, 5, 1, policy(), split=gm.RandomSplit())
    return np.asarray(filter.chosen_rho(model, filter.init(model), u, update=True))


@pytest.mark.study
@pytest.mark.parametrize("noise_mean", [1e-4, 0])
def test_rho_reacts_to_volatility_with_or_without_a_noise_mean(noise_mean, dtype):
    plain, _ = gm.problems.switching_volatility(noise_mean, dtype=dtype)
    prior = gm.gaussian(np.array([1, -2, 0, 3], dtype), 13 * np.eye(4, dtype=dtype))
    model = gm.StateSpaceModel(prior, plain.dynamics, plain.observation)
    assert_allclose(update_rho(model, 0.0), 1)
    assert_allclose(update_rho(model, 1.0), 2 * 4**2 / (5 * 13), rtol=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("policy", [gm.AdaptiveRho, gm.DirectionalRho])
def test_degenerate_functions_give_a_rho_and_never_nan(policy):
    def observe(x, v, u):
        return u[0] * x * v + u[1] * x**2 + u[2] * x + u[3] * v

    still = gm.Additive(lambda x, u: x, 0.0)
    model = gm.StateSpaceModel(gm.gaussian([0.0], [[1.0]]), still, gm.NonAdditive(observe, 1.0))
    product, square, linear, constant = (update_rho(model, u, policy).item() for u in np.eye(4))
    assert_allclose([product, square, linear, constant], [0.1, 0, 1, 1], atol=0.01)
    cusp = gm.StateSpaceModel(model.prior, still, gm.Additive(lambda x, u: jnp.sqrt(x**2), 1.0))
    assert update_rho(cusp, None, policy) == 1


def projected_gradient(a, h, iterations=4000):
    """An independent solver: accelerated steps, each clipped to 0 ≼ D ≼ I."""
    rate, current = 2 / np.sum(h**2), np.eye(len(a))
    ahead = current
    for k in range(iterations):
        gradient = 0.5 * np.einsum("i,iab->ab", np.einsum("ab,iab->i", ahead, h), h) - a
        values, vectors = np.linalg.eigh(ahead - rate * gradient)
        current, previous = vectors * np.clip(values, 0, 1) @ vectors.T, current
        ahead = current + k / (k + 3) * (current - previous)
    return current


@pytest.mark.study
def test_the_program_is_solved_as_well_as_by_an_independent_solver(dtype):
    solve = jax.jit(solve_box_sdp)
    for seed in range(15):
        rng = np.random.default_rng(seed)
        a = 10 ** rng.uniform(-2, 0) * dense_covariance(rng, 4, 1 + seed % 4)
        h = symmetric(rng, 3, 4, 4) + rng.normal(size=(3, 1, 1)) * np.eye(4)
        h[2] = h[0] if seed % 3 else h[2]
        shares, axes = map(np.asarray, solve(a.astype(dtype), h.astype(dtype)))
        assert shares.dtype == dtype and np.all((shares >= 0) & (shares <= 1))
        ours, theirs = (
            np.sum(a * (np.eye(4) - d)) + np.sum(np.einsum("ab,iab->i", d, h) ** 2) / 4
            for d in (axes * shares @ axes.T, projected_gradient(a, h))
        )
        assert abs(ours - theirs) < (2e-4 if dtype == np.float64 else 0.02) * np.trace(a)


def test_directional_rho_narrows_only_the_nonlinear_direction(rng):
    covariance, n = dense_covariance(rng, 3), 5
    normal = rng.normal(size=3)
    # Slopes along the nonlinear direction, or uncorrelated with it, keep the answer simple.
    slope = np.vstack([normal, np.linalg.svd([covariance @ normal])[2][1:]])
    hessians = np.array([np.outer(normal, normal), np.zeros((3, 3)), np.zeros((3, 3))])
    fn = Quadratic(slope, hessians)
    filter = gm.AGSF(1, n, predict_rho=gm.DirectionalRho(), split=gm.RandomSplit())

    def narrowest(scale):
        model = quadratic_model(fn, scale * covariance)
        return filter.chosen_rho(model, filter.init(model))[0]

    rho = 2 / (n * normal @ covariance @ normal)
    assert rho < 1
    found, derivative = jax.jvp(narrowest, (1.0,), (1.0,))
    assert_allclose(found, [rho, 1, 1], rtol=1e-3)
    assert_allclose(derivative, [-rho, 0, 0], rtol=1e-3)
    model = quadratic_model(fn, covariance)
    children = filter.predict(model, filter.init(model), key=jax.random.key(0)).density
    assert_allclose(children.means[:, 1:], 0, atol=1e-3)
    assert_allclose(
        children.covariances[0, 1:, 1:], (slope @ covariance @ slope.T)[1:, 1:], rtol=1e-4
    )
