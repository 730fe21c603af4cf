"""Blob re-sampling: approximating a Gaussian mixture by one whose covariances are bounded above.

The method is that of Psiaki, Schoenberg and Miller, "Gaussian Mixture Approximation by Another
Gaussian Mixture for 'Blob' Filter Re-Sampling". A blob is a component of the new mixture.

1. The old mixture is decomposed into sub-mixtures of one or two components (`blob_submixtures`).
2. Each sub-mixture's blobs get one covariance, below both its own and the bound (the same module).
3. Blobs are added until a bound on the relative L2 error meets the tolerance: at random means as
   in the paper (`blob_random`), or on lattices (`blob_lattice`).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._jax import checks, random
from .._jax.status import Fault, Status, first_fault, record_fault, success, throw_if_failed
from .._numerics.factors import cholesky, is_factor_of
from ..densities.base import check_single
from ..densities.components import Components
from ..densities.gaussian_mixture import GaussianMixture, cast, from_components, to_components
from ..models.functions import as_covariance
from .blob_lattice import lattice_merge_candidate, place_on_lattice
from .blob_random import place_at_random, random_merge_candidate
from .blob_submixtures import decompose, narrow
from .reducer import AbstractReducer


class Blob(AbstractReducer):
    """Blob re-sampling as a reducer. The arguments are those of `blob_resample`.

    `random` chooses the published placement, which needs a key. A reducer uses the slots that it
    is given, and does not report whether they were enough for the tolerance.
    """

    max_covariance: Float[Array, "d d"]
    tolerance: Float[Array, ""]
    min_weight: Float[Array, ""]
    closeness: Float[Array, ""]
    max_mismatch: Float[Array, ""]
    num_draws: int = eqx.field(static=True)
    is_random: bool = eqx.field(static=True)  # type: ignore[misc]
    parameter_kinds = {
        "max_covariance": "covariance",
        "tolerance": "positive",
        "closeness": "positive",
        "max_mismatch": "positive",
    }

    def __init__(
        self,
        max_covariance: Any,
        tolerance: ArrayLike = 0.01,
        *,
        random: bool = False,
        min_weight: ArrayLike = 0.001,
        closeness: ArrayLike = 0.1,
        max_mismatch: ArrayLike = 0.1,
        num_draws: int = 30,
    ):
        covariance = as_covariance(max_covariance, "max_covariance")
        self.max_covariance = jnp.diag(covariance) if covariance.ndim == 1 else covariance
        if not checks.is_traced(max_covariance):
            try:
                bound = checks.numeric(max_covariance, "max_covariance")
                np.linalg.cholesky(np.asarray(checks.square_matrix(bound, bound.size), float))
            except np.linalg.LinAlgError:
                raise ValueError(
                    "`max_covariance` is singular; it must be positive definite."
                ) from None
        self.tolerance = checks.parameter(tolerance, "tolerance", low=0)
        self.min_weight = checks.parameter(min_weight, "min_weight", 0, 1)
        self.closeness = checks.parameter(closeness, "closeness", low=0)
        self.max_mismatch = checks.parameter(max_mismatch, "max_mismatch", low=0)
        self.num_draws = checks.count(num_draws, "num_draws")
        self.is_random = checks.flag(random, "random")

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether `max_covariance` is positive definite."""
        lower = cholesky(self.max_covariance)
        return is_factor_of(lower, self.max_covariance) & jnp.all(jnp.diagonal(lower) > 0)

    def _fault(self) -> Int[Array, ""]:
        return first_fault((~self.is_valid(), Fault.INVALID_BOUND))

    def __call__(self, components: Components, size: int, seed: random.Seed | None) -> Components:
        return self.place(components, size, seed)[0]

    def place(
        self, mixture: Components, capacity: int, seed: random.Seed | None
    ) -> tuple[Components, Float[Array, ""]]:
        """Re-sample a mixture of any size into `capacity` slots; also return the error bound."""
        d = mixture.dimension
        settings = cast(self, mixture.dtype)
        max_covariance = settings.max_covariance
        if max_covariance.shape == (1, 1):
            max_covariance = max_covariance * jnp.eye(d, dtype=max_covariance.dtype)
        checks.shape(max_covariance, (d, d), "max_covariance", " to match the mixture")
        max_factor = cholesky(max_covariance)
        tolerance = lax.stop_gradient(settings.tolerance)
        max_mismatch = lax.stop_gradient(settings.max_mismatch)
        min_weight = lax.stop_gradient(settings.min_weight)
        closeness = lax.stop_gradient(settings.closeness)

        with jax.default_matmul_precision("highest"):
            if self.is_random:
                candidate = random_merge_candidate
            else:
                candidate = lattice_merge_candidate
                # A lattice cannot undo a merge, so no merge may use up much of the tolerance.
                max_mismatch = jnp.minimum(max_mismatch, tolerance / 2)
            submixtures = decompose(mixture, candidate, max_mismatch, min_weight, closeness)

            # Nothing is dropped from a mixture that fits and already obeys the bound.
            narrowed = jax.vmap(narrow, in_axes=(-1, None), out_axes=-1)(
                lax.stop_gradient(mixture.factors), lax.stop_gradient(max_factor)
            )
            obeys_bound = jnp.all((narrowed.excess == 0) | (mixture.log_weights == -jnp.inf)[None])
            keep_all = obeys_bound & (jnp.sum(submixtures.log_weights > -jnp.inf) <= capacity)
            if not self.is_random:
                return place_on_lattice(submixtures, max_factor, capacity, tolerance, keep_all)
            assert seed is not None
            return place_at_random(
                submixtures, max_factor, capacity, tolerance, keep_all, seed, self.num_draws
            )


