"""LCD sampling: equally weighted points that minimise the LCD distance from a mixture.

From Gilitschenski, Steinbring, Hanebeck and Šimandl, "Deterministic Dirac Mixture Approximation of
Gaussian Mixtures". For a target density f, the points solve

    min D(f, g) over x₁, …, xₙ,   g(x) = Σᵢ δ(x − xᵢ) / n

with the distance D of lcd.py. The solver is L-BFGS, on a gradient from automatic differentiation.
It works in standardised coordinates, in which the target has mean 0 and mean variance 1.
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
from .dirac_mixture import DiracMixture, Mixture, check_mixture
from .gaussian_mixture import cast
from .lcd import MixtureArrays, Standardization, check_b_max, potential
from .quadrature import normal_sequence
from .spaces.space import Space

Locations = Float[Array, "d n"]


class OptimizedPoints(DiracMixture):
    """A `DiracMixture` whose `status` says whether the optimisation of its points converged."""

    # The fault code is held as a float, so that `jax.grad` accepts this like any other mixture.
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

    This is deterministic sampling, or Dirac mixture approximation. The points are differentiable in
    the mixture and in `b_max`, by implicit differentiation.

    Args:
        mixture: A Gaussian mixture, or a Dirac mixture that is to be reduced.
        n: The number of points.
        b_max: The largest standard deviation of the kernel. By default, 10 times the square root of
            the mixture's mean variance.
        key: Each component starts with points in proportion to its weight. They are evenly
            spread; with a key they are random, and may lead to another minimum.
        match_moments: Whether the points must have exactly the mixture's mean and covariance.
            That takes more points than dimensions.
        tolerance: Roughly how far a point may be from its optimum, as a fraction of the distance
            between neighbouring points.
        max_steps: The most steps that the solver may take.
        throw: Whether to raise a `FilterError` on failure, or only report it in `.status`.
    """
    check_mixture(mixture, "mixture")
    n = checks.count(n, "n")
    dimension = mixture._coordinates.shape[-1]
    dtype = mixture._coordinates.dtype
    if checks.flag(match_moments, "match_moments") and n <= dimension:
        raise ValueError(f"`match_moments` needs `n` above the dimension, {dimension}; got {n}.")
    points = _lcd_sample(
        mixture,
        cast(check_b_max(b_max), dtype),
        cast(checks.parameter(tolerance, "tolerance", low=0), dtype),
        None if key is None else random.as_seed(key),
        n=n,
        match_moments=bool(match_moments),
        max_steps=checks.count(max_steps, "max_steps"),
    )
    return throw_if_failed(points, points.status) if checks.flag(throw, "throw") else points


class LCDProblem(NamedTuple):
    """The mixture to approximate and the largest kernel, in standardised coordinates.

    `used` marks the slots that hold a point, so that one compiled solver handles many counts.
    """

    target: MixtureArrays
    b_max: Float[Array, ""]
    used: Bool[Array, " n"]


@functools.partial(jax.jit, static_argnames=("n", "match_moments", "max_steps"))
def _lcd_sample(
    mixture: Mixture,
    b_max: Array | None,
    tolerance: Array,
    seed: random.Seed | None,
    n: int,
    match_moments: bool,
    max_steps: int,
) -> OptimizedPoints:
    standardization = Standardization.of(mixture)
    problem = LCDProblem(
        target=standardization.apply(mixture, mixture.angles),
        b_max=standardization.b_max(b_max),
        used=jnp.ones(n, bool),
    )

    def solve(start: Locations, stage: LCDProblem) -> tuple[Locations, Array]:
        atol = gradient_tolerance(stage, lax.stop_gradient(tolerance).astype(start.dtype))
        return minimize_distance(scaled_gradient(stage, match_moments), start, atol, max_steps)

    # There are many minima, and rounding errors steer the solver among them. Solving a coarsely
    # rounded problem first makes nearby problems, and shifted or scaled ones, choose the same one.
    exact = lax.stop_gradient(problem)
    rounded = exact._replace(
        target=_round_mixture(exact.target), b_max=_round_mantissa(exact.b_max)
    )
    stages = jax.tree.map(lambda *x: jnp.stack(x), rounded, exact)
    # Both stages are in float32, which is several times faster. Float64 only refines the result.
    start, stages = cast((_initial_points(rounded.target, n, seed), stages), jnp.float32)
    points, stage_converged = loops.scan(solve, start, stages)
    converged = stage_converged[-1]
    if tolerance.dtype != jnp.float32:
        points, converged = solve(points.astype(tolerance.dtype), exact)

    points = _with_implicit_derivative(points, problem, match_moments)
    if match_moments:
        with jax.default_matmul_precision("highest"):
            points = _match_moments(points, problem)
    code = first_fault(
        (~_is_valid(exact.target), Fault.INVALID_MIXTURE),
        (~(exact.b_max > 0), Fault.INVALID_B_MAX),
        (~converged, Fault.NOT_CONVERGED),
    )
    points = standardization.origin[:, None] + standardization.scale * points
    return checks.unchecked(
        OptimizedPoints,
        points=wrap(points, mixture.angles).T,
        weights=jnp.full(n, 1 / n, points.dtype),
        angles=mixture.angles,
        _code=code.astype(points.dtype),
    )


