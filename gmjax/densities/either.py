"""For functions that take a Gaussian or a Dirac mixture."""

from typing import Any

from jaxtyping import Array, Float

from .._checks import checks
from .base import AbstractMixture
from .dirac_mixture import DiracMixture
from .gaussian_mixture import GaussianMixture

Mixture = GaussianMixture | DiracMixture


def locations(mixture: Mixture) -> Float[Array, "*stack k d"]:
    return mixture.points if isinstance(mixture, DiracMixture) else mixture.means


def check_mixture(mixture: Any, name: str) -> None:
    checks.instance(mixture, AbstractMixture, name, "a GaussianMixture or a DiracMixture")
