"""The integral square difference between Gaussian mixtures."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import checks
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize, with_positive_pivots
from .components import Components
from .gaussian_mixture import GaussianMixture, cast, factor_together


def isd(a: GaussianMixture, b: GaussianMixture) -> Float[Array, ""]:
    """The integral square difference ∫ (a(x) − b(x))² dx, in closed form.

    Its square root is the L2 distance. Time and memory grow with the square of the number of
    components. For angles it assumes components that are narrow compared with the circle.
    """
    checks.instance(a, GaussianMixture, "a", "a GaussianMixture")
    checks.instance(b, GaussianMixture, "b", "a GaussianMixture")
    if a.means.shape[-1] != b.means.shape[-1]:
        raise ValueError(
            f"`a` has dimension {a.means.shape[-1]}, but `b` has dimension {b.means.shape[-1]}."
        )
    return _isd(*cast((a, b), checks.float_dtype(a.means, b.means)))


@jax.jit
def _isd(a: GaussianMixture, b: GaussianMixture) -> Float[Array, ""]:
    first, second = (mixture.components for mixture in factor_together([a, b]))
    both = Components(
        jnp.concatenate([first.log_weights, second.log_weights]),
        jnp.concatenate([first.means, second.means], -1),
        jnp.concatenate([first.factors, second.factors], -1),
        tuple(sorted({*a.angles, *b.angles})),
    )
    signed = jnp.concatenate([a._normalized().weights, -b._normalized().weights])
    return jnp.maximum(
        jnp.sum(signed[:, None] * signed[None] * jnp.exp(log_overlaps(both)), (0, 1)), 0
    )


def log_overlaps(components: Components) -> Float[Array, "k k"]:
    """The log of ∫ Nᵢ(x) Nⱼ(x) dx = N(mᵢ − mⱼ; 0, Pᵢ + Pⱼ) for every pair, without the weights."""
    means, roots = components.means, components.factors
    sums = la.concatenate([roots[..., None], roots[:, :, None]], 1)
    lower = with_positive_pivots(triangularize(sums))
    gaps = wrap(means[:, :, None] - means[:, None], components.angles)
    return la.log_normal(lower, la.solve_lower(lower, gaps[:, None])[:, 0])
