"""Minimising a negative log-likelihood and measuring its curvature, by gradients alone.

It asks for one point at a time, so that the objective is compiled once. BFGS descends. Narrow
differences of the gradient then give the Hessian, and two points further out check it. If they
show jumps, Newton's method goes on with differences that span a standard error.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._xla import loops
from .curvature import Curvature, curvature_of
from .quasi_newton import Descent, Sample, either

_ROUNDS = 10
"""The most Hessians of either kind."""

_LIMIT = 2.0
"""How far a step may move a bounded coordinate."""


class Phase(enum.IntEnum):
    START = 0
    DESCEND = 1
    NARROW = 2
    WIDE = 3
    CHECK = 4
    CONVERGED = 5
    STUCK = 6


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


class Ground(NamedTuple):
    """The coordinates. A free one is the offset from its origin, and a bounded one a logarithm.

    `span` is the length of the wide differences, in standard errors.
    """

    origins: Float[Array, " p"]
    is_bounded: Bool[Array, " p"]
    span: Float[Array, ""]

    def sizes(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        given = jnp.where(self.origins == 0, 1, jnp.abs(self.origins))
        return jnp.where(self.is_bounded, 1, jnp.maximum(given, jnp.abs(self.origins + point)))

    def limited(self, moves: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        reach = jnp.max(jnp.abs(moves), -1, keepdims=True, where=self.is_bounded, initial=0)
        return moves / jnp.maximum(reach / _LIMIT, 1)

    def guess(self, at: Sample) -> Float[Array, "p p"]:
        """A definite stand-in for the Hessian."""
        sizes = self.sizes(at.point)
        if at.outer is None:
            return jnp.diag((1 + jnp.linalg.norm(at.gradient * sizes)) / sizes**2)
        own, share = jnp.diagonal(at.outer), float(jnp.finfo(sizes.dtype).eps) ** 0.4
        return at.outer + jnp.diag(share * own + jnp.where(self.is_bounded, 0.1, 1e-8) / sizes**2)


class _Probes(NamedTuple):
    """The first `wanted` moves from a centre are to be evaluated, and `done` have been."""

    centre: Float[Array, " p"]
    moves: Float[Array, "n p"]
    values: Float[Array, " n"]
    gradients: Float[Array, "n p"]
    wanted: Int[Array, ""]
    done: Int[Array, ""]

    @staticmethod
    def of(centre: Array, moves: Array, count: Array | int) -> "_Probes":
        moves = jnp.pad(moves, [(0, max(2 * len(centre) + 1, 6) - len(moves)), (0, 0)])
        zeros = jnp.zeros_like(moves)
        return _Probes(centre, moves, zeros[:, 0], zeros, jnp.int32(count), jnp.int32(0))

    def after(self, new: Sample) -> "_Probes":
        return self._replace(
            values=self.values.at[self.done].set(new.value),
            gradients=self.gradients.at[self.done].set(new.gradient),
            done=self.done + 1,
        )


class Survey(NamedTuple):
    """`ridges` are the null directions of the last narrow Hessian; wide ones miss curved ones."""

    phase: Int[Array, ""]
    best: Sample
    descent: Descent
    probes: _Probes
    curvature: Curvature
    ridges: Float[Array, "p p"]
    rounds: Int[Array, ""]
    num_samples: Int[Array, ""]

    @staticmethod
    def start(blank: Sample) -> "Survey":
        """From the origin. `blank` has the shapes of a sample."""
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
        point, zero = blank.point, jnp.int32(0)
        square, no = jnp.diag(point), point != 0
        curvature = Curvature(point, no, no, square, square, square, point, point)
        descent, probes = Descent.start(point, square), _Probes.of(point, square, 0)
        return Survey(zero, blank, descent, probes, curvature, square, zero, zero)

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
        limits = jnp.where(ground.is_bounded, _LIMIT, jnp.inf).astype(new.point.dtype)
        descent, best, is_done = descent.told(best, new, limits, self._precision.gain)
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
        probes = _Probes.of(self.best.point, jnp.vstack([moves, -moves]), count)
        return self._in(Phase.NARROW, probes=probes)

    def _wide(self, centre: Float[Array, " p"], moves: Float[Array, "p p"]) -> "Survey":
        # The centre comes last.
        probes = _Probes.of(centre, jnp.vstack([moves, -moves]), 2 * len(centre) + 1)
        return self._in(Phase.WIDE, probes=probes)

    def _frame(self, ground: Ground) -> Float[Array, "p p"]:
        return ground.limited((ground.span * self.curvature.axes + self.curvature.rest / 2).T)

    def _measured(self, last: Sample, ground: Ground) -> "Survey":
        """After the differences for a Hessian."""
        (centre, moves, values, gradients, count, _), p = self.probes, len(last.point)
        is_wide = self.phase == Phase.WIDE
        best = either(is_wide & last.is_finite(), last, self.best)
        ahead, behind = gradients[:p], gradients[p : 2 * p]
        changes = jnp.where(count == p, ahead - best.gradient[None], (ahead - behind) / 2)
        gradient = (best.gradient + jnp.mean(ahead + behind, 0) / 2) / 2
        gradient = jnp.where(is_wide, gradient, best.gradient)
        is_finite = jnp.all(jnp.isfinite(gradients + values[:, None]))
        slopes = jnp.linalg.solve(moves[:p], jnp.where(is_finite, changes, 0))
        sizes = ground.sizes(best.point)
        found = curvature_of(slopes, gradient, sizes, ground.is_bounded, is_wide)
        onward = self._replace(best=best, curvature=found, rounds=self.rounds + 1)

        ratios = jnp.abs(jnp.log(self._precision.step * found.widths / jnp.diagonal(moves[:p])))
        is_off = jnp.any(~found.is_flat & (ratios > np.log(self._precision.leeway)))
        signs = jnp.asarray(np.sign(np.cos(2.4 * np.arange(p))) / p**0.5, centre.dtype)
        near, escape = ground.limited(2 * found.axes @ signs) / 20, found.escape
        trials = jnp.stack([near, -near, escape, escape / 3, -escape, -escape / 3])
        probes = _Probes.of(centre, trials, jnp.where(jnp.any(escape != 0), 6, 2))
        narrow = either(
            is_off & (self.rounds < 2),
            onward._narrow(found.widths),
            onward._in(Phase.CHECK, probes=probes, ridges=found.nulls),
        )
        narrow = either(is_finite, narrow, self._in(Phase.STUCK))

        # A wide Hessian counts if it was measured at its own scale, and the values agree.
        offsets, before = found.axes.T @ gradient, jnp.diagonal(self.curvature.covariance)
        growth = jnp.abs(jnp.log(jnp.diagonal(found.covariance) / before))
        misses = _misses(moves[:p], values[: 2 * p], gradients[: 2 * p], best) / ground.span**2
        is_settled = jnp.all(found.is_flat | (growth < 0.7)) & jnp.all(found.signs >= 0)
        is_settled &= jnp.max(jnp.abs(offsets)) < ground.span * (0.05 + 0.03 * self.rounds)
        is_settled &= jnp.mean(misses**2) < 0.25
        step = ground.limited(-found.axes @ jnp.clip(offsets, -3, 3))
        wide = onward._wide(centre + step, onward._frame(ground))
        retreat = onward._replace(curvature=self.curvature)._wide(best.point, moves[:p] / 2)
        wide = either(is_finite, wide, retreat)
        wide = either(self.rounds >= _ROUNDS, onward._in(Phase.STUCK), wide)
        wide = either(is_finite & is_settled, onward._in(Phase.CONVERGED), wide)
        return either(is_wide, wide, narrow)

    def _checked(self, ground: Ground) -> "Survey":
        """After two points at a tenth of a standard error, and any attempts to escape."""
        (centre, moves, values, gradients, count, _), best = self.probes, self.best
        found, precision = self.curvature, self._precision
        jump = precision.jump + 8 * jnp.finfo(centre.dtype).eps * jnp.abs(best.value)
        has_jumps = jnp.abs(_misses(moves[:1], values[:2], gradients[:2], best)[0]) > jump
        change = found.axes.T @ (gradients[0] - gradients[1]) / 2
        miss = found.axes @ (found.signs * change) - moves[0]
        scale = jnp.linalg.norm(moves[0] / found.widths)
        is_rough = has_jumps | (jnp.linalg.norm(miss / found.widths) > 0.2 * scale + 1e-4)

        tried = (jnp.arange(len(values)) >= 2) & (jnp.arange(len(values)) < count)
        gains = jnp.where(tried & jnp.isfinite(values), best.value - values, 0)
        escapes = jnp.max(gains) > jump
        start = centre + jnp.where(escapes, moves[jnp.argmax(gains)], 0)
        floor = jnp.where(found.is_flat, 1, 1e-3) * found.widths**2
        again = self._in(
            Phase.DESCEND, descent=Descent.start(start, found.covariance + jnp.diag(floor))
        )

        is_near = jnp.linalg.norm(found.axes.T @ best.gradient) < precision.distance
        is_settled = is_near & jnp.all(found.signs >= 0) & ~escapes
        onward = either(self.rounds >= _ROUNDS, self._in(Phase.STUCK), again)
        onward = either(is_settled, self._in(Phase.CONVERGED), onward)
        wide = self._replace(rounds=jnp.int32(0))._wide(centre, self._frame(ground))
        return either(is_rough, wide, onward)


def _misses(
    moves: Float[Array, "n p"], values: Float[Array, " 2*n"], gradients: Array, centre: Sample
) -> Float[Array, " n"]:
    """How far Simpson's rule on the gradients is from the rise across each pair of points."""
    (ahead, behind), n = jnp.split(gradients, 2), len(moves)
    rises = jnp.sum(moves * (ahead + 4 * centre.gradient[None] + behind), 1) / 3
    return values[:n] - values[n:] - rises
