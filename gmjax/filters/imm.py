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

    With mode probabilities μᵢ and the transition matrix π, each step does

        μᵢ|ⱼ = πᵢⱼ μᵢ / cⱼ,   cⱼ = Σᵢ πᵢⱼ μᵢ     the mixing probabilities
        mode j starts from Σᵢ μᵢ|ⱼ N(mᵢ, Pᵢ)     made one Gaussian by moment matching
        μⱼ ∝ cⱼ N(y; ŷⱼ, Sⱼ)                     after that mode's prediction and update

    (Blom and Bar-Shalom, "The Interacting Multiple Model Algorithm for Systems with Markovian
    Switching Coefficients", 1988.) Without modes, this is `GSF(1, rule)`.

    Args:
        rule: How each mode's model is linearised.
    """

    num_components: ClassVar[int] = 1  # type: ignore[misc]
    rule: AbstractRule

    def __init__(self, rule: AbstractRule = Linearized()):
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Linearized()")

    def _per_mode(self, num_modes: int) -> "IMM":
        return self

    def _mix(self, belief: Components, seed: Seed | None) -> Components:
        return collapse(belief)
