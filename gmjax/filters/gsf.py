"""The Gaussian sum filter."""

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .._jax import checks
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from ..densities.components import Components
from ..linearization.rule import AbstractRule, Linearized
from ..mixtures.split import resize
from .drivers.state import Code
from .gaussian_sum import AbstractGaussianSum


class GSF(AbstractGaussianSum):
    """The Gaussian sum filter: a weighted bank of Gaussian filters.

    Each component is filtered by itself, and its weight is multiplied by its likelihood:

        wᵢ ∝ wᵢ N(y; ŷᵢ, Sᵢ)

    (Alspach and Sorenson, "Nonlinear Bayesian Estimation Using Gaussian Sum Approximations", 1972.)

    A Gaussian prior is split once, into components with the same overall mean and
    covariance. A mixture prior is kept as it is, or merged if it is too large. Components that
    mixture noise adds are merged away after each update.

    Args:
        num_components: The size of the bank.
        rule: How the model is linearised around each component.
        prior_rho: The fraction of a Gaussian prior's variance that each component keeps.
    """

    num_components: int = eqx.field(static=True)
    rule: AbstractRule
    prior_rho: Float[Array, ""]
    parameter_kinds = {"prior_rho": "share"}
    _has_modes = True

    def __init__(
        self, num_components: int, rule: AbstractRule = Linearized(), prior_rho: ArrayLike = 0.3
    ):
        self.num_components = checks.count(num_components, "num_components")
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Linearized()")
        self.prior_rho = checks.parameter(prior_rho, "prior_rho", 0, 1)

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        if prior.batch_shape != (1,) or self.num_components == 1:
            return super()._start(prior, seed)
        bank = resize(prior, self.num_components, self.prior_rho.astype(prior.dtype))
        return bank, first_fault((~checks.is_probability(self.prior_rho), Fault.INVALID_RHO))
