"""The standard multi-target model: an unknown number of targets that appear, move and vanish."""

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
from ..densities.base import check_single
from ..densities.components import Components
from ..densities.gaussian_mixture import Factored, GaussianMixture
from .clutter import Cluttered
from .factoring import factor_noises, prior_of
from .functions import (
    AbstractNoisyFunction,
    Likelihood,
    as_setting,
    at_each_point,
    probability_at,
    setting_at,
    takes_state,
)
from .sensors import Sensor, sensors_of
from .state_space import StateSpaceModel, check_dynamics, functions_of, own_copy, sensors_to_check


class Poisson(eqx.Module):
    """A Poisson point process of targets, with the intensity `rate` · `density`(x).

    The number of targets is Poisson, and each is drawn independently from `density`.

    Args:
        rate: How many are expected: a number, or a function of u.
        density: A `GaussianMixture` on one target's state.
    """

    rate: Any
    density: GaussianMixture
    parameter_kinds: ClassVar[dict[str, str]] = {"rate": "positive"}

    def __init__(self, rate: Any, density: GaussianMixture):
        self.density = checks.instance(
            density, GaussianMixture, "density", "a GaussianMixture, such as gm.gaussian(m, P)"
        )
        check_single(density, GaussianMixture, "density")
        if callable(rate):
            checks.function(rate, "rate", "u")
        self.rate = as_setting(rate, "rate", 0)


class MultiTargetModel(FastModule):
    """The standard multi-target model, with Poisson births and Poisson clutter.

    In each step some targets vanish, the others move independently, new ones appear, and a scan is
    taken. A target gives at most one detection, and a detection comes from at most one target
    (Mahler, *Statistical Multisource-Multitarget Information Fusion*).

    Args:
        dynamics: Of one target: `Additive`, `NonAdditive` or `Continuous`.
        observation: A `Cluttered`. Here its `detection_probability` may be a function of (x, u).
            Or a dict of them, for sensors of any kinds. Those that scan in the same step are
            applied one after another, in the order of their sorted names.
        birth: A `Poisson` for the targets that appear in each step, where they are at its scan.
        survival_probability: For one step: a number, a function of u, or a function of (x, u).
        initial: A `Poisson` that takes the place of `birth` in the first step.
    """

    dynamics: AbstractNoisyFunction
    observation: Cluttered | dict[str, Cluttered]
    birth: Poisson
    survival_probability: Any
    initial: Poisson | None
    _version: Version | None = eqx.field(static=True, repr=False)
    parameter_kinds: ClassVar[dict[str, str]] = {"survival_probability": "share"}

    def __init__(
        self,
        dynamics: AbstractNoisyFunction,
        observation: Cluttered | dict[str, Cluttered],
        birth: Poisson,
        survival_probability: Any = 0.99,
        initial: Poisson | None = None,
    ):
        self.dynamics = dynamics
        self.observation = observation = own_copy(observation)
        for name, sensor in sensors_to_check(observation, "observation").items():
            checks.instance(sensor, Cluttered, name, "gm.Cluttered(sensor, probability, density)")
            if isinstance(sensor.observation, Likelihood):
                raise TypeError(
                    f"The sensor in `{name}` is a Likelihood, but a tracker needs it as a function "
                    "of the state. Write it as gm.Additive. For one target in clutter, "
                    "gm.ProgressiveFilter(1) takes a Likelihood."
                )
        self.birth = checks.instance(birth, Poisson, "birth", "gm.Poisson(rate, density)")
        self.initial = checks.instance(initial, Poisson | None, "initial", "a gm.Poisson, or None")
        if callable(survival_probability):
            arguments = "x, u" if takes_state(survival_probability) else "u"
            checks.function(survival_probability, "survival_probability", arguments)
        self.survival_probability = as_setting(survival_probability, "survival_probability", 0, 1)
        check_dynamics(birth.density, dynamics, "birth.density")
        if initial is not None:
            shape = ("K", birth.density.means.shape[-1])
            checks.shape(initial.density.means, shape, "initial.density.means", " to match `birth`")
            check_dynamics(initial.density, dynamics, "initial.density")
        functions = functions_of(dynamics) + functions_of(observation)
        functions += [setting for setting in self._settings.values() if callable(setting)]
        self._version = version_of(functions)

    @property
    def _settings(self) -> dict[str, Any]:
        """The probabilities and rates that `_single_target` lacks, by their names in messages."""
        settings = {
            "survival_probability": self.survival_probability,
            "birth.rate": self.birth.rate,
        }
        if self.initial is not None:
            settings["initial.rate"] = self.initial.rate
        return settings

    @property
    def _single_target(self) -> StateSpaceModel:
        """The model of one target, whose prior is the birth density."""
        return checks.unchecked(
            StateSpaceModel,
            prior=self.birth.density,
            dynamics=self.dynamics,
            observation=self.observation,
            _version=self._version,
            _held=False,
        )


