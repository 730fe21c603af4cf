"""The one scan over the observations, behind runs, smoothers and studies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._checks.accuracy import Unresolved
from .._xla.loops import either
from .._xla.random import Seed
from .._xla.scanning import over_time
from ..models.state_space import AbstractModel
from .half_steps import predict_step, settle_step, update_step
from .method import AbstractMethod
from .state import FilterState


class Moment(NamedTuple):
    """All that one step saw and made."""

    before: FilterState
    predicted: FilterState
    after: FilterState
    log_likelihood: Float[Array, ""]
    y: Float[Array, "*j m"]
    u: PyTree
    extra: Any


class Totals(NamedTuple):
    """What a run has come to. Only a filter with an error estimate leaves a step unresolved."""

    state: FilterState
    log_likelihood: Float[Array, ""]
    unresolved: Unresolved | None


@jax.custom_jvp
def _fade(x: Array, share: Float[Array, ""]) -> Array:
    return x


_fade.defjvps(lambda tangent, _, x, share: share.astype(x.dtype) * tangent, None)


def drive(
    filter: AbstractMethod,
    model: AbstractModel,
    state: FilterState,
    rows: tuple[Float[Array, "t *j m"], PyTree, Any],
    seed: Seed | None,
    keep: Callable[[Moment], Any],
    memory: Float[Array, ""] | None = None,
    is_first: Bool[Array, " t"] | None = None,
) -> tuple[Totals, Any]:
    """The totals, and the stack of what `keep` makes of each step.

    `rows` holds the observations, the inputs, and anything that `keep` needs. Each step scales the
    derivative of the state that it inherits by `memory`. A step that `is_first` begins again from
    `state`.
    """

    def step(carry: tuple[Totals, Array], row: tuple) -> tuple:
        ((before, total, unresolved), lost), (y, u, extra, restarts) = carry, row
        if restarts is not None:
            before = either(restarts, state, before)
        if memory is not None:
            before = jax.tree.map(
                lambda x: _fade(x, memory) if eqx.is_inexact_array(x) else x, before
            )
        predicted = predict_step(filter, model, before, u, seed)
        after, log_likelihood = update_step(filter, model, predicted, y, u, seed)
        # Kahan's sum: in float32 a plain one drifts over long runs.
        term = log_likelihood - lost
        new_total = total + term
        if unresolved is not None and after.error_estimate is not None:
            unresolved = unresolved.after(after.error_estimate, after.step)
        carry = Totals(after, new_total, unresolved), lax.stop_gradient((new_total - total) - term)
        return carry, keep(Moment(before, predicted, after, log_likelihood, y, u, extra))

    state, zero = settle_step(filter, model, state, seed), jnp.zeros((), rows[0].dtype)
    is_single = state._belief.batch_shape == (1,)
    start = Totals(state, zero, Unresolved.none(zero.dtype) if filter._estimates_error else None)
    (totals, _), kept = over_time(step, (start, zero), (*rows, is_first), is_single)
    return totals, kept
