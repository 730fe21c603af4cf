"""Whether a filter, a model, a state and a key fit together."""

from typing import Any

from jaxtyping import PRNGKeyArray

from .._checks import checks
from .._checks.limits import Sizes
from .._xla.random import Seed, as_seed
from ..densities.dirac_mixture import Particles
from ..models.state_space import AbstractModel, check_model
from .method import AbstractMethod
from .state import FilterState


def check_state(state: Any) -> FilterState:
    example = "the state that `init`, `predict` or `update` returned, or a result's `final_state`"
    return checks.instance(state, FilterState, "state", example)


def check_call(
    filter: AbstractMethod,
    model: AbstractModel,
    state: FilterState | None,
    key: PRNGKeyArray | None,
    draws: bool = True,
) -> Seed | None:
    """Check that all fit together, and return the key's seed."""
    checks.instance(filter, AbstractMethod, "filter", "a filter, such as gm.EKF()")
    filter._check(check_model(model))
    if model._num_modes is not None:
        filter._per_mode(model._num_modes)
    if state is not None:
        _check_origin(check_state(state), filter, model)
    if not filter.is_random:
        return None
    if key is None and draws:
        raise ValueError(
            f"This {type(filter).__name__} draws random numbers, so it needs a `key`, such as "
            "key=jax.random.key(0)."
        )
    return None if key is None else as_seed(key)


def _check_origin(state: FilterState, filter: AbstractMethod, model: AbstractModel) -> None:
    belief = state._belief
    if state.step.ndim:
        raise ValueError("`state` is a batch of states. Use jax.vmap to step it.")
    if filter._holds_particles not in (None, isinstance(belief, Particles)):
        raise ValueError(
            f"`state` was made by another kind of filter than {type(filter).__name__}."
        )
    expected = model._dimension, model._angles
    if (belief.dimension, belief.angles) != expected:
        raise ValueError(
            f"`state` has dimension {belief.dimension} and angles {belief.angles}, but "
            f"`model` has dimension {expected[0]} and angles {expected[1]}."
        )
    if state._num_modes != model._num_modes:
        raise ValueError(
            f"`state` has {state._num_modes or 'no'} modes, but `model` has "
            f"{model._num_modes or 'none'}."
        )


def sizes_of(filter: AbstractMethod, model: AbstractModel) -> Sizes:
    return filter._sizes(model._modes[0])
