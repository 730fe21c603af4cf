"""The structure of a state with named parts, as JSON for a file's header.

A class is stored by its name. Loading imports nothing and runs no constructor: it looks for that
name among the NamedTuples and modules that the program has defined.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._jax import checks
from ..densities.spaces.space import Space


def describe_parts(space: Space) -> Any:
    """Return a description of a space with named parts that `json` can write."""
    size = sum(part.num_coordinates for part in space.parts)
    return _describe(space.unflatten(np.zeros(size)))


def space_of(description: Any) -> Space:
    """The inverse of `describe_parts`. It raises `LookupError` for a class that is not defined."""
    return Space.of(_build(description), 0, "parts")


def _describe(node: Any) -> Any:
    if node is None:
        return None
    if isinstance(node, np.ndarray):
        return {"shape": node.shape}
    cls = type(node)
    if cls is dict and all(isinstance(key, str) for key in node):
        return {"dict": {key: _describe(value) for key, value in node.items()}}
    if cls in (list, tuple):
        return {cls.__name__: [_describe(value) for value in node]}
    static = {name: getattr(node, name) for name in _field_names(cls, is_static=True)}
    is_simple = all(isinstance(x, bool | int | float | str | None) for x in static.values())
    if not (_field_names(cls) and is_simple):
        raise TypeError(
            f"`value` holds a {cls.__name__}, which cannot be stored. A stored state is made of "
            "dicts with text keys, lists, NamedTuples, and modules whose static fields are numbers "
            "or text."
        )
    fields = {name: _describe(getattr(node, name)) for name in _field_names(cls)}
    return {"class": cls.__name__, "module": _module_of(cls), "fields": fields, "static": static}


def _build(description: Any) -> Any:
    if description is None:
        return None
    if "shape" in description:
        return jax.ShapeDtypeStruct(tuple(description["shape"]), np.float32)
    if "dict" in description:
        return {key: _build(value) for key, value in description["dict"].items()}
    for container in (list, tuple):
        if container.__name__ in description:
            return container(map(_build, description[container.__name__]))
    fields = {name: _build(value) for name, value in description["fields"].items()}
    cls = _find_class(description)
    if issubclass(cls, tuple):
        return tuple.__new__(cls, fields.values())
    return checks.unchecked(cls, **fields, **description["static"])


def _field_names(cls: Any, is_static: bool = False) -> list[str]:
    """Those of a NamedTuple or a module; none for any other class."""
    if issubclass(cls, eqx.Module):
        fields = dataclasses.fields(cls)
        return [x.name for x in fields if bool(x.metadata.get("static")) == is_static]
    return list(getattr(cls, "_fields", ())) if issubclass(cls, tuple) and not is_static else []


def _module_of(cls: type) -> str:
    """gmjax's own modules are private, and may move."""
    return "gmjax" if cls.__module__.startswith("gmjax.") else cls.__module__


def _subclasses(cls: type) -> Iterator[type]:
    subclass: type
    for subclass in type.__subclasses__(cls):
        yield subclass
        yield from _subclasses(subclass)


def _find_class(description: dict[str, Any]) -> Any:
    """Return the newest class with this name and these fields, from the same module if possible."""
    name = description["class"]
    fields = list(description["fields"]), list(description["static"])
    matches = [
        cls
        for cls in (*_subclasses(tuple), *_subclasses(eqx.Module))
        if cls.__name__ == name and (_field_names(cls), _field_names(cls, True)) == fields
    ]
    if not matches:
        raise LookupError(f"a {name} with the fields {', '.join(fields[0] + fields[1])}")
    return sorted(matches, key=lambda cls: _module_of(cls) == description["module"])[-1]
