"""What a measured Hessian of a negative log-likelihood says, and what it leaves open."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Curvature(NamedTuple):
    """Flat coordinates are held fixed, and null directions are left out.

    Attributes:
        widths: Each coordinate's standard error with the others held; if it is flat, its size.
        is_flat: Whether the coordinate, moved alone, hardly changes the value.
        is_tail: Whether it is flat because the value dies away exponentially along it.
        is_ridge: For each column of `rest`, whether it is a null direction.
        nulls: As columns, in units of `widths`: other directions that change nothing; else zeros.
        axes: As columns: independent steps of one standard error, and zeros.
        rest: In the places of those zeros, steps that make the columns a basis.
        signs: Of the curvature along each axis; 0 for the rest.
        escape: A step to try, if this is a saddle or a plateau; otherwise zeros.
    """

    widths: Float[Array, " p"]
    is_flat: Bool[Array, " p"]
    is_tail: Bool[Array, " p"]
    is_ridge: Bool[Array, " p"]
    nulls: Float[Array, "p p"]
    axes: Float[Array, "p p"]
    rest: Float[Array, "p p"]
    signs: Float[Array, " p"]
    escape: Float[Array, " p"]

    @property
    def covariance(self) -> Float[Array, "p p"]:
        return self.axes @ self.axes.T


def curvature_of(
    slopes: Float[Array, "p p"],
    gradient: Float[Array, " p"],
    sizes: Float[Array, " p"],
    is_bounded: Bool[Array, " p"],
    is_wide: Bool[Array, ""],
) -> Curvature:
    """Row i of `slopes` is how the gradient changes with coordinate i, by differences.

    `sizes` are the coordinates' natural scales. `is_wide` says that the differences span a
    standard error.
    """
    is_double, own = slopes.dtype == jnp.float64, jnp.diagonal(slopes)
    least = jnp.where(is_bounded, jnp.where(is_wide, 0.25, 0.01), 1e-6 if is_double else 1e-3)
    is_flat = jnp.abs(own) * sizes**2 < least
    is_tail = is_flat & is_bounded & (jnp.abs(own) < 5 * jnp.abs(gradient))
    widths = jnp.where(is_flat, sizes, jnp.abs(jnp.where(is_flat, 1, own)) ** -0.5)
    scales, identity = jnp.where(is_flat, 0, widths), jnp.eye(len(own), dtype=own.dtype)
    scaled = scales[:, None] * slopes * scales[None]

    # Every gradient is orthogonal to a ridge, however noisy; the symmetric part would hide that.
    doubt = 3 * (jnp.linalg.norm(scaled - scaled.T) + jnp.linalg.norm(scales * gradient))
    threshold = jnp.clip(doubt, *((1e-7, 3e-4) if is_double else (1e-4, 0.02)))
    _, singular, rows = jnp.linalg.svd(scaled + identity * is_flat[None])
    nulls = rows.T * (singular < threshold)[None]

    # What is left out gets eigenvalues of its own, by which it is known again.
    live = identity * ~is_flat[None] - nulls @ nulls.T
    apart = 2 * (1 + singular[0])
    values, vectors = jnp.linalg.eigh(
        live @ (scaled + scaled.T) @ live / 2 + apart * (identity - live + nulls @ nulls.T)
    )
    is_live = values < 0.75 * apart
    lengths = jnp.where(is_live, jnp.maximum(jnp.abs(values), threshold) ** -0.5, 0)
    axes = scales[:, None] * vectors * lengths[None]
    rest = widths[:, None] * vectors * ~is_live[None]

    # On a plateau the value falls exponentially: go to where that would gain a tenth.
    is_plateau = is_tail & (own < 0)
    fall = jnp.where(is_plateau, -own, 0.1)
    inward = -gradient / fall * jnp.log(0.1 / fall)
    escape = jnp.clip(inward, -50, 50) + jnp.where(values[0] < 0, vectors[:, 0] * scales, 0)
    signs = jnp.sign(values) * is_live
    is_tail, is_ridge = is_tail & (own > 0), values > 1.5 * apart
    return Curvature(widths, is_flat, is_tail, is_ridge, nulls, axes, rest, signs, escape)
