"""Standard problems, shared by the demo, the tests and the benchmarks."""

from .localization import range_localization
from .tracking import maneuvering_target

__all__ = ["maneuvering_target", "range_localization"]
