"""Which track made which detection, by belief propagation.

Williams and Lau, "Approximate evaluation of marginal association probabilities with belief
propagation", 2014. It is exact where tracks and their detections form no circle.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._jax import loops
from .._numerics import linalg as la
from .._numerics.factors import group_sum, take

_MOST_ROUNDS = 300


def least_weight(dtype: DTypeLike) -> float:
    """What an impossible choice is raised to, so that messages and derivatives stay finite."""
    return 1e-30 if dtype == jnp.float64 else 1e-12


class Marginals(NamedTuple):
    """Logarithms of the chances of each pair, of a track's having no detection, and conversely."""

    pairs: Float[Array, "k n"]
    unseen: Float[Array, " n"]
    unclaimed: Float[Array, " j"]
    log_evidence: Float[Array, ""]


class _Graph(NamedTuple):
    """The weights of the same, none of them above 1."""

    pairs: Float[Array, "k n"]
    unseen: Float[Array, " n"]
    unclaimed: Float[Array, " j"]
    detections: Int[Array, "k n"]

    def by_detection(self, x: Float[Array, "k n"]) -> Float[Array, " j"]:
        return group_sum(x.ravel(), self.detections.ravel(), len(self.unclaimed))

    def claims(self, offers: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """The messages from tracks to detections, given those that come back."""
        is_other = ~jnp.eye(len(offers), dtype=bool)[..., None]
        others = la.total(jnp.where(is_other, (self.pairs * offers)[:, None], 0))
        return self.pairs / (self.unseen[None] + others)

    def offers(self, claims: Float[Array, "k n"]) -> Float[Array, "k n"]:
        # A claim that outweighs the rest is left out of the sum, since subtracting would lose them.
        totals = take(self.unclaimed + self.by_detection(claims), self.detections)
        is_top = claims > 0.75 * totals
        rests = self.unclaimed + self.by_detection(jnp.where(is_top, 0, claims))
        return 1 / jnp.where(is_top, take(rests, self.detections), totals - claims)


def _settled(step: Callable, start: Array, is_moving: Callable) -> Array:
    def again(carry: tuple) -> tuple:
        new = step(carry[0])
        return new, jnp.any(is_moving(carry[0], new)), carry[2] + 1

    carry = start, jnp.ones((), bool), jnp.int32(0)
    return loops.while_loop(lambda c: c[1] & (c[2] < _MOST_ROUNDS), again, carry)[0]


def _log_offers(graph: _Graph) -> Float[Array, "k n"]:
    """At the fixed point. Its derivative is implicit, so that no round is kept."""
    tolerance = 1e-6 if graph.pairs.dtype == jnp.float64 else 1e-4

    def exchange(offers: Array) -> Array:
        return graph.offers(graph.claims(offers))

    def solve(_: Callable, start: Array) -> Array:
        def is_moving(old: Array, new: Array) -> Array:
            return (graph.pairs > 0) & (jnp.abs(new - old) > tolerance * new)

        return jnp.log(_settled(exchange, jnp.exp(start), is_moving))

    def invert(linear: Callable, b: Array) -> Array:
        least = tolerance * jnp.max(jnp.abs(b))
        return _settled(lambda x: x + b - linear(x), b, lambda old, new: abs(new - old) > least)

    return lax.custom_root(
        lambda x: x - jnp.log(exchange(jnp.exp(x))),
        jnp.zeros_like(graph.pairs),
        solve,
        lambda linear, b: lax.custom_linear_solve(linear, b, invert, invert),
    )


def largest_by_detection(
    pairs: Float[Array, "k n"], detections: Int[Array, "k n"], own: Float[Array, " j"]
) -> Float[Array, " j"]:
    """The largest log weight of each detection, as a constant; 0 if it has none."""
    pairs, own = lax.stop_gradient((pairs, own))
    largest = own.at[detections].max(pairs, mode="promise_in_bounds")
    return jnp.where(largest > -jnp.inf, largest, 0)


def associate(
    pairs: Float[Array, "k n"],
    unseen: Float[Array, " n"],
    unclaimed: Float[Array, " j"],
    detections: Int[Array, "k n"],
) -> Marginals:
    """From log weights, of which `unseen` are finite. The evidence is Bethe's approximation."""
    scales = largest_by_detection(pairs, detections, unclaimed)
    unclaimed = jnp.maximum(unclaimed - scales, math.log(least_weight(pairs.dtype)))
    pairs = pairs - take(scales, detections)
    graph = _Graph(jnp.exp(pairs), jnp.exp(unseen), jnp.exp(unclaimed), detections)
    log_offers = _log_offers(graph)
    offers = jnp.exp(log_offers)
    claims = graph.claims(offers)
    rows = jnp.log(graph.unseen + la.total(graph.pairs * offers))
    columns = jnp.log(graph.unclaimed + graph.by_detection(claims))
    evidence = jnp.sum(rows - la.total(jnp.log1p(claims * offers))) + jnp.sum(columns + scales)
    return Marginals(pairs + log_offers - rows[None], unseen - rows, unclaimed - columns, evidence)
