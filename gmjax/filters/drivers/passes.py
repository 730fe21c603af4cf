"""The two passes of a smoother: the filter, and the backward recursion over what it stored.

    p(xₜ₋₁ | y₁ … y_T) = ∫ p(xₜ₋₁ | xₜ, y₁ … yₜ₋₁) p(xₜ | y₁ … y_T) dxₜ

The first factor is the backward kernel. For one Gaussian this is the Rauch-Tung-Striebel (RTS)
smoother. Particles sample it, which is backward simulation. (Särkkä and Svensson, "Bayesian
Filtering and Smoothing".)
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax import checks, random
from ..._jax.loops import scan_over_time, select
from ..._jax.random import Seed, substream
from ..._jax.status import Fault, Status, first_fault, record_fault
from ..._numerics.weights import safe_log
from ...densities.components import Components
from ...densities.dirac_mixture import Particles
from ...densities.spaces.parts import dtype_of
from ...mixtures.resampling import resample_indices
from ...models.data import num_rows
from ...models.factoring import factor_noises
from ...models.sensors import by_name, like_observation
from ...models.state_space import AbstractModel
from ...updates.mixture_smoothing import mixture_backward_step
from ...updates.particle_smoothing import particle_backward_step
from ...updates.rts import BackwardKernel
from .interface import AbstractFilter
from .readings import rejections
from .run import FilterResult, result_of, row_of
from .scan import StepRecord, scan_filter
from .state import Code, FilterState
from .steps import init_step

NUM_PROPOSALS = 3
"""In smoothing particles, a path chooses between its own ancestor and so many others."""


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


class Backward(NamedTuple):
    """One step of the backward recursion, for a filter's run with this seed."""

    filter: AbstractFilter
    model: AbstractModel
    seed: Seed | None

    def kernel(self, step: StoredStep, smoothed_stds: Float[Array, " d"]) -> BackwardKernel:
        """The backward kernel of one step, with the random numbers and splits of its prediction."""
        seed = substream(self.seed, 1 + 2 * step.time)
        return self.filter._at_step(step.time)._backward_kernel(
            self.model, step.before, smoothed_stds, step.u, seed, step.was_updated
        )

    def mixture(
        self, later: Components, step: StoredStep, has_data_ahead: Bool[Array, ""]
    ) -> Components:
        """The smoothed density before a step, from that after it."""
        kernel = self.kernel(step, jnp.sqrt(later.variances()[1]))
        earlier = mixture_backward_step(kernel, later, self.model._num_modes)
        if earlier.batch_shape == (1,) and not isinstance(step.before, Particles):
            return earlier
        # With no later data the filter is the smoother, and lacks the error of merging twice.
        return select(has_data_ahead, earlier, self.filter._as_mixture(step.before))

    def last_paths(self, last: Components, num_paths: int) -> Int[Array, " n"]:
        """The particles at which the paths of backward simulation begin."""
        method = "systematic" if (num_paths,) == last.batch_shape else "multinomial"
        return resample_indices(jnp.exp(last.log_weights), num_paths, method, self._stream(0))

    def ancestors(
        self, later: Any, paths: Int[Array, " n"], step: StoredStep, num_proposals: int
    ) -> tuple[Int[Array, " n"], Bool[Array, ""]]:
        """Each path's particle before a step, and whether the step has a transition density."""
        earlier: Any = step.before
        seed = self._stream(step.time + 2)
        return particle_backward_step(
            self.model, earlier, later, paths, step.u, seed, num_proposals
        )

    def _stream(self, index: int | Array) -> Seed:
        assert self.seed is not None
        return random.derive(random.derive(self.seed, 2**31 - 1), index)


class ForwardPass(NamedTuple):
    """A filter's run: the stack of its steps, its last belief, and the observations it used."""

    backward: Backward
    steps: StoredStep
    last: Components
    filtered: FilterResult
    observations: PyTree[Float[Array, "t *j m"]]

    @property
    def has_data_ahead(self) -> Bool[Array, " t"]:
        """For each step, whether it or any later one observed something."""
        return jnp.cumsum(self.steps.was_updated[::-1])[::-1] > 0


def start_of_pass(
    filter: AbstractFilter, model: AbstractModel, dtype: DTypeLike, seed: Seed | None
) -> tuple[Backward, FilterState]:
    """The backward step, whose model has factored noises, and the state to filter from."""
    model, prior = factor_noises(model, dtype)
    return Backward(filter, model, seed), with_origins(
        filter, init_step(filter, model, prior, seed)
    )


def with_origins(filter: AbstractFilter, state: FilterState) -> FilterState:
    """The state, with particles that record their ancestors from now on."""
    if not filter._has_ancestors:
        return state
    origins = jnp.arange(len(state._belief.log_weights), dtype=jnp.int32)
    return checks.altered(state, _belief=state._belief.replace(origins=origins))


def without_origins(filter: AbstractFilter, state: FilterState) -> FilterState:
    """The inverse of `with_origins`."""
    if not filter._has_ancestors:
        return state
    return checks.altered(state, _belief=checks.altered(state._belief, origins=None))


def accepted(model: AbstractModel, y: PyTree, rejected: dict[str, Array]) -> PyTree:
    """One step's readings, with NaN for those that were rejected."""
    ys = {
        name: jnp.where(rejected[name], jnp.nan, x) if name in rejected else x
        for name, x in by_name(model, y).items()
    }
    return like_observation(model, ys)


def is_informative(model: AbstractModel, y: PyTree) -> Bool[Array, ""]:
    """Whether one step's readings could carry any information."""
    flags = [jnp.any(~jnp.isnan(x)) for x in jax.tree.leaves(y)]
    # Even an empty scan tells which mode is likely to have missed its target.
    counts_empty_scans = model._has_clutter and model._num_modes is not None
    return functools.reduce(operator.or_, flags) | counts_empty_scans


