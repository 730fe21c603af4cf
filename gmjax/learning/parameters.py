"""The parameters that are learnt: leaves of a user's pytree, as functions of unconstrained numbers.

`constraints.py` has the transforms θ(z).
"""

import sys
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
from .constraints import (
    COVARIANCE,
    FREE,
    Constraint,
    Range,
    declared_constraint,
    fitted_to_shape,
    given_constraints,
    leaf_name,
)
from .roots import first_frame, relative_factor


class Parameters(eqx.Module):
    """A user's pytree at its starting value, and which of its leaves are learnt.

    For a solver that wants vectors, the entries are all numbers of the learnt leaves, in order,
    and the coordinates are the unconstrained numbers z. There is one coordinate for each entry,
    except above the diagonal of a covariance. A free entry is its own coordinate, because an offset
    from a start that is far too large would have no digits left. A covariance's coordinates are
    those of a symmetric root in a frame: see `roots.py`.

    Attributes:
        leaves: All leaves of the pytree.
        structure: Its tree structure.
        indices: The positions of the learnt leaves in `leaves`.
        constraints: The constraint on each learnt leaf.
        are_given: Whether that comes from the user's `constraints`, and not from a module.
        paths: The path to each learnt leaf.
    """

    leaves: list
    structure: Any = eqx.field(static=True)
    indices: tuple[int, ...] = eqx.field(static=True)
    constraints: tuple[Constraint, ...] = eqx.field(static=True)
    are_given: tuple[bool, ...] = eqx.field(static=True)
    paths: tuple[tuple, ...] = eqx.field(static=True)

    @property
    def starts(self) -> list[Array]:
        """The starting values of the learnt leaves."""
        return [self.leaves[i] for i in self.indices]

    def constrain(self, unconstrained: Sequence[Array]) -> list[Array]:
        """θ(z) for each learnt leaf."""
        return [
            constraint.value(start, z)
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

    def checked(self, is_strict: bool) -> "Parameters":
        """These parameters, after refusing a start that breaks its constraint.

        A traced start that does so becomes NaN, so that the first evaluation fails. Unless
        `is_strict`, a start outside a range that a module declares only gets a warning: the
        unscented rule's κ may be negative, and then stays so.
        """
        starts = []
        for path, constraint, is_given, start in zip(
            self.paths, self.constraints, self.are_given, self.starts, strict=True
        ):
            if checks.is_traced(start):
                starts.append(jnp.where(constraint.is_outside(start), jnp.nan, start))
                continue
            starts.append(start)
            name = leaf_name("initial", path)
            value = np.asarray(start)
            if is_strict or constraint != FREE:
                checks.finite(value, name)
            if constraint is COVARIANCE:
                for matrix in value.reshape(-1, *value.shape[-2:]):
                    checks.covariances(matrix, name)
            elif constraint.is_outside(value).any():
                problem = (
                    f"`{name}` is {value}, which its constraint rules out: it must be "
                    f"{constraint.description}. Change the start, or its entry in `constraints`."
                )
                if is_strict or is_given:
                    raise ValueError(problem)
                warn_the_caller(problem, UserWarning)
        return checks.altered(self, leaves=self._replace_learned(self.leaves, starts))

    def held_starts(self) -> list[tuple[Any, str]]:
        """For each learnt leaf: which entries start on a boundary and stay there, and a warning."""
        results = []
        for path, constraint, start in zip(self.paths, self.constraints, self.starts, strict=True):
            is_held = constraint.is_held(start if checks.is_traced(start) else np.asarray(start))
            if constraint is COVARIANCE:
                problem = "starts singular, and keeps its null space"
            else:
                problem = "starts on the boundary of its constraint, and what starts there stays"
            message = (
                f"`{leaf_name('initial', path)}` {problem}. To learn it, start inside the range. "
                "To fix it there, leave that part out of what is learnt."
            )
            results.append((is_held, message))
        return results

    def has_traced_start_on_an_end(self) -> Any:
        """Whether a traced entry is held at the end of a half-open range that the user gave."""
        flags = [
            constraint.is_held(start).any()
            for constraint, is_given, start in zip(
                self.constraints, self.are_given, self.starts, strict=True
            )
            if is_given and isinstance(constraint, Range) and checks.is_traced(start)
        ]
        return jnp.any(jnp.stack(flags)) if flags else False

    def promoted(self, dtype: DTypeLike) -> "Parameters":
        """With starts of at least this precision, so that rounding hides no small step."""
        starts = [x.astype(jnp.promote_types(x.dtype, dtype)) for x in self.starts]
        return checks.altered(self, leaves=self._replace_learned(self.leaves, starts))

    def _per_entry(self, flags_of: Callable[[Constraint, tuple[int, ...]], Any]) -> np.ndarray:
        """One vector of the flags that `flags_of` gives each leaf, by its constraint and shape."""
        shapes = [start.shape for start in self.starts]
        flags = map(flags_of, self.constraints, shapes)
        return np.concatenate([x.ravel() for x in map(np.broadcast_to, flags, shapes)])

    def coordinate_indices(self) -> np.ndarray:
        """For each coordinate, the index of its entry."""

        def has_coordinate(constraint: Constraint, shape: tuple[int, ...]) -> Any:
            return np.tri(shape[-1], dtype=bool) if constraint is COVARIANCE else True

        return np.flatnonzero(self._per_entry(has_coordinate))

    def is_constrained(self) -> np.ndarray:
        """For each coordinate, whether it is a logarithm or the like, and so has the scale 1."""
        flags = self._per_entry(lambda constraint, _: constraint not in (FREE, COVARIANCE))
        return flags[self.coordinate_indices()]

    def root_coordinates(self) -> tuple:
        """For each leaf of covariances, the coordinate of each entry, in shape (n, d, d)."""
        sizes = [start.size for start in self.starts]
        indices = self.coordinate_indices()
        numbers = np.zeros(sum(sizes), np.int32)
        numbers[indices] = np.arange(len(indices))
        parts = np.split(numbers, np.cumsum(sizes)[:-1])
        lower_triangles = [
            part.reshape(-1, *start.shape[-2:])
            for constraint, start, part in zip(self.constraints, self.starts, parts, strict=True)
            if constraint is COVARIANCE
        ]
        return tuple(np.maximum(lower, lower.mT) for lower in lower_triangles)

    def origin(self, dtype: DTypeLike) -> Any:
        """The point of the start: its coordinates, followed by the entries of the frames."""
        values = []
        frames = []
        for constraint, start in zip(self.constraints, self.starts, strict=True):
            if constraint is COVARIANCE:
                frames.append(first_frame(start))
                values.append(frames[-1])
            else:
                values.append(start if constraint == FREE else np.zeros(start.shape, dtype))
        xp: Any = jnp if checks.is_traced(values) else np
        flat = [xp.asarray(array).ravel() for array in values + frames]
        coordinates = xp.concatenate(flat[: len(values)])[self.coordinate_indices()]
        return xp.concatenate([coordinates, *flat[len(values) :]]).astype(dtype)

    def entries(
        self, z: Float[Array, " p"], frames: Float[Array, " f"]
    ) -> Float[Array, " entries"]:
        """θ as one vector, at the coordinates z."""
        is_matrix = self._per_entry(lambda constraint, _: constraint is COVARIANCE)
        zeros = jnp.zeros(len(is_matrix), z.dtype)
        z_parts = self.split(zeros.at[self.coordinate_indices()].set(z))
        frame_parts = self.split(zeros.at[np.flatnonzero(is_matrix)].set(frames))

        def value(constraint: Constraint, start: Array, z: Array, frame: Array) -> Array:
            if constraint is COVARIANCE:
                root = z + jnp.tril(z, -1).mT
                return COVARIANCE.from_factor(start, relative_factor(frame, root))
            return z if constraint == FREE else constraint.value(start, z)

        values = map(value, self.constraints, self.starts, z_parts, frame_parts)
        return jnp.concatenate([value.ravel().astype(z.dtype) for value in values])

    def split(self, entries: Float[Array, " entries"]) -> list[Array]:
        """A vector of entries as arrays like the learnt leaves."""
        ends = np.cumsum([start.size for start in self.starts])
        return [
            part.reshape(start.shape).astype(start.dtype)
            for part, start in zip(jnp.split(entries, ends[:-1].tolist()), self.starts, strict=True)
        ]

    def entry_names(self) -> tuple[str, ...]:
        return tuple(
            f"{leaf_name('', path)}{list(index) or ''}" or "value"
            for path, start in zip(self.paths, self.starts, strict=True)
            for index in np.ndindex(start.shape)
        )


def call_with_parameters(fn: Callable, name: str, *arguments: Any) -> Any:
    """What a user's function of the parameters returns. A common error in it gets its `name`."""
    try:
        return fn(*arguments)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        if not type(error).__module__.startswith(("builtins", "jax")):
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"`{name}` failed on a pytree like `initial`. It must read that structure, and its "
            "numbers are traced, so write it with jax.numpy, and with jnp.where for `if`.\n"
            f"{type(error).__name__}: {error}"
        ) from error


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
    initial = jax.tree.map(_as_array, initial)
    with_paths, structure = jax.tree.flatten_with_path(initial)
    paths = [path for path, _ in with_paths]
    leaves = [leaf for _, leaf in with_paths]
    index_tree = jax.tree.unflatten(structure, range(len(leaves)))
    if where is not None:
        index_tree = _picked(where, index_tree)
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

    given = given_constraints(constraints, initial)
    chosen = []
    for i in learned:
        with jax.ensure_compile_time_eval():
            leaves[i] = jnp.asarray(leaves[i], checks.float_dtype(leaves[i]))
        constraint = given[i] or declared_constraint(initial, paths[i])
        chosen.append(fitted_to_shape(constraint, leaves[i].shape, leaf_name("initial", paths[i])))
    return Parameters(
        leaves=leaves,
        structure=structure,
        indices=tuple(learned),
        constraints=tuple(chosen),
        are_given=tuple(given[i] is not None for i in learned),
        paths=tuple(paths[i] for i in learned),
    )


def _as_array(leaf: Any) -> Any:
    """A NumPy or pandas leaf as a JAX array, but a Series that has names as a dict of numbers."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame):
        if leaf.ndim == 1 and all(isinstance(label, str) for label in leaf.index):
            return dict(zip(leaf.index, checks.numeric(leaf, "initial").tolist(), strict=True))
    elif not isinstance(leaf, np.ndarray):
        return leaf
    array = np.asarray(leaf)
    # A start that is known stays so under `jit`, where it can still be checked.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(checks.numeric(array, "initial") if array.dtype.kind in "OSU" else array)


def _picked(where: Callable[[Any], Any], index_tree: Any) -> Any:
    """What `where` picks from a pytree whose leaves are their own positions."""
    checks.function(where, "where", "initial")
    wanted = '`where` must return whole leaves or subtrees of `initial`, as in lambda p: p["q"]'
    try:
        picked = where(index_tree)
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(f"{wanted}; it raised {error!r}.") from error
    positions = set(jax.tree.leaves(index_tree))
    if not all(type(leaf) is int and leaf in positions for leaf in jax.tree.leaves(picked)):
        raise ValueError(f"{wanted}; got {picked!r:.80}.")
    return picked
