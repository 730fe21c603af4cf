"""Each track's hypotheses as one Gaussian, without pulling close tracks together.

Targets are a set, so two tracks may trade hypotheses, weight for weight, and the intensity stays as
it is. They trade while that makes both narrower. This is one step, pair by pair, on the transport
problem of Williams, "An efficient, variational approximation of the best fitting multi-Bernoulli
filter", 2015.

The track-oriented Poisson multi-Bernoulli filter.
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
from .._jax.one_kernel import one_kernel
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import group_sum, take, with_positive_pivots
from .._numerics.weights import logsumexp, safe_log
from ..densities.components import Components
from ..linearization.rule import AbstractRule, Linearized
from ..mixtures.moment_matching import moment_match
from ..models.multi_target import MultiTargetModel
from .association import associate, least_weight
from .tracker import AbstractTracker, Evidence, Verdict

_LEAST = 1e-9
"""A chance that is too small to matter in a trade."""


_CONTESTED = 1e-3
"""Tracks trade only if both have this chance of one detection."""

_ROUNDS = 3
"""With so many others. More gain nothing where four targets cross."""


class Hypotheses(NamedTuple):
    """A track's target made one of k detections, or was missed, or is absent."""

    detected: Components
    missed: Components
    absent: Float[Array, "1 n"]

    @property
    def log_weights(self) -> Float[Array, "k+2 n"]:
        return jnp.concatenate([self.detected.log_weights, self.missed.log_weights, self.absent])

    def times(self, shares: Float[Array, "k+2 n"]) -> "Hypotheses":
        new = self.log_weights + safe_log(shares)
        detected = self.detected.replace(log_weights=new[:-2])
        return Hypotheses(detected, self.missed.replace(log_weights=new[-2:-1]), new[-1:])


def bernoulli(*blocks: Components, absent: Float[Array, "h n"]) -> Components:
    """One Gaussian for each track. Its weight keeps its distance from 1, however small."""
    present = moment_match(*blocks)
    is_void = present.log_weights == -jnp.inf
    odds = jnp.maximum(logsumexp(absent, 0) - jnp.where(is_void, 0, present.log_weights), -200)
    return present.replace(log_weights=jnp.where(is_void, -jnp.inf, -jax.nn.softplus(odds)))


def _partners(
    chances: Float[Array, "k n"], detections: Int[Array, "k n"], count: int, met: Int[Array, "r n"]
) -> Int[Array, " n"]:
    """Tracks that most share a detection are paired first. One that is left over gets itself."""
    slots = jnp.arange(chances.shape[1], dtype=jnp.int32)
    bits = len(slots).bit_length()
    levels = jnp.ceil(jnp.sqrt(chances) * 2 ** min(12, 29 - bits)).astype(jnp.int32) << bits

    def pair_more(_: Array, partners: Array) -> Array:
        # A level stands above a slot's number, so that a plain maximum finds both.
        free = jnp.where((partners == slots)[None], levels, 0)
        firsts = jnp.zeros(count, jnp.int32).at[detections].max(free | slots[None])
        rivals = take(firsts, detections) & (2**bits - 1)
        is_new = (free > 0) & (rivals != slots[None]) & jnp.all(rivals[None] != met[:, None], 0)
        wishes = jnp.max(jnp.where(is_new, free | rivals, 0), 0)
        wanted = wishes & (2**bits - 1)
        bids = jnp.where(wishes > 0, wishes - wanted + slots, 0)
        best = bids.at[wanted].max(bids)
        is_match = (bids > 0) & (bids == best) & (bids == take(best, wanted))
        partners = jnp.where(is_match, wanted, partners)
        return partners.at[jnp.where(is_match, wanted, len(slots))].set(slots, mode="drop")

    return loops.fori_loop(0, 2, pair_more, slots)


