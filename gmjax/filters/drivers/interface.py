"""The interface of every filter."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._jax import checks
from ..._jax.checks import check_memory
from ..._jax.random import Seed, as_seed
from ..._jax.status import Status, nan_if, throw_if_failed
from ..._jax.warnings import InaccurateStep, warn_of_run, warn_of_step
from ...densities.components import Components
from ...densities.dirac_mixture import Mixture, check_mixture, to_density, to_factored
from ...densities.gaussian_mixture import GaussianMixture
from ...densities.spaces.parts import dtype_of
from ...models.data import as_coordinates, as_row, cast_observations, check_prior
from ...models.factoring import factor_noises, prior_of
from ...models.measurement import Measurement, as_inputs
from ...models.scan_lengths import jit_without_scan_lengths
from ...models.state_space import AbstractModel, StateSpaceModel, check_model
from .algorithm import AbstractAlgorithm, check_call, check_state, sizes_of
from .custom import Step, custom_predict, custom_restore_size, custom_start, custom_update
from .known_noise import jit_with_known_noise
from .readings import apply_readings
from .scan import StepRecord, scan_filter
from .state import Code, FilterState, Outcome
from .steps import init_step, predict_step

_STEP = "the Step that your own filter's `{}` is given. To step through a model, call `{}`"


class AbstractFilter(AbstractAlgorithm):
    """A filter. Run it with `run_filter`, or step by step with `init`, `predict` and `update`.

    A random filter combines `key` with a count of the calls made so far. Passing the same key to
    every call is therefore safe, and gives the same result as `run_filter` with that key.
    With `throw=False` a failure is left in `state.status` and not raised.

    A new filter defines `start`, `propagate` and `correct`. They get a fresh key each time if the
    class sets `is_random = True`, and otherwise None.
    """

    def __check_init__(self) -> None:
        checks.check_overrides(self, AbstractFilter, ["start", "propagate", "correct"], "_predict")

    def init(
        self,
        model: AbstractModel,
        *,
        key: PRNGKeyArray | None = None,
        throw: bool = True,
        max_bytes: float | None = None,
    ) -> FilterState:
        """The state for the model's prior, in its dtype. `max_bytes` is as for `run_filter`."""
        seed = check_call(self, model, None, key, draws=self._holds_particles is not False)
        check_memory(sizes_of(self, model).arrays, model._dtype.itemsize, max_bytes)
        check_prior(model, model._dtype)
        state = _init(self, model, seed)
        return throw_if_failed(state, state.status) if checks.flag(throw, "throw") else state

    def predict(
        self,
        model: AbstractModel,
        state: FilterState,
        u: Any = None,
        *,
        key: PRNGKeyArray | None = None,
        throw: bool = True,
    ) -> FilterState:
        """The state after one prediction, with this step's input u."""
        state = check_state(state)
        seed = check_call(self, model, state, key)
        state = _predict(self, model, state, as_inputs(u, "u", state._belief.dtype), seed)
        warn_of_step(self._accuracy_check(model), state.error_estimate, state.step)
        return throw_if_failed(state, state.status) if checks.flag(throw, "throw") else state

    def update(
        self,
        model: AbstractModel,
        state: FilterState,
        y: Any,
        u: Any = None,
        *,
        key: PRNGKeyArray | None = None,
        throw: bool = True,
    ) -> tuple[FilterState, Float[Array, ""]]:
        """The state after the update with an observation y of shape (m,), and its log-likelihood.

        NaN, None, `pandas.NA` or a mask marks a missing entry, or the whole of y as missing. In
        clutter, y is a scan of shape (J, m). For named sensors it is a dict, which may leave out
        those that are silent.
        """
        state = check_state(state)
        seed = check_call(self, model, state, key)
        throw = checks.flag(throw, "throw")
        dtype = state._belief.dtype
        u = as_inputs(u, "u", dtype)
        y, model = as_coordinates(y, model, u, "y", has_time_axis=False)
        y = cast_observations(model, as_row(y, model), u, dtype, "y", throw)
        state, log_likelihood, error_estimate = _update(self, model, state, y, u, seed)
        warn_of_step(self._accuracy_check(model), error_estimate, state.step)
        result = state, log_likelihood
        return throw_if_failed(result, state.status) if throw else result

    def start(self, prior: GaussianMixture, key: PRNGKeyArray | None) -> Mixture:
        """The filter's approximation of the prior. Its kind and size are kept from step to step."""
        check_mixture(prior, "prior")
        belief, code = self._start(to_factored(prior)[0], _seed(key, self._holds_particles))
        return nan_if(to_density(belief), code != 0)

    def propagate(self, density: Mixture, dynamics: Step, key: PRNGKeyArray | None) -> Mixture:
        """The predicted density, one step later. A `GaussianMixture` may grow."""
        check_mixture(density, "density")
        checks.instance(dynamics, Step, "dynamics", _STEP.format("propagate", "predict"))
        belief, _ = to_factored(density)
        outcome = self._at_step(None)._predict(
            dynamics._model, belief, dynamics._u, _seed(key, self._holds_particles)
        )
        return nan_if(to_density(outcome.belief), outcome.code != 0)

    def correct(
        self, density: Mixture, observation: Step, y: Float[Array, " m"], key: PRNGKeyArray | None
    ) -> tuple[Mixture, Float[Array, ""]]:
        """The posterior given y, and the log-likelihood of y. It is skipped if all is missing."""
        check_mixture(density, "density")
        checks.instance(observation, Step, "observation", _STEP.format("correct", "update"))
        if observation._measurement is None:
            raise TypeError("`observation` must be the Step of an observation; got the dynamics.")
        self._check(observation._model)
        belief, _ = to_factored(density)
        y = jnp.asarray(checks.numeric(y, "y"), belief.dtype)
        measurement = observation._measurement._replace(y=y)
        belief, code, log_likelihood, *_ = self._at_step(None)._update(
            observation._model, belief, measurement, observation._u, _seed(key)
        )
        assert log_likelihood is not None
        log_likelihood = log_likelihood - observation._missing_correction
        return nan_if((to_density(belief), log_likelihood), code != 0)

    # The methods of `Estimator`.

    def _check_call(self, model: Any, key: PRNGKeyArray | None, name: str) -> Seed | None:
        return check_call(self, check_model(model, name), None, key)

    def _largest_arrays(self, model: AbstractModel, num_detections: int) -> dict[str, int]:
        return sizes_of(self, model).arrays

    def _step_log_likelihoods(
        self,
        model: AbstractModel,
        observations: PyTree[Float[Array, "t *j m"]],
        inputs: PyTree,
        seed: Seed | None,
        is_first: Bool[Array, " t"] | None,
    ) -> tuple[Float[Array, " t"], Status, InaccurateStep | None]:
        def keep(now: StepRecord) -> tuple[Array, Status]:
            return now.log_likelihood, now.after.status

        model, prior = factor_noises(model, dtype_of(observations))
        state = init_step(self, model, prior, seed)
        rows = observations, inputs, None
        totals, kept = scan_filter(self, model, state, rows, seed, keep, is_first=is_first)
        log_likelihoods, statuses = kept
        return log_likelihoods, statuses, totals.inaccurate_step

    def _warn_of_accuracy(self, report: InaccurateStep | None) -> None:
        warn_of_run(report)

    # These call a user's `start`, `propagate` and `correct`. gmjax's own filters override them.

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        return custom_start(self, prior, seed)

    def _restore_size(
        self, model: StateSpaceModel, belief: Components, seed: Seed | None
    ) -> Components:
        return custom_restore_size(self, model, belief)

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        return custom_predict(self, model, belief, u, seed)

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        measurement: Measurement,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        return custom_update(self, model, belief, measurement, u, seed)


def _seed(key: Any, is_needed: bool | None = False) -> Seed | None:
    return None if key is None and not is_needed else as_seed(key)


@jit_without_scan_lengths
def _init(filter: AbstractFilter, model: AbstractModel, seed: Seed | None) -> FilterState:
    return init_step(filter, model, prior_of(model, model._dtype), seed)


_predict = jit_without_scan_lengths(predict_step)


@jit_with_known_noise
def _update(
    filter: AbstractFilter,
    model: AbstractModel,
    state: FilterState,
    y: PyTree[Float[Array, "*j m"]],
    u: PyTree,
    seed: Seed | None,
) -> tuple[FilterState, Float[Array, ""], Float[Array, ""] | None]:
    return apply_readings(filter, model, state, y, u, seed)[:3]
