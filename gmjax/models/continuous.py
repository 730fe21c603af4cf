"""Dynamics in continuous time: a stochastic differential equation, integrated over each step.

    dx = f(x, u) dt + dw,   Cov(dw) = Q dt

Linearised along the path from a point, with J = ∂f/∂x there, it gives the moment differential
equations of the continuous-discrete EKF (Särkkä and Solin, *Applied Stochastic Differential
Equations*):

    dx/dt = f(x, u)                 x(0) = the point
    dP/dt = J P + P Jᵀ + Q          P(0) = 0
    dΦ/dt = J Φ                     Φ(0) = I

At the end of the step, P is the covariance of the discrete-time process noise, and Φ the transition
matrix. A rule treats the flow x(0) ↦ x(Δt) as the dynamics function, with the additive noise P.

On a manifold, f and w lie in the tangent space. The equations are then solved in the coordinates of
the point, such as a quaternion's four, and P and Φ are taken back to the tangent space.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import checks, loops, random
from .._jax.jaxprs import linearize
from .._jax.status import Fault, first_fault
from .._numerics import linalg as la
from .._numerics.factors import square_root
from .._numerics.ode_scales import Scales, estimate_scales
from ..densities.components import IndependentMixture
from .bound_function import AbstractBoundFunction, BoundFunction
from .functions import (
    AbstractNoisyFunction,
    MixtureNoise,
    as_noise,
    as_pytree,
    as_setting,
    setting_at,
)

MODE_STREAM = 9
"""The random stream of a step from which `simulate` draws the mode. Substeps leave it out."""

_MAX_COVARIANCE_DIMENSION = 32
"""Above this many states, a point is drawn without integrating a covariance of its own."""

_MAX_SUBSTEP_STIFFNESS = 6
"""The rate times the duration up to which a cubic force has 99.5% of white noise's effect."""

_MARGIN = 1e-5
"""How near to a jump the solver goes, as a fraction of the time between jumps."""

_LEGENDRE = np.transpose([[0, 0, 0, 1], [0, 0, 2, -1], [0, 6, -6, 1], [20, -30, 12, -1]])
_ORTHONORMAL_LEGENDRE = _LEGENDRE * np.sqrt([1, 3, 5, 7])
"""Each column is an orthonormal Legendre polynomial on (0, 1), highest power first."""


def _positive_float(value: Any, name: str) -> float:
    """Check a finite number above 0 that is not traced, and return it as a Python float."""
    number = checks.numeric(value, name)
    if checks.is_traced(number) or number.ndim or not 0 < np.asarray(number) < np.inf:
        raise ValueError(f"`{name}` must be a positive number; got {value!r:.80}.")
    return float(np.asarray(number))


