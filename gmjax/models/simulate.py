"""Drawing states and observations from a model."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._jax import checks, loops, random
from .._jax.checks import check_memory
from .._jax.jit import jit_on_mesh
from .._jax.random import Seed, as_seed, derive
from .binding import dynamics_at, factor_noises, observation_at
from .clutter import Cluttered
from .data import check_prior
from .measurement import as_inputs
from .modes import for_each_mode
from .multi_target import MultiTargetModel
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
) -> tuple[Array, ...]:
    """Draw x₀ from the prior, and return the states x₁ … x_T and their observations.

    Row t of both is made with `inputs[t]`. An observation whose inputs are NaN comes out as NaN,
    which the filters read as missing. With `return_modes`, the modes of a `SwitchingModel` come
    third, as integers of shape (T,). `max_bytes` is as for `run_filter`.

    For a `MultiTargetModel` the states have shape (T, `max_targets`, d). A target keeps its place,
    which is NaN before and after. By default there is room for all, or 32 if a rate or the survival
    is traced or a function. A scan has that many places more than the Cluttered's `max_detections`.
    """
    scene = model if isinstance(model, MultiTargetModel) else None
    if scene is None and max_targets is not None:
        raise ValueError("`max_targets` needs a MultiTargetModel.")
    model = check_model(model if scene is None else scene._single_target)
    if model._has_likelihood:
        raise TypeError(
            "`model` has a Likelihood as its observation, which cannot be drawn from. "
            "Simulate a model with an Additive or NonAdditive observation."
        )
    if return_modes and model._num_modes is None:
        raise ValueError("`return_modes` needs a SwitchingModel.")
    num_steps = checks.count(num_steps, "num_steps", least=0)
    inputs = as_inputs(inputs, "inputs", model.prior.means.dtype, num_steps)
    size = 1 if scene is None else num_target_slots(scene, num_steps, max_targets)
    row = max(size * model._dimension, _longest_scan(model))
    sizes = {f"Simulating {num_steps:,} steps": num_steps * row}
    check_memory(sizes, model.prior.means.dtype.itemsize, max_bytes)
    check_prior(model, model.prior.means.dtype)
    seed = truth_seed(key)
    # Unused rows of a scan, and entries whose inputs are missing, are NaN on purpose.
    with jax.debug_nans(False) if jax.debug_nans.value else contextlib.nullcontext():
        if scene is not None:
            return simulate_targets(scene, num_steps, size, seed, inputs)
        return _simulate(model, num_steps, seed, inputs)[: 2 + return_modes]


def truth_seed(key: PRNGKeyArray) -> Seed:
    """A stream of its own, so that a filter given the same key does not redraw the true noise."""
    return derive(as_seed(key), 2**31)


def _longest_scan(model: AbstractModel) -> int:
    return max(getattr(mode.observation, "max_detections", 1) for mode in model._modes)


def _move(model: StateSpaceModel, state: Float[Array, " d"], u: PyTree, seed: Seed) -> Array:
    fn = dynamics_at(model, u, state.dtype)
    return jnp.where(fn.valid, fn.draw(state[:, None], seed)[:, 0], jnp.nan)


def _look(model: StateSpaceModel, state: Float[Array, " d"], u: PyTree, seed: Seed) -> Array:
    fn, form = observation_at(model, u, state.dtype), model._watched(model.observation)
    if isinstance(form, Cluttered):
        return jnp.where(fn.valid, draw_scan(form, fn, state, seed), jnp.nan)
    return jnp.where(fn.valid, fn.draw(state[:, None], seed)[:, 0], jnp.nan)


def _mode(log_probabilities: Float[Array, " s"], seed: Seed) -> Array:
    draw = random.uniform(derive(seed, 9), (1,), log_probabilities.dtype)
    return random.categorical(jnp.exp(log_probabilities), draw)[0]


@jit_on_mesh
def _simulate(model: AbstractModel, num_steps: int, seed: Seed, inputs: PyTree) -> tuple:
    dtype = model.prior.means.dtype
    model, (prior, valid) = factor_noises(model, dtype)
    if isinstance(model, SwitchingModel) and model._has_clutter:
        forms, longest = model._each(model.observation), _longest_scan(model)
        forms = tuple(checks.altered(form, max_detections=longest) for form in forms)
        model = checks.altered(model, observation=forms)

    def half_step(part: Any, state: Array, mode: Any, u: PyTree, seed: Seed) -> Array:
        draw = _move if part == "dynamics" else _look
        if isinstance(model, SwitchingModel):
            return for_each_mode(model, part, lambda one, *_: draw(one, state, u, seed))[mode]
        return draw(model._modes[0], state, u, seed)

    def step(carry: tuple, now: tuple[Array, PyTree]) -> tuple:
        (state, mode), (time, u) = carry, now
        if isinstance(model, SwitchingModel):
            rows, valid = model._log_transition(u, dtype)
            state, mode = (
                jnp.where(valid, state, jnp.nan),
                _mode(rows[mode], derive(seed, 2 * time)),
            )
        state = half_step("dynamics", state, mode, u, derive(seed, 2 * time))
        y = half_step("observation", state, mode, u, derive(seed, 2 * time + 1))
        return (state, mode), (state, y, mode)

    mode = None
    if isinstance(model, SwitchingModel):
        log_initial, is_simplex = model._log_initial(dtype)
        mode, valid = _mode(log_initial, derive(seed, 0)), valid & is_simplex
    start = jnp.where(valid, prior.draw(1, derive(seed, 0))[:, 0], jnp.nan)
    return loops.scan(step, (start, mode), (jnp.arange(1, num_steps + 1), inputs))[1]
