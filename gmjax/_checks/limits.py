"""Refusing what cannot fit in memory, before any is taken."""

import math
import numbers
import os
from typing import NamedTuple

import jax


class Sizes(NamedTuple):
    """At least how many numbers one density holds, and a run's largest arrays by name."""

    density: int
    arrays: dict[str, int]

    @staticmethod
    def of_density(name: str, count: int) -> "Sizes":
        return Sizes(count, {name: count})

    def plus(self, name: str, count: int) -> "Sizes":
        return Sizes(self.density, self.arrays | {name: count})


def device_memory() -> float:
    """The default device's memory in bytes, or infinity if it is not known."""
    if (statistics := jax.local_devices()[0].memory_stats()) and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e11 else f"{int(size) // 10**9:,} GB"


def check_memory(counts: dict[str, int], itemsize: int, max_bytes: float | None) -> None:
    """`counts` says how many numbers each of some arrays would hold."""
    if max_bytes is not None and not (isinstance(max_bytes, numbers.Real) and max_bytes > 0):
        raise ValueError(f"`max_bytes` must be a positive number or None; got {max_bytes!r}.")
    name = max(counts, key=counts.__getitem__)
    size, limit = counts[name] * itemsize, device_memory() if max_bytes is None else max_bytes
    if size > limit:
        source = "the device's memory" if max_bytes is None else "`max_bytes`"
        raise ValueError(
            f"{name} would take at least {_gigabytes(size)}, but the limit is {source}, "
            f"{_gigabytes(limit)}. Choose smaller sizes, or pass a larger `max_bytes`."
        )
