"""How badly a line fits a function across each component, and along which axis."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._linalg import linalg as la
from ..._linalg.angles import wrap
from ..._linalg.eigen import leading_axes
from ..._linalg.factors import clamped_cholesky, fewer_rows
from ..._xla.fusion import shared, stored
from ...densities.components import Components
from ...models.sighting import Sighting
from ...models.step_function import StepFunction
from .stencil import stencil

_THINNEST = 0.02
"""In a prediction, no direction counts as having less than this share of the marginal variances.
Otherwise slight bends across a thin ridge would draw the effort away from large ones along it."""


class Assessment(NamedTuple):
    """Of each component.

    Attributes:
        error: The variance that a line overlooks, over the variance that the filter will believe
            in: that of the prediction, or in an update that of the noise.
        axis: The unit vector, in whitened coordinates, along which most of it arises.
        share: How much of it does.
        log_likelihood: Of the sighting, up to a constant, with tails as heavy as the fit is bad.
        defined: Whether the function is finite at every point of the stencil.
    """

    error: Float[Array, " k"]
    axis: Float[Array, "n k"]
    share: Float[Array, " k"]
    log_likelihood: Float[Array, " k"]
    defined: Bool[Array, " k"]


def _cholesky(covariance: Float[Array, "m m k"]) -> Float[Array, "m m k"]:
    """A quick factor in any units. An output that is constant gets the pivot 1."""
    variances = la.diagonal(covariance)
    scales = shared(jnp.sqrt(jnp.where(variances > 0, variances, 1)))
    if len(scales) == 1:
        return scales[None]
    correlations = la.with_diagonal(covariance / (scales[None] * scales[:, None]), scales / scales)
    return shared(clamped_cholesky(correlations) * scales[:, None])


def _expand(
    fn: StepFunction, components: Components
) -> tuple[Array, Array, Array, Bool[Array, " k"]]:
    """The output's mean, slopes and bends, and whether it is finite at the centre."""
    n, dtype = components.dimension, components.dtype
    points, rows = (jnp.asarray(x, dtype) for x in stencil(n)[:2])
    offsets = la.matmul(components.factors, points[:, :, None])
    middle, deviations = lax.stop_gradient(fn.deviations(components.means, offsets))
    flat = la.transpose(deviations).reshape(points.shape[1], -1)
    terms = jnp.matmul(rows, flat, precision="highest").reshape(len(rows), len(middle), -1)
    bias, slopes, bends = jnp.split(la.transpose(terms), [1, n + 1], 1)
    # What rounding could have made is no bend: a linear model must not be split.
    rounding = (
        8 * float(jnp.finfo(dtype).eps) * (jnp.abs(middle) + 4 * la.total(jnp.abs(slopes), 1))
    )
    bends = bends - jnp.clip(bends, -rounding[:, None], rounding[:, None])
    return middle + bias[:, 0], slopes, bends, jnp.all(jnp.isfinite(middle), 0)


def _bending(whitened: Float[Array, "m bends k"], n: int) -> Float[Array, "n n k"]:
    """The matrix C for which aᵀ C a is the error that arises along a unit vector a."""
    count, columns = whitened.shape[-1], stencil(n).columns
    hessians = whitened[:, : n * columns].reshape(-1, n, columns, count)
    hessians = stored(la.transpose(hessians).reshape(n, -1, count))
    along = la.total(whitened[:, n * columns :].reshape(-1, n, count) ** 2)
    bending, along = stored((la.gram(hessians), along))
    return bending + la.identity_like(bending) * along[None]


def _student(
    residuals: Float[Array, "m j k"], covariance: Float[Array, "m m k"], freedom: Array, size: Array
) -> Float[Array, "j k"]:
    lower = _cholesky(covariance)
    squares = la.total(la.solve_lower(lower, residuals) ** 2)
    decay = ((freedom + size) / 2)[None] * jnp.log1p(squares / freedom[None])
    return -la.total(jnp.log(la.diagonal(lower)))[None] - decay


def assess(
    fn: StepFunction,
    components: Components,
    noise: Components | None,
    dimension: int,
    sighting: Sighting | None,
) -> Assessment:
    """`noise` is each component's additive noise.

    If it is None, the components hold the noise beneath the `dimension` coordinates of the state.
    """
    n, dtype = components.dimension, components.dtype
    mean, slopes, bends, centre_defined = _expand(fn, components)
    spread = slopes[:, dimension:] if noise is None else noise.factors
    if sighting is not None:
        assert sighting.y is not None
        mean = mean if noise is None else mean + noise.means
        ys = jnp.atleast_2d(
            jnp.where(la.lift(sighting.observed, sighting.y.ndim), sighting.y.T, 0).T
        )
        residuals = wrap(ys.T[:, :, None] - mean[:, None], fn.angles)
        if fn.scales is not None and sighting.log_odds is None and len(mean) > n + bends.shape[1]:
            rows = fewer_rows(la.join([slopes, bends, residuals], 1), fn.scales)[0]
            slopes, bends, residuals = jnp.split(rows, [n, len(rows) - 1], 1)
            spread = la.identity_like(rows)
    carried, bent, added = la.gram(slopes[:, :dimension]), la.gram(bends), la.gram(spread)
    if sighting is None:
        believed, floor = added + carried, _THINNEST * (carried + bent)
    else:
        # Under a perfect sensor, this keeps the error finite and lets it fall with the width.
        believed, floor = added, 100 * float(jnp.finfo(dtype).eps) * carried + 1e-8 * bent
    lower = _cholesky(believed + la.identity_like(floor) * floor)
    bending = _bending(la.solve_lower(lower, bends), n)
    error = la.total(la.diagonal(bending))
    defined = jnp.isfinite(error)
    # A component that straddles the edge of the function's domain is split along its widest axis.
    error = jnp.where(defined, error, centre_defined)
    widths = la.gram(la.transpose(components.factors))
    # A product of state and noise bends along both, but only splitting the state resolves it.
    preference = jnp.where(jnp.arange(n) < dimension, 1, 0.5).astype(dtype)[:, None]
    bending = (
        jnp.where(defined[None, None], bending, widths) * preference[None] * preference[:, None]
    )
    axis, share = jnp.ones((1, len(error)), dtype), jnp.ones_like(error)
    if n > 1:
        axis = shared(leading_axes(shared(bending), 1)[:, 0])
        share = la.total(axis * la.matvec(bending, axis)) / la.total(la.diagonal(bending))

    log_likelihood = jnp.zeros_like(error)
    if sighting is not None:
        # Heavy tails, so that a badly fitted component is split before it is written off.
        freedom, size = 4 + 4 / (error + 1e-8), jnp.sum(sighting.observed, dtype=dtype)
        scores = _student(residuals, added + carried + bent, freedom, size)
        if sighting.log_odds is None:
            log_likelihood = scores[0]
        else:
            log_likelihood = sighting.of_scan(scores - size * math.log(math.tau) / 2)
    return Assessment(error, axis, share, log_likelihood, defined)
