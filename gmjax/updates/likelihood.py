"""The likelihood p(y | x) at given states, for every kind of observation model.

How it is computed depends on the model:

    Likelihood                     the user's `log_prob`
    affine in its noise            a Gaussian, or a Gaussian mixture, in closed form
    a mixture for each sensor      the product of the sensors' densities
    nonlinear in its noise         a change of variables; see `_invert_noise`
    Cluttered                      1 − P_D + P_D Σⱼ p(yⱼ | x) / λ(yⱼ), with any of those as p
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import loops
from .._jax.jaxprs import linearize
from .._jax.status import Fault, first_fault
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize
from .._numerics.weights import logsumexp
from ..densities.components import Components
from ..densities.dirac_mixture import particles
from ..densities.spaces.space import Space
from ..linearization.propagate import Joint, propagate
from ..linearization.rule import Linearized
from ..models.binding import observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.functions import Likelihood, as_point, at_each_point, call_function
from ..models.measurement import Measurement, fill_missing_inputs
from ..models.state_space import StateSpaceModel
from ..models.structure import is_affine
from .kalman import posterior_log_weights, score_innovation

_MAX_GAUSS_NEWTON_STEPS = 40

_LogLikelihoodOfY = Callable[[Float[Array, " m"]], Float[Array, " n"]]
"""Maps one measurement y to log p(y | x) at each of n fixed states."""


def log_likelihoods(
    model: StateSpaceModel, points: Float[Array, "d n"], measurement: Measurement, u: PyTree
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """Return log p(y | x) at each point, and the code of any fault."""
    assert measurement.y is not None
    sensor = model._watched(model._sensor)
    if isinstance(sensor, Likelihood):
        log_likelihood = _from_log_prob(sensor, model._space, points, measurement.observed, u)
        is_noise_valid = jnp.ones((), bool)
    else:
        fn = observation_at(model, u, points.dtype, measurement).for_sequential_update()
        log_likelihood = _from_noisy_function(sensor, fn, points)
        is_noise_valid = fn.valid

    if measurement.log_odds is None:
        values = log_likelihood(measurement.y)
    else:
        values = measurement.scan_log_likelihood(jax.vmap(log_likelihood)(measurement.y))
    code = first_fault(
        (~is_noise_valid, Fault.INVALID_OBSERVATION_NOISE),
        (~jnp.all(values < jnp.inf), Fault.OBSERVATION_NOT_FINITE),
    )
    return values, code


def _from_log_prob(
    sensor: Likelihood,
    space: Space,
    points: Float[Array, "d n"],
    observed: Bool[Array, " m"],
    u: PyTree,
) -> _LogLikelihoodOfY:
    """Return the user's log-likelihood, which is 0 on a step where nothing was observed."""
    zeros = jnp.zeros_like(points[0])
    name = "The `log_prob` of `observation`"

    def log_likelihood(y: Array) -> Array:
        # Where both branches are computed, a missing step's NaN must not reach the gradient.
        if_observed = functools.partial(jnp.where, jnp.any(observed))
        safe_y, safe_u = jax.tree.map(if_observed, (y, u), fill_missing_inputs((y, u), observed))

        def at(x: Array) -> Array:
            return call_function(sensor.log_prob, name, y=safe_y, x=space.unflatten(x), u=safe_u)

        return loops.cond(jnp.any(observed), lambda: at_each_point(at, points, name), lambda: zeros)

    return log_likelihood


def _from_noisy_function(
    sensor: Any, fn: AbstractBoundFunction, points: Float[Array, "d n"]
) -> _LogLikelihoodOfY:
    """Return the log-likelihood of y = h(x, r). `fn` is `sensor`, bound for this step."""
    assert fn.measurement is not None
    observed = fn.measurement.observed
    # At a point, linearising is exact if the function is affine in its noise.
    joint = propagate(
        Linearized(), fn, particles(jnp.zeros_like(points[0]), points, fn.state_space)
    )
    is_exact = fn.additive or _is_affine_in_noise(sensor, fn, points[:, 0])
    mixtures = fn.sensor_mixtures

    def log_likelihood(y: Array) -> Array:
        if mixtures is not None:
            residuals = joint.innovation(y, observed)
            residuals = wrap(residuals[:, None] - mixtures.offsets[..., None], fn.angles)
            return mixtures.log_prob(residuals, observed)
        if is_exact:
            values = posterior_log_weights(joint, y, observed)
        else:
            values = _invert_noise(fn, joint.state, y, observed)
        # A mixture noise adds a first axis, for its components.
        return values if values.ndim == 1 else logsumexp(values, 0)

    return log_likelihood


