"""A filter's state between calls, and the history that runs, smoothers and forecasts keep."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from ..._jax import checks
from ..._jax.checks import Sizes, check_memory
from ..._jax.jit import FastModule, jit_on_mesh
from ..._jax.status import Status, nan_if
from ...densities.components import Components
from ...densities.dirac_mixture import DiracMixture, to_density
from ...densities.gaussian_mixture import GaussianMixture
from ...densities.spaces.space import Space
from ...models.modes import mode_probabilities

Code = Int[Array, ""]
"""A `Fault`, as a traced integer."""


class Outcome(NamedTuple):
    """The result of a prediction or an update.

    Only an update has a log-likelihood, and a `surprise` if the filter tests its innovations.
    """

    belief: Components
    code: Code
    log_likelihood: Float[Array, ""] | None = None
    error_estimate: Float[Array, ""] | None = None
    surprise: Float[Array, ""] | None = None


class FilterState(FastModule):
    """All that a filter carries from one call to the next.

    Attributes:
        density: The current estimate: a `DiracMixture` for particles and ensembles, and otherwise a
            `GaussianMixture`. It is NaN once the status has failed. With modes, each owns an equal
            block of its slots, in order.
        mode_probabilities: Of shape (S,) for a `SwitchingModel`, and otherwise None.
        status: The first fault since `init`, if any.
        step: The number of predictions since `init`.
        error_estimate: The approximation error of the last prediction and the updates since, as
            estimated by `RecursiveAGSF`; None for filters without an estimate.
        _rejections: By name, how many readings in a row have been outside each sensor's gate.
        _messages: In the state of an `OnlineFilter`, the recent messages that led to it.
    """

    _belief: Components
    status: Status
    step: Int[Array, ""]
    _calls: Int[Array, ""]
    error_estimate: Float[Array, ""] | None = None
    _num_modes: int | None = eqx.field(static=True, default=None)
    _surprise: Float[Array, ""] | None = eqx.field(default=None, repr=False)
    _rejections: dict[str, Int[Array, ""]] | None = eqx.field(default=None, repr=False)
    _messages: "Messages | None" = eqx.field(default=None, repr=False)

    @property
    def density(self) -> GaussianMixture | DiracMixture:
        return _density(self._without_messages())

    @property
    def mode_probabilities(self) -> Float[Array, " s"] | None:
        return None if self._num_modes is None else _mode_probabilities(self._without_messages())

    def _without_messages(self) -> "FilterState":
        return self if self._messages is None else checks.altered(self, _messages=None)


class Messages(NamedTuple):
    """The history of an `OnlineFilter`. Its arrays have fixed sizes, and unused rows the time NaN.

    A time is a float64, held as two 32-bit words so that JAX never rounds it.

    Attributes:
        start: The state before the oldest step.
        ends: The time of `start`, and that at which each step ends.
        inputs: The leaves of the steps' inputs.
        times: By name, those of each sensor's readings.
        readings: Their values.
    """

    start: FilterState
    ends: UInt32[np.ndarray, "h+1 2"]
    inputs: list[np.ndarray]
    times: dict[str, UInt32[np.ndarray, "r 2"]]
    readings: dict[str, Float[np.ndarray, "r *j m"]]


@jit_on_mesh
def _density(state: FilterState) -> GaussianMixture | DiracMixture:
    if state.step.ndim:
        return eqx.filter_vmap(_density)(state)
    return nan_if(to_density(state._belief), ~state.status.ok)


@jit_on_mesh
def _mode_probabilities(state: FilterState) -> Array | None:
    if state.step.ndim:
        return eqx.filter_vmap(_mode_probabilities)(state)
    return nan_if(mode_probabilities(state._belief.log_weights, state._num_modes), ~state.status.ok)


class History(eqx.Module):
    """Rows for T steps. What `save` did not ask for is None."""

    means: Float[Array, "t d"] | PyTree | None
    covariances: Float[Array, "t d d"] | None
    densities: GaussianMixture | DiracMixture | None
    mode_probabilities: Float[Array, "t s"] | None = eqx.field(kw_only=True, default=None)
    _variances: Float[Array, "t d"] | None = eqx.field(kw_only=True, default=None, repr=False)
    _space: Space = eqx.field(kw_only=True, static=True, default=Space(), repr=False)

    @property
    def variances(self) -> Float[Array, "t d"] | PyTree | None:
        if self.covariances is None:
            return self._space.unflatten_tangents(self._variances)
        return self._space.unflatten_tangents(jnp.diagonal(self.covariances, axis1=-2, axis2=-1))

    @property
    def tangent_slices(self) -> PyTree:
        """A pytree like the state, with each part's slice of a covariance's rows and columns."""
        return self._space.tangent_slices()


def history_fields(rows: dict[str, Any], space: Space) -> dict[str, Any]:
    """The fields of a `History`, from the stack of its rows."""
    return rows | {"means": space.unflatten(rows["means"]), "_space": space}


def history_row(belief: Components, num_modes: int | None, save: str) -> dict[str, Any]:
    """One row of a `History`, by field."""
    row = dict.fromkeys(("means", "covariances", "densities"))
    if save == "last":
        return row
    if save == "variances":
        row["means"], row["_variances"] = belief.variances()
    else:
        row["means"], row["covariances"] = belief.moments()
    row["densities"] = to_density(belief) if save == "densities" else None
    return row | {"mode_probabilities": mode_probabilities(belief.log_weights, num_modes)}


def check_history(
    sizes: Sizes, save: str, steps: Any, d: int, itemsize: int, max_bytes: float | None
) -> None:
    """Refuse a run whose arrays, or whose history, cannot fit in memory."""
    row_size = {"last": 0, "variances": d, "densities": sizes.density}.get(save, d * d)
    # Under `jax.export` the number of steps may be a symbol.
    if isinstance(steps, int):
        sizes = sizes.plus(f'The history of {steps:,} steps with save="{save}"', steps * row_size)
    check_memory(sizes.arrays, itemsize, max_bytes)
