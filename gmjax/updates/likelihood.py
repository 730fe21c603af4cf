"""The likelihood of an observation at given states, for every form of observation."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks.status import Fault, first_fault
from .._linalg.weights import log_sum
from .._xla import loops
from ..densities.dirac_mixture import particles
from ..models.forms import Likelihood, at_each_point
from ..models.inputs import fill_gaps
from ..models.state_space import StateSpaceModel
from ..models.step_function import observation_at
from ..propagation.linearized import Linearized
from ..propagation.rule import propagate
from .inversion import bends_in_noise, invert_noise
from .kalman import weigh


def log_likelihoods(
    model: StateSpaceModel,
    points: Float[Array, "d n"],
    y: Float[Array, " m"],
    observed: Bool[Array, " m"],
    u: PyTree,
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """log p(y | x) at each point, and the code of any fault."""
    form, valid = model.observation, jnp.ones((), bool)
    zeros = jnp.zeros_like(points[0])
    if isinstance(form, Likelihood):
        name = "The `log_prob` of `observation`"
        # Where both branches are computed, the NaN of a missing step must not reach the gradient.
        y, u = jax.tree.map(
            functools.partial(jnp.where, jnp.any(observed)), (y, u), fill_gaps((y, u), observed)
        )
        values = loops.cond(
            jnp.any(observed),
            lambda: at_each_point(lambda x: form.log_prob(y, x, u), points, name),
            lambda: zeros,
        )
    else:
        fn = observation_at(model, u, points.dtype, observed)
        # At a point, linearising is exact if the function is affine in its noise.
        joint, valid = propagate(Linearized(), fn, particles(zeros, points, ())), fn.valid
        if fn.additive:
            values = weigh(joint, y, observed)
        else:
            values = loops.cond(
                bends_in_noise(fn, joint),
                lambda: invert_noise(fn, joint.state, y, observed),
                lambda: weigh(joint, y, observed),
            )
        values = values if values.ndim == 1 else log_sum(values, 0)
    return values, first_fault(
        (~valid, Fault.INVALID_OBSERVATION_NOISE),
        (~jnp.all(values < jnp.inf), Fault.OBSERVATION_NOT_FINITE),
    )
