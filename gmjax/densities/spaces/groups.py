"""The Lie groups of rotations and poses, in the plane and in space.

The conventions are those of Solà, Deray and Atchuthan, "A micro Lie theory for state estimation in
robotics": quaternions are Hamilton's, a pose's tangent vector has its translation first, and

    x ⊕ δ = x Exp(δ),   x ⊖ y = Log(y⁻¹ x)

So if x maps a body's frame to the world's, δ is in the body's frame. cₖ is `series.stumpff`.
"""

import abc
import math
from typing import Any, Self, overload

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ..._jax import checks
from ..._numerics.angles import wrap
from ..._numerics.series import angle_over_sine, stumpff
from .manifold import AbstractManifold, StackableManifold, as_array, dot, unit, unit_or_zero

_MATRIX_TOLERANCE = 0.01
"""How far an entry of Rᵀ R may be from the identity's. It admits a matrix typed to three digits."""


class AbstractGroup(StackableManifold):
    """An element of a Lie group. `a @ b` composes, and `a @ v` moves a point."""

    @classmethod
    @abc.abstractmethod
    def exp(cls, tangent: ArrayLike) -> Self:
        """Return the exponential of a tangent vector at the identity."""

    @abc.abstractmethod
    def log(self) -> Float[Array, "*stack n"]:
        """Return the inverse of `exp`. Its rotation is by at most π."""

    @abc.abstractmethod
    def inverse(self) -> Self:
        """Return the element that undoes this one."""

    @abc.abstractmethod
    def _compose(self, other: Self) -> Self: ...

    @abc.abstractmethod
    def _move(self, point: Any) -> Array: ...

    @overload
    def __matmul__(self, other: Self) -> Self: ...

    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, AbstractManifold):
            return self._move(other)
        self._check_other(other)
        return self._compose(other)  # type: ignore[arg-type]

    def plus(self, tangent: ArrayLike) -> Self:
        """Return `self @ exp(tangent)`."""
        return self._compose(self.exp(tangent))

    def minus(self, other: Self) -> Float[Array, "*stack n"]:
        """Return `(other.inverse() @ self).log()`."""
        self._check_other(other)
        return other.inverse()._compose(self).log()


def _wrap_all(angles: Array) -> Array:
    return wrap(angles[None], (0,))[0]


def _rotation_matrix(value: Any, size: int) -> Float[Array, "*stack size size"]:
    """Return a checked rotation matrix. NaN may mark a missing one."""
    if not checks.is_traced(value):
        known = np.asarray(checks.numeric(value, "matrix"), float)
        if known.shape[-2:] == (size, size):
            known = known[np.isfinite(known).all((-2, -1))]
            is_skewed = np.abs(known.mT @ known - np.eye(size)) > _MATRIX_TOLERANCE
            if is_skewed.any() or (np.linalg.det(known) < 0).any():
                raise ValueError("The rotation in `matrix` must be orthogonal, with determinant 1.")
    return as_array(value, "matrix", (size, size))


def _cross(a: Float[Array, "*b 3"], b: Float[Array, "*b 3"]) -> Float[Array, "*b 3"]:
    a0, a1, a2 = jnp.unstack(a, axis=-1)
    b0, b1, b2 = jnp.unstack(b, axis=-1)
    return jnp.stack([a1 * b2 - a2 * b1, a2 * b0 - a0 * b2, a0 * b1 - a1 * b0], -1)


def _matrix(*rows: list[Array]) -> Array:
    return jnp.stack([jnp.stack(row, -1) for row in rows], -2)


