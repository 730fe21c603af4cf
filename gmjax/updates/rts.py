"""The Rauch-Tung-Striebel (RTS) step, and the backward kernel p(xₜ₋₁ | xₜ, y₁ … yₜ₋₁) behind it.

The smoother repeats the filter's prediction. Each predicted component is a joint Gaussian of both
states, with the filtered N(m, P) for xₜ₋₁, the predicted N(m⁻, P⁻) for xₜ, and the cross-covariance
D. For linear dynamics xₜ = F xₜ₋₁ + q, D = P Fᵀ. Conditioning on xₜ gives the component's kernel:

    G = D (P⁻)⁻¹                                      smoother gain
    xₜ₋₁ | xₜ ~ N(m + G (xₜ − m⁻), P − G P⁻ Gᵀ)

The kernel of a mixture is the mixture of these, weighted by their responsibilities for xₜ. See
Särkkä and Svensson, "Bayesian Filtering and Smoothing".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._jax.fusion import long_total, max_ignoring_nan
from .._jax.random import Seed, substream
from .._numerics import linalg as la
from .._numerics.factors import condition_factors, rounding_margin, take, triangularize
from .._numerics.unwrapping import AngleConditionals
from ..densities.components import Components
from ..densities.spaces.space import Space
from ..linearization.propagate import Joint
from ..models.binding import dynamics_at
from ..models.bound_function import AbstractBoundFunction
from ..models.modes import for_each_mode, imm_mixing, join_modes, slot_modes
from ..models.state_space import AbstractModel, StateSpaceModel
from ..models.switching import SwitchingModel

SplitAndLinearize = Callable[[Components, AbstractBoundFunction, Seed | None], Joint]
"""How one mode's filter splits its components, and linearises the dynamics for each."""


