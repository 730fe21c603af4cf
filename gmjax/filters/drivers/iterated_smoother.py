"""The iterated extended smoother, and the iterated posterior linearisation smoother.

Each iteration linearises the whole model around the smoothed Gaussians N(mₜ, Pₜ),

    xₜ = Aₜ (xₜ₋₁ − mₜ₋₁) + aₜ + qₜ,   yₜ = Hₜ (xₜ − mₜ) + bₜ + rₜ

and runs the Kalman filter and the RTS smoother on that, from the original prior. (Bell, "The
Iterated Kalman Smoother as a Gauss-Newton Method", 1994; García-Fernández, Svensson and Särkkä,
"Iterated Posterior Linearization Smoother", 2017.)
"""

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
from ...linearization.iterated import Iterated, secant_step_size
from ...linearization.propagate import propagate
from ...linearization.rule import AbstractRule
from ...models.binding import dynamics_at, observation_at
from ...models.bound_function import AbstractBoundFunction
from ...models.functions import Additive
from ...models.measurement import Measurement
from ...models.sensors import Sensor, by_name, like_observation, map_sensors
from ...updates.exact_readings import informative_readings
from ...updates.singular_noise import NoisyAdditive
from ..ekf import EKF
from .passes import ForwardPass, backward_pass, forward_pass


class _AffineFunction(NamedTuple):
    """matrix · (x − anchor) + noise, where the noise's mean is the output at the anchor."""

    anchor: Float[Array, " d"]
    matrix: Float[Array, "m d"]
    noise: Factored


class _Iteration(NamedTuple):
    """What one iteration hands to the next. Steps are in the path's standard deviations.

    Attributes:
        path: The Gaussians for x₀ … x_T that the model is linearised around next.
        step: The last full step of their means.
        damping: The fraction of it that was taken.
        shortest: The least length of any full step so far.
        best: The path from which that step began.
    """

    path: Components
    step: Float[Array, " n"]
    damping: Float[Array, ""]
    shortest: Float[Array, ""]
    best: Components


def relinearized(run: ForwardPass, rule: Iterated) -> ForwardPass:
    """The forward pass on the converged linearisation of the model. `filtered` stays as it is.

    It uses the readings that the filter's gates accepted.
    """
    if not len(run.steps.time):
        return run
    eps = float(jnp.finfo(run.last.dtype).eps)
    predicted_stds, observations = _first_predictions(run, rule.rule)

    def filter_around(path: Components) -> ForwardPass:
        return _linearized_pass(run, rule.rule, observations, path, predicted_stds)

    def improve(last: _Iteration) -> _Iteration:
        path = last.path
        target = _smoothed(filter_around(path))
        step = wrap((target.means - path.means)[..., 0].T, run.backward.model._angles).T
        stds = lax.stop_gradient(jnp.sqrt(jnp.sum(path.factors[..., 0] ** 2, 2)))
        stds = lax.stop_gradient(stds + 1000 * eps * jnp.abs(path.means[..., 0]))
        scaled_step = lax.stop_gradient(step / jnp.where(stds > 0, stds, 1)).ravel()
        length = jnp.max(jnp.abs(scaled_step))
        # A step that is longer than an earlier one is not converging, so less of it is taken.
        damping = secant_step_size(last.step, scaled_step, last.damping)
        damping = damping * jnp.minimum(last.shortest / (length + eps), 1)
        damping = jnp.maximum(damping, 0.05)
        moved = path.replace(
            means=path.means + damping * step[..., None],
            factors=path.factors + damping * (target.factors - path.factors),
        )
        best = select(length < last.shortest, path, last.best)
        return _Iteration(moved, scaled_step, damping, jnp.fmin(length, last.shortest), best)

    def iterate(last: _Iteration, _: None) -> tuple[_Iteration, None]:
        should_continue = (last.shortest > max(rule.tolerance, 100 * eps)) & la.all_finite(
            last.step
        )
        return loops.cond(should_continue, lambda: improve(last), lambda: last), None

    path = _smoothed(run)
    zero = jnp.zeros((), path.dtype)
    start = _Iteration(path, jnp.zeros(path.means.size, path.dtype), zero, zero + jnp.inf, path)
    end, _ = loops.scan(jax.checkpoint(iterate), start, length=rule.max_steps)
    return filter_around(end.best)._replace(filtered=run.filtered)


def _smoothed(run: ForwardPass) -> Components:
    """The stack of smoothed Gaussians for x₀ … x_T."""
    rows, first, _ = backward_pass(run, lambda belief, _: belief)
    return jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, rows)


