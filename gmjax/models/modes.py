"""Filtering with the modes of a switching model: IMM mixing, and running a step for each mode.

A belief with modes is one flat mixture, in which each mode owns an equal block of the slots. A
component's weight is its joint probability with its mode. So nothing that works within a block can
merge across modes, or leave a mode without slots.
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
from .functions import as_point, setting_at
from .measurement import PLACEHOLDER, expected_clutter, fill_missing_inputs
from .switching import SwitchingModel

_MAX_VECTORIZED_MODES = 8


def split_modes(mixture: Components, num_modes: int) -> Components:
    """Return the modes' blocks, stacked along a new first axis."""

    def split(x: Array) -> Array:
        if not x.size:
            return jnp.broadcast_to(x, (num_modes, *x.shape))
        return jnp.moveaxis(x.reshape(*x.shape[:-1], num_modes, -1), -2, 0)

    return jax.tree.map(split, mixture)


def join_modes(stack: Any) -> Any:
    """Return a stack of blocks as one flat mixture. This is the inverse of `split_modes`."""

    def join(x: Array) -> Array:
        if not x.size:
            return x[0]
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

    return jax.tree.map(join, stack)


def slot_modes(mixture: Components, num_modes: int) -> Int[Array, " k"]:
    """Return the mode that owns each slot."""
    (size,) = mixture.log_weights.shape
    return jnp.arange(size, dtype=jnp.int32) // (size // num_modes)


def mode_probabilities(log_weights: Float[Array, "*b k"], num_modes: int | None) -> Array | None:
    """Return the mode probabilities μ, the total weight of each block; None without modes."""
    if num_modes is None:
        return None
    return jnp.sum(jnp.exp(log_weights).reshape(*log_weights.shape[:-1], num_modes, -1), -1)


def condition_on_mode(block: Components) -> tuple[Components, Float[Array, ""]]:
    """Return one mode's block with normalised weights, and the mode's log probability."""
    log_weights, log_probability = normalize_or_uniform(block.log_weights)
    return block.replace(log_weights=log_weights), log_probability


def imm_mixing(
    belief: Components, log_transition: Float[Array, "s s"], mode: Array
) -> tuple[Components, Float[Array, ""]]:
    """Return the density of the state before a step, given that the step's mode is j; and log c̄ⱼ.

    This is the mixing step of the interacting multiple model (IMM) filter. With the transition
    probabilities πᵢⱼ, and the belief's mode probabilities μᵢ and densities pᵢ(x),

        c̄ⱼ = Σᵢ πᵢⱼ μᵢ                      the predicted mode probability
        μ(i | j) = πᵢⱼ μᵢ / c̄ⱼ              the mixing probabilities
        p(x | j) = Σᵢ μ(i | j) pᵢ(x)

    The weights of block i sum to μᵢ, so it is enough to multiply them by πᵢⱼ and normalise. The
    result keeps every component, and the caller reduces it (Blom and Bar-Shalom, "The interacting
    multiple model algorithm for systems with Markovian switching coefficients").
    """
    log_pi = take(log_transition[:, mode], slot_modes(belief, len(log_transition)))
    return condition_on_mode(belief.replace(log_weights=belief.log_weights + log_pi))


def for_each_mode(
    model: SwitchingModel,
    part: Literal["dynamics", "observation"],
    fn: Callable,
    stack: Any = None,
    is_small: bool = False,
) -> Any:
    """Return `fn(the mode's state-space model, mode, stack[mode])`, stacked over the modes.

    `fn` may read only the given `part` of the model. If that has the same structure in all modes,
    they share one compiled body: a scan, or a vmap for a few modes whose work `is_small`. Otherwise
    each is traced alone. Their mixtures may then differ in size, and are padded with unused slots.
    """
    models = model._modes
    parts = [getattr(mode_model, part) for mode_model in models]

    def body(_: None, row: tuple) -> tuple[None, Any]:
        mode, entry = row
        mode_model = checks.altered(models[0], **{part: _select_mode(parts, mode, part)})
        return None, fn(mode_model, mode, entry)

    try:
        rows = (jnp.arange(len(models), dtype=jnp.int32), stack)
        if is_small and len(models) <= _MAX_VECTORIZED_MODES:
            return jax.vmap(body)(None, rows)[1]
        return loops.scan(body, None, rows)[1]
    except _UnlikeModes:
        results = [
            fn(mode_model, jnp.int32(i), jax.tree.map(lambda x, i=i: x[i], stack))
            for i, mode_model in enumerate(models)
        ]
    return jax.tree.map_with_path(_stack_padded, *results)


class _UnlikeModes(Exception):
    """The modes differ in more than the values of their arrays and their `fn` or `log_prob`."""


class _ModeSwitch(eqx.Module):
    """A function that calls `functions[mode]`, for a traced mode."""

    functions: Sequence[Callable]
    mode: Int[Array, ""]
    part: str = eqx.field(static=True)

    def __call__(self, x: Any, *others: Any) -> Any:
        def call(fn: Callable) -> Any:
            return as_point(fn(x, *others), x, f"Each mode of `{self.part}`")

        branches = [functools.partial(call, fn) for fn in self.functions]
        shapes = [jax.tree.map(jnp.shape, jax.eval_shape(branch)) for branch in branches]
        if any(shape != shapes[0] for shape in shapes):
            raise ValueError(f"The modes of `{self.part}` return unequal shapes: {shapes}.")
        return loops.switch(self.mode, branches)


