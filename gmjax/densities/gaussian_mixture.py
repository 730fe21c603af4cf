"""The covariance of a Gaussian in so many dimensions that only its variances are kept.

Gaussian mixtures, as users hold them.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._jax import checks, random
from .._jax.warnings import checked_cast
from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from .._numerics.factors import is_factor_of, square_root, triangularize, with_positive_pivots
from .._numerics.weights import normalize, safe_log
from .base import AbstractMixture, normalized
from .components import Components, DiagonalGaussian, moments
from .univariate import UnivariateMixture

LARGEST_MATRIX = 256
"""Up to this dimension, `gaussian` turns variances into a matrix."""


class Diagonal(eqx.Module):
    """It stands in a mixture's `covariances`, and NumPy reads it as those matrices."""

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
        means: Shape (K, d), or (K,) in one dimension.
        covariances: Shape (K, d, d), symmetric and positive semi-definite. Or variances: one
            for each component, of shape (K,), or if K ≠ d a row for each, of shape (K, d).
        angles: The coordinates that wrap at ±π.
    """

    weights: Float[Array, " k"]
    means: Float[Array, "k d"]
    covariances: Float[Array, "k d d"]
    angles: tuple[int, ...] = eqx.field(static=True)
    _stored_as: ClassVar[str] = "GaussianMixture"

    def __init__(self, weights: Any, means: Any, covariances: Any, *, angles: Sequence[int] = ()):
        dtype = checks.float_dtype(weights, means, covariances)
        weights = checks.numeric(weights, "weights")
        means = checks.numeric(means, "means")
        covariances = checks.numeric(covariances, "covariances")
        checks.shape(weights, ("K",), "weights")
        means = means[:, None] if means.shape == weights.shape else means
        checks.shape(means, (len(weights), "d"), "means", ", one row for each of the `weights`")
        size, dimension = means.shape
        # Shape (d, d) could also be one covariance for all, so it is not taken for variances.
        is_variances = covariances.shape == (size, dimension) and (size != dimension or size == 1)
        if is_variances or covariances.shape == (size,):
            identity = np.eye(dimension, dtype=covariances.dtype)[None]
            covariances = covariances.reshape(size, -1, 1) * identity
        checks.shape(covariances, (size, dimension, dimension), "covariances", " to match `means`")
        used = checks.weights(weights := checks.clip_weights(weights), "weights")
        checks.finite(means, "means", used)
        checks.covariances(covariances, "covariances", used)
        self.weights = normalized(jnp.asarray(weights, dtype))
        self.means = jnp.asarray(checked_cast(means, dtype, "means"))
        self.covariances = jnp.asarray(checked_cast(covariances, dtype, "covariances"))
        self.angles = checks.indices(angles, "angles", dimension)

    @staticmethod
    def from_sqrt_information(
        weights: Any, means: Any, matrices: Any, *, angles: Sequence[int] = ()
    ) -> "GaussianMixture":
        """The mixture whose inverse covariances are Rᵀ R, for invertible R of shape (K, d, d)."""
        matrices = checks.numeric(matrices, "matrices")
        checks.shape(matrices, ("K", *matrices.shape[-1:] * 2), "matrices")
        roots = jnp.linalg.inv(jnp.asarray(matrices))
        if not checks.is_traced(roots) and not np.isfinite(roots).all():
            raise ValueError("`matrices` must be invertible, or a covariance would be infinite.")
        return GaussianMixture(
            weights, means, la.batch_first(la.gram(la.batch_last(roots))), angles=angles
        )

    def sqrt_information(self) -> Float[Array, "k d d"]:
        """For each component, the upper-triangular R for which Rᵀ R is the inverse covariance."""
        lower = with_positive_pivots(to_components(self)[0].factors)
        inverse = la.inverse_lower(lower)
        return la.batch_first(la.transpose(triangularize(la.transpose(inverse))))

    def _with_matrices(self) -> "GaussianMixture":
        if not isinstance(self.covariances, Diagonal):
            return self
        return checks.altered(self, covariances=self.covariances.matrices())

    def _normalized(self) -> "GaussianMixture":
        return AbstractMixture._normalized(self._with_matrices())

    def _moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        return moments(self.weights, self.means.T, la.batch_last(self.covariances), self.angles)

    def log_prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The log density at each point.

        A singular component has no density; it counts as one whose width is the rounding error.
        For a stack of mixtures, the leading axes of `x` are the stack's; a lone point serves all.
        """
        points, dimension = checks.numeric(x, "x"), self.means.shape[-1]
        if points.shape[-1:] != (dimension,):
            raise ValueError(f"`x` must have shape (..., {dimension}); got {points.shape}.")
        stack = self.weights.shape[:-1]
        if points.ndim > 1 and points.shape[:-1][: len(stack)] != stack:
            raise ValueError(
                f"`x` must be one point, or begin with the stack's shape {stack}; "
                f"got {points.shape}."
            )
        dtype = checks.float_dtype(self.means, x)
        return _log_prob(cast(self, dtype), jnp.asarray(points, dtype))

    def prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The density at each point."""
        return jnp.exp(self.log_prob(x))

    def sample(self, n: int, *, key: PRNGKeyArray) -> Float[Array, "n d"]:
        """Draw n independent points."""
        return _sample(self, checks.count(n, "n", least=0), random.as_seed(key))

    def cdf(self, x: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """For a one-dimensional mixture, the mass below each number."""
        mixture, x = self._univariate(x, "x", "cdf")
        return _cdf(mixture, x)

    def quantile(self, p: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """For a one-dimensional mixture, the number below which each mass p in [0, 1] lies."""
        if not checks.is_traced(p) and not np.all(checks.is_probability(np.asarray(p))):
            raise ValueError("`p` must lie in [0, 1].")
        mixture, p = self._univariate(p, "p", "quantile")
        return _quantile(mixture, p)

    def moments(self, order: int, *, central: bool = False) -> Float[Array, " order"]:
        """For a one-dimensional mixture, E[x], …, E[x^order], or the same of x − mean."""
        mean, line = to_univariate(self._univariate(0, "order", "moments")[0])
        line = line if central else line._replace(means=line.means + mean)
        return line.moments(checks.count(order, "order"))

    def _univariate(self, x: Any, name: str, method: str) -> tuple["GaussianMixture", Array]:
        if self.means.shape[-1] != 1:
            raise ValueError(
                f"`{method}` needs a one-dimensional mixture; this one has dimension "
                f"{self.means.shape[-1]}. Take a `marginal` first."
            )
        dtype = checks.float_dtype(self.means, x)
        return cast(self, dtype), jnp.asarray(checks.numeric(x, name), dtype)

    def marginal(self, indices: Sequence[int]) -> "GaussianMixture":
        """The density of the listed coordinates, in the order given."""
        kept = checks.indices(indices, "indices", self.means.shape[-1])
        if not kept:
            raise ValueError("`indices` must list at least one coordinate.")
        index = np.array(kept)
        return checks.unchecked(
            GaussianMixture,
            weights=self.weights,
            means=self.means[..., index],
            covariances=self._with_matrices().covariances[..., index[:, None], index],
            angles=_renumber(self.angles, kept),
        )

    def conditional(self, indices: Sequence[int], values: Any) -> "GaussianMixture":
        """The density of the other coordinates, given that those at `indices` equal `values`."""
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
    """
    dtype = checks.float_dtype(mean, covariance)
    mean, covariance = checks.numeric(mean, "mean"), checks.numeric(covariance, "covariance")
    if mean.ndim == 0:
        mean = mean + np.zeros(covariance.shape[:1] or 1, mean.dtype)
    checks.shape(mean, ("d",), "mean")
    checks.finite(mean, "mean")
    spread: Any
    if len(mean) > LARGEST_MATRIX and covariance.shape in ((), mean.shape):
        checks.variances(covariance, "covariance")
        variances = jnp.asarray(checked_cast(covariance, dtype, "covariance"))
        spread = Diagonal(jnp.broadcast_to(variances, (1, len(mean))))
    else:
        covariance = checks.square_matrix(covariance, len(mean))
        checks.shape(covariance, (len(mean), len(mean)), "covariance", " to match `mean`")
        checks.covariances(covariance, "covariance")
        spread = jnp.asarray(checked_cast(covariance, dtype, "covariance"))[None]
    return checks.unchecked(
        GaussianMixture,
        weights=jnp.ones(1, dtype),
        means=jnp.asarray(checked_cast(mean, dtype, "mean"))[None],
        covariances=spread,
        angles=checks.indices(angles, "angles", len(mean)),
    )


