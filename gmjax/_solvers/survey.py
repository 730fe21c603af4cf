"""Minimising a negative log-likelihood and measuring its curvature, without second derivatives.

It asks for one point at a time, so that the objective is compiled once. BFGS descends. Narrow
differences of the gradient then give the Hessian, and two points further out check it. If they
show jumps, Newton's method goes on with differences that span over a standard error.
"""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._xla import loops
from .._xla.loops import either
from .curvature import Curvature, curvature_of
from .ground import Ground
from .probes import Probes
from .quasi_newton import Descent, Sample

_ROUNDS = 10
"""The most Hessians of either kind."""


class Phase(enum.IntEnum):
    START = 0
    DESCEND = 1
    NARROW = 2
    WIDE = 3
    CHECK = 4
    GUESS = 5
    CONVERGED = 6
    STUCK = 7


class _Precision(NamedTuple):
    """Lengths are in standard errors.

    Attributes:
        gain: The descent ends when a step promises less.
        distance: How far from the optimum it may end.
        step: Of the narrow differences. They are central if it is long.
        leeway: The factor by which that step may be off.
        jump: The least that counts as one.
    """

    gain: float
    distance: float
    step: float
    leeway: float
    jump: float


_PRECISIONS = {
    "float64": _Precision(1e-9, 0.003, 3e-5, 100.0, 1e-4),
    "float32": _Precision(1e-4, 0.05, 0.1, 4.0, 2e-3),
}


