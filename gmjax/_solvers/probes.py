"""Evaluations around a centre, and the derivatives that their differences give."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .quasi_newton import Sample

_MOST_PAIRED = 16
"""Above this many coordinates, cross terms come from gradients alone."""


def _pairs(p: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(p if p <= _MOST_PAIRED else 0, 1)


class Probes(NamedTuple):
    """The first `wanted` moves from a centre are to be evaluated, and `done` have been."""

    centre: Float[Array, " p"]
    moves: Float[Array, "n p"]
    values: Float[Array, " n"]
    gradients: Float[Array, "n p"]
    wanted: Int[Array, ""]
    done: Int[Array, ""]

    @staticmethod
    def of(centre: Array, moves: Array, count: Array | int) -> "Probes":
        moves = jnp.pad(
            moves,
            [(0, max(2 * (len(centre) + len(_pairs(len(centre))[0])) + 1, 6) - len(moves)), (0, 0)],
        )
        zeros = jnp.zeros_like(moves)
        return Probes(centre, moves, zeros[:, 0], zeros, jnp.int32(count), jnp.int32(0))

    @staticmethod
    def around(centre: Float[Array, " p"], moves: Float[Array, "p p"]) -> "Probes":
        """For `wide`: both ways along each move, and between each two; and last the centre."""
        i, j = _pairs(len(centre))
        between = (moves[i] + moves[j]) / 2**0.5
        moves = jnp.vstack([moves, -moves, between, -between])
        return Probes.of(centre, moves, len(moves) + 1)

    def after(self, new: Sample) -> "Probes":
        return self._replace(
            values=self.values.at[self.done].set(new.value),
            gradients=self.gradients.at[self.done].set(new.gradient),
            done=self.done + 1,
        )

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self.gradients + self.values[:, None]))

    # The rest is for moves that are followed by their opposites.

    def miss(self, centre: Sample) -> Float[Array, ""]:
        """How far Simpson's rule on the gradients is from the rise across the first two points."""
        slopes = self.gradients[0] + 4 * centre.gradient + self.gradients[1]
        return self.values[0] - self.values[1] - jnp.sum(self.moves[0] * slopes) / 3

    def narrow(self, centre: Sample) -> Float[Array, "p p"]:
        """How the gradient changes with each coordinate, from moves along them."""
        p = len(self.centre)
        ahead, behind = self.gradients[:p], self.gradients[p : 2 * p]
        changes = jnp.where(self.wanted == p, ahead - centre.gradient[None], (ahead - behind) / 2)
        return changes / jnp.diagonal(self.moves[:p])[:, None]

    def wide(
        self, centre: Sample, span: Float[Array, ""], is_kept: Bool[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Float[Array, " p"], Bool[Array, ""]]:
        """The Hessian and gradient of the trend, and whether the noise lets them be trusted.

        The moves are about `span` independent standard errors. Those not kept count as level.
        """
        p, (i, j) = len(self.centre), _pairs(len(self.centre))
        moves, kept = self.moves[:p], is_kept[:, None] & is_kept[None]
        ahead, behind = jnp.split(self.gradients[: 2 * p] @ moves.T, 2)
        middle, rates = moves @ centre.gradient, (ahead - behind) / 2
        slopes = (2 * middle + jnp.mean(ahead + behind, 0)) / 4
        noise = _mean_square(ahead + behind - 2 * middle[None], kept) / (6 * span**2)

        ends = np.cumsum([p, p, len(i), len(i)]).tolist()
        above, below, over, under, _ = jnp.split(self.values - centre.value, ends)
        rises, own = (above - below) / 2, above + below
        cross = over + under - (own[i] + own[j]) / 2
        hessian = jnp.where(jnp.eye(p, dtype=bool), own[None], rates)
        hessian = hessian.at[i, j].set(cross).at[j, i].set(cross)
        scatter = _mean_square((over - under) / 2 - (rises[i] + rises[j]) / 2**0.5, kept[i, j])

        # Values see the jumps, but bend over so long a way. Gradients serve if they are quiet.
        rises += (slopes - rises) / (1 + noise / 0.01)
        hessian += (rates - hessian) / (1 + noise / 0.03)
        is_quiet = (noise < 25) & (scatter < (span**2 / 4) ** 2) & jnp.all(is_kept | (abs(own) < 1))
        inverse = jnp.linalg.inv(moves)
        hessian = inverse @ jnp.where(kept, hessian, 0) @ inverse.T
        return hessian, inverse @ jnp.where(is_kept, rises, 0), is_quiet


def _mean_square(x: Array, counts: Array) -> Float[Array, ""]:
    return jnp.sum(jnp.where(counts, x**2, 0)) / jnp.maximum(jnp.sum(counts, dtype=x.dtype), 1)
