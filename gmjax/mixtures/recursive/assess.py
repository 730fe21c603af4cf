"""The linearisation error of a function across each Gaussian, and the measurement's likelihood.

A weighted regression of the function on `regression_points` ζᵢ gives f(m + L ζ) ≈ μ + A ζ, and the
covariance Ω of its residuals. The relative linearisation error is

    e = tr(C⁻¹ Ω)

where C is the covariance of the prediction or, in an update, that of the measurement noise.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import linalg as la
from ..._numerics.angles import wrap
from ..._numerics.factors import clamped_cholesky, compress_measurements
from ..._numerics.weights import logsumexp
from ...models.bound_function import AbstractBoundFunction
from ...models.measurement import Measurement
from ..rho import remove_rounding
from .probing import ProjectedComponents, probe_scattered, regression_basis, regression_points

_MIN_VARIANCE_FRACTION = 0.02
"""In a prediction, no direction counts as having less than this fraction of the marginal variances.
Otherwise slight curvature across a thin ridge would draw effort from strong curvature along it."""

_MIN_DEGREES_OF_FREEDOM = 4
"""Of the likelihood of a badly linearised component. A Gaussian one discards them too soon."""

_UNSEEN_RATIO = 800
"""A squared residual this many times the regression's marks a feature that it did not see."""


class Assessment(NamedTuple):
    """The linearisation of a function over each Gaussian, in its whitened coordinates.

    Attributes:
        error: The relative linearisation error e.
        log_likelihood: Of the measurement, up to a constant. Its tails grow heavier with `error`.
        nis: The normalised innovation squared of the measurement, or of its nearest detection.
        defined: Whether the function is finite at every point of the regression.
        bias: With `slopes`, the linearisation, as a deviation from the output at the mean.
        residual_variances: The diagonal of Ω, without what only scattered points see.
        scales: The standard deviation against which each output's error is measured.
    """

    error: Float[Array, " k"]
    log_likelihood: Float[Array, " k"]
    nis: Float[Array, " k"]
    defined: Bool[Array, " k"]
    bias: Float[Array, "m k"]
    slopes: Float[Array, "m n k"]
    residual_variances: Float[Array, "m k"]
    scales: Float[Array, "m k"]


def _cholesky(covariance: Float[Array, "m m k"]) -> Float[Array, "m m k"]:
    """Return a quick Cholesky factor, in any units. An output that is constant gets the pivot 1."""
    variances = la.diagonal(covariance)
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    if len(scales) == 1:
        return scales[None]
    correlations = la.with_diagonal(covariance / (scales[None] * scales[:, None]), scales / scales)
    return clamped_cholesky(correlations) * scales[:, None]


class _Regression(NamedTuple):
    """f(m + L ζ) ≈ center + bias + slopes · ζ, and a factor of the covariance Ω of its error."""

    center: Float[Array, "m k"]
    bias: Float[Array, "m k"]
    slopes: Float[Array, "m n k"]
    error_factor: Float[Array, "m columns k"]
    residual_variances: Float[Array, "m k"]


def _regress(
    fn: AbstractBoundFunction, projected: ProjectedComponents, chunks: Int[Array, ""] | None
) -> _Regression:
    """Regress `fn` on the points. What only scattered points see adds a column to Ω's factor."""
    n = len(projected.means)
    dtype = projected.means.dtype
    weights, points = regression_points(n)
    offsets = la.matmul(projected.factors, jnp.asarray(points[:, :, None], dtype))
    center, deviations = fn.deviations(projected.means, offsets)

    basis, error_weights = regression_basis(weights, points)
    coefficients = la.matmul(deviations, jnp.asarray((basis * weights).T[..., None], dtype))
    residuals = deviations - la.matmul(coefficients, jnp.asarray(basis[..., None], dtype))
    bias, slopes = jnp.split(coefficients, [1], 1)
    error_factor = residuals * jnp.asarray(np.sqrt(error_weights)[None, :, None], dtype)

    magnitudes = jnp.abs(center) + 4 * la.total(jnp.abs(slopes), 1)
    rounding = 8 * float(jnp.finfo(dtype).eps) * magnitudes
    error_factor = remove_rounding(error_factor, rounding[:, None])
    variances = la.total(error_factor**2, 1)
    if chunks is not None:
        residuals = probe_scattered(fn, projected, bias[:, 0], slopes, chunks).residuals
        is_unseen = residuals**2 > _UNSEEN_RATIO * (variances + rounding**2)
        unseen = jnp.where(is_unseen, residuals / 2, 0)
        error_factor = la.concatenate([error_factor, unseen[:, None]], 1)
    return _Regression(center, bias[:, 0], slopes, error_factor, variances)


