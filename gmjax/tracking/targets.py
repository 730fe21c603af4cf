"""What happens to each Gaussian by itself: it survives, moves, and is detected or missed."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import checks
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.weights import safe_log
from ..binding.backgrounds import evenly
from ..binding.inputs import HARMLESS
from ..binding.scene import Chance
from ..binding.sighting import Sighting
from ..binding.step import AbstractStep
from ..densities.components import Components
from ..propagation.joint import propagate_pairs
from ..propagation.rule import AbstractRule
from ..reduction.pooling import pool
from ..updates import kalman

_KERNEL = 0.25
"""The width that each point keeps, so that a sharp edge leaves no singular Gaussian."""


@functools.cache
def normal_points(dimension: int) -> Float[np.ndarray, "d p"]:
    """At least 64 points that cover a standard normal evenly, with its mean and covariance."""
    from scipy.special import ndtri

    half = ndtri(evenly(dimension, max(32, 2 ** (2 * dimension).bit_length()))).T
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half])


def offsets_in(factors: Float[Array, "d d *b"]) -> Float[Array, "d p *b"]:
    points = jnp.asarray(normal_points(len(factors)), factors.dtype)
    return la.matmul(factors, la.lift(points, factors.ndim))


def given(
    targets: Components, chance: Chance, happens: bool = True
) -> tuple[Components, Bool[Array, ""]]:
    """Each Gaussian times the chance, or its complement; and whether that is a probability."""

    def logarithm(values: Array) -> Array:
        return safe_log(values if happens else 1 - values)

    if not chance.varies:
        values = chance.at(targets.means)
        weighed = targets.replace(log_weights=targets.log_weights + logarithm(values))
        return weighed, checks.is_share(values)
    offsets, middles = offsets_in(targets.factors), targets.means[:, None]
    values = chance.at(wrap(middles + offsets, targets.angles))
    means, factors = middles + (1 - _KERNEL**2) ** 0.5 * offsets, _KERNEL * targets.factors
    found = pool(Components(logarithm(values), means, factors[:, :, None], targets.angles))
    log_weights = targets.log_weights + found.log_weights - float(np.log(len(values)))
    return found.replace(log_weights=log_weights), jnp.all(checks.is_share(values))


def with_terms(targets: Components, fn: AbstractStep) -> Components:
    """With a first batch axis for the terms of the noise."""
    targets = targets.with_new_axis()
    terms = la.lift(fn.noise.log_weights, targets.log_weights.ndim)
    return targets.replace(log_weights=targets.log_weights + terms)


def through(rule: AbstractRule, fn: AbstractStep, targets: Components) -> Components:
    """The output of each Gaussian, under each term of the noise."""
    return propagate_pairs(rule, fn, with_terms(targets, fn), fn.noise).marginal()


def detected(
    rule: AbstractRule, fn: AbstractStep, targets: Components, ys: Float[Array, "m *b"]
) -> Components:
    """Each Gaussian given its detection, and weighed by the likelihood. Batch axes broadcast."""
    assert fn.sighting is not None
    sighting = Sighting(ys[:, None], fn.sighting.observed)
    fn = dataclasses.replace(fn, sighting=sighting)
    joint = propagate_pairs(rule, fn, with_terms(targets, fn), fn.noise)
    return pool(kalman.correct(joint, ys[:, None], sighting.observed))


def parked(targets: Components, birth: Components) -> Components:
    """With the unused slots among the births, where the model is defined and they cannot drift.

    They avoid the very middle, where a sensor often stands.
    """
    birth = lax.stop_gradient(birth.take(jnp.argmax(birth.log_weights)[None]))
    place = wrap(birth.means + HARMLESS * la.total(birth.factors, 1), birth.angles)
    is_unused = targets.log_weights == -jnp.inf
    return targets.replace(
        means=jnp.where(is_unused[None], place, targets.means),
        factors=jnp.where(is_unused[None, None], birth.factors / 64, targets.factors),
    )
