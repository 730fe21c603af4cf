"""The axis along which a component is split: that along which the function's gradient changes most.

If the function depends only on A x, each gradient lies in the row space of A. The axis then cannot
tilt into a direction that the function ignores, as that of a fitted Hessian does. The changes of
gradient are measured once across each root, and serve all its descendants.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax import loops
from ..._numerics import linalg as la
from ..._numerics.angles import wrap
from ..._numerics.factors import take
from ...models.bound_function import AbstractBoundFunction
from .assess import Assessment
from .probing import (
    Descendants,
    ProjectedComponents,
    chunks_for,
    probe_scattered,
    regression_points,
    scattered,
)

_GRADIENT_RADII = 1.6, -1.85
"""Where on each axis the gradient is taken: about ±√3, but unequal, so that no ripple fits both."""

_MIN_GRADIENTS = 12
"""The fewest points at which it is taken. With four, a rough function gets lopsided splits."""

_MIN_SLOPE_FRACTION = 0.01
"""If gradients account for less than this fraction of a root's error, the function has steps."""

_MIN_STEP_ERROR = 0.01
"""A smaller error is not searched for steps: rounding alone can leave gradients short of it."""

_STEP_POINTS = 1024
"""The scattered points that locate steps. With fewer, the axes are visibly askew."""

_STEP_WEIGHT = 10
"""The trace of G over the error, for steps. It keeps their axis ahead of the widest for longer."""

_NOISE_DISCOUNT = 0.8
"""How much of a non-additive noise's part of G is ignored, on either side of it."""

_ISOTROPIC_FRACTION = 1e-3
"""The fraction of a component's error that counts as arising along every axis of its root. It
decides only where the root's gradients missed the cause, and then picks the widest axis."""


def _noise_stds(
    roots: ProjectedComponents, jacobians: Float[Array, "m p n k"]
) -> Float[Array, "m k"]:
    """Return the root mean square, over p points, of what the noise adds to each output."""
    factors = jax.vmap(roots.noise_factor, in_axes=1)(jacobians)
    return jnp.sqrt(jnp.mean(la.total(factors**2, 2), 0))


def _curvature_from_gradients(
    fn: AbstractBoundFunction, roots: ProjectedComponents, assessment: Assessment, is_update: bool
) -> Float[Array, "n n k"]:
    """Return G = E[(J − J₀)ᵀ (J − J₀)] / 2, for the whitened Jacobian J, and J₀ at the mean.

    Differences stand in for derivatives, which the function need not have.
    """
    n, count = roots.means.shape
    dtype = roots.means.dtype
    step = float(jnp.finfo(dtype).eps) ** 0.25
    # Points on the axes keep the splits of a separable function on them, but cost O(n²) calls.
    on_axes = [radius * np.eye(n) for radius in _GRADIENT_RADII if n <= la.SMALL]
    num_others = max(_MIN_GRADIENTS - n * len(on_axes), 0)
    nodes = np.hstack([*on_axes, regression_points(n)[1][:, :num_others]])
    num_nodes = nodes.shape[1]
    # As if the nodes had the unit covariance.
    normalizer = 2 * np.sum(nodes**2) / n
    nodes = np.pad(nodes, [(0, 0), (1, 0)])
    steps = step * np.hstack([np.zeros((n, 1)), np.eye(n), -np.eye(n)])
    points = jnp.asarray((nodes[:, :, None] + steps[:, None]).reshape(n, -1, 1), dtype)
    outputs = fn(roots.means[:, None] + la.matmul(roots.factors, points))
    outputs = outputs.reshape(-1, num_nodes + 1, 2 * n + 1, count)
    forward, backward = jnp.split(wrap(outputs[:, :, 1:] - outputs[:, :, :1], fn.angles), 2, 2)
    # The gentler side, since a step on the other is no slope.
    rises = jnp.where(jnp.abs(forward) <= jnp.abs(backward), forward, -backward)
    scales = assessment.scales
    if is_update and roots.noise_basis is not None:
        # A regression mistakes some of a product of state and noise for the noise, and more so in
        # some outputs. Their states would never be split.
        stds = _noise_stds(roots, rises / step)
        scales = jnp.where(stds > 0, stds, scales)
    changes = (rises[:, 1:] - rises[:, :1]) / (step * scales)[:, None, None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0).reshape(-1, n, count)
    return la.gram(la.transpose(changes)) / float(normalizer)