class BlobResult(eqx.Module):
    """What `blob_resample` returns.

    Attributes:
        mixture: `max_components` slots, the used ones first.
        num_components: How many are used.
        error_bound: An upper bound on the relative L2 error, ‖new − old‖₂ / ‖old‖₂.
        status: `Fault.TOLERANCE_NOT_MET` if the bound is above the tolerance. The mixture is then
            still valid, and that fault is never raised.
    """

    mixture: GaussianMixture
    num_components: Int[Array, ""]
    error_bound: Float[Array, ""]
    status: Status


def blob_resample(
    mixture: GaussianMixture,
    max_covariance: Any,
    max_components: int = 100,
    tolerance: ArrayLike = 0.01,
    key: PRNGKeyArray | None = None,
    *,
    min_weight: ArrayLike = 0.001,
    closeness: ArrayLike = 0.1,
    max_mismatch: ArrayLike = 0.1,
    num_draws: int = 30,
    throw: bool = True,
) -> BlobResult:
    """Approximate a Gaussian mixture p by one, q, whose covariances lie below `max_covariance`.

    The new components (blobs) have covariances Pⱼ, and are added until the capacity is reached or

        ‖q − p‖₂ / ‖p‖₂ ≤ error_bound ≤ tolerance,   with Pⱼ ≼ max_covariance for all j

    This is the re-sampling of Psiaki, Schoenberg and Miller, "Gaussian Mixture Approximation by
    Another Gaussian Mixture for 'Blob' Filter Re-Sampling". Two old components that are nearly one
    Gaussian are paired, and share their blobs.

    Args:
        mixture: The mixture.
        max_covariance: The paper's P_max, positive definite.
        max_components: Its N_bmax, the capacity.
        tolerance: Its E_relmax: blobs are added until the bound on the error is below this.
        key: With a key, means are drawn at random, as published. Without one they lie on
            lattices, which takes fewer blobs and is differentiable.
        min_weight: Its w_min: lighter components are not paired.
        closeness: Its γ: a pair's means must be within γ √d standard deviations.
        max_mismatch: Its λ: one Gaussian must fit a pair within this relative error.
        num_draws: Its l_max, the Metropolis-Hastings steps for each random mean.
        throw: Whether to raise a `FilterError` for invalid traced input.
    """
    check_single(mixture, GaussianMixture, "mixture")
    blob = Blob(
        max_covariance,
        tolerance,
        random=key is not None,
        min_weight=min_weight,
        closeness=closeness,
        max_mismatch=max_mismatch,
        num_draws=num_draws,
    )
    seed = None if key is None else random.as_seed(key)
    capacity = checks.count(max_components, "max_components")
    result, input_status = _resample(mixture, blob, capacity, seed)
    return throw_if_failed(result, input_status) if checks.flag(throw, "throw") else result


@eqx.filter_jit
def _resample(
    mixture: GaussianMixture, blob: Blob, capacity: int, seed: random.Seed | None
) -> tuple[BlobResult, Status]:
    """Return the result, and a status that holds only the faults of invalid input."""
    components, valid = to_components(mixture)
    blobs, error_bound = blob.place(components, capacity, seed)
    input_fault = first_fault((~valid, Fault.INVALID_MIXTURE), blob._fault())
    input_status = record_fault(success(), input_fault, -1)
    tolerance_fault = first_fault((~(error_bound <= blob.tolerance), Fault.TOLERANCE_NOT_MET))
    result = BlobResult(
        mixture=from_components(blobs),
        num_components=jnp.sum(blobs.log_weights > -jnp.inf),
        error_bound=lax.stop_gradient(error_bound),
        status=record_fault(input_status, tolerance_fault, -1),
    )
    return result, input_status
