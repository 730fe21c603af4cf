"""The one prediction and update behind the EKF, UKF, GSF and AGSF.

Each half-step splits the components, if the filter does that, and sends every one through the
model by a rule. The update then reduces the mixture to its former size.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import checks
from .._jax.checks import Sizes
from .._jax.random import Seed, substream
from .._jax.status import Fault, first_fault
from .._numerics import linalg as la
from .._numerics.weights import normalize
from ..densities.components import Components, flatten
from ..densities.gaussian_mixture import GaussianMixture
from ..linearization.iterated import Iterated
from ..linearization.propagate import Joint, propagate
from ..linearization.rule import AbstractRule
from ..linearization.subspace import Subspace
from ..mixtures.merge import Merge
from ..mixtures.reducer import AbstractReducer, AbstractSelector
from ..models.binding import dynamics_at, observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import Measurement
from ..models.state_space import AbstractModel, StateSpaceModel
from ..updates.kalman import kalman_update, posterior_log_weights, update_in_clutter
from ..updates.mixture_smoothing import quadrature_children
from ..updates.rts import BackwardKernel, backward_kernel_at
from ..updates.sequential import sequential_update
from .drivers.algorithm import AbstractAlgorithm
from .drivers.interface import AbstractFilter
from .drivers.state import Code, Outcome


class AbstractGaussianSum(AbstractFilter):
    num_components: eqx.AbstractVar[int]
    rule: eqx.AbstractVar[AbstractRule]
    _holds_particles: ClassVar[bool] = False
    _has_modes: ClassVar[bool] = False

    @property
    def _reducer(self) -> AbstractReducer:
        return Merge()

    def _split(
        self, parents: Components, fn: AbstractBoundFunction, seed: Seed | None
    ) -> tuple[Components, Code | int]:
        """The components that go through `fn`, which has a sighting unless it is the dynamics."""
        return parents, 0

    def _linearize(
        self, parents: Components, fn: AbstractBoundFunction, seed: Seed | None
    ) -> tuple[Joint, Code | int, Float[Array, ""] | None]:
        """The split components with their lines through `fn`, a fault and an error estimate."""
        pieces, code = self._split(parents, fn, seed)
        return propagate(self.rule, fn, pieces, self._subspace(fn, parents.dimension)), code, None

    def _subspace(self, fn: AbstractBoundFunction, dimension: int) -> Subspace | None:
        """Where the rule is to work, if not in every dimension as it was published."""
        return None

    def _check(self, model: AbstractModel) -> None:
        if model._has_likelihood:
            raise TypeError(
                f"`filter` is a {type(self).__name__}, which needs the observation as a function "
                "of the state and cannot serve a Likelihood. Use gm.BootstrapFilter, or write it "
                "as gm.Additive or gm.NonAdditive."
            )
        if model._has_clutter and isinstance(self.rule, Iterated):
            raise TypeError(
                "The `rule` of `filter` is Iterated, which fits one observation and cannot serve a "
                "Cluttered one. Use its inner rule, or gm.RecursiveAGSF."
            )

    def _per_mode(self, num_modes: int) -> AbstractAlgorithm:
        if not self._has_modes:
            return super()._per_mode(num_modes)
        return checks.altered(self, num_components=-(-self.num_components // num_modes))

    @property
    def _num_children(self) -> int:
        """How many components each one becomes in a step, mixture noise aside."""
        return 1

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        d, size = model._dimension, self.num_components
        count = size * self._num_children
        for form in (model.dynamics, model._sensor):
            noise = getattr(form, "noise", None)
            count *= len(noise.weights) if isinstance(noise, GaussianMixture) else 1
        points = self.rule._num_points(d)
        step = f"The {count:,} components of a step, with {points:,} points each,"
        sizes = Sizes.of_density(f"{size:,} components", size * d * (d + 1))
        sizes = sizes.plus(step, count * points * d)
        return sizes.plus(f"Reducing {count:,} components", self._reducer._workspace(count, d))

    def _smoothing_sizes(self, model: StateSpaceModel) -> Sizes:
        sizes, size = self._sizes(model), self.num_components
        pairs = size**2 * len(quadrature_children(model._dimension)[0]) if size > 1 else 0
        return sizes.plus(f"Pairing {size:,} components", pairs)

    @property
    def _iterated_rule(self) -> Iterated | None:
        return self.rule if isinstance(self.rule, Iterated) and self.num_components == 1 else None

    def _backward_kernel(
        self,
        model: AbstractModel,
        belief: Components,
        widths: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        is_seen: Bool[Array, ""],
    ) -> BackwardKernel:
        inner = self if model._num_modes is None else self._per_mode(model._num_modes)
        assert isinstance(inner, AbstractGaussianSum)
        return backward_kernel_at(
            lambda *given: inner._linearize(*given)[0], model, belief, widths, u, seed
        )

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        (count,), size = prior.batch_shape, self.num_components
        code = first_fault(self._reducer._fault())
        if count > size:
            return Merge()(prior, size, None), code
        # Spare slots hold copies, which part as soon as they are split or meet mixture noise.
        slots = np.arange(size) % count
        copies = prior.take(jnp.asarray(slots))
        shares = jnp.asarray(np.log(np.bincount(slots)[slots]), prior.dtype)
        return copies.replace(log_weights=copies.log_weights - shares), code

    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
        self._check_size(belief)
        if belief.batch_shape == (self.num_components,):
            return belief
        return self._reducer(belief, self.num_components, seed)

    def _check_size(self, belief: Components) -> None:
        if math.prod(belief.batch_shape) < self.num_components:
            raise ValueError(
                f"`state` has {belief.batch_shape[0]} components, but `filter` keeps "
                f"{self.num_components}. A state belongs to the filter that made it."
            )

    def _suits_rule(self, fn: AbstractBoundFunction, state: Components) -> Bool[Array, ""]:
        extra = 0 if fn.additive else fn.noise.dimension
        return jnp.asarray(self.rule.is_valid(state.dimension + extra))

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        fn = dynamics_at(model, u, belief.dtype)
        joint, code, error = self._linearize(belief, fn, seed)
        predicted = joint.marginal()
        code = first_fault(
            code,
            (~self._suits_rule(fn, belief), Fault.INVALID_RULE),
            fn.dynamics_fault(predicted.is_finite()),
        )
        return Outcome(predicted.flatten(), code, None, error)

    def _predict_observation(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Components:
        fn = observation_at(
            model, u, belief.dtype, Measurement(None, observed)
        ).for_sequential_update()
        return self._linearize(belief, fn, seed)[0].marginal().flatten()

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        self._check_size(belief)
        fn = observation_at(model, u, belief.dtype, measurement)
        # In clutter, or to iterate, each case of the sensors' noise needs a line of its own.
        if measurement.log_odds is None and not isinstance(self.rule, Iterated):
            fn = fn.for_sequential_update()
        posterior, code, log_likelihood, error = self._condition(belief, fn, seed)
        assert log_likelihood is not None
        is_finite = la.all_finite(log_likelihood) & posterior.is_finite()
        code = first_fault(
            code,
            (log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD),
            (~is_finite, Fault.OBSERVATION_NOT_FINITE),
        )
        return Outcome(posterior, code, log_likelihood, error)

    def _condition(
        self, belief: Components, fn: AbstractBoundFunction, seed: Seed | None
    ) -> Outcome:
        """The update, with the faults that arise before the observation is weighed."""
        joint, code, error = self._linearize(belief, fn, seed)
        reducer, size, seed = self._reducer, self.num_components, substream(seed, 1)
        assert fn.measurement is not None
        y, observed, log_odds, _ = fn.measurement
        assert y is not None
        if (
            isinstance(reducer, AbstractSelector)
            and log_odds is None
            and fn.sensor_mixtures is None
        ):
            weighed = flatten(posterior_log_weights(joint, y, observed), joint.state.batch_shape)
            log_weights, log_likelihood = normalize(weighed)
            slots, log_weights = reducer.select(log_weights, size, seed)
            posterior = kalman_update(joint.take(slots), y, observed)
            posterior = posterior.replace(log_weights=log_weights)
        else:
            posterior, log_likelihood = self._posterior(joint, fn.measurement)
            posterior = reducer(posterior, size, seed)
        return Outcome(
            posterior,
            first_fault(code, self._linearization_fault(fn, joint)),
            log_likelihood,
            error,
        )

    def _posterior(
        self, joint: Joint, measurement: Measurement, square: bool = True
    ) -> tuple[Components, Float[Array, ""]]:
        """Flat and normalised, but not yet reduced; and the log-likelihood."""
        assert measurement.y is not None
        if measurement.log_odds is not None:
            # One Gaussian takes in every hypothesis, as probabilistic data association does.
            count, size = math.prod(joint.state.batch_shape), self.num_components
            capacity = max(16 * size, count) if size > 1 else count * (len(measurement.y) + 1)
            return update_in_clutter(joint, measurement, capacity)
        if joint.sensor_mixtures is not None:
            return sequential_update(joint, measurement, self.num_components)
        posterior = kalman_update(joint, measurement.y, measurement.observed, square).flatten()
        log_weights, log_likelihood = normalize(posterior.log_weights)
        return posterior.replace(log_weights=log_weights), log_likelihood

    def _linearization_fault(self, fn: AbstractBoundFunction, joint: Joint) -> Code:
        return first_fault(
            (~self._suits_rule(fn, joint.state), Fault.INVALID_RULE),
            (~fn.valid, Fault.INVALID_OBSERVATION_NOISE),
            (~la.all_finite(joint.output.mean), Fault.OBSERVATION_NOT_FINITE),
        )
