"""Making `jit` compile again when a user's function has changed what it computes.

`jit` knows a function by its identity, and so would go on using whatever a closure, an attribute or
a global held when it was first traced. So a pytree that holds users' functions has a static
`Version`, which is part of `jit`'s cache key. During compilation, the version records a
`Fingerprint` of the program that each function traces to. A pytree that is built later gets the
same version, and so the same compiled code, only if its functions still have those fingerprints.
"""

import contextlib
import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .refs import uses_refs, without_refs

_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


# Fingerprints of traced programs


class Fingerprint:
    """A traced program and its constants, as a value that can be compared with another.

    Programs with equal fingerprints compute the same values. Objects of unknown types are compared
    by `==`, as in JAX's own caches. So two equivalent programs may have different fingerprints, but
    two different programs never have the same.

    Attributes:
        has_custom_derivatives: Whether the program has a `custom_jvp` or a `custom_vjp`. Their
            derivative rules are not part of the fingerprint.
        has_refs: Whether it uses a mutable array.
    """

    def __init__(self, traced: Any):
        self.has_custom_derivatives = False
        self.has_refs = uses_refs(traced.jaxpr)
        # By `id`: each callback's number, and the callback itself so that its `id` is not reused.
        self._callbacks: dict[int, tuple[int, Any]] = {}
        self._key = self._encode(traced)
        del self._callbacks

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Fingerprint) and self._key == other._key
        except (TypeError, ValueError):
            return False

    def _encode(self, value: Any) -> Any:
        """Any part of a jaxpr, as nested tuples that compare by value."""
        if isinstance(value, jax.core.Tracer):
            return _TracerIdentity(value)
        if hasattr(value, "__array__") and not isinstance(value, type):
            return _digest(value)
        if isinstance(value, int | float | complex):
            return type(value), repr(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._encode, value))
        if isinstance(value, dict):
            return self._encode(list(value.items()))
        if hasattr(value, "eqns"):
            return self._encode_jaxpr(value)
        if isinstance(value, functools.partial):
            return self._encode((value.func, value.args, value.keywords))
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return type(value), self._encode(fields)
        if isinstance(value, types.FunctionType):
            return self._encode_callback(value)
        return value

    def _encode_callback(self, fn: types.FunctionType) -> Any:
        """A Python function, by its code and closure, since each trace may create it anew.

        It reads its globals only when the program runs, so their values do not count. A function
        that has been seen already is encoded by its number, which ends any recursion.
        """
        if id(fn) in self._callbacks:
            number, _ = self._callbacks[id(fn)]
            return number
        self._callbacks[id(fn)] = (len(self._callbacks), fn)
        closure = [cell.cell_contents for cell in fn.__closure__ or ()]
        captured = self._encode((closure, fn.__defaults__, fn.__kwdefaults__))
        return fn.__code__, id(fn.__globals__), captured

    def _encode_jaxpr(self, traced: Any) -> tuple:
        """An open or closed jaxpr, with its variables numbered in order of appearance."""
        jaxpr = getattr(traced, "jaxpr", traced)
        numbers: dict[Any, int] = {}

        def encode_atom(atom: Any) -> Any:
            if hasattr(atom, "val"):  # a literal
                return self._encode(atom.val)
            return numbers.setdefault(atom, len(numbers)), atom.aval.str_short()

        def encode_equation(equation: Any) -> tuple:
            params = equation.params
            if equation.primitive.name in _CUSTOM_DERIVATIVES:
                self.has_custom_derivatives = True
                params = params["call_jaxpr"]
            atoms = (*equation.invars, *equation.outvars)
            return equation.primitive, self._encode(params), *map(encode_atom, atoms)

        return (
            self._encode(getattr(traced, "consts", ())),
            *map(encode_atom, (*jaxpr.constvars, *jaxpr.invars)),
            *map(encode_equation, jaxpr.eqns),
            *map(encode_atom, jaxpr.outvars),
        )


class _TracerIdentity:
    """A value that is equal only for the very same tracer, which it does not keep alive."""

    def __init__(self, tracer: Any):
        self._reference = weakref.ref(tracer)

    def __eq__(self, other: object) -> bool:
        tracer = self._reference()
        if tracer is None or not isinstance(other, _TracerIdentity):
            return False
        return tracer is other._reference()


