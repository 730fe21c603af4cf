"""Moving equally weighted points to where their LCD distance from a target is least.

Everything here is in the target's own frame, where it has mean 0 and a mean variance of 1.

The points that approximate a whole mixture best.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._jax import checks, loops, random
from .._jax.status import Fault, Status, first_fault, throw_if_failed
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import cholesky, is_factor_of, square_root, with_positive_pivots
from .._numerics.lbfgs import GradientLBFGS
from .components import moments
from .dirac_mixture import DiracMixture, Mixture, check_mixture, locations
from .gaussian_mixture import cast
from .lcd import MixtureArrays, check_b_max, potential, standardization_of
from .quadrature import normal_sequence

Points = Float[Array, "d n"]


class Problem(NamedTuple):
    """`used` marks the slots that hold a point, so that one compiled solver serves many counts."""

    target: MixtureArrays
    b_max: Float[Array, ""]
    used: Bool[Array, " n"]


def with_moments(points: Points, problem: Problem) -> Points:
    """The affine image of the points that has the target's mean and covariance."""
    weights, means, covariances = problem.target
    mean, covariance = moments(weights, means, covariances, ())
    shares = (problem.used / jnp.sum(problem.used)).astype(points.dtype)[None]
    deviations = points - jnp.sum(shares * points, 1, keepdims=True)
    spread = cholesky((shares * deviations) @ deviations.T)
    white = la.solve_lower(with_positive_pivots(spread), deviations)
    return mean[:, None] + cholesky(covariance) @ white


def scaled_gradient(problem: Problem, match_moments: bool) -> Callable[[Points], Points]:
    """The distance's gradient for each point, divided by twice the point's weight."""
    pull, used = potential(problem.target, problem.b_max), problem.used[None]

    def free(x: Points) -> Points:
        push = potential(
            MixtureArrays((used[0] / jnp.sum(used)).astype(x.dtype), x, None), problem.b_max
        )
        return jnp.where(used, jax.grad(lambda y: jnp.sum(push(y) - pull(y)))(x), 0)

    def constrained(u: Points) -> Points:
        # Many u have the same image x. A spring between the two makes u = x the only optimum.
        x, pull_back = jax.vjp(lambda u: with_moments(u, problem), u)
        spring = jnp.where(used, 0.05 * (u - x), 0)
        return pull_back(free(x) - spring)[0] + spring

    return constrained if match_moments else free