class SO2(AbstractGroup):
    """A rotation in the plane, anticlockwise by `angle` radians. Its tangent vector has one entry.

    As a part of a state, it is filtered exactly as a coordinate that is listed in `angles`.
    """

    # Left unwrapped, so that a filter can see that composing is linear.
    _angle: Float[Array, "*stack"]
    _is_rotation = True

    def __init__(self, angle: ArrayLike):
        self._angle = as_array(angle, "angle")

    def __repr__(self) -> str:
        return f"SO2({self._angle!r})"

    @property
    def angle(self) -> Float[Array, "*stack"]:
        """The angle, in [−π, π]."""
        return _wrap_all(self._angle)

    @property
    def _stack_shape(self) -> tuple[int, ...]:
        return self._angle.shape

    @classmethod
    def identity(cls, dtype: DTypeLike | None = None) -> Self:
        return cls(jnp.zeros((), dtype))

    @classmethod
    def exp(cls, tangent: ArrayLike) -> Self:
        """Return the rotation by a tangent vector of shape (..., 1), or by a number."""
        angle = as_array(tangent, "tangent")
        return cls(as_array(angle, "tangent", (1,))[..., 0] if angle.ndim else angle)

    def log(self) -> Float[Array, "*stack 1"]:
        return self.angle[..., None]

    def inverse(self) -> Self:
        return checks.altered(self, _angle=-self._angle)

    @classmethod
    def from_matrix(cls, matrix: Float[ArrayLike, "*stack 2 2"]) -> Self:
        m = _rotation_matrix(matrix, 2)
        return cls(jnp.arctan2(m[..., 1, 0] - m[..., 0, 1], m[..., 0, 0] + m[..., 1, 1]))

    def as_matrix(self) -> Float[Array, "*stack 2 2"]:
        cos = jnp.cos(self._angle)
        sin = jnp.sin(self._angle)
        return _matrix([cos, -sin], [sin, cos])

    def _compose(self, other: Self) -> Self:
        return checks.altered(self, _angle=self._angle + other._angle)

    def _move(self, point: Any) -> Array:
        x, y = jnp.unstack(as_array(point, "point", (2,)), axis=-1)
        cos = jnp.cos(self._angle)
        sin = jnp.sin(self._angle)
        return jnp.stack([cos * x - sin * y, sin * x + cos * y], -1)


