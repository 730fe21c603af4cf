"""A trust-region Newton solver for optimistix, for small problems with equality constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Float

from .._jax import loops

Problem = Callable[[Float[Array, " n"]], tuple[Float[Array, ""], Float[Array, " m"]]]
"""From the unknowns to the objective, and the constraints that are to be zero."""


class Local(NamedTuple):
    """A problem to second order at one point, split along and across its constraints."""

    value: Float[Array, ""]
    misses: Float[Array, " m"]
    gradient: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    hessian: Float[Array, "n n"]
    across: Float[Array, "n m"]
    along: Float[Array, "n n"]

    def curvatures(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The eigenvalues of the Lagrangian's Hessian along the constraints, and 1 across them."""
        rest = jnp.eye(len(self.along), dtype=self.along.dtype) - self.along
        return jnp.linalg.eigh(self.along @ self.hessian @ self.along + rest)

    def sensitivity(self) -> Float[Array, "n m"]:
        """At a solution, how it moves when the constraints' targets do."""
        values, vectors = self.curvatures()
        slide = vectors.T @ self.along @ self.hessian @ self.across
        return self.across - self.along @ vectors @ (
            slide / jnp.maximum(jnp.abs(values), 1e-8)[:, None]
        )


def expand(problem: Problem, y: Float[Array, " n"]) -> Local:
    def stacked(y: Array) -> Array:
        return jnp.append(*problem(y))

    values, pull_back = jax.vjp(stacked, y)
    rows = jax.vmap(pull_back)(jnp.eye(len(values), dtype=y.dtype))[0]
    gradient, jacobian = rows[0], rows[1:]
    products = jacobian @ jacobian.T
    ridge = 4 * float(jnp.finfo(y.dtype).eps) * jnp.diag(jnp.diagonal(products) + 1e-6)
    across = jnp.linalg.solve(products + ridge, jacobian).T
    multipliers = -gradient @ across
    hessian = jax.hessian(lambda y: stacked(y) @ jnp.append(jnp.ones((), y.dtype), multipliers))(y)
    along = jnp.eye(len(y), dtype=y.dtype) - across @ jacobian
    return Local(values[0], values[1:], gradient, multipliers, hessian, across, along)


class Search(NamedTuple):
    """The solver's state. All but the radius describe the point before the last step."""

    radius: Float[Array, ""]
    miss: Float[Array, ""]
    slope: Float[Array, ""]


class _Undifferentiated(optx.AbstractAdjoint):
    """The caller supplies the derivative. Unlike optimistix's loop, this serves `shard_map`."""

    def apply(self, primal_fn: Callable, rewrite_fn: Callable, inputs: tuple, tags: Any) -> Any:
        def loop(goes_on: Callable, body: Callable, carry: tuple, max_steps: int) -> tuple:
            return loops.while_loop(
                lambda c: goes_on(c[0]) & (c[1] < max_steps),
                lambda c: (body(c[0]), c[1] + 1),
                (carry, jnp.int32(0)),
            )[0]

        return primal_fn((*inputs, loop))


class ConstrainedNewton(optx.AbstractMinimiser):
    """Minimises a function whose second output is a vector of constraints that are to be zero.

    Each step moves across the constraints to meet them and along them to descend, with negative
    curvature reflected, and is then pulled back onto them. It is accepted if it lowers the
    objective plus a multiple of the constraints' norm.

    Attributes:
        atol: The largest constraint that counts as met.
        rtol: The largest slope along the constraints that counts as level.
    """

    atol: float
    rtol: float
    norm: Callable = optx.max_norm

    def minimize(self, problem: Problem, start: Array, max_steps: int) -> tuple[Array, Search]:
        solution = optx.minimise(
            lambda y, _: problem(y),
            self,
            start,
            has_aux=True,
            max_steps=max_steps,
            adjoint=_Undifferentiated(),
            throw=False,
        )
        return solution.value, solution.state

    def init(self, fn: Callable, y: Array, *_: Any) -> Search:  # type: ignore[override]
        return Search(*(jnp.full((), x, y.dtype) for x in (0.5, jnp.inf, jnp.inf)))

    def step(  # type: ignore[override]
        self, fn: Callable, y: Array, args: None, options: dict, state: Search, tags: Any
    ) -> tuple[Array, Search, Array]:
        return self._step(lambda y: fn(y, args), y, state)

    def terminate(  # type: ignore[override]
        self, fn: Callable, y: Array, args: None, options: dict, state: Search, tags: Any
    ) -> tuple[Array, Any]:
        return self._is_solved(state) | ~(state.radius > self.atol), optx.RESULTS.successful

    def postprocess(  # type: ignore[override]
        self, fn: Callable, y: Array, aux: Array, *_: Any
    ) -> tuple[Array, Array, dict]:
        return y, aux, {}

    def _step(self, fn: Callable, y: Array, state: Search) -> tuple[Array, Search, Array]:
        local = expand(fn, y)

        def meet(misses: Array) -> Array:
            move = -local.across @ misses
            return move * jnp.minimum(1, state.radius / (jnp.linalg.norm(move) + 1e-30))

        move = meet(local.misses)
        values, vectors = local.curvatures()
        slopes = vectors.T @ local.along @ (local.gradient + local.hessian @ move)
        damping = jnp.linalg.norm(slopes) / state.radius + 1e-9
        move = move - local.along @ vectors @ (slopes / jnp.hypot(values, damping))

        # A step along curved constraints leaves them; without this, good steps would be refused.
        def pull_back(trial: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
            value, misses = fn(trial)
            return trial + meet(misses), (trial, value, misses)

        trials, objectives, misses = loops.scan(pull_back, y + move, length=4)[1]
        price = 2 * jnp.linalg.norm(local.multipliers) + 1
        merits = objectives + price * jnp.linalg.norm(misses, axis=1)
        best = jnp.argmin(jnp.where(jnp.isnan(merits), jnp.inf, merits))
        rounding = 4 * float(jnp.finfo(y.dtype).eps) * price
        accept = merits[best] < local.value + price * jnp.linalg.norm(local.misses) + rounding
        radius = jnp.where(
            accept,
            jnp.minimum(1.6 * state.radius, 2),
            jnp.fmin(state.radius, jnp.linalg.norm(move)) / 3,
        )
        state = Search(
            radius, optx.max_norm(local.misses), optx.max_norm(local.along @ local.gradient)
        )
        return jnp.where(accept & ~self._is_solved(state), trials[best], y), state, local.misses

    def _is_solved(self, state: Search) -> Array:
        return (state.miss <= self.atol) & (state.slope <= self.rtol)
