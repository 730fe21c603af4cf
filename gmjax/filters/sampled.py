"""What the filters share that update a Gaussian mixture from samples of the likelihood."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._checks.limits import Sizes
from .._checks.status import first_fault
from .._xla import loops
from .._xla.random import Seed
from ..backward.kernel import Kernel
from ..binding.sighting import Sighting
from ..densities.components import Components
from ..models.state_space import AbstractModel, StateSpaceModel
from ..running.interface import AbstractFilter
from ..running.state import Code, Outcome
from ..splitting.resize import resize
from ..updates.likelihood import log_likelihoods
from ..updates.progression import LogLikelihoods
from .agsf import AGSF


class AbstractSampledFilter(AbstractFilter):
    """Their papers have no prediction, so they borrow the default AGSF's."""

    predictor: eqx.AbstractVar[AGSF]
    _holds_particles = False

    @abc.abstractmethod
    def _absorb(
        self, belief: Components, merged: Components, log_likelihoods: LogLikelihoods
    ) -> tuple[Components, Float[Array, ""], Code]:
        """The update of `belief`. `merged` is the same, cut down to the filter's size."""

    @abc.abstractmethod
    def _num_samples(self, dimension: int) -> int: ...

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        d = model._dimension
        n, size = self._num_samples(d), self.predictor.num_components
        return self.predictor._sizes(model).plus(f"{n:,} samples", n * max(d, size))

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        return resize(prior, self.predictor.num_components, 0.5), first_fault()

    def _settle(self, model: StateSpaceModel, belief: Components, seed: Seed | None) -> Components:
        return self.predictor._settle(model, belief, seed)

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        return self.predictor._predict(model, belief, u, seed)

    def _expect(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Components:
        return self.predictor._expect(model, belief, observed, u, seed)

    def _kernel(
        self,
        model: AbstractModel,
        belief: Components,
        widths: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        is_seen: Bool[Array, ""],
    ) -> Kernel:
        return self.predictor._kernel(model, belief, widths, u, seed, is_seen)

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        sighting: Sighting,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        # Outside the branches, so that it is compiled once for a filter that needs it in both.
        merged = self._settle(model, belief, None)
        posterior, log_likelihood, code = loops.cond(
            jnp.any(sighting.observed),
            lambda: self._absorb(belief, merged, lambda x: log_likelihoods(model, x, sighting, u)),
            lambda: (merged, jnp.zeros((), belief.dtype), first_fault()),
        )
        return Outcome(posterior, code, log_likelihood)
