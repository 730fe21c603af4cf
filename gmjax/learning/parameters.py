"""Maps from unconstrained numbers to valid parameters. Zero maps to the starting value.

Which leaves of a user's pytree are learnt, and how they follow from unconstrained numbers.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._jax import checks
from .._jax.warnings import warn_the_caller
from .._numerics import linalg as la
from .._numerics.factors import cholesky
from .._numerics.weights import safe_log


def _share(start: Array, free: Array) -> Array:
    # At 0 or 1 exactly it could never move, so it starts just inside.
    return jax.nn.sigmoid(jax.scipy.special.logit(jnp.clip(start, 1e-3, 1 - 1e-3)) + free)


def _covariance(start: Array, free: Array) -> Array:
    """L M Mᵀ Lᵀ, so that steps are relative, whatever the units, and the rank stays as it is."""
    if start.ndim < 2:
        return start * jnp.exp(2 * free)
    lower, free = cholesky(la.batch_last(start)), la.batch_last(free)
    below = la.append_axes(jnp.tri(len(free), k=-1, dtype=bool), free.ndim)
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


class Parameters(eqx.Module):
    """`leaves` are those of the start. Each of the `slots` among them has a kind and a name."""

    leaves: list
    structure: Any = eqx.field(static=True)
    slots: tuple[int, ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def starts(self) -> list[Array]:
        return [self.leaves[i] for i in self.slots]

    def values(self, free: Sequence[Array]) -> list[Array]:
        return [MAPS[k](s, f) for k, s, f in zip(self.kinds, self.starts, free, strict=True)]

    def tree(self, values: Sequence[Any], only: bool = False) -> Any:
        """The user's pytree with these in the slots. With `only`, its other leaves are None."""
        others = [None] * len(self.leaves) if only else self.leaves
        return self.structure.unflatten(self._placed(values, others))

    def _placed(self, values: Sequence[Any], others: list) -> list:
        given = dict(zip(self.slots, values, strict=True))
        return [given.get(i, x) for i, x in enumerate(others)]

    # The rest serves a solver that wants one vector.

    def widened(self, dtype: DTypeLike) -> "Parameters":
        """With starts of at least this precision, so that rounding hides no small step."""
        wide = [x.astype(jnp.promote_types(x.dtype, dtype)) for x in self.starts]
        return checks.altered(self, leaves=self._placed(wide, self.leaves))

    def _ends(self) -> np.ndarray:
        return np.cumsum([start.size for start in self.starts])

    def places(self) -> np.ndarray:
        """The entry that each coordinate belongs to. A covariance needs only a triangle."""
        masks = [
            np.broadcast_to(np.tri(x.shape[-1]) if k == "covariance" and x.ndim > 1 else 1, x.shape)
            for k, x in zip(self.kinds, self.starts, strict=True)
        ]
        return np.flatnonzero(np.concatenate([mask.ravel() for mask in masks]))

    def is_bounded(self) -> np.ndarray:
        """For each coordinate, whether it is a logarithm or the like, and so has no units."""
        sizes = [start.size for start in self.starts]
        return np.repeat([kind != "free" for kind in self.kinds], sizes)[self.places()]

    def split(self, entries: Float[Array, " entries"]) -> list[Array]:
        parts = jnp.split(entries, self._ends()[:-1].tolist())
        return [x.reshape(s.shape).astype(s.dtype) for x, s in zip(parts, self.starts, strict=True)]

    def entries(self, point: Float[Array, " p"]) -> Float[Array, " entries"]:
        """All the values at a point, in one vector."""
        free = jnp.zeros(self._ends()[-1], point.dtype).at[self.places()].set(point)
        return jnp.concatenate(
            [x.ravel().astype(point.dtype) for x in self.values(self.split(free))]
        )

    def entry_names(self) -> tuple[str, ...]:
        return tuple(
            f"{name}{list(index) or ''}" or "value"
            for name, start in zip(self.names, self.starts, strict=True)
            for index in np.ndindex(start.shape)
        )


def pick(
    initial: Any, where: Callable[[Any], Any] | None, constraints: Any, names_whole: bool = False
) -> Parameters:
    """As `tune` describes. With `names_whole`, whole numbers outside modules are warned of."""
    initial = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, initial)
    with_paths, structure = jax.tree.flatten_with_path(initial)
    paths, leaves = [path for path, _ in with_paths], [leaf for _, leaf in with_paths]
    chosen = jax.tree.unflatten(structure, range(len(leaves)))
    chosen = chosen if where is None else where(chosen)
    picked = sorted(set(jax.tree.leaves(chosen)))
    # A plain number is tuned if it was picked or stands alone; inside a module it may be a setting.
    numbers = (float,) if where is not None or not isinstance(initial, eqx.Module) else ()
    slots = [i for i in picked if eqx.is_inexact_array(leaves[i]) or isinstance(leaves[i], numbers)]
    if not slots:
        raise ValueError(
            "There is nothing to tune: `initial`, or what `where` picks, has no real array. Write "
            "1.0 for 1. A Python number inside a module is tuned only if it is a float and `where` "
            "picks it."
        )
    # A whole number is named only if it stands by itself, since most of them set sizes.
    alone = jax.tree.leaves(chosen, lambda x: isinstance(x, eqx.Module))
    alone = [i for i in alone if type(i) is int and (where is not None or names_whole)]

    def is_left(i: int) -> bool:
        is_table = names_whole and eqx.is_array(leaves[i]) and leaves[i].dtype.kind in "iu"
        return type(leaves[i]) is float or (i in alone and (type(leaves[i]) is int or is_table))

    if left := [jax.tree_util.keystr(paths[i]) for i in picked if i not in slots and is_left(i)]:
        warn_the_caller(
            f"These plain Python numbers in `initial` are not tuned: {', '.join(left)}. To tune "
            "one, make it a real array, such as jnp.array(0.5). To keep it and silence this, "
            "pick the others with `where`.",
            UserWarning,
        )
    given = _kinds(constraints, initial)
    for i in slots:
        leaves[i] = jnp.asarray(leaves[i], checks.float_dtype(leaves[i]))
    kinds = tuple(given[i] or kind_at(initial, paths[i]) for i in slots)
    return Parameters(leaves, structure, tuple(slots), kinds, tuple(_name(paths[i]) for i in slots))


def _name(path: tuple) -> str:
    """As in `noise.weights[0]`, with the keys of a dict written like attributes."""
    return re.sub(r"\['([^']*)'\]", r".\1", jax.tree_util.keystr(path)).removeprefix(".")


def _kinds(constraints: Any, initial: Any) -> list[str | None]:
    """The constraint that the user gave for each leaf, if any."""
    kinds: list[str | None] = []

    def spread(kind: str | None, subtree: Any) -> None:
        if kind is not None and kind not in MAPS:
            raise ValueError(f"`constraints` holds {kind!r}; it must be one of {tuple(MAPS)}.")
        kinds.extend([kind] * len(jax.tree.leaves(subtree)))

    jax.tree.map(spread, constraints, initial, is_leaf=lambda node: node is None)
    return kinds
