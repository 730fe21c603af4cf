"""The dynamics or the measurement function of one step, ready to act on many states at once.

A bound function has its input u filled in and its noise factored. It is all that a rule or a filter
sees of the user's model. `binding.py` makes them.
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
from ..densities.components import Components, DiagonalGaussian, IndependentMixture, SensorMixtures
from ..densities.spaces.space import Space
from .measurement import Measurement
from .structure import discontinuous_operations, is_affine

_MAX_ANGLE_OFFSET = 3.0
"""How far a sigma point may lie from its mean in an angle: just short of π, where it aliases."""

_PROBE_FRACTION = 1 / 64
"""The fraction of an offset at which the rate of change of an output angle is measured."""


@dataclasses.dataclass(frozen=True)
class AbstractBoundFunction(abc.ABC):
    """A model function, or the flow of a differential equation, for one step.

    Attributes:
        stored_noise: The noise, which may be held as variances. `noise` has full factors.
        additive: Whether the output is f(x) + v, and not f(x, v).
        state_space: That of the state.
        space: That of the outputs.
        valid: Whether the noise is a valid density.
        u: The input.
        fixed_linearization: Whether derivatives treat the linearisation point as fixed.
        measurement: In an update, the measurement to condition on.
        sensor_mixtures: Each sensor's own mixture noise, of which `stored_noise` has only the
            moments. See `for_sequential_update`.
    """

    stored_noise: Components
    additive: bool
    state_space: Space
    space: Space
    valid: Bool[Array, ""]
    u: PyTree
    fixed_linearization: bool
    measurement: Measurement | None = None
    sensor_mixtures: SensorMixtures | None = None

    @abc.abstractmethod
    def __call__(self, points: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
        """Return f at states or, if the noise is not additive, at augmented states (x, v)."""

    @abc.abstractmethod
    def draw(self, states: Float[Array, "d n"], seed: Seed) -> Float[Array, "m n"]:
        """Return a random output for each state."""

    @abc.abstractmethod
    def is_affine(self, dimension: int) -> bool:
        """Return whether it is plainly affine, for a state of this size. False proves nothing."""

    @property
    def state_angles(self) -> tuple[int, ...]:
        return self.state_space.angles

    @property
    def angles(self) -> tuple[int, ...]:
        return self.space.angles

    @property
    def is_curved(self) -> bool:
        """Whether the state or the output has a curved part, so that it must be seen `around`."""
        return self.state_space.is_curved or self.space.is_curved

    def around(
        self, anchors: Float[Array, "n *b"], origins: Float[Array, "m *b"] | None = None
    ) -> "AbstractBoundFunction":
        """Return the function in local coordinates, for the charts at a batch of `anchors`.

        The outputs' charts lie at `origins`, which by default are the outputs at the anchors. If
        the noise is not additive, those must then be augmented. A flat function is its own local
        form.
        """
        if not self.is_curved:
            return self
        if origins is None and self.space.is_curved:
            origins = self(anchors)
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(AbstractBoundFunction)}
        fields |= {"state_space": self.state_space.chart, "space": self.space.chart}
        return LocalFunction(**fields, whole=self, anchors=anchors, origins=origins)

    def localized(self, states: Components) -> tuple["AbstractBoundFunction", Components]:
        """Return the function and the components, in the chart at each component's mean."""
        origins = self.at_mean_noise(states.means) if self.space.is_curved else None
        return self.around(states.means, origins), states.in_chart()

    def readings(self, ndim: int) -> Float[Array, "m *#b"]:
        """Return the measurement in the outputs' coordinates, with 0 for missing entries."""
        assert self.measurement is not None and self.measurement.y is not None
        y = la.append_axes(self.measurement.y, ndim)
        return jnp.where(la.append_axes(self.measurement.observed, ndim), y, 0)

    @property
    def noise(self) -> Components:
        """The noise as a mixture with full covariance factors."""
        return self.stored_noise.dense()

    @property
    def noise_stds(self) -> Float[Array, " m"] | None:
        """The noise's standard deviations, if the update is to treat it as diagonal.

        That is for independent sensors, if they are many or have `sensor_mixtures`.
        """
        noise = self.stored_noise
        if type(noise) is not DiagonalGaussian:
            return None
        are_many = self.additive and self.measurement is not None and noise.dimension > la.SMALL
        return noise.stds if are_many or self.sensor_mixtures is not None else None

    def for_sequential_update(self) -> Self:
        """Return the function with an `IndependentNoise` kept as one mixture for each sensor.

        That suits a caller that updates one sensor at a time, or needs only the moments. Otherwise
        such a noise is one mixture, of every combination of the sensors' components.
        """
        if not (self.additive and isinstance(self.stored_noise, IndependentMixture)):
            return self
        return dataclasses.replace(
            self,
            stored_noise=self.stored_noise.matched(),
            sensor_mixtures=self.stored_noise.sensor_mixtures,
        )

    def apply(self, states: Float[Array, "d *b"], noise: Float[Array, "q *b"]) -> Array:
        """Return the outputs for given values of the noise, with angles not yet wrapped."""
        if self.additive:
            return self.space.unwrapped.plus(self(states), noise)
        return self(la.concatenate([states, noise], 0))

    @property
    def is_update(self) -> bool:
        """Whether the function is bound to a measured value, and not only predicts one."""
        return self.measurement is not None and self.measurement.y is not None

    def at_mean_noise(self, states: Float[Array, "d *b"]) -> Float[Array, "m *b"]:
        """Return the outputs with the noise at its mean."""
        noise_mean, _ = self.stored_noise.variances()
        return self.apply(states, la.append_axes(noise_mean, states.ndim))

    def argument(self, dimension: int) -> jax.ShapeDtypeStruct:
        """Return the shape and dtype of one argument, for a state of this dimension."""
        size = dimension if self.additive else dimension + self.stored_noise.dimension
        return jax.ShapeDtypeStruct((size + self.state_space.codimension,), self.stored_noise.dtype)

    def dynamics_fault(self, is_finite: Bool[Array, ""]) -> Int[Array, ""]:
        """Return the fault code of a prediction, given whether its result is finite."""
        return first_fault(
            (~self.valid, Fault.INVALID_DYNAMICS_NOISE), (~is_finite, Fault.DYNAMICS_NOT_FINITE)
        )

    def deviations(
        self, means: Float[Array, "n *b"], offsets: Float[Array, "n p *#b"]
    ) -> tuple[Float[Array, "m *b"], Float[Array, "m p *b"]]:
        """Return f(m), and f(m + offset) − f(m) for each offset, with angles unwrapped."""
        shrink: Array | float = 1.0
        angles = self._angle_offsets(offsets)
        if angles is not None:
            # The points of a very uncertain angle are drawn in, and their deviations scaled back.
            largest = jnp.max(jnp.abs(angles), (0, 1), keepdims=True)
            shrink = _MAX_ANGLE_OFFSET / jnp.maximum(largest, _MAX_ANGLE_OFFSET)
        at_mean, deviations = self.unwrapped_differences(means, offsets * shrink)
        return at_mean, deviations / shrink

    def _angle_offsets(self, offsets: Float[Array, "n p *b"]) -> Float[Array, "a p *b"] | None:
        """Return the angles by which the offsets turn the state, if it has any."""
        return offsets[np.array(self.state_angles)] if self.state_angles else None

    def unwrapped_differences(self, means: Array, offsets: Array) -> tuple[Array, Array]:
        """Return `deviations`, without drawing in the points of a very uncertain angle."""
        return self._differences(means, offsets)

    def _differences(self, means: Array, *offsets: Array) -> tuple[Array, Array]:
        """Return f(m) and f(m + offset) − f(m), from one call for all the sets of offsets."""
        no_offset = jnp.zeros_like(offsets[0][:, :1])
        outputs = self(means[:, None] + la.concatenate([no_offset, *offsets], 1))
        return outputs[:, 0], outputs[:, 1:] - outputs[:, :1]


