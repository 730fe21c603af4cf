"""The root mixture of least Fisher information with given moments, at mean 0 and variance 1."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import checks
from .._solvers.constrained import ConstrainedNewton, expand
from ..densities.root_mixture import RootMixture, square
from . import recurrence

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
    return objective, recurrence.of_line(line, len(target)) - target


def _starts(target: Float[Array, " m"], size: int) -> Float[Array, "s 3*r"]:
    """Equal-width Gaussians on the quadrature nodes of the target with most of its blur removed."""
    order, dtype = len(target), target.dtype
    moments = recurrence.to_moments(target)

    def sharpened(variance: Array) -> Array:
        return recurrence.of_moments(recurrence.blurred(moments, 0.0, -variance))

    # The most blur that can be taken away; an odd order also needs a limit on its skewness.
    variances = jnp.asarray(0.9 * 0.8 ** np.arange(56), dtype)
    feasible = jax.vmap(lambda v: jnp.all(jnp.abs(sharpened(v)) < 10))(variances)
    variance = variances[jnp.argmax(feasible.at[-1].set(True))]
    count = min((order + 1) // 2, size)
    sharp = jnp.where(jnp.any(feasible), sharpened(variance), target)
    nodes, vectors = jnp.linalg.eigh(recurrence.jacobi_matrix(sharp[: 2 * count - 1]))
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
