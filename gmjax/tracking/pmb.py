"""The track-oriented Poisson multi-Bernoulli (PMB) filter.

Williams, "Marginal multi-Bernoulli filters: RFS derivation of MHT, JIPDA and association-based
MeMBer", 2015. Track i is a Bernoulli component: a target that exists with probability rᵢ, and then
has the density pᵢ. In the symbols of step.py, which also has the prediction, the weights for
data association are

    wᵢⱼ = rᵢ ∫ P_D(x) g(yⱼ | x) pᵢ(x) dx          track i made detection j
    wᵢ₀ = 1 − rᵢ + qᵢ                             its target is absent, or was missed,
                                                  with qᵢ = rᵢ ∫ (1 − P_D(x)) pᵢ(x) dx
    w₀ⱼ = λ(yⱼ) + eⱼ                              detection j is clutter, or a new target

association.py turns these into the association probabilities pᵢⱼ, pᵢ₀ and p₀ⱼ. The updated
existence probabilities are

    rᵢ⁺ = Σⱼ pᵢⱼ + pᵢ₀ qᵢ / wᵢ₀                   for track i
    rⱼ⁺ = p₀ⱼ eⱼ / w₀ⱼ                            for the new track of detection j

and pᵢ⁺ is the Gaussian with the moments of the track's hypotheses, weighted by the terms of rᵢ⁺.
That alone would make close tracks coalesce, which `_exchange_hypotheses` prevents.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax import checks, loops
from .._jax.loops import save_choice
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import group_sum, take, with_positive_pivots
from .._numerics.weights import logsumexp, safe_log
from ..densities.components import Components
from ..linearization.rule import AbstractRule, Linearized
from ..mixtures.moment_matching import moment_match
from ..models.multi_target import MultiTargetModel
from .association import Assignments, association_probabilities, weight_floor
from .step import AssociationHypotheses, AssociationResult, fused_stage
from .tracker import AbstractTracker

_NEGLIGIBLE_PROBABILITY = 1e-9
"""A probability that is too small to matter in an exchange."""

_CONTESTED_PROBABILITY = 1e-3
"""Two tracks exchange only if each has this association probability with the same detection."""

_EXCHANGE_ROUNDS = 3
"""With how many others a track may exchange. More gain nothing where four targets cross."""


class PMB(AbstractTracker):
    """The Poisson multi-Bernoulli filter: each track is a Gaussian and an existence probability.

    Each detection may begin a track, and the association probabilities come from belief propagation
    (Williams, "Marginal multi-Bernoulli filters: RFS derivation of MHT, JIPDA and association-based
    MeMBer", 2015).

    Args:
        max_tracks: The number of slots. Leave room for the targets, and for twice the false
            detections of a scan.
        rule: How the model is linearised for each Gaussian.
        threshold: A track ends when its existence probability falls below this.
        max_candidates: The size of the gate: how many of its likeliest detections each track
            considers.
        num_ages: How many age groups the undetected-target intensity keeps. The oldest absorbs all
            older births.
        exchange: Whether close tracks exchange hypotheses, which prevents track coalescence. It
            approximates the variational multi-Bernoulli filter. Without it, each track keeps its
            own marginal, as published.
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
        self.exchange = checks.flag(exchange, "exchange")

    def _num_tracks(self, model: MultiTargetModel) -> int:
        return self.max_tracks

    def _associate(
        self, predicted: Components, hypotheses: AssociationHypotheses
    ) -> AssociationResult:
        detected, candidates, missed, new_targets, _ = hypotheses
        absent = -jnp.expm1(predicted.log_weights)  # 1 − rᵢ
        # A target that can be neither absent nor missed must still end if nothing is near it.
        floor = weight_floor(predicted.dtype)
        must_be_detected = absent + jnp.exp(missed.log_weights) < floor
        absent = jnp.where(must_be_detected, floor, jnp.where(absent < 1e-30, 0, absent))
        log_absent = safe_log(absent)
        log_no_detection = logsumexp(jnp.stack([log_absent, missed.log_weights]), 0)  # log wᵢ₀
        log_no_track = hypotheses.log_no_track  # log w₀ⱼ
        marginals = association_probabilities(
            detected.log_weights, log_no_detection, log_no_track, candidates
        )

        log_ratio = marginals.no_detection - log_no_detection  # log(pᵢ₀ / wᵢ₀)
        posterior = _TrackHypotheses(
            detected=detected.replace(log_weights=marginals.pairs),
            missed=missed.replace(log_weights=missed.log_weights + log_ratio).with_new_axis(),
            log_absent=(log_absent + log_ratio)[None],
        )
        existing = _marginal_tracks(posterior)
        assignments = Assignments.of(marginals.pairs, candidates, posterior.missed.log_weights[0])
        if self.exchange:
            existing, assignments = _exchange_hypotheses(
                posterior, existing, assignments, candidates, len(log_no_track)
            )
        own_detections = jnp.arange(len(log_no_track), dtype=jnp.int32)
        of_new = Assignments(own_detections, jnp.ones_like(log_no_track))

        # log(eⱼ / w₀ⱼ)
        log_is_target = new_targets.log_weights - jnp.where(
            log_no_track == -jnp.inf, 0, log_no_track
        )
        new = new_targets.replace(log_weights=jnp.minimum(marginals.no_track + log_is_target, 0))

        # Prune. However rare births are, an unassociated detection begins a track, which lasts if
        # its existence probability grows.
        log_threshold = math.log(self.threshold)
        is_unassociated = marginals.no_track > math.log(0.5)
        is_kept = existing.log_weights > jnp.minimum(log_threshold, predicted.log_weights)
        return AssociationResult(
            existing=existing.where(is_kept),
            new=new.where(is_unassociated | (new.log_weights > log_threshold)),
            assignments=jax.tree.map(lambda *x: jnp.concatenate(x), assignments, of_new),
            log_probabilities=marginals.pairs,
            is_unassociated=is_unassociated,
            log_likelihood=marginals.log_evidence,
            is_unconverged=marginals.is_unconverged,
        )


class _TrackHypotheses(NamedTuple):
    """The k + 2 hypotheses of each of n tracks, weighted by their posterior probabilities.

    Its target made one of k detections, or was missed, or is absent.
    """

    detected: Components
    missed: Components
    log_absent: Float[Array, "1 n"]

    @property
    def log_weights(self) -> Float[Array, "k+2 n"]:
        blocks = [self.detected.log_weights, self.missed.log_weights, self.log_absent]
        return jnp.concatenate(blocks)

    def scaled(self, fractions: Float[Array, "k+2 n"]) -> "_TrackHypotheses":
        """Return these fractions of the hypotheses."""
        log_weights = self.log_weights + safe_log(fractions)
        return _TrackHypotheses(
            detected=self.detected.replace(log_weights=log_weights[:-2]),
            missed=self.missed.replace(log_weights=log_weights[-2:-1]),
            log_absent=log_weights[-1:],
        )


def _bernoulli(*present: Components, log_absent: Float[Array, "h n"]) -> Components:
    """Return one Gaussian for each track, from the hypotheses in which its target is `present`.

    Its weight is the existence probability r = 1 / (1 + absent / present), for the total weights of
    both kinds. Computed from these odds, log r keeps the digits of 1 − r, however small that is.
    """
    merged = moment_match(*present)
    is_impossible = merged.log_weights == -jnp.inf
    log_odds = logsumexp(log_absent, 0) - jnp.where(is_impossible, 0, merged.log_weights)
    log_existence = -jax.nn.softplus(jnp.maximum(log_odds, -200))
    return merged.replace(log_weights=jnp.where(is_impossible, -jnp.inf, log_existence))


@fused_stage
def _marginal_tracks(hypotheses: _TrackHypotheses) -> Components:
    """Return each track's own hypotheses as one Bernoulli component."""
    return _bernoulli(hypotheses.detected, hypotheses.missed, log_absent=hypotheses.log_absent)


def _exchange_hypotheses(
    hypotheses: _TrackHypotheses,
    tracks: Components,
    assignments: Assignments,
    candidates: Int[Array, "k n"],
    num_detections: int,
) -> tuple[Components, Assignments]:
    """Return the tracks and their assignments, once those that contest a detection have exchanged.

    Targets are a set, so two tracks may exchange hypotheses, weight for weight, and the intensity
    stays as it is. With c(h, i) the cross entropy of hypothesis h with the marginal track i of
    `tracks`, handing h from track i to its partner i′ gains

        gain(h) = c(h, i) − c(h, i′)

    Two hypotheses are exchanged while their gains have a positive sum, which makes the tracks
    narrower. This is a heuristic: one step, pair by pair, on the transport problem of Williams, "An
    efficient, variational approximation of the best fitting multi-Bernoulli filter", 2015.
    """
    probabilities = jnp.exp(lax.stop_gradient(hypotheses.detected.log_weights))
    is_plausible = probabilities > _CONTESTED_PROBABILITY
    tracks_per_detection = group_sum(
        is_plausible.ravel().astype(jnp.int32), candidates.ravel(), num_detections
    )

    def exchange() -> tuple[Components, Assignments]:
        plausible = jnp.where(is_plausible, probabilities, 0)
        return _exchange_in_rounds(hypotheses, tracks, plausible, candidates, num_detections)

    is_uncontested = jnp.all(tracks_per_detection < 2)
    return loops.cond_for_batch(is_uncontested, lambda: (tracks, assignments), exchange)


def _exchange_in_rounds(
    hypotheses: _TrackHypotheses,
    tracks: Components,
    probabilities: Float[Array, "k n"],
    candidates: Int[Array, "k n"],
    num_detections: int,
) -> tuple[Components, Assignments]:
    """In each round a track gets a new partner, and exchanges from what is left of its own."""
    constant, tracks = lax.stop_gradient((hypotheses, tracks))
    num_tracks = probabilities.shape[1]
    slots = jnp.arange(num_tracks, dtype=jnp.int32)
    own_costs = _cross_entropies(constant, tracks)
    # Identical tracks would stay identical for ever. A small bias in the gains gives the first of
    # them the earlier detections, and the second the later ones, the miss and the absence.
    last_ranks = jnp.broadcast_to(jnp.array([[2], [3]]), (2, num_tracks))
    ranks = jnp.concatenate([candidates / (candidates + 8), last_ranks])
    bias = 1e-3 * ranks.astype(tracks.dtype)

    def exchange_once(carry: tuple, number: Array) -> tuple[tuple, tuple]:
        remaining, past_partners = carry
        partners = _pair_tracks(probabilities, candidates, num_detections, past_partners)
        partners = save_choice(partners)
        gains = own_costs - _cross_entropies(constant, tracks.take(partners))
        gains = save_choice(gains + jnp.where((partners > slots)[None], bias, -bias))
        weights = remaining * jnp.exp(hypotheses.log_weights)
        fractions = _exchanged_fractions(weights, gains, partners)
        sent = hypotheses.scaled(remaining * fractions)
        merged = (moment_match(sent.detected, sent.missed), sent.log_weights, candidates)
        received = jax.tree.map(lambda x: take(x, partners), merged)
        return (remaining * (1 - fractions), past_partners.at[number].set(partners)), received

    start = (jnp.ones_like(own_costs), jnp.tile(slots, (_EXCHANGE_ROUNDS, 1)))
    (remaining, _), (received, log_weights, their_candidates) = loops.scan(
        exchange_once, start, jnp.arange(_EXCHANGE_ROUNDS)
    )
    # The rounds become the first batch axis.
    received = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), received)
    kept = hypotheses.scaled(remaining)
    log_weights = jnp.concatenate([kept.log_weights[None], log_weights])
    assignments = Assignments.of(
        log_weights[:, :-2].reshape(-1, num_tracks),
        jnp.concatenate([candidates[None], their_candidates]).reshape(-1, num_tracks),
        logsumexp(log_weights[:, -2], 0),
    )
    exchanged = _bernoulli(kept.detected, kept.missed, received, log_absent=log_weights[:, -1])
    return exchanged, assignments


