"""A model that switches among modes."""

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
from .clutter import Cluttered
from .functions import AbstractNoisyFunction, as_pytree
from .state_space import AbstractModel, StateSpaceModel, check_parts, functions_of

_SLACK = 1e-5
"""How far a row's sum may be from 1."""


class SwitchingModel(AbstractModel):
    """A state-space model with Markov modes. Each step switches, then moves, then observes.

    Args:
        prior: A `GaussianMixture` on the state before the first step.
        dynamics: One form for all modes, or a sequence with one for each.
        observation: The same. Either all are `Cluttered` or none is.
        transition: `transition[i, j]` is the probability of mode j after mode i. A matrix whose
            rows sum to 1, or a function of u that returns one.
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
        self.prior, self._held = prior, False
        self.dynamics, self.observation = (
            tuple(forms) if isinstance(forms, Sequence) else forms
            for forms in (dynamics, observation)
        )
        if callable(transition):
            self.transition = as_pytree(transition, "transition")
        else:
            self.transition = _probabilities(transition, "transition", 2)
        initial = None if initial is None else _probabilities(initial, "initial", 1)
        count = _count(
            dynamics=self.dynamics,
            observation=self.observation,
            transition=self.transition,
            initial=initial,
        )
        self.initial = jnp.asarray(np.full(count, 1 / count)) if initial is None else initial
        pairs = list(zip(self._each(self.dynamics), self._each(self.observation), strict=True))
        for index, pair in enumerate(pairs):
            check_parts(prior, *pair, f"[{index}]")
        functions = [fn for pair in pairs for form in pair for fn in functions_of(form)]
        self._version = version_of(functions + [self.transition] * callable(transition))
        _check_agreement(self._modes)

    def _each(self, forms: Any) -> tuple:
        return forms if isinstance(forms, tuple) else (forms,) * self._num_modes

    def _plain(self, dynamics: Any, observation: Any) -> StateSpaceModel:
        shared = {
            "prior": self.prior,
            "_version": self._version,
            "_held": self._held,
        }
        return checks.unchecked(
            StateSpaceModel, dynamics=dynamics, observation=observation, **shared
        )

    @property
    def _modes(self) -> tuple[StateSpaceModel, ...]:
        return tuple(map(self._plain, self._each(self.dynamics), self._each(self.observation)))

    @property
    def _num_modes(self) -> int:
        return self.initial.shape[-1]

    def _log_initial(self, dtype: DTypeLike) -> tuple[Float[Array, " s"], Bool[Array, ""]]:
        return _logs(jnp.asarray(self.initial, dtype))

    def _log_transition(
        self, u: PyTree, dtype: DTypeLike
    ) -> tuple[Float[Array, "s s"], Bool[Array, ""]]:
        matrix = self._watch(self.transition)(u) if callable(self.transition) else self.transition
        matrix = jnp.asarray(matrix, dtype)
        checks.shape(matrix, (self._num_modes,) * 2, "transition", ", a row for each mode")
        return _logs(matrix)


def _logs(rows: Array) -> tuple[Array, Bool[Array, ""]]:
    """The logarithms of probabilities, and whether they are valid."""
    rows = jnp.asarray(checks.clip_probabilities(rows))
    sums = jnp.sum(rows, -1, keepdims=True)
    return safe_log(rows / sums), jnp.all((rows >= 0) & (jnp.abs(sums - 1) <= 2 * _SLACK))


def _probabilities(value: Any, name: str, ndim: int) -> Array:
    array = checks.clip_probabilities(checks.numeric(value, name))
    checks.shape(array, (array.shape[-1:] if array.size and array.ndim else ("S",)) * ndim, name)
    if not checks.is_traced(array):
        known = np.atleast_2d(np.asarray(array, float))
        if not np.all(checks.is_probability(known)):
            raise ValueError(f"`{name}` holds probabilities, so each must lie in [0, 1].")
        row = np.abs(known.sum(1) - 1).argmax()
        if abs(known[row].sum() - 1) > _SLACK:
            which = f"Row {row} of `{name}`" if ndim == 2 else f"`{name}`"
            raise ValueError(f"{which} must sum to 1; got {known[row].sum():.7g}.")
    return jnp.asarray(array, checks.float_dtype(value))


def _count(**parts: Any) -> int:
    counts = {n: len(x) for n, x in parts.items() if isinstance(x, tuple) or eqx.is_array(x)}
    if not counts:
        raise ValueError("Give `initial`, since nothing else tells the number of modes.")
    if len(set(counts.values())) > 1 or 0 in counts.values():
        found = ", ".join(f"`{name}` has {count}" for name, count in counts.items())
        raise ValueError(f"There must be one number of modes, above 0; but {found}.")
    return max(counts.values())


def _check_agreement(modes: Sequence[StateSpaceModel]) -> None:
    sensors = [mode._sensor for mode in modes if isinstance(mode._sensor, AbstractNoisyFunction)]
    for name, what, values in (
        ("dynamics", "angles", {frozenset(mode.dynamics.angles) for mode in modes}),
        ("observation", "angles", {frozenset(sensor.angles) for sensor in sensors}),
        ("observation", "dimension", {sensor._size for sensor in sensors} - {None}),
        ("observation", "use of Cluttered", {isinstance(m.observation, Cluttered) for m in modes}),
    ):
        if len(values) > 1:
            raise ValueError(f"The modes of `{name}` must agree in their {what}.")
