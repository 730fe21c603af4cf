"""Gaussian splitting: replacing each component (a parent) by several narrower ones (its children).

For any Δ with 0 ≼ Δ ≼ P,

    N(x; m, P) = ∫ N(x; z, Δ) N(z; m, P − Δ) dz ≈ Σₙ wₙ N(x; zₙ, Δ)

(Tsampourakis and Elvira, "A Gaussian Sum Filter for Unifying Gaussian and Particle Filters",
equations 25 and 29). A `Narrowing` sets the children's covariance Δ, and a split places their
means zₙ. `resize` and `merge_and_split` combine splitting with merging.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax import checks, random
from .._numerics import linalg as la
from .._numerics.factors import triangularize
from .._numerics.linalg import leading_axes
from .._numerics.weights import safe_log
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture
from ..densities.point_sets import standard_set
from ..densities.quadrature import Points, matched_dimension, matched_points
from ..linearization.sigma_points import AbstractPointRule
from .merge import Merge
from .runnalls import merge_pairs, pair_costs


class Narrowing(NamedTuple):
    """The children's covariance: along axis aⱼ they keep the fraction ρⱼ of the parent's variance.

        Δ = L (I − Σⱼ (1 − ρⱼ) aⱼ aⱼᵀ) Lᵀ,   where P = L Lᵀ

    The axes are orthonormal, or zero, in the parent's whitened coordinates. None means all the
    coordinate axes, so that a single ρ gives Δ = ρ P.
    """

    rho: Float[Array, "#r #k"]
    axes: Float[Array, "d r k"] | None = None


class AbstractSplit(eqx.Module):
    """A Gaussian splitting scheme: it places the children's means. A new split defines `children`.

    Attributes:
        is_random: Set it to True to be given a key.
    """

    is_random: ClassVar[bool] = False

    def __check_init__(self) -> None:
        checks.check_overrides(self, AbstractSplit, ["children"], "_points")

    def num_axes(self, num_children: int, dimension: int) -> int:
        """Return the number of axes that this many children can span; by default all."""
        return dimension

    def children(self, num_children: int, num_axes: int, key: PRNGKeyArray | None) -> DiracMixture:
        """Return weighted points of shape (num_children, num_axes), of mean 0 and covariance I."""
        num_children = checks.count(num_children, "num_children")
        num_axes = checks.count(num_axes, "num_axes")
        seed = random.as_seed(key) if self.is_random or key is not None else None  # type: ignore[arg-type]
        log_weights, points = self._points((num_axes, num_children, 1), float, seed)
        weights = jnp.broadcast_to(jnp.exp(log_weights[:, 0]), num_children)
        return DiracMixture(points[..., 0].T, weights)

    def points(
        self, shape: tuple[int, int, int], dtype: DTypeLike, seed: random.Seed | None
    ) -> tuple[Float[Array, "#n #k"], Float[Array, "r n #k"]]:
        """Return log weights, and points of shape (axes, children, parents).

        A seed is two uint32.
        """
        return self._points(shape, dtype, seed)

    def _points(
        self, shape: tuple[int, int, int], dtype: DTypeLike, seed: random.Seed | None
    ) -> tuple[Array, Array]:
        """Compute `points` from a user's `children`. The built-in splits override this."""
        num_axes, num_children, num_parents = shape
        name = f"{type(self).__name__}.children(...)"

        def for_parent(parent: Array) -> tuple[Array, Array]:
            key = random.as_key(random.substream(seed, parent)) if self.is_random else None
            children = self.children(num_children, num_axes, key)
            checks.instance(children, DiracMixture, name, "a DiracMixture")
            checks.shape(children.points, (num_children, num_axes), f"{name}.points")
            return safe_log(children.weights).astype(dtype), children.points.T.astype(dtype)

        num_point_sets = num_parents if self.is_random else 1
        return jax.vmap(for_parent, out_axes=-1)(jnp.arange(num_point_sets))

    def __call__(
        self,
        parents: Components,
        num_children: int,
        narrowing: Narrowing,
        seed: random.Seed | None,
    ) -> Components:
        """Split a flat mixture; return the children, with batch axes (children, parents).

        For a parent w N(m, L Lᵀ), axes A = [a₁ ... aᵣ] and the split's weighted points (ωₙ, ξₙ):

            wₙ = w ωₙ
            zₙ = m + L A diag(√(1 − ρ)) ξₙ
            Δ^½ = L − L A diag(1 − √ρ) Aᵀ      shared by the children, and not triangular
        """
        rho, axes = narrowing
        lower = parents.factors
        if axes is None:
            directions = lower
            factors = lower * la.safe_sqrt(rho)[None]
        else:
            directions = la.matmul(lower, axes)
            shrinkage = directions * (1 - la.safe_sqrt(rho))[None]
            factors = lower - la.matmul(shrinkage, la.transpose(axes))
        (num_parents,) = parents.batch_shape
        shape = (directions.shape[1], num_children, num_parents)
        log_weights, points = self._points(shape, parents.dtype, seed)
        factors_of_means = directions * la.safe_sqrt(1 - rho)[None]  # (P − Δ)^½
        offsets = la.matvec(factors_of_means[:, :, None], points)
        children = parents.with_new_axis().moved(offsets, factors[:, :, None])
        return children.replace(log_weights=children.log_weights + log_weights)


