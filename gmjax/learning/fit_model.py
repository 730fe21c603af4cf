"""Fitting a model by maximum likelihood: checking the arguments, and running the optimiser.

The optimiser calls its objective from several loops. XLA would compile a copy of the filter for
each of them, so it is run as a coroutine, which stops whenever it needs an evaluation. One loop
then makes all the evaluations: in Python if nothing is traced, and otherwise in JAX.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._jax import checks, loops
from .._jax.checks import check_memory
from .._jax.jaxprs import JaxprEqn, as_traced, inner_jaxprs
from .._jax.jit import fast_filter_jit, is_tracing, unoptimized_jit
from .._jax.loops import select
from .._jax.status import FilterError, throw_if_failed
from .._jax.warnings import AccuracyWarning, warn_the_caller
from ..filters.drivers.algorithm import Estimator
from ..filters.drivers.interface import AbstractFilter
from ..models.data import check_prior
from ..models.functions import as_pytree
from ..models.multi_target import MultiTargetModel
from ..models.state_space import AbstractModel
from ..tracking.tracker import AbstractTracker
from .objective import CacheKey, Objective, as_sequences
from .optimizer import Coordinates, Evaluation, Minimum, minimize
from .parameters import select_parameters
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
        constraints: As for `tune`, such as {"variance": "positive", "gain": "free"}.
        skip: How many first steps of each sequence are filtered but not scored, as a diffuse
            prior calls for.
        key: For a random filter. Every evaluation and every sequence uses the same key.
        where: As for `tune`.
        max_steps: The most evaluations; by default 300, and 100 more for each parameter.
        progress: Whether to show progress on a terminal, outside `jit` and `vmap`.
        throw: Whether to raise a `FilterError` if the start fails, or only report it in `status`.
        max_bytes: As for `run_filter`.
    """
    build = as_pytree(build, "build")
    parameters = select_parameters(initial, where, constraints, warn_of_integers=True)
    parameters.check_starts()
    model = build(parameters.tree(parameters.starts))
    checks.instance(filter, Estimator, "filter", "a filter, such as gm.EKF()")
    seed = filter._check_call(model, key, "build(initial)")
    single_target = model._single_target
    skip = checks.count(skip, "skip", least=0)
    data = as_sequences(observations, inputs, single_target, skip, throw)
    dtype = data.observations.dtype
    sizes = filter._largest_arrays(model, data.observations.shape[1])
    check_memory(sizes, dtype.itemsize, max_bytes)
    check_prior(single_target, dtype)

    parameters = parameters.promoted(dtype)
    indices = parameters.coordinate_indices()
    if max_steps is None:
        max_steps = 300 + 100 * len(indices)
    max_steps = checks.count(max_steps, "max_steps")
    xp: Any = jnp if checks.is_traced(parameters) else np
    coordinates = Coordinates(
        starts=xp.concatenate([xp.ravel(x) for x in parameters.starts])[indices].astype(dtype),
        is_constrained=xp.asarray(parameters.is_constrained()),
        # A random filter's values scatter more, so its differences reach further.
        span=xp.asarray(1.5 if seed is None else 2, dtype),
    )

    objective = Objective(filter, build, parameters, data, seed)
    search = _search(objective, single_target, coordinates, max_steps, progress)
    minimum = search.minimum
    fit = model_fit(minimum, search.num_evaluations, parameters, data, build)
    if checks.is_traced(minimum):
        return throw_if_failed(fit, fit.status) if throw else fit
    diagnostics = minimum.best.diagnostics
    if throw and not fit.status.ok:
        which = "" if data.is_first is None else f", in sequence {diagnostics.sequence}"
        raise FilterError(f"The fit cannot start from `initial`{which}. {fit.status.message}")
    if fit.status.ok:
        filter._warn_of_accuracy(diagnostics.accuracy)
        _warn_of_fit(fit, max_steps)
    return fit


def _warn_of_fit(fit: ModelFit, max_steps: int) -> None:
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
            else "because the log-likelihood is too rough, or the filter fails close by. Use a "
            "more accurate filter or float64, and give `constraints` for all that has a range"
        )
        warn_the_caller(f"The fit did not converge {cause}.", AccuracyWarning)


