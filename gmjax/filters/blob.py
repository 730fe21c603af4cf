"""The blob filter."""

from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from .._jax import checks, random
from ..densities.components import Components
from ..linearization.rule import AbstractRule, Linearized
from ..mixtures.blob import Blob
from .drivers.state import Code
from .gaussian_sum import AbstractGaussianSum


class BlobFilter(AbstractGaussianSum):
    """A Gaussian sum filter that re-samples into narrow blobs at the start and after each update.

    A blob is a component whose covariance P is bounded, P ≼ `max_covariance`. (Psiaki, Schoenberg
    and Miller, "Gaussian Mixture Approximation by Another Gaussian Mixture for 'Blob' Filter
    Re-Sampling".)

    Args:
        max_covariance: No blob is wider when a step begins. Choose it so that the model is nearly
            linear across one blob.
        max_components: The capacity. If it is too small for the tolerance, the filter carries on
            with the best that fits.
        rule: How the model is linearised around each blob.
        tolerance: As for `blob_resample`.
        random: Whether to place the blobs at random, as published, which needs a key.
    """

    num_components: int = eqx.field(static=True)
    rule: AbstractRule
    reducer: Blob
    _takes_named_parts = False

    def __init__(
        self,
        max_covariance: Any,
        max_components: int,
        rule: AbstractRule = Linearized(),
        *,
        tolerance: ArrayLike = 0.01,
        random: bool = False,
    ):
        self.num_components = checks.count(max_components, "max_components")
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Linearized()")
        self.reducer = Blob(max_covariance, tolerance, random=checks.flag(random, "random"))

    @property
    def _reducer(self) -> Blob:
        return self.reducer

    @property
    def is_random(self) -> bool:
        return self.reducer.is_random

    def _start(self, prior: Components, seed: random.Seed | None) -> tuple[Components, Code]:
        seed = random.seed_or_fixed(None) if seed is None else seed
        blobs = self.reducer(prior, self.num_components, seed)
        return blobs, self.reducer._fault()
