"""Observations as users give them, turned into arrays in the working precision.

Here too are the warnings that this precision is too coarse. They are given when a state or an
observation is so far from the origin that its rounding error nears its standard deviation.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._jax import checks
from .._jax.warnings import checked_cast, is_below_precision, warn_of_precision_if
from ..densities.components import Components
from ..densities.gaussian_mixture import Diagonal, GaussianMixture
from ..densities.spaces.covariances import assemble_covariance
from ..densities.spaces.parts import as_parts, check_rotations, is_named
from ..densities.spaces.space import Space
from .binding import observation_at, observation_space, refuse_array_for_parts
from .clutter import flag_scans, sort_detections, unflag_scans
from .functions import Additive, IndependentNoise, is_by_part
from .measurement import as_inputs
from .sensors import Sensor, given_readings, map_sensors
from .state_space import AbstractModel

T = TypeVar("T")
M = TypeVar("M", bound=AbstractModel)


def as_coordinates(
    observations: Any, model: M, inputs: Any, name: str, has_time_axis: bool = True
) -> tuple[Any, M]:
    """Return observations with named parts as an array of coordinates, and a model that knows it.

    They must be like what the sensor returns. Any other observations are returned as they are. For
    named sensors they are a dict, which is converted entry by entry.
    """
    if model._sensor_names is not None:
        return _named_coordinates(observations, model, inputs, name, has_time_axis)
    is_missing = checks.is_missing(observations)
    is_missing |= isinstance(observations, float) and math.isnan(observations)
    if not (is_named(observations) or is_missing) or model._has_clutter:
        return observations, model
    may_be_plain = is_missing or isinstance(observations, list | tuple)
    if model._has_likelihood:
        if may_be_plain:
            return observations, model
        raise TypeError(f"`{name}` must be an array, since the observation is a Likelihood.")
    u = as_inputs(inputs, "inputs" if has_time_axis else "u", model._dtype)
    space = _cached_space(model, u, has_time_axis)
    if may_be_plain and not space.is_named:
        return observations, model
    model = checks.altered(model, _reads_parts=True)
    if is_missing:
        return observations, model
    ys = space.checked_flatten(observations, f"`{name}`")
    if ys.ndim != 1 + has_time_axis:
        wanted = "a stack with one row for each step" if has_time_axis else "one observation"
        raise ValueError(f"`{name}` must be {wanted}; got a stack of shape {ys.shape[:-1]}.")
    check_rotations(as_parts(observations, name), name)
    return ys, model


def _named_coordinates(
    observations: Any, model: M, inputs: Any, name: str, has_time_axis: bool
) -> tuple[dict[str, Any], M]:
    is_silent = checks.is_missing(observations) and not has_time_axis
    readings = {} if is_silent else given_readings(model, observations, name)
    u = as_inputs(inputs, "inputs" if has_time_axis else "u", model._dtype)

    def convert(sensor: Sensor, ys: Any) -> Any:
        ys, alone = as_coordinates(ys, sensor.model, u, name, has_time_axis)
        if alone._has_innovation and not alone._reads_parts:
            refuse_array_for_parts(_cached_space(alone, u, has_time_axis))
        return ys

    return map_sensors(convert, model, readings), checks.altered(model, _reads_parts=True)


def working_dtype(means: PyTree, *observations: Any) -> np.dtype:
    """Return the dtype of a run: the widest of the start's means and of the observations."""
    arrays = [y for ys in observations for y in (ys.values() if isinstance(ys, dict) else [ys])]
    return checks.float_dtype(*jax.tree.leaves(means), *arrays)


def num_rows(observations: PyTree) -> Any:
    """Return the number of steps in the result of `as_rows`. Under `jax.export` it is a symbol."""
    return jax.tree.leaves(observations)[0].shape[0]


@eqx.filter_jit
def _cached_space(model: AbstractModel, inputs: PyTree, has_time_axis: bool) -> Space:
    """`observation_space`, with `jit` as its cache."""
    u = jax.tree.map(lambda x: jnp.zeros(x.shape[has_time_axis:], x.dtype), inputs)
    return observation_space(model._modes[0], u)


def as_rows(observations: Any, model: AbstractModel, name: str = "observations") -> Any:
    """Return all observations with shape (T, m), or (T, J, m) in clutter, in their own dtype.

    A named sensor's scans get the further row of `flag_scans`.
    """

    def of_named_sensor(sensor: Sensor, given: Any) -> Any:
        ys = as_rows(given, sensor.model, name)
        return flag_scans(ys, were_scans_made(given)) if sensor.model._has_clutter else ys

    if model._sensor_names is not None:
        rows = map_sensors(of_named_sensor, model, observations)
        check_lengths({sensor: ys.shape[0] for sensor, ys in rows.items()}, name)
        return rows
    if model._has_clutter:
        return sort_detections(as_scans(observations, name))
    ys = _as_array(observations, name)
    if ys.ndim == 1:
        ys = ys[:, None]
    checks.shape(ys, (ys.shape[0] if ys.ndim else "T", "m"), name, ", or (T,) for scalar ones")
    return ys


