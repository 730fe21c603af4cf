"""The one file format: a NumPy .npz archive of plain arrays, with a JSON header among them.

Whether the arrays of a file fit together. A checksum shows only that they are as written.

A tracker's state as plain arrays. docs/studies.md gives the format.

Saving and loading mixtures and states. docs/studies.md gives the format.
"""

import dataclasses
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import checks
from .._jax.status import Fault, Status
from ..densities.base import AbstractMixture
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture, Particles
from ..densities.gaussian_mixture import GaussianMixture
from ..densities.root_mixture import RootMixture
from ..filters.drivers.state import FilterState
from ..tracking.state import TrackerState, Tracks

VERSION = 3
"""The newest that can be read. A file gets the oldest version that can hold it."""


class StorageError(ValueError):
    """A file is damaged, is not what was expected, or belongs to another study."""


def write_archive(
    path: Path, header: dict[str, Any], arrays: dict[str, Any], version: int = 1
) -> None:
    """Write the whole file or nothing, even if the process is killed."""
    text = json.dumps({"format": "gmjax", "version": version, **header})
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The archive's checksums reveal any damage."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                if members.testzip() is not None:
                    raise ValueError("a checksum is wrong")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            arrays.pop("allow_pickle", None)  # NumPy 2.0 stored that option of its as an array
            header = json.loads(str(arrays.pop("header")))
            if header["format"] != "gmjax":
                raise ValueError("another format")
            version = int(header["version"])
        # Damage can surface as almost any error of the zip, NumPy or JSON readers.
        except Exception as error:
            raise StorageError(f"{path} is damaged, or is not a gmjax file ({error}).") from error
    if version > VERSION:
        raise StorageError(
            f"{path} has format version {version}, but this gmjax reads up to {VERSION}. "
            "Upgrade it."
        )
    return header, arrays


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


Stored = GaussianMixture | DiracMixture | RootMixture | FilterState | TrackerState


def _kinds(*classes: type) -> Iterator[tuple[str, type]]:
    """A density can be stored if its class gives the name of its kind as `_stored_as`."""
    for cls in classes:
        if "_stored_as" in vars(cls):
            yield vars(cls)["_stored_as"], cls
        yield from _kinds(*cls.__subclasses__())


def _array_names(cls: Any) -> list[str]:
    fields = dataclasses.fields(cls)
    return [f.name for f in fields if f.default is not None and not f.metadata.get("static")]


def save(path: str | os.PathLike, value: Stored) -> None:
    """Write a mixture, a filter's or tracker's state, or a stack of them, replacing any file."""
    checks.instance(value, Stored, "value", "a mixture or a filter state, or a tracker's")
    if isinstance(value, TrackerState):
        header, fields = flattened(value)
        return write_archive(Path(path), header, jax.tree.map(np.asarray, fields), 3)
    source: Any = value._belief if isinstance(value, FilterState) else value
    if isinstance(source, Components) and "_stored_as" not in vars(type(source)):
        raise ValueError("An AuxiliaryFilter's state can be saved after `update`, not before.")
    arrays: dict[str, Any] = {
        name: np.asarray(getattr(source, name)) for name in _array_names(source)
    }
    header = {"kind": source._stored_as, "angles": list(getattr(source, "angles", ()))}
    if getattr(source, "_is_sample", False):
        header["sample"] = True
    if isinstance(value, FilterState):
        arrays |= {"fault": value.status.code, "fault_step": value.status.step}
        arrays |= {"step": value.step, "calls": value._calls}
        if value.error_estimate is not None:
            arrays["error_estimate"] = value.error_estimate
        if value._num_modes is not None:
            header["modes"] = value._num_modes
    # A release that knows no modes must refuse such a state, and not take it for a plain one.
    version = 2 if "modes" in header else 1
    write_archive(Path(path), header, jax.tree.map(np.asarray, arrays), version)


def load(path: str | os.PathLike) -> Stored:
    """Read what `save` wrote, bit for bit."""
    header, stored = read_archive(Path(path))
    if any(x.dtype != jax.dtypes.canonicalize_dtype(x.dtype) for x in stored.values()):
        raise StorageError(f"{path} holds float64. Switch on jax_enable_x64 to load it.")
    try:
        if (wrong := flaw(header, stored)) is not None:
            raise StorageError(f"{path} is damaged: {wrong}.")
        if header["kind"] == "TrackerState":
            return restored(header, stored)
        cls: Any = dict(_kinds(AbstractMixture, RootMixture, Components))[header["kind"]]
        arrays = jax.tree.map(jnp.asarray, stored)
        fields = {name: arrays[name] for name in _array_names(cls)}
        if cls is not RootMixture:
            fields["angles"] = tuple(header["angles"])
        if cls in (DiracMixture, Particles):
            fields["_is_sample"] = header.get("sample") is True
        if Components not in cls.__mro__:
            return checks.unchecked(cls, **fields)
        status = Status(arrays["fault"], arrays["fault_step"])
        extras = arrays.get("error_estimate"), header.get("modes")
        return FilterState(cls(**fields), status, arrays["step"], arrays["calls"], *extras)
    except (KeyError, TypeError) as error:
        raise StorageError(
            f"{path} holds no mixture or filter state. For a study's folder, use gm.load_study."
        ) from error
