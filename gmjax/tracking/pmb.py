"""The track-oriented Poisson multi-Bernoulli filter."""

import math

import equinox as eqx
import jax.numpy as jnp

from .._checks import checks
from .._linalg.weights import log_sum, safe_log
from .._xla.one_kernel import one_kernel
from ..densities.components import Components
from ..models.multi_target import MultiTargetModel
from ..propagation.linearized import Linearized
from ..propagation.rule import AbstractRule
from .association import associate, least_weight
from .exchange import Hypotheses, bernoulli, exchanged
from .tracker import AbstractTracker, Evidence, Verdict


class PMB(AbstractTracker):
    """The Poisson multi-Bernoulli filter: one Gaussian and one existence for each track.

    Each detection may begin a track, and association is by belief propagation (Williams, "Marginal
    multi-Bernoulli filters: RFS derivation of MHT, JIPDA and association-based MeMBer", 2015).

    Args:
        max_tracks: Leave room for the targets, and for twice the false detections of a scan.
        rule: How each Gaussian goes through the model.
        threshold: A track ends when its existence falls below this.
        max_candidates: Each track considers only its so many likeliest detections.
        num_ages: Undetected targets of the last of so many ages are merged with all older ones.
        exchange: Whether close tracks trade hypotheses, which keeps them from being pulled
            together. Without it, each keeps its own marginal, as was published.
    """

    max_tracks: int = eqx.field(static=True)
    exchange: bool = eqx.field(static=True)

    def __init__(
        self,
        max_tracks: int = 32,
        rule: AbstractRule = Linearized(),
        *,
        threshold: float = 1e-5,
        max_candidates: int = 8,
        num_ages: int = 3,
        exchange: bool = True,
    ):
        super().__init__(rule, threshold, max_candidates, num_ages)
        self.max_tracks = checks.count(max_tracks, "max_tracks")
        self.exchange = bool(exchange)

    def _num_tracks(self, model: MultiTargetModel) -> int:
        return self.max_tracks

    def _judge(self, predicted: Components, evidence: Evidence) -> Verdict:
        detected, detections, missed, newborn, _ = evidence
        doubt, least = -jnp.expm1(predicted.log_weights), least_weight(predicted.dtype)
        # A target that can be neither absent nor missed still ends, if nothing is near it.
        is_bound = doubt + jnp.exp(missed.log_weights) < least
        absent = safe_log(jnp.where(is_bound, least, jnp.where(doubt < 1e-30, 0, doubt)))
        unseen, untracked = log_sum(jnp.stack([absent, missed.log_weights]), 0), evidence.untracked
        found = associate(detected.log_weights, unseen, untracked, detections)

        scale = found.unseen - unseen
        own = Hypotheses(
            detected.replace(log_weights=found.pairs),
            missed.replace(log_weights=missed.log_weights + scale).with_new_axis(),
            (absent + scale)[None],
        )
        old = one_kernel(lambda: bernoulli(own.detected, own.missed, absent=own.absent))
        old = exchanged(own, old, detections, len(untracked)) if self.exchange else old
        shares = newborn.log_weights - jnp.where(untracked == -jnp.inf, 0, untracked)
        new = newborn.replace(log_weights=jnp.minimum(found.unclaimed + shares, 0))

        # However rare births are, an unclaimed detection begins a track, which lasts if it grows.
        floor, is_unclaimed = math.log(self.threshold), found.unclaimed > math.log(0.5)
        old = old.where(old.log_weights > jnp.minimum(floor, predicted.log_weights))
        new = new.where(is_unclaimed | (new.log_weights > floor))
        return Verdict(old, new, found.pairs, is_unclaimed, found.log_evidence)
