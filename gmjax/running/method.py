"""A filter in working form: what the half-steps, the driver and the smoothers call."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._checks.limits import Sizes
from .._xla.calls import QuickToBind
from .._xla.random import Seed
from ..backward.kernel import Kernel, kernel_at
from ..binding.bind import observation_at
from ..binding.sighting import Sighting
from ..densities.components import Components
from ..densities.dirac_mixture import Particles
from ..models.state_space import AbstractModel, StateSpaceModel
from ..propagation.iterated import Iterated
from ..propagation.joint import propagate
from ..propagation.linearized import Linearized
from ..propagation.sigma_points import Cubature
from .state import Code, Outcome


class AbstractMethod(QuickToBind):
    """`_has_ancestors` says that its points are smoothed along paths, and not by a kernel."""

    _holds_particles: ClassVar[bool | None] = None
    _estimates_error: ClassVar[bool] = False
    _has_ancestors: ClassVar[bool] = False

    @property
    def is_random(self) -> bool:
        """Whether the filter needs a key."""
        return False

    def _check(self, model: AbstractModel) -> None:
        """Raise an error if the filter cannot serve the model."""

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        return Sizes.of_density("A covariance", model._dimension**2)

    @abc.abstractmethod
    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]: ...

    @abc.abstractmethod
    def _settle(self, model: StateSpaceModel, belief: Components, seed: Seed | None) -> Components:
        """A belief with the shapes that `_start` and `_update` return."""

    @abc.abstractmethod
    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome: ...

    @abc.abstractmethod
    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        sighting: Sighting,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome: ...

    def _expect(
        self,
        model: StateSpaceModel,
        belief: Components,
        observed: Bool[Array, " m"],
        u: PyTree,
        seed: Seed | None,
    ) -> Components:
        """The flat mixture of the observation that `_update` expects."""
        fn, factors = (
            observation_at(model, u, belief.dtype, Sighting(None, observed)).in_turn(),
            belief.factors,
        )
        if not factors.size and not fn.additive:
            # Points are exact, but their noise may bend.
            factors = jnp.zeros((len(factors), len(factors), 1), belief.dtype)
        rule = Cubature() if factors.size else Linearized()
        state = Components(belief.log_weights, belief.means, factors, belief.angles)
        return propagate(rule, fn, state).marginal().flatten()

    def _per_mode(self, num_modes: int) -> "AbstractMethod":
        """The filter that each mode of a switching model gets."""
        raise TypeError(
            f"`filter` is a {type(self).__name__}, which cannot serve a SwitchingModel. Use "
            "gm.IMM, gm.GSF, gm.AGSF, gm.RecursiveAGSF, gm.BootstrapFilter or gm.AuxiliaryFilter."
        )

    def _mix(self, belief: Components, seed: Seed | None) -> Components:
        """What one mode's filter predicts from, given the components of all modes."""
        return belief

    # The rest serves the backward pass.

    def _smoothing_sizes(self, model: StateSpaceModel) -> Sizes:
        """It also refuses what cannot be smoothed."""
        return self._sizes(model)

    @property
    def _iterated_rule(self) -> Iterated | None:
        """The rule, if the whole pass is to be iterated."""
        return None

    def _as_mixture(self, belief: Components) -> Components:
        """The Gaussians that a belief stands for."""
        if isinstance(belief, Particles):
            raise TypeError(
                f"`filter` is a {type(self).__name__}, whose points have no known ancestors "
                "to smooth by. Use gm.BootstrapFilter, or a filter that keeps a GaussianMixture."
            )
        return belief

    def _kernel(
        self,
        model: AbstractModel,
        belief: Components,
        widths: Float[Array, " d"],
        u: PyTree,
        seed: Seed | None,
        is_seen: Bool[Array, ""],
    ) -> Kernel:
        """The way back from the prediction of `belief`. `is_seen` says that an update followed."""
        return kernel_at(
            lambda parents, fn, _: propagate(Cubature(), fn, parents),
            model,
            belief,
            widths,
            u,
            seed,
        )
