"""The iterated smoothers: the whole model is fitted again to the smoothed Gaussians."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._jax import checks, loops
from ..._jax.loops import select
from ..._numerics import linalg as la
from ..._numerics.angles import wrap
from ..._numerics.factors import triangularize
from ...densities.components import Components
from ...densities.gaussian_mixture import Factored
from ...linearization.iterated import Iterated, secant_share
from ...linearization.propagate import propagate
from ...linearization.rule import AbstractRule
from ...models.binding import dynamics_at, observation_at
from ...models.bound_function import AbstractBoundFunction
from ...models.functions import Additive
from ...models.measurement import Measurement
from ..ekf import EKF
from .passes import ForwardPass, backward_pass, forward_pass


class _Line(NamedTuple):
    """matrix · (x − anchor) + noise, where the noise's mean is the output at the anchor."""

    anchor: Float[Array, " d"]
    matrix: Float[Array, "m d"]
    noise: Factored


def _fit_line(
    rule: AbstractRule, fn: AbstractBoundFunction, around: Components, expected: Float[Array, " d"]
) -> _Line:
    """A line even where a perfect sensor has left no width of the `expected` deviations."""
    eps, (mean, variances) = float(jnp.finfo(around.dtype).eps), around.variances()
    widths, size = lax.stop_gradient((jnp.sqrt(variances), jnp.abs(mean)))
    widths = jnp.where(widths > 100 * eps * size + eps**0.75 * expected, widths, expected)
    least = jnp.diag(jnp.maximum(eps ** (1 / 3) * widths, 32 * eps * size))[..., None]
    lower = triangularize(la.concatenate([around.factors, least], 1))
    joint = propagate(rule, fn, around.replace(factors=lower)).flatten()
    (outputs, slopes, _), log_weights = joint.output, joint.state.log_weights
    slope = jnp.sum(jnp.exp(log_weights)[None, None] * slopes, -1, keepdims=True)
    matrix = la.matmul(slope, la.inverse_lower(la.without_zero_pivots(lower)))[..., 0]
    noise = Components(log_weights, outputs, joint.output_factor[:, len(mean) :])
    return _Line(mean, matrix, Factored(noise, fn.valid))


def _expected(run: ForwardPass, rule: AbstractRule) -> Float[Array, "t+1 d"]:
    """The standard deviations of x₀ … x_T in the first pass, before each was observed."""

    def predicted(before: Components, u: PyTree) -> Array:
        fn = dynamics_at(run.model._modes[0], u, before.dtype)
        return propagate(rule, fn, before).marginal().flatten().variances()[1]

    first = jax.tree.map(lambda x: x[0], run.before).variances()[1]
    rest = jax.vmap(predicted)(run.before, run.inputs)
    return lax.stop_gradient(jnp.sqrt(jnp.concatenate([first[None], rest])))


def _linearized(
    run: ForwardPass, rule: AbstractRule, observations: Array, path: Components, expected: Array
) -> ForwardPass:
    """The Kalman filter on the lines around a stack of Gaussians for x₀ … x_T."""
    model, angles = run.model._modes[0], run.model._angles

    def lines(before: tuple, after: tuple, y: Array, u: PyTree) -> tuple:
        sensor = observation_at(model, u, y.dtype, Measurement(None, ~jnp.isnan(y)))
        look = _fit_line(rule, sensor, *after)
        # A line does not wrap, so the observation is moved to the line's own turn.
        centre = look.noise.components.means[:, 0]
        y = jnp.where(jnp.isnan(y), y, centre + wrap(jnp.nan_to_num(y) - centre, sensor.angles))
        return y, (_fit_line(rule, dynamics_at(model, u, y.dtype), *before), look)

    def form(part: int, wraps: tuple[int, ...]) -> Additive:
        def fn(x: Array, u: Any) -> Array:
            return la.matvec(u[part].matrix, wrap(x - u[part].anchor, angles))

        return Additive(fn, lambda u: u[part].noise, wraps)

    ys, inputs = jax.vmap(lines)(
        jax.tree.map(lambda x: x[:-1], (path, expected)),
        jax.tree.map(lambda x: x[1:], (path, expected)),
        observations,
        run.inputs,
    )
    linear = checks.altered(model, dynamics=form(0, angles), observation=form(1, ()), _version=None)
    return forward_pass(EKF(), linear, ys, inputs, None, "last")


def _smoothed(run: ForwardPass) -> Components:
    rows, first, _ = backward_pass(run, lambda belief, _: belief)
    return jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, rows)


def relinearized(
    run: ForwardPass, rule: Iterated, observations: Float[Array, "t m"]
) -> ForwardPass:
    """The forward pass on the model's lines, once they have settled. `filtered` stays as it is."""
    angles, eps = run.model._angles, float(jnp.finfo(observations.dtype).eps)
    if not len(observations):
        return run
    on_lines = functools.partial(
        _linearized, run, rule.rule, observations, expected=_expected(run, rule.rule)
    )

    def improve(
        path: Components, before: Array, share: Array, least: Array, best: Components
    ) -> tuple:
        goal = _smoothed(on_lines(path))
        step = wrap((goal.means - path.means)[..., 0].T, angles).T
        widths = lax.stop_gradient(jnp.sqrt(jnp.sum(path.factors[..., 0] ** 2, 2)))
        widths = lax.stop_gradient(widths + 1000 * eps * jnp.abs(path.means[..., 0]))
        scaled = lax.stop_gradient(step / jnp.where(widths > 0, widths, 1)).ravel()
        length = jnp.max(jnp.abs(scaled))
        # A step that is longer than an earlier one is no approach, so less of it is taken.
        share = secant_share(before, scaled, share) * jnp.minimum(least / (length + eps), 1)
        share = jnp.maximum(share, 0.05)
        factors = path.factors + share * (goal.factors - path.factors)
        moved = path.replace(means=path.means + share * step[..., None], factors=factors)
        best = select(length < least, path, best)
        return moved, scaled, share, jnp.fmin(length, least), best

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        goes_on = (carry[3] > max(rule.tolerance, 100 * eps)) & la.all_finite(carry[1])
        return loops.cond(goes_on, lambda: improve(*carry), lambda: carry), None

    path = _smoothed(run)
    zero = jnp.zeros((), path.dtype)
    start = path, jnp.zeros(path.means.size, path.dtype), zero, zero + jnp.inf, path
    best = loops.scan(jax.checkpoint(step), start, length=rule.max_steps)[0][-1]
    return on_lines(best)._replace(filtered=run.filtered)
