"""How badly a line fits a function across each Gaussian, and how well it explains a sighting.

Along which axis a piece is split.

A parabola through a function's values invents cross terms where it fits badly, and they tilt its
axis into directions that the function does not read. Slopes have no such fault: if the function
reads only A x, each of them lies in the rows of A. So the changes of slope across each root guide
the axes of all its descendants.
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
from .probing import Descendants, Sites, chunks_for, look_closer, scattered, stencil

_THINNEST = 0.02
"""In a prediction, no direction counts as having less than this share of the marginal variances.
Otherwise slight bends across a thin ridge would draw the effort away from large ones along it."""

_UNFORESEEN = 800
"""A point whose squared miss is this many times the stencil's error has met something else."""


class Assessment(NamedTuple):
    """Of each Gaussian, in its whitened coordinates.

    Attributes:
        error: The variance that a line overlooks, over the variance that the filter will believe
            in: that of the prediction, or in an update that of the noise.
        bending: The matrix C for which aᵀ C a is the part that the stencil sees along a.
        log_likelihood: Of the sighting, up to a constant, with tails as heavy as the fit is bad.
        misfit: The squared Mahalanobis distance of the sighting, or of its nearest detection.
        defined: Whether the function is finite at every point of the stencil.
        bias: With `slopes`, the line, as a deviation from the output at the mean.
        bends: The factor of what the line overlooks.
        scales: The standard deviations that each output is believed to have.
    """

    error: Float[Array, " k"]
    bending: Float[Array, "n n k"]
    log_likelihood: Float[Array, " k"]
    misfit: Float[Array, " k"]
    defined: Bool[Array, " k"]
    bias: Float[Array, "m k"]
    slopes: Float[Array, "m n k"]
    bends: Float[Array, "m bends k"]
    scales: Float[Array, "m k"]


def _cholesky(covariance: Float[Array, "m m k"]) -> Float[Array, "m m k"]:
    """A quick factor in any units. An output that is constant gets the pivot 1."""
    variances = la.diagonal(covariance)
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    if len(scales) == 1:
        return scales[None]
    correlations = la.with_diagonal(covariance / (scales[None] * scales[:, None]), scales / scales)
    return clamped_cholesky(correlations) * scales[:, None]


def _expand(
    fn: AbstractBoundFunction, sites: Sites, chunks: Int[Array, ""] | None
) -> tuple[Array, Array, Array, Array, Array]:
    """The output at the mean; the bias, slopes and bends; and a column for what those miss."""
    n, dtype = len(sites.means), sites.means.dtype
    points, rows = (jnp.asarray(x, dtype) for x in stencil(n)[:2])
    middle, deviations = fn.deviations(sites.means, la.matmul(sites.factors, points[:, :, None]))
    flat = la.transpose(deviations).reshape(points.shape[1], -1)
    terms = jnp.matmul(rows, flat, precision="highest").reshape(len(rows), len(middle), -1)
    bias, slopes, bends = jnp.split(la.transpose(terms), [1, n + 1], 1)
    # What rounding could have made is no bend: a linear model must not be split.
    rounding = (
        8 * float(jnp.finfo(dtype).eps) * (jnp.abs(middle) + 4 * la.total(jnp.abs(slopes), 1))
    )
    bends, unseen = bends - jnp.clip(bends, -rounding[:, None], rounding[:, None]), bends[:, :0]
    if chunks is not None:
        misses = look_closer(fn, sites, bias[:, 0], slopes, chunks).misses
        is_new = misses**2 > _UNFORESEEN * (la.total(bends**2, 1) + rounding**2)
        unseen = jnp.where(is_new, misses / 2, 0)[:, None]
    return middle, bias[:, 0], slopes, bends, unseen


def _bending(whitened: Float[Array, "m bends k"], n: int) -> Float[Array, "n n k"]:
    count, columns = whitened.shape[-1], stencil(n).columns
    hessians = whitened[:, : n * columns].reshape(-1, n, columns, count)
    hessians = materialize(la.transpose(hessians).reshape(n, -1, count))
    along = la.total(whitened[:, n * columns :].reshape(-1, n, count) ** 2)
    bending, along = materialize((la.gram(hessians), along))
    return bending + la.identity_like(bending) * along[None]


