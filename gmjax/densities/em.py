"""Fitting a Gaussian mixture to weighted points by expectation-maximisation (EM).

For points xᵢ with weights αᵢ that sum to one, an iteration is

    E step    γᵢₖ = wₖ N(xᵢ; mₖ, Pₖ) / Σⱼ wⱼ N(xᵢ; mⱼ, Pⱼ)      responsibilities
    M step    wₖ⁺ = Σᵢ αᵢ γᵢₖ
              mₖ⁺ = Σᵢ αᵢ γᵢₖ xᵢ / wₖ⁺
              Pₖ⁺ = Σᵢ αᵢ γᵢₖ (xᵢ − mₖ⁺) (xᵢ − mₖ⁺)ᵀ / wₖ⁺

It raises the weighted log-likelihood Σᵢ αᵢ log Σₖ wₖ N(xᵢ; mₖ, Pₖ). EM is from Dempster, Laird and
Rubin, "Maximum Likelihood from Incomplete Data via the EM Algorithm". Frisch and Hanebeck use it on
weighted points in "Progressive Bayesian Filtering with Coupled Gaussian and Dirac Mixtures".
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._jax import checks, loops, random
from .._jax.fusion import fold_into_rows, max_ignoring_nan, sums_together
from .._jax.status import Fault, Status, first_fault, record_fault, success, throw_if_failed
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import cholesky, clamped_cholesky
from .._numerics.weights import safe_log
from .base import check_single
from .components import Components
from .dirac_mixture import DiracMixture, to_particles
from .gaussian_mixture import GaussianMixture, cast, from_components, to_components

_MAX_UNROLLED_DIMENSION = 5
"""Up to this dimension, the sums over the points are written out, and taken in one fused pass."""

RestartResult = TypeVar("RestartResult", bound=tuple)


class EMResult(eqx.Module):
    """What `fit_em` returns.

    Attributes:
        mixture: The fitted mixture. A component that lost all its points has weight zero.
        log_likelihood: The weighted mean log density of the points, before the last iteration.
        num_steps: The number of iterations.
        status: Whether the iterations converged.
    """

    mixture: GaussianMixture
    log_likelihood: Float[Array, ""]
    num_steps: Int[Array, ""]
    status: Status


def fit_em(
    dirac: DiracMixture,
    num_components: int,
    init: GaussianMixture | None = None,
    key: PRNGKeyArray | None = None,
    *,
    num_restarts: int = 8,
    tolerance: ArrayLike = 1e-5,
    max_steps: int = 2000,
    min_width: ArrayLike = 1e-4,
    throw: bool = True,
) -> EMResult:
    """Fit a Gaussian mixture to weighted points by expectation-maximisation (EM).

    For points xᵢ with weights αᵢ, the result is a local maximum of the weighted log-likelihood

        Σᵢ αᵢ log Σₖ wₖ N(xᵢ; mₖ, Pₖ)

    Args:
        dirac: The weighted points. The mixture gets their `angles`.
        num_components: The number of Gaussians.
        init: The initial mixture. Without it, several restarts from k-means++ initialisations run
            in parallel, and the best is kept.
        key: Draws those initialisations. Without a key they are always the same.
        num_restarts: The number of restarts.
        tolerance: Stop when an iteration changes the mean log density by less than this.
        max_steps: The most iterations.
        min_width: A lower bound on the components' standard deviations, as a fraction of the
            points'. A restart that ends on the bound is kept only if all the others do too.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    check_single(dirac, DiracMixture, "dirac")
    num_components = checks.count(num_components, "num_components")
    if init is not None:
        check_single(init, GaussianMixture, "init")
        shape = (num_components, dirac.points.shape[-1])
        checks.shape(init.means, shape, "init.means", " to match `num_components` and `dirac`")
    dtype = dirac.points.dtype
    result = _fit_em(
        dirac,
        num_components,
        init=cast(init, dtype),
        tolerance=cast(checks.parameter(tolerance, "tolerance", 0), dtype),
        min_width=cast(checks.parameter(min_width, "min_width", 0, 1), dtype),
        seed=random.seed_or_fixed(key),
        num_restarts=checks.count(num_restarts, "num_restarts"),
        max_steps=checks.count(max_steps, "max_steps"),
    )
    return throw_if_failed(result, result.status) if checks.flag(throw, "throw") else result


