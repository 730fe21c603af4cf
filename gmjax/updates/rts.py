"""The backward kernel p(xₜ₋₁ | xₜ, observations before t) of a Gaussian mixture.

The filter's prediction is made again. Each of its pieces is a joint Gaussian of both states, and so
says where the earlier state was if the later one came from that piece.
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
from .._numerics.angles import wrap
from .._numerics.factors import condition_factors, take, triangularize
from ..densities.components import Components
from ..linearization.propagate import Joint
from ..models.binding import dynamics_at
from ..models.bound_function import AbstractBoundFunction
from ..models.modes import for_each_mode, join_modes, mixing_input, slot_modes
from ..models.state_space import AbstractModel, StateSpaceModel
from ..models.switching import SwitchingModel

Fitter = Callable[[Components, AbstractBoundFunction, Seed | None], Joint]
"""How one mode's filter splits its components and fits their lines."""


class BackwardKernel(NamedTuple):
    """For each piece: z = whitener · (xₜ − predicted), and xₜ₋₁ = mean + gain · z + rest · η.

    Attributes:
        blur: A noise on the coordinates of xₜ that the others fix to within rounding. It gives
            singular pieces a density, and stops dynamics that contract without noise from
            magnifying rounding on the way back.
        sources: The mode of xₜ₋₁.
        targets: The mode of xₜ.
    """

    log_weights: Float[Array, " p"]
    predicted: Float[Array, "d p"]
    whiteners: Float[Array, "d d p"]
    means: Float[Array, "d p"]
    gains: Float[Array, "d d p"]
    conditional_factors: Float[Array, "d d p"]
    jitter: Float[Array, "d p"]
    sources: Int[Array, " p"]
    targets: Int[Array, " p"]

    def take(self, pieces: Int[Array, " n"]) -> "BackwardKernel":
        return jax.tree.map(lambda x: take(x, pieces), self)

    def responsibilities(
        self,
        points: Float[Array, "d n"],
        modes: Int[Array, " n"] | None,
        angles: tuple[int, ...],
        penalties: Float[Array, "p n"] | float = 0.0,
    ) -> Float[Array, "p n"]:
        """For each later state, the probability that it came from each piece."""
        residuals = wrap(points[:, None] - self.predicted[:, :, None], angles)
        squares = la.square_norms(self.whiteners[..., None], residuals)
        heights = self.log_weights + la.total(jnp.log(la.diagonal(self.whiteners)))
        scores = heights[:, None] - jnp.minimum(squares + penalties, 1e30) / 2
        if modes is not None:
            scores = jnp.where(self.targets[:, None] == modes[None], scores, -jnp.inf)
        scores = jnp.exp(scores - max_ignoring_nan(scores)[None])
        return scores / long_total(scores)[None]

    def rts_step(self, later: Components) -> tuple[Float[Array, "d p"], Float[Array, "d k p"]]:
        """The Rauch-Tung-Striebel step of each piece, for its own Gaussian: means and factors."""
        residuals = wrap(later.means - self.predicted, later.angles)[:, None]
        jitter = self.jitter[:, None] * la.identity_like(self.gains)
        columns = la.concatenate([residuals, later.factors, jitter], 1)
        moves = la.matmul(la.matmul(self.gains, self.whiteners), columns)
        return wrap(self.means + moves[:, 0], later.angles), la.concatenate(
            [self.conditional_factors, moves[:, 1:]], 1
        )


def _whiteners(lower: Float[Array, "d d p"]) -> Float[Array, "d d p"]:
    return la.inverse_lower(la.without_zero_pivots(lower))


def _jitter(predicted: Array, outputs: Array, widths: Float[Array, " d"]) -> Float[Array, "d p"]:
    """Anywhere else it would act as a process noise that the filter never added."""
    d, eps = len(predicted), float(jnp.finfo(predicted.dtype).eps)
    size = jnp.max(jnp.abs(predicted), -1, keepdims=True) + widths[:, None]
    jitter = (16 if eps > 1e-10 else 4096) * eps * size
    scaled = outputs / jnp.where(jitter > 0, jitter, 1)[:, None]
    whiteners = _whiteners(triangularize(la.concatenate([scaled, la.identity_like(outputs)], 1)))
    # Each blurred coordinate's variance, given the others. Of a singular piece's, one is under d.
    return jitter * jnp.clip(d + 2 - 1 / la.total(whiteners**2), 0, 1)


def backward_kernel_of(
    state: Components, predicted: Array, outputs: Array, widths: Array, parents: Int[Array, " p"]
) -> BackwardKernel:
    """For flat pieces of xₜ₋₁, and the mean and factor of xₜ, whose first columns are theirs."""
    jitter = _jitter(*lax.stop_gradient((predicted, outputs, widths)))
    outputs = la.concatenate([outputs, jitter[:, None] * la.identity_like(outputs)], 1)
    lower, *shapes = condition_factors(outputs, state.factors)
    whiteners, gains, conditional_factors, jitter = (
        jnp.broadcast_to(x, (*x.shape[:-1], len(parents)))
        for x in (_whiteners(lower), *shapes, jitter)
    )
    pieces = (
        state.log_weights,
        predicted,
        whiteners,
        state.means,
        gains,
        conditional_factors,
        jitter,
    )
    return BackwardKernel(*pieces, parents, 0 * parents)


def _of_one_mode(
    fit: Fitter,
    model: StateSpaceModel,
    belief: Components,
    widths: Float[Array, " d"],
    u: PyTree,
    seed: Seed | None,
) -> BackwardKernel:
    joint = fit(belief, dynamics_at(model, u, belief.dtype), seed).flatten()
    (count,), parents = joint.state.batch_shape, joint.parents
    if parents is None:
        parents = jnp.arange(count, dtype=jnp.int32) // (count // math.prod(belief.batch_shape))
    return backward_kernel_of(joint.state, joint.output.mean, joint.output_factor, widths, parents)


def backward_kernel_at(
    fit: Fitter,
    model: AbstractModel,
    belief: Components,
    widths: Float[Array, " d"],
    u: PyTree,
    seed: Seed | None,
) -> BackwardKernel:
    """`belief` is the filtered density of xₜ₋₁, and `widths` are the smoothed ones of xₜ."""
    if not isinstance(model, SwitchingModel):
        return _of_one_mode(fit, model._modes[0], belief, widths, u, seed)
    log_transition = model._log_transition(u, belief.dtype)[0]

    def of_mode(plain: StateSpaceModel, mode: Array, _: None) -> BackwardKernel:
        before = mixing_input(belief, log_transition, mode)[0]
        kernel = _of_one_mode(fit, plain, before, widths, u, substream(seed, mode))
        sources = take(slot_modes(belief, model._num_modes), kernel.sources)
        return kernel._replace(sources=sources, targets=kernel.targets + mode)

    return join_modes(for_each_mode(model, "dynamics", of_mode))
