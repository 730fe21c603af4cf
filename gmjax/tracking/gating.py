"""Gating: the few detections that each track may have made.

Arrays have fixed sizes, so the gate is not the usual threshold on the Mahalanobis distance. Each
track instead keeps its k detections of highest likelihood. For its predicted measurement N(ŷ, S),
with a component c for each one of the measurement noise, they are ranked by

    score(yⱼ) = max over c of log w_c N(yⱼ; ŷ_c, S_c)

A long scan is first sorted along one coordinate, and each track scores only the detections in a
window around ŷ. That is a rectangular gate in one dimension, which keeps the work about linear.

Likewise, each detection keeps the few components of the birth intensity that explain it best.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._jax.fusion import top_k
from .._jax.loops import save_choice
from .._jax.one_kernel import one_kernel
from .._numerics import linalg as la
from .._numerics.angles import angle_mask, wrap
from .._numerics.factors import take
from .._numerics.weights import logsumexp
from ..densities.components import Components
from ..linearization.sigma_points import Cubature
from ..mixtures.moment_matching import moment_match
from ..models.bound_function import AbstractBoundFunction
from .single_target import predict_output

_WINDOW_HALF_WIDTH = 8.0
"""In standard deviations of the predicted measurement."""

_CHUNK = 32
"""How many detections are scored at once. A scan of up to twice this has no windows."""


MAX_BIRTH_CANDIDATES = 8
"""How many components of the undetected intensity a new track is initiated from."""


class Candidates(NamedTuple):
    """For each of n tracks, its k likeliest detections.

    Attributes:
        detections: Their indices in the scan. If any were left out, the likeliest comes first.
        is_used: False for padding, and for an unused track.
        next_best_ratios: The likelihood of the best one left out, over that of the last one kept.
    """

    detections: Int[Array, "k n"]
    is_used: Bool[Array, "k n"]
    next_best_ratios: Float[Array, " n"]


def gate(
    predicted: Components, ys: Float[Array, "m j"], present: Bool[Array, " j"], size: int
) -> Candidates:
    """Return each track's `size` likeliest detections among the `ys` that are `present`.

    `predicted` holds the predicted measurements, with the batch axes (noise components, tracks).
    """
    predicted, ys = lax.stop_gradient((predicted, ys))
    count = len(present)
    is_active = jnp.any(predicted.log_weights > -jnp.inf, 0)
    is_used = present[:, None] & is_active[None]
    if count <= size:
        detections = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32)[:, None], is_used.shape)
        return Candidates(detections, is_used, jnp.zeros(len(is_active), ys.dtype))

    # One more than `size` is found, to tell how good the best one left out is.
    if count <= 2 * _CHUNK:
        scores, detections = top_k(_scores(predicted, ys[:, :, None], is_used), size + 1)
    else:
        scores, detections = _best_in_windows(predicted, ys, present, is_active, size + 1)
    is_used = -jnp.inf < scores.T
    ratios = jnp.exp(scores[:, -1] - jnp.where(is_used[-2], scores[:, -2], 0))
    return save_choice(Candidates(detections.T[:-1], is_used[:-1], ratios.astype(ys.dtype)))


def gate_births(
    sensor: AbstractBoundFunction, undetected: Components, ys: Float[Array, "m j"]
) -> Components:
    """Return the components of the undetected intensity that each detection may come from.

    The batch axes are (components, detections). If there are too many, they are ranked by their
    cubature prediction of the measurement. Those that are kept are then scaled up, so that by that
    prediction they explain the detection as well as all did.
    """
    (count,) = undetected.batch_shape
    if count <= MAX_BIRTH_CANDIDATES:
        return jax.tree.map(lambda x: x[..., None], undetected)
    predicted = one_kernel(lambda: moment_match(predict_output(Cubature(), sensor, undetected)))
    scores = _log_likelihoods(predicted.with_new_axis(), ys[:, :, None])[0].T
    # A component whose prediction is not finite comes last, but before those without weight.
    scores = jnp.where(scores > -1e30, scores, -1e30)
    scores = jnp.where(undetected.log_weights[:, None] > -jnp.inf, scores, -2e30)
    _, kept = top_k(lax.stop_gradient(scores).T.astype(jnp.float32), MAX_BIRTH_CANDIDATES)
    kept = save_choice(kept).T
    log_scale = logsumexp(scores, 0) - logsumexp(jnp.take_along_axis(scores, kept, 0), 0)
    births = undetected.take(kept)
    return births.replace(log_weights=births.log_weights + log_scale[None])


def _log_likelihoods(predicted: Components, ys: Float[Array, "m p #n"]) -> Float[Array, "c p n"]:
    """Return log w N(y; ŷ, S) for p detections, and predictions with the batch axes (c, n)."""
    lower = la.without_zero_pivots(predicted.factors)[:, :, :, None]
    innovations = wrap(ys[:, None] - predicted.means[:, :, None], predicted.angles)
    whitened = la.solve_lower(lower, innovations[:, None])[:, 0]
    return predicted.log_weights[:, None] + la.log_normal(lower, whitened)


def _scores(
    predicted: Components, ys: Float[Array, "m p #n"], is_used: Bool[Array, "p n"]
) -> Float[Array, "n p"]:
    """Return the scores of p detections for each track, in float32. Only unused ones get −inf."""
    scores = jnp.max(_log_likelihoods(predicted, ys), 0)
    return jnp.where(is_used, jnp.maximum(scores.astype(jnp.float32), -1e30), -jnp.inf).T


def _best_in_windows(
    predicted: Components,
    ys: Float[Array, "m j"],
    present: Bool[Array, " j"],
    is_active: Bool[Array, " n"],
    size: int,
) -> tuple[Float[Array, "n size"], Int[Array, "n size"]]:
    """Return the scores and indices of the best detections in each track's window."""
    order, starts, lengths = _windows(predicted, ys, present, is_active)
    count = jnp.maximum(jnp.sum(present, dtype=jnp.int32), 1)

    def score_chunk(carry: tuple) -> tuple:
        num_scored, best_scores, best_detections = carry
        positions = num_scored + jnp.arange(_CHUNK, dtype=jnp.int32)[:, None]
        detections = take(order, (starts[None] + positions) % count)
        scores = _scores(predicted, take(ys, detections), positions < lengths[None])
        best_scores, best = top_k(jnp.concatenate([best_scores, scores], 1), size)
        detections = jnp.concatenate([best_detections, detections.T], 1)
        best_detections = jnp.take_along_axis(detections, best, 1, mode="clip")
        return num_scored + _CHUNK, best_scores, best_detections

    shape = (len(starts), size)
    start = (jnp.int32(0), jnp.full(shape, -jnp.inf, jnp.float32), jnp.zeros(shape, jnp.int32))
    _, scores, detections = loops.while_loop(
        lambda carry: carry[0] < jnp.max(lengths), score_chunk, start
    )
    return scores, detections


