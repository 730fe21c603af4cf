"""Maps from unconstrained numbers to valid parameters. Zero maps to the starting value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import checks
from .._linalg import linalg as la
from .._linalg.factors import cholesky
from .._linalg.weights import safe_log


def _share(start: Array, free: Array) -> Array:
    # At 0 or 1 exactly it could never move, so it starts just inside.
    return jax.nn.sigmoid(jax.scipy.special.logit(jnp.clip(start, 1e-3, 1 - 1e-3)) + free)


def _covariance(start: Array, free: Array) -> Array:
    """L M Mᵀ Lᵀ, so that steps are relative, whatever the units, and the rank stays as it is."""
    if start.ndim < 2:
        return start * jnp.exp(2 * free)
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


def check_start(kind: str, start: Array, name: str) -> None:
    """A start outside its range would be moved, or would never get inside."""
    checks.finite(start, name)
    if checks.is_traced(start):
        return
    known = np.asarray(start)
    if kind == "covariance" and known.ndim > 1:
        checks.covariances(known, name)
    elif kind != "free" and ((known < 0) | ((known > 1) & (kind == "share"))).any():
        raise ValueError(f"`{name}` is {known}, which its constraint {kind!r} rules out.")


def kind_at(tree: Any, path: tuple) -> str:
    """The constraint on a leaf, as the `parameter_kinds` of the module that holds it declare."""
    if not path or not isinstance(path[-1], jax.tree_util.GetAttrKey):
        return "free"
    owner = tree
    for key in path[:-1]:
        children = jax.tree.leaves_with_path(
            owner, is_leaf=lambda node, root=owner: node is not root
        )  # type: ignore[misc]
        owner = dict(children)[key,]
    return getattr(owner, "parameter_kinds", {}).get(path[-1].name, "free")
