"""The Kalman update of every component, in square-root form.

The Kalman update in clutter: each component under each detection, and under none.
"""

import functools
import math
import operator

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import compress_measurements, condition_factors, take, triangularize
from .._numerics.weights import normalize
from ..densities.components import Components
from ..linearization.propagate import Joint
from ..mixtures.resampling import thin
from ..models.measurement import Measurement


def posterior_log_weights(
    joint: Joint, y: Float[Array, " m"], observed: Bool[Array, " m"]
) -> Float[Array, "*b"]:
    """Each component's log weight plus the log-likelihood of y under it."""
    outputs, residual, observed, log_weights = _innovation(joint, y, observed)
    return (
        log_weights + score_innovation(triangularize(outputs, len(outputs)), residual, observed)[1]
    )


def mean_nis(joint: Joint, y: Float[Array, " m"], observed: Bool[Array, " m"]) -> Float[Array, ""]:
    """The squared Mahalanobis distance of y from the components, by their posterior weights."""
    outputs, residual, observed, log_weights = _innovation(joint, y, observed)
    whitened, scores = score_innovation(triangularize(outputs, len(outputs)), residual, observed)
    weights = jnp.exp(normalize(log_weights + scores)[0])
    return jnp.sum(jnp.where(weights > 0, weights * la.total(whitened**2), 0))


def kalman_update(
    joint: Joint, y: Float[Array, "m *#b"], observed: Bool[Array, " m"], square: bool = True
) -> Components:
    """Each component's posterior, with the log weights of `weigh`. `square` is for `condition`."""
    state = joint.state
    outputs, residual, observed, log_weights = _innovation(joint, y, observed)
    lower, gain, factors = condition_factors(outputs, state.factors, square)
    whitened, log_likelihood = score_innovation(lower, residual, observed)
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
        jnp.where(la.append_axes(observed, mean.ndim), la.append_axes(y, mean.ndim), 0) - mean,
        joint.angles,
    )
    count = slope.shape[1] + bends.shape[1] + 1
    if joint.scales is None or len(y) <= count:
        return joint.output_factor, residual, observed, log_weights
    rows, log_volume = compress_measurements(
        la.concatenate([slope, bends, residual[:, None]], 1), joint.scales
    )
    log_volume += (jnp.sum(observed, dtype=y.dtype) - count) * math.log(math.tau) / 2
    outputs = la.concatenate([rows[:, :-1], la.identity_like(rows)], 1)
    return outputs, rows[:, -1], jnp.ones(count, bool), log_weights - log_volume


def score_innovation(
    lower: Float[Array, "m m *b"], residual: Float[Array, "m *b"], observed: Bool[Array, " m"]
) -> tuple[Float[Array, "m *b"], Float[Array, "*b"]]:
    """L⁻¹ r, and log N(r; 0, L Lᵀ) over the observed entries, which is −inf if L is singular."""
    lost = (la.diagonal(lower) == 0) & la.append_axes(observed, residual.ndim)
    singular = jnp.any(lost, 0) if len(lost) > la.SMALL else functools.reduce(operator.or_, lost)
    lower = la.without_zero_pivots(lower)
    whitened = la.solve_lower(lower, residual[:, None])[:, 0]
    # A missing entry now counts as a standard normal one at its mean; take its density out again.
    missing = 0.5 * math.log(2 * math.pi) * jnp.sum(~observed, dtype=residual.dtype)
    return whitened, jnp.where(singular, -jnp.inf, la.log_normal(lower, whitened) + missing)


def update_in_clutter(
    joint: Joint, scan: Measurement, capacity: int
) -> tuple[Components, Float[Array, ""]]:
    """The posterior, thinned out if it has more than `capacity` components; and the evidence."""
    assert scan.y is not None
    joint = joint.flatten()
    state, (count,), num_detections = joint.state, joint.state.batch_shape, len(scan.y)
    # Detections differ only in their residuals, so they share the gain and the covariance.
    lower, gain, narrowed = condition_factors(joint.output_factor, state.factors)
    residuals = wrap(scan.y.T[:, :, None] - joint.output.mean[:, None], joint.angles)
    whitened, scores = score_innovation(lower[:, :, None], residuals, scan.observed)
    log_weights, evidence = normalize((state.log_weights[None] + scan.hypotheses(scores)).ravel())
    slots, log_weights = thin(log_weights, capacity)
    parents, is_missed = slots % count, slots >= count * num_detections
    whitened = take(jnp.pad(whitened, [(0, 0), (0, 1), (0, 0)]).reshape(len(lower), -1), slots)
    whitened = jnp.where(log_weights[None] > -jnp.inf, whitened, 0)
    means = take(state.means, parents) + la.matvec(take(gain, parents), whitened)
    factors = jnp.concatenate([narrowed, triangularize(state.factors)], -1)
    factors = take(factors, parents + count * is_missed)
    return Components(log_weights, wrap(means, state.angles), factors, state.angles), evidence
