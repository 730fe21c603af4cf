import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import curved_case, dense_covariance, linear_case, published
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)


def tune(loss, initial, **options):
    return gm.tune(loss, initial, key=KEY, **{"progress": False, **options})


@pytest.mark.study
def test_a_noise_covariance_reaches_its_maximum_likelihood_and_nothing_else_moves(rng):
    ys = rng.multivariate_normal([0, 0], 3 * dense_covariance(rng, 2), 50)
    still = gm.Additive(lambda x, u: x, np.zeros((2, 2)))
    model = gm.StateSpaceModel(
        gm.gaussian([0, 0], np.zeros((2, 2))), still, gm.Additive(still.fn, np.eye(2))
    )

    def loss(model, key):
        return -gm.run_filter(gm.EKF(), model, ys, throw=False).log_likelihood

    result = tune(loss, model, num_steps=200, learning_rate=0.1, where=lambda m: m.observation)
    assert_allclose(result.value.observation.noise, ys.T @ ys / 50, rtol=0.01)
    assert not result.value.prior.means.any() and result.losses[-1] < result.losses[0]


def test_constraints_hold_however_hard_the_loss_pushes():
    initial = (
        gm.AGSF(2, predict_rho=1, update_rho=0.5),
        gm.FixedSchedule([0.5, 0.3, 0.2]),
        curved_case()[0].prior,
        2.0,
    )

    def loss(candidate, key):
        filter, schedule, prior, own = candidate
        return (
            filter.predict_rho
            - filter.update_rho
            + schedule.exponents[0]
            + prior.covariances[0, 0, 1]
            + own
        )

    options = {"constraints": (None, None, None, "positive"), "learning_rate": 0.3}
    filter, schedule, prior, own = tune(loss, initial, num_steps=60, **options).value
    assert 0 <= filter.predict_rho < 0.5 and 0.9 < filter.update_rho <= 1 and 0 < own < 0.1
    assert 0 <= schedule.exponents[0] < 0.01 and np.isclose(schedule.exponents.sum(), 1)
    assert prior.covariances[0, 0, 1] < -2 and np.linalg.eigvalsh(prior.covariances).min() > 0


def test_tuning_survives_steps_that_are_not_finite(capsys):
    result = tune(
        lambda x, key: x - 0.01 * jnp.log(x), 1.0, num_steps=300, learning_rate=0.3, progress=True
    )
    assert np.isnan(result.losses).any() and 0 < result.value < 0.05
    assert "300/300" in capsys.readouterr().err
    with pytest.raises(ValueError, match="not finite at `initial`"):
        tune(lambda x, key: jnp.log(x), -1.0, num_steps=3)
    with pytest.raises(ValueError, match="nothing to tune"):
        tune(lambda f, key: 0.0, gm.EKF())


def test_rho_as_a_function_of_the_input_and_the_component():
    class Schedule(eqx.Module):
        slope: jax.Array

        def __call__(self, u, mean, covariance):
            return self.slope * u * covariance[0, 0] / (1 + mean[1] ** 2)

    model = curved_case()[0]

    @jax.jit
    def spread(slope):
        filter = gm.AGSF(1, 5, predict_rho=Schedule(slope))
        state = filter.predict(model, filter.init(model), 0.5, throw=False)
        return state.density.covariances.sum(), (
            state.status.code,
            filter.chosen_rho(model, filter.init(model), 0.5),
        )

    slope, (code, rho) = jax.grad(spread, has_aux=True)(0.3)
    assert code == 0 and spread(100.0)[1][0] == gm.Fault.INVALID_RHO
    assert_allclose(
        rho, 0.15 * model.prior.covariances[0, 0, 0] / (1 + model.prior.means[0, 1] ** 2)
    )
    assert_allclose(slope, (spread(0.3 + 1e-6)[0] - spread(0.3 - 1e-6)[0]) / 2e-6, rtol=1e-6)


@pytest.mark.optimized
@pytest.mark.parametrize(
    "filter",
    [
        lambda: gm.BootstrapFilter(500, ess_threshold=1),
        lambda: gm.AuxiliaryFilter(500),
        lambda: published(100, 2, 0.3),
    ],
    ids=["bootstrap", "auxiliary", "published"],
)
@pytest.mark.study
def test_gradients_through_resampling_average_to_the_kalman_score(filter):
    prior, ys = gm.gaussian([0.0], [[1.0]]), np.array([1.0, 1.8, np.nan, 2.5, 1.2, 2.0])

    def score(filter, key):
        def total(parameters):
            dynamics = gm.Additive(lambda x, u: parameters[0] * x, parameters[1])
            model = gm.StateSpaceModel(prior, dynamics, gm.Additive(lambda x, u: x, parameters[2]))
            return gm.run_filter(filter, model, ys, key=key, save="last").log_likelihood

        return jax.grad(total)(np.array([0.7, 0.4, 0.8]))

    scores = jax.jit(jax.vmap(lambda key: score(filter(), key)))(jax.random.split(KEY, 400))
    assert_allclose(scores.mean(0), score(gm.EKF(), None), rtol=0.05, atol=0.05)


