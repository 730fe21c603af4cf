"""Filtering a model with Markov modes, by one smaller filter for each mode.

With mode probabilities μᵢ, the transition matrix π, and the density pᵢ(x) given mode i:

    prediction   cⱼ = Σᵢ πᵢⱼ μᵢ,   mode j predicts from the mixture Σᵢ πᵢⱼ μᵢ pᵢ(x) / cⱼ
    update       μⱼ ∝ cⱼ p(y | mode j),   and each mode updates and reduces by itself

The IMM is the case where each mode merges that mixture into one Gaussian. (Bar-Shalom, Li and
Kirubarajan, "Estimation with Applications to Tracking and Navigation", chapter 11.)
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax.loops import select
from ..._jax.random import Seed, substream
from ..._jax.status import Fault, first_fault
from ..._numerics.weights import normalize
from ...densities.components import Components
from ...models.modes import (
    clutter_log_likelihoods,
    condition_on_mode,
    confine_clutter,
    for_each_mode,
    imm_mixing,
    join_modes,
    split_modes,
)
from ...models.state_space import StateSpaceModel
from ...models.switching import SwitchingModel
from .algorithm import AbstractAlgorithm, update_belief
from .state import Code, Outcome


def start_modes(
    filter: AbstractAlgorithm, model: SwitchingModel, prior: Components, seed: Seed | None
) -> tuple[Components, Code]:
    """The first belief, in which every mode starts from the prior; and a fault code."""
    mode_filter = filter._per_mode(model._num_modes)
    modes = jnp.arange(model._num_modes)
    beliefs, codes = jax.vmap(lambda mode: mode_filter._start(prior, substream(seed, mode)))(modes)
    log_initial, is_valid = model._log_initial(prior.dtype)
    code = first_fault((~is_valid, Fault.INVALID_TRANSITION), codes[0])
    return _combine(beliefs, log_initial), code


def predict_modes(
    filter: AbstractAlgorithm,
    model: SwitchingModel,
    belief: Components,
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    """Mix the modes, and predict each by its own dynamics."""
    mode_filter = filter._per_mode(model._num_modes)
    log_transition, is_valid = model._log_transition(u, belief.dtype)

    def predict(mode_model: StateSpaceModel, mode: Array, _: None) -> tuple[Outcome, Array]:
        mixture, log_probability = imm_mixing(belief, log_transition, mode)
        mode_seed = substream(seed, mode)
        mixed = mode_filter._mix(mixture, substream(mode_seed, 2))
        return mode_filter._predict(mode_model, mixed, u, mode_seed), log_probability

    is_small = _has_one_gaussian_each(belief, model)
    outcomes, log_probabilities = for_each_mode(model, "dynamics", predict, None, is_small)
    return Outcome(
        _combine(outcomes.belief, log_probabilities),
        first_fault((~is_valid, Fault.INVALID_TRANSITION), _first_code(outcomes.code)),
        error_estimate=_average(outcomes.error_estimate, log_probabilities),
    )


def update_modes(
    filter: AbstractAlgorithm,
    model: SwitchingModel,
    belief: Components,
    y: Float[Array, "*j m"],
    u: PyTree,
    seed: Seed | None,
) -> Outcome:
    """Update each mode by its own observation, and weigh the modes by their likelihoods."""
    mode_filter = filter._per_mode(model._num_modes)
    log_clutter = jnp.zeros((), y.dtype)
    clutter_code = first_fault()
    if model._has_clutter and isinstance(model.observation, tuple):
        # Each mode's likelihood is relative to its own clutter, which must be put back.
        model = confine_clutter(model)
        log_clutter, clutter_code = clutter_log_likelihoods(model, y, u)

    def update(mode_model: StateSpaceModel, mode: Array, block: Components) -> Outcome:
        """The outcome's log-likelihood is log cⱼ p(y | mode j)."""
        prior, log_probability = condition_on_mode(block)
        posterior, code, log_likelihood, error_estimate, surprise = update_belief(
            mode_filter, mode_model, prior, y, u, substream(seed, mode)
        )
        assert log_likelihood is not None
        # A mode that the measurement rules out is no fault, but its slots must stay finite.
        is_ruled_out = (code == Fault.ZERO_LIKELIHOOD) | (log_probability == -jnp.inf)
        placeholder = prior.take(jnp.zeros(posterior.batch_shape, jnp.int32))
        placeholder = placeholder.replace(log_weights=jnp.zeros_like(posterior.log_weights))
        return Outcome(
            select(is_ruled_out, placeholder, posterior),
            jnp.where(is_ruled_out & (code != Fault.INFINITE_OBSERVATION), 0, code),
            jnp.where(is_ruled_out, -jnp.inf, log_probability + log_likelihood),
            error_estimate,
            surprise,
        )

    blocks = split_modes(belief, model._num_modes)
    is_small = _has_one_gaussian_each(belief, model)
    outcomes = for_each_mode(model, "observation", update, blocks, is_small)
    log_probabilities, log_likelihood = normalize(outcomes.log_likelihood + log_clutter)
    code = first_fault(
        _first_code(outcomes.code),
        clutter_code,
        (log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD),
    )
    if not model._has_clutter:
        log_likelihood = jnp.where(jnp.all(jnp.isnan(y)), 0, log_likelihood)
    posterior = _combine(outcomes.belief, log_probabilities)
    error_estimate = _average(outcomes.error_estimate, log_probabilities)
    surprise = _average(outcomes.surprise, log_probabilities)
    return Outcome(posterior, code, log_likelihood, error_estimate, surprise)


