"""Where the named parts of a state lie in one vector, and conversions between the two forms.

A point has n coordinates, and a tangent vector d ≤ n entries. Here their axis is the last.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .parts import Part, as_parts, is_named, is_part, join, slices, split


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """The parts of a pytree, and the tree structure above them. A plain vector has no parts."""

    structure: Any = jax.tree.structure(0)
    parts: tuple[Part, ...] = ()

    @property
    def is_named(self) -> bool:
        return bool(self.parts)

    @functools.cached_property
    def is_curved(self) -> bool:
        return any(part.is_curved for part in self.parts)

    @functools.cached_property
    def codimension(self) -> int:
        """n − d."""
        return sum(part.num_coordinates - part.dimension for part in self.parts)

    @functools.cached_property
    def _rows(self) -> list[tuple[Part, slice, slice]]:
        """Each part, with its rows in a point and in a tangent vector."""
        in_point = slices(part.num_coordinates for part in self.parts)
        in_tangent = slices(part.dimension for part in self.parts)
        return list(zip(self.parts, in_point, in_tangent, strict=True))

    @property
    def _curved_parts(self) -> list[tuple[Part, slice, slice]]:
        return [entry for entry in self._rows if entry[0].is_curved]

    def has_whole_part(self, is_known: Bool[np.ndarray, " n"]) -> bool:
        """Return whether a reading has a flat entry, or all the coordinates of a curved part."""
        if not self.is_curved:
            return bool(is_known.any())
        return any((all if x.is_curved else any)(is_known[rows]) for x, rows, _ in self._rows)

    def describe(self) -> str:
        if not self.is_named:
            return "plain vectors"
        if not self.parts[0].path:
            return self.parts[0].describe()
        kind = self.structure.node_data()[0].__name__
        return f"a {kind} of " + "; ".join(f"{x.path}, {x.describe()}" for x in self.parts)

    def flatten(self, tree: PyTree) -> Float[Array, "*stack n"]:
        if not self.is_named:
            return tree
        values = self.structure.flatten_up_to(tree)
        return join([part.flatten(x) for part, x in zip(self.parts, values, strict=True)])

    def unflatten(self, points: Float[ArrayLike, "*stack n"] | None) -> PyTree:
        if not self.is_named or points is None:
            return points
        arrays = split(points, [(part.num_coordinates,) for part in self.parts])
        return self.structure.unflatten(map(Part.unflatten, self.parts, arrays))

    def unflatten_tangents(self, tangents: Float[Array, "*stack d"] | None) -> PyTree:
        if not self.is_named or tangents is None:
            return tangents
        return self.structure.unflatten(split(tangents, [x.tangent_shape for x in self.parts]))

    def tangent_slices(self) -> PyTree:
        """Return a pytree like a point, which holds each part's slice of a tangent vector."""
        if not self.is_named:
            return slice(None)
        return self.structure.unflatten(slices(part.dimension for part in self.parts))

    def flat_coordinates(self, indices: np.ndarray, name: str) -> np.ndarray:
        """Return where a point holds these entries of a tangent vector, which must be flat."""
        coordinates = indices.copy()
        for part, _, rows in self._curved_parts:
            if np.any((rows.start <= indices) & (indices < rows.stop)):
                raise ValueError(
                    f"`{name}` reaches into the part {part.path or 'itself'}, which is "
                    f"{part.describe()}, and not a vector."
                )
            coordinates += (indices >= rows.stop) * (part.num_coordinates - part.dimension)
        return coordinates

    def for_each_part(self, tree: Any, name: str) -> list[tuple[Part, Any, str]]:
        """Return each part with its entry in a pytree like a point, and what to call that entry."""
        with_paths, structure = jax.tree.flatten_with_path(tree, is_part)
        if structure != self.structure or not self.is_named:
            paths = [jax.tree_util.keystr(keys) for keys, _ in with_paths]
            raise ValueError(f"{name} {self._difference(paths, tree)}.")
        return [
            (part, value, f"{name}, at {part.path}," if part.path else name)
            for part, (_, value) in zip(self.parts, with_paths, strict=True)
        ]

    def _difference(self, paths: list[str], tree: Any) -> str:
        wanted = [part.path for part in self.parts]
        if not self.is_named:
            return f"must be an array, but is a {type(tree).__name__}"
        if wanted == [""]:
            return f"must be one part, but has the parts {', '.join(paths)}"
        if paths == [""]:
            return f"must have the parts {', '.join(wanted)}, but is one {type(tree).__name__}"
        problems = [f"lacks the part {path}" for path in wanted if path not in paths]
        problems += [f"has the unknown part {path}" for path in paths if path not in wanted]
        return ", and ".join(problems) or f"must have the structure {self.structure}"

    def checked_flatten(self, tree: Any, name: str) -> Float[Array, "*stack n"]:
        """`flatten` for a user's point, or stack of points, which messages call `name`."""
        if not (self.is_named or is_named(tree)):
            return tree
        arrays: list = []
        for part, value, label in self.for_each_part(tree, name):
            leaves, structure = jax.tree.flatten(as_parts(value, part.path))
            if not arrays:
                stack = leaves[0].shape[: max(leaves[0].ndim - len(part.shapes[0]), 0)]
            shapes = tuple(x.shape for x in leaves)
            if (structure, shapes) != (part.structure, tuple(stack + x for x in part.shapes)):
                stacked = f", stacked to {stack}" if stack else ""
                got = Part("", structure, shapes, 0).describe()
                raise ValueError(f"{label} must be {part.describe()}{stacked}; got {got}.")
            arrays.append(part.flatten(leaves))
        return join(arrays)

    def checked_tangent(self, tangent: Any, name: str) -> Float[Array, " d"]:
        """Return a user's tangent vector, which may be given part by part, as one vector."""
        if not is_named(tangent):
            return tangent
        arrays = []
        for part, value, label in self.for_each_part(tangent, name):
            shape = None if is_named(value) else jnp.shape(value)
            if shape != part.tangent_shape and (shape, part.dimension) != ((), 1):
                raise ValueError(
                    f"{label} must be a tangent vector of shape {part.tangent_shape}; got "
                    f"{type(value).__name__ if shape is None else shape}."
                )
            arrays.append(jnp.ravel(value))
        return join(arrays)