class BackwardKernel(NamedTuple):
    """The backward kernels of p predicted components, in square-root form. P⁻ = L⁻ L⁻ᵀ.

    Attributes:
        log_weights: log w, for each predicted component's weight w.
        predicted_means: m⁻.
        whiteners: W = (L⁻)⁻¹.
        filtered_means: m.
        scaled_gains: G L⁻, so that the smoother gain is G = `scaled_gains` · W.
        conditional_factors: C, with C Cᵀ = P − G P⁻ Gᵀ.
        jitter: The diagonal of J, where P⁻ includes a small noise J². See `_jitter`.
        earlier_modes: The mode of xₜ₋₁. Without modes, the slot of its filtered component.
        later_modes: The mode of xₜ.
        angles: What unwraps the angles of xₜ − m⁻, if there are any.
        origins: In a curved space, the origins of the charts that m⁻ and P⁻ are in.
    """

    log_weights: Float[Array, " p"]
    predicted_means: Float[Array, "d p"]
    whiteners: Float[Array, "d d p"]
    filtered_means: Float[Array, "d p"]
    scaled_gains: Float[Array, "d d p"]
    conditional_factors: Float[Array, "d d p"]
    jitter: Float[Array, "d p"]
    earlier_modes: Int[Array, " p"]
    later_modes: Int[Array, " p"]
    angles: AngleConditionals | None
    origins: Float[Array, "n p"] | None

    def take(self, indices: Int[Array, " n"]) -> "BackwardKernel":
        return jax.tree.map(lambda x: take(x, indices), self)

    def rts_step(
        self, later: Components, uniforms: Float[Array, "a p"] | None = None
    ) -> tuple[Float[Array, "d p"], Float[Array, "d k p"]]:
        """Return the smoothed means and factors of xₜ₋₁, by one Rauch-Tung-Striebel step each.

        `later` holds a smoothed N(mₜˢ, Pₜˢ) of xₜ for each component, with Pₜˢ = Lₜˢ Lₜˢᵀ.

            mˢ = m + G (mₜˢ − m⁻)
            Pˢ = P + G (Pₜˢ − P⁻) Gᵀ = C Cᵀ + G Pₜˢ Gᵀ

        The jitter is added to Pₜˢ as it was to P⁻. So the factor of Pˢ that is returned is
        [C, G Lₜˢ, G J], which takes no subtraction, and is not triangular.

        The angles of mₜˢ − m⁻ take their likeliest number of whole turns. For points, `uniforms`
        draw that number instead.
        """
        space = later.space
        if self.origins is not None:
            later = later.in_chart(self.origins)
        residuals = later.means - self.predicted_means
        if self.angles is not None:
            residuals, _ = self.angles.unwrap(residuals, uniforms)
        # The smoother gain G itself is not formed. For a singular P⁻ its entries are huge, and
        # their rounding would move the state in a direction where it has no variance.
        whitened = la.matmul(self.whiteners, la.concatenate([residuals[:, None], later.factors], 1))
        whitened = la.concatenate([whitened, self.whiteners * self.jitter[None]], 1)
        # One product gives G (mₜˢ − m⁻) in the first column, and then G Lₜˢ and G J.
        columns = la.matmul(self.scaled_gains, whitened)
        factors = la.concatenate([self.conditional_factors, columns[:, 1:]], 1)
        return space.moved(self.filtered_means, columns[:, 0], factors)

    def responsibilities(
        self,
        space: Space,
        points: Float[Array, "d n"],
        modes: Int[Array, " n"] | None,
        penalties: Float[Array, "p n"] | float = 0.0,
    ) -> Float[Array, "p n"]:
        """Return, for each point xₜ, the probability that it came from each component i.

            p(i | xₜ) ∝ wᵢ N(xₜ; mᵢ⁻, Pᵢ⁻) ∝ wᵢ det Wᵢ exp(−‖Wᵢ (xₜ − mᵢ⁻)‖² / 2)

        `penalties` are added to the squared Mahalanobis distances. Given the points' `modes`, only
        the components that lead to a point's mode count.
        """
        points = points[:, None]
        if self.origins is not None:
            points = space.to_chart(points, self.origins[:, :, None])
        residuals = points - self.predicted_means[:, :, None]
        if self.angles is not None:
            residuals, log_ratios = self.angles.unwrap(residuals)
            penalties = penalties - 2 * log_ratios
        distances = la.square_norms(self.whiteners[..., None], residuals)
        log_peaks = self.log_weights + la.total(jnp.log(la.diagonal(self.whiteners)))
        log_joint = log_peaks[:, None] - jnp.minimum(distances + penalties, 1e30) / 2
        if modes is not None:
            log_joint = jnp.where(self.later_modes[:, None] == modes[None], log_joint, -jnp.inf)
        unnormalized = jnp.exp(log_joint - max_ignoring_nan(log_joint)[None])
        return unnormalized / long_total(unnormalized)[None]


def backward_kernel_of(
    filtered: Components,
    predicted_means: Float[Array, "d p"],
    predicted_factors: Float[Array, "d k #p"],
    smoothed_stds: Float[Array, " d"],
    parents: Int[Array, " p"],
    origins: Float[Array, "n p"] | None = None,
) -> BackwardKernel:
    """Return the backward kernel of joint Gaussians of (xₜ₋₁, xₜ).

    `filtered` is flat, with the factors L. `predicted_factors` are [A B], where A = F L shares the
    columns of L, and B holds the noise. As in the Kalman update, an orthogonal Θ gives

        ⎡ A  B  J ⎤ Θ = ⎡  L⁻    0 ⎤
        ⎣ L  0  0 ⎦     ⎣ G L⁻   C ⎦

    `smoothed_stds`, the standard deviations of xₜ, only help to scale the jitter J.
    """
    magnitudes = filtered.space.magnitudes(predicted_means if origins is None else origins)
    jitter = _jitter(*lax.stop_gradient((magnitudes, predicted_factors, smoothed_stds)))
    jitter_factors = jitter[:, None] * la.identity_like(predicted_factors)
    lower, scaled_gains, conditional_factors = condition_factors(
        la.concatenate([predicted_factors, jitter_factors], 1), filtered.factors
    )

    def for_each_component(x: Array) -> Array:
        return jnp.broadcast_to(x, (*x.shape[:-1], len(parents)))

    angles = AngleConditionals.of(lower, filtered.angles) if filtered.angles else None
    return BackwardKernel(
        log_weights=filtered.log_weights,
        predicted_means=predicted_means,
        whiteners=for_each_component(la.inverse_lower(la.without_zero_pivots(lower))),
        filtered_means=filtered.means,
        scaled_gains=for_each_component(scaled_gains),
        conditional_factors=for_each_component(conditional_factors),
        jitter=for_each_component(jitter),
        earlier_modes=parents,
        later_modes=0 * parents,
        angles=jax.tree.map(for_each_component, angles),
        origins=origins,
    )


