"""The dynamics or the observation of one step, ready to act on many states at once."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks.status import Fault, first_fault
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._xla.continuity import jumps
from .._xla.fusion import stored
from .._xla.linearity import is_affine
from .._xla.random import Seed
from .._xla.trigonometry import with_polynomials
from ..densities.components import Components, Independent
from .sighting import Sighting

_MAX_TURN = 3.0
"""How far a point may lie from its mean in an angle: just short of π, where it would alias."""

_NEAR = 1 / 64
"""The share of an offset at which an output's rate of turning is read."""


@dataclasses.dataclass(frozen=True)
class StepFunction:
    """A model function with its input filled in and its noise factored.

    Attributes:
        fn: Acts on one state or, if the noise is not additive, on a state and a noise stacked.
        source: The noise, which may be held as variances.
        state_angles: The coordinates of the state that wrap.
        angles: The outputs that wrap.
        valid: Whether the noise is a density.
        u: The input.
        held: Whether derivatives treat the place where `fn` is linearised as fixed.
        sighting: In an update, what is about to be taken in.
    """

    fn: Callable[[Float[Array, " n"]], Float[Array, " m"]]
    source: Components
    additive: bool
    state_angles: tuple[int, ...]
    angles: tuple[int, ...]
    valid: Bool[Array, ""]
    u: PyTree
    held: bool
    sighting: Sighting | None = None

    @property
    def noise(self) -> Components:
        return self.source.dense()

    @property
    def scales(self) -> Float[Array, " m"] | None:
        """If many sensors have additive and independent noise, its standard deviations."""
        source = self.source
        is_many = self.additive and self.sighting is not None and source.dimension > la.SMALL
        return source.scales if is_many and isinstance(source, Independent) else None

    def __call__(self, points: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
        fn = self.fn
        for _ in points.shape[1:]:
            fn = jax.vmap(fn, 1, 1)
        if points.ndim > 1:
            fn = with_polynomials(fn, points)
        # On many points, a model that is fused with its neighbours is several times slower.
        return stored(fn(stored(points))) if points.size >= 2**13 else fn(points)

    def deviations(
        self, means: Float[Array, "n *b"], offsets: Float[Array, "n p *#b"]
    ) -> tuple[Float[Array, "m *b"], Float[Array, "m p *b"]]:
        """The output at the mean, and how the outputs at the offsets differ from it."""
        shrink: Array | float = 1.0
        if self.state_angles:
            # Points of a very wide angle are drawn in, and their deviations scaled back up.
            turn = jnp.max(jnp.abs(self._turns(offsets)), (0, 1), keepdims=True)
            shrink = _MAX_TURN / jnp.maximum(turn, _MAX_TURN)
        middle, deviations = self._unwrapped(means, offsets * shrink)
        return middle, deviations / shrink

    def _unwrapped(self, means: Array, offsets: Array) -> tuple[Array, Array]:
        """An angle may differ by more than half a turn, as after a wide rate has moved it."""

        def differences(*parts: Array) -> tuple[Array, Array]:
            outputs = self(means[:, None] + la.join([jnp.zeros_like(offsets[:, :1]), *parts], 1))
            return outputs[:, 0], outputs[:, 1:] - outputs[:, :1]

        like = jax.ShapeDtypeStruct(means.shape[:1], means.dtype)
        if not self.angles or not (kinds := jumps(self.fn, like)):
            return differences(offsets)
        if kinds == {"atan2"} and self.sighting is not None:
            # A bearing turns by less than half a turn along any line.
            middle, found = differences(offsets)
            return middle, wrap(found, self.angles)
        # The function may have wrapped its outputs. If they turn evenly, the turns are put back.
        middle, found = differences(offsets, _NEAR * offsets)
        found, near = jnp.split(wrap(found, self.angles), 2, 1)
        excess = jax.lax.stop_gradient(near / _NEAR - found)
        miss = wrap(excess, self.angles)
        return middle, found + jnp.where(jnp.abs(miss) < 1, excess - miss, 0)

    def _turns(self, offsets: Float[Array, "n p *b"]) -> Float[Array, "angles p *b"]:
        return offsets[np.array(self.state_angles)]

    def apply(self, states: Float[Array, "d *b"], noise: Float[Array, "q *b"]) -> Array:
        """The outputs for given values of the noise, angles not yet wrapped."""
        return self(states) + noise if self.additive else self(la.join([states, noise], 0))

    def draw(self, states: Float[Array, "d n"], seed: Seed) -> Float[Array, "m n"]:
        """A random output for each state."""
        return wrap(self.apply(states, self.source.draw(states.shape[1], seed)), self.angles)

    def is_affine(self, dimension: int) -> bool:
        """Whether `fn` plainly is, for a state of this dimension. False says nothing."""
        return is_affine(self.fn, self.argument(dimension))

    def argument(self, dimension: int) -> jax.ShapeDtypeStruct:
        """What `fn` takes, for a state of this dimension."""
        size = dimension + (0 if self.additive else self.source.dimension)
        return jax.ShapeDtypeStruct((size,), self.source.dtype)

    def dynamics_fault(self, is_finite: Bool[Array, ""]) -> Int[Array, ""]:
        """What is wrong with a prediction, given whether its result is finite."""
        return first_fault(
            (~self.valid, Fault.INVALID_DYNAMICS_NOISE), (~is_finite, Fault.DYNAMICS_NOT_FINITE)
        )
