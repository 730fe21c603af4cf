"""Equally weighted points at the quantiles of a one-dimensional mixture."""

import jax.numpy as jnp

from .._checks import checks
from ..densities.dirac_mixture import DiracMixture
from ..densities.gaussian_mixture import GaussianMixture


def quantile_sample(mixture: GaussianMixture, n: int) -> DiracMixture:
    """The n points at which the distribution function is (2i − 1) / 2n, in rising order.

    Sums over them converge as 1 / n or faster. They are differentiable in the mixture.
    """
    checks.instance(mixture, GaussianMixture, "mixture", "a GaussianMixture")
    levels = (jnp.arange(checks.count(n, "n"), dtype=mixture.means.dtype) + 0.5) / n
    return DiracMixture(mixture.quantile(levels)[:, None], angles=mixture.angles)
