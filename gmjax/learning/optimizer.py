"""Minimising a negative log-likelihood f, and measuring its Hessian, from gradients alone.

At the minimum, the Hessian of f is the observed information, whose inverse is the estimate's
covariance. So lengths are measured in standard errors here, and a move of one costs ½ in f.

1. BFGS with a backtracking line search finds a stationary point.
2. Finite differences of the gradient give the Hessian there.
3. A few trial points test that quadratic model. At a saddle or on a plateau, BFGS starts again.
4. Splitting, merging and resampling make f discontinuous. If the test shows that, Newton's method
   goes on, with finite differences so long that they follow the trend of f.

BFGS, the line search and Newton's method are from Nocedal and Wright, "Numerical Optimization".
The safeguards around them are heuristics; docs/benchmarks.md measures what each is worth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._jax.loops import select

_MAX_ROUNDS = 10
"""The most runs of BFGS, and the most Newton steps."""

_MAX_LOG_STEP = 2.0
"""How far one step may move a constrained coordinate. A longer one could overshoot onto the
plateau where, say, a variance is too small to matter."""

_MAX_PAIRED = 16
"""Above this many coordinates, the Hessian's cross terms come from gradients alone."""


class _Tolerances(NamedTuple):
    """What depends on the precision.

    Attributes:
        decrease: BFGS ends when a step promises a smaller decrease of f.
        distance: How far from the minimum it may end, in standard errors.
        step: The step of the finite differences, in standard errors.
        is_central: Whether that is so long that the differences must be central.
        jump: The least change of f that is not taken for rounding.
        flat: A free coordinate is flat if its curvature, at its own scale, is less.
        null: The range of the threshold below which a scaled singular value counts as zero.
    """

    decrease: float
    distance: float
    step: float
    is_central: bool
    jump: float
    flat: float
    null: tuple[float, float]


def _tolerances(x: Array) -> _Tolerances:
    if x.dtype == jnp.float64:
        return _Tolerances(1e-9, 0.003, 3e-5, False, 1e-4, 1e-6, (1e-7, 3e-4))
    return _Tolerances(1e-4, 0.05, 0.1, True, 2e-3, 1e-3, (1e-4, 0.02))


def _rounding_error(value: Float[Array, ""]) -> Float[Array, ""]:
    return 8 * jnp.finfo(value.dtype).eps * jnp.abs(value)


class Evaluation(NamedTuple):
    """f and its gradient at a point. They are not finite if the filter failed.

    Attributes:
        outer_product: Σₜ gₜ gₜᵀ over the gradients gₜ of f's terms, if those are known.
        diagnostics: Anything that the caller wants back with the minimum.
    """

    point: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    outer_product: Float[Array, "p p"] | None
    diagnostics: Any

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self.gradient + self.value))


Evaluate = Callable[[Float[Array, " p"]], Evaluation]


