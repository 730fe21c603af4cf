"""A trust-region Newton method for optimistix, for small problems with equality constraints.

    minimise f(y)   subject to   c(y) = 0

It is sequential quadratic programming (SQP) with a composite step, as in the method of Byrd and
Omojokun: a normal step towards the constraints, and a tangential step along them. See Nocedal and
Wright, "Numerical Optimization". The damping of the tangential step, the merit function's penalty
and the updates of the radius are heuristics.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Float

from .._jax import loops

ConstrainedProblem = Callable[[Float[Array, " n"]], tuple[Float[Array, ""], Float[Array, " m"]]]
"""A function from the unknowns y to the objective f(y) and the constraints c(y)."""


class QuadraticModel(NamedTuple):
    """A problem expanded to second order at one point, where the constraints have the Jacobian J.

    Attributes:
        objective: f.
        constraints: c.
        gradient: g = ∇f.
        multipliers: The least-squares Lagrange multipliers λ = −J⁺ᵀ g.
        hessian: The Hessian of the Lagrangian, W = ∇²(f + λᵀ c).
        pseudoinverse: J⁺ = Jᵀ (J Jᵀ)⁻¹.
        projector: Π = I − J⁺ J, which projects onto the null space of J.
    """

    objective: Float[Array, ""]
    constraints: Float[Array, " m"]
    gradient: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    hessian: Float[Array, "n n"]
    pseudoinverse: Float[Array, "n m"]
    projector: Float[Array, "n n"]

    def projected_hessian_eigh(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The eigenvalues Λ and eigenvectors V of Π W Π + (I − Π).

        The second term gives the directions normal to the constraints an eigenvalue of 1, not 0.
        """
        normal_projector = jnp.eye(len(self.projector), dtype=self.projector.dtype) - self.projector
        return jnp.linalg.eigh(self.projector @ self.hessian @ self.projector + normal_projector)

    def sensitivity(self) -> Float[Array, "n m"]:
        """The derivative of a solution y with respect to t, if the constraints are c(y) = t.

        Differentiating the first-order (KKT) conditions gives

            dy/dt = J⁺ − Π V |Λ|⁻¹ Vᵀ Π W J⁺
        """
        values, vectors = self.projected_hessian_eigh()
        coupling = vectors.T @ self.projector @ self.hessian @ self.pseudoinverse
        curvatures = jnp.maximum(jnp.abs(values), 1e-8)
        return self.pseudoinverse - self.projector @ vectors @ (coupling / curvatures[:, None])


def quadratic_model(problem: ConstrainedProblem, y: Float[Array, " n"]) -> QuadraticModel:
    """The quadratic model of a problem at `y`, by automatic differentiation."""

    def stacked(y: Array) -> Array:
        objective, constraints = problem(y)
        return jnp.append(objective, constraints)

    values, vjp = jax.vjp(stacked, y)
    (derivatives,) = jax.vmap(vjp)(jnp.eye(len(values), dtype=y.dtype))
    gradient = derivatives[0]
    jacobian = derivatives[1:]
    gram = jacobian @ jacobian.T
    # The ridge keeps J Jᵀ invertible where the constraints are linearly dependent.
    ridge = 4 * float(jnp.finfo(y.dtype).eps) * jnp.diag(jnp.diagonal(gram) + 1e-6)
    pseudoinverse = jnp.linalg.solve(gram + ridge, jacobian).T
    multipliers = -gradient @ pseudoinverse

    def lagrangian(y: Array) -> Array:
        return stacked(y) @ jnp.append(jnp.ones((), y.dtype), multipliers)

    return QuadraticModel(
        objective=values[0],
        constraints=values[1:],
        gradient=gradient,
        multipliers=multipliers,
        hessian=jax.hessian(lagrangian)(y),
        pseudoinverse=pseudoinverse,
        projector=jnp.eye(len(y), dtype=y.dtype) - pseudoinverse @ jacobian,
    )


class TrustRegionState(NamedTuple):
    """The state of `ConstrainedNewton`.

    Attributes:
        radius: The trust region's radius Δ for the next step.
        violation: The constraint violation ‖c‖∞, at the point before the last step.
        projected_gradient: Its norm ‖Π g‖∞, at the same point.
    """

    radius: Float[Array, ""]
    violation: Float[Array, ""]
    projected_gradient: Float[Array, ""]


