"""A traced program and its constants, as a value that can be compared with another.

Telling `jit` that a user's function now does something else.

`jit` knows a function by its identity, and so would go on using what a closure, an attribute or a
global held when it was first traced. So a pytree that holds such functions has a static `Version`.
Compiling notes in it what each function traced to. A pytree that is built later gets the same
version, and so the same compiled code, only if the functions still trace to that.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import types
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


class _Traced:
    """Equal only for the very same tracer, which it does not keep alive."""

    def __init__(self, tracer: Any):
        self._tracer = weakref.ref(tracer)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Traced) and self._tracer() is other._tracer() is not None


def _digest(array: Any) -> tuple:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


class Outline:
    """Equal outlines compute the same values.

    What it does not know is compared by `==`, as JAX's own caches do. So it may tell two equal
    programs apart, but never takes one for another.

    Attributes:
        has_rules: Whether the program has derivative rules of its own, which it does not show.
    """

    def __init__(self, traced: Any):
        self.has_rules = False
        self._met: dict[int, tuple[int, Any]] = {}
        self._parts = self._of(traced)
        del self._met

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Outline) and self._parts == other._parts
        except (TypeError, ValueError):
            return False

    def _of(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return _Traced(value)
        if hasattr(value, "__array__") and not isinstance(value, type):
            return _digest(value)
        if isinstance(value, int | float | complex):
            return type(value), repr(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._of, value))
        if isinstance(value, dict):
            return self._of(list(value.items()))
        if hasattr(value, "eqns"):
            return self._program(value)
        if isinstance(value, functools.partial):
            return self._of((value.func, value.args, value.keywords))
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return type(value), self._of(
                [getattr(value, field.name) for field in dataclasses.fields(value)]
            )
        return self._callback(value) if isinstance(value, types.FunctionType) else value

    def _callback(self, fn: types.FunctionType) -> Any:
        """Each trace may make it anew. It reads its globals only when the program runs."""
        if id(fn) in self._met:
            return self._met[id(fn)][0]
        self._met[id(fn)] = len(self._met), fn
        held = [cell.cell_contents for cell in fn.__closure__ or ()]
        return fn.__code__, id(fn.__globals__), self._of((held, fn.__defaults__, fn.__kwdefaults__))

    def _program(self, traced: Any) -> tuple:
        jaxpr, numbers = getattr(traced, "jaxpr", traced), {}  # type: ignore[var-annotated]

        def name(atom: Any) -> Any:
            if hasattr(atom, "val"):
                return self._of(atom.val)
            return numbers.setdefault(atom, len(numbers)), atom.aval.str_short()

        def line(equation: Any) -> tuple:
            options = equation.params
            if equation.primitive.name in _WITH_RULES:
                self.has_rules, options = True, options["call_jaxpr"]
            atoms = *equation.invars, *equation.outvars
            return equation.primitive, self._of(options), *map(name, atoms)

        return (
            self._of(getattr(traced, "consts", ())),
            *map(name, (*jaxpr.constvars, *jaxpr.invars)),
            *map(line, jaxpr.eqns),
            *map(name, jaxpr.outvars),
        )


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