class Continuous(AbstractNoisyFunction):
    """Continuous-time dynamics: a stochastic differential equation (SDE), which diffrax integrates.

        dx = drift(x, u) dt + dw,   Cov(dw) = Q dt

    The noise that a step adds is Gaussian. Its covariance solves the moment differential equation

        dP/dt = J P + P Jᵀ + Q,   P(0) = 0

    where J is the drift's Jacobian along the path from each component's mean. That is exact for a
    linear drift.

    Args:
        drift: Maps one state of shape (d,) and this step's input to its rate of change. For a
            state with named parts, that is a tangent vector: one vector, or a pytree like the state
            with a vector for each part. A rotation's is its angular velocity in the body's frame.
        diffusion: Q, the covariance of dw per unit time (its spectral density), in any form that
            `Additive` takes but a mixture. By default there is none.
        duration: The time since the step before: a number, or a function of u.
        angles: The coordinates of the state that wrap at ±π.
        solver: An adaptive diffrax solver; by default `diffrax.Tsit5()`.
        rtol: The solver's relative tolerance. It is raised to what the dtype can meet.
        atol: Its absolute tolerance for the state. By default each coordinate gets its own, from
            its noise or its size, so that units do not matter.
        max_steps: The most steps of the solver in one step of the filter, or between two jumps.
        adjoint: How diffrax differentiates. Its default supports reverse mode only; pass
            `diffrax.ForwardMode()` for `jax.jvp`.
        num_substeps: `simulate`, particles and ensembles draw a step in this many parts, so that
            a nonlinear drift can make the noise non-Gaussian.
        max_step_size: The longest step of the solver, in the units of `duration`: a number, or a
            function of u. A pulse in the drift that is shorter than a step may go unseen.
        jump_times: The times at which the drift jumps, counted from the start of the step: a
            vector, or a function of u. The solver stops and starts again at each. They may be in
            any order, and those that are NaN or outside the step are ignored.
    """

    duration: Any = eqx.field(kw_only=True)
    solver: Any = eqx.field(static=True, kw_only=True)
    rtol: float = eqx.field(static=True, kw_only=True)
    atol: float | None = eqx.field(static=True, kw_only=True)
    max_steps: int = eqx.field(static=True, kw_only=True)
    adjoint: Any = eqx.field(static=True, kw_only=True)
    num_substeps: int = eqx.field(static=True, kw_only=True)
    max_step_size: Any = eqx.field(default=None, kw_only=True)
    jump_times: Callable | None = eqx.field(default=None, kw_only=True)
    parameter_kinds: ClassVar[dict[str, str]] = {
        "noise": "covariance",
        "duration": "positive",
        "max_step_size": "positive",
    }

    def __init__(
        self,
        drift: Callable,
        diffusion: Any = None,
        duration: Any = 1.0,
        angles: Sequence[int] = (),
        *,
        solver: Any = None,
        rtol: float = 1e-6,
        atol: float | None = None,
        max_steps: int = 4096,
        adjoint: Any = None,
        num_substeps: int = 8,
        max_step_size: Any = None,
        jump_times: Any = None,
    ):
        # It takes a while to import, and most models do without it.
        import diffrax

        if isinstance(diffusion, MixtureNoise):
            raise TypeError("`diffusion` must be a covariance, and cannot be a mixture.")
        of_input = {
            "diffusion": diffusion,
            "duration": duration,
            "max_step_size": max_step_size,
            "jump_times": jump_times,
        }
        for name, value in of_input.items():
            if callable(value):
                checks.function(value, name, "u")
        self.fn = as_pytree(checks.function(drift, "drift", "x, u"), "drift")
        self.noise = as_noise(0.0 if diffusion is None else diffusion, "diffusion")
        self.duration = as_setting(duration, "duration", 0)
        self.angles = checks.indices(angles, "angles")
        self.solver = checks.instance(
            diffrax.Tsit5() if solver is None else solver,
            diffrax.AbstractAdaptiveSolver,
            "solver",
            "a diffrax solver with an error estimate, such as diffrax.Tsit5()",
        )
        self.adjoint = checks.instance(
            diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint,
            diffrax.AbstractAdjoint,
            "adjoint",
            "a diffrax adjoint",
        )
        self.rtol = _positive_float(rtol, "rtol")
        self.atol = None if atol is None else _positive_float(atol, "atol")
        self.max_steps = checks.count(max_steps, "max_steps")
        self.num_substeps = checks.count(num_substeps, "num_substeps")
        self.max_step_size = None if max_step_size is None else _as_step_size(max_step_size)
        self.jump_times = None if jump_times is None else _as_jump_function(jump_times)

    @property
    def drift(self) -> Callable:
        return self.fn

    @property
    def diffusion(self) -> Any:
        return self.noise

    @property
    def _is_forward_mode(self) -> bool:
        import diffrax

        return isinstance(self.adjoint, diffrax.ForwardMode)


def _as_step_size(value: Any) -> Any:
    if not (callable(value) or checks.is_traced(value)):
        _positive_float(value, "max_step_size")
    return as_setting(value, "max_step_size", 0)


def _as_jump_function(value: Any) -> Callable:
    """Return `jump_times` as a function of u."""
    if callable(value):
        return as_pytree(value, "jump_times")
    times = jnp.asarray(_as_times(value))
    return jax.tree_util.Partial(_traced_times if checks.is_traced(times) else _fixed_times, times)


def _traced_times(times: Array, u: Any) -> Array:
    return times


def _fixed_times(times: Array, u: Any) -> Array:
    # The drift's jumps would not move with this leaf of the model, so `tune` must leave it alone.
    return lax.stop_gradient(times)


