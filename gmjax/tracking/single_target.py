"""What happens to each Gaussian by itself: survival, prediction, detection, birth and initiation.

Every function takes weighted Gaussians w N(m, P), which may be tracks or the components of an
intensity. Weights are never normalised here: each operation multiplies them by its probability or
likelihood. A Gaussian that a mixture noise splits is merged again by moment matching.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import checks
from .._jax.loops import save_choice, select
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize
from .._numerics.weights import safe_log
from ..densities.components import Components, concatenate_mixtures, slice_mixture
from ..linearization.iterated import Iterated
from ..linearization.propagate import Joint, propagate
from ..linearization.rule import AbstractRule
from ..mixtures.moment_matching import moment_match
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import PLACEHOLDER, Measurement, sobol_points
from ..models.multi_target import StateProbability
from ..updates.kalman import kalman_update

_KERNEL_BANDWIDTH = 0.25
"""The fraction of a standard deviation that each point keeps in `weight_by_probability`."""

_MOBILITY_SCALE = 10
"""The factor in `limit_shift`. Against a grid, 30 keeps more false tracks of slow targets."""

_MAX_INITIATION_STEPS = 10
"""The most linearisations in the iterated update that initiates a track."""


@functools.cache
def _unit_points(dimension: int) -> Float[np.ndarray, "d p"]:
    """Return at least 64 Sobol points for N(0, I), with exactly its mean and covariance."""
    from scipy.special import ndtri

    count = max(32, 2 ** (2 * dimension).bit_length())
    half = ndtri(sobol_points(dimension, count)).T
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / count), half)
    return np.hstack([half, -half])


def _point_offsets(factors: Float[Array, "d d *b"]) -> Float[Array, "d p *b"]:
    """Return L ξ for each factor L, and each of the `_unit_points` ξ."""
    points = jnp.asarray(_unit_points(len(factors)), factors.dtype)
    return la.matmul(factors, la.append_axes(points, factors.ndim))


def weight_by_probability(
    targets: Components, probability: StateProbability, complement: bool = False
) -> tuple[Components, Bool[Array, ""]]:
    """Return each Gaussian times p(x), or its complement 1 − p(x); and whether p lies in [0, 1].

    p is the probability of survival or of detection. If it depends on the state, the product is
    moment-matched over n points ξᵢ:

        w p(x) N(x; m, L Lᵀ) ≈ (w / n) Σᵢ p(m + L ξᵢ) N(x; m + √(1 − h²) L ξᵢ, h² L Lᵀ)

    The kernels of bandwidth h are a heuristic. They keep the covariance from becoming singular
    where p has a sharp edge.
    """

    def log_factor(values: Array) -> Array:
        return safe_log(1 - values if complement else values)

    if not probability.varies:
        values = probability.at(targets.means)
        weighted = targets.replace(log_weights=targets.log_weights + log_factor(values))
        return weighted, checks.is_probability(values)

    means = targets.means[:, None]
    offsets = _point_offsets(targets.factors)
    values = probability.at(wrap(means + offsets, targets.angles))
    kernels = Components(
        log_weights=log_factor(values),
        means=means + (1 - _KERNEL_BANDWIDTH**2) ** 0.5 * offsets,
        factors=(_KERNEL_BANDWIDTH * targets.factors)[:, :, None],
        space=targets.space,
    )
    matched = moment_match(kernels)
    log_weights = targets.log_weights + matched.log_weights - float(np.log(len(values)))
    return matched.replace(log_weights=log_weights), jnp.all(checks.is_probability(values))


def limit_shift(
    targets: Components, missed: Components, displacements: Float[Array, "d k n"]
) -> Components:
    """Return the `missed` Gaussians, with less of their shift if the targets hardly move.

    A target that was detected is in view, but its Gaussian has a tail beyond the edge. Each miss
    multiplies that tail, until the whole track is outside and is never missed again. That is right
    only if the target can have moved there. So the change of mean and covariance is scaled by

        min(1, 10 ρ),   ρ² = E[(aᵀ (xₜ − xₜ₋₁))²] / (aᵀ P a),   a = P⁻¹ (the shift of the mean)

    ρ is the step's displacement across the edge, in standard deviations. This is a heuristic.
    """
    lower = la.without_zero_pivots(targets.factors)
    shifts = wrap(missed.means - targets.means, targets.angles)
    whitened = la.solve_lower(lower, la.concatenate([shifts[:, None], displacements], 1))
    moved = la.total(la.total(whitened[:, :1] * whitened[:, 1:]) ** 2)
    shifted = la.total(whitened[:, 0] ** 2) / _MOBILITY_SCALE**2
    is_limited = moved < shifted
    fraction = la.safe_sqrt(jnp.where(is_limited, moved, 1) / jnp.where(is_limited, shifted, 1))
    weights = la.safe_sqrt(jnp.stack([fraction, 1 - fraction]))[:, None, None]
    blocks = [weights[0] * missed.factors, weights[1] * targets.factors]
    return missed.replace(
        means=wrap(targets.means + fraction[None] * shifts, targets.angles),
        factors=triangularize(la.concatenate(blocks, 1)),
    )


def _linearize(rule: AbstractRule, fn: AbstractBoundFunction, targets: Components) -> Joint:
    """Return `propagate`'s result, with a first batch axis for the noise even if it is Gaussian."""
    is_gaussian = fn.noise.batch_shape == (1,)
    return propagate(rule, fn, targets.with_new_axis() if is_gaussian else targets)


