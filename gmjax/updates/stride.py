"""Following an outlier.

A step of a progressive update moves the density by about one standard deviation, since it only
reweighs samples. But weights against the exact target are right wherever the samples came from. So
once the density has left the prior behind, each step starts with a leap along the last one's way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg import linalg as la
from .._linalg.angles import centre, wrap
from ..densities.components import Components
from ..reduction.merge import collapse

_FAR = 8.0
"""How many of the start's standard deviations the mean must have moved before any leap."""


class Stride(NamedTuple):
    """The start as one Gaussian, the mean now, and the last step's shift and exponent."""

    origin: Components
    mean: Float[Array, "d 1"]
    shift: Float[Array, "d 1"]
    exponent: Float[Array, ""]

    @staticmethod
    def start(mixture: Components) -> "Stride":
        origin = collapse(lax.stop_gradient(mixture))
        return Stride(origin, origin.means, 0 * origin.means, jnp.zeros((), mixture.dtype))

    def after(self, mixture: Components, exponent: Float[Array, ""]) -> "Stride":
        mean = centre(jnp.exp(mixture.log_weights), mixture.means, mixture.angles)[0][:, None]
        shift = wrap(mean - self.mean, mixture.angles)
        return lax.stop_gradient(Stride(self.origin, mean, shift, exponent))

    def extended(self, times: Array, remaining: Array) -> tuple[Array, Float[Array, "d 1"]]:
        """The exponent and shift of so many such steps, short of the end; none near the start."""
        origin = self.origin
        gap = wrap(self.mean - origin.means, origin.angles)
        distance = jnp.sum(
            la.solve_lower(la.without_zero_pivots(origin.factors), gap[:, None]) ** 2
        )
        most = 0.999 * lax.stop_gradient(remaining) / jnp.where(self.exponent > 0, self.exponent, 1)
        times = jnp.where(distance > _FAR**2, jnp.minimum(times.astype(most.dtype), most), 0)
        return times * self.exponent, times * self.shift
