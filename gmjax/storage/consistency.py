"""Whether the arrays of a file fit together. A checksum shows only that they are as written."""

from typing import Any

import numpy as np

from .._checks.status import Fault

_DENSITIES = {
    "GaussianMixture": {"weights": "k", "means": "kd", "covariances": "kdd"},
    "DiracMixture": {"weights": "k", "points": "kd"},
    "RootMixture": {"amplitudes": "k", "means": "k", "variances": "k"},
    "GaussianState": {"log_weights": "k", "means": "dk", "factors": "ddk"},
    "ParticleState": {"log_weights": "k", "means": "dk", "factors": "d01"},
    "TrackerState": {
        "log_weights": "k",
        "means": "dk",
        "factors": "ddk",
        "labels": "k",
        "undetected_log_weights": "u",
        "undetected_means": "du",
        "undetected_factors": "ddu",
    },
}
"""The last axes of each array of each kind. Those before them are the stack's."""

_COUNTERS = ("fault", "fault_step", "step", "calls", "next_label", "labels")


def _is_index(value: Any, stop: int) -> bool:
    return type(value) is int and 0 <= value < stop


def flaw(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str | None:
    """What is wrong, in words. A missing entry raises `KeyError`."""
    layout, sizes = dict(_DENSITIES.get(header["kind"], {})), {"0": 0, "1": 1}
    if not layout:
        return None
    lead = next(iter(layout))
    stack, dtype = arrays[lead].shape[:-1], arrays[lead].dtype
    if is_state := lead == "log_weights":
        own_counter = "next_label" if "labels" in layout else "calls"
        numbers = {*_COUNTERS[:3], own_counter, *arrays.keys() & {"error_estimate"}}
        layout |= dict.fromkeys(numbers, "")
    for name, axes in layout.items():
        array = arrays[name]
        own = dict(zip(axes[::-1], array.shape[::-1], strict=False))
        sizes = own | sizes
        if array.shape != (*stack, *(sizes.get(axis) for axis in axes)):
            return f"`{name}` has shape {array.shape}, but `{lead}` has {arrays[lead].shape}"
        is_real = array.dtype == dtype and dtype in (np.float32, np.float64)
        if not (array.dtype.kind == "i" if name in _COUNTERS else is_real):
            return f"`{name}` has the dtype {array.dtype}"
    angles, modes = header["angles"], header.get("modes", 1)
    if 0 in (sizes["k"], sizes.get("d")):
        return "it is empty"
    if not isinstance(angles, list) or not all(_is_index(i, sizes.get("d", 0)) for i in angles):
        return f"its angles are {angles}"
    if not _is_index(modes, sizes["k"] + 1) or not modes or sizes["k"] % modes:
        return f"it has {sizes['k']} slots for {modes} modes"
    if is_state and not np.isin(arrays["fault"], list(Fault)).all():
        return "its fault is not one that this gmjax knows"
    return None
