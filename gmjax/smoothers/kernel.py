"""The backward kernel p(xₜ₋₁ | xₜ, observations before t) of a Gaussian mixture.

The filter's prediction is made again. Each of its pieces is a joint Gaussian of both states, and so
says where the earlier state was if the later one came from that piece.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import condition, take
from .._xla.random import Seed, substream
from .._xla.sums import largest, long_total
from ..densities.components import Components
from ..filters.beliefs import entering
from ..filters.gaussian_sum import AbstractGaussianSum
from ..models.binding import dynamics_at
from ..models.modes import for_each_mode, joined, slot_modes
from ..models.state_space import AbstractModel, StateSpaceModel
from ..models.switching import SwitchingModel


class Kernel(NamedTuple):
    """For each piece: z = whitener · (xₜ − predicted), and xₜ₋₁ = mean + gain · z + rest · η.

    Attributes:
        blur: A noise on xₜ, a little above its rounding error. It gives singular pieces a density,
            and stops dynamics that contract without noise from magnifying rounding on the way back.
        sources: The mode of xₜ₋₁.
        targets: The mode of xₜ.
    """

    log_weights: Float[Array, " p"]
    predicted: Float[Array, "d p"]
    whiteners: Float[Array, "d d p"]
    means: Float[Array, "d p"]
    gains: Float[Array, "d d p"]
    rests: Float[Array, "d d p"]
    blur: Float[Array, "d p"]
    sources: Int[Array, " p"]
    targets: Int[Array, " p"]

    def take(self, pieces: Int[Array, " n"]) -> "Kernel":
        return jax.tree.map(lambda x: take(x, pieces), self)

    def chances(
        self, points: Float[Array, "d n"], modes: Int[Array, " n"] | None, angles: tuple[int, ...]
    ) -> Float[Array, "p n"]:
        """For each later state, the probability that it came from each piece."""
        residuals = wrap(points[:, None] - self.predicted[:, :, None], angles)
        squares = la.square_norms(self.whiteners[..., None], residuals)
        heights = self.log_weights + la.total(jnp.log(la.diagonal(self.whiteners)))
        scores = heights[:, None] - jnp.minimum(squares, 1e30) / 2
        if modes is not None:
            scores = jnp.where(self.targets[:, None] == modes[None], scores, -jnp.inf)
        scores = jnp.exp(scores - largest(scores)[None])
        return scores / long_total(scores)[None]

    def back(self, later: Components) -> tuple[Float[Array, "d p"], Float[Array, "d k p"]]:
        """The Rauch-Tung-Striebel step of each piece, for its own Gaussian: means and factors."""
        residuals = wrap(later.means - self.predicted, later.angles)[:, None]
        blur = self.blur[:, None] * la.identity_like(self.gains)
        columns = la.join([residuals, later.factors, blur], 1)
        moves = la.matmul(la.matmul(self.gains, self.whiteners), columns)
        return wrap(self.means + moves[:, 0], later.angles), la.join([self.rests, moves[:, 1:]], 1)


def _of_one_mode(
    filter: AbstractGaussianSum,
    model: StateSpaceModel,
    belief: Components,
    widths: Float[Array, " d"],
    u: PyTree,
    seed: Seed | None,
) -> Kernel:
    joint = filter._fit(belief, dynamics_at(model, u, belief.dtype), seed)[0].flatten()
    state, predicted, (count,) = joint.state, joint.output.mean, joint.state.batch_shape
    eps = float(jnp.finfo(belief.dtype).eps)
    size = jnp.max(jnp.abs(predicted), -1, keepdims=True) + widths[:, None]
    blur = (16 if eps > 1e-10 else 4096) * eps * lax.stop_gradient(size)
    outputs = la.join([joint.output_factor, blur[:, None] * la.identity_like(state.factors)], 1)
    lower, gains, rests = condition(outputs, state.factors)
    parents = joint.parents
    if parents is None:
        parents = jnp.arange(count, dtype=jnp.int32) // (count // math.prod(belief.batch_shape))
    whiteners = la.solve_lower(la.without_zero_pivots(lower), la.identity_like(lower))
    blur = jnp.broadcast_to(blur, predicted.shape)
    return Kernel(
        state.log_weights,
        predicted,
        whiteners,
        state.means,
        gains,
        rests,
        blur,
        parents,
        0 * parents,
    )


def kernel_at(
    filter: AbstractGaussianSum,
    model: AbstractModel,
    belief: Components,
    widths: Float[Array, " d"],
    u: PyTree,
    seed: Seed | None,
) -> Kernel:
    """`belief` is the filtered density of xₜ₋₁, and `widths` are the smoothed ones of xₜ."""
    if not isinstance(model, SwitchingModel):
        return _of_one_mode(filter, model._modes[0], belief, widths, u, seed)
    inner, log_transition = (
        filter._per_mode(model._num_modes),
        model._log_transition(u, belief.dtype)[0],
    )
    assert isinstance(inner, AbstractGaussianSum)

    def of_mode(plain: StateSpaceModel, mode: Array, _: None) -> Kernel:
        before = entering(belief, log_transition, mode)[0]
        kernel = _of_one_mode(inner, plain, before, widths, u, substream(seed, mode))
        sources = take(slot_modes(belief, model._num_modes), kernel.sources)
        return kernel._replace(sources=sources, targets=kernel.targets + mode)

    return joined(for_each_mode(model, "dynamics", of_mode))
