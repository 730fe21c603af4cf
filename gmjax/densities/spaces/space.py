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
from jaxtyping import Array, Bool, Float

from ..._jax import loops
from ..._numerics import linalg as la
from ..._numerics.angles import mean_and_deviations, wrap
from .groups import SO2
from .layout import Layout
from .parts import Part, find_parts, is_named, slices

_MEAN_ITERATIONS = 4
"""Each divides the error of a mean of rotations by about 6 / σ², for their spread σ in radians."""

Points = Float[Array, "n *b"]
Tangents = Float[Array, "d *b"]
Factors = Float[Array, "d r *b"]


@dataclasses.dataclass(frozen=True)
class Space(Layout):
    """Plain vectors of any length, or pytrees with the parts of a `Layout`.

    Attributes:
        angles: The entries of a tangent vector that belong to angles.
    """

    angles: tuple[int, ...] = ()

    @staticmethod
    def of(tree: Any, stack_ndim: int, name: str, angles: tuple[int, ...] = ()) -> "Space":
        """Return the space of a point, or of a stack. Only a plain vector may have `angles`."""
        if not is_named(tree):
            return Space(angles)
        if angles:
            raise ValueError(f"`{name}` has named parts, so it takes no `angles`. Use a gm.SO2.")
        structure, parts = find_parts(tree, stack_ndim, name)
        pairs = zip(parts, slices(part.dimension for part in parts), strict=True)
        angles = tuple(rows.start for part, rows in pairs if part.kind is SO2)
        return Space(angles, structure=structure, parts=parts)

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

    # What follows from the charts.

    def wrap(self, points: Points) -> Points:
        """Return the points with their angles in [−π, π]."""
        if not self.is_curved:
            return wrap(points, self.angles)
        return wrap(points, tuple(x.start for _, x, t in self._rows if t.start in self.angles))

    def normalized(self, points: Points) -> Points:
        """Return x ⊕ 0, which gives each quaternion the length 1. One of length 0 becomes NaN."""
        return self.from_chart(points, self.center(points))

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

    def reading_minus(self, y: Points, observed: Bool[Array, " d"], origins: Points) -> Tangents:
        """Return y ⊖ o for a measurement, with 0 for the entries that are missing."""
        measured = self.reading_in_chart(y, observed, origins)
        differences = self.chart.minus(measured, self.center(origins))
        return jnp.where(la.append_axes(observed, origins.ndim), differences, 0)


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