def predict_output(
    rule: AbstractRule, fn: AbstractBoundFunction, targets: Components
) -> Components:
    """Return each Gaussian's predicted measurement, for the sensor `fn`.

    The result has a first batch axis for the components of the noise.
    """
    return _linearize(rule, fn, targets).marginal()


def predict_states(
    rule: AbstractRule, dynamics: AbstractBoundFunction, targets: Components
) -> tuple[Components, Float[Array, "d k n"]]:
    """Return each Gaussian's prediction, and a factor of E[Δ Δᵀ] for its displacement Δ."""
    joint = _linearize(rule, dynamics, targets)
    mean, slope, residual = joint.output
    mean_displacement = wrap(mean - joint.state.means, targets.angles)[:, None]
    columns = la.concatenate([mean_displacement, slope - joint.state.factors, residual], 1)
    columns = columns * jnp.exp(dynamics.noise.log_weights / 2)[None, None, :, None]
    displacements = columns.reshape(len(columns), -1, *targets.batch_shape)
    return moment_match(joint.marginal()).flatten(), displacements


def update_with_detections(
    rule: AbstractRule, fn: AbstractBoundFunction, targets: Components, ys: Float[Array, "m *b"]
) -> Components:
    """Return the Kalman update of each Gaussian by its detection y, with the weight w N(y; ŷ, S).

    The batch axes of `targets` and `ys` broadcast.
    """
    assert fn.measurement is not None
    ys = ys[:, None]  # For the noise's batch axis.
    observed = fn.measurement.observed
    fn = dataclasses.replace(fn, measurement=Measurement(ys, observed))
    return moment_match(kalman_update(_linearize(rule, fn, targets), ys, observed))


def reset_unused_slots(targets: Components, birth: Components) -> Components:
    """Put a narrow Gaussian near the heaviest birth component into each unused slot.

    Unused slots go through the model like the others. Here it is surely defined, and they cannot
    drift. They avoid that component's very mean, where a sensor often stands.
    """
    heaviest = lax.stop_gradient(birth.take(jnp.argmax(birth.log_weights)[None]))
    mean = wrap(heaviest.means + PLACEHOLDER * la.total(heaviest.factors, 1), heaviest.angles)
    is_unused = targets.log_weights == -jnp.inf
    return targets.replace(
        means=jnp.where(is_unused[None], mean, targets.means),
        factors=jnp.where(is_unused[None, None], heaviest.factors / 64, targets.factors),
    )


def add_births(
    undetected: Components, births: list[Components], is_first: Bool[Array, ""]
) -> Components:
    """Return the intensity of undetected targets, one step older and with this step's births.

    The intensity holds the components of the model's `birth` once for each age group, youngest
    first, and then those of any `initial`. `births` has this step's intensity from each of those
    two. The oldest age group absorbs all older births, by moment matching.
    """
    birth, *initial = births
    (group_size,) = birth.batch_shape
    (size,) = undetected.batch_shape
    end = size - sum(x.batch_shape[0] for x in initial)

    # With this step's births in front, there is one age group too many.
    groups = concatenate_mixtures(birth, slice_mixture(undetected, slice(end)))
    younger = slice_mixture(groups, slice(end - group_size))
    oldest = slice_mixture(groups, slice(end - group_size, end))
    overflow = slice_mixture(groups, slice(end, end + group_size))
    oldest = moment_match(oldest.with_new_axis(), overflow.with_new_axis())
    initial = [select(is_first, x, slice_mixture(undetected, slice(end, None))) for x in initial]
    return concatenate_mixtures(younger, oldest, *initial)


def initiate_tracks(
    rule: AbstractRule, fn: AbstractBoundFunction, births: Components, ys: Float[Array, "m j"]
) -> Components:
    """Return components of the undetected intensity, each updated by its detection.

    They and the result have the batch axes (components, detections). Births are vague, so a
    linearisation over a whole component says little about one detection. Unless the sensor is
    affine, the update is therefore iterated.
    """
    if not fn.is_affine(births.dimension):
        inner = rule.rule if isinstance(rule, Iterated) else rule
        rule = _IteratedFromNearestPoint(inner, _MAX_INITIATION_STEPS, tolerance=1e-3)
    return update_with_detections(rule, fn, births, ys[:, None])


class _IteratedFromNearestPoint(Iterated):
    """Starts from the point of the prior whose predicted measurement is nearest to the detection.

    This is a heuristic. Each output's distance is in units of its mean difference between points.
    """

    def _start(
        self, fn: AbstractBoundFunction, means: Array, factors: Array, y: Array
    ) -> tuple[Float[Array, "n *b"], float]:
        means, factors, y = lax.stop_gradient((means, factors, y))
        outputs = lax.stop_gradient(fn(means[:, None] + _point_offsets(factors)))
        differences = jnp.abs(wrap(outputs - jnp.roll(outputs, 1, 1), fn.angles))
        units = jnp.mean(jnp.where(jnp.isfinite(differences), differences, 0), 1, keepdims=True)
        residuals = wrap(outputs - y[:, None], fn.angles) / jnp.where(units > 0, units, 1)
        points = jnp.asarray(_unit_points(len(means)), means.dtype)
        # Of points with the same measurement, the one of higher prior density is better.
        costs = la.total(residuals**2) + 1e-3 * la.append_axes(la.total(points**2), y.ndim)
        nearest = save_choice(jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs), 0))
        return points[:, nearest], 0.01
