"""The Kalman update of each component of a mixture, and probabilistic data association (PDA).

A `Joint` holds each component N(m, P) with its linearised measurement, in square-root form:

    x = m + L ξ,    y = ŷ + A ξ + B η,    for independent standard normal ξ and η

For the textbook's y = H x + b + r with r ~ N(0, R), that is P = L Lᵀ, ŷ = H m + b, A = H L and
R = B Bᵀ. Here R includes the covariance of any linearisation error. The rows of A and B are zero
for missing entries of y.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.one_kernel import one_kernel
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import compress_measurements, condition_factors, take, triangularize
from .._numerics.weights import normalize
from ..densities.components import Components
from ..linearization.propagate import Joint
from ..mixtures.resampling import thin
from ..models.measurement import Measurement


def kalman_update(
    joint: Joint, y: Float[Array, "m *#b"], observed: Bool[Array, " m"], square: bool = True
) -> Components:
    """Condition each component on the measurement y, and weight it by the likelihood.

    The textbook's equations (Särkkä and Svensson, "Bayesian Filtering and Smoothing") are

        v = y − ŷ               innovation
        S = H P Hᵀ + R          innovation covariance
        K = P Hᵀ S⁻¹            Kalman gain
        m⁺ = m + K v,    P⁺ = P − K S Kᵀ,    w⁺ = w N(v; 0, S)

    The code uses their square-root form, in which P⁺ stays positive semi-definite in float32. An
    orthogonal Θ makes the joint factor of (y, x) lower-triangular:

        ⎡ A  B ⎤ Θ = ⎡  S^½    0  ⎤
        ⎣ L  0 ⎦     ⎣ K S^½   L⁺ ⎦

        m⁺ = m + (K S^½) (S^−½ v),    P⁺ = L⁺ L⁺ᵀ

    S^½ is `innovation_factor`, K S^½ is `scaled_gain` and S^−½ v is `whitened`. The Kalman gain K
    itself is never formed. The weights w⁺ are not normalised. If `square` is False, L⁺ may keep
    all the columns of [A B], which saves triangularising it.

    On a manifold m⁺ = m ⊕ K v, and P⁺ is transported from the tangent space at m to that at m⁺.
    """
    prior = joint.state
    is_curved = prior.space.is_curved
    innovation = _innovation(joint, y, observed)
    innovation_factor, scaled_gain, factors = condition_factors(
        innovation.factor, prior.factors, square and not is_curved
    )
    whitened, log_likelihoods = score_innovation(
        innovation_factor, innovation.value, innovation.observed
    )
    move = functools.partial(
        prior.space.moved, prior.means, la.matvec(scaled_gain, whitened), factors
    )
    # A small state's whole loop is one kernel, and a second inside it would only slow it.
    means, factors = one_kernel(move) if is_curved and prior.dimension > la.SMALL else move()
    if square and is_curved:
        factors = triangularize(factors)
    log_weights = innovation.log_weights + log_likelihoods
    return prior.replace(log_weights=log_weights, means=means, factors=factors)


def posterior_log_weights(
    joint: Joint, y: Float[Array, " m"], observed: Bool[Array, " m"]
) -> Float[Array, "*b"]:
    """Return log w + log N(v; 0, S) for each component: the weights of `kalman_update` alone."""
    return _whiten_and_weight(joint, y, observed)[1]


def mean_nis(joint: Joint, y: Float[Array, " m"], observed: Bool[Array, " m"]) -> Float[Array, ""]:
    """Return the normalised innovation squared (NIS), vᵀ S⁻¹ v, averaged by posterior weight."""
    whitened, log_weights = _whiten_and_weight(joint, y, observed)
    weights = jnp.exp(normalize(log_weights)[0])
    nis = la.total(whitened**2)
    return jnp.sum(jnp.where(weights > 0, weights * nis, 0))


def score_innovation(
    innovation_factor: Float[Array, "m m *b"],
    innovation: Float[Array, "m *b"],
    observed: Bool[Array, " m"],
) -> tuple[Float[Array, "m *b"], Float[Array, "*b"]]:
    """Return the whitened innovation S^−½ v, and log N(v; 0, S) over the observed entries.

    `innovation_factor` is the lower-triangular S^½. If it is singular in the observed entries, the
    log-likelihood is −inf.
    """
    is_zero_pivot = la.diagonal(innovation_factor) == 0
    is_zero_pivot &= la.append_axes(observed, innovation.ndim)
    if len(is_zero_pivot) > la.SMALL:
        is_singular = jnp.any(is_zero_pivot, 0)
    else:
        is_singular = functools.reduce(operator.or_, is_zero_pivot)
    lower = la.without_zero_pivots(innovation_factor)
    whitened = la.solve_lower(lower, innovation[:, None])[:, 0]
    # With a pivot of 1, a missing entry counts as a standard normal one at its mean. Undo that.
    num_missing = jnp.sum(~observed, dtype=innovation.dtype)
    log_likelihood = la.log_normal(lower, whitened) + 0.5 * math.log(2 * math.pi) * num_missing
    return whitened, jnp.where(is_singular, -jnp.inf, log_likelihood)


class _Innovation(NamedTuple):
    """The innovation of each component.

    Attributes:
        value: v = y − ŷ, which is zero in missing entries.
        factor: [A B], a factor of the innovation covariance S that is not yet triangular.
        observed: Which entries of `value` were measured.
        log_weights: The prior log weights, plus any part of the log-likelihood that
            log N(v; 0, S) leaves out.
    """

    value: Float[Array, "n *b"]
    factor: Float[Array, "n k *b"]
    observed: Bool[Array, " n"]
    log_weights: Float[Array, "*b"]


def _innovation(joint: Joint, y: Float[Array, "m *#b"], observed: Bool[Array, " m"]) -> _Innovation:
    """Return the innovation, with many independent sensors compressed into a few equivalent ones.

    If their noise has the covariance D² for a diagonal D, then B holds only the linearisation
    error. A QR decomposition leaves n rows of unit noise, one for each column:

        D⁻¹ [A B v] = Q [A′ B′ v′]
        N(v; 0, S) = N(v′; 0, A′ A′ᵀ + B′ B′ᵀ + I) / (det D · (2π)^((m − n) / 2))

    The posterior is the same, and the work is linear in the number m of sensors.
    """
    _, slope, error_factor = joint.output
    log_weights = joint.state.log_weights
    value = joint.innovation(y, observed)
    n = slope.shape[1] + error_factor.shape[1] + 1
    if joint.noise_stds is None or len(observed) <= n:
        return _Innovation(value, joint.output_factor, observed, log_weights)

    rows = la.concatenate([slope, error_factor, value[:, None]], 1)
    rows, log_normalizer = compress_measurements(rows, joint.noise_stds)
    log_normalizer += (jnp.sum(observed, dtype=y.dtype) - n) * math.log(math.tau) / 2
    return _Innovation(
        value=rows[:, -1],
        factor=la.concatenate([rows[:, :-1], la.identity_like(rows)], 1),
        observed=jnp.ones(n, bool),
        log_weights=log_weights - log_normalizer,
    )


def _whiten_and_weight(
    joint: Joint, y: Float[Array, " m"], observed: Bool[Array, " m"]
) -> tuple[Float[Array, "n *b"], Float[Array, "*b"]]:
    """Return S^−½ v and log w + log N(v; 0, S), without computing a gain."""
    innovation = _innovation(joint, y, observed)
    innovation_factor = triangularize(innovation.factor, len(innovation.factor))
    whitened, log_likelihoods = score_innovation(
        innovation_factor, innovation.value, innovation.observed
    )
    return whitened, innovation.log_weights + log_likelihoods


def update_in_clutter(
    joint: Joint, scan: Measurement, capacity: int
) -> tuple[Components, Float[Array, ""]]:
    """Return one target's posterior given a scan in clutter, and the scan's log-likelihood.

    These are the hypotheses of probabilistic data association (Bar-Shalom and Tse, "Tracking in a
    cluttered environment with probabilistic data association"). With the detection probability
    P_D and the clutter density λ, component i has a child for each detection yⱼ, and one for none:

        detected:   wᵢⱼ = wᵢ P_D N(yⱼ; ŷᵢ, Sᵢ) / λ(yⱼ),    N(mᵢ + Kᵢ (yⱼ − ŷᵢ), Pᵢ⁺)
        missed:     wᵢ₀ = wᵢ (1 − P_D),                    N(mᵢ, Pᵢ)

    Normalised, these weights are the association probabilities. Their sum is the likelihood,
    relative to that of clutter alone. More than `capacity` children are thinned to that number.
    They are not merged here: merging them into one Gaussian gives the classical PDA filter.
    """
    assert scan.y is not None
    joint = joint.flatten()
    prior = joint.state
    (count,) = prior.batch_shape
    num_detections = len(scan.y)

    # Detections differ only in their innovations, so they share the gain and the covariance.
    innovation_factor, scaled_gain, updated_factors = condition_factors(
        joint.output_factor, prior.factors
    )
    innovations = wrap(scan.y.T[:, :, None] - joint.output.mean[:, None], joint.angles)
    whitened, log_likelihoods = score_innovation(
        innovation_factor[:, :, None], innovations, scan.observed
    )
    log_weights = prior.log_weights[None] + scan.hypotheses(log_likelihoods)
    log_weights, log_evidence = normalize(log_weights.ravel())

    # Child j · count + i is component i with detection j. The missed ones come last.
    kept, log_weights = thin(log_weights, capacity)
    parents = kept % count
    is_missed = kept >= count * num_detections
    whitened = jnp.pad(whitened, [(0, 0), (0, 1), (0, 0)])  # A miss has no innovation.
    whitened = take(whitened.reshape(len(innovation_factor), -1), kept)
    whitened = jnp.where(log_weights[None] > -jnp.inf, whitened, 0)
    corrections = la.matvec(take(scaled_gain, parents), whitened)
    factors = jnp.concatenate([updated_factors, triangularize(prior.factors)], -1)
    factors = take(factors, parents + count * is_missed)
    means, factors = prior.space.moved(take(prior.means, parents), corrections, factors)
    if prior.space.is_curved:
        factors = triangularize(factors)
    return Components(log_weights, means, factors, prior.space), log_evidence