class RandomSplit(AbstractSplit):
    """The published AGSF's split: N children with independent random means. It needs a key.

    Each has the weight 1 / N and the covariance Δ, and its mean is drawn from N(m, P − Δ).
    """

    is_random: ClassVar[bool] = True

    def _points(
        self, shape: tuple[int, int, int], dtype: DTypeLike, seed: random.Seed | None
    ) -> tuple[Array, Array]:
        assert seed is not None
        _, num_children, _ = shape
        log_weights = jnp.full((1, 1), -math.log(num_children), dtype)
        return log_weights, random.normal(seed, shape, dtype)


class MatchedSplit(AbstractSplit):
    """A deterministic, moment-preserving split: the children's means zₙ and weights ωₙ satisfy

        Σ ωₙ zₙ = m,   Δ + Σ ωₙ (zₙ − m)(zₙ − m)ᵀ = P

    Children come in mirrored pairs, with one in the centre if their number n is odd, so they
    span n // 2 axes. If the state has more, the filter picks those along which the model is most
    nonlinear, and the children keep their parent's variance along the rest. A single child is its
    parent.
    """

    def num_axes(self, num_children: int, dimension: int) -> int:
        num_children = checks.count(num_children, "num_children")
        return matched_dimension(num_children, checks.count(dimension, "dimension", least=0))

    def pattern(self, n: int, dimension: int) -> Points:
        """Return n weighted points with mean 0 and covariance I."""
        n = checks.count(n, "n")
        return matched_points(n, checks.count(dimension, "dimension", least=0))

    def _points(
        self, shape: tuple[int, int, int], dtype: DTypeLike, seed: random.Seed | None
    ) -> tuple[Array, Array]:
        num_axes, num_children, num_parents = shape
        weights, points = self.pattern(num_children, num_axes)
        # Each parent lists its children from another start. In one common order, systematic
        # resampling would pick the same child of every parent, and the mixture would drift.
        golden_sequence = np.arange(num_parents) * (math.sqrt(5) - 1) / 2 % 1
        starts = (golden_sequence * num_children).astype(int)
        order = (np.arange(num_children)[:, None] + starts) % num_children
        return jnp.asarray(np.log(weights)[order], dtype), jnp.asarray(points[:, order], dtype)


