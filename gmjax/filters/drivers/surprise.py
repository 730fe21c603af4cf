"""A test for measurements that the belief keeps explaining badly, as after it has lost a mode.

This is the CUSUM test of Page, "Continuous inspection schemes", for an innovation covariance that
is c times the predicted one. With the normalised innovation squared (NIS) of k observed entries,

    sₜ = ((1 − 1 / c) NISₜ − k log c) / 2        the log-likelihood ratio, or surprise
    Sₜ = max(Sₜ₋₁ + sₜ, 0)

If the filter is right, S takes more than eʰ steps on average to exceed h.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.warnings import ERROR_LIMIT

_INFLATION = 4
"""c. From 2 to 9 it hardly changes which lost tracks are found."""

_ALARM = 12
"""The h that gives a warning. One scalar innovation needs 5.8 standard deviations to reach it."""

_MAX_PENALTY = 10
"""Keeps one gross outlier from dominating a mean of the error estimates."""


def surprise_of(nis: Float[Array, ""], observed: Bool[Array, " m"]) -> Float[Array, ""]:
    """Return s."""
    num_observed = jnp.sum(observed, dtype=nis.dtype)
    return ((1 - 1 / _INFLATION) * nis - num_observed * math.log(_INFLATION)) / 2


def accumulate(
    total: Float[Array, ""] | None, surprise: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the next S, and what it adds to the step's error estimate. An alarm restarts S."""
    total = jnp.fmax(surprise if total is None else total + surprise, 0)
    penalty = jnp.clip(ERROR_LIMIT + (total - _ALARM) / 2, 0, _MAX_PENALTY)
    return jnp.where(total > _ALARM, 0, total), penalty
