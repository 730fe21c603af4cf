"""Minimising a negative log-likelihood f, and measuring its Hessian, from gradients alone.

At the minimum, the Hessian of f is the observed information, whose inverse is the estimate's
covariance. So lengths are measured in standard errors here, and a move of one costs ½ in f.

1. BFGS with a backtracking line search finds a stationary point.
2. Finite differences of the gradient give the Hessian there.
3. A few trial points test that quadratic model, and each coordinate in which f is flat is searched
   to its ends. At a saddle or on a plateau, BFGS starts again.
4. Splitting, merging and resampling make f discontinuous. If the test shows that, Newton's method
   goes on, with finite differences so long that they follow the trend of f.

BFGS, the line search and Newton's method are from Nocedal and Wright, "Numerical Optimization".
The safeguards around them are heuristics; docs/benchmarks.md measures what each is worth.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._jax.loops import select
from .evaluation import Coordinates, Evaluate, Evaluation, rounding_error, tolerances_for
from .information import Information, decompose, evaluate_around, finite_differences
from .plateaus import search_plateaus
from .roots import diagonalize_roots, in_frames, is_near_singular

_MAX_ROUNDS = 10
"""The most runs of BFGS, and the most Newton steps."""


class Minimum(NamedTuple):
    """The lowest point, and the information there."""

    best: Evaluation
    information: Information
    converged: Bool[Array, ""]


def minimize(objective: Evaluate, start: Evaluation, coordinates: Coordinates) -> Minimum:
    """A local minimum of f and the observed information there, from the evaluation `start`.

    Each point ends with the frames of `roots.py`, if the parameters include covariance matrices.
    """
    with jax.default_matmul_precision("highest"):
        state = _restarted_bfgs(objective, start, coordinates)
        objective = in_frames(objective, state.frames)
        minimum = _smoothed_newton(objective, state.minimum, state.is_rough, state.coordinates)
        point = jnp.concatenate([minimum.best.point, state.frames])
        return minimum._replace(best=minimum.best._replace(point=point))


# BFGS and its restarts


class _RestartState(NamedTuple):
    minimum: Minimum
    frames: Float[Array, " f"]
    coordinates: Coordinates
    error_limits: Float[Array, " p"]
    inverse_hessian: Float[Array, "p p"]
    is_rough: Bool[Array, ""]
    has_failed: Bool[Array, ""]
    num_rounds: Int[Array, ""]


def _restarted_bfgs(
    plain_objective: Evaluate, start: Evaluation, coordinates: Coordinates
) -> _RestartState:
    """Steps 1 to 3, until the point is a minimum or f proves rough."""
    tolerances = tolerances_for(start.point)
    roots = coordinates.roots

    def goes_on(state: _RestartState) -> Bool[Array, ""]:
        is_over = state.minimum.converged | state.is_rough | state.has_failed
        return ~is_over & (state.num_rounds < _MAX_ROUNDS)

    def one_round(state: _RestartState) -> _RestartState:
        coordinates = state.coordinates
        frames = state.frames
        objective = in_frames(plain_objective, frames)
        best, inverse = _bfgs(objective, state.minimum.best, state.inverse_hessian, coordinates)
        variances = jnp.diagonal(inverse)
        if roots:
            point, new_frames, variances = diagonalize_roots(best, variances, frames, roots)
            turned = in_frames(plain_objective, new_frames)(point)
            best, frames = select(turned.is_finite(), (turned, new_frames), (best, frames))
            objective = in_frames(plain_objective, frames)
            for indices in roots:
                typical = jnp.asarray(coordinates.typical).at[indices].set(1)
                coordinates = coordinates._replace(typical=typical)

        lengths = _difference_steps(best, variances, state.error_limits, coordinates)
        hessian, gradient, _ = finite_differences(
            objective, best, jnp.diag(lengths), tolerances.is_central
        )
        is_finite = jnp.all(jnp.isfinite(hessian))
        information = decompose(hessian, gradient, best.point, coordinates)
        # The outer product misses the curvature where every term's gradient vanishes, as at the
        # root of a variance of 0. Differences that prove too long are taken again.
        is_too_long = lengths > tolerances.step**0.5 * information.conditional_errors
        is_measured = is_finite & ~jnp.any(is_too_long)
        error_limits = jnp.where(is_too_long, information.conditional_errors, state.error_limits)

        is_rough, has_escaped, lowest = _test_model(objective, best, information, coordinates)
        is_rough &= is_measured
        has_escaped &= is_finite & ~is_rough
        best = select(has_escaped, lowest, best)

        # The later rounds do without the finer tests, which noise in the gradient may fail.
        is_exacting = ~is_rough & (state.num_rounds < _MAX_ROUNDS - 4)
        least_slope = jnp.where(is_exacting, tolerances.jump / 20, jnp.inf)
        least_change = jnp.where(is_rough, coordinates.span**2, tolerances.jump)
        is_searched = information.is_flat & is_finite & ~has_escaped
        plateaus = search_plateaus(
            objective, best, is_searched, coordinates, least_change, least_slope
        )
        has_escaped |= plateaus.has_changed
        information = information._replace(
            tends_to_boundary=information.tends_to_boundary | plateaus.is_on_boundary
        )

        distance = jnp.linalg.norm(information.axes.T @ gradient)
        is_minimum = (distance < tolerances.distance) & jnp.all(information.signs >= 0)
        # Near a boundary, a small fraction of a standard error is a long way in a logarithm.
        has_far_to_go = jnp.abs(information.covariance @ gradient) > 0.01
        has_far_to_go |= information.is_flat & (jnp.abs(gradient) > least_slope)
        is_minimum &= ~(is_exacting & jnp.any(has_far_to_go & coordinates.is_constrained))
        converged = is_measured & is_minimum & ~is_rough & ~has_escaped

        # The ridge lets the next run move along flat coordinates and null directions too.
        scales = plateaus.coordinates.scales(plateaus.best.point)
        flat_ridge = scales**2 / jnp.clip(jnp.abs(plateaus.best.gradient) * scales, 1e-4, 1)
        ridge = jnp.where(information.is_flat, flat_ridge, 1e-3 * information.conditional_errors**2)
        return _RestartState(
            minimum=Minimum(plateaus.best, information, converged),
            frames=frames,
            coordinates=plateaus.coordinates,
            error_limits=jnp.where(is_measured, jnp.inf, error_limits),
            inverse_hessian=information.covariance + jnp.diag(ridge),
            is_rough=is_rough & ~has_escaped,
            has_failed=~is_finite,
            num_rounds=state.num_rounds + 1,
        )

    point, frames = jnp.split(start.point, [len(start.gradient)])
    start = start._replace(point=point)
    identity = jnp.eye(len(start.point), dtype=start.point.dtype)
    shapes = jax.eval_shape(decompose, identity, start.gradient, start.point, coordinates)
    initial = _RestartState(
        minimum=Minimum(start, jax.tree.map(jnp.zeros_like, shapes), jnp.bool(False)),
        frames=frames,
        coordinates=coordinates,
        error_limits=jnp.full_like(start.point, jnp.inf),
        inverse_hessian=_first_inverse_hessian(start, coordinates),
        is_rough=jnp.bool(False),
        has_failed=~start.is_finite(),
        num_rounds=jnp.int32(0),
    )
    return loops.while_loop(goes_on, one_round, initial)


def _difference_steps(
    at: Evaluation,
    variances: Float[Array, " p"],
    error_limits: Float[Array, " p"],
    coordinates: Coordinates,
) -> Float[Array, " p"]:
    """Each coordinate's step for the finite differences: a fraction of its likely error."""
    if at.outer_product is None:
        errors = variances**0.5
    else:
        errors = jnp.diagonal(_approximate_hessian(at, coordinates)) ** -0.5
    errors = jnp.fmin(errors, jnp.minimum(coordinates.scales(at.point), error_limits))
    # Near a boundary, f is far from quadratic over a standard error of a logarithm.
    lengths = jnp.minimum(tolerances_for(at.point).step * errors, coordinates.step_limits / 64)
    lengths = jnp.maximum(lengths, rounding_error(at.point))
    return (at.point + lengths) - at.point  # As they will be rounded.