def _is_valid(target: MixtureArrays) -> Bool[Array, ""]:
    """Whether no weight is negative, the means are finite and the covariances semi-definite."""
    valid = jnp.all(target.weights >= 0) & la.all_finite(target.means)
    if target.covariances is None:
        return valid
    factors = square_root(target.covariances)
    return valid & jnp.all(is_factor_of(factors, target.covariances))


def _initial_points(target: MixtureArrays, n: int, seed: random.Seed | None) -> Locations:
    """Samples of the target, divided among its components by systematic sampling."""
    weights, means, covariances = target
    dtype = means.dtype
    if seed is None:
        noise = jnp.asarray(normal_sequence(len(means), n), dtype)
    else:
        noise = random.normal(seed, (len(means), n), dtype)
    order = jnp.argsort(means[0])
    levels = (jnp.arange(n, dtype=dtype) + 0.5) / n
    components = order[random.categorical(weights[order], levels)]
    if covariances is None:
        # Points that coincide have the same gradient, and without jitter would never separate.
        return means[:, components] + 0.01 * noise
    return means[:, components] + la.matvec(cholesky(covariances)[..., components], noise)


def _round_mantissa(x: Array) -> Array:
    """x, rounded to about 1% of itself."""
    return lax.reduce_precision(x, exponent_bits=8, mantissa_bits=6)


def _round_mixture(target: MixtureArrays) -> MixtureArrays:
    """The target with its means and factors rounded to about 1% of each standard deviation."""

    def round_relative_to(x: Array, std: Array | float) -> Array:
        step = 2 ** jnp.floor(jnp.log2(jnp.asarray(std, x.dtype) + 1e-6) - 6.3)
        return jnp.round(x / step) * step

    weights = _round_mantissa(target.weights)
    weights = weights / jnp.sum(weights)
    if target.covariances is None:
        return MixtureArrays(weights, round_relative_to(target.means, 0.1), None)
    stds = jnp.sqrt(la.diagonal(target.covariances))
    lower = round_relative_to(cholesky(target.covariances), stds[:, None])
    return MixtureArrays(weights, round_relative_to(target.means, stds), la.gram(lower))


def scaled_gradient(problem: LCDProblem, match_moments: bool) -> Callable[[Locations], Locations]:
    """The function that gives the distance's gradient at each point, divided by 2 π^(d/2) / n.

    In terms of the `potential` φ of the points g and of the target f, that is

        ∇φ_g(xᵢ) − ∇φ_f(xᵢ)

    With `match_moments`, the variables are points u whose affine image x(u) has the target's mean
    and covariance. Many u have the same image, so the penalty 0.025 |u − x(u)|² is added to the
    scaled distance. It makes u = x(u) the only optimum among them.
    """
    target_potential = potential(problem.target, problem.b_max)
    used = problem.used[None]

    def unconstrained(x: Locations) -> Locations:
        weights = (used[0] / jnp.sum(used)).astype(x.dtype)
        points_potential = potential(MixtureArrays(weights, x, None), problem.b_max)
        gradient = jax.grad(lambda y: jnp.sum(points_potential(y) - target_potential(y)))(x)
        return jnp.where(used, gradient, 0)

    def constrained(u: Locations) -> Locations:
        x, vjp = jax.vjp(lambda u: _match_moments(u, problem), u)
        penalty_gradient = jnp.where(used, 0.05 * (u - x), 0)
        (through_x,) = vjp(unconstrained(x) - penalty_gradient)
        return through_x + penalty_gradient

    return constrained if match_moments else unconstrained


def _match_moments(points: Locations, problem: LCDProblem) -> Locations:
    """The affine image of the points that has the target's mean m and covariance P.

    For points u with mean ū and covariance C, it is m + chol(P) chol(C)⁻¹ (u − ū).
    """
    target = problem.target
    mean, covariance = moments(target.weights, target.means, target.covariances, Space())
    weights = (problem.used / jnp.sum(problem.used)).astype(points.dtype)[None]
    centered = points - jnp.sum(weights * points, 1, keepdims=True)
    lower = cholesky((weights * centered) @ centered.T)
    whitened = la.solve_lower(with_positive_pivots(lower), centered)
    return mean[:, None] + cholesky(covariance) @ whitened


