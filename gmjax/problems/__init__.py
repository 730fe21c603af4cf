"""Standard problems, shared by the demo, the tests and the benchmarks."""

from .lorenz import lorenz63, lorenz96, observed_lorenz63, observed_lorenz96
from .navigation import inertial_navigation, range_localization, satellite, terrain_navigation
from .single_step import (
    cubic_measurement,
    cubic_sensor,
    distance_measurement,
    five_blobs,
    overlapping_mixture,
    three_blobs,
)
from .time_series import growth_model, switching_volatility
from .tracking import (
    bearings_only,
    crossing_targets,
    maneuvering_target,
    range_only,
    turning_aircraft,
)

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
