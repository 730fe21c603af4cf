"""The augmented Gaussian sum filter."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax import checks
from .._jax.random import Seed, substream
from .._jax.status import Fault, first_fault
from ..densities.components import Components
from ..linearization.rule import AbstractRule, Linearized
from ..linearization.sigma_points import Unscented
from ..linearization.subspace import Subspace
from ..mixtures.merge import Merge
from ..mixtures.reducer import AbstractReducer
from ..mixtures.rho import AbstractRho, CurvatureRho, Rho, SplitTask, as_rho
from ..mixtures.split import AbstractSplit, MatchedSplit, Narrowing
from ..models.binding import dynamics_at, observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import as_inputs
from ..models.state_space import StateSpaceModel
from .drivers.algorithm import check_call, check_state
from .drivers.state import Code, FilterState
from .gaussian_sum import AbstractGaussianSum


class AGSF(AbstractGaussianSum):
    """The augmented Gaussian sum filter of Tsampourakis and Elvira.

    Before the prediction, and again before the update, each component is written as

        N(x; m, P) = ∫ N(x; z, ρ P) N(z; m, (1 − ρ) P) dz

    and the integral is replaced by a sum over a few points z. That splits it into narrower
    children, over which the model is nearly linear. ρ = 1 gives the Gaussian sum filter, and ρ = 0
    the bootstrap particle filter. After the update, the mixture is reduced to `num_components`.
    ("A Gaussian Sum Filter for Unifying Gaussian and Particle Filters", 2026.)

    The defaults are deterministic. The published filter is
    `AGSF(M, N, L, rho1, rho2, split=RandomSplit(), reducer=Resample())`, and needs a key.

    Args:
        num_components: The paper's M: how many components are kept between steps.
        predict_splits: The paper's N: children of each component in the prediction.
        update_splits: The paper's L: children of each of those in the update.
        predict_rho: The paper's ρ₁: the fraction of its parent's variance that a child keeps. 1
            means no split and 0 makes particles. A number, or a policy that chooses it for
            each component; `CurvatureRho()`, the default, `AdaptiveRho()` or
            `DirectionalRho()`; or a function `rho(u, mean, covariance)` of one component.
        update_rho: The paper's ρ₂: the same for the update.
        rule: How the model is linearised around each child. By default `Linearized()`, the paper's
            L-AGSF; but with neither rho given and a deterministic split, `Unscented()`, because
            children are then narrow along a few axes only.
        split: Where the children's means are placed.
        reducer: The method of mixture reduction.
    """

    num_components: int = eqx.field(static=True)
    predict_splits: int = eqx.field(static=True)
    update_splits: int = eqx.field(static=True)
    predict_rho: Rho
    update_rho: Rho
    rule: AbstractRule
    split: AbstractSplit
    reducer: AbstractReducer
    parameter_kinds = {"predict_rho": "share", "update_rho": "share"}
    _has_modes = True

    def __init__(
        self,
        num_components: int,
        predict_splits: int = 3,
        update_splits: int = 3,
        predict_rho: ArrayLike | AbstractRho | Callable | None = None,
        update_rho: ArrayLike | AbstractRho | Callable | None = None,
        rule: AbstractRule | None = None,
        split: AbstractSplit = MatchedSplit(),
        reducer: AbstractReducer = Merge(),
    ):
        self.num_components = checks.count(num_components, "num_components")
        self.predict_splits = checks.count(predict_splits, "predict_splits")
        self.update_splits = checks.count(update_splits, "update_splits")
        for name, rho in (("predict_rho", predict_rho), ("update_rho", update_rho)):
            if isinstance(rho, type):
                raise TypeError(f"`{name}` is the class {rho.__name__}. Pass an instance of it.")
            if callable(rho):
                checks.function(rho, name, "u, mean, covariance")
        self.predict_rho = as_rho(predict_rho, "predict_rho")
        self.update_rho = as_rho(update_rho, "update_rho")
        self.split = checks.instance(
            split, AbstractSplit, "split", "a split, such as gm.MatchedSplit()"
        )
        self.reducer = checks.instance(
            reducer, AbstractReducer, "reducer", "a reducer, such as gm.Merge()"
        )
        if rule is None:
            follows_curvature = predict_rho is None and update_rho is None and not split.is_random
            rule = Unscented() if follows_curvature else Linearized()
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Linearized()")

    @property
    def _reducer(self) -> AbstractReducer:
        return self.reducer

    @property
    def _num_children(self) -> int:
        return self.predict_splits * self.update_splits

    @property
    def is_random(self) -> bool:
        return self.split.is_random or self.reducer.is_random

    def chosen_rho(
        self, model: StateSpaceModel, state: FilterState, u: Any = None, *, update: bool = False
    ) -> Float[Array, "k d"]:
        """The rho that the next `predict`, or the next `update` of a whole observation, would use.

        Each component of `state` gets one value for each axis of its split, and 1 for the others.
        """
        check_call(self, model, check_state(state), None, draws=False)
        checks.instance(model, StateSpaceModel, "model", "a StateSpaceModel, without modes")
        u = as_inputs(u, "u", state._belief.dtype)
        return _chosen_rho(self, model, state._belief, u, checks.flag(update, "update"))

    def _narrowing(
        self, parents: Components, fn: AbstractBoundFunction, is_update: bool
    ) -> Narrowing | None:
        """The axes and the rho of each parent's split, or None if there is no split."""
        count, rho = self._split_settings(is_update)
        num_axes = self.split.num_axes(count, parents.dimension)
        if num_axes == 0:
            return None
        task = SplitTask(fn, parents, count, num_axes, is_update)
        return rho.narrowing(task) if isinstance(rho, AbstractRho) else task.with_single_rho(rho)

    def _subspace(self, fn: AbstractBoundFunction, dimension: int) -> Subspace | None:
        count, rho = self._split_settings(fn.measurement is not None)
        follows_curvature = count > 1 and isinstance(rho, CurvatureRho) and not self.rule._is_taylor
        return Subspace.of(fn, dimension) if follows_curvature else None

    def _split_makes_copies(self, rho: Rho) -> bool:
        """Whether a split for a linear sensor would make copies, only to merge them again."""
        return isinstance(rho, CurvatureRho) and isinstance(self.reducer, Merge)

    def _split_settings(self, is_update: bool) -> tuple[int, Rho]:
        """The number of children, and rho."""
        if is_update:
            return self.update_splits, self.update_rho
        return self.predict_splits, self.predict_rho

    def _split(
        self, parents: Components, fn: AbstractBoundFunction, seed: Seed | None
    ) -> tuple[Components, Code]:
        is_update = fn.measurement is not None
        count, rho = self._split_settings(is_update)
        is_valid = rho.is_valid() if isinstance(rho, AbstractRho) else checks.is_probability(rho)
        code = first_fault((jnp.logical_not(is_valid), Fault.INVALID_RHO))
        if is_update and self._split_makes_copies(rho) and fn.is_affine(parents.dimension):
            return parents, code
        narrowing = self._narrowing(parents, fn, is_update)
        if narrowing is None:
            return parents, code
        is_out_of_range = jnp.any((narrowing.rho < 0) | (narrowing.rho > 1 + 1e-3))
        code = first_fault(code, (is_out_of_range, Fault.INVALID_RHO))
        if fn.measurement is not None:
            # With nothing observed, a split could only add error.
            is_observed = jnp.any(fn.measurement.observed)
            narrowing = narrowing._replace(rho=jnp.where(is_observed, narrowing.rho, 1))
        return self.split(parents, count, narrowing, substream(seed, 0)), code


@eqx.filter_jit
def _chosen_rho(
    filter: AGSF, model: StateSpaceModel, parents: Components, u: PyTree, is_update: bool
) -> Float[Array, "k d"]:
    fn = (observation_at if is_update else dynamics_at)(model, u, parents.dtype)
    rho = jnp.ones_like(parents.means)
    narrowing = filter._narrowing(parents, fn, is_update)
    if narrowing is not None:
        num_axes = None if narrowing.axes is None else narrowing.axes.shape[1]
        rho = rho.at[:num_axes].set(narrowing.rho)
    return rho.T
