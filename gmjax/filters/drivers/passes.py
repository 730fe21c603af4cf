"""The two passes of a smoother: the filter, and the backward recursion over what it stored.

    p(xₜ₋₁ | y₁ … y_T) = ∫ p(xₜ₋₁ | xₜ, y₁ … yₜ₋₁) p(xₜ | y₁ … y_T) dxₜ

The first factor is the backward kernel. For one Gaussian this is the Rauch-Tung-Striebel (RTS)
smoother. Particles sample it, which is backward simulation. (Särkkä and Svensson, "Bayesian
Filtering and Smoothing".)
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax import checks, random
from ..._jax.loops import scan_over_time, select
from ..._jax.random import Seed, substream
from ..._jax.status import Fault, Status, first_fault, record_fault
from ..._numerics.weights import safe_log
from ...densities.components import Components
from ...densities.dirac_mixture import Particles
from ...mixtures.resampling import resample_indices
from ...models.factoring import factor_noises
from ...models.state_space import AbstractModel
from ...updates.mixture_smoothing import mixture_backward_step
from ...updates.particle_smoothing import particle_backward_step
from ...updates.rts import BackwardKernel
from .interface import AbstractFilter
from .run import FilterResult, result_of, row_of
from .steps import StepRecord, init_step, scan_filter


class StoredStep(NamedTuple):
    """What the backward kernel needs of a step, or the stack of those.

    Attributes:
        before: The belief that the step began with.
        was_updated: Whether its observation could carry any information.
    """

    before: Components
    u: PyTree
    time: Int[Array, "*t"]
    was_updated: Bool[Array, "*t"]


class ForwardPass(NamedTuple):
    """A filter's run, with the stack of its steps and its last belief."""

    filter: AbstractFilter
    model: AbstractModel
    seed: Seed | None
    steps: StoredStep
    last: Components
    filtered: FilterResult

    @property
    def has_data_ahead(self) -> Bool[Array, " t"]:
        """For each step, whether it or any later one observed something."""
        return jnp.cumsum(self.steps.was_updated[::-1])[::-1] > 0

    def kernel(self, step: StoredStep, smoothed_stds: Float[Array, " d"]) -> BackwardKernel:
        """The backward kernel of one step, with the random numbers and splits of its prediction."""
        seed = substream(self.seed, 1 + 2 * step.time)
        return self.filter._at_step(step.time)._backward_kernel(
            self.model, step.before, smoothed_stds, step.u, seed, step.was_updated
        )


def forward_pass(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Float[Array, "t *j m"],
    inputs: PyTree,
    seed: Seed | None,
    save: str,
) -> ForwardPass:
    """Run the filter, and store every step's belief."""
    model, prior = factor_noises(model, observations.dtype)
    state = init_step(filter, model, prior, seed)
    if filter._has_ancestors:
        origins = jnp.arange(len(state._belief.log_weights), dtype=jnp.int32)
        state = checks.altered(state, _belief=state._belief.replace(origins=origins))

    def keep(now: StepRecord) -> tuple:
        return row_of(now, save), now.before._belief

    data = observations, inputs, None
    totals, (rows, beliefs) = scan_filter(filter, model, state, data, seed, keep)
    last = totals.state._belief
    if filter._has_ancestors:
        state = checks.altered(totals.state, _belief=checks.altered(last, origins=None))
        totals = totals._replace(state=state)
    was_updated = jnp.any(~jnp.isnan(observations), tuple(range(1, observations.ndim)))
    # Even an empty scan tells which mode is likely to have missed its target.
    was_updated |= model._has_clutter and model._num_modes is not None
    times = jnp.arange(len(observations), dtype=jnp.int32)
    steps = StoredStep(beliefs, inputs, times, was_updated)
    return ForwardPass(filter, model, seed, steps, last, result_of(totals, rows))


