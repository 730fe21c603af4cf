"""Saving and loading mixtures and states. docs/studies.md gives the format."""

import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import checks
from .._checks.status import Status
from ..densities.base import AbstractMixture
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture, Particles
from ..densities.gaussian_mixture import GaussianMixture
from ..densities.root_mixture import RootMixture
from ..running.state import FilterState
from ..tracking.state import TrackerState
from . import archive, trackers
from .consistency import flaw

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
        header, fields = trackers.flattened(value)
        return archive.write(Path(path), header, jax.tree.map(np.asarray, fields), 3)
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
    archive.write(Path(path), header, jax.tree.map(np.asarray, arrays), version)


def load(path: str | os.PathLike) -> Stored:
    """Read what `save` wrote, bit for bit."""
    header, stored = archive.read(Path(path))
    if any(x.dtype != jax.dtypes.canonicalize_dtype(x.dtype) for x in stored.values()):
        raise archive.StorageError(f"{path} holds float64. Switch on jax_enable_x64 to load it.")
    try:
        if (wrong := flaw(header, stored)) is not None:
            raise archive.StorageError(f"{path} is damaged: {wrong}.")
        if header["kind"] == "TrackerState":
            return trackers.restored(header, stored)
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
        raise archive.StorageError(
            f"{path} holds no mixture or filter state. For a study's folder, use gm.load_study."
        ) from error
