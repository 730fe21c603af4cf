"""Splitting each component into narrower children.

N(x; m, P) = ∫ N(x; z, Δ) N(z; m, P − Δ) dz for any Δ between 0 and P. A `Narrowing` says what Δ
is, and a split places the children's means z.

LCD point sets as a rule and as a split.

A mixture with a given number of components, in place of one with more or fewer.

Moving a wasted component to where it may be of more use.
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
from .._numerics.angles import wrap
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
    """Along each of some axes, children keep the share `rho` of their parent's variance.

    The axes are orthonormal, or zero, in the parent's whitened coordinates; None means all of them.
    """

    rho: Float[Array, "#r #k"]
    axes: Float[Array, "d r k"] | None = None


class AbstractSplit(eqx.Module):
    """Where the children of a standard normal parent go. A new split defines `children`.

    Attributes:
        is_random: Set it to True to be given a key.
    """

    is_random: ClassVar[bool] = False

    def __check_init__(self) -> None:
        checks.check_overrides(self, AbstractSplit, ["children"], "_points")

    def num_axes(self, num_children: int, dimension: int) -> int:
        """Along how many axes this many children can be spread; by default all."""
        return dimension

    def children(self, num_children: int, num_axes: int, key: PRNGKeyArray | None) -> DiracMixture:
        """Weighted points of shape (num_children, num_axes), with mean 0 and covariance I."""
        seed = None if key is None else random.as_seed(key)
        log_weights, points = self._points((num_axes, num_children, 1), float, seed)
        weights = jnp.broadcast_to(jnp.exp(log_weights[:, 0]), num_children)
        return DiracMixture(points[..., 0].T, weights)

    def points(
        self, shape: tuple[int, int, int], dtype: DTypeLike, seed: random.Seed | None
    ) -> tuple[Float[Array, "#n #k"], Float[Array, "r n #k"]]:
        """Log weights and points for a shape of (axes, children, parents). A seed is two uint32."""
        return self._points(shape, dtype, seed)

    def _points(
        self, shape: tuple[int, int, int], dtype: DTypeLike, seed: random.Seed | None
    ) -> tuple[Array, Array]:
        (num_axes, count, num_parents), name = shape, f"{type(self).__name__}.children(...)"

        def of_one(parent: Array) -> tuple[Array, Array]:
            key = random.as_key(random.substream(seed, parent)) if self.is_random else None
            found = self.children(count, num_axes, key)
            checks.instance(found, DiracMixture, name, "a DiracMixture")
            checks.shape(found.points, (count, num_axes), f"{name}.points")
            return safe_log(found.weights).astype(dtype), found.points.T.astype(dtype)

        return jax.vmap(of_one, 0, -1)(jnp.arange(num_parents if self.is_random else 1))

    def __call__(
        self,
        parents: Components,
        num_children: int,
        narrowing: Narrowing,
        seed: random.Seed | None,
    ) -> Components:
        """The children of a flat mixture, with batch axes (children, parents)."""
        rho, axes = narrowing
        lower = parents.factors
        reach = lower if axes is None else la.matmul(lower, axes)
        if axes is None:
            factors = lower * la.safe_sqrt(rho)[None]
        else:
            factors = lower - la.matmul(reach * (1 - la.safe_sqrt(rho))[None], la.transpose(axes))
        shape = (reach.shape[1], num_children, *parents.batch_shape)
        log_weights, points = self._points(shape, parents.dtype, seed)  # type: ignore[arg-type]
        offsets = la.matvec((reach * la.safe_sqrt(1 - rho)[None])[:, :, None], points)
        return parents.replace(
            log_weights=parents.log_weights[None] + log_weights,
            means=wrap(parents.means[:, None] + offsets, parents.angles),
            factors=factors[:, :, None],
        )


class RandomSplit(AbstractSplit):
    """The published split: equal children with independent means from N(m, P − Δ). Needs a key."""

    is_random: ClassVar[bool] = True

    def _points(
        self, shape: tuple[int, int, int], dtype: DTypeLike, seed: random.Seed | None
    ) -> tuple[Array, Array]:
        assert seed is not None
        return jnp.full((1, 1), -math.log(shape[1]), dtype), random.normal(seed, shape, dtype)


class MatchedSplit(AbstractSplit):
    """A deterministic split whose children have exactly their parent's mean and covariance.

    Children come in mirrored pairs, with one in the centre if their number n is odd, so they
    span n // 2 axes. If the state has more, the filter picks those along which the model bends
    most, and the children keep their parent's full width along the rest. One child is its parent.
    """

    def num_axes(self, num_children: int, dimension: int) -> int:
        return matched_dimension(num_children, dimension)

    def pattern(self, n: int, dimension: int) -> Points:
        """Weighted points with mean 0 and covariance I."""
        return matched_points(n, dimension)

    def _points(
        self, shape: tuple[int, int, int], dtype: DTypeLike, seed: random.Seed | None
    ) -> tuple[Array, Array]:
        num_axes, num_children, num_parents = shape
        weights, points = self.pattern(num_children, num_axes)
        # Each parent lists its children from another start. In one common order, systematic
        # resampling would pick the same child of every parent, and the mixture would drift.
        starts = (np.arange(num_parents) * (math.sqrt(5) - 1) / 2 % 1 * num_children).astype(int)
        order = (np.arange(num_children)[:, None] + starts) % num_children
        return jnp.asarray(np.log(weights)[order], dtype), jnp.asarray(points[:, order], dtype)


class LCDPoints(AbstractPointRule, MatchedSplit):
    """Equal points that cover a Gaussian evenly, with exactly its mean and covariance.

    As a rule, `GSF(1, LCDPoints())` is the smart sampling Kalman filter (S²KF). As the AGSF's
    `split`, it works like `MatchedSplit` with these points as the children. The points come in
    mirrored pairs wherever there are enough for that.

    Args:
        num_points: For the rule, how many; by default 10 for each dimension. It must be above the
            dimension, which counts the noise if that is not additive. A split ignores it.
    """

    num_points: int | None = eqx.field(static=True)

    def __init__(self, num_points: int | None = None):
        self.num_points = None if num_points is None else checks.count(num_points, "num_points", 2)

    def nodes(self, dimension: int) -> Points:
        n = self.num_points or 10 * dimension
        if n <= dimension:
            raise ValueError(
                f"`num_points` is {n}, but a covariance in {dimension} dimensions takes at least "
                f"{dimension + 1} points."
            )
        return self.pattern(n, dimension)

    def pattern(self, n: int, dimension: int) -> Points:
        return np.full(n, 1 / n), standard_set(dimension, n, n >= 2 * dimension)


def resize(mixture: Components, size: int, rho: Array | float) -> Components:
    """`size` components with the mixture's mean and covariance.

    A mixture that has too few is split along its widest axes, into children that keep the share
    `rho` of their parent's variance. Whatever is too many is merged.
    """
    (count,), d = mixture.batch_shape, mixture.dimension
    if count < size:
        split, children = MatchedSplit(), -(-size // count)
        num_axes = split.num_axes(children, d)
        axes = (
            None
            if num_axes == d
            else leading_axes(la.gram(la.transpose(mixture.factors)), num_axes)
        )
        mixture = split(
            mixture, children, Narrowing(jnp.full((1, 1), rho, mixture.dtype), axes), None
        ).flatten()
        mixture = mixture.replace(factors=triangularize(mixture.factors))
    return Merge()(mixture, size, None)


def revive(mixture: Components) -> Components:
    """Merge the pair that is cheapest to merge, and split the heaviest component that is left.

    An empty, faint or duplicate component is cheap to merge. The mean and covariance are kept.
    """
    (size,) = mixture.batch_shape
    slots = jnp.arange(size)
    spread = jnp.sqrt(jnp.diagonal(mixture.moments()[1]) + 1e-30)
    costs = jnp.where(slots[:, None] < slots[None], pair_costs(lax.stop_gradient(mixture)), jnp.inf)
    kept, freed = jnp.divmod(jnp.argmin(costs), size)
    pair = mixture.take(jnp.stack([kept, freed]))
    merged = merge_pairs(mixture.take(kept[None]), mixture.take(freed[None]))[0]
    mixture = mixture.put(kept[None], merged)
    # Splitting what was just merged would change little, unless one of the two was negligible.
    may_undo = (size == 2) | (jnp.min(pair.log_weights) < -math.log(20 * size))
    others = (slots != freed) & ((slots != kept) | may_undo)
    chosen = jnp.argmax(jnp.where(others, mixture.log_weights, -jnp.inf))
    parent = mixture.take(chosen[None])
    # Its longest axis, with each coordinate in units of the whole mixture's spread.
    scaled = parent.factors / spread[:, None, None]
    narrowing = Narrowing(
        jnp.full((1, 1), 0.4, mixture.dtype), leading_axes(la.gram(la.transpose(scaled)), 1)
    )
    halves = MatchedSplit()(parent, 2, narrowing, None).flatten()
    return mixture.put(
        jnp.stack([chosen, freed]), halves.replace(factors=triangularize(halves.factors))
    )
