"""The coordinates in which a likelihood is maximised."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .quasi_newton import Sample, limited

_LIMIT = 2.0
"""How far a step may move a bounded coordinate."""


class Ground(NamedTuple):
    """The coordinates. A free one is the offset from its origin, and a bounded one a logarithm.

    `span` is the length of the wide differences, in standard errors.
    """

    origins: Float[Array, " p"]
    is_bounded: Bool[Array, " p"]
    span: Float[Array, ""]

    def sizes(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        given = jnp.where(self.origins == 0, 1, jnp.abs(self.origins))
        return jnp.where(self.is_bounded, 1, jnp.maximum(given, jnp.abs(self.origins + point)))

    @property
    def limits(self) -> Float[Array, " p"]:
        return jnp.where(self.is_bounded, _LIMIT, jnp.inf).astype(self.origins.dtype)

    def limited(self, moves: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        return limited(moves, self.limits)

    def guess(self, at: Sample) -> Float[Array, "p p"]:
        """A definite stand-in for the Hessian."""
        sizes = self.sizes(at.point)
        if at.outer is None:
            return jnp.diag((1 + jnp.linalg.norm(at.gradient * sizes)) / sizes**2)
        own, share = jnp.diagonal(at.outer), float(jnp.finfo(sizes.dtype).eps) ** 0.4
        return at.outer + jnp.diag(share * own + jnp.where(self.is_bounded, 0.1, 1e-8) / sizes**2)
