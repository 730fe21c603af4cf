"""Weighted points.

For functions that take a Gaussian or a Dirac mixture.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax import checks
from .._numerics.angles import wrap
from .._numerics.factors import take
from .._numerics.weights import safe_log
from .base import AbstractMixture, normalized
from .components import Components, moments
from .gaussian_mixture import GaussianMixture, from_components, to_components


class DiracMixture(AbstractMixture):
    """The density Σᵢ wᵢ δ(x − xᵢ).

    Args:
        points: Shape (L, d).
        weights: Shape (L,), not negative; equal if left out. They are scaled to sum to one.
            Zero marks an unused slot.
        angles: The coordinates that wrap at ±π.

    The members of an ensemble filter are a sample, so their `covariance` divides by L − 1.
    """

    points: Float[Array, "l d"]
    weights: Float[Array, " l"]
    angles: tuple[int, ...] = eqx.field(static=True)
    _is_sample: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)
    _stored_as: ClassVar[str] = "DiracMixture"

    def __init__(self, points: Any, weights: Any = None, *, angles: Sequence[int] = ()):
        dtype = checks.float_dtype(points, weights)
        points = checks.numeric(points, "points")
        checks.shape(points, ("L", "d"), "points")
        weights = np.ones(len(points)) if weights is None else checks.numeric(weights, "weights")
        checks.shape(weights, (len(points),), "weights", ", one for each of the `points`")
        weights = checks.clip_weights(weights)
        checks.finite(points, "points", checks.weights(weights, "weights"))
        self.points = jnp.asarray(points, dtype)
        self.weights = normalized(jnp.asarray(weights, dtype))
        self.angles = checks.indices(angles, "angles", points.shape[1])
        self._is_sample = False

    def _moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        found = moments(self.weights, self.points.T, None, self.angles)
        return _unbiased(found, len(self.points), self._is_sample)


def _unbiased(found: tuple[Array, Array], count: int, is_sample: bool) -> tuple[Array, Array]:
    return (found[0], found[1] * (count / (count - 1))) if is_sample else found


class Particles(Components):
    """The working form of weighted points: components whose factors have no columns.

    `origins` is kept only for a smoother: the point of the step before that each one came from.
    `_is_sample` marks an ensemble, whose filter believes in the unbiased covariance.
    """

    origins: Int[Array, " n"] | None = None
    _is_sample: bool = eqx.field(static=True, default=False)
    _stored_as: ClassVar[str] = "ParticleState"

    def take(self, indices: Int[Array, " n"]) -> Self:
        return jax.tree.map(lambda x: take(x, indices) if x.size else x, self)

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        return _unbiased(super().moments(), len(self.log_weights), self._is_sample)

    def variances(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        return _unbiased(super().variances(), len(self.log_weights), self._is_sample)

    def density(self) -> DiracMixture:
        fields = {"points": self.means.T, "weights": jnp.exp(self.log_weights)}
        return checks.unchecked(
            DiracMixture, **fields, angles=self.angles, _is_sample=self._is_sample
        )


def particles(
    log_weights: Float[Array, " n"], points: Float[Array, "d n"], angles: tuple[int, ...]
) -> Particles:
    return Particles(log_weights, points, jnp.zeros((len(points), 0, 1), points.dtype), angles)


def to_particles(dirac: DiracMixture) -> tuple[Particles, Bool[Array, ""]]:
    """The working form of a Dirac mixture, and whether the mixture is a valid density."""
    dirac = dirac._normalized()
    cloud = particles(safe_log(dirac.weights), wrap(dirac.points.T, dirac.angles), dirac.angles)
    return cloud, jnp.all(dirac.weights >= 0) & cloud.is_finite()


Mixture = GaussianMixture | DiracMixture


def locations(mixture: Mixture) -> Float[Array, "*stack k d"]:
    return mixture.points if isinstance(mixture, DiracMixture) else mixture.means


def check_mixture(mixture: Any, name: str) -> None:
    checks.instance(mixture, AbstractMixture, name, "a GaussianMixture or a DiracMixture")


def to_working_form(mixture: Mixture) -> tuple[Components, Bool[Array, ""]]:
    """The components, and whether the mixture is a valid density."""
    return to_particles(mixture) if isinstance(mixture, DiracMixture) else to_components(mixture)


def to_density(components: Components) -> Mixture:
    return (
        components.density() if isinstance(components, Particles) else from_components(components)
    )
