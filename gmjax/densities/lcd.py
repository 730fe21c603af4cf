"""Exponential integrals that vectorise, which `jax.scipy.special.exp1` does not.

The distance between localized cumulative distributions (LCDs).

From Gilitschenski, Steinbring, Hanebeck and Šimandl, "Deterministic Dirac Mixture Approximation of
Gaussian Mixtures". With the weight w(b) = b^(1−d), every term of their Lemma 2 has one form. For
two components whose means differ by δ and whose covariances sum to C, it is π^(d/2) times

    ∫ b · det(I + C / 2b²)^(−1/2) · exp(−δᵀ (C + 2b² I)⁻¹ δ / 2) db   from 0 to b_max.

The signed weights of all pairs sum to zero, so ∫ b db can be taken from each. What is left grows
like log b_max and not like b_max², which is what lets float32 work.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._jax import checks, loops
from .._jax.status import Fault, first_fault, record_fault, success, throw_if_failed
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .dirac_mixture import DiracMixture, Mixture, check_mixture, locations
from .gaussian_mixture import cast

_SWITCH = 2.5
"""Below this a power series is used, and above it a continued fraction."""


@functools.cache
def _coefficients(wide: bool) -> tuple[list, list, list]:
    """Of the series in z, and of the fraction's numerator and denominator in 1 / z."""
    terms, depth = (26, 32) if wide else (14, 7)
    series = [(-1) ** (k + 1) / (k * math.factorial(k)) for k in range(1, terms + 1)]
    # z eᶻ E₁(z) = 1 / (1 + w − w² / (1 + 3w − 4w² / (1 + 5w − …))), multiplied out.
    w = np.polynomial.Polynomial([0, 1])
    top, bottom = 0 * w, 0 * w + 1
    for k in range(depth, 0, -1):
        top, bottom = bottom, (1 + (2 * k - 1) * w) * bottom - k**2 * w**2 * top
    return series, top.coef.tolist(), bottom.coef.tolist()


def _horner(coefficients: list[float], x: Array) -> Array:
    result = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


@jax.custom_jvp
def exp1(z: Array) -> Array:
    """E₁(z), the integral of e⁻ᵗ / t from z to ∞, for z > 0."""
    series, top, bottom = _coefficients(z.dtype == jnp.float64)
    near, w = jnp.minimum(z, _SWITCH), 1 / jnp.maximum(z, _SWITCH)
    below = near * _horner(series, near) - jnp.log(near) - float(np.euler_gamma)
    return jnp.where(z < _SWITCH, below, jnp.exp(-z) * w * _horner(top, w) / _horner(bottom, w))


exp1.defjvps(lambda tangent, _, z: -jnp.exp(-z) / z * tangent)


@jax.custom_jvp
def exp2m1(z: Array) -> Array:
    """E₂(z) − 1 for z ≥ 0, without cancellation. Its slope at 0, which is −∞, counts as finite."""
    return jnp.expm1(-z) - z * exp1(_off_zero(z))


exp2m1.defjvps(lambda tangent, _, z: -exp1(_off_zero(z)) * tangent)


def _off_zero(z: Array) -> Array:
    return jnp.maximum(z, float(jnp.finfo(z.dtype).eps) ** 3)


_BLOCK = 2**20
"""About how many pair terms are held in memory at once."""


class MixtureArrays(NamedTuple):
    """A mixture of either kind, component axis last. Points have no covariances."""

    weights: Float[Array, " k"]
    means: Float[Array, "d k"]
    covariances: Float[Array, "d d k"] | None


class Standardization(NamedTuple):
    """Coordinates in which a mixture has mean 0 and, on average, variance 1."""

    origin: Float[Array, " d"]
    scale: Float[Array, ""]

    def terms(self, mixture: Mixture, angles: tuple[int, ...]) -> MixtureArrays:
        mixture = mixture._normalized()
        means = wrap(locations(mixture).T - self.origin[:, None], angles) / self.scale
        if isinstance(mixture, DiracMixture):
            return MixtureArrays(mixture.weights, means, None)
        return MixtureArrays(
            mixture.weights, means, la.batch_last(mixture.covariances) / self.scale**2
        )

    def b_max(self, given: Array | None) -> Array:
        return jnp.full_like(self.scale, 10) if given is None else given / self.scale


