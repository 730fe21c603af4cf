"""The joint Gaussian of the state and a model function's output, for each component of a mixture.

A prediction and an update both start here. For the component N(m, L Lᵀ) and the noise N(q, N Nᵀ),
the rule linearises the function, and the noise joins the linearisation error:

    additive noise, f(x) + v:   linearise f under N(m, L Lᵀ), add q to the mean, and append N to
                                the residual
    other noise, f(x, v):       linearise under the augmented state (x, v), and move the slope's
                                columns for v to the residual

Either way the result is x = m + L ξ and output = mean + slope · ξ + residual · η. In a curved
space, that holds in the charts at m and at f(m).
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax import checks
from .._jax.one_kernel import one_kernel
from .._numerics import linalg as la
from .._numerics.factors import triangularize
from ..densities.components import Components, SensorMixtures, flatten
from ..densities.spaces.space import Space
from ..models.bound_function import AbstractBoundFunction
from ..models.continuous import Flow
from .rule import AbstractRule, Linearization
from .subspace import Subspace


class Joint(eqx.Module):
    """A Gaussian mixture over the state and an output, which is the next state or a measurement.

    Attributes:
        state: The components of the state.
        output: The output's linearisation under each. Its residual holds the noise as well as the
            linearisation error, unless `noise_stds` holds the noise.
        space: That of the outputs.
        noise_stds: The standard deviations of the noise, for many independent sensors.
        parents: The slot that each component was split from, if the slots have unequally many.
        sensor_mixtures: Each sensor's own mixture noise, if `noise_stds` only matches its variance.
        origins: If the outputs are curved, the origin of the chart that `output` is in.
        is_centered: Whether the output's means are those origins, as for a Taylor linearisation.
    """

    state: Components
    output: Linearization
    space: Space = eqx.field(static=True)
    noise_stds: Float[Array, " m"] | None = None
    parents: Int[Array, " k"] | None = None
    sensor_mixtures: SensorMixtures | None = None
    origins: Float[Array, "m *b"] | None = None
    is_centered: bool = eqx.field(static=True, default=False)

    @property
    def angles(self) -> tuple[int, ...]:
        return self.space.angles

    def innovation(self, y: Float[Array, "m *#b"], observed: Bool[Array, " m"]) -> Array:
        """Return y − ŷ for each component. It is zero in missing entries."""
        predicted = self.output.mean
        origins = predicted if self.origins is None else self.origins
        measured = self.space.reading_in_chart(y, observed, origins)
        return self.space.chart.minus(measured, predicted)

    @property
    def output_factor(self) -> Float[Array, "m k *b"]:
        """A square root of the output's covariance A P Aᵀ + Ω + R, with R that of the noise."""
        blocks = [self.output.slope, self.output.residual]
        if self.noise_stds is not None:
            blocks.append(la.append_axes(jnp.diag(self.noise_stds), self.output.slope.ndim))
        return la.concatenate(blocks, 1)

    def marginal(self) -> Components:
        """Return the mixture of the output. For the dynamics, that is the Kalman prediction.

        With the noise N(q, Q), each component is

            m⁻ = A m + b + q,   P⁻ = A P Aᵀ + Ω + Q
        """
        space = self.space
        means = self.output.mean
        factors = self.output_factor
        if self.origins is not None and self.is_centered:
            means = self.origins
        elif self.origins is not None:
            factors = space.factors_from_chart(self.origins, means, factors)
            means = space.from_chart(self.origins, means)
        return Components(self.state.log_weights, space.wrap(means), triangularize(factors), space)

    def flatten(self) -> "Joint":
        """Return the same components along one batch axis, as `Components.flatten` does."""
        return self._map(lambda x: flatten(x, self.state.batch_shape))

    def take(self, slots: Int[Array, " n"]) -> "Joint":
        """Return some of the components, numbered as by `flatten`."""
        batch = self.state.batch_shape
        index = jnp.unravel_index(slots, batch[::-1])[::-1]
        return self._map(
            lambda x: jnp.broadcast_to(x, x.shape[: -len(batch)] + batch)[(..., *index)]
        )

    def _map(self, fn: Callable[[Array], Array]) -> "Joint":
        state, output, origins = jax.tree.map(fn, (self.state, self.output, self.origins))
        return checks.altered(self, state=state, output=output, origins=origins)


def propagate(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    state: Components,
    subspace: Subspace | None = None,
) -> Joint:
    """Linearise `fn` under each component of `state`, and return the joint mixture.

    A mixture noise adds a first batch axis for its components, and the weights multiply. Given the
    `subspace` in which `fn` is nonlinear, the rule places its sigma points in that alone.
    """
    noise = fn.noise
    if noise.batch_shape != (1,):
        state = state.with_new_axis()
        log_weights = state.log_weights + la.append_axes(noise.log_weights, state.log_weights.ndim)
        state = state.replace(log_weights=log_weights)
    if fn.is_curved:
        # The charts and their derivatives are dozens of operations on three or four numbers.
        return one_kernel(lambda: propagate_pairs(rule, fn, state, noise, subspace))
    return propagate_pairs(rule, fn, state, noise, subspace)