def gradient_tolerance(problem: LCDProblem, tolerance: Array | float) -> Float[Array, ""]:
    """The size of `scaled_gradient` below which the points count as converged. It is a heuristic.

    Moving a point by the distance h to its neighbours changes its scaled gradient by about h / n.
    So the bound is tolerance · h / n, with h = σ n^(−1/d) for the components' geometric mean
    standard deviation σ. It is never below the gradient's rounding error.
    """
    weights, means, covariances = problem.target
    n = jnp.sum(problem.used).astype(problem.b_max.dtype)
    mean_std = jnp.ones((), means.dtype)
    if covariances is not None:
        stds = jnp.sqrt(jnp.mean(la.diagonal(covariances), 0))
        mean_std = jnp.exp(jnp.sum(weights * jnp.log(jnp.maximum(stds, 1e-4))))
    spacing = mean_std * n ** (-1 / len(means))
    rounding = 2 * float(jnp.finfo(means.dtype).eps) * (1 + jnp.log1p(problem.b_max))
    return jnp.maximum(tolerance * spacing / n, rounding)


def minimize_distance(
    gradient: Callable[[Locations], Locations],
    start: Locations,
    atol: Float[Array, ""],
    max_steps: int,
) -> tuple[Locations, Bool[Array, ""]]:
    """The points found by L-BFGS, and whether the gradient's root mean square fell below `atol`."""
    with jax.default_matmul_precision("highest"):
        solution: optx.Solution = optx.root_find(
            lambda y, _: gradient(y.reshape(start.shape)).ravel(),
            GradientLBFGS(atol, max_move=0.5),
            start.ravel(),
            max_steps=max_steps,
            throw=False,
        )
    converged = jnp.asarray(solution.result == optx.RESULTS.successful)
    return solution.value.reshape(start.shape), converged


def _with_implicit_derivative(
    optimum: Locations, problem: LCDProblem, match_moments: bool
) -> Locations:
    """`optimum`, with its derivative in `problem` from the implicit function theorem.

    The gradient G(x, θ) stays zero as the problem θ changes, so with the Hessian H = ∂G/∂x,

        H dx = −∂G/∂θ dθ

    This is solved by conjugate gradients. A rotation that leaves the target unchanged leaves the
    distance unchanged too, so H is singular along it. Such directions are projected out.
    """
    null_basis = _symmetry_directions(optimum, lax.stop_gradient(problem.target))

    def project(v: Locations) -> Locations:
        coefficients = jnp.einsum("rdn,dn->r", null_basis, v)
        return v - jnp.einsum("rdn,r->dn", null_basis, coefficients)

    def solve(hessian: Callable[[Locations], Locations], rhs: Locations) -> Locations:
        def conjugate_gradients(_: Callable, b: Locations) -> Locations:
            return jax.scipy.sparse.linalg.cg(
                lambda v: project(hessian(project(v))),
                project(b),
                tol=float(jnp.finfo(b.dtype).eps) ** 0.6,
                maxiter=min(4 * b.size, 2000),
            )[0]

        return lax.custom_linear_solve(hessian, rhs, conjugate_gradients, symmetric=True)

    with jax.default_matmul_precision("highest"):
        gradient = scaled_gradient(problem, match_moments)
        return lax.custom_root(gradient, optimum, solve=lambda _, x: x, tangent_solve=solve)


def _symmetry_directions(points: Locations, target: MixtureArrays) -> Float[Array, "r d n"]:
    """A basis for the motions of the points under rotations that leave the target unchanged.

    A rotation with the skew-symmetric generator A moves the points by A x, and changes a component
    by A m and A P + P Aᵀ. The symmetries are the A for which all those changes vanish. The basis is
    orthonormal, and padded with zeros to the number of generators, d (d − 1) / 2.
    """
    d = len(points)
    if d == 1 or target.covariances is None:
        return jnp.zeros((0, *points.shape), points.dtype)
    generators = np.zeros((d * (d - 1) // 2, d, d), points.dtype)
    for generator, (i, j) in zip(generators, itertools.combinations(range(d), 2), strict=True):
        generator[i, j] = 1
        generator[j, i] = -1
    rounding = 100 * float(jnp.finfo(points.dtype).eps)
    with jax.default_matmul_precision("highest"):
        # The symmetries are the null space of the changes' Gram matrix.
        products = jnp.einsum("rab,bck->rack", generators, target.covariances)
        covariance_changes = (products + products.swapaxes(1, 2)).reshape(
            len(generators), d * d, -1
        )
        mean_changes = generators @ target.means[None]
        changes = jnp.concatenate([covariance_changes, mean_changes], 1)
        gram = jnp.einsum("rak,k,sak->rs", changes, target.weights, changes)
        eigenvalues, eigenvectors = jnp.linalg.eigh(gram)
        symmetries = jnp.where(eigenvalues[None] < rounding, eigenvectors, 0)
        motions = jnp.einsum("rs,rab,bn->san", symmetries, generators, points)

        # Orthonormalise the motions, through their own Gram matrix.
        eigenvalues, eigenvectors = jnp.linalg.eigh(jnp.einsum("ran,san->rs", motions, motions))
        inverse_norms = jnp.where(eigenvalues > rounding * points.size, lax.rsqrt(eigenvalues), 0)
        return jnp.einsum("s,rs,ran->san", inverse_norms, eigenvectors, motions)
