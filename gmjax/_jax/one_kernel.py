"""Compiling a small loop as one CPU kernel, where it would spend its time launching dozens.

Later versions of XLA do this by themselves. That of JAX 0.10 must be told, by an attribute on a
call, and it fails on much that a loop may contain. So the decision is made when the loop is
lowered, after every `vmap` and `grad`, from the StableHLO operations themselves. This uses JAX's
internals, which is safe only because that release no longer changes.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .fusion import compute_once, is_disguised_sum, long_total

T = TypeVar("T")

_ARITHMETIC = """
    abs add and atan2 bitcast_convert cbrt ceil clamp compare concatenate convert cosine divide
    erf_inv exponential exponential_minus_one floor iota is_finite log log_plus_one maximum minimum
    multiply negate next_after not or pad power reduce remainder reverse round_nearest_afz
    round_nearest_even rsqrt scatter select shift_left shift_right_arithmetic shift_right_logical
    sign sine sqrt square subtract tan tanh xor
"""
_DATA_AND_CONTROL_FLOW = """
    broadcast_in_dim call case constant dynamic_slice dynamic_update_slice gather
    optimization_barrier reshape return slice transpose while
"""
_MAX_ENTRIES = {
    **dict.fromkeys(_DATA_AND_CONTROL_FLOW.split(), math.inf),
    # XLA hands larger reductions, and matrix products, to a library that a kernel cannot call.
    "simple reduce": 4095,
    "reduce_window": 2047,
}
"""What a kernel may contain beside arithmetic, and the size of the largest array of each."""

_ELEMENT_TYPES = {"f32", "f64", "i1", "i8", "i16", "i32", "i64", "ui8", "ui16", "ui32", "ui64"}


def one_kernel(loop: Callable[[], T], max_entries: int = 2**15, unroll_sums: bool = False) -> T:
    """`loop()`, compiled as one kernel if that is possible. It must return a pytree of arrays.

    It need not be a loop: any sequence of small operations gains. Arithmetic on an array of over
    `max_entries` numbers rules it out, because that is better off on several threads.

    Every call of a program costs about a microsecond for each reduction in it. So one that is
    called for a single small step gains by `unroll_sums`, which turns short sums into additions.
    """
    if jax.__version_info__[:2] != (0, 10):
        return loop()
    from jax._src import api_util, linear_util

    structure: Any = None

    def flat_loop() -> list:
        nonlocal structure
        leaves, structure = jax.tree.flatten(loop())
        return leaves

    debug_info = api_util.debug_info("loop", flat_loop, (), {})
    function = linear_util.wrap_init(flat_loop, debug_info=debug_info)
    leaves = _primitive(max_entries, unroll_sums).bind(subfuns=(function,))
    return jax.tree.unflatten(structure, leaves)


def one_stage(stage: Callable[[], T]) -> T:
    """`one_kernel` for a stage of a step with many components, which would be slow to compile."""
    return one_kernel(stage, 2**18)


@functools.cache
def _primitive(max_entries: int, unroll_sums: bool) -> Any:
    """JAX's call primitive under another name, so that it can have its own lowering on a CPU."""
    from jax._src import core
    from jax._src.interpreters import ad, mlir, partial_eval
    from jax._src.state import discharge

    call = core.CallPrimitive("one_kernel")
    call.def_impl(core.call_impl)
    rule_tables: Any = (
        partial_eval.dce_rules,
        partial_eval.partial_eval_jaxpr_custom_rules,
        discharge._discharge_rules,  # A loop with refs becomes a plain call.
    )
    for table in rule_tables:
        table[call] = table[core.call_p]
    ad.fancy_transposes[call] = functools.partial(ad.call_transpose_fancy, call)
    mlir.register_lowering(call, functools.partial(mlir.core_call_lowering, name="loop"))
    limits = dict.fromkeys(_ARITHMETIC.split(), max_entries) | _MAX_ENTRIES
    rules = ((lax.dot_general_p, _lower_dot), *[(lax.reduce_p, _lower_reduce)] * unroll_sums)
    mlir.register_lowering(call, functools.partial(_lower_call, limits, rules), platform="cpu")
    return call


def _lower_call(
    limits: dict[str, float],
    rules: tuple,
    context: Any,
    *arguments: Any,
    call_jaxpr: Any,
    name: str = "loop",
) -> Any:
    """Lower the call, and mark it as one kernel if every operation inside is supported."""
    from jax._src import core
    from jax._src.interpreters import mlir

    module = context.module_context
    parameters = module.lowering_parameters
    lower = functools.partial(mlir.core_call_lowering, name=name)
    is_single_device = getattr(module.axis_context, "num_devices", None) == 1
    if not is_single_device or parameters.for_export or call_jaxpr.effects:
        return lower(context, *arguments, call_jaxpr=call_jaxpr)

    # XLA aborts if a kernel turns out not to need an argument, so each is made a result as well.
    jaxpr = call_jaxpr.replace(
        outvars=[*call_jaxpr.outvars, *call_jaxpr.invars],
        debug_info=call_jaxpr.debug_info.with_unknown_names(),
    )
    rules = (*(parameters.override_lowering_rules or ()), *rules)
    parameters = dataclasses.replace(parameters, override_lowering_rules=rules)
    kernel_context = context.replace(
        avals_out=[*context.avals_out, *context.avals_in],
        module_context=module.replace(lowering_parameters=parameters),
    )
    results = lower(kernel_context, *arguments, call_jaxpr=core.ClosedJaxpr(jaxpr, ()))

    call = results[0].owner.operation
    functions = module.symbol_table
    operations = _operations(functions[call.attributes["callee"].value], functions, visited=set())
    are_supported = all(_is_supported(operation, limits) for operation in operations)
    if len(call.operands) == len(arguments) and are_supported:
        _mark_as_kernel(call)
    return results[: len(context.avals_out)]


