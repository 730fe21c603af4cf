"""One sequence or several, laid end to end so that a single scan serves them all.

The negative log-likelihood of a model's parameters, and its gradient.

Whether code that was compiled for a user's `build` still holds.

`build` makes new functions in every call, and they may read values that have changed since.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import checks
from .._jax.jaxprs import is_reverse_only
from .._jax.random import Seed
from .._jax.status import Status
from .._jax.versions import Version, version_of
from ..filters.drivers.algorithm import Estimator
from ..filters.drivers.run import checked_data
from ..models.binding import given_noise
from ..models.clutter import Cluttered
from ..models.data import as_rows, example_observation
from ..models.functions import IndependentNoise, Likelihood, NonAdditive, probability_at
from ..models.measurement import as_inputs
from ..models.state_space import AbstractModel
from .optimizer import Sample
from .parameters import Parameters


class Sequences(NamedTuple):
    """`owners` says which sequence each row is from. With one, `is_first` is None."""

    observations: Float[Array, "t *j m"]
    inputs: PyTree
    is_scored: Bool[Array, " t"]
    is_first: Bool[Array, " t"] | None
    owners: Int[Array, " t"]


def _depth(x: Any) -> int:
    if isinstance(x, list | tuple):
        return 1 + max(map(_depth, x), default=0)
    return np.ndim(x)


def _are_several(observations: Any, inputs: Any, model: AbstractModel) -> bool:
    depth = _depth(observations)
    if depth != 2 or model._has_clutter or not isinstance(observations, list | tuple):
        return depth == 3 + model._has_clutter
    # These are either rows, or sequences of single numbers.
    lengths = {len(x) if _depth(x) else None for x in observations}
    if None in lengths or lengths == {1}:
        return False
    if len(lengths) > 1:
        return True
    if model._has_likelihood:
        raise ValueError(
            "`observations` is a list of vectors, which may be rows or sequences. Give one array "
            "of shape (T, m), or a list of such arrays."
        )
    with contextlib.suppress(Exception):
        first = as_inputs(None if inputs is None else inputs[0], "u", model.prior.means.dtype)
        u = jax.tree.map(lambda x: x[0], first)
        return jax.eval_shape(lambda: example_observation(model, u)).shape == (1,)
    return False


def _each(inputs: Any, count: int, is_stacked: bool) -> list:
    if inputs is None:
        return [None] * count
    if isinstance(inputs, list | tuple) and len(inputs) == count:
        return list(inputs)
    if is_stacked and all(np.shape(x)[:1] == (count,) for x in jax.tree.leaves(inputs)):
        return [jax.tree.map(lambda x, i=i: x[i], inputs) for i in range(count)]
    raise ValueError(
        f"`observations` holds {count} sequences, so `inputs` must be a list of as many."
    )


def as_sequences(
    observations: Any, inputs: Any, model: AbstractModel, skip: int, throw: bool
) -> Sequences:
    """In the working precision, which is as for `run_filter`."""
    given, several = [(observations, inputs)], _are_several(observations, inputs, model)
    if several:
        each = _each(inputs, len(observations), not isinstance(observations, list | tuple))
        given = list(zip(observations, each, strict=True))
    dtype, parts = checks.float_dtype(model.prior.means, *(ys for ys, _ in given)), []
    for index, (ys, us) in enumerate(given):
        try:
            parts.append(checked_data(model, as_rows(ys, model), us, dtype, throw))
        except (TypeError, ValueError) as error:
            if several:
                error.add_note(f"This is in sequence {index}.")
            raise
    lengths = [len(ys) for ys, _ in parts]
    if max(lengths) <= skip:
        raise ValueError(f"`skip` is {skip}, so no step of `observations` is left to be scored.")
    xp = jnp if checks.is_traced(parts) else np
    if model._has_clutter:
        longest = max(ys.shape[1] for ys, _ in parts)
        parts = [
            (xp.pad(ys, [(0, 0), (0, longest - ys.shape[1]), (0, 0)], constant_values=np.nan), us)
            for ys, us in parts
        ]
    try:
        ys, us = jax.tree.map(lambda *x: xp.concatenate(x), *parts)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The sequences, and their `inputs`, may differ only in their length: {error}"
        ) from error
    times = np.concatenate([np.arange(length) for length in lengths])
    owners = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return Sequences(ys, us, times >= skip, times == 0 if several else None, owners)  # type: ignore[arg-type]


_MOST_FORWARD = 16
"""Up to this many coordinates, derivatives are taken forwards. That compiles in a third of the
time, keeps no history, and gives each step's gradient, from which the Hessian is guessed."""


