"""Whole trajectories from the joint posterior, by backward simulation."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import checks
from .._checks.accuracy import Unresolved, warn_of_run
from .._checks.status import Fault, Status, first_fault, record, spoil, throw_if_failed
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import take
from .._xla import random
from .._xla.random import Seed
from .._xla.scanning import over_time
from ..binding.modes import slot_modes
from ..densities.components import Components
from ..models.state_space import AbstractModel
from ..running.interface import AbstractFilter
from ..running.simplifying import jit_simplified
from ..running.validation import check_call
from .passes import Record, trace_back
from .run import checked_record, recorded


def sample_paths(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Any,
    num_paths: int,
    inputs: Any = None,
    *,
    key: PRNGKeyArray,
    return_modes: bool = False,
    throw: bool = True,
    max_bytes: float | None = None,
) -> Any:
    """Draw trajectories given all the observations, of shape (num_paths, T, d).

    They are as close to the posterior as the filter is. With `return_modes`, the modes of a
    `SwitchingModel` come second, of shape (num_paths, T). With `throw=False` a failure makes the
    paths NaN. The other arguments are those of `run_smoother`.
    """
    check_call(filter, model, None, key)
    num_paths = checks.count(num_paths, "num_paths")
    if return_modes and model._num_modes is None:
        raise ValueError("`return_modes` needs a SwitchingModel.")
    data = checked_record(filter, model, observations, inputs, "last", throw, max_bytes, num_paths)
    seed = random.as_seed(key)
    paths, status, unresolved = _sample(filter, model, *data, seed, num_paths)
    warn_of_run(unresolved)
    paths = throw_if_failed(paths, status) if throw else paths
    return paths if return_modes else paths[0]


@jit_simplified
def _sample(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Float[Array, "t *j m"],
    inputs: PyTree,
    seed: Seed,
    num_paths: int,
) -> tuple[tuple[Array, Array], Status, Unresolved | None]:
    run = recorded(filter, model, observations, inputs, seed if filter.is_random else None, "last")
    if filter._has_ancestors:

        def keep(cloud: Components, slots: Array, *_: Any) -> tuple[Array, Array]:
            return take(cloud.means, slots), slot_modes(cloud, model._num_modes or 1)[slots]

        (states, modes), status = trace_back(run, num_paths, 31, keep)
    else:
        states, modes = _through_kernels(run, num_paths, random.derive(seed, 2**31 - 1))
        code = first_fault((~la.all_finite(states), Fault.DYNAMICS_NOT_FINITE))
        status = record(run.filtered.status, code, -1)
    return (spoil(states.transpose(2, 0, 1), ~status.ok), modes.T), status, run.filtered._unresolved


def _through_kernels(run: Record, count: int, seed: Seed) -> tuple[Array, Array]:
    last, num_modes = run.filter._as_mixture(run.last), run.model._num_modes
    dtype, angles = last.dtype, last.angles

    def draw(means: Array, factors: Array, seed: Seed) -> Array:
        noise = random.normal(random.derive(seed, 1), (factors.shape[1], count), dtype)
        return wrap(means + la.matvec(factors, noise), angles)

    def step(carry: tuple[Array, Array], row: tuple) -> tuple[tuple, tuple]:
        (states, modes), (_, _, time, _) = carry, row
        own = random.derive(seed, time + 1)
        kernel = run.kernel(row, jnp.mean(jnp.abs(states), 1))
        if len(kernel.log_weights) > 1:
            chances = kernel.chances(states, None if num_modes is None else modes, angles)
            kernel = kernel.take(random.choose(chances, random.uniform(own, (count,), dtype)))
        points = Components(jnp.zeros(1, dtype), states, states[:, None][:, :0], angles)
        sources = jnp.broadcast_to(kernel.sources, count) * (num_modes is not None)
        return (draw(*kernel.back(points), own), sources), carry

    own = random.derive(seed, 0)
    slots = random.choose(jnp.exp(last.log_weights), random.uniform(own, (count,), dtype))
    ends = last.take(slots)
    start = draw(ends.means, ends.factors, own), slot_modes(last, num_modes or 1)[slots]
    return over_time(step, start, run.steps, False, reverse=True)[1]
