"""Constraints on parameters, and how a user's `constraints` are matched with the leaves.

A constraint is a transform θ(z) that is valid for every real z, with θ(0) the starting value θ₀:

    "free"          θ₀ + z
    (a, ∞)          a + (θ₀ − a) exp(z); "positive" is (0, ∞), and "at least 1" is (1, ∞)
    (−∞, b)         b − (b − θ₀) exp(z)
    (a, b)          a + (b − a) sigmoid(logit((θ₀ − a) / (b − a)) + z)
    "share"         the same on (0, 1), for a probability or a fraction
    "simplex"       softmax(log θ₀ + z)
    "covariance"    L M Mᵀ Lᵀ, where θ₀ = L Lᵀ and M is z's lower triangle with exp on its diagonal

`fit_model` builds a covariance from a symmetric factor instead of M: see `roots.py`.

The methods that judge a start take a NumPy array or a traced one, and return a flag for each entry.
"""

import dataclasses
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import checks
from .._numerics import linalg as la
from .._numerics.factors import cholesky
from .._numerics.weights import safe_log
from ..models.functions import is_by_part

_MARGIN = 1e-3
"""How far a start at an end of a finite range is moved inside, as a fraction of the range."""


@dataclasses.dataclass(frozen=True)
class Range:
    """Each entry lies between `low` and `high`, which may be infinite."""

    low: float
    high: float

    @property
    def is_half_open(self) -> bool:
        return math.isinf(self.low) != math.isinf(self.high)

    @property
    def description(self) -> str:
        return f"between {self.low:g} and {self.high:g}"

    def value(self, start: Array, z: Array) -> Array:
        """θ(z), measured from the nearest of θ₀ and the ends, so that it keeps its digits."""
        if self == FREE:
            return start + z
        is_near_start = jnp.abs(z) < 0.5
        change = jnp.expm1(jnp.where(is_near_start, z, 0))
        if self.is_half_open:
            end = self.high if math.isinf(self.low) else self.low
            from_end = end + (start - end) * jnp.exp(z)
            if end == 0:
                return from_end
            return jnp.where(is_near_start, start + (start - end) * change, from_end)

        width = self.high - self.low
        start = self._inside(start)
        below = start - self.low
        above = self.high - start
        logit = jnp.log(below) - jnp.log(above) + z
        from_low = self.low + width * jax.nn.sigmoid(logit)
        from_high = self.high - width * jax.nn.sigmoid(-logit)
        from_start = start + below * (above * change / (width + below * change))
        return jnp.where(is_near_start, from_start, jnp.where(logit < 0, from_low, from_high))

    def _inside(self, start: Array) -> Array:
        """The start, moved off an end of the range, where it could never move."""
        margin = _MARGIN * (self.high - self.low)
        start = jnp.where(start == self.low, self.low + margin, start)
        return jnp.where(start == self.high, self.high - margin, start)

    def is_outside(self, start: Any) -> Any:
        return (start < self.low) | (start > self.high)

    def is_held(self, start: Any) -> Any:
        """Whether an entry starts on a boundary that the transform cannot leave."""
        distance = abs(start - (self.high if math.isinf(self.low) else self.low))
        return self.is_half_open & (distance < jnp.finfo(start.dtype).tiny)


class _Share(Range):
    def _inside(self, start: Array) -> Array:
        return jnp.clip(start, _MARGIN, 1 - _MARGIN)


class _Simplex:
    """The entries along the last axis are probabilities that sum to one."""

    description = "weights that are not negative, and not all zero"

    def value(self, start: Array, z: Array) -> Array:
        return jax.nn.softmax(safe_log(start) + z)

    def is_outside(self, start: Any) -> Any:
        return (start < 0) | (start == 0).all(-1, keepdims=True)

    def is_held(self, start: Any) -> Any:
        is_zero = POSITIVE.is_held(start)
        is_vertex = is_zero.any(-1, keepdims=True) & ((~is_zero).sum(-1, keepdims=True) == 1)
        return is_zero | is_vertex


