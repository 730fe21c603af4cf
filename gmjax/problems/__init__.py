"""Standard problems, shared by the demo, the tests and the benchmarks."""

from .growth import growth_model
from .localization import range_localization
from .lorenz import lorenz96
from .single_step import (
    cubic_measurement,
    cubic_sensor,
    distance_measurement,
    five_blobs,
    overlapping_mixture,
    three_blobs,
)
from .tracking import maneuvering_target
from .volatility import switching_volatility

__all__ = [
    "cubic_measurement",
    "cubic_sensor",
    "five_blobs",
    "growth_model",
    "distance_measurement",
    "lorenz96",
    "maneuvering_target",
    "overlapping_mixture",
    "range_localization",
    "switching_volatility",
    "three_blobs",
]
