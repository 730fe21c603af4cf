"""One sequence or several, laid end to end so that a single scan serves them all."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks import checks
from ..binding.inputs import as_inputs
from ..binding.observations import any_observation, as_rows
from ..models.state_space import AbstractModel
from ..running.run import checked_data


class Sequences(NamedTuple):
    """`owners` says which sequence each row is from. With one, `is_first` is None."""

    observations: Float[Array, "t *j m"]
    inputs: PyTree
    is_scored: Bool[Array, " t"]
    is_first: Bool[Array, " t"] | None
    owners: Int[Array, " t"]


def _depth(x: Any) -> int:
    if isinstance(x, list | tuple):
        return 1 + max(map(_depth, x), default=0)
    return np.ndim(x)


def _are_several(observations: Any, inputs: Any, model: AbstractModel) -> bool:
    depth = _depth(observations)
    if depth != 2 or model._has_clutter or not isinstance(observations, list | tuple):
        return depth == 3 + model._has_clutter
    # These are either rows, or sequences of single numbers.
    lengths = {len(x) if _depth(x) else None for x in observations}
    if None in lengths or lengths == {1}:
        return False
    if len(lengths) > 1:
        return True
    if model._has_likelihood:
        raise ValueError(
            "`observations` is a list of vectors, which may be rows or sequences. Give one array "
            "of shape (T, m), or a list of such arrays."
        )
    with contextlib.suppress(Exception):
        first = as_inputs(None if inputs is None else inputs[0], "u", model.prior.means.dtype)
        u = jax.tree.map(lambda x: x[0], first)
        return jax.eval_shape(lambda: any_observation(model, u)).shape == (1,)
    return False


def _each(inputs: Any, count: int, is_stacked: bool) -> list:
    if inputs is None:
        return [None] * count
    if isinstance(inputs, list | tuple) and len(inputs) == count:
        return list(inputs)
    if is_stacked and all(np.shape(x)[:1] == (count,) for x in jax.tree.leaves(inputs)):
        return [jax.tree.map(lambda x, i=i: x[i], inputs) for i in range(count)]
    raise ValueError(
        f"`observations` holds {count} sequences, so `inputs` must be a list of as many."
    )


def as_sequences(
    observations: Any, inputs: Any, model: AbstractModel, skip: int, throw: bool
) -> Sequences:
    """In the working precision, which is as for `run_filter`."""
    given, several = [(observations, inputs)], _are_several(observations, inputs, model)
    if several:
        each = _each(inputs, len(observations), not isinstance(observations, list | tuple))
        given = list(zip(observations, each, strict=True))
    dtype, parts = checks.float_dtype(model.prior.means, *(ys for ys, _ in given)), []
    for index, (ys, us) in enumerate(given):
        try:
            parts.append(checked_data(model, as_rows(ys, model), us, dtype, throw))
        except (TypeError, ValueError) as error:
            if several:
                error.add_note(f"This is in sequence {index}.")
            raise
    lengths = [len(ys) for ys, _ in parts]
    if max(lengths) <= skip:
        raise ValueError(f"`skip` is {skip}, so no step of `observations` is left to be scored.")
    xp = jnp if checks.is_traced(parts) else np
    if model._has_clutter:
        longest = max(ys.shape[1] for ys, _ in parts)
        parts = [
            (xp.pad(ys, [(0, 0), (0, longest - ys.shape[1]), (0, 0)], constant_values=np.nan), us)
            for ys, us in parts
        ]
    try:
        ys, us = jax.tree.map(lambda *x: xp.concatenate(x), *parts)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The sequences, and their `inputs`, may differ only in their length: {error}"
        ) from error
    times = np.concatenate([np.arange(length) for length in lengths])
    owners = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return Sequences(ys, us, times >= skip, times == 0 if several else None, owners)  # type: ignore[arg-type]
