"""Drawing states and observations from a model.

Stored studies depend on which random stream each draw takes, so the streams must not change. For
one target, stream 0 gives x₀ and the first mode, stream 2t the mode and the dynamics of step t, and
stream 2t + 1 its observation. Of several sensors, each but the first derives its own from that.
"""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._jax import checks, loops, random
from .._jax.checks import check_memory
from .._jax.jit import jit_on_mesh
from .._jax.random import Seed, as_seed, derive
from ..densities.spaces.space import Space
from .binding import dynamics_at
from .clutter import Cluttered
from .continuous import MODE_STREAM
from .data import check_prior
from .factoring import factor_noises
from .measurement import as_inputs
from .modes import for_each_mode
from .multi_target import MultiTargetModel
from .sampler import check_can_simulate, sampler_at
from .sensors import Sensor, map_sensors, sensors_of
from .simulate_scans import draw_scan, num_target_slots, simulate_targets
from .state_space import AbstractModel, StateSpaceModel, check_model
from .switching import SwitchingModel


def simulate(
    model: AbstractModel | MultiTargetModel,
    num_steps: int,
    *,
    key: PRNGKeyArray,
    inputs: Any = None,
    return_modes: bool = False,
    max_bytes: float | None = None,
    max_targets: int | None = None,
) -> tuple[Any, ...]:
    """Draw x₀ from the prior, and return the states x₁ … x_T and their observations.

    Row t of both is made with `inputs[t]`. An observation whose inputs are NaN comes out as NaN,
    which the filters read as missing. With `return_modes`, the modes of a `SwitchingModel` come
    third, as integers of shape (T,). A `Likelihood` needs its `sample`. `max_bytes` is as for
    `run_filter`. States and observations with named parts come as pytrees, stacked over the steps.
    For named sensors the observations are a dict, and every sensor has a reading in every step.

    For a `MultiTargetModel` the states have shape (T, `max_targets`, d). A target keeps its slot,
    which is NaN before and after. By default there is room for all, or 32 if a rate or the survival
    is traced or a function. A scan has that many rows more than the Cluttered's `max_detections`.
    """
    num_steps = checks.count(num_steps, "num_steps", least=0)
    if checks.flag(return_modes, "return_modes") and not isinstance(model, SwitchingModel):
        raise ValueError("`return_modes` needs a SwitchingModel.")
    if isinstance(model, MultiTargetModel):
        num_slots = num_target_slots(model, num_steps, max_targets)
        draw = functools.partial(simulate_targets, model, num_steps, num_slots)
    else:
        _check_one_target(model, max_targets)
        num_slots = 1
        draw = functools.partial(_simulate_one_target, model, num_steps)

    single = model._single_target
    dtype = single._dtype
    inputs = as_inputs(inputs, "inputs", dtype, num_steps)
    row_size = max(num_slots * single._dimension, _longest_scan(single))
    sizes = {f"Simulating {num_steps:,} steps": num_steps * row_size}
    check_memory(sizes, dtype.itemsize, max_bytes)
    check_prior(single, dtype)
    seed = truth_seed(key)
    # Unused rows of a scan, and entries whose inputs are missing, are NaN on purpose.
    with jax.debug_nans(False) if jax.debug_nans.value else contextlib.nullcontext():
        result = draw(seed, inputs)
    return result if return_modes else result[:2]


def simulate_coordinates(
    model: AbstractModel, num_steps: int, key: PRNGKeyArray, inputs: PyTree
) -> tuple[Float[Array, "t n"], PyTree[Float[Array, "t *j m"]]]:
    """`simulate`, with named parts joined into arrays."""
    states, observations = simulate(model, num_steps, key=key, inputs=inputs)
    observations = map_sensors(
        lambda _, ys: Space.of(ys, 1, "observations").flatten(ys), model, observations
    )
    return model._space.flatten(states), observations


def truth_seed(key: PRNGKeyArray) -> Seed:
    """Return the simulation's own stream, so that a filter with the same key draws other noise."""
    return derive(as_seed(key), 2**31)


def _check_one_target(model: Any, max_targets: int | None) -> None:
    if max_targets is not None:
        raise ValueError("`max_targets` needs a MultiTargetModel.")
    check_can_simulate(check_model(model), "model")


def _longest_scan(model: AbstractModel) -> int:
    """Return the most detections that a scan of any mode can have; 1 without clutter."""
    modes = [mode for sensor in sensors_of(model).values() for mode in sensor.model._modes]
    return max(getattr(mode.observation, "max_detections", 1) for mode in modes)


