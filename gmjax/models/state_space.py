"""The state-space model, what every model of one target has in common, and the checks of both."""

import abc
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import equinox as eqx

from .._jax import checks
from .._jax.jit import FastModule
from .._jax.versions import Version, version_of
from ..densities.gaussian_mixture import GaussianMixture
from ..densities.spaces.covariances import assemble_covariance
from ..densities.spaces.space import Space
from .clutter import Cluttered
from .functions import (
    AbstractNoisyFunction,
    Additive,
    Likelihood,
    NonAdditive,
    is_by_part,
    takes_state,
)
from .gated import Gated

Part = TypeVar("Part")
Observation = Additive | NonAdditive | Likelihood | Cluttered | Gated


class AbstractModel(FastModule):
    """A model of one target: a `StateSpaceModel` or a `SwitchingModel`.

    Attributes:
        _version: Tells apart models whose functions read different values from their closures, so
            that they do not share compiled code.
        _held: Whether derivatives treat the linearisation points as fixed.
        _reads_parts: Whether this run's observations came as named parts, and not as an array.
    """

    prior: eqx.AbstractVar[GaussianMixture]
    observation: eqx.AbstractVar[Any]
    _version: Version | None = eqx.field(static=True, default=None, repr=False, kw_only=True)
    _held: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)
    _reads_parts: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)

    @property
    @abc.abstractmethod
    def _modes(self) -> tuple["StateSpaceModel", ...]:
        """The state-space model of each mode. They agree in dimensions, angles and clutter."""

    @property
    def _num_modes(self) -> int | None:
        """None for a model that does not switch."""
        return None

    @property
    def _single_target(self) -> Self:
        """The model of one target. A `MultiTargetModel` has this property too."""
        return self

    @property
    def _settings(self) -> dict[str, Any]:
        """The probabilities and rates that `_single_target` lacks."""
        return {}

    @property
    def _dimension(self) -> int:
        return self.prior._dimension

    @property
    def _dtype(self) -> Any:
        return self.prior._dtype

    @property
    def _space(self) -> Space:
        """That of the state. The dynamics list a plain vector's angles."""
        space = self.prior._space
        return space if space.is_named else Space(self._modes[0].dynamics.angles)

    @property
    def _angles(self) -> tuple[int, ...]:
        return self._space.angles

    @property
    def _sensor_names(self) -> tuple[str, ...] | None:
        """None unless the observation is a dict. Its sensors are then reached by `sensors_of`."""
        observation = self.observation
        first = observation[0] if isinstance(observation, tuple) else observation
        return tuple(sorted(first)) if isinstance(first, dict) else None

    @property
    def _has_clutter(self) -> bool:
        return isinstance(self._modes[0].observation, Cluttered)

    @property
    def _has_likelihood(self) -> bool:
        return any(isinstance(mode._sensor, Likelihood) for mode in self._modes)

    @property
    def _has_innovation(self) -> bool:
        """Whether its one sensor predicts one reading, as a function of the state."""
        return not (self._has_likelihood or self._has_clutter)

    def _watch(self, fn: Any) -> Any:
        """Return `fn`, wrapped so that `_version` records what it does when it is called.

        Each of the user's functions must be called through this in every compilation.
        """
        return fn if self._version is None else self._version.watch(fn)

    def _watched(self, part: Part) -> Part:
        """Return the dynamics or the observation with `_watch` applied to its functions.

        `fn` is left out, because it is called too often for that. Binding watches it once.
        """
        fields = {name: self._watch(x) for name, x in vars(part).items() if name != "fn"}
        return checks.altered(part, **fields)


class StateSpaceModel(AbstractModel):
    """A state-space model: a prior, a dynamic model and a measurement model.

        x₀ ~ prior
        xₜ ~ dynamics(xₜ₋₁, uₜ)
        yₜ ~ observation(xₜ, uₜ),   for t = 1 … T and known inputs uₜ

    If you change a value that its functions read from a closure, an attribute or a global, build
    the model again.

    Attributes:
        prior: A `GaussianMixture` on the state before the first step. If its means have named
            parts, the model's functions take the state in that form, and the dynamics return it.
        dynamics: `Additive`, `NonAdditive` or `Continuous`.
        observation: `Additive`, `NonAdditive`, `Likelihood`, `Cluttered` or `Gated`. Or a dict of
            those, for sensors with independent noises. The readings of one step are applied one
            after another, in the order of the sorted names.
    """

    prior: GaussianMixture
    dynamics: AbstractNoisyFunction
    observation: Any

    def __post_init__(self) -> None:
        self.observation = own_copy(self.observation)
        self._version = version_of(functions_of(self.dynamics) + functions_of(self.observation))

    def __check_init__(self) -> None:
        check_parts(self.prior, self.dynamics, self.observation)

    @property
    def _modes(self) -> tuple["StateSpaceModel", ...]:
        return (self,)

    @property
    def _sensor(self) -> AbstractNoisyFunction | Likelihood:
        """The measurement model of the target itself, without any clutter or gate."""
        observation = self.observation
        is_wrapped = isinstance(observation, Cluttered | Gated)
        return observation.observation if is_wrapped else observation


