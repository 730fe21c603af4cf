"""The Kalman update of every component, in square-root form."""

import functools
import math
import operator

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import condition, triangularize
from ..densities.components import Components
from ..propagation.rule import Joint


def weigh(joint: Joint, y: Float[Array, " m"], observed: Bool[Array, " m"]) -> Float[Array, "*b"]:
    """Each component's log weight plus the log-likelihood of y under it."""
    return _innovation(joint, triangularize(joint.output_factor, len(y)), y, observed)[1]


def correct(joint: Joint, y: Float[Array, " m"], observed: Bool[Array, " m"]) -> Components:
    """Each component's posterior, with the log weights of `weigh`."""
    state, outputs = joint.state, joint.output_factor
    padding = [(0, 0)] * state.factors.ndim
    padding[1] = (0, outputs.shape[1] - state.factors.shape[1])
    lower, gain, factors = condition(outputs, jnp.pad(state.factors, padding))
    whitened, log_weights = _innovation(joint, lower, y, observed)
    means = wrap(state.means + la.matvec(gain, whitened), state.angles)
    return state.replace(log_weights=log_weights, means=means, factors=factors)


def _innovation(
    joint: Joint, lower: Float[Array, "m m *b"], y: Float[Array, " m"], observed: Bool[Array, " m"]
) -> tuple[Float[Array, "m *b"], Float[Array, "*b"]]:
    """The whitened residual and the new log weight. Missing entries have zero rows in `joint`."""
    mean = joint.output.mean
    residual = wrap(la.lift(jnp.where(observed, y, 0), mean.ndim) - mean, joint.angles)
    whitened, log_likelihood = score_residual(lower, residual, observed)
    return whitened, joint.state.log_weights + log_likelihood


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
