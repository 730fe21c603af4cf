"""A pytree of arrays and manifolds' points, as the named parts of one vector.

The parts lie side by side, in JAX's order of a pytree's leaves: a dict's keys are sorted. A part
has coordinates, which are the entries of its arrays, and a tangent space, which may have fewer.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from ..._jax import checks
from .groups import SO2
from .manifold import AbstractManifold, StackableManifold, rotations_in


def is_named(value: Any) -> bool:
    """Whether this is a pytree of parts, or a manifold's point. A list of numbers is a vector."""
    if isinstance(value, dict | eqx.Module) or hasattr(type(value), "_fields"):
        # A mixture is a module too, but never a state.
        return not hasattr(type(value), "_stored_as")
    if isinstance(value, list | tuple):
        return any(map(is_named, (*value[:1], *value[-1:])))
    is_array = hasattr(value, "__array__") or isinstance(value, jax.ShapeDtypeStruct)
    return not (value is None or is_array or jax.tree_util.all_leaves([value]))


def is_part(node: Any) -> bool:
    return node is not None and (isinstance(node, AbstractManifold) or not is_named(node))


class Part(NamedTuple):
    """An array or a manifold's point within a pytree.

    Attributes:
        path: How to reach it, such as "['R']".
        structure: Its own tree structure.
        shapes: Those of its arrays.
        dimension: That of its tangent space.
    """

    path: str
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dimension: int

    @property
    def kind(self) -> type | None:
        """The manifold's class; None for an array."""
        node = self.structure.node_data()
        return None if node is None else node[0]

    @property
    def is_curved(self) -> bool:
        """Whether `plus` is more than adding, and wrapping an angle."""
        return self.kind not in (None, SO2)

    @property
    def num_coordinates(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def tangent_shape(self) -> tuple[int, ...]:
        return self.shapes[0] if self.kind is None else (self.dimension,)

    def describe(self) -> str:
        if self.kind is None:
            return f"an array of shape {self.shapes[0]}"
        return f"a {self.kind.__name__} with arrays of shape {', '.join(map(str, self.shapes))}"

    def flatten(self, value: Any) -> Float[Array, "*stack n"]:
        leaves = jax.tree.leaves(value)
        stack = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        sizes = map(math.prod, self.shapes)
        return join([x.reshape(*stack, size) for x, size in zip(leaves, sizes, strict=True)])

    def unflatten(self, coordinates: Any) -> Any:
        return self.structure.unflatten(split(coordinates, self.shapes))


def join(arrays: list) -> Any:
    """Concatenate along the last axis. NumPy arrays stay so."""
    is_numpy = all(isinstance(x, np.ndarray) for x in arrays)
    return arrays[0] if len(arrays) == 1 else (np if is_numpy else jnp).concatenate(arrays, -1)


def slices(sizes: Any) -> Iterator[slice]:
    """Consecutive slices of these lengths."""
    start = 0
    for size in sizes:
        yield slice(start, start + size)
        start += size


def split(array: Any, shapes: Any) -> list[Array]:
    """The last axis, cut into arrays of these shapes."""
    pairs = zip(slices(map(math.prod, shapes)), shapes, strict=True)
    return [array[..., rows].reshape(array.shape[:-1] + shape) for rows, shape in pairs]


def as_parts(tree: Any, name: str, dtype: DTypeLike | None = None) -> PyTree:
    """Return the pytree with a real array for each number or list. Known values stay known."""

    def convert(path: tuple, leaf: Any) -> Any:
        array = checks.numeric(leaf, name + jax.tree_util.keystr(path))
        return array if dtype is None else jnp.asarray(array, dtype)

    return jax.tree.map_with_path(convert, tree, is_leaf=_is_array_like)


def _is_array_like(node: Any) -> bool:
    return node is not None and not is_named(node)


def dtype_of(*trees: Any) -> np.dtype:
    """`checks.float_dtype`, which also looks into named parts."""
    leaves = (jax.tree.leaves(tree, _is_array_like) for tree in trees)
    return checks.float_dtype(*itertools.chain.from_iterable(leaves))


def find_parts(tree: PyTree, stack_ndim: int, name: str) -> tuple[Any, tuple[Part, ...]]:
    """Return the structure above the parts, and the parts. Its arrays have leading stack axes."""
    with_paths, structure = jax.tree.flatten_with_path(tree, is_part)
    leaves = jax.tree.leaves(tree)
    if not leaves:
        raise ValueError(f"`{name}` has no parts.")
    stack = leaves[0].shape[:stack_ndim]
    parts = []
    for keys, value in with_paths:
        path = jax.tree_util.keystr(keys)
        arrays, own_structure = jax.tree.flatten(value)
        for array in arrays:
            if array.ndim < stack_ndim or array.shape[:stack_ndim] != stack:
                raise ValueError(
                    f"`{name}{path}` has shape {array.shape}. Every part must begin with the same "
                    f"{stack_ndim} {'axis' if stack_ndim == 1 else 'axes'}, here {stack}."
                )
        if isinstance(value, StackableManifold) and value._stack_shape != stack:
            raise ValueError(
                f"`{name}{path}` is a stack of shape {value._stack_shape}, where "
                f"{f'one of shape {stack}' if stack else 'a single point'} is needed. Several "
                "points of a manifold go in a list."
            )
        shapes = tuple(array.shape[stack_ndim:] for array in arrays)
        dimension = math.prod(shapes[0])
        if isinstance(value, AbstractManifold):
            dimension = _tangent_dimension(own_structure, shapes, name + path)
        parts.append(Part(path, own_structure, shapes, dimension))
    return structure, tuple(parts)


@functools.lru_cache(256)
def _tangent_dimension(structure: Any, shapes: tuple, name: str) -> int:
    point = structure.unflatten([jax.ShapeDtypeStruct(x, jnp.float32) for x in shapes])
    tangent = jax.eval_shape(lambda x: x.minus(x), point)
    if len(getattr(tangent, "shape", ())) != 1:
        raise ValueError(f"The `minus` of `{name}` must return a vector; got {tangent}.")
    end, end_structure = jax.tree.flatten(jax.eval_shape(type(point).plus, point, tangent))
    if (end_structure, tuple(x.shape for x in end)) != (structure, shapes):
        raise ValueError(f"The `plus` of `{name}` must return a point like its own.")
    return tangent.shape[0]


def check_rotations(tree: PyTree, name: str, used: Any = True) -> None:
    """Check that no known quaternion or unit vector is zero, in the rows that are `used`."""
    for keys, part in jax.tree.leaves_with_path(tree, is_part):
        for rotation in rotations_in(part):
            (array,) = jax.tree.leaves(rotation)
            if isinstance(rotation, SO2) or checks.is_traced((array, used)):
                continue
            if not np.asarray(array)[used].any(-1).all():
                (field,) = vars(rotation)
                raise ValueError(
                    f"`{name}{jax.tree_util.keystr(keys)}` has a {field} of zero length, which is "
                    f"no {type(rotation).__name__}."
                )


def check_points(tree: PyTree, name: str, used: Any) -> None:
    """Check the rows of a stack that are `used`, if they are known."""
    for keys, leaf in jax.tree.leaves_with_path(tree):
        checks.finite(leaf, name + jax.tree_util.keystr(keys), used)
    check_rotations(tree, name, used)
    for keys, part in jax.tree.leaves_with_path(tree, is_part):
        is_custom = isinstance(part, AbstractManifold) and not isinstance(part, StackableManifold)
        if is_custom and not checks.is_traced((part, used)):
            point = jax.tree.map(lambda x: np.asarray(x)[np.argmax(used)], part)
            with jax.ensure_compile_time_eval():
                jacobian = np.asarray(_round_trip_jacobian(point))
            if not np.allclose(jacobian, np.eye(len(jacobian)), atol=0.01):
                raise ValueError(
                    f"`{name}{jax.tree_util.keystr(keys)}` is a {type(part).__name__}, for which "
                    "x.plus(d).minus(x) must be d. But its derivative at d = 0 is\n"
                    f"{jacobian.round(3)}"
                )


@jax.jit
def _round_trip_jacobian(point: AbstractManifold) -> Float[Array, "n n"]:
    with jax.default_matmul_precision("highest"):
        return point._minus_jacobian(point)
