"""The working form of a density whose coordinates are independent mixtures."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg import linalg as la
from .._linalg.weights import log_sum, safe_log
from .._xla import random
from .components import Components, Independent

MOST_CASES = 256
"""The largest mixture of all cases that is written out."""


class Terms(NamedTuple):
    """Each coordinate's mixture, about its own mean."""

    log_weights: Float[Array, "*m k"]
    offsets: Float[Array, "*m k"]
    variances: Float[Array, "*m k"]

    def scores(
        self, residuals: Float[Array, "*m k n"], spreads: Float[Array, "*m 1 n"] | float = 0.0
    ) -> Float[Array, "*m k n"]:
        """Each term's log weight and log density, once widened; −inf if it has no variance."""
        log_weights, _, variances = (la.lift(x, residuals.ndim) for x in self)
        is_point = (variances := variances + spreads) == 0
        variances = jnp.where(is_point, 1, variances)
        found = log_weights - (residuals**2 / variances + jnp.log(math.tau * variances)) / 2
        return jnp.where(is_point, -jnp.inf, found)

    def log_prob(self, residuals: Float[Array, "m k n"], observed: Array) -> Float[Array, " n"]:
        """Over the observed coordinates, given their residuals from each term's mean."""
        return jnp.sum(jnp.where(observed[:, None], log_sum(self.scores(residuals), 1), 0), 0)


class Separable(Independent):
    """As an `Independent` it holds the moments, but it draws from its `terms`.

    Code that knows nothing of it asks for `dense`, and so is either exact or refused.
    """

    terms: Terms = eqx.field(kw_only=True)

    @staticmethod
    def of_terms(
        weights: Float[Array, "m k"], means: Float[Array, "m k"], variances: Float[Array, "m k"]
    ) -> tuple[Independent, Bool[Array, ""]]:
        """The density, and whether it is one."""
        valid = jnp.all((weights >= 0) & (variances >= 0) & jnp.isfinite(means + variances))
        mean = jnp.sum(weights * means, 1)
        offsets = means - mean[:, None]
        whole = Independent.of(mean, jnp.sum(weights * (variances + offsets**2), 1), ())
        if weights.shape[1] == 1:
            return whole, valid
        return Separable(**vars(whole), terms=Terms(safe_log(weights), offsets, variances)), valid

    def matched(self) -> Independent:
        """The Gaussian with its mean and variances."""
        return Independent(self.log_weights, self.means, self.factors)

    def repeated(self, size: int) -> Self:
        terms = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, x.shape[1])), self.terms)
        return super().repeated(size).replace(terms=terms)

    def only(self, kept: Bool[Array, " m"]) -> Self:
        log_weights, offsets, variances = self.terms
        first = jnp.asarray(np.r_[0, np.full(offsets.shape[1] - 1, -np.inf)], self.dtype)
        terms = Terms(
            jnp.where(kept[:, None], log_weights, first[None]),
            *(jnp.where(kept[:, None], x, 0) for x in (offsets, variances)),
        )
        return super().only(kept).replace(terms=terms)

    def dense(self) -> Components:
        """The mixture of all cases."""
        size, count = self.terms.offsets.shape
        if count**size > MOST_CASES:
            raise ValueError(
                f"An IndependentNoise with {size} outputs of {count} terms has {count}^{size} "
                f"cases. Here it must be written out, which is done for up to {MOST_CASES}. Any "
                "size is served in an Additive observation: by particles, or without clutter by "
                "gmjax's other filters unless Iterated. Elsewhere, give its likeliest cases as a "
                "GaussianMixture; or in the dynamics, filter with particles or an ensemble."
            )
        cases = np.indices((count,) * size).reshape(size, -1)
        log_weights, offsets, variances = (x[np.arange(size)[:, None], cases] for x in self.terms)
        scales = la.safe_sqrt(variances)[:, None]
        return Components(
            jnp.sum(log_weights, 0), self.means + offsets, scales * la.identity_like(scales)
        )

    def draw(self, n: int, seed: random.Seed) -> Float[Array, "m n"]:
        shape, (log_weights, offsets, variances) = (self.dimension, n), self.terms
        tickets = random.uniform(random.derive(seed, 0), shape, self.dtype)
        chosen = jax.vmap(random.choose)(jnp.exp(log_weights), tickets)
        shifts, scales = (
            jnp.take_along_axis(x, chosen, 1) for x in (offsets, la.safe_sqrt(variances))
        )
        return self.means + shifts + scales * random.normal(seed, shape, self.dtype)
