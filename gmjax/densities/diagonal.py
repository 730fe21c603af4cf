"""The covariance of a Gaussian in so many dimensions that only its variances are kept."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LARGEST_MATRIX = 256
"""Up to this dimension, `gaussian` turns variances into a matrix."""


class Diagonal(eqx.Module):
    """It stands in a mixture's `covariances`, and NumPy reads it as those matrices."""

    variances: Float[Array, "k d"]
    parameter_kinds = {"variances": "positive"}

    def matrices(self) -> Float[Array, "k d d"]:
        size = self.variances.shape[-1]
        return jnp.where(jnp.eye(size, dtype=bool)[None], self.variances[..., None], 0)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.matrices(), dtype)
