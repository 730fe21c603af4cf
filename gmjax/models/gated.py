"""A sensor with a validation gate, which rejects outliers."""

import equinox as eqx

from .._jax import checks
from .functions import AbstractNoisyFunction, Additive, NonAdditive


class Gated(eqx.Module):
    """A sensor whose readings are ignored if they lie outside its validation gate.

    Component i of the belief predicts the reading N(ŷᵢ, Sᵢ). Its gate is the ellipsoid

        (y − ŷᵢ)ᵀ Sᵢ⁻¹ (y − ŷᵢ) ≤ γ

    where γ is the χ² quantile of `probability`, for the number of entries that were observed
    (Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation").
    A reading is rejected only if it is outside the gates of all components whose weight is not
    negligible. A result's `rejected` and `reopened` say what the gate did.

    A reading outside the gate still adds to the log-likelihood, by a heavy tail that continues the
    Gaussian from the gate's edge. So `fit_model` cannot gain by rejecting readings. `simulate`
    draws no outliers.

    Args:
        observation: `Additive` or `NonAdditive`.
        probability: How much of the predicted density the gate holds, such as 0.999.
        max_rejections: After so many in a row, the filter is more likely to be wrong than the
            sensor. The gate then reopens, and stays open until a reading lies inside it again.
            With None it never reopens.
    """

    observation: AbstractNoisyFunction
    probability: float = eqx.field(static=True)
    max_rejections: int | None = eqx.field(static=True)

    def __init__(
        self, observation: AbstractNoisyFunction, probability: float, max_rejections: int | None = 5
    ):
        kinds = "gm.Additive or gm.NonAdditive, which have an innovation to test"
        self.observation = checks.instance(
            observation, Additive | NonAdditive, "observation", kinds
        )
        if checks.is_traced(probability):
            raise TypeError("`probability` must be a fixed number, and cannot be traced.")
        value = checks.numeric(probability, "probability")
        checks.shape(value, (), "probability")
        self.probability = float(value)
        if not 0 < self.probability < 1:
            raise ValueError(f"`probability` must lie strictly between 0 and 1; got {probability}.")
        if max_rejections is not None:
            max_rejections = checks.count(max_rejections, "max_rejections")
        self.max_rejections = max_rejections
