"""A mixture with a given number of components, in place of one with more or fewer."""

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import linalg as la
from .._linalg.eigen import leading_axes
from .._linalg.factors import triangularize
from ..densities.components import Components
from ..reduction.merge import Merge
from .split import MatchedSplit, Narrowing


def resize(mixture: Components, size: int, rho: Array | float) -> Components:
    """`size` components with the mixture's mean and covariance.

    A mixture that has too few is split along its widest axes, into children that keep the share
    `rho` of their parent's variance. Whatever is too many is merged.
    """
    (count,), d = mixture.batch_shape, mixture.dimension
    if count < size:
        split, children = MatchedSplit(), -(-size // count)
        num_axes = split.num_axes(children, d)
        axes = (
            None
            if num_axes == d
            else leading_axes(la.gram(la.transpose(mixture.factors)), num_axes)
        )
        mixture = split(
            mixture, children, Narrowing(jnp.full((1, 1), rho, mixture.dtype), axes), None
        ).flatten()
        mixture = mixture.replace(factors=triangularize(mixture.factors))
    return Merge()(mixture, size, None)
