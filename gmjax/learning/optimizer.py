"""Optimistix's BFGS, told one evaluation at a time, for a negative log-likelihood that may jump.

The coordinates in which a likelihood is maximised.

What a measured Hessian of a negative log-likelihood says, and what it leaves open.

Evaluations around a centre, and the derivatives that their differences give.

Minimising a negative log-likelihood and measuring its curvature, without second derivatives.

It asks for one point at a time, so that the objective is compiled once. BFGS descends. Narrow
differences of the gradient then give the Hessian, and two points further out check it. If they
show jumps, Newton's method goes on with differences that span over a standard error.
"""

import enum
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._jax.loops import select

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
        best = select(is_taken, new, best)
        gain = (best.point - state.y_eval) @ best.gradient
        is_futile = ~is_taken & (gain < jnp.where(new.is_finite(), 0.01, tolerance))
        refusals = self.refusals + is_futile + 2 * is_jump.astype(jnp.int32)
        is_done = (is_convex & (gain < tolerance)) | ~(gain > 0) | (refusals >= _FUTILE)
        return Descent(state, refusals), best, is_done


_LIMIT = 2.0
"""How far a step may move a bounded coordinate."""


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

    @property
    def limits(self) -> Float[Array, " p"]:
        return jnp.where(self.is_bounded, _LIMIT, jnp.inf).astype(self.origins.dtype)

    def limited(self, moves: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        return limited(moves, self.limits)

    def guess(self, at: Sample) -> Float[Array, "p p"]:
        """A definite stand-in for the Hessian."""
        sizes = self.sizes(at.point)
        if at.outer is None:
            return jnp.diag((1 + jnp.linalg.norm(at.gradient * sizes)) / sizes**2)
        own, share = jnp.diagonal(at.outer), float(jnp.finfo(sizes.dtype).eps) ** 0.4
        return at.outer + jnp.diag(share * own + jnp.where(self.is_bounded, 0.1, 1e-8) / sizes**2)


class Curvature(NamedTuple):
    """Flat coordinates are held fixed, and null directions are left out.

    Attributes:
        widths: Each coordinate's standard error with the others held; if it is flat, its size.
        is_flat: Whether the coordinate, moved alone, hardly changes the value.
        is_tail: Whether it is flat because the value dies away exponentially along it.
        is_ridge: For each column of `rest`, whether it is a null direction.
        nulls: As columns, in units of `widths`: other directions that change nothing; else zeros.
        axes: As columns: independent steps of one standard error, and zeros.
        rest: In the places of those zeros, steps that make the columns a basis.
        signs: Of the curvature along each axis; 0 for the rest.
        escape: A step to try, if this is a saddle or a plateau; otherwise zeros.
    """

    widths: Float[Array, " p"]
    is_flat: Bool[Array, " p"]
    is_tail: Bool[Array, " p"]
    is_ridge: Bool[Array, " p"]
    nulls: Float[Array, "p p"]
    axes: Float[Array, "p p"]
    rest: Float[Array, "p p"]
    signs: Float[Array, " p"]
    escape: Float[Array, " p"]

    @property
    def covariance(self) -> Float[Array, "p p"]:
        return self.axes @ self.axes.T


def curvature_of(
    slopes: Float[Array, "p p"],
    gradient: Float[Array, " p"],
    sizes: Float[Array, " p"],
    is_bounded: Bool[Array, " p"],
    is_wide: Bool[Array, ""],
) -> Curvature:
    """Row i of `slopes` is how the gradient changes with coordinate i, by differences.

    `sizes` are the coordinates' natural scales. `is_wide` says that the differences span a
    standard error.
    """
    is_double, own = slopes.dtype == jnp.float64, jnp.diagonal(slopes)
    least = jnp.where(is_bounded, jnp.where(is_wide, 0.25, 0.01), 1e-6 if is_double else 1e-3)
    is_flat = jnp.abs(own) * sizes**2 < least
    is_tail = is_flat & is_bounded & (jnp.abs(own) < 5 * jnp.abs(gradient))
    widths = jnp.where(is_flat, sizes, jnp.abs(jnp.where(is_flat, 1, own)) ** -0.5)
    scales, identity = jnp.where(is_flat, 0, widths), jnp.eye(len(own), dtype=own.dtype)
    scaled = scales[:, None] * slopes * scales[None]

    # Every gradient is orthogonal to a ridge, however noisy; the symmetric part would hide that.
    doubt = 3 * (jnp.linalg.norm(scaled - scaled.T) + jnp.linalg.norm(scales * gradient))
    threshold = jnp.clip(doubt, *((1e-7, 3e-4) if is_double else (1e-4, 0.02)))
    _, singular, rows = jnp.linalg.svd(scaled + identity * is_flat[None])
    nulls = rows.T * (singular < threshold)[None]

    # What is left out gets eigenvalues of its own, by which it is known again.
    live = identity * ~is_flat[None] - nulls @ nulls.T
    apart = 2 * (1 + singular[0])
    values, vectors = jnp.linalg.eigh(
        live @ (scaled + scaled.T) @ live / 2 + apart * (identity - live + nulls @ nulls.T)
    )
    is_live = values < 0.75 * apart
    lengths = jnp.where(is_live, jnp.maximum(jnp.abs(values), threshold) ** -0.5, 0)
    axes = scales[:, None] * vectors * lengths[None]
    rest = widths[:, None] * vectors * ~is_live[None]

    # On a plateau the value falls exponentially: go to where that would gain a tenth.
    is_plateau = is_tail & (own < 0)
    fall = jnp.where(is_plateau, -own, 0.1)
    inward = -gradient / fall * jnp.log(0.1 / fall)
    escape = jnp.clip(inward, -50, 50) + jnp.where(values[0] < 0, vectors[:, 0] * scales, 0)
    signs = jnp.sign(values) * is_live
    is_tail, is_ridge = is_tail & (own > 0), values > 1.5 * apart
    return Curvature(widths, is_flat, is_tail, is_ridge, nulls, axes, rest, signs, escape)


_MOST_PAIRED = 16
"""Above this many coordinates, cross terms come from gradients alone."""


def _pairs(p: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(p if p <= _MOST_PAIRED else 0, 1)


class Probes(NamedTuple):
    """The first `wanted` moves from a centre are to be evaluated, and `done` have been."""

    centre: Float[Array, " p"]
    moves: Float[Array, "n p"]
    values: Float[Array, " n"]
    gradients: Float[Array, "n p"]
    wanted: Int[Array, ""]
    done: Int[Array, ""]

    @staticmethod
    def of(centre: Array, moves: Array, count: Array | int) -> "Probes":
        moves = jnp.pad(
            moves,
            [(0, max(2 * (len(centre) + len(_pairs(len(centre))[0])) + 1, 6) - len(moves)), (0, 0)],
        )
        zeros = jnp.zeros_like(moves)
        return Probes(centre, moves, zeros[:, 0], zeros, jnp.int32(count), jnp.int32(0))

    @staticmethod
    def around(centre: Float[Array, " p"], moves: Float[Array, "p p"]) -> "Probes":
        """For `wide`: both ways along each move, and between each two; and last the centre."""
        i, j = _pairs(len(centre))
        between = (moves[i] + moves[j]) / 2**0.5
        moves = jnp.vstack([moves, -moves, between, -between])
        return Probes.of(centre, moves, len(moves) + 1)

    def after(self, new: Sample) -> "Probes":
        return self._replace(
            values=self.values.at[self.done].set(new.value),
            gradients=self.gradients.at[self.done].set(new.gradient),
            done=self.done + 1,
        )

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self.gradients + self.values[:, None]))

    # The rest is for moves that are followed by their opposites.

    def miss(self, centre: Sample) -> Float[Array, ""]:
        """How far Simpson's rule on the gradients is from the rise across the first two points."""
        slopes = self.gradients[0] + 4 * centre.gradient + self.gradients[1]
        return self.values[0] - self.values[1] - jnp.sum(self.moves[0] * slopes) / 3

    def narrow(self, centre: Sample) -> Float[Array, "p p"]:
        """How the gradient changes with each coordinate, from moves along them."""
        p = len(self.centre)
        ahead, behind = self.gradients[:p], self.gradients[p : 2 * p]
        changes = jnp.where(self.wanted == p, ahead - centre.gradient[None], (ahead - behind) / 2)
        return changes / jnp.diagonal(self.moves[:p])[:, None]

    def wide(
        self, centre: Sample, span: Float[Array, ""], is_kept: Bool[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Float[Array, " p"], Bool[Array, ""]]:
        """The Hessian and gradient of the trend, and whether the noise lets them be trusted.

        The moves are about `span` independent standard errors. Those not kept count as level.
        """
        p, (i, j) = len(self.centre), _pairs(len(self.centre))
        moves, kept = self.moves[:p], is_kept[:, None] & is_kept[None]
        ahead, behind = jnp.split(self.gradients[: 2 * p] @ moves.T, 2)
        middle, rates = moves @ centre.gradient, (ahead - behind) / 2
        slopes = (2 * middle + jnp.mean(ahead + behind, 0)) / 4
        noise = _mean_square(ahead + behind - 2 * middle[None], kept) / (6 * span**2)

        ends = np.cumsum([p, p, len(i), len(i)]).tolist()
        above, below, over, under, _ = jnp.split(self.values - centre.value, ends)
        rises, own = (above - below) / 2, above + below
        cross = over + under - (own[i] + own[j]) / 2
        hessian = jnp.where(jnp.eye(p, dtype=bool), own[None], rates)
        hessian = hessian.at[i, j].set(cross).at[j, i].set(cross)
        scatter = _mean_square((over - under) / 2 - (rises[i] + rises[j]) / 2**0.5, kept[i, j])

        # Values see the jumps, but bend over so long a way. Gradients serve if they are quiet.
        rises += (slopes - rises) / (1 + noise / 0.01)
        hessian += (rates - hessian) / (1 + noise / 0.03)
        is_quiet = (noise < 25) & (scatter < (span**2 / 4) ** 2) & jnp.all(is_kept | (abs(own) < 1))
        inverse = jnp.linalg.inv(moves)
        hessian = inverse @ jnp.where(kept, hessian, 0) @ inverse.T
        return hessian, inverse @ jnp.where(is_kept, rises, 0), is_quiet


def _mean_square(x: Array, counts: Array) -> Float[Array, ""]:
    return jnp.sum(jnp.where(counts, x**2, 0)) / jnp.maximum(jnp.sum(counts, dtype=x.dtype), 1)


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
        descent = select(self.phase == Phase.START, fresh, self.descent)
        best = select(descent.state.first_step, new, self.best)
        descent, best, is_done = descent.told(best, new, ground.limits, self._precision.gain)
        onward = self._in(Phase.DESCEND, best=best, descent=descent)
        if best.outer is None:
            widths = jnp.minimum(jnp.diagonal(descent.inverse) ** 0.5, ground.sizes(best.point))
        else:
            widths = jnp.diagonal(ground.guess(best)) ** -0.5
        onward = select(is_done, onward._narrow(widths), onward)
        return select(best.is_finite(), onward, onward._in(Phase.STUCK))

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
        best = select(is_taken, last, self.best)
        wide = self.probes.wide(best, ground.span, ~self.curvature.is_ridge)
        slopes, gradient = select(is_wide, wide[:2], (self.probes.narrow(best), best.gradient))
        if best.outer is not None:
            slopes = jnp.where(self.phase == Phase.GUESS, best.outer, slopes)
        slopes, sizes = jnp.where(is_finite, slopes, 0), ground.sizes(best.point)
        found = curvature_of(slopes, gradient, sizes, ground.is_bounded, is_wide)
        onward = self._replace(best=best, curvature=found, rounds=self.rounds + 1)
        narrow = select(is_finite, onward._after_narrow(ground), self._in(Phase.STUCK))
        narrow = select(self.phase == Phase.GUESS, onward._wide(best.point, ground), narrow)

        # A wide Hessian counts if it was measured at its own scale.
        offsets, before = found.axes.T @ gradient, jnp.diagonal(self.curvature.covariance)
        growth = jnp.abs(jnp.log(jnp.diagonal(found.covariance) / before))
        is_settled = jnp.all(found.is_flat | (growth < 0.7)) & jnp.all(found.signs >= 0) & wide[2]
        is_settled &= jnp.max(jnp.abs(offsets)) < 0.05 * ground.span * (1 + self.rounds)
        step = ground.limited(-found.axes @ jnp.clip(offsets, -3, 3))
        nearer = self.curvature._replace(axes=self.curvature.axes / 2, rest=self.curvature.rest / 2)
        again = select(is_finite, onward, onward._replace(curvature=nearer))
        again = again._wide(best.point + jnp.where(is_finite, step, 0), ground)
        again = select(self.rounds >= _ROUNDS, onward._in(Phase.STUCK), again)
        again = select(is_finite & is_settled, onward._in(Phase.CONVERGED), again)
        return select(is_wide, again, narrow)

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
        return select(is_off & (self.rounds <= 2), self._narrow(found.widths), checking)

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
        onward = select(self.rounds >= _ROUNDS, self._in(Phase.STUCK), again)
        onward = select(is_settled, self._in(Phase.CONVERGED), onward)
        wide = self._replace(rounds=jnp.int32(0))
        if best.outer is None:
            return select(is_rough, wide._wide(centre, ground), onward)
        # The narrow Hessian is then mostly noise, and the terms' gradients give better moves.
        guess = wide._in(Phase.GUESS, probes=Probes.of(centre, 0 * moves[:1], 1))
        return select(is_rough, guess, onward)