def _jitter(
    magnitudes: Float[Array, "d p"],
    predicted_factors: Float[Array, "d k #p"],
    smoothed_stds: Float[Array, " d"],
) -> Float[Array, "d #p"]:
    """Return the standard deviations of a noise on xₜ that is a few rounding errors wide.

    It gives singular predictions a density, and stops dynamics that contract without noise from
    magnifying rounding error in the backward pass. Only the coordinates that the others determine
    to within rounding get it: elsewhere it would be a process noise that the filter never added.
    """
    d = len(magnitudes)
    magnitudes = jnp.max(magnitudes, -1, keepdims=True) + smoothed_stds[:, None]
    jitter = rounding_margin(magnitudes.dtype) * magnitudes
    # In units of the jitter, and with it added everywhere: each coordinate's variance given the
    # others. If the prediction is singular, at least one of these is no more than d.
    scaled = predicted_factors / jnp.where(jitter > 0, jitter, 1)[:, None]
    lower = triangularize(la.concatenate([scaled, la.identity_like(predicted_factors)], 1))
    whiteners = la.inverse_lower(la.without_zero_pivots(lower))
    conditional_variances = 1 / la.total(whiteners**2)
    return jitter * jnp.clip(d + 2 - conditional_variances, 0, 1)


def backward_kernel_at(
    linearize: SplitAndLinearize,
    model: AbstractModel,
    belief: Components,
    smoothed_stds: Float[Array, " d"],
    u: PyTree,
    seed: Seed | None,
) -> BackwardKernel:
    """Return the backward kernel of one step of a model, by repeating the filter's prediction.

    `belief` is the filtered density of xₜ₋₁, and `smoothed_stds` are the standard deviations of
    xₜ. A switching model is predicted into each mode, and the modes' components are joined.
    """

    def predict(
        single_mode: StateSpaceModel, prior: Components, seed: Seed | None
    ) -> BackwardKernel:
        joint = linearize(prior, dynamics_at(single_mode, u, prior.dtype), seed).flatten()
        parents = joint.parents
        if parents is None:
            (count,) = joint.state.batch_shape
            num_children = count // math.prod(prior.batch_shape)
            parents = jnp.arange(count, dtype=jnp.int32) // num_children
        return backward_kernel_of(
            joint.state,
            joint.output.mean,
            joint.output_factor,
            smoothed_stds,
            parents,
            joint.origins,
        )

    if not isinstance(model, SwitchingModel):
        return predict(model._modes[0], belief, seed)
    log_transition = model._log_transition(u, belief.dtype)[0]

    def predict_into(single_mode: StateSpaceModel, mode: Array, _: None) -> BackwardKernel:
        prior = imm_mixing(belief, log_transition, mode)[0]
        kernel = predict(single_mode, prior, substream(seed, mode))
        earlier_modes = take(slot_modes(belief, model._num_modes), kernel.earlier_modes)
        return kernel._replace(earlier_modes=earlier_modes, later_modes=kernel.later_modes + mode)

    return join_modes(for_each_mode(model, "dynamics", predict_into))
