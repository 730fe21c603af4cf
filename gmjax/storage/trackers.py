"""A tracker's state as plain arrays. docs/studies.md gives the format."""

from typing import Any

import jax.numpy as jnp

from .._checks.status import Status
from ..densities.components import Components
from ..tracking.state import TrackerState, Tracks

_PARTS = ("log_weights", "means", "factors")


def flattened(state: TrackerState) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays."""
    slots, labels, next_label = state._tracks
    arrays = {name: getattr(slots, name) for name in _PARTS}
    arrays |= {f"undetected_{name}": getattr(state._undetected, name) for name in _PARTS}
    arrays |= {"labels": labels, "next_label": next_label, "step": state.step}
    arrays |= {"fault": state.status.code, "fault_step": state.status.step}
    return {"kind": "TrackerState", "angles": list(slots.angles), "tracker": state._tracker}, arrays


def restored(header: dict[str, Any], stored: dict[str, Any]) -> TrackerState:
    arrays = {name: jnp.asarray(x) for name, x in stored.items()}

    def mixture(prefix: str) -> Components:
        return Components(
            **{name: arrays[prefix + name] for name in _PARTS}, angles=tuple(header["angles"])
        )

    return TrackerState(
        Tracks(mixture(""), arrays["labels"], arrays["next_label"]),
        mixture("undetected_"),
        Status(arrays["fault"], arrays["fault_step"]),
        arrays["step"],
        str(header["tracker"]),
    )
