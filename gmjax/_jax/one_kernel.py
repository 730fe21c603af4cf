"""A small loop as one kernel on a CPU, where it would otherwise spend its time calling dozens.

Later XLAs do this unasked. JAX 0.10's must be told, and fails on much that a loop may hold. So
the choice waits until the loop is lowered, after every `vmap` and `grad`, and is made on the
operations themselves. It leans on JAX's internals, which is safe only for a finished release.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .fusion import long_total

T = TypeVar("T")

_ARITHMETIC = """
    abs add and atan2 bitcast_convert cbrt ceil clamp compare concatenate convert cosine divide
    erf_inv exponential exponential_minus_one floor iota is_finite log log_plus_one maximum minimum
    multiply negate next_after not or pad power reduce remainder reverse round_nearest_afz
    round_nearest_even rsqrt scatter select shift_left shift_right_arithmetic shift_right_logical
    sign sine sqrt square subtract tan tanh xor
"""
_MOVES = """
    broadcast_in_dim call case constant dynamic_slice dynamic_update_slice gather
    optimization_barrier reshape return slice transpose while
"""
_MOST_ENTRIES = {
    # Larger arrays are better off on several threads.
    **dict.fromkeys(_ARITHMETIC.split(), 2**15),
    **dict.fromkeys(_MOVES.split(), math.inf),
    # XLA hands larger ones, and matrix products, to a library that a kernel cannot call.
    "plain reduce": 4095,
    "reduce_window": 2047,
}
_TYPES = {"f32", "f64", "i1", "i8", "i16", "i32", "i64", "ui8", "ui16", "ui32", "ui64"}


def _operations(parent: Any, functions: Any, seen: set[str]) -> Iterator[Any]:
    for block in (block for region in parent.regions for block in region):
        for operation in (view.operation for view in block):
            yield operation
            yield from _operations(operation, functions, seen)
            name = operation.name == "func.call" and operation.attributes["callee"].value
            if name and name not in seen:
                seen.add(name)
                yield from _operations(functions[name], functions, seen)


def _fits(operation: Any) -> bool:
    name = operation.name.partition(".")[2]
    if name == "reduce" and len(operation.regions[0].blocks[0].operations) <= 2:
        name = "plain reduce"
    if (limit := _MOST_ENTRIES.get(name)) is None:
        return False
    types = {value.type for value in (*operation.operands, *operation.results)}
    if any(str(x.element_type) not in _TYPES or math.prod(x.shape) > limit for x in types):
        return False
    # Only a scatter to a single place is rewritten as a slice.
    return name != "scatter" or math.prod(operation.operands[1].type.shape[:-1]) == 1


def _product(a: Array, b: Array, summed: tuple, shared: tuple) -> Array:
    a, b = (
        jnp.moveaxis(x, (*summed[i], *shared[i]), range(len(summed[i]) + len(shared[i])))
        for i, x in enumerate((a, b))
    )
    lead = len(summed[0]) + len(shared[0])
    terms = jnp.expand_dims(a, range(a.ndim, a.ndim + b.ndim - lead)) * jnp.expand_dims(
        b, range(lead, a.ndim)
    )
    count = math.prod(terms.shape[: len(summed[0])])
    return long_total(terms.reshape(count, *terms.shape[len(summed[0]) :]))


def _lower_dot(context: Any, a: Any, b: Any, **options: Any) -> Any:
    """A short product is written out as a sum."""
    from jax._src.interpreters import mlir

    (summed, shared), left = options["dimension_numbers"], context.avals_in[0]
    dtypes = {x.dtype.name for x in (*context.avals_in, *context.avals_out)}
    length = math.prod(left.shape[axis] for axis in summed[0])
    if dtypes in ({"float32"}, {"float64"}) and length <= 8:
        product = functools.partial(_product, summed=summed, shared=shared)
        return mlir.lower_fun(product, multiple_results=False)(context, a, b)
    return mlir._platform_specific_lowerings["cpu"][lax.dot_general_p].rule(
        context, a, b, **options
    )


def _lower(context: Any, *arguments: Any, call_jaxpr: Any, name: str = "loop") -> Any:
    from jax._src import core
    from jax._src.interpreters import mlir

    module, ir = context.module_context, mlir.ir
    lower = functools.partial(mlir.core_call_lowering, name=name)
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    if not is_alone or module.lowering_parameters.for_export or call_jaxpr.effects:
        return lower(context, *arguments, call_jaxpr=call_jaxpr)
    # XLA aborts if a kernel turns out not to need an argument, so each is a result as well.
    names = call_jaxpr.debug_info.with_unknown_names()
    echo = call_jaxpr.replace(outvars=[*call_jaxpr.outvars, *call_jaxpr.invars], debug_info=names)
    rules = (
        *(module.lowering_parameters.override_lowering_rules or ()),
        (lax.dot_general_p, _lower_dot),
    )
    settings = dataclasses.replace(module.lowering_parameters, override_lowering_rules=rules)
    wider = context.replace(
        avals_out=[*context.avals_out, *context.avals_in],
        module_context=module.replace(lowering_parameters=settings),
    )
    results = lower(wider, *arguments, call_jaxpr=core.ClosedJaxpr(echo, ()))
    call = results[0].owner.operation
    functions = module.symbol_table
    inside = _operations(functions[call.attributes["callee"].value], functions, set())
    if len(call.operands) == len(arguments) and all(map(_fits, inside)):
        # Nor may it see that one is constant: it would move that inside, and leave it unused.
        with ir.InsertionPoint(call):
            for place, operand in enumerate(list(call.operands)):
                call.operands[place] = mlir.hlo.optimization_barrier([operand])
        marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {name: ir.StringAttr.get(value) for name, value in marks.items()}
        )
    return results[: len(context.avals_out)]


@functools.cache
def _primitive() -> Any:
    """JAX's plain call under another name, so that it can be lowered in another way."""
    from jax._src import core
    from jax._src.interpreters import ad, mlir, partial_eval

    call = core.CallPrimitive("one_kernel")
    call.def_impl(core.call_impl)
    tables: Any = partial_eval.dce_rules, partial_eval.partial_eval_jaxpr_custom_rules
    for rules in tables:
        rules[call] = rules[core.call_p]
    ad.fancy_transposes[call] = functools.partial(ad.call_transpose_fancy, call)
    mlir.register_lowering(call, functools.partial(mlir.core_call_lowering, name="loop"))
    mlir.register_lowering(call, _lower, platform="cpu")
    return call


def one_kernel(loop: Callable[[], T]) -> T:
    """`loop()`, which returns a pytree of arrays. Any run of small operations gains as well."""
    if jax.__version_info__[:2] != (0, 10):
        return loop()
    from jax._src import api_util, linear_util

    structures = []

    def flat() -> list:
        leaves, structure = jax.tree.flatten(loop())
        structures.append(structure)
        return leaves

    function = linear_util.wrap_init(flat, debug_info=api_util.debug_info("loop", flat, (), {}))
    leaves = _primitive().bind(subfuns=(function,))
    return jax.tree.unflatten(structures[0], leaves)
