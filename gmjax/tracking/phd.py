"""The Gaussian-mixture probability hypothesis density filter."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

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
from .association import largest_by_detection
from .state import Tracks, likeliest
from .tracker import AbstractTracker, Evidence, Verdict


def _leaders(components: Components, distance: float) -> Int[Array, " k"]:
    """For components in falling order of weight: the first left takes in all that are near it."""
    lower, slots = with_positive_pivots(components.factors), jnp.arange(len(components.log_weights))
    whiteners = la.inverse_lower(lower)

    def gather(leaders: Array) -> Array:
        first = jnp.argmin(leaders)
        gaps = wrap(components.means - components.means[:, first, None], components.angles)
        is_near = (la.square_norms(whiteners, gaps) <= distance) | (slots == first)
        return jnp.where((leaders < 0) & is_near, first, leaders)

    start = jnp.where(components.log_weights > -jnp.inf, -1, slots)
    return save_choice(loops.while_loop(lambda leaders: jnp.any(leaders < 0), gather, start))


class PHD(AbstractTracker):
    """The filter of Vo and Ma, "The Gaussian mixture probability hypothesis density filter", 2006.

    A component's weight is its expected number of targets. Its heaviest descendant keeps its label.
    The last slots hold the births that were never detected, which merge with no track.

    Args:
        num_components: The slots, for tracks and for those births.
        rule: How each Gaussian goes through the model.
        threshold: Lighter components are pruned.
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
        if not merge_distance >= 0:
            raise ValueError(f"`merge_distance` must not be negative; got {merge_distance}.")
        self.merge_distance = float(merge_distance)

    def _num_tracks(self, model: MultiTargetModel) -> int:
        if (births := self._num_undetected(model)) >= self.num_components:
            raise ValueError(
                f"`num_components` is {self.num_components}, but the undetected births alone need "
                f"{births}. Raise it, or lower `num_ages`."
            )
        return self.num_components - births

    def _reported(self, tracks: Tracks, undetected: Components) -> tuple[Components, Array]:
        own = jnp.arange(len(undetected.log_weights), dtype=jnp.int32)
        labels = jnp.where(tracks.labels < 0, -1, tracks.labels + len(own))
        own = jnp.where(undetected.log_weights > -jnp.inf, own, -1)
        return concatenate_mixtures(tracks.slots, undetected), jnp.concatenate([labels, own])

    def _associate(self, predicted: Components, evidence: Evidence) -> Verdict:
        (detected, detections, missed, newborn, _), untracked = evidence, evidence.untracked
        scales = largest_by_detection(detected.log_weights, detections, untracked)
        claims = jnp.exp(detected.log_weights - take(scales, detections))
        sums = group_sum(claims.ravel(), detections.ravel(), len(scales))
        totals = scales + safe_log(sums + jnp.exp(untracked - scales))
        expected = jnp.sum(jnp.exp(predicted.log_weights) - jnp.exp(missed.log_weights))
        log_likelihood, totals = jnp.sum(totals) - expected, jnp.where(totals > -jnp.inf, totals, 0)
        is_unclaimed = sums <= jnp.exp(untracked - scales)

        pairs, floor = detected.log_weights - take(totals, detections), math.log(self.threshold)
        detected = detected.replace(log_weights=pairs)
        detected = detected.where(pairs > jnp.minimum(floor, predicted.log_weights)[None])
        newborn = newborn.replace(log_weights=newborn.log_weights - totals)
        children = concatenate_mixtures(
            detected.flatten(),
            missed.where(missed.log_weights > floor),
            newborn.where(is_unclaimed | (newborn.log_weights > floor)),
        )
        slots = jnp.arange(len(missed.log_weights))
        parents = [jnp.repeat(slots, len(detections)), slots, jnp.full(len(scales), len(slots))]
        old, new, dropped = self._merged(children, jnp.concatenate(parents), len(slots))
        return Verdict(old, new, pairs, is_unclaimed, log_likelihood, dropped)

    def _merged(
        self, children: Components, parents: Int[Array, " c"], size: int
    ) -> tuple[Components, Components, Array]:
        """The heir of each slot, the other groups, and the weight left out."""
        places, is_kept = likeliest(children.log_weights, min(2 * size + 8, len(parents)))
        dropped = jnp.sum(jnp.where(is_kept, 0, jnp.exp(children.log_weights)))
        children, parents, order = children.take(places), parents[places], jnp.arange(len(places))
        leaders = _leaders(lax.stop_gradient(children), self.merge_distance)
        groups = merge_groups(children, leaders, order)
        parents = jnp.where(groups.log_weights > -jnp.inf, parents, size)
        heirs = jnp.full(size, len(order)).at[parents].min(order, mode="drop")
        is_heir = jnp.zeros(len(order), bool).at[heirs].set(True, mode="drop")
        old = groups.take(heirs.clip(max=len(order) - 1)).where(heirs < len(order))
        return old, groups.where(~is_heir), dropped
