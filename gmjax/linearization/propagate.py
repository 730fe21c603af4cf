"""A mixture through a model function, by any rule and for every form of noise."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._jax import checks
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize
from ..densities.components import Components, SensorMixtures, flatten
from ..models.bound_function import AbstractBoundFunction
from ..models.continuous import Flow
from .rule import AbstractRule, Linearization
from .subspace import Subspace


class Joint(eqx.Module):
    """Components of the state, each with the fit of an output.

    Attributes:
        output: Its residual holds the noise, unless `scales` does.
        scales: The standard deviations of many independent sensors.
        parents: The slot that each component was split from, if they are not evenly many.
        terms: Each sensor's own mixture, if `scales` gives only its width.
    """

    state: Components
    output: Linearization
    angles: tuple[int, ...] = eqx.field(static=True)
    scales: Float[Array, " m"] | None = None
    parents: Int[Array, " k"] | None = None
    sensor_mixtures: SensorMixtures | None = None

    @property
    def output_factor(self) -> Float[Array, "m k *b"]:
        _, slope, residual = self.output
        noise = [] if self.scales is None else [la.append_axes(jnp.diag(self.scales), slope.ndim)]
        return la.concatenate([slope, residual, *noise], 1)

    def marginal(self) -> Components:
        """The mixture of the output."""
        means, factors = wrap(self.output.mean, self.angles), triangularize(self.output_factor)
        return Components(self.state.log_weights, means, factors, self.angles)

    def flatten(self) -> "Joint":
        """One batch axis, as by `Components.flatten`."""
        return self._map(lambda x: flatten(x, self.state.batch_shape))

    def take(self, slots: Int[Array, " n"]) -> "Joint":
        """Some components, numbered as by `flatten`."""
        batch = self.state.batch_shape
        index = jnp.unravel_index(slots, batch[::-1])[::-1]
        return self._map(
            lambda x: jnp.broadcast_to(x, x.shape[: -len(batch)] + batch)[(..., *index)]
        )

    def _map(self, fn: Callable[[Array], Array]) -> "Joint":
        state, output = jax.tree.map(fn, (self.state, self.output))
        return checks.altered(self, state=state, output=output)


@jax.custom_jvp
def _along_line(
    fit: Linearization, means: Float[Array, "n *b"], factors: Float[Array, "n n *#b"]
) -> Linearization:
    """`fit`, with a derivative in which the Gaussian moves along the fitted line."""
    return fit


@_along_line.defjvp
def _along_line_jvp(primals: tuple, tangents: tuple) -> tuple[Linearization, Linearization]:
    (fit, _, factors), (own, shift, stretch) = primals, tangents
    # The slope is A L for the line's matrix A. With L = T Q, for a triangular T, A = slope Qᵀ T⁻¹.
    lower = la.without_zero_pivots(triangularize(factors, len(factors)))
    inverse = la.inverse_lower(lower)
    matrix = la.matmul(fit.slope, la.matmul(la.transpose(la.matmul(inverse, factors)), inverse))
    # Plain sums, because reverse mode must transpose these.
    return fit, own._replace(
        mean=own.mean + jnp.sum(matrix * shift[None], 1),
        slope=own.slope + jnp.sum(matrix[:, :, None] * stretch[None], 1),
    )


def propagate(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    state: Components,
    subspace: Subspace | None = None,
) -> Joint:
    """Fit the output for each component. Mixture noise adds a batch axis for its terms.

    Given the `subspace` in which `fn` bends, the rule works in that alone.
    """
    noise = fn.noise
    if noise.batch_shape != (1,):
        state = state.with_new_axis()
        log_weights = state.log_weights + la.append_axes(noise.log_weights, state.log_weights.ndim)
        state = state.replace(log_weights=log_weights)
    return propagate_pairs(rule, fn, state, noise, subspace)


def propagate_pairs(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    state: Components,
    noise: Components,
    subspace: Subspace | None = None,
) -> Joint:
    """The same, where the terms of `noise` lie along the state's first batch axis already."""
    rank = state.factors.shape[1]
    noise_means = la.append_axes(noise.means, state.means.ndim)
    noise_factors = la.append_axes(noise.factors, state.factors.ndim)
    means, factors = state.means, state.factors
    # Points have no line, so their derivative stays exact.
    fixed_linearization = fn.fixed_linearization and rank > 0
    if fixed_linearization:
        means, factors = jax.lax.stop_gradient((means, factors))
    if not fn.additive:
        means, factors = (
            la.concatenate([means, noise_means], 0),
            la.block_diagonal(factors, noise_factors),
        )
        noise_means = jnp.zeros((1,) * means.ndim, means.dtype)
        noise_factors = noise_means[None]
    fit = rule._linearize_posterior(fn, means, factors, noise_means, noise_factors)
    angles = fn.angles if fit is None else ()
    if isinstance(fn, Flow):
        fit, noise_factors = _through_flow(rule, fn, means, factors)
    if fit is None and subspace is not None and not rule._is_taylor:
        fit = _within(rule, subspace, means, factors)
    mean, slope, residual = rule._linearize(fn, means, factors) if fit is None else fit
    if not fn.additive:
        fit = Linearization(mean, slope[:, :rank], la.concatenate([residual, slope[:, rank:]], 1))
    elif fn.scales is None:
        fit = Linearization(mean + noise_means, slope, la.concatenate([residual, noise_factors], 1))
    else:
        fit = Linearization(mean + noise_means, slope, residual)
    fit = _along_line(fit, state.means, state.factors) if fixed_linearization else fit
    return Joint(state, fit, angles, fn.scales, sensor_mixtures=fn.sensor_mixtures)


def _within(rule: AbstractRule, subspace: Subspace, means: Array, factors: Array) -> Linearization:
    projection, rule = (
        subspace.project(means, factors),
        rule._in_subspace(*subspace.input_matrix.shape),
    )
    mean, slope, residual = rule._linearize(
        subspace.nonlinear_fn, projection.means, projection.factors
    )
    slope = (
        la.matmul(slope + projection.linear_slopes, projection.basis) + projection.linear_residuals
    )
    return Linearization(mean + projection.linear_means, slope, residual)


def _through_flow(
    rule: AbstractRule, flow: Flow, means: Array, factors: Array
) -> tuple[Linearization | None, Float[Array, "d d *b"]]:
    """The tangent, if that is the rule's line, and the factor of each component's noise."""
    is_tangent = rule._is_taylor or flow.is_affine(len(means))
    ends, jacobians, noise_factors = flow.integrate(means, is_tangent and factors.size > 0)
    if not is_tangent:
        return None, noise_factors
    slope = noise_factors[:, :0] if jacobians is None else la.matmul(jacobians, factors)
    return Linearization(ends, slope, slope[:, :0]), noise_factors
