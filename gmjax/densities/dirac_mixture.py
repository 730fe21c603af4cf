"""Dirac mixtures (weighted points, or particles), and helpers for a mixture of either kind.

Users hold a `DiracMixture`. The algorithms work on `Particles`, its factored form.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import checks
from .._numerics.factors import take
from .._numerics.weights import safe_log
from .base import AbstractMixture, check_single, checked_locations, normalized
from .components import Components, moments
from .gaussian_mixture import GaussianMixture, from_components, to_components
from .spaces.parts import as_parts, dtype_of, is_named
from .spaces.space import Space


class DiracMixture(AbstractMixture):
    """Weighted points, or particles: the density Σᵢ wᵢ δ(x − xᵢ).

    Args:
        points: Shape (L, d). Or a state with named parts, stacked L times.
        weights: Shape (L,), not negative; equal if left out. They are scaled to sum to one.
            Zero marks an unused slot.
        angles: The coordinates that wrap at ±π.

    The members of an ensemble filter are a sample, so their `covariance` divides by L − 1.
    """

    points: Float[Array, "l d"] | PyTree
    weights: Float[Array, " l"]
    angles: tuple[int, ...] = eqx.field(static=True)
    _is_sample: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)
    _stored_as: ClassVar[str] = "DiracMixture"

    def __init__(self, points: Any, weights: Any = None, *, angles: Sequence[int] = ()):
        dtype = dtype_of(points, weights)
        points = (
            as_parts(points, "points") if is_named(points) else checks.numeric(points, "points")
        )
        if is_named(points):
            Space.of(points, 1, "points")
        else:
            checks.shape(points, ("L", "d"), "points")
        count = len(jax.tree.leaves(points)[0])
        weights = np.ones(count) if weights is None else checks.numeric(weights, "weights")
        checks.shape(weights, (count,), "weights", ", one for each of the `points`")
        weights = checks.clip_weights(weights)
        used = checks.weights(weights, "weights")
        self.points, self.angles = checked_locations(points, angles, used, dtype, "points")
        self.weights = normalized(jnp.asarray(weights, dtype))
        self._is_sample = False

    @property
    def _locations(self) -> PyTree:
        return self.points

    def _moments(self) -> tuple[Float[Array, " n"], Float[Array, "d d"]]:
        mean, covariance = moments(self.weights, self._coordinates.T, None, self._space)
        return mean, _bessel_corrected(covariance, len(self.weights), self._is_sample)


def _bessel_corrected(covariance: Array, count: int, is_sample: bool) -> Array:
    """For a sample of n points, the unbiased covariance P n / (n − 1). Otherwise P itself."""
    return covariance * (count / (count - 1)) if is_sample else covariance


class Particles(Components):
    """Weighted points in factored form: components whose factors have no columns.

    `origins` holds each particle's ancestor index in the previous step, and is kept only for a
    smoother. `_is_sample` marks an ensemble, whose filter uses the unbiased sample covariance.
    """

    origins: Int[Array, " n"] | None = None
    _is_sample: bool = eqx.field(static=True, default=False)
    _stored_as: ClassVar[str] = "ParticleState"

    def take(self, indices: Int[Array, " n"]) -> Self:
        return jax.tree.map(lambda x: take(x, indices) if x.size else x, self)

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        mean, covariance = super().moments()
        return mean, _bessel_corrected(covariance, len(self.log_weights), self._is_sample)

    def variances(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        mean, variances = super().variances()
        return mean, _bessel_corrected(variances, len(self.log_weights), self._is_sample)

    def density(self) -> DiracMixture:
        """The same points, as the mixture that users hold."""
        return checks.unchecked(
            DiracMixture,
            points=self.space.unflatten(self.means.T),
            weights=jnp.exp(self.log_weights),
            angles=self.space.listed_angles,
            _is_sample=self._is_sample,
        )


def particles(
    log_weights: Float[Array, " n"], points: Float[Array, "d n"], space: Space = Space()
) -> Particles:
    """`Particles` with the given log weights, at the columns of `points`."""
    empty_factors = jnp.zeros((len(points) - space.codimension, 0, 1), points.dtype)
    return Particles(log_weights, points, empty_factors, space)


def to_particles(dirac: DiracMixture) -> tuple[Particles, Bool[Array, ""]]:
    """The factored form of a Dirac mixture, and whether the mixture is a valid density."""
    dirac = dirac._normalized()
    space = dirac._space
    factored = particles(safe_log(dirac.weights), space.wrap(dirac._coordinates.T), space)
    return factored, jnp.all(dirac.weights >= 0) & factored.is_finite()


Mixture = GaussianMixture | DiracMixture


def check_mixture(mixture: Any, name: str) -> None:
    check_single(mixture, AbstractMixture, name)


def to_factored(mixture: Mixture) -> tuple[Components, Bool[Array, ""]]:
    """The factored form of either kind of mixture, and whether the mixture is a valid density."""
    if isinstance(mixture, DiracMixture):
        return to_particles(mixture)
    return to_components(mixture)


def to_density(components: Components) -> Mixture:
    """The mixture that users hold, from its factored form."""
    if isinstance(components, Particles):
        return components.density()
    return from_components(components)
