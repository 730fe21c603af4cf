"""Points for a Gaussian mixture, component by component, from standard-normal LCD sets.

This is Algorithm 1 of Frisch and Hanebeck, "Progressive Bayesian Filtering with Coupled Gaussian
and Dirac Mixtures" (2020), with a total that is static.
"""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._checks import checks
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._xla import loops
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture, Particles, particles
from ..densities.gaussian_mixture import GaussianMixture, to_components
from .standard_sets import standard_set

Allocation = Literal["proportional", "equal"]


def componentwise_sample(
    mixture: GaussianMixture, n: int, allocation: Allocation = "proportional"
) -> DiracMixture:
    """n weighted points with exactly the mixture's mean and covariance. Nothing is optimised.

    Each component gets a standard-normal set of at least d + 1 points, moved to its mean and
    covariance, which share its weight equally. Slots that are left over have weight zero.

    Args:
        mixture: A Gaussian mixture of K components.
        n: The total, at least K · (d + 1).
        allocation: "proportional" gives each component about its share of the points. "equal"
            gives each n // K, which is smooth in the weights and resolves light components better.
    """
    checks.instance(mixture, GaussianMixture, "mixture", "a GaussianMixture")
    count, dimension = mixture.means.shape[-2:]
    check_total(checks.count(n, "n"), count, dimension, "n")
    if allocation not in ("proportional", "equal"):
        raise ValueError(f'`allocation` must be "proportional" or "equal"; got {allocation!r}.')
    return _sample(mixture, n, allocation)


def check_total(n: int, num_components: int, dimension: int, name: str) -> None:
    if n < num_components * (dimension + 1):
        raise ValueError(
            f"`{name}` is {n}, but {num_components} components in {dimension} dimensions need at "
            f"least {num_components * (dimension + 1)} points to keep their covariances."
        )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _sample(mixture: GaussianMixture, n: int, allocation: Allocation) -> DiracMixture:
    return sample_components(to_components(mixture)[0], n, allocation).density()


def sample_components(components: Components, n: int, allocation: Allocation) -> Particles:
    (count,), d = components.batch_shape, components.dimension
    sizes = [n // count] if allocation == "equal" or count == 1 else _ladder(n, count, d)
    table = jnp.asarray(
        np.hstack([standard_set(d, size, False) for size in sizes]), components.dtype
    )
    rungs = _allocate(jnp.exp(lax.stop_gradient(components.log_weights)), np.array(sizes), n)
    counts = jnp.asarray([0, *sizes])[rungs]
    ends, slots = jnp.cumsum(counts), jnp.arange(n)
    owners = jnp.minimum(jnp.sum(slots[None] >= ends[:, None], 0), count - 1)
    # Each set ends where the table's running total does. Spare slots repeat the last point.
    rows = jnp.asarray(np.cumsum([0, *sizes]))[rungs[owners]] + jnp.minimum(
        slots - ends[owners], -1
    )
    chosen = components.take(owners)
    shares = jnp.log(jnp.maximum(counts, 1).astype(components.dtype))[owners]
    return particles(
        jnp.where(slots < ends[-1], chosen.log_weights - shares, -jnp.inf),
        wrap(chosen.means + la.matvec(chosen.factors, table[:, rows]), components.angles),
        components.angles,
    )


def _ladder(n: int, count: int, dimension: int) -> list[int]:
    """The set sizes on offer. They rise by a quarter, as every size up to n would take minutes."""
    sizes, size = {n // count, n}, dimension + 1
    while size < n:
        sizes.add(size)
        size = max(size + 1, size * 5 // 4)
    return sorted(sizes)


def _allocate(
    weights: Float[Array, " k"], sizes: Int[np.ndarray, " r"], n: int
) -> Int[Array, " k"]:
    """For each component, how many rungs of the ladder it climbs; 0 for an unused one."""
    if len(sizes) == 1:
        return jnp.ones(len(weights), int)
    # The highest-averages method: each rung has a price, and the cheapest that fit are bought.
    below = np.r_[0, sizes[:-1]]
    live = weights > 0
    prices = (
        jnp.asarray((below + sizes) / 2, weights.dtype)[None] / jnp.maximum(weights, 1e-12)[:, None]
    )
    prices = jnp.where(live[:, None], prices, jnp.inf)
    steps, rows = jnp.asarray(np.r_[sizes - below, n + 1]), jnp.arange(len(weights))

    def next_prices(rungs: Array) -> Array:
        fits = steps[rungs] <= n - jnp.sum(jnp.asarray(np.r_[0, sizes])[rungs])
        return jnp.where(fits, prices[rows, jnp.minimum(rungs, len(sizes) - 1)], jnp.inf)

    return loops.while_loop(
        lambda rungs: jnp.min(next_prices(rungs)) < jnp.inf,
        lambda rungs: rungs.at[jnp.argmin(next_prices(rungs))].add(1),
        live.astype(int),
    )
