"""The progressive Gaussian-mixture filter."""

from .._jax import random
from ..densities.components import Components
from ..densities.point_sets import check_total
from ..linearization.rule import AbstractRule
from ..models.state_space import AbstractModel
from ..updates.progressive import LogLikelihoods, Progression, sample_shortage
from ..updates.schedules import AbstractSchedule, EntropySchedule
from .agsf import AGSF
from .drivers.state import Outcome
from .sampled import AbstractSampledFilter


class ProgressiveFilter(AbstractSampledFilter):
    """A Gaussian-mixture filter whose update is `progressive_update`. It supports any likelihood.

    The update applies the likelihood in steps, p(y | x) = Πₖ p(y | x)^γₖ with Σₖ γₖ = 1, and fits
    the mixture again after each. (Frisch and Hanebeck, "Progressive Bayesian Filtering with Coupled
    Gaussian and Dirac Mixtures", 2020.)

    The paper has no prediction. This one is the default AGSF's: components are split where the
    dynamics are nonlinear, and then linearised by a rule. The filter is deterministic.

    It gives an `AccuracyWarning` if few of an update's samples are effective, or if an observation
    moves the state more than about four standard deviations into the prediction's tail.

    Args:
        num_components: How many are kept. 1 gives the progressive Gaussian filter, which is the
            first choice for counts and other smooth likelihoods with one mode.
        num_samples: Drawn in each step of an update; by default 40 · d for each component.
        schedule: Chooses the steps' exponents; by default `EntropySchedule(0.97)`.
        predict_splits: Children of each component in the prediction.
        rule: How the dynamics are linearised around them; by default `Unscented()`.
        exact_target: As for `progressive_update`.
        revive: As for `progressive_update`.
        refinements: As for `progressive_update`.
        em_steps: As for `progressive_update`; fewer suffice here, as each fit starts from the last.
    """

    predictor: AGSF
    progression: Progression
    _compiles_slowly = True

    def __init__(
        self,
        num_components: int,
        num_samples: int | None = None,
        schedule: AbstractSchedule | None = None,
        *,
        predict_splits: int = 3,
        rule: AbstractRule | None = None,
        exact_target: bool = True,
        revive: bool = True,
        refinements: int = 1,
        em_steps: int = 10,
    ):
        self.predictor = AGSF(num_components, predict_splits, update_splits=1, rule=rule)
        schedule = EntropySchedule() if schedule is None else schedule
        self.progression = Progression(
            num_components, num_samples, schedule, exact_target, revive, em_steps, refinements
        )

    def _check(self, model: AbstractModel) -> None:
        dimension = model._dimension
        num_samples = self._num_samples(dimension)
        check_total(num_samples, self.predictor.num_components, dimension, "num_samples")

    def _num_samples(self, dimension: int) -> int:
        return self.progression.samples_per_step(dimension)

    def _bayes_update(
        self, belief: Components, merged: Components, log_likelihoods: LogLikelihoods
    ) -> Outcome:
        progress = self.progression.run(belief, merged, log_likelihoods, random.seed_or_fixed(None))
        num_samples = self._num_samples(belief.dimension)
        size = self.progression.num_components
        shortage = sample_shortage(progress.effective_size, num_samples, size)
        return Outcome(progress.mixture, progress.code, progress.log_evidence, shortage)