class _Search(NamedTuple):
    """The optimiser between two evaluations.

    Attributes:
        minimum: Its result. Until it is done, that is the lowest evaluation, not converged.
    """

    optimizer: "_Coroutine"
    minimum: Minimum
    num_evaluations: Int[Array, ""]

    @staticmethod
    def start(evaluation: Evaluation, coordinates: Coordinates) -> "_Search":
        """Waiting for the evaluation at the origin. Only the shapes of `evaluation` are read."""
        optimizer = _Coroutine.start(minimize, evaluation, coordinates)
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
    origin = jnp.asarray(np.zeros(coordinates.starts.shape, coordinates.starts.dtype))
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


class _Coroutine(NamedTuple):
    """A JAX function, stopped at a call of its callback, like a Python generator at a `yield`.

    The function is `program(callback, first_answer, arguments)`. It may call `callback(point)`
    directly or in the bodies of `while_loop`s, and each answer has the shapes of `first_answer`,
    whose field `point` has the argument's. Its jaxpr is cut into basic blocks at those calls and
    loops.

    Attributes:
        block: The index of the block to go on with.
        variables: The values that one block leaves for another.
        point: The argument of the call at which it has stopped. It is zero at the start.
        result: What the function has returned, once it `is_done`.
    """

    block: Int[Array, ""]
    variables: list
    point: Array
    is_done: Array
    result: PyTree

    @staticmethod
    def start(program: Callable, answer: PyTree, arguments: PyTree) -> "_Coroutine":
        """Waiting for `first_answer`. Only the shapes of `answer` are read."""
        graph = _ControlFlowGraph(program, answer, arguments)
        shapes = (np.int32(0), [v.aval for v in graph.live], answer.point, np.False_, graph.shapes)
        return _Coroutine(*jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))

    def resume(self, program: Callable, answer: PyTree, arguments: PyTree) -> "_Coroutine":
        """Take the answer, and run until the next call of the callback or the end."""
        graph = _ControlFlowGraph(program, answer, arguments)
        result = jax.tree.leaves(self.result)
        names = ["block", "point", "is_done", "is_running", *graph.outputs, *graph.live]
        initial: list = [self.block, self.point, self.is_done, True, *result, *self.variables]

        def run_blocks(carry: list) -> list:
            # Each block runs if it is due. Only a jump backwards needs another pass.
            state = dict(zip(names, carry, strict=True))
            for index, block in enumerate(graph.blocks):
                is_due = state["is_running"] & (state["block"] == index)
                state |= _run_block_if(is_due, block, state, graph.given)
            return list(state.values())

        final = loops.while_loop(
            lambda carry: carry[names.index("is_running")], run_blocks, initial
        )
        state = dict(zip(names, final, strict=True))
        return _Coroutine(
            block=state["block"],
            variables=[state[name] for name in graph.live],
            point=state["point"],
            is_done=state["is_done"],
            result=jax.tree.unflatten(
                jax.tree.structure(self.result), [state[name] for name in graph.outputs]
            ),
        )


class _Instruction(NamedTuple):
    """`targets = operation(*sources)`, on a jaxpr's variables or named ones. By default, a copy."""

    targets: Sequence
    sources: Sequence
    operation: Callable = lambda *values: values


def _run_block_if(is_due: Array, block: list[_Instruction], state: dict, given: dict) -> dict:
    """The entries of `state` that the block writes: new if it `is_due`, and otherwise unchanged."""
    written = [name for name in state if any(name in step.targets for step in block)]

    def run() -> list:
        values = given | state
        for targets, sources, operation in block:
            operands = [x.val if hasattr(x, "val") else values[x] for x in sources]
            values.update(zip(targets, operation(*operands), strict=True))
        return [jnp.asarray(values[name], state[name].dtype) for name in written]

    results = loops.cond(is_due, run, lambda: [state[name] for name in written])
    return dict(zip(written, results, strict=True))


_CALLBACK = Primitive("callback")
_CALLBACK.multiple_results = True
_CALLBACK.def_abstract_eval(lambda point, *, avals: avals)


