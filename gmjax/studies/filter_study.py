"""One run of a study of filters."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._checks import checks
from .._checks.status import Fault
from .._xla.random import as_seed
from ..binding.factoring import prepare
from ..binding.inputs import as_inputs
from ..binding.resolution import check_prior
from ..densities.components import Components
from ..densities.either import to_density
from ..models.clutter import in_order
from ..models.state_space import AbstractModel, check_model
from ..running.driver import drive
from ..running.half_steps import init_step
from ..running.interface import AbstractFilter
from ..running.validation import check_call, sizes_of
from ..simulation.simulate import simulate
from ..smoothers.passes import backward
from ..smoothers.run import recorded, smoothing_sizes
from . import metrics
from .probes import Probes
from .results import StudyResult


class FilterStudy(eqx.Module):
    """A checkpoint names its settings by these fields."""

    filters: tuple[AbstractFilter, ...]
    model: AbstractModel
    truth: AbstractModel
    inputs: PyTree
    key: Array
    num_steps: int = eqx.field(static=True)
    key_kind: str = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    result: ClassVar[type] = StudyResult

    @staticmethod
    def of(
        filters: tuple,
        model: AbstractModel,
        truth: AbstractModel,
        inputs: Any,
        key: PRNGKeyArray,
        num_steps: int,
        smooth: bool,
    ) -> "FilterStudy":
        for filter in filters:
            check_call(filter, model, None, key)
        if check_model(truth, "truth")._has_clutter != model._has_clutter:
            raise ValueError(
                "Either both `truth` and `model` have a Cluttered observation, or neither."
            )
        if truth._has_likelihood:
            raise TypeError(
                "A Likelihood cannot be simulated. Pass a `truth` whose observation can be."
            )
        dimension = model.prior.means.shape[-1]
        checks.shape(truth.prior.means, ("K", dimension), "truth.prior.means", " to match `model`")
        inputs = as_inputs(inputs, "inputs", model.prior.means.dtype, num_steps)
        check_prior(model, model.prior.means.dtype)
        return FilterStudy(
            filters,
            model,
            truth,
            inputs,
            jax.random.key_data(key),
            num_steps,
            str(jax.random.key_impl(key)),
            bool(smooth),
        )

    @property
    def dtype(self) -> Any:
        return self.model.prior.means.dtype

    def largest_arrays(self, filter: AbstractFilter) -> dict[str, int]:
        if self.smooth:
            return smoothing_sizes(filter, self.model, self.num_steps).arrays
        return sizes_of(filter, self.model).arrays

    def probes(self) -> Probes:
        return Probes(self.filters, self.model, self.truth, self.inputs, self.num_steps)

    def run(self, index: Int[Array, ""]) -> Float[Array, "filters 5"]:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl=self.key_kind), index)
        states, observations = simulate(self.truth, self.num_steps, key=key, inputs=self.inputs)
        dtype = self.model.prior.means.dtype
        observations = in_order(observations) if self.model._has_clutter else observations
        data = observations.astype(dtype), self.inputs, states.astype(dtype)
        return jnp.stack(
            [self._score(f, data, as_seed(key) if f.is_random else None) for f in self.filters]
        )

    def _score(self, filter: AbstractFilter, data: tuple, seed: Array | None) -> Float[Array, "5"]:
        observations, inputs, states = data
        if self.smooth:
            run = recorded(filter, self.model, observations, inputs, seed, "last")
            scores, _, status = backward(run, _metrics, states)
        else:
            model, prior = prepare(self.model, states.dtype)
            # Each density is scored and dropped, so that no history of particles is kept.
            (state, *_), scores = drive(
                filter,
                model,
                init_step(filter, model, prior, seed),
                data,
                seed,
                lambda now: _metrics(now.after._belief, now.extra),
            )
            status = state.status
        is_lost = ~jnp.all(jnp.isfinite(states), 1)
        step = jnp.argmax(is_lost)
        is_first = jnp.any(is_lost) & (status.ok | (status.step < 0) | (step <= status.step))
        code = jnp.where(is_first, Fault.TRUTH_NOT_FINITE, status.code)
        fault = jnp.stack([code, jnp.where(is_first, step, status.step)]).astype(states.dtype)
        return jnp.concatenate([jnp.where(code == 0, jnp.mean(scores, 0), jnp.nan), fault])


def _metrics(belief: Components, x: Float[Array, " d"]) -> Float[Array, "3"]:
    density = to_density(belief)
    return jnp.stack([metric(density, x) for metric in (metrics.mse, metrics.lpe, metrics.nees)])
