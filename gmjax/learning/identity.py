"""Whether code that was compiled for a user's `build` still holds.

`build` makes new functions in every call, and they may read values that have changed since.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .._checks import checks
from .._xla.versions import Version, version_of
from ..binding.factoring import given_noise
from ..models.clutter import Cluttered
from ..models.forms import Likelihood, NonAdditive, chance_at
from ..models.independent_noise import IndependentNoise
from ..models.state_space import AbstractModel
from .parameters import Parameters


class Identity(NamedTuple):
    """What the model's functions do, and its settings."""

    version: Version
    settings: Any

    @staticmethod
    def of(build: Callable, model: AbstractModel) -> "Identity":
        bare = jax.tree.map(lambda _: None, checks.altered(model, _version=None), is_leaf=callable)
        return Identity(version_of(Partial(_calls, build)), jax.tree.structure(bare))

    def note(self, build: Callable, parameters: Parameters, y: Array, u: PyTree) -> None:
        """Each compilation must call this, with one step of its data."""
        self.version.note(Partial(_calls, build), parameters, y, u)


def _calls(build: Callable, parameters: Parameters, y: Array, u: PyTree) -> list:
    """The model's numbers, and what each of its functions returns."""
    whole = build(parameters.tree(parameters.starts))
    model, settings = getattr(whole, "_single", whole), getattr(whole, "_settings", {})
    x, y = model.prior.means[0].astype(y.dtype), jnp.atleast_2d(y)[0]

    def of(form: Any) -> list:
        if isinstance(form, Likelihood):
            return [form.log_prob(y, x, u)]
        if isinstance(form, Cluttered):
            return [form._chance(u, x), form._densities(y[None], u), of(form.observation)]
        noise, duration = given_noise(form, u, "model"), getattr(form, "duration", None)
        v = [jnp.zeros(_dimension(noise), x.dtype)] if isinstance(form, NonAdditive) else []
        return [form.fn(x, *v, u), noise, duration(u) if callable(duration) else None]

    transition = getattr(model, "transition", None)
    found = [of(form) for mode in model._modes for form in (mode.dynamics, mode.observation)]
    found.append([chance_at(setting, name, x, u) for name, setting in settings.items()])
    leaves = jax.tree.leaves([whole, found, transition(u) if callable(transition) else None])
    return [leaf for leaf in leaves if eqx.is_array_like(leaf)]


def _dimension(noise: Any) -> int:
    if eqx.is_array(noise):
        return len(noise)
    return noise._size if isinstance(noise, IndependentNoise) else noise.means.shape[-1]
