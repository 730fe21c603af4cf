"""The density of least Fisher information with given moments.

From Frisch and Hanebeck, "Gaussian Mixture Particle Filter Step based on Method of Moments". Over
root mixtures r, with the density f = r² / ∫ r², it solves

    min ∫ f′² / f dx   subject to   ∫ xᵏ f dx = Eₖ,   k = 1, …, m

The problem is solved at mean 0 and variance 1, and one affine map then restores both. Unlike in the
paper, the constraints are stated in the coefficients of the three-term recurrence of the density's
orthonormal polynomials (Gautschi, "Orthogonal Polynomials: Computation and Approximation"):

    x pₖ = bₖ₊₁ pₖ₊₁ + aₖ pₖ + bₖ pₖ₋₁

Here a "recurrence" is the vector of the m numbers a₀, log b₁, a₁, log b₂, …, which are equivalent
to the first m moments. a₀ is the mean and b₁ the standard deviation; at variance 1, a₁ is the
skewness and b₂² is kurtosis − skewness² − 1. Unlike moments, any values of them belong to some
density, and they lose no digits for a density that is nearly a few points.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import checks
from .._jax.status import Fault, Status, first_fault, nan_if, record_fault, success, throw_if_failed
from .._numerics.constrained import ConstrainedNewton, quadratic_model
from .gaussian_mixture import GaussianMixture
from .quadrature import gauss_hermite
from .root_mixture import RootMixture, square_of_root
from .univariate import UnivariateMixture

RootParameters = Float[Array, " 3*r"]
"""The solver's variables: all log cᵢ, then all ρᵢ, then all log σᵢ.

For the i-th Gaussian of the root, cᵢ is proportional to its L2 norm, ρᵢ is its mean, and σᵢ is the
standard deviation of its square. Its amplitude is vᵢ = cᵢ √σᵢ, and its variance Pᵢ = 2σᵢ².
"""

_EXTRA_COMPONENTS = ((0.0, -0.3, -1.0), (0.0, 0.7, -2.0), (2.5, 0.0, -2.5), (-2.5, 0.0, -2.5))
"""Initial (ρ, log σ, log c) for components that the moments do not place. Each begins one start."""


class MomentFit(eqx.Module):
    """What `fit_moments` returns.

    Attributes:
        root: The normalised root mixture.
        status: If the solver did not converge, the root is the nearest that it found, with the
            right mean and variance. If no density has the moments, the root is NaN.
        mixture: The fitted density, which is the root's square.
        fisher_information: The Fisher information of that density.
    """

    root: RootMixture
    status: Status
    mixture: GaussianMixture
    fisher_information: Float[Array, ""]


def fit_moments(
    moments: Any, num_components: int = 3, *, max_steps: int = 100, throw: bool = True
) -> MomentFit:
    """The root mixture of least Fisher information among those with the given moments.

    Its square f is the smoothest such density, in the sense of

        min ∫ f′² / f dx   subject to   ∫ xᵏ f dx = E[xᵏ],   k = 1, …, m

    The result is differentiable in the moments. Two moments give the Gaussian.

    Args:
        moments: E[x], E[x²], …, from 2 to 8 of them. Raw moments lose digits far from the origin;
            there, fit the central moments and shift the result.
        num_components: The number R of Gaussians in the root. The density has R (R + 1) / 2
            components, and 3R − 1 free parameters; allow a few more than there are moments.
        max_steps: The most steps that the solver may take from each of its starts.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    dtype = checks.float_dtype(moments)
    moments = checks.numeric(moments, "moments")
    checks.shape(moments, ("m",), "moments")
    checks.finite(moments, "moments")
    check_sizes(len(moments), num_components, "moments")
    max_steps = checks.count(max_steps, "max_steps")
    fit = _fit_moments(jnp.asarray(moments, dtype), num_components, max_steps)
    return throw_if_failed(fit, fit.status) if checks.flag(throw, "throw") else fit


def check_sizes(order: int, num_components: int, name: str) -> None:
    """Raise unless there are 2 to 8 moments, and the root has as many free parameters."""
    if not 2 <= order <= 8:
        raise ValueError(f"`{name}` must give 2 to 8 moments; got {order}.")
    if 3 * checks.count(num_components, "num_components") - 1 < order:
        raise ValueError(
            f"`num_components` is {num_components}, but {order} moments take "
            f"at least {order // 3 + 1}."
        )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _fit_moments(moments: Float[Array, " m"], size: int, max_steps: int) -> MomentFit:
    central = _convolved_moments(moments, -moments[0], 0.0)
    std = jnp.sqrt(central[1])
    standardized = central / jnp.cumprod(jnp.full_like(central, std))
    return fit_recurrence(moments[0], std, _recurrence_of_moments(standardized), size, max_steps)


