"""The distance between two sets of targets."""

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
from .._numerics import linalg as la
from .._numerics.angles import wrap


class Gospa(NamedTuple):
    """The three parts sum to the distance raised to its order."""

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
    """The GOSPA metric with α = 2, for the Euclidean distance.

    Rahmathullah, García-Fernández and Svensson, "Generalized optimal sub-pattern assignment
    metric", 2017. Under the best pairing, a pair costs its distance to the power of `order`, and
    each target without a partner half of `cutoff` to that power. The metric is the root of the sum.

    Args:
        estimates: A set as rows, of shape (N, d), padded with rows of NaN; or a stack of sets.
        truths: The same, of shape (M, d). The stacks' axes broadcast, and each pair gets a value.
        cutoff: Targets this far apart are no pair.
        order: At least 1.
        angles: The coordinates that wrap.
        parts: Whether to return the `distance` together with the costs that make it up:
            `localisation`, `missed` and `false`.
    """
    if not (isinstance(order, numbers.Real) and 1 <= float(order) < math.inf):
        raise ValueError(f"`order` must be a finite Python number of at least 1; got {order!r}.")
    if not checks.is_traced(cutoff) and not np.all(checks.numeric(cutoff, "cutoff") > 0):
        raise ValueError(f"`cutoff` must be above 0; got {cutoff}.")
    dtype, cutoff = checks.float_dtype(estimates, truths), checks.parameter(cutoff, "cutoff")
    sets = {"estimates": estimates, "truths": truths}
    sets = {name: checks.numeric(x, name) for name, x in sets.items()}
    width = max((x.shape[-1] for x in sets.values() if x.ndim > 1), default=1)
    found = _gospa(
        *(_as_set(x, name, width, dtype) for name, x in sets.items()),
        cutoff,
        float(order),
        checks.indices(angles, "angles", width),
    )
    return found if parts else found.distance


def _as_set(x: Any, name: str, width: int, dtype: Any) -> Any:
    x = x.reshape(0, width) if x.shape == (0,) else x
    checks.shape(x, (*x.shape[:-2], x.shape[-2] if x.ndim > 1 else "N", width), name)
    if not checks.is_traced(x) and (np.isnan(x).any(-1) != np.isnan(x).all(-1)).any():
        raise ValueError(f"A row of `{name}` is partly NaN. Each must be whole, or all NaN.")
    return x.astype(dtype) if x.shape[-2] else np.full((*x.shape[:-2], 1, width), np.nan, dtype)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _gospa(estimates: Array, truths: Array, cutoff: Array, order: float, angles: tuple) -> Gospa:
    def of_one(estimates: Array, truths: Array) -> tuple:
        return tuple(between(estimates, truths, cutoff.astype(truths.dtype), order, angles))

    return Gospa(*jnp.vectorize(of_one, signature="(n,d),(m,d)->(),(),(),()")(estimates, truths))


def between(
    estimates: Float[Array, "n d"],
    truths: Float[Array, "m d"],
    cutoff: Float[Array, ""] | float,
    order: float,
    angles: tuple[int, ...],
    units: Float[Array, "d m"] | float = 1.0,
) -> Gospa:
    """Each truth may have `units` of its own."""
    is_estimate, is_truth = (~jnp.any(jnp.isnan(x), 1) for x in (estimates, truths))
    estimates, truths = (jnp.where(jnp.isnan(x), 0, x).T for x in (estimates, truths))
    gaps = wrap(estimates[:, :, None] - truths[:, None], angles)
    squares = la.total((gaps / jnp.broadcast_to(units * cutoff, truths.shape)[:, None]) ** 2)
    is_pair = is_estimate[:, None] & is_truth[None] & (squares < 1)
    costs = jnp.where(is_pair, la.safe_sqrt(jnp.where(is_pair, squares, 0)) ** order, 1)
    rows, columns = optax.assignment.hungarian_algorithm(lax.stop_gradient(costs))
    is_paired = is_pair[rows, columns]
    left = [
        (jnp.sum(x) - jnp.sum(is_paired)).astype(costs.dtype) / 2 for x in (is_truth, is_estimate)
    ]
    shares = jnp.stack([jnp.sum(jnp.where(is_paired, costs[rows, columns], 0)), *left])
    total = jnp.sum(shares)
    distance = cutoff * jnp.where(total > 0, jnp.where(total > 0, total, 1) ** (1 / order), 0)
    return Gospa(distance, *(cutoff**order * shares))