class SO3(AbstractGroup):
    """A rotation in space. Its tangent vector is a rotation vector: the axis times the angle.

    Args:
        quaternion: (w, x, y, z), of shape (..., 4). It is scaled to length 1. q and −q are the same
            rotation.
    """

    quaternion: Float[Array, "*stack 4"]
    _is_rotation = True

    def __init__(self, quaternion: ArrayLike):
        self.quaternion = unit_or_zero(as_array(quaternion, "quaternion", (4,)))

    @property
    def _stack_shape(self) -> tuple[int, ...]:
        return self.quaternion.shape[:-1]

    @classmethod
    def identity(cls, dtype: DTypeLike | None = None) -> Self:
        return checks.unchecked(cls, quaternion=jnp.array([1.0, 0, 0, 0], dtype))

    @classmethod
    def exp(cls, tangent: ArrayLike) -> Self:
        """Return the rotation by θ about u, for the tangent θ u: q = (cos θ/2, u sin θ/2)."""
        half = as_array(tangent, "tangent", (3,)) / 2
        square = dot(half, half)
        quaternion = jnp.concatenate([stumpff(0, square), stumpff(1, square) * half], -1)
        return checks.unchecked(cls, quaternion=quaternion)

    def log(self) -> Float[Array, "*stack 3"]:
        quaternion = jnp.where(self.quaternion[..., :1] < 0, -self.quaternion, self.quaternion)
        w, vector = jnp.split(quaternion, [1], -1)
        return 2 * angle_over_sine(dot(vector, vector), w) * vector

    def inverse(self) -> Self:
        w, vector = jnp.split(self.quaternion, [1], -1)
        return checks.altered(self, quaternion=jnp.concatenate([w, -vector], -1))

    @classmethod
    def from_matrix(cls, matrix: Float[ArrayLike, "*stack 3 3"]) -> Self:
        """Return the rotation with this matrix, by Shepperd's method."""
        rows = jnp.unstack(_rotation_matrix(matrix, 3), axis=-2)
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = (jnp.unstack(row, axis=-1) for row in rows)
        # This is 4 q qᵀ. Each row is a multiple of q, and the longest is the most accurate.
        outer = _matrix(
            [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
            [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
            [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
            [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
        )
        longest = jnp.argmax(jnp.diagonal(outer, 0, -2, -1), -1)
        return cls(jnp.take_along_axis(outer, longest[..., None, None], -2)[..., 0, :])

    def as_matrix(self) -> Float[Array, "*stack 3 3"]:
        w, x, y, z = jnp.unstack(unit(self.quaternion), axis=-1)
        return _matrix(
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
        )

    @classmethod
    def from_xyzw(cls, quaternion: Float[ArrayLike, "*stack 4"]) -> Self:
        """Return the rotation of a quaternion with w last, as SciPy and ROS write it."""
        return cls(jnp.roll(as_array(quaternion, "quaternion", (4,)), 1, -1))

    def as_xyzw(self) -> Float[Array, "*stack 4"]:
        """Return the quaternion with w last."""
        return jnp.roll(self.quaternion, -1, -1)

    @classmethod
    def from_euler(cls, sequence: str, angles: Float[ArrayLike, "*stack 3"]) -> Self:
        """Return the rotation with these Euler angles, in radians.

        As in SciPy, capital letters turn about the body's axes, and small ones about the world's.
        So "ZYX" takes (yaw, pitch, roll), and "xyz" takes (roll, pitch, yaw).
        """
        axes, order = _euler_axes(sequence)
        values = jnp.unstack(as_array(angles, "angles", (3,)), axis=-1)[::order]
        first, second, third = (
            cls.exp(jnp.stack([angle * (i == axis) for i in range(3)], -1))
            for angle, axis in zip(values, axes, strict=True)
        )
        return third @ second @ first

    def as_euler(self, sequence: str) -> Float[Array, "*stack 3"]:
        """Return the inverse of `from_euler`. In gimbal lock, it is one of the many answers.

        The method is that of Bernardes and Viollet, "Quaternion to Euler angles conversion: A
        direct, general and computationally efficient method", 2022.
        """
        (i, j, last), order = _euler_axes(sequence)
        k = 3 - i - j
        sign = (i - j) * (j - k) * (k - i) // 2
        a, *vector = jnp.unstack(unit(self.quaternion), axis=-1)
        b, c, d = vector[i], vector[j], sign * vector[k]
        if last != i:
            a, b, c, d = a - c, b + d, c + a, d - b
        half_sum = jnp.arctan2(b, a)
        half_difference = jnp.arctan2(d, c)
        middle = 2 * jnp.arctan2(jnp.hypot(c, d), jnp.hypot(a, b))
        third = half_sum + half_difference
        if last != i:
            middle = middle - math.pi / 2
            third = sign * third
        angles = [_wrap_all(half_sum - half_difference), middle, _wrap_all(third)]
        return jnp.stack(angles[::order], -1)

    def _compose(self, other: Self) -> Self:
        w, x, y, z = jnp.unstack(self.quaternion, axis=-1)
        a, b, c, d = jnp.unstack(other.quaternion, axis=-1)
        product = [
            w * a - x * b - y * c - z * d,
            w * b + x * a + y * d - z * c,
            w * c - x * d + y * a + z * b,
            w * d + x * c - y * b + z * a,
        ]
        # Otherwise rounding would let the length drift over a long run.
        return checks.altered(self, quaternion=unit(jnp.stack(product, -1)))

    def _move(self, point: Any) -> Array:
        point = as_array(point, "point", (3,))
        w, vector = jnp.split(self.quaternion, [1], -1)
        turned = _cross(vector, point)
        scale = 2 / dot(self.quaternion, self.quaternion)
        return point + scale * (w * turned + _cross(vector, turned))


def _euler_axes(sequence: Any) -> tuple[list[int], int]:
    """Return the fixed axes in the order of turning, and −1 if that reverses the `sequence`."""
    letters = sequence if isinstance(sequence, str) else ""
    is_one_case = set(letters) <= set("xyz") or set(letters) <= set("XYZ")
    if len(letters) != 3 or not is_one_case or letters[1] in (letters[0], letters[2]):
        raise ValueError(f'`sequence` must name three axes, as "ZYX" or "xyz"; got {sequence!r}.')
    order = -1 if letters.isupper() else 1
    return ["xyz".index(letter) for letter in letters.lower()[::order]], order


class AbstractPose(AbstractGroup):
    """A rigid motion, v ↦ rotation @ v + translation."""

    rotation: Any
    translation: Array

    def _set_fields(self, rotation: Any, translation: ArrayLike, group: type, size: int) -> None:
        self.rotation = checks.instance(rotation, group, "rotation", f"a gm.{group.__name__}")
        self.translation = as_array(translation, "translation", (size,))
        if rotation._stack_shape != self._stack_shape:
            raise ValueError(
                f"`rotation` is a stack of shape {rotation._stack_shape}, but `translation` is one "
                f"of shape {self._stack_shape}."
            )

    @property
    def _stack_shape(self) -> tuple[int, ...]:
        return self.translation.shape[:-1]

    def inverse(self) -> Self:
        rotation = self.rotation.inverse()
        return checks.altered(self, rotation=rotation, translation=-(rotation @ self.translation))

    def as_matrix(self) -> Array:
        """Return the homogeneous matrix [[R, t], [0, 1]]."""
        top = jnp.concatenate([self.rotation.as_matrix(), self.translation[..., None]], -1)
        bottom = jnp.zeros_like(top[..., :1, :]).at[..., -1].set(1)
        return jnp.concatenate([top, bottom], -2)

    def _compose(self, other: Self) -> Self:
        rotation = self.rotation @ other.rotation
        return checks.altered(self, rotation=rotation, translation=self._move(other.translation))

    def _move(self, point: Any) -> Array:
        return self.rotation @ point + self.translation


class SE2(AbstractPose):
    """A pose in the plane: an `SO2`, and a translation of shape (..., 2).

    Its tangent vector is (ρ₁, ρ₂, θ). `exp` moves along a circular arc, which as complex numbers is

        translation = ρ exp(i θ/2) sin(θ/2) / (θ/2)
    """

    def __init__(self, rotation: SO2, translation: ArrayLike):
        self._set_fields(rotation, translation, SO2, 2)

    @classmethod
    def identity(cls, dtype: DTypeLike | None = None) -> Self:
        return cls(SO2.identity(dtype), jnp.zeros(2, dtype))

    @classmethod
    def exp(cls, tangent: ArrayLike) -> Self:
        delta = as_array(tangent, "tangent", (3,))
        half = delta[..., 2:] / 2
        return cls(SO2(delta[..., 2]), SO2.exp(half) @ delta[..., :2] * stumpff(1, half**2))

    def log(self) -> Float[Array, "*stack 3"]:
        half = self.rotation.log() / 2
        rho = SO2.exp(-half) @ self.translation / stumpff(1, half**2)
        return jnp.concatenate([rho, 2 * half], -1)

    @classmethod
    def from_matrix(cls, matrix: Float[ArrayLike, "*stack 3 3"]) -> Self:
        m = as_array(matrix, "matrix", (3, 3))
        return cls(SO2.from_matrix(m[..., :2, :2]), m[..., :2, 2])

    def _compose(self, other: Self) -> Self:
        pose = super()._compose(other)
        # Otherwise the angle would grow with every lap, and lose its digits.
        return checks.altered(pose, rotation=SO2(pose.rotation.angle))


class SE3(AbstractPose):
    """A pose in space: an `SO3`, and a translation of shape (..., 3).

    Its tangent vector is (ρ, φ), for a rotation vector φ of length θ. `exp` is a screw motion:

        translation = ρ + φ × ρ (1 − cos θ) / θ² + φ × (φ × ρ) (θ − sin θ) / θ³
    """

    def __init__(self, rotation: SO3, translation: ArrayLike):
        self._set_fields(rotation, translation, SO3, 3)

    @classmethod
    def identity(cls, dtype: DTypeLike | None = None) -> Self:
        return cls(SO3.identity(dtype), jnp.zeros(3, dtype))

    @classmethod
    def exp(cls, tangent: ArrayLike) -> Self:
        rho, phi = jnp.split(as_array(tangent, "tangent", (6,)), 2, -1)
        square = dot(phi, phi)
        turned = _cross(phi, rho)
        translation = rho + stumpff(2, square) * turned + stumpff(3, square) * _cross(phi, turned)
        return cls(SO3.exp(phi), translation)

    def log(self) -> Float[Array, "*stack 6"]:
        phi = self.rotation.log()
        square = dot(phi, phi) / 4
        # This is (1 − (θ/2) cot(θ/2)) / θ².
        scale = (stumpff(2, square) - stumpff(3, square)) / (4 * stumpff(1, square))
        turned = _cross(phi, self.translation)
        rho = self.translation - turned / 2 + scale * _cross(phi, turned)
        return jnp.concatenate([rho, phi], -1)

    @classmethod
    def from_matrix(cls, matrix: Float[ArrayLike, "*stack 4 4"]) -> Self:
        m = as_array(matrix, "matrix", (4, 4))
        return cls(SO3.from_matrix(m[..., :3, :3]), m[..., :3, 3])