def restore_mode_sizes(
    filter: AbstractAlgorithm, model: SwitchingModel, belief: Components, seed: Seed | None
) -> Components:
    """The belief with each mode's block reduced to the size that its filter keeps."""
    mode_filter = filter._per_mode(model._num_modes)

    def restore(block: Components) -> tuple[Components, Array]:
        block, log_probability = condition_on_mode(block)
        return mode_filter._restore_size(model._modes[0], block, seed), log_probability

    blocks = split_modes(belief, model._num_modes)
    reduced, log_probabilities = jax.vmap(restore)(blocks)
    if reduced.means.shape == blocks.means.shape:
        return belief
    return _combine(reduced, log_probabilities)


def predict_mode_observations(
    filter: AbstractAlgorithm,
    model: SwitchingModel,
    belief: Components,
    observed: Bool[Array, " m"],
    u: PyTree,
    seed: Seed | None,
) -> Components:
    """The predictive density of the observation, as a flat mixture over all modes."""
    mode_filter = filter._per_mode(model._num_modes)

    def predict(mode_model: StateSpaceModel, mode: Array, block: Components) -> tuple:
        block, log_probability = condition_on_mode(block)
        mode_seed = substream(seed, mode)
        predicted = mode_filter._predict_observation(mode_model, block, observed, u, mode_seed)
        return predicted, log_probability

    blocks = split_modes(belief, model._num_modes)
    return _combine(*for_each_mode(model, "observation", predict, blocks))


def _combine(beliefs: Components, log_probabilities: Float[Array, " s"]) -> Components:
    """Σⱼ μⱼ pⱼ(x) as a flat mixture, from the stack of the modes' densities."""
    log_weights = beliefs.log_weights + log_probabilities[:, None]
    return join_modes(beliefs.replace(log_weights=log_weights))


def _average(values: Array | None, log_probabilities: Float[Array, " s"]) -> Array | None:
    return None if values is None else jnp.sum(jnp.exp(log_probabilities) * values)


def _first_code(codes: Array) -> Code:
    return codes[jnp.argmax(codes != 0)]


def _has_one_gaussian_each(belief: Components, model: SwitchingModel) -> bool:
    return belief.batch_shape == (model._num_modes,)
