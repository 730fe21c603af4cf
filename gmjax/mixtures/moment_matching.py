"""Many small mixtures side by side, each as one Gaussian."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from .._numerics.factors import group_sum, grouped_factor, take, triangularize
from .._numerics.weights import logsumexp
from ..densities.components import Components


def moment_match(*blocks: Components) -> Components:
    """The weight, mean and covariance over the first batch axis, along which the blocks are joined.

    A block's members may share one factor. Members that all lack weight count equally.
    """
    angles, shapes = blocks[0].angles, [block.batch_shape for block in blocks]
    if len(blocks) == 1 and shapes[0][0] == 1:
        (one,) = blocks
        return Components(one.log_weights[0], one.means[:, 0], one.factors[:, :, 0], angles)
    pairs = list(zip(blocks, shapes, strict=True))
    log_weights = la.concatenate([jnp.broadcast_to(x.log_weights, shape) for x, shape in pairs], 0)
    means = la.concatenate(
        [jnp.broadcast_to(x.means, (x.dimension, *shape)) for x, shape in pairs], 1
    )
    # Subtracting the largest first keeps the sum at one when the logs are huge.
    top = lax.stop_gradient(jnp.max(log_weights, 0))
    is_void = top == -jnp.inf
    relative = jnp.where(is_void[None], 0, log_weights - jnp.where(is_void, 0, top)[None])
    rest = jnp.log(la.total(jnp.exp(relative)))
    shares = relative - rest[None]

    heaviest = jnp.argmax(relative, 0)[None, None]
    origin = lax.stop_gradient(jnp.take_along_axis(means, heaviest, 1, mode="clip"))
    gaps = wrap(means - origin, angles)
    shift = la.total(jnp.exp(shares)[None] * gaps, 1)
    columns, first = [jnp.exp(shares / 2)[None] * (gaps - shift[:, None])], 0
    for block, (count, *_) in pairs:
        own, first = shares[first : first + count], first + count
        own = logsumexp(own, 0)[None] if block.factors.shape[2] < count else own
        scaled = block.factors * jnp.exp(own / 2)[None, None]
        columns.append(scaled.reshape(len(scaled), math.prod(scaled.shape[1:3]), *top.shape))
    mean = wrap(origin[:, 0] + shift, angles)
    return Components(top + rest, mean, triangularize(la.concatenate(columns, 1)), angles)


def collapse(components: Components) -> Components:
    """The one Gaussian with the mean and covariance of a flat mixture."""
    if components.batch_shape == (1,):
        return components
    mean, deviations = mean_and_deviations(
        jnp.exp(components.log_weights), components.means, components.angles
    )
    rows = la.concatenate([components.factors, deviations[:, None]], 1)
    rows = rows * jnp.exp(components.log_weights / 2)[None, None]
    return components.replace(
        log_weights=jnp.zeros(1, components.dtype),
        means=mean[:, None],
        factors=triangularize(rows.reshape(components.dimension, -1, 1)),
    )


def merge_groups(
    components: Components, groups: Int[Array, " k"], leaders: Int[Array, " size"]
) -> Components:
    """Replace each group by one Gaussian with its weight, mean and covariance.

    Angles are averaged around the group's leader. A group without weight becomes an unused slot.
    """
    size, angles = len(leaders), components.angles
    lead = lax.stop_gradient(components.take(leaders))
    # Weights relative to the group's largest do not underflow, however light the group is.
    top = jnp.full(size, -jnp.inf, components.dtype)
    top = top.at[groups].max(lax.stop_gradient(components.log_weights), mode="promise_in_bounds")
    unused = top == -jnp.inf
    relative = components.log_weights - take(jnp.where(unused, 0, top), groups)
    offsets = wrap(components.means - take(lead.means, groups), angles)
    sums = group_sum(
        jnp.exp(relative)[None] * la.concatenate([jnp.ones_like(offsets[:1]), offsets], 0),
        groups,
        size,
    )
    masses = jnp.where(unused, 1, sums[0])
    shifts = sums[1:] / masses[None]
    rows = la.concatenate([components.factors, (offsets - take(shifts, groups))[:, None]], 1)
    factors = grouped_factor(rows * jnp.exp(relative / 2)[None, None], groups, size)
    spare = lead.factors if lead.factors.shape == factors.shape else triangularize(lead.factors)
    return components.replace(
        log_weights=top + jnp.log(masses),
        means=wrap(lead.means + shifts, angles),
        factors=jnp.where(unused[None, None], spare, factors / jnp.sqrt(masses)[None, None]),
    )
