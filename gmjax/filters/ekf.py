"""The extended Kalman filter."""

from typing import ClassVar

from ..linearization.rule import Linearized
from .gaussian_sum import AbstractGaussianSum


class EKF(AbstractGaussianSum):
    """The extended Kalman filter: one Gaussian, with the model linearised at its mean.

        m ← f(m),             P ← F P Fᵀ + Q         F is the Jacobian of f
        S = H P Hᵀ + R,       K = P Hᵀ S⁻¹           H is the Jacobian of h
        m ← m + K (y − h(m)), P ← P − K S Kᵀ

    The Jacobians come from automatic differentiation, and P is held as a Cholesky factor
    (Särkkä and Svensson, "Bayesian Filtering and Smoothing", chapter 7).

    A mixture prior, and the mixture that mixture noise makes in each step, are replaced by one
    Gaussian by moment matching.
    """

    num_components: ClassVar[int] = 1  # type: ignore[misc]
    rule: Linearized

    def __init__(self) -> None:
        self.rule = Linearized()