def _pair_tracks(
    probabilities: Float[Array, "k n"],
    candidates: Int[Array, "k n"],
    num_detections: int,
    past_partners: Int[Array, "r n"],
) -> Int[Array, " n"]:
    """Return each track's partner, which is none of its past ones. A track left over gets itself.

    This is a greedy matching, in two passes. Each unpaired track proposes to the likeliest unpaired
    track of one of its detections, with its own association probability as the priority. A proposal
    is accepted if it has the highest priority at both of its ends.
    """
    num_tracks = probabilities.shape[1]
    slots = jnp.arange(num_tracks, dtype=jnp.int32)
    # An integer holds a priority in its high bits and a slot in its low bits, so that one maximum
    # finds both.
    slot_bits = num_tracks.bit_length()
    slot_mask = 2**slot_bits - 1
    num_levels = 2 ** min(12, 29 - slot_bits)
    priorities = jnp.ceil(jnp.sqrt(probabilities) * num_levels).astype(jnp.int32) << slot_bits

    def pair_more(_: Array, partners: Array) -> Array:
        unpaired = jnp.where((partners == slots)[None], priorities, 0)
        likeliest = jnp.zeros(num_detections, jnp.int32).at[candidates].max(unpaired | slots[None])
        others = take(likeliest, candidates) & slot_mask
        is_eligible = (unpaired > 0) & (others != slots[None])
        is_eligible &= jnp.all(others[None] != past_partners[:, None], 0)
        choices = jnp.max(jnp.where(is_eligible, unpaired | others, 0), 0)
        chosen = choices & slot_mask
        # A proposal has the priority of the choice, and the slot of the track that makes it.
        proposals = jnp.where(choices > 0, choices - chosen + slots, 0)
        best = proposals.at[chosen].max(proposals)
        is_accepted = (proposals > 0) & (proposals == best) & (proposals == take(best, chosen))
        partners = jnp.where(is_accepted, chosen, partners)
        return partners.at[jnp.where(is_accepted, chosen, num_tracks)].set(slots, mode="drop")

    return loops.fori_loop(0, 2, pair_more, slots)


