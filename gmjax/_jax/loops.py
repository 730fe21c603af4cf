"""The loops and branches that the library uses in place of those in `jax.lax`.

Inside `jax.shard_map`, an array's type says over which mesh axes it varies from device to device,
and a carry that starts as a constant may not come back varying. The loops here find the axes that
their body varies over, and cast the carry to them. Elsewhere they are JAX's own.

`scan_over_time` is the loop over a run's time steps. It adds checkpointing for reverse mode, and
the compiler workarounds that apply to a whole step.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from .batch_last import batched_last
from .fusion import materialize
from .one_kernel import one_kernel

T = TypeVar("T")

_CHOICE_NAME = "gmjax choice"


# Types inside shard_map


def _varying_axes(aval: Any) -> frozenset:
    return aval.manual_axis_type.varying


def _tracks_varying_axes() -> bool:
    """Whether the caller is inside a `shard_map` that has not been told `check_vma=False`."""
    manual_axes = jax.sharding.get_abstract_mesh().manual_axes
    if not manual_axes:
        return False
    probe = lax.pcast(jnp.zeros(()), manual_axes, to="varying")
    return bool(_varying_axes(jax.typeof(probe)))


def _cast_to_varying(*calls: tuple) -> Callable[[T], T]:
    """A function that casts a pytree to vary over every axis that the calls' values vary over.

    Each call is a tuple (fn, *arguments), and both its arguments and its results count.
    """
    if not _tracks_varying_axes():
        return lambda tree: tree
    axes: frozenset = frozenset()
    for fn, *arguments in calls:
        traced = jax.make_jaxpr(fn)(*arguments)
        for aval in (*traced.in_avals, *traced.out_avals):
            axes |= _varying_axes(aval)

    def cast(x: Any) -> Any:
        missing = tuple(sorted(axes - _varying_axes(jax.typeof(x))))
        return lax.pcast(x, missing, to="varying") if missing else x

    return lambda tree: jax.tree.map(cast, tree)


def varying_like(tree: T, other: Any) -> T:
    """`tree`, cast to vary over every mesh axis that `other` varies over."""
    cast = _cast_to_varying((lambda x: x, other))
    return cast(tree)


# Branches


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` for two pytrees, which have both been computed."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, for branches without arguments."""
    if not _tracks_varying_axes():
        return lax.cond(condition, if_true, if_false)
    return switch(jnp.asarray(condition, jnp.int32), [if_false, if_true])


def switch(index: Any, branches: Sequence[Callable[..., T]], *arguments: Any) -> T:
    """`lax.switch`. Inside `shard_map` every branch is computed, as it is under `vmap`."""
    if not _tracks_varying_axes():
        return lax.switch(index, branches, *arguments)
    # JAX cannot batch a branch whose index varies over devices. Its gradient would also deadlock,
    # in a sum over devices of which some took another branch.
    results = [branch(*arguments) for branch in branches]
    return jax.tree.map(lambda *x: jnp.stack(x)[index], *results)


def cond_for_batch(suffices: Any, quick: Callable[[], T], general: Callable[[], T]) -> T:
    """`quick()` if `suffices` holds for every run of a `vmap`, and otherwise `general()` for all.

    With one predicate for the whole batch this stays a branch, where `cond` would compute both.
    """
    return cond(_for_all_runs(suffices), quick, general)


@jax.custom_batching.custom_vmap
def _for_all_runs(condition: Any) -> Any:
    """Whether `condition` holds in every run of every enclosing `vmap`."""
    return condition


@_for_all_runs.def_vmap
def _for_all_runs_vmap(size: int, in_batched: list[bool], condition: Any) -> tuple[Any, bool]:
    return _for_all_runs(jnp.all(condition)), False


# Loops


def scan(step: Callable, carry: T, xs: Any = None, **options: Any) -> tuple[T, Any]:
    """`lax.scan`."""

    def typical_step(carry: T, xs: Any) -> T:
        # This is only traced, for its types. A sum has the type of a row, even if there are none.
        row = jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), xs)
        carry, _ = step(carry, row)
        return carry

    cast = _cast_to_varying((typical_step, carry, xs))

    def body(carry: T, row: Any) -> tuple[T, Any]:
        carry, output = step(carry, row)
        return cast(carry), output

    return lax.scan(body, cast(carry), xs, **options)


def while_loop(should_continue: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`."""
    cast = _cast_to_varying((should_continue, carry), (body, carry))
    return lax.while_loop(should_continue, lambda carry: cast(body(carry)), cast(carry))


def fori_loop(start: Any, stop: Any, body: Callable[[Any, T], T], carry: T) -> T:
    """`lax.fori_loop`."""

    def typical_step(start: Any, stop: Any, carry: T) -> T:
        # `stop` is an argument so that the axes it varies over count too.
        return body(start, carry)

    cast = _cast_to_varying((typical_step, start, stop, carry))
    if isinstance(stop, jax.core.Tracer):
        # The counter is then part of the carry, and needs the type of `stop`.
        start, stop = cast((start + 0 * stop, stop))
    return lax.fori_loop(start, stop, lambda i, carry: cast(body(i, carry)), cast(carry))


def bounded_while_loop(
    should_continue: Callable[[T], Any], body: Callable[[T], T], carry: T, max_steps: int
) -> T:
    """A while loop of at most `max_steps` iterations, which reverse mode can differentiate."""
    if not _tracks_varying_axes():
        return eqxi.while_loop(
            should_continue, body, carry, max_steps=max_steps, kind="checkpointed"
        )

    # Equinox's own counters cannot be cast, so inside `shard_map` every run takes all the steps.
    def step(carry: T, _: None) -> tuple[T, None]:
        return cond(should_continue(carry), lambda: body(carry), lambda: carry), None

    carry, _ = scan(jax.checkpoint(step), carry, length=max_steps)
    return carry


# The loop over time


def scan_over_time(
    step: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any, is_single: bool, **options: Any
) -> tuple[T, Any]:
    """`lax.scan` over the time steps of a run.

    Reverse mode stores only each step's carry and the values marked by `save_choice`, and
    recomputes the rest. `is_single` says that a step holds one Gaussian. There are then no
    components to vectorise over, so the runs of a `vmap` are vectorised instead.
    """

    def body(carry: T, row: Any) -> tuple[T, Any]:
        if is_single:
            return batched_last(step, carry, row)
        # A loop over components does not vectorise if it slices the sequence itself.
        return step(carry, materialize(row))

    checkpointed = jax.checkpoint(body, prevent_cse=False, policy=_is_saved_choice)
    return one_kernel(lambda: scan(checkpointed, carry, rows, **options))


def save_choice(choices: T) -> T:
    """Mark discrete choices, such as indices, for reverse mode to store and not recompute.

    They are slow to find, and different rounding in the recomputation could change them.
    """
    return jax.tree.map(lambda x: checkpoint_name(x, _CHOICE_NAME), choices)


def _is_saved_choice(primitive: Any, /, *_: Any, **params: Any) -> bool:
    """The `jax.checkpoint` policy that stores what `save_choice` has marked."""
    # JAX's own policy by names fails on Equinox's primitives, which have a parameter called `prim`.
    return primitive.name == "name" and params["name"] == _CHOICE_NAME
