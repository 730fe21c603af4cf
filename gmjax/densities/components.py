"""The working form of a Gaussian mixture: log weights and covariance factors, batch axes last."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._linalg import linalg as la
from .._linalg.angles import centre, wrap
from .._linalg.factors import invertible, take
from .._linalg.weights import log_sum
from .._xla import loops, random
from .._xla.calls import Lean


class Components(Lean):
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
        mean, deviations = centre(weights, self.means, self.angles)
        return mean, jnp.sum(weights[None] * (deviations**2 + la.total(self.factors**2, 1)), -1)

    def draw(self, n: int, seed: random.Seed) -> Float[Array, "d n"]:
        """Independent points from a flat mixture."""
        chosen = self
        if self.batch_shape != (1,):
            draws = random.uniform(random.derive(seed, 0), (n,), self.dtype)
            chosen = self.take(random.choose(jnp.exp(self.log_weights), draws))
        noise = random.normal(seed, (self.factors.shape[1], n), self.dtype)
        return wrap(chosen.means + la.matvec(chosen.factors, noise), self.angles)

    def log_prob(self, x: Float[Array, "d n"]) -> Float[Array, " n"]:
        """The log density of a flat mixture with triangular factors, at n points."""
        residuals = wrap(x[:, :, None] - self.means[:, None], self.angles)
        lower = invertible(self.factors)
        terms = la.log_normal(lower[:, :, None], la.solve_lower(lower, residuals))
        return log_sum(self.log_weights[None] + terms, -1)


class Independent(Components):
    """One Gaussian with independent coordinates. `factors` is their deviations, as one column."""

    @staticmethod
    def of(mean: Array, variances: Float[Array, " d"], angles: tuple[int, ...]) -> "Independent":
        scales = la.safe_sqrt(variances)[:, None, None]
        return Independent(jnp.zeros(1, scales.dtype), wrap(mean[:, None], angles), scales, angles)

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
        drawn = loops.unless_all(
            jnp.all(self.scales == 0), lambda: jnp.zeros(shape, self.dtype), noise
        )
        return wrap(self.means + drawn, self.angles)


def joined(*mixtures: Components) -> Components:
    """The slots of flat mixtures, one after another, with their weights as they were."""
    return jax.tree.map(lambda *x: jnp.concatenate(x, -1), *mixtures)


def part(mixture: Components, slots: slice) -> Components:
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
    mean, deviations = centre(weights, means, angles)
    if covariances is None:
        scatter = jnp.matmul(weights[None] * deviations, deviations.T, precision="highest")
        return mean, (scatter + scatter.T) / 2
    spread = covariances + deviations[:, None] * deviations[None]
    return mean, jnp.sum(weights[None, None] * spread, -1)