def _first_predictions(
    run: ForwardPass, rule: AbstractRule
) -> tuple[Float[Array, "t+1 d"], PyTree[Float[Array, "t m"]]]:
    """The first pass's standard deviations of x₀ … x_T before each was observed, and the
    observations without the readings that it found redundant.

    A regression's matrices are too inexact for a later pass to find those again.
    """
    model = run.backward.model._modes[0]

    def predict(before: Components, y: PyTree, u: PyTree) -> tuple[Array, PyTree]:
        dynamics = dynamics_at(model, u, before.dtype)
        predicted = propagate(rule, dynamics, before).marginal().flatten()
        y = map_sensors(lambda x, y: informative_readings(x.model, predicted, y, u), model, y)
        return predicted.variances()[1], y

    _, first = jax.tree.map(lambda x: x[0], run.steps.before).variances()
    rest, observations = jax.vmap(predict)(run.steps.before, run.observations, run.steps.u)
    return lax.stop_gradient(jnp.sqrt(jnp.concatenate([first[None], rest]))), observations


def _linearized_pass(
    run: ForwardPass,
    rule: AbstractRule,
    observations: PyTree[Float[Array, "t m"]],
    path: Components,
    predicted_stds: Float[Array, "t+1 d"],
) -> ForwardPass:
    """The Kalman filter on the model linearised around `path`, the Gaussians for x₀ … x_T."""
    model = run.backward.model._modes[0]

    def linearize_sensor(alone: Sensor, y: Array, after: tuple, u: PyTree) -> tuple:
        sensor = observation_at(alone.model, u, y.dtype, Measurement(None, ~jnp.isnan(y)))
        affine = _linearize(rule, sensor, *after)
        # An affine function does not wrap, so y is moved to within π of its output.
        output = affine.noise.components.means[:, 0]
        y = jnp.where(jnp.isnan(y), y, output + wrap(jnp.nan_to_num(y) - output, sensor.angles))
        return y, affine

    def linearize_step(before: tuple, after: tuple, y: PyTree, u: PyTree) -> tuple:
        """The readings, and an input that holds the affine dynamics and sensors."""
        pairs = by_name(model, map_sensors(lambda x, y: linearize_sensor(x, y, after, u), model, y))
        y = like_observation(model, {name: y for name, (y, _) in pairs.items()})
        dynamics = _linearize(rule, dynamics_at(model, u, path.dtype), *before)
        return y, (dynamics, {name: affine for name, (_, affine) in pairs.items()})

    def from_input(name: str | None, output_angles: tuple[int, ...] = ()) -> Additive:
        """The model function that applies a sensor's `_AffineFunction`, or else the dynamics'."""

        def pick(u: Any) -> _AffineFunction:
            return u[0] if name is None else u[1][name]

        def fn(x: Array, u: Any) -> Array:
            return la.matvec(pick(u).matrix, wrap(x - pick(u).anchor, model._angles))

        return NoisyAdditive(fn, lambda u: pick(u).noise, output_angles)

    before = jax.tree.map(lambda x: x[:-1], (path, predicted_stds))
    after = jax.tree.map(lambda x: x[1:], (path, predicted_stds))
    ys, inputs = jax.vmap(linearize_step)(before, after, observations, run.steps.u)
    sensors = like_observation(model, {name: from_input(name) for name in by_name(model, ys)})
    linear_model = checks.altered(
        model, dynamics=from_input(None, model._angles), observation=sensors, _version=None
    )
    return forward_pass(EKF(), linear_model, ys, inputs, None, "last")


def _linearize(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    gaussian: Components,
    predicted_stds: Float[Array, " d"],
) -> _AffineFunction:
    """The linearisation of `fn` around one Gaussian.

    A perfect sensor leaves a singular covariance, over which no slope can be regressed. So it is
    widened a little, by a fraction of `predicted_stds` where it has no variance at all.
    """
    eps = float(jnp.finfo(gaussian.dtype).eps)
    mean, variances = gaussian.variances()
    stds, magnitudes = lax.stop_gradient((jnp.sqrt(variances), jnp.abs(mean)))
    is_resolved = stds > 100 * eps * magnitudes + eps**0.75 * predicted_stds
    stds = jnp.where(is_resolved, stds, predicted_stds)
    jitter = jnp.diag(jnp.maximum(eps ** (1 / 3) * stds, 32 * eps * magnitudes))[..., None]
    lower = triangularize(la.concatenate([gaussian.factors, jitter], 1))
    joint = propagate(rule, fn, gaussian.replace(factors=lower)).flatten()
    # A mixture noise gives a slope A L for each of its components, and they are averaged.
    log_weights = joint.state.log_weights
    slope = jnp.sum(jnp.exp(log_weights)[None, None] * joint.output.slope, -1, keepdims=True)
    matrix = la.matmul(slope, la.inverse_lower(la.without_zero_pivots(lower)))[..., 0]
    noise = Components(log_weights, joint.output.mean, joint.output_factor[:, len(mean) :])
    return _AffineFunction(mean, matrix, Factored(noise, fn.valid))
