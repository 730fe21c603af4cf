"""Every component that a recursive split has looked at, in arrays of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Float32, Int

from ..._linalg.factors import take
from ..._linalg.weights import rough_log
from ..._xla.fusion import quotient
from ...reduction.thinning import survivors
from .assess import Assessment
from .sites import Descendants


class Pool(NamedTuple):
    """Entries are appended in batches. A leaf is an entry that has not been split.

    Attributes:
        table: A row for each entry, so that a gather reads neighbouring numbers.
        ranks: A leaf's log weight, given the sighting; −inf for every other entry.
        errors: log(1 + e).
        misfits: See `Assessment`.
        strays: The prior weight of an entry on which the function is not defined, and otherwise 0.
    """

    table: Float[Array, "size fields"]
    ranks: Float32[Array, " size"]
    errors: Float32[Array, " size"]
    misfits: Float32[Array, " size"]
    strays: Float32[Array, " size"]

    @staticmethod
    def of(log_weights: Float[Array, " k"], found: Assessment) -> "Pool":
        """Entries without their rows in `table`."""
        scores = jnp.where(found.defined, jnp.fmax(found.log_likelihood, -1e30), -1e30)
        # Where the function is not defined, nothing says that the sighting is unlikely.
        scores = jnp.where(found.defined, scores, jnp.max(scores))
        scores = jnp.where(scores > -1e30, scores, 0)
        strays = jnp.where(found.defined, 0, jnp.exp(jnp.maximum(log_weights, -60)))
        columns = log_weights + scores, jnp.log1p(found.error), jnp.fmin(found.misfit, 1e9), strays
        table = jnp.zeros((len(scores), 0), scores.dtype)
        return Pool(table, *(x.astype(jnp.float32) for x in columns))

    def with_rows(self, entries: Descendants, found: Assessment) -> "Pool":
        heads = jnp.stack(
            [entries.roots.astype(found.error.dtype), entries.log_shares, found.error]
        )
        bending = jnp.where(found.defined[None, None], found.bending, 0)
        matrices = (x.reshape(-1, x.shape[-1]) for x in (entries.shrinks, bending))
        return self._replace(table=jnp.concatenate([heads, entries.offsets, *matrices]).T)

    def with_room(self, extra: int) -> "Pool":
        padded = jax.tree.map(lambda x: jnp.pad(x, [(0, extra), (0, 0)][: x.ndim]), self)
        return padded._replace(ranks=jnp.pad(self.ranks, (0, extra), constant_values=-jnp.inf))

    def append(self, start: Array, new: "Pool") -> "Pool":
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), self, new)

    def without(self, slots: Int[Array, " k"]) -> "Pool":
        """These entries are leaves no more. Slots past the end are ignored."""
        return self._replace(ranks=self.ranks.at[slots].set(-jnp.inf, mode="drop"))

    def read(
        self, slots: Int[Array, " k"], n: int
    ) -> tuple[Descendants, Float[Array, " k"], Float[Array, "n n k"]]:
        """Some entries, their errors, and their matrices of bending."""
        fields = jnp.split(self.table[slots].T, [3, 3 + n, 3 + n + n * n])
        (roots, log_shares, errors), offsets, shrinks, bending = fields
        entries = Descendants(
            roots.astype(jnp.int32), log_shares, offsets, shrinks.reshape(n, n, -1)
        )
        return entries, errors, bending.reshape(n, n, -1)

    def weights(self) -> tuple[Float32[Array, " size"], Float32[Array, " size"]]:
        """The leaves' weights, and roughly their logarithms."""
        shifted = self.ranks - jnp.max(self.ranks)
        weights = jnp.where(shifted < -60, 0, jnp.exp(jnp.maximum(shifted, -60)))
        total = jnp.sum(weights)
        return quotient(weights, total), shifted - rough_log(total)

    def summary(self) -> tuple[Float32[Array, ""], Float32[Array, ""], Float32[Array, ""]]:
        """The leaves' mean error and misfit, and their stray weight."""
        weights = jnp.where(self.strays == 0, self.weights()[0], 0)
        stray = jnp.sum(jnp.where(self.ranks > -jnp.inf, self.strays, 0))
        return jnp.sum(weights * self.errors), jnp.sum(weights * self.misfits), stray

    def leaves(self, capacity: int, n: int) -> tuple[Descendants, Float32[Array, ""]]:
        """The leaves but for the strays, used slots first.

        If there are too many, the lightest are thinned out. Their weight is returned too.
        """
        weights, usable = self.weights()[0], (self.ranks > -jnp.inf) & (self.strays == 0)
        slots, used, chances = survivors(weights, usable, capacity, 256)
        leaves = self.read(slots, n)[0]
        boosts = -jnp.log(take(chances, slots).astype(self.table.dtype))
        leaves = leaves._replace(log_shares=jnp.where(used, leaves.log_shares + boosts, -jnp.inf))
        return leaves, jnp.sum(jnp.where(usable & (chances < 1), weights, 0))
