"""The linearisation error of a function across each Gaussian, and the axis along which to split.

`assess` estimates the error, and the likelihood of the measurement. `choose_axes` picks the axis.

Where a quadratic model is poor it has spurious cross terms, which tilt its leading axis into
directions on which the function does not depend. Gradients have no such fault: if the function
depends only on A x, each of them lies in the row space of A. So the changes of gradient across
each root guide the axes of all its descendants.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax import loops
from ..._jax.fusion import materialize
from ..._numerics import linalg as la
from ..._numerics.angles import wrap
from ..._numerics.factors import clamped_cholesky, compress_measurements, take
from ..._numerics.linalg import leading_axes
from ..._numerics.weights import logsumexp
from ...models.bound_function import AbstractBoundFunction
from ...models.measurement import Measurement
from ..rho import curvature_matrix, remove_rounding
from .probing import (
    Descendants,
    ProjectedComponents,
    chunks_for,
    probe_scattered,
    scattered,
    stencil,
)

_MIN_VARIANCE_FRACTION = 0.02
"""In a prediction, no direction counts as having less than this fraction of the marginal variances.
Otherwise slight curvature across a thin ridge would draw effort from strong curvature along it."""

_UNSEEN_RATIO = 800
"""A squared residual this many times the stencil's error marks a feature that it did not see."""


class Assessment(NamedTuple):
    """The linearisation of a function over each Gaussian, in its whitened coordinates.

    Attributes:
        error: The variance of the linearisation error, relative to that of the prediction or, in
            an update, to that of the noise.
        curvature: The matrix G for which aᵀ G a is the part of it that the stencil sees along a.
        log_likelihood: Of the measurement, up to a constant. Its tails grow heavier with `error`.
        nis: The normalised innovation squared of the measurement, or of its nearest detection.
        defined: Whether the function is finite at every point of the stencil.
        bias: With `slopes`, the linearisation, as a deviation from the output at the mean.
        error_factor: A factor of the covariance of the linearisation error.
        scales: The standard deviation against which each output's error is measured.
    """

    error: Float[Array, " k"]
    curvature: Float[Array, "n n k"]
    log_likelihood: Float[Array, " k"]
    nis: Float[Array, " k"]
    defined: Bool[Array, " k"]
    bias: Float[Array, "m k"]
    slopes: Float[Array, "m n k"]
    error_factor: Float[Array, "m terms k"]
    scales: Float[Array, "m k"]


def _cholesky(covariance: Float[Array, "m m k"]) -> Float[Array, "m m k"]:
    """Return a quick Cholesky factor, in any units. An output that is constant gets the pivot 1."""
    variances = la.diagonal(covariance)
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    if len(scales) == 1:
        return scales[None]
    correlations = la.with_diagonal(covariance / (scales[None] * scales[:, None]), scales / scales)
    return clamped_cholesky(correlations) * scales[:, None]


def _expand(
    fn: AbstractBoundFunction, projected: ProjectedComponents, chunks: Int[Array, ""] | None
) -> tuple[Array, Array, Array, Array, Array]:
    """Expand `fn` on the stencil.

    Returns the output at the mean, the bias, the slopes, the factor of the linearisation error,
    and a further column of that factor for what only the scattered points see.
    """
    n = len(projected.means)
    dtype = projected.means.dtype
    points = jnp.asarray(stencil(n).points, dtype)
    rows = jnp.asarray(stencil(n).rows, dtype)
    center, deviations = fn.deviations(
        projected.means, la.matmul(projected.factors, points[:, :, None])
    )
    flat = la.transpose(deviations).reshape(points.shape[1], -1)
    terms = jnp.matmul(rows, flat, precision="highest").reshape(len(rows), len(center), -1)
    bias, slopes, error_factor = jnp.split(la.transpose(terms), [1, n + 1], 1)
    rounding = (
        8 * float(jnp.finfo(dtype).eps) * (jnp.abs(center) + 4 * la.total(jnp.abs(slopes), 1))
    )
    unseen = error_factor[:, :0]
    error_factor = remove_rounding(error_factor, rounding[:, None])
    if chunks is not None:
        residuals = probe_scattered(fn, projected, bias[:, 0], slopes, chunks).residuals
        is_new = residuals**2 > _UNSEEN_RATIO * (la.total(error_factor**2, 1) + rounding**2)
        unseen = jnp.where(is_new, residuals / 2, 0)[:, None]
    return center, bias[:, 0], slopes, error_factor, unseen


