"""An L-BFGS minimiser for optimistix that evaluates only gradients.

Near the minimum of an LCD distance, the decrease of a step falls below the float32 rounding error
of the distance long before the gradient does. So the line search tests the directional derivatives
at the two ends of a step, and never evaluates the objective.

The method is that of Liu and Nocedal, "On the Limited Memory BFGS Method for Large Scale
Optimization". The tests are the approximate Wolfe conditions of Hager and Zhang, "A New Conjugate
Gradient Method with Guaranteed Descent and an Efficient Line Search".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optimistix as optx
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_MEMORY = 16
"""How many correction pairs (s, y) are kept."""


class _LBFGSState(NamedTuple):
    """The state of `GradientLBFGS`.

    Attributes:
        gradient: g, at the current iterate.
        steps: The past steps s, as the rows of S, oldest first. Unused rows are zero.
        gradient_changes: The change y of the gradient over each of them, as the rows of Y.
        inverse_curvature: γ = sᵀy / yᵀy of the newest pair. γ I is the initial inverse Hessian.
        step_length: The multiple t of the search direction that is tried next.
    """

    gradient: Float[Array, " n"]
    steps: Float[Array, "memory n"]
    gradient_changes: Float[Array, "memory n"]
    inverse_curvature: Float[Array, ""]
    step_length: Float[Array, ""]


def _search_direction(state: _LBFGSState) -> Float[Array, " n"]:
    """The quasi-Newton direction p = −H g, for the L-BFGS inverse Hessian H.

    Each loop of the two-loop recursion is one triangular solve. With R the upper triangle of S Yᵀ,
    and D its diagonal:

        α = R⁻¹ S g
        r = γ (g − Yᵀ α)
        β = R⁻ᵀ (D α − Y r)
        p = −(r + Sᵀ β)

    See Byrd, Nocedal and Schnabel, "Representations of Quasi-Newton Matrices and Their Use in
    Limited Memory Methods".
    """
    g = state.gradient
    s = state.steps
    y = state.gradient_changes
    upper = jnp.triu(s @ y.T)
    curvatures = jnp.diagonal(upper)
    # An unused row gets a pivot of 1, and so α = β = 0.
    upper = upper + jnp.diag(curvatures == 0).astype(upper.dtype)
    alpha = solve_triangular(upper, s @ g)
    r = state.inverse_curvature * (g - alpha @ y)
    beta = solve_triangular(upper, curvatures * alpha - y @ r, trans="T")
    return -(r + beta @ s)


def _root_mean_square(x: Array) -> Array:
    return jnp.sqrt(jnp.mean(x**2))


class GradientLBFGS(optx.AbstractRootFinder):
    """Minimises a function, given its gradient (a flat vector) as the function whose root to find.

    Each iteration evaluates the gradient once, at x + s with s = t p. With the directional
    derivatives d₀ = sᵀ g(x) and d₁ = sᵀ g(x + s):

        d₀ < 0 and d₁ < −0.8 d₀        sufficient decrease: the step is accepted
        d₁ > 0.999 d₀                  curvature condition: (s, y) is stored too, and t ← 1

    By the trapezoid rule, the objective changes by (d₀ + d₁) / 2. If a step is accepted but fails
    the curvature condition, t doubles. If it is rejected, t shrinks by the secant estimate
    d₀ / (d₀ − d₁) of the minimum's position, limited to [0.1, 0.5].

    Attributes:
        atol: The solver stops when the gradient's root mean square is at most this.
        max_move: The direction p is scaled down until no coordinate of it is larger than this.
        rtol: Unused, but optimistix requires it.
        norm: The root mean square.
    """

    atol: Any
    max_move: float
    rtol: float
    norm: Callable[[Array], Array]

    def __init__(self, atol: Float[Array, ""], max_move: float):
        self.atol = atol
        self.max_move = max_move
        self.rtol = 0.0
        self.norm = _root_mean_square

    def init(self, fn: Any, y: Array, args: Any, *_: Any) -> _LBFGSState:  # type: ignore[override]
        empty = jnp.zeros((_MEMORY, len(y)), y.dtype)
        one = jnp.ones((), y.dtype)
        gradient, _aux = fn(y, args)
        return _LBFGSState(
            gradient, steps=empty, gradient_changes=empty, inverse_curvature=one, step_length=one
        )

    def step(
        self, fn: Any, y: Array, args: Any, options: Any, state: _LBFGSState, tags: Any
    ) -> tuple[Array, _LBFGSState, None]:
        # optimistix calls the iterate `y`. It is x in the equations above.
        direction = _search_direction(state)
        limit = jnp.minimum(1, self.max_move / jnp.abs(direction).max())
        step = state.step_length * direction * limit
        gradient, _ = fn(y + step, args)
        change = gradient - state.gradient
        d0 = step @ state.gradient
        d1 = step @ gradient
        is_descent = d0 < 0
        is_accepted = is_descent & (d1 < -0.8 * d0)
        is_stored = is_accepted & (d1 - d0 > -1e-3 * d0)

        def store(memory: Array, newest: Array) -> Array:
            memory = jnp.where(is_stored, jnp.concatenate([memory[1:], newest[None]]), memory)
            # If rounding has made the direction lead uphill, restart from steepest descent.
            return jnp.where(is_descent, memory, 0)

        backtrack = jnp.fmin(jnp.fmax(d0 / (d0 - d1), 0.1), 0.5)
        gamma = (d1 - d0) / (change @ change)
        next_length = state.step_length * jnp.where(is_accepted, 2, backtrack)
        state = _LBFGSState(
            gradient=jnp.where(is_accepted, gradient, state.gradient),
            steps=store(state.steps, step),
            gradient_changes=store(state.gradient_changes, change),
            inverse_curvature=jnp.where(is_stored, gamma, state.inverse_curvature),
            step_length=jnp.where(is_stored, 1, next_length),
        )
        return jnp.where(is_accepted, y + step, y), state, None

    def terminate(
        self, fn: Any, y: Array, args: Any, options: Any, state: _LBFGSState, tags: Any
    ) -> tuple[Array, Any]:
        gradient_norm = self.norm(state.gradient)
        result = optx.RESULTS.where(
            jnp.isfinite(gradient_norm), optx.RESULTS.successful, optx.RESULTS.nonfinite
        )
        return gradient_norm <= self.atol, result

    def postprocess(self, fn: Any, y: Array, aux: None, *_: Any) -> tuple:  # type: ignore[override]
        return y, aux, {}
