"""Choosing rho, the fraction of its parent's variance that a child keeps, and the axes of a split.

The default choice, `CurvatureRho`, rests on `curvature`: an estimate by finite differences of how
nonlinear a model function is across each component, and in which directions. The recursive split
has its own stencil, and shares the last three functions of this module.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax import checks
from .._jax.versions import Version, version_of
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize
from .._numerics.linalg import leading_axes
from ..densities.components import Components
from ..linearization.subspace import Projection, Subspace
from ..models.bound_function import AbstractBoundFunction
from ..models.functions import as_pytree, as_scalar, call_function
from .moment_matching import collapse
from .split import Narrowing

_STEP = 0.3
"""The step h of the finite differences, in standard deviations."""

_FAR = 3**0.5
"""The far points on each axis, in standard deviations: where three children would go."""


class SplitTask(NamedTuple):
    """A split that is about to happen, before the children are propagated through `fn`."""

    fn: AbstractBoundFunction
    parents: Components
    num_children: int
    num_axes: int
    is_update: bool

    def curvature(self) -> Float[Array, "d d k"]:
        """Return each parent's curvature matrix G."""
        matrix = curvature(self.fn, self.parents, self.is_update)
        return lax.stop_gradient(matrix) if self.fn.fixed_linearization else matrix

    def with_single_rho(self, rho: Float[Array, "*#k"]) -> Narrowing:
        """Apply one rho to all the axes that the split can span, the most nonlinear first."""
        rho = jnp.asarray(rho, self.parents.dtype).reshape(1, -1)
        if self.num_axes == self.parents.dimension:
            return Narrowing(rho)
        return Narrowing(rho, leading_axes(self.curvature(), self.num_axes))


class AbstractRho(eqx.Module):
    """A rho that is computed for each component in each step."""

    @abc.abstractmethod
    def narrowing(self, task: SplitTask) -> Narrowing:
        """Return each parent's rho, and the axes along which it applies."""

    def is_valid(self) -> Bool[Array, ""] | bool:
        """Return whether the settings, which may be traced, are in range."""
        return True


class CurvatureRho(AbstractRho):
    """The default rho: split only where, and only along axes where, the model is nonlinear.

    This is a heuristic. Along each axis of the split,

        rho = 1 − (1 − least) · c / (c + threshold)

    where c is the variance of the linearisation error along that axis, relative to the predicted
    variance or, in an update, to the noise's. On a linear model rho is 1, and the filter is exact.

    Args:
        least: The rho of a strongly nonlinear axis.
        threshold: The c at which rho is halfway there. Larger values split less often.
    """

    least: Float[Array, ""]
    threshold: Float[Array, ""]
    parameter_kinds = {"least": "share", "threshold": "positive"}

    def __init__(self, least: ArrayLike = 0.2, threshold: ArrayLike = 0.02):
        self.least = checks.parameter(least, "least", 0, 1)
        self.threshold = checks.parameter(threshold, "threshold", 0)

    def is_valid(self) -> Bool[Array, ""]:
        return checks.is_probability(self.least) & (self.threshold >= 0)

    def narrowing(self, task: SplitTask) -> Narrowing:
        matrix = task.curvature()
        least = jnp.asarray(self.least, matrix.dtype)
        threshold = jnp.asarray(self.threshold, matrix.dtype)
        axes = leading_axes(matrix, task.num_axes)
        c = jnp.maximum(la.total(axes * la.matmul(matrix, axes)), 0)  # aᵀ G a for each axis a
        strength = c / jnp.where(c == 0, 1, c + threshold)
        return Narrowing(1 - (1 - least) * strength, axes)


class FunctionRho(AbstractRho):
    """A user's `fn(u, mean, covariance)`, which gives the rho of one component."""

    fn: Callable
    _version: Version = eqx.field(static=True, repr=False)

    def narrowing(self, task: SplitTask) -> Narrowing:
        def rho_of(mean: Array, covariance: Array) -> Array:
            label = "`update_rho`" if task.is_update else "`predict_rho`"
            fn = self._version.watch(self.fn)
            state = task.parents.space.unflatten(mean)
            rho = call_function(fn, label, u=task.fn.u, mean=state, covariance=covariance)
            return as_scalar(rho, mean.dtype, label)

        covariances = la.gram(task.parents.factors)
        return task.with_single_rho(jax.vmap(rho_of, in_axes=-1)(task.parents.means, covariances))


Rho = Float[Array, ""] | AbstractRho


