"""What the trackers share: their settings, and what they are told of a scan."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._checks import checks
from .._linalg.weights import log_sum
from ..densities.components import Components
from ..models.multi_target import MultiTargetModel
from ..propagation.rule import AbstractRule
from .state import Tracks


class Evidence(NamedTuple):
    """The Gaussians under each hypothesis, weighed by all but their rivals.

    Attributes:
        detected: Each of n tracks, given each of its k `detections`.
        missed: Each track, given none.
        newborn: The target that each of j detections would be, if it is a first sighting.
        clutter: The log density of false detections there. Padding counts as certain clutter.
    """

    detected: Components
    detections: Int[Array, "k n"]
    missed: Components
    newborn: Components
    clutter: Float[Array, " j"]

    @property
    def untracked(self) -> Float[Array, " j"]:
        """The log density of detections that no track made."""
        return log_sum(jnp.stack([self.clutter, self.newborn.log_weights]), 0)


class Verdict(NamedTuple):
    """What a tracker makes of that.

    Attributes:
        old: The tracks that were there, in their slots.
        new: Those that want a slot.
        pairs: The log chance that each track made each of its detections.
        is_unclaimed: For each detection, whether it is likelier than not that no track made it.
        log_likelihood: Of the scan, but for the chance that nothing untracked gave more.
        dropped: The weight that the tracker itself had no room for.
    """

    old: Components
    new: Components
    pairs: Float[Array, "k n"]
    is_unclaimed: Bool[Array, " j"]
    log_likelihood: Float[Array, ""]
    dropped: Float[Array, ""] | float = 0.0


class AbstractTracker(eqx.Module):
    rule: AbstractRule
    threshold: float = eqx.field(static=True)
    max_candidates: int = eqx.field(static=True)
    num_ages: int = eqx.field(static=True)

    def __init__(self, rule: AbstractRule, threshold: float, max_candidates: int, num_ages: int):
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Linearized()")
        if not 0 < threshold < 1:
            raise ValueError(f"`threshold` must lie strictly between 0 and 1; got {threshold}.")
        self.threshold = float(threshold)
        self.max_candidates = checks.count(max_candidates, "max_candidates")
        self.num_ages = checks.count(num_ages, "num_ages")

    def _num_undetected(self, model: MultiTargetModel) -> int:
        first = 0 if model.initial is None else len(model.initial.density.weights)
        return self.num_ages * len(model.birth.density.weights) + first

    @abc.abstractmethod
    def _num_tracks(self, model: MultiTargetModel) -> int: ...

    @abc.abstractmethod
    def _judge(self, predicted: Components, evidence: Evidence) -> Verdict: ...

    def _shown(self, tracks: Tracks, undetected: Components) -> tuple[Components, Array]:
        """The slots and labels of the result."""
        return tracks.slots, tracks.labels
