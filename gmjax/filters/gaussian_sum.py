"""The prediction and update that the EKF, UKF, GSF, IMM and AGSF share.

The belief is a mixture Σᵢ wᵢ N(x; mᵢ, Pᵢ). Around each component, a rule replaces the dynamics by
Aᵢ x + aᵢ and the observation by Hᵢ x + bᵢ. The noises Qᵢ and Rᵢ include the linearisation error.

    prediction   mᵢ ← Aᵢ mᵢ + aᵢ,   Pᵢ ← Aᵢ Pᵢ Aᵢᵀ + Qᵢ
    update       the Kalman update of each component,   wᵢ ∝ wᵢ N(y; Hᵢ mᵢ + bᵢ, Hᵢ Pᵢ Hᵢᵀ + Rᵢ)

A filter may split its components before either. After the update, the mixture is reduced to its
former size. (Alspach and Sorenson, "Nonlinear Bayesian Estimation Using Gaussian Sum
Approximations", 1972.)
"""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import checks, loops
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
    """A filter whose belief is a Gaussian mixture, linearised component by component."""

    num_components: eqx.AbstractVar[int]
    rule: eqx.AbstractVar[AbstractRule]
    _holds_particles: ClassVar[bool] = False
    _has_modes: ClassVar[bool] = False
    _takes_named_parts: ClassVar[bool] = True

    # What a subclass may choose.

    @property
    def _reducer(self) -> AbstractReducer:
        return Merge()

    @property
    def _num_children(self) -> int:
        """How many components each one is split into over a whole step."""
        return 1

    def _split(
        self, parents: Components, fn: AbstractBoundFunction, seed: Seed | None
    ) -> tuple[Components, Code | int]:
        """The components to linearise `fn` around, and a fault code.

        `fn` is the observation if it has a `measurement`, and otherwise the dynamics.
        """
        return parents, 0

    def _subspace(self, fn: AbstractBoundFunction, dimension: int) -> Subspace | None:
        """The subspace to apply the rule in, or None for the whole state space."""
        return None

    def _linearize(
        self, parents: Components, fn: AbstractBoundFunction, seed: Seed | None
    ) -> tuple[Joint, Code | int, Float[Array, ""] | None]:
        """The split components with their linearisations, a fault code and an error estimate."""
        children, code = self._split(parents, fn, seed)
        subspace = self._subspace(fn, parents.dimension)
        return propagate(self.rule, fn, children, subspace), code, None

    # Filtering.

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        (count,) = prior.batch_shape
        code = first_fault(self._reducer._fault())
        if count > self.num_components:
            return Merge()(prior, self.num_components, None), code
        # Spare slots hold copies, which separate once they are split or meet mixture noise.
        originals = np.arange(self.num_components) % count
        copies = prior.take(jnp.asarray(originals))
        log_num_copies = jnp.asarray(np.log(np.bincount(originals)[originals]), prior.dtype)
        return copies.replace(log_weights=copies.log_weights - log_num_copies), code

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        dynamics = dynamics_at(model, u, belief.dtype)
        joint, code, error_estimate = self._linearize(belief, dynamics, seed)
        predicted = joint.marginal()
        code = first_fault(
            code,
            (~self._is_rule_valid(dynamics, belief), Fault.INVALID_RULE),
            dynamics.dynamics_fault(predicted.is_finite()),
        )
        return Outcome(predicted.flatten(), code, error_estimate=error_estimate)

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        self._check_size(belief)
        sensor = observation_at(model, u, belief.dtype, measurement)
        # In clutter, or to iterate, each combination of the sensors' noise components needs a
        # linearisation of its own, so the sensors cannot be taken one at a time. Nor can they on a
        # manifold, where each would move the chart.
        is_sequential = measurement.log_odds is None and not isinstance(self.rule, Iterated)
        if is_sequential and not sensor.is_curved:
            sensor = sensor.for_sequential_update()
        outcome = self._condition_if_observed(belief, sensor, seed)
        assert outcome.log_likelihood is not None
        is_finite = la.all_finite(outcome.log_likelihood) & outcome.belief.is_finite()
        code = first_fault(
            outcome.code,
            (outcome.log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD),
            (~is_finite, Fault.OBSERVATION_NOT_FINITE),
        )
        return outcome._replace(code=code)

    def _condition_if_observed(
        self, belief: Components, sensor: AbstractBoundFunction, seed: Seed | None
    ) -> Outcome:
        """`_condition`, but on a manifold a step with nothing to measure or to reduce is skipped.

        An inertial unit gives a hundred such steps for each fix.
        """
        assert sensor.measurement is not None
        has_own_size = self._num_children == 1 and belief.batch_shape == (self.num_components,)
        if not (sensor.is_curved and has_own_size and sensor.measurement.log_odds is None):
            return self._condition(belief, sensor, seed)
        return loops.cond_for_batch(
            ~jnp.any(sensor.measurement.observed),
            lambda: Outcome(belief, first_fault(), jnp.zeros((), belief.dtype)),
            lambda: self._condition(belief, sensor, seed),
        )

    def _condition(
        self, belief: Components, sensor: AbstractBoundFunction, seed: Seed | None
    ) -> Outcome:
        """Split, linearise, update and reduce. The code covers the faults of the first two."""
        joint, code, error_estimate = self._linearize(belief, sensor, seed)
        reducer = self._reducer
        seed = substream(seed, 1)
        measurement = sensor.measurement
        assert measurement is not None and measurement.y is not None
        is_one_update = measurement.log_odds is None and sensor.sensor_mixtures is None
        if isinstance(reducer, AbstractSelector) and is_one_update:
            # Such a reducer reads only the weights, so only its survivors need a Kalman update.
            log_weights = posterior_log_weights(joint, measurement.y, measurement.observed)
            log_weights, log_likelihood = normalize(flatten(log_weights, joint.state.batch_shape))
            survivors, log_weights = reducer.select(log_weights, self.num_components, seed)
            posterior = kalman_update(joint.take(survivors), measurement.y, measurement.observed)
            posterior = posterior.replace(log_weights=log_weights)
        else:
            posterior, log_likelihood = self._posterior(joint, measurement)
            posterior = reducer(posterior, self.num_components, seed)
        code = first_fault(code, self._linearization_fault(sensor, joint))
        return Outcome(posterior, code, log_likelihood, error_estimate)

    def _posterior(
        self, joint: Joint, measurement: Measurement, square: bool = True
    ) -> tuple[Components, Float[Array, ""]]:
        """The flat, normalised posterior before its reduction, and the log-likelihood.

        Unless they must be `square`, its covariance factors may have any number of columns.
        """
        assert measurement.y is not None
        size = self.num_components
        if measurement.log_odds is not None:
            count = math.prod(joint.state.batch_shape)
            # A single Gaussian keeps every hypothesis, which is probabilistic data association.
            capacity = max(16 * size, count) if size > 1 else count * (len(measurement.y) + 1)
            return update_in_clutter(joint, measurement, capacity)
        if joint.sensor_mixtures is not None:
            return sequential_update(joint, measurement, size)
        posterior = kalman_update(joint, measurement.y, measurement.observed, square).flatten()
        log_weights, log_likelihood = normalize(posterior.log_weights)
        return posterior.replace(log_weights=log_weights), log_likelihood

    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
        self._check_size(belief)
        if belief.batch_shape == (self.num_components,):
            return belief
        return self._reducer(belief, self.num_components, seed)

    def _predict_observation(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Components:
        sensor = observation_at(model, u, belief.dtype, Measurement(None, observed))
        joint, _, _ = self._linearize(belief, sensor.for_sequential_update(), seed)
        return joint.marginal().flatten()

    def _per_mode(self, num_modes: int) -> AbstractAlgorithm:
        if not self._has_modes:
            return super()._per_mode(num_modes)
        return checks.altered(self, num_components=math.ceil(self.num_components / num_modes))

    # Smoothing.

    @property
    def _iterated_rule(self) -> Iterated | None:
        return self.rule if isinstance(self.rule, Iterated) and self.num_components == 1 else None

    def _backward_kernel(
        self,
        model: AbstractModel,
        belief: Components,
        smoothed_stds: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        was_updated: Bool[Array, ""],
    ) -> BackwardKernel:
        mode_filter = self if model._num_modes is None else self._per_mode(model._num_modes)
        assert isinstance(mode_filter, AbstractGaussianSum)

        def linearize(parents: Components, fn: AbstractBoundFunction, seed: Seed | None) -> Joint:
            return mode_filter._linearize(parents, fn, seed)[0]

        return backward_kernel_at(linearize, model, belief, smoothed_stds, u, seed)

    # Checks.

    def _check(self, model: AbstractModel) -> None:
        if model._has_likelihood:
            raise TypeError(
                f"`filter` is {type(self).__name__}, which needs the observation as a function "
                "of the state and does not support a Likelihood. Use gm.ProgressiveFilter(1), "
                "with more components if the posterior has several modes. A SwitchingModel needs "
                "gm.BootstrapFilter."
            )
        if model._has_clutter and isinstance(self.rule, Iterated):
            raise TypeError(
                "The `rule` of `filter` is Iterated, which linearises for one measurement and does "
                "not support a Cluttered observation. Use its inner rule, or gm.RecursiveAGSF."
            )

    def _has_one_gain(self, dimension: int) -> bool:
        return self.num_components * self._num_children == 1 and not self._estimates_error

    def _check_size(self, belief: Components) -> None:
        if math.prod(belief.batch_shape) < self.num_components:
            raise ValueError(
                f"`state` has {belief.batch_shape[0]} components, but `filter` keeps "
                f"{self.num_components}. A state belongs to the filter that made it."
            )

    def _is_rule_valid(self, fn: AbstractBoundFunction, state: Components) -> Bool[Array, ""]:
        dimension = state.dimension + (0 if fn.additive else fn.stored_noise.dimension)
        return jnp.asarray(self.rule.is_valid(dimension))

    def _linearization_fault(self, sensor: AbstractBoundFunction, joint: Joint) -> Code:
        return first_fault(
            (~self._is_rule_valid(sensor, joint.state), Fault.INVALID_RULE),
            (~sensor.valid, Fault.INVALID_OBSERVATION_NOISE),
            (~la.all_finite(joint.output.mean), Fault.OBSERVATION_NOT_FINITE),
        )

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        d = model._dimension
        size = self.num_components
        count = size * self._num_children
        for function in (model.dynamics, model._sensor):
            noise = getattr(function, "noise", None)
            if isinstance(noise, GaussianMixture):
                count *= len(noise.weights)
        points = self.rule._num_points(d)
        step = f"The {count:,} components of a step, with {points:,} points each,"
        sizes = Sizes.of_density(f"{size:,} components", size * d * (d + 1))
        sizes = sizes.plus(step, count * points * d)
        return sizes.plus(f"Reducing {count:,} components", self._reducer._workspace(count, d))

    def _smoothing_sizes(self, model: StateSpaceModel) -> Sizes:
        size = self.num_components
        pairs = size**2 * len(quadrature_children(model._dimension)[0]) if size > 1 else 0
        return self._sizes(model).plus(f"Pairing {size:,} components", pairs)
