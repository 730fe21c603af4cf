"""A mixture through a model function, by any rule and for either form of noise."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize
from ..densities.components import Components
from ..models.step_function import StepFunction


class Fit(NamedTuple):
    """f(m + L ξ) ≈ mean + slope · ξ + residual · η, for independent standard normal ξ and η."""

    mean: Float[Array, "m *b"]
    slope: Float[Array, "m n *b"]
    residual: Float[Array, "m e *b"]


class AbstractRule(eqx.Module):
    """A way to fit a line to a function under a Gaussian."""

    @abc.abstractmethod
    def fit(
        self, fn: StepFunction, means: Float[Array, "n *b"], factors: Float[Array, "n n *#b"]
    ) -> Fit: ...

    def is_valid(self, dimension: int) -> Bool[Array, ""] | bool:
        """Whether the rule's parameters make sense in this many dimensions."""
        return True


class Joint(eqx.Module):
    """Components of the state, each with the fit of an output. Noise is in the residual."""

    state: Components
    output: Fit
    angles: tuple[int, ...] = eqx.field(static=True)

    @property
    def output_factor(self) -> Float[Array, "m k *b"]:
        return la.join([self.output.slope, self.output.residual], 1)

    def marginal(self) -> Components:
        """The mixture of the output."""
        means, factors = wrap(self.output.mean, self.angles), triangularize(self.output_factor)
        return Components(self.state.log_weights, means, factors, self.angles)

    def take(self, slots: Int[Array, " n"]) -> "Joint":
        """Some components, numbered as by `Components.flatten`."""
        batch = self.state.batch_shape
        index = jnp.unravel_index(slots, batch[::-1])[::-1]

        def pick(x: Array) -> Array:
            return jnp.broadcast_to(x, x.shape[: -len(batch)] + batch)[(..., *index)]

        state = self.state
        return Joint(
            Components(
                pick(state.log_weights), pick(state.means), pick(state.factors), state.angles
            ),
            Fit(*map(pick, self.output)),
            self.angles,
        )


def propagate(rule: AbstractRule, fn: StepFunction, state: Components) -> Joint:
    """Fit the output for each component. Mixture noise adds a batch axis for its terms."""
    noise, rank = fn.noise, state.factors.shape[1]
    if noise.batch_shape != (1,):
        state = state.with_new_axis()
        log_weights = state.log_weights + la.lift(noise.log_weights, state.log_weights.ndim)
        state = state.replace(log_weights=log_weights)
    noise_means = la.lift(noise.means, state.means.ndim)
    noise_factors = la.lift(noise.factors, state.factors.ndim)
    if fn.additive:
        mean, slope, residual = rule.fit(fn, state.means, state.factors)
        mean = mean + noise_means
    else:
        means = la.join([state.means, noise_means], 0)
        mean, slope, residual = rule.fit(fn, means, la.block_diagonal(state.factors, noise_factors))
        slope, noise_factors = slope[:, :rank], slope[:, rank:]
    return Joint(state, Fit(mean, slope, la.join([residual, noise_factors], 1)), fn.angles)