class _Covariance:
    """The last two axes hold a positive semi-definite matrix."""

    description = "a matrix that is symmetric and positive semi-definite"

    def value(self, start: Array, z: Array) -> Array:
        """L M Mᵀ Lᵀ: steps are relative, whatever the units, and the start's rank is kept."""
        z = la.batch_last(z)
        is_below = la.append_axes(jnp.tri(len(z), k=-1, dtype=bool), z.ndim)
        relative_factor = la.with_diagonal(jnp.where(is_below, z, 0), jnp.exp(la.diagonal(z)))
        return self.from_factor(start, la.batch_first(relative_factor))

    def from_factor(self, start: Array, factor: Array) -> Array:
        """L F Fᵀ Lᵀ, for a `factor` F that is relative to the start's."""
        start_factor = cholesky(la.batch_last(start))
        return la.batch_first(la.gram(la.matmul(start_factor, la.batch_last(factor))))

    def is_outside(self, start: Any) -> Any:
        correlations, least_eigenvalue = _correlations(start)
        return (abs(correlations - correlations.mT) > 1e-5) | (least_eigenvalue < -1e-5)

    def is_held(self, start: Any) -> Any:
        """The zeros, and the first entry, of a matrix that is singular."""
        _, least_eigenvalue = _correlations(start)
        size = start.shape[-1]
        is_singular = least_eigenvalue <= 2 * size * jnp.finfo(start.dtype).eps
        is_first = np.arange(size**2).reshape((1,) * (start.ndim - 2) + (size, size)) == 0
        return is_singular & (is_first | (start == 0))


class _Variances(Range):
    """A "covariance" that is given by its diagonal."""

    def value(self, start: Array, z: Array) -> Array:
        return super().value(start, 2 * z)


def _correlations(covariance: Any) -> tuple[Any, Any]:
    """The correlations of each matrix, and their least eigenvalue, with the same number of axes."""
    xp: Any = jnp if checks.is_traced(covariance) else np
    stds = xp.sqrt(abs(xp.diagonal(covariance, axis1=-2, axis2=-1)))
    stds = xp.where(stds > 0, stds, 1)
    correlations = covariance / stds[..., None] / stds[..., None, :]
    return correlations, xp.linalg.eigvalsh(correlations)[..., :1, None]


Constraint = Range | _Simplex | _Covariance

FREE = Range(-math.inf, math.inf)
POSITIVE = Range(0.0, math.inf)
SIMPLEX = _Simplex()
COVARIANCE = _Covariance()

_BY_NAME: dict[str, Constraint] = {
    "free": FREE,
    "positive": POSITIVE,
    "at least 1": Range(1.0, math.inf),
    "share": _Share(0.0, 1.0),
    "simplex": SIMPLEX,
    "covariance": COVARIANCE,
}


def fitted_to_shape(constraint: Constraint, shape: tuple[int, ...], name: str) -> Constraint:
    """The constraint for the leaf `name`, which is refused if its shape does not suit."""
    if constraint is SIMPLEX and not shape:
        raise ValueError(
            f'`{name}` is one number, but its constraint "simplex" needs all the weights in one '
            'array. Write jnp.array([...]) for a list, or use "share" for a single probability.'
        )
    if constraint is COVARIANCE and len(shape) < 2:
        return _Variances(0.0, math.inf)
    if constraint is COVARIANCE and shape[-1] != shape[-2]:
        raise ValueError(
            f'`{name}` has shape {shape}, but its constraint "covariance" needs square matrices. '
            'Use "positive" for a table of variances.'
        )
    return constraint


# Reading the user's `constraints`


def leaf_name(root: str, path: tuple) -> str:
    """As in `initial.noise.weights[0]`, with the keys of a dict written like attributes."""
    return (root + re.sub(r"\['([^']*)'\]", r".\1", jax.tree_util.keystr(path))).removeprefix(".")


