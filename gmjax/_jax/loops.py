"""JAX's loops and branches, made to work inside `jax.shard_map`.

There, an array's type says whether it varies from device to device, and a carry that starts as a
constant may not come back varying. These find what the body varies over, and cast to that.

Discrete choices that reverse mode must keep, and not make again.

They are slow to find, and another rounding in the second pass could change them.

A scan over time, laid out for the compiler.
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


def _axes(aval: Any) -> frozenset:
    return aval.manual_axis_type.varying


def tracks_variation() -> bool:
    """Whether this is inside a `shard_map` that has not been told `check_vma=False`."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return bool(manual and _axes(jax.typeof(lax.pcast(jnp.zeros(()), manual, to="varying"))))


def _caster(*calls: tuple) -> Callable[[T], T]:
    """What makes a pytree vary over every axis that an argument or a result of the calls does."""
    if not tracks_variation():
        return lambda tree: tree
    traced = (jax.make_jaxpr(fn)(*arguments) for fn, *arguments in calls)
    axes = frozenset().union(*(_axes(a) for t in traced for a in (*t.in_avals, *t.out_avals)))

    def cast(x: Any) -> Any:
        missing = tuple(sorted(axes - _axes(jax.typeof(x))))
        return lax.pcast(x, missing, to="varying") if missing else x

    return lambda tree: jax.tree.map(cast, tree)


def varying_like(tree: T, other: Any) -> T:
    return _caster((lambda x: x, other))(tree)


def scan(step: Callable, carry: T, xs: Any = None, **options: Any) -> tuple[T, Any]:
    def first(carry: T, xs: Any) -> T:
        return step(carry, jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), xs))[0]

    cast = _caster((first, carry, xs))

    def body(carry: T, x: Any) -> tuple[T, Any]:
        carry, output = step(carry, x)
        return cast(carry), output

    return lax.scan(body, cast(carry), xs, **options)


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    cast = _caster((goes_on, carry), (body, carry))
    return lax.while_loop(goes_on, lambda carry: cast(body(carry)), cast(carry))


def fori_loop(start: Any, stop: Any, body: Callable[[Any, T], T], carry: T) -> T:
    cast = _caster((lambda start, stop, carry: body(start, carry), start, stop, carry))
    if isinstance(stop, jax.core.Tracer):
        start, stop = cast((start + 0 * stop, stop))
    return lax.fori_loop(start, stop, lambda i, carry: cast(body(i, carry)), cast(carry))


def select(condition: Any, if_true: T, if_false: T) -> T:
    """One of two pytrees that have both been computed."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if not tracks_variation():
        return lax.cond(condition, if_true, if_false)
    return switch(jnp.asarray(condition, jnp.int32), [if_false, if_true])


def cond_for_batch(suffices: Any, quick: Callable[[], T], general: Callable[[], T]) -> T:
    """`quick()` if that suffices for every run of a `vmap`, and otherwise `general()` for all."""
    return cond(_for_all_runs(suffices), quick, general)


@jax.custom_batching.custom_vmap
def _for_all_runs(condition: Any) -> Any:
    return condition


_for_all_runs.def_vmap(lambda size, _, condition: (_for_all_runs(jnp.all(condition)), False))


def switch(index: Any, branches: Sequence[Callable[..., T]], *arguments: Any) -> T:
    if not tracks_variation():
        return lax.switch(index, branches, *arguments)
    # All are computed, as under `vmap`. JAX cannot batch a varying branch, and its gradient would
    # wait in a sum over devices that took the other one.
    results = [branch(*arguments) for branch in branches]
    return jax.tree.map(lambda *x: jnp.stack(x)[index], *results)


def bounded_while_loop(
    goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T, max_steps: int
) -> T:
    """A loop that reverse mode can differentiate."""
    if not tracks_variation():
        return eqxi.while_loop(goes_on, body, carry, max_steps=max_steps, kind="checkpointed")

    # Equinox's own counters cannot be cast. Every run then takes all the steps.
    def step(carry: T, _: None) -> tuple[T, None]:
        return cond(goes_on(carry), lambda: body(carry), lambda: carry), None

    return scan(jax.checkpoint(step), carry, length=max_steps)[0]


_NAME = "gmjax choice"


def save_choice(choices: T) -> T:
    return jax.tree.map(lambda x: checkpoint_name(x, _NAME), choices)


def is_saved_choice(primitive: Any, /, *_: Any, **options: Any) -> bool:
    """A `jax.checkpoint` policy."""
    # JAX's own policy by names fails on Equinox's primitives, which have an option called `prim`.
    return primitive.name == "name" and options["name"] == _NAME


def scan_over_time(
    step: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any, is_single: bool, **options: Any
) -> tuple[T, Any]:
    """`lax.scan`. `is_single` says that a step holds one Gaussian, and so nothing to vectorise."""

    def body(carry: T, row: Any) -> tuple[T, Any]:
        if is_single:
            return batched_last(step, carry, row)
        # A loop over components does not vectorise if it slices the sequence itself.
        return step(carry, materialize(row))

    # Reverse mode keeps only each step's carry and choices, and works the rest out again.
    body = jax.checkpoint(body, prevent_cse=False, policy=is_saved_choice)
    return one_kernel(lambda: scan(body, carry, rows, **options))