def _curvature_from_steps(
    fn: AbstractBoundFunction,
    roots: ProjectedComponents,
    assessment: Assessment,
    log_weights: Float[Array, " k"],
) -> Float[Array, "n n k"]:
    """Return G for a function with steps.

    It points along the mean gradient, and across it as far as the function changes that way.
    """
    chunks = jnp.maximum(chunks_for(_STEP_POINTS, log_weights), 2)
    slopes = probe_scattered(fn, roots, assessment.bias, assessment.slopes, chunks).slopes
    axis = la.leading_axes(la.gram(la.transpose(slopes / assessment.scales[:, None])), 1)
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
    directions = along + across[None, None] * (la.identity_like(along) - along)
    return _STEP_WEIGHT * assessment.error[None, None] * directions


def curvature_matrices(
    fn: AbstractBoundFunction,
    roots: ProjectedComponents,
    assessment: Assessment,
    log_weights: Float[Array, " k"],
    is_update: bool,
    uses_scattered: bool,
) -> Float[Array, "n n k"]:
    """Return, for each root, a matrix G for which aᵀ G a is about the error that arises along a."""
    smooth = _curvature_from_gradients(fn, roots, assessment, is_update)
    if not uses_scattered:
        return smooth
    seen = la.total(assessment.residual_variances / assessment.scales**2)
    is_unexplained = la.total(la.diagonal(smooth)) < _MIN_SLOPE_FRACTION * seen
    has_steps = assessment.defined & is_unexplained & (seen > _MIN_STEP_ERROR)

    def with_steps() -> Array:
        steps = _curvature_from_steps(fn, roots, assessment, log_weights)
        return smooth + jnp.where(has_steps[None, None] & jnp.isfinite(steps), steps, 0)

    return loops.cond_for_batch(~jnp.any(has_steps), lambda: smooth, with_steps)


def choose_axes(
    descendants: Descendants,
    errors: Float[Array, " k"],
    curvatures: Float[Array, "n n roots"],
    roots: ProjectedComponents,
) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
    """Return each component's whitened unit axis, and the fraction of its error along that.

    The axis is the leading eigenvector of Sᵀ (G + c e I) S, where S is the component's shrink, e
    its error, and c is `_ISOTROPIC_FRACTION`. An infinite error picks the widest axis.
    """
    shrinks = descendants.shrinks
    isotropic = jnp.clip(_ISOTROPIC_FRACTION * errors, 1e-30, 1e30).astype(shrinks.dtype)
    curvature = take(curvatures, descendants.roots)
    size = la.total(la.diagonal(curvature)) + isotropic
    curvature = (curvature + isotropic[None, None] * la.identity_like(curvature)) / size[None, None]
    curvature = la.matmul(la.transpose(shrinks), la.matmul(curvature, shrinks))
    noise_basis = roots.take(descendants.roots).noise_basis
    if noise_basis is not None:
        # A product of state and noise is curved in both, but only splitting the state resolves it.
        # The slopes alone would favour the noise, where its size grows steeply with the state.
        preference = la.identity_like(curvature) - _NOISE_DISCOUNT * la.gram(noise_basis)
        curvature = la.matmul(preference, la.matmul(curvature, preference))
    curvature = curvature / la.total(la.diagonal(curvature))[None, None]
    axes = la.leading_axes(curvature, 1)[:, 0]
    return axes, la.total(axes * la.matvec(curvature, axes))
