"""The space of a state or a measurement: how its points are moved, compared and averaged.

A point is a vector of n coordinates, such as a position followed by a quaternion. Offsets and
covariances have d ≤ n entries, and lie in the tangent space at a point. A *flat* space has n = d:
it is made of real numbers and angles. Any other is *curved*.

The chart at a point o gives each curved part x the local coordinates x ⊖ o, and leaves the flat
parts as they are. Within one chart, all the algebra of a flat space applies. A Gaussian that enters
or leaves a chart has its covariance transported to first order, by the Jacobian J of that change of
coordinates: P ← J P Jᵀ. After a Kalman update, that is the covariance reset of the error-state EKF.

The coordinate axis comes first, and batch axes broadcast. Rows beyond the parts, such as the noise
of an augmented state, are flat.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._jax import loops
from ..._numerics import linalg as la
from ..._numerics.angles import mean_and_deviations, wrap
from .groups import SO2
from .parts import Part, as_parts, find_parts, is_named, is_part, join, slices, split

_MEAN_ITERATIONS = 4
"""Each divides the error of a mean of rotations by about 6 / σ², for their spread σ in radians."""

Points = Float[Array, "n *b"]
Tangents = Float[Array, "d *b"]
Factors = Float[Array, "d r *b"]


@dataclasses.dataclass(frozen=True)
class Space:
    """Plain vectors of any length, or pytrees with these `parts`.

    Attributes:
        angles: The entries of a tangent vector that belong to angles.
        structure: The tree structure above the parts.
    """

    angles: tuple[int, ...] = ()
    structure: Any = jax.tree.structure(0)
    parts: tuple[Part, ...] = ()

    @staticmethod
    def of(tree: Any, stack_ndim: int, name: str, angles: tuple[int, ...] = ()) -> "Space":
        """Return the space of a point, or of a stack. Only a plain vector may have `angles`."""
        if not is_named(tree):
            return Space(angles)
        if angles:
            raise ValueError(f"`{name}` has named parts, so it takes no `angles`. Use a gm.SO2.")
        return Space.of_parts(*find_parts(tree, stack_ndim, name))

    @staticmethod
    def of_parts(structure: Any, parts: tuple[Part, ...]) -> "Space":
        pairs = zip(parts, slices(part.dimension for part in parts), strict=True)
        return Space(
            tuple(rows.start for part, rows in pairs if part.kind is SO2), structure, parts
        )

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

    @property
    def listed_angles(self) -> tuple[int, ...]:
        """The `angles` that a user lists. Named parts show theirs by their class."""
        return () if self.is_named else self.angles

    @property
    def chart(self) -> "Space":
        """The flat space of local coordinates."""
        return Space(self.angles)

    @property
    def unwrapped(self) -> "Space":
        """This space, with its angles treated as real numbers."""
        return dataclasses.replace(self, angles=())

    def describe(self) -> str:
        if not self.is_named:
            return "plain vectors"
        if not self.parts[0].path:
            return self.parts[0].describe()
        kind = self.structure.node_data()[0].__name__
        return f"a {kind} of " + "; ".join(f"{x.path}, {x.describe()}" for x in self.parts)

    # Between pytrees and vectors. Here the coordinate axis is last.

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

    # Charts.

    def center(self, points: Points) -> Tangents:
        """Return the local coordinates of points in their own charts."""

        def zeros(part: Part, rows: slice, _: slice) -> Array:
            return jnp.zeros((part.dimension, *points.shape[1:]), points.dtype)

        return self._by_part(points, zeros, is_point=True)

    def to_chart(self, points: Points, origins: Points) -> Tangents:
        """Return the local coordinates of the points in the charts at `origins`."""

        def minus(part: Part, rows: slice, _: slice) -> Array:
            def one(x: Array, origin: Array) -> Array:
                return part.unflatten(x).minus(part.unflatten(origin))

            return _over_batch(one, points[rows], origins[rows])

        return self._by_part(points, minus, is_point=True)

    def from_chart(self, origins: Points, coordinates: Tangents) -> Points:
        """The inverse of `to_chart`."""

        def plus(part: Part, rows: slice, tangent_rows: slice) -> Array:
            def one(origin: Array, delta: Array) -> Array:
                return part.flatten(part.unflatten(origin).plus(delta))

            return _over_batch(one, origins[rows], coordinates[tangent_rows])

        return self._by_part(coordinates, plus)

    def factors_to_chart(self, points: Points, origins: Points, factors: Factors) -> Factors:
        """Transport covariance factors from the tangent spaces at `points` into the charts."""

        def transport(part: Part, rows: slice, tangent_rows: slice) -> Array:
            def one(x: Array, origin: Array) -> Array:
                return part.unflatten(x)._minus_jacobian(part.unflatten(origin))

            return la.matmul(_over_batch(one, points[rows], origins[rows]), factors[tangent_rows])

        return self._by_part(factors, transport) if factors.size else factors

    def factors_from_chart(
        self, origins: Points, coordinates: Tangents, factors: Factors
    ) -> Factors:
        """Transport covariance factors out of the charts, to the points with these coordinates."""

        def transport(part: Part, rows: slice, tangent_rows: slice) -> Array:
            def one(origin: Array, delta: Array) -> Array:
                return part.unflatten(origin)._plus_jacobian(delta)

            jacobian = _over_batch(one, origins[rows], coordinates[tangent_rows])
            return la.matmul(jacobian, factors[tangent_rows])

        return self._by_part(factors, transport) if factors.size else factors

    def _by_part(self, flat: Array, curved: Callable, is_point: bool = False) -> Array:
        """Return `flat`, with `curved(part, its rows in a point, those in a tangent)` put in."""
        if not self.is_curved:
            return flat
        blocks = []
        start = 0
        for part, rows, tangent_rows in self._curved_parts:
            replaced = rows if is_point else tangent_rows
            blocks.append(flat[start : replaced.start])
            blocks.append(curved(part, rows, tangent_rows).astype(flat.dtype))
            start = replaced.stop
        return la.concatenate([*blocks, flat[start:]], 0)

    @functools.cached_property
    def _rows(self) -> list[tuple[Part, slice, slice]]:
        """Each part, with its rows in a point and in a tangent vector."""
        in_point = slices(part.num_coordinates for part in self.parts)
        in_tangent = slices(part.dimension for part in self.parts)
        return list(zip(self.parts, in_point, in_tangent, strict=True))

    @property
    def _curved_parts(self) -> list[tuple[Part, slice, slice]]:
        return [entry for entry in self._rows if entry[0].is_curved]

    # What follows from the charts.

    def wrap(self, points: Points) -> Points:
        """Return the points with their angles in [−π, π]."""
        if not self.is_curved:
            return wrap(points, self.angles)
        return wrap(points, tuple(x.start for _, x, t in self._rows if t.start in self.angles))

    def plus(self, points: Points, offsets: Tangents) -> Points:
        """Return x ⊕ δ."""
        return self.wrap(self.from_chart(points, self.center(points) + offsets))

    def minus(self, points: Points, origins: Points) -> Tangents:
        """Return x ⊖ o."""
        return wrap(self.to_chart(points, origins) - self.center(origins), self.angles)

    def moved(self, points: Points, offsets: Tangents, factors: Factors) -> tuple[Points, Factors]:
        """Return the means and factors of x ⊕ (δ + L ξ), for the standard normal ξ."""
        return self.plus(points, offsets), self.factors_from_chart(points, offsets, factors)

    def mean_and_deviations(
        self, weights: Float[Array, " k"], points: Float[Array, "n k"]
    ) -> tuple[Float[Array, " n"], Float[Array, "d k"]]:
        """Return the weighted mean m of the points, and their deviations xᵢ ⊖ m.

        In a curved space the mean solves Σ wᵢ (xᵢ ⊖ m) = 0. From the heaviest point, it iterates

            m ← m ⊕ Σ wᵢ (xᵢ ⊖ m)
        """
        if not self.is_curved:
            return mean_and_deviations(weights, points, self.angles)

        def iterate(mean: Array, _: None) -> tuple[Array, None]:
            coordinates = self.to_chart(points, mean[:, None])
            local_mean, _deviations = mean_and_deviations(weights, coordinates, self.angles)
            return self.from_chart(mean, local_mean), None

        mean, _ = loops.scan(iterate, points[:, jnp.argmax(weights)], length=_MEAN_ITERATIONS)
        return mean, self.minus(points, mean[:, None])

    def log_volume_ratio(self, points: Points, origins: Points) -> Float[Array, "*b"] | float:
        """Return log |det ∂(x ⊖ o) / ∂x|, which turns a density in a chart into one of x."""
        total: Any = 0.0
        for part, rows, _ in self._curved_parts:

            def one(x: Array, origin: Array, part: Part = part) -> Array:
                jacobian = part.unflatten(x)._minus_jacobian(part.unflatten(origin))
                return jnp.linalg.slogdet(jacobian)[1]

            total = total + _over_batch(one, points[rows], origins[rows])
        return total

    def rotation_angles(self, points: Points, offsets: Tangents) -> Float[Array, "a *b"]:
        """Return the angles by which offsets turn: a row for each angle and each curved part."""
        angles = [offsets[np.array(self.angles, int)]]
        for part, rows, tangent_rows in self._curved_parts:

            def one(x: Array, delta: Array, part: Part = part) -> Array:
                return part.unflatten(x)._angle_of(delta)[None]

            angles.append(_over_batch(one, points[rows], offsets[tangent_rows]))
        return la.concatenate(angles, 0)

    def magnitudes(self, points: Points) -> Tangents:
        """Return, for each entry of a tangent vector, the size that sets its rounding error."""

        def largest(part: Part, rows: slice, _: slice) -> Array:
            size = jnp.max(jnp.abs(points[rows]), 0, keepdims=True)
            return jnp.repeat(size, part.dimension, 0)

        return self._by_part(jnp.abs(points), largest, is_point=True)

    def flat_part(self, points: Any) -> Any:
        """`center`, by indexing. So NumPy arrays stay so, and nothing is compiled."""
        if not self.is_curved:
            return points
        is_flat = [not part.is_curved for part in self.parts for _ in range(part.dimension)]
        rows = [x.start + i for part, x, _ in self._rows for i in range(part.dimension)]
        return points[np.array(rows)] * np.reshape(is_flat, (-1,) + (1,) * (points.ndim - 1))

    def to_coordinates(self, points: Points, factors: Factors) -> Float[Array, "n r *b"]:
        """Return tangent vectors at the points, as rates of change of their n coordinates."""
        return _columns_through(lambda x: self.from_chart(points, x), self.center(points), factors)

    def to_tangents(self, points: Points, rates: Float[Array, "n r *b"]) -> Factors:
        """The inverse of `to_coordinates`."""
        return _columns_through(lambda x: self.to_chart(x, points), points, rates)

    # Missing entries. A curved part is missing as a whole.

    def observed_tangents(self, is_known: Bool[Array, " n"]) -> Bool[Array, " d"]:
        """Return which entries of a tangent vector were measured, given which coordinates were."""

        def whole(part: Part, rows: slice, _: slice) -> Array:
            return jnp.full(part.dimension, jnp.all(is_known[rows]))

        return self._by_part(is_known, whole, is_point=True)

    def observed_coordinates(self, observed: Bool[Array, " d"]) -> Bool[Array, " n"]:
        """The inverse of `observed_tangents`."""

        def whole(part: Part, _: slice, tangent_rows: slice) -> Array:
            return jnp.full(part.num_coordinates, observed[tangent_rows.start])

        return self._by_part(observed, whole)

    def reading_in_chart(self, y: Points, observed: Bool[Array, " d"], origins: Points) -> Tangents:
        """Return a measurement's local coordinates, with 0 for those that are missing."""
        y = la.append_axes(y, origins.ndim)
        if self.is_curved:
            is_known = la.append_axes(self.observed_coordinates(observed), origins.ndim)
            y = self.to_chart(jnp.where(is_known, y, origins), origins)
        return jnp.where(la.append_axes(observed, origins.ndim), y, 0)


def _columns_through(fn: Callable, at: Array, columns: Array) -> Array:
    """Return the Jacobian of `fn` at each point of a batch, times the columns for that point."""
    columns = jnp.broadcast_to(columns, columns.shape[:2] + at.shape[1:])
    return jax.vmap(lambda column: jax.jvp(fn, (at,), (column,))[1], 1, 1)(columns)


def _over_batch(fn: Callable, *arrays: Array) -> Array:
    """Apply a function of vectors along the batch axes, which come last and broadcast."""
    if arrays[0].ndim == 1:
        with jax.default_matmul_precision("highest"):
            return fn(*arrays)
    axes = [None if x.shape[-1] == 1 else -1 for x in arrays]
    arguments = [x[..., 0] if axis is None else x for x, axis in zip(arrays, axes, strict=True)]
    inner = functools.partial(_over_batch, fn)
    if -1 not in axes:
        return inner(*arguments)[..., None]
    return jax.vmap(inner, axes, -1)(*arguments)
