"""Calling compiled code from Python at little cost, which online filtering lives on."""

import functools
from collections.abc import Callable
from types import MethodType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._checks.checks import is_traced

_IS_ARRAY: dict[type, bool] = {}
_METHODS: dict[Callable, tuple[type, dict]] = {}


class Lean(eqx.Module):
    """A module whose methods are never passed on as pytrees, so reading it needs no wrapping."""

    __getattribute__ = object.__getattribute__


class QuickToBind(eqx.Module):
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


def lean_jit(fn: Callable, **options: Any) -> Callable:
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


def hasty_jit(fn: Callable) -> Callable:
    """`lean_jit` for bookkeeping, whose time is all compilation. Unoptimised, that is a third."""
    settings: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version_info__[:2] == (0, 10):
        settings["xla_cpu_use_fusion_emitters"] = False
    hasty, plain = lean_jit(fn, compiler_options=settings), lean_jit(fn)

    @functools.wraps(fn)
    def call(*arguments: Any) -> Any:
        # Only the outermost `jit` may have options.
        return (plain if is_traced(arguments) or is_tracing() else hasty)(*arguments)

    return call


def _is_array(leaf: Any) -> bool:
    if (kind := type(leaf)) not in _IS_ARRAY:
        _IS_ARRAY[kind] = eqx.is_array(leaf)
    return _IS_ARRAY[kind]
