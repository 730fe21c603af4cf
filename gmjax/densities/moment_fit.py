"""Moments in better coordinates: the recurrence of a density's orthonormal polynomials.

With x pₖ = bₖ₊₁ pₖ₊₁ + aₖ pₖ + bₖ pₖ₋₁, the m numbers a₀, log b₁, a₁, log b₂, … say the same as the
first m moments. a₀ is the mean and b₁ the standard deviation; at variance 1, a₁ is the skewness and
b₂² is kurtosis − skewness² − 1. Unlike moments, any values of them belong to some density, and they
lose no digits for a density that is nearly a few points.

The root mixture of least Fisher information with given moments, at mean 0 and variance 1.

The smoothest density with given moments.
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
from .._numerics.constrained import ConstrainedNewton, expand
from .gaussian_mixture import GaussianMixture
from .quadrature import gauss_hermite
from .root_mixture import RootMixture, square
from .univariate import UnivariateMixture


def recurrence_of_points(
    weights: Float[Array, " n"], x: Float[Array, " n"], order: int
) -> Float[Array, " m"]:
    """Stieltjes' procedure, for weights that sum to one."""
    previous, current, found = jnp.zeros_like(x), jnp.ones_like(x), []
    for _ in range(0, order, 2):
        a = jnp.sum(weights * x * current**2)
        following = (x - a) * current - previous
        b = jnp.sqrt(jnp.sum(weights * following**2))
        previous, current = b * current, following / b
        found += [a, jnp.log(b)]
    return jnp.stack(found[:order])


