"""Calling compiled code from Python at little cost, which online filtering lives on.

A `vmap` over an axis that is sharded explicitly, as on a mesh from `jax.make_mesh`.

JAX cannot yet work out the sharded types of batched gathers and loops. So the whole call is batched
in one piece, with its sharding left to the compiler.
"""

import functools
from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from .checks import is_traced

_IS_ARRAY: dict[type, bool] = {}
_METHODS: dict[Callable, tuple[type, dict]] = {}


class FastModule(eqx.Module):
    """A module whose methods are never passed on as pytrees, so reading it needs no wrapping."""

    __getattribute__ = object.__getattribute__


class FastBindingModule(eqx.Module):
    """A module whose methods are Equinox's pytrees, but copied, which is ten times as fast."""

    def __getattribute__(self, name: str) -> Any:
        found = object.__getattribute__(self, name)
        if type(found) is not MethodType or found.__self__ is not self or name[0] == "_":
            return found
        if found.__func__ not in _METHODS:
            bound = super().__getattribute__(name)
            _METHODS[found.__func__] = type(bound), vars(bound) | {"__self__": None}
        kind, fields = _METHODS[found.__func__]
        bound = object.__new__(kind)
        bound.__dict__.update(fields, __self__=self)
        return bound


def fast_filter_jit(fn: Callable, **options: Any) -> Callable:
    """`equinox.filter_jit` for a function that returns only arrays, at a fraction of its cost."""

    def flat(structure: Any, others: tuple, arrays: list) -> Any:
        for index, _, value in others:
            arrays.insert(index, value)
        return fn(*structure.unflatten(arrays))

    flat.__name__ = fn.__name__
    compiled = jax.jit(flat, static_argnums=(0, 1), **options)

    @functools.wraps(fn)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays, others = [], []
        for index, leaf in enumerate(leaves):
            if _is_array(leaf):
                arrays.append(leaf)
            else:
                others.append((index, type(leaf), leaf))
        return compiled(structure, tuple(others), arrays)

    return call


def is_tracing() -> bool:
    """Whether this is inside a `jit` or a loop, where even constants are traced."""
    return isinstance(jnp.zeros(()) + 0, jax.core.Tracer)


def unoptimized_jit(fn: Callable) -> Callable:
    """`lean_jit` for bookkeeping, whose time is all compilation. Unoptimised, that is a third."""
    settings: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version_info__[:2] == (0, 10):
        settings["xla_cpu_use_fusion_emitters"] = False
    hasty, plain = fast_filter_jit(fn, compiler_options=settings), fast_filter_jit(fn)

    @functools.wraps(fn)
    def call(*arguments: Any) -> Any:
        # Only the outermost `jit` may have options.
        return (plain if is_traced(arguments) or is_tracing() else hasty)(*arguments)

    return call


def _is_array(leaf: Any) -> bool:
    if (kind := type(leaf)) not in _IS_ARRAY:
        _IS_ARRAY[kind] = eqx.is_array(leaf)
    return _IS_ARRAY[kind]


F = TypeVar("F", bound=Callable)


def _mesh_of_the_batch(arguments: Any) -> Any:
    """The mesh, if an enclosing `vmap` runs over an explicit axis of one; otherwise None."""
    try:
        # JAX has no public way to ask. Without this one, such a `vmap` is left to JAX's rules.
        if not jax._src.core.get_axis_env().explicit_mesh_axis_names:  # type: ignore[attr-defined]
            return None
    except AttributeError:
        return None
    traced = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.core.Tracer))
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in traced)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _in_one_piece(fn: Callable, mesh: Any, *arguments: Any) -> Any:
    """`fn(*arguments)`, for pytrees of arrays."""
    batchable = jax.custom_batching.custom_vmap(lambda *arguments: fn(*arguments))

    @batchable.def_vmap
    def _(size: int, is_batched: list, *arguments: Any) -> tuple[Any, Any]:
        flat, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(is_batched)
        axes = tuple(0 if flag else None for flag in flags)
        mapped = jax.vmap(lambda *flat: fn(*jax.tree.unflatten(structure, flat)), axes)
        specs = (jax.typeof(x).sharding.spec for x, flag in zip(flat, flags, strict=True) if flag)
        if axis := next((spec[0] for spec in specs if spec[0]), None):
            mapped = jax.sharding.auto_axes(mapped, out_sharding=PartitionSpec(axis))
            with jax.sharding.use_abstract_mesh(mesh):
                results = mapped(*flat)
        else:
            results = _in_one_piece(mapped, mesh, *flat)
        return results, jax.tree.map(lambda _: True, results)

    with jax.sharding.use_abstract_mesh(mesh):
        return batchable(*arguments)


@eqx.filter_jit
def _on_mesh(fn: Callable, mesh: Any, arguments: tuple) -> Any:
    arrays, static = eqx.partition(arguments, eqx.is_array)

    def forward(reals: Any, others: Any) -> tuple[Any, Any]:
        return eqx.partition(fn(*eqx.combine(reals, others, static)), eqx.is_inexact_array)

    def backward(reals: Any, others: Any, cotangents: Any) -> Any:
        return jax.vjp(lambda reals: forward(reals, others)[0], reals)[1](cotangents)[0]

    call = jax.custom_vjp(lambda reals, others: _in_one_piece(forward, mesh, reals, others))
    call.defvjp(
        lambda *inputs: (call(*inputs), inputs),
        lambda inputs, slopes: (_in_one_piece(backward, mesh, *inputs, slopes[0]), None),
    )
    return eqx.combine(*call(*eqx.partition(arrays, eqx.is_inexact_array)))


def jit_on_mesh(fn: F) -> F:
    """`lean_jit`, which also serves such a `vmap`, with reverse-mode derivatives."""
    compiled = fast_filter_jit(fn)

    @functools.wraps(fn)
    def call(*arguments: Any) -> Any:
        if (mesh := _mesh_of_the_batch(arguments)) is None:
            return compiled(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            return _on_mesh(compiled, mesh, arguments)

    return cast(F, call)