def fit_recurrence(
    mean: Float[Array, ""],
    std: Float[Array, ""],
    recurrence: Float[Array, " m"],
    size: int,
    max_steps: int,
) -> MomentFit:
    """The fit with `size` Gaussians in its root, given the recurrence of (x − mean) / std."""
    feasible = jnp.all(jnp.isfinite(recurrence)) & (std > 0)
    target = jnp.where(feasible, recurrence, 0).at[:2].set(0)
    root, converged = _least_fisher_root(target, size, max_steps)
    # One affine map makes the first two moments exact.
    root_mean = root.mean()[0]
    stretch = std / jnp.sqrt(root.covariance()[0, 0])
    root = _unchecked_root(
        amplitudes=root.amplitudes,
        means=mean + stretch * (root.means - root_mean),
        variances=stretch**2 * root.variances,
    )
    root = nan_if(root.normalize(), ~feasible)
    code = first_fault((~feasible, Fault.IMPOSSIBLE_MOMENTS), (~converged, Fault.MOMENTS_NOT_MET))
    return MomentFit(
        root=root,
        status=record_fault(success(), code, -1),
        mixture=root.square(),
        fisher_information=root.fisher_information(),
    )


# The constrained minimisation, at mean 0 and variance 1.


def _least_fisher_root(
    target: Float[Array, " m"], size: int, max_steps: int
) -> tuple[RootMixture, Bool[Array, ""]]:
    """The best root from several starts, and whether it converged. `target` begins with 0, 0."""
    dtype = target.dtype
    if len(target) == 2:
        # The standard normal density, whose root has variance 2.
        amplitudes = jnp.zeros(size, dtype).at[0].set(1)
        root = _unchecked_root(amplitudes, jnp.zeros(size, dtype), jnp.full(size, 2, dtype))
        return root, jnp.ones((), bool)
    is_float64 = dtype == jnp.float64
    atol = 1e-10 if is_float64 else 5e-6
    rtol = 1e-8 if is_float64 else 1e-4
    max_violation = 1e-8 if is_float64 else 3e-5
    constant_target = lax.stop_gradient(target)

    def solve(start: RootParameters) -> tuple[RootParameters, Array, Array]:
        problem = functools.partial(_objective_and_constraints, start=start, target=constant_target)
        solution, search = ConstrainedNewton(atol, rtol).minimize(problem, start, max_steps)
        objective, constraints = problem(solution)
        violation = jnp.max(jnp.abs(constraints))
        converged = (violation <= max_violation) & (search.projected_gradient <= 0.03)
        # Starts that failed rank behind all that converged, in the order of their violations.
        cost = jnp.where(converged, objective, 1e3 + jnp.fmin(violation, 1e3))
        return solution, converged, cost

    with jax.default_matmul_precision("highest"):
        starts = _round_starts(_starts(constant_target, size))
        solutions, converged, costs = jax.vmap(solve)(starts)
        best = jnp.argmin(costs)
        parameters = _with_implicit_derivative(solutions[best], starts[best], target)
    return _unchecked_root(*_root_arrays(parameters)), converged[best]


def _root_arrays(parameters: RootParameters) -> tuple[Array, Array, Array]:
    """The root's amplitudes, means and variances."""
    log_norms, means, log_stds = parameters.reshape(3, -1)
    return jnp.exp(log_norms + log_stds / 2), means, 2 * jnp.exp(2 * log_stds)


def _unchecked_root(amplitudes: Array, means: Array, variances: Array) -> RootMixture:
    return checks.unchecked(RootMixture, amplitudes=amplitudes, means=means, variances=variances)


def _objective_and_constraints(
    parameters: RootParameters, start: RootParameters, target: Array
) -> tuple[Array, Array]:
    """The objective at the parameters θ, and the residuals of their recurrence from `target`.

        log I + 10⁻³ Σᵢ ((ρᵢ / radius)⁶ + (2σᵢ / radius)⁶) + 10⁻⁴ |θ − start|²

    I is the Fisher information, and the two penalties are heuristics. Heavy tails have no
    minimiser: a component of ever smaller weight would move ever further out, which the first
    penalty stops. The second makes the optimum unique, so that it has a derivative.
    """
    squared = square_of_root(*_root_arrays(parameters))
    _, means, log_stds = parameters.reshape(3, -1)
    radius = _penalty_radius(target)
    tail_penalty = 1e-3 * jnp.sum((means / radius) ** 6 + (2 * jnp.exp(log_stds) / radius) ** 6)
    proximal_penalty = 1e-4 * jnp.sum((parameters - start) ** 2)
    objective = jnp.log(squared.fisher_information()) + tail_penalty + proximal_penalty
    return objective, _recurrence_of_mixture(squared.density, len(target)) - target


