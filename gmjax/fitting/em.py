"""Fitting a Gaussian mixture to weighted points by expectation-maximisation (EM)."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._checks import checks
from .._checks.status import Fault, Status, first_fault, record, success, throw_if_failed
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.factors import cholesky
from .._xla import loops, random
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture, to_particles
from ..densities.gaussian_mixture import GaussianMixture, cast, from_components, to_components
from .em_step import em_step, least_width, widen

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


class Fit(NamedTuple):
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
    result = _fit(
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
def _fit(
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

    def iterate(start: Components) -> Fit:
        return _iterate(start, cloud, width, tolerance, max_steps)

    if init is None:
        fit = best_of_restarts(iterate, cloud, size, width, seed, num_restarts)
    else:
        start, valid_start = to_components(init)
        start = Components(start.log_weights, start.means, start.factors, cloud.angles)
        fit, valid = iterate(widen(start, width)), valid & valid_start
    code = first_fault((~valid, Fault.INVALID_MIXTURE), (~fit.converged, Fault.NOT_CONVERGED))
    status = record(success(), code, -1)
    return EMResult(from_components(fit.mixture), fit.log_likelihood, fit.num_steps, status)


def _iterate(
    start: Components, cloud: Components, width: Array, tolerance: Array, max_steps: int
) -> Fit:
    weights = jnp.exp(cloud.log_weights)

    def step(fit: Fit) -> Fit:
        mixture, score = em_step(fit.mixture, weights, cloud.means, width)
        converged = jnp.abs(score - fit.log_likelihood) < tolerance
        return Fit(mixture, score, fit.num_steps + 1, converged)

    first = Fit(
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
        mean = points[:, random.choose(chances / jnp.sum(chances), draw[None])]
        gaps = la.solve_lower(lower[..., 0], wrap(points - mean, cloud.angles))
        return jnp.minimum(distances, lax.stop_gradient(la.total(gaps**2))), mean[:, 0]

    means = loops.scan(pick, jnp.full_like(weights, 1e6), draws)[1].T
    factors = jnp.repeat(lower * size ** (-1 / cloud.dimension), size, -1)
    return Components(jnp.full(size, -math.log(size), cloud.dtype), means, factors, cloud.angles)
