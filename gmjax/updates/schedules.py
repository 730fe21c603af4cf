"""How much of the likelihood each step of a progressive update applies."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax import checks, loops
from .._numerics.weights import normalize


class Stage(NamedTuple):
    """What a schedule may look at: the samples' log weights so far, and their log-likelihoods.

    Samples of zero likelihood drop out at any exponent, so they already have weight zero here,
    and a log-likelihood of 0. Of the others, the largest log-likelihood is 0.
    """

    log_weights: Float[Array, " n"]
    log_likelihoods: Float[Array, " n"]
    remaining: Float[Array, ""]
    step: Int[Array, ""]


class AbstractSchedule(eqx.Module):
    max_steps: eqx.AbstractVar[int]

    @abc.abstractmethod
    def exponent(self, stage: Stage) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """This step's exponent, and whether it completes the update."""

    @abc.abstractmethod
    def is_valid(self) -> Bool[Array, ""]: ...


def _threshold(value: ArrayLike, name: str) -> Array:
    if not checks.is_traced(value) and np.any(np.isin(value, (0, 1))):
        raise ValueError(f"`{name}` must lie strictly between 0 and 1; got {value}.")
    return checks.parameter(value, name, 0, 1)


class EntropySchedule(AbstractSchedule):
    """Equation 30: the largest exponent that leaves the weights this share of their entropy.

    For n samples of unequal weight, the step may move the weights by a Kullback-Leibler divergence
    of (1 − threshold) · log n, which is the same rule when they are equal.

    Args:
        threshold: The paper's ν. Nearer 1 gives more and smaller steps.
        max_steps: The update fails if it needs more.
    """

    threshold: Float[Array, ""]
    max_steps: int = eqx.field(static=True)
    parameter_kinds = {"threshold": "share"}

    def __init__(self, threshold: ArrayLike = 0.97, max_steps: int = 100):
        self.threshold = _threshold(threshold, "threshold")
        self.max_steps = checks.count(max_steps, "max_steps")

    def is_valid(self) -> Bool[Array, ""]:
        return (self.threshold > 0) & (self.threshold < 1)

    def exponent(self, stage: Stage) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        dtype = stage.remaining.dtype
        budget = (1 - self.threshold.astype(dtype)) * float(np.log(len(stage.log_weights)))

        def excess(stage: Stage, exponent: Array) -> tuple[Array, Array]:
            """The divergence beyond the budget, and its derivative in the exponent."""
            tilt = exponent * stage.log_likelihoods
            log_weights, log_sum = normalize(stage.log_weights + tilt)
            weights = jnp.exp(log_weights)
            mean = jnp.sum(weights * tilt)
            return mean - log_sum - budget, jnp.sum(
                (weights * (tilt - mean)) * (tilt - mean)
            ) / exponent

        fixed = lax.stop_gradient(stage)

        def bisect(bounds: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            middle = (bounds[0] + bounds[1]) / 2
            over = excess(fixed, fixed.remaining * jnp.exp(middle))[0] > 0
            return (jnp.where(over, bounds[0], middle), jnp.where(over, middle, bounds[1])), None

        def search() -> Array:
            bounds = jnp.full((), -64, dtype), jnp.zeros((), dtype)
            low, high = loops.scan(bisect, bounds, length=26 if dtype == jnp.float64 else 16)[0]
            return fixed.remaining * jnp.exp((low + high) / 2)

        is_last = excess(fixed, fixed.remaining)[0] <= 0
        root = lax.stop_gradient(loops.cond(is_last, lambda: jnp.ones((), dtype), search))
        # One Newton step polishes the root, and gives it the derivative of the exact one.
        value, slope = excess(stage, root)
        step = value / lax.stop_gradient(jnp.where(is_last | (slope <= 0), 1, slope))
        polished = root - jnp.clip(step, -0.1 * root, 0.1 * root)
        return jnp.where(is_last, stage.remaining, jnp.minimum(polished, stage.remaining)), is_last


class RatioSchedule(AbstractSchedule):
    """Equation 29: the largest exponent at which the samples' factors differ by at most a ratio.

    Args:
        threshold: The paper's τ, the smallest factor over the largest.
        max_steps: The update fails if it needs more.
    """

    threshold: Float[Array, ""]
    max_steps: int = eqx.field(static=True)
    parameter_kinds = {"threshold": "share"}

    def __init__(self, threshold: ArrayLike = 0.1, max_steps: int = 200):
        self.threshold = _threshold(threshold, "threshold")
        self.max_steps = checks.count(max_steps, "max_steps")

    def is_valid(self) -> Bool[Array, ""]:
        return (self.threshold > 0) & (self.threshold < 1)

    def exponent(self, stage: Stage) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        lowest, allowed = (
            jnp.min(stage.log_likelihoods),
            jnp.log(self.threshold).astype(stage.remaining.dtype),
        )
        is_last = lowest * stage.remaining >= allowed
        return jnp.where(
            is_last, stage.remaining, allowed / jnp.where(is_last, -1, lowest)
        ), is_last


class FixedSchedule(AbstractSchedule):
    """Exponents that are chosen beforehand: not negative, and with a sum of 1."""

    exponents: Float[Array, " r"]
    parameter_kinds = {"exponents": "simplex"}
    max_steps: int = eqx.field(static=True)

    def __init__(self, exponents: Any):
        exponents = checks.numeric(exponents, "exponents")
        checks.shape(exponents, ("R",), "exponents")
        checks.weights(exponents, "exponents")
        if not checks.is_traced(exponents) and abs(np.sum(np.asarray(exponents)) - 1) > 1e-2:
            raise ValueError(f"`exponents` must sum to 1; their sum is {np.sum(exponents):g}.")
        self.exponents = jnp.asarray(exponents.astype(jnp.result_type(float)))
        self.max_steps = len(exponents)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(self.exponents > -1e-6) & (jnp.abs(jnp.sum(self.exponents) - 1) <= 1e-2)

    def exponent(self, stage: Stage) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        # Dividing by the sum takes up rounding, so that the whole likelihood is always applied.
        shares = (self.exponents / jnp.sum(self.exponents)).astype(stage.remaining.dtype)
        return shares[jnp.minimum(stage.step, self.max_steps - 1)], stage.step >= self.max_steps - 1
