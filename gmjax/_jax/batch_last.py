"""Batching under `jax.vmap` with the batch axis last, so that it vectorises on a CPU.

`jax.vmap` puts its axis first. In a filter with one Gaussian, the innermost loops then run over the
few coordinates of the state, and do not vectorise. With the axis last, the runs of a batch take the
place that the components have in a mixture. The function is traced, and its jaxpr is replayed with
one more axis on every batched value.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .fusion import compute_once, cpu_branch, materialize, on_cpu
from .jaxprs import JAXPR_ERRORS, JaxprEqn, Program, all_equations, as_traced, replay

_ELEMENTWISE = {
    *("abs", "add", "add_any", "div", "floor", "max", "min", "mul", "neg", "sign", "sub"),
    *("atan2", "cos", "exp", "integer_pow", "log", "pow", "rsqrt", "sin", "sqrt", "square"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"),
}

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "one_kernel": "call_jaxpr"}
"""The primitives that the replay inlines, and the parameter that holds each one's jaxpr."""

_OTHER_REPLAYABLE = {"platform_index", "stack", "stop_gradient", "unstack"}
"""JAX's own primitives that `jax.lax` may not export."""


def batched_last(fn: Callable, *arguments: Any) -> Any:
    """`fn(*arguments)`, for pytrees of arrays. Under `vmap` it runs with the batch axis last.

    A function that cannot be replayed is batched by JAX as usual.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
    try:
        if not traced.effects and _is_replayable(traced.jaxpr):
            results = _call_with_batching_rule(traced, arguments)
            return jax.tree.unflatten(jax.tree.structure(shapes), results)
    except JAXPR_ERRORS:
        pass
    return fn(*arguments)


def _is_replayable(jaxpr: Any) -> bool:
    """Whether a jaxpr holds only JAX's own arithmetic and loops.

    Callbacks, `custom_vjp` and other libraries' primitives rely on being transformed as written.
    """
    for equation in all_equations(jaxpr):
        name = equation.primitive.name
        is_lax = hasattr(lax, f"{name}_p") or hasattr(lax.linalg, f"{name}_p")
        is_known = name in _ELEMENTWISE or name in _CALLS or name in _OTHER_REPLAYABLE
        if not (is_lax or is_known or _is_for_all_runs(equation)):
            return False
    return True


def _is_for_all_runs(equation: JaxprEqn) -> bool:
    """Whether this is `loops.cond_for_batch`'s predicate: an identity with a rule for `vmap`."""
    if equation.primitive.name != "custom_vmap_call" or len(equation.outvars) != 1:
        return False
    return equation.outvars[0].aval.dtype == bool and not equation.params["call"].eqns


def _call_with_batching_rule(traced: Any, arguments: tuple) -> list:
    """The flat results of a traced function, called with custom rules for `vmap` and `jvp`."""
    # What the function closed over becomes an argument, so that derivatives and batches reach it.
    program = Program.of(traced)
    num_constants = len(traced.consts)

    def run(apply: Callable, *flat: Any) -> list:
        return replay(program, flat[:num_constants], flat[num_constants:], apply)

    def unbatched(*flat: Any) -> list:
        return run(as_traced, *flat)

    batchable = jax.custom_batching.custom_vmap(unbatched)

    @batchable.def_vmap
    def batching_rule(size: int, in_batched: list[bool], *flat: Any) -> tuple[list, list[bool]]:
        in_axes = tuple(0 if is_batched else None for is_batched in in_batched)
        # Tracing `with_batch_last` fills this in, and `with_batch_first` must then agree with it.
        out_batched: list[bool] = []

        def with_batch_last(*flat: Any) -> list:
            common = {i: x for i, x in enumerate(flat) if not in_batched[i]}
            common |= materialize({i: x for i, x in common.items() if i >= num_constants})
            inputs = [common[i] if i in common else _move_batch_last(x) for i, x in enumerate(flat)]
            results = run(functools.partial(_apply_batched, size), *inputs)
            out_batched[:] = (isinstance(x, _Batched) for x in results)
            return [jnp.moveaxis(x.array, -1, 0) if isinstance(x, _Batched) else x for x in results]

        def with_batch_first(*flat: Any) -> list:
            out_axes = [0 if is_batched else None for is_batched in out_batched]
            return jax.vmap(unbatched, in_axes, out_axes)(*flat)

        try:
            return on_cpu(with_batch_last, with_batch_first, *flat), out_batched
        except JAXPR_ERRORS:
            return jax.vmap(unbatched, in_axes)(*flat), [True] * len(program.outvars)

    # The batched replay drops the derivative rules of what it inlines, so derivatives bypass it.
    def jvp_rule(primals: tuple, tangents: tuple) -> tuple:
        nonzero = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def of_perturbed(perturbed: dict[int, Array]) -> list:
            return unbatched(*(perturbed.get(i, x) for i, x in enumerate(primals)))

        return jax.jvp(of_perturbed, ({i: primals[i] for i in nonzero},), (nonzero,))

    call = jax.custom_jvp(lambda *flat: batchable(*flat))
    call.defjvp(jvp_rule, symbolic_zeros=True)
    return call(*traced.consts, *jax.tree.leaves(arguments))