class ConstrainedNewton(optx.AbstractMinimiser):
    """Minimises a function whose second output is a vector of constraints that must be zero.

    In the symbols of `QuadraticModel`, and with the radius Δ, one step n + t is

        n = −J⁺ c, shortened to length Δ if it is longer        normal step
        b = Vᵀ Π (g + W n),   μ = ‖b‖ / Δ
        t = −Π V (Λ² + μ²)^(−½) b                               tangential step

    So negative curvature counts as positive, and the damping μ keeps ‖t‖ ≤ Δ. Up to three
    second-order corrections follow, which are further normal steps with the same J⁺. Of these four
    trial points, the best is accepted if it lowers the merit function

        φ = f + ν ‖c‖,   ν = 2 ‖λ‖ + 1

    Δ then grows, and otherwise shrinks. The solver stops when both tolerances are met, or when Δ
    has shrunk to `atol`.

    Attributes:
        atol: The tolerance for the constraint violation ‖c‖∞.
        rtol: The tolerance for the projected gradient ‖Π g‖∞.
        norm: Unused, but optimistix requires it.
    """

    atol: float
    rtol: float
    norm: Callable = optx.max_norm

    def minimize(
        self, problem: ConstrainedProblem, start: Array, max_steps: int
    ) -> tuple[Array, TrustRegionState]:
        """The last iterate and the solver's state, from which the caller judges convergence."""
        solution = optx.minimise(
            lambda y, _: problem(y),
            self,
            start,
            has_aux=True,
            max_steps=max_steps,
            adjoint=_NoAdjoint(),
            throw=False,
        )
        return solution.value, solution.state

    def init(self, fn: Callable, y: Array, *_: Any) -> TrustRegionState:  # type: ignore[override]
        return TrustRegionState(
            radius=jnp.full((), 0.5, y.dtype),
            violation=jnp.full((), jnp.inf, y.dtype),
            projected_gradient=jnp.full((), jnp.inf, y.dtype),
        )

    def step(  # type: ignore[override]
        self, fn: Callable, y: Array, args: None, options: dict, state: TrustRegionState, tags: Any
    ) -> tuple[Array, TrustRegionState, Array]:
        def problem(y: Array) -> tuple[Array, Array]:
            return fn(y, args)

        model = quadratic_model(problem, y)

        def normal_step(constraints: Array) -> Array:
            step = -model.pseudoinverse @ constraints
            return step * jnp.minimum(1, state.radius / (jnp.linalg.norm(step) + 1e-30))

        normal = normal_step(model.constraints)
        values, vectors = model.projected_hessian_eigh()
        b = vectors.T @ model.projector @ (model.gradient + model.hessian @ normal)
        damping = jnp.linalg.norm(b) / state.radius + 1e-9
        step = normal - model.projector @ vectors @ (b / jnp.hypot(values, damping))

        # A step along curved constraints leaves them. Without the corrections, the merit function
        # would reject good steps (the Maratos effect).
        def correct(trial: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
            objective, constraints = problem(trial)
            return trial + normal_step(constraints), (trial, objective, constraints)

        _, (trials, objectives, constraints) = loops.scan(correct, y + step, length=4)
        penalty = 2 * jnp.linalg.norm(model.multipliers) + 1
        merits = objectives + penalty * jnp.linalg.norm(constraints, axis=1)
        best = jnp.argmin(jnp.where(jnp.isnan(merits), jnp.inf, merits))
        current_merit = model.objective + penalty * jnp.linalg.norm(model.constraints)
        rounding = 4 * float(jnp.finfo(y.dtype).eps) * penalty
        is_accepted = merits[best] < current_merit + rounding

        larger_radius = jnp.minimum(1.6 * state.radius, 2)
        smaller_radius = jnp.fmin(state.radius, jnp.linalg.norm(step)) / 3
        next_state = TrustRegionState(
            radius=jnp.where(is_accepted, larger_radius, smaller_radius),
            violation=optx.max_norm(model.constraints),
            projected_gradient=optx.max_norm(model.projector @ model.gradient),
        )
        # The tolerances were tested at `y`, so a converged `y` is returned as it is.
        next_y = jnp.where(is_accepted & ~self._is_converged(next_state), trials[best], y)
        return next_y, next_state, model.constraints

    def terminate(  # type: ignore[override]
        self, fn: Callable, y: Array, args: None, options: dict, state: TrustRegionState, tags: Any
    ) -> tuple[Array, Any]:
        is_stalled = ~(state.radius > self.atol)
        return self._is_converged(state) | is_stalled, optx.RESULTS.successful

    def postprocess(  # type: ignore[override]
        self, fn: Callable, y: Array, aux: Array, *_: Any
    ) -> tuple[Array, Array, dict]:
        return y, aux, {}

    def _is_converged(self, state: TrustRegionState) -> Array:
        return (state.violation <= self.atol) & (state.projected_gradient <= self.rtol)


class _NoAdjoint(optx.AbstractAdjoint):
    """Runs the solver in a plain loop, which unlike optimistix's own works inside `shard_map`.

    The loop is not differentiated. The caller supplies the derivative, from `sensitivity`.
    """

    def apply(self, primal_fn: Callable, rewrite_fn: Callable, inputs: tuple, tags: Any) -> Any:
        def while_loop(condition: Callable, body: Callable, carry: tuple, max_steps: int) -> tuple:
            def counted_condition(counted: tuple) -> Array:
                carry, num_steps = counted
                return condition(carry) & (num_steps < max_steps)

            def counted_body(counted: tuple) -> tuple:
                carry, num_steps = counted
                return body(carry), num_steps + 1

            carry, _ = loops.while_loop(counted_condition, counted_body, (carry, jnp.int32(0)))
            return carry

        return primal_fn((*inputs, while_loop))