def as_rho(rho: ArrayLike | AbstractRho | Callable | None, name: str) -> Rho:
    """Convert and check a user's `rho` argument."""
    # Not a default argument: making its arrays would start JAX's backend on import.
    if rho is None:
        return CurvatureRho()
    if callable(rho):
        fn = as_pytree(rho, name)
        return FunctionRho(fn, version_of(fn))
    return rho if isinstance(rho, AbstractRho) else checks.parameter(rho, name, 0, 1)


def curvature(
    fn: AbstractBoundFunction, parents: Components, is_update: bool
) -> Float[Array, "d d k"]:
    """Return each parent's curvature matrix G, a heuristic measure of nonlinearity.

        G = Σᵢ Hᵢ Hᵢᵀ + diag(e)
        Hᵢ[a, b] ≈ [fᵢ(m + h lₐ) − fᵢ(m) + fᵢ(m − h l_b) − fᵢ(m + h lₐ − h l_b)] / h²

    Here lₐ is column a of the parent's factor, so Hᵢ is the Hessian of output i in whitened
    coordinates. The outputs are whitened too, by the predicted covariance or, in an update, by the
    noise's. For a unit vector a, aᵀ G a is then about the relative variance of the linearisation
    error along a. With second differences, kinks count and no derivative is needed. Noise that is
    not additive adds its own columns to Hᵢ, so a noise level that depends on the state counts too.

    An odd function, or a kink away from the mean, has no Hessian at the mean. So e adds the squared
    whitened residuals of the quadratic model at two far points of each axis.

    If the noise is additive and some states enter `fn` linearly, only the others are probed. Above
    8 dimensions, Hᵢ is replaced by its products with two probe vectors: 5d points and not d².
    """
    subspace = Subspace.of(fn, parents.dimension) if fn.additive else None
    if subspace is None:
        return _curvature(*fn.localized(parents), None, is_update)
    projection = subspace.project(parents.means, parents.factors)
    projected = Components(parents.log_weights, projection.means, projection.factors)
    matrix = _curvature(subspace.nonlinear_fn, projected, projection, is_update)
    return la.matmul(la.transpose(projection.basis), la.matmul(matrix, projection.basis))


def _curvature(
    fn: AbstractBoundFunction, parents: Components, projection: Projection | None, is_update: bool
) -> Float[Array, "d d k"]:
    """Compute G over all of `fn`'s inputs. `projection` holds the linear terms left out of `fn`."""
    d = parents.dimension
    noise = collapse(fn.noise)
    means = parents.means
    factors = parents.factors
    if not fn.additive:
        means = la.concatenate([means, noise.means], 0)
        factors = la.block_diagonal(factors, noise.factors)
    jacobian, second_order = _finite_differences(fn, means, factors, d)

    # The factor of the covariance that whitens the outputs.
    if projection is None:
        state_part = jacobian[:, :d]
    else:
        slopes = jacobian + projection.linear_slopes
        state_part = la.concatenate([slopes, projection.linear_residuals], 1)
    noise_part = noise.factors if fn.additive else jacobian[:, d:]
    state_scale = 0.01 if is_update else 1
    output_factor = la.concatenate([state_scale * state_part, noise_part], 1)
    num_outputs = len(second_order)
    lower = triangularize(output_factor, optional=len(output_factor))

    columns = second_order.reshape(num_outputs, -1, *parents.batch_shape)
    floor = 1e-3 * lax.stop_gradient(jnp.max(jnp.abs(columns), 1))
    pivots = jnp.maximum(la.diagonal(lower), floor)
    lower = la.with_diagonal(lower, jnp.where(pivots == 0, 1, pivots))
    whitened = la.solve_lower(lower, columns).reshape(num_outputs, d, -1, *parents.batch_shape)
    far_residuals = jnp.swapaxes(whitened[:, :, -2:], 1, 2).reshape(-1, d, *parents.batch_shape)
    return curvature_matrix(whitened[:, :, :-2], far_residuals)


