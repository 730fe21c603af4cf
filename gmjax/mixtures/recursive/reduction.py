"""Merging the components of a recursive split, and estimating the divergence that this causes."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax import loops, random
from ..._jax.fusion import long_total, materialize, max_ignoring_nan
from ..._jax.one_kernel import one_stage
from ..._numerics import linalg as la
from ..._numerics.angles import wrap
from ..._numerics.factors import triangularize
from ..._numerics.weights import uses_only_first
from ...densities.components import Components
from ..merge import MergeIfFull, choose_groups, floored_inverse_factors, min_component_std
from ..moment_matching import merge_groups

_NUM_POINTS = 32
"""The number of points at which a mixture is compared with its reduction."""


def _project(
    mixture: Components, input_matrix: Float[Array, "r d"], origin: Array
) -> tuple[Components, Array]:
    """Return the mixture of A (x − origin), and the means of x − origin."""
    deviations = materialize(wrap(mixture.means - origin[:, None], mixture.angles))
    factors = triangularize(la.apply(input_matrix, mixture.factors))
    return Components(mixture.log_weights, la.apply(input_matrix, deviations), factors), deviations


def _inverse_stds(parents: Components) -> Float[Array, "d 1"]:
    """Return one over each coordinate's root mean square standard deviation in the parents."""
    variances = la.total(parents.factors**2, 1) * jnp.exp(parents.log_weights)[None]
    return lax.rsqrt(jnp.sum(variances, -1, keepdims=True) + min_component_std(parents) ** 2)


def _log_density(mixture: Components, points: Float[Array, "r p"]) -> Float[Array, " p"]:
    inverses = materialize(floored_inverse_factors(mixture))
    log_peaks = materialize(mixture.log_weights + la.total(jnp.log(la.diagonal(inverses))))
    residuals = mixture.space.minus(points[:, None], mixture.means[:, :, None])
    squares = la.square_norms(inverses[..., None], residuals)
    scores = (log_peaks[:, None] - squares / 2).astype(jnp.float32)
    top = max_ignoring_nan(scores)
    return top + jnp.log(long_total(jnp.exp(scores - top[None])))


def merge_loss(components: Components, merged: Components) -> Float[Array, ""]:
    """Estimate the Kullback-Leibler divergence from the two densities at a few points."""
    quantiles = jnp.asarray((np.arange(_NUM_POINTS) + 0.5) / _NUM_POINTS, components.dtype)
    chosen = components.take(random.categorical(jnp.exp(components.log_weights), quantiles))
    # Fixed numbers, so that the estimate is as deterministic as the filter.
    nodes = np.random.default_rng(0).normal(size=(components.dimension, _NUM_POINTS))
    offsets = la.matvec(chosen.factors, jnp.asarray(nodes, components.dtype))
    points = components.space.unwrapped.plus(chosen.means, offsets)
    log_ratios = jnp.abs(_log_density(components, points) - _log_density(merged, points))
    # A small log ratio has either sign; half its square has the same mean and far less variance.
    return jnp.mean(jnp.where(log_ratios < 2, log_ratios**2 / 2, jnp.fmin(log_ratios, 10))).astype(
        components.dtype
    )


def merge_if_full(components: Components, size: int) -> tuple[Components, Float[Array, ""]]:
    """Apply `MergeIfFull`; also return the estimated divergence."""
    merged = MergeIfFull()(components, size, None)
    zero = jnp.zeros((), components.dtype)
    if components.batch_shape[0] <= size:
        return merged, zero
    fixed = lax.stop_gradient((components, merged))
    fits = uses_only_first(components.log_weights, size)
    return merged, loops.cond(fits, lambda: zero, lambda: merge_loss(*fixed))


def merge_along(
    components: Components, size: int, parents: Components, input_matrix: Float[Array, "r d"]
) -> tuple[Components, Float[Array, ""]]:
    """Merge as `Merge` does; also return the estimated divergence in A x, for A = `input_matrix`.

    The factors may have any shape. Each component's own Mahalanobis distance is used for A x alone,
    so the work per component is not cubic in d. The distance in x, in units of the parents'
    standard deviations, is added to it.
    """
    fixed, parents, input_matrix = lax.stop_gradient((components, parents, input_matrix))
    origin = fixed.means[:, jnp.argmax(fixed.log_weights)]

    def cluster() -> tuple[Components, tuple[Array, Array]]:
        projected, deviations = _project(fixed, input_matrix, origin)
        projected, others = materialize((projected, deviations * _inverse_stds(parents)))
        return projected, choose_groups(projected, size, others)

    def loss() -> Float[Array, ""]:
        return merge_loss(projected, _project(lax.stop_gradient(merged), input_matrix, origin)[0])

    projected, groups = one_stage(cluster)
    merged = merge_groups(components, *groups)
    return merged, one_stage(loss)
