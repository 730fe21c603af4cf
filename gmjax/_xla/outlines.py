"""A traced program and its constants, as a value that can be compared with another."""

import dataclasses
import functools
import hashlib
import types
import weakref
from typing import Any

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
