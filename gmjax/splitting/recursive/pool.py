"""Every component that a recursive split has looked at, in arrays of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Float32, Int

from ..._linalg.factors import take
from ..._linalg.weights import rough_log
from ..._xla.fusion import quotient
from ...reduction.thinning import survivors
from .assess import Assessment


class Descendants(NamedTuple):
    """Of a root N(m, L Lᵀ), the Gaussian with mean m + L · offset and factor L · shrink."""

    roots: Int[Array, " k"]
    log_shares: Float[Array, " k"]
    offsets: Float[Array, "n k"]
    shrinks: Float[Array, "n n k"]


class Pool(NamedTuple):
    """Entries are appended in batches. A leaf is an entry that has not been split.

    Attributes:
        table: A row for each entry, so that a gather reads neighbouring numbers.
        ranks: A leaf's log weight, given the sighting; −inf for every other entry.
        errors: log(1 + e).
        strays: The prior weight of an entry on which the function is not defined, and otherwise 0.
    """

    table: Float[Array, "size fields"]
    ranks: Float32[Array, " size"]
    errors: Float32[Array, " size"]
    strays: Float32[Array, " size"]

    @staticmethod
    def empty(size: int, n: int, dtype: DTypeLike) -> "Pool":
        zeros = jnp.zeros(size, jnp.float32)
        return Pool(jnp.zeros((size, 3 + 2 * n + n * n), dtype), zeros - jnp.inf, zeros, zeros)

    def append(
        self, start: Array, batch: Descendants, log_weights: Float[Array, " k"], found: Assessment
    ) -> "Pool":
        heads = jnp.stack([found.share, batch.roots.astype(found.share.dtype), batch.log_shares])
        shrinks = batch.shrinks.reshape(-1, len(log_weights))
        scores = jnp.where(found.defined, jnp.fmax(found.log_likelihood, -1e30), -1e30)
        # Where the function is not defined, nothing says that the sighting is unlikely.
        scores = jnp.where(found.defined, scores, jnp.max(scores))
        scores = jnp.where(scores > -1e30, scores, 0)
        new = Pool(
            jnp.concatenate([heads, found.axis, batch.offsets, shrinks]).T,
            log_weights + scores,
            jnp.log1p(found.error),
            jnp.where(found.defined, 0, jnp.exp(jnp.maximum(log_weights, -60))),
        )
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y.astype(x.dtype), start, 0), self, new
        )

    def without(self, slots: Int[Array, " k"]) -> "Pool":
        """These entries are leaves no more. Slots past the end are ignored."""
        return self._replace(ranks=self.ranks.at[slots].set(-jnp.inf, mode="drop"))

    def axis_shares(self, slots: Int[Array, " k"]) -> Float[Array, " k"]:
        return self.table[slots, 0]

    def read(self, slots: Int[Array, " k"], n: int) -> tuple[Descendants, Float[Array, "n k"]]:
        """Some entries, and the axes along which they bend."""
        fields = jnp.split(self.table[slots].T, [3, 3 + n, 3 + 2 * n])
        (_, roots, log_shares), axes, offsets, shrinks = fields
        return Descendants(
            roots.astype(jnp.int32), log_shares, offsets, shrinks.reshape(n, n, -1)
        ), axes

    def weights(self) -> tuple[Float32[Array, " size"], Float32[Array, " size"]]:
        """The leaves' weights, and roughly their logarithms."""
        shifted = self.ranks - jnp.max(self.ranks)
        weights = jnp.where(shifted < -60, 0, jnp.exp(jnp.maximum(shifted, -60)))
        total = jnp.sum(weights)
        return quotient(weights, total), shifted - rough_log(total)

    def leaves(self, capacity: int, n: int) -> tuple[Descendants, Array, Array]:
        """The leaves, used slots first; the error left; and the stray weight, which is dropped.

        If there are too many, the lightest are thinned out, and their weight counts as error.
        """
        weights = self.weights()[0]
        stray = jnp.sum(jnp.where(self.ranks > -jnp.inf, self.strays, 0))
        usable = (self.ranks > -jnp.inf) & (self.strays == 0)
        slots, used, chances = survivors(weights, usable, capacity, 256)
        leaves = self.read(slots, n)[0]
        boosts = -jnp.log(take(chances, slots).astype(self.table.dtype))
        leaves = leaves._replace(log_shares=jnp.where(used, leaves.log_shares + boosts, -jnp.inf))
        error = jnp.sum(jnp.where(usable, weights, 0) * (self.errors + (chances < 1))) + stray
        return leaves, error.astype(self.table.dtype), stray
