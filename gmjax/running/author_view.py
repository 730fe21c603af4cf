"""One step's dynamics or observation, as the author of a filter sees it."""

import dataclasses
import math

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._xla.random import as_seed
from ..binding.bind import dynamics_at, observation_at
from ..binding.flow import Flow
from ..binding.sighting import Sighting
from ..binding.step import AbstractStep
from ..densities.components import Components
from ..densities.gaussian_mixture import GaussianMixture, from_components, gaussian
from ..models.state_space import StateSpaceModel
from ..updates.likelihood import log_likelihoods


@dataclasses.dataclass(frozen=True)
class Step:
    """The dynamics or the observation of one step, with its input filled in.

    A missing entry of an observation reads 0, does not depend on the state, and has an independent
    noise of variance 1. So a filter needs no code for gaps; its log-likelihood is corrected for it.
    A `Likelihood` or a `Cluttered` observation has only `log_prob`.

    Attributes:
        noise: The density of v, a `GaussianMixture`.
        is_additive: Whether `step(x, v)` is `step(x, 0) + v`.
        angles: The outputs that wrap at ±π.
    """

    _model: StateSpaceModel
    _u: PyTree
    _dtype: DTypeLike
    _sighting: Sighting | None = None

    def __call__(self, x: Float[Array, " d"], v: Float[Array, " q"] | None = None) -> Array:
        """The output for one state and one value of the noise, by default its mean."""
        fn, v = self._fn, self.noise.mean() if v is None else v
        if isinstance(fn, Flow):
            ends, _, factors = fn.passage(x[:, None])
            return ends[:, 0] + la.matvec(factors[..., 0], v)
        if self._sighting is None or fn.additive:
            return fn.apply(x, v)
        size = fn.noise.dimension
        return fn.apply(x, v[:size]) + jnp.where(self._sighting.observed, 0, v[size:])

    def sample(self, x: Float[Array, " d"], key: PRNGKeyArray) -> Array:
        """A random output for one state."""
        if self._sighting is None:
            return self._fn.draw(x[:, None], as_seed(key))[:, 0]
        return wrap(self(x, self.noise.sample(1, key=key)[0]), self.angles)

    def log_prob(self, y: Float[Array, " m"], x: Float[Array, " d"]) -> Float[Array, ""]:
        """For an observation, log p(y | x) at one state."""
        if self._sighting is None:
            raise TypeError("Only an observation has `log_prob`; these are the dynamics.")
        values = log_likelihoods(self._model, x[:, None], self._sighting._replace(y=y), self._u)[0]
        return values[0] - self._filler

    @property
    def noise(self) -> GaussianMixture:
        fn, noise = self._fn, self._fn.noise
        if isinstance(fn, Flow):
            return gaussian(noise.means[:, 0], 1.0)
        if self._sighting is None:
            return from_components(noise)
        fill = jnp.diag(~self._sighting.observed).astype(self._dtype)[..., None]
        if fn.additive:
            return from_components(noise.replace(factors=la.join([noise.factors, fill], 1)))
        means = jnp.pad(noise.means, [(0, len(fill)), (0, 0)])
        factors = la.block_diagonal(noise.factors, la.identity_like(fill))
        return from_components(Components(noise.log_weights, means, factors))

    @property
    def is_additive(self) -> bool:
        return self._fn.additive and not isinstance(self._fn, Flow)

    @property
    def angles(self) -> tuple[int, ...]:
        return self._fn.angles

    @property
    def _has_function(self) -> bool:
        return self._sighting is None or not (
            self._model._has_likelihood or self._model._has_clutter
        )

    @property
    def _filler(self) -> Array | float:
        """What the stand-ins for missing entries take off a log-likelihood."""
        if self._sighting is None or not self._has_function:
            return 0.0
        return jnp.sum(~self._sighting.observed, dtype=self._dtype) * math.log(math.tau) / 2

    @property
    def _fn(self) -> AbstractStep:
        if not self._has_function:
            raise TypeError(
                "This filter needs the observation as a function of the state, and cannot serve a "
                "Likelihood or a Cluttered one. Use gm.BootstrapFilter, or only `log_prob`."
            )
        if self._sighting is None:
            return dynamics_at(self._model, self._u, self._dtype)
        return observation_at(self._model, self._u, self._dtype, self._sighting)
