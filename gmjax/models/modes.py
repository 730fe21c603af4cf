"""Doing the same for each mode of a switching model.

A mixture with modes is flat, and each mode owns an equal block of its slots. So nothing that works
within a block can merge across modes, or leave one without slots.

The likelihood of a scan's clutter, which a tracker needs, and modes that differ in theirs.

Each mode's likelihood is relative to its own clutter alone, so the modes are compared only after
the likelihood of that has been put back.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._jax import checks, loops
from .._jax.status import Fault, first_fault
from .._numerics.factors import take
from .._numerics.weights import logsumexp, normalize_or_uniform
from ..densities.components import Components
from .clutter import Cluttered
from .functions import setting_at
from .measurement import PLACEHOLDER, expected_clutter, fill_missing_inputs
from .switching import SwitchingModel


def split_modes(mixture: Components, num_modes: int) -> Components:
    """The modes' blocks, stacked along a new first axis."""

    def split(x: Array) -> Array:
        if not x.size:
            return jnp.broadcast_to(x, (num_modes, *x.shape))
        return jnp.moveaxis(x.reshape(*x.shape[:-1], num_modes, -1), -2, 0)

    return jax.tree.map(split, mixture)


def join_modes(stack: Any) -> Any:
    """The reverse of `blocks`."""
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1) if x.size else x[0], stack
    )


def slot_modes(mixture: Components, num_modes: int) -> Int[Array, " k"]:
    (size,) = mixture.log_weights.shape
    return jnp.arange(size, dtype=jnp.int32) // (size // num_modes)


def mode_probabilities(log_weights: Float[Array, "*b k"], num_modes: int | None) -> Array | None:
    if num_modes is None:
        return None
    return jnp.sum(jnp.exp(log_weights).reshape(*log_weights.shape[:-1], num_modes, -1), -1)


class _Unlike(Exception):
    """The modes' forms differ in more than their numbers and functions."""


class _Choice(eqx.Module):
    functions: Sequence[Callable]
    mode: Int[Array, ""]
    part: str = eqx.field(static=True)

    def __call__(self, x: Array, *others: Any) -> Array:
        def call(fn: Callable) -> Array:
            return jnp.atleast_1d(jnp.asarray(fn(x, *others), x.dtype))

        branches = [functools.partial(call, fn) for fn in self.functions]
        shapes = [jax.eval_shape(branch).shape for branch in branches]
        if len(set(shapes)) > 1:
            raise ValueError(f"The modes of `{self.part}` return unequal shapes: {shapes}.")
        return loops.switch(self.mode, branches)


def _pick(nodes: Sequence[Any], mode: Int[Array, ""], part: str, field: str = "") -> Any:
    """`nodes[mode]`, for a traced mode."""

    def outline(node: Any) -> tuple:
        leaves, structure = jax.tree.flatten(node)
        return structure, [(x.shape, x.dtype) if eqx.is_array(x) else id(x) for x in leaves]

    def pick_leaf(*leaves: Any) -> Any:
        if all(leaf is leaves[0] for leaf in leaves):
            return leaves[0]
        return lax.dynamic_index_in_dim(jnp.stack(leaves), mode, keepdims=False)

    first = nodes[0]
    if all(outline(node) == outline(first) for node in nodes):
        return jax.tree.map(pick_leaf, *nodes)
    if field in ("fn", "log_prob"):
        return _Choice(nodes, mode, part)
    if field not in ("", "observation") or any(type(node) is not type(first) for node in nodes):
        raise _Unlike
    picked = {}
    for each in dataclasses.fields(first):
        values = [getattr(node, each.name) for node in nodes]
        if not each.metadata.get("static"):
            picked[each.name] = _pick(values, mode, part, each.name)
        elif values.count(values[0]) < len(values):
            raise _Unlike
    return checks.altered(first, **picked)