class _EMState(NamedTuple):
    mixture: Components
    log_likelihood: Float[Array, ""]
    num_steps: Int[Array, ""]
    converged: Bool[Array, ""]


@eqx.filter_jit
def _fit_em(
    dirac: DiracMixture,
    num_components: int,
    init: GaussianMixture | None,
    tolerance: Array,
    min_width: Array,
    seed: random.Seed,
    num_restarts: int,
    max_steps: int,
) -> EMResult:
    particles, valid = to_particles(dirac)
    min_stds = em_std_floor(lax.stop_gradient(particles), min_width)

    def run_from(start: Components) -> _EMState:
        return _iterate(start, particles, min_stds, tolerance, max_steps)

    if init is None:
        final = best_of_restarts(run_from, particles, num_components, min_stds, seed, num_restarts)
    else:
        start, is_valid_start = to_components(init)
        start = start.replace(space=particles.space)
        final = run_from(widen(start, min_stds))
        valid = valid & is_valid_start
    code = first_fault((~valid, Fault.INVALID_MIXTURE), (~final.converged, Fault.NOT_CONVERGED))
    return EMResult(
        mixture=from_components(final.mixture),
        log_likelihood=final.log_likelihood,
        num_steps=final.num_steps,
        status=record_fault(success(), code, -1),
    )


def _iterate(
    start: Components, particles: Components, min_stds: Array, tolerance: Array, max_steps: int
) -> _EMState:
    """Repeat `em_step` until the log-likelihood changes by less than `tolerance`."""
    weights = jnp.exp(particles.log_weights)

    def step(state: _EMState) -> _EMState:
        mixture, log_likelihood = em_step(state.mixture, weights, particles.means, min_stds)
        converged = jnp.abs(log_likelihood - state.log_likelihood) < tolerance
        return _EMState(mixture, log_likelihood, state.num_steps + 1, converged)

    initial = _EMState(
        mixture=start,
        log_likelihood=jnp.full((), -jnp.inf, start.dtype),
        num_steps=jnp.zeros((), jnp.int32),
        converged=jnp.zeros((), bool),
    )
    return loops.bounded_while_loop(lambda state: ~state.converged, step, initial, max_steps)


def em_step(
    mixture: Components,
    weights: Float[Array, " n"],
    points: Float[Array, "d n"],
    min_stds: Float[Array, "d 1"],
    anchor: tuple[Float[Array, "d d k"], Float[Array, ""]] | None = None,
) -> tuple[Components, Float[Array, ""]]:
    """One EM iteration: the next mixture, and the points' weighted log-likelihood under this one.

    Each component's sums are taken in its own whitened coordinates zᵢ = L⁻¹ (xᵢ − m), so they lose
    no digits however narrow it is or however far from the origin. The M step is then

        w⁺ = Σᵢ αᵢ γᵢ,   z̄ = Σᵢ αᵢ γᵢ zᵢ / w⁺,   S = Σᵢ αᵢ γᵢ zᵢ zᵢᵀ − w⁺ z̄ z̄ᵀ
        m⁺ = m + L z̄,   L⁺ = L chol(S / w⁺)

    The diagonal of L⁺ is raised to at least `min_stds`. An `anchor` (A, κ) is a prior on each
    covariance: A Aᵀ counts like points of total weight κ, so that

        P⁺ = (L S Lᵀ + κ A Aᵀ) / (w⁺ + κ)
    """
    lower = mixture.factors
    inverse_lower = la.inverse_lower(lower)
    sums, log_likelihood = _expectation_step(
        mixture, inverse_lower, fold_into_rows(weights), fold_into_rows(points)
    )
    # A component without points keeps its covariance, and gets weight zero.
    is_empty = sums[0, 0] < float(jnp.finfo(sums.dtype).tiny) ** 0.25
    new_weights = jnp.where(is_empty, 1, sums[0, 0])
    z_mean = sums[1:, 0] / new_weights[None]
    scatter = sums[1:, 1:] - z_mean[:, None] * sums[None, 0, 1:]
    prior_weight: Array | int = 0
    if anchor is not None:
        prior_factors, prior_weight = anchor
        scatter = scatter + prior_weight * la.gram(la.matmul(inverse_lower, prior_factors))
    z_covariance = scatter / (new_weights + prior_weight)[None, None]
    z_covariance = jnp.where(is_empty[None, None], la.identity_like(lower), z_covariance)
    fitted = Components(
        log_weights=safe_log(jnp.where(is_empty, 0, new_weights)),
        means=wrap(mixture.means + la.matvec(lower, z_mean), mixture.angles),
        factors=la.matmul(lower, clamped_cholesky(z_covariance)),
        space=mixture.space,
    )
    return widen(fitted, min_stds), log_likelihood


