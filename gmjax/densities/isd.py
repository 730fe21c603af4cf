"""The integral square difference (ISD) between Gaussian mixtures."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import checks
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize, with_positive_pivots
from .base import check_single
from .components import Components
from .gaussian_mixture import GaussianMixture, cast, factor_together
from .spaces.space import Space


def isd(a: GaussianMixture, b: GaussianMixture) -> Float[Array, ""]:
    """The integral square difference ∫ (a(x) − b(x))² dx, in closed form.

    With i and j running over the components of both mixtures, and signed weights sᵢ = wᵢ for those
    of `a` and sᵢ = −wᵢ for those of `b`,

        ISD = Σᵢ Σⱼ sᵢ sⱼ N(mᵢ − mⱼ; 0, Pᵢ + Pⱼ)

    (Williams and Maybeck, "Cost-Function-Based Gaussian Mixture Reduction for Target Tracking").
    Its square root is the L2 distance. Time and memory grow with the square of the number of
    components. For angles it assumes components that are narrow compared with the circle.
    """
    check_single(a, GaussianMixture, "a")
    check_single(b, GaussianMixture, "b")
    if a.means.shape[-1] != b.means.shape[-1]:
        raise ValueError(
            f"`a` has dimension {a.means.shape[-1]}, but `b` has dimension {b.means.shape[-1]}."
        )
    a, b = cast((a, b), checks.float_dtype(a.means, b.means))
    return _isd(a, b)


@jax.jit
def _isd(a: GaussianMixture, b: GaussianMixture) -> Float[Array, ""]:
    (first, _), (second, _) = factor_together([a, b])
    both = Components(
        log_weights=jnp.concatenate([first.log_weights, second.log_weights]),
        means=jnp.concatenate([first.means, second.means], -1),
        factors=jnp.concatenate([first.factors, second.factors], -1),
        space=Space(tuple(sorted({*a.angles, *b.angles}))),
    )
    signed_weights = jnp.concatenate([a._normalized().weights, -b._normalized().weights])
    overlaps = jnp.exp(log_overlaps(both))
    total = jnp.sum(signed_weights[:, None] * signed_weights[None] * overlaps, (0, 1))
    # Rounding can make the sum negative for nearly equal mixtures.
    return jnp.maximum(total, 0)


def log_overlaps(components: Components) -> Float[Array, "k k"]:
    """The log of ∫ Nᵢ(x) Nⱼ(x) dx = N(mᵢ − mⱼ; 0, Pᵢ + Pⱼ) for every pair, without the weights."""
    means = components.means
    factors = components.factors
    # [Lᵢ Lⱼ] is a factor of Pᵢ + Pⱼ.
    pair_factors = la.concatenate([factors[..., None], factors[:, :, None]], 1)
    lower = with_positive_pivots(triangularize(pair_factors))
    differences = wrap(means[:, :, None] - means[:, None], components.angles)
    whitened = la.solve_lower(lower, differences[:, None])[:, 0]
    return la.log_normal(lower, whitened)
