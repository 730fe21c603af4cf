"""What `fit_model` minimises: the negative log-likelihood of the data, as a filter computes it.

By the prediction error decomposition, it is a sum over the steps:

    f(z) = −Σₜ log p(yₜ | y₁ … yₜ₋₁, θ(z))

where θ(z) are the parameters at the unconstrained coordinates z (Särkkä and Svensson, "Bayesian
Filtering and Smoothing", who call it the energy function).
"""

import contextlib
import functools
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
from ..densities.spaces.parts import dtype_of, is_named
from ..filters.drivers.algorithm import Estimator
from ..filters.drivers.known_noise import with_known_noise
from ..filters.drivers.run import checked_data
from ..models.clutter import Cluttered
from ..models.data import as_coordinates, as_rows, example_observation, num_rows, working_dtype
from ..models.factoring import given_noise
from ..models.functions import IndependentNoise, Likelihood, NonAdditive, probability_at
from ..models.measurement import as_inputs
from ..models.sensors import map_sensors
from ..models.state_space import AbstractModel
from .evaluation import Evaluation
from .parameters import Parameters, call_with_parameters

_MAX_FORWARD_MODE = 16
"""Up to this many coordinates, derivatives are taken in forward mode. That compiles in a third of
the time, keeps no history, and gives each step's gradient, whose outer products estimate the
Hessian."""


class Sequences(NamedTuple):
    """One sequence of observations or several, concatenated so that one scan filters them all.

    Attributes:
        is_scored: Whether a step counts in the log-likelihood.
        is_first: Whether a step begins a sequence; None if a single one was given.
        sequence_indices: The sequence that each step belongs to.
        had_parts: Whether the observations came as named parts.
    """

    observations: PyTree[Float[Array, "t *j m"]]
    inputs: PyTree
    is_scored: Bool[Array, " t"]
    is_first: Bool[Array, " t"] | None
    sequence_indices: Int[Array, " t"]
    had_parts: bool

    def scored_counts(self) -> Any:
        """How many numbers each step adds to the log-likelihood. A scan adds its size too."""
        counts = 0
        for ys in jax.tree.leaves(self.observations):
            is_observed = ys == ys  # NumPy arrays stay so.
            counts += is_observed.reshape(len(ys), -1).sum(1) + (ys.ndim == 3)
        return counts * self.is_scored


class Diagnostics(NamedTuple):
    """The first fault and its sequence, and the estimator's accuracy report."""

    status: Status
    sequence: Int[Array, ""]
    accuracy: PyTree


class Objective(eqx.Module):
    """f and its gradient, for the models that `build` makes from `parameters`."""

    filter: Estimator
    build: Callable
    parameters: Parameters
    data: Sequences
    seed: Seed | None

    def __call__(self, point: Float[Array, " n"]) -> Evaluation:
        """`point` holds the coordinates, and then the frames, which get no derivative."""
        z, frames = jnp.split(point, [len(self.parameters.coordinate_indices())])
        terms_at = functools.partial(self._terms, frames)
        forward = _forward_mode(terms_at, z)
        if forward is None:
            terms, pullback, diagnostics = jax.vjp(terms_at, z, has_aux=True)
            (gradient,) = pullback(jnp.ones_like(terms))
            outer_product = None
        else:
            jacobian, (terms, diagnostics) = forward
            gradient = jacobian.sum(0)
            outer_product = jnp.matmul(jacobian.T, jacobian, precision="highest")
        value = jnp.where(diagnostics.status.ok, jnp.sum(terms), jnp.nan)
        return Evaluation(point, value, gradient, outer_product, diagnostics)

    def _terms(
        self, frames: Array, z: Float[Array, " p"]
    ) -> tuple[Float[Array, " t"], Diagnostics]:
        """Each step's term of f."""
        values = self.parameters.split(self.parameters.entries(z, frames))
        model = call_with_parameters(self.build, "build", self.parameters.tree(values))
        model = with_known_noise(model)
        if self.data.had_parts:
            model = checks.altered(model, _reads_parts=True)
        log_likelihoods, statuses, accuracy = self.filter._step_log_likelihoods(
            model, self.data.observations, self.data.inputs, self.seed, self.data.is_first
        )
        first_failure = jnp.argmax(statuses.code != 0)
        status = jax.tree.map(lambda x: x[first_failure], statuses)
        sequence = jnp.asarray(self.data.sequence_indices)[first_failure]
        terms = jnp.where(self.data.is_scored, -log_likelihoods, 0)
        return terms, Diagnostics(status, sequence, accuracy)


