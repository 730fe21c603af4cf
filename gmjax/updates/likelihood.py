"""The likelihood of an observation at given states, for every form of observation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._checks.status import Fault, first_fault
from .._linalg.angles import wrap
from .._linalg.weights import log_sum
from .._xla import linearity, loops
from ..binding.bind import observation_at
from ..binding.inputs import fill_gaps
from ..binding.sighting import Sighting
from ..binding.step import AbstractStep
from ..densities.dirac_mixture import particles
from ..models.forms import Likelihood, at_each_point
from ..models.state_space import StateSpaceModel
from ..propagation.joint import propagate
from ..propagation.linearized import Linearized
from .inversion import invert_noise
from .kalman import weigh


def _is_affine_in_noise(form: Any, fn: AbstractStep, x: Float[Array, " d"]) -> bool:
    return linearity.is_affine(lambda v: jnp.asarray(form.fn(x, v, fn.u)), fn.noise.means[:, 0])


def log_likelihoods(
    model: StateSpaceModel, points: Float[Array, "d n"], sighting: Sighting, u: PyTree
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """log p(y | x) at each point, and the code of any fault."""
    form, observed, valid = model._watched(model._sensor), sighting.observed, jnp.ones((), bool)
    zeros = jnp.zeros_like(points[0])
    if isinstance(form, Likelihood):

        def given(y: Array) -> Array:
            # Where both branches are computed, a missing step's NaN must not reach the gradient.
            keep = functools.partial(jnp.where, jnp.any(observed))
            y, v = jax.tree.map(keep, (y, u), fill_gaps((y, u), observed))
            name = "The `log_prob` of `observation`"
            return loops.cond(
                jnp.any(observed),
                lambda: at_each_point(lambda x: form.log_prob(y, x, v), points, name),
                lambda: zeros,
            )
    else:
        fn = observation_at(model, u, points.dtype, sighting).in_turn()
        # At a point, linearising is exact if the function is affine in its noise.
        joint, valid = propagate(Linearized(), fn, particles(zeros, points, ())), fn.valid

        is_affine = fn.additive or _is_affine_in_noise(form, fn, points[:, 0])

        def given(y: Array) -> Array:
            if fn.terms is not None:
                misses = jnp.where(observed, y, 0)[:, None] - joint.output.mean
                misses = wrap(misses[:, None] - fn.terms.offsets[..., None], fn.angles)
                return fn.terms.log_prob(misses, observed)
            if is_affine:
                values = weigh(joint, y, observed)
            else:
                values = invert_noise(fn, joint.state, y, observed)
            return values if values.ndim == 1 else log_sum(values, 0)

    assert sighting.y is not None
    is_scan = sighting.log_odds is not None
    values = sighting.of_scan(jax.vmap(given)(sighting.y)) if is_scan else given(sighting.y)
    return values, first_fault(
        (~valid, Fault.INVALID_OBSERVATION_NOISE),
        (~jnp.all(values < jnp.inf), Fault.OBSERVATION_NOT_FINITE),
    )