@dataclasses.dataclass(frozen=True)
class StateProbability:
    """The detection or survival probability of one step, as a function of the state."""

    setting: Any
    name: str
    u: PyTree

    @property
    def varies(self) -> bool:
        """Whether it depends on the state."""
        return takes_state(self.setting)

    def at(self, states: Float[Array, "d *b"]) -> Float[Array, "*#b"]:
        """Return the probability at each state, or one number if it does not vary."""

        def probability(x: Array) -> Array:
            return probability_at(self.setting, self.name, x, self.u)

        if not self.varies:
            with jax.default_matmul_precision("highest"):
                return probability(states)
        points = states.reshape(len(states), -1)
        return at_each_point(probability, points, f"`{self.name}`").reshape(states.shape[1:])


@dataclasses.dataclass(frozen=True)
class FactoredTargetModel:
    """A multi-target model with its constant covariances in square-root form, ready for a run.

    Attributes:
        model: The user's model.
        single_target: The model of one target, from which the dynamics and the sensor are bound.
        birth: The density of `model.birth`.
        initial: That of `model.initial`, if there is one.
    """

    model: MultiTargetModel
    single_target: StateSpaceModel
    birth: Factored
    initial: Factored | None

    @staticmethod
    def of(model: MultiTargetModel, dtype: DTypeLike) -> "FactoredTargetModel":
        single, birth = factor_noises(model._single_target, dtype)
        initial = None
        if model.initial is not None:
            initial = prior_of(checks.altered(single, prior=model.initial.density), dtype)
        return FactoredTargetModel(model, single, birth, initial)

    @property
    def sensors(self) -> dict[str, Sensor]:
        return sensors_of(self.single_target)

    def clutter(self, sensor: Sensor) -> Cluttered:
        return self.single_target._watched(sensor.model.observation)

    def survival(self, u: PyTree) -> StateProbability:
        setting = self.single_target._watch(self.model.survival_probability)
        return StateProbability(setting, "survival_probability", u)

    def detection(self, sensor: Sensor, u: PyTree) -> StateProbability:
        setting = self.clutter(sensor).detection_probability
        return StateProbability(setting, "detection_probability", u)

    def birth_intensities(
        self, u: PyTree, is_first: Array
    ) -> tuple[list[Components], Bool[Array, ""]]:
        """Return this step's intensities from `birth` and any `initial`, and their validity.

        An intensity is a mixture whose weights sum to its rate. That of the process which does not
        apply in this step is zero.
        """
        processes: list[tuple[str, Factored, Array | bool]]
        if self.initial is None:
            processes = [("birth.rate", self.birth, True)]
        else:
            processes = [
                ("birth.rate", self.birth, ~is_first),
                ("initial.rate", self.initial, is_first),
            ]
        intensities = []
        valid = jnp.ones((), bool)
        for name, (density, is_valid_density), applies in processes:
            setting = self.single_target._watch(self.model._settings[name])
            rate = jnp.where(applies, setting_at(setting, name, density.dtype, u), 0)
            intensities.append(density.replace(log_weights=density.log_weights + safe_log(rate)))
            valid &= is_valid_density & (rate >= 0) & (rate < jnp.inf)
        return intensities, valid
