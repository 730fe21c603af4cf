"""One step's update by all the sensors: one after another, each behind its gate.

With independent noises, p(y₁, y₂ | x) = p(y₁ | x) p(y₂ | x). So each sensor updates the posterior
of those before it, and their log-likelihoods add up. A silent sensor is skipped by a branch. A
reading that its gate rejects is treated as missing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax import checks, loops
from ..._jax.random import Seed, substream
from ..._jax.status import nan_if
from ...densities.components import Components, concatenate_mixtures
from ...mixtures.moment_matching import collapse
from ...models.binding import observation_space
from ...models.clutter import unflag_scans
from ...models.sensors import UNNAMED, Sensor, by_name, naming_errors, sensors_of
from ...models.state_space import AbstractModel
from ...models.switching import SwitchingModel
from ...updates.exact_readings import informative_readings
from ...updates.validation import validate
from .algorithm import AbstractAlgorithm
from .state import FilterState
from .steps import predict_observation, rejection_counts, restore_size_step, update_step


class ReadingOutcome(NamedTuple):
    """What became of one sensor's reading. What does not apply, or was not asked for, is None.

    Attributes:
        rejected: Whether the gate rejected it.
        reopened: Whether it was outside the gate, and was used all the same.
        innovation: y − E[y]. It is 0 in missing entries, and so is its covariance.
    """

    log_likelihood: Float[Array, ""]
    rejected: Bool[Array, ""] | None = None
    reopened: Bool[Array, ""] | None = None
    innovation: Float[Array, " m"] | None = None
    innovation_covariance: Float[Array, "m m"] | None = None


class Updated(NamedTuple):
    """The state, log p(readings | earlier ones), the error estimate, and each sensor's outcome."""

    state: FilterState
    log_likelihood: Float[Array, ""]
    error_estimate: Float[Array, ""] | None
    readings: dict[str, ReadingOutcome]


def apply_readings(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState,
    y: PyTree[Float[Array, "*j m"]],
    u: PyTree,
    seed: Seed | None,
    with_innovations: bool = False,
) -> Updated:
    """The update of a step. However many sensors it has, it counts as one call."""
    sensors = sensors_of(model)
    ys = by_name(model, y)
    state = checks.altered(state, _rejections=rejection_counts(model, state._rejections))

    def apply(name: str, state: FilterState) -> Updated:
        is_flagged = name != UNNAMED and sensors[name].model._has_clutter
        y = unflag_scans(ys[name])[0] if is_flagged else ys[name]
        arguments = filter, name, sensors[name], state, y, u, seed, with_innovations
        return naming_errors(name, _apply_reading, *arguments)

    if UNNAMED in sensors and sensors[UNNAMED].gate is None:
        return apply(UNNAMED, state)

    def then(name: str, earlier: Updated) -> Updated:
        later = apply(name, earlier.state)
        error_estimate = earlier.error_estimate
        if later.error_estimate is not None:
            # A sum over the sensors is already in the state. Other tests apply to each alone.
            assert error_estimate is not None
            error_estimate = jnp.maximum(error_estimate, later.error_estimate)
        return Updated(
            checks.altered(later.state, _calls=state._calls),
            earlier.log_likelihood + later.log_likelihood,
            error_estimate,
            earlier.readings | later.readings,
        )

    def restored() -> FilterState:
        return restore_size_step(filter, model, state, seed)

    zero = jnp.zeros((), state._belief.dtype)
    names = sorted(ys)
    result = Updated(
        state if names else restored(),
        nan_if(zero, ~state.status.ok),
        _error_before(filter, model, state),
        {x: naming_errors(x, _silence, sensors[x], ys[x], u, with_innovations) for x in names},
    )
    is_due = {name: jnp.any(~jnp.isnan(ys[name])) for name in names}
    if names and _shapes(jax.eval_shape(restored)) != _shapes(state):
        # The prediction has grown, and the first sensor with a reading is to reduce it. If there is
        # none, the first of all does, unless it would take its silence for an empty scan.
        branches: list[Callable] = [functools.partial(then, name, result) for name in names]
        flags = list(is_due.values())
        if sensors[names[0]].model._has_clutter:
            branches.append(lambda: result._replace(state=restored()))
            flags.append(jnp.ones((), bool))
        first = jnp.argmax(jnp.stack(flags))
        result = loops.switch(first, branches)
        is_due = {name: is_due[name] & (first < i) for i, name in enumerate(names) if i > 0}
    for name, has_reading in is_due.items():
        result = _only_if(has_reading, functools.partial(then, name), result)
    return result._replace(state=checks.altered(result.state, _calls=state._calls + 1))


