"""Users' functions that hold mutable arrays (`jax.new_ref`), as pure functions.

JAX cannot take a reverse-mode derivative of a write to a ref under `jax.checkpoint`, in which every
filter's step runs. So refs are discharged where a user's function is called: each write becomes an
update that returns a new array. JAX has no public way to do so, and if its own fails or goes, the
function is called as it was written.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from .jaxprs import JAXPR_ERRORS, all_equations
from .warnings import warn_the_caller


def _is_ref(aval: Any) -> bool:
    return isinstance(aval, jax.ref.AbstractRef)


def uses_refs(jaxpr: Any) -> bool:
    """Whether a jaxpr, or one inside it, makes, reads or writes a ref."""
    return any(
        _is_ref(atom.aval)
        for equation in all_equations(jaxpr)
        for atom in (*equation.invars, *equation.outvars)
    )


def without_refs(fn: Callable, *like: Any) -> Callable:
    """`fn`, with arrays in place of any refs that it uses on arguments of the types of `like`.

    Those that it closes over are read here and now, and each call gets a copy.
    """
    example, *_ = eqx.filter_make_jaxpr(fn)(*like)
    if not uses_refs(example.jaxpr):
        return fn
    if {type(effect).__name__ for effect in example.effects} & {"WriteEffect", "AccumEffect"}:
        warn_the_caller(
            "A function of the model writes to a ref that it did not make. A filter calls it any "
            "number of times in a step, so no such write is kept. Make the ref inside the "
            "function, or put what it must remember in the state or in `inputs`.",
            UserWarning,
        )
    contents = {id(x): x[...] for x in example.consts if _is_ref(jax.typeof(x))}

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(functools.partial(fn, *arguments), return_shape=True)()
        try:
            results = _evaluate_discharged(traced, contents)
        except (ImportError, *JAXPR_ERRORS):
            return fn(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _evaluate_discharged(traced: Any, contents: dict[int, Array]) -> list:
    """The results of a closed jaxpr without arguments. `contents` has its refs' values, by `id`."""
    from jax._src.state.discharge import discharge_state

    for equation in all_equations(traced.jaxpr):
        if equation.primitive.name.startswith("custom_") and equation.effects:
            raise NotImplementedError("Discharging would drop a custom derivative rule.")
    are_refs = [_is_ref(variable.aval) for variable in traced.jaxpr.constvars]
    pairs = zip(traced.consts, are_refs, strict=True)
    values = [contents[id(x)] if is_ref else x for x, is_ref in pairs]

    def with_own_refs(values: list) -> list:
        pairs = zip(values, are_refs, strict=True)
        constants = [jax.new_ref(x) if is_ref else x for x, is_ref in pairs]
        return jax.core.eval_jaxpr(traced.jaxpr, constants)

    pure = discharge_state(jax.make_jaxpr(with_own_refs)(values))
    return jax.core.eval_jaxpr(pure.jaxpr, pure.consts, *values)
