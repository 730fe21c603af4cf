"""An unknown number of targets, which appear, move independently and vanish."""

from typing import Any, ClassVar

import equinox as eqx

from .._checks import checks
from .._xla.calls import Lean
from .._xla.versions import Version, version_of
from ..densities.gaussian_mixture import GaussianMixture
from .clutter import Cluttered
from .forms import AbstractNoisyFunction, Likelihood, as_setting
from .state_space import StateSpaceModel, check_forms, functions_of


class Poisson(eqx.Module):
    """A Poisson number of targets, each drawn independently.

    Args:
        rate: How many are expected: a number, or a function of u.
        density: A `GaussianMixture` on one target's state.
    """

    rate: Any
    density: GaussianMixture
    parameter_kinds: ClassVar[dict[str, str]] = {"rate": "positive"}

    def __init__(self, rate: Any, density: GaussianMixture):
        self.rate = as_setting(rate, "rate", 0)
        self.density = checks.instance(
            density, GaussianMixture, "density", "a GaussianMixture, such as gm.gaussian(m, P)"
        )


class MultiTargetModel(Lean):
    """In each step some targets vanish, the others move, new ones appear, and a scan is taken.

    A target gives at most one detection, and a detection comes from at most one target.

    Args:
        dynamics: Of one target: `Additive`, `NonAdditive` or `Continuous`.
        observation: A `Cluttered`. Here its `detection_probability` may be a function of (x, u).
        birth: A `Poisson` for the targets that appear in each step, where they are at its scan.
        survival_probability: For one step: a number, a function of u, or a function of (x, u).
        initial: A `Poisson` that takes the place of `birth` in the first step.
    """

    dynamics: AbstractNoisyFunction
    observation: Cluttered
    birth: Poisson
    survival_probability: Any
    initial: Poisson | None
    _version: Version | None = eqx.field(static=True, repr=False)
    parameter_kinds: ClassVar[dict[str, str]] = {"survival_probability": "share"}

    def __init__(
        self,
        dynamics: AbstractNoisyFunction,
        observation: Cluttered,
        birth: Poisson,
        survival_probability: Any = 0.99,
        initial: Poisson | None = None,
    ):
        self.dynamics = dynamics
        self.observation = checks.instance(
            observation, Cluttered, "observation", "gm.Cluttered(sensor, probability, density)"
        )
        if isinstance(observation.observation, Likelihood):
            raise TypeError(
                "The sensor in `observation` is a Likelihood, but a tracker needs it as a function "
                "of the state. Write it as gm.Additive or gm.NonAdditive."
            )
        self.birth = checks.instance(birth, Poisson, "birth", "gm.Poisson(rate, density)")
        self.initial = checks.instance(initial, Poisson | None, "initial", "a gm.Poisson, or None")
        self.survival_probability = as_setting(survival_probability, "survival_probability", 0, 1)
        check_forms(birth.density, dynamics, observation, "birth.density")
        if initial is not None:
            shape = "K", birth.density.means.shape[-1]
            checks.shape(initial.density.means, shape, "initial.density.means", " to match `birth`")
            check_forms(initial.density, dynamics, observation, "initial.density")
        own = [setting for setting in self._settings.values() if callable(setting)]
        self._version = version_of(functions_of(dynamics) + functions_of(observation) + own)

    @property
    def _settings(self) -> dict[str, Any]:
        """What the model of one target lacks, but for densities."""
        first = {} if self.initial is None else {"initial.rate": self.initial.rate}
        survival = self.survival_probability
        return {"survival_probability": survival, "birth.rate": self.birth.rate, **first}

    @property
    def _single(self) -> StateSpaceModel:
        """The model of one target from its birth, by which the forms are bound."""
        forms = {"dynamics": self.dynamics, "observation": self.observation}
        return checks.unchecked(
            StateSpaceModel, prior=self.birth.density, **forms, _version=self._version, _held=False
        )
