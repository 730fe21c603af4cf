"""Drawing measurements from any sensor: a function with its noise, or a `Likelihood`'s sampler."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._jax import random
from .._jax.random import Seed
from ..densities.components import DiagonalGaussian
from ..densities.spaces.space import Space
from .binding import observation_at
from .bound_function import BoundFunction
from .clutter import Cluttered
from .functions import Likelihood, as_output, call_function
from .sensors import map_sensors
from .state_space import AbstractModel, StateSpaceModel


def has_sampler(model: AbstractModel) -> bool:
    """Return whether every mode's measurement can be drawn."""
    sensors = [mode._sensor for mode in model._modes]
    return all(x.sample is not None for x in sensors if isinstance(x, Likelihood))


def check_can_simulate(model: AbstractModel, name: str) -> None:
    """Raise if the observations of the argument `name` cannot be simulated."""
    map_sensors(lambda sensor: _check_can_draw(sensor.model, name), model)


def _check_can_draw(model: AbstractModel, name: str) -> None:
    if not has_sampler(model):
        raise TypeError(
            f"`{name}` has a Likelihood without `sample`, so its observations cannot be drawn. "
            "Give it one: gm.Likelihood(log_prob, sample), where sample(key, x, u) returns one y."
        )
    for mode in model._modes:
        lacks_region = isinstance(mode.observation, Cluttered) and mode.observation.region is None
        if lacks_region and mode._has_likelihood:
            raise ValueError(
                f"`{name}` has a Likelihood in clutter. To simulate that, give its Cluttered the "
                "`region` in which the clutter falls."
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _BoundSampler(BoundFunction):
    """A `Likelihood`'s sampler for one step. Only `draw` is random: `fn` has a fixed seed."""

    sample: Callable[[Float[Array, " d"], Seed], Float[Array, " m"]]

    def draw(self, states: Float[Array, "d n"], seed: Seed) -> Float[Array, "m n"]:
        def draw_one(state: Array, index: Array) -> Array:
            return self.sample(state, random.derive(seed, index))

        return jax.vmap(draw_one, (1, 0), 1)(states, jnp.arange(states.shape[1]))


def sampler_at(model: StateSpaceModel, u: PyTree, dtype: DTypeLike) -> BoundFunction:
    """Return the sensor of the step whose input is `u`, for drawing the target's measurement."""
    if not model._has_likelihood:
        return observation_at(model, u, dtype)
    sensor = model._watched(model._sensor)
    assert isinstance(sensor, Likelihood)
    label = "The `sample` of `observation`"

    def sample(coordinates: Array, seed: Seed) -> Array:
        assert sensor.sample is not None
        x = model._space.unflatten(coordinates)
        y = call_function(sensor.sample, label, key=random.as_key(seed), x=x, u=u)
        y = jnp.atleast_1d(as_output(y, dtype, label))
        if y.ndim != 1:
            raise ValueError(f"{label} must return a vector; got shape {y.shape}.")
        # A sampler of integers turns a NaN state or input into a number. `log_prob` does not.
        log_prob = call_function(sensor.log_prob, "The `log_prob` of `observation`", y=y, x=x, u=u)
        is_possible = jnp.isfinite(as_output(log_prob, dtype, "`log_prob`")).all()
        real_arguments = filter(eqx.is_inexact_array, jax.tree.leaves((x, u)))
        has_nan = jnp.stack([jnp.isnan(argument).any() for argument in real_arguments]).any()
        return jnp.where(has_nan & ~is_possible, jnp.nan, y)

    def fn(x: Array) -> Array:
        return sample(x, random.seed_or_fixed(None))

    state = jax.ShapeDtypeStruct((model.prior._num_coordinates,), dtype)
    zeros = jnp.zeros_like(jax.eval_shape(fn, state))
    return _BoundSampler(
        fn=fn,
        sample=sample,
        stored_noise=DiagonalGaussian.of(zeros, zeros),
        additive=True,
        state_space=model._space,
        space=Space(),
        valid=jnp.ones((), bool),
        u=u,
        fixed_linearization=False,
    )