class Survey(NamedTuple):
    """`best` is the answer so far, and `rounds` counts the Hessians."""

    phase: Int[Array, ""]
    best: Sample
    descent: Descent
    probes: Probes
    curvature: Curvature
    rounds: Int[Array, ""]
    num_samples: Int[Array, ""]

    @staticmethod
    def start(blank: Sample) -> "Survey":
        """From the origin. `blank` has the shapes of a sample."""
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
        point, zero = blank.point, jnp.int32(0)
        square, no = jnp.diag(point), point != 0
        curvature = Curvature(point, no, no, no, square, square, square, point, point)
        descent, probes = Descent.start(point, square), Probes.of(point, square, 0)
        return Survey(zero, blank, descent, probes, curvature, zero, zero)

    @property
    def is_over(self) -> Bool[Array, ""]:
        return self.phase >= Phase.CONVERGED

    @property
    def next_point(self) -> Float[Array, " p"]:
        probe = self.probes.centre + self.probes.moves[self.probes.done]
        return jnp.where(self.phase <= Phase.DESCEND, self.descent.next_point, probe)

    def told(self, new: Sample, ground: Ground) -> "Survey":
        """After the evaluation at `next_point`."""
        probed = self._replace(probes=self.probes.after(new))
        is_due = probed.probes.done >= probed.probes.wanted
        branch = jnp.where(is_due, jnp.where(self.phase == Phase.CHECK, 3, 2), 1)
        with jax.default_matmul_precision("highest"):
            onward = loops.switch(
                jnp.where(self.phase <= Phase.DESCEND, 0, branch),
                [
                    lambda: self._descended(new, ground),
                    lambda: probed,
                    lambda: probed._measured(new, ground),
                    lambda: probed._checked(ground),
                ],
            )
        return onward._replace(num_samples=self.num_samples + 1)

    @property
    def _precision(self) -> _Precision:
        return _PRECISIONS[self.best.point.dtype.name]

    def _in(self, phase: Phase, **fields: object) -> "Survey":
        return self._replace(phase=jnp.int32(phase), **fields)  # type: ignore[arg-type]

    def _descended(self, new: Sample, ground: Ground) -> "Survey":
        guess = ground.guess(new)
        scales = jnp.outer(*[jnp.diagonal(guess) ** -0.5] * 2)
        fresh = Descent.start(new.point, scales * jnp.linalg.inv(scales * guess))
        descent = either(self.phase == Phase.START, fresh, self.descent)
        best = either(descent.state.first_step, new, self.best)
        descent, best, is_done = descent.told(best, new, ground.limits, self._precision.gain)
        onward = self._in(Phase.DESCEND, best=best, descent=descent)
        if best.outer is None:
            widths = jnp.minimum(jnp.diagonal(descent.inverse) ** 0.5, ground.sizes(best.point))
        else:
            widths = jnp.diagonal(ground.guess(best)) ** -0.5
        onward = either(is_done, onward._narrow(widths), onward)
        return either(best.is_finite(), onward, onward._in(Phase.STUCK))

    def _narrow(self, widths: Float[Array, " p"]) -> "Survey":
        step = self._precision.step
        moves, count = jnp.diag(step * widths), len(widths) * (2 if step > 1e-3 else 1)
        probes = Probes.of(self.best.point, jnp.vstack([moves, -moves]), count)
        return self._in(Phase.NARROW, probes=probes)

    def _wide(self, centre: Float[Array, " p"], ground: Ground) -> "Survey":
        moves = ground.limited((ground.span * self.curvature.axes + self.curvature.rest / 2).T)
        return self._in(Phase.WIDE, probes=Probes.around(centre, moves))

    def _measured(self, last: Sample, ground: Ground) -> "Survey":
        """After the evaluations for a Hessian."""
        is_wide = self.phase == Phase.WIDE
        # A step that lost more than the jumps explain is taken back, like one that failed.
        is_taken = is_wide & last.is_finite() & (last.value < self.best.value + ground.span**2)
        is_finite = self.probes.is_finite() & (is_taken | ~is_wide)
        best = either(is_taken, last, self.best)
        wide = self.probes.wide(best, ground.span, ~self.curvature.is_ridge)
        slopes, gradient = either(is_wide, wide[:2], (self.probes.narrow(best), best.gradient))
        if best.outer is not None:
            slopes = jnp.where(self.phase == Phase.GUESS, best.outer, slopes)
        slopes, sizes = jnp.where(is_finite, slopes, 0), ground.sizes(best.point)
        found = curvature_of(slopes, gradient, sizes, ground.is_bounded, is_wide)
        onward = self._replace(best=best, curvature=found, rounds=self.rounds + 1)
        narrow = either(is_finite, onward._after_narrow(ground), self._in(Phase.STUCK))
        narrow = either(self.phase == Phase.GUESS, onward._wide(best.point, ground), narrow)

        # A wide Hessian counts if it was measured at its own scale.
        offsets, before = found.axes.T @ gradient, jnp.diagonal(self.curvature.covariance)
        growth = jnp.abs(jnp.log(jnp.diagonal(found.covariance) / before))
        is_settled = jnp.all(found.is_flat | (growth < 0.7)) & jnp.all(found.signs >= 0) & wide[2]
        is_settled &= jnp.max(jnp.abs(offsets)) < 0.05 * ground.span * (1 + self.rounds)
        step = ground.limited(-found.axes @ jnp.clip(offsets, -3, 3))
        nearer = self.curvature._replace(axes=self.curvature.axes / 2, rest=self.curvature.rest / 2)
        again = either(is_finite, onward, onward._replace(curvature=nearer))
        again = again._wide(best.point + jnp.where(is_finite, step, 0), ground)
        again = either(self.rounds >= _ROUNDS, onward._in(Phase.STUCK), again)
        again = either(is_finite & is_settled, onward._in(Phase.CONVERGED), again)
        return either(is_wide, again, narrow)

    def _after_narrow(self, ground: Ground) -> "Survey":
        found, moves, p = self.curvature, self.probes.moves, len(self.best.point)
        ratios = jnp.abs(jnp.log(self._precision.step * found.widths / jnp.diagonal(moves[:p])))
        is_off = jnp.any(~found.is_flat & (ratios > math.log(self._precision.leeway)))
        signs = jnp.asarray(np.sign(np.cos(2.4 * np.arange(p))) / p**0.5, moves.dtype)
        across, escape = found.axes @ signs, found.escape
        near, goes_far = ground.limited(2 * across) / 20, jnp.any(escape != 0)
        if (outer := self.best.outer) is not None:
            # A curvature far above what the terms' gradients imply may be that of a narrow spike.
            implied = jnp.sum(found.axes * (outer @ found.axes))
            escape = jnp.where(goes_far, escape, ground.limited(15 * across))
            goes_far |= implied < 0.6 * jnp.sum(jnp.abs(found.signs))
        trials = jnp.stack([near, -near, escape, escape / 3, -escape, -escape / 3])
        probes = Probes.of(self.best.point, trials, jnp.where(goes_far, 6, 2))
        checking = self._in(Phase.CHECK, probes=probes)
        return either(is_off & (self.rounds <= 2), self._narrow(found.widths), checking)

    def _checked(self, ground: Ground) -> "Survey":
        """After two points at a tenth of a standard error, and perhaps four far out."""
        (centre, moves, values, gradients, count, _), best = self.probes, self.best
        found, precision = self.curvature, self._precision
        jump = precision.jump + 8 * jnp.finfo(centre.dtype).eps * jnp.abs(best.value)
        has_jumps = jnp.abs(self.probes.miss(best)) > jump
        change = found.axes.T @ (gradients[0] - gradients[1]) / 2
        miss = found.axes @ (found.signs * change) - moves[0]
        scale = jnp.linalg.norm(moves[0] / found.widths)
        is_rough = has_jumps | (jnp.linalg.norm(miss / found.widths) > 0.2 * scale + 1e-4)

        tried = (jnp.arange(len(values)) >= 2) & (jnp.arange(len(values)) < count)
        gains = jnp.where(tried & jnp.isfinite(values), best.value - values, 0)
        escapes = jnp.max(gains) > jump
        falls = tried & (jnp.sum(moves * gradients, 1) < -1)
        is_rough |= jnp.any(falls) & jnp.all(found.escape == 0)
        start = centre + jnp.where(escapes, moves[jnp.argmax(gains)], 0)
        floor = jnp.where(found.is_flat, 1, 1e-3) * found.widths**2
        again = self._in(
            Phase.DESCEND, descent=Descent.start(start, found.covariance + jnp.diag(floor))
        )

        is_near = jnp.linalg.norm(found.axes.T @ best.gradient) < precision.distance
        is_settled = is_near & jnp.all(found.signs >= 0) & ~escapes
        onward = either(self.rounds >= _ROUNDS, self._in(Phase.STUCK), again)
        onward = either(is_settled, self._in(Phase.CONVERGED), onward)
        wide = self._replace(rounds=jnp.int32(0))
        if best.outer is None:
            return either(is_rough, wide._wide(centre, ground), onward)
        # The narrow Hessian is then mostly noise, and the terms' gradients give better moves.
        guess = wide._in(Phase.GUESS, probes=Probes.of(centre, 0 * moves[:1], 1))
        return either(is_rough, guess, onward)
