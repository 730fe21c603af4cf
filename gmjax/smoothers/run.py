"""Smoothing a whole sequence."""

from typing import Any, Literal

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import checks
from .._checks.accuracy import warn_of_run
from .._checks.limits import Sizes
from .._checks.status import Status, spoil, throw_if_failed
from .._xla.random import Seed
from ..binding.observations import as_rows
from ..binding.resolution import check_posterior, check_prior
from ..models.state_space import AbstractModel
from ..running.history import History, check_history, check_save, summary
from ..running.interface import AbstractFilter
from ..running.run import FilterResult, checked_data
from ..running.simplifying import jit_simplified
from ..running.validation import check_call
from .iterated import relinearized
from .passes import Record, backward, forward


class SmootherResult(History):
    """What `run_smoother` returns. Row t is the state that `observations[t]` saw, given them all.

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
    max_bytes: float | None = None,
) -> SmootherResult:
    """Each state given all the observations, by any filter and a backward pass.

    One Gaussian gets the square-root Rauch-Tung-Striebel smoother with the filter's own rule, and
    a mixture a deterministic mixture smoother. Particles are reweighed by backward simulation,
    which on a long run needs process noise in every direction. The arguments are those of
    `run_filter`. Every step's filtered density is held in memory, whatever `save` is.
    """
    seed = check_call(filter, model, None, key)
    check_save(save, ("moments", "densities", "variances"))
    ys, inputs = checked_record(filter, model, observations, inputs, save, throw, max_bytes)
    result = _smooth(filter, model, ys, inputs, seed, save)
    warn_of_run(result.filtered._unresolved)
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


def checked_record(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Any,
    inputs: Any,
    save: str,
    throw: bool,
    max_bytes: float | None,
    num_paths: int = 0,
) -> tuple[Float[Array, "t *j m"], PyTree]:
    dtype, ys = checks.float_dtype(model.prior.means, observations), as_rows(observations, model)
    steps, d = ys.shape[0], model._dimension
    sizes = smoothing_sizes(filter, model, steps)
    if num_paths:
        sizes = sizes.plus(f"{num_paths:,} paths", num_paths * steps * d)
    check_history(sizes, save, steps, d, dtype.itemsize, max_bytes)
    data = checked_data(model, ys, inputs, dtype, throw)
    check_prior(model, dtype)
    return data


def recorded(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Float[Array, "t *j m"],
    inputs: PyTree,
    seed: Seed | None,
    save: str,
) -> Record:
    run = forward(filter, model, observations, inputs, seed, save)
    rule = filter._iterated_rule if model._num_modes is None else None
    return run if rule is None else relinearized(run, rule, observations)


@jit_simplified
def _smooth(
    filter: AbstractFilter,
    model: AbstractModel,
    observations: Float[Array, "t *j m"],
    inputs: PyTree,
    seed: Seed | None,
    save: str,
) -> SmootherResult:
    run = recorded(filter, model, observations, inputs, seed, save)
    rows, _, status = backward(run, lambda belief, _: summary(belief, model._num_modes, save))
    rows = spoil(rows, ~status.ok)
    return SmootherResult(**rows, filtered=run.filtered, status=status, _angles=model._angles)
