"""The recursive augmented Gaussian sum filter."""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._jax import checks, loops
from .._jax.checks import Sizes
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
from ..models.bound_function import AbstractBoundFunction
from ..models.measurement import Measurement
from ..models.state_space import StateSpaceModel
from ..updates.kalman import mean_nis
from .drivers.state import Code, Outcome
from .gaussian_sum import AbstractGaussianSum


def _unexplained(measurement: Measurement, misfit: Float[Array, ""]) -> Float[Array, ""]:
    """A great surprise counts as error, because it is the one sign that the true mode was lost."""
    return jnp.clip(measurement.nis_z_score(misfit) - 3, 0, 10)


class RecursiveAGSF(AbstractGaussianSum):
    """A deterministic mixture filter whose accuracy grows with its number of components.

    Before each half-step it applies the AGSF's augmentation again and again, to the components
    and along the axes where the model bends most, until the error is small or its budget is
    spent. In an update the effort goes where the observation points. The pieces are then merged
    down to `num_components`. States that enter the model linearly are found and never split, and
    on a linear model the filter is exact.

    `result.error_estimates` sums what each step's lines overlook, what its merging loses, and how
    far its observation is from being explained. Above 1.5 there is an `AccuracyWarning`.

    Args:
        num_components: How many are kept between steps. The budget for splitting grows with it.
        tolerance: A half-step stops splitting once its lines overlook this little; by default
            0.1 / num_components.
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

    def _budget(self, rank: int, num_sensors: int | None) -> Budget:
        """For an update or, with no sensors, a prediction, that bends in `rank` directions."""
        size = max(self.num_components, 8)
        # Only very many pieces can afford a smoother density.
        extra = 0.05 * max(math.log(size / 128), 0)
        smooth = 0.45 + extra
        # Each gets 8 more, since rows whose length is a power of two compete for a CPU's cache.
        if num_sensors is None:
            return Budget(8 * size + 8, 2 * size, 9, (smooth, 0.27 + extra))
        # A sensor that leaves some direction open averages over ripples; any other would see them.
        overlaps = smooth, (0.35 + extra if num_sensors < rank else smooth)
        # In a plane children are cheap, and one round can afford a whole grid of them.
        batch, rounds = (16 * size, 5) if rank <= 2 else (8 * size, 7)
        negligible = -3 - 1.5 * math.log(size)
        return Budget(16 * size + 8, batch + 8, rounds, overlaps, negligible, self.num_components)

    @property
    def _num_children(self) -> int:
        return 16

    def _sizes(self, model: StateSpaceModel) -> Sizes:
        d = model._dimension
        count = self._budget(d, None).capacity
        numbers = workspace(count, d, self._budget(d, 1))
        return super()._sizes(model).plus(f"Splitting {self.num_components:,} components", numbers)

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        return self._reducer(prior, self.num_components, None), first_fault()

    def _budgets(self, fn: AbstractBoundFunction) -> Callable[[int], Budget]:
        seen = fn.measurement
        sensors = None if seen is None or seen.y is None else len(seen.observed)
        return lambda rank: self._budget(rank, sensors)

    def _linearize(
        self, parents: Components, fn: AbstractBoundFunction, seed: Seed | None
    ) -> tuple[Joint, Code, Float[Array, ""]]:
        budgets = self._budgets(fn)
        joint, defined, error = refined_linearization(
            self.rule, fn, parents, budgets, self.tolerance
        )
        return joint, fn.dynamics_fault(defined), error

    def _condition(
        self, belief: Components, fn: AbstractBoundFunction, seed: Seed | None
    ) -> Outcome:
        seen, size = fn.measurement, self.num_components
        assert seen is not None and seen.y is not None

        def take_in(joint: Joint, input_matrix: Float[Array, "r d"] | None = None) -> tuple:
            posterior, log_likelihood = self._posterior(joint, seen, input_matrix is None)
            if input_matrix is None:
                posterior, loss = merge_if_full(posterior, size)
            else:
                posterior, loss = merge_along(posterior, size, belief, input_matrix)
            return posterior, self._linearization_fault(fn, joint), log_likelihood, loss

        if fn.is_affine(belief.dimension):
            joint = propagate(self.rule, fn, belief)
            posterior, code, log_likelihood, loss = take_in(joint)
            is_plain = seen.log_odds is None and fn.sensor_mixtures is None
            if is_plain and math.prod(joint.state.batch_shape) > size:
                # A linear sensor follows an outlier exactly, unless merging has misled it.
                misfit = mean_nis(*lax.stop_gradient((joint, seen.y)), seen.observed)
                loss += jnp.where(loss > 0, _unexplained(seen, misfit), 0)
            return Outcome(posterior, code, log_likelihood, loss)
        pieces = refine(fn, belief, self._budgets(fn), self.tolerance)
        # A subspace that holds some of the noise does not say how the states' shapes differ.
        input_matrix = pieces.subspace.input_matrix if pieces.subspace and fn.additive else None
        if seen.log_odds is None:
            posterior, code, log_likelihood, loss = loops.cond(
                uses_only_first(pieces.leaves.log_shares, size),
                lambda: take_in(pieces.first(size).fitted(self.rule)),
                lambda: take_in(pieces.fitted(self.rule), input_matrix),
            )
            loss += _unexplained(seen, pieces.misfit)
        else:
            posterior, code, log_likelihood, loss = take_in(pieces.fitted(self.rule), input_matrix)
        code = first_fault((fn.valid & ~pieces.defined, Fault.OBSERVATION_NOT_FINITE), code)
        return Outcome(posterior, code, log_likelihood, pieces.error_estimate + loss)
