"""A covariance that is given part by part, as one over the whole tangent space."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax import checks
from .parts import join, slices
from .space import Space


def assemble_covariance(
    space: Space, tree: Any, name: str, stack: tuple[int, ...] = ()
) -> Float[Array, "*stack d"] | Float[Array, "*stack d d"]:
    """Return the block-diagonal matrix or, if no part has a matrix, the vector of variances.

    `tree` is a pytree like a point of `space`, with a number, variances or a matrix for each part.
    Each may have the leading axes `stack`. Known values stay known.
    """
    if not space.is_named and isinstance(tree, tuple):
        # For a plain vector, a NamedTuple of numbers is a vector of variances like any tuple.
        return join([x.reshape(-1) for x in tree])
    entries = space.for_each_part(tree, f"`{name}`")
    xp: Any = jnp if checks.is_traced(tree) else np
    blocks = []
    for part, value, _ in entries:
        label = name + part.path
        block = xp.asarray(checks.numeric(value, label))
        d = part.dimension
        if block.size == 1:
            block = xp.broadcast_to(block.reshape(()), (*stack, d))
        elif block.shape == stack:
            block = xp.broadcast_to(block[..., None], (*stack, d))
        elif block.shape == stack + part.tangent_shape:
            block = block.reshape(*stack, d)
        if block.shape == (*stack, d):
            checks.variances(block, label)
        elif block.shape == (*stack, d, d):
            checks.covariances(block, label)
        else:
            raise ValueError(
                f"`{label}` must be a number, variances of shape {(*stack, d)} or a matrix of "
                f"shape {(*stack, d, d)}, since that part has dimension {d}; got {block.shape}."
            )
        blocks.append(block)
    if all(block.ndim == len(stack) + 1 for block in blocks):
        return join(blocks)

    sizes = [part.dimension for part in space.parts]
    rows = []
    for block, columns in zip(blocks, slices(sizes), strict=True):
        padding = [(0, 0)] * (len(stack) + 1) + [(columns.start, sum(sizes) - columns.stop)]
        rows.append(xp.pad(as_matrices(block, len(stack)), padding))
    return xp.concatenate(rows, -2)


def as_matrices(covariance: Any, stack_ndim: int) -> Float[Array, "*stack d d"]:
    """Return variances as diagonal matrices, and matrices as they are."""
    if covariance.ndim > stack_ndim + 1:
        return covariance
    identity = np.eye(covariance.shape[-1], dtype=covariance.dtype)
    return covariance[..., None] * identity.reshape((1,) * stack_ndim + identity.shape)
