"""Schedules for a progressive update: which power of the likelihood each step applies.

Step r multiplies the samples' weights by Λ^γᵣ, for the likelihood Λ, and the exponents γᵣ sum to 1.
This is also known as likelihood tempering. Equation numbers are those of Frisch and Hanebeck,
"Progressive Bayesian Filtering with Coupled Gaussian and Dirac Mixtures", 2020.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax import checks, loops
from .._numerics.weights import normalize


class TemperingStep(NamedTuple):
    """What a schedule chooses an exponent from.

    Attributes:
        log_weights: The samples' normalised log weights so far. Samples of zero likelihood drop
            out at any exponent, so their weight is zero already.
        log_likelihoods: log Λ, shifted so that the largest is 0. It is 0 for those samples too.
        remaining: 1 minus the sum of the exponents so far.
        number: How many steps came before this one.
    """

    log_weights: Float[Array, " n"]
    log_likelihoods: Float[Array, " n"]
    remaining: Float[Array, ""]
    number: Int[Array, ""]


class AbstractSchedule(eqx.Module):
    """Chooses the exponents of a progressive update, in at most `max_steps` steps."""

    max_steps: eqx.AbstractVar[int]

    @abc.abstractmethod
    def exponent(self, stage: TemperingStep) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """Return this step's exponent, and whether it completes the update."""

    @abc.abstractmethod
    def is_valid(self) -> Bool[Array, ""]:
        """Return whether the parameters are in range. The constructor cannot check traced ones."""


def _checked_threshold(value: ArrayLike) -> Array:
    if not checks.is_traced(value) and np.isin(checks.numeric(value, "threshold"), (0, 1)).any():
        raise ValueError(f"`threshold` must lie strictly between 0 and 1; got {value}.")
    return checks.parameter(value, "threshold", 0, 1)


class EntropySchedule(AbstractSchedule):
    """Takes the largest exponent that leaves the weights a given fraction of their entropy.

    For n samples with the weights wᵢ, the exponent γ solves

        wᵢ(γ) ∝ wᵢ Λ(xᵢ)^γ
        KL(w(γ) ‖ w) = Σᵢ wᵢ(γ) log(wᵢ(γ) / wᵢ) = (1 − ν) log n

    With equal wᵢ, that leaves an entropy of ν log n, as in equation 30 of Frisch and Hanebeck. The
    Kullback-Leibler divergence extends their rule to unequal weights.

    Args:
        threshold: The paper's ν. Nearer 1 gives more and smaller steps.
        max_steps: The update fails if it needs more.
    """

    threshold: Float[Array, ""]
    max_steps: int = eqx.field(static=True)
    parameter_kinds = {"threshold": "share"}

    def __init__(self, threshold: ArrayLike = 0.97, max_steps: int = 100):
        self.threshold = _checked_threshold(threshold)
        self.max_steps = checks.count(max_steps, "max_steps")

    def is_valid(self) -> Bool[Array, ""]:
        return (self.threshold > 0) & (self.threshold < 1)

    def exponent(self, stage: TemperingStep) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        dtype = stage.remaining.dtype
        max_divergence = (1 - self.threshold.astype(dtype)) * float(np.log(len(stage.log_weights)))
        constant = lax.stop_gradient(stage)

        def is_too_large(exponent: Array) -> Array:
            return _divergence(constant, exponent)[0] - max_divergence > 0

        def halve(bounds: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            low, high = bounds
            middle = (low + high) / 2
            is_above = is_too_large(constant.remaining * jnp.exp(middle))
            return (jnp.where(is_above, low, middle), jnp.where(is_above, middle, high)), None

        def bisect() -> Array:
            """Search for log(γ / remaining) between −64 and 0."""
            bounds = (jnp.full((), -64, dtype), jnp.zeros((), dtype))
            low, high = loops.scan(halve, bounds, length=26 if dtype == jnp.float64 else 16)[0]
            return constant.remaining * jnp.exp((low + high) / 2)

        is_last = _divergence(constant, constant.remaining)[0] - max_divergence <= 0
        root = lax.stop_gradient(loops.cond(is_last, lambda: jnp.ones((), dtype), bisect))
        # One Newton step polishes the root, and gives it the derivative of the exact one.
        divergence, slope = _divergence(stage, root)
        slope = lax.stop_gradient(jnp.where(is_last | (slope <= 0), 1, slope))
        newton_step = (divergence - max_divergence) / slope
        root = root - jnp.clip(newton_step, -0.1 * root, 0.1 * root)
        return jnp.where(is_last, stage.remaining, jnp.minimum(root, stage.remaining)), is_last


def _divergence(stage: TemperingStep, exponent: Array) -> tuple[Array, Array]:
    """Return KL(w(γ) ‖ w) and its derivative in γ.

    With ℓᵢ = γ log Λ(xᵢ), and the mean and variance taken under w(γ):

        KL = E[ℓ] − log Σᵢ wᵢ exp ℓᵢ,    dKL/dγ = Var[ℓ] / γ
    """
    tempered = exponent * stage.log_likelihoods
    log_weights, log_sum = normalize(stage.log_weights + tempered)
    weights = jnp.exp(log_weights)
    mean = jnp.sum(weights * tempered)
    variance = jnp.sum((weights * (tempered - mean)) * (tempered - mean))
    return mean - log_sum, variance / exponent


class RatioSchedule(AbstractSchedule):
    """Takes the largest exponent at which the samples' likelihoods stay within a given ratio.

    This is equation 29 of Frisch and Hanebeck:

        γ = log τ / log(minᵢ Λ(xᵢ) / maxᵢ Λ(xᵢ))

    Args:
        threshold: The paper's τ: the smallest Λ^γ over the largest.
        max_steps: The update fails if it needs more.
    """

    threshold: Float[Array, ""]
    max_steps: int = eqx.field(static=True)
    parameter_kinds = {"threshold": "share"}

    def __init__(self, threshold: ArrayLike = 0.1, max_steps: int = 200):
        self.threshold = _checked_threshold(threshold)
        self.max_steps = checks.count(max_steps, "max_steps")

    def is_valid(self) -> Bool[Array, ""]:
        return (self.threshold > 0) & (self.threshold < 1)

    def exponent(self, stage: TemperingStep) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        log_ratio = jnp.min(stage.log_likelihoods)  # The largest is 0.
        log_threshold = jnp.log(self.threshold).astype(stage.remaining.dtype)
        is_last = log_ratio * stage.remaining >= log_threshold
        exponent = log_threshold / jnp.where(is_last, -1, log_ratio)
        return jnp.where(is_last, stage.remaining, exponent), is_last


class FixedSchedule(AbstractSchedule):
    """Takes exponents that are chosen beforehand.

    Args:
        exponents: One for each step. They must not be negative, and must sum to 1.
    """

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

    def exponent(self, stage: TemperingStep) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        # Dividing by the sum takes up rounding, so that the whole likelihood is always applied.
        exponents = (self.exponents / jnp.sum(self.exponents)).astype(stage.remaining.dtype)
        last = self.max_steps - 1
        return exponents[jnp.minimum(stage.number, last)], stage.number >= last