class Diagnostics(NamedTuple):
    """The first fault and its sequence, and the estimator's accuracy report."""

    status: Status
    sequence: Int[Array, ""]
    accuracy: PyTree


class Objective(eqx.Module):
    filter: Estimator
    build: Callable
    parameters: Parameters
    data: Sequences
    seed: Seed | None

    def _terms(self, point: Float[Array, " p"]) -> tuple[Float[Array, " t"], Diagnostics]:
        values = self.parameters.split(self.parameters.entries(point))
        model = self.build(self.parameters.tree(values))
        scores, statuses, accuracy = self.filter._step_log_likelihoods(
            model, self.data.observations, self.data.inputs, self.seed, self.data.is_first
        )
        first = jnp.argmax(statuses.code != 0)
        status = jax.tree.map(lambda x: x[first], statuses)
        report = Diagnostics(status, jnp.asarray(self.data.owners)[first], accuracy)
        return jnp.where(self.data.is_scored, -scores, 0), report

    def __call__(self, point: Float[Array, " p"]) -> Sample:
        if (forward := self._forward(point)) is not None:
            slopes, (terms, report) = forward
            gradient, outer = slopes.sum(0), jnp.matmul(slopes.T, slopes, precision="highest")
        else:
            terms, pull, report = jax.vjp(self._terms, point, has_aux=True)
            (gradient,), outer = pull(jnp.ones_like(terms)), None
        value = jnp.where(report.status.ok, jnp.sum(terms), jnp.nan)
        return Sample(point, value, gradient, outer, report)

    def _forward(self, point: Float[Array, " p"]) -> tuple | None:
        """Each term's gradient, unless that is too costly or the model has only a reverse one."""

        def twice(point: Array) -> tuple:
            found = self._terms(point)
            return found[0], found

        if len(point) > _MOST_FORWARD:
            return None
        try:
            traced, shapes = jax.make_jaxpr(jax.jacfwd(twice, has_aux=True), return_shape=True)(
                point
            )
        except (NotImplementedError, TypeError, ValueError):
            return None  # Any other error is met again in reverse mode.
        if is_reverse_only(traced.jaxpr):
            return None
        leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, point)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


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
    model, settings = whole._single_target, whole._settings
    x, y = model.prior.means[0].astype(y.dtype), jnp.atleast_2d(y)[0]

    def of(form: Any) -> list:
        if isinstance(form, Likelihood):
            return [form.log_prob(y, x, u)]
        if isinstance(form, Cluttered):
            return [
                form._detection_probability(u, x),
                form._densities(y[None], u),
                of(form.observation),
            ]
        noise, duration = given_noise(form, u, "model"), getattr(form, "duration", None)
        v = [jnp.zeros(_dimension(noise), x.dtype)] if isinstance(form, NonAdditive) else []
        return [form.fn(x, *v, u), noise, duration(u) if callable(duration) else None]

    transition = getattr(model, "transition", None)
    found = [of(form) for mode in model._modes for form in (mode.dynamics, mode.observation)]
    found.append([probability_at(setting, name, x, u) for name, setting in settings.items()])
    leaves = jax.tree.leaves([whole, found, transition(u) if callable(transition) else None])
    return [leaf for leaf in leaves if eqx.is_array_like(leaf)]


def _dimension(noise: Any) -> int:
    if eqx.is_array(noise):
        return len(noise)
    return noise._size if isinstance(noise, IndependentNoise) else noise.means.shape[-1]