def _digest(array: Any) -> tuple:
    """An array's dtype, its shape and a hash of its contents."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


# Records of calls


class _Call(NamedTuple):
    """A function and its arguments, flattened, with each array replaced by its shape and dtype."""

    structure: Any
    leaves: tuple
    enable_x64: bool

    @staticmethod
    def of(fn: Callable, arguments: tuple) -> "_Call":
        leaves, structure = jax.tree.flatten((fn, arguments))
        leaves = [jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]
        return _Call(structure, tuple(leaves), jax.enable_x64.value)

    def fingerprint(self, of_derivative: bool = False) -> Fingerprint | None:
        """The fingerprint of the call or its reverse-mode derivative, or None if tracing fails."""
        shapes, static = eqx.partition(self.leaves, lambda x: isinstance(x, jax.ShapeDtypeStruct))

        def call(arrays: tuple) -> Any:
            fn, arguments = self.structure.unflatten(eqx.combine(arrays, static))
            return fn(*arguments)

        def derivative(arrays: tuple) -> Any:
            value, vjp = eqx.filter_vjp(call, arrays)
            return vjp(value)

        # Whatever is wrong with the function is raised where it is really called.
        precision = jax.default_matmul_precision("highest")
        with contextlib.suppress(Exception), jax.enable_x64(self.enable_x64), precision:
            return Fingerprint(jax.make_jaxpr(derivative if of_derivative else call)(shapes))
        return None


class _CallRecord(NamedTuple):
    """A call's fingerprint, and its derivative's if it has custom derivative rules."""

    call: _Call
    value: Fingerprint | None
    derivative: Fingerprint | None

    @staticmethod
    def of(call: _Call, value: Fingerprint | None) -> "_CallRecord":
        if value is not None and value.has_custom_derivatives:
            return _CallRecord(call, value, call.fingerprint(of_derivative=True))
        return _CallRecord(call, value, None)


def _find_record(records: list[_CallRecord], call: _Call) -> _CallRecord | None:
    return next((record for record in records if record.call == call), None)


# Versions


class _Functions(NamedTuple):
    """A flattened pytree of functions, with 0 for each leaf that is not callable."""

    structure: Any
    leaves: list


class Version:
    """A record of what some functions computed whenever they were compiled.

    Versions are equal only if they are the same object. Get one from `version_of`.
    """

    def __init__(self, functions: _Functions):
        self._functions = functions
        self._records: list[_CallRecord] = []
        self._is_reusable = True

    def note(self, fn: Callable, *arguments: Any) -> Fingerprint | None:
        """Record and return the fingerprint of `fn(*arguments)`."""
        call = _Call.of(fn, arguments)
        fingerprint = call.fingerprint()
        record = _find_record(self._records, call)
        if record is None:
            record = _CallRecord.of(call, fingerprint)
            self._records.append(record)
        # Code that was compiled from two different programs is right for no later pytree.
        self._is_reusable &= fingerprint is not None and fingerprint == record.value
        return fingerprint

    def watch(self, fn: Any) -> Any:
        """`fn`, with each call recorded and its refs discharged. What is not callable stays."""
        if not callable(fn):
            return fn

        def watched(*arguments: Any) -> Any:
            fingerprint = self.note(fn, *arguments)
            if fingerprint is not None and fingerprint.has_refs:
                return without_refs(fn, *arguments)(*arguments)
            return fn(*arguments)

        watched.__wrapped__ = fn  # type: ignore[attr-defined]
        return watched

    def __reduce__(self) -> tuple:
        # Compiled code is not pickled, so unpickling counts as building the pytree again.
        structure, leaves = self._functions
        return version_of, (structure.unflatten(leaves),)

    def __deepcopy__(self, memo: dict) -> "Version":
        return self

    def __repr__(self) -> str:
        return "Version()"


_LIVE_VERSIONS: "weakref.WeakValueDictionary[int, Version]" = weakref.WeakValueDictionary()
"""The versions that a model or one of JAX's caches still holds, oldest first."""

_num_builds = 0


def num_builds() -> int:
    """How many pytrees of functions have asked for their version so far."""
    return _num_builds


def version_of(tree: Any) -> Version:
    """The version of a pytree of functions, as they behave at this moment.

    It is an existing one if that has the same functions, and each of its recorded calls still has
    the same fingerprint. Otherwise it is new.
    """
    global _num_builds
    _num_builds += 1
    leaves, structure = jax.tree.flatten(tree)
    functions = _Functions(structure, [leaf if callable(leaf) else 0 for leaf in leaves])
    retraced: list[_CallRecord] = []

    def is_unchanged(record: _CallRecord) -> bool:
        current = _find_record(retraced, record.call)
        if current is None:
            current = _CallRecord.of(record.call, record.call.fingerprint())
            retraced.append(current)
        return current.value == record.value and current.derivative == record.derivative

    for version in list(_LIVE_VERSIONS.values()):
        is_candidate = version._is_reusable and version._functions == functions
        if is_candidate and all(map(is_unchanged, version._records)):
            return version
    version = Version(functions)
    _LIVE_VERSIONS[id(version)] = version
    return version
