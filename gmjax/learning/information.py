"""The observed information: the Hessian of f by finite differences, and its principal axes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import loops
from .evaluation import Coordinates, Evaluate, Evaluation, tolerances_for

_MAX_PAIRED = 16
"""Above this many coordinates, the Hessian's cross terms come from gradients alone."""


class Information(NamedTuple):
    """The observed information H, without its flat coordinates and its null directions.

    Attributes:
        conditional_errors: Each coordinate's standard error with the others fixed, |Hᵢᵢ|^(−½);
            or its scale, if it is flat.
        is_flat: Whether f hardly changes with the coordinate.
        tends_to_boundary: Whether it is flat because f falls exponentially towards a limit.
        null_space: As columns, in units of `conditional_errors`: other directions in which f does
            not change; and zeros.
        axes: As columns: the principal axes, each one standard error long; and zeros. The
            covariance is `axes @ axes.T`.
        signs: The sign of the curvature along each column of `axes`.
        complement: In place of the zeros in `axes`, columns that complete a basis.
        is_null: Whether a column of `complement` is a null direction, and not a flat coordinate.
        escape: A step that leads off a saddle or a plateau, if this is one; otherwise zeros.
    """

    conditional_errors: Float[Array, " p"]
    is_flat: Bool[Array, " p"]
    tends_to_boundary: Bool[Array, " p"]
    null_space: Float[Array, "p p"]
    axes: Float[Array, "p p"]
    signs: Float[Array, " p"]
    complement: Float[Array, "p p"]
    is_null: Bool[Array, " p"]
    escape: Float[Array, " p"]

    @property
    def covariance(self) -> Float[Array, "p p"]:
        return self.axes @ self.axes.T


def evaluate_around(
    objective: Evaluate, center: Evaluation, offsets: Float[Array, "n p"], count: Any
) -> Evaluation:
    """A stack of evaluations: at the first `count` offsets from the centre, and then its own."""

    def evaluate_one(carry: tuple[Array, Evaluation]) -> tuple[Array, Evaluation]:
        i, stack = carry
        evaluation = objective(center.point + offsets[i])
        return i + 1, jax.tree.map(lambda rows, row: rows.at[i].set(row), stack, evaluation)

    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(offsets), *x.shape)), center)
    return loops.while_loop(lambda carry: carry[0] < count, evaluate_one, (jnp.int32(0), stack))[1]


def finite_differences(
    objective: Evaluate,
    center: Evaluation,
    steps: Float[Array, "p p"],
    is_central: bool,
    span: Float[Array, ""] | None = None,
    is_null: Bool[Array, " p"] | None = None,
) -> tuple[Float[Array, "p p"], Float[Array, " p"], Bool[Array, ""]]:
    """The finite-difference Hessian H, the gradient, and whether noise leaves them reliable.

    For the rows dᵢ of `steps`, with offsets taken from the centre:

        dᵢᵀ H dⱼ = (g(dᵢ) − g(−dᵢ))ᵀ dⱼ / 2    central differences, or
                 = (g(dᵢ) − g(0))ᵀ dⱼ          forward differences

    H is not symmetrised, and is NaN if an evaluation fails. With `span`, the steps are about that
    many standard errors long, and the results describe the trend of a rough f: see `_trend`.
    """
    p = len(steps)
    offsets = [steps, -steps] if is_central else [steps]
    if span is not None:
        i, j = _pairs(p)
        between = (steps[i] + steps[j]) / 2**0.5
        offsets += [between, -between]
    stencil = jnp.vstack(offsets)
    around = evaluate_around(objective, center, stencil, len(stencil))

    # All derivatives are along the steps, until the change of basis at the end.
    gradient = steps @ center.gradient
    ahead = around.gradient[:p] @ steps.T
    behind = around.gradient[p : 2 * p] @ steps.T
    hessian = (ahead - behind) / 2 if is_central else ahead - gradient[None]
    is_reliable = jnp.bool(True)
    if span is not None and is_null is not None:
        scatter = ahead + behind - 2 * gradient[None]
        rises = around.value - center.value
        hessian, gradient, is_reliable = _trend(hessian, gradient, scatter, rises, span, ~is_null)

    inverse = jnp.linalg.inv(steps)
    hessian = jnp.where(jax.vmap(Evaluation.is_finite)(around).all(), hessian, jnp.nan)
    return inverse @ hessian @ inverse.T, inverse @ gradient, is_reliable


