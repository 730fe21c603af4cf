"""Fixed-lag smoothing: the density p(xₜ₋ₗ | y₁ … yₜ) of the state L steps ago.

After each step, the backward recursion of `passes.py` runs over a window of the last L steps. So a
step costs L backward steps, and only that window is held in memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax import loops
from ..._jax.random import Seed
from ..._jax.status import Status, first_fault, record_fault
from ...densities.components import Components
from ...densities.spaces.parts import dtype_of
from ...models.state_space import AbstractModel
from .interface import AbstractFilter
from .passes import (
    NUM_PROPOSALS,
    Backward,
    ForwardPass,
    StoredStep,
    accepted,
    backward_pass,
    collapse_fault,
    is_informative,
    mixture_fault,
    path_degeneracy,
    reweighed,
    start_of_pass,
    without_origins,
)
from .readings import rejections
from .run import FilterResult, result_of, row_of
from .scan import StepRecord, scan_filter
from .state import Code, history_row
from .steps import restore_size_step


class LagTests(NamedTuple):
    """A smoothed mixture's fault code; and for particles, the arguments of `collapse_fault`."""

    code: Code
    has_density: Bool[Array, ""]
    is_degenerate: Bool[Array, "2"]


def smooth_back(
    backward: Backward,
    last: Components,
    step_at: Callable[[Any], StoredStep],
    lag: int | Int[Array, ""],
) -> tuple[Components, LagTests]:
    """The smoothed density `lag` steps before `last`. `step_at(0)` is the newest step."""
    no = jnp.zeros((), bool)

    def mixture_step(age: Array, carry: tuple) -> tuple:
        later, has_data_ahead = carry
        step = step_at(age)
        has_data_ahead |= step.was_updated
        return backward.mixture(later, step, has_data_ahead), has_data_ahead

    def particle_step(age: Array, carry: tuple) -> tuple:
        later, paths, has_data_ahead, had_density = carry
        step = step_at(age)
        paths, has_density = backward.ancestors(later, paths, step, NUM_PROPOSALS)
        return step.before, paths, has_data_ahead | step.was_updated, had_density & has_density

    if not backward.filter._has_ancestors:
        mixture, _ = loops.fori_loop(0, lag, mixture_step, (backward.filter._as_mixture(last), no))
        return mixture, LagTests(mixture_fault(mixture), ~no, jnp.zeros(2, bool))
    start = last, backward.last_paths(last, *last.batch_shape), no, ~no
    belief, paths, has_data_ahead, has_density = loops.fori_loop(0, lag, particle_step, start)
    tests = LagTests(first_fault(), has_density, path_degeneracy(belief, paths))
    return reweighed(belief, paths, has_data_ahead), tests


def smooth_with_lag(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: PyTree[Float[Array, "t *j m"]],
    inputs: PyTree,
    seed: Seed | None,
    save: str,
    lag: int,
) -> tuple[dict[str, Any], FilterResult, Status]:
    """The smoothed rows, the filter's result and the status. The run must be longer than `lag`."""
    backward, state = start_of_pass(filter, model, dtype_of(observations), seed)
    model = backward.model
    state = restore_size_step(filter, model, state, seed)
    size = max(lag, 1)

    def as_row(belief: Components, _: None = None) -> dict[str, Any]:
        return history_row(belief, model._num_modes, save)

    def keep(now: StepRecord, window: StoredStep) -> tuple[StoredStep, tuple]:
        was_updated = is_informative(model, accepted(model, now.extra, rejections(now.readings)))
        newest = StoredStep(now.before._belief, now.u, now.before.step, was_updated)
        window = jax.tree.map(lambda old, x: jnp.concatenate([old[1:], x[None]]), window, newest)

        def step_at(age: Array) -> StoredStep:
            return jax.tree.map(lambda x: x[size - 1 - age], window)

        smoothed, tests = smooth_back(backward, now.after._belief, step_at, lag)
        return window, (row_of(model, now, save), as_row(smoothed), tests)

    # Until the window is full it holds copies of the first step, and what they give is dropped.
    u = jax.tree.map(lambda x: x[0], inputs)
    first = StoredStep(state._belief, u, state.step, jnp.zeros((), bool))
    window = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), first)
    data = observations, inputs, observations
    totals, (rows, *lagged) = scan_filter(filter, model, state, data, seed, keep, window=window)
    early_rows, tests = jax.tree.map(lambda x: x[lag:], lagged)
    filtered = result_of(totals._replace(state=without_origins(filter, totals.state)), rows)

    # The last `lag` states have seen all the data.
    run = ForwardPass(backward, totals.window, totals.state._belief, filtered, None)
    late_rows, _, status = backward_pass(run, as_row)
    rows = jax.tree.map(lambda a, b: jnp.concatenate([a, b[size - lag :]]), early_rows, late_rows)
    code = first_fault(jnp.max(tests.code), collapse_fault(tests.has_density, tests.is_degenerate))
    return rows, filtered, record_fault(status, code, -1)
