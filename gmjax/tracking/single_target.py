"""What happens to each Gaussian by itself: it survives, moves, and is detected or missed.

The targets that were never detected, and the tracks that begin when they are.

They are a Poisson mixture: the components of `birth` once for each age, youngest first, and then
those of `initial`. The last age stands for all older ones.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import checks
from .._jax.loops import save_choice, select
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.weights import safe_log
from ..densities.components import Components, concatenate_mixtures, slice_mixture
from ..linearization.iterated import Iterated
from ..linearization.propagate import propagate_pairs
from ..linearization.rule import AbstractRule
from ..mixtures.moment_matching import moment_match
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import PLACEHOLDER, Measurement, sobol_points
from ..models.multi_target import StateProbability
from ..updates.kalman import kalman_update

_KERNEL = 0.25
"""The width that each point keeps, so that a sharp edge leaves no singular Gaussian."""


@functools.cache
def normal_points(dimension: int) -> Float[np.ndarray, "d p"]:
    """At least 64 points that cover a standard normal evenly, with its mean and covariance."""
    from scipy.special import ndtri

    half = ndtri(sobol_points(dimension, max(32, 2 ** (2 * dimension).bit_length()))).T
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half])


def offsets_in(factors: Float[Array, "d d *b"]) -> Float[Array, "d p *b"]:
    points = jnp.asarray(normal_points(len(factors)), factors.dtype)
    return la.matmul(factors, la.append_axes(points, factors.ndim))


def given(
    targets: Components, chance: StateProbability, happens: bool = True
) -> tuple[Components, Bool[Array, ""]]:
    """Each Gaussian times the chance, or its complement; and whether that is a probability."""

    def logarithm(values: Array) -> Array:
        return safe_log(values if happens else 1 - values)

    if not chance.varies:
        values = chance.at(targets.means)
        weighed = targets.replace(log_weights=targets.log_weights + logarithm(values))
        return weighed, checks.is_probability(values)
    offsets, middles = offsets_in(targets.factors), targets.means[:, None]
    values = chance.at(wrap(middles + offsets, targets.angles))
    means, factors = middles + (1 - _KERNEL**2) ** 0.5 * offsets, _KERNEL * targets.factors
    found = moment_match(Components(logarithm(values), means, factors[:, :, None], targets.angles))
    log_weights = targets.log_weights + found.log_weights - float(np.log(len(values)))
    return found.replace(log_weights=log_weights), jnp.all(checks.is_probability(values))


def with_terms(targets: Components, fn: AbstractBoundFunction) -> Components:
    """With a first batch axis for the terms of the noise."""
    targets = targets.with_new_axis()
    terms = la.append_axes(fn.noise.log_weights, targets.log_weights.ndim)
    return targets.replace(log_weights=targets.log_weights + terms)


def through(rule: AbstractRule, fn: AbstractBoundFunction, targets: Components) -> Components:
    """The output of each Gaussian, under each term of the noise."""
    return propagate_pairs(rule, fn, with_terms(targets, fn), fn.noise).marginal()


def detected(
    rule: AbstractRule, fn: AbstractBoundFunction, targets: Components, ys: Float[Array, "m *b"]
) -> Components:
    """Each Gaussian given its detection, and weighed by the likelihood. Batch axes broadcast."""
    assert fn.measurement is not None
    measurement = Measurement(ys[:, None], fn.measurement.observed)
    fn = dataclasses.replace(fn, measurement=measurement)
    joint = propagate_pairs(rule, fn, with_terms(targets, fn), fn.noise)
    return moment_match(kalman_update(joint, ys[:, None], measurement.observed))


def parked(targets: Components, birth: Components) -> Components:
    """With the unused slots among the births, where the model is defined and they cannot drift.

    They avoid the very middle, where a sensor often stands.
    """
    birth = lax.stop_gradient(birth.take(jnp.argmax(birth.log_weights)[None]))
    place = wrap(birth.means + PLACEHOLDER * la.total(birth.factors, 1), birth.angles)
    is_unused = targets.log_weights == -jnp.inf
    return targets.replace(
        means=jnp.where(is_unused[None], place, targets.means),
        factors=jnp.where(is_unused[None, None], birth.factors / 64, targets.factors),
    )


_FITS = 10
"""The most lines that are fitted for a new track."""


def aged(undetected: Components, arrivals: list[Components], is_first: Array) -> Components:
    """One step older, and with this step's arrivals."""
    birth, *initial = arrivals
    (count,), (size,) = birth.batch_shape, undetected.batch_shape
    end = size - sum(x.batch_shape[0] for x in initial)
    ages = concatenate_mixtures(birth, slice_mixture(undetected, slice(end)))
    last_two = (
        slice_mixture(ages, slice(i, i + count)).with_new_axis() for i in (end - count, end)
    )
    first = [select(is_first, x, slice_mixture(undetected, slice(end, None))) for x in initial]
    return concatenate_mixtures(
        slice_mixture(ages, slice(end - count)), moment_match(*last_two), *first
    )


class _FromNearest(Iterated):
    """It starts from the point of the prior that the sensor sees nearest to the detection."""

    def _start(
        self, fn: AbstractBoundFunction, means: Array, factors: Array, y: Array
    ) -> tuple[Float[Array, "n *b"], float]:
        means, factors, y = lax.stop_gradient((means, factors, y))
        outputs = lax.stop_gradient(fn(means[:, None] + offsets_in(factors)))
        steps = jnp.abs(wrap(outputs - jnp.roll(outputs, 1, 1), fn.angles))
        scales = jnp.mean(jnp.where(jnp.isfinite(steps), steps, 0), 1, keepdims=True)
        misses = wrap(outputs - y[:, None], fn.angles) / jnp.where(scales > 0, scales, 1)
        points = jnp.asarray(normal_points(len(means)), means.dtype)
        # Of points that are seen alike, the likelier is better.
        costs = la.total(misses**2) + 1e-3 * la.append_axes(la.total(points**2), y.ndim)
        nearest = save_choice(jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs), 0))
        return points[:, nearest], 0.01


def newborn(
    rule: AbstractRule, fn: AbstractBoundFunction, undetected: Components, ys: Float[Array, "m j"]
) -> Components:
    """For each component and each detection, the target that it would be."""
    if not fn.is_affine(undetected.dimension):
        # Births are vague, so a line that suits all of one says little about a detection.
        inner = rule.rule if isinstance(rule, Iterated) else rule
        rule = _FromNearest(inner, _FITS, tolerance=1e-3)
    return detected(rule, fn, jax.tree.map(lambda x: x[..., None], undetected), ys[:, None])
