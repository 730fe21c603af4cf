"""Evaluations around a centre, and the derivatives that their differences give."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .quasi_newton import Sample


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
        moves = jnp.pad(moves, [(0, max(2 * len(centre) + 1, 6) - len(moves)), (0, 0)])
        zeros = jnp.zeros_like(moves)
        return Probes(centre, moves, zeros[:, 0], zeros, jnp.int32(count), jnp.int32(0))

    def after(self, new: Sample) -> "Probes":
        return self._replace(
            values=self.values.at[self.done].set(new.value),
            gradients=self.gradients.at[self.done].set(new.gradient),
            done=self.done + 1,
        )

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self.gradients + self.values[:, None]))

    # The rest is for n moves that are followed by their opposites.

    def misses(self, n: int, centre: Sample) -> Float[Array, " n"]:
        """How far Simpson's rule on the gradients is from the rise across each pair of points."""
        slopes = self.gradients[:n] + 4 * centre.gradient[None] + self.gradients[n : 2 * n]
        return self.values[:n] - self.values[n : 2 * n] - jnp.sum(self.moves[:n] * slopes, 1) / 3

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
        p = len(self.centre)
        moves, kept = self.moves[:p], is_kept[:, None] & is_kept[None]
        ahead, behind = jnp.split(self.gradients[: 2 * p] @ moves.T, 2)
        above, below, middle = self.values[:p], self.values[p : 2 * p], moves @ centre.gradient
        bends = jnp.where(kept, ahead + behind - 2 * middle[None], 0)
        noise = jnp.sum(bends**2) / (6 * span**2 * jnp.maximum(jnp.sum(kept, dtype=span.dtype), 1))
        # Gradients serve as far as they are quiet. Values see the jumps, and scatter less.
        slope, rise = (2 * middle + jnp.mean(ahead + behind, 0)) / 4, (above - below) / 2
        slope = rise + (slope - rise) / (1 + noise / 0.01)
        own, rate = above + below - 2 * centre.value, (ahead - behind) / 2
        own += (jnp.diagonal(rate) - own) / (1 + noise / 0.1)
        # Their cross terms are drawn towards those that the moves were chosen by.
        hessian = jnp.where(jnp.eye(p, dtype=bool), own[None], rate / (1 + noise * p / span**2))
        inverse = jnp.linalg.inv(moves)
        is_quiet = (noise < 2) & (jnp.mean(self.misses(p, centre) ** 2) < span**4)
        hessian = inverse @ jnp.where(kept, hessian, 0) @ inverse.T
        return hessian, inverse @ jnp.where(is_kept, slope, 0), is_quiet