def _explain(
    measurement: Measurement, residuals: Float[Array, "m j k"], covariance: Array, error: Array
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The log-likelihood and the misfit."""
    # Heavy tails, so that a badly fitted Gaussian is split before it is written off.
    freedom, size = 4 + 4 / (error + 1e-8), jnp.sum(measurement.observed, dtype=error.dtype)
    lower = _cholesky(covariance)
    squares = la.total(la.solve_lower(lower, residuals) ** 2)
    decay = ((freedom + size) / 2)[None] * jnp.log1p(squares / freedom[None])
    scores = -la.total(jnp.log(la.diagonal(lower)))[None] - decay
    if measurement.log_odds is None:
        return scores[0], squares[0]
    return measurement.scan_log_likelihood(scores - size * math.log(math.tau) / 2), jnp.min(
        squares, 0
    )


def _likeliest(
    fn: AbstractBoundFunction, residuals: Float[Array, "m k"], spreads: Float[Array, "m k"]
) -> tuple[Float[Array, "m 1 k"], Float[Array, "m k"], Float[Array, " k"]]:
    """For each sensor and site, one Gaussian in place of the terms that explain its reading.

    It gives the residuals and standard deviations, and what turns the log-likelihood in those units
    into the mixture's.
    """
    assert fn.sensor_mixtures is not None and fn.measurement is not None
    (_, offsets, variances), observed = fn.sensor_mixtures, fn.measurement.observed[:, None]
    info = jnp.finfo(residuals.dtype)
    floor = 100 * float(info.eps) * spreads + float(info.tiny / info.eps)
    misses = wrap(residuals[:, None] - offsets[..., None], fn.angles)
    scores = fn.sensor_mixtures.scores(misses, (spreads + floor)[:, None])
    whole = logsumexp(scores, 1)
    precisions = jnp.exp(scores - whole[:, None]) / (variances[..., None] + floor[:, None])
    variance = 1 / la.total(precisions, 1)
    miss = la.total(precisions * variance[:, None] * misses, 1)
    extra = whole + (miss**2 / (variance + spreads) + jnp.log1p(spreads / variance)) / 2
    scales = jnp.where(observed, jnp.sqrt(variance), 1)
    return jnp.where(observed, miss, 0)[:, None], scales, jnp.sum(jnp.where(observed, extra, 0), 0)


def _believed(added: Array, carried: Array, bent: Array, is_update: bool) -> tuple[Array, Array]:
    """The variance that errors are set against, and a floor to add to its diagonal."""
    if not is_update:
        return added + carried, _THINNEST * (carried + bent)
    # Under a perfect sensor, this keeps the error finite and lets it fall with the width.
    return added, 100 * float(jnp.finfo(added.dtype).eps) * carried + 1e-8 * bent


def assess(
    fn: AbstractBoundFunction,
    sites: Sites,
    measurement: Measurement | None,
    chunks: Int[Array, ""] | None,
) -> Assessment:
    """With `chunks`, so many of `look_closer` add to the stencil."""
    middle, bias, slopes, seen, unseen = _expand(fn, sites, chunks)
    whole = slopes if sites.linear_slopes is None else slopes + sites.linear_slopes
    noise = sites.noise if sites.noisy is None else sites.noise + la.matmul(whole, sites.noisy)
    whole, bends = (
        la.concatenate([whole, sites.linear_residuals], 1),
        la.concatenate([seen, unseen], 1),
    )
    is_update = measurement is not None
    added, carried, bent = (la.total(x**2, 1) for x in (noise, whole, bends))
    variances = jnp.add(*_believed(added, carried, bent, is_update))
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    if measurement is not None:
        assert measurement.y is not None
        ys = jnp.atleast_2d(
            jnp.where(
                la.append_axes(measurement.observed, measurement.y.ndim), measurement.y.T, 0
            ).T
        )
        residuals = wrap(
            ys.T[:, :, None] - (middle + bias + sites.linear_means)[:, None], fn.angles
        )
        count, units = whole.shape[1] + bends.shape[1], fn.scales
        if fn.sensor_mixtures is not None:
            residuals, scales, extra = _likeliest(fn, residuals[:, 0], carried + bent)
            whole, bends, residuals = (x / scales[:, None] for x in (whole, bends, residuals))
            noise, units = la.identity_like(whole), jnp.ones(len(whole), whole.dtype)
        if units is not None and measurement.log_odds is None and len(middle) > count:
            rows = compress_measurements(la.concatenate([whole, bends, residuals], 1), units)[0]
            whole, bends, residuals = jnp.split(rows, [whole.shape[1], count], 1)
            noise = la.identity_like(rows)
    added, carried, bent = la.gram(noise), la.gram(whole), la.gram(bends)
    believed, floor = _believed(added, carried, bent, is_update)
    whitened = la.solve_lower(_cholesky(believed + la.identity_like(floor) * floor), bends)
    bending = _bending(whitened[:, : seen.shape[1]], len(sites.means))
    error = la.total(la.diagonal(bending)) + la.total(la.total(whitened[:, seen.shape[1] :] ** 2))
    defined = jnp.isfinite(error)
    # A Gaussian that straddles the edge of the function's domain is split.
    error = jnp.where(defined, error, jnp.all(jnp.isfinite(middle), 0))
    log_likelihood = misfit = jnp.zeros_like(error)
    if measurement is not None:
        log_likelihood, misfit = _explain(measurement, residuals, added + carried + bent, error)
        log_likelihood = log_likelihood if fn.sensor_mixtures is None else log_likelihood + extra
    misfit = jnp.where(defined, misfit, 0)
    return Assessment(error, bending, log_likelihood, misfit, defined, bias, slopes, seen, scales)


_TERRACED = 0.01
"""If slopes account for less than this share of a root's error, the function has steps."""


def _trace(a: Float[Array, "n n k"]) -> Float[Array, " k"]:
    return la.total(la.diagonal(a))


def _by_slopes(fn: AbstractBoundFunction, roots: Sites, found: Assessment) -> Float[Array, "n n k"]:
    """Differences stand in for derivatives, which the function need not have."""
    (n, count), dtype = roots.means.shape, roots.means.dtype
    step = float(jnp.finfo(dtype).eps) ** 0.25
    places = np.pad(math.sqrt(3) * np.hstack([np.eye(n), -np.eye(n)]), [(0, 0), (1, 0)])
    if n > la.SMALL:
        places = np.pad(scattered(n)[0, :, :8], [(0, 0), (1, 0)])
    points = roots.means[:, None] + la.matmul(roots.factors, jnp.asarray(places[..., None], dtype))
    moves = jnp.pad(
        step * la.concatenate([roots.factors, -roots.factors], 1), [(0, 0), (1, 0), (0, 0)]
    )
    outputs = fn(points[:, :, None] + moves[:, None])
    ahead, behind = jnp.split(wrap(outputs[:, :, 1:] - outputs[:, :, :1], fn.angles), 2, 2)
    # The gentler side, since a step on the other is no slope.
    rises = jnp.where(jnp.abs(ahead) <= jnp.abs(behind), ahead, -behind)
    changes = (rises[:, 1:] - rises[:, :1]) / (step * found.scales)[:, None, None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0).reshape(-1, n, count)
    return la.gram(la.transpose(changes)) / 12


def _by_steps(
    fn: AbstractBoundFunction, roots: Sites, found: Assessment, log_weights: Float[Array, " k"]
) -> Float[Array, "n n k"]:
    """Mostly along the mean slope, and across it as far as the function changes that way."""
    chunks = jnp.maximum(chunks_for(1024, log_weights), 2)
    slopes = look_closer(fn, roots, found.bias, found.slopes, chunks).slopes
    axis = leading_axes(la.gram(la.transpose(slopes / found.scales[:, None])), 1)
    along = la.gram(axis)
    points = jnp.asarray(scattered(len(axis))[0, :, :, None], axis.dtype)
    pairs = (
        roots.means[:, None] + la.matmul(roots.factors, p)
        for p in (points, la.matmul(along, points))
    )
    outputs = fn(jnp.stack(list(pairs), 1))
    changes = wrap(outputs[:, 0] - outputs[:, 1], fn.angles) / found.scales[:, None]
    # The chance of crossing a step grows with the distance, where a bend's error has its square.
    across = jnp.fmin(jnp.mean(la.total(changes**2), 0) / found.error / 2, 1) ** 2
    guide = along + across[None, None] * (la.identity_like(along) - along)
    return 10 * found.error[None, None] * guide


def guides(
    fn: AbstractBoundFunction,
    roots: Sites,
    found: Assessment,
    log_weights: Float[Array, " k"],
    looks_closer: bool,
) -> Float[Array, "n n k"]:
    """For each root, a matrix C for which aᵀ C a is about the error that arises along a."""
    guide = _by_slopes(fn, roots, found)
    if not looks_closer:
        return guide
    seen = la.total(la.total(found.bends**2, 1) / found.scales**2)
    has_steps = found.defined & (_trace(guide) < _TERRACED * seen) & (seen > 0.01)

    def with_steps() -> Array:
        steps = _by_steps(fn, roots, found, log_weights)
        return guide + jnp.where(has_steps[None, None] & jnp.isfinite(steps), steps, 0)

    return loops.cond_for_batch(~jnp.any(has_steps), lambda: guide, with_steps)


def choose_axes(
    pieces: Descendants,
    errors: Float[Array, " k"],
    seen: Float[Array, "n n k"],
    guides: Float[Array, "n n roots"],
    roots: Sites,
) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
    """A unit vector in each piece's whitened coordinates, and the share of the error along it."""
    shrinks = pieces.shrinks
    guide = la.matmul(la.transpose(shrinks), la.matmul(take(guides, pieces.roots), shrinks))
    # An error that the root's slopes do not account for has come to light since.
    bending = jnp.where((_trace(guide) > 1e-3 * errors)[None, None], guide, seen)
    # Where the stencil saw nothing, or left the function's domain, the widest axis will do.
    is_blind = 2 * _trace(seen) <= errors
    bending = jnp.where(is_blind[None, None], la.gram(la.transpose(shrinks)), bending)
    if (noisy := roots.take(pieces.roots).noisy) is not None:
        # A product of state and noise bends along both, but only splitting the state resolves it.
        # The slopes alone would favour the noise, where its size grows steeply with the state.
        preference = la.identity_like(bending) - 0.8 * la.gram(noisy)
        bending = la.matmul(preference, la.matmul(bending, preference))
    bending = bending / jnp.where(_trace(bending) > 0, _trace(bending), 1)[None, None]
    axis = leading_axes(bending, 1)[:, 0]
    return axis, la.total(axis * la.matvec(bending, axis))
