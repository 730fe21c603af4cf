"""Optimistix's BFGS, told one evaluation at a time, for a negative log-likelihood that may jump."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._xla.loops import either

_FUTILE = 4
"""It gives up after so many short steps have been refused. One that met a jump counts twice."""


class Sample(NamedTuple):
    """One evaluation. A failed one is not finite.

    Attributes:
        outer: The sum of the outer products of the terms' gradients, if they are known.
        report: Anything that the caller wants back with the answer.
    """

    point: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    outer: Float[Array, "p p"] | None
    report: Any

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self.gradient + self.value))


def limited(moves: Float[Array, "*n p"], limits: Float[Array, " p"]) -> Float[Array, "*n p"]:
    """Each move, shortened until no coordinate goes past its limit."""
    reach = jnp.max(jnp.abs(moves) / jnp.broadcast_to(limits, moves.shape), -1)
    return moves / jnp.maximum(reach, 1)[..., None]


class _Limited(optx.AbstractDescent):
    """Newton's step, within the limits."""

    limits: Float[Array, " p"]

    def init(self, y: Array, f_info_struct: Any) -> Array:
        return jnp.zeros_like(y)

    def query(self, y: Array, f_info: Any, state: Array) -> Array:
        step = -f_info.hessian_inv.mv(f_info.grad)
        # Further out on a plateau, rounding would hide which way leads off it.
        is_lost = jnp.abs(f_info.grad) * self.limits < float(jnp.finfo(y.dtype).eps) ** 0.75
        return limited(jnp.where(is_lost, 0, step), self.limits)

    def step(self, step_size: Array, state: Array) -> tuple[Array, Any]:
        return step_size.astype(state.dtype) * state, optx.RESULTS.successful


def _with_inverse(info: Any, inverse: Float[Array, "p p"]) -> Any:
    return eqx.tree_at(lambda info: info.hessian_inv.pytree, info, inverse)


class _Bold(optx.BFGS):
    """It lengthens its steps wherever they prove too short, which plain BFGS is slow to do."""

    def __init__(self, limits: Float[Array, " p"]):
        super().__init__(0.0, 0.0)
        self.descent = _Limited(limits)  # type: ignore[assignment]
        self.search = _ARMIJO

    def update_hessian(self, y: Array, y_eval: Array, info: Any, new: Any, state: None) -> tuple:
        move, change, inverse = y_eval - y, new.grad - info.grad, info.hessian_inv.pytree
        bend, fall = move @ change, -move @ info.grad
        # Al-Baali's scaling; and where there is no curvature to learn, a longer step next time.
        scaled = inverse * jnp.clip(bend / (change @ inverse @ change), 1, 4)
        longer = inverse + 3 * jnp.outer(move, move) / fall
        is_convex = bend > jnp.finfo(bend.dtype).eps
        inverse = jnp.where(is_convex, scaled, jnp.where(fall > 0, longer, inverse))
        return super().update_hessian(y, y_eval, _with_inverse(info, inverse), new, state)


_ARMIJO: Any = optx.BacktrackingArmijo(decrease_factor=0.3, slope=1e-3)


class Descent(NamedTuple):
    """The solver's state, and how many short steps it has refused."""

    state: Any
    refusals: Int[Array, ""]

    @staticmethod
    def start(point: Float[Array, " p"], inverse: Float[Array, "p p"]) -> "Descent":
        """It must first be told the sample at `point`. `inverse` is about the inverse Hessian."""
        number = jax.ShapeDtypeStruct((), point.dtype)
        state = _Bold(point).init(None, point, None, {}, number, None, frozenset())  # type: ignore[arg-type]
        state = eqx.tree_at(lambda s: s.f_info, state, _with_inverse(state.f_info, inverse))
        return Descent(state, jnp.zeros((), jnp.int32))

    @property
    def next_point(self) -> Float[Array, " p"]:
        return self.state.y_eval

    @property
    def inverse(self) -> Float[Array, "p p"]:
        return self.state.f_info.hessian_inv.pytree

    def told(
        self, best: Sample, new: Sample, limits: Float[Array, " p"], tolerance: float
    ) -> tuple["Descent", Sample, Bool[Array, ""]]:
        """The next state, the best sample, and whether there is no more to gain."""
        move, rise = new.point - best.point, new.value - best.value
        # Near the optimum, a jump or rounding would hide the gain. The two slopes still show it.
        trapezoid, is_short = move @ (best.gradient + new.gradient) / 2, -move @ best.gradient < 0.5
        miss = jnp.abs(rise - trapezoid) - 8 * jnp.finfo(rise.dtype).eps * jnp.abs(best.value)
        rise = jnp.where(is_short & (miss < 0.5), trapezoid, rise)
        is_jump = is_short & (miss < 0.5) & (miss > 1e-3 - move @ best.gradient)
        rise = jnp.where(new.is_finite(), rise, 1)
        slope = jnp.where(new.is_finite(), new.gradient, 0)
        before = eqx.tree_at(lambda s: s.f_info.f, self.state, jnp.zeros_like(rise))
        state = _Bold(limits).step(
            lambda y, _: (rise + slope @ (y - new.point), None),
            best.point,
            None,
            {},
            before,
            frozenset(),
        )[1]
        is_taken = state.num_accepted_steps > before.num_accepted_steps
        is_convex = is_taken & (move @ (slope - best.gradient) > 0)
        best = either(is_taken, new, best)
        gain = (best.point - state.y_eval) @ best.gradient
        is_futile = ~is_taken & (gain < jnp.where(new.is_finite(), 0.01, tolerance))
        refusals = self.refusals + is_futile + 2 * is_jump.astype(jnp.int32)
        is_done = (is_convex & (gain < tolerance)) | ~(gain > 0) | (refusals >= _FUTILE)
        return Descent(state, refusals), best, is_done
