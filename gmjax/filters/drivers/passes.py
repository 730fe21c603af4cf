"""The forward pass that smoothing needs, and the backward pass over what it stored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax import checks, random
from ..._jax.loops import scan_over_time, select
from ..._jax.random import Seed, substream
from ..._jax.status import Fault, Status, first_fault, record_fault
from ..._numerics.weights import safe_log
from ...densities.components import Components
from ...densities.dirac_mixture import Particles
from ...mixtures.resampling import resample_indices
from ...models.binding import factor_noises
from ...models.state_space import AbstractModel
from ...updates.mixture_smoothing import mixture_backward_step
from ...updates.particle_smoothing import particle_backward_step
from ...updates.rts import BackwardKernel
from .interface import AbstractFilter
from .run import FilterResult, result_of, row_of
from .steps import StepRecord, init_step, scan_filter


class ForwardPass(NamedTuple):
    """A forward pass. `before` stacks the belief that each step began with.

    `is_seen` says of each step whether its observation could tell anything.
    """

    filter: AbstractFilter
    model: AbstractModel
    inputs: PyTree
    seed: Seed | None
    before: Components
    last: Components
    filtered: FilterResult
    is_seen: Bool[Array, " t"]

    @property
    def times(self) -> Array:
        return jnp.arange(len(self.before.log_weights), dtype=jnp.int32)

    @property
    def is_informed(self) -> Bool[Array, " t"]:
        """Whether anything is seen in each step, or after it."""
        return jnp.cumsum(self.is_seen[::-1])[::-1] > 0

    @property
    def steps(self) -> tuple:
        """What `kernel` needs of each step, stacked."""
        return self.before, self.inputs, self.times, self.is_seen

    def kernel(self, step: tuple, widths: Array) -> BackwardKernel:
        """That of one of `steps`, with the same random numbers as its prediction."""
        before, u, time, is_seen = step
        seed = substream(self.seed, 1 + 2 * time)
        return self.filter._backward_kernel(self.model, before, widths, u, seed, is_seen)


def forward_pass(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Float[Array, "t *j m"],
    inputs: PyTree,
    seed: Seed | None,
    save: str,
) -> ForwardPass:
    model, prior = factor_noises(model, observations.dtype)
    state = init_step(filter, model, prior, seed)
    if filter._has_ancestors:
        origins = jnp.arange(len(state._belief.log_weights), dtype=jnp.int32)
        state = checks.altered(state, _belief=state._belief.replace(origins=origins))

    def keep(now: StepRecord) -> tuple:
        return row_of(now, save), now.before._belief

    totals, (rows, before) = scan_filter(
        filter, model, state, (observations, inputs, None), seed, keep
    )
    state, last = totals.state, totals.state._belief
    if filter._has_ancestors:
        state = checks.altered(state, _belief=checks.altered(last, origins=None))
    filtered = result_of(totals._replace(state=state), rows)
    # An empty scan tells which mode is likely to have missed its target.
    is_seen = jnp.any(~jnp.isnan(observations), tuple(range(1, observations.ndim)))
    is_seen |= model._has_clutter and model._num_modes is not None
    return ForwardPass(filter, model, inputs, seed, before, last, filtered, is_seen)


def backward_pass(
    run: ForwardPass, keep: Callable[[Components, Any], Any], extras: Any = None
) -> tuple[Any, Components, Status]:
    """The stack of `keep(smoothed density, extras[t])`, the smoothed x₀, and the status."""
    if run.filter._has_ancestors:
        return _reweigh(run, keep, extras)

    def step(later: Components, row: tuple) -> tuple[Components, tuple]:
        now, is_informed, extra = row
        before, kernel = now[0], run.kernel(now, jnp.sqrt(later.variances()[1]))
        earlier = mixture_backward_step(kernel, later, run.model._num_modes)
        if earlier.batch_shape != (1,) or isinstance(before, Particles):
            # Going there and back would only add the error of merging twice.
            earlier = select(is_informed, earlier, run.filter._as_mixture(before))
        return earlier, keep(later, extra)

    last = run.filter._as_mixture(run.last)
    rows = run.steps, run.is_informed, extras
    first, kept = scan_over_time(step, last, rows, last.batch_shape == (1,), reverse=True)
    # Whatever is not finite at some step is not at x₀ either.
    is_finite = first.is_finite() & ~jnp.any(jnp.isnan(first.log_weights))
    return (
        kept,
        first,
        record_fault(run.filtered.status, first_fault((~is_finite, Fault.DYNAMICS_NOT_FINITE)), -1),
    )


def trace_back(
    run: ForwardPass, num_paths: int, num_rivals: int, keep: Callable, extras: Any = None
) -> tuple[Any, Status]:
    """The stack of `keep(cloud, the paths' slots, their counts, time, extras[t])`."""
    assert run.seed is not None
    seed, (size,) = random.derive(run.seed, 2**31 - 1), run.last.batch_shape

    def step(carry: tuple, row: tuple) -> tuple:
        (later, paths), (earlier, u, time, extra) = carry, row
        counts = jnp.zeros(size, later.dtype).at[paths].add(1)
        # The paths' effective number has fallen to a few, or to a few dozen; the filter's has not.
        limits = jnp.array([3, 30], later.dtype)
        is_few = (limits * jnp.sum(counts**2) > num_paths**2) & (10 * limits <= num_paths)
        is_few &= 10 * limits[0] * jnp.sum(jnp.exp(2 * later.log_weights)) < 1
        own = random.derive(seed, time + 2)
        chosen, exists = particle_backward_step(
            run.model, earlier, later, paths, u, own, num_rivals
        )
        return (earlier, chosen), (keep(later, paths, counts, time, extra), exists, is_few)

    method = "systematic" if num_paths == size else "multinomial"
    paths = resample_indices(
        jnp.exp(run.last.log_weights), num_paths, method, random.derive(seed, 0)
    )
    rows = run.before, run.inputs, run.times, extras
    kept, exists, is_few = scan_over_time(step, (run.last, paths), rows, False, reverse=True)[1]
    has_collapsed = jnp.sum(is_few, 0) > max(len(is_few) / 10, 2)
    # Where a step has no density, its paths cannot part, and the check is stricter.
    code = first_fault(
        (~jnp.all(exists) & jnp.any(has_collapsed), Fault.NO_TRANSITION_DENSITY),
        (has_collapsed[0], Fault.PATHS_COLLAPSED),
    )
    return kept, record_fault(run.filtered.status, code, -1)


def _reweigh(run: ForwardPass, keep: Callable, extras: Any) -> tuple[Any, Components, Status]:
    """Each particle is weighed by the paths through it. There are as many as particles."""
    (size,), has_later = run.last.batch_shape, jnp.append(run.is_informed, False)

    def weigh(cloud: Components, paths: Array, counts: Array, time: Array, extra: Any) -> Any:
        log_weights = jnp.where(has_later[time + 1], safe_log(counts / size), cloud.log_weights)
        return keep(cloud.replace(log_weights=log_weights), extra)

    kept, status = trace_back(run, size, 3, weigh, extras)
    return kept, run.last, status