def _pairs(p: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(p if p <= _MAX_PAIRED else 0, 1)


def _trend(
    hessian: Float[Array, "p p"],
    gradient: Float[Array, " p"],
    scatter: Float[Array, "p p"],
    rises: Float[Array, " n"],
    span: Float[Array, ""],
    is_used: Bool[Array, " p"],
) -> tuple[Float[Array, "p p"], Float[Array, " p"], Bool[Array, ""]]:
    """The derivatives of a rough f along long steps, corrected by differences of its values.

    Gradients do not see discontinuities. The `rises` r(d) = f(d) − f(0) do, and give

        gᵀ dᵢ     = (r(dᵢ) − r(−dᵢ)) / 2
        dᵢᵀ H dᵢ  = r(dᵢ) + r(−dᵢ)
        dᵢᵀ H dⱼ  = r(e) + r(−e) − (dᵢᵀ H dᵢ + dⱼᵀ H dⱼ) / 2,   e = (dᵢ + dⱼ) / √2

    But over so long a step they have the larger truncation error. So they are weighted by the
    noise in the gradients, which is measured by the gradients' second differences, `scatter`.
    Along a step that is not used, f counts as constant.
    """
    p = len(gradient)
    i, j = _pairs(p)
    ahead, behind, pair_ahead, pair_behind = jnp.split(rises, [p, 2 * p, 2 * p + len(i)])
    slopes = (ahead - behind) / 2
    curvatures = ahead + behind
    cross_terms = pair_ahead + pair_behind - (curvatures[i] + curvatures[j]) / 2
    from_values = jnp.where(jnp.eye(p, dtype=bool), curvatures[None], hessian)
    from_values = from_values.at[i, j].set(cross_terms).at[j, i].set(cross_terms)

    are_used = is_used[:, None] & is_used[None]
    gradient_noise = _mean_square(scatter, are_used) / (6 * span**2)
    mean_gradient = gradient + jnp.mean(scatter, 0) / 4  # Half the centre's, half the others'.
    gradient = slopes + (mean_gradient - slopes) / (1 + gradient_noise / 0.01)
    hessian = from_values + (hessian - from_values) / (1 + gradient_noise / 0.03)

    # For a quadratic, the slope between two steps follows from the slopes along them.
    slope_errors = (pair_ahead - pair_behind) / 2 - (slopes[i] + slopes[j]) / 2**0.5
    value_noise = _mean_square(slope_errors, are_used[i, j])
    is_constant_elsewhere = jnp.all(is_used | (jnp.abs(curvatures) < 1))
    is_reliable = (gradient_noise < 25) & (value_noise < (span**2 / 4) ** 2) & is_constant_elsewhere
    return jnp.where(are_used, hessian, 0), jnp.where(is_used, gradient, 0), is_reliable


def _mean_square(x: Array, mask: Array) -> Float[Array, ""]:
    return jnp.sum(jnp.where(mask, x**2, 0)) / jnp.maximum(jnp.sum(mask, dtype=x.dtype), 1)


def decompose(
    hessian: Float[Array, "p p"],
    gradient: Float[Array, " p"],
    point: Float[Array, " p"],
    coordinates: Coordinates,
    is_trend: bool = False,
) -> Information:
    """The information, from the eigendecomposition of a measured Hessian at unit diagonal.

    `is_trend` says that it was measured over long steps, which resolve less.
    """
    tolerances = tolerances_for(hessian)
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    diagonal = jnp.diagonal(hessian)
    scales = coordinates.scales(point)
    least = jnp.where(coordinates.is_constrained, 0.25 if is_trend else 0.01, tolerances.flat)
    is_flat = jnp.abs(diagonal) * scales**2 < least
    errors = jnp.where(is_flat, scales, jnp.abs(jnp.where(is_flat, 1, diagonal)) ** -0.5)
    units = jnp.where(is_flat, 0, errors)
    scaled = units[:, None] * hessian * units[None]

    # Every gradient is orthogonal to a null direction, however noisy. Symmetrising would hide
    # that, so the null space comes from the SVD. The asymmetry measures the noise.
    noise = 3 * (jnp.linalg.norm(scaled - scaled.T) + jnp.linalg.norm(units * gradient))
    threshold = jnp.clip(noise, *tolerances.null)
    _, singular_values, right_vectors = jnp.linalg.svd(scaled + identity * is_flat[None])
    null_space = right_vectors.T * (singular_values < threshold)[None]

    # Flat coordinates get the eigenvalue `marker` and null directions twice that, to tell them by.
    onto_null = null_space @ null_space.T
    onto_rest = identity * ~is_flat[None] - onto_null
    marker = 2 * (1 + singular_values[0])
    symmetric = onto_rest @ (scaled + scaled.T) @ onto_rest / 2
    eigenvalues, vectors = jnp.linalg.eigh(symmetric + marker * (identity - onto_rest + onto_null))
    is_axis = eigenvalues < 0.75 * marker
    lengths = jnp.where(is_axis, jnp.maximum(jnp.abs(eigenvalues), threshold) ** -0.5, 0)

    # Towards a boundary f varies like exp(±z), so that its slope and its curvature are alike.
    # If it falls inwards, this is a plateau: go to where f would have fallen by a tenth.
    is_exponential = is_flat & coordinates.is_constrained & (abs(diagonal) < 5 * abs(gradient))
    fall = jnp.where(is_exponential & (diagonal < 0), -diagonal, 0.1)
    off_plateau = jnp.clip(-gradient / fall * jnp.log(0.1 / fall), -50, 50)
    off_saddle = jnp.where(eigenvalues[0] < 0, vectors[:, 0] * units, 0)
    return Information(
        conditional_errors=errors,
        is_flat=is_flat,
        tends_to_boundary=is_exponential & (diagonal > 0),
        null_space=null_space,
        axes=units[:, None] * vectors * lengths[None],
        signs=jnp.sign(eigenvalues) * is_axis,
        complement=errors[:, None] * vectors * ~is_axis[None],
        is_null=eigenvalues > 1.5 * marker,
        escape=off_plateau + off_saddle,
    )