def check_lengths(lengths: dict[str, Any], name: str) -> Any:
    """Return the number of steps, on which the named sensors must agree."""
    if not lengths:
        raise ValueError(f"`{name}` must hold the readings of at least one sensor.")
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"Every sensor in `{name}` needs one row for each step, with NaN or None where it is "
            f"silent; got {lengths} rows."
        )
    return next(iter(lengths.values()))


def as_scans(scans: Any, name: str) -> Any:
    """Return a list or an array of scans with shape (T, J, m), in the order that they came in."""
    if isinstance(scans, list | tuple):
        return pad_scans(scans, name)
    ys = _as_array(scans, name)
    if ys.ndim == 3 and ys.shape[1] == 0:
        ys = np.full((len(ys), 1, ys.shape[2]), np.nan, ys.dtype)
    why = ", since the observation is Cluttered"
    checks.shape(ys, (ys.shape[0] if ys.ndim else "T", "J", "m"), name, why)
    return ys


def were_scans_made(scans: Any) -> Any:
    """Return whether a named sensor made each scan. Only a list can say that it did not."""
    if not isinstance(scans, list | tuple):
        return True
    return np.array([not checks.is_missing(scan) for scan in scans], bool)


def as_row(y: Any, model: AbstractModel) -> Any:
    """Return one observation with shape (m,), or (J, m) in clutter, in its own dtype."""

    def of_named_sensor(sensor: Sensor, y: Any) -> Any:
        y = as_row(y, sensor.model)
        return flag_scans(y, True) if sensor.model._has_clutter else y

    if model._sensor_names is not None:
        return map_sensors(of_named_sensor, model, y)
    if model._has_clutter:
        return sort_detections(as_scan(y, "y"))
    y = _as_array(np.nan if y is None else y, "y")
    if y.ndim == 0:
        y = y[None]
    checks.shape(y, ("m",), "y")
    return y


def pad_scans(scans: Sequence, name: str) -> Any:
    """Stack scans of any lengths into one array, filled up with rows of NaN."""
    if not scans:
        return np.empty((0, 1, 1), np.float32)
    arrays = [as_scan(scan, f"{name}[{t}]") for t, scan in enumerate(scans)]
    length, width = np.max([scan.shape for scan in arrays], 0)
    xp = jnp if checks.is_traced(arrays) else np
    padded = []
    for t, scan in enumerate(arrays):
        # Only an empty scan may have another width.
        if scan.shape[1] != width and (checks.is_traced(scan) or not np.isnan(scan).all()):
            checks.shape(scan, ("J", int(width)), f"{name}[{t}]", ", like the other scans")
        padding = ((0, length - len(scan)), (0, width - scan.shape[1]))
        padded.append(xp.pad(scan, padding, constant_values=np.nan))
    return xp.stack(padded)


def as_scan(y: Any, name: str) -> Any:
    """Return a scan with shape (J, m). None, NaN or an empty array becomes one NaN."""
    y = _as_array(np.nan if y is None else y, name)
    if y.size == 0 or (y.ndim == 0 and not checks.is_traced(y) and np.isnan(y)):
        return np.full((1, 1), np.nan, np.float32)
    checks.shape(y, ("J", "m"), name, ", with a row for each point of the set")
    return y


def _as_array(values: Any, name: str) -> Any:
    array = checks.numeric(values, name)
    return array if checks.is_traced(array) else np.asarray(array)


def cast_observations(
    model: AbstractModel, ys: Any, inputs: PyTree, dtype: DTypeLike, name: str, throw: bool
) -> PyTree[Float[Array, "*t m"]]:
    """Return the result of `as_row` or `as_rows` in `dtype`. `inputs` are of the same steps."""

    def of_named_sensor(sensor: Sensor, ys: Any) -> Any:
        if not sensor.model._has_clutter:
            return cast_observations(sensor.model, ys, inputs, dtype, name, throw)
        ys, were_made = unflag_scans(ys)
        return flag_scans(
            cast_observations(sensor.model, ys, inputs, dtype, name, throw), were_made
        )

    if model._sensor_names is not None:
        return map_sensors(of_named_sensor, model, ys)
    is_scalar = ys.shape[-1] == 1 and not model._has_likelihood
    if is_scalar and not checks.is_traced(ys) and np.isnan(ys).all():
        # A lone missing value stands for a whole row, and only the model knows its width.
        has_time_axis = ys.ndim == (3 if model._has_clutter else 2)
        u = jax.tree.map(lambda x: np.zeros(x.shape[has_time_axis:], x.dtype), inputs)
        # Finding only its shape is slower, but spares a live tracker's first empty scan a stall.
        find = functools.partial(eqx.filter_eval_shape, example_observation)
        example = (find if model._has_clutter else example_observation)(model, u)
        ys = np.full((*ys.shape[:-1], *example.shape), np.nan)
    return _check_observations(model, checked_cast(ys, dtype, name), name, throw)


