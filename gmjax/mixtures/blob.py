"""Blob re-sampling, on its own and as a reducer.

From Psiaki, Schoenberg and Miller, "Gaussian Mixture Approximation by Another Gaussian Mixture for
'Blob' Filter Re-Sampling".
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
from ..densities.components import Components
from ..densities.gaussian_mixture import GaussianMixture, cast, from_components, to_components
from ..models.functions import as_covariance
from .blob_lattice import lattice_merge_candidate, place_on_lattice
from .blob_random import place_at_random, random_merge_candidate
from .blob_submixtures import narrow, pair_up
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
    parameter_kinds = {"max_covariance": "covariance"} | dict.fromkeys(
        ("tolerance", "closeness", "max_mismatch"), "positive"
    )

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
        given = as_covariance(max_covariance, "max_covariance")
        self.max_covariance = jnp.diag(given) if given.ndim == 1 else given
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
        self.is_random = bool(random)

    def is_valid(self) -> Bool[Array, ""]:
        lower = cholesky(self.max_covariance)
        return is_factor_of(lower, self.max_covariance) & jnp.all(jnp.diagonal(lower) > 0)

    def _fault(self) -> Int[Array, ""]:
        return first_fault((~self.is_valid(), Fault.INVALID_BOUND))

    def __call__(self, components: Components, size: int, seed: random.Seed | None) -> Components:
        return self.place(components, size, seed)[0]

    def place(
        self, mixture: Components, capacity: int, seed: random.Seed | None
    ) -> tuple[Components, Float[Array, ""]]:
        """`capacity` slots from any number, and the bound on their relative error."""
        d, own = mixture.dimension, cast(self, mixture.dtype)
        if own.max_covariance.shape == (1, 1):
            widened = own.max_covariance * jnp.eye(d, dtype=own.max_covariance.dtype)
            own = eqx.tree_at(lambda blob: blob.max_covariance, own, widened)
        checks.shape(own.max_covariance, (d, d), "max_covariance", " to match the mixture")
        bound = cholesky(own.max_covariance)
        tolerance, mismatch, *tests = lax.stop_gradient(
            (own.tolerance, own.max_mismatch, own.min_weight, own.closeness)
        )
        with jax.default_matmul_precision("highest"):
            if self.is_random:
                parts = pair_up(mixture, random_merge_candidate, mismatch, *tests)
            else:
                # A lattice cannot undo a merge, so no merge may use up much of the tolerance.
                parts = pair_up(
                    mixture, lattice_merge_candidate, jnp.minimum(mismatch, tolerance / 2), *tests
                )
            # Nothing is dropped from a mixture that fits and already obeys the bound.
            excess = jax.vmap(narrow, (-1, None), -1)(
                *lax.stop_gradient((mixture.factors, bound))
            ).excess
            obeys = jnp.all((excess == 0) | (mixture.log_weights == -jnp.inf)[None])
            keep_all = obeys & (jnp.sum(parts.log_weights > -jnp.inf) <= capacity)
            if not self.is_random:
                return place_on_lattice(parts, bound, capacity, tolerance, keep_all)
            assert seed is not None
            return place_at_random(
                parts, bound, capacity, tolerance, keep_all, seed, self.num_draws
            )


class BlobResult(eqx.Module):
    """What `blob_resample` returns.

    Attributes:
        mixture: `max_components` slots, the used ones first.
        num_components: How many are used.
        error_bound: ‖new − old‖₂ / ‖old‖₂ is no more than this.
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
    """Approximate a mixture by one whose covariances all lie below `max_covariance`.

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
    checks.instance(mixture, GaussianMixture, "mixture", "a GaussianMixture")
    tuning = {"min_weight": min_weight, "closeness": closeness, "max_mismatch": max_mismatch}
    blob = Blob(max_covariance, tolerance, random=key is not None, num_draws=num_draws, **tuning)
    seed = None if key is None else random.as_seed(key)
    result, invalid = _resample(mixture, blob, checks.count(max_components, "max_components"), seed)
    return throw_if_failed(result, invalid) if throw else result


@eqx.filter_jit
def _resample(
    mixture: GaussianMixture, blob: Blob, capacity: int, seed: random.Seed | None
) -> tuple[BlobResult, Status]:
    components, valid = to_components(mixture)
    blobs, bound = blob.place(components, capacity, seed)
    code = first_fault((~valid, Fault.INVALID_MIXTURE), blob._fault())
    invalid = record_fault(success(), code, -1)
    status = record_fault(
        invalid, first_fault((~(bound <= blob.tolerance), Fault.TOLERANCE_NOT_MET)), -1
    )
    count = jnp.sum(blobs.log_weights > -jnp.inf)
    return BlobResult(from_components(blobs), count, lax.stop_gradient(bound), status), invalid
