"""Fitting a model by maximum likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm import tqdm

from .._jax import checks, loops
from .._jax.checks import check_memory
from .._jax.jit import fast_filter_jit, is_tracing, unoptimized_jit
from .._jax.status import FilterError, throw_if_failed
from .._jax.warnings import AccuracyWarning, warn_the_caller
from ..filters.drivers.algorithm import Estimator
from ..filters.drivers.interface import AbstractFilter
from ..models.data import check_prior
from ..models.functions import as_pytree
from ..models.multi_target import MultiTargetModel
from ..models.state_space import AbstractModel
from ..tracking.tracker import AbstractTracker
from .objective import Identity, Objective, as_sequences
from .optimizer import Ground, Sample, Survey
from .parameters import check_start, pick
from .results import ModelFit, result_of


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

    It climbs by BFGS from `initial` to a local maximum, and steps back from any point at which the
    filter fails. The standard errors come from the observed information. It works under `jit` and
    `vmap`, but has no derivative itself.

    Args:
        filter: Any filter; or a tracker, if `build` makes a `MultiTargetModel`.
        build: Makes the model from a pytree like `initial`, whose numbers may be traced.
        initial: Any pytree of real numbers and arrays, such as a dict.
        observations: As for `run_filter`; or a list of such sequences, of any lengths, that each
            begin from the prior; or a stack of them.
        inputs: As for `run_filter`; for several sequences, a list with one entry for each.
        constraints: As for `tune`, such as {"variance": "positive", "gain": "free"}.
        skip: So many steps of each sequence are filtered but not scored, as after a vague prior.
        key: For a random filter. Every evaluation and every sequence uses the same.
        where: As for `tune`.
        max_steps: The most evaluations; by default 300, and 100 more for each fitted number.
        progress: Whether to show progress on a terminal, outside `jit` and `vmap`.
        throw: Whether to raise a `FilterError` if the start fails, or only report it in `status`.
        max_bytes: As for `run_filter`.
    """
    build, parameters = as_pytree(build, "build"), pick(initial, where, constraints, True)
    for name, kind, start in zip(
        parameters.names, parameters.kinds, parameters.starts, strict=True
    ):
        check_start(kind, start, f"initial.{name}".replace(".[", "[").removesuffix("."))
    whole = build(parameters.tree(parameters.starts))
    checks.instance(filter, Estimator, "filter", "a filter, such as gm.EKF()")
    seed = filter._check_call(whole, key, "build(initial)")
    model = whole._single_target
    data = as_sequences(observations, inputs, model, checks.count(skip, "skip", least=0), throw)
    dtype, places = data.observations.dtype, parameters.places()
    parameters = parameters.widened(dtype)
    sizes = filter._largest_arrays(whole, data.observations.shape[1])
    check_memory(sizes, dtype.itemsize, max_bytes)
    check_prior(model, dtype)
    limit = 300 + 100 * len(places) if max_steps is None else checks.count(max_steps, "max_steps")

    xp = jnp if checks.is_traced(parameters) else np
    origins = xp.concatenate([xp.ravel(x) for x in parameters.starts])[places].astype(dtype)
    # A random filter's values scatter more, so its curvature is measured further out.
    span = np.array(1.5 if seed is None else 2, dtype)
    ground = Ground(origins, parameters.is_bounded(), span)  # type: ignore[arg-type]
    objective = Objective(filter, build, parameters, data, seed)
    survey = _solve(objective, model, ground, limit, progress)
    fit = result_of(survey, parameters, data, build)
    if checks.is_traced(survey):
        return throw_if_failed(fit, fit.status) if throw else fit
    if throw and not fit.status.ok:
        which = "" if data.is_first is None else f", in sequence {survey.best.report.sequence}"
        raise FilterError(f"The fit cannot start from `initial`{which}. {fit.status.message}")
    if fit.status.ok:
        filter._warn_of_accuracy(survey.best.report.accuracy)
        _warn_of(fit, limit)
    return fit


def _warn_of(fit: ModelFit, limit: int) -> None:
    if fit.unidentified:
        warn_the_caller(
            f"The data do not identify {', '.join(fit.unidentified)}: other values fit as well. "
            "Fix some of them in `build`, or add data that tell them apart.",
            AccuracyWarning,
        )
    if not fit.converged:
        cause = (
            f"in {limit} evaluations. Start again from its `value`, or raise `max_steps`"
            if int(fit.num_evaluations) >= limit
            else "because the log-likelihood is too rough, or the filter fails close by. Use a "
            "more accurate filter or float64, and give `constraints` for all that has a range"
        )
        warn_the_caller(f"The fit did not converge {cause}.", AccuracyWarning)


def _solve(
    objective: Objective, model: AbstractModel, ground: Ground, limit: int, progress: bool
) -> Survey:
    """From Python if nothing is traced, so that it can show progress and be interrupted."""
    point = np.zeros(len(ground.is_bounded), ground.origins.dtype)
    if not (checks.is_traced(objective) or is_tracing()):
        identity = Identity.of(objective.build, model)
        sample = _evaluate(objective, identity, jnp.asarray(point))
        # Only now does it show whether `build` reads a traced value.
        if not checks.is_traced(sample):
            return _from_python(objective, identity, sample, ground, limit, progress)
    evaluate = jax.jit(lambda point: _refuse_derivative(objective(point)))
    return loops.while_loop(
        lambda survey: ~survey.is_over & (survey.num_samples < limit),
        lambda survey: survey.told(evaluate(survey.next_point), ground),
        Survey.start(evaluate.eval_shape(jnp.asarray(point))),
    )


def _from_python(
    objective: Objective,
    identity: Identity,
    sample: Sample,
    ground: Ground,
    limit: int,
    shows: bool,
) -> Survey:
    survey = _start(sample)
    with tqdm(desc="fitting", unit=" gradients", disable=None if shows else True) as bar:
        while True:
            is_over, point, survey = _told(survey, sample, ground)
            bar.set_postfix(log_likelihood=f"{-float(survey.best.value):.3f}", refresh=False)
            bar.update()
            if is_over or int(survey.num_samples) >= limit:
                return survey
            sample = _evaluate(objective, identity, point)


@fast_filter_jit
def _evaluate(objective: Objective, identity: Identity, point: Float[Array, " p"]) -> Sample:
    row = jax.tree.map(lambda x: x[0], objective.data[:2])
    identity.note(objective.build, objective.parameters, *row)
    return objective(point)


_start = unoptimized_jit(Survey.start)


@unoptimized_jit
def _told(survey: Survey, sample: Sample, ground: Ground) -> tuple[Array, Array, Survey]:
    survey = survey.told(sample, ground)
    return survey.is_over, survey.next_point, survey


@jax.custom_jvp
def _refuse_derivative(sample: Sample) -> Sample:
    return sample


@_refuse_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "`fit_model` has no derivative. Differentiate `run_filter` at the fitted model instead."
    )