@eqx.filter_jit
def example_observation(model: AbstractModel, u: PyTree) -> Float[Array, " m"]:
    """Return the measurement at the first mean of the prior and the first mean of the noise."""
    x = model.prior._coordinates[0]
    sensor = observation_at(model._modes[0], u, x.dtype)
    return sensor.apply(x, sensor.stored_noise.means[:, 0])


def _check_observations(model: AbstractModel, ys: Any, name: str, throw: bool) -> Any:
    """Return `ys`, and warn if its dtype cannot resolve the measurement noise."""
    noise = _noise_variances(model._modes[0]._sensor)
    if noise is None or noise.shape[1] not in (1, ys.shape[-1]):
        return ys
    problem = (
        f"The values of `{name}` are so far from the origin that {ys.dtype} cannot resolve the "
        "`noise` of `observation`."
    )
    rows = _detached(ys).reshape(-1, ys.shape[-1]) if ys.ndim != 2 else _detached(ys)
    is_unresolved = is_below_precision(rows, noise.min(0, keepdims=True), ys.dtype)
    return warn_of_precision_if(ys, is_unresolved, problem, throw)


def check_prior(model: AbstractModel, dtype: DTypeLike) -> None:
    """Warn if `dtype` cannot resolve the prior. A traced prior or noise is not checked."""
    if not checks.is_traced((model.prior, model._modes[0].dynamics.noise)):
        means = np.asarray(model._space.flatten(jax.tree.map(np.asarray, model.prior.means)), dtype)
        means = model._space.flat_part(means.T).T
        _check_state(None, model, means, _component_variances(model.prior), is_prior=True)


def check_posterior(result: T, model: AbstractModel, belief: Components) -> T:
    """Return `result`, and warn if the belief's dtype cannot resolve the belief.

    This catches a state that has moved away from the origin, or that any kind of sensor narrowed.
    """
    noise = _noise_variances(model._modes[0].dynamics, model._space)
    if noise is None:
        return result
    xp = jnp if checks.is_traced(belief) else np
    weights = xp.exp(_detached(belief.log_weights))[None]
    means = belief.space.flat_part(_detached(belief.means))
    factors = _detached(belief.factors)
    # Differences from one of the means keep their digits.
    offsets = means - means[:, :1]
    offsets = offsets - (weights * offsets).sum(1, keepdims=True)
    variances = (weights * (offsets**2 + (factors**2).sum(1))).sum(1)[None]
    # Without process noise a posterior may rightly shrink to nothing, and 0 is not checked.
    variances = variances * (noise.max(0, keepdims=True) > 0)
    mean = (weights * means).sum(1)[None]
    return _check_state(result, model, mean, variances, is_prior=False)


def _check_state(result: T, model: AbstractModel, means: Any, variances: Any, is_prior: bool) -> T:
    # A start that is known almost exactly is harmless if the process noise soon widens it.
    noise = _noise_variances(model._modes[0].dynamics, model._space)
    if noise is not None:
        variances = variances + noise.max(0, keepdims=True)
    name = "`prior`" if is_prior else "The state of `model`"
    min_rounding_errors = 24 if is_prior else 8
    problem = (
        f"{name} is so far from the origin that {means.dtype} cannot resolve its standard "
        "deviation, or the `noise` of `dynamics`."
    )
    is_unresolved = is_below_precision(means, variances, means.dtype, min_rounding_errors)
    return warn_of_precision_if(result, is_unresolved, problem, not is_prior)


def _noise_variances(function: Any, space: Space | None = None) -> Any:
    """Return the `_component_variances` of a constant additive noise, and None for any other.

    A noise that is given part by part needs the `space` of the outputs.
    """
    if not isinstance(function, Additive) or callable(function.noise):
        return None
    if not is_by_part(function.noise):
        return _component_variances(function.noise)
    if space is None:
        return None
    return _component_variances(assemble_covariance(space, function.noise, "noise"))


def _component_variances(density: Any) -> Any:
    """Return the variances of a mixture, a covariance or a vector: a row for each component."""
    if isinstance(density, IndependentNoise):
        return _detached(density.variances).reshape(-1, density.variances.shape[-1]).T
    is_mixture = isinstance(density, GaussianMixture)
    covariances = density.covariances if is_mixture else _detached(density)[None]
    if isinstance(covariances, Diagonal):
        return _detached(covariances.variances)
    return _detached(covariances).diagonal(0, 1, 2) if covariances.ndim == 3 else covariances


def _detached(x: Any) -> Any:
    """Return `x` without a gradient. A known value goes to NumPy, so that nothing is compiled."""
    return lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else np.asarray(x)
