"""jit, vmap and grad."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from cases import curved_case, curved_move, curved_observe, linear_case, mixture_arrays, published
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)


@pytest.mark.study
@pytest.mark.parametrize(
    "make",
    [lambda r: gm.AGSF(3, update_rho=r), lambda r: published(3, rho=r)],
    ids=["default", "published"],
)
def test_vmap_over_data_keys_and_parameters(make):
    models, ys, inputs = zip(*(curved_case(seed) for seed in range(3)), strict=True)
    rhos, keys = np.array([0.2, 0.6, 1.0]), jax.random.split(KEY, 3)

    def run(rho, model, ys, inputs, key):
        return gm.run_filter(make(rho), model, ys, inputs, key)

    stacked = jax.tree.map(lambda *x: jnp.stack(x), *models)
    batch = jax.jit(jax.vmap(run))(rhos, stacked, np.array(ys), np.array(inputs), keys)
    for i in range(3):
        alone = run(rhos[i], models[i], ys[i], inputs[i], keys[i])
        assert_allclose(batch.means[i], alone.means, atol=1e-9)
        assert_allclose(batch.final_state.density.mean()[i], alone.means[-1], atol=1e-9)


def test_new_parameter_values_compile_nothing(compilations):
    def run(seed, rho, scale):
        filter = published(3, rho=rho, rule=gm.Unscented(alpha=scale))
        return float(gm.run_filter(filter, *curved_case(seed), jax.random.key(seed)).log_likelihood)

    first = run(0, 0.7, 1.0)
    assert compilations
    compilations.clear()
    assert run(1, 1, 0.5) != first and not compilations


def score(filter, model, ys, inputs):
    result = gm.run_filter(filter, model, ys, inputs, KEY)
    return result.log_likelihood + result.means.sum() + result.covariances.sum()


score_and_gradient = jax.jit(jax.value_and_grad(score, argnums=(0, 1, 3)))


@pytest.mark.parametrize(
    ("filter", "case"),
    [
        (gm.EKF, lambda: linear_case()[:3]),
        pytest.param(lambda: gm.UKF(0.7), lambda: linear_case(d=9)[:3], marks=pytest.mark.study),
        (lambda: gm.AGSF(3), lambda: curved_case(steps=4)),
    ],
    ids=["EKF", "UKF", "AGSF"],
)
def test_gradients_agree_with_finite_differences(filter, case, rng):
    filter, (model, ys, inputs) = filter(), case()
    gradient = ravel_pytree(score_and_gradient(filter, model, ys, inputs)[1])[0]
    point, unravel = ravel_pytree((filter, model, inputs))

    def nudge(x):
        if x.ndim < 2 or x.shape[-1] != x.shape[-2] or not np.allclose(x, x.mT):
            return rng.normal(size=x.shape)
        twist = rng.normal(size=x.shape) @ x  # keeps a covariance's symmetry and rank
        return twist + twist.mT

    direction = ravel_pytree(jax.tree.map(nudge, (filter, model, inputs)))[0]

    def at(step):
        filter, model, inputs = unravel(point + step * direction)
        return score_and_gradient(filter, model, ys, inputs)[0]

    assert_allclose(gradient @ direction, (at(1e-6) - at(-1e-6)) / 2e-6, rtol=1e-5)


def observe_with_gain(x, u):
    return curved_observe(x, u["turn"]) * u["gain"]


def move_by_turn(x, u):
    return curved_move(x, u["turn"])


@pytest.mark.study
@pytest.mark.parametrize(
    "make",
    [lambda r: gm.AGSF(4, predict_rho=r), lambda r: published(4, rho=r, rule=gm.Cubature())],
    ids=["default", "published"],
)
def test_gradients_are_finite_in_every_degenerate_case(make, rng):
    plain, ys, turns = curved_case(dtype=np.float32)
    ys[0] = ys[3] = ys[5, 1] = np.nan
    inputs = {"turn": turns, "gain": np.where(np.isnan(ys), np.nan, 1)}
    weights, means, covariances = (a.astype(np.float32) for a in mixture_arrays(rng, 3, 2))
    weights[1], means[1], covariances[2] = 0, np.nan, 0
    for rho in (0.0, 1.0):
        for q in (np.zeros((2, 2)), np.array([[1, -2], [-2, 4]]) / 100):
            model = gm.StateSpaceModel(
                gm.GaussianMixture(weights, means, covariances),
                gm.Additive(move_by_turn, q),
                gm.Additive(observe_with_gain, plain.observation.noise),
            )
            value, gradient = score_and_gradient(make(rho), model, ys, inputs)
            assert np.isfinite(value) and np.isfinite(ravel_pytree(gradient)[0]).all()
            assert np.abs(gradient[1].observation.noise).min() > 0


def test_a_network_in_the_model_gets_gradients():
    class Learned(eqx.Module):
        network: eqx.nn.MLP

        def __call__(self, x, u):
            return curved_move(x, u) + self.network(x)

    plain, ys, inputs = curved_case()

    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(fn):
        model = gm.StateSpaceModel(
            plain.prior, gm.Additive(fn, plain.dynamics.noise), plain.observation
        )
        return gm.run_filter(gm.EKF(), model, ys, inputs).log_likelihood

    slopes = ravel_pytree(gradient(Learned(eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=KEY))))[0]
    assert slopes.size == 22 and np.all(np.isfinite(slopes) & (slopes != 0))


@pytest.mark.study
def test_a_solver_inside_the_dynamics_is_batched_and_differentiated():
    """z + z³ = 2x is solved by optimistix, and in closed form."""
    plain, ys, inputs = curved_case(steps=3)

    def solved(b):
        return optx.root_find(lambda z, b: z + z**3 - b, optx.Newton(1e-12, 1e-12), b, b).value

    def closed(b):
        return 2 / np.sqrt(3) * jnp.sinh(jnp.arcsinh(1.5 * np.sqrt(3) * b) / 3)

    def total(scale, root):
        dynamics = gm.Additive(lambda x, u: root(scale * x), plain.dynamics.noise)
        model = gm.StateSpaceModel(plain.prior, dynamics, plain.observation)
        run = jax.vmap(lambda y: gm.run_filter(gm.EKF(), model, y, inputs).log_likelihood)
        return run(np.stack([ys, -ys])).sum()

    both = jax.jit(jax.value_and_grad(total), static_argnums=1)
    assert_allclose(both(2.0, solved), both(2.0, closed), rtol=1e-8)
