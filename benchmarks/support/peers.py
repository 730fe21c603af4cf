"""The tracking problem in dynamax, cuthbert and smcx, each written the way its manual shows.

Every contender is a function of (observations, inputs, key) with the same outputs as gmjax's.
"""

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import smcx
from cuthbert.gaussian import moments
from cuthbert.smc import particle_filter
from cuthbertlib.quadrature import linearize, unscented
from cuthbertlib.resampling import adaptive, systematic
from dynamax import nonlinear_gaussian_ssm as dynamax

UNSCENTED = {"alpha": 1.0, "beta": 2.0, "kappa": 0.0}


def _wrap(angle):
    return angle - 2 * np.pi * jnp.floor(angle / (2 * np.pi) + 0.5)


def _look(model, x, y):
    """The observation, with its bearing on the branch nearest to y's. No peer knows of angles."""
    distance, bearing = model.observation.fn(x, None)
    return jnp.stack([distance, y[1] + _wrap(bearing - y[1])])


def _root(covariance):
    """A factor with as few columns as the rank allows, so that a peer draws no spare numbers."""
    values, vectors = np.linalg.eigh(np.asarray(covariance, float))
    kept = values > 1e-6 * values.max()
    return jnp.asarray(vectors[:, kept] * np.sqrt(values[kept]), covariance.dtype)


def _dynamax_parameters(model, first):
    """dynamax's prior is on the first observed state, so it gets that prediction, `first`."""
    return dynamax.ParamsNLGSSM(
        first.mean(),
        first.covariance(),
        lambda x, u: model.dynamics.fn(x, u[2]),
        model.dynamics.noise,
        lambda x, u: _look(model, x, u[:2]),
        model.observation.noise,
    )


def plain_dynamax(model, first):
    """Its EKF for any additive model without angles or inputs."""
    forms = model.dynamics, model.observation
    parts = [x for form in forms for x in (lambda x, fn=form.fn: fn(x, None), form.noise)]
    parameters = dynamax.ParamsNLGSSM(first.mean(), first.covariance(), *parts)

    def run(observations):
        fields = ["filtered_means", "filtered_covariances"]
        result = dynamax.extended_kalman_filter(parameters, observations, output_fields=fields)
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik

    return run


def dynamax_smoother(model, first, inputs):
    def run(observations):
        given = jnp.column_stack([observations, inputs])
        result = dynamax.extended_kalman_smoother(
            _dynamax_parameters(model, first), observations, inputs=given
        )
        filtered = result.filtered_means, result.filtered_covariances
        return result.smoothed_means, result.smoothed_covariances, *filtered

    return run


def dynamax_filter(model, first, is_unscented):
    parameters = _dynamax_parameters(model, first)

    def run(observations, inputs, key):
        options = {
            "inputs": jnp.column_stack([observations, inputs]),
            "output_fields": ["filtered_means", "filtered_covariances"],
        }
        if is_unscented:
            settings = dynamax.UKFHyperParams(**UNSCENTED)
            result = dynamax.unscented_kalman_filter(parameters, observations, settings, **options)
        else:
            result = dynamax.extended_kalman_filter(parameters, observations, **options)
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik

    return run


def cuthbert_filter(model, is_unscented):
    """cuthbert has no ready UKF; its quadrature linearises for its moment filter."""
    process = jnp.pad(_root(model.dynamics.noise), [(0, 0), (0, 2)])
    sensor = jnp.linalg.cholesky(model.observation.noise)
    quadrature = unscented.weights(4, **UNSCENTED)

    def conditional(fn, noise, state):
        if not is_unscented:
            return lambda x: (fn(x), noise), state.mean
        # It sums the noise over the covariance weights, which add up to more than one.
        share, covariance = (
            noise @ noise.T / jnp.sum(quadrature.wc),
            state.chol_cov @ state.chol_cov.T,
        )
        slope, offset, residual = linearize.functional(
            fn, share, state.mean, covariance, quadrature
        )
        # Its "sqrt" mode goes wrong where the target flies straight and the residual is singular.
        values, vectors = jnp.linalg.eigh(residual)
        spread = vectors * jnp.sqrt(jnp.maximum(values, 0))
        return lambda x: (slope @ x + offset, spread), state.mean

    def dynamics(state, now):
        return conditional(lambda x: model.dynamics.fn(x, now[1]), process, state)

    def observation(state, now):
        return *conditional(lambda x: _look(model, x, now[0]), sensor, state), now[0]

    prior = model.prior.mean(), jnp.linalg.cholesky(model.prior.covariance())
    filter = moments.build_filter(*prior, dynamics, observation)

    def run(observations, inputs, key):
        states = cuthbert.filter(filter, (observations, inputs), filter.init_prepare())
        factors = states.chol_cov[1:]
        return states.mean[1:], factors @ factors.mT, states.log_normalizing_constant[-1]

    return run


def _particle_model(model):
    mean, spread = model.prior.mean(), _root(model.prior.covariance())
    process, variance = _root(model.dynamics.noise), model.observation.noise[0, 0]

    def start(key):
        return mean + spread @ jax.random.normal(key, (4,), mean.dtype)

    def move(key, x, u):
        return model.dynamics.fn(x, u) + process @ jax.random.normal(key, (2,), x.dtype)

    def score(y, x):
        squares = jnp.sum((_look(model, x, y) - y) ** 2)
        return -squares / (2 * variance) - jnp.log(2 * np.pi * variance)

    return start, move, score


def smcx_bootstrap(model, size):
    """smcx's prior is on the first observed state, so its first draws are moved once."""
    start, move, score = _particle_model(model)

    def first(key, count, u):
        keys = jax.random.split(key, (2, count))
        return jax.vmap(lambda a, b: move(b, start(a), u[0]))(*keys)

    def run(observations, inputs, key):
        result = smcx.bootstrap_filter(
            key,
            first,
            lambda key, x, u: move(key, x, u[0]),
            lambda y, x, u: score(y, x),
            observations,
            size,
            inputs=inputs,
            store_history=False,
        )
        weights = jax.nn.softmax(result.filtered_log_weights[-1])
        return weights @ result.filtered_particles[-1], result.marginal_loglik

    return run


def cuthbert_bootstrap(model, size):
    start, move, score = _particle_model(model)
    filter = particle_filter.build_filter(
        start,
        lambda key, x, now: move(key, x, now[1]),
        lambda _, x, now: score(now[0], x),
        size,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def run(observations, inputs, key):
        first, rest = jax.random.split(key)

        # Its own driver keeps every step's particles, which the other contenders do not.
        def step(state, now):
            return filter.filter_combine(state, filter.filter_prepare(now[0], key=now[1])), None

        state = filter.init_prepare(key=first)._replace(model_inputs=(observations[0], inputs[0]))
        steps = (observations, inputs), jax.random.split(rest, len(inputs))
        state = jax.lax.scan(step, state, steps)[0]
        return jax.nn.softmax(state.log_weights) @ state.particles, state.log_normalizing_constant

    return run
