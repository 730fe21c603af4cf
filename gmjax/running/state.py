"""What a filter carries from one call to the next."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from .._checks.status import Status, spoil
from .._xla.calls import Lean
from .._xla.meshes import jit_on_mesh
from ..binding.modes import probabilities
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture
from ..densities.either import to_density
from ..densities.gaussian_mixture import GaussianMixture

Code = Int[Array, ""]


class Outcome(NamedTuple):
    """What a half-step gives. Only an update has a log-likelihood."""

    belief: Components
    code: Code
    log_likelihood: Float[Array, ""] | None = None
    error_estimate: Float[Array, ""] | None = None


class FilterState(Lean):
    """All that a filter carries from one call to the next.

    Attributes:
        density: The current estimate: a `DiracMixture` for particles and ensembles, and otherwise a
            `GaussianMixture`. It is NaN once the status has failed. With modes, each owns an equal
            block of its slots, in order.
        mode_probabilities: Of shape (S,) for a `SwitchingModel`, and otherwise None.
        status: The first fault since `init`, if any.
        step: The number of predictions since `init`.
        error_estimate: What the last prediction and the updates since left unresolved or
            lost; None for filters without an estimate.
    """

    _belief: Components
    status: Status
    step: Int[Array, ""]
    _calls: Int[Array, ""]
    error_estimate: Float[Array, ""] | None = None
    _num_modes: int | None = eqx.field(static=True, default=None)

    @property
    def density(self) -> GaussianMixture | DiracMixture:
        return _summary(self, False)

    @property
    def mode_probabilities(self) -> Float[Array, " s"] | None:
        return None if self._num_modes is None else _summary(self, True)


@jit_on_mesh
def _summary(state: FilterState, of_modes: bool) -> Any:
    if state.step.ndim:
        return eqx.filter_vmap(_summary)(state, of_modes)
    belief = state._belief
    found = probabilities(belief.log_weights, state._num_modes) if of_modes else to_density(belief)
    return spoil(found, ~state.status.ok)
