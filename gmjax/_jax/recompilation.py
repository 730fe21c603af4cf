"""Warning of a loop that compiles at every step, because it builds its model anew each time.

A loop is known by its data: each call is given arrays that an earlier call returned. So a sweep
over many models, each from its own start, is no such loop.
"""

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax

from . import versions
from .warnings import warn_the_caller

_MAX_COMPILATIONS = 8
"""How often a loop may compile one function for the same shapes, within `_NUM_CALLS` calls."""

_NUM_CALLS = 64


class _Compilation(NamedTuple):
    """Which function was compiled for which arrays, and how many models had been built by then."""

    signature: Hashable
    num_builds: int


class _Ancestry(NamedTuple):
    """The latest calls that led to an array: the `_Compilation` of each, or None if it had none."""

    calls: tuple[_Compilation | None, ...] = ()
    has_warned: bool = False


_ANCESTRIES: dict[int, _Ancestry] = {}
"""By `id`, for the live arrays that descend from a recent compilation."""


def note_call(fn: Any, arrays: list, results: Any, was_traced: bool) -> None:
    """Record that a compiled `fn` made `results` from `arrays`, and warn if a loop recompiles."""
    known = [_ANCESTRIES[id(x)] for x in arrays if id(x) in _ANCESTRIES]
    if not (known or was_traced):
        return
    calls, has_warned = max(known, key=lambda each: len(each.calls), default=_Ancestry())
    latest = None
    if was_traced:
        signature = (fn, *((x.shape, x.dtype) for x in arrays))
        latest = _Compilation(signature, versions.num_builds())
    calls = (*calls, latest)[-_NUM_CALLS:]
    if not any(calls):
        return
    # Models that were all built beforehand compile once each, and count as one.
    repeats = {call for call in calls if call and latest and call.signature == latest.signature}
    if len(repeats) >= _MAX_COMPILATIONS and not has_warned:
        has_warned = True
        warn_the_caller(
            "This loop compiles again at every step, which is slow and uses ever more memory. The "
            "model or filter is built anew with a new function, such as a lambda, or with one that "
            "reads a changed value. Define the functions once, and pass what changes in the input "
            "u, or as an array: in the noise, or in jax.tree_util.Partial(fn, array).",
            UserWarning,
        )
    for leaf in jax.tree.leaves(results):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            _ANCESTRIES[id(leaf)] = _Ancestry(calls, has_warned)
            weakref.finalize(leaf, _ANCESTRIES.pop, id(leaf), None)
