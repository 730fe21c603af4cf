"""Variants of `jit` for the library's entry points.

Online filtering calls compiled code from Python at every step, so the cost of a call matters.
`fast_filter_jit` and the two base classes reduce it. `jit_on_mesh` also supports a `vmap` over an
explicitly sharded axis, as on a mesh from `jax.make_mesh`.
"""

import functools
from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from .recompilation import note_call

F = TypeVar("F", bound=Callable)

Options = tuple[tuple[str, Any], ...]
"""XLA's options, as pairs of a name and a value."""

_OLDER_GENERATOR: Options = (
    (("xla_cpu_use_fusion_emitters", False),) if jax.__version_info__[:2] == (0, 10) else ()
)
"""XLA's older CPU code generator, where it exists. It compiles each kernel sooner."""

_IS_ARRAY: dict[type, bool] = {}
"""The result of `equinox.is_array` for each type of leaf that has been seen."""

_BOUND_METHODS: dict[Callable, tuple[type, dict]] = {}
"""For each method, the class and the fields of the pytree in which Equinox wraps it."""


# Modules with fast attribute access


class FastModule(eqx.Module):
    """A module with Python's own attribute access. Its bound methods are therefore not pytrees."""

    __getattribute__ = object.__getattribute__


class FastBindingModule(eqx.Module):
    """A module whose public bound methods are pytrees, as in Equinox.

    Each is copied from a cached template, which is ten times as fast as constructing it.
    """

    def __getattribute__(self, name: str) -> Any:
        attribute = object.__getattribute__(self, name)
        if type(attribute) is not MethodType or attribute.__self__ is not self or name[0] == "_":
            return attribute
        function = attribute.__func__
        if function not in _BOUND_METHODS:
            template = super().__getattribute__(name)
            _BOUND_METHODS[function] = (type(template), vars(template) | {"__self__": None})
        cls, fields = _BOUND_METHODS[function]
        bound: Any = object.__new__(cls)
        bound.__dict__.update(fields, __self__=self)
        return bound


# Compiled functions


def fast_filter_jit(fn: Callable, options_for: Callable[..., Options] = lambda *_: ()) -> Callable:
    """`equinox.filter_jit` for a function that returns only arrays, at a fraction of its cost.

    Array leaves of the arguments are traced, and all others are static. `options_for` maps the
    arguments to the compiler's options, which only the outermost `jit` may have.
    """
    num_traces = 0

    def flat_fn(structure: Any, static_leaves: tuple, leaves: list) -> Any:
        nonlocal num_traces
        num_traces += 1
        for index, _, leaf in static_leaves:
            leaves.insert(index, leaf)
        return fn(*structure.unflatten(leaves))

    flat_fn.__name__ = fn.__name__

    @functools.cache
    def compiled(options: Options) -> Callable:
        return jax.jit(flat_fn, static_argnums=(0, 1), compiler_options=dict(options))

    @functools.wraps(fn)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = []
        static_leaves = []
        for index, leaf in enumerate(leaves):
            if _is_array(leaf):
                arrays.append(leaf)
            else:
                # The type is part of the cache key, because 1, 1.0 and True compare equal.
                static_leaves.append((index, type(leaf), leaf))
        options = options_for(*arguments)
        if options and not _is_outermost():
            options = ()
        before = num_traces
        results = compiled(options)(structure, tuple(static_leaves), arrays)
        note_call(fn, arrays, results, was_traced=num_traces > before)
        return results

    return call


def _is_array(leaf: Any) -> bool:
    cls = type(leaf)
    if cls not in _IS_ARRAY:
        _IS_ARRAY[cls] = eqx.is_array(leaf)
    return _IS_ARRAY[cls]


def _is_outermost() -> bool:
    """Whether no transformation is active. The arguments cannot tell: a closure may be traced."""
    try:
        # JAX has no public way to ask. If this one goes, no call has compiler options.
        return jax._src.core.trace_state_clean()  # type: ignore[attr-defined]
    except AttributeError:
        return False


def is_tracing() -> bool:
    """Whether the caller is inside a `jit` or a loop, where even constants are traced."""
    return isinstance(jnp.zeros(()) + 0, jax.core.Tracer)


def unoptimized_jit(fn: Callable) -> Callable:
    """`fast_filter_jit` with XLA's optimisations off, which compiles in a third of the time.

    It is for bookkeeping that takes far longer to compile than to run.
    """
    options = (("xla_backend_optimization_level", 0), *_OLDER_GENERATOR)
    return fast_filter_jit(fn, lambda *_: options)


def _options_for_algorithm(first: Any, *_: Any) -> Options:
    """The older code generator, if the first argument is a filter or tracker that asks for it."""
    return _OLDER_GENERATOR if getattr(type(first), "_compiles_slowly", False) else ()


