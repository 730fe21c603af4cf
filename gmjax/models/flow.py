"""One step of a differential equation, as a step function."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._checks.status import Fault, first_fault
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import square_root
from .._xla import loops, random
from .continuous import Continuous
from .derivatives import linearize
from .forms import setting_at
from .step_function import StepFunction


class Passage(NamedTuple):
    """Where points end, the derivative of that if it was asked for, and the noise's factor."""

    ends: Float[Array, "d *b"]
    jacobians: Float[Array, "d d *b"] | None
    factors: Float[Array, "d d *b"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flow(StepFunction):
    """Calling it integrates. `noise` is only what a zero drift would add; `passage` has the rest.

    Time is scaled so that the step lasts from 0 to 1. A solver that fails gives NaN.
    """

    form: Continuous
    drift: StepFunction
    duration: Float[Array, ""]
    is_forward: Bool[Array, ""]

    @staticmethod
    def of(form: Continuous, drift: StepFunction) -> "Flow":
        duration = setting_at(form.duration, "duration", drift.source.dtype, drift.u)
        is_forward = (duration >= 0) & (duration < jnp.inf)
        duration = jnp.where(is_forward, duration, 0)
        source = drift.source.replace(factors=drift.source.factors * la.safe_sqrt(duration))
        fields = {**vars(drift), "source": source, "valid": drift.valid & is_forward}
        return Flow(**fields, form=form, drift=drift, duration=duration, is_forward=is_forward)

    def __call__(self, points: Float[Array, "d *b"]) -> Float[Array, "d *b"]:
        return self._ends(points, 1.0)

    def _ends(self, points: Float[Array, "d *b"], share: float) -> Float[Array, "d *b"]:
        return self._solve(self.drift, points, share * self.duration, 1)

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
        d, duration = len(points), share * self.duration
        diffusion = la.lift(la.gram(self.drift.noise.factors)[..., 0], points.ndim + 1)
        # The matrices are near 1 in these units, which turn `atol` into a tenth of `rtol` for them.
        unit = max(self.form.rtol / self.form.atol / 10, 1)
        variance = lax.stop_gradient(jnp.max(diffusion) * duration)
        variance = unit * jnp.where(variance > 0, variance, 1)

        def rates(y: Float[Array, "d columns *b"]) -> Array:
            rate, push = linearize(self.drift, y[:, 0])
            moved = jax.vmap(push, 1, 1)(y[:, 1:])
            spread = moved[:, :d] + la.transpose(moved[:, :d]) + diffusion / variance
            return la.join([rate[:, None], spread, moved[:, d:]], 1)

        zeros = jnp.zeros_like(diffusion)
        start = [points[:, None], zeros, la.identity_like(zeros) / unit][: 2 + with_jacobians]
        y = self._solve(rates, la.join(start, 1), duration, 2)
        factors = square_root(y[:, 1 : d + 1]) * jnp.sqrt(variance)
        return Passage(y[:, 0], unit * y[:, d + 1 :] if with_jacobians else None, factors)

    def draw(self, states: Float[Array, "d n"], seed: random.Seed) -> Float[Array, "d n"]:
        parts = 1 if self.is_affine(len(states)) else self.form.num_substeps

        def advance(states: Array, index: Array) -> tuple[Array, None]:
            ends, _, factors = self.passage(states, share=1 / parts)
            noise = random.normal(random.derive(seed, index), (2, *states.shape), states.dtype)
            if parts > 1:
                # The noise of half a part, passed through the drift's curvature, moves the mean.
                probe = la.matvec(self.noise.factors, noise[1]) / (2 * parts) ** 0.5
                sides = self._ends(jnp.stack([states + probe, states - probe], 1), 1 / parts)
                ends = (sides[:, 0] + sides[:, 1]) / 2
            return ends + la.matvec(factors, noise[0]), None

        return wrap(loops.scan(advance, states, jnp.arange(parts))[0], self.angles)

    def _solve(self, rates: Callable, start: Array, duration: Array, rank: int) -> Array:
        """`start` has `rank` axes for each point, and then the batch axes."""
        import diffrax

        form = self.form
        if start.ndim > rank and isinstance(form.solver, diffrax.AbstractImplicitSolver):
            # Solved as one system, the points would share one huge Jacobian.
            def of_one(one: Array) -> Array:
                return self._solve(lambda y: rates(y[..., None])[..., 0], one, duration, rank)

            return jax.vmap(of_one, -1, -1)(start)
        # The least step ends a solve that is NaN, as each of a failed run's later ones is.
        control = diffrax.PIDController(
            form.rtol, form.atol, norm=_largest, dtmin=1e-14, force_dtmin=False
        )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(
                lambda time, y, _: (duration * rates(y.astype(start.dtype))).astype(y.dtype)
            ),
            form.solver,
            # Python's own numbers, or diffrax would check them with a call to the host.
            *(0.0, 1.0, 1.0),
            start,
            stepsize_controller=control,
            max_steps=form.max_steps,
            adjoint=form.adjoint,
            throw=False,
        )
        solved = solution.result == diffrax.RESULTS.successful
        return jnp.where(solved, solution.ys[0].astype(start.dtype), jnp.nan)


def _largest(errors: Array) -> Float[Array, ""]:
    """The points share their steps, so that their differences are smooth. Each must be accurate."""
    return jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, jnp.abs(errors)))
