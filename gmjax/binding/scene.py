"""A model of many targets in working form: its births, and its chances at a state."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._checks import checks
from .._linalg.weights import safe_log
from ..densities.components import Components
from ..densities.gaussian_mixture import Factored
from ..models.clutter import Cluttered
from ..models.forms import chance_at, setting_at, takes_state
from ..models.multi_target import MultiTargetModel
from ..models.state_space import StateSpaceModel
from .factoring import prepare, prior_of


@dataclasses.dataclass(frozen=True)
class Chance:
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
                return chance_at(self.setting, self.name, x, self.u)

        if not self.varies:
            return of_one(states)
        return jax.vmap(of_one, 1)(states.reshape(len(states), -1)).reshape(states.shape[1:])


@dataclasses.dataclass(frozen=True)
class Scene:
    """`single` is the model of one target, with its constant noises factored."""

    model: MultiTargetModel
    single: StateSpaceModel
    birth: Factored
    initial: Factored | None

    @staticmethod
    def of(model: MultiTargetModel, dtype: DTypeLike) -> "Scene":
        single, birth = prepare(model._single, dtype)
        if model.initial is None:
            return Scene(model, single, birth, None)
        initial = prior_of(checks.altered(single, prior=model.initial.density), dtype)
        return Scene(model, single, birth, initial)

    @property
    def clutter(self) -> Cluttered:
        return self.single._watched(self.model.observation)

    def survival(self, u: PyTree) -> Chance:
        setting = self.single._watch(self.model.survival_probability)
        return Chance(setting, "survival_probability", u)

    def detection(self, u: PyTree) -> Chance:
        return Chance(self.clutter.detection_probability, "detection_probability", u)

    def arrivals(self, u: PyTree, is_first: Array) -> tuple[list[Components], Bool[Array, ""]]:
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
