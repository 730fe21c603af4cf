"""Moving equally weighted points to where their LCD distance from a target is least.

Everything here is in the target's own frame, where it has mean 0 and a mean variance of 1.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg import factors
from .._linalg import linalg as la
from .._solvers.descent import GradientLBFGS
from ..densities.components import moments
from ..densities.lcd import Terms, potential

Points = Float[Array, "d n"]


class Problem(NamedTuple):
    """`used` marks the slots that hold a point, so that one compiled solver serves many counts."""

    target: Terms
    b_max: Float[Array, ""]
    used: Bool[Array, " n"]


def with_moments(points: Points, problem: Problem) -> Points:
    """The affine image of the points that has the target's mean and covariance."""
    weights, means, covariances = problem.target
    mean, covariance = moments(weights, means, covariances, ())
    shares = (problem.used / jnp.sum(problem.used)).astype(points.dtype)[None]
    deviations = points - jnp.sum(shares * points, 1, keepdims=True)
    spread = factors.cholesky((shares * deviations) @ deviations.T)
    white = la.solve_lower(factors.invertible(spread), deviations)
    return mean[:, None] + factors.cholesky(covariance) @ white


def forces(problem: Problem, match_moments: bool) -> Callable[[Points], Points]:
    """The distance's gradient for each point, divided by twice the point's weight."""
    pull, used = potential(problem.target, problem.b_max), problem.used[None]

    def free(x: Points) -> Points:
        push = potential(Terms((used[0] / jnp.sum(used)).astype(x.dtype), x, None), problem.b_max)
        return jnp.where(used, jax.grad(lambda y: jnp.sum(push(y) - pull(y)))(x), 0)

    def constrained(u: Points) -> Points:
        # Many u have the same image x. A spring between the two makes u = x the only optimum.
        x, pull_back = jax.vjp(lambda u: with_moments(u, problem), u)
        spring = jnp.where(used, 0.05 * (u - x), 0)
        return pull_back(free(x) - spring)[0] + spring

    return constrained if match_moments else free


def descend(
    force: Callable[[Points], Points], start: Points, least: Float[Array, ""], max_steps: int
) -> tuple[Points, Bool[Array, ""]]:
    """Points at which the forces' root mean square is below `least`, and whether it is."""
    with jax.default_matmul_precision("highest"):
        solution: optx.Solution = optx.root_find(
            lambda y, _: force(y.reshape(start.shape)).ravel(),
            GradientLBFGS(least, max_move=0.5),
            start.ravel(),
            max_steps=max_steps,
            throw=False,
        )
    return solution.value.reshape(start.shape), jnp.asarray(
        solution.result == optx.RESULTS.successful
    )


def least_force(problem: Problem, tolerance: Array | float) -> Float[Array, ""]:
    """The force that counts as none.

    Moving a point by the distance h to its neighbours changes its force by about h / n.
    """
    (weights, means, covariances), n = (
        problem.target,
        jnp.sum(problem.used).astype(problem.b_max.dtype),
    )
    width = jnp.ones((), means.dtype)
    if covariances is not None:
        widths = jnp.sqrt(jnp.mean(la.diagonal(covariances), 0))
        width = jnp.exp(jnp.sum(weights * jnp.log(jnp.maximum(widths, 1e-4))))
    spacing = width * n ** (-1 / len(means))
    rounding = 2 * float(jnp.finfo(means.dtype).eps) * (1 + jnp.log1p(problem.b_max))
    return jnp.maximum(tolerance * spacing / n, rounding)


def differentiable(optimum: Points, problem: Problem, match_moments: bool) -> Points:
    """`optimum`, with the derivative in `problem` that keeps the forces at zero.

    A rotation that leaves the target as it is leaves the distance unchanged too, so the optimum is
    not unique along it. The derivative has no part along such rotations.
    """
    idle = _idle_rotations(optimum, lax.stop_gradient(problem.target))

    def project(v: Points) -> Points:
        return v - jnp.einsum("rdn,r->dn", idle, jnp.einsum("rdn,dn->r", idle, v))

    def solve(hessian: Callable[[Points], Points], rhs: Points) -> Points:
        def conjugate_gradients(_: Callable, b: Points) -> Points:
            return jax.scipy.sparse.linalg.cg(
                lambda v: project(hessian(project(v))),
                project(b),
                tol=float(jnp.finfo(b.dtype).eps) ** 0.6,
                maxiter=min(4 * b.size, 2000),
            )[0]

        return lax.custom_linear_solve(hessian, rhs, conjugate_gradients, symmetric=True)

    with jax.default_matmul_precision("highest"):
        return lax.custom_root(forces(problem, match_moments), optimum, lambda _, x: x, solve)


def _idle_rotations(points: Points, target: Terms) -> Float[Array, "r d n"]:
    """Orthonormal or zero motions of the points, spanning the rotations that fix the target."""
    d = len(points)
    if d == 1 or target.covariances is None:
        return jnp.zeros((0, *points.shape), points.dtype)
    planes = np.zeros((d * (d - 1) // 2, d, d), points.dtype)
    for plane, (i, j) in zip(planes, itertools.combinations(range(d), 2), strict=True):
        plane[i, j], plane[j, i] = 1, -1
    with jax.default_matmul_precision("highest"):
        turned = jnp.einsum("rab,bck->rack", planes, target.covariances)
        changes = jnp.concatenate(
            [
                (turned + turned.swapaxes(1, 2)).reshape(len(planes), d * d, -1),
                planes @ target.means[None],
            ],
            1,
        )
        sizes, mixes = jnp.linalg.eigh(
            jnp.einsum("rak,k,sak->rs", changes, target.weights, changes)
        )
        rounding = 100 * float(jnp.finfo(points.dtype).eps)
        motions = jnp.einsum(
            "rs,rab,bn->san", jnp.where(sizes[None] < rounding, mixes, 0), planes, points
        )
        sizes, mixes = jnp.linalg.eigh(jnp.einsum("ran,san->rs", motions, motions))
        norms = jnp.where(sizes > rounding * points.size, lax.rsqrt(sizes), 0)
        return jnp.einsum("s,rs,ran->san", norms, mixes, motions)