def forward_pass(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: PyTree[Float[Array, "t *j m"]],
    inputs: PyTree,
    seed: Seed | None,
    save: str,
) -> ForwardPass:
    """Run the filter, and store every step's belief."""
    backward, state = start_of_pass(filter, model, dtype_of(observations), seed)
    model = backward.model

    def keep(now: StepRecord) -> tuple:
        return row_of(model, now, save), now.before._belief, rejections(now.readings)

    data = observations, inputs, None
    totals, (rows, beliefs, rejected) = scan_filter(filter, model, state, data, seed, keep)
    used = jax.vmap(functools.partial(accepted, model))(observations, rejected)
    was_updated = jax.vmap(functools.partial(is_informative, model))(used)
    times = jnp.arange(num_rows(observations), dtype=jnp.int32)
    filtered = result_of(totals._replace(state=without_origins(filter, totals.state)), rows)
    steps = StoredStep(beliefs, inputs, times, was_updated)
    return ForwardPass(backward, steps, totals.state._belief, filtered, used)


def backward_pass(
    run: ForwardPass, keep: Callable[[Components, Any], Any], extras: Any = None
) -> tuple[Any, Components, Status]:
    """The stack of `keep(smoothed density, extras[t])`, the smoothed x₀, and the status."""
    filter = run.backward.filter
    if filter._has_ancestors:
        return _reweigh_particles(run, keep, extras)

    def step(later: Components, row: tuple) -> tuple[Components, tuple]:
        stored, has_data_ahead, extra = row
        return run.backward.mixture(later, stored, has_data_ahead), keep(later, extra)

    last = filter._as_mixture(run.last)
    rows = run.steps, run.has_data_ahead, extras
    first, kept = scan_over_time(step, last, rows, last.batch_shape == (1,), reverse=True)
    # A value that is not finite at any step is carried back to x₀.
    return kept, first, record_fault(run.filtered.status, mixture_fault(first), -1)


def mixture_fault(smoothed: Components) -> Code:
    is_finite = smoothed.is_finite() & ~jnp.any(jnp.isnan(smoothed.log_weights))
    return first_fault((~is_finite, Fault.DYNAMICS_NOT_FINITE))


def simulate_backward(
    run: ForwardPass, num_paths: int, num_proposals: int, keep: Callable, extras: Any = None
) -> tuple[Any, Status]:
    """Draw paths backwards through the stored particles; give what is kept, and the status.

    Each step keeps `keep(particles, each path's particle, extras[t])`. A path chooses between its
    own ancestor and `num_proposals` others.
    """

    def step(carry: tuple, row: tuple) -> tuple:
        later, paths = carry
        stored, extra = row
        ancestors, has_density = run.backward.ancestors(later, paths, stored, num_proposals)
        kept = keep(later, paths, extra)
        return (stored.before, ancestors), (kept, has_density, path_degeneracy(later, paths))

    start = run.last, run.backward.last_paths(run.last, num_paths)
    _, (kept, *tests) = scan_over_time(step, start, (run.steps, extras), False, reverse=True)
    return kept, record_fault(run.filtered.status, collapse_fault(*tests), -1)


def _paths_per_particle(belief: Components, paths: Int[Array, " n"]) -> Float[Array, " k"]:
    return jnp.zeros(belief.batch_shape, belief.dtype).at[paths].add(1)


def path_degeneracy(belief: Components, paths: Int[Array, " n"]) -> Bool[Array, "2"]:
    """Whether the paths' effective sample size is under 3, and under 30, but not the filter's."""
    limits = jnp.array([3, 30], belief.dtype)
    squares = jnp.sum(_paths_per_particle(belief, paths) ** 2)
    is_degenerate = (limits * squares > len(paths) ** 2) & (10 * limits <= len(paths))
    return is_degenerate & (10 * limits[0] * jnp.sum(jnp.exp(2 * belief.log_weights)) < 1)


def collapse_fault(has_density: Bool[Array, " t"], is_degenerate: Bool[Array, "t 2"]) -> Code:
    """The fault of paths that are degenerate in too many steps."""
    has_collapsed = jnp.sum(is_degenerate, 0) > max(len(is_degenerate) / 10, 2)
    # Where a step has no transition density its paths cannot separate, so the check is stricter.
    return first_fault(
        (~jnp.all(has_density) & jnp.any(has_collapsed), Fault.NO_TRANSITION_DENSITY),
        (has_collapsed[0], Fault.PATHS_COLLAPSED),
    )


def reweighed(
    belief: Components, paths: Int[Array, " n"], has_data_ahead: Bool[Array, ""]
) -> Components:
    """The particles, each weighed by how many of the paths go through it."""
    smoothed = safe_log(_paths_per_particle(belief, paths) / len(paths))
    return belief.replace(log_weights=jnp.where(has_data_ahead, smoothed, belief.log_weights))


def _reweigh_particles(
    run: ForwardPass, keep: Callable, extras: Any
) -> tuple[Any, Components, Status]:
    """`backward_pass` for N particles, by N paths."""
    (size,) = run.last.batch_shape
    has_data_after = jnp.append(run.has_data_ahead, False)[1:]

    def reweigh(belief: Components, paths: Array, row: tuple) -> Any:
        has_data_ahead, extra = row
        return keep(reweighed(belief, paths, has_data_ahead), extra)

    kept, status = simulate_backward(run, size, NUM_PROPOSALS, reweigh, (has_data_after, extras))
    return kept, run.last, status
