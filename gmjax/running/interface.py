"""The interface of every filter."""

from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import checks
from .._checks.accuracy import warn_of_step
from .._checks.limits import check_memory
from .._checks.status import spoil, throw_if_failed
from .._xla.meshes import jit_on_mesh
from .._xla.random import Seed, as_seed
from ..binding.factoring import prior_of
from ..binding.inputs import as_inputs
from ..binding.observations import as_row, for_model
from ..binding.resolution import check_prior
from ..binding.sighting import Sighting
from ..densities.components import Components
from ..densities.either import Mixture, to_density, to_working_form
from ..densities.gaussian_mixture import GaussianMixture
from ..models.state_space import AbstractModel, StateSpaceModel
from . import authored
from .author_view import Step
from .half_steps import init_step, predict_step, update_step
from .method import AbstractMethod
from .simplifying import jit_simplified
from .state import Code, FilterState, Outcome
from .validation import check_call, check_state, sizes_of


class AbstractFilter(AbstractMethod):
    """A filter. Run it with `run_filter`, or step by step with `init`, `predict` and `update`.

    A random filter combines `key` with a count of the calls made so far. Passing the same key to
    every call is therefore safe, and gives the same result as `run_filter` with that key.
    With `throw=False` a failure is left in `state.status` and not raised.

    A new filter defines `start`, `propagate` and `correct`. They get a fresh key each time if the
    class sets `is_random = True`, and otherwise None.
    """

    def __check_init__(self) -> None:
        checks.written_one_way(self, AbstractFilter, ["start", "propagate", "correct"], "_predict")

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
        check_memory(sizes_of(self, model).arrays, model.prior.means.dtype.itemsize, max_bytes)
        check_prior(model, model.prior.means.dtype)
        state = _init(self, model, seed)
        return throw_if_failed(state, state.status) if throw else state

    def predict(
        self,
        model: AbstractModel,
        state: FilterState,
        u: Any = None,
        *,
        key: PRNGKeyArray | None = None,
        throw: bool = True,
    ) -> FilterState:
        """Move the state one step on, with this step's input u."""
        seed = check_call(self, model, check_state(state), key)
        state = _predict(self, model, state, as_inputs(u, "u", state._belief.dtype), seed)
        warn_of_step(state.error_estimate, state.step)
        return throw_if_failed(state, state.status) if throw else state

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
        """Take in an observation y of shape (m,), and return its log-likelihood too.

        NaN, None, `pandas.NA` or a mask marks a missing entry, or the whole of y as missing. In
        clutter, y is a scan of shape (J, m).
        """
        seed = check_call(self, model, check_state(state), key)
        dtype = state._belief.dtype
        u = as_inputs(u, "u", dtype)
        y = for_model(model, as_row(y, model), u, dtype, "y", throw)
        result = _update(self, model, state, y, u, seed)
        warn_of_step(result[0].error_estimate, result[0].step)
        return throw_if_failed(result, result[0].status) if throw else result

    def start(self, prior: GaussianMixture, key: PRNGKeyArray | None) -> Mixture:
        """The density that stands for the prior. Its kind and size are kept from step to step."""
        belief, code = self._start(to_working_form(prior)[0], _seed(key))
        return spoil(to_density(belief), code != 0)

    def propagate(self, density: Mixture, dynamics: Step, key: PRNGKeyArray | None) -> Mixture:
        """The density one step later. A `GaussianMixture` may grow."""
        found = self._predict(dynamics._model, to_working_form(density)[0], dynamics._u, _seed(key))
        return spoil(to_density(found.belief), found.code != 0)

    def correct(
        self, density: Mixture, observation: Step, y: Float[Array, " m"], key: PRNGKeyArray | None
    ) -> tuple[Mixture, Float[Array, ""]]:
        """The posterior given y, and the log-likelihood of y. It is skipped if all is missing."""
        assert observation._sighting is not None
        belief, sighting = to_working_form(density)[0], observation._sighting._replace(y=y)
        belief, code, score, _ = self._update(
            observation._model, belief, sighting, observation._u, _seed(key)
        )
        assert score is not None
        return spoil((to_density(belief), score - observation._filler), code != 0)

    # The rest is the working form of those three, which gmjax's own filters define directly.

    def _start(self, prior: Components, seed: Seed | None) -> tuple[Components, Code]:
        return authored.start(self, prior, seed)

    def _settle(self, model: StateSpaceModel, belief: Components, seed: Seed | None) -> Components:
        return authored.settle(self, model, belief)

    def _predict(
        self, model: StateSpaceModel, belief: Components, u: PyTree, seed: Seed | None
    ) -> Outcome:
        return authored.predict(self, model, belief, u, seed)

    def _update(
        self,
        model: StateSpaceModel,
        belief: Components,
        sighting: Sighting,
        u: PyTree,
        seed: Seed | None,
    ) -> Outcome:
        return authored.update(self, model, belief, sighting, u, seed)


def _seed(key: PRNGKeyArray | None) -> Seed | None:
    return None if key is None else as_seed(key)


@jit_on_mesh
def _init(filter: AbstractFilter, model: AbstractModel, seed: Seed | None) -> FilterState:
    return init_step(filter, model, prior_of(model, model.prior.means.dtype), seed)


_predict = jit_on_mesh(predict_step)
_update = jit_simplified(update_step)
