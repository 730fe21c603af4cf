"""Fitting a model by maximum likelihood: checking the arguments, and running the optimiser.

The optimiser calls its objective from several loops. XLA would compile a copy of the filter for
each of them, so it is run as a coroutine, which stops whenever it needs an evaluation. One loop
then makes all the evaluations: in Python if nothing is traced, and otherwise in JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from tqdm import tqdm

from .._jax import checks, loops
from .._jax.checks import check_memory
from .._jax.coroutine import Coroutine
from .._jax.jit import fast_filter_jit, is_tracing, unoptimized_jit
from .._jax.loops import select
from .._jax.status import FilterError, throw_if_failed
from .._jax.warnings import AccuracyWarning, warn_the_caller, warn_when
from ..filters.drivers.algorithm import Estimator
from ..filters.drivers.interface import AbstractFilter
from ..models.data import check_prior
from ..models.functions import as_pytree
from ..models.multi_target import MultiTargetModel
from ..models.state_space import AbstractModel
from ..tracking.tracker import AbstractTracker
from .evaluation import Coordinates, Evaluation
from .objective import CacheKey, Objective, as_sequences, derivative_sizes
from .optimizer import Minimum, minimize
from .parameters import call_with_parameters, select_parameters
from .results import ModelFit, model_fit


def fit_model(
    filter: AbstractFilter | AbstractTracker,
    build: Callable[[Any], AbstractModel | MultiTargetModel],
    initial: Any,
    observations: Any,
    inputs: Any = None,
    *,
    constraints: Any = None,
    skip: int = 0,
    key: PRNGKeyArray | None = None,
    where: Callable[[Any], Any] | None = None,
    max_steps: int | None = None,
    progress: bool = True,
    throw: bool = True,
    max_bytes: float | None = None,
) -> ModelFit:
    """The parameters that maximise the filter's log-likelihood, with their standard errors.

    The log-likelihood is Σₜ log p(yₜ | y₁ … yₜ₋₁, θ). BFGS climbs from `initial` to a local
    maximum, and its line search steps back from any point at which the filter fails. The standard
    errors come from the observed information: the finite-difference Hessian of the negative
    log-likelihood. It works under `jit` and `vmap`, but has no derivative itself.

    Args:
        filter: Any filter; or a tracker, if `build` makes a `MultiTargetModel`.
        build: Makes the model from a pytree like `initial`, whose numbers may be traced.
        initial: Any pytree of real numbers and arrays, such as a dict.
        observations: As for `run_filter`; or a list of such sequences, of any lengths, that each
            begin from the prior; or a stack of them.
        inputs: As for `run_filter`; for several sequences, a list with one entry for each.
        constraints: As for `tune`, such as {"variance": "positive", "decay": (-1, 1)}.
        skip: How many first steps of each sequence are filtered but not scored, as a diffuse
            prior calls for.
        key: For a random filter. Every evaluation and every sequence uses the same key.
        where: As for `tune`.
        max_steps: The most evaluations; by default 300, and 100 more for each parameter.
        progress: Whether to show progress on a terminal, outside `jit` and `vmap`.
        throw: Whether to raise a `FilterError` if the start fails, or only report it in `status`.
        max_bytes: As for `run_filter`.
    """
    # A class has the methods of the protocol too.
    kind = () if isinstance(filter, type) else Estimator
    checks.instance(filter, kind, "filter", "a filter, such as gm.EKF()")
    build = as_pytree(checks.function(build, "build", "parameters"), "build")
    parameters = select_parameters(initial, where, constraints, warn_of_integers=True)
    parameters = parameters.checked(is_strict=True)
    throw = checks.flag(throw, "throw")
    progress = checks.flag(progress, "progress")
    model = call_with_parameters(build, "build", parameters.tree(parameters.starts))
    seed = filter._check_call(model, key, "build(initial)")
    single_target = model._single_target
    skip = checks.count(skip, "skip", least=0)
    data = as_sequences(observations, inputs, single_target, skip, throw)
    first_sensor, *_ = jax.tree.leaves(data.observations)
    dtype = first_sensor.dtype
    num_coordinates = len(parameters.coordinate_indices())
    num_entries = sum(start.size for start in parameters.starts)
    sizes = filter._largest_arrays(model, first_sensor.shape[1])
    sizes |= derivative_sizes(num_coordinates, num_entries, len(first_sensor))
    check_memory(sizes, dtype.itemsize, max_bytes)
    check_prior(single_target, dtype)
    num_data = data.scored_counts().sum()
    if not checks.is_traced(num_data) and num_data == 0:
        raise ValueError(
            "`observations` has no measurement to fit: every entry of every step that `skip` "
            "leaves is missing (NaN)."
        )
    if max_steps is None:
        max_steps = 300 + 100 * num_coordinates
    max_steps = checks.count(max_steps, "max_steps")

    held_starts = parameters.held_starts()
    # A warning may not reach the caller from traced values, so these fits say it in `converged`.
    is_void = parameters.has_traced_start_on_an_end() | (num_data == 0)
    parameters = parameters.promoted(dtype)
    origin = parameters.origin(dtype)
    coordinates = Coordinates(
        origin=origin,
        typical=origin[:num_coordinates],
        is_constrained=parameters.is_constrained(),  # type: ignore[arg-type]
        # A random filter's values scatter more, so its differences reach further.
        span=np.asarray(1.5 if seed is None else 2, dtype),  # type: ignore[arg-type]
        roots=parameters.root_coordinates(),
    )
    for is_held, message in held_starts:
        coordinates = warn_when(coordinates, is_held.any(), message, UserWarning, throw)

    objective = Objective(filter, build, parameters, data, seed)
    search = _search(objective, single_target, coordinates, max_steps, progress)
    minimum = search.minimum._replace(converged=search.minimum.converged & (is_void == 0))
    fit = model_fit(minimum, search.num_evaluations, parameters, data, build)
    if checks.is_traced(minimum):
        return throw_if_failed(fit, fit.status) if throw else fit
    diagnostics = minimum.best.diagnostics
    if throw and not fit.status.ok:
        which = "" if data.is_first is None else f", in sequence {diagnostics.sequence}"
        raise FilterError(f"The fit cannot start from `initial`{which}. {fit.status.message}")
    if fit.status.ok:
        filter._warn_of_accuracy(diagnostics.accuracy)
        _warn_of_fit(fit, max_steps, int(num_data))
    return fit


def _warn_of_fit(fit: ModelFit, max_steps: int, num_data: int) -> None:
    num_parameters = int(fit._num_parameters)
    if num_data < num_parameters:
        warn_the_caller(
            f"`observations` has too few measurements, {num_data}, to identify {num_parameters} "
            "parameters. Add data, or fix some parameters in `build`.",
            AccuracyWarning,
        )
        return
    if fit.unidentified:
        warn_the_caller(
            f"The data do not identify {', '.join(fit.unidentified)}: other values fit as well. "
            "Fix some of them in `build`, or add data that tell them apart.",
            AccuracyWarning,
        )
    if not fit.converged:
        cause = (
            f"in {max_steps} evaluations. Start again from its `value`, or raise `max_steps`"
            if int(fit.num_evaluations) >= max_steps
            else "because the log-likelihood is too rough, the filter fails close by, or the model "
            "can match the data exactly. Use a more accurate filter, float64 or more data, and "
            "give `constraints` for all that has a range"
        )
        warn_the_caller(f"The fit did not converge {cause}.", AccuracyWarning)


class _Search(NamedTuple):
    """The optimiser between two evaluations.

    Attributes:
        minimum: Its result. Until it is done, that is the lowest evaluation, not converged.
    """

    optimizer: Coroutine
    minimum: Minimum
    num_evaluations: Int[Array, ""]

    @staticmethod
    def start(evaluation: Evaluation, coordinates: Coordinates) -> "_Search":
        """Waiting for the evaluation at the start. Only the shapes of `evaluation` are read."""
        optimizer = Coroutine.start(minimize, evaluation, coordinates)
        optimizer = optimizer._replace(point=coordinates.origin)
        return _Search(optimizer, optimizer.result, np.zeros((), np.int32))  # type: ignore[arg-type]


@unoptimized_jit
def _advance(search: _Search, evaluation: Evaluation, coordinates: Coordinates) -> _Search:
    """Hand the optimiser the evaluation that it is waiting for."""
    optimizer = search.optimizer.resume(minimize, evaluation, coordinates)
    is_lowest = evaluation.is_finite() & (evaluation.value < search.minimum.best.value)
    lowest = select(is_lowest | (search.num_evaluations == 0), evaluation, search.minimum.best)
    minimum = select(optimizer.is_done, optimizer.result, search.minimum._replace(best=lowest))
    return _Search(optimizer, minimum, search.num_evaluations + 1)


def _search(
    objective: Objective,
    model: AbstractModel,
    coordinates: Coordinates,
    max_steps: int,
    progress: bool,
) -> _Search:
    """Run the optimiser: from Python if possible, which shows progress and can be interrupted."""
    origin = jnp.asarray(coordinates.origin)
    if checks.is_traced(objective) or is_tracing():
        return _traced_search(objective, origin, coordinates, max_steps)
    cache_key = CacheKey.of(objective.build, model)
    evaluation = _evaluate(objective, cache_key, origin)
    # Only an evaluation shows whether `build` reads a traced value.
    if checks.is_traced(evaluation):
        return _traced_search(objective, origin, coordinates, max_steps)

    search = _Search.start(evaluation, coordinates)
    with tqdm(desc="fitting", unit=" gradients", disable=None if progress else True) as bar:
        while True:
            search = _advance(search, evaluation, coordinates)
            log_likelihood = -float(search.minimum.best.value)
            bar.set_postfix(log_likelihood=f"{log_likelihood:.3f}", refresh=False)
            bar.update()
            if search.optimizer.is_done or int(search.num_evaluations) >= max_steps:
                return search
            evaluation = _evaluate(objective, cache_key, search.optimizer.point)


def _traced_search(
    objective: Objective, origin: Float[Array, " p"], coordinates: Coordinates, max_steps: int
) -> _Search:
    evaluate = jax.jit(lambda point: _refuse_derivative(objective(point)))
    return loops.while_loop(
        lambda search: ~search.optimizer.is_done & (search.num_evaluations < max_steps),
        lambda search: _advance(search, evaluate(search.optimizer.point), coordinates),
        _Search.start(evaluate.eval_shape(origin), coordinates),
    )


@fast_filter_jit
def _evaluate(objective: Objective, cache_key: CacheKey, point: Float[Array, " p"]) -> Evaluation:
    cache_key.record(objective)
    return objective(point)


@jax.custom_jvp
def _refuse_derivative(evaluation: Evaluation) -> Evaluation:
    return evaluation


@_refuse_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "`fit_model` has no derivative. Differentiate `run_filter` at the fitted model instead."
    )
