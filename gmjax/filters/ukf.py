"""The unscented Kalman filter."""

from typing import ClassVar

from jaxtyping import ArrayLike

from ..linearization.sigma_points import Unscented
from .gaussian_sum import AbstractGaussianSum


class UKF(AbstractGaussianSum):
    """The unscented Kalman filter: one Gaussian, and the rule `Unscented(alpha, beta, kappa)`.

    Mixture priors and mixture noise are treated as by `EKF`.
    """

    num_components: ClassVar[int] = 1  # type: ignore[misc]
    rule: Unscented

    def __init__(self, alpha: ArrayLike = 1.0, beta: ArrayLike = 2.0, kappa: ArrayLike = 0.0):
        self.rule = Unscented(alpha, beta, kappa)
