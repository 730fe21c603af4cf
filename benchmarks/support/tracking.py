"""The manoeuvring target, on which speeds are measured."""

import functools

import jax
import jax.numpy as jnp

import gmjax as gm

KEY = jax.random.key(0)


def problem(steps, variance=0.025, sequences=None, dtype=jnp.float32):
    """The model, the true states, and the (observations, inputs, key) of every contender."""
    model, inputs = gm.problems.maneuvering_target(0.05, variance, steps, dtype)
    simulate = functools.partial(gm.simulate, model, steps, inputs=inputs)
    if sequences is None:
        states, observations = simulate(key=KEY)
    else:
        states, observations = jax.vmap(lambda k: simulate(key=k))(jax.random.split(KEY, sequences))
    return model, states, (observations, inputs, jax.random.key(1))


def with_history(filter, model):
    def run(observations, inputs, key):
        result = gm.run_filter(filter, model, observations, inputs, key)
        return result.means, result.covariances, result.log_likelihood

    return run
