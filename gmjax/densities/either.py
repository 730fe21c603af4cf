"""For functions that take a Gaussian or a Dirac mixture."""

from typing import Any

from jaxtyping import Array, Bool, Float

from .._checks import checks
from .base import AbstractMixture
from .components import Components
from .dirac_mixture import DiracMixture, Particles, to_particles
from .gaussian_mixture import GaussianMixture, from_components, to_components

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
