"""Integration of one ordinary differential equation (ODE) from many initial points, by diffrax.

    dy/dt = rates(t, y),   t from 0 to 1

With an explicit solver the points share one sequence of adaptive steps, so that the differences
between them are smooth. A point that blows up or leaves the equation's domain ends as NaN, and the
others go on without it.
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

ODEState = Float[Array, "d columns n"]
"""For each of n points, columns that are integrated together, such as a mean and its covariance."""

Rates = Callable[[Array, ODEState], ODEState]
"""The right-hand side of the ODE, as a function of the time and the state."""

_MIN_STEP = 1e-14


class Tolerance(NamedTuple):
    """The local error that each entry of the state y may have in one step.

        |error| ≤ atol + rtol · magnitudes(start, y)

    Attributes:
        rtol: The relative tolerance.
        atol: The absolute tolerance of each entry.
        magnitudes: The magnitude of each entry, from the initial and the current state.
        iteration_atol: The absolute tolerance for an implicit solver's iterations. It must be well
            above the rounding error of the entry's rate.
    """

    rtol: float
    atol: Float[Array, "d columns 1"]
    magnitudes: Callable[[ODEState, ODEState], ODEState]
    iteration_atol: Float[Array, "d columns 1"]


class Stepping(NamedTuple):
    """What the solver must know of the time.

    Attributes:
        longest: The longest step.
        max_steps: The most steps.
        is_clock: The coordinates of the first column that are integrated as their change since
            t = 0. Rounding would otherwise stop a clock in the short steps that locate a jump.
        margin: If the rates may jump at t = 0 and t = 1, the time at each end that is left to an
            Euler step, with the rates at its inner end. Rounding may put an end on the wrong side
            of its jump, which the solver would take dozens of steps to locate.
    """

    longest: Float[Array, ""]
    max_steps: int
    is_clock: Bool[Array, " d"]
    margin: Float[Array, ""] | None


def is_implicit(solver: Any) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def solve(
    rates: Rates,
    start: ODEState,
    tolerance: Tolerance,
    stepping: Stepping,
    solver: Any,
    adjoint: Any,
) -> ODEState:
    """The state of each point at t = 1. If `max_steps` run out, all points that share them are NaN.

    `solver` and `adjoint` are diffrax's.
    """
    implicit = is_implicit(solver)
    if implicit and start.shape[-1] > 1:
        # Solved as one system, the points would share one huge Jacobian.
        def solve_one(point: Array) -> Array:
            return solve(rates, point[..., None], tolerance, stepping, solver, adjoint)[..., 0]

        return jax.vmap(solve_one, in_axes=-1, out_axes=-1)(start)

    # The solver gets z = (y − origin) / unit. Implicit iterations take one `atol` for all entries.
    unit = tolerance.iteration_atol if implicit else 1
    is_clock = stepping.is_clock[:, None] & (np.arange(start.shape[1]) == 0)[None]
    origin = lax.stop_gradient(jnp.where(is_clock[..., None], start, 0))
    margin = stepping.margin
    safe_rates = _with_finite_gradient(rates, start)

    def allowed_error(z: ODEState) -> ODEState:
        magnitudes = tolerance.magnitudes(lax.stop_gradient(start), origin + z * unit)
        return (tolerance.atol + tolerance.rtol * magnitudes) / unit

    def vector_field(time: Any, z: ODEState, _: None) -> ODEState:
        dy_dt = safe_rates(jnp.asarray(time, start.dtype), origin + z.astype(start.dtype) * unit)
        return (dy_dt / unit).astype(z.dtype)

    def inside_margins(time: Any, z: ODEState, _: None) -> ODEState:
        assert margin is not None
        return (1 - 2 * margin) * vector_field(margin + (1 - 2 * margin) * time, z, None)

    step_limits: dict = {"dtmin": _MIN_STEP, "force_dtmin": False} if implicit else {}
    controller = _StepSizeController(
        rtol=tolerance.rtol,
        atol=1,
        norm=_iteration_norm,
        dtmax=stepping.longest,
        allowed_error=allowed_error,
        drops_points=not implicit,
        expects_jumps=(margin is not None) | (stepping.longest < 1),
        **step_limits,
    )
    initial = (start - origin) / unit
    if margin is not None:
        inner_end = initial + margin * vector_field(0.0, initial, None)
        initial += margin * vector_field(margin, inner_end, None)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field if margin is None else inside_margins),
        solver,
        # These are Python numbers, because diffrax would check arrays with a call to the host.
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=initial,
        stepsize_controller=controller,
        max_steps=stepping.max_steps,
        adjoint=adjoint,
        throw=False,
    )
    final = solution.ys[0].astype(start.dtype)
    if margin is not None:
        final += margin * vector_field(1.0 - margin, final, None)
    is_solved = (solution.result == diffrax.RESULTS.successful) & _is_finite(final)
    return jnp.where(is_solved, origin + final * unit, jnp.nan)


def _is_finite(y: ODEState) -> Bool[Array, "1 1 n"]:
    return jnp.all(jnp.isfinite(y), (0, 1), keepdims=True)


def _max_norm(errors: Array) -> Float[Array, ""]:
    """The largest absolute value, where NaN counts as infinite."""
    return jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, jnp.abs(errors)))


def _iteration_norm(changes: Array) -> Float[Array, ""]:
    """The norm of an implicit solver's scaled correction, or 0 if that is far below the tolerance.

    Rounding error does not shrink from one iteration to the next, and would pass for divergence.
    """
    norm = _max_norm(changes)
    return jnp.where(norm < 0.05, 0, norm)


class _StepSizeController(diffrax.PIDController):
    """diffrax's controller, driven by the largest ratio of local error to allowed error.

    Points that are already NaN are ignored. The inherited `rtol`, `atol` and `norm` are left for
    an implicit solver's iterations.

    Attributes:
        allowed_error: The local error that each entry of a state may have.
        drops_points: Whether a step of the smallest size is accepted whatever its error. A point
            for which no step is short enough then becomes NaN, and no longer holds up the others.
        expects_jumps: Whether such a step is accepted at least if its error is finite.
    """

    allowed_error: Callable[[ODEState], ODEState] = eqx.field(static=True, kw_only=True)
    drops_points: bool = eqx.field(static=True, kw_only=True)
    expects_jumps: Bool[Array, ""] = eqx.field(kw_only=True)

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Array,
        t1: Array,
        y0: ODEState,
        y1: ODEState,
        args: Any,
        y_error: ODEState,
        *rest: Any,
    ) -> tuple:
        y0, y1, y_error = lax.stop_gradient((y0, y1, y_error))
        ratios = y_error / jnp.maximum(self.allowed_error(y0), self.allowed_error(y1))
        ratios = jnp.where(_is_finite(y1), ratios, jnp.inf)
        error = _max_norm(jnp.where(_is_finite(y0), ratios, 0))
        is_smallest_step = t1 - t0 < _MIN_STEP + 8 * jnp.finfo(t0.dtype).eps * t0
        may_force = self.drops_points | (self.expects_jumps & jnp.isfinite(error))
        error = jnp.where(is_smallest_step & may_force, 0, error)
        # With a state of zero and atol = 1, the base class takes this error as already scaled.
        zero = jnp.zeros_like(error)
        base = checks.altered(self, norm=jnp.abs)
        return diffrax.PIDController.adapt_step_size(base, t0, t1, zero, zero, args, error, *rest)


def _with_finite_gradient(rates: Rates, start: ODEState) -> Rates:
    """`rates` with the same values, but a rejected trial step that is NaN leaves gradients finite.

    Where the rate is not finite, it is evaluated at a good initial point instead, and the result is
    replaced by NaN. Unless a derivative is taken, the compiler removes the extra work.
    """
    has_finite_rate = _is_finite(rates(jnp.zeros((), start.dtype), start))
    substitute = lax.stop_gradient(start[..., jnp.argmax(has_finite_rate), None])

    def safe_rates(time: Array, y: ODEState) -> ODEState:
        is_bad = _is_differentiated(y) & ~(_is_finite(y) & _is_finite(rates(time, y)))
        return jnp.where(is_bad, jnp.nan, rates(time, jnp.where(is_bad, substitute, y)))

    return safe_rates


@jax.custom_jvp
def _is_differentiated(x: Array) -> Any:
    """Whether a derivative with respect to `x` is being taken."""
    return jnp.zeros((), bool)


@_is_differentiated.defjvp
def _is_differentiated_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jnp.ones((), bool), np.zeros((), jax.dtypes.float0)