def cast(tree: Any, dtype: Any) -> Any:
    """Give every real array in a pytree one type."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)


class Factored(NamedTuple):
    """The working form of a mixture, and whether the mixture is a valid density."""

    components: Components
    valid: Bool[Array, ""]

    @staticmethod
    def of_variances(mean: Array, variances: Array, angles: tuple[int, ...] = ()) -> "Factored":
        valid = jnp.all((variances >= 0) & jnp.isfinite(variances) & jnp.isfinite(mean))
        return Factored(DiagonalGaussian.of(mean, variances, angles), valid)

    def triangular(self) -> "Factored":
        if isinstance(self.components, DiagonalGaussian):
            return self
        lower = triangularize(self.components.factors)
        return Factored(self.components.replace(factors=lower), self.valid)


def factor_together(mixtures: Sequence[GaussianMixture]) -> list[Factored]:
    """Working forms whose factors are not yet triangular. One batch compiles faster than many."""
    sizes = [mixture.means.shape[-1] for mixture in mixtures]
    size = max(sizes, default=0)
    if not size or (size > la.SMALL and min(sizes) < size):
        return [factor_together([mixture])[0] for mixture in mixtures]
    mixtures = [mixture._normalized() for mixture in mixtures]
    blocks = [la.batch_last(mixture.covariances) for mixture in mixtures]
    padded = jnp.concatenate([jnp.pad(b, [(0, size - len(b))] * 2 + [(0, 0)]) for b in blocks], -1)
    roots = square_root(padded)
    exact = is_factor_of(roots, padded)
    results, start = [], 0
    for mixture in mixtures:
        count, d = mixture.means.shape
        own, start = slice(start, start + count), start + count
        valid = jnp.all(exact[own] & (mixture.weights >= 0)) & la.all_finite(mixture.means)
        means = wrap(mixture.means.T, mixture.angles)
        components = Components(
            safe_log(mixture.weights), means, roots[:d, :d, own], mixture.angles
        )
        results.append(Factored(components, valid))
    return results


def to_components(mixture: GaussianMixture) -> Factored:
    return factor_together([mixture])[0].triangular()


def from_components(components: Components) -> GaussianMixture:
    return checks.unchecked(
        GaussianMixture,
        weights=jnp.exp(components.log_weights),
        means=components.means.T,
        covariances=la.batch_first(la.gram(components.factors)),
        angles=components.angles,
    )


def to_univariate(mixture: GaussianMixture) -> tuple[Float[Array, ""], UnivariateMixture]:
    """A one-dimensional mixture's mean, and the mixture around it, with any angle unrolled."""
    mixture = mixture._normalized()
    mean, deviations = mean_and_deviations(mixture.weights, mixture.means.T, mixture.angles)
    return mean[0], UnivariateMixture(
        mixture.weights, deviations[0], la.safe_sqrt(mixture.covariances[:, 0, 0])
    )


