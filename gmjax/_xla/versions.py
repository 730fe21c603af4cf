"""Telling `jit` that a user's function now does something else.

`jit` knows a function by its identity, and so would go on using what a closure, an attribute or a
global held when it was first traced. So a pytree that holds such functions has a static `Version`.
Compiling notes in it what each function traced to. A pytree that is built later gets the same
version, and so the same compiled code, only if the functions still trace to that.
"""

import contextlib
import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax

from .outlines import Outline

_ALIVE: "weakref.WeakValueDictionary[int, Version]" = weakref.WeakValueDictionary()
"""Those that a model or one of JAX's caches still holds, oldest first."""

_COUNT = itertools.count()


class _Call(NamedTuple):
    """A function and its arguments, with only the types of their arrays."""

    structure: Any
    leaves: tuple
    is_wide: bool

    @staticmethod
    def of(fn: Callable, arguments: tuple) -> "_Call":
        leaves, structure = jax.tree.flatten((fn, arguments))
        kinds = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        return _Call(structure, tuple(kinds), jax.enable_x64.value)

    def outline(self, of_derivative: bool = False) -> Outline | None:
        """What the call traces to now, or None if it cannot be traced."""
        kinds, others = eqx.partition(self.leaves, lambda x: isinstance(x, jax.ShapeDtypeStruct))

        def call(arrays: tuple) -> Any:
            fn, arguments = self.structure.unflatten(eqx.combine(arrays, others))
            return fn(*arguments)

        def pull_back(arrays: tuple) -> Any:
            value, pull = eqx.filter_vjp(call, arrays)
            return pull(value)

        # Whatever is wrong with the function is raised where it is really called.
        precision = jax.default_matmul_precision("highest")
        with contextlib.suppress(Exception), jax.enable_x64(self.is_wide), precision:
            return Outline(jax.make_jaxpr(pull_back if of_derivative else call)(kinds))
        return None


class _Note(NamedTuple):
    call: _Call
    value: Outline | None
    derivative: Outline | None

    @staticmethod
    def of(call: _Call, value: Outline | None) -> "_Note":
        return _Note(call, value, call.outline(True) if value and value.has_rules else None)


def _find(notes: list[_Note], call: _Call) -> _Note | None:
    return next((note for note in notes if note.call == call), None)


class _Functions(NamedTuple):
    """A pytree of functions, without its numbers."""

    structure: Any
    leaves: list

    def unflatten(self) -> Any:
        return self.structure.unflatten(self.leaves)


class Version:
    """What some functions did whenever they were compiled. Versions are equal by identity."""

    def __init__(self, functions: _Functions):
        self._functions = functions
        self._notes: list[_Note] = []
        self._is_reliable = True

    def note(self, fn: Callable, *arguments: Any) -> None:
        """Note what this call does."""
        call = _Call.of(fn, arguments)
        value = call.outline()
        if (known := _find(self._notes, call)) is None:
            self._notes.append(known := _Note.of(call, value))
        # Code that was compiled from two different programs suits no later pytree.
        self._is_reliable &= value is not None and value == known.value

    def watch(self, fn: Any) -> Any:
        """`fn`, made to note what it does when it is called. Anything else is left as it is."""

        def watched(*arguments: Any) -> Any:
            self.note(fn, *arguments)
            return fn(*arguments)

        watched.__wrapped__ = fn  # type: ignore[attr-defined]
        return watched if callable(fn) else fn

    def __reduce__(self) -> tuple:
        # What was compiled stays behind, so a copy is a pytree that is built later.
        return version_of, (self._functions.unflatten(),)

    def __deepcopy__(self, memo: dict) -> "Version":
        return self

    def __repr__(self) -> str:
        return "Version()"


def version_of(tree: Any) -> Version:
    """For a pytree of functions, as they are now."""
    leaves, structure = jax.tree.flatten(tree)
    functions = _Functions(structure, [leaf if callable(leaf) else 0 for leaf in leaves])
    present: list[_Note] = []

    def holds(note: _Note) -> bool:
        if (now := _find(present, note.call)) is None:
            present.append(now := _Note.of(note.call, note.call.outline()))
        return now[1:] == note[1:]

    for version in list(_ALIVE.values()):
        is_candidate = version._is_reliable and version._functions == functions
        if is_candidate and all(map(holds, version._notes)):
            return version
    _ALIVE[next(_COUNT)] = version = Version(functions)
    return version
