"""A `vmap` whose axis comes last.

`jax.vmap` puts its axis first. A filter with one component then has innermost loops as short as
its state, which do not vectorise. Appending the axis instead makes the runs of a batch play the
part that components play in a mixture.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .fusion import cpu_branch, materialize, on_cpu
from .jaxprs import JAXPR_ERRORS, Program, as_traced, inner_jaxprs, replay

_ELEMENTWISE = {
    *("abs", "add", "add_any", "div", "floor", "max", "min", "mul", "neg", "sign", "sub"),
    *("atan2", "cos", "exp", "integer_pow", "log", "pow", "rsqrt", "sin", "sqrt", "square"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"),
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_ALSO_PLAIN = {"platform_index", "stack", "stop_gradient", "unstack"}


class _Lanes(NamedTuple):
    """An array with the batch as an extra last axis."""

    array: Array


def _is_plain(jaxpr: Any) -> bool:
    """Whether it holds only JAX's own arithmetic and loops.

    Callbacks, `custom_vjp` and other libraries' primitives rely on being transformed as written.
    """
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        is_lax = hasattr(lax, f"{name}_p") or hasattr(lax.linalg, f"{name}_p")
        if not (is_lax or name in _ELEMENTWISE or name in _CALLS or name in _ALSO_PLAIN):
            return False
        if not all(map(_is_plain, inner_jaxprs(equation))):
            return False
    return True


def _to_lanes(x: Array) -> _Lanes:
    return _Lanes(jnp.moveaxis(x, 0, -1))


def _widen(x: Any, shape: tuple[int, ...], size: int) -> Array:
    array = x.array if isinstance(x, _Lanes) else jnp.asarray(x)[..., None]
    return jnp.broadcast_to(array, (*shape, size))


def _apply(size: int, equation: Any, operands: list) -> list:
    name, options = equation.primitive.name, equation.params
    if not any(isinstance(x, _Lanes) for x in operands):
        return as_traced(equation, operands)
    if not equation.outvars:
        return []
    inner = options[_CALLS[name]] if name in _CALLS else cpu_branch(equation)
    if inner is not None:
        operands = operands if name in _CALLS else operands[1:]
        return replay(Program.of(inner), inner.consts, operands, functools.partial(_apply, size))
    shape, first = equation.outvars[0].aval.shape, getattr(operands[0], "array", 0)
    if name in _ELEMENTWISE:
        results = as_traced(equation, [_widen(x, shape, size) for x in operands])
    elif name in ("concatenate", "stack"):
        pairs = zip(operands, equation.invars, strict=True)
        results = as_traced(equation, [_widen(x, atom.aval.shape, size) for x, atom in pairs])
    elif name == "reduce" and len(operands) == 2 and not isinstance(operands[1], _Lanes):
        results = as_traced(equation, [first, operands[1]])
    elif name == "broadcast_in_dim":
        axes = (*options["broadcast_dimensions"], len(shape))
        results = [lax.broadcast_in_dim(first, (*shape, size), axes)]
    elif name == "transpose":
        results = [lax.transpose(first, (*options["permutation"], len(shape)))]
    elif name == "reshape" and options["dimensions"] is None:
        results = [lax.reshape(first, (*shape, size))]
    else:
        # JAX's own rule is right for anything, though it may move the axis there and back.
        in_axes = [-1 if isinstance(x, _Lanes) else None for x in operands]
        arrays = [x.array if isinstance(x, _Lanes) else x for x in operands]
        results = jax.vmap(lambda *x: as_traced(equation, x), in_axes, -1)(*arrays)
    return list(map(_Lanes, results))


def batched_last(fn: Callable, *arguments: Any) -> Any:
    """`fn(*arguments)`, for pytrees of arrays. Under `vmap` it runs with the batch axis last."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
    try:
        if not traced.effects and _is_plain(traced.jaxpr):
            return jax.tree.unflatten(jax.tree.structure(shapes), _batchable(traced, arguments))
    except JAXPR_ERRORS:
        pass
    return fn(*arguments)


def _batchable(traced: Any, arguments: tuple) -> list:
    # What `fn` closed over becomes an argument, so that derivatives and batches reach it.
    program, count = Program.of(traced), len(traced.consts)

    def run(apply: Callable, *flat: Any) -> list:
        return replay(program, flat[:count], flat[count:], apply)

    plain = functools.partial(run, as_traced)
    batchable = jax.custom_batching.custom_vmap(lambda *flat: plain(*flat))

    @batchable.def_vmap
    def _(size: int, is_batched: list[bool], *flat: Any) -> tuple[list, list[bool]]:
        axes = [0 if flag else None for flag in is_batched]
        batched: list[bool] = []

        def in_lanes(*flat: Any) -> list:
            fixed = {i: x for i, x in enumerate(flat) if not is_batched[i]}
            fixed |= materialize({i: x for i, x in fixed.items() if i >= count})
            inputs = [fixed[i] if i in fixed else _to_lanes(x) for i, x in enumerate(flat)]
            results = run(functools.partial(_apply, size), *inputs)
            batched[:] = (isinstance(x, _Lanes) for x in results)
            return [jnp.moveaxis(x.array, -1, 0) if isinstance(x, _Lanes) else x for x in results]

        def by_jax(*flat: Any) -> list:
            return jax.vmap(plain, tuple(axes), [0 if flag else None for flag in batched])(*flat)

        try:
            return on_cpu(in_lanes, by_jax, *flat), batched
        except JAXPR_ERRORS:
            return jax.vmap(plain, tuple(axes))(*flat), [True] * len(program.outvars)

    # The replay drops the derivative rules of what it inlines, so derivatives take the plain way.
    def differentiate(primals: tuple, tangents: tuple) -> tuple:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def of(moved: dict[int, Array]) -> list:
            return plain(*(moved.get(i, x) for i, x in enumerate(primals)))

        return jax.jvp(of, ({i: primals[i] for i in moving},), (moving,))

    call = jax.custom_jvp(lambda *flat: batchable(*flat))
    call.defjvp(differentiate, symbolic_zeros=True)
    return call(*traced.consts, *jax.tree.leaves(arguments))