def minimize_distance(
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


def gradient_tolerance(problem: Problem, tolerance: Array | float) -> Float[Array, ""]:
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
        return lax.custom_root(
            scaled_gradient(problem, match_moments), optimum, lambda _, x: x, solve
        )


def _idle_rotations(points: Points, target: MixtureArrays) -> Float[Array, "r d n"]:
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


class OptimizedPoints(DiracMixture):
    """A `DiracMixture` that also says whether the solver that placed it converged."""

    # A real number, so that `jax.grad` accepts the points as an argument like any other mixture.
    _code: Float[Array, ""]

    @property
    def status(self) -> Status:
        code = self._code.astype(jnp.int32)
        return Status(code, jnp.full_like(code, -1))


def lcd_sample(
    mixture: Mixture,
    n: int,
    b_max: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    *,
    match_moments: bool = False,
    tolerance: ArrayLike = 0.01,
    max_steps: int = 5000,
    throw: bool = True,
) -> OptimizedPoints:
    """n equally weighted points at a local minimum of `lcd_distance(mixture, points, b_max)`.

    The points are differentiable in the mixture and in `b_max`, by implicit differentiation.

    Args:
        mixture: A Gaussian mixture, or a Dirac mixture that is to be reduced.
        n: How many points.
        b_max: The widest kernel. By default, 10 times the root of the mixture's mean variance.
        key: Each component starts with points in proportion to its weight. They are evenly
            spread; with a key they are random, and may lead to another minimum.
        match_moments: Whether the points must have exactly the mixture's mean and covariance.
            That takes more points than dimensions.
        tolerance: Roughly how far from rest a point may be, as a share of the spacing.
        max_steps: The most steps that the solver may take.
        throw: Whether to raise a `FilterError` on failure, or only report it in `.status`.
    """
    check_mixture(mixture, "mixture")
    n, dimension = checks.count(n, "n"), locations(mixture).shape[-1]
    if match_moments and n <= dimension:
        raise ValueError(f"`match_moments` needs `n` above the dimension, {dimension}; got {n}.")
    numbers = check_b_max(b_max), checks.parameter(tolerance, "tolerance", low=0)
    points = _sample(
        mixture,
        *cast(numbers, locations(mixture).dtype),
        None if key is None else random.as_seed(key),
        n=n,
        match_moments=bool(match_moments),
        max_steps=checks.count(max_steps, "max_steps"),
    )
    return throw_if_failed(points, points.status) if throw else points


@functools.partial(jax.jit, static_argnames=("n", "match_moments", "max_steps"))
def _sample(
    mixture: Mixture,
    b_max: Array | None,
    tolerance: Array,
    seed: random.Seed | None,
    n: int,
    match_moments: bool,
    max_steps: int,
) -> OptimizedPoints:
    frame = standardization_of(mixture)
    problem = Problem(frame.terms(mixture, mixture.angles), frame.b_max(b_max), jnp.ones(n, bool))
    exact = lax.stop_gradient(problem)
    rounded = exact._replace(target=_snap(exact.target), b_max=_snap_scale(exact.b_max))

    def descend(points: Array, problem: Problem) -> tuple[Array, Array]:
        least = gradient_tolerance(problem, lax.stop_gradient(tolerance).astype(points.dtype))
        return minimize_distance(scaled_gradient(problem, match_moments), points, least, max_steps)

    # There are many minima, and rounding errors steer the solver among them. Solving a coarsely
    # rounded problem first makes nearby problems, and moved or scaled ones, choose the same one.
    stages = jax.tree.map(lambda *x: jnp.stack(x), rounded, exact)
    # The search is in float32, which is several times faster; float64 only polishes.
    search = cast((_start(rounded.target, n, seed), stages), jnp.float32)
    points, flags = loops.scan(descend, *search)
    converged = flags[-1]
    if tolerance.dtype != jnp.float32:
        points, converged = descend(points.astype(tolerance.dtype), exact)
    points = differentiable(points, problem, match_moments)
    with jax.default_matmul_precision("highest"):
        points = with_moments(points, problem) if match_moments else points
    code = first_fault(
        (~_is_valid(exact.target), Fault.INVALID_MIXTURE),
        (~(exact.b_max > 0), Fault.INVALID_B_MAX),
        (~converged, Fault.NOT_CONVERGED),
    )
    return checks.unchecked(
        OptimizedPoints,
        points=wrap(frame.origin[:, None] + frame.scale * points, mixture.angles).T,
        weights=jnp.full(n, 1 / n, points.dtype),
        angles=mixture.angles,
        _code=code.astype(points.dtype),
    )


def _is_valid(target: MixtureArrays) -> Array:
    valid = jnp.all(target.weights >= 0) & la.all_finite(target.means)
    if target.covariances is None:
        return valid
    roots = square_root(target.covariances)
    return valid & jnp.all(is_factor_of(roots, target.covariances))


def _start(target: MixtureArrays, n: int, seed: random.Seed | None) -> Float[Array, "d n"]:
    """Each component gets its share of the points, drawn from itself."""
    weights, means, covariances = target
    shape, dtype = (len(means), n), means.dtype
    noise = (
        jnp.asarray(normal_sequence(*shape), dtype)
        if seed is None
        else random.normal(seed, shape, dtype)
    )
    order = jnp.argsort(means[0])
    slots = order[random.categorical(weights[order], (jnp.arange(n, dtype=dtype) + 0.5) / n)]
    if covariances is None:
        # Points that coincide feel the same force, and would never part.
        return means[:, slots] + 0.01 * noise
    return means[:, slots] + la.matvec(cholesky(covariances)[..., slots], noise)


def _snap_scale(x: Array) -> Array:
    return lax.reduce_precision(x, exponent_bits=8, mantissa_bits=6)


def _snap(target: MixtureArrays) -> MixtureArrays:
    """The target with every number rounded to about 1% of its component's width."""

    def snap(x: Array, width: Array | float) -> Array:
        step = 2 ** jnp.floor(jnp.log2(jnp.asarray(width, x.dtype) + 1e-6) - 6.3)
        return jnp.round(x / step) * step

    weights = _snap_scale(target.weights)
    weights = weights / jnp.sum(weights)
    if target.covariances is None:
        return MixtureArrays(weights, snap(target.means, 0.1), None)
    widths = jnp.sqrt(la.diagonal(target.covariances))
    lower = snap(cholesky(target.covariances), widths[:, None])
    return MixtureArrays(weights, snap(target.means, widths), la.gram(lower))
