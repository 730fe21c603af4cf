"""The recursive augmented Gaussian sum filter."""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax import checks, loops
from .._jax.checks import Sizes
from .._jax.one_kernel import one_stage
from .._jax.random import Seed
from .._jax.status import Fault, first_fault
from .._numerics.weights import uses_only_first
from ..densities.components import Components
from ..linearization.propagate import Joint, propagate
from ..linearization.rule import AbstractRule
from ..linearization.sigma_points import Cubature
from ..mixtures.merge import MergeIfFull
from ..mixtures.recursive.reduction import merge_along, merge_if_full
from ..mixtures.recursive.refine import refine, refined_linearization, workspace
from ..mixtures.recursive.rounds import Budget
from ..mixtures.recursive.search import SplitTolerance
from ..models.bound_function import AbstractBoundFunction
from ..models.state_space import StateSpaceModel
from ..updates.kalman import mean_nis
from .drivers.state import Code, Outcome
from .drivers.surprise import surprise_of
from .gaussian_sum import AbstractGaussianSum

_SMOOTH_OVERLAP = 0.45
"""The `overlap` of children. Their sum ripples by 4% in a row of seven, and less in longer rows."""

_NARROW_OVERLAP = 0.27
"""That of a poorly linearised prediction, whose ripples the process noise then smooths out."""

_PARTLY_SEEN_OVERLAP = 0.35
"""That of a poorly linearised update with fewer sensors than nonlinear directions. Its likelihood
averages over the ripples in the direction that it leaves open."""

_NO_MERGE_FACTOR = 5
"""The multiple of the tolerance that an update accepts to save a merge, which is slow and lossy."""


def _golden_ratio_sequence(step: Int[Array, ""]) -> Float[Array, ""]:
    """1 − frac(step / φ). These numbers fill (0, 1] evenly, and so does every nth of them."""
    # The product wraps at 2³², so it is exact however long the run.
    fraction = step.astype(jnp.uint32) * np.uint32(round(2**32 * (5**0.5 - 1) / 2))
    return (~fraction).astype(jnp.float32) / 2.0**32


