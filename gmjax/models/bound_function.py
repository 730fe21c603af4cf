"""The dynamics or the observation of one step, ready to act on many states at once.

One of the user's functions as a step.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.fusion import materialize
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._jax.trigonometry import with_polynomials
from .._numerics import linalg as la
from .._numerics.angles import wrap
from ..densities.components import Components, DiagonalGaussian, SensorMixtures, Separable
from .measurement import Measurement
from .structure import discontinuous_operations, is_affine

_MAX_TURN = 3.0
"""How far a point may lie from its mean in an angle: just short of π, where it would alias."""


@dataclasses.dataclass(frozen=True)
class AbstractBoundFunction(abc.ABC):
    """A function or a flow, with its input filled in and its noise factored.

    Attributes:
        source: The noise, which may be held as variances.
        state_angles: The coordinates of the state that wrap.
        angles: The outputs that wrap.
        valid: Whether the noise is a density.
        u: The input.
        held: Whether derivatives treat the place where it is linearised as fixed.
        sighting: In an update, what is about to be taken in.
        terms: Each sensor's own mixture, of which `source` has only the moments. See `in_turn`.
    """

    stored_noise: Components
    additive: bool
    state_angles: tuple[int, ...]
    angles: tuple[int, ...]
    valid: Bool[Array, ""]
    u: PyTree
    fixed_linearization: bool
    measurement: Measurement | None = None
    sensor_mixtures: SensorMixtures | None = None

    @abc.abstractmethod
    def __call__(self, points: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
        """It acts on states or, if the noise is not additive, on states and noises stacked."""

    @abc.abstractmethod
    def draw(self, states: Float[Array, "d n"], seed: Seed) -> Float[Array, "m n"]:
        """A random output for each state."""

    @abc.abstractmethod
    def is_affine(self, dimension: int) -> bool:
        """Whether it plainly is, for a state of this dimension. False says nothing."""

    @property
    def noise(self) -> Components:
        return self.stored_noise.dense()

    @property
    def scales(self) -> Float[Array, " m"] | None:
        """If many sensors, or any with `terms`, have independent noise: its standard deviations."""
        stored_noise = self.stored_noise
        is_many = (
            self.additive and self.measurement is not None and stored_noise.dimension > la.SMALL
        )
        is_apart = is_many or self.sensor_mixtures is not None
        return stored_noise.scales if is_apart and type(stored_noise) is DiagonalGaussian else None

    def for_sequential_update(self) -> Self:
        """For a caller that can take a separable noise one sensor at a time, or needs only moments.

        Without this, such a noise is the mixture of all its cases.
        """
        if not (self.additive and isinstance(self.stored_noise, Separable)):
            return self
        return dataclasses.replace(
            self,
            stored_noise=self.stored_noise.matched(),
            sensor_mixtures=self.stored_noise.sensor_mixtures,
        )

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
        return self._differences(means, offsets)

    def _differences(self, means: Array, *offsets: Array) -> tuple[Array, Array]:
        outputs = self(
            means[:, None] + la.concatenate([jnp.zeros_like(offsets[0][:, :1]), *offsets], 1)
        )
        return outputs[:, 0], outputs[:, 1:] - outputs[:, :1]

    def _turns(self, offsets: Float[Array, "n p *b"]) -> Float[Array, "angles p *b"]:
        return offsets[np.array(self.state_angles)]

    def apply(self, states: Float[Array, "d *b"], noise: Float[Array, "q *b"]) -> Array:
        """The outputs for given values of the noise, angles not yet wrapped."""
        return self(states) + noise if self.additive else self(la.concatenate([states, noise], 0))

    def argument(self, dimension: int) -> jax.ShapeDtypeStruct:
        """What it acts on, for a state of this dimension."""
        size = dimension + (0 if self.additive else self.stored_noise.dimension)
        return jax.ShapeDtypeStruct((size,), self.stored_noise.dtype)

    def dynamics_fault(self, is_finite: Bool[Array, ""]) -> Int[Array, ""]:
        """What is wrong with a prediction, given whether its result is finite."""
        return first_fault(
            (~self.valid, Fault.INVALID_DYNAMICS_NOISE), (~is_finite, Fault.DYNAMICS_NOT_FINITE)
        )


_NEAR = 1 / 64
"""The share of an offset at which an output's rate of turning is read."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class BoundFunction(AbstractBoundFunction):
    """`fn` acts on one point."""

    fn: Callable[[Float[Array, " n"]], Float[Array, " m"]]

    def __call__(self, points: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
        fn = self.fn
        for _ in points.shape[1:]:
            fn = jax.vmap(fn, 1, 1)
        if points.ndim > 1:
            fn = with_polynomials(fn, points)
        # On many points, a model that is fused with its neighbours is several times slower.
        return materialize(fn(materialize(points))) if points.size >= 2**13 else fn(points)

    def draw(self, states: Float[Array, "d n"], seed: Seed) -> Float[Array, "m n"]:
        return wrap(self.apply(states, self.stored_noise.draw(states.shape[1], seed)), self.angles)

    def is_affine(self, dimension: int) -> bool:
        return is_affine(self.fn, self.argument(dimension))

    def _unwrapped(self, means: Array, offsets: Array) -> tuple[Array, Array]:
        """An angle may differ by more than half a turn, as after a wide rate has moved it."""
        like = jax.ShapeDtypeStruct(means.shape[:1], means.dtype)
        if not self.angles or not (kinds := discontinuous_operations(self.fn, like)):
            return self._differences(means, offsets)
        if kinds == {"atan2"} and self.measurement is not None:
            # A bearing turns by less than half a turn along any line.
            middle, found = self._differences(means, offsets)
            return middle, wrap(found, self.angles)
        # The function may have wrapped its outputs. If they turn evenly, the turns are put back.
        middle, found = self._differences(means, offsets, _NEAR * offsets)
        found, near = jnp.split(wrap(found, self.angles), 2, 1)
        excess = jax.lax.stop_gradient(near / _NEAR - found)
        miss = wrap(excess, self.angles)
        return middle, found + jnp.where(jnp.abs(miss) < 1, excess - miss, 0)
