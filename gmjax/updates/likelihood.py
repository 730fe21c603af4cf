"""The likelihood of an observation that is not affine in its noise.

Gauss-Newton steps find the least noise that explains y, and the function is linearised there. If
the noise has one entry for each observed one and the function is one-to-one in it, that is the
change-of-variables formula, and exact. Otherwise it is a Laplace approximation around one solution.

The likelihood of an observation at given states, for every form of observation.
"""

import functools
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
from ..linearization.propagate import Joint, propagate
from ..linearization.rule import Linearized
from ..models.binding import observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.functions import Likelihood, at_each_point
from ..models.measurement import Measurement, fill_missing_inputs
from ..models.state_space import StateSpaceModel
from ..models.structure import is_affine
from .kalman import posterior_log_weights, score_innovation

_MAX_STEPS = 40


class _Guess(NamedTuple):
    """Whitened noise, what it leaves of y, and the output's derivative in it."""

    noise: Float[Array, "q *b"]
    residual: Float[Array, "m *b"]
    gain: Float[Array, "m q *b"]

    def linearized_residual(self) -> Float[Array, "m *b"]:
        """What y would differ by from the output at zero noise, were the function this line."""
        return self.residual + la.matvec(self.gain, self.noise)


def _rounding(x: Array) -> Array:
    return 16 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x)


def is_nonlinear_in_noise(fn: AbstractBoundFunction, joint: Joint) -> Bool[Array, ""]:
    """Whether some values of the noise move an output otherwise than the linear fit says."""
    mean, _, gain = joint.output
    spread, turns = jnp.sqrt(la.total(gain**2, 1)), np.arange(fn.noise.dimension)

    def bends(probe: Array) -> Array:
        noise = fn.noise.means + la.matvec(fn.noise.factors, probe[:, None])
        actual = fn.apply(joint.state.means, la.append_axes(noise, mean.ndim))
        error = wrap(actual - mean - la.matvec(gain, la.append_axes(probe, mean.ndim)), fn.angles)
        return jnp.any(jnp.abs(error) > 1e-3 * spread + _rounding(mean))

    probes = np.array([np.cos(turns + 0.5), 4 * np.cos(2 * turns + 0.3)])
    return jnp.any(jax.vmap(bends)(jnp.asarray(np.vstack([probes, -probes]), mean.dtype)))


def invert_noise(
    fn: AbstractBoundFunction, state: Components, y: Float[Array, " m"], observed: Bool[Array, " m"]
) -> Float[Array, "*b"]:
    """Each point's log weight plus the log-likelihood; −inf where no noise explains y."""
    ndim, shape = state.means.ndim, (fn.noise.dimension, *state.batch_shape)
    means, factors = (
        la.append_axes(fn.noise.means, ndim),
        la.append_axes(fn.noise.factors, ndim + 1),
    )
    y = la.append_axes(jnp.where(observed, y, 0), ndim)

    def guess(noise: Array) -> _Guess:
        value = means + la.matvec(factors, noise)
        output, push = linearize(lambda v: fn.apply(state.means, v), value)
        gain = jax.vmap(push, 1, 1)(jnp.broadcast_to(factors, (shape[0], *shape)))
        return _Guess(noise, wrap(y - output, fn.angles), gain)

    def newton(current: _Guess) -> Array:
        """The least noise that explains y along the current line."""
        lower = la.without_zero_pivots(triangularize(current.gain, len(y)))
        both = la.solve_lower(
            lower, la.concatenate([current.gain, current.linearized_residual()[:, None]], 1)
        )
        return la.matvec(la.transpose(both[:, :-1]), both[:, -1])

    def explains(current: _Guess) -> Bool[Array, "*b"]:
        spread = jnp.sqrt(la.total(current.gain**2, 1))
        return jnp.all(jnp.abs(current.residual) <= 1e-4 * spread + _rounding(y), 0)

    def advance(carry: tuple[_Guess, Array, int]) -> tuple[_Guess, Array, int]:
        current, reach, count = carry
        step = newton(current) - current.noise
        length = jnp.sqrt(la.total(step**2))
        trial = lax.stop_gradient(guess(current.noise + jnp.fmin(1, reach / length)[None] * step))
        better = la.total(trial.residual**2) < la.total(current.residual**2)
        current = jax.tree.map(
            lambda a, b: jnp.where(
                better.reshape((1,) * (a.ndim - better.ndim) + better.shape), a, b
            ),
            trial,
            current,
        )
        return current, jnp.where(better, 2 * reach, jnp.fmin(reach, length) / 4), count + 1

    start = lax.stop_gradient(guess(jnp.zeros(shape, y.dtype))), jnp.ones(shape[1:], y.dtype), 0
    found = loops.while_loop(
        lambda c: ~jnp.all(explains(c[0])) & (c[2] < _MAX_STEPS), advance, start
    )[0]
    # One more step, outside the loop, gives the solution its derivative.
    solved = explains(found)
    final = guess(
        jnp.where(solved[None], newton(guess(jnp.where(solved[None], found.noise, 0))), 0)
    )
    lower = triangularize(final.gain, len(y))
    score = score_innovation(lower, final.linearized_residual(), observed)[1]
    return state.log_weights + jnp.where(solved | jnp.isnan(score), score, -jnp.inf)


def _is_affine_in_noise(form: Any, fn: AbstractBoundFunction, x: Float[Array, " d"]) -> bool:
    return is_affine(lambda v: jnp.asarray(form.fn(x, v, fn.u)), fn.noise.means[:, 0])


def log_likelihoods(
    model: StateSpaceModel, points: Float[Array, "d n"], measurement: Measurement, u: PyTree
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """log p(y | x) at each point, and the code of any fault."""
    form, observed, valid = model._watched(model._sensor), measurement.observed, jnp.ones((), bool)
    zeros = jnp.zeros_like(points[0])
    if isinstance(form, Likelihood):

        def given(y: Array) -> Array:
            # Where both branches are computed, a missing step's NaN must not reach the gradient.
            keep = functools.partial(jnp.where, jnp.any(observed))
            y, v = jax.tree.map(keep, (y, u), fill_missing_inputs((y, u), observed))
            name = "The `log_prob` of `observation`"
            return loops.cond(
                jnp.any(observed),
                lambda: at_each_point(lambda x: form.log_prob(y, x, v), points, name),
                lambda: zeros,
            )
    else:
        fn = observation_at(model, u, points.dtype, measurement).for_sequential_update()
        # At a point, linearising is exact if the function is affine in its noise.
        joint, valid = propagate(Linearized(), fn, particles(zeros, points, ())), fn.valid

        is_affine = fn.additive or _is_affine_in_noise(form, fn, points[:, 0])

        def given(y: Array) -> Array:
            if fn.sensor_mixtures is not None:
                misses = jnp.where(observed, y, 0)[:, None] - joint.output.mean
                misses = wrap(misses[:, None] - fn.sensor_mixtures.offsets[..., None], fn.angles)
                return fn.sensor_mixtures.log_prob(misses, observed)
            if is_affine:
                values = posterior_log_weights(joint, y, observed)
            else:
                values = invert_noise(fn, joint.state, y, observed)
            return values if values.ndim == 1 else logsumexp(values, 0)

    assert measurement.y is not None
    is_scan = measurement.log_odds is not None
    values = (
        measurement.scan_log_likelihood(jax.vmap(given)(measurement.y))
        if is_scan
        else given(measurement.y)
    )
    return values, first_fault(
        (~valid, Fault.INVALID_OBSERVATION_NOISE),
        (~jnp.all(values < jnp.inf), Fault.OBSERVATION_NOT_FINITE),
    )