def propagate_pairs(
    rule: AbstractRule,
    fn: AbstractBoundFunction,
    state: Components,
    noise: Components,
    subspace: Subspace | None = None,
) -> Joint:
    """`propagate`, for a state whose first batch axis runs over the components of `noise`."""
    means = state.means
    factors = state.factors
    rank = factors.shape[1]
    noise_means = la.append_axes(noise.means, means.ndim)
    noise_factors = la.append_axes(noise.factors, factors.ndim)
    # Point masses are not linearised, so their derivative stays exact.
    is_fixed = fn.fixed_linearization and rank > 0
    if is_fixed:
        means, factors = jax.lax.stop_gradient((means, factors))
    if not fn.additive:
        # The noise becomes a part of the augmented state, and none is left to add.
        means = la.concatenate([means, noise_means], 0)
        factors = la.block_diagonal(factors, noise_factors)
        noise_means = jnp.zeros((1,) * means.ndim, means.dtype)
        noise_factors = noise_means[None]

    output = origins = None
    if isinstance(fn, Flow):
        output, origins, noise_factors = _linearize_flow(rule, fn, means, factors)
    elif fn.space.is_curved:
        origins = fn(means)
    space = fn.space
    anchors = means
    means = fn.state_space.center(anchors)
    fn = fn.around(anchors, origins)

    # The first of these that applies gives the linearisation.
    is_centered = rule._is_taylor and not is_fixed
    if output is None:
        output = rule._linearize_posterior(fn, means, factors, noise_means, noise_factors)
        if output is not None:
            space = space.unwrapped
            is_centered = False
    if output is None and subspace is not None and not rule._is_taylor:
        output = _linearize_in_subspace(rule, subspace, means, factors)
    if output is None:
        output = rule._linearize(fn, means, factors)

    mean, slope, residual = output
    if fn.additive:
        mean = mean + noise_means
        if fn.noise_stds is None:
            residual = la.concatenate([residual, noise_factors], 1)
    else:
        residual = la.concatenate([residual, slope[:, rank:]], 1)
        slope = slope[:, :rank]
    output = Linearization(mean, slope, residual)
    if is_fixed:
        local = state.in_chart(jax.lax.stop_gradient(state.means))
        output = _with_fixed_matrix(output, local.means, local.factors)
    return Joint(
        state,
        output,
        space,
        noise_stds=fn.noise_stds,
        sensor_mixtures=fn.sensor_mixtures,
        origins=origins,
        is_centered=is_centered,
    )


def _linearize_in_subspace(
    rule: AbstractRule, subspace: Subspace, means: Array, factors: Array
) -> Linearization:
    """Linearise f(x) = g(A x) + B x by applying the rule to g alone, and adding B x exactly."""
    projection = subspace.project(means, factors)
    rank, dimension = subspace.input_matrix.shape
    mean, slope, residual = rule._in_subspace(rank, dimension)._linearize(
        subspace.nonlinear_fn, projection.means, projection.factors
    )
    # Both slopes are with respect to ζ = basis · ξ.
    slope = la.matmul(slope + projection.linear_slopes, projection.basis)
    return Linearization(
        mean + projection.linear_means, slope + projection.linear_residuals, residual
    )


def _linearize_flow(
    rule: AbstractRule, flow: Flow, means: Array, factors: Array
) -> tuple[Linearization | None, Float[Array, "n *b"] | None, Float[Array, "d d *b"]]:
    """Return a flow's Taylor linearisation, its `Joint.origins`, and each process noise's factor.

    One solve gives them all, with the transition matrix Φ as A. The linearisation is None if the
    rule's would differ from it.
    """
    is_taylor = rule._is_taylor or flow.is_affine(len(means))
    ends, transitions, noise_factors = flow.integrate(means, is_taylor and factors.size > 0)
    origins = ends if flow.is_curved else None
    if not is_taylor:
        return None, origins, noise_factors
    slope = noise_factors[:, :0] if transitions is None else la.matmul(transitions, factors)
    return Linearization(flow.space.center(ends), slope, slope[:, :0]), origins, noise_factors


@jax.custom_jvp
def _with_fixed_matrix(
    output: Linearization, means: Float[Array, "n *b"], factors: Float[Array, "n n *#b"]
) -> Linearization:
    """Return `output`, with a derivative in which A, b and Ω do not depend on the Gaussian.

    `output` must have been computed with the gradients of m and L stopped. This adds

        d mean = A dm,   d slope = A dL

    to its own derivative, which is that with respect to the model's parameters.
    """
    return output


@_with_fixed_matrix.defjvp
def _with_fixed_matrix_jvp(primals: tuple, tangents: tuple) -> tuple[Linearization, Linearization]:
    output, _, factors = primals
    d_output, d_means, d_factors = tangents
    # The slope is A L. With L = T Q, for a triangular T and orthonormal rows Q, A = slope Qᵀ T⁻¹.
    lower = la.without_zero_pivots(triangularize(factors, len(factors)))
    inverse = la.inverse_lower(lower)
    orthonormal = la.matmul(inverse, factors)
    matrix = la.matmul(output.slope, la.matmul(la.transpose(orthonormal), inverse))
    # The products are plain sums, because reverse mode must transpose them.
    return output, d_output._replace(
        mean=d_output.mean + jnp.sum(matrix * d_means[None], 1),
        slope=d_output.slope + jnp.sum(matrix[:, :, None] * d_factors[None], 1),
    )