def _cross_entropies(hypotheses: _TrackHypotheses, tracks: Components) -> Float[Array, "k+2 n"]:
    """Return the cross entropy of each hypothesis with the Bernoulli component in its slot.

    For the component r N(m, P):

        tr(P⁻¹ Pₕ) / 2 − log N(mₕ; m, P) − log r        for a target N(mₕ, Pₕ)
        −log(1 − r)                                     for no target
    """
    lower = with_positive_pivots(tracks.factors)[:, :, None]
    log_existence = jnp.maximum(tracks.log_weights, -80)[None]

    def for_target(gaussians: Components) -> Array:
        differences = wrap(gaussians.means - tracks.means[:, None], tracks.angles)
        whitened = la.solve_lower(lower, differences[:, None])[:, 0]
        trace = la.total(la.total(la.solve_lower(lower, gaussians.factors) ** 2))
        return trace / 2 - la.log_normal(lower, whitened) - log_existence

    absent = -jnp.log(jnp.maximum(-jnp.expm1(log_existence), _NEGLIGIBLE_PROBABILITY))
    costs = [for_target(hypotheses.detected), for_target(hypotheses.missed), absent]
    return jnp.fmin(jnp.concatenate(costs), 1e9)


def _exchanged_fractions(
    weights: Float[Array, "h n"], gains: Float[Array, "h n"], partners: Int[Array, " n"]
) -> Float[Array, "h n"]:
    """Return the fraction of each hypothesis that its track hands to its partner.

    Both tracks rank their hypotheses by gain, and exchange equal weights from the top. So of its
    weight wₕ, hypothesis h hands over

        clip(available − ahead, 0, wₕ)

    `available` is the weight of the partner's hypotheses h′ with gain(h) + gain(h′) > 0, and
    `ahead` is the weight of the track's own hypotheses that rank above h.
    """
    indices = jnp.arange(len(gains))
    is_paired = partners != jnp.arange(len(partners))
    is_earlier = (indices[:, None] < indices[None])[..., None]  # It breaks ties in the ranking.
    is_ahead = jnp.where(is_earlier, gains[:, None] >= gains[None], gains[:, None] > gains[None])
    is_gainful = (take(gains, partners)[:, None] + gains[None] > 0) & is_paired[None, None]
    available = la.total(jnp.where(is_gainful, take(weights, partners)[:, None], 0))
    ahead = la.total(jnp.where(is_ahead, weights[:, None], 0))
    amounts = available - ahead
    is_exchanged = amounts > _NEGLIGIBLE_PROBABILITY
    is_partial = is_exchanged & (amounts < weights)
    return jnp.where(is_partial, amounts / jnp.where(is_partial, weights, 1), is_exchanged)