def _expectation_step(
    mixture: Components,
    inverse_lower: Float[Array, "d d k"],
    weights: Float[Array, "rows lanes"],
    points: Float[Array, "d rows lanes"],
) -> tuple[Float[Array, "d+1 d+1 k"], Float[Array, ""]]:
    """The E step: each component's sufficient statistics, and the weighted log-likelihood.

    The statistics are Σᵢ αᵢ γᵢ rᵢ rᵢᵀ, where rᵢ = (1, zᵢ). The points' axis comes folded in two, so
    that the sums over it vectorise.
    """
    z = _whitened_coordinates(mixture, inverse_lower, points)
    log_peaks = mixture.log_weights + la.log_normal(mixture.factors, jnp.zeros_like(mixture.means))
    log_joint = la.append_axes(log_peaks, 3) - 0.5 * sum(coordinate**2 for coordinate in z)
    # A log-sum-exp over the components, whose exponentials also give the responsibilities.
    log_largest = max_ignoring_nan(log_joint)
    scaled_joint = jnp.exp(log_joint - log_largest[None])
    scaled_density = la.total(scaled_joint)
    weighted_responsibilities = scaled_joint * (weights / scaled_density)[None]
    sums = _sum_outer_products(weighted_responsibilities, [jnp.ones_like(z[0]), *z])
    return sums, jnp.sum(weights * (log_largest + jnp.log(scaled_density)))


def _whitened_coordinates(
    mixture: Components, inverse_lower: Float[Array, "d d k"], points: Float[Array, "d rows lanes"]
) -> list[Float[Array, "k rows lanes"]]:
    """The d coordinates of z = L⁻¹ (x − m), for every component and point."""
    d = mixture.dimension
    means = la.append_axes(mixture.means, 4)
    inverse_lower = la.append_axes(inverse_lower, 5)
    residuals = []
    for i in range(d):
        angles = (0,) if i in mixture.angles else ()
        residuals.append(wrap(points[i][None, None] - means[i][None], angles)[0])
    if d <= _MAX_UNROLLED_DIMENSION:
        return [sum(inverse_lower[i, j] * residuals[j] for j in range(i + 1)) for i in range(d)]  # type: ignore[misc]
    matrices = inverse_lower[..., 0, 0]
    return list(jnp.einsum("ijk,jkrl->ikrl", matrices, jnp.stack(residuals), precision="highest"))


def _sum_outer_products(
    weights: Float[Array, "k rows lanes"], r: list[Float[Array, "k rows lanes"]]
) -> Float[Array, "d+1 d+1 k"]:
    """For each component, the weighted sum of r rᵀ over the points."""
    size = len(r)
    if size - 1 > _MAX_UNROLLED_DIMENSION:
        stacked = jnp.stack(r)
        return jnp.einsum("akrl,bkrl->abk", stacked * weights[None], stacked, precision="highest")
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]
    lower_triangle = sums_together(tuple(weights * r[i] * r[j] for i, j in pairs))
    symmetric = [pairs.index((max(i, j), min(i, j))) for i in range(size) for j in range(size)]
    return lower_triangle[np.array(symmetric)].reshape(size, size, -1)


