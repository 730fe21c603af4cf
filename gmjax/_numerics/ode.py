"""One differential equation from many starts, by diffrax. Time runs from 0 to 1.

The points share their steps, so that their differences are smooth. One that blows up or leaves the
equation's domain ends as NaN, and the others go on without it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import checks

State = Float[Array, "d columns n"]
"""For each of n points, some columns that are integrated together."""

Rates = Callable[[Array, State], State]


class Tolerance(NamedTuple):
    """An entry may be off by floors + rtol · sizes(start, y) in each step.

    `coarsest` is well above the rounding error of its rate, for an implicit solver's iterations.
    """

    rtol: float
    floors: Float[Array, "d columns 1"]
    sizes: Callable[[State, State], State]
    coarsest: Float[Array, "d columns 1"]


def is_implicit(solver: Any) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def _is_finite(y: State) -> Bool[Array, "1 1 n"]:
    return jnp.all(jnp.isfinite(y), (0, 1), keepdims=True)


def _largest(errors: Array) -> Float[Array, ""]:
    return jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, jnp.abs(errors)))


def _unsettled(changes: Array) -> Float[Array, ""]:
    """Rounding does not shrink from one iteration to the next, and would pass for divergence."""
    return jnp.where((largest := _largest(changes)) < 0.05, 0, largest)


class _Control(diffrax.PIDController):
    """`rtol`, `atol` and `norm` are left to serve an implicit solver's iterations."""

    allowed: Callable[[State], State] = eqx.field(static=True, kw_only=True)
    drops_points: bool = eqx.field(static=True, kw_only=True)

    def adapt_step_size(  # type: ignore[override]
        self, t0: Array, t1: Array, y0: State, y1: State, args: Any, y_error: State, *rest: Any
    ) -> tuple:
        y0, y1, y_error = lax.stop_gradient((y0, y1, y_error))
        ratios = y_error / jnp.maximum(self.allowed(y0), self.allowed(y1))
        worst = _largest(jnp.where(_is_finite(y0), jnp.where(_is_finite(y1), ratios, jnp.inf), 0))
        if self.drops_points:
            # A point that no step is short enough for is taken across, and so becomes NaN.
            worst = jnp.where(t1 - t0 < 1e-14 + 8 * jnp.finfo(t0.dtype).eps * t0, 0, worst)
        zero, plain = jnp.zeros_like(worst), checks.altered(self, norm=jnp.abs)
        return diffrax.PIDController.adapt_step_size(plain, t0, t1, zero, zero, args, worst, *rest)


@jax.custom_jvp
def _has_derivative(x: Array) -> Any:
    return jnp.zeros((), bool)


_has_derivative.defjvp(lambda *_: (jnp.ones((), bool), np.zeros((), jax.dtypes.float0)))


def _guarded(rates: Rates, start: State) -> Rates:
    """The same values. But a trial that is NaN and refused does not make the gradient NaN.

    Unless a derivative is taken, the compiler removes the extra work.
    """
    is_sound = _is_finite(rates(jnp.zeros((), start.dtype), start))
    sound = lax.stop_gradient(start[..., jnp.argmax(is_sound), None])

    def guarded(time: Array, y: State) -> State:
        is_out = _has_derivative(y) & ~(_is_finite(y) & _is_finite(rates(time, y)))
        return jnp.where(is_out, jnp.nan, rates(time, jnp.where(is_out, sound, y)))

    return guarded


def solve(
    rates: Rates, start: State, tolerance: Tolerance, solver: Any, max_steps: int, adjoint: Any
) -> State:
    """Where each point ends. All are NaN if `max_steps` run out."""
    implicit, (rtol, floors, sizes, coarsest) = is_implicit(solver), tolerance
    if implicit and start.shape[-1] > 1:
        # Solved as one system, the points would share one huge Jacobian.
        def of_one(one: Array) -> Array:
            return solve(rates, one[..., None], tolerance, solver, max_steps, adjoint)[..., 0]

        return jax.vmap(of_one, -1, -1)(start)
    # An implicit solver's iterations take one `atol` for all entries.
    unit, guarded = coarsest if implicit else 1, _guarded(rates, start)

    def allowed(z: State) -> State:
        return (floors + rtol * sizes(lax.stop_gradient(start), z * unit)) / unit

    def field(time: Any, z: State, _: None) -> State:
        found = guarded(jnp.asarray(time, start.dtype), z.astype(start.dtype) * unit)
        return (found / unit).astype(z.dtype)

    options: dict = {"dtmin": 1e-14, "force_dtmin": False} if implicit else {}
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        # Python's own numbers, or diffrax would check them with a call to the host.
        *(0.0, 1.0, 1.0),
        start / unit,
        stepsize_controller=_Control(
            rtol=rtol,
            atol=1,
            norm=_unsettled,
            allowed=allowed,
            drops_points=not implicit,
            **options,
        ),
        max_steps=max_steps,
        adjoint=adjoint,
        throw=False,
    )
    ends = solution.ys[0].astype(start.dtype)
    is_solved = (solution.result == diffrax.RESULTS.successful) & _is_finite(ends)
    return jnp.where(is_solved, ends * unit, jnp.nan)
