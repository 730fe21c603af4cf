"""Saving and loading mixtures and states, and the file format that checkpoints use too.

A file is a NumPy .npz archive of plain arrays, with a JSON header among them. docs/studies.md
gives the format.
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
from ..densities.spaces.space import Space
from ..filters.drivers.state import FilterState, Messages
from ..tracking.state import TrackerState, Tracks
from .stored_parts import describe_parts, space_of

VERSION = 5
"""The newest format version that can be read. A file gets the oldest one that can hold it."""

Stored = GaussianMixture | DiracMixture | RootMixture | FilterState | TrackerState


class StorageError(ValueError):
    """A file is damaged, is not what was expected, or belongs to another study."""


def as_path(value: Any, name: str) -> Path:
    """Check the name of a file or a folder."""
    return Path(checks.instance(value, str | os.PathLike, name, "a string or a pathlib.Path"))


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
            arrays.pop("allow_pickle", None)  # NumPy 2.0 stored this option as an array.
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


def save(path: str | os.PathLike, value: Stored) -> None:
    """Write a mixture, a filter's or tracker's state, or a stack of them, replacing any file."""
    path = as_path(path, "path")
    checks.instance(value, Stored, "value", "a mixture or a filter state, or a tracker's")
    if checks.is_traced(value):
        raise TypeError("`value` is traced, so it holds no numbers yet. Save it outside jax.jit.")
    if path.is_dir():
        raise IsADirectoryError(f"`path` must name a file, but {path} is a folder.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"`path` is in {path.parent}, which is no folder. Make it first.")
    # An older release must refuse a tracker's state, and not take one with modes for a plain one.
    if isinstance(value, TrackerState):
        header, arrays = _flatten_tracker_state(value)
        version = 3
    elif isinstance(value, FilterState):
        header, arrays = _flatten_filter_state(value)
        version = 2 if "modes" in header else 1
    else:
        header, arrays = _flatten_density(value)
        version = 1
    version = 4 if "parts" in header else version
    version = 5 if "gates" in header or "sensors" in header else version
    write_archive(path, header, jax.tree.map(np.asarray, arrays), version)


def load(path: str | os.PathLike) -> Stored:
    """Read what `save` wrote, bit for bit. Define or import your state's own classes first."""
    path = as_path(path, "path")
    if path.is_dir():
        raise IsADirectoryError(f"`path` is the folder {path}. For a study's, use gm.load_study.")
    header, stored = read_archive(path)
    if any(x.dtype != jax.dtypes.canonicalize_dtype(x.dtype) for x in stored.values()):
        raise StorageError(f"{path} holds float64. Switch on jax_enable_x64 to load it.")
    space = _named_space(header, path)
    try:
        inconsistency = _inconsistency(header, stored, space)
        if inconsistency is not None:
            raise StorageError(f"{path} is damaged: {inconsistency}.")
        if header["kind"] == "TrackerState":
            return _unflatten_tracker_state(header, stored)
        value = _unflatten_density_or_state(header, stored, space)
        if "sensors" not in header:
            return value
        return checks.altered(value, _messages=_unflatten_messages(header, stored, space, path))
    except (KeyError, TypeError) as error:
        raise StorageError(
            f"{path} holds no mixture or filter state. For a study's folder, use gm.load_study."
        ) from error


def _named_space(header: dict[str, Any], path: Path) -> Space | None:
    if "parts" not in header:
        return None
    try:
        return space_of(header["parts"])
    except (KeyError, IndexError, AttributeError, TypeError, ValueError) as error:
        raise StorageError(f"{path} is damaged: its parts make no state ({error}).") from error
    except LookupError as error:
        raise StorageError(f"{path} holds {error}. Define or import that class first.") from error


def _stored_classes(*classes: type) -> Iterator[tuple[str, type]]:
    """These classes and their subclasses, by kind, if they name their kind in `_stored_as`."""
    for cls in classes:
        if "_stored_as" in vars(cls):
            yield vars(cls)["_stored_as"], cls
        yield from _stored_classes(*cls.__subclasses__())


def _array_names(cls: Any) -> list[str]:
    fields = dataclasses.fields(cls)
    return [f.name for f in fields if f.default is not None and not f.metadata.get("static")]


_LOCATIONS = {"GaussianMixture": "means", "DiracMixture": "points"}
"""The field of each public mixture that may have named parts. They are stored side by side."""


