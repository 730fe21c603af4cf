"""Prediction over several steps, without observations."""

import math
from operator import itemgetter
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._jax import checks
from ..._jax.loops import scan_over_time
from ..._jax.random import Seed, derive, seed_or_fixed, substream
from ..._jax.status import Fault, Status, first_fault, nan_if, record_fault, throw_if_failed
from ..._jax.warnings import InaccurateStep, warn_of_run
from ...densities.components import Components
from ...densities.dirac_mixture import Particles, particles
from ...densities.gaussian_mixture import Factored
from ...mixtures.merge import Merge
from ...mixtures.reducer import AbstractSelector
from ...models.data import example_observation
from ...models.factoring import factor_noises
from ...models.measurement import as_inputs
from ...models.modes import condition_on_mode, split_modes
from ...models.sampler import has_sampler, sampler_at
from ...models.scan_lengths import jit_without_scan_lengths
from ...models.sensors import Sensor, by_name, like_observation, map_sensors, sensors_of
from ...models.state_space import AbstractModel
from .algorithm import check_call, check_state, sizes_of
from .interface import AbstractFilter
from .state import FilterState, History, check_history, history_fields, history_row
from .steps import predict_observation, predict_step, restore_size_step

_NUM_DRAWS = 2**14
"""Observations drawn for each step and mode. Their mean errs by 0.8% of their deviation."""


class Forecast(History):
    """What `forecast` returns. Row t is t + 1 steps after the state that it started from.

    Attributes:
        means: Of the states, of shape (T, d).
        covariances: Of shape (T, d, d).
        variances: Their diagonals.
        densities: With save="densities", the states' densities, of the filter's own size.
        mode_probabilities: Of shape (T, S) for a `SwitchingModel`, and otherwise None.
        observation_means: Of shape (T, m). In clutter, those of the target's detection; NaN where
            they depend on a NaN input. For a `Likelihood`, these and the covariances are estimated
            from 16,384 draws of its `sample`, and are None if it has none.
        observation_covariances: Of shape (T, m, m), noise included; None with save="variances".
            For named sensors, both are dicts.
        final_state: The state after the last step.
        status: The first fault, if any. From that step on, the results are NaN.
    """

    observation_means: PyTree[Float[Array, "t m"]] | None
    observation_covariances: PyTree[Float[Array, "t m m"]] | None
    final_state: FilterState

    @property
    def status(self) -> Status:
        return self.final_state.status


def forecast_filter(
    filter: AbstractFilter,
    model: AbstractModel,
    state: FilterState,
    num_steps: int,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    save: Literal["moments", "densities", "variances"] = "moments",
    throw: bool = True,
    *,
    max_bytes: float | None = None,
) -> Forecast:
    """`gm.forecast` for a filter."""
    state = check_state(state)
    seed = check_call(filter, model, state, key)
    checks.choice(save, ("moments", "densities", "variances"), "save")
    throw = checks.flag(throw, "throw")
    steps = checks.count(num_steps, "num_steps", least=0)
    dtype = jnp.dtype(state._belief.dtype)
    check_history(sizes_of(filter, model), save, steps, model._dimension, dtype.itemsize, max_bytes)
    inputs = as_inputs(inputs, "inputs", dtype, steps)
    if isinstance(getattr(filter, "reducer", None), AbstractSelector):
        filter = checks.altered(filter, reducer=Merge())
    result, inaccurate_step = _forecast(filter, model, state, steps, inputs, seed, save)
    warn_of_run(inaccurate_step)
    return throw_if_failed(result, result.status) if throw else result


@jit_without_scan_lengths
def _forecast(
    filter: AbstractFilter,
    model: AbstractModel,
    state: FilterState,
    num_steps: int,
    inputs: PyTree,
    seed: Seed | None,
    save: str,
) -> tuple[Forecast, InaccurateStep | None]:
    dtype = state._belief.dtype
    model, _ = factor_noises(model, dtype)
    # Only constant noises are checked: one that varies may read an input that is not known yet.
    modes = [mode for sensor in sensors_of(model).values() for mode in sensor.model._modes]
    noises = [getattr(mode._sensor, "noise", None) for mode in modes]
    invalid = Fault.INVALID_OBSERVATION_NOISE
    code = first_fault(*((~x.valid, invalid) for x in noises if isinstance(x, Factored)))

    def observation_moments(sensor: Sensor, predicted: FilterState, u: PyTree) -> tuple:
        model = sensor.model
        if not has_sampler(model):
            return None, None
        # A stream that no prediction, update or reduction uses.
        stream = -predicted._calls - 2**30
        belief = predicted._belief
        if model._has_likelihood:
            draws_seed = derive(seed_or_fixed(None) if seed is None else seed, stream)
            density = _draw_observations(model, belief, u, draws_seed)
        else:
            observed = jnp.ones(jax.eval_shape(lambda: example_observation(model, u)).shape, bool)
            step_seed = substream(seed, stream)
            density = predict_observation(filter, model, belief, observed, u, step_seed)
        mean, covariance = (
            (density.variances()[0], None) if save == "variances" else density.moments()
        )
        return density.space.unflatten(mean), covariance

    def step(carry: tuple[FilterState, Any], u: PyTree) -> tuple[tuple, dict[str, Any]]:
        state, inaccurate_step = carry
        predicted = predict_step(filter, model, state, u, seed)
        if inaccurate_step is not None:
            inaccurate_step = inaccurate_step.after(predicted.error_estimate, predicted.step)
        pairs = by_name(model, map_sensors(lambda x: observation_moments(x, predicted, u), model))
        moments = [like_observation(model, {k: x[i] for k, x in pairs.items()}) for i in (0, 1)]
        status = record_fault(predicted.status, code, state.step)
        predicted = checks.altered(predicted, status=status)
        state = restore_size_step(filter, model, predicted, seed)
        has_failed = ~state.status.ok
        row = nan_if(history_row(state._belief, state._num_modes, save), has_failed)
        row["observation_means"], row["observation_covariances"] = nan_if(moments, has_failed)
        return (state, inaccurate_step), row

    state = restore_size_step(filter, model, state, seed)
    inaccurate_step = InaccurateStep.none(filter._accuracy_check(model), dtype)
    is_single = state._belief.batch_shape == (1,)
    (state, inaccurate_step), rows = scan_over_time(
        step, (state, inaccurate_step), inputs, is_single, length=num_steps
    )
    return Forecast(**history_fields(rows, model._space), final_state=state), inaccurate_step


def _draw_observations(
    model: AbstractModel, belief: Components, u: PyTree, seed: Seed
) -> Components:
    """The predictive density of the observation, as random points: x ~ belief, y ~ p(y | x)."""
    if isinstance(belief, Particles):
        # Without what a filter has attached to them.
        belief = particles(belief.log_weights, belief.means, belief.space)
    blocks = split_modes(belief, len(model._modes))
    log_weights = []
    points = []
    for index, mode in enumerate(model._modes):
        block, log_probability = condition_on_mode(jax.tree.map(itemgetter(index), blocks))
        states = block.draw(_NUM_DRAWS, derive(seed, 2 * index))
        sensor = sampler_at(mode, u, belief.dtype)
        points.append(sensor.draw(states, derive(seed, 2 * index + 1)))
        log_weights.append(jnp.full(_NUM_DRAWS, log_probability - math.log(_NUM_DRAWS)))
    return particles(jnp.concatenate(log_weights), jnp.concatenate(points, 1), sensor.space)
