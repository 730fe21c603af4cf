"""The dynamics or the observation of one step, ready to act on many states at once."""

import abc
import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks.status import Fault, first_fault
from .._linalg import linalg as la
from .._xla.random import Seed
from ..densities.components import Components, Independent
from ..densities.separable import Separable, Terms
from .sighting import Sighting

_MAX_TURN = 3.0
"""How far a point may lie from its mean in an angle: just short of π, where it would alias."""


@dataclasses.dataclass(frozen=True)
class AbstractStep(abc.ABC):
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

    source: Components
    additive: bool
    state_angles: tuple[int, ...]
    angles: tuple[int, ...]
    valid: Bool[Array, ""]
    u: PyTree
    held: bool
    sighting: Sighting | None = None
    terms: Terms | None = None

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
        return self.source.dense()

    @property
    def scales(self) -> Float[Array, " m"] | None:
        """If many sensors, or any with `terms`, have independent noise: its standard deviations."""
        source = self.source
        is_many = self.additive and self.sighting is not None and source.dimension > la.SMALL
        is_apart = is_many or self.terms is not None
        return source.scales if is_apart and type(source) is Independent else None

    def in_turn(self) -> Self:
        """For a caller that can take a separable noise one sensor at a time, or needs only moments.

        Without this, such a noise is the mixture of all its cases.
        """
        if not (self.additive and isinstance(self.source, Separable)):
            return self
        return dataclasses.replace(self, source=self.source.matched(), terms=self.source.terms)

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
        outputs = self(means[:, None] + la.join([jnp.zeros_like(offsets[0][:, :1]), *offsets], 1))
        return outputs[:, 0], outputs[:, 1:] - outputs[:, :1]

    def _turns(self, offsets: Float[Array, "n p *b"]) -> Float[Array, "angles p *b"]:
        return offsets[np.array(self.state_angles)]

    def apply(self, states: Float[Array, "d *b"], noise: Float[Array, "q *b"]) -> Array:
        """The outputs for given values of the noise, angles not yet wrapped."""
        return self(states) + noise if self.additive else self(la.join([states, noise], 0))

    def argument(self, dimension: int) -> jax.ShapeDtypeStruct:
        """What it acts on, for a state of this dimension."""
        size = dimension + (0 if self.additive else self.source.dimension)
        return jax.ShapeDtypeStruct((size,), self.source.dtype)

    def dynamics_fault(self, is_finite: Bool[Array, ""]) -> Int[Array, ""]:
        """What is wrong with a prediction, given whether its result is finite."""
        return first_fault(
            (~self.valid, Fault.INVALID_DYNAMICS_NOISE), (~is_finite, Fault.DYNAMICS_NOT_FINITE)
        )