def place_for_short_calls(array: jax.Array) -> jax.Array:
    """The array on a device that runs programs in the caller's own thread, if there is one.

    JAX hands all but the smallest CPU programs to another thread, and waking that can take longer
    than a filter's step. Its setting for that is global, so this uses a CPU client of its own. That
    is internal to JAX, and so is done only on the release that no longer changes.
    """
    if jax.__version_info__[:2] != (0, 10) or any(x.platform != "cpu" for x in array.devices()):
        return array
    return jax.device_put(np.array(array), _synchronous_cpu())


@functools.cache
def _synchronous_cpu() -> Any:
    from jaxlib import xla_client

    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


# A vmap over an explicitly sharded axis


def jit_on_mesh(fn: F) -> F:
    """`fast_filter_jit` that also works under a `vmap` over an explicitly sharded axis.

    JAX cannot yet infer the sharded types of batched gathers and loops. So under such a `vmap` the
    call is batched as a whole, and the sharding inside it is left to the compiler. It then has
    reverse-mode derivatives only.
    """
    compiled = fast_filter_jit(fn, _options_for_algorithm)

    @functools.wraps(fn)
    def call(*arguments: Any) -> Any:
        mesh = _mesh_of_batch(arguments)
        if mesh is None:
            return compiled(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            return _call_on_mesh(compiled, mesh, arguments)

    return cast(F, call)


def _mesh_of_batch(arguments: Any) -> Any:
    """The mesh, if an enclosing `vmap` runs over one of its explicit axes, and otherwise None."""
    try:
        # JAX has no public way to ask. If this one goes, such a `vmap` is left to JAX's own rules.
        if not jax._src.core.get_axis_env().explicit_mesh_axis_names:  # type: ignore[attr-defined]
            return None
    except AttributeError:
        return None
    tracers = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.core.Tracer)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in tracers)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


@eqx.filter_jit
def _call_on_mesh(fn: Callable, mesh: Any, arguments: tuple) -> Any:
    """`fn(*arguments)`, with the forward and the backward pass each batched as a whole."""
    arrays, static = eqx.partition(arguments, eqx.is_array)

    # Only the floating-point arrays, among both arguments and results, are differentiated.
    def forward(floats: Any, others: Any) -> tuple[Any, Any]:
        return eqx.partition(fn(*eqx.combine(floats, others, static)), eqx.is_inexact_array)

    def backward(floats: Any, others: Any, cotangents: Any) -> Any:
        _, vjp = jax.vjp(lambda floats: forward(floats, others)[0], floats)
        (gradients,) = vjp(cotangents)
        return gradients

    @jax.custom_vjp
    def call(floats: Any, others: Any) -> tuple[Any, Any]:
        return _with_auto_sharding(forward, mesh, floats, others)

    def forward_rule(floats: Any, others: Any) -> tuple[Any, tuple]:
        return call(floats, others), (floats, others)

    def backward_rule(inputs: tuple, cotangents: tuple) -> tuple[Any, None]:
        floats, others = inputs
        return _with_auto_sharding(backward, mesh, floats, others, cotangents[0]), None

    call.defvjp(forward_rule, backward_rule)
    floats, others = eqx.partition(arrays, eqx.is_inexact_array)
    return eqx.combine(*call(floats, others))


def _with_auto_sharding(fn: Callable, mesh: Any, *arguments: Any) -> Any:
    """`fn(*arguments)`, for pytrees of arrays. A sharded `vmap` runs it under `auto_axes`."""
    batchable = jax.custom_batching.custom_vmap(lambda *arguments: fn(*arguments))

    @batchable.def_vmap
    def batching_rule(size: int, in_batched: list, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        in_axes = tuple(0 if is_batched else None for is_batched in jax.tree.leaves(in_batched))
        mapped = jax.vmap(lambda *leaves: fn(*jax.tree.unflatten(structure, leaves)), in_axes)
        batched_leaves = [x for x, axis in zip(leaves, in_axes, strict=True) if axis is not None]
        mesh_axes = (jax.typeof(x).sharding.spec[0] for x in batched_leaves)
        mesh_axis = next((axis for axis in mesh_axes if axis), None)
        if mesh_axis is None:
            # This `vmap` is not sharded, but one that encloses it may be.
            results = _with_auto_sharding(mapped, mesh, *leaves)
        else:
            mapped = jax.sharding.auto_axes(mapped, out_sharding=PartitionSpec(mesh_axis))
            with jax.sharding.use_abstract_mesh(mesh):
                results = mapped(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    with jax.sharding.use_abstract_mesh(mesh):
        return batchable(*arguments)
