"""The likelihood of an observation at given states, for every form of observation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.status import Fault, first_fault
from .._numerics.weights import log_sum
from ..densities.dirac_mixture import particles
from ..models.forms import Likelihood
from ..models.state_space import StateSpaceModel
from ..models.step_function import StepFunction, observation_at
from ..propagation.linearized import Linearized
from ..propagation.rule import Joint, propagate
from .kalman import weigh


def log_likelihoods(
    model: StateSpaceModel,
    points: Float[Array, "d n"],
    y: Float[Array, " m"],
    observed: Bool[Array, " m"],
    u: PyTree,
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """log p(y | x) at each point, and the code of any fault."""
    form, faults = model.observation, []
    zeros = jnp.zeros_like(points[0])
    if isinstance(form, Likelihood):

        def at(x: Array) -> Array:
            with jax.default_matmul_precision("highest"):
                value = jnp.asarray(form.log_prob(y, x, u), x.dtype)
            if value.size != 1:
                raise ValueError(
                    "The `log_prob` of `observation` must return one number; "
                    f"got shape {value.shape}."
                )
            return value.reshape(())

        # A branch, unlike a mask, keeps the NaN of a missing step out of the gradient.
        values = lax.cond(jnp.any(observed), lambda: jax.vmap(at, 1)(points), lambda: zeros)
    else:
        fn = observation_at(model, u, points.dtype, observed)
        # At a point, linearising is exact if the function is affine in its noise.
        joint = propagate(Linearized(), fn, particles(zeros, points, ()))
        values = weigh(joint, y, observed)
        values = values if values.ndim == 1 else log_sum(values, 0)
        faults.append((~fn.valid, Fault.INVALID_OBSERVATION_NOISE))
        if not fn.additive:
            faults.append((_bends_in_noise(fn, lax.stop_gradient(joint)), Fault.NOISE_NOT_AFFINE))
    return values, first_fault(*faults, (~jnp.all(values < jnp.inf), Fault.OBSERVATION_NOT_FINITE))


def _bends_in_noise(fn: StepFunction, joint: Joint) -> Bool[Array, ""]:
    """Whether a typical value of the noise moves an output otherwise than the linear fit says."""
    mean, _, gain = joint.output
    probe = jnp.asarray(np.cos(np.arange(fn.noise.dimension) + 0.5), mean.dtype)
    noise = fn.noise.means + la.matvec(fn.noise.factors, probe[:, None])
    actual = lax.stop_gradient(fn.apply(joint.state.means, la.lift(noise, mean.ndim)))
    error = wrap(actual - mean - la.matvec(gain, la.lift(probe, mean.ndim)), fn.angles)
    rounding = 100 * float(jnp.finfo(mean.dtype).eps) * jnp.abs(mean)
    return jnp.any(jnp.abs(error) > 0.01 * jnp.sqrt(la.total(gain**2, 1)) + rounding)
