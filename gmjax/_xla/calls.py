"""Calling compiled code from Python at little cost, which online filtering lives on."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

_IS_ARRAY: dict[type, bool] = {}


class Lean(eqx.Module):
    """A module whose methods are never passed on as pytrees, so reading it needs no wrapping."""

    __getattribute__ = object.__getattribute__


def lean_jit(fn: Callable) -> Callable:
    """`equinox.filter_jit` for a function that returns only arrays, at a fraction of its cost."""

    def flat(structure: Any, others: tuple, arrays: list) -> Any:
        for index, _, value in others:
            arrays.insert(index, value)
        return fn(*structure.unflatten(arrays))

    flat.__name__ = fn.__name__
    compiled = jax.jit(flat, static_argnums=(0, 1))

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


def _is_array(leaf: Any) -> bool:
    if (kind := type(leaf)) not in _IS_ARRAY:
        _IS_ARRAY[kind] = eqx.is_array(leaf)
    return _IS_ARRAY[kind]
