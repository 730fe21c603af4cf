"""One iteration of expectation-maximisation (EM) for weighted points.

Fitting a Gaussian mixture to weighted points by expectation-maximisation (EM).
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
from .components import Components
from .dirac_mixture import DiracMixture, to_particles
from .gaussian_mixture import GaussianMixture, cast, from_components, to_components

_UNROLLED = 5
"""Up to this dimension, the sums over the points are taken in one fused pass."""


def least_width(mixture: Components, share: Array | float) -> Float[Array, "d 1"]:
    """For each coordinate, a share of the mixture's spread, and no less than its rounding error."""
    mean, covariance = mixture.moments()
    rounding = 8 * float(jnp.finfo(mean.dtype).eps) * jnp.abs(mean)
    return jnp.maximum(share * la.safe_sqrt(jnp.diagonal(covariance)) + rounding, 1e-15)[:, None]


def widen(mixture: Components, width: Float[Array, "d 1"]) -> Components:
    """Raise every pivot to at least `width`, so that the mixture has a density."""
    pivots = jnp.maximum(la.diagonal(mixture.factors), width)
    return mixture.replace(factors=la.with_diagonal(mixture.factors, pivots))


def _predict_observation(
    mixture: Components,
    whiteners: Float[Array, "d d k"],
    weights: Float[Array, "rows lanes"],
    points: Float[Array, "d rows lanes"],
) -> tuple[Float[Array, "d+1 d+1 k"], Float[Array, ""]]:
    """Each component's sum of r rᵀ over its share of the points, and their mean log density.

    r is 1 followed by the point in the component's whitened coordinates.
    """
    d, means, whiteners = (
        mixture.dimension,
        la.append_axes(mixture.means, 4),
        la.append_axes(whiteners, 5),
    )
    angles = [(0,) * (i in mixture.angles) for i in range(d)]
    gaps = [wrap(points[i][None, None] - means[i][None], angles[i])[0] for i in range(d)]
    if d <= _UNROLLED:
        z = [sum(whiteners[i, j] * gaps[j] for j in range(i + 1)) for i in range(d)]
    else:
        z = list(
            jnp.einsum("ijk,jkrl->ikrl", whiteners[..., 0, 0], jnp.stack(gaps), precision="highest")
        )
    rows = [jnp.ones_like(gaps[0]), *z]
    peaks = mixture.log_weights + la.log_normal(mixture.factors, jnp.zeros_like(mixture.means))
    scores = la.append_axes(peaks, 3) - 0.5 * sum(row**2 for row in rows[1:])
    top = max_ignoring_nan(scores)
    shares = jnp.exp(scores - top[None])
    density = la.total(shares)
    shares = shares * (weights / density)[None]
    if d <= _UNROLLED:
        pairs = [(i, j) for i in range(d + 1) for j in range(i + 1)]
        found = sums_together(tuple(shares * rows[i] * rows[j] for i, j in pairs))
        order = [pairs.index((max(i, j), min(i, j))) for i in range(d + 1) for j in range(d + 1)]
        sums = found[np.array(order)].reshape(d + 1, d + 1, -1)
    else:
        stacked = jnp.stack(rows)
        sums = jnp.einsum("akrl,bkrl->abk", stacked * shares[None], stacked, precision="highest")
    return sums, jnp.sum(weights * (top + jnp.log(density)))


def em_step(
    mixture: Components,
    weights: Float[Array, " n"],
    points: Float[Array, "d n"],
    width: Float[Array, "d 1"],
    anchor: tuple[Float[Array, "d d k"], Float[Array, ""]] | None = None,
) -> tuple[Components, Float[Array, ""]]:
    """The next mixture, and the mean log density of the points under this one.

    Each component's sums are taken in its own whitened coordinates, so they lose no digits however
    narrow it is or however far out it lies. No component gets narrower than `width`. An `anchor`
    is a factor for each component and a mass: that much of its covariance joins the points'.
    """
    lower = mixture.factors
    whiteners = la.inverse_lower(lower)
    sums, score = _predict_observation(
        mixture, whiteners, fold_into_rows(weights), fold_into_rows(points)
    )
    empty = sums[0, 0] < float(jnp.finfo(sums.dtype).tiny) ** 0.25
    masses = jnp.where(empty, 1, sums[0, 0])
    shifts = sums[1:, 0] / masses[None]
    scatter = sums[1:, 1:] - shifts[:, None] * sums[None, 0, 1:]
    if anchor is not None:
        scatter = scatter + anchor[1] * la.gram(la.matmul(whiteners, anchor[0]))
    spread = scatter / (masses + (0 if anchor is None else anchor[1]))[None, None]
    spread = jnp.where(empty[None, None], la.identity_like(lower), spread)
    fitted = Components(
        safe_log(jnp.where(empty, 0, masses)),
        wrap(mixture.means + la.matvec(lower, shifts), mixture.angles),
        la.matmul(lower, clamped_cholesky(spread)),
        mixture.angles,
    )
    return widen(fitted, width), score


T = TypeVar("T", bound=tuple)


class EMResult(eqx.Module):
    """What `fit_em` returns.

    Attributes:
        mixture: The fit. A component that lost all its points has weight zero.
        log_likelihood: The weighted mean log density of the points, before the last iteration.
        num_steps: The number of iterations.
        status: Whether they converged.
    """

    mixture: GaussianMixture
    log_likelihood: Float[Array, ""]
    num_steps: Int[Array, ""]
    status: Status