def _forward_mode(terms_at: Callable, point: Float[Array, " p"]) -> tuple | None:
    """The Jacobian of `terms_at`, and its result; None if reverse mode is cheaper or needed."""
    if len(point) > _MAX_FORWARD_MODE:
        return None

    def terms_with_aux(point: Array) -> tuple:
        terms, diagnostics = terms_at(point)
        return terms, (terms, diagnostics)

    differentiate = jax.jacfwd(terms_with_aux, has_aux=True)
    try:
        traced, shapes = jax.make_jaxpr(differentiate, return_shape=True)(point)
    except (NotImplementedError, TypeError, ValueError):
        return None  # An error of any other cause is met again in reverse mode.
    if is_reverse_only(traced.jaxpr):
        return None
    leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, point)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def derivative_sizes(num_coordinates: int, num_entries: int, num_steps: int) -> dict[str, int]:
    """How many numbers the largest arrays that grow with the parameters hold, by their names."""
    p = num_coordinates
    sizes = {
        f"The Hessian's finite differences for the {p} parameters of `initial`": 2 * p**2,
        f"The covariance of the {num_entries} entries of `initial`": num_entries**2,
    }
    if p <= _MAX_FORWARD_MODE:
        sizes[f"The gradients of the {num_steps} steps of `observations`"] = num_steps * p
    return sizes


def as_sequences(
    observations: Any, inputs: Any, model: AbstractModel, skip: int, throw: bool
) -> Sequences:
    """Check the data that `fit_model` was given, and cast them to the precision of `run_filter`."""
    are_several = _are_several(observations, inputs, model)
    if are_several:
        is_stacked = not isinstance(observations, list | tuple)
        inputs = _inputs_per_sequence(inputs, len(observations), is_stacked)
    else:
        observations = [observations]
        inputs = [inputs]
    pairs = zip(observations, inputs, strict=True)
    converted = [as_coordinates(ys, model, us, "observations") for ys, us in pairs]
    observations = [ys for ys, _ in converted]
    dtype = working_dtype(model.prior.means, *observations)
    sequences = []
    for index, (ys, us) in enumerate(zip(observations, inputs, strict=True)):
        try:
            sequences.append(checked_data(model, as_rows(ys, model), us, dtype, throw))
        except (TypeError, ValueError) as error:
            if are_several:
                error.add_note(f"This is in sequence {index}.")
            raise
    lengths = [num_rows(ys) for ys, _ in sequences]
    if max(lengths) <= skip:
        raise ValueError(f"`skip` is {skip}, so no step of `observations` is left to be scored.")

    xp = jnp if checks.is_traced(sequences) else np

    def padded(scans: Any, size: int) -> Any:
        # A named sensor's last row is its flag, and must stay the last.
        end = scans.shape[1] - (model._sensor_names is not None)
        padding = xp.full((len(scans), size - scans.shape[1], scans.shape[2]), np.nan, scans.dtype)
        return xp.concatenate([scans[:, :end], padding, scans[:, end:]], 1)

    def join(*sequences: Any) -> Any:
        if sequences[0].ndim < 3:
            return xp.concatenate(sequences)
        size = max(scans.shape[1] for scans in sequences)
        return xp.concatenate([padded(scans, size) for scans in sequences])

    try:
        ys = jax.tree.map(join, *(ys for ys, _ in sequences))
        us = jax.tree.map(lambda *x: xp.concatenate(x), *(us for _, us in sequences))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The sequences, and their `inputs`, may differ only in their length: {error}"
        ) from error
    steps: Any = np.concatenate([np.arange(length) for length in lengths])
    indices: Any = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return Sequences(
        observations=ys,
        inputs=us,
        is_scored=steps >= skip,
        is_first=steps == 0 if are_several else None,
        sequence_indices=indices,
        had_parts=all(reader._reads_parts for _, reader in converted),
    )


def _ndim(x: Any) -> int:
    """The number of axes of an array, or of nested lists that may be ragged."""
    if isinstance(x, list | tuple):
        return 1 + max(map(_ndim, x), default=0)
    return np.ndim(x)