@jax.jit
def _cdf(mixture: GaussianMixture, x: Array) -> Array:
    mean, line = to_univariate(mixture)
    return line.cdf(x.ravel() - mean).reshape(x.shape)


@jax.jit
def _quantile(mixture: GaussianMixture, p: Array) -> Array:
    mean, line = to_univariate(mixture)
    return mean + line.quantile(p.ravel()).reshape(p.shape)


def _renumber(angles: tuple[int, ...], kept: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(new for new, old in enumerate(kept) if old in angles)


@jax.jit
def _log_prob(mixture: GaussianMixture, x: Array) -> Array:
    if mixture.weights.ndim > 1:
        return jax.vmap(_log_prob, (0, 0 if x.ndim > 1 else None))(mixture, x)
    return to_components(mixture)[0].log_prob(x.reshape(-1, x.shape[-1]).T).reshape(x.shape[:-1])


@functools.partial(jax.jit, static_argnums=1)
def _sample(mixture: GaussianMixture, n: int, seed: random.Seed) -> Array:
    return to_components(mixture)[0].draw(n, seed).T


@functools.partial(jax.jit, static_argnums=1)
def _conditional(
    mixture: GaussianMixture, given: tuple[int, ...], values: Array
) -> GaussianMixture:
    rest = tuple(i for i in range(mixture.means.shape[1]) if i not in given)
    joint, n = to_components(mixture.marginal(given + rest))[0], len(given)
    lower = with_positive_pivots(joint.factors[:n, :n])
    residuals = wrap(values[:, None] - joint.means[:n], _renumber(mixture.angles, given))
    whitened = la.solve_lower(lower, residuals[:, None])[:, 0]
    angles = _renumber(mixture.angles, rest)
    return from_components(
        Components(
            normalize(joint.log_weights + la.log_normal(lower, whitened))[0],
            wrap(joint.means[n:] + la.matvec(joint.factors[n:, :n], whitened), angles),
            joint.factors[n:, n:],
            angles,
        )
    )