def _log_likelihood_and_nis(
    measurement: Measurement, residuals: Float[Array, "m j k"], covariance: Array, error: Array
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Return the Student-t log-likelihood, and the normalised innovation squared."""
    # Heavy tails, so that a badly linearised Gaussian is split before it is discarded.
    degrees_of_freedom = _MIN_DEGREES_OF_FREEDOM * (1 + 1 / (error + 1e-8))
    size = jnp.sum(measurement.observed, dtype=error.dtype)
    lower = _cholesky(covariance)
    squares = la.total(la.solve_lower(lower, residuals) ** 2)
    decay = ((degrees_of_freedom + size) / 2)[None] * jnp.log1p(squares / degrees_of_freedom[None])
    scores = -la.total(jnp.log(la.diagonal(lower)))[None] - decay
    if measurement.log_odds is None:
        return scores[0], squares[0]
    log_likelihood = measurement.scan_log_likelihood(scores - size * math.log(math.tau) / 2)
    return log_likelihood, jnp.min(squares, 0)


def _collapse_sensor_noise(
    fn: AbstractBoundFunction,
    residuals: Float[Array, "m k"],
    predicted_variances: Float[Array, "m k"],
) -> tuple[Float[Array, "m 1 k"], Float[Array, "m k"], Float[Array, " k"]]:
    """Replace each sensor's noise mixture by one Gaussian, given its reading and each component.

    Returns the residuals, the standard deviations, and the correction that turns the log-likelihood
    in those units into the mixture's.
    """
    assert fn.sensor_mixtures is not None and fn.measurement is not None
    _, offsets, variances = fn.sensor_mixtures
    observed = fn.measurement.observed[:, None]
    info = jnp.finfo(residuals.dtype)
    floor = 100 * float(info.eps) * predicted_variances + float(info.tiny / info.eps)
    differences = wrap(residuals[:, None] - offsets[..., None], fn.angles)
    scores = fn.sensor_mixtures.weighted_log_densities(
        differences, (predicted_variances + floor)[:, None]
    )
    log_total = logsumexp(scores, 1)
    precisions = jnp.exp(scores - log_total[:, None]) / (variances[..., None] + floor[:, None])
    variance = 1 / la.total(precisions, 1)
    residual = la.total(precisions * variance[:, None] * differences, 1)
    nis = residual**2 / (variance + predicted_variances)
    correction = log_total + (nis + jnp.log1p(predicted_variances / variance)) / 2
    scales = jnp.where(observed, jnp.sqrt(variance), 1)
    return (
        jnp.where(observed, residual, 0)[:, None],
        scales,
        jnp.sum(jnp.where(observed, correction, 0), 0),
    )


def _reference_covariance(
    from_noise: Array, from_state: Array, from_error: Array, is_update: bool
) -> tuple[Array, Array]:
    """Return the covariance that errors are measured against, and a floor for its diagonal."""
    if not is_update:
        return from_noise + from_state, _MIN_VARIANCE_FRACTION * (from_state + from_error)
    # Under a perfect sensor, this keeps the error finite and lets it fall with the variance.
    return from_noise, 100 * float(jnp.finfo(from_noise.dtype).eps) * from_state + 1e-8 * from_error


def assess(
    fn: AbstractBoundFunction,
    projected: ProjectedComponents,
    measurement: Measurement | None,
    chunks: Int[Array, ""] | None,
) -> Assessment:
    """Assess each component on the regression points, and `chunks` chunks of scattered points."""
    center, bias, slopes, error_factor, residual_variances = _regress(fn, projected, chunks)
    noise = projected.noise_factor(slopes)
    state_factor = projected.with_linear_part(slopes)
    state_factor = la.concatenate([state_factor, projected.linear_residuals], 1)
    is_update = measurement is not None
    from_noise = la.total(noise**2, 1)
    from_state = la.total(state_factor**2, 1)
    from_error = la.total(error_factor**2, 1)
    variances = jnp.add(*_reference_covariance(from_noise, from_state, from_error, is_update))
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    if measurement is not None:
        assert measurement.y is not None
        if measurement.log_odds is None:
            ys = fn.readings(3)
        else:
            ys = jnp.where(measurement.observed[:, None], measurement.y.T, 0)[:, :, None]
        predicted = center + bias + projected.linear_means
        residuals = wrap(ys - predicted[:, None], fn.angles)
        count = state_factor.shape[1] + error_factor.shape[1]
        units = fn.noise_stds
        if fn.sensor_mixtures is not None:
            residuals, scales, correction = _collapse_sensor_noise(
                fn, residuals[:, 0], from_state + from_error
            )
            state_factor = state_factor / scales[:, None]
            error_factor = error_factor / scales[:, None]
            residuals = residuals / scales[:, None]
            noise = la.identity_like(state_factor)
            units = jnp.ones(len(state_factor), state_factor.dtype)
        if units is not None and measurement.log_odds is None and len(center) > count:
            rows = la.concatenate([state_factor, error_factor, residuals], 1)
            rows, _ = compress_measurements(rows, units)
            boundaries = [state_factor.shape[1], count]
            state_factor, error_factor, residuals = jnp.split(rows, boundaries, 1)
            noise = la.identity_like(rows)
    from_noise = la.gram(noise)
    from_state = la.gram(state_factor)
    from_error = la.gram(error_factor)
    reference, floor = _reference_covariance(from_noise, from_state, from_error, is_update)
    whitened = la.solve_lower(_cholesky(reference + la.identity_like(floor) * floor), error_factor)
    error = la.total(la.total(whitened**2, 1))
    defined = jnp.isfinite(error)
    # A Gaussian that straddles the edge of the function's domain is split.
    error = jnp.where(defined, error, jnp.all(jnp.isfinite(center), 0))
    log_likelihood = jnp.zeros_like(error)
    nis = jnp.zeros_like(error)
    if measurement is not None:
        if projected.noise_basis is not None:
            # The part of the noise that acts through ζ is in `from_state` already.
            from_noise = la.gram(projected.noise)
        log_likelihood, nis = _log_likelihood_and_nis(
            measurement, residuals, from_noise + from_state + from_error, error
        )
        if fn.sensor_mixtures is not None:
            log_likelihood = log_likelihood + correction
    nis = jnp.where(defined, nis, 0)
    return Assessment(error, log_likelihood, nis, defined, bias, slopes, residual_variances, scales)