def rejections(outcomes: dict[str, ReadingOutcome]) -> dict[str, Bool[Array, ""]]:
    """Whether each gated sensor's reading was rejected."""
    return {name: x.rejected for name, x in outcomes.items() if x.rejected is not None}


def _only_if(condition: Bool[Array, ""], update: Callable, earlier: Updated) -> Updated:
    return loops.cond(condition, lambda: update(earlier), lambda: earlier)


def _shapes(tree: Any) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [leaf.shape for leaf in leaves]


def _error_before(
    filter: AbstractAlgorithm, model: AbstractModel, state: FilterState
) -> Float[Array, ""] | None:
    """The step's error estimate before any update, if the filter has one for this model."""
    if filter._accuracy_check(model) is None:
        return None
    has_estimate = filter._estimates_error and state.error_estimate is not None
    return state.error_estimate if has_estimate else jnp.zeros((), state._belief.dtype)


def _silence(sensor: Sensor, y: Array, u: PyTree, with_innovations: bool) -> ReadingOutcome:
    """The outcome of a sensor without a reading."""
    no = None if sensor.gate is None else jnp.zeros((), bool)
    outcome = ReadingOutcome(jnp.zeros((), y.dtype), no, no)
    if not (with_innovations and sensor.model._has_innovation):
        return outcome
    m = len(y) - observation_space(sensor.model._modes[0], u).codimension
    return outcome._replace(
        innovation=jnp.zeros(m, y.dtype), innovation_covariance=jnp.zeros((m, m), y.dtype)
    )


def _apply_reading(
    filter: AbstractAlgorithm,
    name: str,
    sensor: Sensor,
    state: FilterState,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
    with_innovations: bool,
) -> Updated:
    """The update by one sensor."""
    model, gate, _ = sensor
    seed = sensor.seed(seed)
    with_innovations = with_innovations and model._has_innovation
    rejected = reopened = None
    moments: tuple = None, None
    if with_innovations or gate is not None:
        predicted, informative = _predict_reading(filter, model, state, y, u, seed)
    if with_innovations:
        moments = _innovation(predicted, informative)
    if gate is not None:
        if getattr(state._belief, "_is_sample", False):
            predicted = _with_matched_gaussian(predicted)
        is_outside, log_tail = validate(predicted, informative, gate.probability)
        assert state._rejections is not None
        count = state._rejections[name]
        is_open = gate.max_rejections is not None and count >= gate.max_rejections
        reopened = is_outside & is_open
        rejected = is_outside & ~reopened
        # A silent step neither breaks a run of rejections nor adds to it.
        is_inside = ~is_outside & jnp.any(~jnp.isnan(informative))
        count = jnp.where(is_inside, 0, count + rejected)
        state = checks.altered(state, _rejections=state._rejections | {name: count})
        y = jnp.where(rejected, jnp.nan, y)
    state, log_likelihood, error_estimate = update_step(filter, model, state, y, u, seed)
    if gate is not None:
        log_likelihood = jnp.where(is_outside & state.status.ok, log_tail, log_likelihood)
    outcome = ReadingOutcome(log_likelihood, rejected, reopened, *moments)
    return Updated(state, log_likelihood, error_estimate, {name: outcome})


def _predict_reading(
    filter: AbstractAlgorithm,
    model: AbstractModel,
    state: FilterState,
    y: Float[Array, " m"],
    u: PyTree,
    seed: Seed | None,
) -> tuple[Components, Float[Array, " m"]]:
    """The reading's predictive density; and y, with NaN for exact entries that are redundant."""
    if not isinstance(model, SwitchingModel):
        y = informative_readings(model._modes[0], state._belief, y, u)
    seed = substream(seed, state._calls)
    return predict_observation(filter, model, state._belief, ~jnp.isnan(y), u, seed), y


def _innovation(
    predicted: Components, y: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The innovation y − E[y], and the innovation covariance. Both are 0 for missing entries."""
    mean, covariance = predicted.moments()
    space = predicted.space
    observed = space.observed_tangents(~jnp.isnan(y))
    if space.is_curved:
        covariance = jnp.where(observed[:, None] & observed[None], covariance, 0)
    return space.reading_minus(y, observed, mean), covariance


def _with_matched_gaussian(members: Components) -> Components:
    """Half the weight on the members' own predictions, and half on their Gaussian.

    An ensemble is too small for its members' gates to cover the space between them.
    """
    both = concatenate_mixtures(members, collapse(members))
    return both.replace(log_weights=both.log_weights - float(np.log(2)))
