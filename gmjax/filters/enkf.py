"""The ensemble Kalman filter."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax.random import Seed
from ..models.bound_function import AbstractBoundFunction
from ..updates.ensemble import Localization
from .ensemble import AbstractEnsembleFilter, residuals


class EnKF(AbstractEnsembleFilter):
    """The ensemble Kalman filter with perturbed observations. It forms no d × d matrix.

    Args:
        num_members: The size of the ensemble.
        inflation: Before each update, the members' deviations from their mean are scaled by this.
            Small ensembles on chaotic models need 1.02 to 1.1.
        localization: A `Localization`. A number is its radius, for states on a ring with one
            sensor each.
    """

    def __init__(
        self,
        num_members: int,
        inflation: ArrayLike = 1.0,
        localization: Localization | float | None = None,
    ):
        super().__init__(num_members, inflation, localization)

    def _width_and_centres(self, mean: Array, deviations: Array) -> tuple[Array, Array]:
        return jnp.ones((), mean.dtype), mean[:, None]

    def _assimilate(
        self,
        fn: AbstractBoundFunction,
        mean: Float[Array, " d"],
        deviations: Float[Array, "d n"],
        seed: Seed,
    ) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
        members = mean[:, None] + deviations
        readings = self._read(fn, members, seed)
        innovation = residuals(fn, readings.mean[:, None])
        columns = jnp.hstack([innovation, innovation - readings.deviations - readings.errors])
        moves, scores = self._analyse(fn, deviations, readings.deviations, readings.noise, columns)
        return members + moves[:, 1:], scores[0]