class _Restart(NamedTuple):
    mixture: Components
    log_likelihood: Float[Array, ""]
    num_steps: Int[Array, ""]
    converged: Bool[Array, ""]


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
    """A Gaussian mixture at a local maximum of the points' weighted log-likelihood.

    Args:
        dirac: The weighted points. Their angles carry over.
        num_components: How many Gaussians.
        init: Where to start. Without it, several starts run side by side and the best is kept.
        key: Chooses those starts. Without a key they are always the same.
        num_restarts: How many starts.
        tolerance: Stop when an iteration changes the mean log density by less than this.
        max_steps: The most iterations.
        min_width: No component gets narrower than this share of the points' standard deviation.
            A start on which one does is kept only if all the others are like it.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    checks.instance(dirac, DiracMixture, "dirac", "a DiracMixture")
    size = checks.count(num_components, "num_components")
    if init is not None:
        checks.instance(init, GaussianMixture, "init", "a GaussianMixture")
        why = " to match `num_components` and `dirac`"
        checks.shape(init.means, (size, dirac.points.shape[-1]), "init.means", why)
    numbers = (
        checks.parameter(tolerance, "tolerance", 0),
        checks.parameter(min_width, "min_width", 0, 1),
    )
    init, least_gain, least_share = cast((init, *numbers), dirac.points.dtype)
    result = _linearize(
        dirac,
        size,
        init,
        least_gain,
        least_share,
        random.seed_or_fixed(key),
        checks.count(num_restarts, "num_restarts"),
        checks.count(max_steps, "max_steps"),
    )
    return throw_if_failed(result, result.status) if throw else result


@eqx.filter_jit
def _linearize(
    dirac: DiracMixture,
    size: int,
    init: GaussianMixture | None,
    tolerance: Array,
    min_width: Array,
    seed: random.Seed,
    num_restarts: int,
    max_steps: int,
) -> EMResult:
    cloud, valid = to_particles(dirac)
    width = least_width(lax.stop_gradient(cloud), min_width)

    def iterate(start: Components) -> _Restart:
        return _iterate(start, cloud, width, tolerance, max_steps)

    if init is None:
        fit = best_of_restarts(iterate, cloud, size, width, seed, num_restarts)
    else:
        start, valid_start = to_components(init)
        start = Components(start.log_weights, start.means, start.factors, cloud.angles)
        fit, valid = iterate(widen(start, width)), valid & valid_start
    code = first_fault((~valid, Fault.INVALID_MIXTURE), (~fit.converged, Fault.NOT_CONVERGED))
    status = record_fault(success(), code, -1)
    return EMResult(from_components(fit.mixture), fit.log_likelihood, fit.num_steps, status)


def _iterate(
    start: Components, cloud: Components, width: Array, tolerance: Array, max_steps: int
) -> _Restart:
    weights = jnp.exp(cloud.log_weights)

    def step(fit: _Restart) -> _Restart:
        mixture, score = em_step(fit.mixture, weights, cloud.means, width)
        converged = jnp.abs(score - fit.log_likelihood) < tolerance
        return _Restart(mixture, score, fit.num_steps + 1, converged)

    first = _Restart(
        start, jnp.full((), -jnp.inf, start.dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    )
    return loops.bounded_while_loop(lambda f: ~f.converged, step, first, max_steps)


def best_of_restarts(
    fit: Callable[[Components], T],
    cloud: Components,
    size: int,
    width: Array,
    seed: random.Seed,
    count: int,
) -> T:
    """The best of `count` fits from different starts. A fit is (mixture, score, ...)."""
    draws = random.uniform(seed, (count if size > 1 else 1, size), cloud.dtype)
    fits = jax.vmap(lambda d: fit(_start(cloud, d, width)))(draws)
    # A component that has collapsed onto a few points has a high likelihood and no merit.
    collapsed = jax.vmap(lambda m: jnp.sum(la.diagonal(m.factors) <= width))(fits[0])
    best = jnp.argmax(jnp.where(collapsed == collapsed.min(), fits[1], -jnp.inf))
    return jax.tree.map(lambda x: x[best], fits)


def _start(cloud: Components, draws: Float[Array, " k"], width: Float[Array, "d 1"]) -> Components:
    """Equal components on points drawn as by k-means++, each with its share of the volume."""
    size, weights, points = len(draws), jnp.exp(cloud.log_weights), cloud.means
    whole = Components(weights[:1], points[:, :1], cholesky(cloud.moments()[1][..., None]))
    lower = widen(whole, width).factors

    def pick(distances: Array, draw: Array) -> tuple[Array, Array]:
        chances = weights * (distances + 1e-12)
        mean = points[:, random.categorical(chances / jnp.sum(chances), draw[None])]
        gaps = la.solve_lower(lower[..., 0], wrap(points - mean, cloud.angles))
        return jnp.minimum(distances, lax.stop_gradient(la.total(gaps**2))), mean[:, 0]

    means = loops.scan(pick, jnp.full_like(weights, 1e6), draws)[1].T
    factors = jnp.repeat(lower * size ** (-1 / cloud.dimension), size, -1)
    return Components(jnp.full(size, -math.log(size), cloud.dtype), means, factors, cloud.angles)
