"""The distance between localised cumulative distributions (LCDs).

From Gilitschenski, Steinbring, Hanebeck and Šimandl, "Deterministic Dirac Mixture Approximation of
Gaussian Mixtures". The LCD of a density f is its mass under a Gaussian kernel of centre m and
standard deviation b. Two LCDs are compared by the modified Cramér-von Mises distance:

    F(m, b) = ∫ f(x) exp(−|x − m|² / 2b²) dx
    D = ∫ b^(1−d) ∫ (F(m, b) − G(m, b))² dm db,   for b from 0 to b_max

For mixtures the integral over m has a closed form (their Lemma 2), which leaves a sum over pairs of
components. For a pair whose means differ by δ and whose covariances sum to C, let

    k(δ, C) = ∫ b [det(I + C / 2b²)^(−1/2) exp(−δᵀ (C + 2b² I)⁻¹ δ / 2) − 1] db

and let K(f, g) = Σᵢ Σⱼ wᵢ wⱼ k(mᵢ − mⱼ, Pᵢ + Pⱼ), over the components i of f and j of g. Then

    D = π^(d/2) (K(f, f) − 2 K(f, g) + K(g, g))

The −1 in k is not in the paper. It cancels in D, because each mixture's weights sum to one. With it
k grows like log b_max and not like b_max², which is what lets float32 work. For two points C = 0,
and k has a closed form in the exponential integral E₂:

    k(δ, 0) = b_max² (E₂(z) − 1) / 2,   z = |δ|² / (4 b_max²)

Other pairs are integrated over b by Gauss-Legendre quadrature.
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
from .dirac_mixture import DiracMixture, Mixture, check_mixture
from .gaussian_mixture import cast

_BLOCK_SIZE = 2**20
"""About how many pair terms are held in memory at once."""

_SERIES_LIMIT = 2.5
"""E₁(z) is computed by a power series below this z, and by a continued fraction above it."""


def lcd_distance(
    mixture: Mixture, dirac: Mixture, b_max: ArrayLike | None = None
) -> Float[Array, ""]:
    """The modified Cramér-von Mises distance between two localised cumulative distributions (LCDs).

    With F and G the LCDs of the two densities, and b running from 0 to `b_max`,

        F(m, b) = ∫ f(x) exp(−|x − m|² / 2b²) dx
        D = ∫ b^(1−d) ∫ (F(m, b) − G(m, b))² dm db

    Args:
        mixture: A Gaussian or Dirac mixture.
        dirac: Weighted points of the same dimension, or another Gaussian mixture.
        b_max: The largest standard deviation of the kernel. By default, 10 times the square root of
            `mixture`'s mean variance.
    """
    check_mixture(mixture, "mixture")
    check_mixture(dirac, "dirac")
    first = mixture._coordinates
    second = dirac._coordinates
    if first.shape[-1] != second.shape[-1]:
        raise ValueError(
            f"`mixture` has dimension {first.shape[-1]}, "
            f"but `dirac` has dimension {second.shape[-1]}."
        )
    arguments = cast((mixture, dirac, check_b_max(b_max)), checks.float_dtype(first, second))
    distance = _distance(*arguments)
    if checks.is_traced(b_max):
        code = first_fault((~(jnp.asarray(b_max) > 0), Fault.INVALID_B_MAX))
        return throw_if_failed(distance, record_fault(success(), code, -1))
    return distance


def check_b_max(b_max: ArrayLike | None) -> Array | None:
    """`b_max` as an array, or None. A traced value must be checked when the program runs."""
    if b_max is None:
        return None
    if not checks.is_traced(b_max) and not np.all(np.asarray(checks.numeric(b_max, "b_max")) > 0):
        raise ValueError(f"`b_max` must be above 0; got {b_max}.")
    return checks.parameter(b_max, "b_max")


class MixtureArrays(NamedTuple):
    """A Gaussian or Dirac mixture, with the component axis last. Points have no covariances."""

    weights: Float[Array, " k"]
    means: Float[Array, "d k"]
    covariances: Float[Array, "d d k"] | None


class Standardization(NamedTuple):
    """The coordinates (x − origin) / scale, in which a mixture has mean 0 and mean variance 1."""

    origin: Float[Array, " d"]
    scale: Float[Array, ""]

    @staticmethod
    def of(mixture: Mixture) -> "Standardization":
        variance = jnp.mean(jnp.diagonal(mixture.covariance()))
        return Standardization(mixture.mean(), jnp.sqrt(jnp.where(variance == 0, 1, variance)))

    def apply(self, mixture: Mixture, angles: tuple[int, ...]) -> MixtureArrays:
        """A mixture in these coordinates. Angles are unwrapped around the origin."""
        mixture = mixture._normalized()
        means = wrap(mixture._coordinates.T - self.origin[:, None], angles) / self.scale
        if isinstance(mixture, DiracMixture):
            return MixtureArrays(mixture.weights, means, None)
        covariances = la.batch_last(mixture.covariances) / self.scale**2
        return MixtureArrays(mixture.weights, means, covariances)

    def b_max(self, b_max: Array | None) -> Array:
        """The user's `b_max` in these coordinates, or its default."""
        return jnp.full_like(self.scale, 10) if b_max is None else b_max / self.scale