def _mark_as_kernel(call: Any) -> None:
    from jax._src.interpreters import mlir

    ir = mlir.ir
    # XLA must not see that an argument is constant: it would move it inside, and leave it unused.
    with ir.InsertionPoint(call):
        for index, operand in enumerate(list(call.operands)):
            call.operands[index] = mlir.hlo.optimization_barrier([operand])
    attributes = {"xla_cpu_small_call": "true", "inlineable": "false"}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {name: ir.StringAttr.get(value) for name, value in attributes.items()}
    )


def _operations(parent: Any, functions: Any, visited: set[str]) -> Iterator[Any]:
    """Every operation that is nested in `parent`, or in a function that it calls."""
    blocks = (block for region in parent.regions for block in region)
    for block in blocks:
        for view in block:
            operation = view.operation
            yield operation
            yield from _operations(operation, functions, visited)
            if operation.name != "func.call":
                continue
            callee = operation.attributes["callee"].value
            if callee not in visited:
                visited.add(callee)
                yield from _operations(functions[callee], functions, visited)


def _is_supported(operation: Any, limits: dict[str, float]) -> bool:
    """Whether a kernel may contain this operation, at these types and sizes."""
    _dialect, _, name = operation.name.partition(".")
    # A simple reducer is one operation and a return, which XLA recognises.
    if name == "reduce" and len(operation.regions[0].blocks[0].operations) <= 2:
        name = "simple reduce"
    if name not in limits:
        return False
    for tensor in {value.type for value in (*operation.operands, *operation.results)}:
        if str(tensor.element_type) not in _ELEMENT_TYPES:
            return False
        if math.prod(tensor.shape) > limits[name]:
            return False
    # XLA rewrites a scatter as a slice update only if it has a single index.
    return name != "scatter" or math.prod(operation.operands[1].type.shape[:-1]) == 1


def _lower_reduce(context: Any, *arguments: Any, **params: Any) -> Any:
    """Lower a short `fusion.total` as a chain of additions."""
    from jax._src.interpreters import mlir

    operand = context.avals_in[0]
    axes = params["dimensions"]
    if not (
        is_disguised_sum(params) and operand.dtype.kind == "f" and operand.shape[axes[0]] <= 32
    ):
        return mlir._lowerings[lax.reduce_p].rule(context, *arguments, **params)

    def unrolled(x: Array, start: Array) -> Array:
        return compute_once(functools.reduce(operator.add, jnp.moveaxis(x, axes[0], 0), start))

    return mlir.lower_fun(unrolled, multiple_results=False)(context, *arguments)


def _lower_dot(context: Any, a: Any, b: Any, **params: Any) -> Any:
    """Lower a short `dot_general` as a sum of products, which a kernel can contain."""
    from jax._src.interpreters import mlir

    contracting, batch = params["dimension_numbers"]
    length = math.prod(context.avals_in[0].shape[axis] for axis in contracting[0])
    dtypes = {x.dtype.name for x in (*context.avals_in, *context.avals_out)}
    if dtypes in ({"float32"}, {"float64"}) and length <= 8:
        dot = functools.partial(_dot_as_sum, contracting=contracting, batch=batch)
        return mlir.lower_fun(dot, multiple_results=False)(context, a, b)
    default = mlir._platform_specific_lowerings["cpu"][lax.dot_general_p]
    return default.rule(context, a, b, **params)


def _dot_as_sum(a: Array, b: Array, contracting: tuple, batch: tuple) -> Array:
    """`lax.dot_general(a, b, (contracting, batch))`, as a broadcast product and a sum."""
    num_contracting = len(contracting[0])
    num_common = num_contracting + len(batch[0])
    a = jnp.moveaxis(a, (*contracting[0], *batch[0]), range(num_common))
    b = jnp.moveaxis(b, (*contracting[1], *batch[1]), range(num_common))
    # The product's axes are the contracting, the batch, a's remaining and b's remaining ones.
    a_remaining = range(num_common, a.ndim)
    b_remaining = range(a.ndim, a.ndim + b.ndim - num_common)
    terms = jnp.expand_dims(a, b_remaining) * jnp.expand_dims(b, a_remaining)
    length = math.prod(terms.shape[:num_contracting])
    return long_total(terms.reshape(length, *terms.shape[num_contracting:]))
