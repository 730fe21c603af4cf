"""Standard problems, shared by the demo, the tests and the benchmarks."""

from .aircraft import turning_aircraft
from .crossing import crossing_targets
from .growth import growth_model
from .localization import range_localization
from .lorenz import lorenz63, lorenz96, observed_lorenz63, observed_lorenz96
from .one_sensor import bearings_only, range_only
from .orbit import satellite
from .single_step import (
    cubic_measurement,
    cubic_sensor,
    distance_measurement,
    five_blobs,
    overlapping_mixture,
    three_blobs,
)
from .terrain import inertial_navigation, terrain_navigation
from .tracking import maneuvering_target
from .volatility import switching_volatility

__all__ = [
    "bearings_only",
    "crossing_targets",
    "cubic_measurement",
    "cubic_sensor",
    "distance_measurement",
    "five_blobs",
    "growth_model",
    "inertial_navigation",
    "lorenz63",
    "lorenz96",
    "maneuvering_target",
    "observed_lorenz63",
    "observed_lorenz96",
    "overlapping_mixture",
    "range_localization",
    "range_only",
    "satellite",
    "switching_volatility",
    "terrain_navigation",
    "three_blobs",
    "turning_aircraft",
]
