"""Marginal association probabilities, by loopy belief propagation.

Williams and Lau, "Approximate evaluation of marginal association probabilities with belief
propagation", 2014. A joint association gives each track i at most one detection j, and each
detection at most one track. Its weight is a product of

    wᵢⱼ      for each track i that made detection j         `pairs`
    wᵢ₀      for each track that made no detection          `no_detection`
    w₀ⱼ      for each detection that no track made          `no_track`

Belief propagation iterates two sets of messages to their fixed point:

    μᵢⱼ = wᵢⱼ / (wᵢ₀ + Σ_{j′≠j} wᵢⱼ′ νⱼ′ᵢ)         from track i to detection j
    νⱼᵢ = 1 / (w₀ⱼ + Σ_{i′≠i} μᵢ′ⱼ)                from detection j to track i

The paper scales the weights so that wᵢ₀ = w₀ⱼ = 1. Here those stay, since either may be nearly 0.
The result is exact if the graph of tracks and their detections has no cycle.

Each of the n tracks has only k candidates among the j detections. So pairs and messages are held in
arrays of shape (k, n), and `candidates` gives the detection of each entry.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._numerics import linalg as la
from .._numerics.factors import group_sum, take

_MAX_ITERATIONS = 300

_MAX_CHANGE = 1e-4
"""A probability that still changes by this in a round could move by 0.03 in 300 more."""


def weight_floor(dtype: DTypeLike) -> float:
    """Return the weight given to an impossible event, to keep messages and derivatives finite."""
    return 1e-30 if dtype == jnp.float64 else 1e-12


class AssociationProbabilities(NamedTuple):
    """The marginal association probabilities, as logarithms.

    Attributes:
        pairs: log pᵢⱼ, that track i made its candidate j.
        no_detection: log pᵢ₀, that track i made no detection.
        no_track: log p₀ⱼ, that no track made detection j.
        log_evidence: log Z, for the total weight Z of all joint associations.
        is_unconverged: Whether the iteration stopped while the probabilities were still changing.
    """

    pairs: Float[Array, "k n"]
    no_detection: Float[Array, " n"]
    no_track: Float[Array, " j"]
    log_evidence: Float[Array, ""]
    is_unconverged: Bool[Array, ""]


class _AssociationGraph(NamedTuple):
    """The weights wᵢⱼ, wᵢ₀ and w₀ⱼ, scaled so that none is above 1, and the messages on them."""

    pairs: Float[Array, "k n"]
    no_detection: Float[Array, " n"]
    no_track: Float[Array, " j"]
    candidates: Int[Array, "k n"]

    def sum_over_tracks(self, x: Float[Array, "k n"]) -> Float[Array, " j"]:
        """Return Σᵢ xᵢⱼ for each detection j."""
        return group_sum(x.ravel(), self.candidates.ravel(), len(self.no_track))

    def messages_to_detections(self, nu: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Return μᵢⱼ = wᵢⱼ / (wᵢ₀ + Σ_{j′≠j} wᵢⱼ′ νⱼ′ᵢ)."""
        is_other = ~jnp.eye(len(nu), dtype=bool)[..., None]
        others = la.total(jnp.where(is_other, (self.pairs * nu)[:, None], 0))
        return self.pairs / (self.no_detection[None] + others)

    def messages_to_tracks(self, mu: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Return νⱼᵢ = 1 / (w₀ⱼ + Σ_{i′≠i} μᵢ′ⱼ)."""
        totals = take(self.no_track + self.sum_over_tracks(mu), self.candidates)
        # Subtracting a dominant message from the total would lose the others to cancellation. A
        # detection has at most one such message, so a second sum can leave it out.
        is_dominant = mu > 0.75 * totals
        without_dominant = self.no_track + self.sum_over_tracks(jnp.where(is_dominant, 0, mu))
        return 1 / jnp.where(is_dominant, take(without_dominant, self.candidates), totals - mu)


def association_probabilities(
    pairs: Float[Array, "k n"],
    no_detection: Float[Array, " n"],
    no_track: Float[Array, " j"],
    candidates: Int[Array, "k n"],
) -> AssociationProbabilities:
    """Return the association probabilities, from log wᵢⱼ, a finite log wᵢ₀, and log w₀ⱼ.

    With the messages at their fixed point:

        Zᵢ = wᵢ₀ + Σⱼ wᵢⱼ νⱼᵢ,      pᵢⱼ = wᵢⱼ νⱼᵢ / Zᵢ,      pᵢ₀ = wᵢ₀ / Zᵢ
        Zⱼ = w₀ⱼ + Σᵢ μᵢⱼ,          p₀ⱼ = w₀ⱼ / Zⱼ
        log Z ≈ Σᵢ log Zᵢ + Σⱼ log Zⱼ − Σᵢⱼ log(1 + μᵢⱼ νⱼᵢ)         Bethe's approximation
    """
    # Dividing all of one detection's weights by a constant changes Z, and no probability.
    log_scales = largest_by_detection(pairs, candidates, no_track)
    no_track = jnp.maximum(no_track - log_scales, math.log(weight_floor(pairs.dtype)))
    pairs = pairs - take(log_scales, candidates)
    graph = _AssociationGraph(jnp.exp(pairs), jnp.exp(no_detection), jnp.exp(no_track), candidates)

    log_nu = _belief_propagation(graph)
    nu = jnp.exp(log_nu)
    mu = graph.messages_to_detections(nu)
    log_z_tracks = jnp.log(graph.no_detection + la.total(graph.pairs * nu))
    log_z_detections = jnp.log(graph.no_track + graph.sum_over_tracks(mu))
    log_z_edges = la.total(jnp.log1p(mu * nu))
    log_pairs = pairs + log_nu - log_z_tracks[None]
    # A further round would change pᵢⱼ by about pᵢⱼ (1 − pᵢⱼ) times the relative change of νⱼᵢ.
    p = jnp.exp(log_pairs)
    changes = p * (1 - p) * jnp.abs(graph.messages_to_tracks(mu) / nu - 1)
    return AssociationProbabilities(
        is_unconverged=jnp.any(changes > _MAX_CHANGE),
        pairs=log_pairs,
        no_detection=no_detection - log_z_tracks,
        no_track=no_track - log_z_detections,
        log_evidence=jnp.sum(log_z_tracks - log_z_edges) + jnp.sum(log_z_detections + log_scales),
    )


class Assignments(NamedTuple):
    """For each track, what it did in a scan, given that its target exists.

    Attributes:
        detections: The likeliest detection; −1 if a miss is likelier than each.
        detected: The probability that it made any.
    """

    detections: Int[Array, " n"]
    detected: Float[Array, " n"]

    @staticmethod
    def of(
        log_pairs: Float[Array, "k n"],
        candidates: Int[Array, "k n"],
        log_missed: Float[Array, " n"],
    ) -> "Assignments":
        """From the weights of the tracks' hypotheses. A detection may occur in several."""
        log_scale = lax.stop_gradient(jnp.maximum(jnp.max(log_pairs, 0), log_missed))
        log_scale = jnp.where(log_scale > -jnp.inf, log_scale, 0)
        pairs = jnp.exp(log_pairs - log_scale[None])
        missed = jnp.exp(log_missed - log_scale)
        totals = la.total(jnp.where(candidates[:, None] == candidates[None], pairs[:, None], 0))
        best = jnp.take_along_axis(candidates, jnp.argmax(totals, 0)[None], 0, mode="clip")[0]
        detected = la.total(pairs)
        return Assignments(
            detections=jnp.where(jnp.max(totals, 0) > missed, best, -1),
            # The heaviest hypothesis has the weight 1, if there is any.
            detected=detected / jnp.maximum(detected + missed, 0.5),
        )


def largest_by_detection(
    pairs: Float[Array, "k n"], candidates: Int[Array, "k n"], no_track: Float[Array, " j"]
) -> Float[Array, " j"]:
    """Return each detection's largest log wᵢⱼ or log w₀ⱼ, as a constant; 0 if all are −inf."""
    pairs, no_track = lax.stop_gradient((pairs, no_track))
    largest = no_track.at[candidates].max(pairs, mode="promise_in_bounds")
    return jnp.where(largest > -jnp.inf, largest, 0)


def _belief_propagation(graph: _AssociationGraph) -> Float[Array, "k n"]:
    """Return log ν at the fixed point of the messages, starting from ν = 1.

    The derivative comes from the implicit function theorem, so no iteration has to be stored.
    """
    tolerance = 1e-6 if graph.pairs.dtype == jnp.float64 else 1e-4

    def pass_messages(nu: Array) -> Array:
        return graph.messages_to_tracks(graph.messages_to_detections(nu))

    def residual(log_nu: Array) -> Array:
        return log_nu - jnp.log(pass_messages(jnp.exp(log_nu)))

    def solve(_: Callable, log_nu: Array) -> Array:
        def has_changed(old: Array, new: Array) -> Array:
            return (graph.pairs > 0) & (jnp.abs(new - old) > tolerance * new)

        return jnp.log(_fixed_point(pass_messages, jnp.exp(log_nu), has_changed))

    def richardson(matvec: Callable, b: Array) -> Array:
        """Solve A x = b by x ← x + b − A x, which converges as the messages do."""
        limit = tolerance * jnp.max(jnp.abs(b))
        return _fixed_point(lambda x: x + b - matvec(x), b, lambda old, new: abs(new - old) > limit)

    def solve_tangent(matvec: Callable, b: Array) -> Array:
        return lax.custom_linear_solve(matvec, b, solve=richardson, transpose_solve=richardson)

    return lax.custom_root(residual, jnp.zeros_like(graph.pairs), solve, solve_tangent)


def _fixed_point(step: Callable, start: Array, has_changed: Callable) -> Array:
    """Iterate x ← step(x) until no entry `has_changed`, or `_MAX_ITERATIONS` times."""

    def should_continue(carry: tuple) -> Array:
        _, is_changing, count = carry
        return is_changing & (count < _MAX_ITERATIONS)

    def iterate(carry: tuple) -> tuple:
        old, _, count = carry
        new = step(old)
        return new, jnp.any(has_changed(old, new)), count + 1

    return loops.while_loop(should_continue, iterate, (start, jnp.ones((), bool), jnp.int32(0)))[0]
