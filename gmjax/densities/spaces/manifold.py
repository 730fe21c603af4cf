"""The interface of a manifold's points, and the unit sphere."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._jax import checks
from ..._numerics import linalg as la
from ..._numerics.series import angle_over_sine, stumpff


class AbstractManifold(eqx.Module):
    """A point of a smooth manifold. A new manifold defines `plus` and `minus`.

    Its fields are real arrays, or points of other manifolds. The two methods act on one point, and
    must be differentiable and undo each other for small tangent vectors δ:

        x.plus(0) = x,   x.plus(δ).minus(x) = δ

    A Gaussian with the mean m and the covariance P is the density of m.plus(δ), for δ ~ N(0, P).
    (Hertzberg, Wagner, Frese and Schröder, "Integrating Generic Sensor Fusion Algorithms with Sound
    State Representations through Encapsulation of Manifolds", 2013.)
    """

    _is_rotation: ClassVar[bool] = False

    @abc.abstractmethod
    def plus(self, tangent: Float[Array, " n"]) -> Self:
        """Return x ⊕ δ: the point that the tangent vector δ leads to from this one."""

    @abc.abstractmethod
    def minus(self, other: Self) -> Float[Array, " n"]:
        """Return x ⊖ y: the tangent vector at the other point y that leads to this one."""

    def _plus_jacobian(self, tangent: Float[Array, " n"]) -> Float[Array, "n n"]:
        """∂(x ⊕ δ) / ∂δ, in the tangent space at x ⊕ δ. For a group it is the right Jacobian."""
        end = self.plus(tangent)
        return jax.jacfwd(lambda delta: self.plus(delta).minus(end))(tangent)

    def _minus_jacobian(self, other: Self) -> Float[Array, "n n"]:
        """∂(x ⊖ y) / ∂x, from the tangent space at x."""
        zero = jnp.zeros_like(self.minus(other))
        return jax.jacfwd(lambda delta: self.plus(delta).minus(other))(zero)

    def _angle_of(self, tangent: Float[Array, " n"]) -> Float[Array, ""]:
        """The angle by which `plus` turns the rotations and unit vectors that this point holds."""
        if not self._is_rotation:

            def turns(delta: Array) -> Array:
                pairs = zip(rotations_in(self.plus(delta)), rotations_in(self), strict=True)
                return jnp.concatenate([delta[:0], *(end.minus(start) for end, start in pairs)])

            _, tangent = jax.jvp(turns, (jnp.zeros_like(tangent),), (tangent,))
        return la.safe_sqrt(jnp.sum(tangent**2))


def is_rotation(node: Any) -> bool:
    """Whether this is an `SO2`, an `SO3` or a `UnitVector`."""
    return isinstance(node, AbstractManifold) and node._is_rotation


def rotations_in(tree: Any) -> list:
    return list(filter(is_rotation, jax.tree.leaves(tree, is_rotation)))


class StackableManifold(AbstractManifold):
    """A manifold whose fields may have leading axes, over which its methods broadcast."""

    __iter__ = None

    @property
    @abc.abstractmethod
    def _stack_shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any) -> Self:
        """Part of a stack, indexed like an array of the stack's shape."""
        if not self._stack_shape:
            raise TypeError(f"This is one {type(self).__name__} and not a stack to index.")
        return checks.index_stack(self, self._stack_shape, index)

    def _check_other(self, other: Any) -> None:
        checks.instance(other, type(self), "other", f"another {type(self).__name__}")


def as_array(value: Any, name: str, shape: tuple[int, ...] = ()) -> Array:
    """Return a checked array whose last axes have this shape."""
    array = jnp.asarray(checks.numeric(value, name), checks.float_dtype(value))
    if array.shape[max(array.ndim - len(shape), 0) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"`{name}` must have shape (..., {wanted}); got {array.shape}.")
    return array


def dot(a: Float[Array, "*b n"], b: Float[Array, "*b n"]) -> Float[Array, "*b 1"]:
    first, *rest = jnp.unstack(a * b, axis=-1)
    return sum(rest, first)[..., None]


def unit(vector: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
    return vector * jax.lax.rsqrt(dot(vector, vector))


def unit_or_zero(vector: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
    """A zero vector stays zero, so that a later check can name the part of the state that it is."""
    square = dot(vector, vector)
    return vector / jnp.sqrt(jnp.where(square == 0, 1, square))


_SOUTHERN_CAP = -0.8173
"""Below this z, a unit vector's tangent basis comes from the south pole. The basis must jump
somewhere, and at such a latitude no mean is likely to rest, where rounding would pick its side."""

_MAX_STRETCH = 4
"""The most by which a covariance is stretched on its way into another point's tangent space."""


class UnitVector(StackableManifold):
    """A direction in three dimensions: a point of the unit sphere.

    A tangent vector δ has two entries, in radians. With B for an orthonormal basis of the tangent
    plane, `plus` moves along a great circle:

        x ⊕ δ = x cos ‖δ‖ + B δ sin ‖δ‖ / ‖δ‖

    B is the x and y axes, carried from the north pole along a meridian. For z under −0.8173, it is
    the x and −y axes from the south pole. A covariance that is one number does not depend on B.

    Args:
        vector: Of shape (..., 3). It is scaled to length 1.
    """

    vector: Float[Array, "*stack 3"]
    _is_rotation = True

    def __init__(self, vector: ArrayLike):
        self.vector = unit_or_zero(as_array(vector, "vector", (3,)))

    @property
    def _stack_shape(self) -> tuple[int, ...]:
        return self.vector.shape[:-1]

    def _basis(self) -> tuple[Float[Array, "*stack 3"], Float[Array, "*stack 3"]]:
        x, y, z = jnp.unstack(unit(self.vector), axis=-1)
        pole = jnp.where(z > _SOUTHERN_CAP, 1, -1).astype(z.dtype)
        scale = 1 / (1 + pole * z)
        first = jnp.stack([1 - scale * x**2, -scale * x * y, -pole * x], -1)
        second = jnp.stack([-pole * scale * x * y, pole * (1 - scale * y**2), -y], -1)
        return first, second

    def plus(self, tangent: Float[ArrayLike, "*stack 2"]) -> Self:
        delta = as_array(tangent, "tangent", (2,))
        first, second = self._basis()
        square = dot(delta, delta)
        along = delta[..., :1] * first + delta[..., 1:] * second
        vector = stumpff(0, square) * unit(self.vector) + stumpff(1, square) * along
        return checks.altered(self, vector=vector)

    def minus(self, other: Self) -> Float[Array, "*stack 2"]:
        self._check_other(other)
        vector = unit(self.vector)
        first, second = (dot(vector, axis) for axis in other._basis())
        cosine = dot(vector, unit(other.vector))
        # Every great circle leads to the antipode, so one is chosen.
        eps = jnp.finfo(cosine.dtype).eps
        is_antipode = (cosine < 0) & (first**2 + second**2 < eps**2)
        sines = jnp.concatenate([first + jnp.where(is_antipode, 2 * eps, 0), second], -1)
        return angle_over_sine(dot(sines, sines), cosine) * sines

    def _minus_jacobian(self, other: Self) -> Float[Array, "2 2"]:
        # Towards the antipode this grows without bound, though no difference exceeds π.
        jacobian = super()._minus_jacobian(other)
        return jacobian / jnp.maximum(jnp.sqrt(jnp.sum(jacobian**2)) / _MAX_STRETCH, 1)
