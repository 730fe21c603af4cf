"""Dynamics in continuous time.

How large each coordinate of a differential equation gets, so that no tolerance has units.

One step of a differential equation.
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
from ..densities.components import Separable
from .bound_function import AbstractBoundFunction, BoundFunction
from .functions import (
    AbstractNoisyFunction,
    MixtureNoise,
    as_noise,
    as_pytree,
    as_setting,
    setting_at,
)


class Continuous(AbstractNoisyFunction):
    """The dynamics dx = drift(x, u) dt + dw, over each step's duration. diffrax integrates them.

    The noise that a step adds is Gaussian, with the covariance of the equation linearised along
    the path from each component's mean. That is exact for a linear drift.

    Args:
        drift: Maps one state of shape (d,) and this step's input to its rate of change.
        diffusion: The covariance of dw per unit time, in any form that `Additive` takes but a
            mixture. By default there is none.
        duration: The time since the step before: a number, or a function of u.
        angles: The coordinates of the state that wrap at ±π.
        solver: An adaptive diffrax solver; by default `diffrax.Tsit5()`.
        rtol: The solver's relative tolerance. It is raised to what the dtype can meet.
        atol: Its absolute tolerance for the state. By default each coordinate gets its own, from
            its noise or its size, so that units do not matter.
        max_steps: Of the solver, in one step of the filter.
        adjoint: How diffrax differentiates. Its default serves reverse mode only; pass
            `diffrax.ForwardMode()` for `jax.jvp`.
        num_substeps: `simulate`, particles and ensembles draw a step in this many parts, so that
            a nonlinear drift can bend the noise.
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
        self.rtol, self.atol = float(rtol), None if atol is None else float(atol)
        self.max_steps = checks.count(max_steps, "max_steps")
        self.num_substeps = checks.count(num_substeps, "num_substeps")

    @property
    def _is_forward_mode(self) -> bool:
        import diffrax

        return isinstance(self.adjoint, diffrax.ForwardMode)

    @property
    def drift(self) -> Callable:
        return self.fn

    @property
    def diffusion(self) -> Any:
        return self.noise


_POWERS = 6
"""How many links of the drift a scale is passed along, as from a jerk to a position."""


class Scales(NamedTuple):
    """Rough sizes over one step.

    Attributes:
        sizes: Of each coordinate, or of what it is worked out from. They say what is rounding.
        units: What the noise adds to each coordinate; without any, a small share of its size.
        stiffness: The drift's fastest rate times the duration, or 1 if that is less.
    """

    sizes: Float[Array, " d"]
    units: Float[Array, " d"]
    stiffness: Float[Array, ""]


def scales_of(
    change: Callable[[Array], Array], points: Float[Array, "d n"], noise: Float[Array, " d"]
) -> Scales:
    """`change` is the drift times the duration, and `noise` the deviations that no drift leaves."""

    def finite(x: Array) -> Array:
        return lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0))

    def pushed(moves: Array, _: None) -> tuple[Array, Array]:
        return finite(jax.vmap(push, 1, 1)(moves[..., None])[..., 0]), jnp.abs(moves)

    rate, push = linearize(change, lax.stop_gradient(points[:, :1]))
    seeds = finite(jnp.stack([noise, jnp.max(jnp.abs(finite(points)), 1), rate[:, 0]], 1))
    # Uneven, or the drift of a difference would not notice them.
    uneven = jnp.asarray(1 + np.sin(np.arange(len(points)) ** 2 + 1.0) / 3, points.dtype)
    moves = loops.scan(pushed, seeds * uneven[:, None], length=_POWERS + 1)[1]
    powers = jnp.arange(_POWERS + 1, dtype=points.dtype)[:, None, None]
    early = jnp.where(moves[:-2] > 0, moves[:-2], jnp.nan)
    growth = jnp.nanmin((moves[-1:] / early) ** (1 / (_POWERS - powers[:-2])), 0)
    stiffness = jnp.maximum(jnp.max(finite(growth)), 1)
    spread, size, pace = jnp.max(moves / stiffness**powers, 0).T
    sizes = jnp.maximum(size, pace / jnp.sqrt(stiffness))
    units = jnp.where(spread > 0, spread / jnp.sqrt(stiffness), 1e-4 * sizes)
    return Scales(sizes, jnp.where(units > 0, units, 1), stiffness)


_WIDE = 32
"""Above this many states, a point is drawn without a covariance of its own."""

_PER_PART = 6
"""The rate times the duration up to which a cubic force has 99.5% of white noise's effect."""

