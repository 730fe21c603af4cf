"""The state-space model."""

import equinox as eqx

from .._checks import checks
from .._checks.snapshot import Snapshot
from ..densities.gaussian_mixture import GaussianMixture
from .forms import AbstractNoisyFunction, Additive, Likelihood


class StateSpaceModel(eqx.Module):
    """x₀ ~ prior; then, for each step, xₜ ~ dynamics(xₜ₋₁, uₜ) and yₜ ~ observation(xₜ, uₜ).

    If you change a value that its functions read from a closure, an attribute or a global, build
    the model again.

    Attributes:
        prior: A `GaussianMixture` on the state before the first step.
        dynamics: `Additive` or `NonAdditive`.
        observation: `Additive`, `NonAdditive` or `Likelihood`.
    """

    prior: GaussianMixture
    dynamics: AbstractNoisyFunction
    observation: AbstractNoisyFunction | Likelihood
    _snapshot: Snapshot | None = eqx.field(static=True, default=None, repr=False)

    def __post_init__(self) -> None:
        forms = self.dynamics, self.observation
        parts = [
            getattr(form, name, None) for form in forms for name in ("fn", "noise", "log_prob")
        ]
        self._snapshot = Snapshot([part for part in parts if callable(part)])

    def __check_init__(self) -> None:
        checks.instance(
            self.prior, GaussianMixture, "prior", "a GaussianMixture, such as gm.gaussian(m, P)"
        )
        checks.instance(
            self.dynamics, AbstractNoisyFunction, "dynamics", "gm.Additive or gm.NonAdditive"
        )
        checks.instance(
            self.observation,
            AbstractNoisyFunction | Likelihood,
            "observation",
            "gm.Additive, gm.NonAdditive or gm.Likelihood",
        )
        dimension, noise = self.prior.means.shape[-1], self.dynamics.noise
        checks.indices(self.dynamics.angles, "dynamics.angles", dimension)
        if not set(self.prior.angles) <= set(self.dynamics.angles):
            raise ValueError(
                f"`prior` has the angles {self.prior.angles}, but `dynamics` has "
                f"{self.dynamics.angles}. The dynamics must list every angle of the state."
            )
        if isinstance(self.dynamics, Additive) and not callable(noise):
            is_mixture = isinstance(noise, GaussianMixture)
            size = (noise.means if is_mixture else noise).shape[-1]
            if size != dimension and (is_mixture or size > 1):
                raise ValueError(
                    f"The `noise` of `dynamics` has dimension {size}, but `prior` has dimension "
                    f"{dimension}. For noise that enters through a matrix, use gm.NonAdditive."
                )