def own_copy(observation: Any) -> Any:
    """Return the observation, with a dict of sensors copied, so that a model stays immutable."""
    return dict(observation) if isinstance(observation, Mapping) else observation


def functions_of(part: Any) -> list:
    """Return all the user's functions in the dynamics or the observation."""
    if isinstance(part, dict):
        return [fn for name in sorted(part, key=str) for fn in functions_of(part[name])]
    if not isinstance(part, AbstractNoisyFunction | Observation):
        return []
    functions = [field for field in vars(part).values() if callable(field)]
    if isinstance(part, Cluttered | Gated):
        functions += functions_of(part.observation)
    return functions


def check_model(model: Any, name: str = "model") -> AbstractModel:
    """Return `model` if it is a model of one target, and raise otherwise."""
    kinds = "a StateSpaceModel or a SwitchingModel"
    if not isinstance(model, AbstractModel) and hasattr(type(model), "_single_target"):
        raise TypeError(f"`{name}` must be {kinds}. Many targets need gm.run_tracker and gm.PMB.")
    checks.instance(model, AbstractModel, name, kinds)
    checks.unstacked(model.prior.weights.shape[:-1], f"{name}.prior")
    return model


def check_parts(prior: Any, dynamics: Any, observation: Any, index: str = "") -> None:
    """Check the parts of a model of one target. `index` names a mode in the messages."""
    checks.instance(prior, GaussianMixture, "prior", "a GaussianMixture, such as gm.gaussian(m, P)")
    check_dynamics(prior, dynamics, "prior", index)
    for name, sensor in sensors_to_check(observation, f"observation{index}").items():
        _check_sensor(sensor, name)


def sensors_to_check(observation: Any, name: str) -> dict[str, Any]:
    """Return the sensors of a user's observation, by what messages are to call them."""
    if not isinstance(observation, dict):
        return {name: observation}
    if not observation or not all(isinstance(key, str) and key for key in observation):
        raise ValueError(
            f"`{name}` must have at least one sensor, and strings as their names; got the names "
            f"{list(observation)}."
        )
    return {f"{name}[{key!r}]": sensor for key, sensor in observation.items()}


def _check_sensor(sensor: Any, name: str) -> None:
    kinds = "gm.Additive, gm.NonAdditive, gm.Likelihood, gm.Cluttered or gm.Gated"
    checks.instance(sensor, Observation, name, kinds)
    if isinstance(sensor, Cluttered) and takes_state(sensor.detection_probability):
        raise TypeError(
            "With one target, `detection_probability` must be a number or a function of u alone. "
            "Only a gm.MultiTargetModel takes a function of (x, u)."
        )


def check_dynamics(prior: GaussianMixture, dynamics: Any, prior_name: str, index: str = "") -> None:
    """Check the type of the dynamics, and that they agree with `prior`."""
    name = f"dynamics{index}"
    checks.instance(
        dynamics, AbstractNoisyFunction, name, "gm.Additive, gm.NonAdditive or gm.Continuous"
    )
    dimension = prior._dimension
    space = prior._space
    if space.is_named and dynamics.angles:
        raise ValueError(
            f"`{prior_name}` has named parts, so `{name}` takes no `angles`. Make each a gm.SO2."
        )
    is_additive = not isinstance(dynamics, NonAdditive) and not callable(dynamics.noise)
    if is_additive and is_by_part(dynamics.noise):
        assemble_covariance(space, dynamics.noise, f"{name}.noise")
    checks.indices(dynamics.angles, f"{name}.angles", dimension)
    if not set(prior.angles) <= set(dynamics.angles):
        raise ValueError(
            f"`{prior_name}` has the angles {prior.angles}, but `{name}` has {dynamics.angles}. "
            "The dynamics must list every angle of the state."
        )
    if dynamics._size not in (None, dimension):
        noise = "noise" if isinstance(dynamics, Additive) else "diffusion"
        raise ValueError(
            f"The `{noise}` of `{name}` has dimension {dynamics._size}, but `{prior_name}` has "
            f"dimension {dimension}. For noise that enters through a matrix, use gm.NonAdditive."
        )
