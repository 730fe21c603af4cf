"""The widest covariance below two or three others: the paper's linear matrix inequalities."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._linalg import linalg as la
from .._linalg.eigen import eigh
from .._linalg.factors import invertible, triangularize


class Narrowed(NamedTuple):
    """A covariance P = A Aᵀ cut down to lie below a bound B Bᵀ.

    Attributes:
        factor: A factor of the result. It is A itself if P obeys the bound.
        axes: Directions along which both are uncorrelated, each as long as the bound's width.
        excess: Along each, P's variance over the bound's, less 1; or 0 if that is not positive.
        slack: Along each, 1 less that ratio; or 0.
    """

    factor: Float[Array, "d d"]
    axes: Float[Array, "d d"]
    excess: Float[Array, " d"]
    slack: Float[Array, " d"]

    def increment(self) -> Float[Array, "d d"]:
        """A factor of P minus the result: equation 39."""
        return self.axes * la.safe_sqrt(self.excess)[None]

    def bound_increment(self) -> Float[Array, "d d"]:
        """A factor of the bound minus the result: equation 42."""
        return self.axes * la.safe_sqrt(self.slack)[None]


def narrow(factor: Float[Array, "d d"], bound: Float[Array, "d d"]) -> Narrowed:
    """Section V-B, in covariance form, so that P may be singular. `bound` is lower-triangular."""
    white = solve_triangular(bound, factor, lower=True)
    ratios, turn = eigh(white @ white.T)
    # A covariance that was cut to the bound must count as obeying it, despite rounding.
    excess = jnp.where(ratios > 1 + 32 * float(jnp.finfo(ratios.dtype).eps), ratios - 1, 0)
    axes, cut = bound @ turn, 1 - 1 / jnp.sqrt(1 + excess)
    return Narrowed(
        factor - axes * cut[None] @ (turn.T @ white), axes, excess, jnp.maximum(1 - ratios, 0)
    )


def narrow_pair(
    first: Float[Array, "d d"],
    second: Float[Array, "d d"],
    bound: Float[Array, "d d"],
    is_pair: Array,
) -> tuple[Float[Array, "d d"], Float[Array, "2 d 2*d"]]:
    """Section V-D: a triangular factor below all three, and its increments to the first two."""
    below = narrow(first, invertible(second))
    final = narrow(jnp.where(is_pair, below.factor, first), bound)
    increments = (
        jnp.hstack([jnp.where(is_pair, part, 0), final.increment()])
        for part in (below.increment(), below.bound_increment())
    )
    return triangularize(final.factor), jnp.stack(list(increments))
