"""The first-order Taylor rule."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._xla.loops import varying_like
from ..binding.derivatives import linearize
from ..binding.step import AbstractStep
from .rule import AbstractRule, Fit


class Linearized(AbstractRule):
    """Linearise at each component's mean, by automatic differentiation. This makes the EKF."""

    @property
    def _is_taylor(self) -> bool:
        return True

    def _fit(
        self, fn: AbstractStep, means: Float[Array, "n *b"], factors: Float[Array, "n n *#b"]
    ) -> Fit:
        if factors.shape[1] == 0:
            # Points have no slope, so the function needs no derivative.
            mean = fn(means)
            return Fit(mean, mean[:, None][:, :0], mean[:, None][:, :0])
        # The factor's columns go through the derivative directly; no Jacobian is formed.
        mean, push = linearize(fn, means)
        columns = jnp.broadcast_to(factors, factors.shape[:2] + means.shape[1:])
        slope = jax.vmap(push, 1, 1)(varying_like(columns, means))
        return Fit(mean, slope, slope[:, :0])
