"""The state-space model."""

import abc
from typing import Any, Self, TypeVar

import equinox as eqx

from .._jax import checks
from .._jax.jit import FastModule
from .._jax.versions import Version, version_of
from ..densities.gaussian_mixture import GaussianMixture
from .clutter import Cluttered
from .functions import AbstractNoisyFunction, Additive, Likelihood, NonAdditive, takes_state

F = TypeVar("F")
Observation = Additive | NonAdditive | Likelihood | Cluttered


class AbstractModel(FastModule):
    """`_held` says that derivatives treat the places where the model is linearised as fixed."""

    prior: eqx.AbstractVar[GaussianMixture]
    _version: Version | None = eqx.field(static=True, default=None, repr=False, kw_only=True)
    _held: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)

    @property
    @abc.abstractmethod
    def _modes(self) -> tuple["StateSpaceModel", ...]:
        """The plain model of each mode. They agree in dimensions, angles and clutter."""

    def _watch(self, fn: Any) -> Any:
        """Each of the user's functions must be called through this in every compilation."""
        return fn if self._version is None else self._version.watch(fn)

    def _watched(self, form: F) -> F:
        """A form with all its functions so watched but `fn`, which is called too often for that."""
        fields = {name: self._watch(x) for name, x in vars(form).items() if name != "fn"}
        return checks.altered(form, **fields)

    @property
    def _num_modes(self) -> int | None:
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
        return self.prior.means.shape[-1]

    @property
    def _angles(self) -> tuple[int, ...]:
        return self._modes[0].dynamics.angles

    @property
    def _has_clutter(self) -> bool:
        return isinstance(self._modes[0].observation, Cluttered)

    @property
    def _has_likelihood(self) -> bool:
        return any(isinstance(mode._sensor, Likelihood) for mode in self._modes)


class StateSpaceModel(AbstractModel):
    """x₀ ~ prior; then, for each step, xₜ ~ dynamics(xₜ₋₁, uₜ) and yₜ ~ observation(xₜ, uₜ).

    If you change a value that its functions read from a closure, an attribute or a global, build
    the model again.

    Attributes:
        prior: A `GaussianMixture` on the state before the first step.
        dynamics: `Additive`, `NonAdditive` or `Continuous`.
        observation: `Additive`, `NonAdditive`, `Likelihood` or `Cluttered`.
    """

    prior: GaussianMixture
    dynamics: AbstractNoisyFunction
    observation: AbstractNoisyFunction | Likelihood | Cluttered

    def __post_init__(self) -> None:
        self._version = version_of(functions_of(self.dynamics) + functions_of(self.observation))

    def __check_init__(self) -> None:
        check_parts(self.prior, self.dynamics, self.observation)

    @property
    def _modes(self) -> tuple["StateSpaceModel", ...]:
        return (self,)

    @property
    def _sensor(self) -> AbstractNoisyFunction | Likelihood:
        """How the target itself is seen."""
        form = self.observation
        return form.observation if isinstance(form, Cluttered) else form


def functions_of(form: Any) -> list:
    if not isinstance(form, AbstractNoisyFunction | Likelihood | Cluttered):
        return []
    inner = functions_of(getattr(form, "observation", None))
    return [part for part in vars(form).values() if callable(part)] + inner


def check_parts(prior: Any, dynamics: Any, observation: Any, index: str = "") -> None:
    """`index` names a mode in the messages."""
    checks.instance(prior, GaussianMixture, "prior", "a GaussianMixture, such as gm.gaussian(m, P)")
    check_functions(prior, dynamics, observation, "prior", index)
    if isinstance(observation, Cluttered) and takes_state(observation.detection_probability):
        raise TypeError(
            "With one target, `detection_probability` must be a number or a function of u alone. "
            "Only a gm.MultiTargetModel takes a function of (x, u)."
        )


def check_functions(
    prior: GaussianMixture, dynamics: Any, observation: Any, source: str, index: str = ""
) -> None:
    """`source` is what the user calls `prior`."""
    name = f"dynamics{index}"
    checks.instance(
        dynamics, AbstractNoisyFunction, name, "gm.Additive, gm.NonAdditive or gm.Continuous"
    )
    checks.instance(
        observation,
        Observation,
        f"observation{index}",
        "gm.Additive, gm.NonAdditive, gm.Likelihood or gm.Cluttered",
    )
    dimension = prior.means.shape[-1]
    checks.indices(dynamics.angles, f"{name}.angles", dimension)
    if not set(prior.angles) <= set(dynamics.angles):
        raise ValueError(
            f"`{source}` has the angles {prior.angles}, but `{name}` has {dynamics.angles}. The "
            "dynamics must list every angle of the state."
        )
    if dynamics._size not in (None, dimension):
        noise = "noise" if isinstance(dynamics, Additive) else "diffusion"
        raise ValueError(
            f"The `{noise}` of `{name}` has dimension {dynamics._size}, but `{source}` has "
            f"dimension {dimension}. For noise that enters through a matrix, use gm.NonAdditive."
        )


def check_model(model: Any, name: str = "model") -> AbstractModel:
    kinds = "a StateSpaceModel or a SwitchingModel"
    if hasattr(model, "birth"):
        raise TypeError(f"`{name}` must be {kinds}. Many targets need gm.run_tracker and gm.PMB.")
    return checks.instance(model, AbstractModel, name, kinds)
