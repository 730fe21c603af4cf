"""The unscented Kalman filter."""

from typing import ClassVar

from jaxtyping import ArrayLike

from ..linearization.sigma_points import Unscented
from .gaussian_sum import AbstractGaussianSum


class UKF(AbstractGaussianSum):
    """The unscented Kalman filter: one Gaussian, and the rule `Unscented(alpha, beta, kappa)`.

    The sigma points give the predicted mean μ and covariance S of y, and its cross-covariance C
    with the state. Then

        K = C S⁻¹,   m ← m + K (y − μ),   P ← P − K S Kᵀ

    in square-root form (Särkkä and Svensson, "Bayesian Filtering and Smoothing", chapter 8).
    Mixture priors and mixture noise are treated as by `EKF`.
    """

    num_components: ClassVar[int] = 1  # type: ignore[misc]
    rule: Unscented

    def __init__(self, alpha: ArrayLike = 1.0, beta: ArrayLike = 2.0, kappa: ArrayLike = 0.0):
        self.rule = Unscented(alpha, beta, kappa)
