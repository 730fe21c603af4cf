"""The extended Kalman filter."""

from typing import ClassVar

from ..linearization.rule import Linearized
from .gaussian_sum import AbstractGaussianSum


class EKF(AbstractGaussianSum):
    """The extended Kalman filter: one Gaussian, with the model linearised at its mean.

    A mixture prior, and the mixture that mixture noise makes in each step, are replaced by the
    Gaussian with the same mean and covariance.
    """

    num_components: ClassVar[int] = 1  # type: ignore[misc]
    rule: Linearized

    def __init__(self) -> None:
        self.rule = Linearized()
