"""The parameters that are learnt: leaves of a user's pytree, as functions of unconstrained numbers.

Each constraint is a transform θ(z) that is valid for every real z, with θ(0) the starting value θ₀:

    "free"          θ₀ + z
    "positive"      θ₀ exp(z)
    "at least 1"    1 + (θ₀ − 1) exp(z)
    "share"         sigmoid(logit(θ₀) + z), a probability or a fraction
    "simplex"       softmax(log θ₀ + z)
    "covariance"    L M Mᵀ Lᵀ, where θ₀ = L Lᵀ and M is z's lower triangle with exp on its diagonal
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._jax import checks
from .._jax.warnings import warn_the_caller
from .._numerics import linalg as la
from .._numerics.factors import cholesky
from .._numerics.weights import safe_log


def _probability(start: Array, z: Array) -> Array:
    # At exactly 0 or 1 it could never move, so it starts just inside.
    return jax.nn.sigmoid(jax.scipy.special.logit(jnp.clip(start, 1e-3, 1 - 1e-3)) + z)


def _covariance(start: Array, z: Array) -> Array:
    """L M Mᵀ Lᵀ: steps are relative, whatever the units, and the rank stays that of the start."""
    if start.ndim < 2:
        return start * jnp.exp(2 * z)
    start_factor = cholesky(la.batch_last(start))
    z = la.batch_last(z)
    is_below = la.append_axes(jnp.tri(len(z), k=-1, dtype=bool), z.ndim)
    relative_factor = la.with_diagonal(jnp.where(is_below, z, 0), jnp.exp(la.diagonal(z)))
    return la.batch_first(la.gram(la.matmul(start_factor, relative_factor)))


_TRANSFORMS: dict[str, Callable[[Array, Array], Array]] = {
    "free": lambda start, z: start + z,
    "positive": lambda start, z: start * jnp.exp(z),
    "at least 1": lambda start, z: 1 + (start - 1) * jnp.exp(z),
    "share": _probability,
    "simplex": lambda start, z: jax.nn.softmax(safe_log(start) + z),
    "covariance": _covariance,
}


class Parameters(eqx.Module):
    """A user's pytree at its starting value, and which of its leaves are learnt.

    For a solver that wants vectors, the entries are all numbers of the learnt leaves, in order,
    and the coordinates are the unconstrained numbers z. There is one coordinate for each entry,
    except above the diagonal of a covariance.

    Attributes:
        leaves: All leaves of the pytree.
        structure: Its tree structure.
        indices: The positions of the learnt leaves in `leaves`.
        constraints: The constraint on each learnt leaf.
        names: The path to each learnt leaf.
    """

    leaves: list
    structure: Any = eqx.field(static=True)
    indices: tuple[int, ...] = eqx.field(static=True)
    constraints: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def starts(self) -> list[Array]:
        """The starting values of the learnt leaves."""
        return [self.leaves[i] for i in self.indices]

    def constrain(self, unconstrained: Sequence[Array]) -> list[Array]:
        """θ(z) for each learnt leaf."""
        return [
            _TRANSFORMS[constraint](start, z)
            for constraint, start, z in zip(
                self.constraints, self.starts, unconstrained, strict=True
            )
        ]

    def tree(self, values: Sequence[Any], only_learned: bool = False) -> Any:
        """The user's pytree with these as its learnt leaves. The others stay, or become None."""
        others = [None] * len(self.leaves) if only_learned else self.leaves
        return self.structure.unflatten(self._replace_learned(others, values))

    def _replace_learned(self, leaves: list, values: Sequence[Any]) -> list:
        replacements = dict(zip(self.indices, values, strict=True))
        return [replacements.get(i, leaf) for i, leaf in enumerate(leaves)]

    def check_starts(self) -> None:
        """Refuse a start outside its range, which would be moved or would never get inside."""
        for path, constraint, start in zip(self.names, self.constraints, self.starts, strict=True):
            name = f"initial.{path}".replace(".[", "[").removesuffix(".")
            checks.finite(start, name)
            if checks.is_traced(start) or constraint == "free":
                continue
            value = np.asarray(start)
            if _is_covariance_matrix(constraint, start):
                checks.covariances(value, name)
            elif (value < 0).any() or (constraint == "share" and (value > 1).any()):
                raise ValueError(
                    f"`{name}` is {value}, which its constraint {constraint!r} rules out."
                )

    def promoted(self, dtype: DTypeLike) -> "Parameters":
        """With starts of at least this precision, so that rounding hides no small step."""
        starts = [x.astype(jnp.promote_types(x.dtype, dtype)) for x in self.starts]
        return checks.altered(self, leaves=self._replace_learned(self.leaves, starts))

    def coordinate_indices(self) -> np.ndarray:
        """For each coordinate, the index of its entry."""
        masks = []
        for constraint, start in zip(self.constraints, self.starts, strict=True):
            mask = np.ones(start.shape)
            masks.append(np.tril(mask) if _is_covariance_matrix(constraint, start) else mask)
        return np.flatnonzero(np.concatenate([mask.ravel() for mask in masks]))

    def is_constrained(self) -> np.ndarray:
        """For each coordinate, whether it is a logarithm or the like, and so has no units."""
        sizes = [start.size for start in self.starts]
        flags = [constraint != "free" for constraint in self.constraints]
        return np.repeat(flags, sizes)[self.coordinate_indices()]

    def entries(self, point: Float[Array, " p"]) -> Float[Array, " entries"]:
        """θ(z) as one vector, at the coordinates z = `point`."""
        num_entries = sum(start.size for start in self.starts)
        z = jnp.zeros(num_entries, point.dtype).at[self.coordinate_indices()].set(point)
        values = self.constrain(self.split(z))
        return jnp.concatenate([value.ravel().astype(point.dtype) for value in values])

    def split(self, entries: Float[Array, " entries"]) -> list[Array]:
        """A vector of entries as arrays like the learnt leaves."""
        ends = np.cumsum([start.size for start in self.starts])
        return [
            part.reshape(start.shape).astype(start.dtype)
            for part, start in zip(jnp.split(entries, ends[:-1].tolist()), self.starts, strict=True)
        ]

    def mirror(self, flags: Bool[Array, " entries"]) -> Bool[Array, " entries"]:
        """Flags on the entries, with each one in a covariance copied across the diagonal."""
        parts = [
            part + part.mT if _is_covariance_matrix(constraint, part) else part
            for constraint, part in zip(self.constraints, self.split(flags), strict=True)
        ]
        return jnp.concatenate([part.ravel() > 0 for part in parts])

    def entry_names(self) -> tuple[str, ...]:
        return tuple(
            f"{name}{list(index) or ''}" or "value"
            for name, start in zip(self.names, self.starts, strict=True)
            for index in np.ndindex(start.shape)
        )


