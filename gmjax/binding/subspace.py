"""The few combinations of the state along which a model function bends."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._linalg import linalg as la
from .._linalg.factors import row_basis
from .._xla.linearity import separate
from .step import AbstractStep
from .step_function import StepFunction


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Bent(StepFunction):
    """`turning` converts each argument that is made of angles alone to radians, the rest to 0."""

    turning: Float[Array, " r"] | None

    def _turns(self, offsets: Float[Array, "r p *b"]) -> Float[Array, "r p *b"]:
        assert self.turning is not None
        return la.lift(self.turning, offsets.ndim) * offsets


class Frame(NamedTuple):
    """Gaussians x = m + L ξ, as f(x) = g(A x) + B x sees them. With standard normal ζ = basis · ξ,

    A x = means + factors · ζ, and B x = shifts + tilts · ζ + rests · ξ, whose last term is
    independent of ζ. The rows of `basis` are orthonormal, or zero where A x has no more spread.
    """

    means: Float[Array, "r *b"]
    factors: Float[Array, "r r *b"]
    basis: Float[Array, "r n *b"]
    shifts: Float[Array, "m *b"]
    tilts: Float[Array, "m r *b"]
    rests: Float[Array, "m n *b"]


class Subspace(NamedTuple):
    """Of a step function f(x) = g(A x) + B x. `bent` is g, `reads` is A and `passes` is B."""

    bent: StepFunction
    reads: Float[Array, "r n"]
    passes: Float[Array, "m n"]

    @staticmethod
    def of(fn: AbstractStep, dimension: int) -> "Subspace | None":
        """None if the program shows no state, and no noise, that enters only linearly."""
        # A drift's linear states feed its bent ones on the way.
        if not isinstance(fn, StepFunction):
            return None
        if (parts := separate(fn.fn, fn.argument(dimension))) is None:
            return None
        bent, reads, passes = parts
        turning = None
        if fn.state_angles:
            is_angle = np.isin(np.arange(reads.shape[1]), fn.state_angles)
            turns, others = (jnp.abs(reads[:, own]).sum(1) for own in (is_angle, ~is_angle))
            turning = lax.stop_gradient(1 / jnp.where((turns > 0) & (others == 0), turns, jnp.inf))
        fields = {**vars(fn), "fn": bent, "additive": True}
        return Subspace(_Bent(**fields, turning=turning), reads, passes)

    def frame(self, means: Float[Array, "n *b"], factors: Float[Array, "n k *b"]) -> Frame:
        r, both = len(self.reads), jnp.concatenate([self.reads, self.passes])
        centres, (basis, along, rests) = (
            la.apply(both, means),
            row_basis(la.apply(both, factors), r),
        )
        return Frame(centres[:r], along[:r], basis, centres[r:], along[r:], rests)
