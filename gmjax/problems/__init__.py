"""Standard problems, shared by the demo, the tests and the benchmarks."""

from .growth import growth_model
from .localization import range_localization
from .lorenz import lorenz96
from .single_step import cubic_measurement, cubic_sensor, distance_measurement, overlapping_mixture
from .tracking import maneuvering_target
from .volatility import switching_volatility

__all__ = [
    "cubic_measurement",
    "cubic_sensor",
    "growth_model",
    "distance_measurement",
    "lorenz96",
    "maneuvering_target",
    "overlapping_mixture",
    "range_localization",
    "switching_volatility",
]
