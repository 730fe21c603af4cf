"""An L-BFGS solver for optimistix that needs only gradients.

Near the optimum of an LCD distance, the gain of a step is smaller than the rounding error of the
distance in float32, long before the gradient is lost. So this solver judges a step by the slopes
at its two ends, and never evaluates the objective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optimistix as optx
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_MEMORY = 16


class _State(NamedTuple):
    gradient: Float[Array, " n"]
    moves: Float[Array, "memory n"]
    changes: Float[Array, "memory n"]
    inverse_curvature: Float[Array, ""]
    length: Float[Array, ""]


def _root_mean_square(x: Array) -> Array:
    return jnp.sqrt(jnp.mean(x**2))


def _direction(state: _State) -> Float[Array, " n"]:
    """The two-loop recursion, as two triangular solves. Empty memory slots are zero."""
    gradient, moves, changes, inverse_curvature, _ = state
    products = jnp.triu(moves @ changes.T)
    curvatures = jnp.diagonal(products)
    products = products + jnp.diag(curvatures == 0).astype(products.dtype)
    alphas = solve_triangular(products, moves @ gradient)
    rest = inverse_curvature * (gradient - alphas @ changes)
    betas = solve_triangular(products, curvatures * alphas - changes @ rest, trans="T")
    return -(rest + betas @ moves)


class GradientLBFGS(optx.AbstractRootFinder):
    """Finds a minimum of the function whose gradient, a flat vector, is given as the root function.

    Attributes:
        atol: It stops when the gradient's root mean square is below this.
        max_move: No step moves a coordinate further.
    """

    atol: Any
    max_move: float
    rtol: float
    norm: Callable[[Array], Array]

    def __init__(self, atol: Float[Array, ""], max_move: float):
        self.atol, self.max_move, self.rtol, self.norm = atol, max_move, 0.0, _root_mean_square

    def init(self, fn: Any, y: Array, args: Any, *_: Any) -> _State:  # type: ignore[override]
        memory, one = jnp.zeros((_MEMORY, len(y)), y.dtype), jnp.ones((), y.dtype)
        return _State(fn(y, args)[0], memory, memory, one, one)

    def step(
        self, fn: Any, y: Array, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Array, _State, None]:
        direction = _direction(state)
        move = state.length * direction * jnp.minimum(1, self.max_move / jnp.abs(direction).max())
        gradient = fn(y + move, args)[0]
        change = gradient - state.gradient
        before, after = move @ state.gradient, move @ gradient
        # By the trapezoid rule, the objective fell if the two slopes have a negative sum.
        accept = (before < 0) & (after < -0.8 * before)
        learn = accept & (after - before > -1e-3 * before)

        def remember(memory: Array, new: Array) -> Array:
            memory = jnp.where(learn, jnp.concatenate([memory[1:], new[None]]), memory)
            # If rounding has made the direction lead uphill, start afresh.
            return jnp.where(before < 0, memory, 0)

        retreat = jnp.fmin(jnp.fmax(before / (before - after), 0.1), 0.5)
        new = _State(
            jnp.where(accept, gradient, state.gradient),
            remember(state.moves, move),
            remember(state.changes, change),
            jnp.where(learn, (after - before) / (change @ change), state.inverse_curvature),
            jnp.where(learn, 1, state.length * jnp.where(accept, 2, retreat)),
        )
        return jnp.where(accept, y + move, y), new, None

    def terminate(
        self, fn: Any, y: Array, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Array, Any]:
        size = self.norm(state.gradient)
        result = optx.RESULTS.where(
            jnp.isfinite(size), optx.RESULTS.successful, optx.RESULTS.nonfinite
        )
        return size <= self.atol, result

    def postprocess(self, fn: Any, y: Array, aux: None, *_: Any) -> tuple:  # type: ignore[override]
        return y, aux, {}