def _stencil_curvature(whitened: Float[Array, "m terms k"], n: int) -> Float[Array, "n n k"]:
    """Return the curvature matrix from the whitened factor of the linearisation error."""
    count = whitened.shape[-1]
    columns = stencil(n).columns
    hessians = whitened[:, : n * columns].reshape(-1, n, columns, count)
    residuals = whitened[:, n * columns :].reshape(-1, n, count)
    return curvature_matrix(hessians, residuals, barrier=materialize)


def _log_likelihood_and_nis(
    measurement: Measurement, residuals: Float[Array, "m j k"], covariance: Array, error: Array
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Return the Student-t log-likelihood, and the normalised innovation squared."""
    # Heavy tails, so that a badly linearised Gaussian is split before it is discarded.
    degrees_of_freedom = 4 + 4 / (error + 1e-8)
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
    """Assess each component on the stencil, and on `chunks` chunks of scattered points."""
    center, bias, slopes, seen, unseen = _expand(fn, projected, chunks)
    state_factor = slopes if projected.linear_slopes is None else slopes + projected.linear_slopes
    noise = projected.noise
    if projected.noise_basis is not None:
        noise = noise + la.matmul(state_factor, projected.noise_basis)
    state_factor = la.concatenate([state_factor, projected.linear_residuals], 1)
    error_factor = la.concatenate([seen, unseen], 1)
    is_update = measurement is not None
    from_noise = la.total(noise**2, 1)
    from_state = la.total(state_factor**2, 1)
    from_error = la.total(error_factor**2, 1)
    variances = jnp.add(*_reference_covariance(from_noise, from_state, from_error, is_update))
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    if measurement is not None:
        assert measurement.y is not None
        observed = la.append_axes(measurement.observed, measurement.y.ndim)
        ys = jnp.atleast_2d(jnp.where(observed, measurement.y.T, 0).T)
        predicted = center + bias + projected.linear_means
        residuals = wrap(ys.T[:, :, None] - predicted[:, None], fn.angles)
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
    curvature = _stencil_curvature(whitened[:, : seen.shape[1]], len(projected.means))
    error = la.total(la.diagonal(curvature)) + la.total(la.total(whitened[:, seen.shape[1] :] ** 2))
    defined = jnp.isfinite(error)
    # A Gaussian that straddles the edge of the function's domain is split.
    error = jnp.where(defined, error, jnp.all(jnp.isfinite(center), 0))
    log_likelihood = jnp.zeros_like(error)
    nis = jnp.zeros_like(error)
    if measurement is not None:
        log_likelihood, nis = _log_likelihood_and_nis(
            measurement, residuals, from_noise + from_state + from_error, error
        )
        if fn.sensor_mixtures is not None:
            log_likelihood = log_likelihood + correction
    nis = jnp.where(defined, nis, 0)
    return Assessment(error, curvature, log_likelihood, nis, defined, bias, slopes, seen, scales)


_MIN_SLOPE_FRACTION = 0.01
"""If slopes account for less than this fraction of a root's error, the function has steps."""


def _trace(a: Float[Array, "n n k"]) -> Float[Array, " k"]:
    return la.total(la.diagonal(a))


def _guide_from_slopes(
    fn: AbstractBoundFunction, roots: ProjectedComponents, assessment: Assessment
) -> Float[Array, "n n k"]:
    """Return a guide matrix from the changes of gradient across each root.

    Differences stand in for derivatives, which the function need not have.
    """
    n, count = roots.means.shape
    dtype = roots.means.dtype
    step = float(jnp.finfo(dtype).eps) ** 0.25
    nodes = np.pad(math.sqrt(3) * np.hstack([np.eye(n), -np.eye(n)]), [(0, 0), (1, 0)])
    if n > la.SMALL:
        nodes = np.pad(scattered(n)[0, :, :8], [(0, 0), (1, 0)])
    points = roots.means[:, None] + la.matmul(roots.factors, jnp.asarray(nodes[..., None], dtype))
    steps = jnp.pad(
        step * la.concatenate([roots.factors, -roots.factors], 1), [(0, 0), (1, 0), (0, 0)]
    )
    outputs = fn(points[:, :, None] + steps[:, None])
    forward, backward = jnp.split(wrap(outputs[:, :, 1:] - outputs[:, :, :1], fn.angles), 2, 2)
    # The gentler side, since a step on the other is no slope.
    rises = jnp.where(jnp.abs(forward) <= jnp.abs(backward), forward, -backward)
    changes = (rises[:, 1:] - rises[:, :1]) / (step * assessment.scales)[:, None, None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0).reshape(-1, n, count)
    return la.gram(la.transpose(changes)) / 12


def _guide_from_steps(
    fn: AbstractBoundFunction,
    roots: ProjectedComponents,
    assessment: Assessment,
    log_weights: Float[Array, " k"],
) -> Float[Array, "n n k"]:
    """Return a guide matrix for a function with steps.

    It points along the mean gradient, and across it as far as the function changes that way.
    """
    chunks = jnp.maximum(chunks_for(1024, log_weights), 2)
    slopes = probe_scattered(fn, roots, assessment.bias, assessment.slopes, chunks).slopes
    axis = leading_axes(la.gram(la.transpose(slopes / assessment.scales[:, None])), 1)
    along = la.gram(axis)
    points = jnp.asarray(scattered(len(axis))[0, :, :, None], axis.dtype)
    pairs = (
        roots.means[:, None] + la.matmul(roots.factors, p)
        for p in (points, la.matmul(along, points))
    )
    outputs = fn(jnp.stack(list(pairs), 1))
    changes = wrap(outputs[:, 0] - outputs[:, 1], fn.angles) / assessment.scales[:, None]
    # The probability of crossing a step grows with the distance, but a curvature's error with
    # its square.
    across = jnp.fmin(jnp.mean(la.total(changes**2), 0) / assessment.error / 2, 1) ** 2
    guide = along + across[None, None] * (la.identity_like(along) - along)
    return 10 * assessment.error[None, None] * guide


def guide_matrices(
    fn: AbstractBoundFunction,
    roots: ProjectedComponents,
    assessment: Assessment,
    log_weights: Float[Array, " k"],
    uses_scattered: bool,
) -> Float[Array, "n n k"]:
    """Return, for each root, a matrix G for which aᵀ G a is about the error that arises along a."""
    guide = _guide_from_slopes(fn, roots, assessment)
    if not uses_scattered:
        return guide
    seen = la.total(la.total(assessment.error_factor**2, 1) / assessment.scales**2)
    has_steps = assessment.defined & (_trace(guide) < _MIN_SLOPE_FRACTION * seen) & (seen > 0.01)

    def with_steps() -> Array:
        steps = _guide_from_steps(fn, roots, assessment, log_weights)
        return guide + jnp.where(has_steps[None, None] & jnp.isfinite(steps), steps, 0)

    return loops.cond_for_batch(~jnp.any(has_steps), lambda: guide, with_steps)


def choose_axes(
    descendants: Descendants,
    errors: Float[Array, " k"],
    seen: Float[Array, "n n k"],
    guide_matrices: Float[Array, "n n roots"],
    roots: ProjectedComponents,
) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
    """Return each component's whitened unit axis, and the fraction of its error along that."""
    shrinks = descendants.shrinks
    guide = la.matmul(
        la.transpose(shrinks), la.matmul(take(guide_matrices, descendants.roots), shrinks)
    )
    # An error that the root's slopes do not account for has come to light since.
    curvature = jnp.where((_trace(guide) > 1e-3 * errors)[None, None], guide, seen)
    # Where the stencil saw nothing, or left the function's domain, the widest axis will do.
    is_blind = 2 * _trace(seen) <= errors
    curvature = jnp.where(is_blind[None, None], la.gram(la.transpose(shrinks)), curvature)
    noise_basis = roots.take(descendants.roots).noise_basis
    if noise_basis is not None:
        # A product of state and noise is curved in both, but only splitting the state resolves it.
        # The slopes alone would favour the noise, where its size grows steeply with the state.
        preference = la.identity_like(curvature) - 0.8 * la.gram(noise_basis)
        curvature = la.matmul(preference, la.matmul(curvature, preference))
    curvature = curvature / jnp.where(_trace(curvature) > 0, _trace(curvature), 1)[None, None]
    axis = leading_axes(curvature, 1)[:, 0]
    return axis, la.total(axis * la.matvec(curvature, axis))