def _with_callback(program: Callable, answer: PyTree, arguments: PyTree) -> PyTree:
    """The program, with the primitive `_CALLBACK` for each call of its callback."""
    leaves, structure = jax.tree.flatten(answer)
    avals = tuple(jax.typeof(leaf) for leaf in leaves)

    def callback(point: Array) -> PyTree:
        return jax.tree.unflatten(structure, _CALLBACK.bind(point, avals=avals))

    return program(callback, answer, arguments)


def _has_callback(equation: JaxprEqn) -> bool:
    inner = (each for jaxpr in inner_jaxprs(equation) for each in jaxpr.eqns)
    return equation.primitive is _CALLBACK or any(map(_has_callback, inner))


class _ControlFlowGraph:
    """A coroutine's program as basic blocks, each of which ends by setting the next "block".

    Attributes:
        given: The values that no block writes: the latest answer, the arguments and constants.
        live: The variables that some block reads before it writes them.
        outputs: The names of the leaves of the result, which has the `shapes`.
    """

    def __init__(self, program: Callable, answer: PyTree, arguments: PyTree):
        trace = jax.make_jaxpr(_with_callback, static_argnums=0, return_shape=True)
        traced, self.shapes = trace(program, answer, arguments)
        jaxpr = traced.jaxpr
        self.given = {f"answer {i}": leaf for i, leaf in enumerate(jax.tree.leaves(answer))}
        self._answer = list(self.given)
        first_answer = jaxpr.invars[: len(self._answer)]
        self.given |= zip(
            jaxpr.invars[len(first_answer) :], jax.tree.leaves(arguments), strict=True
        )
        self.outputs = [f"output {i}" for i in range(len(jaxpr.outvars))]

        self.blocks = [[_Instruction(first_answer, self._answer)]]
        self._add_jaxpr(traced)
        self._add(self.outputs, jaxpr.outvars)
        self._add(["is_done", "is_running"], [], lambda: (True, False))

        live: dict = {}  # A dict keeps their order the same in every trace.
        for block in self.blocks:
            known = set(self.given)
            for targets, sources, _ in block:
                live |= {x: None for x in sources if not hasattr(x, "val") and x not in known}
                known.update(targets)
        self.live = list(live)

    def _add(self, *instruction: Any) -> None:
        self.blocks[-1].append(_Instruction(*instruction))

    def _add_jaxpr(self, traced: Any) -> None:
        self.given |= zip(traced.jaxpr.constvars, traced.consts, strict=True)
        for equation in traced.jaxpr.eqns:
            if not _has_callback(equation):
                self._add(equation.outvars, equation.invars, functools.partial(_apply, equation))
            elif equation.primitive is _CALLBACK:
                self._add_callback(equation)
            else:
                self._add_while_loop(equation)

    def _add_callback(self, equation: JaxprEqn) -> None:
        following = len(self.blocks)
        self._add(
            ["point", "block", "is_running"], equation.invars, lambda x: (x, following, False)
        )
        self.blocks.append([_Instruction(equation.outvars, self._answer)])

    def _add_while_loop(self, equation: JaxprEqn) -> None:
        """The condition is tested before the body's blocks, and again after them."""
        condition = equation.params["cond_jaxpr"]
        body = equation.params["body_jaxpr"]
        condition_constants = equation.invars[: equation.params["cond_nconsts"]]
        carry = body.jaxpr.invars[equation.params["body_nconsts"] :]
        body_index = len(self.blocks)

        def branch(*operands: Array) -> list:
            (goes_on,) = jax.core.eval_jaxpr(condition.jaxpr, condition.consts, *operands)
            return [jnp.where(goes_on, body_index, exit_index)]

        self._add(body.jaxpr.invars, equation.invars[len(condition_constants) :])
        self._add(["block"], [*condition_constants, *carry], branch)
        self.blocks.append([])
        self._add_jaxpr(body)
        self._add(carry, body.jaxpr.outvars)
        self._add(["block"], [*condition_constants, *carry], branch)
        exit_index = len(self.blocks)
        self.blocks.append([_Instruction(equation.outvars, carry)])


def _apply(equation: JaxprEqn, *operands: Array) -> list:
    return as_traced(equation, operands)
