"""Gaussian mixtures as users hold them, and their conversion to and from the factored form.

A `GaussianMixture` has weights and covariances, with the component axis first. The algorithms work
on `Components`, which has log weights and covariance factors, with the component axis last.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._jax import checks, random
from .._jax.warnings import checked_cast
from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from .._numerics.factors import is_factor_of, square_root, triangularize, with_positive_pivots
from .._numerics.weights import normalize, safe_log
from .base import AbstractMixture, check_plain, checked_locations, normalized
from .components import Components, DiagonalGaussian, moments
from .spaces.covariances import as_matrices, assemble_covariance
from .spaces.parts import as_parts, dtype_of, is_named
from .spaces.space import Space
from .univariate import UnivariateMixture

MAX_DENSE_DIMENSION = 256
"""Up to this dimension, `gaussian` turns variances into a matrix."""


class Diagonal(eqx.Module):
    """Diagonal covariances held as variances, for a dimension too large for matrices.

    It takes the place of a mixture's `covariances`, and NumPy reads it as those matrices.
    """

    variances: Float[Array, "k d"]
    parameter_kinds = {"variances": "positive"}

    def matrices(self) -> Float[Array, "k d d"]:
        size = self.variances.shape[-1]
        return jnp.where(jnp.eye(size, dtype=bool)[None], self.variances[..., None], 0)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.matrices(), dtype)


class GaussianMixture(AbstractMixture):
    """The density Σₖ wₖ N(x; mₖ, Pₖ).

    Args:
        weights: Shape (K,), not negative. They are scaled to sum to one. Zero marks an unused slot.
        means: Shape (K, d), or (K,) in one dimension. Or a state with named parts, stacked K times.
        covariances: Shape (K, d, d), symmetric and positive semi-definite. Or variances: one
            for each component, of shape (K,), or if K ≠ d a row for each, of shape (K, d). For
            named parts, they lie in the tangent space at each mean, and may be given part by part.
        angles: The coordinates that wrap at ±π.
    """

    weights: Float[Array, " k"]
    means: Float[Array, "k d"] | PyTree
    covariances: Float[Array, "k d d"]
    angles: tuple[int, ...] = eqx.field(static=True)
    _stored_as: ClassVar[str] = "GaussianMixture"

    def __init__(self, weights: Any, means: Any, covariances: Any, *, angles: Sequence[int] = ()):
        dtype = dtype_of(weights, means, covariances)
        weights = checks.numeric(weights, "weights")
        checks.shape(weights, ("K",), "weights")
        weights = checks.clip_weights(weights)
        used = checks.weights(weights, "weights")
        if not is_named(means):
            means = checks.numeric(means, "means")
            means = means[:, None] if means.shape == weights.shape else means
        self.weights = normalized(jnp.asarray(weights, dtype))
        self.means, self.angles = checked_locations(means, angles, used, dtype, "means")
        size = len(weights)
        dimension = self._dimension
        if is_named(means) and is_named(covariances):
            covariances = assemble_covariance(self._space, covariances, "covariances", (size,))
            covariances = as_matrices(covariances, 1)
        covariances = checks.numeric(covariances, "covariances")
        # Shape (d, d) could also be one covariance for all, so it is not taken for variances.
        is_variances = covariances.shape == (size, dimension) and (size != dimension or size == 1)
        if is_variances or covariances.shape == (size,):
            identity = np.eye(dimension, dtype=covariances.dtype)[None]
            covariances = covariances.reshape(size, -1, 1) * identity
        checks.shape(covariances, (size, dimension, dimension), "covariances", " to match `means`")
        checks.covariances(covariances, "covariances", used)
        self.covariances = jnp.asarray(checked_cast(covariances, dtype, "covariances"))

    @property
    def _locations(self) -> PyTree:
        return self.means

    @staticmethod
    def from_sqrt_information(
        weights: Any, means: Any, matrices: Any, *, angles: Sequence[int] = ()
    ) -> "GaussianMixture":
        """The mixture with the given square-root information matrices.

        `matrices` holds an invertible R for each component, in shape (K, d, d), with P⁻¹ = Rᵀ R.
        """
        matrices = checks.numeric(matrices, "matrices")
        checks.shape(matrices, ("K", *matrices.shape[-1:] * 2), "matrices")
        factors = jnp.linalg.inv(jnp.asarray(matrices))
        if not checks.is_traced(factors) and not np.isfinite(factors).all():
            raise ValueError("`matrices` must be invertible, or a covariance would be infinite.")
        covariances = la.batch_first(la.gram(la.batch_last(factors)))
        return GaussianMixture(weights, means, covariances, angles=angles)

    def sqrt_information(self) -> Float[Array, "k d d"]:
        """Each component's square-root information matrix: R upper-triangular, with P⁻¹ = Rᵀ R."""
        lower = with_positive_pivots(to_components(self).components.factors)
        # P⁻¹ = L⁻ᵀ L⁻¹, so Rᵀ is the lower-triangular form of the factor L⁻ᵀ.
        information_factor = triangularize(la.transpose(la.inverse_lower(lower)))
        return la.batch_first(la.transpose(information_factor))

    def _with_matrices(self) -> "GaussianMixture":
        """This mixture, with `Diagonal` covariances expanded to matrices."""
        if not isinstance(self.covariances, Diagonal):
            return self
        return checks.altered(self, covariances=self.covariances.matrices())

    def _normalized(self) -> "GaussianMixture":
        return AbstractMixture._normalized(self._with_matrices())

    def _moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        covariances = la.batch_last(self.covariances)
        return moments(self.weights, self._coordinates.T, covariances, self._space)

    def log_prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The log density at each point.

        A singular component has no density, so its zero standard deviations are raised to the
        rounding error. For a stack of mixtures, the leading axes of `x` are the stack's; a single
        point is evaluated under every mixture.

        On a manifold, the density is per unit volume of the tangent space at x. So for rotations it
        integrates to 1 over a volume of 8π², if the components are narrow beside a half turn.
        """
        dtype = dtype_of(self.means, x)
        points = self._space.checked_flatten(x, "`x`") if is_named(self.means) else x
        points = checks.numeric(points, "x")
        dimension = self._num_coordinates
        if points.shape[-1:] != (dimension,):
            raise ValueError(f"`x` must have shape (..., {dimension}); got {points.shape}.")
        stack_shape = self.weights.shape[:-1]
        if points.ndim > 1 and points.shape[:-1][: len(stack_shape)] != stack_shape:
            raise ValueError(
                f"`x` must be one point, or begin with the stack's shape {stack_shape}; "
                f"got {points.shape}."
            )
        return _log_prob(cast(self, dtype), jnp.asarray(points, dtype))

    def prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The density at each point."""
        return jnp.exp(self.log_prob(x))

    def sample(self, n: int, *, key: PRNGKeyArray) -> Float[Array, "n d"] | PyTree:
        """Draw n independent samples."""
        points = _sample(self, checks.count(n, "n", least=0), random.as_seed(key))
        return self._space.unflatten(points)

    def cdf(self, x: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """For a one-dimensional mixture, the cumulative distribution function at each x."""
        mixture, x = self._univariate(x, "x", "cdf")
        return _cdf(mixture, x)

    def quantile(self, p: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """For a one-dimensional mixture, the inverse of `cdf` at each probability p in [0, 1]."""
        levels = checks.numeric(p, "p")
        if not checks.is_traced(p) and not np.all(checks.is_probability(np.asarray(levels))):
            raise ValueError("`p` must lie in [0, 1].")
        mixture, p = self._univariate(p, "p", "quantile")
        return _quantile(mixture, p)

    def moments(self, order: int, *, central: bool = False) -> Float[Array, " order"]:
        """For a one-dimensional mixture, the moments E[x], …, E[x^order].

        With `central`, they are the moments of x − E[x].
        """
        mixture, _ = self._univariate(0, "order", "moments")
        mean, univariate = to_univariate(mixture)
        if not checks.flag(central, "central"):
            univariate = univariate._replace(means=univariate.means + mean)
        return univariate.moments(checks.count(order, "order"))

    def _univariate(self, x: Any, name: str, method: str) -> tuple["GaussianMixture", Array]:
        """This mixture and the argument `x` in one dtype, for a method that needs d = 1."""
        check_plain(self, "self")
        if self.means.shape[-1] != 1:
            raise ValueError(
                f"`{method}` needs a one-dimensional mixture; this one has dimension "
                f"{self.means.shape[-1]}. Take a `marginal` first."
            )
        dtype = checks.float_dtype(self.means, x)
        return cast(self, dtype), jnp.asarray(checks.numeric(x, name), dtype)

    def marginal(self, indices: Sequence[int]) -> "GaussianMixture":
        """The marginal density of the listed coordinates, in the order given.

        With named parts they are entries of the tangent space, and the result is a density of plain
        vectors. So they must belong to arrays or to an `SO2`.
        """
        kept = checks.indices(indices, "indices", self._dimension)
        if not kept:
            raise ValueError("`indices` must list at least one coordinate.")
        space = self._space
        index = np.array(kept)
        return checks.unchecked(
            GaussianMixture,
            weights=self.weights,
            means=self._coordinates[..., space.flat_coordinates(index, "indices")],
            covariances=self._with_matrices().covariances[..., index[:, None], index],
            angles=_angles_among(space.angles, kept),
        )

    def conditional(self, indices: Sequence[int], values: Any) -> "GaussianMixture":
        """The density of the other coordinates, given that those at `indices` equal `values`.

        This is Gaussian conditioning of each component. With a for the given coordinates, b for
        the others and y for `values`,

            m⁺ = m_b + P_ba P_aa⁻¹ (y − m_a)
            P⁺ = P_bb − P_ba P_aa⁻¹ P_ab
            w⁺ ∝ w N(y; m_a, P_aa)

        (Särkkä and Svensson, "Bayesian Filtering and Smoothing").
        """
        check_plain(self, "self")
        given = checks.indices(indices, "indices", self.means.shape[-1])
        if not 0 < len(given) < self.means.shape[-1]:
            raise ValueError(f"`indices` must list some coordinates but not all; got {given}.")
        dtype = checks.float_dtype(self.means, values)
        values = checks.numeric(values, "values")
        checks.shape(values, (len(given),), "values", " to match `indices`")
        checks.finite(values, "values")
        return _conditional(cast(self, dtype), given, jnp.asarray(values, dtype))


def gaussian(mean: Any, covariance: Any, *, angles: Sequence[int] = ()) -> GaussianMixture:
    """One Gaussian, as a mixture: a mean of shape (d,) and a covariance of shape (d, d).

    The covariance may be a vector of variances, and a number stands for the same value in every
    dimension. Above 256 dimensions, variances are kept as they are and no matrix is formed.

    The mean may also be a manifold's point, or a state with named parts: a dict, a NamedTuple or a
    module, of arrays and such points. The covariance then lies in the tangent space at the mean. It
    may be a pytree like the state, with a number, variances or a matrix for each part. In one
    matrix, the parts are in the order of `tangent_slices`, which for a dict sorts the keys.
    """
    if is_named(mean):
        return _gaussian_of_parts(mean, covariance, angles)
    dtype = checks.float_dtype(mean, covariance)
    mean = checks.numeric(mean, "mean")
    covariance = checks.numeric(covariance, "covariance")
    if mean.ndim == 0:
        mean = mean + np.zeros(covariance.shape[:1] or 1, mean.dtype)
    checks.shape(mean, ("d",), "mean")
    checks.finite(mean, "mean")
    covariances: Any
    if len(mean) > MAX_DENSE_DIMENSION and covariance.shape in ((), mean.shape):
        checks.variances(covariance, "covariance")
        variances = jnp.asarray(checked_cast(covariance, dtype, "covariance"))
        covariances = Diagonal(jnp.broadcast_to(variances, (1, len(mean))))
    else:
        covariance = checks.square_matrix(covariance, len(mean))
        checks.shape(covariance, (len(mean), len(mean)), "covariance", " to match `mean`")
        checks.covariances(covariance, "covariance")
        covariances = jnp.asarray(checked_cast(covariance, dtype, "covariance"))[None]
    return checks.unchecked(
        GaussianMixture,
        weights=jnp.ones(1, dtype),
        means=jnp.asarray(checked_cast(mean, dtype, "mean"))[None],
        covariances=covariances,
        angles=checks.indices(angles, "angles", len(mean)),
    )


def _gaussian_of_parts(mean: Any, covariance: Any, angles: Sequence[int]) -> GaussianMixture:
    dtype = dtype_of(mean, covariance)
    mean = as_parts(mean, "mean")
    space = Space.of(mean, 0, "mean")
    means = jax.tree.map(lambda x: x[None] if checks.is_traced(x) else np.asarray(x)[None], mean)
    means, angles = checked_locations(means, angles, np.ones(1, bool), dtype, "mean")
    if is_named(covariance):
        covariance = assemble_covariance(space, covariance, "covariance")
    dimension = sum(part.dimension for part in space.parts)
    covariance = checks.square_matrix(checks.numeric(covariance, "covariance"), dimension)
    checks.shape(
        covariance, (dimension,) * 2, "covariance", " to match the tangent space of `mean`"
    )
    checks.covariances(covariance, "covariance")
    return checks.unchecked(
        GaussianMixture,
        weights=jnp.ones(1, dtype),
        means=means,
        covariances=jnp.asarray(checked_cast(covariance, dtype, "covariance"))[None],
        angles=angles,
    )


def cast(tree: Any, dtype: Any) -> Any:
    """The pytree with every floating-point array converted to `dtype`."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)


class Factored(NamedTuple):
    """The factored (square-root) form of a mixture, and whether the mixture is a valid density."""

    components: Components
    valid: Bool[Array, ""]

    @staticmethod
    def of_variances(mean: Array, variances: Array, angles: tuple[int, ...] = ()) -> "Factored":
        """The Gaussian N(mean, diag(variances))."""
        valid = jnp.all((variances >= 0) & jnp.isfinite(variances) & jnp.isfinite(mean))
        return Factored(DiagonalGaussian.of(mean, variances, Space(angles)), valid)

    def triangular(self) -> "Factored":
        """The same mixture, with lower-triangular (Cholesky) factors."""
        if isinstance(self.components, DiagonalGaussian):
            return self
        lower = triangularize(self.components.factors)
        return Factored(self.components.replace(factors=lower), self.valid)


def factor_together(mixtures: Sequence[GaussianMixture]) -> list[Factored]:
    """The factored forms of several mixtures. The factors are not yet triangular.

    All covariances are padded to one size and factored in one batch, which compiles faster than a
    batch for each. Large ones of unequal sizes are factored separately.
    """
    dimensions = [mixture._dimension for mixture in mixtures]
    largest = max(dimensions, default=0)
    if not largest or (largest > la.SMALL and min(dimensions) < largest):
        return [factor_together([mixture])[0] for mixture in mixtures]

    def padded(mixture: GaussianMixture) -> Float[Array, "largest largest k"]:
        padding = (0, largest - mixture._dimension)
        return jnp.pad(la.batch_last(mixture.covariances), [padding, padding, (0, 0)])

    mixtures = [mixture._normalized() for mixture in mixtures]
    covariances = jnp.concatenate([padded(mixture) for mixture in mixtures], -1)
    factors = square_root(covariances)
    # Only a positive semi-definite matrix is reproduced by its factor.
    is_semidefinite = is_factor_of(factors, covariances)
    results = []
    start = 0
    for mixture in mixtures:
        count, d, _ = mixture.covariances.shape
        space = mixture._space
        means = space.normalized(mixture._coordinates.T)
        slots = slice(start, start + count)
        start += count
        is_valid_component = is_semidefinite[slots] & (mixture.weights >= 0)
        valid = jnp.all(is_valid_component) & la.all_finite(means)
        components = Components(
            log_weights=safe_log(mixture.weights),
            means=space.wrap(means),
            factors=factors[:d, :d, slots],
            space=space,
        )
        results.append(Factored(components, valid))
    return results


def to_components(mixture: GaussianMixture) -> Factored:
    """The factored form of one mixture, with lower-triangular factors."""
    return factor_together([mixture])[0].triangular()


def from_components(components: Components) -> GaussianMixture:
    """The mixture that users hold, with P = L Lᵀ, from flat `Components`."""
    return checks.unchecked(
        GaussianMixture,
        weights=jnp.exp(components.log_weights),
        means=components.space.unflatten(components.means.T),
        covariances=la.batch_first(la.gram(components.factors)),
        angles=components.space.listed_angles,
    )


def to_univariate(mixture: GaussianMixture) -> tuple[Float[Array, ""], UnivariateMixture]:
    """A one-dimensional mixture's mean, and the mixture of x − mean. An angle is unwrapped."""
    mixture = mixture._normalized()
    mean, centered = mean_and_deviations(mixture.weights, mixture.means.T, mixture.angles)
    stds = la.safe_sqrt(mixture.covariances[:, 0, 0])
    return mean[0], UnivariateMixture(mixture.weights, centered[0], stds)


# The compiled bodies of `GaussianMixture`'s methods.


@jax.jit
def _log_prob(mixture: GaussianMixture, x: Array) -> Array:
    if mixture.weights.ndim > 1:
        x_axis = 0 if x.ndim > 1 else None
        return jax.vmap(_log_prob, (0, x_axis))(mixture, x)
    points = x.reshape(-1, x.shape[-1]).T
    return to_components(mixture).components.log_prob(points).reshape(x.shape[:-1])


@functools.partial(jax.jit, static_argnums=1)
def _sample(mixture: GaussianMixture, n: int, seed: random.Seed) -> Array:
    return to_components(mixture).components.draw(n, seed).T


@jax.jit
def _cdf(mixture: GaussianMixture, x: Array) -> Array:
    mean, centered = to_univariate(mixture)
    return centered.cdf(x.ravel() - mean).reshape(x.shape)


@jax.jit
def _quantile(mixture: GaussianMixture, p: Array) -> Array:
    mean, centered = to_univariate(mixture)
    return mean + centered.quantile(p.ravel()).reshape(p.shape)


@functools.partial(jax.jit, static_argnums=1)
def _conditional(
    mixture: GaussianMixture, given: tuple[int, ...], values: Array
) -> GaussianMixture:
    """Gaussian conditioning in square-root form, in the notation of `conditional`.

    With the given coordinates first, the joint Cholesky factor is [[L_aa, 0], [L_ba, L_bb]], and

        z = L_aa⁻¹ (y − m_a),   m⁺ = m_b + L_ba z,   P⁺ = L_bb L_bbᵀ
    """
    n = len(given)
    others = tuple(i for i in range(mixture.means.shape[1]) if i not in given)
    joint = to_components(mixture.marginal(given + others)).components
    lower_aa = with_positive_pivots(joint.factors[:n, :n])
    lower_ba = joint.factors[n:, :n]
    lower_bb = joint.factors[n:, n:]
    residuals = wrap(values[:, None] - joint.means[:n], _angles_among(mixture.angles, given))
    z = la.solve_lower(lower_aa, residuals[:, None])[:, 0]
    log_weights, _ = normalize(joint.log_weights + la.log_normal(lower_aa, z))
    angles = _angles_among(mixture.angles, others)
    means = wrap(joint.means[n:] + la.matvec(lower_ba, z), angles)
    return from_components(Components(log_weights, means, lower_bb, Space(angles)))


def _angles_among(angles: tuple[int, ...], kept: tuple[int, ...]) -> tuple[int, ...]:
    """The positions in `kept` of the coordinates that are angles."""
    return tuple(new for new, old in enumerate(kept) if old in angles)
