"""Standard problems, shared by the demo, the tests and the benchmarks."""

from .localization import range_localization
from .lorenz import lorenz96
from .tracking import maneuvering_target
from .volatility import switching_volatility

__all__ = ["lorenz96", "maneuvering_target", "range_localization", "switching_volatility"]
