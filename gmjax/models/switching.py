"""A Markov switching model, or jump Markov system: the model of the IMM filter."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import checks
from .._jax.versions import version_of
from .._numerics.weights import safe_log
from ..densities.gaussian_mixture import GaussianMixture
from .functions import AbstractNoisyFunction, as_function, as_output, call_function
from .sensors import Sensor, naming_errors, sensors_of
from .state_space import AbstractModel, StateSpaceModel, check_parts, functions_of, own_copy

_SUM_TOLERANCE = 1e-5
"""How far from 1 a row of probabilities may sum."""


class SwitchingModel(AbstractModel):
    """A Markov switching model (jump Markov system), whose mode sₜ picks its functions.

    Each step switches, then moves, then observes:

        s₀ ~ initial,   x₀ ~ prior
        Pr(sₜ = j | sₜ₋₁ = i) = transition[i, j]
        xₜ ~ dynamics[sₜ](xₜ₋₁, uₜ)
        yₜ ~ observation[sₜ](xₜ, uₜ)

    Args:
        prior: A `GaussianMixture` on the state before the first step.
        dynamics: One model function for all modes, or a sequence with one for each.
        observation: The same. Either all are `Cluttered` or none is, and likewise for `Gated`.
            Each may be a dict of sensors, with the same names in every mode.
        transition: The mode transition probabilities. A matrix whose rows sum to 1, or a function
            of u that returns one.
        initial: The modes' probabilities before the first step; by default equal.
    """

    prior: GaussianMixture
    dynamics: Any
    observation: Any
    transition: Any
    initial: Float[Array, " s"]
    parameter_kinds: ClassVar[dict[str, str]] = {"transition": "simplex", "initial": "simplex"}

    def __init__(
        self,
        prior: GaussianMixture,
        dynamics: Any,
        observation: Any,
        transition: Any,
        initial: Any = None,
    ):
        self.prior = prior
        self._held = False
        self._reads_parts = False
        self.dynamics = tuple(dynamics) if isinstance(dynamics, Sequence) else dynamics
        if isinstance(observation, Sequence):
            observation = tuple(map(own_copy, observation))
        self.observation = own_copy(observation)
        if callable(transition):
            self.transition = as_function(transition, "transition", "u")
        else:
            self.transition = _as_probabilities(transition, "transition", ndim=2)
        if initial is not None:
            initial = _as_probabilities(initial, "initial", ndim=1)
        num_modes = _count_modes(
            dynamics=self.dynamics,
            observation=self.observation,
            transition=self.transition,
            initial=initial,
        )
        if initial is None:
            initial = jnp.asarray(np.full(num_modes, 1 / num_modes))
        self.initial = initial

        functions = []
        pairs = zip(self._per_mode(self.dynamics), self._per_mode(self.observation), strict=True)
        for index, (mode_dynamics, mode_observation) in enumerate(pairs):
            check_parts(prior, mode_dynamics, mode_observation, f"[{index}]")
            functions += functions_of(mode_dynamics) + functions_of(mode_observation)
        if callable(transition):
            functions.append(self.transition)
        self._version = version_of(functions)
        _check_agreement(self._modes)

    @property
    def _num_modes(self) -> int:
        return self.initial.shape[-1]

    @property
    def _modes(self) -> tuple[StateSpaceModel, ...]:
        pairs = zip(self._per_mode(self.dynamics), self._per_mode(self.observation), strict=True)
        return tuple(
            checks.unchecked(
                StateSpaceModel,
                dynamics=dynamics,
                observation=observation,
                prior=self.prior,
                _version=self._version,
                _held=self._held,
                _reads_parts=self._reads_parts,
            )
            for dynamics, observation in pairs
        )

    def _per_mode(self, part: Any) -> tuple:
        """Return `dynamics` or `observation` as a tuple with an entry for each mode."""
        return part if isinstance(part, tuple) else (part,) * self._num_modes

    def _log_initial(self, dtype: DTypeLike) -> tuple[Float[Array, " s"], Bool[Array, ""]]:
        """Return the logarithm of the initial probabilities, and whether they are valid."""
        return _log_probabilities(jnp.asarray(self.initial, dtype))

    def _log_transition(
        self, u: PyTree, dtype: DTypeLike
    ) -> tuple[Float[Array, "s s"], Bool[Array, ""]]:
        """Return the logarithm of this step's transition matrix, and whether it is valid."""
        matrix = self.transition
        if callable(matrix):
            matrix = call_function(self._watch(matrix), "`transition`", u=u)
        matrix = as_output(matrix, dtype, "`transition`")
        checks.shape(matrix, (self._num_modes,) * 2, "transition", ", a row for each mode")
        return _log_probabilities(matrix)


