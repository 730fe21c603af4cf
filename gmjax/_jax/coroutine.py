"""Running a JAX function as a coroutine, which stops whenever it needs a value from its caller.

XLA compiles a copy of a function for every place that calls it. An optimiser that is written as
plain loops calls its objective from several places, and the objective may be a whole filter. As a
coroutine it asks for each evaluation instead, so the caller has the only copy. The caller can also
be a Python loop, which shows progress and can be interrupted.

This reads the parameters of JAX's `while` primitive, and has no fallback if they change.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array, Int, PyTree

from . import loops
from .jaxprs import JaxprEqn, as_traced, inner_jaxprs


class Coroutine(NamedTuple):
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
    def start(program: Callable, answer: PyTree, arguments: PyTree) -> "Coroutine":
        """Waiting for `first_answer`. Only the shapes of `answer` are read."""
        graph = _ControlFlowGraph(program, answer, arguments)
        shapes = (np.int32(0), [v.aval for v in graph.live], answer.point, np.False_, graph.shapes)
        return Coroutine(*jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))

    def resume(self, program: Callable, answer: PyTree, arguments: PyTree) -> "Coroutine":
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
        return Coroutine(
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
            elif equation.primitive.name == "while":
                self._add_while_loop(equation)
            else:
                raise NotImplementedError(f"A coroutine cannot stop in `{equation.primitive}`.")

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