def _is_list_of_rows(observations: Any) -> bool:
    """Whether these are NamedTuples of numbers, which count as plain rows."""
    return isinstance(observations, list | tuple) and all(
        isinstance(row, tuple) and all(np.isscalar(x) for x in row) for row in observations
    )


def _are_several(observations: Any, inputs: Any, model: AbstractModel) -> bool:
    """Whether `observations` holds several sequences, and not the steps of one."""
    if is_named(observations) and not _is_list_of_rows(observations):
        return isinstance(observations, list)
    ndim = _ndim(observations)
    if model._has_clutter:
        return ndim == 4
    if ndim != 2 or not isinstance(observations, list | tuple):
        return ndim == 3
    # A list of vectors holds either steps, or sequences of scalar measurements.
    lengths = {len(x) if _ndim(x) else None for x in observations}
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
        first = as_inputs(None if inputs is None else inputs[0], "u", model._dtype)
        u = jax.tree.map(lambda x: x[0], first)
        return jax.eval_shape(lambda: example_observation(model, u)).shape == (1,)
    return False


def _inputs_per_sequence(inputs: Any, count: int, is_stacked: bool) -> list:
    if inputs is None:
        return [None] * count
    if isinstance(inputs, list | tuple) and len(inputs) == count:
        return list(inputs)
    if is_stacked and all(np.shape(x)[:1] == (count,) for x in jax.tree.leaves(inputs)):
        return [jax.tree.map(lambda x, i=i: x[i], inputs) for i in range(count)]
    raise ValueError(
        f"`observations` holds {count} sequences, so `inputs` must be a list of as many."
    )


class CacheKey(NamedTuple):
    """A static argument that makes `jit` compile an objective again if its `build` has changed.

    `build` makes new functions in every call, and they may read values that have changed since
    they were compiled.

    Attributes:
        version: What the model's functions compute.
        structure: The model's static settings.
    """

    version: Version
    structure: Any

    @staticmethod
    def of(build: Callable, model: AbstractModel) -> "CacheKey":
        unversioned = checks.altered(model, _version=None)
        structure = jax.tree.structure(jax.tree.map(lambda _: None, unversioned, is_leaf=callable))
        return CacheKey(version_of(Partial(_model_outputs, build)), structure)

    def record(self, objective: Objective) -> None:
        """Record what the model's functions compute. Each compilation must call this."""
        y, u = jax.tree.map(lambda x: x[0], (objective.data.observations, objective.data.inputs))
        self.version.note(Partial(_model_outputs, objective.build), objective.parameters, y, u)


def _model_outputs(build: Callable, parameters: Parameters, y: PyTree, u: PyTree) -> list:
    """The arrays of the model at the start, and what each of its functions returns in one step."""
    model = call_with_parameters(build, "build", parameters.tree(parameters.starts))
    single_target = model._single_target
    point = single_target.prior._coordinates[0].astype(dtype_of(y))
    x = single_target._space.unflatten(point)

    def outputs_of(function: Any, y: Any = None) -> list:
        if isinstance(function, Likelihood):
            return [function.log_prob(y, x, u)]
        if isinstance(function, Cluttered):
            return [
                function._detection_probability(u, point),
                function._densities(y[None], u),
                outputs_of(function.observation, y),
            ]
        noise = given_noise(function, u, "model")
        if isinstance(function, NonAdditive):
            output = function.fn(x, jnp.zeros(_noise_dimension(noise), point.dtype), u)
        else:
            output = function.fn(x, u)
        names = ("duration", "max_step_size", "jump_times")
        settings = [getattr(function, name, None) for name in names]
        return [output, noise, *(setting(u) for setting in settings if callable(setting))]

    outputs = [model]
    for mode in single_target._modes:
        outputs.append(outputs_of(mode.dynamics))
        outputs.append(
            map_sensors(lambda x, y: outputs_of(x.model.observation, jnp.atleast_2d(y)[0]), mode, y)
        )
    outputs += [
        probability_at(setting, name, point, u) for name, setting in model._settings.items()
    ]
    transition = getattr(single_target, "transition", None)
    if callable(transition):
        outputs.append(transition(u))
    return [leaf for leaf in jax.tree.leaves(outputs) if eqx.is_array_like(leaf)]


def _noise_dimension(noise: Any) -> int:
    if eqx.is_array(noise) or isinstance(noise, tuple):
        return len(noise)
    return noise._size if isinstance(noise, IndependentNoise) else noise.means.shape[-1]