class LCDPoints(AbstractPointRule, MatchedSplit):
    """Equally weighted points that cover a Gaussian evenly, with exactly its mean and covariance.

    They are placed by the distance between localised cumulative distributions (LCD). As a rule,
    `GSF(1, LCDPoints())` is the smart sampling Kalman filter (S²KF). As the AGSF's `split`, it
    works like `MatchedSplit` with these points as the children's means. The points come in
    mirrored pairs wherever there are enough for that.

    Args:
        num_points: For the rule, how many; by default 10 for each dimension. It must be above the
            dimension, which counts the noise if that is not additive. A split ignores it.
    """

    num_points: int | None = eqx.field(static=True)

    def __init__(self, num_points: int | None = None):
        self.num_points = None if num_points is None else checks.count(num_points, "num_points", 2)

    def nodes(self, dimension: int) -> Points:
        dimension = checks.count(dimension, "dimension", least=0)
        n = self.num_points or 10 * dimension
        if n <= dimension:
            raise ValueError(
                f"`num_points` is {n}, but a covariance in {dimension} dimensions takes at least "
                f"{dimension + 1} points."
            )
        return self.pattern(n, dimension)

    def pattern(self, n: int, dimension: int) -> Points:
        is_mirrored = checks.count(n, "n") >= 2 * checks.count(dimension, "dimension", least=0)
        return np.full(n, 1 / n), standard_set(dimension, n, is_mirrored)


def resize(mixture: Components, size: int, rho: Array | float) -> Components:
    """Return a mixture of `size` components with the same mean and covariance.

    If there are too few components, each is split along its principal axes, into children that
    keep the fraction `rho` of its variance. Any surplus is merged.
    """
    (count,) = mixture.batch_shape
    if count < size:
        split = MatchedSplit()
        num_children = math.ceil(size / count)
        num_axes = split.num_axes(num_children, mixture.dimension)
        axes = None
        if num_axes != mixture.dimension:
            axes = _principal_axes(mixture.factors, num_axes)
        narrowing = Narrowing(jnp.full((1, 1), rho, mixture.dtype), axes)
        children = split(mixture, num_children, narrowing, None).flatten()
        mixture = children.replace(factors=triangularize(children.factors))
    return Merge()(mixture, size, None)


def merge_and_split(mixture: Components) -> Components:
    """Reallocate one slot by a merge and a split, preserving the mixture's mean and covariance.

    This is a heuristic. The pair with the least Runnalls bound is merged, which is cheap for an
    unused, light or duplicate component. The heaviest remaining component is then split in two.
    """
    (size,) = mixture.batch_shape
    slots = jnp.arange(size)
    _, covariance = mixture.moments()
    mixture_std = jnp.sqrt(jnp.diagonal(covariance) + 1e-30)

    costs = jnp.where(slots[:, None] < slots[None], pair_costs(lax.stop_gradient(mixture)), jnp.inf)
    kept, freed = jnp.divmod(jnp.argmin(costs), size)
    pair = mixture.take(jnp.stack([kept, freed]))
    merged, _ = merge_pairs(mixture.take(kept[None]), mixture.take(freed[None]))
    mixture = mixture.put(kept[None], merged)

    # Splitting what was just merged would change little, unless one of the two was negligible.
    may_split_merged = (size == 2) | (jnp.min(pair.log_weights) < -math.log(20 * size))
    may_split = (slots != freed) & ((slots != kept) | may_split_merged)
    heaviest = jnp.argmax(jnp.where(may_split, mixture.log_weights, -jnp.inf))
    parent = mixture.take(heaviest[None])
    # Its principal axis, with each coordinate in units of the mixture's standard deviation.
    axis = _principal_axes(parent.factors / mixture_std[:, None, None], 1)
    narrowing = Narrowing(jnp.full((1, 1), 0.4, mixture.dtype), axis)
    halves = MatchedSplit()(parent, 2, narrowing, None).flatten()
    halves = halves.replace(factors=triangularize(halves.factors))
    return mixture.put(jnp.stack([heaviest, freed]), halves)


def _principal_axes(factors: Float[Array, "d d k"], count: int) -> Float[Array, "d count k"]:
    """Return the leading eigenvectors of Lᵀ L: the principal axes, in whitened coordinates."""
    return leading_axes(la.gram(la.transpose(factors)), count)