class Coordinates(NamedTuple):
    """What is known of the scales of the coordinates.

    Attributes:
        starts: The parameters' starting values. A free coordinate is the offset from its start.
        is_constrained: Whether a coordinate is a logarithm or the like, whose scale is 1.
        span: The step of the finite differences on a discontinuous f, in standard errors.
    """

    starts: Float[Array, " p"]
    is_constrained: Bool[Array, " p"]
    span: Float[Array, ""]

    def scales(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """The typical size of each coordinate."""
        at_start = jnp.where(self.starts == 0, 1, jnp.abs(self.starts))
        at_point = jnp.abs(self.starts + point)
        return jnp.where(self.is_constrained, 1, jnp.maximum(at_start, at_point))

    @property
    def step_limits(self) -> Float[Array, " p"]:
        return jnp.where(self.is_constrained, _MAX_LOG_STEP, jnp.inf).astype(self.starts.dtype)

    def shorten(self, steps: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        """Each step, scaled down until no coordinate moves by more than `step_limits`."""
        excess = jnp.max(jnp.abs(steps) / jnp.broadcast_to(self.step_limits, steps.shape), -1)
        return steps / jnp.maximum(excess, 1)[..., None]


class Information(NamedTuple):
    """The observed information H, without its flat coordinates and its null directions.

    Attributes:
        conditional_errors: Each coordinate's standard error with the others fixed, |Hᵢᵢ|^(−½);
            or its scale, if it is flat.
        is_flat: Whether f hardly changes with the coordinate.
        tends_to_boundary: Whether it is flat because f falls exponentially towards a limit.
        null_space: As columns, in units of `conditional_errors`: other directions in which f does
            not change; and zeros.
        axes: As columns: the principal axes, each one standard error long; and zeros. The
            covariance is `axes @ axes.T`.
        signs: The sign of the curvature along each column of `axes`.
        complement: In place of the zeros in `axes`, columns that complete a basis.
        is_null: Whether a column of `complement` is a null direction, and not a flat coordinate.
        escape: A step that leads off a saddle or a plateau, if this is one; otherwise zeros.
    """

    conditional_errors: Float[Array, " p"]
    is_flat: Bool[Array, " p"]
    tends_to_boundary: Bool[Array, " p"]
    null_space: Float[Array, "p p"]
    axes: Float[Array, "p p"]
    signs: Float[Array, " p"]
    complement: Float[Array, "p p"]
    is_null: Bool[Array, " p"]
    escape: Float[Array, " p"]

    @property
    def covariance(self) -> Float[Array, "p p"]:
        return self.axes @ self.axes.T


class Minimum(NamedTuple):
    best: Evaluation
    information: Information
    converged: Bool[Array, ""]


def minimize(objective: Evaluate, start: Evaluation, coordinates: Coordinates) -> Minimum:
    """A local minimum of f and the observed information there, from the evaluation `start`."""
    with jax.default_matmul_precision("highest"):
        minimum, is_rough = _restarted_bfgs(objective, start, coordinates)
        return _smoothed_newton(objective, minimum, is_rough, coordinates)


# BFGS and its restarts


class _RestartState(NamedTuple):
    minimum: Minimum
    inverse_hessian: Float[Array, "p p"]
    is_rough: Bool[Array, ""]
    has_failed: Bool[Array, ""]
    num_rounds: Int[Array, ""]


def _restarted_bfgs(
    objective: Evaluate, start: Evaluation, coordinates: Coordinates
) -> tuple[Minimum, Bool[Array, ""]]:
    """Steps 1 to 3, until the point is a minimum or f proves rough; and whether it did."""
    tolerances = _tolerances(start.point)

    def goes_on(state: _RestartState) -> Bool[Array, ""]:
        is_over = state.minimum.converged | state.is_rough | state.has_failed
        return ~is_over & (state.num_rounds < _MAX_ROUNDS)

    def one_round(state: _RestartState) -> _RestartState:
        best, inverse = _bfgs(objective, state.minimum.best, state.inverse_hessian, coordinates)

        if best.outer_product is None:
            errors = jnp.minimum(jnp.diagonal(inverse) ** 0.5, coordinates.scales(best.point))
        else:
            errors = jnp.diagonal(_approximate_hessian(best, coordinates)) ** -0.5
        steps = jnp.diag(tolerances.step * errors)
        hessian, gradient, _ = _finite_differences(objective, best, steps, tolerances.is_central)
        is_finite = jnp.all(jnp.isfinite(hessian))
        information = _decompose(hessian, gradient, best.point, coordinates)

        is_rough, has_escaped, lowest = _test_model(objective, best, information, coordinates)
        distance = jnp.linalg.norm(information.axes.T @ gradient)
        is_minimum = (distance < tolerances.distance) & jnp.all(information.signs >= 0)
        converged = is_finite & is_minimum & ~is_rough & ~has_escaped
        best = select(is_finite & has_escaped & ~is_rough, lowest, best)

        # The ridge lets the next run move along flat coordinates and null directions too.
        ridge = jnp.where(information.is_flat, 1, 1e-3) * information.conditional_errors**2
        return _RestartState(
            minimum=Minimum(best, information, converged),
            inverse_hessian=information.covariance + jnp.diag(ridge),
            is_rough=is_finite & is_rough,
            has_failed=~is_finite,
            num_rounds=state.num_rounds + 1,
        )

    hessian = _approximate_hessian(start, coordinates)
    units = jnp.diagonal(hessian) ** -0.5
    equilibration = jnp.outer(units, units)
    shapes = jax.eval_shape(_decompose, hessian, start.gradient, start.point, coordinates)
    initial = _RestartState(
        minimum=Minimum(start, jax.tree.map(jnp.zeros_like, shapes), jnp.bool(False)),
        inverse_hessian=equilibration * jnp.linalg.inv(equilibration * hessian),
        is_rough=jnp.bool(False),
        has_failed=~start.is_finite(),
        num_rounds=jnp.int32(0),
    )
    final = loops.while_loop(goes_on, one_round, initial)
    return final.minimum, final.is_rough


def _approximate_hessian(at: Evaluation, coordinates: Coordinates) -> Float[Array, "p p"]:
    """A positive-definite stand-in for the Hessian, which takes no more evaluations.

    It is the outer product of the gradients with a small ridge (Berndt, Hall, Hall and Hausman,
    "Estimation and inference in nonlinear structural models"), if that is known. Otherwise it is
    the diagonal that makes the Newton step at most one scale long.
    """
    scales = coordinates.scales(at.point)
    if at.outer_product is None:
        return jnp.diag((1 + jnp.linalg.norm(at.gradient * scales)) / scales**2)
    relative = float(jnp.finfo(scales.dtype).eps) ** 0.4 * jnp.diagonal(at.outer_product)
    absolute = jnp.where(coordinates.is_constrained, 0.1, 1e-8) / scales**2
    return at.outer_product + jnp.diag(relative + absolute)


class _BfgsState(NamedTuple):
    best: Evaluation
    inverse_hessian: Float[Array, "p p"]
    step: Float[Array, " p"]
    num_stalls: Int[Array, ""]
    is_done: Bool[Array, ""]


def _bfgs(
    objective: Evaluate,
    start: Evaluation,
    inverse_hessian: Float[Array, "p p"],
    coordinates: Coordinates,
) -> tuple[Evaluation, Float[Array, "p p"]]:
    """The point at which BFGS ends, and its estimate B of the inverse Hessian.

    Each iteration tries one step s, at first the quasi-Newton step −B g. The line search accepts
    it if it meets the Armijo condition f(z + s) − f(z) ≤ 0.001 gᵀ s, and otherwise backtracks to
    0.3 s. It ends when a step promises too little, or when it has stalled four times.
    """
    tolerance = _tolerances(start.point).decrease

    def quasi_newton_step(inverse_hessian: Array, gradient: Array) -> Array:
        # Further out on a plateau, rounding would hide which way leads off it.
        negligible = float(jnp.finfo(gradient.dtype).eps) ** 0.75
        is_negligible = jnp.abs(gradient) * coordinates.step_limits < negligible
        return coordinates.shorten(jnp.where(is_negligible, 0, -inverse_hessian @ gradient))

    def iterate(state: _BfgsState) -> _BfgsState:
        current = state.best
        trial = objective(current.point + state.step)
        s = trial.point - current.point
        change, has_jumped = _change_of_value(current, trial)
        slope = s @ current.gradient
        is_accepted = trial.is_finite() & (change <= 1e-3 * slope) & (slope <= 0)

        best = select(is_accepted, trial, current)
        updated = _bfgs_update(state.inverse_hessian, current, trial)
        inverse_hessian = jnp.where(is_accepted, updated, state.inverse_hessian)
        new_step = quasi_newton_step(inverse_hessian, best.gradient)
        step = jnp.where(is_accepted, new_step, 0.3 * state.step)

        promised = (best.point - (best.point + step)) @ best.gradient  # As it will be rounded.
        is_convex = is_accepted & (s @ (trial.gradient - current.gradient) > 0)
        # A stall is the rejection of a step that is short already. A discontinuity counts twice.
        has_stalled = ~is_accepted & (promised < jnp.where(trial.is_finite(), 0.01, tolerance))
        num_stalls = state.num_stalls + has_stalled + 2 * has_jumped.astype(jnp.int32)
        is_done = (is_convex & (promised < tolerance)) | ~(promised > 0) | (num_stalls >= 4)
        return _BfgsState(best, inverse_hessian, step, num_stalls, is_done)

    step = quasi_newton_step(inverse_hessian, start.gradient)
    initial = _BfgsState(start, inverse_hessian, step, jnp.int32(0), ~(step @ start.gradient < 0))
    final = loops.while_loop(lambda state: ~state.is_done, iterate, initial)
    return final.best, final.inverse_hessian


def _change_of_value(old: Evaluation, new: Evaluation) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The change of f that the line search judges by, and whether f jumped on the way.

    Near the minimum, rounding or a small discontinuity would hide the decrease. So over a short
    step s the change is taken from the gradients, by the trapezoidal rule sᵀ (g + g⁺) / 2.
    """
    s = new.point - old.point
    promised = -s @ old.gradient
    change = new.value - old.value
    trapezoid = s @ (old.gradient + new.gradient) / 2
    discrepancy = jnp.abs(change - trapezoid) - _rounding_error(old.value)
    is_short = (promised < 0.5) & (discrepancy < 0.5)
    return jnp.where(is_short, trapezoid, change), is_short & (discrepancy > 1e-3 + promised)


def _bfgs_update(
    inverse_hessian: Float[Array, "p p"], old: Evaluation, new: Evaluation
) -> Float[Array, "p p"]:
    """Optimistix's BFGS update of B, for the step s and the change of gradient y.

        B⁺ = (I − ρ s yᵀ) τ B (I − ρ y sᵀ) + ρ s sᵀ,   ρ = 1 / sᵀ y

    Plain BFGS, with τ = 1, is slow to lengthen steps that prove too short. So B is self-scaled by
    τ = sᵀ y / yᵀ B y, kept within [1, 4], after Oren and Luenberger, and Al-Baali. Where f is not
    convex along s there is no update, and B is stretched along s instead.
    """
    s = new.point - old.point
    y = new.gradient - old.gradient
    promised = -s @ old.gradient
    scaled = inverse_hessian * jnp.clip(s @ y / (y @ inverse_hessian @ y), 1, 4)
    stretched = inverse_hessian + jnp.where(promised > 0, 3 * jnp.outer(s, s) / promised, 0)
    inverse_hessian = jnp.where(s @ y > jnp.finfo(s.dtype).eps, scaled, stretched)

    solver: Any = optx.BFGS(rtol=0.0, atol=0.0)
    before, _ = solver.init_hessian(old.point, old.value, old.gradient)
    before = eqx.tree_at(lambda info: info.hessian_inv.pytree, before, inverse_hessian)
    at_new = optx.FunctionInfo.EvalGrad(new.value, new.gradient)
    after, _ = solver.update_hessian(old.point, new.point, before, at_new, None)
    return after.hessian_inv.pytree


def _test_model(
    objective: Evaluate, center: Evaluation, information: Information, coordinates: Coordinates
) -> tuple[Bool[Array, ""], Bool[Array, ""], Evaluation]:
    """Whether f is rough; whether a distant point is lower; and the lowest of those points.

    Two points a tenth of a standard error away, at ±d, show roughness in either of two ways:

        f(d) − f(−d) ≠ dᵀ (g(−d) + 4 g(0) + g(d)) / 3    Simpson's rule fails, so f jumps
        (g(d) − g(−d)) / 2 ≠ H d                         the Hessian does not hold so far out

    Four distant points are tried too, if the centre may be a saddle, a plateau or a narrow spike.
    """
    p = len(center.point)
    axes = information.axes
    errors = information.conditional_errors
    irregular_signs = np.sign(np.cos(2.4 * np.arange(p)))
    diagonal = axes @ jnp.asarray(irregular_signs / p**0.5, axes.dtype)
    near = coordinates.shorten(2 * diagonal) / 20
    far = information.escape
    can_escape = jnp.any(far != 0)
    tries_far = can_escape
    if center.outer_product is not None:
        # At a true maximum of the likelihood, the outer product of the gradients is about H.
        # A curvature far above it may be that of a narrow spike.
        implied_rank = jnp.sum(axes * (center.outer_product @ axes))
        tries_far |= implied_rank < 0.6 * jnp.sum(jnp.abs(information.signs))
        far = jnp.where(can_escape, far, coordinates.shorten(15 * diagonal))
    offsets = jnp.stack([near, -near, far, far / 3, -far, -far / 3])
    trials = _evaluate_around(objective, center, offsets, jnp.where(tries_far, 6, 2))
    values = trials.value
    gradients = trials.gradient

    jump = _tolerances(near).jump + _rounding_error(center.value)
    simpson = near @ (gradients[0] + 4 * center.gradient + gradients[1]) / 3
    has_jumped = jnp.abs(values[0] - values[1] - simpson) > jump
    implied_step = axes @ (information.signs * (axes.T @ (gradients[0] - gradients[1]) / 2))
    step_error = jnp.linalg.norm((implied_step - near) / errors)
    is_not_quadratic = step_error > 0.2 * jnp.linalg.norm(near / errors) + 1e-4
    # Around a spike, f falls again further out.
    is_falling = jnp.sum(offsets[2:] * gradients[2:], 1) < -1
    is_spike = tries_far & ~can_escape & jnp.any(is_falling)

    is_usable = tries_far & jax.vmap(Evaluation.is_finite)(trials)[2:]
    decreases = jnp.where(is_usable, center.value - values[2:], 0)
    lowest = jax.tree.map(lambda x: x[2 + jnp.argmax(decreases)], trials)
    return has_jumped | is_not_quadratic | is_spike, jnp.max(decreases) > jump, lowest


# Newton's method, for a rough f


class _NewtonState(NamedTuple):
    minimum: Minimum
    step: Float[Array, " p"]
    num_rounds: Int[Array, ""]


def _smoothed_newton(
    objective: Evaluate, start: Minimum, is_rough: Bool[Array, ""], coordinates: Coordinates
) -> Minimum:
    """Step 4: the minimum of the trend of f if it `is_rough`, and otherwise `start`.

    Each round measures the trend's gradient g and Hessian H over `span` standard errors along the
    principal axes of the last H. It then takes the Newton step −H⁻¹ g, but at most three standard
    errors along each axis. It has converged when that step is short and H has kept its scale.
    """
    span = coordinates.span

    def goes_on(state: _NewtonState) -> Bool[Array, ""]:
        return is_rough & ~state.minimum.converged & (state.num_rounds < _MAX_ROUNDS)

    def one_round(state: _NewtonState) -> _NewtonState:
        current, previous, _ = state.minimum
        trial = objective(current.point + state.step)
        # A step that raises f by more than discontinuities explain counts as a failure.
        is_accepted = trial.is_finite() & (trial.value < current.value + span**2)
        best = select(is_accepted, trial, current)

        steps = coordinates.shorten((span * previous.axes + previous.complement / 2).T)
        hessian, gradient, is_reliable = _finite_differences(
            objective, best, steps, is_central=True, span=span, is_null=previous.is_null
        )
        has_succeeded = is_accepted & jnp.all(jnp.isfinite(hessian))
        information = _decompose(hessian, gradient, best.point, coordinates, is_trend=True)

        distances = information.axes.T @ gradient  # From the minimum, in standard errors.
        # The tolerance grows with each round, since the roughness limits what can be reached.
        is_near = jnp.max(jnp.abs(distances)) < 0.05 * span * (2 + state.num_rounds)
        growth = jnp.diagonal(information.covariance) / jnp.diagonal(previous.covariance)
        has_kept_scale = jnp.all(information.is_flat | (jnp.abs(jnp.log(growth)) < 0.7))
        is_definite = jnp.all(information.signs >= 0)
        converged = has_succeeded & is_reliable & is_near & has_kept_scale & is_definite
        newton_step = coordinates.shorten(-information.axes @ jnp.clip(distances, -3, 3))

        # After a failure it stays, and halves the steps of the differences.
        halved = previous._replace(axes=previous.axes / 2, complement=previous.complement / 2)
        return _NewtonState(
            minimum=Minimum(best, select(has_succeeded, information, halved), converged),
            step=jnp.where(has_succeeded, newton_step, 0),
            num_rounds=state.num_rounds + 1,
        )

    best = start.best
    if best.outer_product is not None:
        # The local Hessian of a rough f is mostly noise, and the outer product gives better axes.
        guess = _decompose(best.outer_product, best.gradient, best.point, coordinates)
        start = start._replace(information=select(is_rough, guess, start.information))
    initial = _NewtonState(start, jnp.zeros_like(best.point), jnp.int32(0))
    return loops.while_loop(goes_on, one_round, initial).minimum


# The observed information


def _evaluate_around(
    objective: Evaluate, center: Evaluation, offsets: Float[Array, "n p"], count: Any
) -> Evaluation:
    """A stack of evaluations: at the first `count` offsets from the centre, and then its own."""

    def evaluate_one(carry: tuple[Array, Evaluation]) -> tuple[Array, Evaluation]:
        i, stack = carry
        evaluation = objective(center.point + offsets[i])
        return i + 1, jax.tree.map(lambda rows, row: rows.at[i].set(row), stack, evaluation)

    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(offsets), *x.shape)), center)
    return loops.while_loop(lambda carry: carry[0] < count, evaluate_one, (jnp.int32(0), stack))[1]


def _finite_differences(
    objective: Evaluate,
    center: Evaluation,
    steps: Float[Array, "p p"],
    is_central: bool,
    span: Float[Array, ""] | None = None,
    is_null: Bool[Array, " p"] | None = None,
) -> tuple[Float[Array, "p p"], Float[Array, " p"], Bool[Array, ""]]:
    """The finite-difference Hessian H, the gradient, and whether noise leaves them reliable.

    For the rows dᵢ of `steps`, with offsets taken from the centre:

        dᵢᵀ H dⱼ = (g(dᵢ) − g(−dᵢ))ᵀ dⱼ / 2    central differences, or
                 = (g(dᵢ) − g(0))ᵀ dⱼ          forward differences

    H is not symmetrised, and is NaN if an evaluation fails. With `span`, the steps are about that
    many standard errors long, and the results describe the trend of a rough f: see `_trend`.
    """
    p = len(steps)
    offsets = [steps, -steps] if is_central else [steps]
    if span is not None:
        i, j = _pairs(p)
        between = (steps[i] + steps[j]) / 2**0.5
        offsets += [between, -between]
    stencil = jnp.vstack(offsets)
    around = _evaluate_around(objective, center, stencil, len(stencil))

    # All derivatives are along the steps, until the change of basis at the end.
    gradient = steps @ center.gradient
    ahead = around.gradient[:p] @ steps.T
    behind = around.gradient[p : 2 * p] @ steps.T
    hessian = (ahead - behind) / 2 if is_central else ahead - gradient[None]
    is_reliable = jnp.bool(True)
    if span is not None and is_null is not None:
        scatter = ahead + behind - 2 * gradient[None]
        rises = around.value - center.value
        hessian, gradient, is_reliable = _trend(hessian, gradient, scatter, rises, span, ~is_null)

    inverse = jnp.linalg.inv(steps)
    hessian = jnp.where(jax.vmap(Evaluation.is_finite)(around).all(), hessian, jnp.nan)
    return inverse @ hessian @ inverse.T, inverse @ gradient, is_reliable


def _pairs(p: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(p if p <= _MAX_PAIRED else 0, 1)


def _trend(
    hessian: Float[Array, "p p"],
    gradient: Float[Array, " p"],
    scatter: Float[Array, "p p"],
    rises: Float[Array, " n"],
    span: Float[Array, ""],
    is_used: Bool[Array, " p"],
) -> tuple[Float[Array, "p p"], Float[Array, " p"], Bool[Array, ""]]:
    """The derivatives of a rough f along long steps, corrected by differences of its values.

    Gradients do not see discontinuities. The `rises` r(d) = f(d) − f(0) do, and give

        gᵀ dᵢ     = (r(dᵢ) − r(−dᵢ)) / 2
        dᵢᵀ H dᵢ  = r(dᵢ) + r(−dᵢ)
        dᵢᵀ H dⱼ  = r(e) + r(−e) − (dᵢᵀ H dᵢ + dⱼᵀ H dⱼ) / 2,   e = (dᵢ + dⱼ) / √2

    But over so long a step they have the larger truncation error. So they are weighted by the
    noise in the gradients, which is measured by the gradients' second differences, `scatter`.
    Along a step that is not used, f counts as constant.
    """
    p = len(gradient)
    i, j = _pairs(p)
    ahead, behind, pair_ahead, pair_behind = jnp.split(rises, [p, 2 * p, 2 * p + len(i)])
    slopes = (ahead - behind) / 2
    curvatures = ahead + behind
    cross_terms = pair_ahead + pair_behind - (curvatures[i] + curvatures[j]) / 2
    from_values = jnp.where(jnp.eye(p, dtype=bool), curvatures[None], hessian)
    from_values = from_values.at[i, j].set(cross_terms).at[j, i].set(cross_terms)

    are_used = is_used[:, None] & is_used[None]
    gradient_noise = _mean_square(scatter, are_used) / (6 * span**2)
    mean_gradient = gradient + jnp.mean(scatter, 0) / 4  # Half the centre's, half the others'.
    gradient = slopes + (mean_gradient - slopes) / (1 + gradient_noise / 0.01)
    hessian = from_values + (hessian - from_values) / (1 + gradient_noise / 0.03)

    # For a quadratic, the slope between two steps follows from the slopes along them.
    slope_errors = (pair_ahead - pair_behind) / 2 - (slopes[i] + slopes[j]) / 2**0.5
    value_noise = _mean_square(slope_errors, are_used[i, j])
    is_constant_elsewhere = jnp.all(is_used | (jnp.abs(curvatures) < 1))
    is_reliable = (gradient_noise < 25) & (value_noise < (span**2 / 4) ** 2) & is_constant_elsewhere
    return jnp.where(are_used, hessian, 0), jnp.where(is_used, gradient, 0), is_reliable


def _mean_square(x: Array, mask: Array) -> Float[Array, ""]:
    return jnp.sum(jnp.where(mask, x**2, 0)) / jnp.maximum(jnp.sum(mask, dtype=x.dtype), 1)


def _decompose(
    hessian: Float[Array, "p p"],
    gradient: Float[Array, " p"],
    point: Float[Array, " p"],
    coordinates: Coordinates,
    is_trend: bool = False,
) -> Information:
    """The information, from the eigendecomposition of a measured Hessian at unit diagonal.

    `is_trend` says that it was measured over long steps, which resolve less.
    """
    tolerances = _tolerances(hessian)
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    diagonal = jnp.diagonal(hessian)
    scales = coordinates.scales(point)
    least = jnp.where(coordinates.is_constrained, 0.25 if is_trend else 0.01, tolerances.flat)
    is_flat = jnp.abs(diagonal) * scales**2 < least
    errors = jnp.where(is_flat, scales, jnp.abs(jnp.where(is_flat, 1, diagonal)) ** -0.5)
    units = jnp.where(is_flat, 0, errors)
    scaled = units[:, None] * hessian * units[None]

    # Every gradient is orthogonal to a null direction, however noisy. Symmetrising would hide
    # that, so the null space comes from the SVD. The asymmetry measures the noise.
    noise = 3 * (jnp.linalg.norm(scaled - scaled.T) + jnp.linalg.norm(units * gradient))
    threshold = jnp.clip(noise, *tolerances.null)
    _, singular_values, right_vectors = jnp.linalg.svd(scaled + identity * is_flat[None])
    null_space = right_vectors.T * (singular_values < threshold)[None]

    # Flat coordinates get the eigenvalue `marker` and null directions twice that, to tell them by.
    onto_null = null_space @ null_space.T
    onto_rest = identity * ~is_flat[None] - onto_null
    marker = 2 * (1 + singular_values[0])
    symmetric = onto_rest @ (scaled + scaled.T) @ onto_rest / 2
    eigenvalues, vectors = jnp.linalg.eigh(symmetric + marker * (identity - onto_rest + onto_null))
    is_axis = eigenvalues < 0.75 * marker
    lengths = jnp.where(is_axis, jnp.maximum(jnp.abs(eigenvalues), threshold) ** -0.5, 0)

    # Towards a boundary f varies like exp(±z), so that its slope and its curvature are alike.
    # If it falls inwards, this is a plateau: go to where f would have fallen by a tenth.
    is_exponential = is_flat & coordinates.is_constrained & (abs(diagonal) < 5 * abs(gradient))
    fall = jnp.where(is_exponential & (diagonal < 0), -diagonal, 0.1)
    off_plateau = jnp.clip(-gradient / fall * jnp.log(0.1 / fall), -50, 50)
    off_saddle = jnp.where(eigenvalues[0] < 0, vectors[:, 0] * units, 0)
    return Information(
        conditional_errors=errors,
        is_flat=is_flat,
        tends_to_boundary=is_exponential & (diagonal > 0),
        null_space=null_space,
        axes=units[:, None] * vectors * lengths[None],
        signs=jnp.sign(eigenvalues) * is_axis,
        complement=errors[:, None] * vectors * ~is_axis[None],
        is_null=eigenvalues > 1.5 * marker,
        escape=off_plateau + off_saddle,
    )