class _Batched(NamedTuple):
    """A value of the jaxpr that has the batch as an extra last axis."""

    array: Array


def _move_batch_last(x: Array) -> _Batched:
    x = jnp.moveaxis(x, 0, -1)
    # XLA would otherwise repeat the transposition in each consumer.
    return _Batched(compute_once(x) if jnp.issubdtype(x.dtype, jnp.floating) else x)


def _broadcast(x: Any, shape: tuple[int, ...], size: int) -> Array:
    """A value, batched or not, as an array of shape (*shape, size)."""
    array = x.array if isinstance(x, _Batched) else jnp.asarray(x)[..., None]
    return jnp.broadcast_to(array, (*shape, size))


def _apply_batched(size: int, equation: JaxprEqn, operands: list) -> list:
    """The results of one equation, where the operands that are `_Batched` hold `size` runs."""
    name = equation.primitive.name
    params = equation.params
    if not any(isinstance(x, _Batched) for x in operands):
        return as_traced(equation, operands)
    if not equation.outvars:
        return []

    def inline(inner: Any, operands: list) -> list:
        apply = functools.partial(_apply_batched, size)
        return replay(Program.of(inner), getattr(inner, "consts", ()), operands, apply)

    if name in _CALLS:
        return inline(params[_CALLS[name]], operands)
    if (branch := cpu_branch(equation)) is not None:
        return inline(branch, operands[1:])  # the first operand selects the platform

    if _is_for_all_runs(equation):
        return as_traced(equation, [jnp.all(operands[0].array)])

    shape = equation.outvars[0].aval.shape
    batch_axis = len(shape)
    if name in _ELEMENTWISE:
        results = as_traced(equation, [_broadcast(x, shape, size) for x in operands])
    elif name in ("concatenate", "stack"):
        pairs = zip(operands, equation.invars, strict=True)
        results = as_traced(equation, [_broadcast(x, atom.aval.shape, size) for x, atom in pairs])
    elif name == "reduce" and len(operands) == 2 and not isinstance(operands[1], _Batched):
        results = as_traced(equation, [operands[0].array, operands[1]])
    elif name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], batch_axis)
        results = [lax.broadcast_in_dim(operands[0].array, (*shape, size), axes)]
    elif name == "transpose":
        results = [lax.transpose(operands[0].array, (*params["permutation"], batch_axis))]
    elif name == "reshape" and params["dimensions"] is None:
        results = [lax.reshape(operands[0].array, (*shape, size))]
    else:
        # JAX's own rule is right for anything, though it may move the axis to the front and back.
        in_axes = [-1 if isinstance(x, _Batched) else None for x in operands]
        arrays = [x.array if isinstance(x, _Batched) else x for x in operands]
        results = jax.vmap(lambda *x: as_traced(equation, x), in_axes, out_axes=-1)(*arrays)
    return list(map(_Batched, results))
