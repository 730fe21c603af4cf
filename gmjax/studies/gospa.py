"""The generalised optimal sub-pattern assignment (GOSPA) metric between two sets of targets."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from .._jax import checks
from .._jax.warnings import warn_of_precision_if
from .._numerics import linalg as la
from .._numerics.angles import wrap
from ..models.data import pad_scans


class Gospa(NamedTuple):
    """The metric and its three costs, which sum to `distance` to the power of the order."""

    distance: Float[Array, "*t"]
    localisation: Float[Array, "*t"]
    missed: Float[Array, "*t"]
    false: Float[Array, "*t"]


def gospa(
    estimates: Any,
    truths: Any,
    cutoff: Any,
    order: float = 2,
    *,
    angles: Sequence[int] = (),
    parts: bool = False,
) -> Any:
    """The generalised optimal sub-pattern assignment (GOSPA) metric, with α = 2.

    For estimates X, true targets Y, the cut-off c and the order p, it minimises over all partial
    assignments γ of estimates to targets:

        dᵖ = min over γ of  Σ ‖xᵢ − yⱼ‖ᵖ          localisation, over the pairs (i, j) of γ
                          + (|Y| − |γ|) cᵖ / 2    missed targets
                          + (|X| − |γ|) cᵖ / 2    false targets

    See Rahmathullah, García-Fernández and Svensson, "Generalized optimal sub-pattern assignment
    metric", 2017.

    Args:
        estimates: A set as rows, of shape (N, d), padded with rows of NaN; or a stack of sets;
            or a list of sets of any lengths.
        truths: The same, of shape (M, d). The stacks' axes broadcast, and each pair gets a value.
        cutoff: c. An estimate this far from a target is not assigned to it.
        order: p, which is at least 1.
        angles: The coordinates that wrap.
        parts: Whether to return the `distance` together with the costs that make it up:
            `localisation`, `missed` and `false`.
    """
    if not (isinstance(order, numbers.Real) and 1 <= float(order) < math.inf):
        raise ValueError(f"`order` must be a finite Python number of at least 1; got {order!r}.")
    if not checks.is_traced(cutoff) and not np.all(checks.numeric(cutoff, "cutoff") > 0):
        raise ValueError(f"`cutoff` must be above 0; got {cutoff}.")
    dtype = checks.float_dtype(estimates, truths)
    cutoff = checks.parameter(cutoff, "cutoff")
    estimates = _as_padded(estimates, "estimates")
    truths = _as_padded(truths, "truths")
    dimension = max((x.shape[-1] for x in (estimates, truths) if x.ndim > 1), default=1)
    estimates = _as_set(estimates, "estimates", dimension)
    truths = _as_set(truths, "truths", dimension)
    estimates, truths = _cast_about_centre([estimates, truths], dtype, cutoff)
    try:
        np.broadcast_shapes(estimates.shape[:-2], truths.shape[:-2])
    except ValueError as error:
        raise ValueError(
            f"`estimates` and `truths` must have a set for each of the same steps, or one set for "
            f"all; got shapes {estimates.shape} and {truths.shape}."
        ) from error
    result = _gospa_of_stacks(
        estimates,
        truths,
        cutoff,
        float(order),
        checks.indices(angles, "angles", dimension),
    )
    return result if checks.flag(parts, "parts") else result.distance


def _as_padded(sets: Any, name: str) -> Any:
    """An array of the sets. Those of a list may differ in length, or be empty."""
    if isinstance(sets, list | tuple) and _depth(sets) == 3:
        return pad_scans(sets, name)
    return checks.numeric(sets, name)


def _depth(x: Any) -> int:
    """The number of axes of an array, or of nested lists. An empty one counts as a set."""
    if isinstance(x, list | tuple):
        return 1 + max(map(_depth, x), default=1)
    return 2 if np.shape(x) == (0,) else np.ndim(x)


def _cast_about_centre(sets: list, dtype: np.dtype, cutoff: Any) -> list:
    """The sets in `dtype`. If that would round them, their centre is subtracted beforehand."""
    wider = [x for x in sets if isinstance(x, np.ndarray) and x.itemsize > dtype.itemsize]
    points = [x[np.isfinite(x).all(-1)] for x in wider]
    if not sum(map(len, points)):
        return [x.astype(dtype) for x in sets]
    low, high = (extreme(np.concatenate(points), 0) for extreme in (np.min, np.max))
    centre = ((low + high) / 2).astype(dtype)
    if not checks.is_traced(cutoff):
        is_coarse = np.max(high - low) * np.finfo(dtype).eps / 4 > 1e-3 * np.asarray(cutoff)
        problem = f"The sets are so wide that {dtype} rounds them by over 0.1% of `cutoff`."
        warn_of_precision_if(None, is_coarse, problem, False)
    return [(x - centre.reshape((1,) * (x.ndim - 1) + (-1,))).astype(dtype) for x in sets]


def _as_set(x: Any, name: str, dimension: int) -> Any:
    """A checked set, or stack of sets. An empty set becomes one row of padding."""
    if x.shape == (0,):
        x = x.reshape(0, dimension)
    stack = x.shape[:-2]
    if x.shape[-2:] == (1, 1) and not checks.is_traced(x) and np.isnan(x).all():
        x = np.empty((*stack, 0, dimension))
    checks.shape(x, (*stack, x.shape[-2] if x.ndim > 1 else "N", dimension), name)
    if not checks.is_traced(x) and (np.isnan(x).any(-1) != np.isnan(x).all(-1)).any():
        raise ValueError(f"A row of `{name}` is partly NaN. Each must be whole, or all NaN.")
    return x if x.shape[-2] else np.full((*stack, 1, dimension), np.nan)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _gospa_of_stacks(
    estimates: Array, truths: Array, cutoff: Array, order: float, angles: tuple[int, ...]
) -> Gospa:
    def of_one(estimates: Array, truths: Array) -> tuple:
        return tuple(gospa_of_sets(estimates, truths, cutoff.astype(truths.dtype), order, angles))

    with jax.numpy_rank_promotion("allow"):
        of_stacks = jnp.vectorize(of_one, signature="(n,d),(m,d)->(),(),(),()")
        return Gospa(*of_stacks(estimates, truths))


def gospa_of_sets(
    estimates: Float[Array, "n d"],
    truths: Float[Array, "m d"],
    cutoff: Float[Array, ""] | float,
    order: float,
    angles: tuple[int, ...],
    units: Float[Array, "d m"] | float = 1.0,
) -> Gospa:
    """`gospa` for one pair of sets. Differences from each true target are divided by its `units`.

    The Hungarian algorithm finds the assignment. Costs are in units of cᵖ, so that a pair beyond
    the cut-off costs 1, like the missed and the false target that it stands for.
    """
    is_estimate = ~jnp.any(jnp.isnan(estimates), 1)
    is_truth = ~jnp.any(jnp.isnan(truths), 1)
    estimates = jnp.where(jnp.isnan(estimates), 0, estimates).T
    truths = jnp.where(jnp.isnan(truths), 0, truths).T
    differences = wrap(estimates[:, :, None] - truths[:, None], angles)
    scales = jnp.broadcast_to(units * cutoff, truths.shape)[:, None]
    squared_distances = la.total((differences / scales) ** 2)
    may_pair = is_estimate[:, None] & is_truth[None] & (squared_distances < 1)
    distances = la.safe_sqrt(jnp.where(may_pair, squared_distances, 0))
    costs = jnp.where(may_pair, distances**order, 1)

    rows, columns = optax.assignment.hungarian_algorithm(lax.stop_gradient(costs))
    is_paired = may_pair[rows, columns]
    localisation = jnp.sum(jnp.where(is_paired, costs[rows, columns], 0))
    missed = (jnp.sum(is_truth) - jnp.sum(is_paired)).astype(costs.dtype) / 2
    false = (jnp.sum(is_estimate) - jnp.sum(is_paired)).astype(costs.dtype) / 2
    parts = jnp.stack([localisation, missed, false])
    total = jnp.sum(parts)
    # The inner `where` keeps the root's derivative finite at 0.
    distance = cutoff * jnp.where(total > 0, jnp.where(total > 0, total, 1) ** (1 / order), 0)
    return Gospa(distance, *(cutoff**order * parts))