def em_std_floor(mixture: Components, fraction: Array | float) -> Float[Array, "d 1"]:
    """A floor for `widen`: a fraction of each standard deviation, plus the rounding error."""
    mean, covariance = mixture.moments()
    rounding = 8 * float(jnp.finfo(mean.dtype).eps) * jnp.abs(mean)
    stds = la.safe_sqrt(jnp.diagonal(covariance))
    return jnp.maximum(fraction * stds + rounding, 1e-15)[:, None]


def widen(mixture: Components, min_stds: Float[Array, "d 1"]) -> Components:
    """The mixture with its Cholesky factors' diagonals raised to `min_stds`, so none is singular.

    Each diagonal entry is a coordinate's standard deviation given the coordinates before it.
    """
    diagonals = jnp.maximum(la.diagonal(mixture.factors), min_stds)
    return mixture.replace(factors=la.with_diagonal(mixture.factors, diagonals))


def best_of_restarts(
    fit: Callable[[Components], RestartResult],
    particles: Components,
    size: int,
    min_stds: Array,
    seed: random.Seed,
    count: int,
) -> RestartResult:
    """The best result of `fit` from `count` random initial mixtures of `size` components.

    `fit` returns a tuple that begins with a mixture and its log-likelihood. `particles` holds the
    weighted points, and `min_stds` is the floor on the standard deviations.
    """
    # With one component every restart ends alike.
    uniforms = random.uniform(seed, (count if size > 1 else 1, size), particles.dtype)
    results = jax.vmap(lambda row: fit(_kmeans_plus_plus(particles, row, min_stds)))(uniforms)
    mixtures, log_likelihoods = results[:2]
    # A component that has collapsed onto a few points has a high likelihood but is a poor fit, so
    # only the restarts with the fewest standard deviations on the floor compete.
    num_collapsed = jax.vmap(lambda m: jnp.sum(la.diagonal(m.factors) <= min_stds))(mixtures)
    best = jnp.argmax(jnp.where(num_collapsed == num_collapsed.min(), log_likelihoods, -jnp.inf))
    return jax.tree.map(lambda x: x[best], results)


def _kmeans_plus_plus(
    particles: Components, uniforms: Float[Array, " k"], min_stds: Float[Array, "d 1"]
) -> Components:
    """An initial mixture of K equally weighted components, with means drawn by k-means++.

    Each mean is a point, drawn with probability ∝ αᵢ Dᵢ², where Dᵢ is its Mahalanobis distance from
    the nearest mean so far (Arthur and Vassilvitskii, "k-means++: The Advantages of Careful
    Seeding"). Each covariance is that of all the points, shrunk to 1 / K of the volume.
    """
    size = len(uniforms)
    weights = jnp.exp(particles.log_weights)
    points = particles.means
    _, covariance = particles.moments()
    # Only the factor of this Gaussian is used.
    overall = Components(weights[:1], points[:, :1], cholesky(covariance[..., None]))
    lower = widen(overall, min_stds).factors

    def draw_mean(squared_distances: Array, uniform: Array) -> tuple[Array, Array]:
        odds = weights * (squared_distances + 1e-12)
        mean = points[:, random.categorical(odds / jnp.sum(odds), uniform[None])]
        whitened = la.solve_lower(lower[..., 0], wrap(points - mean, particles.angles))
        to_new_mean = lax.stop_gradient(la.total(whitened**2))
        return jnp.minimum(squared_distances, to_new_mean), mean[:, 0]

    _, means = loops.scan(draw_mean, jnp.full_like(weights, 1e6), uniforms)
    return Components(
        log_weights=jnp.full(size, -math.log(size), particles.dtype),
        means=means.T,
        factors=jnp.repeat(lower * size ** (-1 / particles.dimension), size, -1),
        space=particles.space,
    )