def _is_covariance_matrix(constraint: str, leaf: Array) -> bool:
    return constraint == "covariance" and leaf.ndim > 1


def select_parameters(
    initial: Any,
    where: Callable[[Any], Any] | None,
    constraints: Any,
    warn_of_integers: bool = False,
) -> Parameters:
    """The learnt leaves of `initial` and their constraints, as `tune` describes.

    It warns of plain numbers that are left out although the user may expect them to be learnt.
    With `warn_of_integers`, those include all integers and integer arrays outside modules.
    """
    initial = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, initial)
    with_paths, structure = jax.tree.flatten_with_path(initial)
    paths = [path for path, _ in with_paths]
    leaves = [leaf for _, leaf in with_paths]
    index_tree = jax.tree.unflatten(structure, range(len(leaves)))
    if where is not None:
        index_tree = where(index_tree)
    candidates = sorted(set(jax.tree.leaves(index_tree)))

    # Inside a module a Python float may be a setting, so it is learnt only if `where` picks it.
    learns_floats = where is not None or not isinstance(initial, eqx.Module)
    learned = [
        i
        for i in candidates
        if eqx.is_inexact_array(leaves[i]) or (learns_floats and isinstance(leaves[i], float))
    ]
    if not learned:
        raise ValueError(
            "There is nothing to tune: `initial`, or what `where` picks, has no real array. Write "
            "1.0 for 1. A Python number inside a module is tuned only if it is a float and `where` "
            "picks it."
        )

    # Most integers inside modules set sizes, so only those outside are worth a warning.
    nodes = jax.tree.leaves(index_tree, is_leaf=lambda node: isinstance(node, eqx.Module))
    outside_modules = {node for node in nodes if type(node) is int}

    def looks_learnable(i: int) -> bool:
        leaf = leaves[i]
        if type(leaf) is int:
            return i in outside_modules and (warn_of_integers or where is not None)
        if eqx.is_array(leaf) and leaf.dtype.kind in "iu":
            return i in outside_modules and warn_of_integers
        return type(leaf) is float

    left_out = [i for i in candidates if i not in learned and looks_learnable(i)]
    if left_out:
        names = ", ".join(jax.tree_util.keystr(paths[i]) for i in left_out)
        warn_the_caller(
            f"These plain Python numbers in `initial` are not tuned: {names}. To tune "
            "one, make it a real array, such as jnp.array(0.5). To keep it and silence this, "
            "pick the others with `where`.",
            UserWarning,
        )

    explicit = _explicit_constraints(constraints, initial)
    for i in learned:
        leaves[i] = jnp.asarray(leaves[i], checks.float_dtype(leaves[i]))
    return Parameters(
        leaves=leaves,
        structure=structure,
        indices=tuple(learned),
        constraints=tuple(explicit[i] or _declared_constraint(initial, paths[i]) for i in learned),
        names=tuple(_name(paths[i]) for i in learned),
    )


def _explicit_constraints(constraints: Any, initial: Any) -> list[str | None]:
    """For each leaf of `initial`, the constraint that the pytree prefix gives it, if any."""
    per_leaf: list[str | None] = []

    def broadcast(constraint: str | None, subtree: Any) -> None:
        if constraint is not None and constraint not in _TRANSFORMS:
            raise ValueError(
                f"`constraints` holds {constraint!r}; it must be one of {tuple(_TRANSFORMS)}."
            )
        per_leaf.extend([constraint] * len(jax.tree.leaves(subtree)))

    jax.tree.map(broadcast, constraints, initial, is_leaf=lambda node: node is None)
    return per_leaf


def _declared_constraint(tree: Any, path: tuple) -> str:
    """The constraint on a leaf, as the `parameter_kinds` of the module that holds it declare."""
    if not path or not isinstance(path[-1], jax.tree_util.GetAttrKey):
        return "free"
    owner = tree
    for key in path[:-1]:
        owner = _children(owner)[key,]
    return getattr(owner, "parameter_kinds", {}).get(path[-1].name, "free")


def _children(parent: Any) -> dict[tuple, Any]:
    return dict(jax.tree.leaves_with_path(parent, is_leaf=lambda node: node is not parent))


def _name(path: tuple) -> str:
    """As in `noise.weights[0]`, with the keys of a dict written like attributes."""
    return re.sub(r"\['([^']*)'\]", r".\1", jax.tree_util.keystr(path)).removeprefix(".")