def _costs(own: Hypotheses, tracks: Components) -> Float[Array, "k+2 n"]:
    """The cross entropy of each hypothesis with a track."""
    lower = with_positive_pivots(tracks.factors)[:, :, None]
    log_existence = jnp.maximum(tracks.log_weights, -80)[None]

    def of(block: Components) -> Array:
        gaps = wrap(block.means - tracks.means[:, None], tracks.angles)
        spread = la.total(la.total(la.solve_lower(lower, block.factors) ** 2))
        whitened = la.solve_lower(lower, gaps[:, None])[:, 0]
        return spread / 2 - la.log_normal(lower, whitened) - log_existence

    absent = -jnp.log(jnp.maximum(-jnp.expm1(log_existence), _LEAST))
    return jnp.fmin(jnp.concatenate([of(own.detected), of(own.missed), absent]), 1e9)


def _shares(
    weights: Float[Array, "h n"], urges: Float[Array, "h n"], partners: Int[Array, " n"]
) -> Float[Array, "h n"]:
    """What leaves of each hypothesis. Both line them up by urge, and trade while a trade gains."""
    places, is_paired = jnp.arange(len(urges)), partners != jnp.arange(len(partners))
    is_earlier = (places[:, None] < places[None])[..., None]
    is_ahead = jnp.where(is_earlier, urges[:, None] >= urges[None], urges[:, None] > urges[None])
    gains = (take(urges, partners)[:, None] + urges[None] > 0) & is_paired[None, None]
    offered = la.total(jnp.where(gains, take(weights, partners)[:, None], 0))
    room = offered - la.total(jnp.where(is_ahead, weights[:, None], 0))
    is_part = (room > _LEAST) & (room < weights)
    return jnp.where(is_part, room / jnp.where(is_part, weights, 1), room > _LEAST)


def _traded(
    own: Hypotheses, tracks: Components, chances: Array, detections: Array, count: int
) -> Components:
    fixed, tracks = lax.stop_gradient((own, tracks))
    slots, staying = jnp.arange(chances.shape[1], dtype=jnp.int32), _costs(fixed, tracks)
    # Twins would stay alike for ever. The first gets the earlier detections, the second absence.
    last = jnp.broadcast_to(jnp.array([[2], [3]]), (2, len(slots)))
    ranks = 1e-3 * jnp.concatenate([detections / (detections + 8), last]).astype(tracks.dtype)

    def trade(carry: tuple, turn: Array) -> tuple[tuple, tuple]:
        left, met = carry
        partners = save_choice(_partners(chances, detections, count, met))
        urges = staying - _costs(fixed, tracks.take(partners))
        urges = save_choice(urges + jnp.where((partners > slots)[None], ranks, -ranks))
        shares = _shares(left * jnp.exp(own.log_weights), urges, partners)
        *blocks, absent = own.times(left * shares)
        received = jax.tree.map(lambda x: take(x, partners), (moment_match(*blocks), absent[0]))
        return (left * (1 - shares), met.at[turn].set(partners)), received

    start = jnp.ones_like(staying), jnp.tile(slots, (_ROUNDS, 1))
    (left, _), (received, absences) = loops.scan(trade, start, jnp.arange(_ROUNDS))
    received = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), received)
    *blocks, absent = own.times(left)
    return bernoulli(*blocks, received, absent=jnp.concatenate([absent, absences]))


def exchanged(
    own: Hypotheses, tracks: Components, detections: Int[Array, "k n"], count: int
) -> Components:
    """`tracks` hold their `own` hypotheses, about a scan with `count` places."""
    chances = jnp.exp(lax.stop_gradient(own.detected.log_weights))
    is_claim = chances > _CONTESTED
    claimants = group_sum(is_claim.ravel().astype(jnp.int32), detections.ravel(), count)
    return loops.cond_for_batch(
        jnp.all(claimants < 2),
        lambda: tracks,
        lambda: _traded(own, tracks, jnp.where(is_claim, chances, 0), detections, count),
    )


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

    def _associate(self, predicted: Components, evidence: Evidence) -> Verdict:
        detected, detections, missed, newborn, _ = evidence
        doubt, least = -jnp.expm1(predicted.log_weights), least_weight(predicted.dtype)
        # A target that can be neither absent nor missed still ends, if nothing is near it.
        is_bound = doubt + jnp.exp(missed.log_weights) < least
        absent = safe_log(jnp.where(is_bound, least, jnp.where(doubt < 1e-30, 0, doubt)))
        unseen, untracked = (
            logsumexp(jnp.stack([absent, missed.log_weights]), 0),
            evidence.untracked,
        )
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
