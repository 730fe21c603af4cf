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
from .drivers.algorithm import check_call
from .drivers.state import Code, FilterState
from .gaussian_sum import AbstractGaussianSum


class AGSF(AbstractGaussianSum):
    """The augmented Gaussian sum filter of Tsampourakis and Elvira.

    Before each half-step, every component is split into narrower children, over which the model
    is nearly linear. After the update, the mixture is reduced to `num_components` again.

    The defaults are deterministic. The published filter is
    `AGSF(M, N, L, rho1, rho2, split=RandomSplit(), reducer=Resample())`, and needs a key.

    Args:
        num_components: The paper's M: how many components are kept between steps.
        predict_splits: The paper's N: children of each component in the prediction.
        update_splits: The paper's L: children of each of those in the update.
        predict_rho: The paper's ρ₁: the share of its parent's variance that a child keeps. 1
            means no split and 0 makes particles. A number, or a policy that chooses it for
            each component; `CurvatureRho()`, the default, `AdaptiveRho()` or
            `DirectionalRho()`; or a function `rho(u, mean, covariance)` of one component.
        update_rho: The paper's ρ₂: the same for the update.
        rule: How each child goes through the model. By default `Linearized()`, the paper's L-AGSF;
            but with neither rho given and a deterministic split, `Unscented()`, because children
            are then narrow along a few axes only.
        split: Where the children go.
        reducer: How the mixture is cut down.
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
        self.predict_rho = as_rho(predict_rho, "predict_rho")
        self.update_rho = as_rho(update_rho, "update_rho")
        self.split = checks.instance(
            split, AbstractSplit, "split", "a split, such as gm.MatchedSplit()"
        )
        self.reducer = checks.instance(
            reducer, AbstractReducer, "reducer", "a reducer, such as gm.Merge()"
        )
        if rule is None:
            is_tuned = predict_rho is None and update_rho is None and not split.is_random
            rule = Unscented() if is_tuned else Linearized()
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
        check_call(self, model, state, None, draws=False)
        checks.instance(model, StateSpaceModel, "model", "a StateSpaceModel, without modes")
        return _chosen_rho(
            self, model, state._belief, as_inputs(u, "u", state._belief.dtype), update
        )

    def _narrowing(
        self, parents: Components, fn: AbstractBoundFunction, is_update: bool
    ) -> Narrowing | None:
        count, rho = self._half_step(is_update)
        num_axes = self.split.num_axes(count, parents.dimension)
        if num_axes == 0:
            return None
        task = SplitTask(fn, parents, count, num_axes, is_update)
        return rho.narrowing(task) if isinstance(rho, AbstractRho) else task.evenly(rho)

    def _subspace(self, fn: AbstractBoundFunction, dimension: int) -> Subspace | None:
        count, rho = self._half_step(fn.measurement is not None)
        follows_bends = count > 1 and isinstance(rho, CurvatureRho) and not self.rule._is_taylor
        return Subspace.of(fn, dimension) if follows_bends else None

    def _only_copies(self, rho: Rho) -> bool:
        """Whether a split for a linear sensor would make copies, only to merge them again."""
        return isinstance(rho, CurvatureRho) and isinstance(self.reducer, Merge)

    def _half_step(self, is_update: bool) -> tuple[int, Rho]:
        if is_update:
            return self.update_splits, self.update_rho
        return self.predict_splits, self.predict_rho

    def _split(
        self,
        parents: Components,
        fn: AbstractBoundFunction,
        seed: Seed | None,
    ) -> tuple[Components, Code]:
        observed = None if fn.measurement is None else fn.measurement.observed
        count, rho = self._half_step(observed is not None)
        valid = rho.is_valid() if isinstance(rho, AbstractRho) else checks.is_probability(rho)
        code = first_fault((jnp.logical_not(valid), Fault.INVALID_RHO))
        if observed is not None and self._only_copies(rho) and fn.is_affine(parents.dimension):
            return parents, code
        narrowing = self._narrowing(parents, fn, observed is not None)
        if narrowing is None:
            return parents, code
        outside = jnp.any((narrowing.rho < 0) | (narrowing.rho > 1 + 1e-3))
        code = first_fault(code, (outside, Fault.INVALID_RHO))
        if observed is not None:
            # With nothing to observe, a split could only add error.
            narrowing = narrowing._replace(rho=jnp.where(jnp.any(observed), narrowing.rho, 1))
        return self.split(parents, count, narrowing, substream(seed, 0)), code


@eqx.filter_jit
def _chosen_rho(
    filter: AGSF, model: StateSpaceModel, parents: Components, u: PyTree, is_update: bool
) -> Float[Array, "k d"]:
    fn = (observation_at if is_update else dynamics_at)(model, u, parents.dtype)
    rho, narrowing = jnp.ones_like(parents.means), filter._narrowing(parents, fn, is_update)
    if narrowing is not None:
        num_axes = None if narrowing.axes is None else narrowing.axes.shape[1]
        rho = rho.at[:num_axes].set(narrowing.rho)
    return rho.T