@jit_on_mesh
def _simulate_one_target(model: AbstractModel, num_steps: int, seed: Seed, inputs: PyTree) -> tuple:
    """Return the states, the observations and any modes. An invalid model gives NaN."""
    model, (prior, valid) = factor_noises(model, model._dtype)
    start = prior.draw(1, derive(seed, 0))[:, 0]
    steps = (jnp.arange(1, num_steps + 1), inputs)
    if isinstance(model, SwitchingModel):
        states, *rest = _simulate_switching(model, start, valid, steps, seed)
        return model._space.unflatten(states), *rest
    (plain,) = model._modes

    def step(state: Array, row: tuple[Array, PyTree]) -> tuple:
        time, u = row
        state = _draw_next_state(plain, state, u, derive(seed, 2 * time))
        sensor_seed = derive(seed, 2 * time + 1)
        y = map_sensors(lambda x: _draw_observation(x.model, state, u, x.seed(sensor_seed)), plain)
        return state, (state, y)

    states, observations = loops.scan(step, jnp.where(valid, start, jnp.nan), steps)[1]
    return model._space.unflatten(states), observations


def _simulate_switching(
    model: SwitchingModel, start: Float[Array, " d"], valid: Array, steps: tuple, seed: Seed
) -> tuple:
    """Return the states, observations and modes. Every mode draws, and the true one's is kept."""
    dtype = start.dtype

    def step(carry: tuple, row: tuple[Array, PyTree]) -> tuple:
        previous, mode = carry
        time, u = row
        log_transition, is_valid_transition = model._log_transition(u, dtype)
        previous = jnp.where(is_valid_transition, previous, jnp.nan)
        dynamics_seed = derive(seed, 2 * time)
        sensor_seed = derive(seed, 2 * time + 1)
        mode = _draw_mode(log_transition[mode], dynamics_seed)
        state = for_each_mode(
            model, "dynamics", lambda one, *_: _draw_next_state(one, previous, u, dynamics_seed)
        )[mode]
        ys = map_sensors(lambda x: _draw_in_each_mode(x, state, u, sensor_seed), model)
        return (state, mode), (state, jax.tree.map(lambda y: y[mode], ys), mode)

    log_initial, is_valid_initial = model._log_initial(dtype)
    first_mode = _draw_mode(log_initial, derive(seed, 0))
    start = jnp.where(valid & is_valid_initial, start, jnp.nan)
    return loops.scan(step, (start, first_mode), steps)[1]


def _draw_in_each_mode(sensor: Sensor, state: Float[Array, " d"], u: PyTree, seed: Seed) -> PyTree:
    """Return a stack of one sensor's readings, with a row for each mode."""
    model = sensor.model
    seed = sensor.seed(seed)
    if model._has_clutter:
        # The modes' scans are stacked, so they need one length.
        longest = _longest_scan(model)
        per_mode = model._per_mode(model.observation)
        per_mode = tuple(checks.altered(x, max_detections=longest) for x in per_mode)
        model = checks.altered(model, observation=per_mode)
    return for_each_mode(
        model, "observation", lambda one, *_: _draw_observation(one, state, u, seed)
    )


def _draw_mode(log_probabilities: Float[Array, " s"], seed: Seed) -> Int[Array, ""]:
    uniform = random.uniform(derive(seed, MODE_STREAM), (1,), log_probabilities.dtype)
    return random.categorical(jnp.exp(log_probabilities), uniform)[0]


def _draw_next_state(
    model: StateSpaceModel, state: Float[Array, " d"], u: PyTree, seed: Seed
) -> Float[Array, " d"]:
    dynamics = dynamics_at(model, u, state.dtype)
    return jnp.where(dynamics.valid, dynamics.draw(state[:, None], seed)[:, 0], jnp.nan)


def _draw_observation(
    model: StateSpaceModel, state: Float[Array, " d"], u: PyTree, seed: Seed
) -> Float[Array, "*j m"] | PyTree:
    sensor = sampler_at(model, u, state.dtype)
    observation = model._watched(model.observation)
    if isinstance(observation, Cluttered):
        y = draw_scan(observation, sensor, state, seed)
    else:
        y = sensor.draw(state[:, None], seed)[:, 0]
    return sensor.space.unflatten(jnp.where(sensor.valid, y, jnp.nan))
