"""The one prediction and update behind the EKF, UKF, GSF and AGSF.

Each half-step splits the components, if the filter does that, and sends every one through the
model by a rule. The update then reduces the mixture to its former size.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._checks.status import Fault, first_fault
from .._linalg import linalg as la
from .._linalg.weights import normalize
from .._xla.random import Seed
from ..densities.components import Components, flatten
from ..densities.gaussian_mixture import GaussianMixture
from ..models.forms import Likelihood
from ..models.state_space import StateSpaceModel
from ..models.step_function import StepFunction, dynamics_at, observation_at
from ..propagation.rule import AbstractRule, Joint, propagate
from ..reduction.merge import Merge
from ..reduction.reducer import AbstractReducer, AbstractSelector
from ..updates import kalman
from .base import AbstractFilter, Code, Outcome, substream


class AbstractGaussianSum(AbstractFilter):
    num_components: eqx.AbstractVar[int]
    rule: eqx.AbstractVar[AbstractRule]

    @property
    def _reducer(self) -> AbstractReducer:
        return Merge()

    @property
    def is_random(self) -> bool:
        return False

    def _split(
        self,
        parents: Components,
        fn: StepFunction,
        observed: Bool[Array, " m"] | None,
        seed: Seed | None,
    ) -> tuple[Components, Code | int]:
        """The components that go through `fn`. `observed` is None in the prediction."""
        return parents, 0

    def _fit(
        self,
        parents: Components,
        fn: StepFunction,
        observed: Bool[Array, " m"] | None,
        y: Float[Array, " m"] | None,
        seed: Seed | None,
    ) -> tuple[Joint, Code | int, Float[Array, ""] | None]:
        """The split components with their lines through `fn`, a fault and an error estimate."""
        children, code = self._split(parents, fn, observed, seed)
        return propagate(self.rule, fn, children), code, None

    def _check(self, model: StateSpaceModel) -> None:
        if isinstance(model.observation, Likelihood):
            raise TypeError(
                f"`filter` is a {type(self).__name__}, which needs the observation as a function "
                "of the state and cannot serve a Likelihood. Use gm.BootstrapFilter, or write it "
                "as gm.Additive or gm.NonAdditive."
            )

    @property
    def _num_children(self) -> int:
        """How many components each one becomes in a step, mixture noise aside."""
        return 1

    def _sizes(self, model: StateSpaceModel) -> dict[str, int]:
        d, size = model.prior.means.shape[-1], self.num_components
        count = size * self._num_children
        for form in (model.dynamics, model.observation):
            noise = getattr(form, "noise", None)
            count *= len(noise.weights) if isinstance(noise, GaussianMixture) else 1
        points = self.rule._num_points(d)
        return {
            f"{size:,} components": size * d * (d + 1),
            f"The {count:,} components of a step, with {points:,} points each,": count * points * d,
            f"Reducing {count:,} components": self._reducer._workspace(count, d),
        }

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

    def _settle(self, belief: Components, seed: Seed | None) -> Components:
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

    def _suits_rule(self, fn: StepFunction, state: Components) -> Bool[Array, ""]:
        extra = 0 if fn.additive else fn.noise.dimension
        return jnp.asarray(self.rule.is_valid(state.dimension + extra))

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        fn = dynamics_at(model, u, belief.dtype)
        joint, code, error = self._fit(belief, fn, None, None, seed)
        predicted = joint.marginal()
        code = first_fault(
            code,
            (~self._suits_rule(fn, belief), Fault.INVALID_RULE),
            (~fn.valid, Fault.INVALID_DYNAMICS_NOISE),
            (~predicted.is_finite(), Fault.DYNAMICS_NOT_FINITE),
        )
        return Outcome(predicted.flatten(), code, None, error)

    def _forecast(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Joint:
        fn = observation_at(model, u, belief.dtype, observed)
        return self._fit(belief, fn, observed, None, seed)[0]

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        y: Float[Array, " m"],
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        self._check_size(belief)
        fn = observation_at(model, u, belief.dtype, observed)
        joint, code, error = self._fit(belief, fn, observed, y, seed)
        reducer, size, seed = self._reducer, self.num_components, substream(seed, 1)
        if isinstance(reducer, AbstractSelector):
            weighed = flatten(kalman.weigh(joint, y, observed), joint.state.batch_shape)
            log_weights, log_likelihood = normalize(weighed)
            slots, log_weights = reducer.select(log_weights, size, seed)
            posterior = kalman.correct(joint.take(slots), y, observed)
            posterior = posterior.replace(log_weights=log_weights)
        else:
            posterior = kalman.correct(joint, y, observed).flatten()
            log_weights, log_likelihood = normalize(posterior.log_weights)
            posterior = reducer(posterior.replace(log_weights=log_weights), size, seed)
        is_finite = la.all_finite(log_likelihood) & posterior.is_finite()
        code = first_fault(
            code,
            (~self._suits_rule(fn, belief), Fault.INVALID_RULE),
            (~fn.valid, Fault.INVALID_OBSERVATION_NOISE),
            (~la.all_finite(joint.output.mean), Fault.OBSERVATION_NOT_FINITE),
            (log_likelihood == -jnp.inf, Fault.ZERO_LIKELIHOOD),
            (~is_finite, Fault.OBSERVATION_NOT_FINITE),
        )
        return Outcome(posterior, code, log_likelihood, error)
