"""Maps from unconstrained numbers to valid parameters. Zero maps to the starting value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import linalg as la
from .._linalg.factors import cholesky
from .._linalg.weights import safe_log
from ..blobs.resample import Blob
from ..densities.base import AbstractMixture
from ..densities.root_mixture import RootMixture
from ..filters.agsf import AGSF
from ..filters.gsf import GSF
from ..filters.particle import AbstractParticleFilter
from ..filters.recursive import RecursiveAGSF
from ..models.forms import AbstractNoisyFunction
from ..propagation.sigma_points import Unscented
from ..reduction.prune import Prune
from ..splitting.rho import CurvatureRho
from ..updates.moment import MomentMatching
from ..updates.schedules import EntropySchedule, FixedSchedule, RatioSchedule


def _share(start: Array, free: Array) -> Array:
    # At 0 or 1 exactly it could never move, so it starts just inside.
    return jax.nn.sigmoid(jax.scipy.special.logit(jnp.clip(start, 1e-3, 1 - 1e-3)) + free)


def _covariance(start: Array, free: Array) -> Array:
    """L M Mᵀ Lᵀ, so that steps are relative, whatever the units, and the rank stays as it is."""
    lower, free = cholesky(la.batch_last(start)), la.batch_last(free)
    below = la.lift(jnp.tri(len(free), k=-1, dtype=bool), free.ndim)
    change = la.with_diagonal(jnp.where(below, free, 0), jnp.exp(la.diagonal(free)))
    return la.batch_first(la.gram(la.matmul(lower, change)))


MAPS: dict[str, Callable[[Array, Array], Array]] = {
    "free": lambda start, free: start + free,
    "positive": lambda start, free: start * jnp.exp(free),
    "at least 1": lambda start, free: 1 + (start - 1) * jnp.exp(free),
    "share": _share,
    "simplex": lambda start, free: jax.nn.softmax(safe_log(start) + free),
    "covariance": _covariance,
}


class _Known(NamedTuple):
    owner: Any
    fields: tuple[str, ...]
    kind: str


_KNOWN = (
    _Known(AGSF | GSF, ("predict_rho", "update_rho", "prior_rho"), "share"),
    _Known(
        CurvatureRho | AbstractParticleFilter,
        ("least", "ess_threshold", "defensive_share"),
        "share",
    ),
    _Known(EntropySchedule | RatioSchedule | Prune, ("threshold",), "share"),
    _Known(CurvatureRho | Unscented, ("threshold", "alpha", "beta", "kappa"), "positive"),
    _Known(
        RootMixture | Blob | RecursiveAGSF,
        ("amplitudes", "variances", "tolerance", "closeness", "max_mismatch"),
        "positive",
    ),
    _Known(MomentMatching, ("spread",), "at least 1"),
    _Known(AbstractMixture | FixedSchedule, ("weights", "exponents"), "simplex"),
    _Known(
        AbstractMixture | AbstractNoisyFunction | Blob,
        ("covariances", "noise", "max_covariance"),
        "covariance",
    ),
)


def kind_at(tree: Any, path: tuple) -> str:
    """The constraint on a leaf, judged by the field of the library that holds it."""
    if not path or not isinstance(path[-1], jax.tree_util.GetAttrKey):
        return "free"
    owner = tree
    for key in path[:-1]:
        children = jax.tree.leaves_with_path(
            owner, is_leaf=lambda node, root=owner: node is not root
        )  # type: ignore[misc]
        owner = dict(children)[key,]
    matches = (k.kind for k in _KNOWN if isinstance(owner, k.owner) and path[-1].name in k.fields)
    return next(matches, "free")
