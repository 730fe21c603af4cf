"""The Kalman update of every component, in square-root form."""

import functools
import math
import operator

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import condition, fewer_rows, triangularize
from .._linalg.weights import normalize
from ..densities.components import Components
from ..propagation.joint import Joint


def weigh(joint: Joint, y: Float[Array, " m"], observed: Bool[Array, " m"]) -> Float[Array, "*b"]:
    """Each component's log weight plus the log-likelihood of y under it."""
    outputs, residual, observed, log_weights = _innovation(joint, y, observed)
    return log_weights + score_residual(triangularize(outputs, len(outputs)), residual, observed)[1]


def misfit(joint: Joint, y: Float[Array, " m"], observed: Bool[Array, " m"]) -> Float[Array, ""]:
    """The squared Mahalanobis distance of y from the components, by their posterior weights."""
    outputs, residual, observed, log_weights = _innovation(joint, y, observed)
    whitened, scores = score_residual(triangularize(outputs, len(outputs)), residual, observed)
    weights = jnp.exp(normalize(log_weights + scores)[0])
    return jnp.sum(jnp.where(weights > 0, weights * la.total(whitened**2), 0))


def correct(
    joint: Joint, y: Float[Array, "m *#b"], observed: Bool[Array, " m"], square: bool = True
) -> Components:
    """Each component's posterior, with the log weights of `weigh`. `square` is for `condition`."""
    state = joint.state
    outputs, residual, observed, log_weights = _innovation(joint, y, observed)
    lower, gain, factors = condition(outputs, state.factors, square)
    whitened, log_likelihood = score_residual(lower, residual, observed)
    means = wrap(state.means + la.matvec(gain, whitened), state.angles)
    return state.replace(log_weights=log_weights + log_likelihood, means=means, factors=factors)


def _innovation(
    joint: Joint, y: Float[Array, "m *#b"], observed: Bool[Array, " m"]
) -> tuple[Float[Array, "n k *b"], Float[Array, "n *b"], Bool[Array, " n"], Float[Array, "*b"]]:
    """The outputs' factor, their residual, which are observed, and the log weights so far.

    Missing entries have zero rows in `joint`. Many independent sensors are replaced by a few.
    """
    (mean, slope, bends), log_weights = joint.output, joint.state.log_weights
    residual = wrap(
        jnp.where(la.lift(observed, mean.ndim), la.lift(y, mean.ndim), 0) - mean, joint.angles
    )
    count = slope.shape[1] + bends.shape[1] + 1
    if joint.scales is None or len(y) <= count:
        return joint.output_factor, residual, observed, log_weights
    rows, log_volume = fewer_rows(la.join([slope, bends, residual[:, None]], 1), joint.scales)
    log_volume += (jnp.sum(observed, dtype=y.dtype) - count) * math.log(math.tau) / 2
    outputs = la.join([rows[:, :-1], la.identity_like(rows)], 1)
    return outputs, rows[:, -1], jnp.ones(count, bool), log_weights - log_volume


def score_residual(
    lower: Float[Array, "m m *b"], residual: Float[Array, "m *b"], observed: Bool[Array, " m"]
) -> tuple[Float[Array, "m *b"], Float[Array, "*b"]]:
    """L⁻¹ r, and log N(r; 0, L Lᵀ) over the observed entries, which is −inf if L is singular."""
    lost = (la.diagonal(lower) == 0) & la.lift(observed, residual.ndim)
    singular = jnp.any(lost, 0) if len(lost) > la.SMALL else functools.reduce(operator.or_, lost)
    lower = la.without_zero_pivots(lower)
    whitened = la.solve_lower(lower, residual[:, None])[:, 0]
    # A missing entry now counts as a standard normal one at its mean; take its density out again.
    missing = 0.5 * math.log(2 * math.pi) * jnp.sum(~observed, dtype=residual.dtype)
    return whitened, jnp.where(singular, -jnp.inf, la.log_normal(lower, whitened) + missing)
