"""The interacting multiple model filter."""

from typing import ClassVar

from .._jax import checks
from .._jax.random import Seed
from ..densities.components import Components
from ..linearization.rule import AbstractRule, Linearized
from ..mixtures.moment_matching import collapse
from .gaussian_sum import AbstractGaussianSum


class IMM(AbstractGaussianSum):
    """The interacting multiple model filter: one Gaussian for each mode of a `SwitchingModel`.

    Before each step, each mode merges the Gaussians of all modes, weighed by the chance that they
    switch to it. Without modes, this is `GSF(1, rule)`.

    Args:
        rule: How each Gaussian goes through its mode's model.
    """

    num_components: ClassVar[int] = 1  # type: ignore[misc]
    rule: AbstractRule

    def __init__(self, rule: AbstractRule = Linearized()):
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Linearized()")

    def _per_mode(self, num_modes: int) -> "IMM":
        return self

    def _mix(self, belief: Components, seed: Seed | None) -> Components:
        return collapse(belief)
