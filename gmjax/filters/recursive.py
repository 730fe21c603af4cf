"""The recursive augmented Gaussian sum filter."""

import math
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .._checks import checks
from .._checks.status import Fault, first_fault
from .._xla.random import Seed
from ..densities.components import Components
from ..models.state_space import StateSpaceModel
from ..models.step_function import StepFunction
from ..propagation.joint import Joint
from ..propagation.rule import AbstractRule
from ..propagation.sigma_points import Cubature
from ..reduction.merge import MergeIfFull
from ..splitting.recursive.refine import refine, workspace
from ..splitting.recursive.rounds import Budget
from .gaussian_sum import AbstractGaussianSum
from .state import Code


class RecursiveAGSF(AbstractGaussianSum):
    """A deterministic mixture filter whose accuracy grows with its number of components.

    Before each half-step it applies the AGSF's augmentation again and again, to the components
    and along the axes where the model bends most, until the error is small or its budget is
    spent. In an update the effort goes where the observation points. The pieces are then merged
    down to `num_components`. Where the model is linear, nothing is split and the filter is exact.

    `result.error_estimates` is the weighted mean of log(1 + e) over the pieces, summed over both
    half-steps. e is the variance that a piece's line overlooks, over the predicted variance or,
    in an update, the noise's. Well above the tolerance, the step needed more components.

    Args:
        num_components: How many are kept between steps. The budget for splitting grows with it.
        tolerance: A half-step stops splitting at this estimate; by default 0.1 / num_components.
        rule: How each piece goes through the model. The splitting itself needs no derivative.
    """

    num_components: int = eqx.field(static=True)
    tolerance: Float[Array, ""]
    rule: AbstractRule
    _estimates_error: ClassVar[bool] = True
    _has_modes = True
    parameter_kinds = {"tolerance": "positive"}

    def __init__(
        self,
        num_components: int = 32,
        tolerance: ArrayLike | None = None,
        *,
        rule: AbstractRule = Cubature(),
    ):
        self.num_components = checks.count(num_components, "num_components")
        tolerance = 0.1 / self.num_components if tolerance is None else tolerance
        self.tolerance = checks.parameter(tolerance, "tolerance", low=0)
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Cubature()")

    @property
    def _reducer(self) -> MergeIfFull:
        return MergeIfFull()

    def _budget(self, dimension: int, num_sensors: int | None) -> Budget:
        """For an update or, with no sensors, a prediction."""
        size = max(self.num_components, 8)
        # Only very many pieces can afford a smoother density.
        extra = 0.05 * max(math.log(size / 128), 0)
        smooth = 0.45 + extra
        if num_sensors is None:
            return Budget(8 * size, 2 * size, 10, (smooth, 0.27 + extra))
        # A sensor that leaves some direction open averages over ripples; any other would see them.
        overlaps = smooth, (0.35 + extra if num_sensors < dimension else smooth)
        # In a plane children are cheap, and one round can afford a whole grid of them.
        batch, rounds = (16 * size, 6) if dimension <= 2 else (8 * size, 8)
        return Budget(16 * size, batch, rounds, overlaps, -3 - 1.5 * math.log(size))

    @property
    def _num_children(self) -> int:
        return 16

    def _sizes(self, model: StateSpaceModel) -> dict[str, int]:
        d = model._dimension
        numbers = workspace(self._budget(d, None).capacity, d, self._budget(d, 1))
        return super()._sizes(model) | {f"Splitting {self.num_components:,} components": numbers}

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        return self._reducer(prior, self.num_components, None), first_fault()

    def _fit(
        self, parents: Components, fn: StepFunction, seed: Seed | None
    ) -> tuple[Joint, Code, Float[Array, ""]]:
        seen, dimension = (
            fn.sighting,
            parents.dimension + (0 if fn.additive else fn.noise.dimension),
        )
        budget = self._budget(
            dimension, None if seen is None or seen.y is None else len(seen.observed)
        )
        joint, error, defined = refine(self.rule, fn, parents, budget, self.tolerance)
        if seen is None:
            return joint, fn.dynamics_fault(defined), error
        return joint, first_fault((fn.valid & ~defined, Fault.OBSERVATION_NOT_FINITE)), error