def recurrence_of_mixture(line: UnivariateMixture, order: int) -> Float[Array, " m"]:
    weights, (nodes,) = (jnp.asarray(x, line.means.dtype) for x in gauss_hermite(order // 2 + 1, 1))
    points = line.means[None] + nodes[:, None] * line.widths[None]
    return recurrence_of_points(jnp.outer(weights, line.weights).ravel(), points.ravel(), order)


def recurrence_of_moments(moments: Float[Array, " m"]) -> Float[Array, " m"]:
    """Chebyshev's algorithm. The result is not finite if no density has these moments."""
    current = jnp.append(jnp.ones((), moments.dtype), moments)
    previous, found = jnp.zeros_like(current), []
    while len(current) > 1:
        found.append(current[1] - previous[0])
        if len(current) == 2:
            break
        # Entry l of `current` is the mean of xᵏ⁺ˡ times the k-th polynomial, scaled to start at 1.
        following = current[2:] - found[-1] * current[1:-1] - previous[1 : len(current) - 1]
        found.append(jnp.log(following[0]) / 2)
        previous, current = current[1:], following / following[0]
    return jnp.stack(found)


def moments_of_recurrence(recurrence: Float[Array, " m"]) -> Float[Array, " m"]:
    matrix = jacobi_matrix(jnp.pad(recurrence, (0, 1 - len(recurrence) % 2)))
    column, found = matrix[0], []
    for _ in range(len(recurrence)):
        found.append(column[0])
        column = matrix @ column
    return jnp.stack(found)


def jacobi_matrix(recurrence: Float[Array, " odd"]) -> Float[Array, "n n"]:
    """Its eigenvalues, weighted by their vectors' squared first entries, have the same moments."""
    b = jnp.exp(recurrence[1::2])
    return jnp.diag(recurrence[::2]) + jnp.diag(b, 1) + jnp.diag(b, -1)


def convolved_moments(
    moments: Float[Array, " m"], mean: Array | float, variance: Array | float
) -> Float[Array, " m"]:
    """The moments after adding independent N(mean, variance). The variance may be negative."""
    order = len(moments)
    normal = [jnp.ones((), moments.dtype), jnp.asarray(mean, moments.dtype)]
    for power in range(1, order):
        normal.append(mean * normal[-1] + power * variance * normal[-2])
    n, k = np.indices((order + 1, order + 1))
    binomials = jnp.asarray(np.vectorize(math.comb)(n, k), moments.dtype)
    powers = jnp.append(jnp.ones((), moments.dtype), moments)
    return jnp.sum(binomials * jnp.stack(normal)[np.abs(n - k)] * powers[None], 1)[1:]


Parameters = Float[Array, " 3*r"]
"""For each Gaussian of the root: the log of its L2 norm, its mean, and its square's log width."""

# Where each start puts the components that the moments do not place: (mean, log width, log norm).
_SPARES = ((0.0, -0.3, -1.0), (0.0, 0.7, -2.0), (2.5, 0.0, -2.5), (-2.5, 0.0, -2.5))


def _arrays(parameters: Parameters) -> tuple[Array, Array, Array]:
    log_norms, means, log_widths = parameters.reshape(3, -1)
    return jnp.exp(log_norms + log_widths / 2), means, 2 * jnp.exp(2 * log_widths)


def _radius(target: Float[Array, " m"]) -> Float[Array, ""]:
    """Where the wall stands: at 6, or further out in steps of √2 if the moments need mass there."""
    need = jnp.max(jnp.abs(target[::2])) + jnp.exp(jnp.max(target[1::2]))
    return 6 * 2 ** (jnp.maximum(jnp.ceil(2 * jnp.log2(need / 4.3)), 0) / 2)


def _problem(parameters: Parameters, start: Parameters, target: Array) -> tuple[Array, Array]:
    line, roughness, _ = square(*_arrays(parameters))
    _, means, log_widths = parameters.reshape(3, -1)
    # Heavy tails have no minimiser: an ever fainter component would go ever further out. The wall
    # stops it. The faint pull to the start makes the optimum unique, so that it has a derivative.
    radius = _radius(target)
    wall = 1e-3 * jnp.sum((means / radius) ** 6 + (2 * jnp.exp(log_widths) / radius) ** 6)
    pull = 1e-4 * jnp.sum((parameters - start) ** 2)
    objective = jnp.log(jnp.sum(line.weights * roughness)) + wall + pull
    return objective, recurrence_of_mixture(line, len(target)) - target


def _starts(target: Float[Array, " m"], size: int) -> Float[Array, "s 3*r"]:
    """Equal-width Gaussians on the quadrature nodes of the target with most of its blur removed."""
    order, dtype = len(target), target.dtype
    moments = moments_of_recurrence(target)

    def sharpened(variance: Array) -> Array:
        return recurrence_of_moments(convolved_moments(moments, 0.0, -variance))

    # The most blur that can be taken away; an odd order also needs a limit on its skewness.
    variances = jnp.asarray(0.9 * 0.8 ** np.arange(56), dtype)
    feasible = jax.vmap(lambda v: jnp.all(jnp.abs(sharpened(v)) < 10))(variances)
    variance = variances[jnp.argmax(feasible.at[-1].set(True))]
    count = min((order + 1) // 2, size)
    sharp = jnp.where(jnp.any(feasible), sharpened(variance), target)
    nodes, vectors = jnp.linalg.eigh(jacobi_matrix(sharp[: 2 * count - 1]))
    placed = jnp.stack(
        [jnp.log(jnp.abs(vectors[0]) + 1e-4), nodes, jnp.full_like(nodes, jnp.log(variance) / 2)]
    )

    def start(index: int) -> Array:
        spares = np.array(
            [_SPARES[(index + i) % len(_SPARES)] for i in range(size - count)]
        ).reshape(-1, 3)
        means, log_widths, log_norms = jnp.asarray(spares.T, dtype)
        means = means + 0.3 * (jnp.arange(size - count, dtype=dtype) // len(_SPARES))
        # The nearer the target is to a few points, the less a spare component may weigh.
        extra = jnp.stack([log_norms + jnp.minimum(jnp.log(4 * variance), 0), means, log_widths])
        nudge = (
            0.0
            if size > count
            else 0.2 * jnp.asarray(np.sin(index * np.arange(1, 3 * size + 1)), dtype)
        )
        return jnp.concatenate([placed, extra], 1).ravel() + nudge

    return jnp.stack([start(index) for index in range(len(_SPARES))])


def least_fisher_root(
    target: Float[Array, " m"], size: int, max_steps: int
) -> tuple[RootMixture, Bool[Array, ""]]:
    """The best root for a recurrence that begins 0, 0, and whether the solver converged."""
    dtype = target.dtype
    if len(target) == 2:
        amplitudes = jnp.zeros(size, dtype).at[0].set(1)
        return _root(amplitudes, jnp.zeros(size, dtype), jnp.full(size, 2, dtype)), jnp.ones(
            (), bool
        )
    atol, rtol, met = (1e-10, 1e-8, 1e-8) if dtype == jnp.float64 else (5e-6, 1e-4, 3e-5)
    fixed = lax.stop_gradient(target)

    def solve(start: Parameters) -> tuple[Parameters, Array, Array]:
        problem = functools.partial(_problem, start=start, target=fixed)
        solution, search = ConstrainedNewton(atol, rtol).minimize(problem, start, max_steps)
        value, misses = problem(solution)
        miss = jnp.max(jnp.abs(misses))
        converged = (miss <= met) & (search.slope <= 0.03)
        return solution, converged, jnp.where(converged, value, 1e3 + jnp.fmin(miss, 1e3))

    with jax.default_matmul_precision("highest"):
        # Rounded starts stay put under small changes of the moments, as the derivative assumes.
        rough = _starts(fixed, size)
        steps = 2 ** jnp.floor(rough[:, 2 * size :] / math.log(2) - 4)
        steps = jnp.concatenate(
            [jnp.full_like(steps, 1 / 16), steps, jnp.full_like(steps, 1 / 16)], 1
        )
        starts = jnp.round(rough / steps) * steps
        solutions, converged, ranks = jax.vmap(solve)(starts)
        best = jnp.argmin(ranks)
        parameters = _differentiable(solutions[best], starts[best], target)
    return _root(*_arrays(parameters)), converged[best]


@jax.custom_jvp
def _differentiable(solution: Parameters, start: Parameters, target: Array) -> Parameters:
    return solution


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Parameters, Parameters]:
    solution, start, target = primals
    with jax.default_matmul_precision("highest"):
        local = expand(functools.partial(_problem, start=start, target=target), solution)
        return solution, local.sensitivity() @ tangents[2]


def _root(amplitudes: Array, means: Array, variances: Array) -> RootMixture:
    return checks.unchecked(RootMixture, amplitudes=amplitudes, means=means, variances=variances)


class MomentFit(eqx.Module):
    """What `fit_moments` returns.

    Attributes:
        root: The normalised root mixture.
        status: If the solver did not converge, the root is the nearest that it found, with the
            right mean and variance. If no density has the moments, it is NaN.
        mixture: The root's square.
        fisher_information: That density's.
    """

    root: RootMixture
    status: Status
    mixture: GaussianMixture
    fisher_information: Float[Array, ""]


def check_sizes(order: int, num_components: int, name: str) -> None:
    if not 2 <= order <= 8:
        raise ValueError(f"`{name}` must give 2 to 8 moments; got {order}.")
    if 3 * checks.count(num_components, "num_components") - 1 < order:
        raise ValueError(
            f"`num_components` is {num_components}, but {order} moments take "
            f"at least {order // 3 + 1}."
        )


def fit_moments(
    moments: Any, num_components: int = 3, *, max_steps: int = 100, throw: bool = True
) -> MomentFit:
    """The root mixture of least Fisher information among those with the given moments.

    The result is differentiable in the moments. Two moments give the Gaussian.

    Args:
        moments: E[x], E[x²], …, from 2 to 8 of them. Raw moments lose digits far from the origin;
            there, fit the central moments and move the result.
        num_components: The paper's R. The density has R (R + 1) / 2 components, and 3R − 1 free
            numbers; allow a few more than there are moments.
        max_steps: The most steps that the solver may take from each of its starts.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    dtype, moments = checks.float_dtype(moments), checks.numeric(moments, "moments")
    checks.shape(moments, ("m",), "moments")
    checks.finite(moments, "moments")
    check_sizes(len(moments), num_components, "moments")
    fit = _linearize(
        jnp.asarray(moments, dtype), num_components, checks.count(max_steps, "max_steps")
    )
    return throw_if_failed(fit, fit.status) if throw else fit


@functools.partial(jax.jit, static_argnums=(1, 2))
def _linearize(moments: Float[Array, " m"], size: int, max_steps: int) -> MomentFit:
    central = convolved_moments(moments, -moments[0], 0.0)
    scale = jnp.sqrt(central[1])
    standard = central / jnp.cumprod(jnp.full_like(central, scale))
    return fit_recurrence(moments[0], scale, recurrence_of_moments(standard), size, max_steps)


def fit_recurrence(
    mean: Float[Array, ""],
    scale: Float[Array, ""],
    shape: Float[Array, " m"],
    size: int,
    max_steps: int,
) -> MomentFit:
    """The fit for a mean, a standard deviation, and the recurrence of the standardised density."""
    feasible = jnp.all(jnp.isfinite(shape)) & (scale > 0)
    root, converged = least_fisher_root(
        jnp.where(feasible, shape, 0).at[:2].set(0), size, max_steps
    )
    # One affine map makes the first two moments exact.
    centre, stretch = root.mean()[0], scale / jnp.sqrt(root.covariance()[0, 0])
    moved = mean + stretch * (root.means - centre), stretch**2 * root.variances
    root = nan_if(eqx.tree_at(lambda r: (r.means, r.variances), root, moved).normalize(), ~feasible)
    code = first_fault((~feasible, Fault.IMPOSSIBLE_MOMENTS), (~converged, Fault.MOMENTS_NOT_MET))
    return MomentFit(
        root, record_fault(success(), code, -1), root.square(), root.fisher_information()
    )