def _as_times(value: Any) -> Float[Array, " jumps"]:
    times = checks.numeric(value, "jump_times")
    if times.ndim > 1:
        raise ValueError(
            f"`jump_times` must be a vector, or a function of u that returns one; got shape "
            f"{times.shape}. If they differ from step to step, put them in `inputs`."
        )
    return times.reshape(-1)


class FlowSolution(NamedTuple):
    """The moment differential equations, solved over a step from each of some points.

    Attributes:
        ends: x.
        transitions: The transition matrix Φ, if it was asked for.
        noise_factors: A square root of P.
    """

    ends: Float[Array, "d *b"]
    transitions: Float[Array, "d d *b"] | None
    noise_factors: Float[Array, "d d *b"]


class _Substep(NamedTuple):
    """One of some equal parts of a step: which one, counted from 0, and its share of Δt."""

    position: Array | int
    fraction: Array | float


_WHOLE_STEP = _Substep(0, 1.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flow(AbstractBoundFunction):
    """Continuous dynamics, bound to one step. Calling it integrates dx/dt = f(x, u) over the step.

    Its `noise` is Q Δt, which a zero drift would add; `integrate` gives the true process noise.
    The solver's time is scaled to run from 0 to 1. A point on which the solver fails becomes NaN.

    Attributes:
        dynamics: The user's model function, with the solver's settings.
        drift: f, whose noise is Q.
        duration: Δt, or 0 if the user's is invalid.
        has_valid_duration: Whether the user's Δt is finite and not negative, and any longest step
            is above 0.
        max_step_size: The user's longest step of the solver, if any.
        jumps: The times of the drift's jumps over Δt, or infinity for those outside the step.
    """

    dynamics: Continuous
    drift: BoundFunction
    duration: Float[Array, ""]
    has_valid_duration: Bool[Array, ""]
    max_step_size: Float[Array, ""] | None
    jumps: Float[Array, " jumps"] | None

    @staticmethod
    def of(dynamics: Continuous, drift: BoundFunction) -> "Flow":
        """Return the flow of a bound drift."""
        diffusion = drift.stored_noise
        if isinstance(diffusion, IndependentMixture) or diffusion.batch_shape != (1,):
            raise TypeError("`diffusion` must return a covariance, and cannot be a mixture.")
        duration = setting_at(dynamics.duration, "duration", diffusion.dtype, drift.u)
        has_valid_duration = (duration >= 0) & (duration < jnp.inf)
        max_step_size = None
        if dynamics.max_step_size is not None:
            size = setting_at(dynamics.max_step_size, "max_step_size", duration.dtype, drift.u)
            has_valid_duration &= (size > 0) | (duration == 0)
            max_step_size = lax.stop_gradient(jnp.where(size > 0, size, jnp.inf))
        duration = jnp.where(has_valid_duration, duration, 0)
        jumps = None
        if dynamics.jump_times is not None:
            times = jnp.asarray(_as_times(dynamics.jump_times(drift.u)), duration.dtype)
            is_inside = (times > 0) & (times < duration)
            jumps = jnp.where(is_inside, times, 0) / jnp.where(is_inside, duration, 1)
            jumps = jnp.where(is_inside, jumps, jnp.inf)
        fields = {x.name: getattr(drift, x.name) for x in dataclasses.fields(AbstractBoundFunction)}
        fields["space"] = drift.state_space
        fields["stored_noise"] = diffusion.replace(
            factors=diffusion.factors * la.safe_sqrt(duration)
        )
        fields["valid"] = drift.valid & has_valid_duration
        return Flow(
            **fields,
            dynamics=dynamics,
            drift=drift,
            duration=duration,
            has_valid_duration=has_valid_duration,
            max_step_size=max_step_size,
            jumps=jumps,
        )

    def __call__(self, points: Float[Array, "d *b"]) -> Float[Array, "d *b"]:
        return self._integrate_states(points, _WHOLE_STEP)

    def is_affine(self, dimension: int) -> bool:
        return not self.is_curved and self.drift.is_affine(dimension)

    def _rates(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Return the rates of change of the points' coordinates."""
        return self._in_coordinates(points, self.drift(points)[:, None])[:, 0]

    def _in_coordinates(self, points: Array, tangents: Float[Array, "d r #n"]) -> Array:
        return self.space.to_coordinates(points, tangents) if self.is_curved else tangents

    def dynamics_fault(self, is_finite: Bool[Array, ""]) -> Int[Array, ""]:
        return first_fault(
            (~self.has_valid_duration, Fault.INVALID_DURATION),
            (~self.valid, Fault.INVALID_DYNAMICS_NOISE),
            (~is_finite, Fault.SOLVER_FAILED),
        )

    def integrate(
        self,
        points: Float[Array, "d *b"],
        with_transitions: bool = False,
        part: _Substep = _WHOLE_STEP,
    ) -> FlowSolution:
        """Solve the moment differential equations from each point, over a part of the step.

            dx/dt = f(x, u),   dP/dt = J P + P Jᵀ + Q,   dΦ/dt = J Φ

        Φ has its own equation, because differentiating a solve would not control its error: at an
        equilibrium the solver takes one step.
        """
        d = len(points)
        zeros = jnp.zeros((d, d, 1), points.dtype)

        def rates(time: Array, y: Float[Array, "d columns n"]) -> Array:
            # The columns of y are [x, P, Φ].
            dx, jvp = linearize(self._rates, y[:, 0])
            diffusion = la.gram(self._in_coordinates(y[:, 0], self.drift.noise.factors))
            products = jax.vmap(jvp, 1, 1)(y[:, 1:])  # [J P, J Φ]
            dp = products[:, :d] + la.transpose(products[:, :d]) + diffusion
            dphi = products[:, d:]
            return part.fraction * self.duration * la.concatenate([dx[:, None], dp, dphi], 1)

        start = [points.reshape(d, 1, -1), zeros]
        if with_transitions:
            start.append(la.identity_like(zeros))
        y = self._solve(rates, la.concatenate(start, 1), part)
        y = y.reshape(d, -1, *points.shape[1:])
        has_failed = jnp.isnan(y[:, :1])
        ends = self.space.normalized(y[:, 0])
        covariances = y[:, 1 : d + 1]
        transitions = y[:, d + 1 :] if with_transitions else None
        if self.is_curved:
            has_failed = has_failed[:1]
            for _side in range(2):
                covariances = la.transpose(self.space.to_tangents(ends, covariances))
            if transitions is not None:
                basis = self.space.to_coordinates(points, la.identity_like(covariances))
                transitions = self.space.to_tangents(ends, la.matmul(transitions, basis))
        factors = square_root(jnp.where(has_failed, 0, covariances))
        return FlowSolution(ends, transitions, jnp.where(has_failed, jnp.nan, factors))

    def _integrate_states(
        self, points: Float[Array, "d *b"], part: _Substep, force: Callable | None = None
    ) -> Float[Array, "d *b"]:
        """Solve for x alone. `force` is a function of the scaled time, added to the scaled rate."""

        def rates(time: Array, y: Float[Array, "d 1 n"]) -> Array:
            dx = part.fraction * self.duration * self.drift(y[:, 0])
            return self._in_coordinates(
                y[:, 0], (dx if force is None else dx + force(time))[:, None]
            )

        start = points.reshape(len(points), 1, -1)
        return self.space.normalized(self._solve(rates, start, part).reshape(points.shape))

    def draw(self, states: Float[Array, "d n"], seed: random.Seed) -> Float[Array, "d n"]:
        """Return the end of a random path of the SDE from each state."""
        from .._numerics import ode

        def substep_seed(index: Array) -> random.Seed:
            skips_mode_stream = index >= MODE_STREAM
            return random.derive(seed, index + skips_mode_stream)

        if len(states) > _MAX_COVARIANCE_DIMENSION and not ode.is_implicit(self.dynamics.solver):
            ends = self._draw_with_random_force(states, substep_seed)
        else:
            ends = self._draw_gaussian_substeps(states, substep_seed)
        return self.space.wrap(ends)

    def _draw_gaussian_substeps(
        self, states: Float[Array, "d n"], substep_seed: Callable
    ) -> Float[Array, "d n"]:
        """Draw each substep from a Gaussian with the covariance P of the moment equations.

        One substep is exact for an affine drift. Otherwise the noise that passes through the
        drift's curvature shifts the mean. As a heuristic for that, the mean is the average of the
        flow from x + e and x − e, where e is a draw of the noise of half a substep.
        """
        num_substeps = 1 if self.is_affine(len(states)) else self.dynamics.num_substeps
        space = self.space.unwrapped

        def substep(states: Array, index: Array) -> tuple[Array, None]:
            part = _Substep(index, 1 / num_substeps)
            means, _, noise_factors = self.integrate(states, part=part)
            shape = (2, len(noise_factors), states.shape[1])
            normals = random.normal(substep_seed(index), shape, states.dtype)
            if num_substeps > 1:
                e = la.matvec(self.noise.factors, normals[1]) / (2 * num_substeps) ** 0.5
                pair = space.plus(states[:, None], jnp.stack([e, -e], 1))
                pair = space.to_chart(self._integrate_states(pair, part), means[:, None])
                means = space.from_chart(means, (pair[:, 0] + pair[:, 1]) / 2)
            return space.plus(means, la.matvec(noise_factors, normals[0])), None

        return loops.scan(substep, states, jnp.arange(num_substeps))[0]

    def _draw_with_random_force(
        self, states: Float[Array, "d n"], substep_seed: Callable
    ) -> Float[Array, "d n"]:
        """Draw each substep with a smooth random force in place of the white noise.

        The force is the first four terms of the noise's series in the orthonormal Legendre
        polynomials φₖ. For a substep of length h, in the scaled time τ,

            dx/dτ = h f(x, u) + Σₖ cₖ φₖ(τ),   cₖ ~ N(0, Q h)

        A stiff drift gets more substeps. If it needs more than `max_steps`, the result is NaN.
        """
        dynamics = self.dynamics
        n = states.shape[1]
        needed = jnp.ceil(self._scales(states, 1.0).stiffness / _MAX_SUBSTEP_STIFFNESS)
        has_noise = jnp.any(self.stored_noise.factors != 0)
        num_substeps = jnp.where(has_noise, jnp.maximum(needed, dynamics.num_substeps), 1)
        max_substeps = max(dynamics.max_steps, dynamics.num_substeps)
        num_taken = jnp.where(num_substeps <= max_substeps, num_substeps, 0)

        def substep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            states, index = carry
            draws = self.stored_noise.draw(4 * n, substep_seed(index))
            coefficients = draws.reshape(-1, 4, n) / jnp.sqrt(num_substeps)

            def force(time: Array) -> Array:
                powers = jnp.stack([time**3, time**2, time, jnp.ones_like(time)])
                polynomials = powers @ jnp.asarray(_ORTHONORMAL_LEGENDRE, states.dtype)
                return la.total(coefficients * polynomials[None, :, None], 1)

            part = _Substep(index, 1 / num_substeps)
            return self._integrate_states(states, part, force), index + 1

        def is_unfinished(carry: tuple[Array, Array]) -> Array:
            return carry[1] < num_taken

        start = (states, jnp.int32(0))
        if dynamics._is_forward_mode:
            ends, _ = loops.while_loop(is_unfinished, substep, start)
        else:
            ends, _ = loops.bounded_while_loop(is_unfinished, substep, start, max_substeps)
        return jnp.where(num_taken > 0, ends, jnp.nan)

    def _scales(self, points: Float[Array, "d n"], fraction: Array | float) -> Scales:
        factors = self.stored_noise.factors
        if self.is_curved:
            factors = self.space.to_coordinates(
                lax.stop_gradient(points[:, :1]), self.noise.factors
            )
        deviations = jnp.sqrt(fraction * la.total(factors[..., 0] ** 2, 1))
        is_affine = self.is_affine(len(points))
        return estimate_scales(
            lambda x: fraction * self.duration * self._rates(x), points, deviations, is_affine
        )

    def _solve(
        self, rates: Callable, start: Float[Array, "d columns n"], part: _Substep
    ) -> Float[Array, "d columns n"]:
        """Integrate over a part of the step, from each of the drift's jumps to the next.

        The interval from a to b has its own scaled time s, in which

            dy/ds = (b − a) rates(a + (b − a) s, y)

        So the result is differentiable in the times of the jumps.
        """
        if self.jumps is None:
            return self._solve_interval(rates, start, part.fraction)
        jumps = self.jumps / lax.stop_gradient(part.fraction) - part.position

        def interval(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            a, y = carry
            b = jnp.min(jnp.where(jumps > a, jumps, 1), initial=1)
            b = jnp.where(b < 1, b, 1)

            def scaled_rates(time: Array, y: Array) -> Array:
                return (b - a) * rates(a + (b - a) * time, y)

            def solve() -> Array:
                return self._solve_interval(scaled_rates, y, (b - a) * part.fraction)

            return (b, loops.cond_for_batch(a == 1, lambda: y, solve)), None

        carry = (jnp.zeros((), start.dtype), start)
        (_, end), _ = loops.scan(interval, carry, length=len(jumps) + 1)
        return end

    def _solve_interval(
        self, rates: Callable, start: Float[Array, "d columns n"], fraction: Array | float
    ) -> Float[Array, "d columns n"]:
        """Integrate the columns [x], [x, P] or [x, P, Φ], with tolerances that have no units.

        In each solver step an entry may be off by its absolute tolerance, plus `rtol` times its
        size. With σ for `Scales.units`, these scale as follows:

            entry    absolute tolerance    size
            xᵢ       σᵢ                    the lesser of |xᵢ| and |xᵢ − xᵢ(0)|
            Pᵢⱼ      σᵢ σⱼ                 √(Pᵢᵢ Pⱼⱼ)
            Φᵢⱼ      σᵢ / σⱼ               maxₖ |Φᵢₖ| σₖ / σⱼ
        """
        # diffrax takes a while to import, and most models do without it.
        from .._numerics import ode

        dynamics = self.dynamics
        d, num_columns, _ = start.shape
        finfo = jnp.finfo(start.dtype)
        sizes, units, stiffness, is_clock, time_scale = self._scales(start[:, 0], fraction)
        rounding = (200 if ode.is_implicit(dynamics.solver) else 2) * float(finfo.eps)
        rtol = max(dynamics.rtol, rounding)
        if dynamics.atol is None:
            state_atol = 1e-3 * rtol * units
        else:
            state_atol = jnp.full_like(units, dynamics.atol)
        atol = (state_atol + rounding * sizes)[:, None]
        typical = sizes[:, None]
        if num_columns > 1:
            p_units = units[:, None] * units[None]
            phi_units = units[:, None] / units[None]
            scale = max(1e-3 * dynamics.rtol, rounding)
            atol = jnp.hstack([atol, scale * p_units, scale * phi_units])[:, :num_columns]
            typical = jnp.hstack([typical, stiffness * p_units, phi_units])[:, :num_columns]
        atol = atol[..., None] + float(finfo.tiny)
        # An implicit solver's iterations cannot get below the rounding error of the rates.
        implicit_atol = atol + rounding * stiffness * typical[..., None]

        def entry_sizes(start: Array, y: Array) -> Array:
            # Far from the origin, only the distance that a point has moved says what is accurate.
            blocks = [jnp.minimum(jnp.abs(y[:, :1]), jnp.abs(y[:, :1] - start[:, :1]))]
            if num_columns > 1:
                deviations = jnp.sqrt(jnp.abs(la.diagonal(y[:, 1 : d + 1])))
                blocks.append(deviations[:, None] * deviations[None])
            if num_columns > d + 1:
                rows = jnp.max(jnp.abs(y[:, d + 1 :]) * units[None, :, None], 1, keepdims=True)
                blocks.append(rows / units[None, :, None])
            return jnp.concatenate(blocks, 1)

        tolerance = ode.Tolerance(rtol, atol, entry_sizes, implicit_atol)
        if self.max_step_size is None:
            longest = jnp.maximum(2 * time_scale, 4 / dynamics.max_steps)
        else:
            longest = self.max_step_size / lax.stop_gradient(fraction * self.duration)
        margin = None if self.jumps is None else jnp.minimum(_MARGIN, 0.1 / stiffness)
        stepping = ode.Stepping(longest, dynamics.max_steps, is_clock, margin)
        return ode.solve(rates, start, tolerance, stepping, dynamics.solver, dynamics.adjoint)
