"""A quadratic program on the simplex: the least wᵀ H w / 2 − gᵀ w, for w ≥ 0 with a sum of 1."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

from .._xla import loops


def restricted(hessian: Float[Array, "n n"], used: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix with the identity in place of unused rows and columns."""
    return jnp.where(used[:, None] & used[None], hessian, jnp.eye(len(used), dtype=hessian.dtype))


def gains(
    hessian: Float[Array, "n n"], g: Float[Array, " n"], w: Float[Array, " n"]
) -> Float[Array, " n"]:
    """How fast the objective falls as weight moves to each entry; at the optimum, not at all."""
    slopes = g - hessian @ w
    return slopes - w @ slopes


def resolve(
    hessian: Float[Array, "n n"],
    g: Float[Array, " n"],
    start: Float[Array, " n"],
    used: Bool[Array, " n"],
) -> Float[Array, " n"]:
    """The optimum over the `used` entries, by an active-set method from feasible weights."""
    rounding = 16 * float(jnp.finfo(g.dtype).eps) * jnp.max(jnp.abs(g))

    def step(carry: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        w, free, _, count = carry
        # Solving for the change, not the weights, keeps the digits that they already have.
        sides = jnp.where(free[:, None], jnp.stack([gains(hessian, g, w), jnp.ones_like(w)], 1), 0)
        pull, even = cho_solve(cho_factor(restricted(hessian, free)), sides).T
        move = pull - even * jnp.sum(pull) / jnp.sum(even)
        limits = jnp.where(free & (move < 0), -w / jnp.where(move < 0, move, -1), jnp.inf)
        blocked, slots = jnp.min(limits) < 1, jnp.arange(len(w))
        hit = blocked & (slots == jnp.argmin(limits))
        w = jnp.where(hit, 0, jnp.maximum(w + jnp.minimum(jnp.min(limits), 1) * move, 0))
        waiting = jnp.where(used & ~free, gains(hessian, g, w), 0)
        enters = ~blocked & (slots == jnp.argmax(waiting)) & (waiting > rounding)
        return w, (free & ~hit) | enters, blocked | jnp.any(enters), count + 1

    first = start, used, jnp.ones((), bool), 0
    return loops.while_loop(lambda c: c[2] & (c[3] < 4 * len(g)), step, first)[0]
