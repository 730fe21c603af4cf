"""Smoothing a whole sequence, and drawing trajectories from its posterior."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._jax import checks, random
from ..._jax.checks import Sizes
from ..._jax.loops import scan_over_time
from ..._jax.random import Seed
from ..._jax.status import Fault, Status, first_fault, nan_if, record_fault, throw_if_failed
from ..._jax.warnings import InaccurateStep, warn_of_run
from ..._numerics import linalg as la
from ..._numerics.factors import take
from ...densities.components import Components
from ...densities.dirac_mixture import particles
from ...models.data import (
    as_coordinates,
    as_rows,
    check_posterior,
    check_prior,
    num_rows,
    working_dtype,
)
from ...models.modes import slot_modes
from ...models.state_space import AbstractModel
from .algorithm import check_call, check_plain_model
from .fixed_lag import smooth_with_lag
from .interface import AbstractFilter
from .iterated_smoother import relinearized
from .known_noise import jit_with_known_noise
from .passes import ForwardPass, StoredStep, backward_pass, forward_pass, simulate_backward
from .run import FilterResult, checked_data
from .state import History, check_history, history_fields, history_row


class SmootherResult(History):
    """What `run_smoother` returns. Row t is the state that `observations[t]` saw, given them all.

    With a `lag`, it is given those up to `observations[t + lag]`.

    Attributes:
        means: Of shape (T, d).
        covariances: Of shape (T, d, d).
        variances: Their diagonals.
        densities: With save="densities", the smoothed densities, of the filter's own size.
        mode_probabilities: Of shape (T, S) for a `SwitchingModel`, and otherwise None.
        log_likelihood: The filter's.
        filtered: The result of `run_filter`.
        status: The first fault of either pass. If there is one, every row is NaN.
    """

    filtered: FilterResult
    status: Status

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self.filtered.log_likelihood


def run_smoother(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Any,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    save: Literal["moments", "densities", "variances"] = "moments",
    throw: bool = True,
    *,
    lag: int | None = None,
    max_bytes: float | None = None,
) -> SmootherResult:
    """The density of each state given all the observations: fixed-interval smoothing.

    One Gaussian gets the square-root Rauch-Tung-Striebel (RTS) smoother with the filter's own rule,
    and a mixture a deterministic Gaussian sum smoother. Particles are reweighed by backward
    simulation, which on a long run needs process noise in every direction. The arguments are those
    of `run_filter`. Every step's filtered density is held in memory, whatever `save` is.

    With a `lag` it is fixed-lag smoothing: row t has seen the observations up to row t + lag. Only
    the last `lag` densities are then held, but each step costs `lag` backward steps. The backward
    pass is not repeated for an `Iterated` rule.
    """
    seed = check_call(filter, model, None, key)
    checks.choice(save, ("moments", "densities", "variances"), "save")
    observations, model = as_coordinates(observations, model, inputs, "observations")
    lag = None if lag is None else checks.count(lag, "lag", least=0)
    data = checked_smoother_data(
        filter, model, observations, inputs, save, throw, max_bytes, lag=lag
    )
    result = _smooth(filter, model, *data, seed, save, lag)
    warn_of_run(result.filtered._inaccurate_step)
    if not throw:
        return result
    last = result.filtered.final_state._belief
    return check_posterior(throw_if_failed(result, result.status), model, last)


def smoothing_sizes(filter: AbstractFilter, model: AbstractModel, steps: Any) -> Sizes:
    """`sizes_of` a smoother. It also refuses what cannot be smoothed."""
    sizes = filter._smoothing_sizes(model._modes[0])
    if not isinstance(steps, int):
        return sizes
    return sizes.plus(f"Smoothing {steps:,} steps", steps * sizes.density)


def checked_smoother_data(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Any,
    inputs: Any,
    save: str,
    throw: bool,
    max_bytes: float | None,
    num_paths: int = 0,
    lag: int | None = None,
) -> tuple[PyTree[Float[Array, "t *j m"]], PyTree]:
    """The observations and inputs in the working precision, if the smoother fits in memory."""
    dtype = working_dtype(model.prior.means, observations)
    ys = as_rows(observations, model)
    steps = num_rows(ys)
    d = model._dimension
    sizes = smoothing_sizes(filter, model, steps if lag is None else min(lag, steps))
    if num_paths:
        sizes = sizes.plus(f"{num_paths:,} paths", num_paths * steps * d)
    check_history(sizes, save, steps, d, dtype.itemsize, max_bytes)
    data = checked_data(model, ys, inputs, dtype, throw)
    check_prior(model, dtype)
    return data


def final_forward_pass(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: PyTree[Float[Array, "t *j m"]],
    inputs: PyTree,
    seed: Seed | None,
    save: str,
) -> ForwardPass:
    """The forward pass to smooth: the filter's own, or an iterated smoother's last."""
    run = forward_pass(filter, model, observations, inputs, seed, save)
    rule = filter._iterated_rule if model._num_modes is None else None
    if rule is None:
        return run
    u = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), inputs)
    check_plain_model(model._modes[0], u, "The smoother of one Gaussian with an Iterated `rule`")
    return relinearized(run, rule)


@jit_with_known_noise
def _smooth(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: PyTree[Float[Array, "t *j m"]],
    inputs: PyTree,
    seed: Seed | None,
    save: str,
    lag: int | None,
) -> SmootherResult:
    arguments = filter, model, observations, inputs, seed, save
    if lag is not None and lag < num_rows(observations) - 1:
        rows, filtered, status = smooth_with_lag(*arguments, lag)
    else:
        run = final_forward_pass(*arguments) if lag is None else forward_pass(*arguments)
        filtered = run.filtered
        rows, _, status = backward_pass(
            run, lambda belief, _: history_row(belief, model._num_modes, save)
        )
    rows = nan_if(rows, ~status.ok)
    return SmootherResult(**history_fields(rows, model._space), filtered=filtered, status=status)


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
    """Trajectories drawn from the posterior by backward simulation, of shape (num_paths, T, d).

    They are as close to the posterior as the filter is. With `return_modes`, the modes of a
    `SwitchingModel` come second, of shape (num_paths, T). With `throw=False` a failure makes the
    paths NaN. The other arguments are those of `run_smoother`.
    """
    check_call(filter, model, None, key)
    num_paths = checks.count(num_paths, "num_paths")
    if checks.flag(return_modes, "return_modes") and model._num_modes is None:
        raise ValueError("`return_modes` needs a SwitchingModel.")
    observations, model = as_coordinates(observations, model, inputs, "observations")
    data = checked_smoother_data(
        filter, model, observations, inputs, "last", throw, max_bytes, num_paths
    )
    seed = random.as_seed(key)
    paths, status, inaccurate_step = _sample(filter, model, *data, seed, num_paths)
    warn_of_run(inaccurate_step)
    paths = throw_if_failed(paths, status) if throw else paths
    return paths if return_modes else paths[0]


@jit_with_known_noise
def _sample(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: PyTree[Float[Array, "t *j m"]],
    inputs: PyTree,
    seed: Seed,
    num_paths: int,
) -> tuple[tuple[Array, Array], Status, InaccurateStep | None]:
    filter_seed = seed if filter.is_random else None
    run = final_forward_pass(filter, model, observations, inputs, filter_seed, "last")
    if filter._has_ancestors:

        def keep(belief: Components, slots: Array, *_: Any) -> tuple[Array, Array]:
            return take(belief.means, slots), slot_modes(belief, model._num_modes or 1)[slots]

        (states, modes), status = simulate_backward(run, num_paths, 31, keep)
    else:
        states, modes = _sample_kernels(run, num_paths, random.derive(seed, 2**31 - 1))
        code = first_fault((~la.all_finite(states), Fault.DYNAMICS_NOT_FINITE))
        status = record_fault(run.filtered.status, code, -1)
    paths = model._space.unflatten(nan_if(states.transpose(2, 0, 1), ~status.ok))
    return (paths, modes.T), status, run.filtered._inaccurate_step


def _sample_kernels(
    run: ForwardPass, count: int, seed: Seed
) -> tuple[Float[Array, "t d count"], Int[Array, "t count"]]:
    """States and modes, by drawing x_T from the filter and then xₜ₋₁ ~ p(xₜ₋₁ | xₜ, y₁ … yₜ₋₁)."""
    last = run.backward.filter._as_mixture(run.last)
    num_modes = run.backward.model._num_modes

    def draw_components(probabilities: Array, seed: Seed) -> Array:
        return random.categorical(probabilities, random.uniform(seed, (count,), last.dtype))

    def draw_states(means: Array, factors: Array, seed: Seed) -> Array:
        noise = random.normal(random.derive(seed, 1), (factors.shape[1], count), last.dtype)
        return last.space.plus(means, la.matvec(factors, noise))

    def step(later: tuple[Array, Array], stored: StoredStep) -> tuple[tuple, tuple]:
        states, modes = later
        step_seed = random.derive(seed, stored.time + 1)
        kernel = run.backward.kernel(stored, jnp.mean(last.space.magnitudes(states), 1))
        if len(kernel.log_weights) > 1:
            known_modes = None if num_modes is None else modes
            probabilities = kernel.responsibilities(last.space, states, known_modes)
            kernel = kernel.take(draw_components(probabilities, step_seed))
        points = particles(jnp.zeros(1, last.dtype), states, last.space)
        uniforms = None
        if last.angles:
            shape = (len(last.angles), count)
            uniforms = random.uniform(random.derive(step_seed, 2), shape, last.dtype)
        means, factors = kernel.rts_step(points, uniforms)
        earlier_modes = jnp.broadcast_to(kernel.earlier_modes, count) * (num_modes is not None)
        return (draw_states(means, factors, step_seed), earlier_modes), later

    last_seed = random.derive(seed, 0)
    slots = draw_components(jnp.exp(last.log_weights), last_seed)
    chosen = last.take(slots)
    states = draw_states(chosen.means, chosen.factors, last_seed)
    modes = slot_modes(last, num_modes or 1)[slots]
    return scan_over_time(step, (states, modes), run.steps, False, reverse=True)[1]
