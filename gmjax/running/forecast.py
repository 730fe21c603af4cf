"""Carrying a state ahead, with no observations."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import checks
from .._checks.accuracy import Unresolved, warn_of_run
from .._checks.status import Fault, Status, first_fault, record, spoil, throw_if_failed
from .._xla.meshes import jit_on_mesh
from .._xla.random import Seed, substream
from .._xla.scanning import over_time
from ..binding.factoring import prepare
from ..binding.inputs import as_inputs
from ..binding.observations import any_observation
from ..densities.gaussian_mixture import Factored
from ..models.state_space import AbstractModel
from ..reduction.merge import Merge
from ..reduction.reducer import AbstractSelector
from . import beliefs
from .half_steps import predict_step, settle_step
from .history import History, check_history, check_save, summary
from .interface import AbstractFilter
from .state import FilterState
from .validation import check_call, check_state, sizes_of


class Forecast(History):
    """What `forecast` returns. Row t is t + 1 steps after the state that it started from.

    Attributes:
        means: Of the states, of shape (T, d).
        covariances: Of shape (T, d, d).
        variances: Their diagonals.
        densities: With save="densities", the states' densities, of the filter's own size.
        mode_probabilities: Of shape (T, S) for a `SwitchingModel`, and otherwise None.
        observation_means: Of shape (T, m). In clutter, those of the target's detection; None for a
            `Likelihood`; NaN where they depend on a NaN input.
        observation_covariances: Of shape (T, m, m), noise included; None with save="variances".
        final_state: The state after the last step.
        status: The first fault, if any. From that step on, the results are NaN.
    """

    observation_means: Float[Array, "t m"] | None
    observation_covariances: Float[Array, "t m m"] | None
    final_state: FilterState

    @property
    def status(self) -> Status:
        return self.final_state.status


def forecast(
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
    """Predict `num_steps` steps on from `state`, usually a result's `final_state`.

    `inputs` has a row for each of those steps. The other arguments are those of `run_filter`. A
    reducer that drops components is replaced by `Merge`, so that the modes and the spread are kept.
    """
    seed = check_call(filter, model, check_state(state), key)
    check_save(save, ("moments", "densities", "variances"))
    steps, dtype = checks.count(num_steps, "num_steps", least=0), jnp.dtype(state._belief.dtype)
    check_history(sizes_of(filter, model), save, steps, model._dimension, dtype.itemsize, max_bytes)
    inputs = as_inputs(inputs, "inputs", dtype, steps)
    if isinstance(getattr(filter, "reducer", None), AbstractSelector):
        filter = checks.altered(filter, reducer=Merge())
    result, unresolved = _forecast(filter, model, state, steps, inputs, seed, save)
    warn_of_run(unresolved)
    return throw_if_failed(result, result.status) if throw else result


@jit_on_mesh
def _forecast(
    filter: AbstractFilter,
    model: AbstractModel,
    state: FilterState,
    num_steps: int,
    inputs: PyTree,
    seed: Seed | None,
    save: str,
) -> tuple[Forecast, Unresolved | None]:
    dtype = state._belief.dtype
    model = prepare(model, dtype)[0]
    # A noise that varies may read an input that is not known yet, and is then NaN.
    noises = [getattr(mode._sensor, "noise", None) for mode in model._modes]
    invalid = Fault.INVALID_OBSERVATION_NOISE
    code = first_fault(*((~x.valid, invalid) for x in noises if isinstance(x, Factored)))

    def step(carry: tuple[FilterState, Any], u: PyTree) -> tuple[tuple, dict[str, Any]]:
        state, unresolved = carry
        predicted = predict_step(filter, model, state, u, seed)
        unresolved = unresolved and unresolved.after(predicted.error_estimate, predicted.step)
        moments: tuple = None, None
        if not model._has_likelihood:
            observed = jnp.ones(jax.eval_shape(lambda: any_observation(model, u)).shape, bool)
            own = substream(seed, -predicted._calls - 2**30)
            expected = beliefs.expect(filter, model, predicted._belief, observed, u, own)
            moments = (expected.variances()[0], None) if save == "variances" else expected.moments()
            predicted = checks.altered(predicted, status=record(predicted.status, code, state.step))
        state, ok = settle_step(filter, model, predicted, seed), predicted.status.ok
        row = spoil(summary(state._belief, state._num_modes, save), ~ok)
        row["observation_means"], row["observation_covariances"] = spoil(moments, ~ok)
        return (state, unresolved), row

    state = settle_step(filter, model, state, seed)
    start = state, Unresolved.none(dtype) if filter._estimates_error else None
    (state, unresolved), rows = over_time(
        step, start, inputs, state._belief.batch_shape == (1,), length=num_steps
    )
    return Forecast(**rows, final_state=state, _angles=model._angles), unresolved
