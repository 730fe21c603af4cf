"""The Gaussians that a recursive split measures, reduced to the coordinates that bend."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._linalg import linalg as la
from ..._linalg.factors import take, triangularize
from ...binding.subspace import Frame
from ...densities.components import Components


class Descendants(NamedTuple):
    """Of a root N(m, L Lᵀ), the Gaussian with mean m + L · offset and factor L · shrink."""

    roots: Int[Array, " k"]
    log_shares: Float[Array, " k"]
    offsets: Float[Array, "r k"]
    shrinks: Float[Array, "r r k"]


class Sites(NamedTuple):
    """For z = means + factors · ζ, the output is g(z) + shifts + tilts · ζ, plus independent terms.

    What all the sites share has a last axis of length one.

    Attributes:
        rests: The factor of what the states that enter linearly add.
        noise: The factor of what the noise adds, other than through ζ.
        noisy: How ζ is made from a noise that is not additive.
    """

    means: Float[Array, "r k"]
    factors: Float[Array, "r r k"]
    shifts: Float[Array, "m #k"]
    tilts: Float[Array, "m r k"] | None
    rests: Float[Array, "m e #k"]
    noise: Float[Array, "m q #k"]
    noisy: Float[Array, "r q #k"] | None

    @staticmethod
    def of(roots: Components, frame: Frame | None, noise: Components | None, d: int) -> "Sites":
        """Without an additive `noise`, the roots hold theirs beneath the d states."""
        means, factors, tilts = roots.means, roots.factors, None
        shifts, rests = jnp.zeros((1, 1), roots.dtype), jnp.zeros((1, len(means), 1), roots.dtype)
        basis = la.identity_like(factors)
        if frame is not None:
            means, factors, basis, shifts, tilts, rests = frame
        if noise is None:
            return Sites(means, factors, shifts, tilts, rests[:, :d], rests[:, d:], basis[:, d:])
        if frame is None:
            rests = rests[:, :0]
        elif len(rests) < rests.shape[1]:
            rests = triangularize(rests)
        return Sites(means, factors, shifts + noise.means, tilts, rests, noise.factors, None)

    def take(self, slots: Int[Array, " k"]) -> "Sites":
        return jax.tree.map(lambda x: x if x.shape[-1] == 1 else take(x, slots), self)

    def narrowed(self, leaves: Descendants) -> "Sites":
        own = self.take(leaves.roots)
        own = own._replace(
            means=own.means + la.matvec(own.factors, leaves.offsets),
            factors=la.matmul(own.factors, leaves.shrinks),
        )
        if own.tilts is None:
            return own
        return own._replace(
            shifts=own.shifts + la.matvec(own.tilts, leaves.offsets),
            tilts=la.matmul(own.tilts, leaves.shrinks),
        )
