"""The targets that were never detected, and the tracks that begin when they are.

They are a Poisson mixture: the components of `birth` once for each age, youngest first, and then
those of `initial`. The last age stands for all older ones.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._xla.choices import remembered
from .._xla.loops import either
from ..binding.step import AbstractStep
from ..densities.components import Components, joined, part
from ..propagation.iterated import Iterated
from ..propagation.rule import AbstractRule
from ..reduction.pooling import pool
from .targets import detected, normal_points, offsets_in

_FITS = 10
"""The most lines that are fitted for a new track."""


def aged(undetected: Components, arrivals: list[Components], is_first: Array) -> Components:
    """One step older, and with this step's arrivals."""
    birth, *initial = arrivals
    (count,), (size,) = birth.batch_shape, undetected.batch_shape
    end = size - sum(x.batch_shape[0] for x in initial)
    ages = joined(birth, part(undetected, slice(end)))
    last_two = (part(ages, slice(i, i + count)).with_new_axis() for i in (end - count, end))
    first = [either(is_first, x, part(undetected, slice(end, None))) for x in initial]
    return joined(part(ages, slice(end - count)), pool(*last_two), *first)


class _FromNearest(Iterated):
    """It starts from the point of the prior that the sensor sees nearest to the detection."""

    def _start(
        self, fn: AbstractStep, means: Array, factors: Array, y: Array
    ) -> tuple[Float[Array, "n *b"], float]:
        means, factors, y = lax.stop_gradient((means, factors, y))
        outputs = lax.stop_gradient(fn(means[:, None] + offsets_in(factors)))
        steps = jnp.abs(wrap(outputs - jnp.roll(outputs, 1, 1), fn.angles))
        scales = jnp.mean(jnp.where(jnp.isfinite(steps), steps, 0), 1, keepdims=True)
        misses = wrap(outputs - y[:, None], fn.angles) / jnp.where(scales > 0, scales, 1)
        points = jnp.asarray(normal_points(len(means)), means.dtype)
        # Of points that are seen alike, the likelier is better.
        costs = la.total(misses**2) + 1e-3 * la.lift(la.total(points**2), y.ndim)
        nearest = remembered(jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs), 0))
        return points[:, nearest], 0.01


def newborn(
    rule: AbstractRule, fn: AbstractStep, undetected: Components, ys: Float[Array, "m j"]
) -> Components:
    """For each component and each detection, the target that it would be."""
    if not fn.is_affine(undetected.dimension):
        # Births are vague, so a line that suits all of one says little about a detection.
        inner = rule.rule if isinstance(rule, Iterated) else rule
        rule = _FromNearest(inner, _FITS, tolerance=1e-3)
    return detected(rule, fn, jax.tree.map(lambda x: x[..., None], undetected), ys[:, None])
