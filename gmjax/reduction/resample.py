"""Reducing a mixture by resampling its components."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._linalg.factors import take
from .._xla.random import Seed
from ..sampling.indices import check_method, resample_indices
from .reducer import AbstractSelector


class Resample(AbstractSelector):
    """The published reducer: draw components by weight, and weigh them equally. Needs a key.

    Attributes:
        method: "multinomial" (as published), "stratified" or "systematic".
    """

    method: str = eqx.field(static=True, default="multinomial")
    is_random: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_method(self.method, "method")

    def select(
        self, log_weights: Float[Array, " k"], size: int, seed: Seed | None
    ) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
        assert seed is not None
        slots = resample_indices(jnp.exp(log_weights), size, self.method, seed)
        chosen = take(log_weights, slots)
        # Zero in value, but it carries the gradient of the chance of each draw (Ścibior and
        # Wood, "Differentiable Particle Filtering without Modifying the Forward Pass", 2021).
        return slots, chosen - lax.stop_gradient(chosen) - math.log(size)
