"""A mixture through a model function, by any rule and for either form of noise."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import triangularize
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

    def _num_points(self, dimension: int) -> int:
        """At least how many points `fit` evaluates the function at, for each component."""
        return 1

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


@jax.custom_jvp
def _along_line(fit: Fit, means: Float[Array, "n *b"], factors: Float[Array, "n n *#b"]) -> Fit:
    """`fit`, with a derivative in which the Gaussian moves along the fitted line."""
    return fit


@_along_line.defjvp
def _along_line_jvp(primals: tuple, tangents: tuple) -> tuple[Fit, Fit]:
    (fit, _, factors), (own, shift, stretch) = primals, tangents
    # The slope is A L for the line's matrix A. With L = T Q, for a triangular T, A = slope Qᵀ T⁻¹.
    lower = la.without_zero_pivots(triangularize(factors, len(factors)))
    inverse = la.solve_lower(lower, la.identity_like(lower))
    matrix = la.matmul(fit.slope, la.matmul(la.transpose(la.matmul(inverse, factors)), inverse))
    # Plain sums, because reverse mode must transpose these.
    return fit, own._replace(
        mean=own.mean + jnp.sum(matrix * shift[None], 1),
        slope=own.slope + jnp.sum(matrix[:, :, None] * stretch[None], 1),
    )


def propagate(rule: AbstractRule, fn: StepFunction, state: Components) -> Joint:
    """Fit the output for each component. Mixture noise adds a batch axis for its terms."""
    noise = fn.noise
    if noise.batch_shape != (1,):
        state = state.with_new_axis()
        log_weights = state.log_weights + la.lift(noise.log_weights, state.log_weights.ndim)
        state = state.replace(log_weights=log_weights)
    return propagate_pairs(rule, fn, state, noise)


def propagate_pairs(
    rule: AbstractRule, fn: StepFunction, state: Components, noise: Components
) -> Joint:
    """The same, where the terms of `noise` lie along the state's first batch axis already."""
    rank = state.factors.shape[1]
    noise_means = la.lift(noise.means, state.means.ndim)
    noise_factors = la.lift(noise.factors, state.factors.ndim)
    means, factors = state.means, state.factors
    # Points have no line, so their derivative stays exact.
    held = fn.held and rank > 0
    if held:
        means, factors = jax.lax.stop_gradient((means, factors))
    if fn.additive:
        mean, slope, residual = rule.fit(fn, means, factors)
        mean = mean + noise_means
    else:
        means, factors = la.join([means, noise_means], 0), la.block_diagonal(factors, noise_factors)
        mean, slope, residual = rule.fit(fn, means, factors)
        slope, noise_factors = slope[:, :rank], slope[:, rank:]
    fit = Fit(mean, slope, la.join([residual, noise_factors], 1))
    return Joint(state, _along_line(fit, state.means, state.factors) if held else fit, fn.angles)
