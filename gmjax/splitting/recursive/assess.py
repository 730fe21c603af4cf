"""How badly a line fits a function across each Gaussian, and how well it explains a sighting."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._linalg import linalg as la
from ..._linalg.angles import wrap
from ..._linalg.factors import clamped_cholesky, fewer_rows
from ..._linalg.weights import log_sum
from ..._xla.fusion import shared, stored
from ...binding.sighting import Sighting
from ...binding.step import AbstractStep
from .closer import look_closer
from .sites import Sites
from .stencil import stencil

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
    scales = shared(jnp.sqrt(jnp.where(variances > 0, variances, 1)))
    if len(scales) == 1:
        return scales[None]
    correlations = la.with_diagonal(covariance / (scales[None] * scales[:, None]), scales / scales)
    return shared(clamped_cholesky(correlations) * scales[:, None])


def _expand(
    fn: AbstractStep, sites: Sites, chunks: Int[Array, ""] | None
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
    hessians = stored(la.transpose(hessians).reshape(n, -1, count))
    along = la.total(whitened[:, n * columns :].reshape(-1, n, count) ** 2)
    bending, along = stored((la.gram(hessians), along))
    return bending + la.identity_like(bending) * along[None]


def _explain(
    sighting: Sighting, residuals: Float[Array, "m j k"], covariance: Array, error: Array
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The log-likelihood and the misfit."""
    # Heavy tails, so that a badly fitted Gaussian is split before it is written off.
    freedom, size = 4 + 4 / (error + 1e-8), jnp.sum(sighting.observed, dtype=error.dtype)
    lower = _cholesky(covariance)
    squares = la.total(la.solve_lower(lower, residuals) ** 2)
    decay = ((freedom + size) / 2)[None] * jnp.log1p(squares / freedom[None])
    scores = -la.total(jnp.log(la.diagonal(lower)))[None] - decay
    if sighting.log_odds is None:
        return scores[0], squares[0]
    return sighting.of_scan(scores - size * math.log(math.tau) / 2), jnp.min(squares, 0)


def _likeliest(
    fn: AbstractStep, residuals: Float[Array, "m k"], spreads: Float[Array, "m k"]
) -> tuple[Float[Array, "m 1 k"], Float[Array, "m k"], Float[Array, " k"]]:
    """For each sensor and site, one Gaussian in place of the terms that explain its reading.

    It gives the residuals and standard deviations, and what turns the log-likelihood in those units
    into the mixture's.
    """
    assert fn.terms is not None and fn.sighting is not None
    (_, offsets, variances), observed = fn.terms, fn.sighting.observed[:, None]
    info = jnp.finfo(residuals.dtype)
    floor = 100 * float(info.eps) * spreads + float(info.tiny / info.eps)
    misses = wrap(residuals[:, None] - offsets[..., None], fn.angles)
    scores = fn.terms.scores(misses, (spreads + floor)[:, None])
    whole = log_sum(scores, 1)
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
    fn: AbstractStep, sites: Sites, sighting: Sighting | None, chunks: Int[Array, ""] | None
) -> Assessment:
    """With `chunks`, so many of `look_closer` add to the stencil."""
    middle, bias, slopes, seen, unseen = _expand(fn, sites, chunks)
    whole = slopes if sites.tilts is None else slopes + sites.tilts
    noise = sites.noise if sites.noisy is None else sites.noise + la.matmul(whole, sites.noisy)
    whole, bends = la.join([whole, sites.rests], 1), la.join([seen, unseen], 1)
    is_update = sighting is not None
    added, carried, bent = (la.total(x**2, 1) for x in (noise, whole, bends))
    variances = jnp.add(*_believed(added, carried, bent, is_update))
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    if sighting is not None:
        assert sighting.y is not None
        ys = jnp.atleast_2d(
            jnp.where(la.lift(sighting.observed, sighting.y.ndim), sighting.y.T, 0).T
        )
        residuals = wrap(ys.T[:, :, None] - (middle + bias + sites.shifts)[:, None], fn.angles)
        count, units = whole.shape[1] + bends.shape[1], fn.scales
        if fn.terms is not None:
            residuals, scales, extra = _likeliest(fn, residuals[:, 0], carried + bent)
            whole, bends, residuals = (x / scales[:, None] for x in (whole, bends, residuals))
            noise, units = la.identity_like(whole), jnp.ones(len(whole), whole.dtype)
        if units is not None and sighting.log_odds is None and len(middle) > count:
            rows = fewer_rows(la.join([whole, bends, residuals], 1), units)[0]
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
    if sighting is not None:
        log_likelihood, misfit = _explain(sighting, residuals, added + carried + bent, error)
        log_likelihood = log_likelihood if fn.terms is None else log_likelihood + extra
    misfit = jnp.where(defined, misfit, 0)
    return Assessment(error, bending, log_likelihood, misfit, defined, bias, slopes, seen, scales)