@jax.jit
def _distance(first: Mixture, second: Mixture, b_max: Array | None) -> Array:
    """D, computed in standardised coordinates. It scales with the square of the unit of length."""
    standardization = Standardization.of(first)
    f = standardization.apply(first, first.angles)
    g = standardization.apply(second, first.angles)
    b_max = standardization.b_max(b_max)
    total = _pair_sum(f, f, b_max) - 2 * _pair_sum(f, g, b_max) + _pair_sum(g, g, b_max)
    return math.pi ** (len(f.means) / 2) * standardization.scale**2 * total


def _pair_sum(f: MixtureArrays, g: MixtureArrays, b_max: Array) -> Array:
    """K(f, g) = Σᵢ Σⱼ wᵢ wⱼ k(mᵢ − mⱼ, Pᵢ + Pⱼ)."""
    if g.covariances is None:
        return jnp.sum(g.weights * potential(f, b_max)(g.means))
    if f.covariances is None:
        return _pair_sum(g, f, b_max)
    f_covariances = f.covariances

    def with_component(weight: Array, mean: Array, covariance: Array) -> Array:
        convolved = f._replace(covariances=f_covariances + covariance[..., None])
        return weight * potential(convolved, b_max)(mean[:, None])[0]

    return jnp.sum(_in_blocks(jax.vmap(with_component, -1), g, cost=64 * f_covariances.size))


def potential(
    mixture: MixtureArrays, b_max: Array
) -> Callable[[Float[Array, "d n"]], Float[Array, " n"]]:
    """The function φ(x) = Σᵢ wᵢ k(x − mᵢ, Pᵢ) of a mixture, which takes points as columns."""
    weights, means, covariances = mixture
    if covariances is None:

        def in_closed_form(x: Array) -> Array:
            deltas = (x_i[None] - m_i[:, None] for x_i, m_i in zip(x, means, strict=True))
            z = jnp.asarray(sum(delta**2 for delta in deltas)) / (4 * b_max**2)
            return b_max**2 / 2 * jnp.sum(weights[:, None] * exp2m1(z), 0)

        return lambda x: _in_blocks(in_closed_form, (x,), cost=len(weights))

    # The axes of what follows are (coordinates…, node, component, point).
    b, node_weights = _kernel_quadrature(covariances, b_max)
    relative_covariances = covariances[:, :, None] / (2 * b**2)[None, None, :, None]
    whitening, log_determinants = _factor_identity_plus(relative_covariances)
    # After this division, Wᵀ W = (C + 2b² I)⁻¹.
    whitening = whitening / (math.sqrt(2) * b)[None, None, :, None]
    coefficients = (node_weights * b)[:, None] * weights[None]

    def by_quadrature(x: Array) -> Array:
        deltas = x[:, None, None] - means[:, None, :, None]
        squared_distances = la.total(la.matvec(whitening[..., None], deltas) ** 2)
        exponents = log_determinants[..., None] + squared_distances
        return jnp.sum(coefficients[..., None] * jnp.expm1(-exponents / 2), (0, 1))

    return lambda x: _in_blocks(by_quadrature, (x,), cost=means.size * len(b))


def _in_blocks(fn: Callable[..., Array], arrays: Any, cost: int) -> Array:
    """`fn(*arrays)`, evaluated in blocks of the last axis to bound memory, gradients included.

    `fn` gives one number for each index of that axis, for which it holds `cost` numbers.
    """
    n = arrays[0].shape[-1]
    num_blocks = math.ceil(n * cost / _BLOCK_SIZE)
    if num_blocks <= 1:
        return fn(*arrays)
    block_length = math.ceil(n / num_blocks)
    padded_length = math.ceil(n / block_length) * block_length
    # The last block is filled up with copies of the last entry.
    indices = np.minimum(np.arange(padded_length), n - 1).reshape(-1, block_length)
    blocks = [jnp.moveaxis(x[..., indices], -2, 0) for x in arrays]
    return lax.map(jax.checkpoint(lambda block: fn(*block)), blocks).reshape(-1)[:n]


