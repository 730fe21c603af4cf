"""Which rows of a matrix are linearly independent, where each row has its own rounding error."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import loops
from . import linalg as la


class Elimination(NamedTuple):
    """The result of `eliminate`.

    Attributes:
        is_independent: Which rows are independent of the earlier ones.
        remainders: The right-hand sides, after the row operations.
        floors: The rows' rounding errors, after the row operations.
        solution: The X of least norm that solves the independent rows of A X = B.
    """

    is_independent: Bool[Array, " m"]
    remainders: Float[Array, "m n"]
    floors: Float[Array, " m"]
    solution: Float[Array, "k n"]


def eliminate(
    rows: Float[Array, "m k"], rhs: Float[Array, "m n"], floors: Float[Array, " m"]
) -> Elimination:
    """Modified Gram-Schmidt on the rows of A X = B, skipping those that add only rounding.

    A row aᵢ is independent if what remains of it is longer than its floor fᵢ. Then for all j > i,

        u = aⱼ · aᵢ / ‖aᵢ‖²,    aⱼ ← aⱼ − u aᵢ,    bⱼ ← bⱼ − u bᵢ,    fⱼ ← √(fⱼ² + u² fᵢ²)

    A row with an infinite floor is never independent. The work is linear in the number of rows. It
    is a `while` loop, so the arguments must have no derivative.
    """
    m, k = rows.shape
    indices = jnp.arange(m)

    def next_independent(rows: Array, floors: Array, last: Array | int) -> Array:
        is_candidate = (jnp.sqrt(jnp.sum(rows**2, 1)) > floors) & (indices > last)
        return jnp.min(jnp.where(is_candidate, indices, m))

    def step(carry: tuple[Array, Array, Elimination]) -> tuple[Array, Array, Elimination]:
        i, rows, (is_independent, rhs, floors, solution) = carry
        norm = jnp.sqrt(jnp.sum(rows[i] ** 2))
        unit = rows[i] / norm
        coefficients = jnp.where(indices > i, la.matvec(rows, unit) / norm, 0)[:, None]
        result = Elimination(
            is_independent=is_independent | (indices == i),
            remainders=rhs - coefficients * rhs[i][None],
            floors=jnp.hypot(floors, coefficients[:, 0] * floors[i]),
            solution=solution + unit[:, None] * (rhs[i] / norm)[None],
        )
        rows = rows - coefficients * rows[i][None]
        return next_independent(rows, result.floors, i), rows, result

    nothing = Elimination(jnp.zeros(m, bool), rhs, floors, jnp.zeros((k, rhs.shape[1]), rhs.dtype))
    start = next_independent(rows, floors, -1), rows, nothing
    return loops.while_loop(lambda carry: carry[0] < m, step, start)[2]