def _is_affine_in_noise(sensor: Any, fn: AbstractBoundFunction, x: Float[Array, " d"]) -> bool:
    """Return whether the traced function is plainly affine in its noise. False proves nothing."""
    state = fn.state_space.unflatten(x)

    def of_noise(noise: Array) -> Array:
        return fn.space.flatten(as_point(sensor.fn(state, noise, fn.u), state, "`fn`"))

    return not fn.space.is_curved and is_affine(of_noise, fn.noise.means[:, 0])


def is_nonlinear_in_noise(fn: AbstractBoundFunction, joint: Joint) -> Bool[Array, ""]:
    """Return whether `fn` departs from its linearisation in the noise, at the points of `joint`.

    This is a numerical test. It tries four fixed values of the whitened noise, out to 4 standard
    deviations, and allows an error of a thousandth of each output's standard deviation.
    """
    mean, _, jacobian = joint.output
    output_stds = jnp.sqrt(la.total(jacobian**2, 1))
    magnitudes = fn.space.magnitudes(mean if joint.origins is None else joint.origins)

    def departs_at(whitened: Array) -> Array:
        noise = fn.noise.means + la.matvec(fn.noise.factors, whitened[:, None])
        actual = fn.apply(joint.state.means, la.append_axes(noise, mean.ndim))
        if joint.origins is not None:
            actual = fn.space.to_chart(actual, joint.origins)
        linear_term = la.matvec(jacobian, la.append_axes(whitened, mean.ndim))
        error = wrap(actual - mean - linear_term, fn.angles)
        return jnp.any(jnp.abs(error) > 1e-3 * output_stds + _rounding_error(magnitudes))

    indices = np.arange(fn.noise.dimension)
    test_points = np.array([np.cos(indices + 0.5), 4 * np.cos(2 * indices + 0.3)])
    test_points = np.vstack([test_points, -test_points])
    return jnp.any(jax.vmap(departs_at)(jnp.asarray(test_points, mean.dtype)))


def only_spread_depends_on_state(fn: AbstractBoundFunction, belief: Components) -> Bool[Array, ""]:
    """Return whether the state changes the spread of some output of h(x, v), but not its mean.

    A Kalman update learns nothing from such an output, as from y = exp(x / 2) v. This is a
    numerical test, at the belief's mean and on either side of it. With the noise's mean μ and a
    step δ, h(x, μ + δ) − h(x, μ − δ) must vary with x, and their sum must not.
    """

    def steps_around(density: Components, multiples: list[float]) -> Float[Array, "n k"]:
        mean, variances = lax.stop_gradient(density.variances())
        direction = jnp.sqrt(variances) * np.cos(np.arange(len(variances)) + 0.5).astype(mean.dtype)
        offsets = direction[:, None] * jnp.asarray([multiples], mean.dtype)
        return density.space.unwrapped.plus(mean[:, None], offsets)

    states = steps_around(belief, [0, 0, 0.5, 0.5, -0.5, -0.5])
    noises = steps_around(fn.stored_noise, [0.5, -0.5] * 3)
    outputs = fn.apply(states, noises)
    rounding = _rounding_error(jnp.max(fn.space.magnitudes(outputs), 1, keepdims=True))
    outputs = fn.space.to_chart(outputs, outputs[:, :1]).reshape(-1, 3, 2)
    above, below = jnp.moveaxis(outputs[:, 1:] - outputs[:, :1], 2, 0)
    has_fixed_mean = jnp.abs(above + below) <= rounding
    has_varying_spread = jnp.abs(above - below) > 100 * rounding
    return jnp.any(jnp.all(has_fixed_mean & has_varying_spread, 1))


class _NoiseIterate(NamedTuple):
    """A whitened noise η, its residual e = y − h(x, μ + L η), and the Jacobian J = ∂h/∂η."""

    noise: Float[Array, "q *b"]
    residual: Float[Array, "m *b"]
    jacobian: Float[Array, "m q *b"]

    def innovation(self) -> Float[Array, "m *b"]:
        """Return e + J η: the residual at zero noise of the function as linearised here."""
        return self.residual + la.matvec(self.jacobian, self.noise)

    def minimum_norm_noise(self) -> Float[Array, "q *b"]:
        """Return the Gauss-Newton iterate Jᵀ (J Jᵀ)⁻¹ (e + J η)."""
        lower = la.without_zero_pivots(triangularize(self.jacobian, len(self.residual)))
        columns = la.concatenate([self.jacobian, self.innovation()[:, None]], 1)
        whitened = la.solve_lower(lower, columns)
        return la.matvec(la.transpose(whitened[:, :-1]), whitened[:, -1])


