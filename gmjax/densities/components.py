"""Gaussian mixtures in the factored (square-root) form that the algorithms work on.

`Components` holds log weights, means and covariance factors, with the batch axes last. Two
subclasses hold densities with independent coordinates without forming a matrix: `DiagonalGaussian`,
and `IndependentMixture`, in which each coordinate is a scalar Gaussian mixture.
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
from .._numerics.factors import take, triangularize, with_positive_pivots
from .._numerics.weights import logsumexp, safe_log
from .spaces.space import Space

MAX_JOINT_COMPONENTS = 256
"""The most components into which a product of scalar mixtures is expanded."""


class Components(FastModule):
    """The Gaussian mixture Σₖ wₖ N(x; mₖ, Lₖ Lₖᵀ), as log wₖ, mₖ and the factors Lₖ.

    There may be several batch axes, newest first: (children, parents). They broadcast, so the
    children of a split can share their parent's factor. A mixture with one batch axis is called
    flat; its factors are lower-triangular (Cholesky factors), except in additive noise. Unused
    slots have log weight −inf and hold finite values.

    The means are points of `space`, and each factor lies in the tangent space at its own mean.
    """

    log_weights: Float[Array, "*#b"]
    means: Float[Array, "n *#b"]
    factors: Float[Array, "d r *#b"]
    space: Space = eqx.field(static=True, default=Space())
    _stored_as: ClassVar[str] = "GaussianState"

    @property
    def dimension(self) -> int:
        return self.means.shape[0] - self.space.codimension

    @property
    def angles(self) -> tuple[int, ...]:
        return self.space.angles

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
        """The same density as plain `Components`, whose factors are full matrices."""
        return self

    def moved(self, offsets: Float[Array, "d *b"], factors: Float[Array, "d r *#b"]) -> Self:
        """The components N(δ, F Fᵀ) of the tangent spaces at the means, each about its own mean."""
        means, factors = self.space.moved(self.means, offsets, factors)
        return self.replace(means=means, factors=factors)

    def in_chart(self, origins: Float[Array, "n *#b"] | None = None) -> "Components":
        """The components in the local coordinates at `origins`; by default, at their own means."""
        space = self.space
        if origins is None:
            return Components(self.log_weights, space.center(self.means), self.factors, space.chart)
        factors = space.factors_to_chart(self.means, origins, self.factors)
        return Components(
            self.log_weights, space.to_chart(self.means, origins), factors, space.chart
        )

    def from_chart(self, space: Space, origins: Float[Array, "n *#b"]) -> "Components":
        """The inverse of `in_chart`, with triangular factors."""
        factors = triangularize(space.factors_from_chart(origins, self.means, self.factors))
        means = space.wrap(space.from_chart(origins, self.means))
        return Components(self.log_weights, means, factors, space)

    def only(self, kept: Bool[Array, " d"]) -> Self:
        """This flat mixture, with the coordinates that are not `kept` set to exactly zero."""
        return self.replace(
            means=jnp.where(kept[:, None], self.means, 0),
            factors=jnp.where(kept[:, None, None], self.factors, 0),
        )

    def where(self, is_kept: Bool[Array, "*#b"]) -> Self:
        """This mixture, with weight zero in the slots that are not kept."""
        return self.replace(log_weights=jnp.where(is_kept, self.log_weights, -jnp.inf))

    def with_new_axis(self) -> Self:
        """The same components, with a first batch axis of length one."""
        return self.replace(
            log_weights=self.log_weights[None],
            means=self.means[:, None],
            factors=self.factors[:, :, None],
        )

    def flatten(self) -> Self:
        """The same components on one batch axis, with the children of each parent adjacent."""
        batch = self.batch_shape
        return self.replace(
            log_weights=flatten(self.log_weights, batch),
            means=flatten(self.means, batch),
            factors=flatten(self.factors, batch),
        )

    def take(self, indices: Int[Array, " n"]) -> Self:
        """The components of a flat mixture at `indices`. The weights are not renormalised."""
        return self.replace(
            log_weights=take(self.log_weights, indices),
            means=take(self.means, indices),
            factors=take(self.factors, indices),
        )

    def put(self, indices: Int[Array, " n"], others: "Components") -> Self:
        """This flat mixture, with `others` in the slots at `indices`."""
        return jax.tree.map(lambda x, new: x.at[..., indices].set(new), self, others)

    def is_finite(self) -> Bool[Array, ""]:
        """Whether all means and factors are finite."""
        if self.batch_shape == (1,) and 0 < self.factors.size <= 32:
            # For one small Gaussian, launching kernels dominates the cost, so this uses one kernel
            # and not two. It sums zeros or NaN, which under `vmap` is faster than booleans.
            means = la.total(self.means)[None] if self.space.codimension else self.means
            zeros = (0 * means[:, None] + 0 * self.factors).reshape(-1, self.factors.shape[-1])
            return la.total(jax.lax.stop_gradient(zeros))[0] == 0
        return la.all_finite(self.means, self.factors)

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The mean and covariance of a flat mixture."""
        if self.batch_shape == (1,):
            return self.means[:, 0], la.gram(self.factors)[..., 0]
        covariances = la.gram(self.factors) if self.factors.size else None
        return moments(jnp.exp(self.log_weights), self.means, covariances, self.space)

    def variances(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The mean and variances of a flat mixture, without forming its covariance."""
        if self.batch_shape == (1,) and self.space.is_curved:
            return self.means[:, 0], la.total(self.factors**2, 1)[:, 0]
        weights = jnp.exp(self.log_weights)
        mean, centered = self.space.mean_and_deviations(weights, self.means)
        factors = self.space.factors_to_chart(self.means, mean[:, None], self.factors)
        component_variances = la.total(factors**2, 1)
        return mean, jnp.sum(weights[None] * (centered**2 + component_variances), -1)

    def draw(self, n: int, seed: random.Seed) -> Float[Array, "d n"]:
        """n independent samples of a flat mixture: mₖ + Lₖ z, with k ~ w and z ~ N(0, I)."""
        chosen = self
        if self.batch_shape != (1,):
            uniforms = random.uniform(random.derive(seed, 0), (n,), self.dtype)
            chosen = self.take(random.categorical(jnp.exp(self.log_weights), uniforms))
        noise = random.normal(seed, (self.factors.shape[1], n), self.dtype)
        return self.space.plus(chosen.means, la.matvec(chosen.factors, noise))

    def log_prob(self, x: Float[Array, "d n"]) -> Float[Array, " n"]:
        """The log density of a flat mixture with triangular factors, at n points."""
        residuals = self.space.minus(x[:, :, None], self.means[:, None])
        lower = with_positive_pivots(self.factors)
        log_densities = la.log_normal(lower[:, :, None], la.solve_lower(lower, residuals))
        log_densities += self.space.log_volume_ratio(x[:, :, None], self.means[:, None])
        return logsumexp(self.log_weights[None] + log_densities, -1)


def concatenate_mixtures(*mixtures: Components) -> Components:
    """The slots of flat mixtures, one after another. The weights are not renormalised."""
    return jax.tree.map(lambda *x: jnp.concatenate(x, -1), *mixtures)


def slice_mixture(mixture: Components, slots: slice) -> Components:
    """A range of the slots of a flat mixture. The weights are not renormalised."""
    return jax.tree.map(lambda x: x[..., slots], mixture)


def flatten(x: Array, batch: tuple[int, ...]) -> Array:
    """Broadcast the last axes to `batch` and join them, the last of them varying slowest."""
    num_leading = x.ndim - len(batch)
    leading_shape = x.shape[:num_leading]
    x = jnp.broadcast_to(x, leading_shape + batch)
    x = x.transpose(*range(num_leading), *reversed(range(num_leading, x.ndim)))
    return x.reshape((*leading_shape, math.prod(batch)))


def moments(
    weights: Float[Array, " k"],
    means: Float[Array, "d k"],
    covariances: Float[Array, "d d k"] | None,
    space: Space,
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The mean and covariance of a mixture, from those of its components.

        m = Σₖ wₖ mₖ
        P = Σₖ wₖ (Pₖ + (mₖ − m) (mₖ − m)ᵀ)

    N(m, P) is the mixture's approximation by moment matching. For weighted points `covariances` is
    None, and Pₖ = 0. The differences are mₖ ⊖ m, and each Pₖ is transported to m.
    """
    mean, centered = space.mean_and_deviations(weights, means)
    if covariances is None:
        scatter = jnp.matmul(weights[None] * centered, centered.T, precision="highest")
        return mean, (scatter + scatter.T) / 2
    if space.is_curved:
        for _side in range(2):
            covariances = la.transpose(space.factors_to_chart(means, mean[:, None], covariances))
    second_moments = covariances + centered[:, None] * centered[None]
    return mean, jnp.sum(weights[None, None] * second_moments, -1)


class DiagonalGaussian(Components):
    """One Gaussian with a diagonal covariance.

    `factors` holds its standard deviations as one column, of shape (d, 1, 1). That is not a factor
    of the covariance: `dense` gives one.
    """

    @staticmethod
    def of(
        mean: Array, variances: Float[Array, " d"], space: Space = Space()
    ) -> "DiagonalGaussian":
        """N(mean, diag(variances))."""
        stds = la.safe_sqrt(variances)[:, None, None]
        return DiagonalGaussian(
            log_weights=jnp.zeros(1, stds.dtype),
            means=space.wrap(mean[:, None]),
            factors=stds,
            space=space,
        )

    @property
    def stds(self) -> Float[Array, " d"]:
        """The standard deviations."""
        return self.factors[:, 0, 0]

    def repeated(self, size: int) -> Self:
        """The density of `size` independent copies of this one-dimensional variable."""
        return self.replace(
            means=jnp.broadcast_to(self.means, (size, 1)),
            factors=jnp.broadcast_to(self.factors, (size, 1, 1)),
        )

    def dense(self) -> Components:
        factors = self.factors * la.identity_like(self.factors)
        return Components(self.log_weights, self.means, factors, self.space)

    def draw(self, n: int, seed: random.Seed) -> Float[Array, "d n"]:
        shape = (self.dimension, n)

        def draw_noise() -> Array:
            return self.stds[:, None] * random.normal(seed, shape, self.dtype)

        if math.prod(shape) < 1024:
            return self.space.plus(self.means, draw_noise())
        # Ensembles often have no process noise, and drawing it would be much of their time.
        noise = loops.cond_for_batch(
            jnp.all(self.stds == 0), lambda: jnp.zeros(shape, self.dtype), draw_noise
        )
        return self.space.plus(self.means, noise)


class SensorMixtures(NamedTuple):
    """A zero-mean scalar Gaussian mixture for each of m independent coordinates.

        pᵢ(v) = Σₖ wᵢₖ N(v; oᵢₖ, σᵢₖ²)

    The fields are log wᵢₖ, oᵢₖ and σᵢₖ².
    """

    log_weights: Float[Array, "*m k"]
    offsets: Float[Array, "*m k"]
    variances: Float[Array, "*m k"]

    def weighted_log_densities(
        self,
        residuals: Float[Array, "*m k n"],
        added_variances: Float[Array, "*m 1 n"] | float = 0.0,
    ) -> Float[Array, "*m k n"]:
        """Each component's weighted log density, log wᵢₖ + log N(rᵢₖ; 0, σᵢₖ² + sᵢ).

        The `residuals` r are taken from each component's own mean, and s is `added_variances`.
        Where the total variance is zero, the result is −inf.
        """
        log_weights = la.append_axes(self.log_weights, residuals.ndim)
        variances = la.append_axes(self.variances, residuals.ndim) + added_variances
        is_singular = variances == 0
        variances = jnp.where(is_singular, 1, variances)
        weighted = log_weights - (residuals**2 / variances + jnp.log(math.tau * variances)) / 2
        return jnp.where(is_singular, -jnp.inf, weighted)

    def log_prob(self, residuals: Float[Array, "m k n"], observed: Array) -> Float[Array, " n"]:
        """Σᵢ log pᵢ over the observed coordinates, given residuals from each component's mean."""
        per_coordinate = logsumexp(self.weighted_log_densities(residuals), 1)
        return jnp.sum(jnp.where(observed[:, None], per_coordinate, 0), 0)


class IndependentMixture(DiagonalGaussian):
    """A product of scalar Gaussian mixtures, Πᵢ pᵢ(xᵢ − mᵢ): an `IndependentNoise`, factored.

    The fields of `DiagonalGaussian` hold its mean and standard deviations, and `sensor_mixtures`
    holds the pᵢ, from which it draws. Code without a special case for it calls `dense`, and so is
    either exact or raises an error.
    """

    sensor_mixtures: SensorMixtures = eqx.field(kw_only=True)

    @staticmethod
    def of_components(
        weights: Float[Array, "m k"], means: Float[Array, "m k"], variances: Float[Array, "m k"]
    ) -> tuple[DiagonalGaussian, Bool[Array, ""]]:
        """The product of m mixtures of k components each, and whether it is a valid density.

        With k = 1 it is a plain `DiagonalGaussian`.
        """
        valid = jnp.all((weights >= 0) & (variances >= 0) & jnp.isfinite(means + variances))
        mean = jnp.sum(weights * means, 1)
        offsets = means - mean[:, None]
        total_variances = jnp.sum(weights * (variances + offsets**2), 1)
        matched = DiagonalGaussian.of(mean, total_variances)
        if weights.shape[1] == 1:
            return matched, valid
        mixtures = SensorMixtures(safe_log(weights), offsets, variances)
        product = IndependentMixture(
            matched.log_weights, matched.means, matched.factors, sensor_mixtures=mixtures
        )
        return product, valid

    def matched(self) -> DiagonalGaussian:
        """The moment-matched Gaussian, which has the same mean and variances."""
        return DiagonalGaussian(self.log_weights, self.means, self.factors)

    def repeated(self, size: int) -> Self:
        mixtures = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (size, x.shape[1])), self.sensor_mixtures
        )
        return super().repeated(size).replace(sensor_mixtures=mixtures)

    def only(self, kept: Bool[Array, " m"]) -> Self:
        log_weights, offsets, variances = self.sensor_mixtures
        # A coordinate that is set to zero puts all its weight on its first component.
        first_only = jnp.asarray(np.r_[0, np.full(offsets.shape[1] - 1, -np.inf)], self.dtype)
        mixtures = SensorMixtures(
            log_weights=jnp.where(kept[:, None], log_weights, first_only[None]),
            offsets=jnp.where(kept[:, None], offsets, 0),
            variances=jnp.where(kept[:, None], variances, 0),
        )
        return super().only(kept).replace(sensor_mixtures=mixtures)

    def dense(self) -> Components:
        """The joint mixture: kᵐ components, one for each choice of a component per coordinate."""
        m, k = self.sensor_mixtures.offsets.shape
        if k**m > MAX_JOINT_COMPONENTS:
            raise ValueError(
                f"An IndependentNoise with {m} outputs of {k} components has {k}^{m} cases. Here "
                "it must be expanded into one joint mixture, which is done for up to "
                f"{MAX_JOINT_COMPONENTS}. Any size is supported in an Additive observation: by "
                "particles, or without clutter by gmjax's other filters unless Iterated. "
                "Elsewhere, give its likeliest cases as a GaussianMixture; or in the dynamics, "
                "filter with particles or an ensemble."
            )
        coordinates = np.arange(m)[:, None]
        choices = np.indices((k,) * m).reshape(m, -1)
        chosen = jax.tree.map(lambda x: x[coordinates, choices], self.sensor_mixtures)
        stds = la.safe_sqrt(chosen.variances)[:, None]
        return Components(
            log_weights=jnp.sum(chosen.log_weights, 0),
            means=self.means + chosen.offsets,
            factors=stds * la.identity_like(stds),
        )

    def draw(self, n: int, seed: random.Seed) -> Float[Array, "m n"]:
        shape = (self.dimension, n)
        mixtures = self.sensor_mixtures
        uniforms = random.uniform(random.derive(seed, 0), shape, self.dtype)
        chosen = jax.vmap(random.categorical)(jnp.exp(mixtures.log_weights), uniforms)
        offsets = jnp.take_along_axis(mixtures.offsets, chosen, 1)
        stds = jnp.take_along_axis(la.safe_sqrt(mixtures.variances), chosen, 1)
        return self.means + offsets + stds * random.normal(seed, shape, self.dtype)
