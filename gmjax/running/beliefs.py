"""A filter's half-steps on any model. With modes, each mode gets a smaller filter of its own.

That filter predicts from all modes' components, weighed by the chance of switching to its own. It
updates and reduces alone, and its evidence weighs its mode.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._checks.status import Fault, first_fault
from .._linalg.weights import normalize
from .._xla.loops import either
from .._xla.random import Seed, substream
from ..binding.backgrounds import backgrounds, confined
from ..binding.bind import reads_a_gap
from ..binding.modes import blocks, entering, for_each_mode, joined, within
from ..binding.sighting import sight
from ..densities.components import Components
from ..models.state_space import AbstractModel, StateSpaceModel
from ..models.switching import SwitchingModel
from .method import AbstractMethod
from .state import Code, Outcome


def _together(stack: Components, log_chances: Float[Array, " s"]) -> Components:
    return joined(stack.replace(log_weights=stack.log_weights + log_chances[:, None]))


def _first(codes: Array) -> Code:
    return codes[jnp.argmax(codes != 0)]


def _is_small(belief: Components, model: SwitchingModel) -> bool:
    return belief.batch_shape == (model._num_modes,)


def start(
    filter: AbstractMethod, model: AbstractModel, prior: Components, seed: Seed | None
) -> tuple[Components, Code]:
    prior = prior if filter._holds_particles else prior.dense()
    if not isinstance(model, SwitchingModel):
        return filter._start(prior, seed)
    inner, modes = filter._per_mode(model._num_modes), jnp.arange(model._num_modes)
    stack, codes = jax.vmap(lambda mode: inner._start(prior, substream(seed, mode)))(modes)
    log_initial, valid = model._log_initial(prior.dtype)
    return _together(stack, log_initial), first_fault((~valid, Fault.INVALID_TRANSITION), codes[0])


def settle(
    filter: AbstractMethod, model: AbstractModel, belief: Components, seed: Seed | None
) -> Components:
    if not isinstance(model, SwitchingModel):
        return filter._settle(model._modes[0], belief, seed)
    inner, stack = filter._per_mode(model._num_modes), blocks(belief, model._num_modes)

    def of_mode(block: Components) -> tuple[Components, Array]:
        block, log_chance = within(block)
        return inner._settle(model._modes[0], block, seed), log_chance

    settled, log_chances = jax.vmap(of_mode)(stack)
    return belief if settled.means.shape == stack.means.shape else _together(settled, log_chances)


def predict(
    filter: AbstractMethod, model: AbstractModel, belief: Components, u: PyTree, seed: Seed | None
) -> Outcome:
    if not isinstance(model, SwitchingModel):
        return filter._predict(model._modes[0], belief, u, seed)
    inner = filter._per_mode(model._num_modes)
    log_transition, valid = model._log_transition(u, belief.dtype)

    def of_mode(plain: StateSpaceModel, mode: Array, _: None) -> tuple[Outcome, Array]:
        before, log_chance = entering(belief, log_transition, mode)
        own = substream(seed, mode)
        return inner._predict(plain, inner._mix(before, substream(own, 2)), u, own), log_chance

    (stack, codes, _, errors), log_chances = for_each_mode(
        model, "dynamics", of_mode, None, _is_small(belief, model)
    )
    code = first_fault((~valid, Fault.INVALID_TRANSITION), _first(codes))
    error = None if errors is None else jnp.sum(jnp.exp(log_chances) * errors)
    return Outcome(_together(stack, log_chances), code, None, error)


def _update_plain(
    filter: AbstractMethod,
    model: StateSpaceModel,
    belief: Components,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    sighting, code = sight(model, y, u)
    outcome = filter._update(model, belief, sighting, u, seed)
    assert outcome.log_likelihood is not None
    is_blind = reads_a_gap(model, u, sighting.observed, belief.means[:, 0])
    return outcome._replace(
        code=first_fault(code, outcome.code, (is_blind, Fault.OBSERVATION_NOT_FINITE)),
        log_likelihood=jnp.where(
            jnp.any(sighting.observed), outcome.log_likelihood, sighting.log_miss
        ),
    )


def update(
    filter: AbstractMethod,
    model: AbstractModel,
    belief: Components,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    if not isinstance(model, SwitchingModel):
        return _update_plain(filter, model._modes[0], belief, y, u, seed)
    inner, raised, fault = filter._per_mode(model._num_modes), jnp.zeros((), y.dtype), first_fault()
    if model._has_clutter and isinstance(model.observation, tuple):
        raised, fault = backgrounds(model := confined(model), y, u)

    def of_mode(plain: StateSpaceModel, mode: Array, block: Components) -> Outcome:
        before, log_chance = within(block)
        after, code, evidence, error = _update_plain(
            inner, plain, before, y, u, substream(seed, mode)
        )
        assert evidence is not None
        # A mode that the observation rules out is no fault. Its slots must stay finite.
        is_out = (code == Fault.ZERO_LIKELIHOOD) | (log_chance == -jnp.inf)
        stand_in = before.take(jnp.zeros(after.batch_shape, jnp.int32))
        stand_in = stand_in.replace(log_weights=jnp.zeros_like(after.log_weights))
        after = either(is_out, stand_in, after)
        code = jnp.where(is_out & (code != Fault.INFINITE_OBSERVATION), 0, code)
        return Outcome(after, code, jnp.where(is_out, -jnp.inf, log_chance + evidence), error)

    stack, codes, scores, errors = for_each_mode(
        model, "observation", of_mode, blocks(belief, model._num_modes), _is_small(belief, model)
    )
    log_chances, evidence = normalize(scores + raised)
    code = first_fault(_first(codes), fault, (evidence == -jnp.inf, Fault.ZERO_LIKELIHOOD))
    if not model._has_clutter:
        evidence = jnp.where(jnp.all(jnp.isnan(y)), 0, evidence)
    error = None if errors is None else jnp.sum(jnp.exp(log_chances) * errors)
    return Outcome(_together(stack, log_chances), code, evidence, error)


def expect(
    filter: AbstractMethod,
    model: AbstractModel,
    belief: Components,
    observed: Bool[Array, " m"],
    u: PyTree,
    seed: Seed | None,
) -> Components:
    """The flat mixture of the target's observation."""
    if not isinstance(model, SwitchingModel):
        return filter._expect(model._modes[0], belief, observed, u, seed)
    inner = filter._per_mode(model._num_modes)

    def of_mode(plain: StateSpaceModel, mode: Array, block: Components) -> tuple:
        block, log_chance = within(block)
        return inner._expect(plain, block, observed, u, substream(seed, mode)), log_chance

    return _together(
        *for_each_mode(model, "observation", of_mode, blocks(belief, model._num_modes))
    )
