"""The backward kernel of an ensemble: a regression of its members on where they were moved.

It must be the very prediction that the filter updated, inflated and localised alike. Under any
other, the later state is a surprise in the thin directions, which the way back then magnifies.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg import linalg as la
from .._linalg.angles import centre, wrap
from .._linalg.factors import cholesky, triangularize
from .._xla.random import Seed
from ..densities.components import Components
from ..filters.ensemble import AbstractEnsembleFilter
from ..models.state_space import StateSpaceModel
from ..reduction.merge import Merge
from ..updates.localization import tapers_among_states
from .kernel import Kernel, kernel_of

_KEPT = 32
"""The most components of a smoothed density."""


def _gaussians(
    filter: AbstractEnsembleFilter, *clouds: tuple[Array, Array]
) -> tuple[Float[Array, " k"], list[Float[Array, "d k"]], Float[Array, "n n 1"]]:
    """For clouds as (mean, deviations): log weights, each one's centres, and their joint factor."""
    found = [filter._width_and_centres(*cloud) for cloud in clouds]
    width, (d, count) = found[0][0], found[0][1].shape
    rows = jnp.concatenate([cloud[1] for cloud in clouds])[..., None]
    rows = rows * width / (filter.num_members - 1) ** 0.5
    if (where := filter._localization(d)) is None:
        lower = triangularize(rows)
    else:
        tapers = np.tile(tapers_among_states(where, d), (len(clouds),) * 2)
        lower = cholesky(la.gram(rows) * jnp.asarray(tapers[..., None], rows.dtype))
    return jnp.full(count, -math.log(count), rows.dtype), [x[1] for x in found], lower


def _spread(members: Components) -> tuple[Float[Array, " d"], Float[Array, "d n"]]:
    return centre(jnp.exp(members.log_weights), members.means, members.angles)


def as_mixture(filter: AbstractEnsembleFilter, members: Components) -> Components:
    """The Gaussians that the members stand for."""
    log_weights, (centres,), lower = _gaussians(filter, _spread(members))
    mixture = Components(log_weights, wrap(centres, members.angles), lower, members.angles)
    count = len(log_weights)
    return mixture if count == 1 else Merge()(mixture.flatten(), min(count, _KEPT), None)


def kernel_at(
    filter: AbstractEnsembleFilter,
    model: StateSpaceModel,
    members: Components,
    widths: Float[Array, " d"],
    u: PyTree,
    seed: Seed | None,
    is_seen: Bool[Array, ""],
) -> Kernel:
    """`is_seen` says that an update followed, which inflated the prediction."""
    d, moved = members.dimension, filter._predict(model, members, u, seed).belief
    (mean, deviations), growth = _spread(moved), jnp.where(is_seen, filter.inflation, 1)
    growth = growth.astype(members.dtype)
    clouds = _spread(members), (mean, growth * deviations)
    log_weights, (before, after), lower = _gaussians(filter, *clouds)
    # What inflation adds is like a noise: it says nothing about the earlier state.
    kept = jnp.minimum(1 / growth, 1)
    added = la.safe_sqrt(1 - kept**2) * lower[d:]
    state = Components(log_weights, wrap(before, members.angles), lower[:d, :d], members.angles)
    outputs, parents = la.join([kept * lower[d:], added], 1), jnp.zeros(len(log_weights), jnp.int32)
    return kernel_of(state, after, outputs, widths, parents)
