"""An unknown number of targets, which appear, move independently and vanish.

A model of many targets in working form: its births, and its chances at a state.
"""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import checks
from .._jax.jit import FastModule
from .._jax.versions import Version, version_of
from .._numerics.weights import safe_log
from ..densities.components import Components
from ..densities.gaussian_mixture import Factored, GaussianMixture
from .binding import factor_noises, prior_of
from .clutter import Cluttered
from .functions import (
    AbstractNoisyFunction,
    Likelihood,
    as_setting,
    probability_at,
    setting_at,
    takes_state,
)
from .state_space import StateSpaceModel, check_functions, functions_of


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


class MultiTargetModel(FastModule):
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
        check_functions(birth.density, dynamics, observation, "birth.density")
        if initial is not None:
            shape = "K", birth.density.means.shape[-1]
            checks.shape(initial.density.means, shape, "initial.density.means", " to match `birth`")
            check_functions(initial.density, dynamics, observation, "initial.density")
        own = [setting for setting in self._settings.values() if callable(setting)]
        self._version = version_of(functions_of(dynamics) + functions_of(observation) + own)

    @property
    def _settings(self) -> dict[str, Any]:
        """What the model of one target lacks, but for densities."""
        first = {} if self.initial is None else {"initial.rate": self.initial.rate}
        survival = self.survival_probability
        return {"survival_probability": survival, "birth.rate": self.birth.rate, **first}

    @property
    def _single_target(self) -> StateSpaceModel:
        """The model of one target from its birth, by which the forms are bound."""
        forms = {"dynamics": self.dynamics, "observation": self.observation}
        return checks.unchecked(
            StateSpaceModel,
            prior=self.birth.density,
            **forms,
            _version=self._version,
            _held=False,
        )


@dataclasses.dataclass(frozen=True)
class StateProbability:
    """The probability of being detected, or of surviving, in one step."""

    setting: Any
    name: str
    u: PyTree

    @property
    def varies(self) -> bool:
        """Whether it depends on the state."""
        return takes_state(self.setting)

    def at(self, states: Float[Array, "d *b"]) -> Float[Array, "*#b"]:
        def of_one(x: Array) -> Array:
            with jax.default_matmul_precision("highest"):
                return probability_at(self.setting, self.name, x, self.u)

        if not self.varies:
            return of_one(states)
        return jax.vmap(of_one, 1)(states.reshape(len(states), -1)).reshape(states.shape[1:])


@dataclasses.dataclass(frozen=True)
class FactoredTargetModel:
    """`single` is the model of one target, with its constant noises factored."""

    model: MultiTargetModel
    single: StateSpaceModel
    birth: Factored
    initial: Factored | None

    @staticmethod
    def of(model: MultiTargetModel, dtype: DTypeLike) -> "FactoredTargetModel":
        single, birth = factor_noises(model._single_target, dtype)
        if model.initial is None:
            return FactoredTargetModel(model, single, birth, None)
        initial = prior_of(checks.altered(single, prior=model.initial.density), dtype)
        return FactoredTargetModel(model, single, birth, initial)

    @property
    def clutter(self) -> Cluttered:
        return self.single._watched(self.model.observation)

    def survival(self, u: PyTree) -> StateProbability:
        setting = self.single._watch(self.model.survival_probability)
        return StateProbability(setting, "survival_probability", u)

    def detection(self, u: PyTree) -> StateProbability:
        return StateProbability(self.clutter.detection_probability, "detection_probability", u)

    def birth_intensities(
        self, u: PyTree, is_first: Array
    ) -> tuple[list[Components], Bool[Array, ""]]:
        """This step's intensity from `birth` and from any `initial`; and whether both are valid."""
        sources = {"birth.rate": (self.birth, self.initial is None or ~is_first)}
        if self.initial is not None:
            sources["initial.rate"] = self.initial, is_first
        found, valid = [], jnp.ones((), bool)
        for name, ((density, is_density), is_due) in sources.items():
            rate = setting_at(
                self.single._watch(self.model._settings[name]), name, density.dtype, u
            )
            rate = jnp.where(is_due, rate, 0)
            found.append(density.replace(log_weights=density.log_weights + safe_log(rate)))
            valid &= is_density & (rate >= 0) & (rate < jnp.inf)
        return found, valid
