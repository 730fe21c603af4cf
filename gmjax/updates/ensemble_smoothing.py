"""The backward kernel of an ensemble: a linear regression of its members on their predictions.

This is the RTS kernel of rts.py, with sample covariances for P, P⁻ and the cross-covariance D. It
must use the very prediction that the filter updated, with the same inflation and localisation.
Under any other, the later state is an outlier in the directions of small variance, which the
backward pass then magnifies.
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

_MAX_COMPONENTS = 32
"""The most components that a smoothed density has."""


class _CenteredEnsemble(NamedTuple):
    mean: Float[Array, " d"]
    deviations: Float[Array, "d n"]


def _center(members: Components) -> _CenteredEnsemble:
    weights = jnp.exp(members.log_weights)
    return _CenteredEnsemble(*mean_and_deviations(weights, members.means, members.angles))


class EnsembleRegression(NamedTuple):
    """How an ensemble filter reads its members as equally weighted Gaussians, for smoothing.

    The Gaussians share the covariance h² Σ, for the sample covariance Σ and a bandwidth h. The
    EnKF has one with h = 1, and the EnGMF has one for each member.

    Attributes:
        bandwidth_and_centers: Maps an ensemble's mean and deviations to h and the Gaussians' means.
        localization: What tapers Σ, if anything.
    """

    bandwidth_and_centers: Callable[[Array, Array], tuple[Array, Array]]
    localization: Localization | None

    def as_mixture(self, members: Components) -> Components:
        """Return the Gaussian mixture that the members stand for, merged to a bounded size."""
        log_weights, (means,), factor = self._joint_gaussians(_center(members))
        mixture = Components(log_weights, wrap(means, members.angles), factor, members.space)
        count = len(log_weights)
        if count == 1:
            return mixture
        return Merge()(mixture.flatten(), min(count, _MAX_COMPONENTS), None)

    def kernel(
        self,
        members: Components,
        predicted: Components,
        inflation: Float[Array, ""],
        smoothed_stds: Float[Array, " d"],
    ) -> BackwardKernel:
        """Return the backward kernel from the `predicted` ensemble to the filtered `members`.

        `inflation` is the factor λ by which the update widened the prediction. What that adds is
        like a process noise, and says nothing about the earlier state. So for λ > 1, P⁻ grows by
        λ² and D stays as it was. `smoothed_stds` are those of the later state.
        """
        d = members.dimension
        angles = members.angles
        mean, deviations = _center(predicted)
        inflated = _CenteredEnsemble(mean, inflation * deviations)
        log_weights, (filtered_means, predicted_means), joint_factor = self._joint_gaussians(
            _center(members), inflated
        )
        # Moving a part of the predicted rows to columns of their own scales D, and keeps P⁻.
        correlation = jnp.minimum(1 / inflation, 1)
        correlated = correlation * joint_factor[d:]
        independent = la.safe_sqrt(1 - correlation**2) * joint_factor[d:]
        return backward_kernel_of(
            Components(
                log_weights, wrap(filtered_means, angles), joint_factor[:d, :d], members.space
            ),
            predicted_means,
            predicted_factors=la.concatenate([correlated, independent], 1),
            smoothed_stds=smoothed_stds,
            parents=jnp.zeros(len(log_weights), jnp.int32),
        )

    def _joint_gaussians(
        self, *ensembles: _CenteredEnsemble
    ) -> tuple[Float[Array, " k"], list[Float[Array, "d k"]], Float[Array, "n n 1"]]:
        """Return the Gaussians on the stacked states of ensembles that have the same members.

        These are the log weights, the means for each ensemble, and the Cholesky factor of h² Σ.
        """
        d, num_members = ensembles[0].deviations.shape
        # Under equal weights 1 / N, means that are this much wider have an unbiased covariance.
        bessel_correction = (num_members / (num_members - 1)) ** 0.5
        means = []
        for ensemble in ensembles:
            bandwidth, centers = self.bandwidth_and_centers(ensemble.mean, ensemble.deviations)
            mean = ensemble.mean[:, None]
            means.append(mean + bessel_correction * (centers - mean))

        rows = jnp.concatenate([ensemble.deviations for ensemble in ensembles])[..., None]
        rows = rows * bandwidth / (num_members - 1) ** 0.5
        if self.localization is None:
            factor = triangularize(rows)
        else:
            tapers = tapers_among_states(self.localization, d)
            tapers = np.tile(tapers, (len(ensembles), len(ensembles)))
            factor = cholesky(la.gram(rows) * jnp.asarray(tapers[..., None], rows.dtype))
        count = means[0].shape[1]
        return jnp.full(count, -math.log(count), rows.dtype), means, factor
