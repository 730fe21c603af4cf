"""The base of the filters that update a Gaussian mixture from the likelihood at sample points."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import loops
from .._jax.checks import Sizes
from .._jax.random import Seed
from .._jax.status import first_fault
from ..densities.components import Components
from ..mixtures.split import resize
from ..models.measurement import Measurement
from ..models.state_space import AbstractModel, StateSpaceModel
from ..updates.likelihood import log_likelihoods
from ..updates.progressive import LogLikelihoods
from ..updates.rts import BackwardKernel
from .agsf import AGSF
from .drivers.interface import AbstractFilter
from .drivers.state import Code, Outcome


class AbstractSampledFilter(AbstractFilter):
    """The progressive and moment filters. Their papers have no prediction, so an AGSF predicts."""

    predictor: eqx.AbstractVar[AGSF]
    _holds_particles = False

    @abc.abstractmethod
    def _bayes_update(
        self, belief: Components, merged: Components, log_likelihoods: LogLikelihoods
    ) -> tuple[Components, Float[Array, ""], Code]:
        """The posterior, the log-likelihood and a fault code.

        `belief` is the prediction, and `merged` is the same reduced to the filter's size.
        """

    @abc.abstractmethod
    def _num_samples(self, dimension: int) -> int: ...

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        d = model._dimension
        n = self._num_samples(d)
        size = self.predictor.num_components
        return self.predictor._sizes(model).plus(f"{n:,} samples", n * max(d, size))

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        return resize(prior, self.predictor.num_components, 0.5), first_fault()

    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
        return self.predictor._restore_size(model, belief, seed)

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        return self.predictor._predict(model, belief, u, seed)

    def _predict_observation(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Components:
        return self.predictor._predict_observation(model, belief, observed, u, seed)

    def _backward_kernel(
        self,
        model: AbstractModel,
        belief: Components,
        smoothed_stds: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        was_updated: Bool[Array, ""],
    ) -> BackwardKernel:
        return self.predictor._backward_kernel(model, belief, smoothed_stds, u, seed, was_updated)

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        # Outside the branches, so that it is compiled once for a filter that needs it in both.
        merged = self._restore_size(model, belief, None)

        def update() -> tuple:
            return self._bayes_update(
                belief, merged, lambda x: log_likelihoods(model, x, measurement, u)
            )

        def skip() -> tuple:
            return merged, jnp.zeros((), belief.dtype), first_fault()

        posterior, log_likelihood, code = loops.cond(jnp.any(measurement.observed), update, skip)
        return Outcome(posterior, code, log_likelihood)
