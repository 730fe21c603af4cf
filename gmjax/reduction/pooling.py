"""Many small mixtures side by side, each as one Gaussian."""

import math

import jax.numpy as jnp
from jax import lax

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import triangularize
from .._linalg.weights import log_sum
from ..densities.components import Components


def pool(*blocks: Components) -> Components:
    """The weight, mean and covariance over the first batch axis, along which the blocks are joined.

    A block's members may share one factor. Members that all lack weight count equally.
    """
    angles, shapes = blocks[0].angles, [block.batch_shape for block in blocks]
    if len(blocks) == 1 and shapes[0][0] == 1:
        (one,) = blocks
        return Components(one.log_weights[0], one.means[:, 0], one.factors[:, :, 0], angles)
    pairs = list(zip(blocks, shapes, strict=True))
    log_weights = la.join([jnp.broadcast_to(x.log_weights, shape) for x, shape in pairs], 0)
    means = la.join([jnp.broadcast_to(x.means, (x.dimension, *shape)) for x, shape in pairs], 1)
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
        own = log_sum(own, 0)[None] if block.factors.shape[2] < count else own
        scaled = block.factors * jnp.exp(own / 2)[None, None]
        columns.append(scaled.reshape(len(scaled), math.prod(scaled.shape[1:3]), *top.shape))
    mean = wrap(origin[:, 0] + shift, angles)
    return Components(top + rest, mean, triangularize(la.join(columns, 1)), angles)