def _flatten_density(density: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    space = (
        density.space if isinstance(density, Components) else getattr(density, "_space", Space())
    )
    header = {"kind": density._stored_as, "angles": list(space.listed_angles)}
    if getattr(density, "_is_sample", False):
        header["sample"] = True
    arrays = {name: getattr(density, name) for name in _array_names(density)}
    if space.is_named:
        header["parts"] = describe_parts(space)
        if isinstance(density, AbstractMixture):
            arrays[_LOCATIONS[header["kind"]]] = density._coordinates
    return header, arrays


def _flatten_filter_state(state: FilterState) -> tuple[dict[str, Any], dict[str, Any]]:
    if "_stored_as" not in vars(type(state._belief)):
        raise ValueError("An AuxiliaryFilter's state can be saved after `update`, not before.")
    header, arrays = _flatten_density(state._belief)
    arrays |= {"fault": state.status.code, "fault_step": state.status.step}
    arrays |= {"step": state.step, "calls": state._calls}
    if state.error_estimate is not None:
        arrays["error_estimate"] = state.error_estimate
    if state._surprise is not None:
        arrays["surprise"] = state._surprise
    if state._num_modes is not None:
        header["modes"] = state._num_modes
    if state._rejections is not None:
        header["gates"] = sorted(state._rejections)
        arrays["rejections"] = np.stack([state._rejections[x] for x in header["gates"]], -1)
    if state._messages is not None:
        header["sensors"] = sorted(state._messages.readings)
        header["num_inputs"] = len(state._messages.inputs)
        arrays |= _flatten_messages(state._messages)
    return header, arrays


def _flatten_messages(messages: Messages) -> dict[str, Any]:
    _, start = _flatten_filter_state(messages.start)
    arrays = {f"start_{name}": x for name, x in start.items()} | {"ends": messages.ends}
    arrays |= {f"inputs_{i}": x for i, x in enumerate(messages.inputs)}
    for i, name in enumerate(sorted(messages.readings)):
        arrays |= {f"times_{i}": messages.times[name], f"readings_{i}": messages.readings[name]}
    return arrays


def _unflatten_messages(
    header: dict[str, Any], stored: dict[str, Any], space: Space | None, path: Path
) -> Messages:
    start = {k.removeprefix("start_"): x for k, x in stored.items() if k.startswith("start_")}
    ends = stored["ends"]
    inputs = [stored[f"inputs_{i}"] for i in range(header["num_inputs"])]
    times = {name: stored[f"times_{i}"] for i, name in enumerate(header["sensors"])}
    readings = {name: stored[f"readings_{i}"] for i, name in enumerate(header["sensors"])}
    is_consistent = (
        all(x.dtype == np.uint32 and x.shape[1:] == (2,) for x in (ends, *times.values()))
        and all(x.shape[:1] == (len(ends) - 1,) for x in inputs)
        and all(readings[name].shape[:1] == x.shape[:1] for name, x in times.items())
    )
    if not is_consistent or _inconsistency(header, start, space) is not None:
        raise StorageError(f"{path} is damaged: the arrays of its history do not fit together.")
    state: Any = _unflatten_density_or_state(header, start, space)
    return Messages(state, ends, inputs, times, readings)


def _unflatten_density_or_state(
    header: dict[str, Any], stored: dict[str, Any], space: Space | None
) -> Stored:
    cls: Any = dict(_stored_classes(AbstractMixture, RootMixture, Components))[header["kind"]]
    arrays = jax.tree.map(jnp.asarray, stored)
    fields = {name: arrays[name] for name in _array_names(cls)}
    space = space or Space(tuple(header["angles"]))
    if issubclass(cls, Components):
        fields["space"] = space
    elif cls is not RootMixture:
        name = _LOCATIONS[header["kind"]]
        fields |= {name: space.unflatten(fields[name]), "angles": space.listed_angles}
    if cls in (DiracMixture, Particles):
        fields["_is_sample"] = header.get("sample") is True
    if not issubclass(cls, Components):
        return checks.unchecked(cls, **fields)
    gates = header.get("gates", [])
    return FilterState(
        cls(**fields),
        Status(arrays["fault"], arrays["fault_step"]),
        arrays["step"],
        arrays["calls"],
        arrays.get("error_estimate"),
        header.get("modes"),
        arrays.get("surprise"),
        {name: arrays["rejections"][..., i] for i, name in enumerate(gates)} or None,
    )


_COMPONENT_ARRAYS = ("log_weights", "means", "factors")


def _flatten_tracker_state(state: TrackerState) -> tuple[dict[str, Any], dict[str, Any]]:
    tracks, labels, next_label = state._tracks
    arrays = {name: getattr(tracks, name) for name in _COMPONENT_ARRAYS}
    arrays |= {f"undetected_{name}": getattr(state._undetected, name) for name in _COMPONENT_ARRAYS}
    arrays |= {"labels": labels, "next_label": next_label, "step": state.step}
    arrays |= {"fault": state.status.code, "fault_step": state.status.step}
    header = {"kind": "TrackerState", "angles": list(tracks.angles), "tracker": state._tracker}
    return header, arrays


def _unflatten_tracker_state(header: dict[str, Any], stored: dict[str, Any]) -> TrackerState:
    arrays = jax.tree.map(jnp.asarray, stored)

    def components(prefix: str) -> Components:
        fields = {name: arrays[prefix + name] for name in _COMPONENT_ARRAYS}
        return Components(**fields, space=Space(tuple(header["angles"])))

    return TrackerState(
        Tracks(components(""), arrays["labels"], arrays["next_label"]),
        components("undetected_"),
        Status(arrays["fault"], arrays["fault_step"]),
        arrays["step"],
        str(header["tracker"]),
    )


_STATUS_AXES = {"fault": "", "fault_step": "", "step": ""}
_STATE_AXES = {"log_weights": "k", "means": "nk", "factors": "ddk", **_STATUS_AXES}
_AXES = {
    "GaussianMixture": {"weights": "k", "means": "kn", "covariances": "kdd"},
    "DiracMixture": {"weights": "k", "points": "kn"},
    "RootMixture": {"amplitudes": "k", "means": "k", "variances": "k"},
    "GaussianState": _STATE_AXES | {"calls": ""},
    "ParticleState": _STATE_AXES | {"factors": "d01", "calls": ""},
    "TrackerState": {
        **_STATE_AXES,
        "labels": "k",
        "next_label": "",
        "undetected_log_weights": "u",
        "undetected_means": "du",
        "undetected_factors": "ddu",
    },
}
"""The last axes of each kind's arrays, one letter or digit each. Any others index a stack.

A point has n coordinates, and its tangent space the dimension d.
"""

_INTEGER_ARRAYS = ("fault", "fault_step", "step", "calls", "next_label", "labels", "rejections")


def _inconsistency(
    header: dict[str, Any], arrays: dict[str, np.ndarray], space: Space | None
) -> str | None:
    """How the arrays and the header fail to fit together, in words, if they do.

    A checksum shows only that they are as written. A missing entry raises `KeyError`.
    """
    if header["kind"] not in _AXES:
        return None
    layout = dict(_AXES[header["kind"]])
    is_state = "fault" in layout
    if is_state:
        layout |= {name: "" for name in ("error_estimate", "surprise") if name in arrays}
    first = next(iter(layout))
    stack = arrays[first].shape[:-1]
    dtype = arrays[first].dtype

    sizes = {"0": 0, "1": 1}
    if "gates" in header:
        layout["rejections"] = "g"
        sizes["g"] = len(header["gates"])
    if space is None:
        layout = {name: axes.replace("n", "d") for name, axes in layout.items()}
    else:
        sizes["d"] = sum(part.dimension for part in space.parts)
        sizes["n"] = sizes["d"] + space.codimension
    for name, axes in layout.items():
        array = arrays[name]
        # An axis takes its size from the first array that has it.
        sizes = dict(zip(axes[::-1], array.shape[::-1], strict=False)) | sizes
        if array.shape != (*stack, *(sizes.get(axis) for axis in axes)):
            return f"`{name}` has shape {array.shape}, but `{first}` has {arrays[first].shape}"
        is_real = array.dtype == dtype and dtype in (np.float32, np.float64)
        if not (array.dtype.kind == "i" if name in _INTEGER_ARRAYS else is_real):
            return f"`{name}` has the dtype {array.dtype}"

    angles = header["angles"]
    modes = header.get("modes", 1)
    if 0 in (sizes["k"], sizes.get("d")):
        return "it is empty"
    if not isinstance(angles, list) or not all(_is_index(i, sizes.get("d", 0)) for i in angles):
        return f"its angles are {angles}"
    if not _is_index(modes, sizes["k"] + 1) or not modes or sizes["k"] % modes:
        return f"it has {sizes['k']} slots for {modes} modes"
    if is_state and not np.isin(arrays["fault"], list(Fault)).all():
        return "its fault is not one that this gmjax knows"
    return None


def _is_index(value: Any, stop: int) -> bool:
    return type(value) is int and 0 <= value < stop
