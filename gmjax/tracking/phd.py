"""The Gaussian-mixture probability hypothesis density (GM-PHD) filter.

Vo and Ma, "The Gaussian mixture probability hypothesis density filter", 2006. In the symbols of
step.py, which also has the prediction, the intensity v = Σᵢ wᵢ pᵢ + D is updated to

    v⁺(x) = (1 − P_D(x)) v(x) + Σⱼ P_D(x) g(yⱼ | x) v(x) / Zⱼ
    Zⱼ = λ(yⱼ) + ∫ P_D(x) g(yⱼ | x) v(x) dx

Its components are then pruned and merged. If the predicted targets are taken to be a Poisson
process, the scan's log-likelihood is Σⱼ log Zⱼ − ∫ P_D v dx − ∫ λ dy.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax import checks, loops
from .._jax.loops import save_choice
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import group_sum, take, with_positive_pivots
from .._numerics.weights import safe_log
from ..densities.components import Components, concatenate_mixtures
from ..linearization.rule import AbstractRule, Linearized
from ..mixtures.moment_matching import merge_groups
from ..models.multi_target import MultiTargetModel
from .association import Assignments, largest_by_detection
from .state import Tracks, select_heaviest
from .step import AssociationHypotheses, AssociationResult
from .tracker import AbstractTracker


class PHD(AbstractTracker):
    """The Gaussian-mixture probability hypothesis density (GM-PHD) filter, with labels.

    It propagates the intensity of the targets (Vo and Ma, "The Gaussian mixture probability
    hypothesis density filter", 2006), so a component's weight is its expected number of targets.
    Its heaviest descendant keeps its label. The last slots hold the births that were never
    detected, which merge with no track.

    Args:
        num_components: The number of slots, for tracks and for those births together.
        rule: How the model is linearised for each Gaussian.
        threshold: Components of less weight are pruned.
        merge_distance: Components merge within this squared Mahalanobis distance.
        max_candidates: As for `PMB`.
        num_ages: As for `PMB`.
    """

    num_components: int = eqx.field(static=True)
    merge_distance: float = eqx.field(static=True)

    def __init__(
        self,
        num_components: int = 100,
        rule: AbstractRule = Linearized(),
        *,
        threshold: float = 1e-5,
        merge_distance: float = 4.0,
        max_candidates: int = 8,
        num_ages: int = 3,
    ):
        super().__init__(rule, threshold, max_candidates, num_ages)
        self.num_components = checks.count(num_components, "num_components")
        distance = checks.numeric(merge_distance, "merge_distance")
        checks.shape(distance, (), "merge_distance", ", one number")
        if not distance >= 0:
            raise ValueError(f"`merge_distance` must not be negative; got {merge_distance}.")
        self.merge_distance = float(merge_distance)

    def _num_tracks(self, model: MultiTargetModel) -> int:
        births = self._num_undetected(model)
        if births >= self.num_components:
            raise ValueError(
                f"`num_components` is {self.num_components}, but the undetected births alone need "
                f"{births}. Raise it, or lower `num_ages`."
            )
        return self.num_components - births

    def _reported(self, tracks: Tracks, undetected: Components) -> tuple[Components, Array]:
        """The undetected births are part of the intensity. They follow, with the first labels."""
        num_births = len(undetected.log_weights)
        track_labels = jnp.where(tracks.labels < 0, -1, tracks.labels + num_births)
        birth_labels = jnp.arange(num_births, dtype=jnp.int32)
        birth_labels = jnp.where(undetected.log_weights > -jnp.inf, birth_labels, -1)
        labels = jnp.concatenate([track_labels, birth_labels])
        return concatenate_mixtures(tracks.slots, undetected), labels

    def _associate(
        self, predicted: Components, hypotheses: AssociationHypotheses
    ) -> AssociationResult:
        detected, candidates, missed, new_targets, _ = hypotheses
        log_no_track = hypotheses.log_no_track
        num_candidates, num_tracks = candidates.shape
        num_detections = len(log_no_track)

        # Each Zⱼ is summed relative to its largest term.
        log_scales = largest_by_detection(detected.log_weights, candidates, log_no_track)
        pairs = jnp.exp(detected.log_weights - take(log_scales, candidates))
        from_tracks = group_sum(pairs.ravel(), candidates.ravel(), num_detections)
        from_no_track = jnp.exp(log_no_track - log_scales)
        log_z = log_scales + safe_log(from_tracks + from_no_track)
        is_unassociated = from_tracks <= from_no_track
        expected_detections = jnp.sum(jnp.exp(predicted.log_weights) - jnp.exp(missed.log_weights))
        log_likelihood = jnp.sum(log_z) - expected_detections

        log_z = jnp.where(log_z > -jnp.inf, log_z, 0)
        log_probabilities = detected.log_weights - take(log_z, candidates)
        detected = detected.replace(log_weights=log_probabilities)
        new_targets = new_targets.replace(log_weights=new_targets.log_weights - log_z)

        # Prune. However light, an unassociated detection begins a track, which lasts if it grows.
        log_threshold = math.log(self.threshold)
        is_kept = log_probabilities > jnp.minimum(log_threshold, predicted.log_weights)[None]
        children = concatenate_mixtures(
            detected.where(is_kept).flatten(),
            missed.where(missed.log_weights > log_threshold),
            new_targets.where(is_unassociated | (new_targets.log_weights > log_threshold)),
        )
        slots = jnp.arange(num_tracks)
        no_parents = jnp.full(num_detections, num_tracks)
        parents = jnp.concatenate([jnp.repeat(slots, num_candidates), slots, no_parents])
        existing, new, origins, dropped = self._merge(children, parents, num_tracks)
        detections = [candidates.T.ravel(), jnp.full(num_tracks, -1), jnp.arange(num_detections)]
        taken = take(jnp.concatenate(detections, dtype=jnp.int32), origins)
        assignments = Assignments(taken, (taken >= 0).astype(predicted.dtype))
        return AssociationResult(
            existing, new, assignments, log_probabilities, is_unassociated, log_likelihood, dropped
        )

    def _merge(
        self, children: Components, parents: Int[Array, " c"], num_tracks: int
    ) -> tuple[Components, Components, Int[Array, " merged"], Float[Array, ""]]:
        """Merge the children. Return each track's successor, and the other components.

        After those come the heaviest child in each of them all, and the weight that was left out.

        `parents` has each child's track, or `num_tracks` for none. A merged component descends from
        the parent of its heaviest member, and a track's heaviest descendant succeeds it.
        """
        # Merging takes quadratic time, so only the heaviest take part.
        count = min(2 * num_tracks + 8, len(parents))
        heaviest, _, dropped = select_heaviest(children.log_weights, count)
        children = children.take(heaviest)
        ranks = jnp.arange(count)
        leaders = _greedy_clusters(lax.stop_gradient(children), self.merge_distance)
        merged = merge_groups(children, leaders, ranks)

        parents = jnp.where(merged.log_weights > -jnp.inf, parents[heaviest], num_tracks)
        successors = jnp.full(num_tracks, count).at[parents].min(ranks, mode="drop")
        is_successor = jnp.zeros(count, bool).at[successors].set(True, mode="drop")
        existing = merged.take(successors.clip(max=count - 1)).where(successors < count)
        origins = jnp.concatenate([take(heaviest, successors.clip(max=count - 1)), heaviest])
        return existing, merged.where(~is_successor), origins, dropped


def _greedy_clusters(components: Components, max_distance: float) -> Int[Array, " k"]:
    """Return the leader of each component's cluster, for components in descending order of weight.

    This is Vo and Ma's merging rule. The heaviest component j that is in no cluster yet leads one
    of all such components i with

        (mᵢ − mⱼ)ᵀ Pᵢ⁻¹ (mᵢ − mⱼ) ≤ max_distance
    """
    slots = jnp.arange(len(components.log_weights))
    whiteners = la.inverse_lower(with_positive_pivots(components.factors))

    def add_cluster(leaders: Array) -> Array:
        leader = jnp.argmin(leaders)  # The first that still has −1.
        differences = wrap(components.means - components.means[:, leader, None], components.angles)
        is_near = (la.square_norms(whiteners, differences) <= max_distance) | (slots == leader)
        return jnp.where((leaders < 0) & is_near, leader, leaders)

    start = jnp.where(components.log_weights > -jnp.inf, -1, slots)
    return save_choice(loops.while_loop(lambda leaders: jnp.any(leaders < 0), add_cluster, start))