def _penalty_radius(target: Float[Array, " m"]) -> Float[Array, ""]:
    """6 standard deviations, or more in factors of √2 if the moments need mass further out."""
    extent = jnp.max(jnp.abs(target[::2])) + jnp.exp(jnp.max(target[1::2]))
    return 6 * 2 ** (jnp.maximum(jnp.ceil(2 * jnp.log2(extent / 4.3)), 0) / 2)


def _starts(target: Float[Array, " m"], size: int) -> Float[Array, "s 3*r"]:
    """Initial parameters, one row for each start. They are a heuristic.

    The target is deconvolved by as wide a Gaussian as its moments allow. Copies of that Gaussian
    are put at the Gaussian quadrature nodes of what remains, with the quadrature's weights. The
    starts differ in the components that are left over or, if there are none, by a perturbation.
    """
    dtype = target.dtype
    moments = _moments_of_recurrence(target)

    def deconvolved(variance: Array) -> Array:
        return _recurrence_of_moments(_convolved_moments(moments, 0.0, -variance))

    # Take the largest variance that leaves a density. The bound of 10 rejects NaN, and also limits
    # the last aₖ of an odd order, which nothing else does.
    candidates = jnp.asarray(0.9 * 0.8 ** np.arange(56), dtype)
    feasible = jax.vmap(lambda v: jnp.all(jnp.abs(deconvolved(v)) < 10))(candidates)
    variance = candidates[jnp.argmax(feasible.at[-1].set(True))]
    remainder = jnp.where(jnp.any(feasible), deconvolved(variance), target)

    num_nodes = min((len(target) + 1) // 2, size)
    num_extra = size - num_nodes
    nodes, eigenvectors = jnp.linalg.eigh(_jacobi_matrix(remainder[: 2 * num_nodes - 1]))
    node_log_norms = jnp.log(jnp.abs(eigenvectors[0]) + 1e-4)
    node_log_stds = jnp.full_like(nodes, jnp.log(variance) / 2)
    at_nodes = jnp.stack([node_log_norms, nodes, node_log_stds])
    num_starts = len(_EXTRA_COMPONENTS)

    def start(index: int) -> Array:
        rows = [_EXTRA_COMPONENTS[(index + i) % num_starts] for i in range(num_extra)]
        means, log_stds, log_norms = jnp.asarray(np.array(rows).reshape(-1, 3).T, dtype)
        # A row that is used again is shifted, so that no two components coincide.
        means = means + 0.3 * (jnp.arange(num_extra, dtype=dtype) // num_starts)
        # The nearer the target is to a few points, the less an extra component may weigh.
        log_norms = log_norms + jnp.minimum(jnp.log(4 * variance), 0)
        extra = jnp.stack([log_norms, means, log_stds])
        perturbation: Array | float = 0.0
        if num_extra == 0:
            perturbation = 0.2 * jnp.asarray(np.sin(index * np.arange(1, 3 * size + 1)), dtype)
        return jnp.concatenate([at_nodes, extra], 1).ravel() + perturbation

    return jnp.stack([start(index) for index in range(num_starts)])


def _round_starts(starts: Float[Array, "s 3*r"]) -> Float[Array, "s 3*r"]:
    """The starts, with the logarithms rounded to 1/16 and the means to about σ / 16.

    Rounded starts stay constant under small changes of the moments, as the derivative assumes.
    """
    size = starts.shape[1] // 3
    log_stds = starts[:, 2 * size :]
    mean_steps = 2 ** jnp.floor(log_stds / math.log(2) - 4)
    log_steps = jnp.full_like(mean_steps, 1 / 16)
    steps = jnp.concatenate([log_steps, mean_steps, log_steps], 1)
    return jnp.round(starts / steps) * steps


@jax.custom_jvp
def _with_implicit_derivative(
    solution: RootParameters, start: RootParameters, target: Array
) -> RootParameters:
    """`solution`, with the derivative in `target` that keeps it a constrained optimum."""
    return solution


@_with_implicit_derivative.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[RootParameters, RootParameters]:
    solution, start, target = primals
    _, _, target_tangent = tangents
    problem = functools.partial(_objective_and_constraints, start=start, target=target)
    with jax.default_matmul_precision("highest"):
        return solution, quadratic_model(problem, solution).sensitivity() @ target_tangent


# Conversions between densities, moments and the three-term recurrence.


def recurrence_of_points(
    weights: Float[Array, " n"], x: Float[Array, " n"], order: int
) -> Float[Array, " m"]:
    """The recurrence of points whose weights sum to one, by the Stieltjes procedure.

    From p₀ = 1 and p₋₁ = 0,

        aₖ = E[x pₖ²],   q = (x − aₖ) pₖ − bₖ pₖ₋₁,   bₖ₊₁ = √E[q²],   pₖ₊₁ = q / bₖ₊₁
    """
    p = jnp.ones_like(x)
    b_times_previous = jnp.zeros_like(x)
    recurrence = []
    for _ in range(0, order, 2):
        a = jnp.sum(weights * x * p**2)
        q = (x - a) * p - b_times_previous
        b = jnp.sqrt(jnp.sum(weights * q**2))
        b_times_previous = b * p
        p = q / b
        recurrence += [a, jnp.log(b)]
    return jnp.stack(recurrence[:order])


def _recurrence_of_mixture(mixture: UnivariateMixture, order: int) -> Float[Array, " m"]:
    """The recurrence of a Gaussian mixture, through a Gauss-Hermite rule that is exact for it."""
    dtype = mixture.means.dtype
    node_weights, nodes = gauss_hermite(order // 2 + 1, 1)
    (unit_points,) = jnp.asarray(nodes, dtype)
    points = mixture.means[None] + unit_points[:, None] * mixture.stds[None]
    weights = jnp.outer(jnp.asarray(node_weights, dtype), mixture.weights)
    return recurrence_of_points(weights.ravel(), points.ravel(), order)


def _recurrence_of_moments(moments: Float[Array, " m"]) -> Float[Array, " m"]:
    """The recurrence for raw moments, by Chebyshev's algorithm; not finite if no density has them.

    It works on the rows sₖ(l) = E[xᵏ⁺ˡ pₖ] / E[xᵏ pₖ], from s₀(l) = E[xˡ] and s₋₁ = 0:

        aₖ = sₖ(1) − sₖ₋₁(1)
        t(l) = sₖ(l + 2) − aₖ sₖ(l + 1) − sₖ₋₁(l + 2)
        bₖ₊₁² = t(0),   sₖ₊₁ = t / t(0)
    """
    row = jnp.append(jnp.ones((), moments.dtype), moments)
    previous = jnp.zeros_like(row)  # sₖ₋₁, from l = 1 on
    recurrence = []
    while len(row) > 1:
        a = row[1] - previous[0]
        recurrence.append(a)
        if len(row) == 2:
            break
        t = row[2:] - a * row[1:-1] - previous[1 : len(row) - 1]
        recurrence.append(jnp.log(t[0]) / 2)
        previous = row[1:]
        row = t / t[0]
    return jnp.stack(recurrence)


def _moments_of_recurrence(recurrence: Float[Array, " m"]) -> Float[Array, " m"]:
    """The raw moments E[xᵏ] = (Jᵏ)₀₀, for the Jacobi matrix J."""
    # An even order lacks the last diagonal entry, on which its moments do not depend.
    jacobi = _jacobi_matrix(jnp.pad(recurrence, (0, 1 - len(recurrence) % 2)))
    column = jacobi[0]
    moments = []
    for _ in range(len(recurrence)):
        moments.append(column[0])
        column = jacobi @ column
    return jnp.stack(moments)


def _jacobi_matrix(recurrence: Float[Array, " odd"]) -> Float[Array, "n n"]:
    """The symmetric tridiagonal matrix with the aₖ on its diagonal and the bₖ beside it.

    Its eigenvalues are the nodes of the density's Gaussian quadrature rule, and the squared first
    entries of its eigenvectors are the weights (Golub and Welsch, "Calculation of Gauss Quadrature
    Rules").
    """
    b = jnp.exp(recurrence[1::2])
    return jnp.diag(recurrence[::2]) + jnp.diag(b, 1) + jnp.diag(b, -1)


def _convolved_moments(
    moments: Float[Array, " m"], mean: Array | float, variance: Array | float
) -> Float[Array, " m"]:
    """The raw moments of x + v, for an independent v ~ N(mean, variance).

        E[(x + v)ⁿ] = Σₖ (n choose k) E[vⁿ⁻ᵏ] E[xᵏ]

    The variance may be negative, which deconvolves.
    """
    order = len(moments)
    v_moments = [jnp.ones((), moments.dtype), jnp.asarray(mean, moments.dtype)]
    for power in range(1, order):
        v_moments.append(mean * v_moments[-1] + power * variance * v_moments[-2])
    n, k = np.indices((order + 1, order + 1))
    binomials = jnp.asarray(np.vectorize(math.comb)(n, k), moments.dtype)
    x_moments = jnp.append(jnp.ones((), moments.dtype), moments)
    return jnp.sum(binomials * jnp.stack(v_moments)[np.abs(n - k)] * x_moments[None], 1)[1:]
