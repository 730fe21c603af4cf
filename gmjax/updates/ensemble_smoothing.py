"""The backward kernel of an ensemble: a regression of its members on where they were moved.

It must be the very prediction that the filter updated, inflated and localised alike. Under any
other, the later state is a surprise in the thin directions, which the way back then magnifies.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from .._numerics.factors import cholesky, triangularize
from ..densities.components import Components
from ..mixtures.merge import Merge
from .ensemble import Localization, tapers_among_states
from .rts import BackwardKernel, backward_kernel_of

_KEPT = 32
"""The most components of a smoothed density."""


def _spread(members: Components) -> tuple[Float[Array, " d"], Float[Array, "d n"]]:
    return mean_and_deviations(jnp.exp(members.log_weights), members.means, members.angles)


class Regression(NamedTuple):
    """How one filter reads its members as Gaussians."""

    width_and_centres: Callable[[Array, Array], tuple[Array, Array]]
    localization: Localization | None

    def as_mixture(self, members: Components) -> Components:
        log_weights, (centres,), lower = self._gaussians(_spread(members))
        mixture = Components(log_weights, wrap(centres, members.angles), lower, members.angles)
        count = len(log_weights)
        return mixture if count == 1 else Merge()(mixture.flatten(), min(count, _KEPT), None)

    def kernel(
        self,
        members: Components,
        moved: Components,
        growth: Float[Array, ""],
        widths: Float[Array, " d"],
    ) -> BackwardKernel:
        """`growth` is the factor by which the update inflated `moved`."""
        d, angles, (mean, deviations) = members.dimension, members.angles, _spread(moved)
        clouds = _spread(members), (mean, growth * deviations)
        log_weights, (before, after), lower = self._gaussians(*clouds)
        # What inflation adds is like a noise: it says nothing about the earlier state.
        kept = jnp.minimum(1 / growth, 1)
        outputs = la.concatenate([kept * lower[d:], la.safe_sqrt(1 - kept**2) * lower[d:]], 1)
        state = Components(log_weights, wrap(before, angles), lower[:d, :d], angles)
        return backward_kernel_of(
            state, after, outputs, widths, jnp.zeros(len(log_weights), jnp.int32)
        )

    def _gaussians(
        self, *clouds: tuple[Array, Array]
    ) -> tuple[Float[Array, " k"], list[Float[Array, "d k"]], Float[Array, "n n 1"]]:
        """For clouds as (mean, deviations): log weights, each one's centres, a joint factor."""
        found = [self.width_and_centres(*cloud) for cloud in clouds]
        width, (d, count) = found[0][0], found[0][1].shape
        rows = jnp.concatenate([cloud[1] for cloud in clouds])[..., None]
        size = rows.shape[1]
        rows = rows * width / (size - 1) ** 0.5
        if self.localization is None:
            lower = triangularize(rows)
        else:
            tapers = np.tile(tapers_among_states(self.localization, d), (len(clouds),) * 2)
            lower = cholesky(la.gram(rows) * jnp.asarray(tapers[..., None], rows.dtype))
        # With equal weights, these centres have the unbiased spread.
        wider = (size / (size - 1)) ** 0.5
        centres = [
            mean[:, None] + wider * (own - mean[:, None])
            for (mean, _), (_, own) in zip(clouds, found, strict=True)
        ]
        return jnp.full(count, -math.log(count), rows.dtype), centres, lower
