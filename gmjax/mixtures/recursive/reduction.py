"""Merging the pieces of a recursive split, and measuring what that loses."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax import loops, random
from ..._jax.fusion import long_total, materialize, max_ignoring_nan
from ..._numerics import linalg as la
from ..._numerics.angles import mean_and_deviations, wrap
from ..._numerics.factors import clamped_cholesky, triangularize
from ..._numerics.weights import uses_only_first
from ...densities.components import Components
from ..merge import MergeIfFull, choose_groups, least_widths, whiteners
from ..moment_matching import merge_groups

_PROBES = 32
"""The points at which a mixture is compared with its merged self."""


def _view(
    mixture: Components, input_matrix: Float[Array, "r d"], origin: Array
) -> tuple[Components, Array]:
    """The mixture of A (x − origin), and the means of x − origin."""
    deviations = materialize(wrap(mixture.means - origin[:, None], mixture.angles))
    factors = triangularize(la.apply(input_matrix, mixture.factors))
    return Components(mixture.log_weights, la.apply(input_matrix, deviations), factors), deviations


def _whitener(parents: Components, input_matrix: Float[Array, "r d"]) -> Float[Array, "d d"]:
    """It takes out of x what A x tells, and whitens the rest by the parents' mean covariance."""
    spread = jnp.sum(la.gram(parents.factors) * jnp.exp(parents.log_weights)[None, None], -1)
    both = jnp.concatenate([input_matrix, jnp.eye(len(spread), dtype=input_matrix.dtype)])
    spread = la.matmul(both, la.matmul(spread + jnp.diag(least_widths(parents)[:, 0] ** 2), both.T))
    scales = jnp.sqrt(jnp.where(jnp.diagonal(spread) > 0, jnp.diagonal(spread), 1))[:, None]
    lower = clamped_cholesky(spread / scales / scales.T + 1e-4 * la.identity_like(spread))
    return la.solve_lower(lower, both / scales)[len(input_matrix) :]


def _log_density(mixture: Components, points: Float[Array, "r p"]) -> Float[Array, " p"]:
    inverses = materialize(whiteners(mixture))
    heights = materialize(mixture.log_weights + la.total(jnp.log(la.diagonal(inverses))))
    residuals = wrap(points[:, None] - mixture.means[:, :, None], mixture.angles)
    squares = la.square_norms(inverses[..., None], residuals)
    scores = (heights[:, None] - squares / 2).astype(jnp.float32)
    top = max_ignoring_nan(scores)
    return top + jnp.log(long_total(jnp.exp(scores - top[None])))


def merge_loss(pieces: Components, merged: Components) -> Float[Array, ""]:
    """About the Kullback-Leibler divergence, from the two densities at a few points."""
    tickets = jnp.asarray((np.arange(_PROBES) + 0.5) / _PROBES, pieces.dtype)
    chosen = pieces.take(random.categorical(jnp.exp(pieces.log_weights), tickets))
    # Fixed numbers, so that the estimate is as deterministic as the filter.
    nodes = np.random.default_rng(0).normal(size=(pieces.dimension, _PROBES))
    points = chosen.means + la.matvec(chosen.factors, jnp.asarray(nodes, pieces.dtype))
    gaps = jnp.abs(_log_density(pieces, points) - _log_density(merged, points))
    # A small gap has either sign, and its half square has the same mean with far less scatter.
    return jnp.mean(jnp.where(gaps < 2, gaps**2 / 2, jnp.fmin(gaps, 10))).astype(pieces.dtype)


def merge_if_full(pieces: Components, size: int) -> tuple[Components, Float[Array, ""]]:
    """`MergeIfFull`, and what it loses."""
    merged, zero = MergeIfFull()(pieces, size, None), jnp.zeros((), pieces.dtype)
    if pieces.batch_shape[0] <= size:
        return merged, zero
    fixed = lax.stop_gradient((pieces, merged))
    fits = uses_only_first(pieces.log_weights, size)
    return merged, loops.cond(fits, lambda: zero, lambda: merge_loss(*fixed))


def merge_along(
    pieces: Components, size: int, parents: Components, input_matrix: Float[Array, "r d"]
) -> tuple[Components, Float[Array, ""]]:
    """`Merge`, and what it loses in A x, where `reads` is A. The factors may have any shape.

    Each piece's own metric is used for A x alone, so the work on it is not cubic in d.
    """
    fixed, parents, input_matrix = lax.stop_gradient((pieces, parents, input_matrix))
    origin = mean_and_deviations(jnp.exp(fixed.log_weights), fixed.means, fixed.angles)[0]
    view, deviations = _view(fixed, input_matrix, origin)
    view, others = materialize((view, la.apply(_whitener(parents, input_matrix), deviations)))
    merged = merge_groups(pieces, *choose_groups(view, size, others))
    return merged, merge_loss(view, _view(lax.stop_gradient(merged), input_matrix, origin)[0])