def test_reverse_mode_keeps_only_the_states():
    model, ys, inputs, _ = linear_case()
    pull_back = jax.eval_shape(
        lambda m: jax.vjp(
            lambda m: gm.run_filter(gm.AGSF(8), m, ys, inputs, throw=False).log_likelihood, m
        )[1],
        model,
    )
    assert sum(x.size for x in jax.tree.leaves(pull_back)) < 3 * len(ys) * 8 * (1 + 3 + 9)


def test_gradient_memory_fades_the_past_and_changes_no_value():
    def last_mean(drift, memory):
        walk = gm.Additive(lambda x, u: x + drift, 1.0)
        model = gm.StateSpaceModel(gm.gaussian([0.0], [[1.0]]), walk, walk)
        return gm.run_filter(gm.EKF(), model, np.full(3, np.nan), gradient_memory=memory).means[
            -1, 0
        ]

    both = jax.jit(jax.value_and_grad(last_mean))
    assert_allclose([both(2.0, 1.0), both(2.0, 0.5)], [[6, 3], [6, 1 + 0.5 + 0.25]])


@pytest.mark.study
def test_the_linearized_gradient_is_exact_on_a_linear_model():
    model, ys, inputs, _ = linear_case(additive=False)

    def slopes(gradient):
        def total(model, inputs):
            result = gm.run_filter(gm.UKF(), model, ys, inputs, gradient=gradient)
            return result.log_likelihood + result.means.sum() + result.covariances.sum()

        return jax.tree.leaves(jax.jit(jax.value_and_grad(total, (0, 1)))(model, inputs))

    for found, expected in zip(slopes("linearized"), slopes("exact"), strict=True):
        assert_allclose(found, expected, atol=1e-8, equal_nan=False)


@pytest.mark.study
def test_the_linearized_gradient_follows_the_trend_where_the_exact_one_explodes():
    model, inputs = gm.problems.maneuvering_target(0.5, 0.025, 200)
    ys = gm.simulate(model, 200, key=jax.random.key(0), inputs=inputs)[1]

    @functools.partial(jax.jit, static_argnums=1)
    def slope(exponent, gradient):
        def total(exponent):
            noise = jnp.exp(exponent) * model.observation.noise
            wider = eqx.tree_at(lambda m: m.observation.noise, model, noise)
            return gm.run_filter(gm.AGSF(8), wider, ys, inputs, gradient=gradient).log_likelihood

        return jax.jvp(total, (exponent,), (1.0,))

    trend = (slope(1.5, "linearized")[0] - slope(0.5, "linearized")[0]) / 1.0
    assert_allclose(slope(1.0, "linearized")[1], trend, rtol=0.2)
    assert not abs(slope(1.0, "exact")[1]) < 1e6


def test_smoothing_goes_down_a_staircase_whose_gradient_is_zero():
    def loss(x, key):
        return jnp.sum(jnp.round(4 * (x - jnp.array([1.0, -2.0]))) ** 2)

    options = {"key": jax.random.key(0), "num_steps": 200, "learning_rate": 0.1, "progress": False}
    assert_allclose(gm.tune(loss, jnp.zeros(2), **options).value, 0)
    assert_allclose(gm.tune(loss, jnp.zeros(2), smoothing=0.3, **options).value, [1, -2], atol=0.1)


@pytest.mark.parametrize(
    "make",
    [
        optax.lbfgs,
        optax.polyak_sgd,
        lambda: optax.chain(optax.adam(0.3, b1=0.5), optax.contrib.reduce_on_plateau(patience=20)),
    ],
    ids=["lbfgs", "polyak", "plateau"],
)
def test_optimisers_that_need_the_loss(make):
    def loss(x, key):
        return jnp.sum((x - jnp.array([1.0, -2.0])) ** 2 * jnp.array([1.0, 5.0]))

    result = gm.tune(
        loss, jnp.zeros(2), key=jax.random.key(0), optimizer=make(), num_steps=250, progress=False
    )
    assert_allclose(result.value, [1, -2], atol=0.05)


def test_a_plain_float_in_a_model_is_named_or_tuned():
    def build(gain):
        move = jax.tree_util.Partial(lambda gain, x, u: gain * x, gain)
        return gm.StateSpaceModel(gm.gaussian(0, 1), gm.Additive(move, 1), gm.Additive(move, 1))

    def tuned(**options):
        def loss(model, key):
            return (model.dynamics.fn.args[0] - 0.9) ** 2

        result = gm.tune(loss, build(0.5), key=jax.random.key(0), progress=False, **options)
        return result.value.dynamics.fn.args[0]

    with pytest.warns(UserWarning, match=r"not tuned: \.dynamics\.fn.*jnp.array"):
        assert tuned() == 0.5
    assert_allclose(tuned(where=lambda model: model.dynamics.fn), 0.9, atol=0.02)