def _windows(
    predicted: Components,
    ys: Float[Array, "m j"],
    present: Bool[Array, " j"],
    is_active: Bool[Array, " n"],
) -> tuple[Int[Array, " j"], Int[Array, " n"], Int[Array, " n"]]:
    """Return the order that sorts the detections, and each track's start and length in it."""
    angles = predicted.angles
    count = jnp.sum(present, dtype=jnp.int32)
    # A window is centred on the first noise component's prediction, and covers all the others.
    centers = predicted.means[:, 0]
    offsets = jnp.abs(wrap(predicted.means - centers[:, None], angles))
    stds = jnp.sqrt(la.total(predicted.factors**2, 1))
    half_widths = jnp.max(offsets + _WINDOW_HALF_WIDTH * stds, 1)

    # Sort along the coordinate in which the windows are narrowest, relative to the scan.
    ys = wrap(ys, angles)
    scan_stds = jnp.std(ys, 1, where=present[None] | (count == 0))
    total_widths = jnp.sum(jnp.where(is_active[None], half_widths, 0), 1)
    axis = jnp.argmax(scan_stds / total_widths.clip(1e-30))
    keys = jnp.where(present, ys[axis], jnp.inf)
    keys, order = lax.sort_key_val(keys, jnp.arange(len(keys), dtype=jnp.int32))

    low = wrap(centers - half_widths, angles)[axis]
    high = wrap(centers + half_widths, angles)[axis]
    starts = jnp.searchsorted(keys, low)
    stops = jnp.searchsorted(keys, high, side="right")
    # A window of angles may run over the end of the scan, and go on from its beginning.
    lengths = stops - starts + jnp.where(high < low, count, 0)
    is_full_circle = angle_mask(angles, scan_stds)[axis] & (half_widths[axis] >= math.pi)
    return order, starts, jnp.where(is_active, jnp.where(is_full_circle, count, lengths), 0)
