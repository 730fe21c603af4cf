"""The working form of a Gaussian mixture: log weights and covariance factors, batch axes last.

The working form of a density whose coordinates are independent mixtures.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops, random
from .._jax.jit import FastModule
from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from .._numerics.factors import take, with_positive_pivots
from .._numerics.weights import logsumexp, safe_log


class Components(FastModule):
    """Weighted Gaussians N(m, L Lᵀ).

    There may be several batch axes, newest first: (children, parents). They broadcast, so
    children can share their parent's factor. Unused slots have log weight −inf and hold finite
    values. With one batch axis the factors are lower-triangular, except in additive noise.
    """

    log_weights: Float[Array, "*#b"]
    means: Float[Array, "d *#b"]
    factors: Float[Array, "d r *#b"]
    angles: tuple[int, ...] = eqx.field(static=True, default=())
    _stored_as: ClassVar[str] = "GaussianState"

    @property
    def dimension(self) -> int:
        return self.means.shape[0]

    @property
    def dtype(self) -> DTypeLike:
        return self.means.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(
            self.log_weights.shape, self.means.shape[1:], self.factors.shape[2:]
        )

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def dense(self) -> "Components":
        """The same density, with its factors as matrices."""
        return self

    def only(self, kept: Bool[Array, " d"]) -> Self:
        """A flat mixture, with its other coordinates exactly zero."""
        return self.replace(
            means=jnp.where(kept[:, None], self.means, 0),
            factors=jnp.where(kept[:, None, None], self.factors, 0),
        )

    def where(self, is_kept: Bool[Array, "*#b"]) -> Self:
        """With the other slots unused."""
        return self.replace(log_weights=jnp.where(is_kept, self.log_weights, -jnp.inf))

    def with_new_axis(self) -> Self:
        """The same components, with a first batch axis of length one."""
        return self.replace(
            log_weights=self.log_weights[None],
            means=self.means[:, None],
            factors=self.factors[:, :, None],
        )

    def flatten(self) -> Self:
        """One batch axis, in which the children of a parent are neighbours."""
        batch = self.batch_shape
        return self.replace(
            log_weights=flatten(self.log_weights, batch),
            means=flatten(self.means, batch),
            factors=flatten(self.factors, batch),
        )

    def take(self, indices: Int[Array, " n"]) -> Self:
        """Some components of a flat mixture, with their weights as they were."""
        return self.replace(
            log_weights=take(self.log_weights, indices),
            means=take(self.means, indices),
            factors=take(self.factors, indices),
        )

    def put(self, indices: Int[Array, " n"], others: "Components") -> Self:
        """This flat mixture, with some slots overwritten."""
        return jax.tree.map(lambda x, new: x.at[..., indices].set(new), self, others)

    def is_finite(self) -> Bool[Array, ""]:
        if self.batch_shape == (1,) and 0 < self.factors.size <= 32:
            # A single Gaussian's time goes on calling kernels, so it gets one and not two.
            # The sum is of zeros or NaN; under `vmap` it is faster than one of booleans.
            zeros = (0 * self.means[:, None] + 0 * self.factors).reshape(-1, self.factors.shape[-1])
            return la.total(jax.lax.stop_gradient(zeros))[0] == 0
        return la.all_finite(self.means, self.factors)

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The mean and covariance of a flat mixture."""
        if self.batch_shape == (1,):
            return self.means[:, 0], la.gram(self.factors)[..., 0]
        covariances = la.gram(self.factors) if self.factors.size else None
        return moments(jnp.exp(self.log_weights), self.means, covariances, self.angles)

    def variances(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The mean and variances of a flat mixture, without its covariance."""
        weights = jnp.exp(self.log_weights)
        mean, deviations = mean_and_deviations(weights, self.means, self.angles)
        return mean, jnp.sum(weights[None] * (deviations**2 + la.total(self.factors**2, 1)), -1)

    def draw(self, n: int, seed: random.Seed) -> Float[Array, "d n"]:
        """Independent points from a flat mixture."""
        chosen = self
        if self.batch_shape != (1,):
            draws = random.uniform(random.derive(seed, 0), (n,), self.dtype)
            chosen = self.take(random.categorical(jnp.exp(self.log_weights), draws))
        noise = random.normal(seed, (self.factors.shape[1], n), self.dtype)
        return wrap(chosen.means + la.matvec(chosen.factors, noise), self.angles)

    def log_prob(self, x: Float[Array, "d n"]) -> Float[Array, " n"]:
        """The log density of a flat mixture with triangular factors, at n points."""
        residuals = wrap(x[:, :, None] - self.means[:, None], self.angles)
        lower = with_positive_pivots(self.factors)
        terms = la.log_normal(lower[:, :, None], la.solve_lower(lower, residuals))
        return logsumexp(self.log_weights[None] + terms, -1)


class DiagonalGaussian(Components):
    """One Gaussian with independent coordinates. `factors` is their deviations, as one column."""

    @staticmethod
    def of(
        mean: Array, variances: Float[Array, " d"], angles: tuple[int, ...]
    ) -> "DiagonalGaussian":
        scales = la.safe_sqrt(variances)[:, None, None]
        return DiagonalGaussian(
            jnp.zeros(1, scales.dtype), wrap(mean[:, None], angles), scales, angles
        )

    @property
    def scales(self) -> Float[Array, " d"]:
        return self.factors[:, 0, 0]

    def repeated(self, size: int) -> Self:
        """So many copies of its one coordinate."""
        return self.replace(
            means=jnp.broadcast_to(self.means, (size, 1)),
            factors=jnp.broadcast_to(self.factors, (size, 1, 1)),
        )

    def dense(self) -> Components:
        factors = self.factors * la.identity_like(self.factors)
        return Components(self.log_weights, self.means, factors, self.angles)

    def draw(self, n: int, seed: random.Seed) -> Float[Array, "d n"]:
        shape = self.dimension, n

        def noise() -> Array:
            return self.scales[:, None] * random.normal(seed, shape, self.dtype)

        if math.prod(shape) < 1024:
            return wrap(self.means + noise(), self.angles)
        # Ensembles often have no process noise, and drawing it would be much of their time.
        drawn = loops.cond_for_batch(
            jnp.all(self.scales == 0), lambda: jnp.zeros(shape, self.dtype), noise
        )
        return wrap(self.means + drawn, self.angles)


def concatenate_mixtures(*mixtures: Components) -> Components:
    """The slots of flat mixtures, one after another, with their weights as they were."""
    return jax.tree.map(lambda *x: jnp.concatenate(x, -1), *mixtures)


def slice_mixture(mixture: Components, slots: slice) -> Components:
    return jax.tree.map(lambda x: x[..., slots], mixture)


def flatten(x: Array, batch: tuple[int, ...]) -> Array:
    """Broadcast the last axes to `batch` and join them, the last of them varying slowest."""
    lead = x.ndim - len(batch)
    x, shape = jnp.broadcast_to(x, x.shape[:lead] + batch), (*x.shape[:lead], math.prod(batch))
    return x.transpose(*range(lead), *reversed(range(lead, x.ndim))).reshape(shape)


def moments(
    weights: Float[Array, " k"],
    means: Float[Array, "d k"],
    covariances: Float[Array, "d d k"] | None,
    angles: tuple[int, ...],
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The mean and covariance of a mixture, from those of its components; None for points."""
    mean, deviations = mean_and_deviations(weights, means, angles)
    if covariances is None:
        scatter = jnp.matmul(weights[None] * deviations, deviations.T, precision="highest")
        return mean, (scatter + scatter.T) / 2
    spread = covariances + deviations[:, None] * deviations[None]
    return mean, jnp.sum(weights[None, None] * spread, -1)


MOST_CASES = 256
"""The largest mixture of all cases that is written out."""


class SensorMixtures(NamedTuple):
    """Each coordinate's mixture, about its own mean."""

    log_weights: Float[Array, "*m k"]
    offsets: Float[Array, "*m k"]
    variances: Float[Array, "*m k"]

    def scores(
        self, residuals: Float[Array, "*m k n"], spreads: Float[Array, "*m 1 n"] | float = 0.0
    ) -> Float[Array, "*m k n"]:
        """Each term's log weight and log density, once widened; −inf if it has no variance."""
        log_weights, _, variances = (la.append_axes(x, residuals.ndim) for x in self)
        is_point = (variances := variances + spreads) == 0
        variances = jnp.where(is_point, 1, variances)
        found = log_weights - (residuals**2 / variances + jnp.log(math.tau * variances)) / 2
        return jnp.where(is_point, -jnp.inf, found)

    def log_prob(self, residuals: Float[Array, "m k n"], observed: Array) -> Float[Array, " n"]:
        """Over the observed coordinates, given their residuals from each term's mean."""
        return jnp.sum(jnp.where(observed[:, None], logsumexp(self.scores(residuals), 1), 0), 0)


class Separable(DiagonalGaussian):
    """As an `Independent` it holds the moments, but it draws from its `terms`.

    Code that knows nothing of it asks for `dense`, and so is either exact or refused.
    """

    sensor_mixtures: SensorMixtures = eqx.field(kw_only=True)

    @staticmethod
    def of_terms(
        weights: Float[Array, "m k"], means: Float[Array, "m k"], variances: Float[Array, "m k"]
    ) -> tuple[DiagonalGaussian, Bool[Array, ""]]:
        """The density, and whether it is one."""
        valid = jnp.all((weights >= 0) & (variances >= 0) & jnp.isfinite(means + variances))
        mean = jnp.sum(weights * means, 1)
        offsets = means - mean[:, None]
        whole = DiagonalGaussian.of(mean, jnp.sum(weights * (variances + offsets**2), 1), ())
        if weights.shape[1] == 1:
            return whole, valid
        return Separable(
            **vars(whole), sensor_mixtures=SensorMixtures(safe_log(weights), offsets, variances)
        ), valid

    def matched(self) -> DiagonalGaussian:
        """The Gaussian with its mean and variances."""
        return DiagonalGaussian(self.log_weights, self.means, self.factors)

    def repeated(self, size: int) -> Self:
        terms = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (size, x.shape[1])), self.sensor_mixtures
        )
        return super().repeated(size).replace(sensor_mixtures=terms)

    def only(self, kept: Bool[Array, " m"]) -> Self:
        log_weights, offsets, variances = self.sensor_mixtures
        first = jnp.asarray(np.r_[0, np.full(offsets.shape[1] - 1, -np.inf)], self.dtype)
        terms = SensorMixtures(
            jnp.where(kept[:, None], log_weights, first[None]),
            *(jnp.where(kept[:, None], x, 0) for x in (offsets, variances)),
        )
        return super().only(kept).replace(sensor_mixtures=terms)

    def dense(self) -> Components:
        """The mixture of all cases."""
        size, count = self.sensor_mixtures.offsets.shape
        if count**size > MOST_CASES:
            raise ValueError(
                f"An IndependentNoise with {size} outputs of {count} terms has {count}^{size} "
                f"cases. Here it must be written out, which is done for up to {MOST_CASES}. Any "
                "size is served in an Additive observation: by particles, or without clutter by "
                "gmjax's other filters unless Iterated. Elsewhere, give its likeliest cases as a "
                "GaussianMixture; or in the dynamics, filter with particles or an ensemble."
            )
        cases = np.indices((count,) * size).reshape(size, -1)
        log_weights, offsets, variances = (
            x[np.arange(size)[:, None], cases] for x in self.sensor_mixtures
        )
        scales = la.safe_sqrt(variances)[:, None]
        return Components(
            jnp.sum(log_weights, 0), self.means + offsets, scales * la.identity_like(scales)
        )

    def draw(self, n: int, seed: random.Seed) -> Float[Array, "m n"]:
        shape, (log_weights, offsets, variances) = (self.dimension, n), self.sensor_mixtures
        tickets = random.uniform(random.derive(seed, 0), shape, self.dtype)
        chosen = jax.vmap(random.categorical)(jnp.exp(log_weights), tickets)
        shifts, scales = (
            jnp.take_along_axis(x, chosen, 1) for x in (offsets, la.safe_sqrt(variances))
        )
        return self.means + shifts + scales * random.normal(seed, shape, self.dtype)
