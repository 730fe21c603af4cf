"""The Kalman update in clutter: each component under each detection, and under none."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import condition, take, triangularize
from .._linalg.weights import normalize
from ..binding.sighting import Sighting
from ..densities.components import Components
from ..propagation.joint import Joint
from ..reduction.thinning import thin
from .kalman import score_residual


def associate(joint: Joint, scan: Sighting, capacity: int) -> tuple[Components, Float[Array, ""]]:
    """The posterior, thinned out if it has more than `capacity` components; and the evidence."""
    assert scan.y is not None
    joint = joint.flatten()
    state, (count,), num_detections = joint.state, joint.state.batch_shape, len(scan.y)
    # Detections differ only in their residuals, so they share the gain and the covariance.
    lower, gain, narrowed = condition(joint.output_factor, state.factors)
    residuals = wrap(scan.y.T[:, :, None] - joint.output.mean[:, None], joint.angles)
    whitened, scores = score_residual(lower[:, :, None], residuals, scan.observed)
    log_weights, evidence = normalize((state.log_weights[None] + scan.hypotheses(scores)).ravel())
    slots, log_weights = thin(log_weights, capacity)
    parents, is_missed = slots % count, slots >= count * num_detections
    whitened = take(jnp.pad(whitened, [(0, 0), (0, 1), (0, 0)]).reshape(len(lower), -1), slots)
    whitened = jnp.where(log_weights[None] > -jnp.inf, whitened, 0)
    means = take(state.means, parents) + la.matvec(take(gain, parents), whitened)
    factors = jnp.concatenate([narrowed, triangularize(state.factors)], -1)
    factors = take(factors, parents + count * is_missed)
    return Components(log_weights, wrap(means, state.angles), factors, state.angles), evidence
