"""Problems for a single conversion or update."""

import jax.numpy as jnp
from jax.typing import DTypeLike

from ..densities.gaussian_mixture import GaussianMixture


def overlapping_mixture(dtype: DTypeLike = float) -> GaussianMixture:
    """The mixture of section V of Gilitschenski, Steinbring, Hanebeck and Šimandl, as printed."""
    return GaussianMixture(
        jnp.ones(3, dtype),
        jnp.array([[1.5, 0], [1.5, 0], [-0.5, 2]], dtype),
        jnp.array([[[2, 0.5], [0.5, 1]], [[0.5, 0.9], [0.9, 3]], [[4, 0], [0, 0.3]]], dtype),
    )
