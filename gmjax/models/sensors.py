"""Several sensors by name, each of which is treated as a model of its own.

A model's observation is one sensor, or a dict of them. Whatever belongs to the sensors, such as
readings or innovations, has the same form: one value, or a dict. A dict of readings need not hold
every name. Sensors are always taken in the order of their sorted names.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from .._jax import checks
from .._jax.random import Seed, substream
from .gated import Gated
from .state_space import AbstractModel

T = TypeVar("T")

UNNAMED = ""
"""The name of the sensor of a model that has no dict of them."""

_FIRST_STREAM = 2**30
"""Beyond the random streams that the steps of a run use."""


class Sensor(NamedTuple):
    """One of a model's sensors.

    Attributes:
        model: The model with this sensor alone, and without its gate.
        rank: Its place among all the model's sensors.
    """

    model: Any
    gate: Gated | None
    rank: int

    def seed(self, seed: Seed | None) -> Any:
        """Return this sensor's own random stream within a step."""
        return substream(seed, _FIRST_STREAM + self.rank) if self.rank else seed


def sensors_of(model: AbstractModel) -> dict[str, Sensor]:
    """Return the model's sensors by name, in the order in which they are applied."""
    has_one_per_mode = isinstance(model.observation, tuple)
    per_mode = model.observation if has_one_per_mode else (model.observation,)
    if not isinstance(per_mode[0], dict | Gated):
        return {UNNAMED: Sensor(model, None, 0)}
    sensors = {}
    for rank, name in enumerate(model._sensor_names or [UNNAMED]):
        parts = tuple(x[name] if isinstance(x, dict) else x for x in per_mode)
        gate = parts[0] if isinstance(parts[0], Gated) else None
        if gate is not None:
            parts = tuple(part.observation for part in parts)
        alone = checks.altered(model, observation=parts if has_one_per_mode else parts[0])
        sensors[name] = Sensor(alone, gate, rank)
    return sensors


def by_name(model: AbstractModel, values: Any) -> dict[str, Any]:
    """Return the sensors' values as a dict, even if the model has just one sensor."""
    return {UNNAMED: values} if model._sensor_names is None else values


def like_observation(model: AbstractModel, values: dict[str, Any]) -> Any:
    """The inverse of `by_name`. Values of None are left out, and if all are, it returns None."""
    if model._sensor_names is None:
        return values[UNNAMED]
    return {name: value for name, value in values.items() if value is not None} or None


def map_sensors(fn: Callable[..., Any], model: AbstractModel, *values: Any) -> Any:
    """Return `fn(sensor, *its values)` for the one sensor, or as a dict for the named ones.

    If there are `values`, the first says which sensors to take.
    """
    sensors = sensors_of(model)
    if model._sensor_names is None:
        return fn(sensors[UNNAMED], *values)
    return {
        name: naming_errors(name, fn, sensors[name], *(x[name] for x in values))
        for name in sorted(values[0] if values else sensors)
    }


def for_each_function(fn: Callable[[Any], Any], observation: Any) -> Any:
    """Return the observation with `fn` applied to each of its sensors, inside any gate."""
    if isinstance(observation, dict):
        return {name: for_each_function(fn, sensor) for name, sensor in observation.items()}
    if isinstance(observation, tuple):
        return tuple(for_each_function(fn, of_mode) for of_mode in observation)
    if isinstance(observation, Gated):
        return checks.altered(observation, observation=fn(observation.observation))
    return fn(observation)


def naming_errors(name: str, fn: Callable[..., T], *arguments: Any) -> T:
    """Return `fn(*arguments)`. If it refuses something, the error says for which sensor."""
    try:
        return fn(*arguments)
    except (TypeError, ValueError) as error:
        if name != UNNAMED and type(error) in (TypeError, ValueError):
            error.args = (f"For the sensor {name!r}: {error}",)
        raise


def check_name(model: AbstractModel, sensor: Any, argument: str) -> None:
    """Refuse the name of a sensor that the model lacks."""
    names = model._sensor_names
    if not isinstance(sensor, str) or sensor not in (names or ()):
        known = "has one sensor, without a name" if names is None else f"has {list(names)}"
        raise ValueError(f"`{argument}` names the sensor {sensor!r}, but the model {known}.")


def given_readings(model: AbstractModel, readings: Any, argument: str) -> dict[str, Any]:
    """Return a user's dict of readings, without the sensors that have None."""
    if not isinstance(readings, Mapping):
        raise TypeError(
            f"`{argument}` must be a dict, since the model has the sensors "
            f"{list(model._sensor_names or ())}; got a {type(readings).__name__}."
        )
    for name in readings:
        check_name(model, name, argument)
    return {name: y for name, y in readings.items() if not checks.is_missing(y)}