@dataclasses.dataclass(frozen=True, kw_only=True)
class BoundFunction(AbstractBoundFunction):
    """A discrete-time model function. `fn` acts on one point.

    Attributes:
        ignores_curved_parts: Whether `fn` plainly reads no curved part of the state.
    """

    fn: Callable[[Float[Array, " n"]], Float[Array, " m"]]
    ignores_curved_parts: bool = True

    def __call__(self, points: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
        fn = self.fn
        for _ in points.shape[1:]:
            fn = jax.vmap(fn, 1, 1)
        if points.ndim > 1:
            fn = with_polynomials(fn, points)
        if points.size < 2**13:
            return fn(points)
        # On many points, a function that XLA fuses with its neighbours is several times slower.
        return materialize(fn(materialize(points)))

    def draw(self, states: Float[Array, "d n"], seed: Seed) -> Float[Array, "m n"]:
        noise = self.stored_noise.draw(states.shape[1], seed)
        return self.space.wrap(self.apply(states, noise))

    def is_affine(self, dimension: int) -> bool:
        is_flat = self.ignores_curved_parts and not self.space.is_curved
        return is_flat and is_affine(self.fn, self.argument(dimension))

    def unwrapped_differences(self, means: Array, offsets: Array) -> tuple[Array, Array]:
        """Return `_differences`, with any wrapping that the function did itself undone.

        Wrapping the differences would not do. An output angle may truly differ by more than π, as
        after a very uncertain turn rate has moved it.
        """
        argument = jax.ShapeDtypeStruct(means.shape[:1], means.dtype)
        jumps = discontinuous_operations(self.fn, argument) if self.angles else set()
        if not jumps:
            return self._differences(means, offsets)
        if jumps == {"atan2"} and self.measurement is not None:
            # A bearing changes by less than π along any straight line.
            at_mean, differences = self._differences(means, offsets)
            return at_mean, wrap(differences, self.angles)
        # Extrapolate from a probe near the mean. Where that is within 1 radian of the wrapped
        # difference plus a multiple of 2π, the multiple is put back.
        at_mean, both = self._differences(means, offsets, _PROBE_FRACTION * offsets)
        differences, probes = jnp.split(wrap(both, self.angles), 2, 1)
        excess = jax.lax.stop_gradient(probes / _PROBE_FRACTION - differences)
        remainder = wrap(excess, self.angles)
        return at_mean, differences + jnp.where(jnp.abs(remainder) < 1, excess - remainder, 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocalFunction(AbstractBoundFunction):
    """A function between curved spaces, in the local coordinates of each component of a mixture.

        g(δ) = f(m ⊕ δ) ⊖ f(m)

    That is a function between flat spaces, to which every rule applies. It is the error-state form
    of the model. The last batch axes of its argument must be those of the components.

    Attributes:
        whole: f.
        anchors: The means m.
        origins: f(m), if the outputs are curved.
    """

    whole: AbstractBoundFunction
    anchors: Float[Array, "n *b"]
    origins: Float[Array, "m *b"] | None

    def __call__(self, points: Float[Array, "d *b"]) -> Float[Array, "m *b"]:
        anchors = _with_new_axes(self.anchors, points.ndim)
        outputs = self.whole(self.whole.state_space.from_chart(anchors, points))
        if self.origins is None:
            return outputs
        outputs = self.whole.space.to_chart(outputs, _with_new_axes(self.origins, points.ndim))
        if self.measurement is None:
            return outputs
        return jnp.where(la.append_axes(self.measurement.observed, points.ndim), outputs, 0)

    def draw(self, states: Float[Array, "d n"], seed: Seed) -> Float[Array, "m n"]:
        return self.apply(states, self.stored_noise.draw(states.shape[1], seed))

    def is_affine(self, dimension: int) -> bool:
        return self.whole.is_affine(dimension)

    def readings(self, ndim: int) -> Float[Array, "m *#b"]:
        if self.origins is None:
            return super().readings(ndim)
        assert self.measurement is not None and self.measurement.y is not None
        origins = _with_new_axes(self.origins, ndim)
        y = self.measurement.y
        return self.whole.space.reading_in_chart(y, self.measurement.observed, origins)

    def _angle_offsets(self, offsets: Float[Array, "n p *b"]) -> Float[Array, "a p *b"] | None:
        if not self.whole.state_space.is_curved:
            return super()._angle_offsets(offsets)
        anchors = _with_new_axes(self.anchors, offsets.ndim)
        return self.whole.state_space.rotation_angles(anchors, offsets)

    def unwrapped_differences(self, means: Array, offsets: Array) -> tuple[Array, Array]:
        at_mean, differences = self._differences(means, offsets)
        return at_mean, wrap(differences, self.angles)


def _with_new_axes(points: Float[Array, "n *b"], ndim: int) -> Array:
    """Put new batch axes of length one in front of the others."""
    return jnp.expand_dims(points, tuple(range(1, 1 + ndim - points.ndim)))