def _kernel_quadrature(covariances: Float[Array, "d d k"], b_max: Array) -> tuple[Array, Array]:
    """Nodes and weights for an integral over b from 0 to `b_max`.

    The rule is Gauss-Legendre in u, where b = b₀ sinh u and b₀ is the smallest standard deviation
    of any component. The map is linear below b₀ and exponential above it, so every scale up to
    b_max is resolved alike.
    """
    dtype = covariances.dtype
    nodes, weights = np.polynomial.legendre.leggauss(64 if dtype == jnp.float64 else 32)
    unit_nodes = jnp.asarray((nodes + 1) / 2, dtype)
    unit_weights = jnp.asarray(weights / 2, dtype)
    eigenvalues = jnp.linalg.eigvalsh(la.batch_first(lax.stop_gradient(covariances)))
    min_std = jnp.sqrt(jnp.maximum(jnp.min(eigenvalues), 0))
    b_0 = lax.stop_gradient(jnp.clip(min_std, 1e-5 * b_max, b_max))
    u_max = jnp.arcsinh(b_max / b_0)
    u = u_max * unit_nodes
    return b_0 * jnp.sinh(u), b_0 * u_max * jnp.cosh(u) * unit_weights


def _factor_identity_plus(
    a: Float[Array, "d d *b"],
) -> tuple[Float[Array, "d d *b"], Float[Array, "*b"]]:
    """W with Wᵀ W = (I + A)⁻¹, and log det(I + A), accurate even for an A below rounding error.

    This is the LDLᵀ factorisation of I + A, carried out on A itself so that each pivot's excess
    over 1 keeps its digits. Unlike an eigendecomposition, it has a gradient at repeated
    eigenvalues.
    """

    def eliminate(carry: tuple[Array, Array], i: Array) -> tuple[tuple, tuple]:
        a, inverse = carry
        excess = jnp.where(a[i, i] < 0, 0, a[i, i])
        is_below = la.append_axes(jnp.arange(len(a)) > i, a.ndim - 1)
        multipliers = jnp.where(is_below, a[i] / (1 + excess)[None], 0)
        next_a = a - multipliers[:, None] * a[i][None]
        next_inverse = inverse - multipliers[:, None] * inverse[i][None]
        row_of_w = inverse[i] / jnp.sqrt(1 + excess)[None]
        return (next_a, next_inverse), (row_of_w, jnp.log1p(excess))

    symmetric = (a + la.transpose(a)) / 2
    identity = jnp.broadcast_to(la.identity_like(a), a.shape)
    _, (w, log_pivots) = loops.scan(eliminate, (symmetric, identity), jnp.arange(len(a)))
    return w, la.total(log_pivots)


# Exponential integrals that vectorise, which `jax.scipy.special.exp1` does not.


@jax.custom_jvp
def exp1(z: Array) -> Array:
    """The exponential integral E₁(z) = ∫ e⁻ᵗ / t dt from z to ∞, for z > 0.

    With Euler's constant γ and w = 1 / z,

        E₁(z) = −γ − log z + Σₖ (−1)ᵏ⁺¹ zᵏ / (k · k!)                       for small z
        E₁(z) = e⁻ᶻ w / (1 + w − w² / (1 + 3w − 4w² / (1 + 5w − …)))        for large z

    (Abramowitz and Stegun, "Handbook of Mathematical Functions").
    """
    series, numerator, denominator = _exp1_coefficients(z.dtype == jnp.float64)
    small_z = jnp.minimum(z, _SERIES_LIMIT)
    w = 1 / jnp.maximum(z, _SERIES_LIMIT)
    by_series = small_z * _horner(series, small_z) - jnp.log(small_z) - float(np.euler_gamma)
    by_fraction = jnp.exp(-z) * w * _horner(numerator, w) / _horner(denominator, w)
    return jnp.where(z < _SERIES_LIMIT, by_series, by_fraction)


exp1.defjvps(lambda tangent, _, z: -jnp.exp(-z) / z * tangent)


@jax.custom_jvp
def exp2m1(z: Array) -> Array:
    """E₂(z) − 1 = (e⁻ᶻ − 1) − z E₁(z) for z ≥ 0, without cancellation.

    The derivative −E₁(z) is −∞ at 0. It is kept finite, so that coincident points have a gradient.
    """
    return jnp.expm1(-z) - z * exp1(_above_zero(z))


exp2m1.defjvps(lambda tangent, _, z: -exp1(_above_zero(z)) * tangent)


def _above_zero(z: Array) -> Array:
    return jnp.maximum(z, float(jnp.finfo(z.dtype).eps) ** 3)


@functools.cache
def _exp1_coefficients(is_float64: bool) -> tuple[list, list, list]:
    """The coefficients of the series in z, and of the continued fraction as a ratio in w."""
    num_terms = 26 if is_float64 else 14
    depth = 32 if is_float64 else 7
    series = [(-1) ** (k + 1) / (k * math.factorial(k)) for k in range(1, num_terms + 1)]
    w = np.polynomial.Polynomial([0, 1])
    numerator = 0 * w
    denominator = 0 * w + 1
    for k in range(depth, 0, -1):
        next_denominator = (1 + (2 * k - 1) * w) * denominator - k**2 * w**2 * numerator
        numerator = denominator
        denominator = next_denominator
    return series, numerator.coef.tolist(), denominator.coef.tolist()


def _horner(coefficients: list[float], x: Array) -> Array:
    """The polynomial Σₖ cₖ xᵏ, by Horner's scheme."""
    result = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result
