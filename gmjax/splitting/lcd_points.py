"""LCD point sets as a rule and as a split."""

import equinox as eqx
import numpy as np

from .._checks import checks
from ..propagation.sigma_points import AbstractPointRule
from ..sampling.matched_points import Points
from ..sampling.standard_sets import standard_set
from .split import MatchedSplit


class LCDPoints(AbstractPointRule, MatchedSplit):
    """Equal points that cover a Gaussian evenly, with exactly its mean and covariance.

    As a rule, `GSF(1, LCDPoints())` is the smart sampling Kalman filter (S²KF). As the AGSF's
    `split`, it works like `MatchedSplit` with these points as the children. The points come in
    mirrored pairs wherever there are enough for that.

    Args:
        num_points: For the rule, how many; by default 10 for each dimension. It must be above the
            dimension, which counts the noise if that is not additive. A split ignores it.
    """

    num_points: int | None = eqx.field(static=True)

    def __init__(self, num_points: int | None = None):
        self.num_points = None if num_points is None else checks.count(num_points, "num_points", 2)

    def nodes(self, dimension: int) -> Points:
        n = self.num_points or 10 * dimension
        if n <= dimension:
            raise ValueError(
                f"`num_points` is {n}, but a covariance in {dimension} dimensions takes at least "
                f"{dimension + 1} points."
            )
        return self.pattern(n, dimension)

    def pattern(self, n: int, dimension: int) -> Points:
        return np.full(n, 1 / n), standard_set(dimension, n, n >= 2 * dimension)