def _log_probabilities(rows: Array) -> tuple[Array, Bool[Array, ""]]:
    """Return the logarithms of rows of probabilities, and whether the rows are valid."""
    rows = jnp.asarray(checks.clip_probabilities(rows))
    sums = jnp.sum(rows, -1, keepdims=True)
    valid = jnp.all((rows >= 0) & (jnp.abs(sums - 1) <= 2 * _SUM_TOLERANCE))
    return safe_log(rows / sums), valid


def _as_probabilities(value: Any, name: str, ndim: int) -> Array:
    """Return a checked vector, or square matrix, whose rows are probabilities that sum to 1."""
    array = checks.clip_probabilities(checks.numeric(value, name))
    size = array.shape[-1] if array.size and array.ndim else "S"
    checks.shape(array, (size,) * ndim, name)
    if not checks.is_traced(array):
        rows = np.atleast_2d(np.asarray(array, float))
        if not np.all(checks.is_probability(rows)):
            raise ValueError(f"`{name}` holds probabilities, so each must lie in [0, 1].")
        sums = rows.sum(1)
        worst = np.abs(sums - 1).argmax()
        if abs(sums[worst] - 1) > _SUM_TOLERANCE:
            which = f"Row {worst} of `{name}`" if ndim == 2 else f"`{name}`"
            raise ValueError(f"{which} must sum to 1; got {sums[worst]:.7g}.")
    return jnp.asarray(array, checks.float_dtype(value))


def _count_modes(**parts: Any) -> int:
    """Return the number of modes, on which all the parts that have a length must agree."""
    counts = {
        name: len(part)
        for name, part in parts.items()
        if isinstance(part, tuple) or (eqx.is_array(part) and part.ndim)
    }
    if not counts:
        raise ValueError("Give `initial`, since nothing else tells the number of modes.")
    if len(set(counts.values())) > 1 or 0 in counts.values():
        listed = ", ".join(f"`{name}` has {count}" for name, count in counts.items())
        raise ValueError(f"There must be one number of modes, above 0; but {listed}.")
    return max(counts.values())


def _check_agreement(modes: Sequence[StateSpaceModel]) -> None:
    """Check that the modes agree in their angles and in the kinds of their sensors."""
    _check_equal("dynamics", "angles", {frozenset(mode.dynamics.angles) for mode in modes})
    _check_equal("observation", "names of sensors", {mode._sensor_names for mode in modes})
    per_mode = [sensors_of(mode) for mode in modes]
    for name in per_mode[0]:
        naming_errors(name, _check_sensors_agree, [sensors[name] for sensors in per_mode])


def _check_sensors_agree(sensors: list[Sensor]) -> None:
    functions = [sensor.model._sensor for sensor in sensors]
    noisy = [x for x in functions if isinstance(x, AbstractNoisyFunction)]
    gates = {x.gate and (x.gate.probability, x.gate.max_rejections) for x in sensors}
    _check_equal("observation", "angles", {frozenset(x.angles) for x in noisy})
    _check_equal("observation", "dimension", {x._size for x in noisy} - {None})
    _check_equal("observation", "use of Cluttered", {x.model._has_clutter for x in sensors})
    _check_equal("observation", "use and settings of Gated", gates)


def _check_equal(name: str, what: str, values: set) -> None:
    if len(values) > 1:
        raise ValueError(f"The modes of `{name}` must agree in their {what}.")