def for_each_mode(
    model: SwitchingModel,
    part: Literal["dynamics", "observation"],
    fn: Callable,
    stack: Any = None,
    is_small: bool = False,
) -> Any:
    """The stack of `fn(plain model, mode, stack[mode])`, for an `fn` that reads only one part.

    Modes whose forms are alike share one compiled body. Otherwise mixtures may differ in size, and
    are padded with unused slots. A few modes whose work `is_small` are taken side by side.
    """
    modes = model._modes
    forms = [getattr(mode, part) for mode in modes]

    def one(_: None, now: tuple) -> tuple[None, Any]:
        return None, fn(checks.altered(modes[0], **{part: _pick(forms, now[0], part)}), *now)

    try:
        rows = jnp.arange(len(modes), dtype=jnp.int32), stack
        if is_small and len(modes) <= 8:
            return jax.vmap(one)(None, rows)[1]
        return loops.scan(one, None, rows)[1]
    except _Unlike:
        results = [
            fn(mode, jnp.int32(i), jax.tree.map(lambda x, i=i: x[i], stack))
            for i, mode in enumerate(modes)
        ]
    return jax.tree.map_with_path(_stacked, *results)


def _stacked(path: tuple, *arrays: Array) -> Array:
    if len({x.shape for x in arrays}) == 1:
        return jnp.stack(arrays)
    size, is_weight = max(x.shape[-1] for x in arrays), "log_weights" in jax.tree_util.keystr(path)
    fill: dict = {"constant_values": -jnp.inf} if is_weight else {"mode": "edge"}
    return jnp.stack(
        [jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1])], **fill) for x in arrays]
    )


def condition_on_mode(block: Components) -> tuple[Components, Float[Array, ""]]:
    """One mode's block as a density of its own, and the mode's log chance."""
    log_weights, log_probability = normalize_or_uniform(block.log_weights)
    return block.replace(log_weights=log_weights), log_probability


def mixing_input(
    belief: Components, log_transition: Float[Array, "s s"], mode: Array
) -> tuple[Components, Float[Array, ""]]:
    """The state before a step, given the mode that the step takes; and that mode's log chance."""
    switches = take(log_transition[:, mode], slot_modes(belief, len(log_transition)))
    return condition_on_mode(belief.replace(log_weights=belief.log_weights + switches))


def _within(density: Any, bounds: Float[Array, "m 2"], y: Float[Array, " m"], u: PyTree) -> Array:
    is_inside = jnp.all((bounds[:, 0] <= y) & (y <= bounds[:, 1]))
    return jnp.where(is_inside, setting_at(density, "clutter_density", y.dtype, y, u), 0)


def confine_clutter(model: SwitchingModel) -> SwitchingModel:
    """If the modes' regions differ, none has clutter outside its own."""
    forms = model._each(model.observation)
    if len(regions := {form.region for form in forms}) == 1 or None in regions:
        return model

    def confine(form: Cluttered) -> Cluttered:
        density = jax.tree_util.Partial(_within, form.clutter_density, np.array(form.region))
        return checks.altered(form, clutter_density=density)

    return checks.altered(model, observation=tuple(map(confine, forms)))


def clutter_log_likelihoods(
    model: SwitchingModel, scan: Float[Array, "j m"], u: PyTree
) -> tuple[Float[Array, " s"], Int[Array, ""]]:
    """What each mode's log-likelihood is raised by, and a fault. Modes that agree get 0."""
    forms = [model._watched(form) for form in model.observation]
    present = ~jnp.any(jnp.isnan(scan), 1)
    scan = jnp.where(present[:, None], scan, jnp.where(present[0], scan[:1], PLACEHOLDER))
    chances = jnp.stack([form._detection_probability(u, scan) for form in forms])
    u = fill_missing_inputs(u, jnp.any(present))
    densities = jnp.stack([form._densities(scan, u) for form in forms])
    # An empty scan counts as not taken only if no mode can miss the target.
    is_ruled_out = (chances == 1) & ~jnp.any(present) & jnp.any(chances < 1)
    if any(form.region is None for form in forms):
        differ = jnp.abs(densities - densities[:1]) > 1e-6 * densities[:1]
        scores, code = 0 * chances, first_fault((jnp.any(differ), Fault.CLUTTER_WITHOUT_REGION))
    else:
        logs = jnp.log(jnp.where(present[None] & (densities > 0), densities, 1))
        scores = jnp.sum(logs, 1) - jnp.stack([expected_clutter(form, u, scan) for form in forms])
        scores, code = scores - logsumexp(scores) + math.log(len(forms)), first_fault()
    return jnp.where(is_ruled_out, -jnp.inf, scores), code
