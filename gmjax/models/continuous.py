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
from .._numerics.angles import wrap
from .._numerics.factors import square_root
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

_LEGENDRE = np.transpose([[0, 0, 0, 1], [0, 0, 2, -1], [0, 6, -6, 1], [20, -30, 12, -1]])
_ORTHONORMAL_LEGENDRE = _LEGENDRE * np.sqrt([1, 3, 5, 7])
"""Each column is an orthonormal Legendre polynomial on (0, 1), highest power first."""

_NUM_POWERS = 6
"""How many times a magnitude is passed through the Jacobian, as from a jerk to a position."""


class Continuous(AbstractNoisyFunction):
    """Continuous-time dynamics: a stochastic differential equation (SDE), which diffrax integrates.

        dx = drift(x, u) dt + dw,   Cov(dw) = Q dt

    The noise that a step adds is Gaussian. Its covariance solves the moment differential equation

        dP/dt = J P + P Jᵀ + Q,   P(0) = 0

    where J is the drift's Jacobian along the path from each component's mean. That is exact for a
    linear drift.

    Args:
        drift: Maps one state of shape (d,) and this step's input to its rate of change.
        diffusion: Q, the covariance of dw per unit time (its spectral density), in any form that
            `Additive` takes but a mixture. By default there is none.
        duration: The time since the step before: a number, or a function of u.
        angles: The coordinates of the state that wrap at ±π.
        solver: An adaptive diffrax solver; by default `diffrax.Tsit5()`.
        rtol: The solver's relative tolerance. It is raised to what the dtype can meet.
        atol: Its absolute tolerance for the state. By default each coordinate gets its own, from
            its noise or its size, so that units do not matter.
        max_steps: The most steps of the solver in one step of the filter.
        adjoint: How diffrax differentiates. Its default supports reverse mode only; pass
            `diffrax.ForwardMode()` for `jax.jvp`.
        num_substeps: `simulate`, particles and ensembles draw a step in this many parts, so that
            a nonlinear drift can make the noise non-Gaussian.
    """

    duration: Any = eqx.field(kw_only=True)
    solver: Any = eqx.field(static=True, kw_only=True)
    rtol: float = eqx.field(static=True, kw_only=True)
    atol: float | None = eqx.field(static=True, kw_only=True)
    max_steps: int = eqx.field(static=True, kw_only=True)
    adjoint: Any = eqx.field(static=True, kw_only=True)
    num_substeps: int = eqx.field(static=True, kw_only=True)
    parameter_kinds: ClassVar[dict[str, str]] = {"noise": "covariance", "duration": "positive"}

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
    ):
        # It takes a while to import, and most models do without it.
        import diffrax

        if isinstance(diffusion, MixtureNoise):
            raise TypeError("`diffusion` must be a covariance, and cannot be a mixture.")
        self.fn = as_pytree(drift, "drift")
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
        for name, tolerance in (("rtol", rtol), ("atol", atol)):
            if tolerance is not None and not 0 < tolerance < float("inf"):
                raise ValueError(f"`{name}` must be a positive number; got {tolerance}.")
        self.rtol = float(rtol)
        self.atol = None if atol is None else float(atol)
        self.max_steps = checks.count(max_steps, "max_steps")
        self.num_substeps = checks.count(num_substeps, "num_substeps")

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flow(AbstractBoundFunction):
    """Continuous dynamics, bound to one step. Calling it integrates dx/dt = f(x, u) over the step.

    Its `noise` is Q Δt, which a zero drift would add; `integrate` gives the true process noise.
    The solver's time is scaled to run from 0 to 1. A point on which the solver fails becomes NaN.

    Attributes:
        dynamics: The user's model function, with the solver's settings.
        drift: f, whose noise is Q.
        duration: Δt, or 0 if the user's is invalid.
        has_valid_duration: Whether the user's Δt is finite and not negative.
    """

    dynamics: Continuous
    drift: BoundFunction
    duration: Float[Array, ""]
    has_valid_duration: Bool[Array, ""]

    @staticmethod
    def of(dynamics: Continuous, drift: BoundFunction) -> "Flow":
        """Return the flow of a bound drift."""
        diffusion = drift.stored_noise
        if isinstance(diffusion, IndependentMixture) or diffusion.batch_shape != (1,):
            raise TypeError("`diffusion` must return a covariance, and cannot be a mixture.")
        duration = setting_at(dynamics.duration, "duration", diffusion.dtype, drift.u)
        has_valid_duration = (duration >= 0) & (duration < jnp.inf)
        duration = jnp.where(has_valid_duration, duration, 0)
        fields = {name: value for name, value in vars(drift).items() if name != "fn"}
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
        )

    def __call__(self, points: Float[Array, "d *b"]) -> Float[Array, "d *b"]:
        return self._integrate_states(points, 1.0)

    def is_affine(self, dimension: int) -> bool:
        return self.drift.is_affine(dimension)

    def dynamics_fault(self, is_finite: Bool[Array, ""]) -> Int[Array, ""]:
        return first_fault(
            (~self.has_valid_duration, Fault.INVALID_DURATION),
            (~self.valid, Fault.INVALID_DYNAMICS_NOISE),
            (~is_finite, Fault.SOLVER_FAILED),
        )

    def integrate(
        self, points: Float[Array, "d *b"], with_transitions: bool = False, fraction: float = 1.0
    ) -> FlowSolution:
        """Solve the moment differential equations from each point, over a fraction of the step.

            dx/dt = f(x, u),   dP/dt = J P + P Jᵀ + Q,   dΦ/dt = J Φ

        Φ has its own equation, because differentiating a solve would not control its error: at an
        equilibrium the solver takes one step.
        """
        d = len(points)
        diffusion = la.gram(self.drift.noise.factors)

        def rates(time: Array, y: Float[Array, "d columns n"]) -> Array:
            # The columns of y are [x, P, Φ].
            dx, jvp = linearize(self.drift, y[:, 0])
            products = jax.vmap(jvp, 1, 1)(y[:, 1:])  # [J P, J Φ]
            dp = products[:, :d] + la.transpose(products[:, :d]) + diffusion
            dphi = products[:, d:]
            return fraction * self.duration * la.concatenate([dx[:, None], dp, dphi], 1)

        start = [points.reshape(d, 1, -1), jnp.zeros_like(diffusion)]
        if with_transitions:
            start.append(la.identity_like(diffusion))
        y = self._solve(rates, la.concatenate(start, 1), fraction)
        y = y.reshape(d, -1, *points.shape[1:])
        has_failed = jnp.isnan(y[:, :1])
        factors = square_root(jnp.where(has_failed, 0, y[:, 1 : d + 1]))
        return FlowSolution(
            ends=y[:, 0],
            transitions=y[:, d + 1 :] if with_transitions else None,
            noise_factors=jnp.where(has_failed, jnp.nan, factors),
        )

    def _integrate_states(
        self, points: Float[Array, "d *b"], fraction: Array | float, force: Callable | None = None
    ) -> Float[Array, "d *b"]:
        """Solve for x alone. `force` is a function of the scaled time, added to the scaled rate."""

        def rates(time: Array, y: Float[Array, "d 1 n"]) -> Array:
            dx = fraction * self.duration * self.drift(y[:, 0])
            return (dx if force is None else dx + force(time))[:, None]

        start = points.reshape(len(points), 1, -1)
        return self._solve(rates, start, fraction).reshape(points.shape)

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
        return wrap(ends, self.angles)

    def _draw_gaussian_substeps(
        self, states: Float[Array, "d n"], substep_seed: Callable
    ) -> Float[Array, "d n"]:
        """Draw each substep from a Gaussian with the covariance P of the moment equations.

        One substep is exact for an affine drift. Otherwise the noise that passes through the
        drift's curvature shifts the mean. As a heuristic for that, the mean is the average of the
        flow from x + e and x − e, where e is a draw of the noise of half a substep.
        """
        num_substeps = 1 if self.is_affine(len(states)) else self.dynamics.num_substeps
        fraction = 1 / num_substeps

        def substep(states: Array, index: Array) -> tuple[Array, None]:
            means, _, noise_factors = self.integrate(states, fraction=fraction)
            normals = random.normal(substep_seed(index), (2, *states.shape), states.dtype)
            if num_substeps > 1:
                e = la.matvec(self.noise.factors, normals[1]) / (2 * num_substeps) ** 0.5
                pair = self._integrate_states(jnp.stack([states + e, states - e], 1), fraction)
                means = (pair[:, 0] + pair[:, 1]) / 2
            return means + la.matvec(noise_factors, normals[0]), None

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
        d, n = states.shape
        needed = jnp.ceil(self._magnitudes(states, 1.0).stiffness / _MAX_SUBSTEP_STIFFNESS)
        has_noise = jnp.any(self.stored_noise.factors != 0)
        num_substeps = jnp.where(has_noise, jnp.maximum(needed, dynamics.num_substeps), 1)
        max_substeps = max(dynamics.max_steps, dynamics.num_substeps)
        num_taken = jnp.where(num_substeps <= max_substeps, num_substeps, 0)

        def substep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            states, index = carry
            draws = self.stored_noise.draw(4 * n, substep_seed(index))
            coefficients = draws.reshape(d, 4, n) / jnp.sqrt(num_substeps)

            def force(time: Array) -> Array:
                powers = jnp.stack([time**3, time**2, time, jnp.ones_like(time)])
                polynomials = powers @ jnp.asarray(_ORTHONORMAL_LEGENDRE, states.dtype)
                return la.total(coefficients * polynomials[None, :, None], 1)

            return self._integrate_states(states, 1 / num_substeps, force), index + 1

        def is_unfinished(carry: tuple[Array, Array]) -> Array:
            return carry[1] < num_taken

        start = (states, jnp.int32(0))
        if dynamics._is_forward_mode:
            ends, _ = loops.while_loop(is_unfinished, substep, start)
        else:
            ends, _ = loops.bounded_while_loop(is_unfinished, substep, start, max_substeps)
        return jnp.where(num_taken > 0, ends, jnp.nan)

    def _magnitudes(self, points: Float[Array, "d n"], fraction: Array | float) -> "_Magnitudes":
        deviations = jnp.sqrt(fraction * la.total(self.stored_noise.factors[..., 0] ** 2, 1))
        return _estimate_magnitudes(
            lambda x: fraction * self.duration * self.drift(x), points, deviations
        )

    def _solve(
        self, rates: Callable, start: Float[Array, "d columns n"], fraction: Array | float
    ) -> Float[Array, "d columns n"]:
        """Integrate the columns [x], [x, P] or [x, P, Φ], with tolerances that have no units.

        In each solver step an entry may be off by its absolute tolerance, plus `rtol` times its
        size. With σ for `_Magnitudes.units`, these scale as follows:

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
        sizes, units, stiffness = self._magnitudes(start[:, 0], fraction)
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
        return ode.solve(
            rates, start, tolerance, dynamics.solver, dynamics.max_steps, dynamics.adjoint
        )


class _Magnitudes(NamedTuple):
    """Rough magnitudes over one step, from which the solver's tolerances are made.

    Attributes:
        sizes: Of each coordinate, or of what it is computed from. They set its rounding error.
        units: The standard deviation that the noise adds to each coordinate; without any noise, a
            small fraction of its size.
        stiffness: The drift's fastest rate times the duration, or 1 if that is less.
    """

    sizes: Float[Array, " d"]
    units: Float[Array, " d"]
    stiffness: Float[Array, ""]


def _estimate_magnitudes(
    scaled_drift: Callable[[Array], Array],
    points: Float[Array, "d n"],
    noise_deviations: Float[Array, " d"],
) -> _Magnitudes:
    """Estimate how large each coordinate and its noise get in a step. This is a heuristic.

    `scaled_drift` is the drift times the duration, and J its Jacobian at the first point. Three
    vectors v are multiplied by J again and again: the standard deviations of the noise under a zero
    drift, the size of the points, and the scaled drift. As in power iteration, the growth of Jᵏ v
    gives the stiffness ρ. What v passes on to each coordinate is then maxₖ |Jᵏ v| / ρᵏ.
    """

    def finite(x: Array) -> Array:
        return lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0))

    rate, jvp = linearize(scaled_drift, lax.stop_gradient(points[:, :1]))

    def multiply(vectors: Array, _: None) -> tuple[Array, Array]:
        return finite(jax.vmap(jvp, 1, 1)(vectors[..., None])[..., 0]), jnp.abs(vectors)

    point_sizes = jnp.max(jnp.abs(finite(points)), 1)
    vectors = finite(jnp.stack([noise_deviations, point_sizes, rate[:, 0]], 1))
    # Equal entries would cancel in a drift that takes their difference.
    uneven = jnp.asarray(1 + np.sin(np.arange(len(points)) ** 2 + 1.0) / 3, points.dtype)
    _, iterates = loops.scan(multiply, vectors * uneven[:, None], length=_NUM_POWERS + 1)

    k = jnp.arange(_NUM_POWERS + 1, dtype=points.dtype)[:, None, None]
    early = jnp.where(iterates[:-2] > 0, iterates[:-2], jnp.nan)
    growth = jnp.nanmin((iterates[-1:] / early) ** (1 / (_NUM_POWERS - k[:-2])), 0)
    stiffness = jnp.maximum(jnp.max(finite(growth)), 1)
    from_noise, from_points, from_rate = jnp.max(iterates / stiffness**k, 0).T
    sizes = jnp.maximum(from_points, from_rate / jnp.sqrt(stiffness))
    units = jnp.where(from_noise > 0, from_noise / jnp.sqrt(stiffness), 1e-4 * sizes)
    return _Magnitudes(sizes, jnp.where(units > 0, units, 1), stiffness)
