"""The points that approximate a whole mixture best."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._checks import checks
from .._checks.status import Fault, Status, first_fault, throw_if_failed
from .._linalg import factors
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._xla import loops, random
from ..densities.dirac_mixture import DiracMixture
from ..densities.either import Mixture, check_mixture, locations
from ..densities.gaussian_mixture import cast
from ..densities.lcd import Terms, check_b_max, frame_of
from . import lcd_solver as solver
from .matched_points import normal_sequence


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
    frame = frame_of(mixture)
    problem = solver.Problem(
        frame.terms(mixture, mixture.angles), frame.b_max(b_max), jnp.ones(n, bool)
    )
    exact = lax.stop_gradient(problem)
    rounded = exact._replace(target=_snap(exact.target), b_max=_snap_scale(exact.b_max))

    def descend(points: Array, problem: solver.Problem) -> tuple[Array, Array]:
        least = solver.least_force(problem, lax.stop_gradient(tolerance).astype(points.dtype))
        return solver.descend(solver.forces(problem, match_moments), points, least, max_steps)

    # There are many minima, and rounding errors steer the solver among them. Solving a coarsely
    # rounded problem first makes nearby problems, and moved or scaled ones, choose the same one.
    stages = jax.tree.map(lambda *x: jnp.stack(x), rounded, exact)
    # The search is in float32, which is several times faster; float64 only polishes.
    search = cast((_start(rounded.target, n, seed), stages), jnp.float32)
    points, flags = loops.scan(descend, *search)
    converged = flags[-1]
    if tolerance.dtype != jnp.float32:
        points, converged = descend(points.astype(tolerance.dtype), exact)
    points = solver.differentiable(points, problem, match_moments)
    with jax.default_matmul_precision("highest"):
        points = solver.with_moments(points, problem) if match_moments else points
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


def _is_valid(target: Terms) -> Array:
    valid = jnp.all(target.weights >= 0) & la.all_finite(target.means)
    if target.covariances is None:
        return valid
    roots = factors.square_root(target.covariances)
    return valid & jnp.all(factors.reproduces(roots, target.covariances))


def _start(target: Terms, n: int, seed: random.Seed | None) -> Float[Array, "d n"]:
    """Each component gets its share of the points, drawn from itself."""
    weights, means, covariances = target
    shape, dtype = (len(means), n), means.dtype
    noise = (
        jnp.asarray(normal_sequence(*shape), dtype)
        if seed is None
        else random.normal(seed, shape, dtype)
    )
    order = jnp.argsort(means[0])
    slots = order[random.choose(weights[order], (jnp.arange(n, dtype=dtype) + 0.5) / n)]
    if covariances is None:
        # Points that coincide feel the same force, and would never part.
        return means[:, slots] + 0.01 * noise
    return means[:, slots] + la.matvec(factors.cholesky(covariances)[..., slots], noise)


def _snap_scale(x: Array) -> Array:
    return lax.reduce_precision(x, exponent_bits=8, mantissa_bits=6)


def _snap(target: Terms) -> Terms:
    """The target with every number rounded to about 1% of its component's width."""

    def snap(x: Array, width: Array | float) -> Array:
        step = 2 ** jnp.floor(jnp.log2(jnp.asarray(width, x.dtype) + 1e-6) - 6.3)
        return jnp.round(x / step) * step

    weights = _snap_scale(target.weights)
    weights = weights / jnp.sum(weights)
    if target.covariances is None:
        return Terms(weights, snap(target.means, 0.1), None)
    widths = jnp.sqrt(la.diagonal(target.covariances))
    lower = snap(factors.cholesky(target.covariances), widths[:, None])
    return Terms(weights, snap(target.means, widths), la.gram(lower))
