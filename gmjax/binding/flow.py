"""One step of a differential equation."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks.status import Fault, first_fault
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import square_root
from .._xla import loops, random
from ..densities.separable import Separable
from ..models.continuous import Continuous
from ..models.forms import setting_at
from .derivatives import linearize
from .scales import Scales, scales_of
from .step import AbstractStep
from .step_function import StepFunction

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
class Flow(AbstractStep):
    """Calling it integrates. `noise` is only what a zero drift would add; `passage` has the rest.

    Time is scaled so that the step lasts from 0 to 1. A point that the solver loses is NaN.
    """

    form: Continuous
    drift: StepFunction
    duration: Float[Array, ""]
    is_forward: Bool[Array, ""]

    @staticmethod
    def of(form: Continuous, drift: StepFunction) -> "Flow":
        if isinstance(drift.source, Separable) or drift.source.batch_shape != (1,):
            raise TypeError("`diffusion` must return a covariance, and cannot be a mixture.")
        duration = setting_at(form.duration, "duration", drift.source.dtype, drift.u)
        is_forward = (duration >= 0) & (duration < jnp.inf)
        duration = jnp.where(is_forward, duration, 0)
        source = drift.source.replace(factors=drift.source.factors * la.safe_sqrt(duration))
        fields = {**vars(drift), "source": source, "valid": drift.valid & is_forward}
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

    def passage(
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
            return share * self.duration * la.join([rate[:, None], spread, moved[:, d:]], 1)

        start = [flat, jnp.zeros_like(diffusion), la.identity_like(diffusion)][: 2 + with_jacobians]
        y = self._solve(rates, la.join(start, 1), share).reshape(d, -1, *points.shape[1:])
        is_lost = jnp.isnan(y[:, :1])
        factors = square_root(jnp.where(is_lost, 0, y[:, 1 : d + 1]))
        jacobians = y[:, d + 1 :] if with_jacobians else None
        return Passage(y[:, 0], jacobians, jnp.where(is_lost, jnp.nan, factors))

    def draw(self, states: Float[Array, "d n"], seed: random.Seed) -> Float[Array, "d n"]:
        from .._solvers import ode

        def stream(index: Array) -> random.Seed:
            # `simulate` draws the mode from stream 9.
            return random.derive(seed, index + (index >= 9))

        is_wide = len(states) > _WIDE and not ode.is_implicit(self.form.solver)
        return wrap((self._forced if is_wide else self._in_gaussians)(states, stream), self.angles)

    def _in_gaussians(self, states: Float[Array, "d n"], stream: Callable) -> Float[Array, "d n"]:
        parts = 1 if self.is_affine(len(states)) else self.form.num_substeps

        def advance(states: Array, index: Array) -> tuple[Array, None]:
            ends, _, factors = self.passage(states, share=1 / parts)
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
        is_noisy = jnp.any(self.source.factors != 0)
        parts = jnp.where(is_noisy, jnp.maximum(needed, form.num_substeps), 1)

        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            states, index = carry
            terms = self.source.draw(4 * n, stream(index)).reshape(d, 4, n) / jnp.sqrt(parts)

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
        noise = jnp.sqrt(share * la.total(self.source.factors[..., 0] ** 2, 1))
        return scales_of(lambda x: share * self.duration * self.drift(x), points, noise)

    def _solve(
        self, rates: Callable, start: Float[Array, "d columns n"], share: Array | float
    ) -> Float[Array, "d columns n"]:
        """The columns are x, and then perhaps those of P and Φ."""
        # diffrax takes a while to import, and most models do without it.
        from .._solvers import ode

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