class RecursiveAGSF(AbstractGaussianSum):
    """A deterministic mixture filter whose accuracy grows with its number of components.

    Before each prediction and update it applies the AGSF's split recursively, to the components and
    along the axes where the linearisation error is largest, until that error is small or its
    budget is spent. An update favours the components that explain the measurement. The mixture is
    then merged down to `num_components`. States that enter the model linearly are found and never
    split, and on a linear model the filter is exact.

    `result.error_estimates` sums each step's remaining linearisation error, the loss from merging,
    and a penalty once the innovations have been too large. Above 1.5 there is an `AccuracyWarning`,
    and `result.inaccurate` is true.

    Args:
        num_components: How many are kept between steps. The budget for splitting grows with it.
        tolerance: Splitting stops once the linearisation error is this small; by default
            0.1 / num_components. Smaller errors lead to a split once they have added up to it.
        rule: How the model is linearised around each component. Splitting needs no derivative.
    """

    num_components: int = eqx.field(static=True)
    tolerance: Float[Array, ""]
    rule: AbstractRule
    _fraction: Float[Array, ""] | None = eqx.field(default=None, repr=False)
    _estimates_error: ClassVar[bool] = True
    _has_modes = True
    _compiles_slowly = True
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

    def _budget(self, rank: int, num_sensors: int | None) -> Budget:
        """For a function that is nonlinear in `rank` directions. A prediction has no sensors."""
        size = max(self.num_components, 8)
        # Only very many components can afford a smoother density.
        extra = 0.05 * max(math.log(size / 128), 0)
        smooth = _SMOOTH_OVERLAP + extra
        # Each gets 8 more, since rows whose length is a power of two compete for a CPU's cache.
        if num_sensors is None:
            return Budget(8 * size + 8, 2 * size, 9, (smooth, _NARROW_OVERLAP + extra))
        # In a plane children are cheap, and one round can afford a whole grid of them.
        batch = 16 * size if rank <= 2 else 8 * size
        rounds = 5 if rank <= 2 else 7
        negligible = -3 - 1.5 * math.log(size)
        poor = _PARTLY_SEEN_OVERLAP + extra if num_sensors < rank else smooth
        return Budget(16 * size + 8, batch + 8, rounds, (smooth, poor), negligible)

    @property
    def _num_children(self) -> int:
        return 16

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        d = model._dimension
        count = self._budget(d, num_sensors=None).capacity
        numbers = workspace(count, d, self._budget(d, num_sensors=1))
        return super()._sizes(model).plus(f"Splitting {self.num_components:,} components", numbers)

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        return self._reducer(prior, self.num_components, None), first_fault()

    def _at_step(self, step: Int[Array, ""] | None) -> "RecursiveAGSF":
        fraction = jnp.zeros(()) if step is None else _golden_ratio_sequence(step)
        return checks.altered(self, _fraction=fraction.astype(self.tolerance.dtype))

    def _tolerance(self, parents: Components, fn: AbstractBoundFunction) -> SplitTolerance:
        """The tolerances of this step, for which ignored errors cannot add up unnoticed.

        A split begins above a fraction of the tolerance, which is spread evenly over the steps.
        With u uniform on (0, 1], an update with the error e then splits once in tolerance / e
        steps, which is when the errors have added up to the tolerance. The errors of successive
        predictions are alike, so there it is √e that adds up, and the fraction is u².
        """
        u = 1 if self._fraction is None else self._fraction
        if not fn.is_update:
            return SplitTolerance(begin=u**2 * self.tolerance, stop=self.tolerance)
        (num_noises,) = fn.noise.batch_shape
        fits = uses_only_first(parents.log_weights, self.num_components // num_noises)
        factor = jnp.where(fits, _NO_MERGE_FACTOR, 1)
        return SplitTolerance(begin=u * self.tolerance * factor, stop=self.tolerance)

    def _budgets(self, fn: AbstractBoundFunction) -> Callable[[int], Budget]:
        measurement = fn.measurement if fn.is_update else None
        num_sensors = None if measurement is None else len(measurement.observed)
        return lambda rank: self._budget(rank, num_sensors)

    def _linearize(
        self, parents: Components, fn: AbstractBoundFunction, seed: Seed | None
    ) -> tuple[Joint, Code, Float[Array, ""]]:
        budgets = self._budgets(fn)
        joint, defined, error = refined_linearization(
            self.rule, fn, parents, budgets, self._tolerance(parents, fn)
        )
        return joint, fn.dynamics_fault(defined), error

    def _condition(
        self, belief: Components, sensor: AbstractBoundFunction, seed: Seed | None
    ) -> Outcome:
        measurement = sensor.measurement
        size = self.num_components
        assert measurement is not None and measurement.y is not None

        def update_and_merge(
            linearize: Callable[[], Joint], input_matrix: Float[Array, "r d"] | None = None
        ) -> tuple:
            def update() -> tuple:
                joint = linearize()
                code = self._linearization_fault(sensor, joint)
                return *self._posterior(joint, measurement, input_matrix is None), code

            posterior, log_likelihood, code = one_stage(update)
            if input_matrix is None:
                posterior, loss = merge_if_full(posterior, size)
            else:
                posterior, loss = merge_along(posterior, size, belief, input_matrix)
            return posterior, code, log_likelihood, loss

        if sensor.is_affine(belief.dimension):
            joint = propagate(self.rule, sensor, belief)
            posterior, code, log_likelihood, loss = update_and_merge(lambda: joint)
            surprise = jnp.zeros_like(loss)
            is_one_update = measurement.log_odds is None and sensor.sensor_mixtures is None
            if is_one_update and math.prod(joint.state.batch_shape) > size:
                # A linear sensor follows an outlier exactly, unless merging has misled it.
                nis = mean_nis(*lax.stop_gradient((joint, measurement.y)), measurement.observed)
                may_be_misled = (loss > 0) | ~uses_only_first(belief.log_weights, 1)
                surprise = jnp.where(may_be_misled, surprise_of(nis, measurement.observed), 0)
            return Outcome(posterior, code, log_likelihood, loss, surprise)

        refined = refine(sensor, belief, self._budgets(sensor), self._tolerance(belief, sensor))
        # A subspace that holds some of the noise does not say how the states' shapes differ.
        subspace = refined.subspace if sensor.additive else None
        input_matrix = None if subspace is None else subspace.input_matrix

        def update_all() -> tuple:
            return update_and_merge(lambda: refined.linearized(self.rule), input_matrix)

        def update_first() -> tuple:
            return update_and_merge(lambda: refined.first(size).linearized(self.rule))

        if measurement.log_odds is None:
            # This compiles the update twice, but makes a step that needs no merge far cheaper.
            fits = uses_only_first(refined.components.log_fractions, size)
            posterior, code, log_likelihood, loss = loops.cond(fits, update_first, update_all)
            surprise = surprise_of(refined.nis, measurement.observed)
        else:
            posterior, code, log_likelihood, loss = update_all()
            surprise = jnp.zeros_like(loss)
        code = first_fault((sensor.valid & ~refined.defined, Fault.OBSERVATION_NOT_FINITE), code)
        return Outcome(posterior, code, log_likelihood, refined.error_estimate + loss, surprise)
