"""The moment filter."""

from jaxtyping import ArrayLike

from ..densities.components import Components
from ..densities.gaussian_mixture import to_components
from ..linearization.rule import AbstractRule
from ..models.state_space import AbstractModel
from ..updates.moment import MomentMatching, check_univariate
from ..updates.progressive import LogLikelihoods, sample_shortage
from .agsf import AGSF
from .drivers.state import Outcome
from .sampled import AbstractSampledFilter


class MomentFilter(AbstractSampledFilter):
    """A filter for one-dimensional states whose update is `moment_update`. It is deterministic.

    Each update takes the posterior's first moments from weighted samples, and fits the mixture of
    least Fisher information that has them. (Frisch and Hanebeck, "Gaussian Mixture Particle Filter
    Step based on Method of Moments".) It warns of unresolved updates, like `ProgressiveFilter`.

    Args:
        order: How many moments each update keeps, from 2 to 8.
        num_components: Of the root mixture, R. The density has R (R + 1) / 2.
        num_samples: As for `moment_update`.
        predict_splits: Children of each component in the prediction, which is the default AGSF's.
        rule: How the dynamics are linearised around them; by default `Unscented()`.
        spread: As for `moment_update`.
    """

    predictor: AGSF
    matching: MomentMatching

    def __init__(
        self,
        order: int = 4,
        num_components: int = 3,
        num_samples: int = 256,
        *,
        predict_splits: int = 5,
        rule: AbstractRule | None = None,
        spread: ArrayLike = 2.0,
    ):
        self.matching = MomentMatching(order, num_components, num_samples, spread)
        size = num_components * (num_components + 1) // 2
        self.predictor = AGSF(size, predict_splits, update_splits=1, rule=rule)

    def _check(self, model: AbstractModel) -> None:
        check_univariate(model._dimension, "model.prior", "gm.ProgressiveFilter")

    def _num_samples(self, dimension: int) -> int:
        return self.matching.num_samples

    def _bayes_update(
        self, belief: Components, merged: Components, log_likelihoods: LogLikelihoods
    ) -> Outcome:
        result = self.matching.run(belief, log_likelihoods)
        posterior, _ = to_components(result.posterior)
        size = self.predictor.num_components
        shortage = sample_shortage(result.effective_size, self.matching.num_samples, size)
        return Outcome(posterior, result.status.code, result.log_evidence, shortage)