def _first_inverse_hessian(at: Evaluation, coordinates: Coordinates) -> Float[Array, "p p"]:
    """BFGS's first estimate of the inverse Hessian, which takes no more evaluations.

    It is the inverse of the outer product of the gradients, if that is known. But its Newton step
    promises a decrease of at most the number of terms, which the rounding of f hides if the start
    is far off. Otherwise it is the diagonal that makes the step at most one scale long.
    """
    scales = coordinates.scales(at.point)
    slopes = at.gradient * scales
    largest = 1 + jnp.max(jnp.abs(slopes))  # The squares of the slopes may overflow.
    diagonal = jnp.diag(scales**2 / (1 + largest * jnp.linalg.norm(slopes / largest)))
    if at.outer_product is None:
        return diagonal
    hessian = _approximate_hessian(at, coordinates)
    units = jnp.diagonal(hessian) ** -0.5
    equilibration = jnp.outer(units, units)
    inverse = equilibration * jnp.linalg.inv(equilibration * hessian)
    promised = at.gradient @ inverse @ at.gradient
    return jnp.where(1 + promised > 100 * rounding_error(at.value), inverse, diagonal)


def _approximate_hessian(at: Evaluation, coordinates: Coordinates) -> Float[Array, "p p"]:
    """The outer product of the gradients with a small ridge, a stand-in for the Hessian.

    See Berndt, Hall, Hall and Hausman, "Estimation and inference in nonlinear structural models".
    """
    assert at.outer_product is not None
    scales = coordinates.scales(at.point)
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
    tolerance = tolerances_for(start.point).decrease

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
    discrepancy = jnp.abs(change - trapezoid) - rounding_error(old.value)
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
    is_convex = s @ y > jnp.finfo(s.dtype).eps ** 2
    inverse_hessian = jnp.where(is_convex, scaled, stretched)

    solver: Any = optx.BFGS(rtol=0.0, atol=0.0)
    # In this unit of f, the update's square of sᵀ y neither overflows nor underflows.
    unit = jnp.where(is_convex, s @ y, 1)
    before, _ = solver.init_hessian(old.point, old.value, old.gradient / unit)
    before = eqx.tree_at(lambda info: info.hessian_inv.pytree, before, inverse_hessian * unit)
    at_new = optx.FunctionInfo.EvalGrad(new.value, new.gradient / unit)
    after, _ = solver.update_hessian(old.point, new.point, before, at_new, None)
    return after.hessian_inv.pytree / unit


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
    trials = evaluate_around(objective, center, offsets, jnp.where(tries_far, 6, 2))
    values = trials.value
    gradients = trials.gradient

    jump = tolerances_for(near).jump + rounding_error(center.value)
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
    # f is even in each eigenvalue of a covariance's root, so near 0 it is smooth but no parabola.
    is_folded = is_near_singular(center.point, jnp.linalg.norm(axes, axis=1), coordinates)
    is_rough = has_jumped | ((is_not_quadratic | is_spike) & ~is_folded)
    return is_rough, jnp.max(decreases) > jump, lowest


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
        hessian, gradient, is_reliable = finite_differences(
            objective, best, steps, is_central=True, span=span, is_null=previous.is_null
        )
        has_succeeded = is_accepted & jnp.all(jnp.isfinite(hessian))
        information = decompose(hessian, gradient, best.point, coordinates, is_trend=True)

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
        guess = decompose(best.outer_product, best.gradient, best.point, coordinates)
        start = start._replace(information=select(is_rough, guess, start.information))
    initial = _NewtonState(start, jnp.zeros_like(best.point), jnp.int32(0))
    return loops.while_loop(goes_on, one_round, initial).minimum
