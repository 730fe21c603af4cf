"""Drawing states and observations from a model."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import checks
from .._linalg.angles import wrap
from .._xla import loops
from .._xla.meshes import jit_on_mesh
from .._xla.random import Seed, as_seed, derive
from .forms import Likelihood
from .inputs import as_inputs
from .resolution import check_prior
from .state_space import StateSpaceModel
from .step_function import StepFunction, dynamics_at, observation_at, prepare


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
    check_prior(model, model.prior.means.dtype)
    # A stream of its own, so that a filter given the same key does not redraw the true noise.
    return _simulate(model, num_steps, derive(as_seed(key), 2**31), inputs)


def _output(step: StepFunction, state: Float[Array, " d"], seed: Seed) -> Array:
    output = wrap(step.apply(state, step.noise.draw(1, seed)[:, 0]), step.angles)
    return jnp.where(step.valid, output, jnp.nan)


@jit_on_mesh
def _simulate(model: StateSpaceModel, num_steps: int, seed: Seed, inputs: PyTree) -> tuple:
    dtype = model.prior.means.dtype
    model, (prior, valid) = prepare(model, dtype)

    def step(state: Array, now: tuple[Array, PyTree]) -> tuple[Array, tuple[Array, Array]]:
        time, u = now
        state = _output(dynamics_at(model, u, dtype), state, derive(seed, 2 * time))
        return state, (
            state,
            _output(observation_at(model, u, dtype), state, derive(seed, 2 * time + 1)),
        )

    start = jnp.where(valid, prior.draw(1, derive(seed, 0))[:, 0], jnp.nan)
    return loops.scan(step, start, (jnp.arange(1, num_steps + 1), inputs))[1]
