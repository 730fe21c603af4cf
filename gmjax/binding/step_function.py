"""One of the user's functions as a step."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.angles import wrap
from .._xla.continuity import jumps
from .._xla.fusion import stored
from .._xla.linearity import is_affine
from .._xla.random import Seed
from .._xla.trigonometry import with_polynomials
from .step import AbstractStep

_NEAR = 1 / 64
"""The share of an offset at which an output's rate of turning is read."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class StepFunction(AbstractStep):
    """`fn` acts on one point."""

    fn: Callable[[Float[Array, " n"]], Float[Array, " m"]]

    def __call__(self, points: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
        fn = self.fn
        for _ in points.shape[1:]:
            fn = jax.vmap(fn, 1, 1)
        if points.ndim > 1:
            fn = with_polynomials(fn, points)
        # On many points, a model that is fused with its neighbours is several times slower.
        return stored(fn(stored(points))) if points.size >= 2**13 else fn(points)

    def draw(self, states: Float[Array, "d n"], seed: Seed) -> Float[Array, "m n"]:
        return wrap(self.apply(states, self.source.draw(states.shape[1], seed)), self.angles)

    def is_affine(self, dimension: int) -> bool:
        return is_affine(self.fn, self.argument(dimension))

    def _unwrapped(self, means: Array, offsets: Array) -> tuple[Array, Array]:
        """An angle may differ by more than half a turn, as after a wide rate has moved it."""
        like = jax.ShapeDtypeStruct(means.shape[:1], means.dtype)
        if not self.angles or not (kinds := jumps(self.fn, like)):
            return self._differences(means, offsets)
        if kinds == {"atan2"} and self.sighting is not None:
            # A bearing turns by less than half a turn along any line.
            middle, found = self._differences(means, offsets)
            return middle, wrap(found, self.angles)
        # The function may have wrapped its outputs. If they turn evenly, the turns are put back.
        middle, found = self._differences(means, offsets, _NEAR * offsets)
        found, near = jnp.split(wrap(found, self.angles), 2, 1)
        excess = jax.lax.stop_gradient(near / _NEAR - found)
        miss = wrap(excess, self.angles)
        return middle, found + jnp.where(jnp.abs(miss) < 1, excess - miss, 0)
