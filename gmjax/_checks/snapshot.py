"""What a user's functions can read besides their arguments.

`jit` knows a function by its identity, and so would go on using the values that a closure, an
attribute or a global had when it was first traced. A snapshot in the static part of a pytree makes
those values count too.
"""

import argparse
import collections
import contextlib
import functools
import hashlib
import sys
import types
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_LIBRARIES = sys.stdlib_module_names | {
    *("diffrax", "equinox", "flax", "gmjax", "jax", "jaxlib", "jaxtyping", "lineax", "numpy"),
    *("numpyro", "optax", "optimistix", "pandas", "scipy"),
}
"""Their globals and classes hold no parameters of a model, though their instances may."""

_NUMBERS = (bool, int, float, complex, np.generic, np.ndarray, jax.Array)
_READS_ANY_NAME = {"__dict__", "asdict", "astuple", "getattr", "globals", "vars"}


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _is_library(module: Any) -> bool:
    return _package(module) in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
        elif isinstance(constant, str):
            yield constant


def _attributes(value: Any) -> dict[str, Any]:
    found = dict(getattr(value, "__dict__", {}))
    for cls in type(value).__mro__:
        for name, slot in vars(cls).items():
            if isinstance(slot, types.MemberDescriptorType) and not name.startswith("__"):
                with contextlib.suppress(AttributeError):
                    found[name] = slot.__get__(value)
    return found


class _Reader:
    """One pass over all that some values reach. Of a user's objects and modules it reads only the
    attributes that some code names, so that a log kept beside the parameters changes nothing."""

    def __init__(self, names: set[str]):
        self.names, self.hash = names, hashlib.blake2b(digest_size=16)
        self.seen: dict[int, Any] = {}
        self.tracers: list[Any] = []

    def read(self, *roots: Any) -> bytes:
        queue = collections.deque(roots)
        while queue:
            value = queue.popleft()
            self.hash.update(type(value).__name__.encode())
            if isinstance(value, str | bytes | bool | int | float | complex | range | None):
                self.hash.update(repr(value).encode())
            elif isinstance(value, jax.core.Tracer):
                self.tracers.append(value)
            elif isinstance(value, _NUMBERS):
                queue.extend(self._array(value))
            elif id(value) in self.seen:
                queue.append(self.seen[id(value)][0])
            else:
                self.seen[id(value)] = len(self.seen), value
                queue.extend([*self._parts(value), "end"])
        return self.hash.digest()

    def _array(self, array: Any) -> list:
        if isinstance(array, jax.Array):
            if array.is_deleted() or not array.is_fully_addressable:
                return [id(array)]
            if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
                with jax.ensure_compile_time_eval():
                    array = jax.random.key_data(array)
        array = np.asarray(array)
        if array.dtype == object:
            return list(array.flat)
        self.hash.update(array.tobytes())
        return [str(array.dtype), str(array.shape)]

    def _named(self, attributes: Mapping[str, Any]) -> list:
        reads_all = not _READS_ANY_NAME.isdisjoint(self.names)
        return [
            part
            for name, value in list(attributes.items())
            if name in self.names
            or name in ("__call__", "__getitem__", "__getattr__")
            or (reads_all and not name.startswith("__"))
            for part in (name, value)
        ]

    def _parts(self, value: Any) -> list:
        if isinstance(value, Snapshot):
            return []
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, types.ModuleType):
            return [value.__name__] + (
                [] if _is_library(value.__name__) else self._named(vars(value))
            )
        if isinstance(value, type):
            own = [cls for cls in value.__mro__ if not _is_library(cls.__module__)]
            return [value.__qualname__, *(part for cls in own for part in self._named(vars(cls)))]
        if isinstance(value, dict | types.MappingProxyType):
            return [*value.keys(), *value.values(), *self._named(getattr(value, "__dict__", {}))]
        if isinstance(value, list | tuple | set | frozenset | collections.deque):
            return [type(value), *value]
        return self._instance(value)

    def _function(self, fn: types.FunctionType) -> list:
        parts = [fn.__qualname__, fn.__defaults__, fn.__kwdefaults__]
        for cell in fn.__closure__ or ():
            with contextlib.suppress(ValueError):
                parts.append(cell.cell_contents)
        if _is_library(fn.__globals__.get("__name__")):
            # A wrapper may hold the user's function; all else that it holds is the library's.
            return [fn.__qualname__, *(p for p in parts if callable(p) or isinstance(p, _NUMBERS))]
        names = dict.fromkeys(_names(fn.__code__))
        self.names.update(names)
        used = [fn.__globals__[name] for name in names if name in fn.__globals__]
        return [*parts, hash(fn.__code__), *used, *self._named(vars(fn))]

    def _instance(self, value: Any) -> list:
        kind = type(value)
        if _package(kind.__module__) == "pandas" and hasattr(value, "to_numpy"):
            return [value.to_numpy()]
        attributes = _attributes(value)
        is_namespace = isinstance(value, types.SimpleNamespace | argparse.Namespace)
        if _package(kind.__module__) in sys.stdlib_module_names and not is_namespace:
            # Such as a logger, a lock or a decimal.
            return [attributes.get("func"), attributes.get("__wrapped__"), attributes.get("_name_")]
        if _package(kind.__module__) in ("jax", "jaxlib"):
            # What the user has compiled keeps its values, by JAX's own rules.
            return (
                [] if hasattr(value, "lower") else [x for x in attributes.values() if callable(x)]
            )
        bases = (
            base
            for base in kind.__mro__
            if _package(base.__module__) not in sys.stdlib_module_names
        )
        if any(_is_library(base.__module__) for base in bases) or not jax.tree_util.all_leaves(
            [value]
        ):
            # A library's code may read any of them.
            return [kind, *attributes.keys(), *attributes.values()]
        return [kind, *self._named(attributes)]


def _static_parts(tree: Any) -> list:
    """The classes, static fields and functions of a pytree. Its numbers are arguments of `jit`."""
    leaves, structure = jax.tree.flatten(tree)
    parts = [leaf for leaf in leaves if not isinstance(leaf, _NUMBERS)]
    nodes: list[Any] = [structure]
    while nodes:
        node = nodes.pop()
        parts.append(node.node_data())
        nodes.extend(node.children())
    return parts


class Snapshot:
    """Equal to another if the functions in both pytrees could read the same values."""

    def __init__(self, tree: Any):
        self._roots = _static_parts(tree)
        self._digest, tracers = self._take()
        self._tracers = [weakref.ref(tracer) for tracer in tracers]
        self._is_outdated = False

    def _take(self) -> tuple[bytes, list]:
        names: set[str] = set()
        while True:
            known, reader = len(names), _Reader(names)
            digest = reader.read(*self._roots)
            if len(names) == known:
                return digest, reader.tracers

    def check(self) -> None:
        """Call it while tracing. Code that is traced with other values must not be used again."""
        self._is_outdated = self._is_outdated or self._take()[0] != self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Snapshot)
            and self._digest == other._digest
            and not (self._is_outdated or other._is_outdated)
            and all(
                a() is b() is not None for a, b in zip(self._tracers, other._tracers, strict=True)
            )
        )

    def __reduce__(self) -> tuple:
        return Snapshot, (self._roots,)

    def __deepcopy__(self, memo: dict) -> "Snapshot":
        return self

    def __repr__(self) -> str:
        return "Snapshot()"