def _invert_noise(
    fn: AbstractBoundFunction, state: Components, y: Float[Array, " m"], observed: Bool[Array, " m"]
) -> Float[Array, "*b"]:
    """Return each point's log weight plus log p(y | x), for y = h(x, r) with r ~ N(μ, L Lᵀ).

    Gauss-Newton steps within a trust region find the whitened noise η of least norm for which
    h(x, μ + L η) = y. Linearising there, with e and J as in `_NoiseIterate`, gives

        p(y | x) ≈ N(e + J η; 0, J Jᵀ)

    If the noise has one entry for each observed one and h is one-to-one in it, this is the
    change-of-variables formula N(η; 0, I) / |det J|, and exact. Otherwise it is a Laplace
    approximation around one solution. The result is −inf where no noise explains y.
    """
    ndim = state.means.ndim
    q = fn.noise.dimension
    shape = (q, *state.batch_shape)
    noise_means = la.append_axes(fn.noise.means, ndim)
    noise_factors = la.append_axes(fn.noise.factors, ndim + 1)
    is_known = fn.space.observed_coordinates(observed)
    rounding = _rounding_error(fn.space.magnitudes(jnp.where(is_known, y, 0)))
    rounding = la.append_axes(rounding, ndim)

    def residual_at(noise: Array) -> Array:
        output = fn.apply(state.means, noise)
        measured = fn.space.reading_in_chart(y, observed, output)
        residual = wrap(measured - fn.space.center(output), fn.angles)
        return jnp.where(la.append_axes(observed, ndim), residual, 0)

    def evaluate(whitened: Array) -> _NoiseIterate:
        noise = noise_means + la.matvec(noise_factors, whitened)
        residual, jvp = linearize(residual_at, noise)
        jacobian = -jax.vmap(jvp, 1, 1)(jnp.broadcast_to(noise_factors, (q, *shape)))
        return _NoiseIterate(whitened, residual, jacobian)

    def has_converged(iterate: _NoiseIterate) -> Bool[Array, "*b"]:
        output_stds = jnp.sqrt(la.total(iterate.jacobian**2, 1))
        return jnp.all(jnp.abs(iterate.residual) <= 1e-4 * output_stds + rounding, 0)

    def should_continue(carry: tuple[_NoiseIterate, Array, int]) -> Bool[Array, ""]:
        iterate, _, count = carry
        return ~jnp.all(has_converged(iterate)) & (count < _MAX_GAUSS_NEWTON_STEPS)

    def trust_region_step(carry: tuple[_NoiseIterate, Array, int]) -> tuple:
        iterate, radius, count = carry
        step = iterate.minimum_norm_noise() - iterate.noise
        length = jnp.sqrt(la.total(step**2))
        step = jnp.fmin(1, radius / length)[None] * step
        trial = lax.stop_gradient(evaluate(iterate.noise + step))
        is_better = la.total(trial.residual**2) < la.total(iterate.residual**2)

        def accept(new: Array, old: Array) -> Array:
            leading = (1,) * (new.ndim - is_better.ndim)
            return jnp.where(is_better.reshape(leading + is_better.shape), new, old)

        radius = jnp.where(is_better, 2 * radius, jnp.fmin(radius, length) / 4)
        return jax.tree.map(accept, trial, iterate), radius, count + 1

    start = lax.stop_gradient(evaluate(jnp.zeros(shape, y.dtype)))
    radius = jnp.ones(state.batch_shape, y.dtype)
    solution, _, _ = loops.while_loop(should_continue, trust_region_step, (start, radius, 0))
    is_solved = has_converged(solution)

    # One more step, outside the loop, gives the solution its derivative.
    solution = evaluate(jnp.where(is_solved[None], solution.noise, 0))
    solution = evaluate(jnp.where(is_solved[None], solution.minimum_norm_noise(), 0))
    lower = triangularize(solution.jacobian, len(observed))
    _, values = score_innovation(lower, solution.innovation(), observed)
    return state.log_weights + jnp.where(is_solved | jnp.isnan(values), values, -jnp.inf)


def _rounding_error(x: Array) -> Array:
    return 16 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x)
