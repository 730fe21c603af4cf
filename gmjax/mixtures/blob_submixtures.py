"""What both placements of blobs share: sub-mixtures, bounded covariances and the error bound.

Sections and equations are those of the paper cited in `blob`. Norms and inner products are those
of L2: ⟨p, q⟩ = ∫ p(x) q(x) dx, so that ‖p − q‖² is the integral square difference (ISD).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._jax import loops
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize, with_positive_pivots
from .._numerics.linalg import eigh
from .._numerics.weights import logsumexp, normalize
from ..densities.components import Components
from ..densities.isd import log_overlaps


class SubMixtures(NamedTuple):
    """A mixture as sub-mixtures of one component, or of two that might merge (section VI).

    There is one for each slot. A pair stands in the slot of its heavier member, and the other
    member's slot is unused.

    Attributes:
        log_weights: The sub-mixtures' log weights.
        first: The component in each slot, with its log weight within the sub-mixture.
        second: Its partner, likewise; if it has none, itself with a weight of zero.
    """

    log_weights: Float[Array, " m"]
    first: Components
    second: Components

    @property
    def is_pair(self) -> Bool[Array, " m"]:
        return self.second.log_weights > -jnp.inf


def decompose(
    mixture: Components,
    candidate: Callable[[Components, Components], Components],
    max_mismatch: Array,
    min_weight: Array,
    closeness: Array,
) -> SubMixtures:
    """Decompose a mixture into sub-mixtures (section VI-C).

    Heaviest first, each component i takes the heaviest free partner j that passes both tests:

        ‖Lᵢ⁻¹ (mᵢ − mⱼ)‖ ≤ γ √d  and  ‖Lⱼ⁻¹ (mᵢ − mⱼ)‖ ≤ γ √d      (46), γ = `closeness`
        ‖pair − candidate(i, j)‖ / ‖pair‖ ≤ λ                      (48), λ = `max_mismatch`

    Components that are lighter than `min_weight` stay single.
    """
    (count,) = mixture.batch_shape
    slots = jnp.arange(count)
    fixed = lax.stop_gradient(mixture)
    inverses = la.inverse_lower(with_positive_pivots(fixed.factors))
    eligible = (jnp.exp(fixed.log_weights) >= min_weight) & (fixed.log_weights > -jnp.inf)
    by_weight = jnp.argsort(-fixed.log_weights)
    max_distance = closeness * math.sqrt(mixture.dimension)

    def find_partner(rank: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        partners, free = carry
        i = by_weight[rank]
        differences = wrap(fixed.means - fixed.means[:, i, None], fixed.angles)
        squares_by_j = la.total(la.matvec(inverses, differences) ** 2)
        squares_by_i = la.total(la.matvec(inverses[..., i, None], differences) ** 2)
        is_close = jnp.maximum(squares_by_j, squares_by_i) <= max_distance**2
        untried = free & free[i] & (slots != i) & is_close

        def try_heaviest(search: tuple[Array, Array]) -> tuple[Array, Array]:
            untried, _ = search
            j = jnp.argmax(jnp.where(untried, fixed.log_weights, -jnp.inf))
            a = fixed.take(i[None])
            b = fixed.take(j[None])
            mismatch, _ = pair_mismatch(a, b, candidate(a, b))
            passes = mismatch <= max_mismatch
            return untried & (slots != j) & ~passes, jnp.where(passes, j, i)

        _, partner = loops.while_loop(lambda search: jnp.any(search[0]), try_heaviest, (untried, i))
        return partners.at[i].set(partner), free & (slots != i) & (slots != partner)

    partners = slots
    if count > 1:
        partners, _ = loops.fori_loop(0, jnp.sum(eligible), find_partner, (slots, eligible))
    is_pair = partners != slots
    is_partner = jnp.zeros(count, bool).at[partners].max(is_pair)
    partner_log_weights = jnp.where(is_pair, mixture.log_weights[partners], -jnp.inf)
    log_totals = logsumexp(jnp.stack([mixture.log_weights, partner_log_weights]), 0)
    log_normalizers = jnp.where(is_pair, log_totals, 0)
    first_log_weights = jnp.where(is_pair, mixture.log_weights - log_normalizers, 0)
    return SubMixtures(
        log_weights=jnp.where(is_partner, -jnp.inf, log_totals),
        first=mixture.replace(log_weights=first_log_weights),
        second=mixture.take(partners).replace(log_weights=partner_log_weights - log_normalizers),
    )


def pair_mismatch(a: Components, b: Components, single: Components) -> tuple[Array, Array]:
    """Return ‖pair − single‖ / ‖pair‖, rounded up, and log ‖pair‖.

    Each argument holds one component, and the pair is the normalised mixture of `a` and `b`.
    """
    all_three = jax.tree.map(lambda *x: jnp.concatenate(x, -1), a, b, single)
    # Each variance gains a rounding error, or else rounding would decide a singular one's norm.
    factors = all_three.factors
    floors = math.sqrt(jnp.finfo(factors.dtype).eps) * la.row_norms(factors)
    factors = la.concatenate([factors, floors[None] * la.identity_like(factors)], 1)
    log_products = log_overlaps(all_three.replace(factors=factors))
    products = jnp.exp(log_products - log_products[0, 0])
    weights = jnp.exp(normalize(all_three.log_weights[:2])[0])
    signed_weights = jnp.append(weights, -1).astype(weights.dtype)
    square_norm = weights @ products[:2, :2] @ weights
    isd = jnp.maximum(signed_weights @ products @ signed_weights, 0)
    rounding = 8 * float(jnp.finfo(weights.dtype).eps)
    log_norm = (log_products[0, 0] + jnp.log(square_norm)) / 2
    return jnp.sqrt(isd / square_norm + rounding), log_norm


class Narrowed(NamedTuple):
    """The largest covariance C below both a covariance P = A Aᵀ and a bound B Bᵀ.

    Attributes:
        factor: A factor of C. It is A itself if P obeys the bound.
        axes: B U, whose columns diagonalise both, each as long as the bound's standard deviation.
        excess: max(λ − 1, 0), where λ is P's variance over the bound's along each axis.
        slack: max(1 − λ, 0).
    """

    factor: Float[Array, "d d"]
    axes: Float[Array, "d d"]
    excess: Float[Array, " d"]
    slack: Float[Array, " d"]

    def increment(self) -> Float[Array, "d d"]:
        """Return a factor of P − C (equation 39)."""
        return self.axes * la.safe_sqrt(self.excess)[None]

    def bound_increment(self) -> Float[Array, "d d"]:
        """Return a factor of B Bᵀ − C (equation 42)."""
        return self.axes * la.safe_sqrt(self.slack)[None]


def narrow(factor: Float[Array, "d d"], bound: Float[Array, "d d"]) -> Narrowed:
    """Solve the linear matrix inequalities (LMIs) C ≼ A Aᵀ and C ≼ B Bᵀ for the largest C.

        B⁻¹ A Aᵀ B⁻ᵀ = U diag(λ) Uᵀ,   C = B U diag(min(λ, 1)) Uᵀ Bᵀ

    This is section V-B in covariance form, so that A = `factor` may be singular. B = `bound` is
    lower-triangular.
    """
    whitened = solve_triangular(bound, factor, lower=True)
    ratios, rotation = eigh(whitened @ whitened.T)
    # A covariance that was cut to the bound must count as obeying it, despite rounding.
    excess = jnp.where(ratios > 1 + 32 * float(jnp.finfo(ratios.dtype).eps), ratios - 1, 0)
    axes = bound @ rotation
    shrinkage = 1 - 1 / jnp.sqrt(1 + excess)
    narrowed = factor - (axes * shrinkage[None]) @ (rotation.T @ whitened)
    return Narrowed(narrowed, axes, excess, slack=jnp.maximum(1 - ratios, 0))


def narrow_pair(
    first: Float[Array, "d d"],
    second: Float[Array, "d d"],
    bound: Float[Array, "d d"],
    is_pair: Array,
) -> tuple[Float[Array, "d d"], Float[Array, "2 d 2*d"]]:
    """Find a covariance C below P₁, P₂ and the bound, by narrowing twice (section V-D).

    Returns the triangular factor of C, and factors Yᵢ with Pᵢ = C + Yᵢ Yᵢᵀ. The arguments are
    factors too, and `second` counts only if `is_pair`.
    """
    below_both = narrow(first, with_positive_pivots(second))
    below_all = narrow(jnp.where(is_pair, below_both.factor, first), bound)
    increments = [
        jnp.hstack([jnp.where(is_pair, increment, 0), below_all.increment()])
        for increment in (below_both.increment(), below_both.bound_increment())
    ]
    return triangularize(below_all.factor), jnp.stack(increments)


class InnerProducts(NamedTuple):
    """The inner products that measure how well each old sub-mixture a is matched by its blobs b.

    Attributes:
        ab: ⟨a, b⟩ / ⟨a, a⟩.
        bb: ⟨b, b⟩ / ⟨a, a⟩.
    """

    ab: Float[Array, "*m"]
    bb: Float[Array, "*m"]

    def error(self, scale: Array | float = 1.0) -> Float[Array, "*m"]:
        """Return ‖a − s b‖ / ‖a‖ = √(1 − 2 s ab + s² bb), for s = `scale` (see equation 23).

        The three terms cancel, so the result is rounded up unless b is exactly a.
        """
        square = jnp.maximum(1 - 2 * scale * self.ab + scale**2 * self.bb, 0)
        is_exact = (self.ab == 1) & (self.bb == 1)
        rounding = 8 * float(jnp.finfo(self.ab.dtype).eps)
        return jnp.where(is_exact, jnp.abs(scale - 1), jnp.sqrt(square + rounding))


def error_weights(
    log_weights: Float[Array, " m"], log_norms: Float[Array, " m"]
) -> Float[Array, " m"]:
    """Return the coefficients cₘ = wₘ ‖aₘ‖ / √(Σₗ wₗ² ‖aₗ‖²) of `error_bound`."""
    logs = log_weights + log_norms
    weighted_norms = jnp.exp(logs - jnp.max(logs))
    return weighted_norms / jnp.sqrt(jnp.sum(weighted_norms**2))


def error_bound(
    weights: Float[Array, " m"],
    coefficients: Float[Array, " m"],
    products: InnerProducts,
    has_blobs: Bool[Array, " m"],
) -> Float[Array, ""]:
    """Return the bound on the relative L2 error of the new mixture q against the old one p.

        ‖p − q‖ / ‖p‖ ≤ Σₘ cₘ ‖aₘ − s bₘ‖ / ‖aₘ‖          (equation 24)

    A sub-mixture without blobs has bₘ = 0. The others are scaled up by s to make up its weight.
    """
    covered = jnp.sum(jnp.where(has_blobs, weights, 0))
    scale = jnp.sum(weights) / jnp.where(covered > 0, covered, 1)
    return jnp.sum(coefficients * jnp.where(has_blobs, products.error(scale), 1))
