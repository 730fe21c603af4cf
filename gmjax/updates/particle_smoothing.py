"""One backward step for paths through stored particles, in time linear in their number.

A path takes either its particle's own ancestor or one of a few others, drawn uniformly, by their
backward weights. That leaves the backward kernel invariant (Dau and Chopin, "On backward smoothing
algorithms", 2023), and lets paths part where the genealogy has merged. A step without a density,
such as one that lasts no time, keeps the ancestors, which is right but lets no paths part.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import random
from .._jax.random import Seed
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import take, triangularize
from .._numerics.weights import logsumexp
from ..densities.dirac_mixture import Particles, particles
from ..linearization.propagate import propagate
from ..linearization.rule import Linearized
from ..models.binding import dynamics_at
from ..models.modes import for_each_mode, slot_modes
from ..models.state_space import AbstractModel, StateSpaceModel
from ..models.switching import SwitchingModel
from .likelihood import is_nonlinear_in_noise


def _log_densities(
    model: StateSpaceModel,
    cloud: Particles,
    slots: Int[Array, "c n"],
    ends: Float[Array, "d n"],
    u: PyTree,
) -> Float[Array, "c n"]:
    """log p(end | particle) for some particles, or NaN where there is none."""
    fn = dynamics_at(model, u, cloud.dtype)
    joint = propagate(Linearized(), fn, particles(jnp.zeros(1, cloud.dtype), cloud.means, ()))
    lower = triangularize(joint.output_factor)
    exists = jnp.all(la.diagonal(lower) > 0, tuple(range(lower.ndim - 2)))
    exists &= fn.additive or ~is_nonlinear_in_noise(fn, joint)

    def at(x: Array) -> Array:
        return x if x.shape[-1] == 1 else take(x, slots.ravel())

    lower, means = at(la.without_zero_pivots(lower)), at(joint.output.mean)
    ends = jnp.tile(ends, (1, len(slots)))
    residuals = wrap((ends if means.ndim == 2 else ends[:, None]) - means, fn.angles)
    whitened = la.solve_lower(lower, residuals[:, None])[:, 0]
    scores = joint.state.log_weights + la.log_normal(lower, whitened)
    scores = scores if scores.ndim == 1 else logsumexp(scores, 0)
    return jnp.where(at(exists), scores, jnp.nan).reshape(slots.shape)


def particle_backward_step(
    model: AbstractModel,
    earlier: Particles,
    later: Particles,
    paths: Int[Array, " n"],
    u: PyTree,
    seed: Seed,
    num_rivals: int,
) -> tuple[Int[Array, " n"], Bool[Array, ""]]:
    """Each path's slot in `earlier`, from that in `later`; and whether the step has a density."""
    assert later.origins is not None
    size, ends = len(earlier.log_weights), take(later.means, paths)
    draws = random.uniform(seed, (num_rivals + 1, len(paths)), earlier.dtype)
    rivals = jnp.minimum((draws[1:] * size).astype(jnp.int32), size - 1)
    slots = jnp.concatenate([take(later.origins, paths)[None], rivals])
    scores: Any
    if isinstance(model, SwitchingModel):
        scores = for_each_mode(
            model, "dynamics", lambda plain, *_: _log_densities(plain, earlier, slots, ends, u)
        )
        modes = slot_modes(later, model._num_modes)
        sources, targets = modes[slots], modes[paths][None]
        scores = jnp.take_along_axis(scores, targets[None], 0)[0]
        scores = scores + model._log_transition(u, earlier.dtype)[0][sources, targets]
    else:
        scores = _log_densities(model._modes[0], earlier, slots, ends, u)
    scores = lax.stop_gradient(scores + earlier.log_weights[slots])
    exists = ~jnp.isnan(scores[:1])
    scores = jnp.where(exists & ~jnp.isnan(scores), scores, -jnp.inf)
    scores = scores.at[0].set(jnp.where(exists[0], scores[0], 0))
    chances = jnp.exp(scores - jnp.max(scores, 0, keepdims=True))
    left, chosen = draws[0] * la.total(chances), slots[0]
    for chance, rival in zip(chances[:-1], rivals, strict=True):
        left = left - chance
        chosen = jnp.where(left > 0, rival, chosen)
    return chosen, jnp.all(exists)
