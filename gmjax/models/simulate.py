"""Drawing states and observations from a model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._numerics import checks
from .._numerics.angles import wrap
from .._numerics.random import as_seed
from ..densities.gaussian_mixture import draw
from .forms import Likelihood
from .inputs import as_inputs
from .state_space import StateSpaceModel
from .step_function import StepFunction, dynamics_at, observation_at, prepare, prior_of


def simulate(
    model: StateSpaceModel, num_steps: int, *, key: PRNGKeyArray, inputs: Any = None
) -> tuple[Float[Array, "t d"], Float[Array, "t m"]]:
    """Draw x₀ from the prior, and return the states x₁ … x_T and their observations.

    Row t of both is made with `inputs[t]`. An observation whose inputs are NaN comes out as NaN,
    which the filters read as missing.
    """
    checks.instance(model, StateSpaceModel, "model", "a StateSpaceModel")
    if isinstance(model.observation, Likelihood):
        raise TypeError(
            "`model` has a Likelihood as its observation, which cannot be drawn from. "
            "Simulate a model with an Additive or NonAdditive observation."
        )
    num_steps = checks.count(num_steps, "num_steps", least=0)
    inputs = as_inputs(inputs, "inputs", model.prior.means.dtype, num_steps)
    return _simulate(model, num_steps, as_seed(key), inputs)


def _output(step: StepFunction, state: Float[Array, " d"], key: PRNGKeyArray) -> Array:
    output = wrap(step.apply(state, draw(step.noise, 1, key)[:, 0]), step.angles)
    return jnp.where(step.valid, output, jnp.nan)


@eqx.filter_jit
def _simulate(model: StateSpaceModel, num_steps: int, seed: Array, inputs: PyTree) -> tuple:
    dtype = model.prior.means.dtype
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    prior, valid = prior_of(model, dtype)
    model = prepare(model, dtype)

    def step(state: Array, now: tuple[Array, PyTree]) -> tuple[Array, tuple[Array, Array]]:
        time, u = now
        move_key, look_key = jax.random.split(jax.random.fold_in(key, time))
        state = _output(dynamics_at(model, u, dtype), state, move_key)
        return state, (state, _output(observation_at(model, u, dtype), state, look_key))

    start = jnp.where(valid, draw(prior, 1, jax.random.fold_in(key, 0))[:, 0], jnp.nan)
    return lax.scan(step, start, (jnp.arange(1, num_steps + 1), inputs))[1]
