"""What the parts of the optimiser share: evaluations of f, the coordinates' scales, tolerances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_MAX_LOG_STEP = 2.0
"""How far one step may move a constrained coordinate. A longer one could overshoot onto the
plateau where, say, a variance is too small to matter."""


class _Tolerances(NamedTuple):
    """What depends on the precision.

    Attributes:
        decrease: BFGS ends when a step promises a smaller decrease of f.
        distance: How far from the minimum it may end, in standard errors.
        step: The step of the finite differences, in standard errors.
        is_central: Whether that is so long that the differences must be central.
        jump: The least change of f that is not taken for rounding.
        flat: A free coordinate is flat if its curvature, at its own scale, is less.
        null: The range of the threshold below which a scaled singular value counts as zero.
    """

    decrease: float
    distance: float
    step: float
    is_central: bool
    jump: float
    flat: float
    null: tuple[float, float]


def tolerances_for(x: Array) -> _Tolerances:
    if x.dtype == jnp.float64:
        return _Tolerances(1e-9, 0.003, 3e-5, False, 1e-4, 1e-6, (1e-7, 3e-4))
    return _Tolerances(1e-8, 0.05, 0.1, True, 2e-3, 1e-3, (1e-4, 0.02))


def rounding_error(value: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return 8 * jnp.finfo(value.dtype).eps * jnp.abs(value)


class Evaluation(NamedTuple):
    """f and its gradient at a point. They are not finite if the filter failed.

    Attributes:
        outer_product: Σₜ gₜ gₜᵀ over the gradients gₜ of f's terms, if those are known.
        diagnostics: Anything that the caller wants back with the minimum.
    """

    point: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    outer_product: Float[Array, "p p"] | None
    diagnostics: Any

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self.gradient + self.value))


Evaluate = Callable[[Float[Array, " p"]], Evaluation]


class Coordinates(NamedTuple):
    """What is known of the scales of the coordinates.

    Attributes:
        origin: The coordinates of the start, followed by the frames that `roots.py` describes.
        typical: A typical value of each free coordinate, at first its start; 0 if none is known.
        is_constrained: Whether a coordinate is a logarithm or the like, whose scale is 1.
        span: The step of the finite differences on a discontinuous f, in standard errors.
        roots: For each stack of covariances, the coordinate of each entry of their symmetric roots.
    """

    origin: Float[Array, " n"]
    typical: Float[Array, " p"]
    is_constrained: Bool[Array, " p"]
    span: Float[Array, ""]
    roots: tuple[Int[Array, "n d d"], ...]

    def scales(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """The typical size of each coordinate."""
        least = jnp.where(self.typical == 0, 1, jnp.abs(self.typical))
        return jnp.where(self.is_constrained, 1, jnp.maximum(least, jnp.abs(point)))

    @property
    def step_limits(self) -> Float[Array, " p"]:
        return jnp.where(self.is_constrained, _MAX_LOG_STEP, jnp.inf).astype(self.typical.dtype)

    def shorten(self, steps: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        """Each step, scaled down until no coordinate moves by more than `step_limits`."""
        excess = jnp.max(jnp.abs(steps) / jnp.broadcast_to(self.step_limits, steps.shape), -1)
        return steps / jnp.maximum(excess, 1)[..., None]