def given_constraints(given: Any, initial: Any, path: tuple = ()) -> list[Constraint | None]:
    """For each leaf of `initial`, the constraint that `given` sets on it or above it, if any."""
    name = leaf_name("constraints", path)
    if given is None or _is_range(given) or jax.tree_util.all_leaves([given]):
        constraint = None if given is None else _as_constraint(given, name)
        return [constraint] * len(jax.tree.leaves(initial))

    entries = {_label(key): entry for key, entry in _children(given).items()}
    parts = _children(initial)
    labels = [_label(key) for key in parts]
    target = leaf_name("initial", path)
    if jax.tree_util.all_leaves([initial]):
        raise ValueError(
            f"`{name}` is {given!r:.80}, but `{target}` is a single number or array, which takes "
            'one constraint, such as "positive" or (-1, 1). Make a leaf of each part that needs '
            "its own."
        )
    if isinstance(given, list | tuple) and not hasattr(given, "_fields"):
        if isinstance(initial, Mapping) or len(given) != len(parts):
            raise ValueError(
                f"`{name}` is a sequence of {len(given)}, but `{target}` has the parts {labels}. "
                "Give a dict with some of these keys, or one constraint for all."
            )
        entries = dict(zip(labels, given, strict=True))
    for label in entries:
        if label not in labels:
            raise ValueError(
                f"`{name}` has the key {label!r}, which `{target}` lacks. Its keys are {labels}."
            )
    return [
        constraint
        for key, part in parts.items()
        for constraint in given_constraints(entries.get(_label(key)), part, (*path, key))
    ]


def declared_constraint(tree: Any, path: tuple) -> Constraint:
    """The constraint on a leaf, as the `parameter_kinds` of the module that holds it declare.

    A covariance may be given part by part, and each of its parts is then one too.
    """
    owner = tree
    for depth, key in enumerate(path, 1):
        kinds = getattr(owner, "parameter_kinds", {})
        kind = kinds.get(key.name, "free") if isinstance(key, jax.tree_util.GetAttrKey) else "free"
        child = _children(owner)[key]
        has_parts = kind == "covariance" and not callable(child) and is_by_part(child)
        if depth == len(path) or (has_parts and not hasattr(child, "parameter_kinds")):
            return _as_constraint(kind, f"{type(owner).__name__}.parameter_kinds")
        owner = child
    return FREE


def _children(parent: Any) -> dict[Any, Any]:
    """The direct children of a pytree's node, by their keys. A leaf has none."""
    with_paths = jax.tree.leaves_with_path(parent, is_leaf=lambda node: node is not parent)
    return {path[0]: child for path, child in with_paths if path}


def _label(key: Any) -> Any:
    """A child's name, its key in a dict, or its position."""
    return next((getattr(key, x) for x in ("name", "key", "idx") if hasattr(key, x)), key)


def _is_number(value: Any) -> bool:
    is_scalar_array = isinstance(value, np.ndarray | jax.Array) and value.ndim == 0
    return is_scalar_array or isinstance(value, numbers.Real)


def _is_range(given: Any) -> bool:
    """Whether this is meant for a range (low, high), and not for the constraints on two parts."""
    if isinstance(given, np.ndarray | jax.Array):
        return given.shape == (2,)
    return isinstance(given, list | tuple) and len(given) == 2 and any(map(_is_number, given))


def _as_constraint(given: Any, name: str) -> Constraint:
    if isinstance(given, str) and given in _BY_NAME:
        return _BY_NAME[given]
    if not _is_range(given):
        raise ValueError(
            f"`{name}` holds {given!r:.80}; it must be one of {tuple(_BY_NAME)}, or a range of two "
            "numbers such as (-1, 1)."
        )
    low, high = given
    ends = (-math.inf if low is None else low, math.inf if high is None else high)
    if checks.is_traced(ends) or not all(map(_is_number, ends)) or not ends[0] < ends[1]:
        raise ValueError(
            f"`{name}` is the range {given!r:.80}; it must be (low, high) with low < high, in "
            "numbers that are not traced. Write inf or None for an open end."
        )
    return Range(float(ends[0]), float(ends[1]))