def _finite_differences(
    fn: AbstractBoundFunction, means: Float[Array, "n k"], factors: Float[Array, "n n k"], d: int
) -> tuple[Float[Array, "m n k"], Float[Array, "m d columns k"]]:
    """Return the Jacobian, and the Hessians' first d rows, each followed by two far residuals.

    The first d of the n inputs are the state, and all are taken in whitened coordinates.
    """
    n = len(means)
    is_sketched = d > la.SMALL
    zero_first = [(0, 0), (1, 0), (0, 0)]
    steps = jnp.pad(_STEP * factors, zero_first)
    back_steps = steps
    if is_sketched:
        probes = jnp.asarray(probe_vectors(n)[..., None], means.dtype)
        back_steps = jnp.pad(_STEP * la.matmul(factors, probes), zero_first)

    # grid[:, a, b] = f(m + h lₐ − h l_b), where index 0 is no step.
    grid = fn(means[:, None, None] + steps[:, : d + 1, None] - back_steps[:, None])
    center = grid[:, :1, :1]
    forward = grid[:, 1:, :1]
    backward = grid[:, :1, 1:]
    differences = wrap((forward - center) + (backward - grid[:, 1:, 1:]), fn.angles)
    eps = float(jnp.finfo(grid.dtype).eps)
    rounding = 8 * eps * (jnp.abs(center) + jnp.abs(forward - backward))
    hessians = remove_rounding(differences, rounding) / _STEP**2
    if is_sketched:
        # Two unit probes see about 2 / n of H Hᵀ.
        hessians = hessians * (n / 2) ** 0.5
        backward = fn(means[:, None] - steps[:, 1:])[:, None]

    jacobian = wrap(center - backward, fn.angles)[:, 0] / _STEP
    far_residuals = _far_residuals(
        fn,
        means,
        axes=factors[:, :d],
        center=center[:, 0],
        forward=forward[:, :, 0],
        backward=backward[:, 0, :d],
    )
    return jacobian, la.concatenate([hessians, far_residuals], 2)


def _far_residuals(
    fn: AbstractBoundFunction,
    means: Float[Array, "n k"],
    axes: Float[Array, "n d k"],
    center: Float[Array, "m 1 k"],
    forward: Float[Array, "m d k"],
    backward: Float[Array, "m d k"],
) -> Float[Array, "m d 2 k"]:
    """Return ¼ [f − q] at each axis's far points, where q is the parabola through the near ones."""
    forward = wrap(forward - center, fn.angles)
    backward = wrap(backward - center, fn.angles)
    if fn.angles and fn.measurement is None:
        # A wide rate turns its angle by more than half a turn, and that is no curvature.
        _, near = fn.unwrapped_differences(means, _STEP * la.concatenate([axes, -axes], 1))
        forward, backward = jnp.split(near, 2, 1)
    odd = (forward - backward) * (_FAR / _STEP / 2)
    even = (forward + backward) * ((_FAR / _STEP) ** 2 / 2)
    extrapolated = la.concatenate([even + odd, even - odd], 1)
    _, actual = fn.deviations(means, _FAR * la.concatenate([axes, -axes], 1))
    residuals = jnp.stack(jnp.split(actual - extrapolated, 2, 1), 2)
    # The parabola magnifies the rounding error of the near points.
    eps = float(jnp.finfo(actual.dtype).eps)
    rounding = (200 * eps * (jnp.abs(center) + jnp.abs(odd)))[:, :, None]
    return jnp.where(jnp.isfinite(residuals), remove_rounding(residuals, rounding), 0) / 4


def curvature_matrix(
    hessians: Float[Array, "m n columns k"],
    residuals: Float[Array, "terms n k"],
) -> Float[Array, "n n k"]:
    """Return the curvature matrix from whitened second differences Hᵢ and residuals rⱼ.

        G = Σᵢ Hᵢ Hᵢᵀ + Σⱼ diag(rⱼ)²

    Entry a of rⱼ is something that the Hessians leave unexplained along axis a.
    """
    _, n, _, count = hessians.shape
    from_hessians = la.gram(la.transpose(hessians).reshape(n, -1, count))
    from_residuals = la.total(residuals**2)
    return from_hessians + la.identity_like(from_hessians) * from_residuals[None]


def remove_rounding(differences: Array, rounding: Array) -> Array:
    """Shrink finite differences towards zero by their possible rounding error (soft thresholding).

    What rounding could have made is no curvature: a linear model must not be split.
    """
    return differences - jnp.clip(differences, -rounding, rounding)


def probe_vectors(n: int) -> Float[np.ndarray, "n 2"]:
    """Return two unit vectors of unrelated signs, whose products with a Hessian stand for it."""
    phases = np.outer(np.arange(1, n + 1) ** 2, [math.sqrt(2), math.sqrt(3)]) % 1
    return np.where(phases < 0.5, 1, -1) / math.sqrt(n)
