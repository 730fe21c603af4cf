"""One step of backward simulation through stored particles, in time linear in their number.

Exact backward simulation extends a path from xₜ to particle i of the step before with probability

    p(i | xₜ) ∝ wⁱ p(xₜ | xⁱₜ₋₁)          backward weights

which takes a density for every particle and every path. Here a path chooses, by these weights, only
among its particle's own ancestor and a few candidates that are drawn uniformly. That is a Markov
chain Monte Carlo move that leaves the backward kernel invariant (Dau and Chopin, "On backward
smoothing algorithms", 2023), and it lets paths separate where the genealogy has coalesced.

A step without a transition density, such as one that lasts no time, keeps the ancestors. That is
still correct, but lets no paths separate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import random
from .._jax.random import Seed
from .._numerics import linalg as la
from .._numerics.factors import take, triangularize
from .._numerics.unwrapping import AngleConditionals
from .._numerics.weights import logsumexp
from ..densities.dirac_mixture import Particles, particles
from ..linearization.propagate import propagate
from ..linearization.rule import Linearized
from ..models.binding import dynamics_at
from ..models.modes import for_each_mode, slot_modes
from ..models.state_space import AbstractModel, StateSpaceModel
from ..models.switching import SwitchingModel
from .likelihood import is_nonlinear_in_noise


def particle_backward_step(
    model: AbstractModel,
    earlier: Particles,
    later: Particles,
    paths: Int[Array, " n"],
    u: PyTree,
    seed: Seed,
    num_proposals: int,
) -> tuple[Int[Array, " n"], Bool[Array, ""]]:
    """Return each path's slot in `earlier`, and whether the step has a transition density.

    `paths` are their slots in `later`. Each draws `num_proposals` candidates besides its ancestor.
    """
    assert later.origins is not None
    size = len(earlier.log_weights)
    next_states = take(later.means, paths)
    # The first row of uniform numbers makes the choice, and the others draw the candidates.
    uniforms = random.uniform(seed, (num_proposals + 1, len(paths)), earlier.dtype)
    proposals = jnp.minimum((uniforms[1:] * size).astype(jnp.int32), size - 1)
    candidates = jnp.concatenate([take(later.origins, paths)[None], proposals])

    def log_densities_under(single_mode: StateSpaceModel, *_: Any) -> Float[Array, "c n"]:
        return _transition_log_densities(single_mode, earlier, candidates, next_states, u)

    if isinstance(model, SwitchingModel):
        modes = slot_modes(later, model._num_modes)
        next_modes = modes[paths][None]
        by_mode = for_each_mode(model, "dynamics", log_densities_under)
        log_transition = model._log_transition(u, earlier.dtype)[0]
        log_densities = jnp.take_along_axis(by_mode, next_modes[None], 0)[0]
        log_densities = log_densities + log_transition[modes[candidates], next_modes]
    else:
        log_densities = log_densities_under(model._modes[0])
    log_weights = lax.stop_gradient(log_densities + earlier.log_weights[candidates])

    # A path whose ancestor has no density keeps that ancestor.
    has_density = ~jnp.isnan(log_weights[:1])
    log_weights = jnp.where(has_density & ~jnp.isnan(log_weights), log_weights, -jnp.inf)
    log_weights = log_weights.at[0].set(jnp.where(has_density[0], log_weights[0], 0))
    weights = jnp.exp(log_weights - jnp.max(log_weights, 0, keepdims=True))

    # Invert the cumulative weights: pass to the next candidate while some of the draw remains.
    remaining = uniforms[0] * la.total(weights)
    chosen = candidates[0]
    for weight, next_candidate in zip(weights[:-1], proposals, strict=True):
        remaining = remaining - weight
        chosen = jnp.where(remaining > 0, next_candidate, chosen)
    return chosen, jnp.all(has_density)


def _transition_log_densities(
    model: StateSpaceModel,
    earlier: Particles,
    candidates: Int[Array, "c n"],
    next_states: Float[Array, "d n"],
    u: PyTree,
) -> Float[Array, "c n"]:
    """Return log p(xₜ | xⁱₜ₋₁) for each path's candidates i.

    It is NaN where the process noise is singular, or the dynamics are not affine in it.
    """
    fn = dynamics_at(model, u, earlier.dtype)
    points = particles(jnp.zeros(1, earlier.dtype), earlier.means, earlier.space)
    joint = propagate(Linearized(), fn, points)
    noise_factors = triangularize(joint.output_factor)
    has_density = jnp.all(la.diagonal(noise_factors) > 0, tuple(range(noise_factors.ndim - 2)))
    has_density &= fn.additive or ~is_nonlinear_in_noise(fn, joint)

    def at_candidates(x: Array) -> Array:
        is_shared = x.shape[-1] == 1
        return x if is_shared else take(x, candidates.ravel())

    lower = at_candidates(la.without_zero_pivots(noise_factors))
    means = at_candidates(joint.output.mean)
    next_states = jnp.tile(next_states, (1, len(candidates)))
    is_mixture_noise = means.ndim > 2  # Its components add a batch axis.
    if is_mixture_noise:
        next_states = next_states[:, None]
    if joint.origins is not None:
        next_states = fn.space.to_chart(next_states, at_candidates(joint.origins))
    residuals = next_states - means
    log_ratios: Array | float = 0.0
    if fn.angles:
        conditionals = AngleConditionals.of(noise_factors, fn.angles)
        residuals, log_ratios = jax.tree.map(at_candidates, conditionals).unwrap(residuals)
    whitened = la.solve_lower(lower, residuals[:, None])[:, 0]
    log_densities = joint.state.log_weights + la.log_normal(lower, whitened) + log_ratios
    if is_mixture_noise:
        log_densities = logsumexp(log_densities, 0)
    return jnp.where(at_candidates(has_density), log_densities, jnp.nan).reshape(candidates.shape)