_LEGENDRE = np.array([[0, 0, 0, 1], [0, 0, 2, -1], [0, 6, -6, 1], [20, -30, 12, -1]]).T * np.sqrt(
    [1, 3, 5, 7]
)
"""Each column is an orthonormal polynomial on (0, 1), highest power first."""


class Passage(NamedTuple):
    """Where points end, the derivative of that if it was asked for, and the noise's factor."""

    ends: Float[Array, "d *b"]
    jacobians: Float[Array, "d d *b"] | None
    factors: Float[Array, "d d *b"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flow(AbstractBoundFunction):
    """Calling it integrates. `noise` is only what a zero drift would add; `passage` has the rest.

    Time is scaled so that the step lasts from 0 to 1. A point that the solver loses is NaN.
    """

    form: Continuous
    drift: BoundFunction
    duration: Float[Array, ""]
    is_forward: Bool[Array, ""]

    @staticmethod
    def of(form: Continuous, drift: BoundFunction) -> "Flow":
        if isinstance(drift.stored_noise, Separable) or drift.stored_noise.batch_shape != (1,):
            raise TypeError("`diffusion` must return a covariance, and cannot be a mixture.")
        duration = setting_at(form.duration, "duration", drift.stored_noise.dtype, drift.u)
        is_forward = (duration >= 0) & (duration < jnp.inf)
        duration = jnp.where(is_forward, duration, 0)
        stored_noise = drift.stored_noise.replace(
            factors=drift.stored_noise.factors * la.safe_sqrt(duration)
        )
        fields = {**vars(drift), "stored_noise": stored_noise, "valid": drift.valid & is_forward}
        del fields["fn"]
        return Flow(**fields, form=form, drift=drift, duration=duration, is_forward=is_forward)

    def __call__(self, points: Float[Array, "d *b"]) -> Float[Array, "d *b"]:
        return self._ends(points, 1.0)

    def _ends(
        self, points: Float[Array, "d *b"], share: Array | float, force: Callable | None = None
    ) -> Float[Array, "d *b"]:
        def rates(time: Array, y: Float[Array, "d 1 n"]) -> Array:
            change = share * self.duration * self.drift(y[:, 0])
            return (change if force is None else change + force(time))[:, None]

        return self._solve(rates, points.reshape(len(points), 1, -1), share).reshape(points.shape)

    def is_affine(self, dimension: int) -> bool:
        return self.drift.is_affine(dimension)

    def dynamics_fault(self, is_finite: Bool[Array, ""]) -> Int[Array, ""]:
        return first_fault(
            (~self.is_forward, Fault.INVALID_DURATION),
            (~self.valid, Fault.INVALID_DYNAMICS_NOISE),
            (~is_finite, Fault.SOLVER_FAILED),
        )

    def integrate(
        self, points: Float[Array, "d *b"], with_jacobians: bool = False, share: float = 1.0
    ) -> Passage:
        """Integrate x' = f, P' = J P + P Jᵀ + Q and Φ' = J Φ, over a share of the step.

        Differentiating a solve would not control Φ's error: at an equilibrium it takes one step.
        """
        d, flat = len(points), points.reshape(len(points), 1, -1)
        diffusion = la.gram(self.drift.noise.factors)

        def rates(time: Array, y: Float[Array, "d columns n"]) -> Array:
            rate, push = linearize(self.drift, y[:, 0])
            moved = jax.vmap(push, 1, 1)(y[:, 1:])
            spread = moved[:, :d] + la.transpose(moved[:, :d]) + diffusion
            return share * self.duration * la.concatenate([rate[:, None], spread, moved[:, d:]], 1)

        start = [flat, jnp.zeros_like(diffusion), la.identity_like(diffusion)][: 2 + with_jacobians]
        y = self._solve(rates, la.concatenate(start, 1), share).reshape(d, -1, *points.shape[1:])
        is_lost = jnp.isnan(y[:, :1])
        factors = square_root(jnp.where(is_lost, 0, y[:, 1 : d + 1]))
        jacobians = y[:, d + 1 :] if with_jacobians else None
        return Passage(y[:, 0], jacobians, jnp.where(is_lost, jnp.nan, factors))

    def draw(self, states: Float[Array, "d n"], seed: random.Seed) -> Float[Array, "d n"]:
        from .._numerics import ode

        def stream(index: Array) -> random.Seed:
            # `simulate` draws the mode from stream 9.
            return random.derive(seed, index + (index >= 9))

        is_wide = len(states) > _WIDE and not ode.is_implicit(self.form.solver)
        return wrap((self._forced if is_wide else self._in_gaussians)(states, stream), self.angles)

    def _in_gaussians(self, states: Float[Array, "d n"], stream: Callable) -> Float[Array, "d n"]:
        parts = 1 if self.is_affine(len(states)) else self.form.num_substeps

        def advance(states: Array, index: Array) -> tuple[Array, None]:
            ends, _, factors = self.integrate(states, share=1 / parts)
            noise = random.normal(stream(index), (2, *states.shape), states.dtype)
            if parts > 1:
                # The noise of half a part, passed through the drift's curvature, moves the mean.
                probe = la.matvec(self.noise.factors, noise[1]) / (2 * parts) ** 0.5
                sides = self._ends(jnp.stack([states + probe, states - probe], 1), 1 / parts)
                ends = (sides[:, 0] + sides[:, 1]) / 2
            return ends + la.matvec(factors, noise[0]), None

        return loops.scan(advance, states, jnp.arange(parts))[0]

    def _forced(self, states: Float[Array, "d n"], stream: Callable) -> Float[Array, "d n"]:
        """In each part, the noise is a force: the first four terms of its Legendre series."""
        form, (d, n), dtype = self.form, states.shape, states.dtype
        needed = jnp.ceil(self._scales(states, 1.0).stiffness / _PER_PART)
        is_noisy = jnp.any(self.stored_noise.factors != 0)
        parts = jnp.where(is_noisy, jnp.maximum(needed, form.num_substeps), 1)

        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            states, index = carry
            terms = self.stored_noise.draw(4 * n, stream(index)).reshape(d, 4, n) / jnp.sqrt(parts)

            def force(time: Array) -> Array:
                powers = jnp.stack([time**3, time**2, time, jnp.ones_like(time)])
                return la.total(terms * (powers @ jnp.asarray(_LEGENDRE, dtype))[None, :, None], 1)

            return self._ends(states, 1 / parts, force), index + 1

        most, start = max(form.max_steps, form.num_substeps), (states, jnp.int32(0))
        end = jnp.where(parts <= most, parts, 0)
        if form._is_forward_mode:
            ends = loops.while_loop(lambda carry: carry[1] < end, advance, start)[0]
        else:
            ends = loops.bounded_while_loop(lambda carry: carry[1] < end, advance, start, most)[0]
        return jnp.where(end > 0, ends, jnp.nan)

    def _scales(self, points: Float[Array, "d n"], share: Array | float) -> Scales:
        noise = jnp.sqrt(share * la.total(self.stored_noise.factors[..., 0] ** 2, 1))
        return scales_of(lambda x: share * self.duration * self.drift(x), points, noise)

    def _solve(
        self, rates: Callable, start: Float[Array, "d columns n"], share: Array | float
    ) -> Float[Array, "d columns n"]:
        """The columns are x, and then perhaps those of P and Φ."""
        # diffrax takes a while to import, and most models do without it.
        from .._numerics import ode

        form, (d, columns, _), info = self.form, start.shape, jnp.finfo(start.dtype)
        sizes, units, stiffness = self._scales(start[:, 0], share)
        rounding = (200 if ode.is_implicit(form.solver) else 2) * float(info.eps)
        rtol, least = max(form.rtol, rounding), max(1e-3 * form.rtol, rounding)
        own = 1e-3 * rtol * units if form.atol is None else jnp.full_like(units, form.atol)
        floors, typical = (own + rounding * sizes)[:, None], sizes[:, None]
        if columns > 1:
            squares, ratios = units[:, None] * units[None], units[:, None] / units[None]
            floors = jnp.hstack([floors, least * squares, least * ratios])[:, :columns]
            typical = jnp.hstack([typical, stiffness * squares, ratios])[:, :columns]
        floors = floors[..., None] + float(info.tiny)
        coarsest = floors + rounding * stiffness * typical[..., None]

        def magnitudes(start: Array, y: Array) -> Array:
            # Far from the origin, only the way that a point has come says what is accurate.
            parts = [jnp.minimum(jnp.abs(y[:, :1]), jnp.abs(y[:, :1] - start[:, :1]))]
            if columns > 1:
                widths = jnp.sqrt(jnp.abs(la.diagonal(y[:, 1 : d + 1])))
                parts.append(widths[:, None] * widths[None])
            if columns > d + 1:
                rows = jnp.max(jnp.abs(y[:, d + 1 :]) * units[None, :, None], 1, keepdims=True)
                parts.append(rows / units[None, :, None])
            return jnp.concatenate(parts, 1)

        tolerance = ode.Tolerance(rtol, floors, magnitudes, coarsest)
        return ode.solve(rates, start, tolerance, form.solver, form.max_steps, form.adjoint)