def backward_pass(
    run: ForwardPass, keep: Callable[[Components, Any], Any], extras: Any = None
) -> tuple[Any, Components, Status]:
    """The stack of `keep(smoothed density, extras[t])`, the smoothed x₀, and the status."""
    if run.filter._has_ancestors:
        return _reweigh_particles(run, keep, extras)

    def step(later: Components, row: tuple) -> tuple[Components, tuple]:
        stored, has_data_ahead, extra = row
        kernel = run.kernel(stored, jnp.sqrt(later.variances()[1]))
        earlier = mixture_backward_step(kernel, later, run.model._num_modes)
        if earlier.batch_shape != (1,) or isinstance(stored.before, Particles):
            # With no later data the filter is the smoother, and lacks the error of merging twice.
            earlier = select(has_data_ahead, earlier, run.filter._as_mixture(stored.before))
        return earlier, keep(later, extra)

    last = run.filter._as_mixture(run.last)
    rows = run.steps, run.has_data_ahead, extras
    first, kept = scan_over_time(step, last, rows, last.batch_shape == (1,), reverse=True)
    # A value that is not finite at any step is carried back to x₀.
    is_finite = first.is_finite() & ~jnp.any(jnp.isnan(first.log_weights))
    code = first_fault((~is_finite, Fault.DYNAMICS_NOT_FINITE))
    return kept, first, record_fault(run.filtered.status, code, -1)


def simulate_backward(
    run: ForwardPass, num_paths: int, num_proposals: int, keep: Callable, extras: Any = None
) -> tuple[Any, Status]:
    """Draw paths backwards through the stored particles; give what is kept, and the status.

    Each step keeps `keep(particles, each path's particle, paths per particle, time, extras[t])`.
    A path chooses between its own ancestor and `num_proposals` others.
    """
    assert run.seed is not None
    seed = random.derive(run.seed, 2**31 - 1)
    (size,) = run.last.batch_shape

    def step(carry: tuple, row: tuple) -> tuple:
        later, paths = carry
        earlier, u, time, extra = row
        counts = jnp.zeros(size, later.dtype).at[paths].add(1)
        # The paths' effective sample size is under 3, or under 30, though the filter's is not.
        limits = jnp.array([3, 30], later.dtype)
        is_degenerate = (limits * jnp.sum(counts**2) > num_paths**2) & (10 * limits <= num_paths)
        is_degenerate &= 10 * limits[0] * jnp.sum(jnp.exp(2 * later.log_weights)) < 1
        ancestors, has_density = particle_backward_step(
            run.model, earlier, later, paths, u, random.derive(seed, time + 2), num_proposals
        )
        kept = keep(later, paths, counts, time, extra)
        return (earlier, ancestors), (kept, has_density, is_degenerate)

    method = "systematic" if num_paths == size else "multinomial"
    weights = jnp.exp(run.last.log_weights)
    paths = resample_indices(weights, num_paths, method, random.derive(seed, 0))
    rows = run.steps.before, run.steps.u, run.steps.time, extras
    _, (kept, has_density, is_degenerate) = scan_over_time(
        step, (run.last, paths), rows, False, reverse=True
    )
    has_collapsed = jnp.sum(is_degenerate, 0) > max(len(is_degenerate) / 10, 2)
    # Where a step has no transition density its paths cannot separate, so the check is stricter.
    code = first_fault(
        (~jnp.all(has_density) & jnp.any(has_collapsed), Fault.NO_TRANSITION_DENSITY),
        (has_collapsed[0], Fault.PATHS_COLLAPSED),
    )
    return kept, record_fault(run.filtered.status, code, -1)


def _reweigh_particles(
    run: ForwardPass, keep: Callable, extras: Any
) -> tuple[Any, Components, Status]:
    """`backward_pass` for N particles: each is weighed by how many of N paths go through it."""
    (size,) = run.last.batch_shape
    has_data_ahead = jnp.append(run.has_data_ahead, False)

    def reweigh(belief: Components, paths: Array, counts: Array, time: Array, extra: Any) -> Any:
        smoothed = safe_log(counts / size)
        log_weights = jnp.where(has_data_ahead[time + 1], smoothed, belief.log_weights)
        return keep(belief.replace(log_weights=log_weights), extra)

    kept, status = simulate_backward(run, size, 3, reweigh, extras)
    return kept, run.last, status