def _select_mode(nodes: Sequence[Any], mode: Int[Array, ""], part: str, field: str = "") -> Any:
    """Return `nodes[mode]` for a traced mode, or raise `_UnlikeModes`.

    The nodes are each mode's `part` or, in the recursion, the `field` of that.
    """

    def signature(node: Any) -> tuple:
        leaves, structure = jax.tree.flatten(node)
        return structure, [(x.shape, x.dtype) if eqx.is_array(x) else id(x) for x in leaves]

    def select_leaf(*leaves: Any) -> Any:
        if all(leaf is leaves[0] for leaf in leaves):
            return leaves[0]
        return lax.dynamic_index_in_dim(jnp.stack(leaves), mode, keepdims=False)

    first = nodes[0]
    if all(signature(node) == signature(first) for node in nodes):
        return jax.tree.map(select_leaf, *nodes)
    if field in ("fn", "log_prob"):
        return _ModeSwitch(nodes, mode, part)
    # Only a model function, or the sensor in a `Cluttered`, is selected field by field.
    if field not in ("", "observation") or any(type(node) is not type(first) for node in nodes):
        raise _UnlikeModes
    selected = {}
    for child in dataclasses.fields(first):
        values = [getattr(node, child.name) for node in nodes]
        if not child.metadata.get("static"):
            selected[child.name] = _select_mode(values, mode, part, child.name)
        elif values.count(values[0]) < len(values):
            raise _UnlikeModes
    return checks.altered(first, **selected)


def _stack_padded(path: tuple, *arrays: Array) -> Array:
    """Stack arrays, padding each with copies of its last slot that have no weight."""
    if len({x.shape for x in arrays}) == 1:
        return jnp.stack(arrays)
    size = max(x.shape[-1] for x in arrays)

    def pad(x: Array) -> Array:
        padding = [(0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1])]
        if "log_weights" in jax.tree_util.keystr(path):
            return jnp.pad(x, padding, constant_values=-jnp.inf)
        return jnp.pad(x, padding, mode="edge")

    return jnp.stack([pad(x) for x in arrays])


def clutter_log_likelihoods(
    model: SwitchingModel, scan: Float[Array, "j m"], u: PyTree
) -> tuple[Float[Array, " s"], Int[Array, ""]]:
    """Return what to add to each mode's log-likelihood of a scan, and a fault code.

    A mode's likelihood is relative to that of its own clutter alone. So modes whose clutter differs
    can be compared only after the likelihood of that Poisson process has been put back:

        log p(scan is all clutter | mode s) = Σⱼ log λₛ(yⱼ) − ∫ λₛ(y) dy

    The result is relative to the mean of these likelihoods, so modes that agree get 0. The integral
    needs a `region`. Without one, it is a fault for the intensities to differ.
    """
    sensors = [model._watched(cluttered) for cluttered in model.observation]
    present = ~jnp.any(jnp.isnan(scan), 1)
    scan = jnp.where(present[:, None], scan, jnp.where(present[0], scan[:1], PLACEHOLDER))
    p_detection = jnp.stack([sensor._detection_probability(u, scan) for sensor in sensors])
    u = fill_missing_inputs(u, jnp.any(present))
    densities = jnp.stack([sensor._densities(scan, u) for sensor in sensors])
    # An empty scan counts as not taken only if no mode can miss the target.
    is_ruled_out = (p_detection == 1) & ~jnp.any(present) & jnp.any(p_detection < 1)
    if any(sensor.region is None for sensor in sensors):
        differs = jnp.abs(densities - densities[:1]) > 1e-6 * densities[:1]
        log_likelihoods = 0 * p_detection
        code = first_fault((jnp.any(differs), Fault.CLUTTER_WITHOUT_REGION))
    else:
        log_densities = jnp.log(jnp.where(present[None] & (densities > 0), densities, 1))
        expected = jnp.stack([expected_clutter(sensor, u, scan) for sensor in sensors])
        log_likelihoods = jnp.sum(log_densities, 1) - expected
        log_likelihoods = log_likelihoods - logsumexp(log_likelihoods) + math.log(len(sensors))
        code = first_fault()
    return jnp.where(is_ruled_out, -jnp.inf, log_likelihoods), code


def confine_clutter(model: SwitchingModel) -> SwitchingModel:
    """Return the model with each mode's clutter set to 0 outside its region, if regions differ."""
    sensors = model._per_mode(model.observation)
    regions = {sensor.region for sensor in sensors}
    if len(regions) == 1 or None in regions:
        return model

    def confine(sensor: Cluttered) -> Cluttered:
        bounds = np.array(sensor.region)
        density = jax.tree_util.Partial(_density_in_region, sensor.clutter_density, bounds)
        return checks.altered(sensor, clutter_density=density)

    return checks.altered(model, observation=tuple(map(confine, sensors)))


def _density_in_region(
    density: Any, bounds: Float[Array, "m 2"], y: Float[Array, " m"], u: PyTree
) -> Float[Array, ""]:
    is_inside = jnp.all((bounds[:, 0] <= y) & (y <= bounds[:, 1]))
    return jnp.where(is_inside, setting_at(density, "clutter_density", y.dtype, y, u), 0)