def standardization_of(mixture: Mixture) -> Standardization:
    variance = jnp.mean(jnp.diagonal(mixture.covariance()))
    return Standardization(mixture.mean(), jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def check_b_max(b_max: ArrayLike | None) -> Array | None:
    if b_max is None:
        return None
    if not checks.is_traced(b_max) and not np.all(np.asarray(b_max) > 0):
        raise ValueError(f"`b_max` must be above 0; got {b_max}.")
    return checks.parameter(b_max, "b_max")


def lcd_distance(
    mixture: Mixture, dirac: Mixture, b_max: ArrayLike | None = None
) -> Float[Array, ""]:
    """The modified Cramér-von Mises distance: the squared gap between two LCDs, integrated.

    Args:
        mixture: A Gaussian or Dirac mixture.
        dirac: Weighted points of the same dimension, or another Gaussian mixture.
        b_max: The widest kernel. By default, 10 times the root of `mixture`'s mean variance.
    """
    check_mixture(mixture, "mixture")
    check_mixture(dirac, "dirac")
    first, second = locations(mixture), locations(dirac)
    if first.shape[-1] != second.shape[-1]:
        raise ValueError(
            f"`mixture` has dimension {first.shape[-1]}, "
            f"but `dirac` has dimension {second.shape[-1]}."
        )
    distance = _distance(
        *cast((mixture, dirac, check_b_max(b_max)), checks.float_dtype(first, second))
    )
    if checks.is_traced(b_max):
        code = first_fault((~(jnp.asarray(b_max) > 0), Fault.INVALID_B_MAX))
        return throw_if_failed(distance, record_fault(success(), code, -1))
    return distance


@jax.jit
def _distance(first: Mixture, second: Mixture, b_max: Array | None) -> Array:
    frame = standardization_of(first)
    a, b = (frame.terms(mixture, first.angles) for mixture in (first, second))
    b_max = frame.b_max(b_max)
    total = _energy(a, a, b_max) - 2 * _energy(a, b, b_max) + _energy(b, b, b_max)
    return math.pi ** (len(a.means) / 2) * frame.scale**2 * total


def _energy(a: MixtureArrays, b: MixtureArrays, b_max: Array) -> Array:
    """The weighted sum of the terms of all pairs."""
    if b.covariances is None:
        return jnp.sum(b.weights * potential(a, b_max)(b.means))
    if a.covariances is None:
        return _energy(b, a, b_max)
    covariances = a.covariances

    def against(weight: Array, mean: Array, covariance: Array) -> Array:
        widened = a._replace(covariances=covariances + covariance[..., None])
        return weight * potential(widened, b_max)(mean[:, None])[0]

    return jnp.sum(_in_blocks(jax.vmap(against, -1), b, 64 * covariances.size))


def potential(
    terms: MixtureArrays, b_max: Array
) -> Callable[[Float[Array, "d n"]], Float[Array, " n"]]:
    """The function that gives, for each of some points, its weighted terms with a mixture."""
    weights, means, covariances = terms
    if covariances is None:

        def at(x: Array) -> Array:
            gaps = (a[None] - b[:, None] for a, b in zip(x, means, strict=True))
            squares = jnp.asarray(sum(gap**2 for gap in gaps)) / (4 * b_max**2)
            return b_max**2 / 2 * jnp.sum(weights[:, None] * exp2m1(squares), 0)

        return lambda x: _in_blocks(at, (x,), len(weights))

    widths, spans = _quadrature(covariances, b_max)
    whiteners, volumes = _whiten(covariances[:, :, None] / (2 * widths**2)[None, None, :, None])
    whiteners = whiteners / (math.sqrt(2) * widths)[None, None, :, None]
    factors = (spans * widths)[:, None] * weights[None]

    def at_nodes(x: Array) -> Array:
        gaps = x[:, None, None] - means[:, None, :, None]
        exponents = volumes[..., None] + la.total(la.matvec(whiteners[..., None], gaps) ** 2)
        return jnp.sum(factors[..., None] * jnp.expm1(-exponents / 2), (0, 1))

    return lambda x: _in_blocks(at_nodes, (x,), means.size * len(widths))


def _in_blocks(fn: Callable[..., Array], arrays: Any, cost: int) -> Array:
    """`fn(*arrays)`, which maps the last axis, in pieces that bound memory, gradients included."""
    n = arrays[0].shape[-1]
    blocks = -(-n * cost // _BLOCK)
    if blocks <= 1:
        return fn(*arrays)
    size = -(-n // blocks)
    order = np.minimum(np.arange(-(-n // size) * size), n - 1).reshape(-1, size)
    pieces = [jnp.moveaxis(x[..., order], -2, 0) for x in arrays]
    return lax.map(jax.checkpoint(lambda piece: fn(*piece)), pieces).reshape(-1)[:n]


def _quadrature(covariances: Float[Array, "d d k"], b_max: Array) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights in u, where b = b₀ sinh u.

    The nodes are evenly spread below the narrowest component's width b₀ and geometrically above
    it, so every scale up to b_max is resolved alike.
    """
    roots, masses = np.polynomial.legendre.leggauss(64 if covariances.dtype == jnp.float64 else 32)
    nodes, weights = (jnp.asarray(x, covariances.dtype) for x in ((roots + 1) / 2, masses / 2))
    spectra = jnp.linalg.eigvalsh(la.batch_first(lax.stop_gradient(covariances)))
    narrowest = jnp.sqrt(jnp.maximum(jnp.min(spectra), 0))
    knee = lax.stop_gradient(jnp.clip(narrowest, 1e-5 * b_max, b_max))
    reach = jnp.arcsinh(b_max / knee)
    return knee * jnp.sinh(reach * nodes), knee * reach * jnp.cosh(reach * nodes) * weights


def _whiten(a: Float[Array, "d d *b"]) -> tuple[Float[Array, "d d *b"], Float[Array, "*b"]]:
    """W with Wᵀ W = (I + A)⁻¹, and log det(I + A), accurate even for an A below rounding error.

    Elimination on A itself keeps each pivot's excess over 1. Unlike an eigendecomposition, it has
    a gradient at repeated eigenvalues.
    """

    def eliminate(carry: tuple[Array, Array], i: Array) -> tuple[tuple, tuple]:
        a, inverse = carry
        excess = jnp.where(a[i, i] < 0, 0, a[i, i])
        multipliers = jnp.where(
            la.append_axes(jnp.arange(len(a)) > i, a.ndim - 1), a[i] / (1 + excess)[None], 0
        )
        carry = (
            a - multipliers[:, None] * a[i][None],
            inverse - multipliers[:, None] * inverse[i][None],
        )
        return carry, (inverse[i] / jnp.sqrt(1 + excess)[None], jnp.log1p(excess))

    start = (a + la.transpose(a)) / 2, jnp.broadcast_to(la.identity_like(a), a.shape)
    rows, logs = loops.scan(eliminate, start, jnp.arange(len(a)))[1]
    return rows, la.total(logs)
